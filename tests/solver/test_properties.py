"""What holds for every problem: feasibility, invariance, repeatability and honest flags."""

from concurrent.futures import ThreadPoolExecutor
from itertools import product

import numpy as np
import pytest

from tests.solver.problems import ITERATIVE, assert_sound, changed, gaussian, random_problem
from trtc_hw import Problem, solve
from trtc_hw.solver import METHODS, penalty

DRAWS = {"socp": 4, "penalty": 3}  # The others are cheap enough for many.
each_method = pytest.mark.parametrize("method", METHODS)
each_iterative = pytest.mark.parametrize("method", ITERATIVE)


@each_method
def test_any_problem_gets_a_feasible_answer_worth_what_it_claims(method):
    for seed in range(DRAWS.get(method, 300)):
        rng = np.random.default_rng(seed)
        users, elements = rng.integers(1, 9), rng.integers(1, 7 if method in DRAWS else 40)
        groups = np.unique(rng.integers(0, 4, users), return_inverse=True)[1]
        channels = gaussian(rng, users, elements) * 10 ** rng.uniform(-6, -3, (users, 1))
        power_w = 10 ** rng.uniform(-3, -1, elements) * (rng.random(elements) > 0.2)
        problem = Problem(channels, groups, power_w, 10 ** rng.uniform(-13, -11, users))
        start = gaussian(rng, elements, problem.group_count) if seed % 3 == 2 else None
        cap = 5 if method in DRAWS else int(rng.choice([1, 2, 3, 200]))
        solution = solve(problem, method, start=start, max_iterations=cap)
        assert_sound(problem, solution)
        assert solution.iterations <= cap
        assert not solution.weights[power_w == 0].any()


def rescaled(problem, rng):
    """Other units for each user and each element."""
    users = 10 ** rng.uniform(-8, 8, problem.user_count)
    elements = 10 ** rng.uniform(-4, 4, problem.element_count)
    channels = problem.channels * np.outer(users, 1 / elements)
    return Problem(
        channels, problem.groups, problem.power_w * elements**2, problem.noise_w * users**2
    )


def turned_elements(problem, rng):
    return changed(problem, channels=problem.channels * np.exp(7j * rng.random(6)))


def turned_users(problem, rng):
    return changed(problem, channels=problem.channels * np.exp(7j * rng.random((4, 1))))


def reordered_users_and_groups(problem, rng):
    order = rng.permutation(4)
    groups = 1 - problem.groups[order]
    return Problem(problem.channels[order], groups, problem.power_w, problem.noise_w[order])


def reordered_elements(problem, rng):
    order = rng.permutation(6)
    return changed(problem, channels=problem.channels[:, order], power_w=problem.power_w[order])


@pytest.mark.parametrize(
    ("method", "change"),
    [
        *product(METHODS, [rescaled, turned_elements, reordered_users_and_groups]),
        # MM visits the elements in their order, which decides where it ends.
        *((method, reordered_elements) for method in METHODS if method != "mm"),
        # The others begin from a sum of the users' channels, in which their phases show.
        ("fast", turned_users),
    ],
)
def test_the_rate_ignores_scale_phase_and_order(method, change):
    # Over many sweeps, MM's extrapolation makes rounding errors grow to about 0.2% of the rate.
    cap, share = (3, 1e-6) if method == "mm" else (None, 2e-3)
    for seed in range(1 if method in DRAWS else 20):
        problem = random_problem(seed)
        other = change(problem, np.random.default_rng(seed))
        expected, found = (solve(each, method, max_iterations=cap) for each in (problem, other))
        assert found.sum_rate == pytest.approx(expected.sum_rate, rel=share)


@pytest.mark.parametrize("method", ["socp", "mm", "penalty"])
def test_from_one_start_the_papers_methods_ignore_the_users_phases(method):
    problem, rng = random_problem(0), np.random.default_rng(0)
    start = gaussian(rng, 6, 2)
    first, second = (
        solve(each, method, start=start, max_iterations=3).sum_rate
        for each in (problem, turned_users(problem, rng))
    )
    assert first == pytest.approx(second, rel=2e-3)


@each_method
def test_the_same_input_gives_the_same_output(method):
    first = solve(random_problem(0), method, max_iterations=4)
    solve(random_problem(1, users=5), method, max_iterations=1)
    second = solve(random_problem(0), method, max_iterations=4)
    assert np.array_equal(first.weights, second.weights)
    assert np.array_equal(first.history, second.history)


def test_threads_do_not_disturb_each_other():
    problems = [random_problem(seed, 8, 12, 3) for seed in range(40)]
    with ThreadPoolExecutor(4) as pool:
        for problem, solution in zip(problems, pool.map(solve, problems), strict=True):
            assert np.array_equal(solution.weights, solve(problem).weights)


@each_iterative
def test_the_history_rises_to_a_converged_end(method):
    problem = random_problem(2)
    solution = solve(problem, method)
    assert_sound(problem, solution)
    assert solution.method == method
    assert solution.converged
    assert solution.history[-1] > solution.history[0]
    assert (solution.rank_gap is not None) == (method == "penalty")


@each_iterative
def test_stopping_at_the_cap_is_not_convergence(method):
    solution = solve(random_problem(2), method, max_iterations=1)
    assert (solution.converged, solution.iterations) == (False, 1)
    assert "max_iterations" in solution.message


@each_iterative
def test_a_looser_tolerance_stops_sooner(method):
    loose, tight = (solve(random_problem(2), method, tolerance=each) for each in (0.1, 1e-5))
    assert loose.iterations < tight.iterations
    assert loose.sum_rate <= tight.sum_rate


def test_the_rank_gap_is_reported_as_the_penalty_closes_it():
    problem = random_problem(0, users=10, elements=4, count=1)
    assert solve(problem, "penalty", max_iterations=1).rank_gap > 0.05
    solution = solve(problem, "penalty")
    assert solution.converged
    assert solution.rank_gap <= penalty.RANK_ONE_GAP


def test_a_problem_too_large_for_newton_steps_gets_the_searchs_answer_flagged():
    problem = random_problem(0, users=40, elements=48, count=27)
    solution = solve(problem)
    assert_sound(problem, solution)
    assert not solution.converged
    assert "Newton" in solution.message
    assert solution.sum_rate > solve(problem, "zero_forcing").sum_rate
