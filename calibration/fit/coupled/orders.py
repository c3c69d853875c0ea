"""Choose the coupled model's order and start, by the error on held-out readings."""

from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from trtc_hw.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from trtc_hw.calibration.coupled_model import CoupledModel
from trtc_hw.calibration.fit.coupled.descent import Descent
from trtc_hw.calibration.fit.coupled.start import starts
from trtc_hw.calibration.repeats.scatter import holdout_scores

MIN_HELD_OUT = 6
_HELD_OUT_SHARE = 1 / 8
_MAX_LEVERAGE = 0.95  # a pattern's leverage is 1 if a fit cannot do without it
_BETTER = 0.8  # each higher order must lower the held-out error power to this share
_NEAR_NOISE = 2.0  # no higher order is tried once the error power is within this factor of noise
_LEAST_NOISE = 1e-7  # of the switched field, since the fit works in single precision
# Above these shares of the switched field, order 3 is tried, and then another start.
_FINE, _GOOD = 10 ** (-35 / 10), 10 ** (-27 / 10)
_STARTS = 3
_MAX_STEPS, _LAST_STEPS = 25, 4  # of each trial fit, and of the final fit to all readings
_STEPS_IN_ALL = 40  # no other start is tried after this many
_STALLED = 0.02  # a fit ends after two steps that each lower its cost by less than this share


@dataclass(frozen=True, eq=False)
class Found:
    """The best coupled model, fitted to all readings, and its scores before it saw them all."""

    model: CoupledModel
    unknowns: float  # the parameters that each user's readings decide
    error: FloatArray  # users, as are the rest: held-out error power over the switched field's
    additive_error: FloatArray
    holdout_rms_db: FloatArray
    holdout_error_db: FloatArray

    @property
    def beats_additive(self) -> bool:
        return bool(np.log(self.error / self.additive_error).mean() < np.log(_BETTER))


def search_orders(
    shape: tuple[int, int], patterns: IntArray, readings: ComplexArray, noise: FloatArray
) -> Found:
    """Fit `readings` (patterns x users), whose noise power is `noise` (users), or 0 if unknown."""
    # The fit works in units of each user's switched field.
    centre, scale = readings.mean(axis=0), readings.std(axis=0) + 1e-150
    values, noise = (readings - centre) / scale, np.maximum(noise / scale**2, _LEAST_NOISE)
    held_out = _held_out(patterns, max(int(_HELD_OUT_SHARE * len(patterns)), MIN_HELD_OUT))
    trials = _Trials(patterns, values, held_out, noise)
    for one_port, two_ports in islice(starts(shape, *trials.fitted), _STARTS):
        trials.add(one_port)
        if not trials.reached(0):
            model = trials.add(two_ports)
            if not trials.reached(_FINE):
                trials.add(
                    replace(model, by_offset=np.pad(model.by_offset, ((0, 1), (0, 0), (0, 0))))
                )
        if trials.reached(_GOOD) or trials.steps > _STEPS_IN_ALL:
            break

    error, best = trials.best
    predicted = best.model.predict(patterns[held_out]) * scale + centre
    best.use(patterns, values)
    _converge(best, _LAST_STEPS)
    paths, direct = best.model.paths * scale[:, None], best.model.direct * scale + centre
    design = np.column_stack([np.ones(len(patterns)), patterns])
    additive = np.linalg.lstsq(design[~held_out], values[~held_out])[0]
    return Found(
        replace(best.model, paths=paths, direct=direct),
        best.unknowns,
        error,
        trials.error_of(design[held_out] @ additive),
        *holdout_scores(predicted, readings[held_out]),
    )


class _Trials:
    """Fits to most of the readings, each scored on the rest."""

    def __init__(
        self, patterns: IntArray, readings: ComplexArray, held_out: BoolArray, noise: FloatArray
    ) -> None:
        self.fitted = patterns[~held_out], readings[~held_out]
        self._scored, self._noise = (patterns[held_out], readings[held_out]), noise
        self.steps, self._least = 0, np.inf

    def add(self, start: CoupledModel) -> CoupledModel:
        """Fit from `start`, and keep the fit if it is the best. A higher order needs a margin."""
        # The repeats give only a rough figure for the noise, so the fit may find less.
        fit = Descent(start, *self.fitted, self._noise / 2)
        _converge(fit, _MAX_STEPS)
        self.steps += fit.steps
        error = self.error_of(fit.model.predict(self._scored[0]))
        if (score := np.log(error / _BETTER**start.order).mean()) < self._least:
            self.best, self._least = (error, fit), score
        return fit.model

    def reached(self, share: float) -> bool:
        """Whether the best fit's error is within noise and this share of the switched field."""
        return bool(np.mean(self.best[0] / (share + _NEAR_NOISE * self._noise)) < 1)

    def error_of(self, predicted: ComplexArray) -> FloatArray:
        error = np.mean(np.abs(predicted - self._scored[1]) ** 2, axis=0)
        return np.asarray(np.maximum(error, _LEAST_NOISE))


def _held_out(patterns: IntArray, wanted: int) -> BoolArray:
    """Up to `wanted` random rows, without which the others still determine an additive fit."""
    basis = np.linalg.qr(np.column_stack([np.ones(len(patterns)), patterns]))[0]
    held_out, inverse = np.zeros(len(patterns), bool), np.eye(basis.shape[1])
    for row in np.random.default_rng(0).permutation(len(patterns)):
        solved = inverse @ basis[row]
        if (leverage := basis[row] @ solved) < _MAX_LEVERAGE:
            inverse += np.outer(solved, solved) / (1 - leverage)
            held_out[row] = True
            if held_out.sum() == wanted:
                break
    return held_out


def _converge(fit: Descent, steps: int) -> None:
    stalls = 0
    for _ in range(steps):
        stalls = stalls + 1 if fit.step() < _STALLED else 0
        if stalls == 2:
            return
