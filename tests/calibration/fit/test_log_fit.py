import itertools

import numpy as np
import pytest

from tests.calibration.planted import Planted, db
from trtc_hw import Cell, InputError
from trtc_hw.calibration import diagnose, fit_complex, fit_log, plan_probes


def random_patterns(rows, elements=16, states=2):
    return np.random.default_rng(rows).integers(states, size=(rows, elements))


def fitted(patterns, truth, power_only=False, snr_db=40, **options):
    readings = truth.read(patterns, snr_db)
    values = np.abs(readings) ** 2 if power_only else readings
    return fit_log(patterns, values, power_only=power_only, **options)


def test_a_log_without_repeats_is_plain_least_squares():
    patterns = random_patterns(60)
    readings = Planted().read(patterns, 20)
    fit = fit_log(patterns, readings, power_only=False)
    matrix = np.column_stack([np.ones(60), 1 - 2 * patterns])
    solution, squares = np.linalg.lstsq(matrix, readings)[:2]
    np.testing.assert_allclose(fit.responses[:, :, 0], solution[1:].T, atol=1e-12)
    variances = np.outer(squares / (60 - 17), np.diag(np.linalg.inv(matrix.T @ matrix))[1:])
    np.testing.assert_allclose(fit.response_std[:, :, 0] ** 2, variances)
    assert np.isnan([fit.drift_deg, fit.settling_share, fit.misfit_std]).all()


@pytest.mark.parametrize(("tiles", "states"), [(16, 2), (19, 2), (64, 2), (9, 4)])
def test_a_log_of_the_planned_patterns_fits_as_the_plan_does(tiles, states):
    plan = plan_probes(tiles, states)
    turn = np.exp(0.5j * np.linspace(0, 1, len(plan.patterns)))[:, None]
    readings = Planted(tiles, states).read(plan.patterns, 30) * turn
    fit = fit_log(plan.patterns, readings, power_only=False, state_count=states)
    np.testing.assert_allclose(fit.responses, fit_complex(plan, readings).responses, atol=1e-9)
    assert np.all(fit.holdout_error_db < -18)


@pytest.mark.parametrize(("bits", "phase"), [(1, "ambiguous"), (2, "resolved")])
def test_a_log_of_power(bits, phase):
    cell, patterns = Cell.ideal(bits), plan_probes(12, 2**bits, power_only=True).patterns
    truth = Planted(12, 2**bits, users=1)
    truth.responses = truth.responses[:, :, :1] * cell.transmission
    fit = fitted(patterns, truth, power_only=True, cell=cell)
    assert fit.holdout_error_db[0] < -33
    assert fit.phase == phase


@pytest.mark.parametrize("power_only", [False, True])
def test_elements_that_switch_together_become_a_tile(power_only):
    tiles = np.tile(np.arange(8), 2)
    truth = Planted(users=1)
    fit = fitted(random_patterns(90, 8)[:, tiles], truth, power_only, snr_db=np.inf)
    assert np.array_equal(fit.tiles, tiles)
    summed = truth.responses[:, :8] + truth.responses[:, 8:]
    np.testing.assert_allclose(np.abs(fit.responses), np.abs(summed), atol=1e-6)


def test_repeats_do_not_flatter_the_held_out_score():
    """The readings are unrelated to the patterns, but the same at each repeat."""
    patterns, truth = random_patterns(24), Planted(users=20)
    readings = np.tile(truth.noisy(np.zeros((24, 20)), 0), (10, 1))
    fit = fit_log(np.tile(patterns, (10, 1)), readings, power_only=False)
    assert np.all(fit.holdout_error_db > -3)


def test_back_to_back_repeats_invent_no_drift():
    patterns, truth = np.repeat(random_patterns(60), 3, axis=0), Planted(users=30)
    fit = fitted(patterns, truth, snr_db=30)
    assert np.isnan(fit.drift_deg).all()
    assert db(truth.error(fit) / (1e-3 / 180)) < 3


