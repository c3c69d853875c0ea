"""What a fit leaves over: noise, misfit, and the score on held-out patterns."""

from dataclasses import dataclass

import numpy as np

from trtc_hw.arrays import ComplexArray, FloatArray, IntArray, sum_by_label
from trtc_hw.calibration.repeats.timeline import MIN_REPEATS
from trtc_hw.units import power_db

_FALSE_ALARM = 1e-5  # the chance that noise alone is reported as misfit
_FALSE_DOUBT = 1e-2  # the chance that noise alone is left out of the estimate of noise


@dataclass(frozen=True)
class Scatter:
    noise_std: FloatArray
    misfit_std: FloatArray
    total_std: FloatArray  # of one reading about the model: the scale of the standard errors


def scatter_of(
    residuals: ComplexArray | FloatArray, groups: IntArray, unknowns: int, drift_terms: FloatArray
) -> Scatter:
    """Split the residuals (rows x columns) into noise, which repeats show, and misfit.

    `unknowns` counts complex parameters if the residuals are complex, and real ones if not.
    """
    from scipy.special import fdtri

    parts = 2 if np.iscomplexobj(residuals) else 1
    counts = np.bincount(groups)
    sums = sum_by_label(residuals, groups)
    within = np.sum(np.abs(residuals - (sums / counts[:, None])[groups]) ** 2, axis=0)
    between = np.sum(np.abs(sums) ** 2 / counts[:, None], axis=0)
    repeats, spare = len(groups) - len(counts), len(counts) - unknowns
    unknown = np.full(residuals.shape[1], np.nan)
    if repeats + spare < 1:
        return Scatter(unknown, unknown, unknown)
    noise_freedom = np.maximum(repeats - drift_terms / parts, min(repeats, 1))
    pooled = (within + between) / (noise_freedom + spare)
    if repeats < MIN_REPEATS or spare < 1:
        return Scatter(np.sqrt(pooled), unknown, np.sqrt(pooled))
    noise, lack = within / noise_freedom, between / spare
    misfits, doubtful = (
        lack > noise * fdtri(parts * spare, parts * noise_freedom, 1 - chance)
        for chance in (_FALSE_ALARM, _FALSE_DOUBT)
    )
    return Scatter(
        noise_std=np.sqrt(np.where(doubtful, noise, pooled)),
        misfit_std=np.sqrt(np.where(misfits, lack - noise, 0)),
        total_std=np.sqrt(np.where(doubtful, lack, pooled)),
    )


def holdout_scores(
    predicted: ComplexArray | FloatArray, read: ComplexArray | FloatArray
) -> tuple[FloatArray, FloatArray]:
    """For each column, the RMS difference of power in dB, and error power over reading power."""
    if len(read) == 0:
        return np.full(read.shape[1], np.nan), np.full(read.shape[1], np.nan)
    power = np.abs(read) ** 2
    difference_db = power_db(np.abs(predicted) ** 2) - power_db(power)
    error = np.sum(np.abs(predicted - read) ** 2, axis=0)
    return (
        np.sqrt(np.mean(difference_db**2, axis=0)),
        power_db(error) - power_db(power.sum(axis=0)),
    )
