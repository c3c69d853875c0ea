"""Rates against closed forms, bounds, exhaustive search and the stored cases."""

import cvxpy as cp
import numpy as np
import pytest

from benchmarks.common import CASES, load_cases
from tests.solver.problems import ITERATIVE, assert_sound, gaussian, random_problem, true_sum_rate
from trtc_hw import Problem, solve


@pytest.mark.parametrize("method", [*ITERATIVE, "matched_filter"])
@pytest.mark.parametrize("from_afar", [False, True])
def test_one_user_gets_aligned_phases_at_full_power(method, from_afar):
    problem = random_problem(0, users=1, count=1, noise_w=20)
    start = 0.3 * gaussian(np.random.default_rng(1), 6, 1) if from_afar else None
    solution = solve(problem, method, start=start, tolerance=1e-6)
    best = np.abs(problem.channels[0]) * np.sqrt(problem.power_w)
    snr = best.sum() ** 2 / problem.noise_w[0]
    assert solution.sum_rate == pytest.approx(np.log2(1 + snr), rel=1e-3)
    arriving = problem.channels[0] * solution.weights[:, 0]
    assert arriving * np.exp(-1j * np.angle(arriving.sum())) == pytest.approx(best, rel=0.03)


def semidefinite_bound(problem):
    lifted, snr = cp.Variable((problem.element_count,) * 2, hermitian=True), cp.Variable()
    received = cp.real(cp.diag(problem.channels @ lifted @ problem.channels.conj().T))
    limits = [lifted >> 0, cp.real(cp.diag(lifted)) <= problem.power_w]
    cp.Problem(cp.Maximize(snr), [*limits, received >= snr * problem.noise_w]).solve(
        cp.SCS, eps=1e-8
    )
    values = np.linalg.eigvalsh(lifted.value)
    return np.log2(1 + snr.value), values[-1] / values.sum() > 1 - 1e-5


def test_one_group_stays_under_the_semidefinite_bound_and_meets_it_where_it_is_tight():
    tight_ones = 0
    for seed in range(6):
        problem = random_problem(seed, users=2 + seed, elements=5, count=1)
        bound, tight = semidefinite_bound(problem)
        rates = {method: solve(problem, method).sum_rate for method in ITERATIVE}
        assert max(rates.values()) <= bound * (1 + 1e-6)
        if tight:  # The other two are local methods, and may stop at a lower optimum.
            tight_ones += 1
            assert rates["fast"] >= 0.9999 * bound
            assert rates["penalty"] >= 0.99 * bound
    assert tight_ones >= 2


@pytest.mark.parametrize("method", ITERATIVE)
def test_groups_that_share_no_element_are_each_served_alone(method):
    rng = np.random.default_rng(0)
    channels = np.kron(np.eye(3), np.ones(2)) * gaussian(rng, 3, 6)
    solution = solve(Problem(channels, [2, 0, 1], 1, 1), method)
    expected = np.log2(1 + np.abs(channels).sum(axis=1) ** 2).sum()
    assert solution.sum_rate == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("seed", range(8))
def test_fast_matches_exhaustive_search_on_two_elements(seed):
    rng = np.random.default_rng(seed)
    problem = Problem(gaussian(rng, 3, 2), [0, 0, 1], 1, 0.1)
    # Each element splits its power between the groups; element 1 has a phase for each, and a level.
    splits, phases = np.linspace(0, np.pi / 2, 13), np.exp(2j * np.pi * np.arange(16) / 16)
    levels = np.linspace(0.25, 1, 4)
    a, b, p, q, level = np.ix_(splits, splits, phases, phases, levels)
    h = problem.channels.reshape(3, 2, 1, 1, 1, 1, 1)
    first = np.abs(h[:, 0] * np.cos(a) + h[:, 1] * level * np.cos(b) * p) ** 2
    second = np.abs(h[:, 0] * np.sin(a) + h[:, 1] * level * np.sin(b) * q) ** 2
    lowest = (first[:2] / (second[:2] + 0.1)).min(axis=0)
    best = np.log2((1 + lowest) * (1 + second[2] / (first[2] + 0.1))).max()
    assert solve(problem).sum_rate >= best * (1 - 1e-4)


@pytest.mark.parametrize("family", sorted(path.stem for path in CASES.glob("*.json")))
def test_fast_reaches_the_best_known_rates(family):
    shares = []
    for case in load_cases(family):
        solution = solve(case.problem)
        assert_sound(case.problem, solution)
        assert solution.converged
        shares.append(solution.sum_rate / case.best_known_rate)
    assert np.mean(shares) >= 0.99
    assert min(shares) >= 0.95


@pytest.mark.parametrize(
    ("method", "share", "cases"), [("socp", 0.98, 3), ("mm", 0.95, 12), ("penalty", 0.8, 1)]
)
def test_the_papers_methods_reach_the_stored_socp_rates(method, share, cases):
    stored = load_cases("standard16")[:cases]
    assert np.mean([solve(c.problem, method).sum_rate / c.socp_rate for c in stored]) >= share


@pytest.mark.parametrize("noise_w", [1e3, 1, 1e-4, 1e-8, 1e-14])
@pytest.mark.parametrize("shape", [(4, 16, 2), (4, 5, 2), (8, 8, 8), (12, 9, 3)])
def test_fast_beats_both_baselines_at_any_snr(shape, noise_w):
    for seed in range(5):
        problem = random_problem(seed, *shape, noise_w)
        solution = solve(problem)
        assert_sound(problem, solution)
        for baseline in "zero_forcing", "matched_filter":
            assert solution.sum_rate > solve(problem, baseline).sum_rate


def test_zero_forcing_nulls_the_other_groups_and_fills_one_element():
    problem = random_problem(0)
    weights = solve(problem, "zero_forcing").weights
    snrs = np.abs(problem.channels @ weights) ** 2 / problem.noise_w[:, None]
    assert snrs == pytest.approx(snrs.max() * np.eye(2)[problem.groups])
    assert ((np.abs(weights) ** 2).sum(axis=1) / problem.power_w).max() == pytest.approx(1)


def test_the_matched_filter_of_two_users_is_their_conjugate_channels():
    problem = Problem([[1, 1j], [-1j, 1j]], [0, 1], 2, 1)
    solution = solve(problem, "matched_filter")
    assert solution.weights == pytest.approx(problem.channels.conj().T)
    assert solution.sum_rate == pytest.approx(true_sum_rate(problem, problem.channels.conj().T))
