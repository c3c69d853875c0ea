"""The checked inputs of a time-modulation mapping, shared by tables and modulators."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from trtc_hw.arrays import ComplexArray, FloatArray, IntArray, int_array, sum_by_label, whole_number
from trtc_hw.cell import Cell
from trtc_hw.errors import InputError
from trtc_hw.limits import MAX_SLOTS
from trtc_hw.mapping.model.codebook import Timing
from trtc_hw.mapping.model.codes import (
    Codes,
    live_elements,
    predict,
    rated_codes,
    shaped_array,
    state_fields,
)
from trtc_hw.mapping.model.constellations import Names, joined, sizes_of
from trtc_hw.mapping.model.harmonics import peak_harmonic
from trtc_hw.problem import Problem

# Weights may exceed their limit by this share of the highest limit. Much less would refuse weights
# that were rounded in a file, and much more would pass weights that really are too strong.
POWER_TOLERANCE = 1e-3
# Weaker links are searched as if they had this SNR, or the search's rewards would outweigh their
# rate. A much higher floor would make the search fight interference that the real noise hides.
LEAST_SNR = 1.0


@dataclass(frozen=True, eq=False)
class Task:
    """Elements that switch as one count as one element here."""

    problem: Problem
    weights: ComplexArray  # the problem's elements x groups, in root watts
    cell: Cell
    timing: Timing
    fields: ComplexArray  # users x elements x states, in root watts
    asked: ComplexArray  # elements x groups: the weights as shares of each element's peak
    tile_of: IntArray  # for each of the problem's elements, its index here

    @cached_property
    def live(self) -> IntArray:
        return live_elements(self.fields)

    @cached_property
    def noise_rms(self) -> FloatArray:
        """The noise that the search assumes, in root watts, for each user.

        It is the true noise, unless no group could reach `LEAST_SNR` even when served alone. The
        search's rewards are in nats, and would outweigh a rate near zero. The best codes hardly
        depend on the noise there, since the rate is nearly proportional to the signal power.
        """
        problem, noise_rms = self.problem, np.sqrt(self.problem.noise_w)
        per_swing = peak_harmonic(self.cell, self.timing.slots) / _swing(self.cell.transmission)
        matched = per_swing * _swing(self.fields).sum(axis=1) / noise_rms
        by_group = [matched[problem.groups == group].min() for group in range(problem.group_count)]
        reach = max(by_group) if problem.objective == "sum" else min(by_group)
        return np.asarray(noise_rms / max(1, math.sqrt(LEAST_SNR) / (reach or math.inf)))

    def codes(
        self,
        names: Names,
        states: IntArray,
        symbols: ComplexArray,
        received: ComplexArray | None = None,
        *,
        for_carried_rate: bool = True,
        asked_gains: ComplexArray | None = None,
    ) -> Codes:
        """These frames with their rates. Without `received`, the sum over cells predicts it."""
        return rated_codes(
            self.problem,
            self.cell,
            joined(names),
            states,
            symbols,
            predict(self.fields, states) if received is None else received,
            sampled=len(states) < math.prod(sizes_of(names)),
            for_carried_rate=for_carried_rate,
            asked_gains=asked_gains,
        )


def make_task(
    problem: Problem,
    weights: ArrayLike,
    cell: Cell | None,
    slots: int,
    responses: ArrayLike | None,
    max_switchings: int | None,
    min_dwell_slots: int,
    tiles: ArrayLike | None = None,
) -> Task:
    timing = Timing(whole_number("slots", slots, 2, MAX_SLOTS), max_switchings, min_dwell_slots)
    weights = _shaped_weights(problem, weights)
    cell = Cell.ideal() if cell is None else cell
    fields = state_fields(problem, cell, timing.slots, responses)
    peaks = np.sqrt(np.where(problem.power_w > 0, problem.power_w, np.inf))
    asked: ComplexArray = weights / peaks[:, None]  # nothing is asked of a dead element
    tile_of = tile_indices(tiles, problem.element_count)
    if tiles is not None:
        fields = sum_by_label(fields.swapaxes(0, 1), tile_of).swapaxes(0, 1)
        asked = sum_by_label(asked, tile_of) / np.bincount(tile_of)[:, None]
    return Task(problem, weights, cell, timing, fields, asked, tile_of)


def check_weights(problem: Problem, weights: ArrayLike) -> ComplexArray:
    """`weights` (N x G, in root watts) as an array, if they keep to each element's power limit."""
    checked = _shaped_weights(problem, weights)
    with np.errstate(over="ignore"):
        power_w = np.sum(np.abs(checked) ** 2, axis=1)
    excess_w = power_w - problem.power_w - POWER_TOLERANCE * problem.power_w.max()
    if excess_w.max() > 0:
        worst = excess_w.argmax()
        raise InputError(
            f"weights are over the power limit in {np.sum(excess_w > 0)} of {len(checked)} "
            f"elements: element {worst} would radiate {power_w[worst]:.4g} W, but its limit is "
            f"{problem.power_w[worst]:.4g} W"
        )
    return checked


def tile_indices(tiles: ArrayLike | None, elements: int) -> IntArray:
    """Each element's tile, counted from 0, from any labels. Without labels, each is its own."""
    labels = np.arange(elements) if tiles is None else int_array("tiles", tiles, ndim=1)
    if labels.size != elements:
        raise InputError(f"tiles has {labels.size} labels, but there are {elements} elements")
    return np.unique(labels, return_inverse=True)[1]


def _shaped_weights(problem: Problem, weights: ArrayLike) -> ComplexArray:
    shape = (problem.element_count, problem.group_count)
    return shaped_array("weights", weights, shape, "elements x groups")


def _swing(by_state: ComplexArray) -> FloatArray:
    return np.asarray(np.abs(by_state - by_state.mean(axis=-1, keepdims=True)).max(axis=-1))
