"""Checks that each point of a triggered sweep belongs to its pattern. docs/triggering.md has why.

Each pattern is played twice, in mirrored blocks such as ABBA CDEEDC. A shift moves a pattern's two
points to different neighbours, so the two disagree wherever a point is out of place. Random
patterns, the markers, stand among the caller's, whose neighbours may be too alike to show a shift.

Values are shaped (parameters, points). They are real if the readings have no phase.
"""

from dataclasses import dataclass

import numpy as np

from trtc_hw.arrays import BoolArray, ComplexArray, FloatArray, IntArray

Values = ComplexArray | FloatArray

# The patterns in a block. In longer blocks, drift would come between a pattern's two points. The
# sizes are mixed at random, since a shift by a whole block would fit blocks of one size.
_BLOCK_SIZES = 2, 3
# A marker follows this many patterns, and the last. Between markers that are much further apart,
# a shift could grow to a whole block unseen; closer ones take more of the sweep.
_MARKER_SPACING = 8
# The most chance that noise fails a sound sweep. A lower one lets larger errors pass, so it is
# raised on a bench that has just shown a fault, where a needless repeat is the lesser risk.
_FALSE_ALARM, _WARY_FALSE_ALARM = 1e-5, 0.1
# A reading may vary by this share of its own size, beyond the noise. With none, a very quiet bench
# would fail for the slightest unsteadiness; with much more, different patterns would look equal.
_JITTER = 0.002
# Drift may change the gain by this share from one point to the next. Without a limit, a wrong point
# in a short sweep could pass for drift, and a tight one fails sweeps that only drifted.
_MOST_DRIFT = 0.01
# The patterns' variance must be this many times the noise's. Near 1, noise alone would pass and no
# shift could show; a high ratio refuses weak benches that could be checked.
_LEAST_CONTRAST = 3.0
# A squared step above this many medians is left out of the noise. Complex Gaussian noise passes it
# once in a million (2^-20); a low limit understates the noise, and a high one lets spikes in.
_WILD_STEP = 20
_TINY = 1e-100


@dataclass(frozen=True, eq=False)
class Noise:
    variance: FloatArray  # of one point, (parameters, 1)
    points: float  # the estimate is as good as one from this many independent points

    @classmethod
    def of(cls, repeats: Values) -> "Noise":
        """From a sweep of one pattern, which no shift can spoil. Drift and wild points drop out."""
        steps = np.abs(np.diff(repeats)) ** 2 / 2
        usual = steps <= _WILD_STEP * np.median(steps, axis=1, keepdims=True)
        # Successive steps share a point, which makes three of them worth two.
        return cls(np.mean(steps, axis=1, keepdims=True, where=usual), 2 / 3 * steps.shape[1])


def which_are_markers(count: int) -> BoolArray:
    """For each of `count` patterns and their markers, in order, whether it is a marker."""
    ends = [*range(_MARKER_SPACING, count, _MARKER_SPACING), count]
    return np.insert(np.zeros(count, bool), ends, True)


def most_patterns(points: int) -> int:
    """The most patterns that fit a sweep of this many points, with their markers."""
    return points // 2 * _MARKER_SPACING // (_MARKER_SPACING + 1)


def mirrored_order(count: int, rng: np.random.Generator) -> IntArray:
    """The pattern, of `count`, that each point of a sweep plays."""
    ends = np.cumsum(rng.choice(_BLOCK_SIZES, count))
    blocks = np.split(np.arange(count), ends[ends < count])
    return np.concatenate([part for block in blocks for part in (block, block[::-1])])


def places_of(order: IntArray) -> IntArray:
    """(2, patterns): the first and the second point of each pattern."""
    return np.argsort(order, kind="stable").reshape(-1, 2).T


def pairs_agree(sweep: Values, order: IntArray, noise: Noise, wary: bool = False) -> bool:
    """Whether each pattern's two points differ only by noise and a steady drift.

    Runs of 1, 2, 4 and more pairs are each tested, since a long run shows a shift that noise hides
    in each of its pairs. Each parameter is tested alone: a VNA may fill its traces in turn.
    """
    from scipy.special import fdtri

    first, second = places_of(order)
    mean, change = (sweep[:, first] + sweep[:, second]) / 2, sweep[:, second] - sweep[:, first]
    variance = 2 * (noise.variance + _JITTER**2 * np.abs(mean) ** 2) + _TINY
    misses = np.abs(_without_drift(change, (second - first) * mean, variance)) ** 2 / variance
    totals = np.pad(np.cumsum(misses, axis=1), ((0, 0), (1, 0)))
    dimensions = 2 if np.iscomplexobj(sweep) else 1
    runs = [2**power for power in range(len(first).bit_length())]
    chance = (_WARY_FALSE_ALARM if wary else _FALSE_ALARM) / (misses.size * len(runs))
    for run in runs:
        limit = fdtri(dimensions * run, dimensions * noise.points, 1 - chance)
        if np.max(totals[:, run:] - totals[:, :-run]) > run * limit:
            return False
    return True


def shows_patterns(values: Values, noise: Noise) -> BoolArray:
    """For each parameter, whether these patterns' readings differ by enough for a shift to show."""
    spread = np.mean(np.abs(np.diff(values)) ** 2, axis=1) / 2  # a variance that drift cannot raise
    return np.asarray(spread > _LEAST_CONTRAST * noise.variance[:, 0])


def strongest(values: Values) -> int:
    """The point at which the weakest parameter is strongest, each against its own mean."""
    sizes = np.abs(values) + _TINY
    return int((sizes / sizes.mean(axis=1, keepdims=True)).min(axis=0).argmax())


def _without_drift(change: Values, per_rate: Values, variance: FloatArray) -> Values:
    """Take out the multiple of `per_rate` that fits `change` best, as far as drift could."""
    weights = per_rate.conj() / variance
    rate = np.sum(weights * change, axis=1) / (np.sum(weights * per_rate, axis=1).real + _TINY)
    rate *= _MOST_DRIFT / np.maximum(np.abs(rate), _MOST_DRIFT)
    return np.asarray(change - rate[:, None] * per_rate)