def test_a_log_with_nothing_to_spare_is_fitted_and_marked_unchecked():
    truth = Planted()
    fit = fitted(np.eye(17, 16, dtype=int), truth, snr_db=np.inf)
    np.testing.assert_allclose(fit.responses, truth.responses, atol=1e-9)
    assert np.isnan([fit.holdout_rms_db, fit.noise_std]).all()
    (finding,) = diagnose(fit).findings
    assert "nothing has checked" in finding


def drifting(patterns, truth, drift_deg):
    turn = np.exp(1j * np.radians(drift_deg) * np.linspace(-1, 0, len(patterns)))[:, None]
    return fit_log(patterns, truth.read(patterns, 30) * turn, power_only=False)


def test_a_poor_fit_without_repeats_is_not_blamed_on_noise_alone():
    (finding,) = diagnose(drifting(random_patterns(200), Planted(), 60)).findings
    assert "noise, drift, coupling" in finding
    assert "twice" in finding


@pytest.mark.parametrize("drift_deg", [30, -100, 250])
def test_a_log_read_twice_takes_the_least_drift_that_fits(drift_deg):
    truth = Planted()
    fit = drifting(np.tile(random_patterns(40), (2, 1)), truth, drift_deg)
    np.testing.assert_allclose(fit.drift_deg, abs(drift_deg), atol=3)
    assert db(16 * truth.error(fit)) < -30


@pytest.mark.parametrize("drift_deg", [30, 400])
def test_one_reference_pattern_read_often_follows_drift(drift_deg):
    patterns, truth = random_patterns(80), Planted(users=20)
    patterns[::4] = 0
    fit = drifting(patterns, truth, drift_deg)
    assert np.median(fit.drift_deg) == pytest.approx(drift_deg, abs=2)
    assert np.median(fit.holdout_error_db) < -25


def test_clean_readings_of_one_element_at_a_time_are_called_uncertain():
    patterns = np.vstack([np.eye(65, 64, dtype=int), np.zeros((10, 64), dtype=int)])
    truth = Planted(64)
    fit = fitted(patterns, truth, snr_db=26)
    assert db(64 * truth.error(fit)) > -20
    assert diagnose(fit).findings[0].startswith("The responses of users 0, 1, 2 are uncertain")


def with_column(index, values):
    patterns = random_patterns(200)
    patterns[:, index] = values
    return patterns


def halves_apart():
    """Each half switches only while the other rests, so either may be conjugated alone."""
    half = np.array(list(itertools.product((0, 1), repeat=6)))
    return np.vstack([np.pad(half, ((0, 0), (0, 6))), np.pad(half, ((0, 0), (6, 0)))])


@pytest.mark.parametrize(
    ("patterns", "options", "message"),
    [
        (random_patterns(16), {}, "at least 17 different ones.*has 16"),
        (np.tile(random_patterns(15), (9, 1)), {}, "too few"),
        (random_patterns(50), {"power_only": True}, "at least 68 different ones with power"),
        (random_patterns(50, 3), {"power_only": True}, "fewer than 4"),
        (with_column(5, 1), {}, "never switch element 5"),
        (with_column(5, 1 - random_patterns(200)[:, 9]), {}, "elements 5, 9 independently"),
        (random_patterns(200), {"state_count": 4}, "in state 2"),
        (random_patterns(200, states=3), {}, "from 0 to 1"),
        (random_patterns(200), {"state_count": 2, "cell": Cell.ideal(2)}, "4 states, not 2"),
        (halves_apart(), {"power_only": True}, "different channels fit"),
        (np.zeros((0, 4)), {}, "no patterns"),
    ],
)
def test_patterns_that_cannot_determine_the_channel_are_refused(patterns, options, message):
    with pytest.raises(InputError, match=message):
        fit_log(patterns, np.ones((len(patterns), 1)), **{"power_only": False} | options)
