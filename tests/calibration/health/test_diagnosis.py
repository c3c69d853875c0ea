import re
from unittest.mock import Mock

import numpy as np
import pytest

from tests.calibration.planted import Planted, lagging, read_world, simulated
from tests.solved_panels import load_panel, noisy_readings
from trtc_hw import Cell, InputError
from trtc_hw.calibration import diagnose, fit_complex, fit_coupled, fit_power, plan_probes, tile_map
from trtc_hw.calibration.plan import plan_coupled
from trtc_hw.sim.physics import World
from trtc_hw.sim.scene import Scene


def diagnosed(world, snr_db=30, spoil=lambda readings: readings, power_only=False, **options):
    scene = world.scene
    plan = plan_probes(
        scene.elements, scene.cell.state_count, seed=scene.seed, power_only=power_only
    )
    readings = spoil(read_world(world, plan.patterns, snr_db))
    fit = fit_power(plan, np.abs(readings) ** 2) if power_only else fit_complex(plan, readings)
    return diagnose(fit, **{"shape": (scene.rows, scene.columns)} | options)


@pytest.mark.parametrize(
    "scene",
    [{}, {"users": 1}, {"side": 8}, {"channel": "line_of_sight"}, {"cell": Cell.ideal(2)}],
)
@pytest.mark.parametrize("snr_db", [27, 70, np.inf])
def test_a_healthy_bench_has_no_findings(scene, snr_db):
    for seed in range(5):
        assert diagnosed(simulated(seed=seed, **scene), snr_db).findings == ()


def test_users_who_fade_together_raise_no_false_alarm():
    for seed in range(5):
        world = simulated(16, seed=seed)
        world.channels[:] = world.channels[0]
        assert diagnosed(world, 60).findings == ()


@pytest.mark.parametrize(
    ("scene", "options"),
    [
        ({}, {}),
        ({}, {"power_only": True}),
        ({"cell": Cell.ideal(2)}, {}),
        ({"users": 1, "channel": "line_of_sight"}, {}),
        ({}, {"shape": None}),
    ],
)
def test_stuck_cells_are_found_even_in_a_corner(scene, options):
    diagnosis = diagnosed(simulated(8, stuck_cells=(0, 27, 46), **scene), **options)
    assert np.flatnonzero(diagnosis.stuck).tolist() == [0, 27, 46]
    assert not diagnosis.weak.any()
    assert ("46 (row 5, column 6)" in diagnosis.findings[0]) == ("shape" not in options)


def test_one_fading_user_can_only_suspect_stuck_cells():
    diagnosis = diagnosed(simulated(8, users=1, stuck_cells=(9, 27, 30, 46)))
    assert np.flatnonzero(diagnosis.suspect).tolist() == [9, 27, 30, 46]
    assert not diagnosis.stuck.any()
    (finding,) = diagnosis.findings
    assert finding.startswith("Probably stuck or weak: cells 9 (row 1, column 1), 27")


def test_without_a_shape_one_user_takes_the_taper_for_fading():
    world = simulated(8, users=1, channel="line_of_sight", stuck_cells=(0, 27, 46))
    assert np.flatnonzero(diagnosed(world, shape=None).suspect).tolist() == [0, 27, 46]


def test_one_deep_fade_of_one_user_is_no_fault():
    world = simulated(8, users=1)
    world.channels[0, 27] *= 0.03
    assert diagnosed(world).findings == ()


def test_a_stuck_column_is_named_as_a_tile():
    world, tiles = simulated(8, stuck_cells=tuple(range(3, 64, 8))), tile_map(8, 8, 8, 1)
    plan = plan_probes(8, 2)
    fit = fit_complex(plan, read_world(world, plan.patterns[:, tiles], 40), tiles=tiles)
    (finding,) = diagnose(fit, shape=(8, 8)).findings
    assert "tile 3 (from row 0, column 3)" in finding


def test_a_faint_cell_and_a_dead_diode_are_weak():
    world = simulated(8, cell=Cell.ideal(2))
    world.transmission[20] *= 0.1
    world.transmission[41] = world.transmission[41, [0, 0, 2, 2]]
    diagnosis = diagnosed(world, 40)
    assert np.flatnonzero(diagnosis.weak).tolist() == [20, 41]
    assert not diagnosis.stuck.any()


