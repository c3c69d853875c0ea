from dataclasses import replace

import numpy as np
import pytest

from tests.calibration.planted import Planted, db, read_world, simulated
from trtc_hw import Cell, InputError
from trtc_hw.calibration import (
    check_patterns,
    fit_complex,
    fit_power,
    plan_probes,
    resolve_by_readings,
    resolve_conjugate,
)


def amplitude_error_db(fit, truth):
    _, tiles, states = fit.responses.shape
    unseen = truth.rng.integers(states, size=(200, tiles))
    true = np.abs(truth.read(unseen))
    return db(np.sum((np.abs(fit.predict(unseen)) - true) ** 2, axis=0) / np.sum(true**2, axis=0))


def likeness(first, second):
    overlap = np.abs(np.sum(first * second.conj(), axis=(1, 2)))
    return overlap / np.linalg.norm(first, axis=(1, 2)) / np.linalg.norm(second, axis=(1, 2))


def half_conjugated(world):
    """A fit as power would leave it, with the odd users conjugated."""
    plan = plan_probes(world.scene.elements, 2)
    readings = read_world(world, plan.patterns) * np.exp(1j * np.arange(4))
    readings[:, 1::2] = readings[:, 1::2].conj()
    return replace(fit_complex(plan, readings), phase="ambiguous")


@pytest.mark.parametrize(("tiles", "states"), [(4, 2), (16, 2), (40, 2), (8, 3)])
def test_exact_power_predicts_every_amplitude(tiles, states):
    truth, plan = Planted(tiles, states), plan_probes(tiles, states, power_only=True)
    fit = fit_power(plan, np.abs(truth.read(plan.patterns)) ** 2)
    assert amplitude_error_db(fit, truth).max() < -100
    assert fit.phase == "ambiguous"


def test_noisy_power_meets_the_target_and_states_its_error():
    truth, plan = Planted(users=20), plan_probes(16, 2, power_only=True)
    fit = fit_power(plan, np.abs(truth.read(plan.patterns, 30)) ** 2)
    assert np.median(amplitude_error_db(fit, truth)) < -35
    assert np.mean(fit.noise_std**2) == pytest.approx(1e-3, rel=0.2)
    unseen = check_patterns(fit)
    resolved = resolve_by_readings(fit, unseen, truth.read(unseen))
    assert truth.error(resolved) == pytest.approx(np.mean(fit.response_std**2), rel=0.3)


def test_strong_leakage_is_not_handed_to_one_tile():
    world, plan = simulated(8, leakage_db=20), plan_probes(64, 2, power_only=True)
    fit = fit_power(plan, np.abs(read_world(world, plan.patterns, 40)) ** 2)
    np.testing.assert_allclose(np.abs(fit.leakage), np.abs(world.leakage), rtol=0.02)
    true = world.true_responses()
    assert np.maximum(*(likeness(fit.responses, h) for h in (true, true.conj()))).min() > 0.99


def test_the_large_panel_path_agrees_with_the_small(monkeypatch):
    truth, plan = Planted(32, users=2), plan_probes(32, 2, power_only=True)
    power = np.abs(truth.read(plan.patterns, 30)) ** 2
    small = fit_power(plan, power)
    monkeypatch.setattr("trtc_hw.calibration.fit.phase_retrieval.NEWTON_UNKNOWNS", 0)
    large = fit_power(plan, power)
    assert likeness(small.responses, large.responses).min() > 0.99999
    assert np.mean(large.response_std) == pytest.approx(np.mean(small.response_std), rel=0.15)


def test_gain_drift_and_a_step_are_taken_out():
    truth, plan = Planted(), plan_probes(16, 2, power_only=True).resumed(50)
    gain_db = np.linspace(-1, 0, len(plan.patterns)) + 2 * (np.arange(len(plan.patterns)) < 50)
    power = np.abs(truth.read(plan.patterns, 60)) ** 2 * 10 ** (gain_db[:, None] / 10)
    assert amplitude_error_db(fit_power(plan, power), truth).max() < -50


@pytest.mark.parametrize(("bits", "phase"), [(1, "ambiguous"), (2, "resolved")])
def test_only_a_cell_whose_states_turn_settles_the_conjugate(bits, phase):
    cell = Cell.ideal(bits)
    world, plan = simulated(3, cell=cell, users=6), plan_probes(9, 2**bits, power_only=True)
    fit = fit_power(plan, np.abs(read_world(world, plan.patterns)) ** 2, cell=cell)
    assert fit.phase == phase
    if phase == "resolved":
        assert likeness(fit.responses, world.true_responses()).min() > 0.99


def test_geometry_settles_each_user():
    users_m = ((1, 0, 3), (-2, 0.5, 3), (0.5, 1, 4), (3, -1, 3))
    world = simulated(8, user_positions_m=users_m)
    sight = simulated(8, user_positions_m=users_m, channel="line_of_sight")
    fit = resolve_conjugate(half_conjugated(world), sight.channels * sight.incident, Cell.ideal())
    assert fit.phase == "resolved"
    assert likeness(fit.responses, world.true_responses()).min() > 0.99
    patterns = check_patterns(fit)
    true = np.abs(world.true_readings(patterns))
    np.testing.assert_allclose(np.abs(fit.predict(patterns)), true, atol=0.1 * true.max())


def test_unclear_evidence_for_one_user_leaves_the_fit_ambiguous():
    world = simulated(8)
    fit, expected = half_conjugated(world), world.channels * world.incident
    for useless in (expected[2].real, np.roll(expected[2], 5)[::-1] * expected[0]):
        spoilt = np.vstack([expected[:2], useless, expected[3]])
        assert resolve_conjugate(fit, spoilt, Cell.ideal()) is fit
    with pytest.raises(InputError, match="users x tiles"):
        resolve_conjugate(fit, expected[:2], Cell.ideal())


def test_a_few_complex_readings_settle_it_but_two_do_not():
    world = simulated()
    fit = half_conjugated(world)
    patterns = check_patterns(fit)
    readings = read_world(world, patterns)
    resolved = resolve_by_readings(fit, patterns, readings)
    assert resolved.phase == "resolved"
    assert likeness(resolved.responses, world.true_responses()).min() > 0.99
    assert resolve_by_readings(fit, patterns[:2], readings[:2]) is fit


def test_bad_input_is_refused():
    with pytest.raises(InputError, match="not in dB"):
        fit_power(plan_probes(16, 2, power_only=True), np.full((128, 1), -50.0))
    with pytest.raises(InputError, match="power_only"):
        fit_power(plan_probes(16, 2), np.ones((42, 1)))
