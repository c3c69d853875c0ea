"""Calibration from complex readings, at one frequency or across a sweep."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from trtc_hw.arrays import BoolArray, ComplexArray, IntArray, complex_array
from trtc_hw.calibration.fit.regression import Design
from trtc_hw.calibration.model import Calibration, check_reading_count, checked_tiles
from trtc_hw.calibration.plan import ProbePlan, pattern_groups
from trtc_hw.calibration.repeats.drift import remove_drift
from trtc_hw.calibration.repeats.scatter import holdout_scores, scatter_of
from trtc_hw.calibration.repeats.timeline import Repeats, Timeline


def fit_complex(
    plan: ProbePlan,
    readings: ArrayLike,
    *,
    tiles: ArrayLike | None = None,
    times_s: ArrayLike | None = None,
    breaks: Sequence[int] = (),
) -> Calibration:
    """Fit the readings (rows x users) of a plan, with drift and settling taken out.

    `tiles` is the tile of each element. Row order stands for time unless `times_s` is given.

    A resumed run needs extra readings: go on with `plan = plan.resumed(rows_done)`, and fit that
    plan, which knows its breaks. `breaks` marks further rows at which phase and gain may have
    stepped; they rest on the plan's own references alone, and are refused if none spans them.
    """
    values = complex_array("readings", readings, ndim=2)
    return fit_sweep(plan, values[:, :, None], tiles=tiles, times_s=times_s, breaks=breaks)[0]


def fit_sweep(
    plan: ProbePlan,
    readings: ArrayLike,
    *,
    tiles: ArrayLike | None = None,
    times_s: ArrayLike | None = None,
    breaks: Sequence[int] = (),
) -> tuple[Calibration, ...]:
    """As `fit_complex`, for rows x users x frequencies. Each frequency gets a calibration."""
    values = complex_array("readings", readings, ndim=3)
    check_reading_count(values, len(plan.patterns))
    return fit_patterns(
        Design(plan.patterns, plan.state_count, orthogonal=True),
        values,
        plan.roles == "check",
        checked_tiles(tiles, plan.patterns.shape[1]),
        Timeline.of(len(values), times_s, [*plan.breaks, *breaks]),
    )


def fit_patterns(
    design: Design, readings: ComplexArray, held_out: BoolArray, tiles: IntArray, timeline: Timeline
) -> tuple[Calibration, ...]:
    """Score a fit without the held-out rows, then fit all rows."""
    patterns, groups = design.patterns, pattern_groups(design.patterns)
    repeats = Repeats(groups)
    sweep = [remove_drift(point, repeats, timeline) for point in np.moveaxis(readings, 2, 0)]
    values = np.concatenate([point.readings for point in sweep], axis=1)

    trial = design.of_rows(~held_out)
    predicted = values[held_out]
    if held_out.any():
        predicted = trial.predict(trial.solve(values[~held_out]), patterns[held_out])
    rms_db, error_db = holdout_scores(predicted, values[held_out])

    coefficients = design.solve(values)
    residuals = values - design.predict(coefficients, patterns)
    drift_terms = np.concatenate([point.terms for point in sweep])
    scatter = scatter_of(residuals, groups, design.unknowns, drift_terms)
    responses = design.responses(coefficients)
    leakage_variance, response_variance = design.variances()
    return tuple(
        Calibration(
            responses=responses[users],
            leakage=coefficients[0, users],
            tiles=tiles,
            response_std=scatter.total_std[users, None, None] * np.sqrt(response_variance),
            leakage_std=scatter.total_std[users] * np.sqrt(leakage_variance),
            noise_std=scatter.noise_std[users],
            holdout_rms_db=rms_db[users],
            holdout_error_db=error_db[users],
            drift_deg=point.drift_deg,
            phase="measured",
            drift_db=point.drift_db,
            settling_share=point.settling_share,
            settling_std=point.settling_std,
            misfit_std=scatter.misfit_std[users],
        )
        for point, users in zip(sweep, np.arange(len(rms_db)).reshape(len(sweep), -1), strict=True)
    )
