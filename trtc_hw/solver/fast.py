"""The default method: a search from many starts (search.py), then Newton steps (refine.py)."""

from functools import lru_cache

import numpy as np

from trtc_hw.arrays import ComplexArray, FloatArray, IntArray
from trtc_hw.limits import check_limit
from trtc_hw.problem import Problem
from trtc_hw.solver import refine as local
from trtc_hw.solver.refine import refine
from trtc_hw.solver.search import search
from trtc_hw.solver.solution import OUT_OF_ITERATIONS, SETTLED, Solution, frozen_solution

MAX_WEIGHTS = 2**21  # The search holds 256 bytes for each.
MAX_AXES = 2048  # Newton steps factorise a square matrix of this side...
MAX_AXES_BY_ELEMENTS = 2**26  # ...and hold this many doubles.

_MESSAGES = {
    local.SETTLED: SETTLED,
    local.SETTLED_WITHOUT_A_GROUP: SETTLED,
    local.OUT_OF_ITERATIONS: OUT_OF_ITERATIONS,
    local.STALLED: "no Newton step improves the sum rate, although it has not settled",
}
_UNREFINED = "too many users and groups for Newton steps; this is the best point of the search"
_GLANCE = np.array([3])
_LONG_SEARCH = np.array([60, 60, 60, 60])


def run(
    problem: Problem, start: ComplexArray | None, tolerance: float, max_iterations: int
) -> Solution:
    arrays = problem.channels, problem.power_w, problem.noise_w, problem.groups
    users, elements = problem.channels.shape
    count = problem.group_count if start is None else start.shape[1]
    batches, partial, stages = _search_effort(users, count, elements)
    steps = 0 if stages is _LONG_SEARCH else max_iterations
    if start is None:
        found = search(*arrays, count, batches, partial, stages)
        return _solution(*refine(*arrays, found, tolerance, steps, False), steps)

    weights, history, outcome = refine(*arrays, start, tolerance, steps, True)
    if outcome == local.SETTLED_WITHOUT_A_GROUP:
        # No local step revives a silent group, so see whether serving them all is plainly better.
        glance = search(*arrays, count, 1, 0, _GLANCE)
        if refine(*arrays, glance, tolerance, 0, False)[1][0] > history[-1]:
            outcome = local.FAR
    if outcome == local.SETTLED or outcome == local.SETTLED_WITHOUT_A_GROUP:
        return _solution(weights, history, outcome, steps)
    left = max_iterations - (len(history) - 1)
    if left == 0:
        return _solution(weights, history, local.OUT_OF_ITERATIONS, steps)

    # The search counts as one iteration.
    found = search(*arrays, count, batches, partial, stages)
    found, later, outcome = refine(*arrays, found, tolerance, min(steps, left - 1), False)
    if not later[-1] >= history[-1]:
        left -= len(later)
        found, last, outcome = refine(*arrays, weights, tolerance, min(steps, left), False)
        later = np.concatenate([later, last[1:]])
    return _solution(found, np.fmax.accumulate(np.concatenate([history, later])), outcome, steps)


@lru_cache
def _search_effort(users: int, count: int, elements: int) -> tuple[int, int, IntArray]:
    """Batches of 16 starts, the starts in each that leave groups out, and the stages' lengths."""
    check_limit("weights (elements x groups)", elements * count, MAX_WEIGHTS)
    partial = min(2 * count, 8) if count > 1 else 0
    axes = users * (2 * count - 1)
    if axes > MAX_AXES or axes * elements > MAX_AXES_BY_ELEMENTS:
        return 1, partial, _LONG_SEARCH
    if users <= 2 * count and 2 * users <= elements:
        return 1, partial, np.array([20, 20])
    return 4, 8 if count > 1 else 0, np.array([30, 30, 30])


def _solution(weights: ComplexArray, history: FloatArray, outcome: int, steps: int) -> Solution:
    message = _MESSAGES[outcome] if steps else _UNREFINED
    return frozen_solution(weights, history, "fast", message)
