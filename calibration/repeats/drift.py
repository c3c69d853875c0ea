"""Drift, steps and settling, from patterns that were read more than once.

The model is `reading[m] = gain(time[m]) * ((1 - share) * x[m] + share * x[m - 1])`, where x
depends on the pattern alone. Nothing is assumed about x, so coupling cannot pass for drift or
settling. The gain's logarithm is a Legendre series in time. Its terms are fitted by Bayesian model
averaging over Gaussian priors of different widths, each weighted by its evidence.
"""

from dataclasses import dataclass

import numpy as np

from trtc_hw.arrays import ComplexArray, FloatArray
from trtc_hw.calibration.repeats.timeline import MIN_REPEATS, Repeats, Timeline
from trtc_hw.errors import InputError

_MAX_DEGREE = 16
_MAX_SHARE = 0.45  # From one half on, undoing the settling is unstable.
_MAX_ITERATIONS = 30
# The priors' widths, in units of one reading's relative noise. No drift has half of all weight.
_SIZES = np.array([0.5, 1.5, 5, 15, 50, 200, 1e3, 1e4, 1e6, 1e9])
_CURVATURES = np.array([1e-9, 1e-9, 0.03, 0.15, 0.6])  # of the quadratic term, over the slope
_FREE = 1e9
# No term is likely beyond these, in radians, nepers and shares. They bound a fit to pure noise.
_PHASE_LIMIT, _GAIN_LIMIT, _SHARE_LIMIT = 3.0, 0.3, 0.5


@dataclass(frozen=True)
class Steadied:
    """The readings that a settled bench would have given at the end of the run."""

    readings: ComplexArray  # rows x columns
    terms: FloatArray  # columns, as are the rest: the real parameters spent on the correction
    drift_deg: FloatArray
    drift_db: FloatArray
    settling_share: FloatArray
    settling_std: FloatArray


def remove_drift(
    readings: ComplexArray, repeats: Repeats, timeline: Timeline, *, has_phase: bool = True
) -> Steadied:
    """Find the gain and the settling share that make repeated readings agree, and undo them.

    Without `has_phase` the readings are amplitudes, and only their gain is followed.
    """
    columns, part = readings.shape[1], timeline.part
    unknown = np.full(columns, np.nan)
    if repeats.count < MIN_REPEATS:
        steps = _first_steps(readings, repeats, timeline)
        stepped = readings * np.exp(steps[-1] - steps[part])
        return Steadied(stepped, np.zeros(columns), unknown, unknown, unknown, unknown)

    shapes, priors = _drift_shapes(repeats, timeline)
    sees_drift = shapes.shape[1] > part[-1]
    weights = np.zeros((shapes.shape[1], columns), dtype=complex)  # of the gain's logarithm
    if sees_drift and has_phase:
        weights[part[-1]] = 1j * _first_slope(readings, repeats, timeline)
    steps = _first_steps(readings / np.exp(shapes @ weights), repeats, timeline)
    weights[: part[-1]] = np.diff(steps, axis=0)

    share, spent = np.zeros(columns), np.zeros((3, columns))
    power = np.mean(np.abs(readings) ** 2, axis=0) + 1e-200
    values = repeats.count * (2 if has_phase else 1)
    for _ in range(_MAX_ITERATIONS):
        miss, by_weight, by_share = _linearised(
            readings / np.sqrt(power), shapes, weights, share, repeats, timeline
        )
        before = miss
        blocks = [(by_weight, weights.real, priors, _GAIN_LIMIT)]
        if has_phase:
            share_priors = np.append(np.full(len(_SIZES), 1e-9), _SIZES)[:, None]
            blocks.append((1j * by_weight, weights.imag, priors, _PHASE_LIMIT))
            blocks.append((by_share, share[None], share_priors, _SHARE_LIMIT))
        for index, (slopes, terms, sizes, limit) in enumerate(blocks):
            freedom = np.maximum(values - spent.sum(axis=0) + spent[index], 2)
            step, spent[index] = _averaged_step(miss, slopes, terms.T, sizes, limit, freedom)
            terms += step.T  # a view of `weights` or `share`
            miss = miss - np.einsum("crt,ct->cr", slopes, step)
        if np.all(_energy(miss - before) <= 1e-4 * _energy(miss) + 1e-22):
            break

    log_gain = shapes @ weights
    level = readings / np.exp(log_gain)
    variance = _energy(miss) / np.maximum(values - spent.sum(axis=0), 1)
    share_std = np.sqrt(variance / (_energy(by_share[..., 0]) + 1e-200))
    late_share = _late_share(readings / np.exp(steps[part]), repeats)
    is_late = late_share > 0
    sees_phase = sees_drift and has_phase
    return Steadied(
        readings=_settled(level, share, timeline),
        terms=spent.sum(axis=0),
        drift_deg=np.degrees(timeline.spans(log_gain.imag)) if sees_phase else unknown,
        drift_db=20 / np.log(10) * timeline.spans(log_gain.real) if sees_drift else unknown,
        settling_share=np.where(is_late, late_share, share) if has_phase else unknown,
        settling_std=np.where(is_late, 0.1, share_std) if has_phase else unknown,
    )


