import numpy as np
import pytest

from tests.calibration.planted import Planted, db, lagging, read_world, simulated
from trtc_hw import Cell, InputError
from trtc_hw.calibration import channels_of, fit_complex, fit_sweep, plan_probes, tile_map


@pytest.mark.parametrize(("tiles", "states"), [(1, 2), (7, 2), (16, 2), (5, 3), (16, 4), (3, 8)])
def test_exact_readings_give_back_the_truth(tiles, states):
    truth, plan = Planted(tiles, states), plan_probes(tiles, states)
    fit = fit_complex(plan, truth.read(plan.patterns))
    np.testing.assert_allclose(fit.responses, truth.responses, atol=1e-9)
    np.testing.assert_allclose(fit.leakage, truth.leakage, atol=1e-9)
    np.testing.assert_allclose(fit.predict(plan.patterns), truth.read(plan.patterns), atol=1e-9)
    assert fit.phase == "measured"


@pytest.mark.parametrize(("tiles", "states"), [(700, 2), (230, 4)])
def test_large_panels_are_fitted_without_a_factorisation(tiles, states, monkeypatch):
    monkeypatch.delattr("trtc_hw.calibration.fit.regression.Design.gram")
    truth, plan = Planted(tiles, states), plan_probes(tiles, states)
    fit = fit_complex(plan, truth.read(plan.patterns, 30))
    assert db(truth.error(fit) / (1e-3 * (states - 1) / len(plan.patterns))) < 1
    assert truth.error(fit) == pytest.approx(np.mean(fit.response_std**2), rel=0.2)


@pytest.mark.parametrize(("tiles", "states"), [(16, 2), (64, 2), (16, 4)])
def test_the_error_is_at_the_noise_bound_and_as_stated(tiles, states):
    truth, plan = Planted(tiles, states, users=100), plan_probes(tiles, states)
    fit = fit_complex(plan, truth.read(plan.patterns, 30))
    error = np.mean(np.abs(fit.responses - truth.responses) ** 2)
    assert len(plan.patterns) > 1e-3 * (states - 1) / error > np.sum(plan.roles == "probe")
    assert np.mean(fit.response_std**2) == pytest.approx(error, rel=0.15)
    assert np.mean(fit.noise_std**2) == pytest.approx(1e-3, rel=0.1)
    leakage_error = np.mean(np.abs(fit.leakage - truth.leakage) ** 2)
    assert np.mean(fit.leakage_std**2) == pytest.approx(leakage_error, rel=0.35)


def test_the_held_out_score_comes_from_a_fit_without_those_rows():
    truth, plan = Planted(), plan_probes(16, 2)
    readings = truth.read(plan.patterns)
    readings[plan.roles == "check"] *= 2
    fit = fit_complex(plan, readings)
    np.testing.assert_allclose(fit.holdout_rms_db, db(4), atol=1e-6)
    np.testing.assert_allclose(fit.holdout_error_db, db(1 / 4), atol=1e-6)


@pytest.mark.parametrize("tiles", [16, 64])
@pytest.mark.parametrize("drift_deg", [30, -300, 2000])
def test_drift_is_measured_and_costs_little(tiles, drift_deg):
    truth, plan = Planted(tiles, users=40), plan_probes(tiles, 2)
    readings = truth.read(plan.patterns, 30)
    turn = np.exp(1j * np.radians(drift_deg) * np.linspace(-1, 0, len(readings)))[:, None]
    fit = fit_complex(plan, readings * turn)
    assert db(truth.error(fit) / truth.error(fit_complex(plan, readings))) < 1
    np.testing.assert_allclose(fit.drift_deg, abs(drift_deg), atol=6)


def test_drift_follows_the_given_times_and_ends_at_the_last_reading():
    truth, plan = Planted(), plan_probes(16, 2)
    times_s = np.cumsum(truth.rng.exponential(size=len(plan.patterns)) ** 2)
    left = (times_s[-1] - times_s) / np.ptp(times_s)
    gain = 10 ** (2 * left / 20) * np.exp(0.5j * left)
    fit = fit_complex(plan, truth.read(plan.patterns) * gain[:, None], times_s=1e9 + times_s)
    np.testing.assert_allclose(fit.responses, truth.responses, atol=1e-5)
    np.testing.assert_allclose(fit.drift_db, 2, atol=1e-3)


