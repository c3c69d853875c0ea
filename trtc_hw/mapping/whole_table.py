"""Time-modulation tables: one code for each element, for each combination of the symbols."""

import math
import warnings
from collections.abc import Sequence
from functools import cache, partial

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from trtc_hw.arrays import ComplexArray, IntArray
from trtc_hw.cell import Cell
from trtc_hw.devices import SurfaceCapabilities
from trtc_hw.errors import InputError
from trtc_hw.mapping.correction.coupled import PanelModel, check_model, correct_codes, received_from
from trtc_hw.mapping.frame_mapper import RATED_FRAMES, FrameMapper
from trtc_hw.mapping.model.codebook import pulse_codes, relative_harmonics
from trtc_hw.mapping.model.codes import STATE_TYPE, Codes, objective_rate, with_states
from trtc_hw.mapping.model.constellations import (
    Names,
    constellation_names,
    is_auto,
    joined,
    sizes_of,
    symbols_of,
)
from trtc_hw.mapping.model.frames import (
    check_table_size,
    frames_that_fit,
    rotated_frames,
    some_labels,
    table_labels,
)
from trtc_hw.mapping.search.choosing import choose_constellations
from trtc_hw.mapping.search.faithful import fit_faithful
from trtc_hw.mapping.search.objective import Goal
from trtc_hw.mapping.search.optimised import search_table
from trtc_hw.mapping.search.task import Task, check_weights, make_task
from trtc_hw.problem import Problem

METHODS = ("optimised", "pulse", "faithful")
# When all groups are given one of these, the table is optimised for the Shannon ceiling.
SHANNON_CONSTELLATIONS = ("bpsk", "qpsk", "8psk", "16qam")
# A table with more frames than this, rotations aside, is filled by an encoder, unless it is
# optimised for the Shannon ceiling. Searching all frames together gains a little rate, but is much
# slower for each frame.
MOST_SEARCHED_FRAMES = 512
# "auto" tries a larger table than this on a sample of its frames. A higher limit makes whole tables
# only to discard them, and a lower one judges small tables by an estimate.
MOST_TRIED_FRAMES = 256


def map_weights(
    problem: Problem,
    weights: ArrayLike,
    cell: Cell | None = None,
    slots: int = 16,
    constellation: str | Sequence[str] = "qpsk",
    *,
    method: str = "optimised",
    responses: ArrayLike | None = None,
    panel_model: PanelModel | None = None,
    max_switchings: int | None = None,
    min_dwell_slots: int = 1,
    capabilities: SurfaceCapabilities | None = None,
) -> Codes:
    """A table with one frame for each combination of the groups' symbols.

    weights: N x G, in root watts. Over the power limit, "faithful" refuses them and the other
        methods warn.
    cell: an ideal 1-bit cell unless given.
    slots: the time slots in one period.
    constellation: a key of `CONSTELLATIONS`, a list with one for each group, or "auto" for those
        with the highest carried rate.
    method: "optimised" only starts from the weights, and seeks the highest rate. "faithful" gives
        users the gains of the weights, up to one scale. "pulse" is the textbook mapping.
    responses: K x N x states, measured, in place of `channels[k, n] * cell.transmission[s]`.
    panel_model: for cells that couple, a function from patterns (P x N) to what users receive
        (P x K, in root watts). `responses` is then the sum over cells that comes closest to it.
    max_switchings, min_dwell_slots: the diodes' limits in one period.
    capabilities: a controller that the table must fit.
    """
    elements, groups = problem.element_count, problem.group_count
    check_table_size(elements, groups, slots, constellation, capabilities)
    if method not in METHODS:
        raise InputError(f"unknown mapping method {method!r}: choose from {', '.join(METHODS)}")
    task = make_task(problem, weights, cell, slots, responses, max_switchings, min_dwell_slots)
    try:
        check_weights(problem, weights)
    except InputError as error:
        if method == "faithful":
            raise
        warnings.warn(f"{error}. The codes will radiate less than that", stacklevel=2)
    if panel_model is not None:
        check_model(problem, panel_model, task.fields)
    with threadpool_limits(1):  # the matrices are small, and threads would only wait on each other
        if is_auto(constellation):
            codes = _auto_table(task, method, frames_that_fit(elements, slots, capabilities))
        else:
            names = constellation_names(constellation, groups)
            codes = _table(task, method, names, joined(names) not in SHANNON_CONSTELLATIONS)
    if panel_model is None:
        return codes
    if method == "pulse":
        return with_states(problem, codes, codes.states, received_from(panel_model, codes.states))
    return correct_codes(problem, codes, panel_model, task.fields, task.timing)


