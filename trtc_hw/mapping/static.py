"""Static mapping, for controllers without time modulation."""

import numpy as np
from numpy.typing import ArrayLike

from trtc_hw.arrays import ComplexArray, IntArray
from trtc_hw.cell import Cell
from trtc_hw.mapping.correction.coupled import PanelModel, correct_codes
from trtc_hw.mapping.model.codes import (
    STATIC,
    Codes,
    leakage_array,
    live_elements,
    predict,
    rated_codes,
    state_fields,
)
from trtc_hw.mapping.model.polygons import largest_sum
from trtc_hw.problem import Problem

# The search draws at most this many random starts. Fewer miss the best pattern more often, and more
# take longer in proportion.
STARTS = 128
# A large panel gets fewer starts, each charged this many readings of all fields against `WORK`. It
# keeps a few even so, since a single start may be a poor one.
LEAST_STARTS, WORK_PER_START = 4, 10
# Each start is realigned this often, and its best pattern is kept. Few rounds leave the users
# unbalanced, and many only take longer.
ALIGNMENT_ROUNDS = 40
# Each round scales a user's weight by this power of the weakest level over its own. Near 0 the weak
# users gain weight too slowly, and a high power makes the weights swing between users.
REWEIGHTING = 0.3
# Each of the best starts gets this many tabu steps. Few steps cannot leave a local optimum, and
# with many, `WORK` allows fewer starts.
TABU_STEPS = 200
# The tabu search of one group may read about this many fields, which bounds its time on a large
# panel. With less, fewer starts are searched, down to two.
WORK = 30_000_000


def map_static(
    problem: Problem,
    cell: Cell | None = None,
    *,
    responses: ArrayLike | None = None,
    leakage: ArrayLike | None = None,
    panel_model: PanelModel | None = None,
) -> Codes:
    """One pattern for each group, for the highest SNR of its weakest user. Groups take turns.

    For a group of one, the pattern is the exact optimum. `leakage` (K, in root watts) is what each
    user gets whatever the pattern. `cell`, `responses` and `panel_model` are as for
    `map_weights`. The turns are equal, so the same patterns are best for either objective.
    """
    cell = Cell.ideal() if cell is None else cell
    fields = state_fields(problem, cell, 1, responses)
    leaked = leakage_array(problem, leakage)
    noise = np.sqrt(problem.noise_w)
    live = live_elements(fields)
    states = np.zeros((problem.group_count, problem.element_count, 1), int)
    resting = (leaked + fields[:, :, 0].sum(axis=1)) / noise
    changes = (fields - fields[:, :, :1])[:, live] / noise[:, None, None]
    for group in range(problem.group_count if live.size else 0):
        members = problem.groups == group
        states[group, live, 0] = _best_pattern(changes[members], resting[members])
    received = leaked[:, None] + predict(fields, states)
    symbols = np.eye(problem.group_count, dtype=complex)
    codes = rated_codes(problem, cell, STATIC, states, symbols, received)
    if panel_model is None:
        return codes
    return correct_codes(problem, codes, panel_model, fields, None)


def _best_pattern(fields: ComplexArray, offsets: ComplexArray) -> IntArray:
    if len(fields) == 1:
        return largest_sum(fields[0], offsets[0])
    from trtc_hw.mapping.search.kernels import tabu_search  # late, since it loads numba

    patterns, received = _aligned_patterns(fields, offsets)
    by_element = np.ascontiguousarray(fields.transpose(1, 2, 0))
    searched = min(len(patterns), max(2, WORK // (TABU_STEPS * fields.size)))
    powers = [
        tabu_search(by_element, received[i], patterns[i], TABU_STEPS) for i in range(searched)
    ]
    return np.asarray(patterns[np.argmax(powers)])


def _aligned_patterns(fields: ComplexArray, offsets: ComplexArray) -> tuple[IntArray, ComplexArray]:
    """Good starts (starts x N), best first, and what each gives the users (starts x K).

    Each start draws a phase for each user, and takes the pattern that adds most along those
    phases. The phases then follow the result, and weak users gain weight.
    """
    users, elements, states = fields.shape
    starts = min(STARTS, max(LEAST_STARTS, WORK // (WORK_PER_START * fields.size)))
    flat = fields.reshape(users, -1)
    reach = np.abs(fields - fields.mean(axis=2, keepdims=True)).max(axis=2).sum(axis=1)
    phases = np.exp(2j * np.pi * np.random.default_rng(0).random((starts, users)))
    directions = phases / np.where(reach > 0, reach, np.inf)
    best_patterns = np.zeros((starts, elements), int)
    best_received = np.tile(offsets, (starts, 1))
    for turn in range(ALIGNMENT_ROUNDS):
        patterns = (directions.conj() @ flat).real.reshape(starts, elements, states).argmax(axis=2)
        received = (
            offsets + (patterns[:, :, None] == np.arange(states)).reshape(starts, -1) @ flat.T
        )
        levels = np.abs(received) + 1e-30
        better = (levels.min(axis=1) > np.abs(best_received).min(axis=1)) | (turn == 0)
        best_patterns[better], best_received[better] = patterns[better], received[better]
        weights = np.abs(directions) * (levels.min(axis=1, keepdims=True) / levels) ** REWEIGHTING
        directions = received / levels * weights / (weights.max(axis=1, keepdims=True) + 1e-300)
    order = np.argsort(-np.abs(best_received).min(axis=1), kind="stable")
    return best_patterns[order], best_received[order]
