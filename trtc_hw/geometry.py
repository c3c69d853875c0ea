"""Positions and free-space paths. The panel is centred in the plane z = 0.

Seen from the front, x points right, y up and z at the viewer. Users are at z > 0, and the feed of
a transmissive panel at z < 0. Time goes as exp(+jwt), so a longer path lags.
"""

import numpy as np
from numpy.typing import ArrayLike

from trtc_hw.arrays import ComplexArray, FloatArray
from trtc_hw.units import wavelength_m


def element_positions_m(rows: int, columns: int, pitch_m: float) -> FloatArray:
    """The positions (N x 3) of a square grid's elements, row by row from the top left."""
    row, column = np.divmod(np.arange(rows * columns), columns)
    x, y = column - (columns - 1) / 2, (rows - 1) / 2 - row
    return np.column_stack([pitch_m * x, pitch_m * y, np.zeros(rows * columns)])


def direction(azimuth_deg: ArrayLike, elevation_deg: ArrayLike) -> FloatArray:
    """Unit vectors (..., 3). Azimuth turns from +z towards +x, and elevation rises towards +y."""
    azimuth, elevation = np.broadcast_arrays(np.radians(azimuth_deg), np.radians(elevation_deg))
    level = np.cos(elevation)
    return np.stack([level * np.sin(azimuth), np.sin(elevation), level * np.cos(azimuth)], axis=-1)


def direction_of(point_m: ArrayLike) -> FloatArray:
    """The azimuth and elevation of one point, in degrees: the inverse of `direction`."""
    x_m, y_m, z_m = np.asarray(point_m)
    return np.asarray(np.degrees(np.arctan2([x_m, y_m], [z_m, np.hypot(x_m, z_m)])))


def plane_wave(positions_m: FloatArray, towards: FloatArray, frequency_hz: float) -> ComplexArray:
    """The phase (..., N) of each element's path to far points in the directions `towards`."""
    return np.asarray(np.exp(2j * np.pi * (towards @ positions_m.T) / wavelength_m(frequency_hz)))


def spherical_wave(
    positions_m: FloatArray, points_m: ArrayLike, frequency_hz: float
) -> ComplexArray:
    """The free-space amplitude gain (..., N) between each element and `points_m` (..., 3)."""
    offsets_m = np.asarray(points_m)[..., None, :] - positions_m
    wavelengths = np.linalg.norm(offsets_m, axis=-1) / wavelength_m(frequency_hz)
    return np.asarray(np.exp(-2j * np.pi * wavelengths) / (4 * np.pi * wavelengths))
