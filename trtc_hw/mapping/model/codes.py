"""A table of codes, its rates, and the model that predicts what users receive from it."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from trtc_hw.arrays import ComplexArray, FloatArray, IntArray, complex_array, int_array
from trtc_hw.cell import Cell
from trtc_hw.display import shown
from trtc_hw.errors import InputError
from trtc_hw.mapping.model.carried import (
    best_gaussian_bits,
    carried_bits,
    sampled_bits,
    sampled_sinr,
)
from trtc_hw.mapping.model.constellations import CONSTELLATIONS, constellation_names, labels_of
from trtc_hw.mapping.model.harmonics import peak_harmonic, slot_phasors
from trtc_hw.problem import Problem
from trtc_hw.rates import Rates, delivered_rates, lowest_in_groups, rates_of_sinr, turn_rates
from trtc_hw.units import power_db

STATIC = "static"
# A user's gain errors are judged against at least this share of the strongest user's power. Without
# a floor, one who is asked for nothing would outweigh all others; a high one hides weak users'
# errors.
LEAST_ASKED_POWER = 1e-3
# A prediction works in blocks of this many states. Larger blocks take more memory, and smaller ones
# spend more of their time in Python.
ENTRIES_PER_BLOCK = 2**18
STATE_TYPE = np.int16  # small, since tables are large; signed, so that arithmetic does not wrap


@shown("carried_rate", "sum_rate", "constellation", "sampled", "states")
@dataclass(frozen=True, eq=False)
class Codes:
    """The state of each element in each slot of each frame, and what that is predicted to deliver.

    Static codes have one slot, and one frame for each group's turn. Their rates count each group
    for its share of the time only.
    """

    states: IntArray  # frames x elements x slots
    symbols: ComplexArray  # groups x frames
    cell: Cell
    constellation: str  # a key of CONSTELLATIONS, one for each group joined by commas, or "static"
    received: ComplexArray  # users x frames, in root watts
    rates: Rates
    sampled: bool = False  # the frames are a sample from a modulator, and not a whole table
    for_carried_rate: bool = False  # the mapper maximised that, and not the Shannon ceiling
    asked_gains: ComplexArray | None = None  # users x groups, scaled: for the "faithful" method

    @property
    def sum_rate(self) -> float:
        """The sum of the groups' Shannon ceilings, in bit/s/Hz."""
        return self.rates.sum_rate

    @property
    def carried_rate(self) -> float | None:
        """The bits a symbol that standard receivers can decode, summed over the groups."""
        return self.rates.carried_rate

    @property
    def static(self) -> bool:
        return self.constellation == STATIC

    @property
    def constellations(self) -> tuple[str, ...]:
        """The name of each group's constellation. Static codes have none."""
        return () if self.static else constellation_names(self.constellation, len(self.symbols))

    @property
    def points(self) -> tuple[ComplexArray, ...]:
        """Each group's constellation, indexed by label."""
        return tuple(CONSTELLATIONS[name] for name in self.constellations)

    @property
    def gain_error_db(self) -> float | None:
        """For a whole "faithful" table: the worst user's gain errors over the gains asked for."""
        if self.asked_gains is None or self.sampled:
            return None
        return float(power_db(gain_error(self.received, self.symbols, self.asked_gains)))


def symbol_gains(received: ComplexArray, symbols: ComplexArray) -> ComplexArray:
    """users x groups: the least-squares gain from each group's symbols to each user."""
    return np.asarray(np.linalg.lstsq(symbols.T, received.T, rcond=None)[0].T)


def gain_error(received: ComplexArray, symbols: ComplexArray, asked: ComplexArray) -> float:
    """The worst user's power of errors in its gains, over the power of the gains `asked` for it."""
    errors = np.sum(np.abs(symbol_gains(received, symbols) - asked) ** 2, axis=1)
    return float(np.max(errors / asked_powers(asked)))


def asked_powers(asked: ComplexArray) -> FloatArray:
    """The power of each user's gains. One who is asked next to nothing is held to a floor."""
    powers = np.sum(np.abs(asked) ** 2, axis=1)
    return np.asarray(np.maximum(powers, LEAST_ASKED_POWER * powers.max() + 1e-300))


