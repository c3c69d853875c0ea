"""Calibration from a log of any patterns, with a refusal when they cannot determine it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from trtc_hw.arrays import BoolArray, ComplexArray, IntArray, complex_array
from trtc_hw.calibration.fit.complex_fit import fit_patterns
from trtc_hw.calibration.fit.phase_retrieval import NEWTON_UNKNOWNS, Retrieval
from trtc_hw.calibration.fit.power_fit import amplitudes_of, fit_amplitudes
from trtc_hw.calibration.fit.regression import Design
from trtc_hw.calibration.fit.wild import vote, wild_in_log
from trtc_hw.calibration.model import Calibration, check_reading_count, checked_patterns
from trtc_hw.calibration.plan import MIN_POWER_TILES, pattern_groups
from trtc_hw.calibration.repeats.timeline import Timeline
from trtc_hw.cell import Cell
from trtc_hw.errors import InputError
from trtc_hw.limits import MAX_STATES, check_limit

MAX_LOG_UNKNOWNS = 8192
MAX_LOG_ENTRIES = 2**27
_HELD_OUT_SHARE = 0.2
_MAX_HELD_OUT = 200
_ENOUGH_HELD_OUT = 6
_POWER_PATTERNS_PER_UNKNOWN = 4
_ADVICE = "Add random patterns, or measure those of `trtc patterns`."


@dataclass(frozen=True, eq=False)
class _Log:
    design: Design
    values: ComplexArray  # rows x users; amplitudes, for power readings
    groups: IntArray  # rows: equal for readings of one pattern
    held_out: BoolArray  # rows
    tiles: IntArray


def fit_log(
    patterns: ArrayLike,
    readings: ArrayLike,
    *,
    power_only: bool,
    state_count: int | None = None,
    cell: Cell | None = None,
    seed: int = 0,
) -> Calibration:
    """Fit patterns (rows x elements) and their readings (rows x users), in the order measured.

    The readings are complex, or linear power if `power_only`. Elements that always switch together
    become one tile. `state_count` is the cell's unless given, or else 2. `seed` picks the held-out
    rows; where none can be spared, the held-out scores are NaN.
    """
    log = _checked_log(patterns, readings, power_only, state_count, cell, seed)
    design, values, timeline = log.design, log.values, Timeline.of(len(log.values), None, ())
    if power_only:
        return fit_amplitudes(design, values.real, log.held_out, log.tiles, timeline, cell)
    return fit_patterns(design, values[:, :, None], log.held_out, log.tiles, timeline)[0]


def wild_rows(
    patterns: ArrayLike, readings: ArrayLike, *, power_only: bool, state_count: int = 2
) -> IntArray:
    """The rows of a log that hold a spike or a dropout. The arguments are those of `fit_log`."""
    log = _checked_log(patterns, readings, power_only, state_count, None, 0)
    found = vote(log.values, log.groups, Timeline.of(len(log.values), None, ()), not power_only)
    return np.flatnonzero(wild_in_log(found, log.design.patterns, state_count))


def _checked_log(
    patterns: ArrayLike,
    readings: ArrayLike,
    power_only: bool,
    state_count: int | None,
    cell: Cell | None,
    seed: int,
) -> _Log:
    if state_count is None:
        state_count = cell.state_count if cell else 2
    if state_count < 2:
        raise InputError(f"a cell has at least 2 states, not {state_count}")
    if cell and cell.state_count != state_count:
        raise InputError(f"the cell has {cell.state_count} states, not {state_count}")
    check_limit("cell states", state_count, MAX_STATES)
    states = checked_patterns(patterns, state_count)
    values = amplitudes_of(readings) if power_only else complex_array("readings", readings, ndim=2)
    check_reading_count(values, len(states))
    _check_every_state_is_used(states, state_count)

    tiles = pattern_groups(states.T)
    design = Design(states[:, np.unique(tiles, return_index=True)[1]], state_count)
    check_limit("unknown responses", design.unknowns, MAX_LOG_UNKNOWNS)
    check_limit("patterns times unknown responses", design.rows * design.unknowns, MAX_LOG_ENTRIES)
    groups = pattern_groups(design.patterns)
    distinct = design.of_rows(np.unique(groups, return_index=True)[1])
    needed = _patterns_needed(distinct, power_only)
    _check_rank(distinct, tiles)
    rng = np.random.default_rng(seed)
    # Power readings keep most of what they could spare, since false minima are common there.
    spare = distinct.rows - needed
    held_out = _held_out(distinct, spare // 3 if power_only else spare, rng)
    if power_only:
        _check_power_determines(distinct.of_rows(~held_out))
    return _Log(design, values.astype(complex), groups, held_out[groups], tiles)


def _name_elements(chosen: BoolArray) -> str:
    numbers = np.flatnonzero(chosen)
    more = f" and {len(numbers) - 10} more" if len(numbers) > 10 else ""
    return f"element{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers[:10]))}{more}"


def _check_every_state_is_used(states: IntArray, state_count: int) -> None:
    if (fixed := np.ptp(states, axis=0) == 0).any():
        raise InputError(
            f"the patterns cannot determine the channel: they never switch {_name_elements(fixed)}."
            " Add patterns that do."
        )
    for state in range(state_count):
        if (missing := ~np.any(states == state, axis=0)).any():
            raise InputError(
                f"the patterns cannot determine the channel: they never put "
                f"{_name_elements(missing)} in state {state}. Add patterns that do."
            )


def _patterns_needed(distinct: Design, power_only: bool) -> int:
    """The fewest different patterns that will do; fewer are refused."""
    needed = distinct.unknowns
    if power_only:
        if distinct.tile_count < MIN_POWER_TILES:
            raise InputError(
                "power readings cannot determine the channel of fewer than "
                f"{MIN_POWER_TILES} tiles, and the patterns switch {distinct.tile_count}. "
                "Switch more elements apart, or take complex readings."
            )
        possible = len(distinct.contrasts) ** distinct.tile_count
        needed = min(_POWER_PATTERNS_PER_UNKNOWN * needed, possible // 2 + 4)
    if distinct.rows < needed:
        raise InputError(
            f"too few patterns to determine the channel: {distinct.tile_count} elements or tiles "
            f"need at least {needed} different ones with {'power' if power_only else 'complex'} "
            f"readings, and the log has {distinct.rows}. {_ADVICE}"
        )
    return needed


def _check_rank(distinct: Design, tiles: IntArray) -> None:
    values = np.linalg.eigvalsh(distinct.gram)
    lacking = int(np.sum(values < 1e-11 * values[-1]))
    if lacking:
        unseen = np.linalg.eigh(distinct.gram)[1][1:, :lacking]
        tangled = np.abs(unseen).reshape(distinct.tile_count, -1).max(axis=1) > 1e-6
        raise InputError(
            "the patterns cannot determine the channel: they do not switch "
            f"{_name_elements(tangled[tiles])} independently, and lack at least {lacking} more "
            f"that do. {_ADVICE}"
        )


def _held_out(distinct: Design, spare: int, rng: np.random.Generator) -> BoolArray:
    """Patterns, taken in random order, that the others can predict. Readings play no part."""
    wanted = min(max(int(_HELD_OUT_SHARE * distinct.rows), _ENOUGH_HELD_OUT), spare, _MAX_HELD_OUT)
    matrix = distinct.regressors(distinct.patterns)
    solved = matrix @ distinct.inverse_gram
    # A pattern's leverage reaches 1 when the fit cannot do without it.
    leverage = np.sum(solved * matrix, axis=1)
    held_out, updates = np.zeros(distinct.rows, dtype=bool), np.zeros((0, distinct.rows))
    order = rng.permutation(distinct.rows)
    for limit in (0.6, 0.75, 0.9, 0.97):
        for row in order:
            if len(updates) < wanted and not held_out[row] and leverage[row] < limit:
                link = matrix @ solved[row] + updates[:, row] @ updates
                updates = np.vstack([updates, link / np.sqrt(1 - leverage[row])])
                leverage += updates[-1] ** 2
                held_out[row] = True
        wanted = min(wanted, _ENOUGH_HELD_OUT)  # Higher leverage is allowed only for this many.
    return held_out


def _check_power_determines(distinct: Design) -> None:
    """Plant a channel, and refuse unless its exact amplitudes on these patterns give it back."""
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(distinct.unknowns, 1, 2)) @ np.array([1, 1j])
    truth /= np.linalg.norm(truth)
    retrieval = Retrieval(distinct)
    amplitudes = np.abs(retrieval.readings(truth))[:, 0]
    found = retrieval.candidates(amplitudes, rng)
    if distinct.unknowns <= NEWTON_UNKNOWNS:
        found = np.column_stack([retrieval.polish(amplitudes, start) for start in found.T[:6]])
    fits = retrieval.errors(amplitudes, found) < 1e-9 * distinct.rows
    overlap = np.maximum(np.abs(truth.T @ found), np.abs(truth.T.conj() @ found))[0]
    is_true = overlap > 0.999 * np.linalg.norm(found, axis=0)
    if not is_true.any() or np.any(fits & ~is_true):
        raise InputError(
            "power readings of these patterns cannot determine the channel: the patterns are too "
            f"few or too much alike, so that different channels fit them. {_ADVICE}"
        )
