import itertools
import subprocess
import sys

import numpy as np
import pytest

from benchmarks.common import load_cases
from tests.mapping.scenes import (
    CELLS,
    LOSSY_CELL,
    SMALL_CONSTELLATIONS,
    integrated_harmonic,
    most_switchings,
    scene,
    shortest_dwell,
    slot_values,
    uneven_responses,
)
from trtc_hw import Cell, InputError, Problem
from trtc_hw.mapping import CONSTELLATIONS, map_weights, peak_harmonic
from trtc_hw.mapping.search import relaxation
from trtc_hw.rates import delivered_rates
from trtc_hw.solver import solve


def true_received(problem, codes, responses):
    drive = np.sqrt(problem.power_w) / peak_harmonic(codes.cell, codes.states.shape[2])
    return integrated_harmonic(slot_values(responses * drive[:, None], codes.states))


def true_rate(problem, codes, responses):
    received = true_received(problem, codes, responses)
    return delivered_rates(received, codes.symbols, problem.groups, problem.noise_w).sum_rate


@pytest.mark.parametrize(("family", "count"), [("standard16", 4), ("four_groups", 1), ("near", 2)])
def test_the_rate_is_kept(family, count):
    least = {"standard16": 0.91, "four_groups": 0.9, "near": 0.83}[family]
    shares = [
        map_weights(case.problem, solve(case.problem).weights).sum_rate / case.best_known_rate
        for case in load_cases(family)[:count]
    ]
    assert np.mean(shares) > least


@pytest.mark.parametrize(
    ("cell", "slots", "constellation"),
    list(
        zip(CELLS * 2, [16, 8, 6, 7, 12, 16, 8, 4], sorted(SMALL_CONSTELLATIONS * 2), strict=True)
    ),
)
def test_prediction_follows_from_the_states_and_beats_the_baseline(cell, slots, constellation):
    problem, weights = scene()
    codes = map_weights(problem, weights, cell, slots, constellation)
    baseline = map_weights(problem, weights, cell, slots, constellation, method="pulse")
    points = CONSTELLATIONS[constellation]
    assert codes.states.shape == (points.size**2, 16, slots)
    assert np.array_equal(codes.symbols.T, list(itertools.product(points, repeat=2)))
    responses = problem.channels[:, :, None] * cell.transmission
    assert codes.received == pytest.approx(true_received(problem, codes, responses), abs=1e-15)
    assert codes.sum_rate == pytest.approx(true_rate(problem, codes, responses))
    assert codes.sum_rate > 1.05 * baseline.sum_rate
    assert not codes.static


def test_one_user_gets_the_matched_filter_rate():
    problem, weights = scene(groups=[0])
    snr = np.sum(0.1 * np.abs(problem.channels)) ** 2 / 1e-12
    assert 0.98 * snr < map_weights(problem, weights).rates.sinr[0] <= snr


def test_a_tiny_table_is_as_good_as_exhaustive_search():
    problem, weights = scene(1, elements=3, groups=[0, 0])
    points = [a + 1j * b for a in (-1, 0, 1) for b in (-1, 0, 1)]  # all that 4 slots can make
    radiated = 0.1 / np.sqrt(2) * np.array(list(itertools.product(points, repeat=3)))
    best_snr = np.max(np.min(np.abs(radiated @ problem.channels.T) ** 2, axis=1)) / 1e-12
    assert map_weights(problem, weights, slots=4).rates.sinr.min() == pytest.approx(best_snr)


def test_baseline_sets_amplitude_by_width_and_phase_by_start():
    problem = Problem(np.ones((1, 2)), [0], power_w=1)
    weights = -1j * np.array([[1], [np.sin(np.pi / 4) * np.exp(-0.25j * np.pi)]])
    codes = map_weights(problem, weights, slots=8, constellation="bpsk", method="pulse")
    assert codes.states[0, 0].tolist() == [0, 0, 0, 0, 1, 1, 1, 1]
    assert codes.states[0, 1].tolist() == [0, 0, 0, 0, 0, 0, 1, 1]


def test_baseline_backs_off_instead_of_clipping():
    problem, weights = scene()
    loud, louder = (map_weights(problem, gain * weights, method="pulse") for gain in (2, 8))
    assert np.array_equal(loud.states, louder.states)


@pytest.mark.parametrize("method", ["optimised", "pulse"])
@pytest.mark.parametrize(("bits", "limit", "dwell"), [(1, 2, 1), (2, 3, 1), (2, 4, 3), (1, 8, 2)])
def test_the_diodes_limits_hold(method, bits, limit, dwell):
    problem, weights = scene()
    limits = {"max_switchings": limit, "min_dwell_slots": dwell}
    codes = map_weights(problem, weights, Cell.ideal(bits), method=method, **limits)
    assert most_switchings(codes.states) <= limit
    assert shortest_dwell(codes.states) >= dwell
    assert codes.sum_rate > 3


@pytest.mark.parametrize("cell", [LOSSY_CELL, Cell.ideal(2)])
def test_each_elements_own_responses_are_used(cell):
    problem, weights = scene(radius_m=50)
    responses = uneven_responses(problem, cell, spread=0.3)
    even = map_weights(problem, weights, cell)
    aware = map_weights(problem, weights, cell, responses=responses + 1e-5)
    assert aware.sum_rate == pytest.approx(true_rate(problem, aware, responses))
    assert aware.sum_rate > 1.3 * true_rate(problem, even, responses)
    assert aware.sum_rate > 0.93 * even.sum_rate


