"""Pointing and focusing from geometry alone."""

import numpy as np
from numpy.typing import ArrayLike

from trtc_hw.arrays import ComplexArray, FloatArray, IntArray, float_array, sum_by_label
from trtc_hw.cell import Cell
from trtc_hw.errors import InputError
from trtc_hw.geometry import direction, plane_wave, spherical_wave
from trtc_hw.mapping.model.polygons import largest_sum
from trtc_hw.mapping.search.task import tile_indices


def steer(
    elements_m: ArrayLike,
    feed_m: ArrayLike,
    frequency_hz: float,
    cell: Cell,
    *,
    direction_deg: ArrayLike | None = None,
    focus_m: ArrayLike | None = None,
    tiles: ArrayLike | None = None,
) -> IntArray:
    """Each element's state for the strongest free-space field in a direction or at a point.

    `elements_m` is N x 3, and `feed_m` is (x, y, z).
    Give `direction_deg` (azimuth, elevation) or `focus_m` (x, y, z). The feed may be on either
    side of the panel. Elements with the same label in `tiles` get the same state.
    """
    positions_m = float_array("elements_m", elements_m, ndim=2)
    if positions_m.shape[1] != 3 or len(positions_m) == 0:
        raise InputError(f"elements_m must be N x 3, but its shape is {positions_m.shape}")
    if float_array("frequency_hz", frequency_hz, ndim=0) <= 0:
        raise InputError(f"frequency_hz must be above zero, not {frequency_hz:g}")
    onward = onward_paths(positions_m, frequency_hz, direction_deg, focus_m)
    paths = _near_paths(positions_m, "feed_m", feed_m, frequency_hz) * onward

    tile_of = tile_indices(tiles, paths.size)
    return largest_sum(np.outer(sum_by_label(paths, tile_of), cell.transmission))[tile_of]


def onward_paths(
    positions_m: FloatArray,
    frequency_hz: float,
    direction_deg: ArrayLike | None,
    focus_m: ArrayLike | None,
) -> ComplexArray:
    """Each element's free-space path towards a direction, or to a spot."""
    if direction_deg is not None and focus_m is None:
        return _far_paths(positions_m, direction_deg, frequency_hz)
    if focus_m is not None and direction_deg is None:
        return _near_paths(positions_m, "focus_m", focus_m, frequency_hz)
    raise InputError("give either direction_deg or focus_m, and not both")


def _far_paths(
    positions_m: FloatArray, direction_deg: ArrayLike, frequency_hz: float
) -> ComplexArray:
    angles_deg = float_array("direction_deg", direction_deg)
    if angles_deg.shape != (2,) or np.abs(angles_deg).max() > 90:
        raise InputError(
            "direction_deg must be an azimuth and an elevation, each from -90 to 90 degrees, "
            f"not {angles_deg.tolist()}"
        )
    return plane_wave(positions_m, direction(angles_deg[0], angles_deg[1]), frequency_hz)


def _near_paths(
    positions_m: FloatArray, name: str, point_m: ArrayLike, frequency_hz: float
) -> ComplexArray:
    point = float_array(name, point_m)
    if point.shape != (3,):
        raise InputError(f"{name} must be one point (x, y, z), but its shape is {point.shape}")
    if np.any(positions_m[:, 2] == point[2]):
        raise InputError(f"{name} lies in the plane of the panel: give it a distance along z")
    return spherical_wave(positions_m, point, frequency_hz)
