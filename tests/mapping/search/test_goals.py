"""Tables that are mapped for the carried rate, for the lowest rate, or for given gains."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.carried import received_values
from benchmarks.common import load_cases
from benchmarks.mapping import gain_error_db
from tests.mapping.scenes import scene
from trtc_hw import InputError, Problem, make_modulator, map_weights, solve
from trtc_hw.devices import SurfaceCapabilities
from trtc_hw.mapping import retune
from trtc_hw.rates import weight_rates
from trtc_hw.sim.channels import complex_normal


def test_auto_gives_the_controllers_bits_to_the_group_that_can_use_them():
    problem = Problem([[30, 0], [0, 1]], [0, 1], power_w=1, noise_w=1)
    board = SurfaceCapabilities("board", table_patterns=512, max_frames=64, max_slots=16)
    codes = map_weights(problem, np.eye(2), constellation="auto", capabilities=board)
    assert [points.size for points in codes.points] == [16, 2]
    assert codes.carried_rate == pytest.approx(4 + 0.72, abs=0.03)  # 0.72 is BPSK's at 0 dB


def test_a_large_table_is_filled_in_the_order_of_its_labels():
    problem, weights = scene(radius_m=50)
    codes = map_weights(problem, weights, constellation=["256qam", "32apsk"])
    frames = np.random.default_rng(0).integers(8192, size=300)
    sent = np.array([codes.points[0][frames >> 5], codes.points[1][frames & 31]])[problem.groups]
    received = received_values(problem, codes.states[frames])
    gains = np.vecdot(sent, received) / np.vecdot(sent, sent)
    assert np.mean(np.abs(received / gains[:, None] - sent) ** 2) < 0.01
    assert codes.constellation == "256qam,32apsk"
    assert not codes.sampled


def test_max_min_serves_the_group_that_the_sum_leaves_out():
    problem = load_cases("overloaded")[0].problem
    fair, by_sum = replace(problem, objective="max_min"), solve(problem).weights
    ideal = solve(fair).weights
    assert map_weights(problem, by_sum).rates.user.min() < 0.01
    best = weight_rates(fair, ideal).user.min()
    assert map_weights(fair, ideal).rates.user.min() > 0.8 * best
    assert map_weights(fair, by_sum).rates.user.min() > 0.5 * best


def test_retuning_under_max_min_raises_the_lowest_rate():
    problem, weights = scene(elements=64)
    codes = map_weights(problem, weights)
    offsets = -0.4 * codes.received * [[0], [0], [1], [1]]
    by_sum = retune(problem, codes, offsets).rates
    fair = retune(replace(problem, objective="max_min"), codes, offsets).rates
    assert fair.user.min() > by_sum.user.min() + 0.1


@pytest.mark.parametrize("kind", ["best", "random", "tiny"])
def test_faithful_tables_keep_the_gains(kind):
    problem = load_cases("standard16")[2].problem
    weights = solve(problem).weights
    if kind != "best":
        weights = complex_normal(np.random.default_rng(0), 16, 2)
        weights *= (0.1 if kind == "random" else 1e-12) / np.linalg.norm(weights, axis=1)[:, None]
    codes = map_weights(problem, weights, method="faithful")
    received = received_values(problem, codes.states)
    assert gain_error_db(received, codes.symbols, problem.channels @ weights) < -28
    assert codes.gain_error_db < -28
    if kind != "tiny":
        assert 0.85 < codes.sum_rate / weight_rates(problem, weights).sum_rate < 1.03


def test_a_far_users_gains_are_kept_as_well_as_a_near_ones():
    problem = load_cases("standard16")[2].problem
    weights = solve(problem).weights
    uneven = Problem(problem.channels * [[300], [1], [1], [1]], problem.groups)
    codes = map_weights(uneven, weights, method="faithful")
    received = received_values(uneven, codes.states)
    assert gain_error_db(received, codes.symbols, uneven.channels @ weights) < -28


def test_a_faithful_modulator_keeps_the_gains():
    problem, weights = scene()
    weights = weights @ [[0.8, 0.3j], [0, 0.5]]
    modulator = make_modulator(problem, weights, constellation="16qam", method="faithful")
    codes = modulator.sample(256)
    received = received_values(problem, codes.states)
    assert gain_error_db(received, codes.symbols, problem.channels @ weights) < -28


def test_retuning_a_faithful_table_restores_its_gains_not_its_rate():
    problem, weights = scene(elements=64)
    codes = map_weights(problem, 0.5 * weights @ [[1, 0.5], [0.5, 1]], method="faithful")
    offsets = 0.15j * codes.received * [[1], [-1], [0], [1]]
    assert replace(codes, received=codes.received + offsets).gain_error_db > -17
    assert retune(problem, codes, offsets).gain_error_db < -20


@pytest.mark.parametrize(("scale", "cause"), [(1.01, "over the power limit"), (0, "no user")])
def test_faithful_refuses_weights_that_it_cannot_follow(scale, cause):
    problem, weights = scene()
    with pytest.raises(InputError, match=cause):
        map_weights(problem, scale * weights, method="faithful")
