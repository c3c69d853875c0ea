"""Checks that each point of a triggered sweep belongs to its pattern. docs/triggering.md has why.

Each pattern is played twice, in mirrored blocks such as ABBA CDEEDC. A shift moves a pattern's two
points to different neighbours, so the two disagree wherever a point is out of place. Random
patterns, the markers, stand among the caller's, whose neighbours may be too alike to show a shift.
Both points can be wrong by the same amount, so after a failed sweep a third is taken: ABBAAB.

Values are shaped (parameters, points). They are real if the readings have no phase.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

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
# allowed only while the triggers are known to be sound. Else a needless repeat is the lesser risk.
_FALSE_ALARM, _WARY_FALSE_ALARM = 1e-5, 0.1
# A reading may always vary by this share of its own size, beyond the noise that was measured. With
# none, a very quiet bench would fail for the slightest unsteadiness.
_JITTER = 0.002
# The noise is measured again at a power this many times above or below those already tried. Nearer
# levels would say little that is new, and cost a sweep each.
_STRONGER, _WEAKER = 1.2, 4.0
# The noise of weak points is taken as up to this many times what was measured, since that figure
# may be low by chance. For magnitudes it is doubled: near a null they hide half of their noise.
_FLOOR_MARGIN = 1.5
# Drift may change the gain by this share from one point to the next. Without a limit, a wrong point
# in a short sweep could pass for drift, and a tight one fails sweeps that only drifted.
_MOST_DRIFT = 0.01
# The patterns' variance must be this many times the noise's. Near 1, noise alone would pass and no
# shift could show; a high ratio refuses weak benches that could be checked.
_LEAST_CONTRAST = 3.0
# A squared step above this many medians is left out of the noise. Complex Gaussian noise passes it
# once in a million (2^-20); a low limit understates the noise, and a high one lets spikes in.
# Magnitudes have a longer tail, and get twice the limit.
_WILD_STEP = 20
# In measuring the noise, drift is taken as steady over this many points, as in the shortest sweeps.
# Over many more, a drift that changes its rate would pass for noise, and shifts could hide in that.
_STEADY_POINTS = 16
_TINY = 1e-100


@dataclass(frozen=True, eq=False)
class Noise:
    """How well a point repeats. Arrays are (parameters, 1).

    Trace noise, phase noise and cable flex grow with the level. So the variance rises from `floor`
    at no power to `strong` at the power `top`, and nothing is assumed beyond that.
    """

    floor: FloatArray
    strong: FloatArray
    bottom: FloatArray  # the least power at which the noise was measured
    top: FloatArray  # the greatest
    points: float  # each estimate is as good as one from this many independent points
    wild_share: float  # of the points, counting those that are wild in any parameter

    @classmethod
    def of(cls, repeats: Values) -> "Noise":
        """From a sweep of one pattern, which no shift can spoil. Drift and wild points drop out."""
        variances, wild_shares, limit = [], [], _WILD_STEP * 2 / _dimensions(repeats)
        # Slow changes part a pattern's two points the more, the further apart they are.
        for gap in range(1, 2 * max(_BLOCK_SIZES), 2):
            steps = repeats[:, gap:] - repeats[:, :-gap]
            per_rate = gap * (repeats[:, gap:] + repeats[:, :-gap]) / 2
            sizes = np.abs(steps) ** 2
            usual = sizes <= limit * np.median(sizes, axis=1, keepdims=True)
            spread, count = np.where(usual, 1, np.inf), usual.shape[1]
            parts = np.array_split(np.arange(count), max(count // _STEADY_POINTS, 1))
            steady = [_without_drift(steps[:, p], per_rate[:, p], spread[:, p]) for p in parts]
            sizes = np.abs(np.hstack(steady)) ** 2
            variances.append(np.mean(sizes, axis=1, keepdims=True, where=usual) / 2)
            wild_shares.append(1 - np.sqrt(usual.all(axis=0).mean()))  # A step has two points.
        variance = np.max(variances, axis=0) + _TINY
        power = np.median(np.abs(repeats) ** 2, axis=1, keepdims=True) + _TINY
        # Successive steps share a point, which makes three of them worth two.
        points = 2 / 3 * (repeats.shape[1] - 1)
        return cls(variance, variance, power, power, points, float(np.mean(wild_shares)))

    def including(self, repeats: Values) -> "Noise":
        """With a sweep of one more pattern."""
        new = Noise.of(repeats)
        floor = np.minimum(self.floor, _FLOOR_MARGIN * 2 / _dimensions(repeats) * new.floor)
        return replace(
            self,
            floor=floor,
            strong=np.maximum(np.where(new.top > self.top, new.strong, self.strong), floor),
            bottom=np.minimum(self.bottom, new.bottom),
            top=np.maximum(self.top, new.top),
        )

    def rise(self, power: FloatArray) -> FloatArray:
        """The variance above the floor, for points of this power."""
        return np.asarray((self.strong - self.floor) * np.minimum(power / self.top, 1))

    def stronger_pattern(self, pairs: Values) -> int | None:
        """One of `pairs` (parameters, plays, patterns) that may be noisier than any measured."""
        ratios = (np.abs(pairs).min(axis=1) ** 2 / self.top).max(axis=0)
        return int(ratios.argmax()) if ratios.max() > _STRONGER else None

    def weaker_pattern(self, pairs: Values) -> int | None:
        """One that may be much quieter, if most of the floor could be in proportion to `bottom`."""
        in_doubt = self.strong / self.top * self.bottom > self.floor / 2
        ratios = in_doubt * self.bottom / (np.abs(pairs).max(axis=1) ** 2 + self.floor)
        return int(ratios.max(axis=0).argmax()) if ratios.max() > _WEAKER else None


def which_are_markers(count: int) -> BoolArray:
    """For each of `count` patterns and their markers, in order, whether it is a marker."""
    ends = [*range(_MARKER_SPACING, count, _MARKER_SPACING), count]
    return np.insert(np.zeros(count, bool), ends, True)


def most_patterns(points: int, plays: int = 2) -> int:
    """The most patterns that fit a sweep of this many points, with their markers."""
    return points // plays * _MARKER_SPACING // (_MARKER_SPACING + 1)


def mirrored_order(count: int, rng: np.random.Generator, plays: int = 2) -> IntArray:
    """The pattern, of `count`, that each point of a sweep plays."""
    blocks = np.repeat(np.arange(count), rng.choice(_BLOCK_SIZES, count))
    play, pattern = np.divmod(np.arange(plays * count), count)
    return pattern[np.lexsort((pattern * (-1) ** play, play, blocks[pattern]))]


def places_of(order: IntArray) -> IntArray:
    """(plays, patterns): the points of each pattern, in order."""
    return np.argsort(order, kind="stable").reshape(order.max() + 1, -1).T


def pairs_agree(sweep: Values, order: IntArray, noise: Noise, wary: bool = False) -> bool:
    """Whether each pattern's successive points differ only by noise and a steady drift.

    Runs of 1, 2, 4 and more pairs are each tested, since a long run shows a shift that noise hides
    in each of its pairs. Each parameter is tested alone: a VNA may fill its traces in turn.
    """
    from scipy.special import fdtri

    places, dimensions = places_of(order), _dimensions(sweep)
    misses = np.concatenate([_misses(sweep, *pair, noise) for pair in pairwise(places)])
    totals = np.cumsum(np.insert(misses, 0, 0, axis=1), axis=1)
    runs = 2 ** np.arange(places.shape[1].bit_length())
    chance = (_WARY_FALSE_ALARM if wary else _FALSE_ALARM) / (misses.size * len(runs))
    limits = runs * fdtri(dimensions * runs, dimensions * noise.points, 1 - chance)
    return bool(np.all([np.max(totals[:, run:] - totals[:, :-run]) for run in runs] <= limits))


def shows_patterns(values: Values, noise: Noise) -> BoolArray:
    """For each parameter, whether these patterns' readings differ by enough for a shift to show."""
    spread = np.mean(np.abs(np.diff(values)) ** 2, axis=1) / 2  # a variance that drift cannot raise
    return np.asarray(spread > _LEAST_CONTRAST * noise.floor[:, 0])


