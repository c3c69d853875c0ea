"""Serving and nulling, against every pattern of a small panel."""

from itertools import product

import numpy as np
import pytest

from trtc_hw.mapping.nulling import NULL_WORTH, random_power, serve_and_null
from trtc_hw.sim.channels import complex_normal


def every_pattern(seed, users, tiles, states):
    rng = np.random.default_rng(seed)
    responses, leakage = complex_normal(rng, users, tiles, states), complex_normal(rng, users)
    patterns = np.array(list(product(range(states), repeat=tiles)))
    power = abs(leakage[:, None] + responses[:, np.arange(tiles), patterns].sum(axis=2)) ** 2
    return responses, leakage, patterns, power


@pytest.mark.parametrize(("tiles", "states"), [(12, 2), (6, 4)])
@pytest.mark.parametrize(("wanted", "nulls"), [(1, 0), (3, 0), (1, 1), (2, 2), (0, 1)])
def test_the_pattern_is_close_to_the_best_of_all(tiles, states, wanted, nulls):
    short_db = []
    for seed in range(5):
        responses, leakage, patterns, power = every_pattern(seed, wanted + nulls, tiles, states)
        mean = power.mean(axis=1)
        assert random_power(responses, leakage) == pytest.approx(mean)
        power /= mean[:, None]
        worth_db = 10 * np.log10(power[:wanted]).sum(axis=0) / max(wanted, 1)
        if nulls:
            worth_db -= NULL_WORTH * 10 * np.log10(power[wanted:].mean(axis=0) + 0.01)
        found = serve_and_null(responses, leakage, wanted, 0.01 * mean)
        short_db.append(worth_db.max() - worth_db[(patterns == found).all(axis=1)].item())
    assert np.mean(short_db) < (1e-9 if (wanted, nulls) == (1, 0) else 0.15)


def test_a_users_own_scale_changes_nothing():
    responses, leakage, _, _ = every_pattern(0, 3, 12, 2)
    scale, error = np.array([1e-6, 1e3j, -1]), np.full(3, 0.01)
    scaled = responses * scale[:, None, None], leakage * scale, 2, error * abs(scale) ** 2
    assert (serve_and_null(*scaled) == serve_and_null(responses, leakage, 2, error)).all()


def test_a_null_on_the_wanted_user_does_not_cost_the_beam():
    responses, leakage, patterns, power = every_pattern(0, 1, 12, 2)
    found = serve_and_null(responses[[0, 0]], leakage[[0, 0]], 1, np.zeros(2))
    assert (found == patterns[power.argmax()]).all()
