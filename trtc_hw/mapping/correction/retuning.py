"""Small corrections to a table, from what was measured while it played."""

from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from trtc_hw.arrays import ComplexArray, FloatArray, IntArray
from trtc_hw.errors import InputError
from trtc_hw.mapping.correction.coupled import PanelModel, correct_codes
from trtc_hw.mapping.model.codebook import Timing
from trtc_hw.mapping.model.codes import (
    Codes,
    asked_powers,
    checked_states,
    leakage_array,
    objective_rate,
    predict,
    shaped_array,
    state_fields,
    useful_phasors,
    with_states,
)
from trtc_hw.mapping.search.objective import Goal
from trtc_hw.problem import Problem

# A frame may have one edit for this many elements, or two edits on a small panel. More would move
# the table away from where the offsets were measured, and fewer leave errors uncancelled.
ELEMENTS_PER_EDIT = 4
# An edit must gain this share of what the best edit so far gained. Smaller gains are not worth
# making the measured offsets less true, and a high share would stop after the first few edits.
LEAST_GAIN = 0.05


def retune(
    problem: Problem,
    codes: Codes,
    offsets: ArrayLike,
    *,
    responses: ArrayLike | None = None,
    leakage: ArrayLike | None = None,
    panel_model: PanelModel | None = None,
    max_switchings: int | None = None,
    min_dwell_slots: int = 1,
) -> Codes:
    """Edit a few slots of `codes` to raise the rate of the model plus `offsets` (K x frames).

    `offsets` is what was measured minus what the model alone predicts for `codes.states`; the
    result's `received` includes them. They hold only near that table, so each edit changes one
    slot of one element. Give the options that `codes` was mapped with. `leakage` lies at the
    carrier, so it counts for static codes only. The edits serve what `codes` was mapped for: its
    `objective_rate`, or the gains that were asked of a faithful table.
    """
    states = _checked_states(problem, codes)
    frames, elements, slots = states.shape
    fields = state_fields(problem, codes.cell, slots, responses)
    known = shaped_array("offsets", offsets, (problem.user_count, frames), "users x frames")
    leaked = leakage_array(problem, leakage)
    timing = None if codes.static else Timing(slots, max_switchings, min_dwell_slots)
    if timing is not None and not timing.allows(states).all():
        raise InputError("codes already breaks max_switchings or min_dwell_slots: map it anew")
    if panel_model is not None:
        return correct_codes(problem, codes, panel_model, fields, timing, known)
    if timing is None:
        known = known + leaked[:, None]

    def rated() -> Codes:
        return with_states(problem, codes, states, known + predict(fields, states))

    noise = np.sqrt(problem.noise_w)[:, None]
    editor = _Editor(fields / noise[:, :, None], problem, codes, timing)
    received = (known + predict(fields, states)) / noise
    unedited = rated()
    for _ in range(max(2, elements // ELEMENTS_PER_EDIT)):
        if not sum(editor.edit(states[frame], received, frame) for frame in range(frames)):
            break
    if codes.static or codes.asked_gains is not None:
        return rated()
    return max(unedited, rated(), key=partial(objective_rate, problem))


def _checked_states(problem: Problem, codes: Codes) -> IntArray:
    states = checked_states("codes.states", codes.states, codes.cell).astype(int)
    if states.shape[1] != problem.element_count or len(codes.symbols) != problem.group_count:
        raise InputError(
            f"codes is for {states.shape[1]} elements and {len(codes.symbols)} groups, but the "
            f"problem has {problem.element_count} and {problem.group_count}"
        )
    return states


class _Editor:
    """Makes the best edit of one slot in a frame, at unit noise. Static codes have no `timing`."""

    def __init__(
        self, fields: ComplexArray, problem: Problem, codes: Codes, timing: Timing | None
    ) -> None:
        self.fields, self.groups, self.timing = fields, problem.groups, timing
        self.goal = Goal.of(problem, codes)
        wanted = codes.symbols[problem.groups]
        self.wanted = wanted / np.sqrt(np.mean(np.abs(wanted) ** 2, axis=1, keepdims=True) + 1e-300)
        self.faithful = None  # what users should get in each frame, if the gains were asked for
        if codes.asked_gains is not None:
            self.faithful = codes.asked_gains @ codes.symbols / np.sqrt(problem.noise_w)[:, None]
            self.costs = problem.noise_w / asked_powers(codes.asked_gains)
        self.largest_gain = 0.0

    def edit(self, table: IntArray, received: ComplexArray, frame: int) -> bool:
        """Update this frame's `table` (N x slots) and `received`, unless no edit is worth it."""
        now = np.take_along_axis(self.fields, table[None], axis=2)
        others = (table[:, :, None] + np.arange(1, self.fields.shape[2])) % self.fields.shape[2]
        then = self.fields[:, np.arange(len(table))[:, None, None], others]
        changes = (then - now[..., None]) * useful_phasors(table.shape[1])[:, None]
        changes = changes.reshape(len(received), -1)
        gains = self._rates(received, frame, changes)
        gains -= self._rates(received, frame, np.zeros((len(received), 1), complex))
        worthwhile = np.flatnonzero(gains > max(LEAST_GAIN * self.largest_gain, 1e-9))
        element, slot, _ = np.unravel_index(worthwhile, others.shape)
        edited = table[element]
        edited[np.arange(len(edited)), slot] = others.ravel()[worthwhile]
        allowed = np.ones(len(edited), bool) if self.timing is None else self.timing.allows(edited)
        if not allowed.any():
            return False
        best = np.where(allowed, gains[worthwhile], 0).argmax()
        table[element[best]] = edited[best]
        received[:, frame] += changes[:, worthwhile[best]]
        if self.timing is not None:  # static frames serve different groups, so do not compare
            self.largest_gain = max(self.largest_gain, gains[worthwhile[best]])
        return True

    def _rates(self, received: ComplexArray, frame: int, changes: ComplexArray) -> FloatArray:
        """The goal after each column of `changes` is added to this frame."""
        old = received[:, [frame]]
        new = old + changes
        if self.timing is None:
            return np.asarray(np.log1p(np.abs(new[self.groups == frame]).min(axis=0) ** 2))
        if self.faithful is not None:
            return np.asarray(-self.costs @ np.abs(new - self.faithful[:, [frame]]) ** 2)
        frames = received.shape[1]
        gain = np.mean(received * self.wanted.conj(), axis=1, keepdims=True)
        signal = np.abs(gain + changes * self.wanted[:, [frame]].conj() / frames) ** 2
        power = np.mean(np.abs(received) ** 2, axis=1, keepdims=True)
        power = power + (np.abs(new) ** 2 - np.abs(old) ** 2) / frames
        sinr = signal / (1 + np.maximum(power - signal, 0))
        return self.goal.soft_rate(sinr)[0]
