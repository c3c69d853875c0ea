"""Settings that a step must pass on, or override."""

import numpy as np
import pytest

from tests.app.benches import edit, lab
from tests.mapping.scenes import most_switchings, scene, shortest_dwell
from trtc_hw import app
from trtc_hw.app.steps.map import corrected_codes


def test_the_noise_option_replaces_a_users_own_noise_too(tmp_path):
    users = [{"parameter": "S21", "noise_dbm": -50}, {"parameter": "S31"}]
    with lab(tmp_path, groups=(0, 0)) as bench:
        edit(bench.path, users=users, link={"noise_dbm": -70})
        result = app.calibrate(bench.path, tmp_path / "calibration")
    assert app.solve_weights(result).problem.noise_w / 1e-10 == pytest.approx([100, 1])
    assert app.solve_weights(result, noise_dbm=-80).problem.noise_w / 1e-11 == pytest.approx([1, 1])


def test_corrected_codes_keep_to_the_diodes_limits():
    limits = {"max_switchings": 2, "min_dwell_slots": 2}
    problem, _ = scene(groups=(0, 1))
    result = app.map_codes(app.from_problem(problem), slots=8, constellation="qpsk", **limits)
    received = result.codes.received
    offsets = 0.3 * received * np.exp(2j * np.pi * np.random.default_rng(0).random(received.shape))
    states = corrected_codes(result, result.codes, offsets).states
    assert not np.array_equal(states, result.codes.states)
    assert most_switchings(states) == 2
    assert shortest_dwell(states) >= 2