def _auto_table(task: Task, method: str, most_frames: int) -> Codes:
    table = cache(partial(_table, task, method, for_carried_rate=True))

    def tried(names: Names) -> Codes:
        if math.prod(sizes_of(names)) <= min(MOST_TRIED_FRAMES, most_frames):
            return table(names)
        if method != "pulse":
            return FrameMapper.fit(task, method, names).rated()
        symbols = symbols_of(names, some_labels(names, RATED_FRAMES, seed=0))
        return task.codes(names, _nearest_pulses(task, symbols), symbols)

    if task.live.size == 0:
        return table(("bpsk",) * task.problem.group_count)
    return table(choose_constellations(task.problem, most_frames, tried))


def _table(task: Task, method: str, names: Names, for_carried_rate: bool) -> Codes:
    symbols = symbols_of(names, table_labels(names))
    rated = partial(task.codes, names, symbols=symbols, for_carried_rate=for_carried_rate)
    if method == "pulse" or task.live.size == 0:
        return rated(_nearest_pulses(task, symbols))

    # Playing a code earlier turns its harmonic exactly, so one frame serves all its rotations. A
    # dwell limit rules that out, since a shifted dwell may be cut by the end of the period.
    timing, problem = task.timing, task.problem
    orbits = rotated_frames(names, timing.slots if timing.min_dwell_slots == 1 else 1)
    own_symbols = symbols[:, orbits[0]]
    small = orbits.shape[1] <= MOST_SEARCHED_FRAMES
    if method == "optimised" and (small or not for_carried_rate):
        goal = Goal.carried(problem, names) if for_carried_rate else Goal.shannon(problem)
        searched = _with_rotations(search_table(task, goal, own_symbols), orbits)
        tables = rated(_nearest_pulses(task, symbols)), rated(searched)
        return max(tables, key=partial(objective_rate, problem))
    if small:
        mapper = FrameMapper(task, names, *fit_faithful(task, own_symbols))
    else:
        mapper = FrameMapper.fit(task, method, names)
    states = mapper.states(table_labels(names)[:, orbits[0]])
    return rated(_with_rotations(states, orbits), asked_gains=mapper.asked_gains)


def _with_rotations(states: IntArray, orbits: IntArray) -> IntArray:
    """The whole table, from the `states` of the frames in the first row of `orbits`."""
    table = np.zeros((orbits.size, *states.shape[1:]), STATE_TYPE)
    for turn, frames in enumerate(orbits):
        table[frames] = np.roll(states, -turn * states.shape[2] // len(orbits), axis=2)
    return table


def _nearest_pulses(task: Task, symbols: ComplexArray) -> IntArray:
    """Back the weights off until the highest peak fits, then round each element on its own."""
    from scipy.spatial import KDTree

    codes = pulse_codes(task.cell, task.timing)
    points = relative_harmonics(task.cell, codes)
    asked = (task.asked @ symbols).T
    asked = asked * min(1, np.abs(points).max() / (np.abs(asked).max() or 1))
    tree = KDTree(np.column_stack([points.real, points.imag]))
    return np.asarray(codes[tree.query(np.stack([asked.real, asked.imag], axis=-1))[1]])
