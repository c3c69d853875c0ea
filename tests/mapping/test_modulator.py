from functools import cache

import numpy as np
import pytest

from benchmarks.carried import received_values, sum_over_groups
from benchmarks.common import load_cases
from benchmarks.mapping import modulator_rates, random_labels
from tests.mapping.scenes import (
    integrated_harmonic,
    most_switchings,
    scene,
    shortest_dwell,
    slot_values,
    uneven_responses,
)
from trtc_hw import Cell, InputError, Problem, make_modulator, solve
from trtc_hw.mapping import peak_harmonic
from trtc_hw.mapping.search.encoder_kernels import solve_frames
from trtc_hw.sim.channels import paper_channels


@cache
def standard():
    case = load_cases("standard16")[1]
    return case, make_modulator(case.problem, solve(case.problem).weights, constellation="auto")


def symbols(modulator, labels):
    return np.array([points[row] for points, row in zip(modulator.points, labels, strict=True)])


def test_auto_carries_most_of_the_ideal_rate_and_reports_it():
    case, modulator = standard()
    carried = sum_over_groups(case.problem, modulator_rates(case.problem, modulator))
    assert carried > 0.78 * case.best_known_rate
    assert modulator.carried_rate == pytest.approx(carried, rel=0.015)


def test_a_frame_and_the_gains_do_not_depend_on_the_call():
    case, modulator = standard()
    labels = random_labels(np.random.default_rng(0), modulator, 500)
    states = modulator.encode(labels)
    assert states.shape == (500, 16, 16)
    assert np.array_equal(modulator.encode(labels[:, [7, 7, 3]]), states[[7, 7, 3]])
    assert modulator.encode(labels[:, :0]).shape == (0, 16, 16)
    received, sent = received_values(case.problem, states), symbols(modulator, labels)[[0, 0, 1, 1]]
    assert modulator.predict(states) == pytest.approx(received, abs=1e-15)
    gains = np.vecdot(sent, received) / np.vecdot(sent, sent)
    assert gains == pytest.approx(modulator.gains, rel=0.02)


def test_the_chosen_constellations_rebuild_the_same_modulator():
    case, modulator = standard()
    weights = solve(case.problem).weights
    rebuilt = make_modulator(case.problem, weights, constellation=modulator.constellations)
    labels = random_labels(np.random.default_rng(0), modulator, 50)
    assert np.array_equal(rebuilt.encode(labels), modulator.encode(labels))


@pytest.mark.parametrize("frames", [6, 64])
def test_a_few_sampled_frames_give_the_rate(frames):
    case, modulator = standard()
    codes = modulator.sample(frames)
    assert codes.sampled
    assert codes.received == pytest.approx(received_values(case.problem, codes.states), abs=1e-15)
    assert codes.carried_rate == pytest.approx(modulator.carried_rate, rel=0.03)
    for row, points in zip(codes.symbols, modulator.points, strict=True):
        assert np.ptp(np.sum(row[:, None] == points, axis=0)) <= 1


def test_a_small_modulator_gives_its_whole_table():
    modulator = make_modulator(*scene(), constellation="auto", max_frames=12)
    codes = modulator.sample(100)
    assert not codes.sampled
    assert len(codes.states) == 8
    assert codes.carried_rate == modulator.carried_rate == pytest.approx(3, abs=0.01)


def test_a_small_table_does_not_halve_one_groups_rate_for_a_trifle_of_the_sum():
    channels = paper_channels(np.random.default_rng(1), 36, 2)
    problem = Problem(channels, [0, 1], noise_w=3e-11)
    weights = solve(problem).weights
    uneven = make_modulator(problem, weights, constellation="bpsk,8psk")
    chosen = make_modulator(problem, weights, constellation="auto", max_frames=16)
    assert chosen.constellations == ("qpsk", "qpsk")
    assert 0 < uneven.carried_rate - chosen.carried_rate < 0.01


def test_rare_clipped_frames_do_not_spoil_a_link_of_high_snr():
    case = load_cases("near")[0]
    modulator = make_modulator(case.problem, solve(case.problem).weights, constellation="256qam")
    assert modulator_rates(case.problem, modulator).min() > 7.9


