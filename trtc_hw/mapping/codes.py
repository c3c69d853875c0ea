"""A table of codes, and the model that predicts what users receive from it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from trtc_hw.arrays import ComplexArray, FloatArray, IntArray, complex_array
from trtc_hw.cell import Cell
from trtc_hw.errors import InputError
from trtc_hw.mapping.harmonics import peak_harmonic, slot_phasors
from trtc_hw.problem import Problem
from trtc_hw.rates import Rates, delivered_rates, turn_rates

STATIC = "static"
STATE_TYPE = np.int16  # small, since tables are large; signed, so that arithmetic does not wrap


@dataclass(frozen=True, eq=False)
class Codes:
    """The state of each element in each slot of each frame, and what that is predicted to deliver.

    Static codes have one slot, and one frame for each group's turn. Their rates count each group
    for its share of the time only.
    """

    states: IntArray  # frames x elements x slots
    symbols: ComplexArray  # groups x frames
    cell: Cell
    constellation: str  # a key of CONSTELLATIONS, or "static"
    received: ComplexArray  # users x frames, in root watts
    rates: Rates

    @property
    def sum_rate(self) -> float:
        return self.rates.sum_rate

    @property
    def static(self) -> bool:
        return self.constellation == STATIC


def table_rates(
    constellation: str,
    received: ComplexArray,
    symbols: ComplexArray,
    groups: IntArray,
    noise_w: FloatArray,
) -> Rates:
    if constellation == STATIC:
        return turn_rates(received, groups, noise_w)
    return delivered_rates(received, symbols, groups, noise_w)


def rated_codes(
    problem: Problem,
    cell: Cell,
    constellation: str,
    states: IntArray,
    symbols: ComplexArray,
    received: ComplexArray,
) -> Codes:
    rates = table_rates(constellation, received, symbols, problem.groups, problem.noise_w)
    return Codes(states.astype(STATE_TYPE), symbols, cell, constellation, received, rates)


def state_fields(
    problem: Problem, cell: Cell, slots: int, responses: ArrayLike | None
) -> ComplexArray:
    """What each element in each state adds at each user (K x N x states), in root watts."""
    if not isinstance(cell, Cell):
        raise InputError(f"cell must be a Cell, such as Cell.ideal(bits=1), not {cell!r}")
    if responses is None:
        responses = problem.channels[:, :, None] * cell.transmission
    else:
        shape = (*problem.channels.shape, cell.state_count)
        responses = shaped_array("responses", responses, shape, "users x elements x states")
    return np.asarray(responses * (np.sqrt(problem.power_w) / useful_peak(cell, slots))[:, None])


def useful_peak(cell: Cell, slots: int) -> float:
    """The most that a cell gives in the line that users listen to: the carrier, with one slot."""
    return peak_harmonic(cell, slots) if slots > 1 else float(np.abs(cell.transmission).max())


def live_elements(fields: ComplexArray) -> IntArray:
    """The elements whose state matters to some user. The others rest in state 0."""
    return np.flatnonzero(np.any(fields != fields[:, :, :1], axis=(0, 2)))


def predict(fields: ComplexArray, states: IntArray) -> ComplexArray:
    """K x frames: the +1 harmonic of a time-modulated table, or the carrier of a static one."""
    phasors = useful_phasors(states.shape[2])
    received = np.empty((len(fields), len(states)), complex)
    for frame, table in enumerate(states):
        by_slot = np.take_along_axis(fields, table[None], axis=2).sum(axis=1)
        received[:, frame] = by_slot @ phasors
    return received


def useful_phasors(slots: int) -> ComplexArray:
    """Each slot's weight in the line that users listen to: the carrier if there is one slot."""
    return slot_phasors(slots, order=1 if slots > 1 else 0)


def leakage_array(problem: Problem, leakage: ArrayLike | None) -> ComplexArray:
    if leakage is None:
        return np.zeros(problem.user_count, complex)
    return shaped_array("leakage", leakage, (problem.user_count,), "one value a user")


def shaped_array(name: str, value: ArrayLike, shape: tuple[int, ...], axes: str) -> ComplexArray:
    array = complex_array(name, value)
    if array.shape != shape:
        raise InputError(f"{name} must have the shape {shape} ({axes}), not {array.shape}")
    return array
