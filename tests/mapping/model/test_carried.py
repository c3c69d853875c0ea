from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import quad

from benchmarks.carried import carried_by_user, decodable_bits
from tests.mapping.scenes import scene
from trtc_hw import InputError, Problem
from trtc_hw.mapping import CONSTELLATIONS, map_static, map_weights, objective_rate, rates_of
from trtc_hw.mapping.model.carried import carried_bits, gaussian_rate, sampled_bits
from trtc_hw.rates import weight_rates
from trtc_hw.sim.channels import complex_normal


def binary_capacity(snr):
    """Of BPSK in complex Gaussian noise, by quadrature over the log-likelihood ratio."""

    def loss(z):
        return np.exp(-z * z / 2) * np.logaddexp(0, -4 * snr - np.sqrt(8 * snr) * z)

    return 1 - quad(loss, -10, 10)[0] / np.sqrt(2 * np.pi) / np.log(2)


@pytest.mark.parametrize("snr", [0.02, 1, 6])
@pytest.mark.parametrize(("name", "bits"), [("bpsk", 1), ("qpsk", 2)])
def test_gaussian_noise_gives_the_binary_channels_capacity(name, bits, snr):
    points, expected = CONSTELLATIONS[name], bits * binary_capacity(snr / bits)
    found = carried_bits(points, np.arange(points.size), 3e-6j * points, 9e-12 / snr)
    assert found == pytest.approx(expected, rel=0.003)
    assert gaussian_rate(name, np.log1p(snr)) == pytest.approx(expected, rel=0.005)


@pytest.mark.parametrize("name", ["16qam", "64apsk"])
def test_clipping_and_interference_match_a_random_simulation(name):
    rng, points = np.random.default_rng(0), CONSTELLATIONS[name]
    labels = np.arange(16_384) % points.size
    received = np.tanh(np.abs(points[labels])) * np.exp(1j * np.angle(points[labels]))
    received += 0.1 * rng.choice([1, -1], labels.size)
    expected = decodable_bits(points, labels, received + 0.1 * complex_normal(rng, labels.size))
    assert carried_bits(points, labels, received, 0.01) == pytest.approx(expected, rel=0.01)


def test_one_wild_frame_of_a_large_table_is_counted():
    points, labels = CONSTELLATIONS["qpsk"], np.arange(20_000) % 4
    received = points[labels].copy()
    received[7] *= -1
    # Both its bits are wrong with a log-likelihood ratio of 2 / variance.
    loss = 2 * 2 / (0.01 + 4 / 20_000) / np.log(2) / 20_000
    assert 2 - carried_bits(points, labels, received, 0.01) == pytest.approx(loss, rel=0.05)


def test_a_sample_of_easy_points_is_not_rated_higher():
    points = CONSTELLATIONS["16qam"]
    corners = np.flatnonzero(np.abs(points) > 1.3)
    whole = carried_bits(points, np.arange(16), points, 0.1)
    assert carried_bits(points, corners, points[corners], 0.1) > 1.05 * whole
    assert sampled_bits(points, corners, points[corners], 0.1) == pytest.approx(whole)


def test_a_tables_rate_is_the_sum_of_its_groups_weakest_users():
    problem, weights = scene(radius_m=170)
    codes = map_weights(problem, weights, constellation=["16qam", "qpsk"], method="pulse")
    frames = np.arange(12_800) % 64
    labels, received = np.array([frames >> 2, frames & 3]), codes.received[:, frames]
    expected = carried_by_user(np.random.default_rng(0), problem, codes.points, labels, received)
    assert codes.rates.carried_user == pytest.approx(expected, abs=0.04)
    assert codes.carried_rate == pytest.approx(min(expected[:2]) + min(expected[2:]), abs=0.06)
    assert np.all(codes.rates.carried_user < codes.rates.user)
    assert weight_rates(problem, weights).carried_rate is None


def test_static_patterns_carry_the_best_constellation_for_their_share_of_the_time():
    problem = Problem([[0.5, 0], [0, 1000]], [0, 1], power_w=1, noise_w=1)
    carried = map_static(problem).rates.carried_group
    assert carried == pytest.approx([2 * binary_capacity(0.125) / 2, 8 / 2], rel=0.01)


def test_the_figure_to_maximise_follows_the_objective_and_the_codes():
    problem, weights = scene()
    fair = replace(problem, objective="max_min")
    plain = map_weights(problem, weights, method="pulse")
    mixed = map_weights(problem, weights, constellation="qpsk,8psk", method="pulse")
    assert objective_rate(problem, plain) == plain.sum_rate
    assert objective_rate(fair, plain) == plain.rates.user.min()
    assert objective_rate(problem, mixed) == mixed.carried_rate
    halved = rates_of(problem, mixed, mixed.received / 2)
    assert objective_rate(fair, mixed, halved) == halved.carried_user.min()
    assert halved.carried_rate < mixed.carried_rate
    with pytest.raises(InputError, match=r"received must have the shape \(4, 32\)"):
        rates_of(problem, mixed, plain.received)
