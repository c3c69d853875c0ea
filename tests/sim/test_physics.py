import numpy as np
import pytest

from trtc_hw import Cell, InputError
from trtc_hw.geometry import element_positions_m
from trtc_hw.sim.channels import paper_channels, rician_channels
from trtc_hw.sim.physics import World
from trtc_hw.sim.scene import Scene

PERFECT = {
    "state_loss_db": 0,
    "state_phase_error_deg": 0,
    "spread_db": 0,
    "spread_deg": 0,
    "leakage_db": -400,
    "vna_noise_dbm_per_hz": -400,
}


def read(world, frequency_hz=5.5e9, parameter="S21"):
    return world.measure(parameter, np.array([frequency_hz]), 0.0, 1.0)[0]


def one_cell(**options):
    return Scene(
        rows=1,
        columns=1,
        users=1,
        user_positions_m=((0, 0, 2),),
        channel="line_of_sight",
        **options,
    )


def test_one_cell_obeys_friis_twice_and_lags_with_the_path():
    world = World(one_cell(**PERFECT))
    wavelength = 299792458 / 5.5e9
    feed = 0.4 * wavelength
    friis = 14 * np.pi * (wavelength / (4 * np.pi * feed)) ** 2
    friis *= 10 * np.pi * (wavelength / (8 * np.pi)) ** 2
    for frequency_hz in (5.5e9, 5.6e9):
        lag = np.exp(-2j * np.pi * frequency_hz * (2 + feed) / 299792458)
        assert read(world, frequency_hz) == pytest.approx(np.sqrt(friis) * lag)


def test_the_feed_tapers_and_gives_no_more_power_than_it_has():
    power = np.abs(World(Scene(rows=16, columns=16)).incident.reshape(16, 16)) ** 2
    assert 0.5 < power.sum() < 1
    assert 8 < 10 * np.log10(power[8, 8] / power[0, 0]) < 14


@pytest.mark.parametrize(("power_dbm", "bandwidth_hz"), [(0, 1e3), (-20, 1e3), (0, 10)])
def test_noise_follows_bandwidth_and_power(power_dbm, bandwidth_hz):
    sweep = World(Scene()).measure("S21", np.full(20000, 5.5e9), power_dbm, bandwidth_hz)
    expected_db = -135 + 10 * np.log10(bandwidth_hz) - power_dbm
    assert 10 * np.log10(sweep.var()) == pytest.approx(expected_db, abs=0.1)


def test_a_reading_settles_exponentially_and_drifts_linearly():
    now = [0.0]
    world = World(one_cell(settling_s=1, drift_deg_per_s=10, **PERFECT), lambda: now[0])
    first = read(world)
    world.latch(np.array([1]))
    now[0] = 2.0
    assert read(world) == pytest.approx(first * (2 * np.exp(-2) - 1) * np.exp(1j * np.radians(20)))


@pytest.mark.parametrize(("coupling_db", "additive"), [(-np.inf, True), (-20, False)])
def test_only_coupling_makes_neighbours_interact(coupling_db, additive):
    patterns = np.zeros((4, 16), dtype=int)
    patterns[[1, 3], 5] = patterns[[2, 3], 6] = 1
    none, left, right, both = World(Scene(coupling_db=coupling_db)).true_readings(patterns)
    assert np.allclose(both + none, left + right, atol=1e-12) == additive


def test_a_stuck_cell_ignores_its_line():
    responses = np.abs(World(Scene(stuck_cells=(3,))).true_responses()).sum(axis=(0, 2))
    assert np.flatnonzero(responses == 0).tolist() == [3]


def test_lines_outside_the_cells_table_are_counted():
    world = World(one_cell(cell=Cell([1, -1], bias=[[0, 1], [1, 0]])))
    world.latch(np.array([1, 0]))
    assert (world.states.tolist(), world.forbidden_latches) == ([1], 0)
    world.latch(np.array([1, 1]))
    assert world.forbidden_latches == 1


def test_rician_channels_have_the_stated_loss_and_factor():
    users_m = np.tile([0.0, 0.0, 10.0], (4000, 1))
    channels = rician_channels(np.random.default_rng(0), element_positions_m(2, 2, 1), users_m, 1e9)
    assert 10 * np.log10(np.mean(np.abs(channels) ** 2)) == pytest.approx(-66, abs=0.1)
    assert 10 * np.log10(abs(channels.mean()) ** 2 / channels.var()) == pytest.approx(5, abs=0.2)
    assert paper_channels(np.random.default_rng(0), 7, 3).shape == (3, 7)


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"rows": 0}, "rows"), ({"stuck_cells": (16,)}, "stuck"), ({"channel": "x"}, "channel")],
)
def test_a_bad_scene_is_refused_by_name(options, cause):
    with pytest.raises(InputError, match=cause):
        Scene(**options)