def _energy(values: ComplexArray) -> FloatArray:
    return np.asarray(np.sum(np.abs(values) ** 2, axis=1))


def _first_slope(readings: ComplexArray, repeats: Repeats, timeline: Timeline) -> FloatArray:
    """A first phase slope, by grid search up to ten turns: Gauss-Newton would not reach so far."""
    within = timeline.part[repeats.earlier] == timeline.part[repeats.later]
    earlier, later = repeats.earlier[within], repeats.later[within]
    slopes = np.linspace(-10 * np.pi, 10 * np.pi, 401)
    turns = np.exp(-1j * np.outer(slopes, timeline.position[later] - timeline.position[earlier]))
    old, new = readings[earlier], readings[later]
    total = _energy(old.T) + _energy(new.T)
    misses = total - 2 * (turns @ (new * old.conj())).real
    # Evenly spaced repeats alias whole turns, so take the smallest slope that fits well.
    is_dip = (misses <= np.roll(misses, 1, axis=0)) & (misses <= np.roll(misses, -1, axis=0))
    is_good = is_dip & (misses <= 2 * misses.min(axis=0) + 0.02 * total)
    gentlest = np.where(is_good, np.abs(slopes)[:, None], np.inf).argmin(axis=0)
    is_clear = (len(later) >= MIN_REPEATS) & (4 * misses.min(axis=0) < _energy((new - old).T))
    return np.where(is_clear, slopes[gentlest], 0)


def _first_steps(readings: ComplexArray, repeats: Repeats, timeline: Timeline) -> ComplexArray:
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
        ratio = (_energy(new.T) + 1e-200) / (_energy(old.T) + 1e-200)
        turn = np.angle(np.sum(new * old.conj(), axis=0))
        steps[index] = np.clip(np.log(ratio) / 2, -3, 3) + 1j * turn
    return steps


