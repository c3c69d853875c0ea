"""Calibration from power readings, for receivers that give no phase."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from trtc_hw.arrays import BoolArray, ComplexArray, FloatArray, IntArray, float_array
from trtc_hw.calibration.fit.conjugate import resolve_by_cell
from trtc_hw.calibration.fit.phase_retrieval import Retrieval
from trtc_hw.calibration.fit.regression import Design
from trtc_hw.calibration.model import Calibration, check_reading_count, checked_tiles
from trtc_hw.calibration.plan import ProbePlan, pattern_groups
from trtc_hw.calibration.repeats.drift import remove_drift
from trtc_hw.calibration.repeats.scatter import holdout_scores, scatter_of
from trtc_hw.calibration.repeats.timeline import Repeats, Timeline
from trtc_hw.cell import Cell
from trtc_hw.errors import InputError

_LEAST_CONTRAST = 2.0  # the variance of the amplitudes, over what the fit leaves of it


def fit_power(
    plan: ProbePlan,
    power: ArrayLike,
    *,
    tiles: ArrayLike | None = None,
    cell: Cell | None = None,
    times_s: ArrayLike | None = None,
    breaks: Sequence[int] = (),
) -> Calibration:
    """Fit the linear power readings (rows x users) of a plan made with `power_only=True`.

    Each user's common phase is arbitrary, and the result is "ambiguous" unless `cell` has states
    that tell the channel from its conjugate. The other options are those of `fit_complex`.
    """
    if not plan.power_only:
        raise InputError("this plan has too few patterns for power readings; plan with power_only")
    amplitudes = amplitudes_of(power)
    check_reading_count(amplitudes, len(plan.patterns))
    return fit_amplitudes(
        Design(plan.patterns, plan.state_count),
        amplitudes,
        plan.roles == "check",
        checked_tiles(tiles, plan.patterns.shape[1]),
        Timeline.of(len(amplitudes), times_s, [*plan.breaks, *breaks]),
        cell,
    )


def amplitudes_of(power: ArrayLike) -> FloatArray:
    values = float_array("power", power, ndim=2)
    if np.any(values < 0):
        raise InputError("power readings must be linear, not in dB, but some are negative")
    return np.sqrt(values)


def fit_amplitudes(
    design: Design,
    amplitudes: FloatArray,
    held_out: BoolArray,
    tiles: IntArray,
    timeline: Timeline,
    cell: Cell | None,
) -> Calibration:
    """Score a fit without the held-out rows, then refit with all rows."""
    groups = pattern_groups(design.patterns)
    steadied = remove_drift(amplitudes.astype(complex), Repeats(groups), timeline, has_phase=False)
    values = np.abs(steadied.readings)
    trial, final = Retrieval(design.of_rows(~held_out)), Retrieval(design)
    scales = np.sqrt(np.mean(values**2, axis=0))
    first = np.zeros((design.unknowns, len(scales)), dtype=complex)
    coefficients, variances = first.copy(), []
    for user, scale in enumerate(scales):
        own = values[:, user] / (scale or 1)
        starts = trial.candidates(own[~held_out], np.random.default_rng(0))
        start = trial.polish(own[~held_out], starts[:, 0])
        best = final.polish(own, start)
        first[:, user], coefficients[:, user] = scale * start, scale * best
        variances.append(design.variances_from(final.covariance(best)))

    rms_db, error_db = holdout_scores(np.abs(final.readings(first))[held_out], values[held_out])
    fitted = final.readings(coefficients)
    scatter = scatter_of(values - np.abs(fitted), groups, 2 * design.unknowns - 1, steadied.terms)
    share, share_std = _settling(values, fitted, timeline, 2 * design.unknowns)
    leakage_variance, response_variance = map(np.array, zip(*variances, strict=True))
    responses = design.responses(coefficients)
    response_std = scatter.total_std[:, None, None] * np.sqrt(response_variance)
    # Pure noise has an amplitude too, and the fit would give it responses that look significant.
    is_noise = values.var(axis=0) < _LEAST_CONTRAST * scatter.total_std**2
    response_std[is_noise] = np.maximum(response_std, np.abs(responses))[is_noise]
    calibration = Calibration(
        responses=responses,
        leakage=coefficients[0],
        tiles=tiles,
        response_std=response_std,
        leakage_std=scatter.total_std * np.sqrt(leakage_variance),
        noise_std=np.sqrt(2) * scatter.noise_std,  # An amplitude shows half of the noise's power.
        holdout_rms_db=rms_db,
        holdout_error_db=error_db,
        drift_deg=steadied.drift_deg,
        phase="ambiguous",
        drift_db=steadied.drift_db,
        settling_share=share,
        settling_std=share_std,
        misfit_std=np.sqrt(2) * scatter.misfit_std,
    )
    return calibration if cell is None else resolve_by_cell(calibration, cell)


def _settling(
    amplitudes: FloatArray, fitted: ComplexArray, timeline: Timeline, unknowns: int
) -> tuple[FloatArray, FloatArray]:
    """The share of the previous pattern that the residuals hold, and its standard error."""
    rows = timeline.followers
    residuals = amplitudes[rows] - np.abs(fitted[rows])
    previous = fitted[rows - 1] - fitted.mean(axis=0)
    pull = (previous * np.exp(-1j * np.angle(fitted[rows]))).real
    # The fit has absorbed part of this regressor, as it would of any random one.
    freedom = max(len(rows) - unknowns, 1)
    energy = np.sum(pull**2, axis=0) * freedom / len(rows) + 1e-300
    ratio = np.sum(pull * residuals, axis=0) / energy
    left = np.maximum(np.sum(residuals**2, axis=0) - ratio**2 * energy, 0)
    return ratio / (1 + np.abs(ratio)), np.sqrt(left / freedom / energy)
