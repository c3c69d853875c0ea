"""The check before a resume, on readings whose change is planted."""

import numpy as np
import pytest

from trtc_hw.calibration.acquire.guards import StageReadings, check_unchanged
from trtc_hw.calibration.acquire.instruments import ProbePosition, Reading
from trtc_hw.errors import InputError

USERS = 2, 5


def resume_with(gains_db, has_phase=True):
    """Read six patterns, and then twice more with each user's gain and phase changed."""
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(6, 4)).view(complex)

    def readings(values):
        noisy = values + 1e-3 * rng.normal(size=(len(values), 4)).view(complex)
        return [
            Reading("calibrate", row, 0.0, USERS, np.array([row % 6]), pair[:, None])
            for row, pair in enumerate(noisy)
        ]

    series = StageReadings("calibrate", ProbePosition(USERS, (0, 1)), has_phase, triggered=False)
    changed = truth * 10 ** (np.array(gains_db) / 20) * np.exp([0.7j, -2j])
    check_unchanged(series, readings(truth), readings(np.tile(changed, (2, 1))))


@pytest.mark.parametrize("has_phase", [True, False])
def test_a_resume_allows_each_user_another_phase_and_two_decibels(has_phase):
    resume_with([2, -2], has_phase)


@pytest.mark.parametrize("has_phase", [True, False])
@pytest.mark.parametrize(("gains_db", "user"), [([6, 0], 2), ([0, -6], 5)])
def test_a_resume_is_refused_if_one_users_gain_alone_has_changed(gains_db, user, has_phase):
    with pytest.raises(InputError, match=f"user {user} no longer reads"):
        resume_with(gains_db, has_phase)


@pytest.mark.parametrize("patterns", [1, 2])
def test_noise_does_not_refuse_the_resume_of_a_few_static_patterns(patterns):
    rng = np.random.default_rng(0)
    series = StageReadings("measure", ProbePosition((0,), (0,)), has_phase=False, triggered=False)

    def readings(count, second=2.0):
        rows = np.arange(count) % patterns
        values = np.array([1, second])[rows] + 1e-3 * rng.normal(size=count) + 0j
        return [
            Reading("measure", row, 0.0, (0,), np.array([row]), np.array([[value]]))
            for row, value in zip(rows, values, strict=True)
        ]

    for _ in range(200):
        check_unchanged(series, readings(6), readings(12))
    if patterns == 2:
        with pytest.raises(InputError, match="no longer reads"):
            check_unchanged(series, readings(6), readings(12, second=2.6))
