"""Calibration of a panel whose cells couple. docs/coupling.md describes the method."""

import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from trtc_hw.arrays import (
    ComplexArray,
    FloatArray,
    IntArray,
    complex_array,
    mean_by_label,
    whole_number,
)
from trtc_hw.calibration.coupled_model import CoupledModel, Coupling
from trtc_hw.calibration.fit.coupled.orders import MIN_HELD_OUT, search_orders
from trtc_hw.calibration.fit.log_fit import fit_log
from trtc_hw.calibration.model import Calibration, checked_patterns, patterns_for
from trtc_hw.calibration.plan import MAX_COUPLED_CELLS, pattern_groups
from trtc_hw.calibration.repeats.drift import remove_drift
from trtc_hw.calibration.repeats.scatter import Scatter, scatter_of
from trtc_hw.calibration.repeats.timeline import MIN_REPEATS, Repeats, Timeline
from trtc_hw.errors import InputError
from trtc_hw.units import power_db

MIN_CELLS = 4
MAX_ENTRIES = 2**25  # different patterns x cells x (users + 16), which sets the memory
MIN_PATTERNS_PER_CELL = 2
_ADDITIVE = 'Use the "additive" model.'
_WILD = 7.0  # a reading is wild if its error is this many times the median error,
_HARMLESS = 0.1  # and above this share of the switched field
_RESPONSE_PATTERNS = 16


@dataclass(frozen=True, eq=False)
class PatternReadings:
    """The patterns (rows x cells) read at one probe position, and the readings (rows x users).

    Row order stands for time unless `times_s` is given. `breaks` are the rows at which a resumed
    run began.
    """

    patterns: IntArray
    readings: ComplexArray
    times_s: ArrayLike | None = None
    breaks: Sequence[int] = ()


def check_coupled_covers(
    shape: tuple[int, int] | None,
    state_count: int,
    *,
    tiles: IntArray | None = None,
    power_only: bool = False,
    frequencies: int = 1,
) -> None:
    """Raise `InputError`, with the reason, unless the coupled model covers this bench."""
    if shape is None:
        raise InputError("the coupled model needs the panel's rows and columns")
    cells = whole_number("rows", shape[0], 1) * whole_number("columns", shape[1], 1)
    if power_only:
        reason = "needs complex readings, and these are of power only"
    elif state_count != 2:
        reason = f"covers cells with 2 states, and these have {state_count}"
    elif tiles is not None and len(np.unique(tiles)) < len(tiles):
        reason = "needs each element to switch on its own, and these switch in tiles"
    elif frequencies > 1:
        reason = f"covers one frequency, and this sweep has {frequencies} points"
    elif cells < MIN_CELLS:
        reason = f"needs at least {MIN_CELLS} cells, and this panel has {cells}"
    elif cells > MAX_COUPLED_CELLS:
        reason = (
            f"covers at most {MAX_COUPLED_CELLS} cells, and this panel of {cells:,} is too large "
            "to fit in a reasonable time"
        )
    else:
        return
    raise InputError(f"the coupled model {reason}. {_ADDITIVE}")


def fit_coupled(patterns: ArrayLike, readings: ArrayLike, shape: tuple[int, int]) -> Calibration:
    """Fit the coupled model to patterns (rows x cells) and their complex readings (rows x users).

    Rows are in the order measured, and `shape` is the panel's rows and columns. The result's
    `coupled` is None if the additive model predicts held-out readings as well.
    """
    check_coupled_covers(shape, 2)
    states, values = checked_patterns(patterns, 2), complex_array("readings", readings, ndim=2)
    additive = fit_log(states, values, power_only=False)
    return add_coupling(additive, shape, [PatternReadings(states, values)])


def add_coupling(
    additive: Calibration, shape: tuple[int, int], positions: Sequence[PatternReadings]
) -> Calibration:
    """Fit the coupled model to the readings that `additive` came from, all users together.

    `positions` hold the users in order, and each must have the same set of patterns.
    """
    users, cells, state_count = additive.responses.shape
    check_coupled_covers(shape, state_count, tiles=additive.tiles)
    if math.prod(shape) != cells:
        raise InputError(f"a panel of {shape[0]} x {shape[1]} does not have {cells} elements")
    readings = _Readings.of(positions, frozenset())
    patterns_for(additive, readings.patterns, readings.means)
    _check_pattern_count(len(readings.patterns), cells, users)

    with threadpool_limits(1):  # the matrices are small, and threads would only wait on each other
        found = search_orders(shape, readings.patterns, readings.means, readings.noise)
        wild = readings.wild(found.model)
        if wild and len(readings.patterns) - len(wild) >= _least_patterns(cells):
            readings = _Readings.of(positions, wild)
            found = search_orders(shape, readings.patterns, readings.means, readings.noise)
        else:
            wild = frozenset()
        scores = power_db(found.additive_error), power_db(found.error)
        if not found.beats_additive:
            return replace(additive, coupled=None, coupling=Coupling(0, math.nan, *scores))
        model = found.model
        return replace(
            _described(additive, model, readings, found.unknowns),
            coupling=Coupling(model.order, model.strength_db, *scores, len(wild)),
            holdout_rms_db=found.holdout_rms_db,
            holdout_error_db=found.holdout_error_db,
        )


def _least_patterns(cells: int) -> int:
    return max(MIN_PATTERNS_PER_CELL * cells, cells + MIN_HELD_OUT + 2)


