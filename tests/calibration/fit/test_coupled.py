from dataclasses import replace

import numpy as np
import pytest

from tests.calibration.planted import read_world, simulated
from tests.solved_panels import (
    SMALL,
    calibrated,
    load_panel,
    noisy_readings,
    true_readings,
    unseen_error_db,
)
from trtc_hw.calibration import (
    check_patterns,
    compare,
    diagnose,
    fit_complex,
    fit_coupled,
    fit_log,
    plan_coupled,
    plan_probes,
)
from trtc_hw.calibration.coupled_model import CoupledModel
from trtc_hw.calibration.fit.coupled.fitting import (
    PatternReadings,
    add_coupling,
    check_coupled_covers,
)
from trtc_hw.calibration.model import join_users, tile_map
from trtc_hw.errors import InputError
from trtc_hw.sim.channels import complex_normal

PLAN = plan_coupled((4, 4))


def fitted(panel, change=lambda readings: readings):
    return fit_coupled(PLAN.patterns, change(noisy_readings(panel, PLAN.patterns)), (4, 4))


@pytest.mark.parametrize(
    ("name", "order"),
    [("transmitarray_4", 2), ("dipoles_4", 1), ("transmitarray_8", 2), ("dipoles_8", 1)],
)
def test_the_fit_predicts_a_solved_panel_to_the_noise(name, order):
    panel, calibration = calibrated(name)
    assert unseen_error_db(calibration, panel) < -40
    assert calibration.coupling.order == order
    assert np.all(abs(calibration.coupling.coupled_error_db + 39) < 3)  # noise is at -40 dB
    assert np.all(calibration.coupling.additive_error_db > -20)
    assert not calibration.misfit_std.any()


@pytest.mark.parametrize("name", SMALL)
def test_the_diagnosis_gives_the_strength_of_the_coupling_and_no_fault(name):
    panel, calibration = calibrated(name)
    ports = panel["cells"].shape[2]
    swing = abs(panel["cells"][5, 0, 0, -1] - panel["cells"][5, 1, 0, -1]) / 2
    true_db = 20 * np.log10(swing * abs(panel["coupling"][5 * ports, [6 * ports, 9 * ports]]).max())
    diagnosis = diagnose(calibration, shape=(4, 4))
    assert diagnosis.coupling_db == pytest.approx(true_db, abs=1.5)
    (finding,) = diagnosis.findings
    assert f"cells is {diagnosis.coupling_db:.0f} dB" in finding


@pytest.mark.parametrize("name", SMALL)
def test_stuck_cells_are_found_under_coupling(name):
    panel = load_panel(name)
    panel["cells"][5], panel["cells"][12] = panel["cells"][5, 0], panel["cells"][12, 1]
    calibration = fitted(panel)
    diagnosis = diagnose(calibration, shape=(4, 4))
    assert np.flatnonzero(diagnosis.stuck).tolist() == [5, 12]
    assert not (diagnosis.weak | diagnosis.suspect).any()
    assert unseen_error_db(calibration, panel) < -38


@pytest.mark.parametrize("name", SMALL)
def test_a_poor_additive_fit_advises_the_coupled_model(name):
    panel, plan = load_panel(name), plan_probes(16, 2)
    random = np.random.default_rng(0).integers(2, size=(60, 16))
    for calibration in (
        fit_complex(plan, noisy_readings(panel, plan.patterns)),
        fit_log(random, noisy_readings(panel, random), power_only=False),
    ):
        assert any('model = "coupled"' in text for text in diagnose(calibration).findings)


def test_the_additive_model_is_kept_when_cells_do_not_couple():
    readings = read_world(simulated(), PLAN.patterns, 40)
    calibration = fit_coupled(PLAN.patterns, readings, (4, 4))
    assert calibration.coupled is None
    additive = fit_log(PLAN.patterns, readings, power_only=False)
    assert np.array_equal(calibration.responses, additive.responses)
    (finding,) = diagnose(calibration).findings
    assert "additive model is kept" in finding


def test_faces_with_crossed_polarisations_need_the_highest_order():
    panel = load_panel("transmitarray_4")
    turned = np.arange(0, 32, 2).reshape(4, 4).T.ravel()
    panel["coupling"][::2, ::2] = panel["coupling"][np.ix_(turned, turned)]
    calibration = fitted(panel)
    assert calibration.coupling.order == 3
    assert unseen_error_db(calibration, panel) < -38
    assert calibration.coupling.strength_db == pytest.approx(-12, abs=2)


@pytest.mark.parametrize("name", SMALL)
def test_the_fit_finds_a_feed_off_the_axis_and_needs_only_one_user(name):
    panel = load_panel(name)
    row, column = np.divmod(np.arange(16), 4)
    panel["feed"] *= np.repeat(np.exp(0.9j * row + 2.2j * column), panel["cells"].shape[2])
    assert unseen_error_db(fitted(panel), panel) < -33
    assert unseen_error_db(fitted(panel, lambda readings: readings[:, :1]), panel) < -27


def test_a_panel_need_not_be_square():
    world, patterns = simulated(coupling_db=-22), plan_coupled((2, 5)).patterns
    world = type(world)(replace(world.scene, rows=2, columns=5))
    calibration = fit_coupled(patterns, read_world(world, patterns, 40), (2, 5))
    true = world.true_readings(1 - patterns)
    assert np.all(
        np.var(calibration.predict(1 - patterns) - true, axis=0) < 1e-3 * true.var(axis=0)
    )


