"""Rates from the K x G gains `channels @ beam`, for compiled code."""

import math

from trtc_hw.arrays import ComplexArray, FloatArray, IntArray
from trtc_hw.solver.compiling import inlined


@inlined
def powers(gains: ComplexArray, k: int, own: int) -> tuple[float, float]:
    """User k's signal, and its interference plus noise."""
    signal, unwanted = 0.0, 1.0
    for g in range(gains.shape[1]):
        power = gains[k, g].real ** 2 + gains[k, g].imag ** 2
        if g == own:
            signal = power
        else:
            unwanted += power
    return signal, unwanted


@inlined
def sum_rate(gains: ComplexArray, groups: IntArray, lowest: FloatArray) -> float:
    """In nats. Leaves each group's lowest SINR in `lowest`."""
    count = gains.shape[1]
    for g in range(count):
        lowest[g] = math.inf
    for k in range(len(groups)):
        signal, unwanted = powers(gains, k, groups[k])
        lowest[groups[k]] = min(signal / unwanted, lowest[groups[k]])
    rate = 0.0
    for g in range(count):
        rate += math.log1p(lowest[g])
    return rate
