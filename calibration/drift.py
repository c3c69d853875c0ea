"""Drift, steps and settling, from patterns that were read more than once.

The model is `reading[m] = gain(time[m]) * ((1 - share) * x[m] + share * x[m - 1])`, where x
depends on the pattern alone. It assumes nothing of how, so coupling cannot pass for either.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from trtc_hw.arrays import ComplexArray, FloatArray, IntArray, float_array, int_array
from trtc_hw.errors import InputError

MIN_REPEATS = 6
_MAX_DEGREE = 10
_MAX_SHARE = 0.45  # From one half on, undoing the settling is unstable.
_KEEP_ABOVE = 6.0  # A term counts from this squared ratio to its standard error.
_PRIOR_STD = {"phase": 3.0, "gain": 0.5, "share": 1.0}  # Only these hold a lost signal's fit still.
_ITERATIONS = 30


@dataclass(frozen=True)
class Steadied:
    """The readings that a settled bench would have given at the end of the run."""

    readings: ComplexArray  # rows x columns
    terms: FloatArray  # columns, as are the rest: the real parameters spent on the correction
    drift_deg: FloatArray
    drift_db: FloatArray
    settling_share: FloatArray
    settling_std: FloatArray


@dataclass(frozen=True)
class Timeline:
    """When each row was read, with the pauses of a resumed run cut out."""

    position: FloatArray  # from -1 to 1
    part: IntArray  # counts the breaks before each row

    @classmethod
    def of(cls, rows: int, times_s: ArrayLike | None, breaks: ArrayLike) -> "Timeline":
        starts = int_array("breaks", breaks, ndim=1)
        if np.any((starts < 0) | (starts > rows)):
            raise InputError(f"breaks must be rows from 0 to {rows}, not {starts.tolist()}")
        is_start = np.isin(np.arange(1, rows), starts)
        times = float_array("times_s", np.arange(rows) if times_s is None else times_s, ndim=1)
        if len(times) != rows:
            raise InputError(f"there are {rows} readings, but {len(times)} times")
        gaps = np.where(is_start, 0, np.diff(times))
        if np.any(gaps < 0):
            raise InputError(f"times_s runs backwards at row {np.argmax(gaps < 0) + 1}")
        elapsed = np.append(0, np.cumsum(gaps if gaps.any() else np.ones(rows - 1)))
        return cls(2 * elapsed / (elapsed[-1] or 1) - 1, np.append(0, np.cumsum(is_start)))

    def spans(self, values: FloatArray) -> FloatArray:
        """The widest range of each column within one part of the run."""
        parts = np.split(values, np.flatnonzero(np.diff(self.part)) + 1)
        return np.asarray(np.max([np.ptp(part, axis=0) for part in parts], axis=0))


class _Repeats:
    """The rows whose pattern was read more than once, sorted by pattern."""

    def __init__(self, groups: IntArray) -> None:
        rows = np.flatnonzero(np.bincount(groups)[groups] > 1)
        self.rows = rows[np.argsort(groups[rows], kind="stable")]
        _, self._starts, self._group = np.unique(
            groups[self.rows], return_index=True, return_inverse=True
        )
        self.count = len(rows) - len(self._starts)
        follows = np.diff(self._group) == 0
        self.earlier, self.later = self.rows[:-1][follows], self.rows[1:][follows]

    def mean(self, values: ComplexArray, weights: FloatArray) -> ComplexArray:
        """For each of `rows`, the weighted mean over its pattern's rows."""
        totals = np.add.reduceat(values * weights, self._starts)
        return np.asarray((totals / np.add.reduceat(weights, self._starts))[self._group])


