"""Random user channels, after "Numerical Results" in Guo et al., arXiv 2507.18733."""

import math

import numpy as np

from trtc_hw.arrays import ComplexArray, FloatArray
from trtc_hw.geometry import element_positions_m, plane_wave
from trtc_hw.units import wavelength_m

PANEL_ABOVE_USERS_M = 4.5 - 1.5
RICIAN_FACTOR_DB = 5.0
PATH_LOSS_EXPONENT = 3.6
GAIN_AT_1_M_DB = -30.0  # The paper gives no value for its C_0.


def complex_normal(rng: np.random.Generator, *shape: int) -> ComplexArray:
    """Circular Gaussian draws of unit power."""
    return np.asarray(rng.normal(scale=math.sqrt(0.5), size=(*shape, 2)) @ np.array([1, 1j]))


def draw_user_positions_m(rng: np.random.Generator, users: int, radius_m: float) -> FloatArray:
    """K x 3, uniform over the half disc in front of the panel and below it."""
    area_share, turn = rng.random((users, 2)).T
    range_m, azimuth = radius_m * np.sqrt(area_share), np.pi * (turn - 0.5)
    height_m = np.full(users, -PANEL_ABOVE_USERS_M)
    return np.column_stack([range_m * np.sin(azimuth), height_m, range_m * np.cos(azimuth)])


def rician_channels(
    rng: np.random.Generator,
    elements_m: FloatArray,
    users_m: FloatArray,
    frequency_hz: float,
    path_loss_exponent: float = PATH_LOSS_EXPONENT,
    rician_factor_db: float = RICIAN_FACTOR_DB,
) -> ComplexArray:
    """K x N: a plane wave towards each user, plus scattering, under distance-law path loss."""
    distance_m = np.linalg.norm(users_m, axis=1, keepdims=True)
    direct = plane_wave(elements_m, users_m / distance_m, frequency_hz)
    factor = 10 ** (rician_factor_db / 10)
    fading = (math.sqrt(factor) * direct + complex_normal(rng, *direct.shape)) / math.sqrt(
        factor + 1
    )
    gain = 10 ** (GAIN_AT_1_M_DB / 10) * distance_m**-path_loss_exponent
    return np.asarray(np.sqrt(gain) * fading)


def paper_channels(
    rng: np.random.Generator,
    elements: int = 16,
    users: int = 4,
    radius_m: float = 100.0,
    path_loss_exponent: float = PATH_LOSS_EXPONENT,
    rician_factor_db: float = RICIAN_FACTOR_DB,
) -> ComplexArray:
    """One K x N draw of the paper's scene, on the squarest panel of half-wavelength pitch."""
    rows = max(d for d in range(1, math.isqrt(elements) + 1) if elements % d == 0)
    frequency_hz = 1e9  # Any value will do, since the pitch follows it.
    elements_m = element_positions_m(rows, elements // rows, wavelength_m(frequency_hz) / 2)
    users_m = draw_user_positions_m(rng, users, radius_m)
    return rician_channels(
        rng, elements_m, users_m, frequency_hz, path_loss_exponent, rician_factor_db
    )