def _check_pattern_count(count: int, cells: int, users: int) -> None:
    least, most = _least_patterns(cells), MAX_ENTRIES // (cells * (users + 16))
    if count < least:
        raise InputError(
            f"the coupled model needs at least {least} different patterns for {cells} cells, and "
            f"there are {count}. About {8 * cells} random patterns give a good fit."
        )
    if count > most:
        raise InputError(
            f"the coupled model can fit at most {most:,} different patterns of {cells} cells and "
            f"{users} user(s), and there are {count:,}. Use fewer patterns or users."
        )


@dataclass(frozen=True, eq=False)
class _Readings:
    """The readings of all positions, with drift and settling taken out."""

    patterns: IntArray  # each pattern once
    groups: Sequence[IntArray]  # by position, as are the rest: each row's index into `patterns`
    values: list[ComplexArray]
    drift_terms: list[FloatArray]

    @classmethod
    def of(cls, positions: Sequence[PatternReadings], without: frozenset[bytes]) -> "_Readings":
        patterns, groups, values, terms = [], [], [], []
        for position in positions:
            states = np.asarray(position.patterns, np.int8)
            used = np.array([row.tobytes() not in without for row in states])
            # Only repeated patterns are compared, so coupling cannot pass for drift.
            alone = len(states) + np.arange(len(states))
            repeats = Repeats(np.where(used, pattern_groups(states), alone))
            timeline = Timeline.of(len(states), position.times_s, position.breaks)
            steadied = remove_drift(position.readings, repeats, timeline)
            distinct, group = np.unique(states[used], axis=0, return_inverse=True)
            patterns.append(distinct)
            groups.append(group)
            values.append(steadied.readings[used])
            terms.append(steadied.terms)
        if not all(np.array_equal(each, patterns[0]) for each in patterns):
            raise InputError("the coupled model needs the same patterns at every probe position")
        return cls(patterns[0], groups, values, terms)

    @cached_property
    def means(self) -> ComplexArray:
        """Patterns x users."""
        return np.hstack(list(map(mean_by_label, self.values, self.groups)))

    @property
    def noise(self) -> FloatArray:
        """Each user's noise power, as the repeats show it; 0 if there are too few."""
        if min(map(len, self.groups)) < len(self.patterns) + MIN_REPEATS:
            return np.zeros(self.means.shape[1])
        return self.scatter(self.means, len(self.patterns)).noise_std ** 2

    def scatter(self, predicted: ComplexArray, unknowns: int) -> Scatter:
        """The noise and the misfit about a prediction (patterns x users)."""
        each = [
            astuple(scatter_of(residuals, groups, unknowns, terms))
            for residuals, groups, terms in zip(
                self._residuals(predicted), self.groups, self.drift_terms, strict=True
            )
        ]
        return Scatter(*np.hstack(each))

    def wild(self, model: CoupledModel) -> frozenset[bytes]:
        """The patterns with a reading that is far further from the model than the others are."""
        wild: set[bytes] = set()
        by_position = self._residuals(model.predict(self.patterns))
        for residuals, groups, values in zip(by_position, self.groups, self.values, strict=True):
            sizes = np.abs(residuals)
            limit = np.maximum(_WILD * np.median(sizes, axis=0), _HARMLESS * values.std(axis=0))
            wild.update(row.tobytes() for row in self.patterns[groups[(sizes > limit).any(axis=1)]])
        return frozenset(wild)

    def _residuals(self, predicted: ComplexArray) -> list[ComplexArray]:
        ends = np.cumsum([values.shape[1] for values in self.values])
        parts = zip(self.values, np.split(predicted, ends[:-1], axis=1), self.groups, strict=True)
        return [values - own[groups] for values, own, groups in parts]


def _described(
    additive: Calibration, model: CoupledModel, readings: _Readings, unknowns: float
) -> Calibration:
    """`additive` with the model, and with the responses and errors that follow from it."""
    unknowns = min(math.ceil(unknowns), len(readings.patterns) - 1)
    scatter = readings.scatter(model.predict(readings.patterns), unknowns)
    responses, leakage = _mean_responses(model)
    # The error of a prediction is shared evenly between the cells.
    std = scatter.total_std * math.sqrt(unknowns / readings.patterns.size)
    return replace(
        additive,
        coupled=model,
        responses=responses,
        leakage=leakage,
        response_std=np.ones(responses.shape) * std[:, None, None],
        leakage_std=std,
        noise_std=scatter.noise_std,
        misfit_std=scatter.misfit_std,
    )


def _mean_responses(model: CoupledModel) -> tuple[ComplexArray, ComplexArray]:
    """The sum over cells that is closest to the model: each cell's mean effect, and the rest.

    Each random pattern is paired with its inverse, which cancels the largest terms of coupling.
    """
    cells = len(model.feed)
    drawn = np.random.default_rng(0).integers(2, size=(_RESPONSE_PATTERNS, cells))
    around = np.vstack([drawn, 1 - drawn])
    flipped = model.predict((around[:, None] ^ np.eye(cells, dtype=int)).reshape(-1, cells))
    unflipped = model.predict(around)
    changes = unflipped[:, None] - flipped.reshape(len(around), cells, -1)
    swings = np.mean(changes * (0.5 - around[:, :, None]), axis=0).T
    drawn = np.random.default_rng(1).integers(2, size=(32 * _RESPONSE_PATTERNS, cells))
    return swings[:, :, None] * [1, -1], model.predict(np.vstack([drawn, 1 - drawn])).mean(axis=0)