def rates_of(problem: Problem, codes: Codes, received: ArrayLike) -> Rates:
    """The rates if users get `received` (users x frames, in root watts) for the frames of `codes`.

    With static codes the feed carries the symbols, in the constellation best for each group.
    """
    shape = (problem.user_count, codes.symbols.shape[1])
    values = shaped_array("received", received, shape, "users x frames")
    groups, noise_w = problem.groups, problem.noise_w
    if codes.static:
        rates, carried = turn_rates(values, groups, noise_w), np.zeros(problem.user_count)
        for group in range(problem.group_count):
            members = groups == group
            carried[members] = best_gaussian_bits(rates.sinr[members]) / problem.group_count
    else:
        if codes.sampled:  # a few frames cannot tell interference from distortion
            rates = rates_of_sinr(sampled_sinr(codes.symbols[groups], values, noise_w), groups)
        else:
            rates = delivered_rates(values, codes.symbols, groups, noise_w)
        points, bits = codes.points, sampled_bits if codes.sampled else carried_bits
        labels = list(map(labels_of, points, codes.symbols))
        by_user = zip(groups, values, noise_w, strict=True)
        carried = np.array([bits(points[g], labels[g], row, noise) for g, row, noise in by_user])
    return replace(rates, carried_user=carried, carried_group=lowest_in_groups(carried, groups))


def objective_rate(problem: Problem, codes: Codes, rates: Rates | None = None) -> float:
    """The figure that `codes` were made to maximise, from their own rates or from `rates`.

    It is the sum over the groups, or the lowest rate under `problem.objective == "max_min"`.
    """
    rates = codes.rates if rates is None else rates
    by_group = rates.group
    if codes.for_carried_rate and rates.carried_group is not None:
        by_group = rates.carried_group
    return float(by_group.min() if problem.objective == "max_min" else by_group.sum())


def rated_codes(
    problem: Problem,
    cell: Cell,
    constellation: str,
    states: IntArray,
    symbols: ComplexArray,
    received: ComplexArray,
    *,
    sampled: bool = False,
    for_carried_rate: bool = False,
    asked_gains: ComplexArray | None = None,
) -> Codes:
    """`Codes` with the rates that follow from `received`."""
    no_rates = Rates(*np.zeros((3, 0)))
    codes = Codes(states, symbols, cell, constellation, received, no_rates, sampled)
    codes = replace(codes, for_carried_rate=for_carried_rate, asked_gains=asked_gains)
    return with_states(problem, codes, states, received)


def with_states(problem: Problem, codes: Codes, states: IntArray, received: ComplexArray) -> Codes:
    """`codes` with other `states`, what users receive from those, and the rates that follow."""
    rates = rates_of(problem, codes, received)
    return replace(codes, states=states.astype(STATE_TYPE), received=received, rates=rates)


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
    """A cell's largest +1 harmonic, or with one slot its largest transmission."""
    return peak_harmonic(cell, slots) if slots > 1 else float(np.abs(cell.transmission).max())


def live_elements(fields: ComplexArray) -> IntArray:
    """The elements whose state matters to some user. The others rest in state 0."""
    return np.flatnonzero(np.any(fields != fields[:, :, :1], axis=(0, 2)))


def predict(fields: ComplexArray, states: IntArray) -> ComplexArray:
    """K x frames: the +1 harmonic of a time-modulated table, or the carrier of a static one."""
    phasors = useful_phasors(states.shape[2])
    planar = np.column_stack([phasors.real, phasors.imag])
    received = np.zeros((len(fields), len(states)), complex)
    frames = max(1, ENTRIES_PER_BLOCK // (states.shape[1] * states.shape[2]))
    for start in range(0, len(states), frames):
        block = states[start : start + frames]
        for state in range(fields.shape[2]):
            harmonics = ((block == state).reshape(-1, len(planar)) @ planar).view(complex)
            by_element = harmonics.reshape(len(block), -1).T
            received[:, start : start + frames] += fields[:, :, state] @ by_element
    return received


def slot_patterns(states: IntArray) -> IntArray:
    """A table (frames x elements x slots) as static patterns, in the order that they play."""
    return states.transpose(0, 2, 1).reshape(-1, states.shape[1])


def useful_phasors(slots: int) -> ComplexArray:
    """Each slot's weight in the +1 harmonic, or with one slot in the carrier."""
    return slot_phasors(slots, order=1 if slots > 1 else 0)


def checked_states(name: str, states: ArrayLike, cell: Cell) -> IntArray:
    """`states` as an array of frames x elements x slots, if the cell has them all."""
    is_table = isinstance(states, np.ndarray) and states.dtype.kind == "i" and states.ndim == 3
    table = np.asarray(states) if is_table else int_array(name, states, ndim=3)
    if table.size and not 0 <= table.min() <= table.max() < cell.state_count:
        raise InputError(f"{name} must lie from 0 to {cell.state_count - 1}")
    return table


def leakage_array(problem: Problem, leakage: ArrayLike | None) -> ComplexArray:
    if leakage is None:
        return np.zeros(problem.user_count, complex)
    return shaped_array("leakage", leakage, (problem.user_count,), "one value a user")


def shaped_array(name: str, value: ArrayLike, shape: tuple[int, ...], axes: str) -> ComplexArray:
    array = complex_array(name, value)
    if array.shape != shape:
        raise InputError(f"{name} must have the shape {shape} ({axes}), not {array.shape}")
    return array
