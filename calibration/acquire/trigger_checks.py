"""Checks that each point of a triggered sweep belongs to its pattern. docs/triggering.md has why.

A sweep is shaped (parameters, points). It begins with `KNOWN` known patterns, and ends with the
same ones in reverse order. `noise` is the variance of one reading, shaped (parameters, 1).
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from trtc_hw.arrays import BoolArray, ComplexArray, FloatArray, IntArray

# This many known patterns stand at each end of a sweep. One could not tell a shift from a change of
# gain, and each further one takes two points from every batch.
KNOWN = 3
# The squared difference of two readings of one pattern exceeds this many times its variance about
# once in a million (e^-14). A lower limit fails sound sweeps, and a higher one misses shifts.
_LIMIT = 14.0
# The mean over a run of this many points has a lower limit, and shows a shift that noise hides in
# each one. A shorter run would pass that limit by chance, and a longer one dilutes a short shift.
_RUN, _RUN_LIMIT = 16, 3.0
# The points on each side of an equal pair that are read again. A shift could leave one of them
# looking right by chance, but hardly all.
_BESIDE = 3
# A reading may vary by this share of its own size, beyond the noise. With none, a very quiet bench
# would fail for the slightest unsteadiness; with much more, different patterns would look equal.
_JITTER = 0.003
# The patterns' variance must be this many times the noise's. Near 1, noise alone would pass and no
# shift could show; a high ratio refuses weak benches that could be checked.
_LEAST_CONTRAST = 3.0
# Drift may change the gain by at most this factor between two readings of a pattern. Without a
# limit, a dropout could pass for drift, and a tight one fails sweeps that only drifted.
_MOST_GAIN_CHANGE = 2.0
# A squared step above this many medians is left out of the noise. Complex Gaussian noise passes it
# once in a million (2^-20); a low limit understates the noise, and a high one lets spikes in.
_WILD_STEP = 20
# A point counts as wild, and not as shifted, only if it differs from its neighbours even at this
# many times the noise. Without the margin, noise could disguise a shift; a large one fails sweeps
# for a lone spike.
_EQUAL_NOISE_MARGIN = 4
_TINY = 1e-100


def between_known(patterns: IntArray, known: IntArray) -> IntArray:
    """The patterns of a whole sweep.

    It ends as it began, so a pulse that is doubled between two passes gives equal neighbours too.
    """
    return np.concatenate([known, patterns, known[::-1]])


def noise_variance(repeats: ComplexArray) -> FloatArray:
    """The variance of one reading, from a sweep of one pattern. Drift and wild points drop out."""
    steps = np.abs(np.diff(repeats)) ** 2 / 2
    usual = steps <= _WILD_STEP * np.median(steps, axis=1, keepdims=True)
    return np.asarray(np.mean(steps, axis=1, keepdims=True, where=usual))


def shows_patterns(sweep: ComplexArray, noise: FloatArray) -> BoolArray:
    """For each parameter, whether the patterns differ by enough for a shift to show."""
    steps = np.mean(np.abs(np.diff(sweep)) ** 2, axis=1) / 2  # a variance that drift cannot raise
    spread = np.maximum(steps, sweep[:, :KNOWN].var(axis=1, ddof=1))
    return np.asarray(spread > _LEAST_CONTRAST * noise[:, 0])


def ends_agree(sweep: ComplexArray, noise: FloatArray) -> bool:
    """Whether the known patterns read the same at both ends, apart from drift."""
    return agree(*_ends(_without_drift(sweep, noise)), noise)


def doubtful_points(sweep: ComplexArray, noise: FloatArray, in_turn: bool) -> BoolArray:
    """The points that equal a neighbour, as a doubled pulse's do, and the points beside them.

    If the VNA fills its traces `in_turn`, a pulse can be doubled in one of them alone.
    """
    pairs = _equal_pairs(sweep, noise, in_turn)
    return np.asarray(sliding_window_view(np.pad(pairs, _BESIDE + 1), 2 * _BESIDE + 2).any(axis=1))


def confirms(
    again: ComplexArray, sweep: ComplexArray, points: BoolArray, noise: FloatArray, in_turn: bool
) -> bool:
    """Whether the sweep `again`, of these `points` of `sweep`, shows that they are in order.

    A lone point that is shifted equals its neighbour. One that does not is a wild reading, and is
    left to the checks that every reading gets.
    """
    first, second = _without_drift(sweep, noise)[:, points], _without_drift(again, noise)
    # The drift is known only as well as the noise on the known patterns allows.
    known_energy = np.sum(np.abs(sweep[:, :KNOWN]) ** 2, axis=1, keepdims=True)
    drifts = _drifts(sweep, noise) | _drifts(again, noise)
    allowed = noise * (1 + drifts * np.abs(first) ** 2 / (known_energy + noise + _TINY))
    gain = _gain(first[:, :KNOWN], second[:, :KNOWN])
    differs = np.pad((_misses(gain * first, second, allowed) > _LIMIT).any(axis=0), 1)
    pairs = np.pad(_equal_pairs(sweep, _EQUAL_NOISE_MARGIN * noise, in_turn), 1)
    wild = differs[1:-1] & ~differs[:-2] & ~differs[2:] & ~(pairs[:-1] | pairs[1:])[points]
    return agree(first[:, ~wild], second[:, ~wild], allowed[:, ~wild])


def agree(first: ComplexArray, second: ComplexArray, noise: FloatArray) -> bool:
    """Whether two readings of the same patterns differ only by noise and one gain a parameter."""
    misses = _misses(_gain(first, second) * first, second, noise)
    if misses.shape[1] >= _RUN and sliding_window_view(misses, _RUN, 1).mean(2).max() > _RUN_LIMIT:
        return False
    return bool(misses.max() <= _LIMIT)


def _misses(first: ComplexArray, second: ComplexArray, noise: FloatArray) -> FloatArray:
    """The squared differences, over their variance for two readings of one pattern."""
    variance = 2 * (noise + _JITTER**2 * np.abs(first) ** 2) + _TINY
    return np.asarray(np.abs(second - first) ** 2 / variance)


def _equal_pairs(sweep: ComplexArray, noise: FloatArray, in_turn: bool) -> BoolArray:
    """For each point but the last, whether the next could be a reading of the same pattern."""
    steady = _without_drift(sweep, noise)
    equal = _misses(steady[:, :-1], steady[:, 1:], noise) <= _LIMIT
    return np.asarray(equal.any(axis=0) if in_turn else equal.all(axis=0))


def _ends(sweep: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
    """The known patterns' readings at the start and at the end, in the same order."""
    return sweep[:, :KNOWN], sweep[:, : -KNOWN - 1 : -1]