def test_measured_cells_tiles_and_the_diodes_limits():
    problem, weights = scene(elements=36, radius_m=50)
    cell, tiles = Cell.ideal(2), 7 * (np.arange(36) % 18)
    responses = uneven_responses(problem, cell, spread=0.3)
    responses[:, [0, 18]] = responses[:, [0, 18], :1]  # a stuck tile
    options = {"responses": responses, "tiles": tiles, "max_switchings": 4, "min_dwell_slots": 2}
    modulator = make_modulator(problem, weights, cell, 12, ["16qam", "8psk"], **options)
    labels = np.indices((16, 8)).reshape(2, -1)
    states = modulator.encode(labels)
    assert np.array_equal(states[:, :18], states[:, 18:])
    assert not states[:, 0].any()
    assert most_switchings(states) <= 4
    assert shortest_dwell(states) >= 2
    received = integrated_harmonic(slot_values(responses, states)) * 0.1 / peak_harmonic(cell, 12)
    errors = received / modulator.gains[:, None] - symbols(modulator, labels)[problem.groups]
    assert np.mean(np.abs(errors) ** 2) < 0.01
    assert np.array_equal(modulator.sample(128).states, states)


@pytest.mark.parametrize("tiles", [[0, 0, 1, 1, 2, 2, 3, 3], [9, 2, 2, 5, 9, 0, 5, 0]])
def test_the_prediction_holds_for_tiles_in_any_order(tiles):
    problem, weights = scene(elements=8, groups=(0, 1))
    modulator = make_modulator(problem, weights, slots=8, tiles=tiles)
    states = modulator.encode(np.indices((4, 4)).reshape(2, -1))
    assert modulator.predict(states) == pytest.approx(received_values(problem, states), abs=1e-15)


def test_a_group_that_the_weights_leave_out_is_served():
    problem, weights = scene()
    modulator = make_modulator(problem, weights * [1, 0])
    assert modulator.rates.carried_group.min() > 1.9


def test_one_element_gets_a_constellation_without_peaks():
    modulator = make_modulator(Problem([[1j]], [0], 3, 1), [[1]], constellation="auto")
    assert np.abs(modulator.points[0]) == pytest.approx(1)


def test_the_frame_solver_meets_the_optimality_conditions():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(4, 2, 9)) * 3
    targets = rng.normal(size=(6, 4)) * np.geomspace(0.1, 300, 6)[:, None]
    radiated, headroom = np.zeros((6, 9), complex), np.zeros((6, 9))
    solve_frames(rows, targets, 1e-16, radiated, headroom)
    planar = np.stack([radiated.real, radiated.imag], axis=1)
    residuals = targets - np.einsum("ipn,fpn->fi", rows, planar)
    assert headroom**2 + np.abs(radiated) ** 2 == pytest.approx(1)
    slopes = np.einsum("ipn,fi->fpn", rows, residuals)
    assert slopes == pytest.approx(planar / headroom[:, None], rel=1e-5, abs=1e-6)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"constellation": "1024qam"}, "unknown constellation '1024qam'"),
        ({"weights": np.zeros((16, 3))}, r"shape \(16, 2\)"),
        ({"weights": np.eye(16, 2) * [0.1, 0.2]}, "1 of 16 elements: element 1 would radiate 0.04"),
        ({"method": "pulse"}, "optimised, faithful"),
        ({"tiles": [0, 1]}, "2 labels"),
        ({"slots": 1}, "slots must be"),
        ({"max_frames": 15}, "16 combinations"),
        ({"responses": np.ones((4, 16, 2))}, "nothing can be sent"),
    ],
)
def test_bad_arguments(options, cause):
    problem, weights = scene()
    with pytest.raises(InputError, match=cause):
        make_modulator(problem, **{"weights": weights} | options)


@pytest.mark.parametrize(
    ("method", "argument", "cause"),
    [
        ("encode", [[0, 1]], "each of the 2 groups"),
        ("encode", [[0], [256]], "256 for group 1"),
        ("encode", [[-1], [0]], "-1 for group 0"),
        ("encode", [[0.5], [0]], "whole numbers"),
        ("predict", np.zeros((1, 16, 8), int), "16 slots"),
        ("predict", np.full((1, 16, 16), 2), "from 0 to 1"),
        ("sample", 1, "frames must be from 2"),
    ],
)
def test_bad_calls(method, argument, cause):
    with pytest.raises(InputError, match=cause):
        getattr(standard()[1], method)(argument)