def _drift_shapes(repeats: Repeats, timeline: Timeline) -> tuple[FloatArray, FloatArray]:
    """The shapes in time (rows x shapes), all zero at the end, and their priors (priors x shapes).

    Steps come first. A slope, its changes at the breaks, and curves follow, as far as the repeats
    can see them: patterns read twice in quick succession see none.
    """
    position, part = timeline.position, timeline.part
    after = [(part >= index).astype(float) for index in range(1, part[-1] + 1)]
    bends = [(position - position[rows.argmax()]) * rows for rows in after]
    degree = min(repeats.count // 2, _MAX_DEGREE)
    slope, *curves = np.polynomial.legendre.legvander(position, degree).T[1:]
    shapes = np.column_stack([*after, slope, *bends, *curves])
    repeated = shapes[repeats.rows]
    changes = repeated - repeats.mean(repeated, np.ones((len(repeated), 1))).real
    is_seen = np.sum(changes**2, axis=0) > np.var(shapes, axis=0)
    is_seen[len(after) :] &= is_seen[len(after)]
    is_seen[: len(after)] = True

    falloff = np.append(np.ones(len(bends)), (2 / np.arange(2, degree + 1)) ** 2)
    relative = np.column_stack([np.ones(len(_CURVATURES)), np.outer(_CURVATURES, falloff)])
    drifting = np.concatenate([size * relative for size in _SIZES])
    priors = np.concatenate([np.full_like(drifting, 1e-9), drifting])
    priors = np.column_stack([np.full((len(priors), len(after)), _FREE), priors])
    return (shapes - shapes[-1])[:, is_seen], priors[:, is_seen]


def _settled(readings: ComplexArray, share: FloatArray, timeline: Timeline) -> ComplexArray:
    """Take the previous pattern out of each reading. The first of a part is left as it is."""
    share = np.clip(share, 0, _MAX_SHARE)
    carried = np.zeros(readings.shape)
    carried[timeline.followers] = share
    # The recursion x[m] = own[m] + factor[m] * x[m - 1], by doubling its reach.
    settled, factor, reach = readings / (1 - carried), -carried / (1 - carried), 1
    while reach < len(readings) and np.abs(factor).max() > 1e-12:
        settled[reach:] += factor[reach:] * settled[:-reach]
        factor[reach:] = factor[reach:] * factor[:-reach]
        reach *= 2
    return np.asarray(settled)


def _linearised(
    readings: ComplexArray,
    shapes: FloatArray,
    weights: ComplexArray,
    share: FloatArray,
    repeats: Repeats,
    timeline: Timeline,
) -> tuple[ComplexArray, ComplexArray, ComplexArray]:
    """The repeats' disagreement (columns x rows), and its slopes by the weights and the share."""
    rows, gain = repeats.rows, np.exp(shapes @ weights)
    level = readings / gain
    previous = _settled(level, share, timeline)[rows - np.isin(rows, timeline.followers)]
    own, trust = level[rows] - share * previous, np.abs(gain[rows]) ** 2
    mean = repeats.mean(own, trust)
    expected = mean + share * previous
    slopes = np.concatenate([expected[..., None] * shapes[rows, None], previous[..., None]], axis=2)
    slopes = (slopes - repeats.mean(slopes, trust[..., None])) * gain[rows, :, None]
    slopes = slopes.swapaxes(0, 1)
    return ((own - mean) * gain[rows]).T, slopes[..., :-1], slopes[..., -1:]


def _averaged_step(
    miss: ComplexArray,
    slopes: ComplexArray,
    terms: FloatArray,
    priors: FloatArray,
    limit: float,
    freedom: FloatArray,
) -> tuple[FloatArray, FloatArray]:
    """A Gauss-Newton step (columns x terms) to the mean over priors, weighted by their evidence.

    A steady bench then spends almost no terms, and a drifting one as many as it needs.
    It also returns the effective number of terms.
    """
    sizes, counts = np.unique(priors, axis=0, return_counts=True)
    target = miss + np.einsum("crt,ct->cr", slopes, terms)
    normal = (slopes.conj().swapaxes(1, 2) @ slopes).real[:, None]
    projected = np.einsum("crt,cr->ct", slopes.conj(), target).real[:, None, :, None]
    precision = sizes**-2 + (_energy(miss) / freedom / limit**2)[:, None, None] + 1e-12
    damped = normal + precision[..., None] * np.eye(terms.shape[1])
    inverse = np.linalg.inv(damped)  # columns x priors x terms x terms
    estimates = (inverse @ projected)[..., 0]
    total = _energy(target)[:, None]
    left = np.maximum(total - np.sum(estimates * projected[..., 0], axis=2), 1e-14 * total + 1e-30)
    volume = np.linalg.slogdet(damped)[1] - np.log(precision).sum(axis=2)
    evidence = np.log(counts) - (volume + freedom[:, None] * np.log(left)) / 2
    belief = np.exp(evidence - np.logaddexp.reduce(evidence, axis=1, keepdims=True))
    spent = np.sum(belief * np.sum(inverse * normal, axis=(2, 3)), axis=1)
    return np.einsum("cp,cpt->ct", belief, estimates) - terms, spent


def _late_share(readings: ComplexArray, repeats: Repeats) -> FloatArray:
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