def _gain(first: ComplexArray, second: ComplexArray) -> ComplexArray:
    """The factor (parameters, 1) that takes `first` to `second`, as far as drift could."""
    energies = [
        np.sum(np.abs(part) ** 2, axis=1, keepdims=True) + _TINY for part in (first, second)
    ]
    size = np.clip(np.sqrt(energies[1] / energies[0]), 1 / _MOST_GAIN_CHANGE, _MOST_GAIN_CHANGE)
    turn = np.angle(np.sum(second * first.conj(), axis=1, keepdims=True))
    return np.asarray(size * np.exp(1j * turn))


def _drifts(sweep: ComplexArray, noise: FloatArray) -> BoolArray:
    """For each parameter, whether the ends' gains differ by more than noise would make them."""
    start, end = _ends(sweep)
    change = _misses(start, _gain(start, end) * start, noise).sum(axis=1, keepdims=True)
    return np.asarray(change > _LIMIT / 2)


def _without_drift(sweep: ComplexArray, noise: FloatArray) -> ComplexArray:
    """Remove the change of gain between the sweep's ends, as if it came at a steady rate.

    A change that noise could explain is left: on a strong beam, removing it would add errors.
    """
    gain, points = np.where(_drifts(sweep, noise), _gain(*_ends(sweep)), 1), sweep.shape[1]
    return np.asarray(sweep / gain ** (np.arange(points) / (points - KNOWN)))
