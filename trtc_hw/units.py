"""Conversions between SI and the logarithmic units of the lab."""

import numpy as np
from numpy.typing import ArrayLike

from trtc_hw.arrays import FloatArray
from trtc_hw.errors import InputError

SPEED_OF_LIGHT_M_S = 299_792_458.0


def dbm_to_w(power_dbm: float) -> float:
    if not power_dbm <= 1000:
        raise InputError(f"{power_dbm:g} dBm is no power: the limit is 1000 dBm")
    return float(10 ** (power_dbm / 10) / 1000)


def power_db(ratio: ArrayLike) -> FloatArray:
    """A power ratio in dB. Zero gives -300 dB, so that results stay valid JSON."""
    return np.asarray(10 * np.log10(np.maximum(ratio, 1e-30)))


def wavelength_m(frequency_hz: float) -> float:
    return SPEED_OF_LIGHT_M_S / frequency_hz