@pytest.mark.filterwarnings("ignore:weights are over the power limit")
def test_stuck_cells_are_worked_around():
    problem, weights = scene(radius_m=50)
    responses = problem.channels[:, :, None] * np.array([1, -1])
    responses[:, [3, 7]] *= 1e-9
    unaware = map_weights(problem, weights)
    problem = Problem(problem.channels, problem.groups, np.where(np.arange(16) == 3, 0, 0.01))
    aware = map_weights(problem, weights, responses=responses)
    assert not aware.states[:, 3].any()
    assert aware.sum_rate > 1.2 * true_rate(problem, unaware, responses)


def test_a_cell_with_one_bias_line_stuck_still_helps():
    problem, weights = scene(groups=[0])
    responses = problem.channels[:, :, None] * np.array([1, 1, -1, -1])
    codes = map_weights(problem, weights, Cell.ideal(2), responses=responses)
    snr = np.sum(0.1 * np.abs(problem.channels)) ** 2 / 1e-12
    assert codes.rates.sinr[0] == pytest.approx(snr / 2, rel=0.02)  # the peak of a 1-bit cell


@pytest.mark.parametrize("noise_w", [1e-8, 1e-3])
def test_a_link_far_below_the_noise_keeps_its_rate(noise_w):
    problem = Problem(scene()[0].channels, [0, 0, 1, 1], noise_w=noise_w)
    solution = solve(problem)
    responses = problem.channels[:, :, None] * np.array([1, -1])
    responses[:, ::2] *= -1  # so that the baseline is no help
    codes = map_weights(problem, solution.weights, responses=responses)
    assert codes.sum_rate > 0.93 * solution.sum_rate


@pytest.mark.parametrize("cell", [Cell([1, 0]), Cell([1, 0.98]), Cell([1, 1, -1j, -1j])])
def test_any_two_distinct_states_do_as_well_as_an_ideal_cell(cell):
    problem, weights = scene()
    ideal = map_weights(problem, weights).sum_rate
    assert map_weights(problem, weights, cell).sum_rate == pytest.approx(ideal, rel=0.02)


@pytest.mark.filterwarnings("error", "ignore:weights are over the power limit")
@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_the_scale_of_the_weights_does_not_matter(scale):
    problem, weights = scene()
    usual = map_weights(problem, weights).sum_rate
    assert map_weights(problem, scale * weights).sum_rate == pytest.approx(usual, rel=0.02)


@pytest.mark.filterwarnings("ignore:weights are over the power limit")
def test_one_element_and_a_long_period():
    problem = Problem([[1j]], [0], power_w=3, noise_w=1)
    codes = map_weights(problem, [[2]], slots=np.uint8(128), method="pulse")
    assert codes.sum_rate == pytest.approx(2)
    assert map_weights(problem, [[0]]).sum_rate == pytest.approx(2)


@pytest.mark.filterwarnings("error", "ignore:weights are over the power limit")
def test_degenerate_problems_give_finite_rates():
    problem, weights = scene()
    assert map_weights(Problem(problem.channels, problem.groups, 0), weights).sum_rate == 0
    assert map_weights(problem, 0 * weights).sum_rate >= 0
    deaf = Problem(problem.channels * [[0], [1], [1], [1]], problem.groups)
    rates = map_weights(deaf, weights).rates
    assert rates.group[0] == 0
    assert rates.group[1] > 3
    twins = Problem(problem.channels[[0, 0, 2, 2]], problem.groups, noise_w=1e-30)
    assert 20 < map_weights(twins, weights).sum_rate < 200


def test_the_same_input_gives_the_same_table():
    problem, weights = scene()
    assert np.array_equal(*(map_weights(problem, weights).states for _ in range(2)))


def test_frames_can_share_one_preconditioner(monkeypatch):
    problem, weights = scene()
    usual = map_weights(problem, weights).sum_rate
    monkeypatch.setattr(relaxation, "MAX_MATRIX_ENTRIES", 0)
    assert map_weights(problem, weights).sum_rate > 0.97 * usual


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"weights": np.ones((2, 16))}, r"weights must have the shape \(16, 2\)"),
        ({"weights": np.full((16, 2), np.nan)}, "NaN"),
        ({"responses": np.ones((4, 16, 4))}, r"responses must have the shape \(4, 16, 2\)"),
        ({"method": "best"}, "optimised, pulse"),
        ({"cell": 1}, "must be a Cell"),
        ({"slots": 1}, "slots"),
        ({"max_switchings": 1}, "at least 2"),
        ({"min_dwell_slots": 9}, "from 1 to 8"),
    ],
)
def test_bad_input(options, cause):
    problem, weights = scene()
    with pytest.raises(InputError, match=cause):
        map_weights(problem, **{"weights": weights} | options)


def test_a_huge_table_is_refused():
    with pytest.raises(InputError, match="fewer groups"):
        map_weights(Problem(np.eye(20), range(20)), np.eye(20))


def test_importing_loads_no_heavy_library():
    check = "import sys, trtc_hw.mapping; sys.exit(bool({'numba', 'scipy'} & set(sys.modules)))"
    subprocess.run([sys.executable, "-c", check], check=True)
