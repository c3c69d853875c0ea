"""Finding wild readings: spikes, dropouts and others that a second reading would not repeat.

Repeats of a pattern decide which readings are wild, so a panel that the model fits badly cannot
pass for them. A model only says which patterns are worth reading again. A log cannot be read
again, so there the model decides.

Unless its comment derives a constant's value, take it as found by trial on the simulated bench.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice, zip_longest

import numpy as np

from trtc_hw.arrays import BoolArray, ComplexArray, FloatArray, IntArray, mean_by_label
from trtc_hw.calibration.fit.phase_retrieval import Retrieval
from trtc_hw.calibration.fit.regression import Design
from trtc_hw.calibration.repeats.drift import remove_drift
from trtc_hw.calibration.repeats.timeline import Repeats, Timeline

# A reading within this share of the signal is never wild. A smaller share has a quiet bench read
# again for slight drift, and a larger one lets errors into the fit.
HARMLESS_SHARE = 0.05
# The vote is taken at these shares in turn. Gross errors go first, so that they cannot bend the
# drift estimate against which the smaller ones are judged.
_SHARES = (0.6, 0.25, 0.1, HARMLESS_SHARE, HARMLESS_SHARE)
# A log's harmless share is larger, since only the model judges it. A small share would drop sound
# readings of cells that couple, and a large one keeps wild ones.
_LOG_HARMLESS_SHARE = 0.2
# This is about the chance that Gaussian noise alone costs one user's log a reading. A higher one
# drops sound readings, and a much lower one misses wild ones in a short log.
_LOG_FALSE_ALARM = 1e-5
# A log may lose a third of its spare rows, and at most a tenth of all rows plus a few. Losing more
# would leave too few to judge the noise by, and a lower limit leaves outliers to mask one another.
_LOG_SPARE_PER_OUTLIER, _LOG_ROWS_PER_OUTLIER, _LOG_EXTRA_OUTLIERS = 3, 10, 4
# A row stays out only if its squared error is this many times its variance, which noise reaches
# about 6 times in a million (e^-12). A lower limit loses sound rows, and a higher one puts wild
# rows back.
_LOG_OUTLIER_VARIANCES = 12
# The search for suspects takes cubic time, so it stops at 4,096 responses and the leakage. Above
# that, only extreme readings are doubted.
_MAX_SEARCHED_UNKNOWNS = 4097
# Three matching readings confirm a value, since two dropouts also match, and two more are needed if
# it is extreme or was contradicted. Each further one costs a reading for every suspect.
_AGREEING, _MORE_IF_DOUBTED = 3, 2
# A reading may miss its repeats, or a prediction, by this many median misses; amplitudes alone have
# longer tails, and get the third limit. Gaussian noise passes each less than once in a million
# readings, so lower limits doubt sound readings, and higher ones only miss wild ones.
_REPEAT_MEDIANS, _PREDICTION_MEDIANS, _AMPLITUDE_MEDIANS = 5, 4.5, 8
# A median of few distances may be low by chance, so the limit widens, to twice its size at this
# many. Much more widening would hide wild readings among few repeats.
_FEW_DISTANCES = 6
# A row is a suspect if it misses the fit by this many median distances between repeats. A lower
# limit spends readings on noise, and a higher one leaves small wild errors in.
_SUSPECT_MEDIANS = 4
# A gain, or a phase retrieval, is fitted up to this often, each time without the last fit's
# outliers. One fit alone is bent by them, and each further one takes time.
_GAIN_ROUNDS, _RETRIEVAL_ROUNDS = 3, 4
# The first retrieval leaves out amplitudes above this many medians, since a spike would bend it. A
# much lower limit would also drop sound, strong readings.
_FIRST_FIT_MEDIANS = 4
# Later retrievals use only rows within this share of the limit, since a wild row pulls the fit
# towards itself and so looks milder. A much smaller share leaves too few rows to fit.
_REFIT_SHARE = 0.6
# A retrieval with few rows to spare widens its limit by at most the inverse of this. At zero the
# limit could be infinite, and a large share would doubt sound rows of a short plan.
_LEAST_SPARE_SHARE = 0.05
# A reading is extreme if it lies this many spreads from the middle, or below this share of the
# usual size. Milder limits spend readings on ordinary beams and nulls, and stricter ones overlook
# spikes and dropouts.
_SPIKE_SPREADS, _DROPOUT_SHARE = 6, 0.03


@dataclass(frozen=True, eq=False)
class Vote:
    """What the repeats say of each reading."""

    values: ComplexArray  # rows x users, with drift taken out
    groups: IntArray  # rows: equal for readings of one pattern
    has_phase: bool
    wild: BoolArray  # rows: outvoted by other readings of its pattern
    disputed: BoolArray  # rows: its pattern's readings disagree, and there is no majority
    support: IntArray  # rows: how many readings of its pattern agree
    noise: FloatArray  # users: the median distance between repeats; NaN without any

    @property
    def sound(self) -> BoolArray:
        return ~(self.wild | self.disputed)

    @property
    def readings_needed(self) -> IntArray:
        """For each row, how many more readings must agree to confirm it against a model."""
        contradicted = np.bincount(self.groups)[self.groups] > self.support
        return np.maximum(
            _AGREEING + _MORE_IF_DOUBTED * (contradicted | _extreme(self.values)) - self.support, 0
        )


def vote(values: ComplexArray, groups: IntArray, timeline: Timeline, has_phase: bool) -> Vote:
    """Compare the repeats among `values` (rows x users); amplitudes only, without `has_phase`."""
    values = values if has_phase else np.abs(values).astype(complex)
    found = _counted(_without_steps(values, groups, timeline), groups, has_phase, _SHARES[0])
    used = None
    for share in _SHARES[1:]:
        if used is None or not np.array_equal(used, found.sound):
            used = found.sound
            repeats = Repeats(np.where(used, groups, len(groups) + np.arange(len(groups))))
            level = remove_drift(values, repeats, timeline, has_phase=has_phase).readings
        found = _counted(level, groups, has_phase, share)
    return found


def unlike_prediction(found: Vote, predicted: ComplexArray | None, use_phase: bool) -> IntArray:
    """The rows that are far from `predicted` (rows x users), at any one gain, worst first."""
    if predicted is None:
        return np.flatnonzero(_extreme(found.values) & found.sound)
    read, model = (v if use_phase else np.abs(v) for v in (found.values, predicted))
    kept = np.broadcast_to(found.sound[:, None], read.shape) & ~_extreme(read)[:, None]
    for _ in range(_GAIN_ROUNDS):
        power = np.sum(kept * np.abs(model) ** 2, axis=0) + 1e-300
        miss = np.abs(read - np.sum(kept * read * model.conj(), axis=0) / power * model)
        limit = (_PREDICTION_MEDIANS if use_phase else _AMPLITUDE_MEDIANS) * np.median(miss, axis=0)
        limit = np.maximum(limit, HARMLESS_SHARE * _size(read)) + 1e-300
        kept = found.sound[:, None] & (miss <= limit)
    excess = (miss / limit).max(axis=1)
    order = np.argsort(-excess)
    return np.asarray(order[(excess[order] > 1) & found.sound[order]])


def unlike_fit(found: Vote, patterns: IntArray, state_count: int) -> IntArray:
    """The unconfirmed rows that are far from a fit to the other `patterns`, worst first."""
    rows, means = _by_pattern(found, found.sound)
    design, unconfirmed = Design(patterns[rows], state_count), found.readings_needed[rows] > 0
    extreme = np.flatnonzero(_extreme(means) & unconfirmed)
    if design.unknowns > _MAX_SEARCHED_UNKNOWNS:
        return np.asarray(rows[extreme])
    if not found.has_phase:
        excess = _amplitude_excess(design, means.real, HARMLESS_SHARE) * unconfirmed
        order = np.argsort(-excess)
        return np.asarray(rows[order[excess[order] > 1]])
    deleting, least = _Deletions(design), HARMLESS_SHARE * _spread(means)
    by_user = []
    for user, noise in enumerate(found.noise):
        steps = islice(
            deleting.steps(means[:, user], unconfirmed), (design.rows - design.unknowns) // 2
        )
        by_user.append(
            [
                s.row
                for s in steps
                if s.drop > (_SUSPECT_MEDIANS * noise) ** 2 and s.size > least[user]
            ]
        )
    ranked = [row for rank in zip_longest(*by_user) for row in rank if row is not None]
    return np.asarray(rows[list(dict.fromkeys([*ranked[:1], *extreme, *ranked] if ranked else []))])


def wild_in_log(found: Vote, patterns: IntArray, state_count: int) -> BoolArray:
    """The rows of a log to leave out. Its patterns must determine the channel."""
    sound, means = _by_pattern(found, found.sound)
    rows = np.concatenate([sound, np.flatnonzero(found.disputed)])
    values = np.concatenate([means, found.values[found.disputed]])
    design, unconfirmed = Design(patterns[rows], state_count), found.support[rows] == 1
    wild = found.wild.copy()
    if found.has_phase:
        deleting = _Deletions(design)
        for column, spread in zip(values.T, _spread(values), strict=True):
            wild[rows[deleting.outliers(column, unconfirmed, _LOG_HARMLESS_SHARE * spread)]] = True
    else:
        wild[rows] = unconfirmed & (_amplitude_excess(design, values.real, _LOG_HARMLESS_SHARE) > 1)
    return wild


@dataclass(frozen=True)
class _Step:
    row: int
    drop: float  # in the sum of squared residuals
    left: float  # of that sum
    size: float  # the distance of the row's reading from what the other rows predict


class _Deletions:
    """Leaving rows out of a least-squares fit one by one, by updates of its hat matrix."""

    def __init__(self, design: Design) -> None:
        self._matrix = design.regressors(design.patterns)
        self._solved = self._matrix @ design.inverse_gram
        self._leverage = np.sum(self._solved * self._matrix, axis=1)
        self._spare = design.rows - design.unknowns

    def steps(self, values: ComplexArray, allowed: BoolArray) -> Iterator[_Step]:
        """At each step, leave out the allowed row with the largest studentised residual."""
        residuals, free = self._residuals(values), 1 - self._leverage
        updates = np.zeros((0, len(values)))
        while (usable := allowed & (free > 1e-6)).any():
            drops = np.abs(residuals) ** 2 / np.where(usable, free, np.inf)
            row = int(np.argmax(np.where(usable, drops, -1)))
            size = abs(residuals[row]) / free[row]
            update = (self._column(row) - updates[:, row] @ updates) / np.sqrt(free[row])
            residuals = residuals - update * (update @ residuals)
            free, updates = free - update**2, np.vstack([updates, update])
            yield _Step(row, float(drops[row]), float(np.sum(np.abs(residuals) ** 2)), size)

    def outliers(self, values: ComplexArray, allowed: BoolArray, least: float) -> IntArray:
        """The generalised ESD test (Rosner, Technometrics 25, 1983) on complex residuals.

        It looks past steps that are not significant, since outliers mask one another.
        """
        most = min(
            self._spare // _LOG_SPARE_PER_OUTLIER,
            _LOG_EXTRA_OUTLIERS + len(values) // _LOG_ROWS_PER_OUTLIER,
        )
        steps, count = list(islice(self.steps(values, allowed), most)), 0
        for number, step in enumerate(steps, 1):
            if step.size > least and self._significant(step.drop, step.left, number):
                count = number
        rows = np.array([step.row for step in steps[:count]], dtype=int)
        if not count:
            return rows
        # An early step may have taken a sound row, which the later ones show to be so.
        columns = np.column_stack([self._column(row) for row in rows])
        inverse = np.linalg.inv(columns[rows])
        sizes = np.abs(inverse @ self._residuals(values)[rows])
        noise = steps[count - 1].left / (self._spare - count)
        return np.asarray(
            rows[(sizes > least) & (sizes**2 > _LOG_OUTLIER_VARIANCES * noise * np.diag(inverse))]
        )

    def _significant(self, drop: float, left: float, deleted: int) -> bool:
        chance = (left / (left + drop + 1e-300)) ** (self._spare - deleted)
        return bool(chance * len(self._matrix) < _LOG_FALSE_ALARM)

    def _column(self, row: int) -> FloatArray:
        """One column of the matrix that turns readings into residuals."""
        column = -self._matrix @ self._solved[row]
        column[row] += 1
        return np.asarray(column)

    def _residuals(self, values: ComplexArray) -> ComplexArray:
        parts = np.column_stack([values.real, values.imag])
        return np.asarray((parts - self._matrix @ (self._solved.T @ parts)) @ np.array([1, 1j]))


def _amplitude_excess(design: Design, amplitudes: FloatArray, harmless_share: float) -> FloatArray:
    """For each row, its largest miss of a phase retrieval, over the limit for a sound reading."""
    excess = np.zeros(amplitudes.shape)
    for user, column in enumerate(amplitudes.T):
        own = column / (np.median(column) + 1e-300)
        kept, fitted = own < _FIRST_FIT_MEDIANS, None
        for _ in range(_RETRIEVAL_ROUNDS):
            part = design.of_rows(kept)
            if np.linalg.matrix_rank(part.gram, hermitian=True) < part.unknowns:
                break
            retrieval = Retrieval(part)
            if fitted is None:
                fitted = retrieval.candidates(own[kept], np.random.default_rng(0))[:, 0]
            fitted = retrieval.polish(own[kept], fitted)
            miss = np.abs(own - np.abs(design.predict(fitted[:, None], design.patterns)[:, 0]))
            # The fit has used up some of the residuals' freedom, so they understate the noise.
            spare_share = max(1 - 2 * part.unknowns / part.rows, _LEAST_SPARE_SHARE)
            limit = max(_AMPLITUDE_MEDIANS * float(np.median(miss)) / spare_share, harmless_share)
            excess[:, user], before = miss / limit, kept
            kept = miss <= _REFIT_SHARE * limit
            if np.array_equal(kept, before) or not (miss > _REFIT_SHARE * limit).any():
                break
    return np.asarray(excess.max(axis=1))


def _counted(values: ComplexArray, groups: IntArray, has_phase: bool, share: float) -> Vote:
    """Count the readings of each pattern that lie near its most central one."""
    sizes, centres = np.bincount(groups), np.arange(len(groups))
    order = np.argsort(groups, kind="stable")
    scale = _size(values) + 1e-300
    for rows in np.split(order, np.cumsum(sizes)[:-1]):
        if len(rows) > 2:
            centres[rows] = rows[
                np.argmin((np.abs(values[rows] - complex_median(values[rows])) / scale).max(1))
            ]
        elif len(rows) == 2:
            centres[rows] = rows[0]
    distance, others = np.abs(values - values[centres]), centres != np.arange(len(groups))
    noise = np.median(distance[others], axis=0) if others.any() else np.full(len(scale), np.nan)
    medians = _REPEAT_MEDIANS if has_phase else _AMPLITUDE_MEDIANS
    limit = medians * (1 + _FEW_DISTANCES / max(others.sum(), 1)) * np.nan_to_num(noise)
    least = share * np.maximum(np.minimum(np.abs(values), np.abs(values[centres])), _spread(values))
    agrees = np.all(distance <= np.maximum(limit, least), axis=1)
    support = np.bincount(groups, agrees).astype(int)[groups]
    majority = 2 * support > sizes[groups]
    return Vote(values, groups, has_phase, majority & ~agrees, ~majority, support, noise)


def _without_steps(values: ComplexArray, groups: IntArray, timeline: Timeline) -> ComplexArray:
    """Take out the median step in gain and phase at each pause of a resumed run."""
    values, repeats, part = values.copy(), Repeats(groups), timeline.part
    for index in range(1, part[-1] + 1):
        links = (part[repeats.later] == index) & (part[repeats.earlier] < index)
        if links.any():
            ratios = values[repeats.earlier[links]] / (values[repeats.later[links]] + 1e-150)
            values[part == index] *= complex_median(ratios)
    return values


def _by_pattern(found: Vote, used: BoolArray) -> tuple[IntArray, ComplexArray]:
    """The first used row of each pattern, and the mean of its used readings."""
    rows = np.flatnonzero(used)
    _, first, groups = np.unique(found.groups[rows], return_index=True, return_inverse=True)
    return rows[first], mean_by_label(found.values[rows], groups)


def _extreme(values: ComplexArray) -> BoolArray:
    """Rows with a reading far above all others, or next to nothing."""
    spikes = np.abs(values - complex_median(values)) > _SPIKE_SPREADS * _spread(values)
    return np.asarray((spikes | (np.abs(values) < _DROPOUT_SHARE * _size(values))).any(axis=1))


def complex_median(values: ComplexArray) -> ComplexArray:
    return np.asarray(np.median(values.real, axis=0) + 1j * np.median(values.imag, axis=0))


def _size(values: ComplexArray) -> FloatArray:
    return np.asarray(np.median(np.abs(values), axis=0))


def _spread(values: ComplexArray) -> FloatArray:
    """The median distance of each column from its middle: the size of what the panel switches."""
    return _size(values - complex_median(values))
