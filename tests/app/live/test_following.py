"""Following a simulated user, in simulated time, from power readings and geometry alone."""

import numpy as np
import pytest

from tests.app.benches import edit, lab
from tests.app.live.running import Desk, best_db, true_db, until
from trtc_hw import Cell, InputError, app
from trtc_hw.app.live.following import follow
from trtc_hw.geometry import direction
from trtc_hw.sim.scene import Scene
from trtc_hw.sim.walking import walked_m

READING_S = 0.022


class Chase:
    """The follower is not told where the user begins."""

    def __init__(self, folder, start_m, side=16, panel=None, **scene):
        places = (tuple(start_m),)
        self.desk = Desk(folder, rows=side, columns=side, user_positions_m=places, **scene)
        aperture = app.aperture_of(edit(self.desk.path, surface=panel or {}))
        self.world, self.tiles, self.steps = self.desk.world, aperture.tiles, follow(aperture)
        self.probes, self.start_m, self.time_s = next(self.steps), start_m, 0.0

    def run(self, rounds, deg_per_s=0.0):
        """Each round's loss in dB, with its probes; NaN for a round of a search."""
        losses_db = []
        for _ in range(rounds):
            powers, levels_db = [], []
            for index, states in enumerate(self.probes.patterns):
                if deg_per_s:
                    self.time_s += READING_S
                    self.world.move_user(0, walked_m(self.start_m, deg_per_s, self.time_s))
                self.desk.hold(states)
                powers.append(10 ** (self.desk.power_dbm("S21", 5.5e9) / 10))
                levels_db.append(true_db(self.world)[0])
                if index == self.probes.centre:
                    best = best_db(self.world, tiles=self.tiles)
            losses_db.append(np.nan if self.probes.centre is None else best - np.mean(levels_db))
            self.probes = self.steps.send(np.array(powers))
        return np.array(losses_db)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"cell": Cell.ideal(2)},
        {"panel": {"tile_rows": 16}},
        {"panel": {"tile_rows": 2, "tile_columns": 2}},
        {"side": 4},
        {"vna_noise_dbm_per_hz": -85},  # A random pattern is near the noise.
    ],
    ids=["plain", "two bits", "columns", "tiles", "small", "noisy"],
)
def test_it_finds_a_walker_and_stays_within_a_decibel_or_so(tmp_path, changes):
    losses_db = Chase(tmp_path, 4 * direction(-30, 2), **changes).run(60, deg_per_s=14)
    assert np.mean(losses_db[20:]) < 1.3


def test_it_keeps_up_by_learning_the_speed(tmp_path):
    assert np.mean(Chase(tmp_path, 4 * direction(-40, 0)).run(50, deg_per_s=26)[15:]) < 1.3


def test_it_finds_the_range_and_the_height_of_a_near_user(tmp_path):
    chase = Chase(tmp_path, 1.5 * direction(10, -12))
    assert np.mean(chase.run(60)[-10:]) < 1.1
    assert chase.probes.direction_deg == pytest.approx((10, -12), abs=1)


def test_a_user_who_is_hidden_is_searched_for_until_it_turns_up_elsewhere(tmp_path):
    chase = Chase(tmp_path, 4 * direction(20, 0))
    assert chase.run(20)[-1] < 1.2
    world = chase.world
    world.channels, world.leakage = world.channels * 1e-9, world.leakage * 1e-9
    assert np.isnan(chase.run(45)[2:]).all()
    world.move_user(0, 4 * direction(-45, 20))
    world.channels, world.leakage = world.channels * 1e9, world.leakage * 1e9
    assert np.mean(chase.run(60)[-5:]) < 1.2


def test_a_beam_that_leakage_keeps_from_its_full_contrast_is_still_found(tmp_path):
    assert np.mean(Chase(tmp_path, 4 * direction(25, 3), leakage_db=8).run(70)[-10:]) < 4


def test_a_walker_keeps_its_range_and_height_and_has_the_stated_top_speed():
    start_m, times_s = 5 * direction(-20, 10), np.arange(0, 20, 0.01)
    x_m, y_m, z_m = np.array([walked_m(start_m, 14, time_s) for time_s in times_s]).T
    azimuths_deg = np.degrees(np.arctan2(x_m, z_m))
    assert azimuths_deg[0] == pytest.approx(-20) and np.ptp(azimuths_deg) == pytest.approx(80)
    assert abs(np.diff(azimuths_deg)).max() == pytest.approx(0.14, rel=1e-3)
    assert np.ptp(y_m) == 0 and np.hypot(x_m, z_m) == pytest.approx(np.hypot(*start_m[::2]))


def test_only_the_scenes_walkers_move_while_it_is_served(tmp_path):
    with lab(tmp_path, groups=(0, 0), walking_users=(1,)) as bench:
        before_m = bench.world.user_positions_m
        moved = until(lambda: (m := bench.world.user_positions_m != before_m).any() and m.tolist())
    assert moved == [[False] * 3, [True, False, True]]
    with pytest.raises(InputError, match="users 0 to 3"):
        Scene(walking_users=(4,))