def test_drift_is_taken_out_and_coupling_is_not_taken_for_it():
    panel, steady = calibrated("dipoles_4")
    assert np.all(steady.drift_deg < 0.5)
    time = np.linspace(-1, 0, len(PLAN.patterns))[:, None]
    calibration = fitted(panel, lambda readings: readings * np.exp((0.1 + 0.5j) * time))
    assert calibration.drift_deg == pytest.approx(np.degrees(0.5), abs=1)
    assert unseen_error_db(calibration, panel) < -36


def test_wild_readings_are_left_out_and_reported():
    def spiked(readings):
        readings[[41, 90], [0, 2]] += readings.std(axis=0)[[0, 2]]
        return readings

    panel = load_panel("transmitarray_4")
    calibration = fitted(panel, spiked)
    assert unseen_error_db(calibration, panel) < -40
    assert any("left out 2 pattern" in text for text in diagnose(calibration).findings)


def test_positions_of_a_moved_probe_are_fitted_together_each_with_its_own_timeline():
    panel, positions, parts = load_panel("transmitarray_4"), [], []
    for user, plan in enumerate([PLAN, PLAN.resumed(70)]):
        readings = noisy_readings(panel, plan.patterns, seed=user)[:, [user]]
        readings[: max(plan.breaks, default=0)] *= np.exp(1j)
        parts.append(fit_complex(plan, readings))
        positions.append(PatternReadings(plan.patterns, readings, breaks=plan.breaks))
    calibration = add_coupling(join_users(parts), (4, 4), positions)
    assert unseen_error_db(calibration, panel) < -36
    with pytest.raises(InputError, match="join the users first"):
        join_users([calibration, calibration])


@pytest.mark.parametrize("name", SMALL)
def test_the_check_before_reuse_sees_a_change_smaller_than_the_coupling(name):
    panel, calibration = calibrated(name)
    patterns = check_patterns(calibration)
    verdict = compare(calibration, patterns, 1j * noisy_readings(panel, patterns))
    assert verdict.agrees
    assert verdict.conclusive
    moved = panel["paths"] * (
        1 + 0.25 * complex_normal(np.random.default_rng(0), *panel["paths"].shape)
    )
    assert not compare(
        calibration, patterns, true_readings(panel | {"paths": moved}, patterns)
    ).agrees


@pytest.mark.parametrize("size", [0.05, 0.6])  # At 0.6, the bounces between cells grow.
@pytest.mark.parametrize(("modes", "matrices"), [(1, 1), (2, 1), (2, 2)])
def test_predictions_follow_the_documented_equations(modes, matrices, size):
    rng = np.random.default_rng(0)
    table = size * complex_normal(rng, matrices, 3, 5)
    table = table + table[:, ::-1, ::-1]
    loads, feed = complex_normal(rng, modes, 6, 2), complex_normal(rng, 6)
    model = CoupledModel(loads, table, feed, complex_normal(rng, 2, 6), np.array([1, 2j]), 0.03j)
    g = [
        [[each[n // 3 - m // 3 + 1, n % 3 - m % 3 + 2] for m in range(6)] for n in range(6)]
        for each in table
    ]
    whole = sum(np.kron(np.roll(np.eye(modes), shift, 0), each) for shift, each in enumerate(g))
    patterns = rng.integers(2, size=(20, 6))
    for states, predicted in zip(patterns, model.predict(patterns), strict=True):
        inverse_loads = np.diag(1 / loads[:, np.arange(6), states].ravel())
        x = np.linalg.solve(inverse_loads - whole, np.tile(feed, modes)).reshape(modes, 6)
        forward = x[0] if modes == 1 else (x[0] - x[1]) / 2
        expected = model.direct + model.paths @ forward / (1 - 0.03j * feed @ x.mean(axis=0))
        assert predicted == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize("shape", [(2, 2), (4, 4), (3, 7), (16, 16)])
def test_the_plan_leaves_twelve_readings_spare_and_repeats_enough_for_drift(shape):
    plan = plan_coupled(shape, seed=3)
    assert plan.patterns.shape == (8 * np.prod(shape) + 36, np.prod(shape))
    assert len(plan.patterns) - len(np.unique(plan.patterns, axis=0)) >= 24


@pytest.mark.parametrize(
    ("shape", "states", "options", "reason"),
    [
        ((17, 16), 2, {}, "at most 256 cells"),
        ((1, 3), 2, {}, "at least 4 cells"),
        (None, 2, {}, "rows and columns"),
        ((4, 4), 4, {}, "2 states, and these have 4"),
        ((4, 4), 2, {"power_only": True}, "complex readings"),
        ((4, 4), 2, {"tiles": tile_map(4, 4, 4, 1)}, "in tiles"),
        ((4, 4), 2, {"frequencies": 11}, "one frequency"),
    ],
)
def test_what_the_model_does_not_cover_is_refused_with_the_reason(shape, states, options, reason):
    with pytest.raises(InputError, match=reason):
        check_coupled_covers(shape, states, **options)


def test_a_log_that_is_too_short_or_of_another_panel_is_refused():
    patterns = np.random.default_rng(0).integers(2, size=(30, 16))
    readings = noisy_readings(load_panel("dipoles_4"), patterns)
    with pytest.raises(InputError, match="at least 32 different patterns"):
        fit_coupled(patterns, readings, (4, 4))
    with pytest.raises(InputError, match="3 x 4 does not have 16"):
        fit_coupled(patterns, readings, (3, 4))


def test_findings_use_the_names_of_users():
    plan = plan_probes(16, 2)
    calibration = fit_complex(plan, read_world(simulated(users=2), plan.patterns, 12))
    assert (
        "signal for door, desk:" in diagnose(calibration, user_names=["door", "desk"]).findings[0]
    )
    assert "signal for users 0, 1:" in diagnose(calibration, user_names=["user 0", ""]).findings[0]