def steady(
    readings: ComplexArray, groups: IntArray, timeline: Timeline, *, has_phase: bool = True
) -> Steadied:
    """Find the gain and the settling share that make repeated readings agree, and undo them.

    Without `has_phase` the readings are amplitudes, and only their gain is followed.
    """
    repeats, columns = _Repeats(groups), readings.shape[1]
    steps = _first_steps(readings, repeats, timeline)
    if repeats.count < MIN_REPEATS:
        unknown = np.full(columns, np.nan)
        stepped = readings * np.exp(steps[-1] - steps[timeline.part])
        return Steadied(stepped, np.zeros(columns), unknown, unknown, unknown, unknown)

    shapes = _drift_shapes(timeline, repeats.count if has_phase else repeats.count // 2)
    units, kinds = ([1j, 1], ["phase", "gain"]) if has_phase else ([1], ["gain"])
    basis = np.kron(shapes, units).astype(complex)  # rows x terms of the logarithm of the gain
    prior_std = [_PRIOR_STD[kind] for kind in ["share", *kinds * shapes.shape[1]]]
    terms = np.zeros((columns, len(prior_std)))  # the settling share, then the basis's weights
    jumps = np.diff(steps, axis=0).T
    jump_terms = np.stack([jumps.imag, jumps.real], axis=2) if has_phase else jumps.real
    terms[:, 1 : 1 + jumps.shape[1] * len(units)] = jump_terms.reshape(columns, -1)

    freedom = max(len(units) * repeats.count - len(prior_std), 1)
    floor = 1e-24 * np.mean(np.abs(readings) ** 2, axis=0) + 1e-200
    for _ in range(_ITERATIONS):
        residual, slopes = _linearised(readings, basis, terms, repeats, timeline)
        slopes[:, :, 0] *= has_phase
        before = terms
        terms, kept, share_std = _shrunk_step(residual, slopes, terms, prior_std, freedom, floor)
        if np.abs(terms - before).max() < 1e-8 + 0.02 * np.min(share_std) * has_phase:
            break

    log_gain = basis @ terms[:, 1:].T
    share, unknown = terms[:, 0], np.full(columns, np.nan)
    if has_phase:
        late_share = _late_share(readings / np.exp(steps[timeline.part]), repeats)
        share_std = np.where(late_share > 0, 0.1, share_std)
        share = np.where(late_share > 0, late_share, share)
    return Steadied(
        readings=_settled(readings / np.exp(log_gain), terms[:, 0], timeline),
        terms=kept,
        drift_deg=np.degrees(timeline.spans(log_gain.imag)) if has_phase else unknown,
        drift_db=20 / np.log(10) * timeline.spans(log_gain.real),
        settling_share=share if has_phase else unknown,
        settling_std=share_std if has_phase else unknown,
    )


def _first_steps(readings: ComplexArray, repeats: _Repeats, timeline: Timeline) -> ComplexArray:
    """A first log gain of each part (parts x columns), from its repeats of earlier parts' rows."""
    part = timeline.part
    steps = np.zeros((part[-1] + 1, readings.shape[1]), dtype=complex)
    for index in range(1, len(steps)):
        links = (part[repeats.later] == index) & (part[repeats.earlier] < index)
        if not links.any():
            raise InputError(
                f"no pattern from before the break at row {np.argmax(part == index)} was read "
                "again after it, so its step is unknown; measure ProbePlan.resumed(row)"
            )
        earlier = repeats.earlier[links]
        old, new = readings[earlier] / np.exp(steps[part[earlier]]), readings[repeats.later[links]]
        old_power, new_power = (np.sum(np.abs(x) ** 2, axis=0) + 1e-200 for x in (old, new))
        turn = np.angle(np.sum(new * old.conj(), axis=0))
        steps[index] = np.clip(np.log(new_power / old_power) / 2, -3, 3) + 1j * turn
    return steps


def _drift_shapes(timeline: Timeline, repeat_count: int) -> FloatArray:
    """Rows x shapes, the likeliest first: steps, a slope, changes of slope, then curves."""
    position, part = timeline.position, timeline.part
    after = [part >= index for index in range(1, part[-1] + 1)]
    bends = [(position - position[rows][0]) * rows for rows in after]
    degree = min(max(repeat_count // 4, 1), _MAX_DEGREE)
    slope, *curves = np.polynomial.legendre.legvander(position, degree).T[1:]
    shapes = np.column_stack([*after, slope, *bends, *curves])
    return np.asarray(shapes - shapes[-1])


def _settled(readings: ComplexArray, share: FloatArray, timeline: Timeline) -> ComplexArray:
    """Take the previous pattern out of each reading. The first of a part is left as it is."""
    share = np.clip(share, 0, _MAX_SHARE)
    settled = readings.copy()
    if share.any():
        for row in np.flatnonzero(np.diff(timeline.part) == 0) + 1:
            settled[row] = (readings[row] - share * settled[row - 1]) / (1 - share)
    return settled


def _linearised(
    readings: ComplexArray,
    basis: ComplexArray,
    terms: FloatArray,
    repeats: _Repeats,
    timeline: Timeline,
) -> tuple[FloatArray, FloatArray]:
    """The disagreement of the repeats (columns x values), and its slope by each term."""
    rows, share = repeats.rows, terms[:, 0]
    gain = np.exp(basis @ terms[:, 1:].T)
    level = readings / gain
    before = np.maximum(rows - 1, 0)
    before = np.where(timeline.part[before] == timeline.part[rows], before, rows)
    previous = _settled(level, share, timeline)[before]
    own = level[rows] - share * previous
    weights = np.abs(gain[rows]) ** 2
    mean = repeats.mean(own, weights)
    expected = mean + share * previous
    slopes = np.concatenate([previous[..., None], expected[..., None] * basis[rows, None]], axis=2)
    slopes = (slopes - repeats.mean(slopes, weights[..., None])) * gain[rows, :, None]
    residual = (own - mean) * gain[rows]
    return (
        np.concatenate([residual.real, residual.imag]).T,
        np.concatenate([slopes.real, slopes.imag]).swapaxes(0, 1),
    )


def _shrunk_step(
    residual: FloatArray,
    slopes: FloatArray,
    terms: FloatArray,
    prior_std: list[float],
    freedom: int,
    floor: FloatArray,
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """A Gauss-Newton step that drops what noise explains, so a steady bench loses nothing.

    Returns the new terms, how many were kept, and the standard error of the first.
    """
    target = residual + np.einsum("cvt,ct->cv", slopes, terms)
    normal, projected = slopes.swapaxes(1, 2) @ slopes, np.einsum("cvt,cv->ct", slopes, target)
    least = 1e-12 * np.trace(normal, axis1=1, axis2=2)[:, None, None] * np.eye(len(prior_std))
    variance = np.sum(residual**2, axis=1) / freedom + floor
    for _ in range(2):  # The prior's weight follows the noise, which follows the fit.
        damped = normal + least + variance[:, None, None] * np.diag(np.power(prior_std, -2.0))
        full = np.linalg.solve(damped, projected[..., None])
        variance = np.sum((target - (slopes @ full)[..., 0]) ** 2, axis=1) / freedom + floor

    # Backward elimination: drop the least significant term until all that remain count.
    covariance, estimate = np.linalg.inv(damped), full[..., 0]
    share_std = np.sqrt(variance * covariance[:, 0, 0])
    kept, each = np.ones(terms.shape, dtype=bool), np.arange(len(terms))
    for _ in prior_std:
        spread = np.where(kept, np.diagonal(covariance, axis1=1, axis2=2), 1)
        score = np.where(kept, estimate**2 / (spread * variance[:, None]), np.inf)
        worst = score.argmin(axis=1)
        drop = score[each, worst] < _KEEP_ABOVE
        link = covariance[each, worst]
        pull = link * (drop / spread[each, worst])[:, None]
        estimate = estimate - pull * estimate[each, worst, None]
        covariance = covariance - pull[:, :, None] * link[:, None, :]
        kept[each, worst] &= ~drop
    return estimate * kept, kept.sum(axis=1).astype(float), share_std


def _late_share(readings: ComplexArray, repeats: _Repeats) -> FloatArray:
    """The settling share where it is so large that readings follow the pattern before; else 0.

    The readings that come after two repeats then agree better than the repeats themselves.
    """
    usable = repeats.later < len(readings) - 1
    earlier, later = repeats.earlier[usable], repeats.later[usable]
    same, after = (
        np.linalg.norm(readings[later + lag] - readings[earlier + lag], axis=0) for lag in (0, 1)
    )
    is_late = same > after * np.exp(3 / np.sqrt(len(later)))  # over 4 standard errors of the ratio
    return np.where(is_late, same / (same + after + 1e-200), 0)
