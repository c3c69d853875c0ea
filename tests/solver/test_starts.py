"""Starting weights: beside the optimum, far from it, and useless."""

import numpy as np
import pytest

from benchmarks.common import load_cases
from tests.solver.problems import (
    ITERATIVE,
    assert_sound,
    changed,
    gaussian,
    random_problem,
    true_sum_rate,
)
from trtc_hw import solve


def drifted(problem, rng):
    size = np.sqrt(np.mean(np.abs(problem.channels) ** 2, axis=1, keepdims=True))
    drift = 0.01 * size * gaussian(rng, *problem.channels.shape)
    return changed(problem, channels=problem.channels + drift)


@pytest.mark.parametrize("method", ITERATIVE)
def test_the_history_begins_at_the_start_scaled_back_to_the_limits(method):
    problem = random_problem(0)
    start = 0.2 * gaussian(np.random.default_rng(0), 6, 2)
    start[0] *= 100
    given, feasible = start.copy(), start.copy()
    feasible[0] *= np.sqrt(problem.power_w[0]) / np.linalg.norm(start[0])
    solution = solve(problem, method, start=start, max_iterations=2)
    assert solution.history[0] == pytest.approx(true_sum_rate(problem, feasible))
    assert solution.sum_rate > solution.history[0]
    assert np.array_equal(start, given)


@pytest.mark.parametrize("family", ["standard16", "four_groups", "near", "weak", "overloaded"])
def test_a_warm_start_reaches_the_cold_rate_in_a_few_steps(family):
    rng = np.random.default_rng(0)
    for case in load_cases(family):
        moved = drifted(case.problem, rng)
        warm = solve(moved, start=solve(case.problem).weights)
        assert_sound(moved, warm)
        assert warm.converged
        assert warm.iterations <= 10
        assert warm.sum_rate >= 0.995 * solve(moved).sum_rate


def test_a_chain_of_warm_starts_tracks_a_drifting_channel():
    rng, problem = np.random.default_rng(0), load_cases("standard16")[0].problem
    solution = solve(problem)
    for _ in range(300):
        problem = drifted(problem, rng)
        solution = solve(problem, start=solution.weights)
        assert solution.sum_rate >= 0.98 * solve(problem).sum_rate


@pytest.mark.parametrize("kind", ["zero", "random", "one group silent"])
def test_a_poor_start_costs_fast_no_rate(kind):
    for seed in range(10):
        problem = random_problem(seed, elements=16, noise_w=0.1)
        start = gaussian(np.random.default_rng(seed), 16, 2) * (kind != "zero")
        if kind == "one group silent":
            # The best point with group 0 alone, which no local step leaves.
            own = problem.groups == 0
            alone = changed(
                problem, channels=problem.channels[own], groups=[0, 0], noise_w=problem.noise_w[own]
            )
            start = solve(alone).weights * [1, 0]
        solution = solve(problem, start=start)
        assert_sound(problem, solution)
        assert solution.sum_rate >= 0.999 * solve(problem).sum_rate


def test_a_start_may_be_any_array_like():
    problem = random_problem(0)
    weights = solve(problem).weights
    expected = solve(problem, start=weights).weights
    for start in weights.tolist(), np.asfortranarray(weights), weights.copy():
        assert np.array_equal(solve(problem, start=start).weights, expected)
