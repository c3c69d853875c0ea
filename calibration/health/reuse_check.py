"""A quick check that a stored calibration still holds."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from trtc_hw.arrays import ComplexArray, FloatArray, IntArray, complex_array
from trtc_hw.calibration.fit.power_fit import amplitudes_of
from trtc_hw.calibration.health.diagnosis import name_users
from trtc_hw.calibration.model import Calibration, fit_error_power, patterns_for, surface_power
from trtc_hw.errors import InputError
from trtc_hw.units import power_db

CHECK_PATTERNS = 12
HARMLESS_ERROR_DB = -20.0
HARMLESS_GAIN_DB = 1.5
_MIN_PATTERNS = 4
_NOISE_MARGIN = 5.0  # on the error power that noise and the fit's own error explain


@dataclass(frozen=True, eq=False)
class Comparison:
    """How a few new readings compare with a calibration's prediction."""

    agrees: bool  # no change was seen
    conclusive: bool  # False if it agrees, but noise would have hidden even another channel
    error_db: FloatArray  # users: error power over the tiles' power, after a common gain and phase
    gain_db: FloatArray  # users: that common gain
    message: str


def check_patterns(calibration: Calibration, *, seed: int = 0) -> IntArray:
    """Twelve random patterns (patterns x tiles) to measure for `compare`. `seed` fixes them."""
    _, tile_count, state_count = calibration.responses.shape
    # A separate random stream keeps these patterns out of the plan with the same seed.
    rng = np.random.default_rng([seed, 1])
    column = np.arange(CHECK_PATTERNS) % state_count
    offsets = rng.integers(state_count, size=tile_count)
    return np.asarray(
        (rng.permuted(np.tile(column[:, None], tile_count), axis=0) + offsets) % state_count
    )


def compare(
    calibration: Calibration, patterns: ArrayLike, readings: ArrayLike, *, power_only: bool = False
) -> Comparison:
    """Compare readings (patterns x users; linear power if `power_only`) with their prediction.

    Any common phase turn of a user, and a gain change of up to 1.5 dB, is harmless.
    """
    values = amplitudes_of(readings) if power_only else complex_array("readings", readings, ndim=2)
    predicted = calibration.predict(patterns_for(calibration, patterns, values))
    if len(values) < _MIN_PATTERNS:
        raise InputError(f"a check needs at least {_MIN_PATTERNS} patterns, not {len(values)}")
    gain, error = _scaled_error(np.abs(predicted) if power_only else predicted, values)
    if calibration.phase == "ambiguous" and not power_only:
        other_gain, other_error = _scaled_error(predicted.conj(), values)
        gain, error = (
            np.where(other_error < error, other_gain, gain),
            np.minimum(error, other_error),
        )

    fit_error = fit_error_power(calibration)
    explained = sum(
        np.nan_to_num(each)
        for each in (fit_error, calibration.noise_std**2, calibration.misfit_std**2)
    )
    signal = surface_power(calibration) + 1e-300
    allowed = _NOISE_MARGIN * explained + 10 ** (HARMLESS_ERROR_DB / 10) * signal
    gain_doubt = 4 * np.sqrt(explained / (np.sum(np.abs(predicted) ** 2, axis=0) + 1e-300))
    error_db, gain_db = power_db(error) - power_db(signal), power_db(gain**2)
    changed = error > allowed
    rescaled = np.abs(gain_db) > HARMLESS_GAIN_DB + power_db((1 + gain_doubt) ** 2)
    blind = allowed > signal / (4 if power_only else 2)
    if changed.any():
        message = (
            f"The bench has changed for {name_users(changed)}: the readings differ from the "
            f"calibration by up to {error_db[changed].max():.0f} dB of the signal. Calibrate again."
        )
    elif rescaled.any():
        worst_db = max(gain_db[rescaled], key=abs)
        message = (
            f"The level of {name_users(rescaled)} has changed by as much as {worst_db:+.1f} dB. "
            "Check the cables and the source power, or calibrate again."
        )
    elif blind.any():
        message = f"No change shows, but {name_users(blind)} had too little signal to show one."
    else:
        message = f"The bench agrees with the calibration, to {error_db.max():.0f} dB."
    agrees = not (changed.any() or rescaled.any())
    return Comparison(agrees, not (agrees and blind.any()), error_db, gain_db, message)


def _scaled_error(
    predicted: ComplexArray | FloatArray, read: ComplexArray | FloatArray
) -> tuple[FloatArray, FloatArray]:
    """For each column, the size of the best common factor, and the error power that it leaves."""
    power = np.sum(np.abs(predicted) ** 2, axis=0) + 1e-300
    factor = np.sum(read * predicted.conj(), axis=0) / power
    return np.abs(factor), np.sum(np.abs(read - factor * predicted) ** 2, axis=0) / (len(read) - 1)
