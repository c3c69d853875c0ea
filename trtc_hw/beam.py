"""Where the field across a panel points, from its array factor in free space."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from trtc_hw.arrays import ComplexArray, FloatArray, complex_array, float_array, positive_number
from trtc_hw.errors import InputError
from trtc_hw.geometry import direction, plane_wave, spherical_wave
from trtc_hw.units import power_db, wavelength_m

_GRID_POINTS = 801  # across each direction cosine, so 0.15 degrees near broadside
_BLOCK_ENTRIES = 2**18  # directions x elements at a time, so that a fine map needs little memory


@dataclass(frozen=True)
class Beam:
    """The strongest lobe, and the next one with its level relative to that, if there is one."""

    azimuth_deg: float
    elevation_deg: float
    other_lobe_db: float | None = None
    other_azimuth_deg: float | None = None
    other_elevation_deg: float | None = None


def far_field(
    aperture: ArrayLike,
    elements_m: ArrayLike,
    frequency_hz: float,
    azimuth_deg: ArrayLike,
    elevation_deg: ArrayLike = 0.0,
) -> ComplexArray:
    """The array factor of `aperture` (..., N), the wave that leaves each isotropic element.

    `elements_m` is N x 3. The two angles are broadcast together, and their axes take the place of
    the aperture's last.
    """
    waves, positions_m = complex_array("aperture", aperture), float_array("elements_m", elements_m)
    if positions_m.shape != (*waves.shape[-1:], 3) or waves.shape[-1:] in ((), (0,)):
        raise InputError(
            f"aperture must be ... x N and elements_m N x 3, but their shapes are {waves.shape} "
            f"and {positions_m.shape}"
        )
    positive_number("frequency_hz", frequency_hz)
    return summed_towards(
        waves,
        lambda towards: plane_wave(positions_m, towards, frequency_hz),
        azimuth_deg,
        elevation_deg,
    )


def summed_towards(
    waves: ComplexArray,
    paths: Callable[[FloatArray], ComplexArray],
    azimuth_deg: ArrayLike,
    elevation_deg: ArrayLike,
) -> ComplexArray:
    """The sum of `waves` (..., N) at each angle. `paths` turns unit vectors (M x 3) into M x N."""
    angles = float_array("azimuth_deg", azimuth_deg), float_array("elevation_deg", elevation_deg)
    try:
        towards = direction(*angles)
    except ValueError:
        raise InputError(
            f"the azimuths' shape {angles[0].shape} does not match the elevations', "
            f"{angles[1].shape}"
        ) from None
    flat, size = towards.reshape(-1, 3), max(1, _BLOCK_ENTRIES // waves.shape[-1])
    field = np.empty((*waves.shape[:-1], len(flat)), complex)
    for start in range(0, len(flat), size):
        field[..., start : start + size] = waves @ paths(flat[start : start + size]).T
    return field.reshape(waves.shape[:-1] + towards.shape[:-1])


def beam_of(
    aperture: ComplexArray,
    elements_m: FloatArray,
    frequency_hz: float,
    direction_deg: ArrayLike | None,
    focus_m: ArrayLike | None,
) -> Beam:
    """The lobes of `aperture`, the field that leaves each element (rows x columns).

    It was aimed at `direction_deg` (azimuth, elevation) or at `focus_m` (x, y, z). Of equal lobes,
    the nearest to that aim counts as the strongest. A focused field is taken at the focus's range.
    """
    from scipy.ndimage import maximum_filter

    if focus_m is None:
        aim = direction(*np.asarray(direction_deg))
    else:
        aim = np.asarray(focus_m) / np.linalg.norm(focus_m)
        curvature = spherical_wave(elements_m, focus_m, frequency_hz) / plane_wave(
            elements_m, aim, frequency_hz
        )
        aperture = aperture * curvature.reshape(aperture.shape)
    cosines = np.linspace(-1, 1, _GRID_POINTS)
    x_m, y_m = elements_m[: aperture.shape[1], 0], elements_m[:: aperture.shape[1], 1]
    across, up = (
        np.exp(2j * np.pi * np.outer(cosines, m) / wavelength_m(frequency_hz)) for m in (x_m, y_m)
    )
    right, high = np.meshgrid(cosines, cosines)
    power = np.abs(up @ aperture @ across.T) ** 2 * (np.hypot(right, high) <= 1)
    power *= 1 - 1e-6 * np.hypot(right - aim[0], high - aim[1])
    peaks = np.flatnonzero((power == maximum_filter(power, size=5)) & (power > 0))
    peaks = peaks[np.argsort(-power.flat[peaks])][:2]
    elevation_deg = np.degrees(np.arcsin(high.flat[peaks]))
    ahead = np.sqrt(np.maximum(1 - right.flat[peaks] ** 2 - high.flat[peaks] ** 2, 0))
    main, *others = zip(
        np.degrees(np.arctan2(right.flat[peaks], ahead)).tolist(),
        elevation_deg.tolist(),
        strict=True,
    )
    if not others:
        return Beam(*main)
    return Beam(*main, float(power_db(power.flat[peaks[1]] / power.flat[peaks[0]])), *others[0])
