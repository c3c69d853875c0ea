"""The compiled inner loops. Everything is scaled to unit noise."""

import math
from collections.abc import Callable
from typing import TypeVar, cast

import numba
import numpy as np

from trtc_hw.arrays import ComplexArray, FloatArray, IntArray

Function = TypeVar("Function", bound=Callable[..., object])


def _compiled(function: Function) -> Function:
    options = {"fastmath": True, "error_model": "numpy", "nogil": True}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # numba found no folder that it may write its cache to
        return cast(Function, numba.njit(**options)(function))


@_compiled
def _power(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@_compiled
def _nearest(points: FloatArray, target: complex, distances: FloatArray, bits: IntArray) -> int:
    """The column of `points` (2 x codes) nearest to `target`. `bits` is a view of `distances`.

    Positive floats order as their bits do, and minima of integers compile to vector code.
    """
    real, imag = np.float32(target.real), np.float32(target.imag)
    for code in range(distances.size):
        across, up = points[0, code] - real, points[1, code] - imag
        distances[code] = across * across + up * up
    least = bits[0]
    for code in range(bits.size):
        least = min(least, bits[code])
    first = np.int32(bits.size)
    for code in range(bits.size):
        first = min(first, np.int32(code) if bits[code] == least else np.int32(bits.size))
    return int(first)


@_compiled
def _soft_rate(
    gains: ComplexArray, powers: FloatArray, groups: IntArray, sharpness: float, work: FloatArray
) -> float:
    """As `relaxation.soft_rate`. Leaves each user's share in `work[0]`."""
    count = 0
    for user in range(gains.size):
        count = max(count, groups[user] + 1)
        work[1, user], work[2, user] = 1e300, 0.0
    for user in range(gains.size):
        signal = _power(gains[user])
        work[0, user] = math.log1p(signal / (1 + max(powers[user] - signal, 1e-12 * signal)))
        work[1, groups[user]] = min(work[1, groups[user]], work[0, user])
    for user in range(gains.size):
        work[0, user] = math.exp(sharpness * (work[1, groups[user]] - work[0, user]))
        work[2, groups[user]] += work[0, user]
    for user in range(gains.size):
        work[0, user] /= work[2, groups[user]]
    rate = 0.0
    for group in range(count):
        rate += work[1, group] - math.log(work[2, group]) / sharpness
    return rate


@_compiled
def anneal(
    chosen: IntArray,
    received: ComplexArray,
    fields: ComplexArray,
    channels: ComplexArray,
    points: FloatArray,
    mixes: ComplexArray,
    wanted: ComplexArray,
    groups: IntArray,
    sharpness: float,
    temperatures: FloatArray,
    seed: int,
) -> None:
    elements, users, states = fields.shape
    frames = received.shape[0]
    np.random.seed(seed)
    gains, powers = np.zeros(users, np.complex128), np.zeros(users)
    new_gains, new_powers = np.zeros(users, np.complex128), np.zeros(users)
    new_received, shares, work = (
        np.zeros(users, np.complex128),
        np.zeros(users),
        np.zeros((3, users)),
    )
    distances = np.zeros(points.shape[2], np.float32)
    bits = distances.view(np.int32)
    for frame in range(frames):
        for user in range(users):
            gains[user] += received[frame, user] * wanted[frame, user].conjugate() / frames
            powers[user] += _power(received[frame, user]) / frames
    rate = _soft_rate(gains, powers, groups, sharpness, work)
    for user in range(users):
        shares[user] = work[0, user]
    for temperature in temperatures:
        for element in range(elements):
            own = points[element % len(points)]
            for frame in range(frames):
                pull, stiffness = 0j, 1e-30
                for user in range(users):
                    value, symbol = received[frame, user], wanted[frame, user]
                    per_total = shares[user] / (1 + powers[user])
                    per_error = shares[user] / (1 + max(powers[user] - _power(gains[user]), 0.0))
                    error = value - gains[user] * symbol
                    channel = channels[element, user]
                    pull += channel.conjugate() * (value * per_total - error * per_error)
                    stiffness += _power(channel) * (
                        per_error * (1 - _power(symbol) / frames) + per_total
                    )
                old = chosen[element, frame]
                jitter = complex(np.random.random() - 0.5, np.random.random() - 0.5)
                step = pull / stiffness + jitter * math.sqrt(6 * temperature * frames / stiffness)
                step *= min(1.0, 4 / math.sqrt(_power(step) + 1e-30))
                new = _nearest(own, complex(own[0, old], own[1, old]) + step, distances, bits)
                if new == old:
                    continue
                for user in range(users):
                    change = 0j
                    for state in range(states):
                        change += fields[element, user, state] * (
                            mixes[new, state] - mixes[old, state]
                        )
                    value = received[frame, user]
                    new_received[user] = value + change
                    new_gains[user] = (
                        gains[user] + change * wanted[frame, user].conjugate() / frames
                    )
                    new_powers[user] = (
                        powers[user] + (_power(value + change) - _power(value)) / frames
                    )
                new_rate = _soft_rate(new_gains, new_powers, groups, sharpness, work)
                if new_rate > rate - 3 * temperature:
                    rate, chosen[element, frame] = new_rate, new
                    for user in range(users):
                        received[frame, user], shares[user] = new_received[user], work[0, user]
                        gains[user], powers[user] = new_gains[user], new_powers[user]


@_compiled
def tabu_search(
    fields: ComplexArray, received: ComplexArray, pattern: IntArray, steps: int
) -> float:
    """Raise the weakest user's power by changing `pattern` in place, and return that power.

    `fields` is N x states x K, and `received` is what the pattern gives on entry. Each step makes
    the best single change, even a bad one, and may not be undone for a few steps.
    """
    elements, states, users = fields.shape
    current, free_from = pattern.copy(), np.zeros(elements, np.int64)
    best = 1e300
    for user in range(users):
        best = min(best, _power(received[user]))
    for step in range(steps):
        step_best, moved, moved_to = -1.0, -1, 0
        for element in range(elements):
            old = current[element]
            for state in range(states):
                if state == old:
                    continue
                to_beat = step_best if free_from[element] <= step else max(step_best, best)
                weakest = 1e300
                for user in range(users):
                    change = fields[element, state, user] - fields[element, old, user]
                    weakest = min(weakest, _power(received[user] + change))
                if weakest > to_beat:
                    step_best, moved, moved_to = weakest, element, state
        if moved < 0:
            continue
        for user in range(users):
            received[user] += fields[moved, moved_to, user] - fields[moved, current[moved], user]
        current[moved] = moved_to
        free_from[moved] = step + 2 + (7 * step + moved) % min(11, elements // 3 + 1)
        if step_best > best * (1 + 1e-12):
            best = step_best
            for element in range(elements):
                pattern[element] = current[element]
    return best