def strongest(values: Values) -> int:
    """The point at which the weakest parameter is strongest, each against its own mean."""
    sizes = np.abs(values) + _TINY
    return int((sizes / sizes.mean(axis=1, keepdims=True)).min(axis=0).argmax())


def _dimensions(values: Values) -> int:
    return 2 if np.iscomplexobj(values) else 1


def _misses(sweep: Values, first: IntArray, second: IntArray, noise: Noise) -> FloatArray:
    """The squared differences between these points, over their variance for one pattern."""
    mean, change = (sweep[:, first] + sweep[:, second]) / 2, sweep[:, second] - sweep[:, first]
    power = np.abs(mean) ** 2
    # The rise may lie all in the phase, where it has the tail of twice as much even noise.
    variance = 2 * (noise.floor + _dimensions(sweep) * noise.rise(power) + _JITTER**2 * power)
    steady = _without_drift(change, (second - first) * mean, variance)
    return np.asarray(np.abs(steady) ** 2 / variance)


def _without_drift(change: Values, per_rate: Values, variance: FloatArray) -> Values:
    """Take out the multiple of `per_rate` that fits `change` best, as far as drift could."""
    weights = per_rate.conj() / variance
    rate = np.sum(weights * change, axis=1) / (np.sum(weights * per_rate, axis=1).real + _TINY)
    rate *= _MOST_DRIFT / np.maximum(np.abs(rate), _MOST_DRIFT)
    return np.asarray(change - rate[:, None] * per_rate)
