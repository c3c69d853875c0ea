"""A modulator: codes for any run of symbols, with no table of all their combinations."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from trtc_hw.arrays import ComplexArray, IntArray, int_array, whole_number
from trtc_hw.cell import Cell
from trtc_hw.display import shown
from trtc_hw.errors import InputError
from trtc_hw.limits import MAX_TABLE_ENTRIES, check_limit
from trtc_hw.mapping.correction.coupled import PanelModel, check_model
from trtc_hw.mapping.frame_mapper import RATED_FRAMES, FrameMapper
from trtc_hw.mapping.model.carried import fitted_gain, sampled_sinr
from trtc_hw.mapping.model.codes import Codes, checked_states
from trtc_hw.mapping.model.constellations import (
    constellation_names,
    is_auto,
    joined,
    sizes_of,
    symbols_of,
)
from trtc_hw.mapping.model.frames import frames_that_fit, some_labels
from trtc_hw.mapping.search.choosing import choose_constellations
from trtc_hw.mapping.search.task import check_weights, make_task
from trtc_hw.problem import Problem

METHODS = ("optimised", "faithful")
# One call may return this many states, which take 2 GB. A larger request is refused, so that it
# does not exhaust the memory.
MAX_ENCODED_STATES = 8 * MAX_TABLE_ENTRIES
# The most typical of up to this many samples is taken. With few draws, a small sample's rates may
# be far from the modulator's, and each further draw has to be encoded.
MOST_DRAWS = 128


@shown("carried_rate", "constellations", "slots")
class Modulator:
    """Made by `make_modulator`. The same arguments give the same modulator, so it is not stored.

    constellations: the name of each group's constellation.
    points: each group's constellation, indexed by label and of unit mean power.
    gains: what each user receives for a symbol of 1 in its own group, in root watts.
    rates: each user's predicted SINR and carried rate, for labels that are equally likely.
    carried_rate: the bits a symbol that standard receivers can decode, summed over the groups.
    """

    def __init__(self, mapper: FrameMapper, rated: Codes) -> None:
        self._mapper, self._tile_of = mapper, mapper.task.tile_of
        self.cell, self.slots = rated.cell, mapper.task.timing.slots
        self.constellations, self.points = rated.constellations, rated.points
        self.rates, self.carried_rate = rated.rates, rated.carried_rate or 0.0
        sent = rated.symbols[mapper.task.problem.groups]
        self.gains = np.array([gain for gain, _ in map(fitted_gain, sent, rated.received)])

    def encode(self, labels: ArrayLike) -> IntArray:
        """The states (T x N x slots) that send `labels` (G x T).

        A frame depends on its own column of labels only, so each user's gain never changes.
        """
        distinct, order = np.unique(self._checked(labels), axis=1, return_inverse=True)
        return np.take(self._by_element(self._mapper.states(distinct)), order.ravel(), axis=0)

    def predict(self, states: ArrayLike) -> ComplexArray:
        """What users receive (K x T, in root watts, without noise) from the states of `encode`."""
        table = checked_states("states", states, self.cell)
        if table.shape[1:] != (self._tile_of.size, self.slots):
            raise InputError(
                f"states must be frames x {self._tile_of.size} elements x {self.slots} slots, "
                f"but its shape is {table.shape}"
            )
        return self._mapper.received(table[:, np.unique(self._tile_of, return_index=True)[1]])

    def sample(self, frames: int) -> Codes:
        """Codes of this many frames to measure or play, or the whole table if that is no larger.

        Each group's labels are as equally common as can be. Of many such samples, it is the one
        whose predicted SINRs are nearest to those of them all.
        """
        frames = whole_number("frames", frames, 2, frames_that_fit(self._tile_of.size, self.slots))
        count = 1 if frames >= self._mapper.table_frames else RATED_FRAMES // frames
        seeds = 2 + np.arange(np.clip(count, 1, MOST_DRAWS))
        draws = [some_labels(self.constellations, frames, seed) for seed in seeds]
        codes = self._mapper.codes(self._most_typical(draws) if count > 1 else draws[0])
        return replace(codes, states=self._by_element(codes.states))

    def _most_typical(self, draws: list[IntArray]) -> IntArray:
        additive, labels = replace(self._mapper, corrector=None), np.hstack(draws)
        problem = additive.task.problem
        sent = symbols_of(self.constellations, labels)[problem.groups]
        received = additive.received(additive.states(labels))

        def nats(frames: IntArray) -> ComplexArray:
            return np.log1p(sampled_sinr(sent[:, frames], received[:, frames], problem.noise_w))

        by_draw = np.arange(labels.shape[1]).reshape(len(draws), -1)
        gaps = np.array(list(map(nats, by_draw))) - nats(by_draw.ravel())
        return draws[int(np.linalg.norm(gaps, axis=1).argmin())]

    def _by_element(self, states: IntArray) -> IntArray:
        untiled = np.array_equal(self._tile_of, np.arange(states.shape[1]))
        return states if untiled else np.take(states, self._tile_of, axis=1)

    def _checked(self, labels: ArrayLike) -> IntArray:
        checked, sizes = int_array("labels", labels, ndim=2), sizes_of(self.constellations)
        if len(checked) != len(sizes):
            raise InputError(
                f"labels must have one row for each of the {len(sizes)} groups, "
                f"but its shape is {checked.shape}"
            )
        for group, (row, size) in enumerate(zip(checked, sizes, strict=True)):
            if (wrong := row[(row < 0) | (row >= size)]).size:
                raise InputError(
                    f"labels holds {wrong[0]} for group {group}, whose labels in "
                    f"{self.constellations[group]} run from 0 to {size - 1}"
                )
        count = checked.shape[1] * self._tile_of.size * self.slots
        check_limit("states in one call (symbols x elements x slots)", count, MAX_ENCODED_STATES)
        return checked


def make_modulator(
    problem: Problem,
    weights: ArrayLike,
    cell: Cell | None = None,
    slots: int = 16,
    constellation: str | Sequence[str] = "qpsk",
    *,
    method: str = "optimised",
    responses: ArrayLike | None = None,
    panel_model: PanelModel | None = None,
    tiles: ArrayLike | None = None,
    max_switchings: int | None = None,
    min_dwell_slots: int = 1,
    max_frames: int | None = None,
) -> Modulator:
    """A modulator that maps any symbols as they come, so that no table limits the constellations.

    The arguments are those of `map_weights`, but "optimised" always maximises the carried rate,
    there is no "pulse", and the weights must keep to the power limit.

    tiles: a label for each of the N elements. Those with the same label switch as one.
    max_frames: the most combinations of symbols, for a controller that must hold them all.
    """
    if method not in METHODS:
        raise InputError(f"a modulator has no method {method!r}: choose from {', '.join(METHODS)}")
    auto = is_auto(constellation)
    names = constellation_names("bpsk" if auto else constellation, problem.group_count)
    if max_frames is not None:
        max_frames = whole_number("max_frames", max_frames, 1)
        if (frames := math.prod(sizes_of(names))) > max_frames:
            raise InputError(
                f"{problem.group_count} groups with {joined(names)} have {frames:,} combinations "
                f"of symbols, but max_frames is {max_frames:,}"
            )
    weights = check_weights(problem, weights)
    task = make_task(
        problem, weights, cell, slots, responses, max_switchings, min_dwell_slots, tiles
    )
    if task.live.size == 0:
        raise InputError("no element changes what any user receives, so nothing can be sent")
    if panel_model is not None:
        check_model(problem, panel_model, task.fields)
    fitted, rated = cache(partial(FrameMapper.fit, task, method)), cache(FrameMapper.rated)
    with threadpool_limits(1):  # the matrices are small, and threads would only wait on each other
        if auto:
            names = choose_constellations(problem, max_frames, lambda each: rated(fitted(each)))
        mapper = fitted(names) if panel_model is None else fitted(names).under(panel_model)
        return Modulator(mapper, rated(mapper))