@pytest.mark.parametrize("breaks", [(1,), (40,), (96,), (20, 21, 22, 70)])
def test_a_resumed_run_is_as_accurate_as_an_unbroken_one(breaks):
    truth, plan = Planted(64, users=30), plan_probes(64, 2)
    unbroken = truth.error(fit_complex(plan, truth.read(plan.patterns, 30)))
    for row in breaks:
        plan = plan.resumed(row)
    readings, times_s = truth.read(plan.patterns), np.arange(len(plan.patterns))
    for row in breaks:
        readings[:row] *= np.exp(truth.rng.normal(0, 0.05, 30) + 1j * truth.rng.uniform(-3, 3, 30))
        times_s[row:] += 36_000
    fit = fit_complex(plan, truth.noisy(readings, 30), times_s=times_s)
    assert db(truth.error(fit) / unbroken) < 1
    assert np.median(fit.drift_deg) < 2


def test_a_break_without_extra_readings_needs_a_reference_across_it():
    truth, plan = Planted(), plan_probes(16, 2)
    readings = truth.read(plan.patterns)
    readings[:20] *= -0.8j
    fit = fit_complex(plan, readings, breaks=[20])
    np.testing.assert_allclose(fit.responses, truth.responses, atol=1e-6)
    with pytest.raises(InputError, match="break at row 1 "):
        fit_complex(plan, readings, breaks=[1])


def test_settling_is_measured_and_taken_out():
    truth, plan = Planted(64), plan_probes(64, 2)
    fit = fit_complex(plan, truth.noisy(lagging(truth.read(plan.patterns), 0.15), 40))
    np.testing.assert_allclose(fit.settling_share, 0.15, atol=0.01)
    assert db(64 * truth.error(fit)) < -25  # -15 dB if it were left in


def test_coupling_is_misfit_and_not_noise_drift_or_settling():
    plan, world = plan_probes(64, 2), simulated(8, coupling_db=-20)
    fit = fit_complex(plan, read_world(world, plan.patterns, 50))
    assert np.all(fit.misfit_std > 20 * fit.noise_std)
    assert np.all(fit.drift_deg < 1)
    assert np.all(np.abs(fit.settling_share) < 0.003)


def test_a_sweep_is_each_frequency_fitted_alone():
    plan = plan_probes(12, 2)
    sweep = np.stack([Planted(12, seed=seed).read(plan.patterns, 30) for seed in range(4)], axis=2)
    fits = fit_sweep(plan, sweep)
    assert len(fits) == 4
    for index, fit in enumerate(fits):
        alone = fit_complex(plan, sweep[:, :, index])
        for name in ("responses", "leakage", "response_std", "holdout_rms_db", "drift_deg"):
            np.testing.assert_allclose(getattr(fit, name), getattr(alone, name), atol=1e-9)


def test_columns_respond_as_the_sum_of_their_elements():
    world, tiles, plan = simulated(), tile_map(4, 4, 4, 1), plan_probes(4, 2)
    fit = fit_complex(plan, world.true_readings(plan.patterns[:, tiles]), tiles=tiles)
    summed = world.true_responses().reshape(4, 4, 4, 2).sum(axis=1)
    np.testing.assert_allclose(fit.responses, summed, rtol=1e-6)
    assert np.array_equal(fit.tiles, tiles)


def test_channels_of_a_lossy_cell():
    cell, plan = Cell([0.9, 0.7j, -0.8, 0.1 - 0.6j]), plan_probes(5, 4)
    channels = Planted(5).responses[:, :, 0]
    fit = fit_complex(plan, cell.transmission[plan.patterns] @ channels.T)
    np.testing.assert_allclose(channels_of(fit, cell), channels, atol=1e-9)
    with pytest.raises(InputError, match="2 states"):
        channels_of(fit, Cell.ideal())


@pytest.mark.parametrize(
    ("readings", "options", "message"),
    [
        (np.ones((41, 2)), {}, "42 patterns, but 41 readings"),
        (np.ones(42), {}, "2 dimension"),
        (np.ones((42, 0)), {}, "empty"),
        (np.full((42, 1), np.nan), {}, "NaN"),
        (np.ones((42, 1)), {"tiles": np.arange(15)}, "every tile"),
        (np.ones((42, 1)), {"times_s": -np.arange(42)}, "backwards"),
        (np.ones((42, 1)), {"times_s": [0]}, "1 times"),
        (np.ones((42, 1)), {"breaks": [50]}, "breaks"),
    ],
)
def test_bad_input_is_refused(readings, options, message):
    with pytest.raises(InputError, match=message):
        fit_complex(plan_probes(16, 2), readings, **options)