def test_low_signal_gives_no_verdict_but_enough_averages():
    diagnosis = diagnosed(simulated(8, stuck_cells=(27,)), 3, averages=2)
    assert not diagnosis.stuck.any()
    (finding,) = diagnosis.findings
    averages = int(re.search(r"Use (\d+) averages instead of 2", finding)[1])
    assert 20 < 3 + 10 * np.log10(averages / 2) < 27


@pytest.mark.parametrize("snr_db", [3, 30])
def test_the_snr_is_unbiased(snr_db):
    diagnosis = diagnosed(simulated(8, users=100), snr_db)
    assert np.median(diagnosis.snr_db) == pytest.approx(snr_db, abs=0.5)


@pytest.mark.parametrize("power_only", [False, True])
@pytest.mark.parametrize("level", [0, 1])
def test_a_dead_cable_is_said_to_be_one(level, power_only):
    def unplug(readings):
        readings[:, 2] = level * Planted().noisy(np.zeros(len(readings)), 100)
        return readings

    diagnosis = diagnosed(simulated(), spoil=unplug, power_only=power_only)
    assert "user 2 do not follow the patterns" in diagnosis.findings[0]
    assert len(diagnosis.findings) == 1 + power_only


@pytest.mark.parametrize("share", [0.05, 0.3, 0.6, 1.0])
def test_short_settling_is_the_only_finding(share):
    (finding,) = diagnosed(simulated(8), spoil=lambda readings: lagging(readings, share)).findings
    assert "settling time is too short" in finding


def test_short_settling_shows_in_power_too():
    diagnosis = diagnosed(simulated(), spoil=lambda each: lagging(each, 0.1), power_only=True)
    assert "settling time is too short" in diagnosis.findings[0]
    assert "ambiguous" in diagnosis.findings[-1]


def test_coupling_is_told_from_settling():
    world = simulated(8, coupling_db=-22)
    (finding,) = diagnosed(world, 40).findings
    assert "coupling" in finding
    settling, coupling = diagnosed(world, 40, lambda readings: lagging(readings, 0.05)).findings
    assert "5%" in settling
    assert "coupling" in coupling


@pytest.mark.parametrize(("rate", "words"), [(0.5j, "phase"), (0.2, "gain")])
def test_drift_is_reported(rate, words):
    def drift(readings):
        return readings * np.exp(rate * np.linspace(0, 1, len(readings)))[:, None]

    (finding,) = diagnosed(simulated(), 40, drift).findings
    assert finding.startswith(f"The {words} of users 0, 1, 2, 3 drifted")


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ({"coupling_db": -20}, "coupling between cells"),
        ({"drift_deg_per_s": 1}, "phase of users 0, 1, 2, 3 drifted by up to 4"),
        ({"drift_db_per_s": -0.05}, "gain of users 0, 1, 2, 3 drifted"),
        ({"stuck_cells": (6,)}, "cell 6 (row 1, column 2)"),
        ({"settling_s": 0.4}, "settling time is too short"),
        ({"settling_s": 3}, "settling time is too short"),
        ({"vna_noise_dbm_per_hz": -110}, "too little signal"),
    ],
)
def test_each_fault_of_the_simulator_is_named_alone(fault, words):
    """One pattern a second, on a clock of the test's own."""
    plan, clock = plan_probes(16, 2), Mock(return_value=0.0)
    world, readings = World(Scene(**fault), clock), []
    for pattern in plan.patterns:
        world.latch(pattern)
        clock.return_value += 1
        readings.append([world.measure(f"S{port}1", [5.5e9], -10, 1e3)[0] for port in range(2, 6)])
    (finding,) = diagnose(fit_complex(plan, readings), shape=(4, 4)).findings
    assert words in finding


@pytest.mark.parametrize("options", [{"averages": 0}, {"shape": (4, 5)}])
def test_bad_options_are_refused(options):
    with pytest.raises(InputError):
        diagnosed(simulated(), **options)


def test_wrong_wiring_is_among_the_causes_of_a_coupled_models_misfit():
    panel, plan = load_panel("dipoles_4"), plan_coupled((4, 4))
    order = np.random.default_rng(0).permutation(16)
    for wiring, blamed in ((order, True), (np.arange(16), False)):
        readings = noisy_readings(panel, plan.patterns[:, wiring])
        found = diagnose(fit_coupled(plan.patterns, readings, (4, 4))).findings
        assert any("may be a wrong wiring order" in finding for finding in found) == blamed
