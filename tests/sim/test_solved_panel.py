import numpy as np
import pytest

from tests.solved_panels import SMALL, load_panel, true_readings
from trtc_hw.cell import Cell
from trtc_hw.errors import InputError
from trtc_hw.sim.physics import World
from trtc_hw.sim.scene import Scene
from trtc_hw.sim.solved_panel import SolvedPanel

PATTERNS = np.random.default_rng(0).integers(2, size=(6, 16))


def world_of(arrays, **settings):
    return World(Scene.of_panel(SolvedPanel.from_arrays(arrays), **settings))


@pytest.mark.parametrize("name", SMALL)
def test_the_world_reads_what_the_solved_panel_gives(name):
    panel = load_panel(name)
    world, expected = world_of(panel), true_readings(panel, PATTERNS)
    assert world.true_readings(PATTERNS) == pytest.approx(expected, rel=1e-9)
    world.latch(PATTERNS[2])
    sweep = world.measure("S41", np.array([5.4e9, 5.5e9]), 0, 0)
    assert sweep[1] == pytest.approx(expected[2, 2], rel=1e-9)
    assert np.array_equal(world.user_positions_m, panel["users_m"])


@pytest.mark.parametrize("name", SMALL)
def test_a_stuck_cell_of_a_solved_panel_changes_no_reading(name):
    world = world_of(load_panel(name), stuck_cells=(7,))
    before, stuck, healthy = world.true_readings(
        PATTERNS[0] ^ np.eye(17, 16, dtype=int)[[16, 7, 8]]
    )
    assert np.array_equal(before, stuck)
    assert not np.allclose(before, healthy, rtol=1e-3, atol=0)


@pytest.mark.parametrize(
    ("change", "settings", "reason"),
    [
        ({"feed": None}, {}, "needs the array.* feed"),
        ({"paths": np.ones((4, 15))}, {}, r"paths must have the shape \(4, 16\)"),
        ({"cells": np.ones((16, 4, 1, 1))}, {}, r"cells must have the shape \(16, 2, 1, 1\)"),
        ({"direct": np.full(4, np.nan)}, {}, "direct holds NaN"),
        ({}, {"rows": 3}, "16 cells and 4 user"),
        ({}, {"cell": Cell.ideal(2)}, "2 states"),
        ({}, {"coupling_db": -20}, "its own"),
    ],
)
def test_a_bad_panel_is_refused(change, settings, reason):
    arrays = {k: v for k, v in (load_panel("dipoles_4") | change).items() if v is not None}
    with pytest.raises(InputError, match=reason):
        world_of(arrays, **settings)


def test_a_huge_panel_is_refused_before_it_is_converted():
    # This takes no memory, and would take 16 TB as complex numbers.
    coupling = np.broadcast_to(np.int8(0), (10**6, 10**6))
    with pytest.raises(InputError, match="values in coupling is above the limit of 16,777,216"):
        SolvedPanel.from_arrays(dict(load_panel(SMALL[0]), coupling=coupling))
