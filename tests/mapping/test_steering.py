import numpy as np
import pytest

from trtc_hw import Cell, InputError
from trtc_hw.geometry import element_positions_m
from trtc_hw.mapping import steer

FREQUENCY_HZ = 299_792_458 / 0.05
ELEMENTS_M = element_positions_m(12, 12, 0.025)
FEED_M = (0.02, 0, -0.2)


def field(cell, states, points_m, feed_m=FEED_M):
    inward_m = np.linalg.norm(ELEMENTS_M - feed_m, axis=1)
    onward_m = np.linalg.norm(ELEMENTS_M - points_m[:, None], axis=2)
    rays = np.exp(-2j * np.pi * (inward_m + onward_m) / 0.05) / (inward_m * onward_m)
    return np.abs(rays @ cell.transmission[states])


@pytest.mark.parametrize("bits", [1, 2])
@pytest.mark.parametrize("feed_m", [FEED_M, (0, -0.1, 0.2)])
def test_the_beam_peaks_where_it_was_pointed(bits, feed_m):
    cell = Cell.ideal(bits)
    states = steer(ELEMENTS_M, feed_m, FREQUENCY_HZ, cell, direction_deg=(25, -10))
    angles_deg = np.mgrid[-60:61, -60:61].reshape(2, -1)
    azimuth, elevation = np.radians(angles_deg)
    level = np.cos(elevation)
    far_m = 1e3 * np.c_[level * np.sin(azimuth), np.sin(elevation), level * np.cos(azimuth)]
    peak_deg = angles_deg[:, field(cell, states, far_m, feed_m).argmax()]
    assert peak_deg == pytest.approx([25, -10], abs=1)


def test_the_focus_lies_on_the_spot():
    cell = Cell.ideal(2)
    states = steer(ELEMENTS_M, FEED_M, FREQUENCY_HZ, cell, focus_m=(0.05, -0.03, 0.25))
    plane_m = np.mgrid[-20:21, -20:21, 25:26].reshape(3, -1).T / 100
    assert plane_m[field(cell, states, plane_m).argmax()] == pytest.approx([0.05, -0.03, 0.25])


def test_tiles_switch_as_one_and_no_tile_pattern_is_better():
    cell, spot_m, tiles = Cell.ideal(), np.array([[0.3, 0, 1]]), np.arange(144) % 12
    states = steer(ELEMENTS_M, FEED_M, FREQUENCY_HZ, cell, focus_m=spot_m[0], tiles=5 * tiles)
    assert np.array_equal(states, states[tiles])
    every_pattern = (np.arange(2**12) >> tiles[:, None]) & 1
    assert field(cell, states, spot_m)[0] == pytest.approx(field(cell, every_pattern, spot_m).max())


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"direction_deg": None}, "either"),
        ({"focus_m": (0, 0, 1)}, "not both"),
        ({"direction_deg": (100, 0)}, "-90 to 90"),
        ({"direction_deg": 10}, "an azimuth and an elevation"),
        ({"direction_deg": None, "focus_m": (0, 1)}, "one point"),
        ({"feed_m": (1, 0, 0)}, "plane of the panel"),
        ({"frequency_hz": 0}, "above zero"),
        ({"elements_m": np.zeros((4, 2))}, "N x 3"),
        ({"tiles": [0, 1]}, "2 labels"),
    ],
)
def test_bad_input(options, cause):
    good = {"elements_m": ELEMENTS_M, "feed_m": FEED_M, "frequency_hz": 6e9, "cell": Cell.ideal()}
    with pytest.raises(InputError, match=cause):
        steer(**good | {"direction_deg": (0, 0)} | options)
