"""From the passes of a loop to one reading for each frame.

The model of a slot is gain x reading, plus the radio's spike and its image of the signal. The gain
wanders, and is followed from the slots around. Unless its comment derives a constant's value, take
it as found by trial on the simulated bench.
"""

from dataclasses import dataclass

import numpy as np

from trtc_hw.arrays import ComplexArray, FloatArray, IntArray
from trtc_hw.calibration.fit.wild import complex_median
from trtc_hw.calibration.looped.faults import Unusable, check_resolution
from trtc_hw.calibration.looped.finding import USED_SHARE, Passes, find_passes, moving_sum
from trtc_hw.calibration.looped.loop import KNOWN, MARK_SLOTS, Loop

_ROUNDS = 5
_GAIN_REACHES = [2**n for n in range(2, 12)]  # in slots; the one that predicts best is used
# A slot counts for less once the misses within this reach are this many times the usual, or its
# own miss is so many times more still. Noise alone seldom gets there, and a burst always does.
_MISS_REACH, _USUAL_MISSES, _OWN_MISSES = 4, 2.5, 8
# The two showings of the patterns may differ by noise, and by an error of this share of the signal.
_HARMLESS_ERROR = 10 ** (-35 / 10)
# A slot may miss the model by this many times the noise within slots, and by this share of its
# power. A cheap synthesiser's phase noise is a third of that share.
_NOISE_MARGIN, _HARMLESS_MISS = 3, 10 ** (-20 / 10)
# Steady noise has half its usual power at this quantile. Far less shows that interference, and not
# noise, fills most of the capture.
_QUIET = 0.05
_SETTLING_CORRELATION = 0.6  # of the errors with the steps from the pattern before
# The link's noise is at most this many times that within slots. More comes from following a carrier
# that wanders within long slots.
_MOST_NOISE = 1.6
_LEAST_NOISE = 1e-6  # of the signal in a slot, so that samples without noise still have a scale
# The carrier must turn this often during the passes to be told from the radio's spike.
_LEAST_TURNS = 1.5
_RIDGE = 1e-3  # keeps the spike and the image small where the samples cannot show them


@dataclass(frozen=True, eq=False)
class Estimate:
    """One capture's readings, in the samples' units and with an arbitrary common phase."""

    values: ComplexArray  # frames
    variances: FloatArray  # frames
    noise_per_hz: float
    heard_s: float  # the time for which a pattern of the batch was used
    offset_hz: float  # of the carrier
    on_spike: bool  # the carrier is at 0 Hz, so each value includes the radio's own spike


def estimate(samples: ComplexArray, sample_rate_hz: float, loop: Loop, slot_s: float) -> Estimate:
    """Each frame's reading, or `Unusable`."""
    passes, frames = find_passes(samples, sample_rate_hz, loop, slot_s), loop.sequence
    slots, rate = len(frames), _turn_rate(passes, frames)
    back = np.exp(-2j * np.pi * rate * np.arange(slots + MARK_SLOTS))
    turned = passes.values * back
    from_marks = _gain_from_marks(turned, loop)
    raw, spike = turned[:, :slots], (passes.spike * back)[:, :slots]

    gain, heard, constant = from_marks, raw, passes.mean
    values = _mean_by(frames, complex_median(raw / gain)[None], np.ones((1, slots)))
    for _ in range(_ROUNDS):
        weights = _weights(heard - gain * values[frames])
        gain = from_marks * _followed(heard, from_marks * values[frames], weights)
        trust = weights * np.abs(gain) ** 2
        # The spike and the image are fitted to what differs between the showings of a frame.
        parts = np.stack([raw, spike, (gain * values[frames]).conj() * spike**2]) / gain
        sizes = _ridge_fit(parts, frames, trust)
        heard = gain * (parts[0] - np.tensordot(sizes, parts[1:], 1))
        values, constant = _mean_by(frames, heard / gain, trust), passes.mean + sizes[0]

    signal = float(np.mean(np.abs(values - values.mean()) ** 2))
    used_s = USED_SHARE * passes.slot_s
    check_resolution(samples, signal, passes.noise * used_s * sample_rate_hz)
    by_slot = _mean_by(np.arange(slots), heard / gain, trust)
    scatter = (heard / gain - by_slot) * np.sqrt(len(raw) / (len(raw) - 1))
    _check_showings(frames, by_slot, scatter, trust, signal)
    quiet_miss, usual_miss = np.quantile(_local_power(heard - gain * values[frames]), [_QUIET, 0.5])
    power = np.mean(np.abs(values[frames]) ** 2)
    if usual_miss > _NOISE_MARGIN * min(passes.noise, 2 * quiet_miss) + _HARMLESS_MISS * power:
        raise _unsteady()

    # Phase noise grows with a pattern's power, so the link's noise is taken along each reading.
    along = (scatter * np.exp(-1j * np.angle(values[frames]))).real
    noise = min(2 * float(np.mean(along[weights == 1] ** 2)), _MOST_NOISE * passes.noise)
    noise = max(noise, _LEAST_NOISE * float(np.var(values[:KNOWN])))
    offset_hz = passes.offset_hz + rate / passes.slot_s
    on_spike = abs(offset_hz) * raw.size * passes.slot_s < _LEAST_TURNS
    return Estimate(
        values=values + on_spike * constant * np.mean(spike / gain),
        variances=max(float(usual_miss), noise) / np.bincount(frames, trust.sum(axis=0)),
        noise_per_hz=noise * used_s,
        heard_s=loop.showings * used_s * len(raw) * float(weights.mean()),
        offset_hz=offset_hz,
        on_spike=on_spike,
    )


def _mean_by(labels: IntArray, values: ComplexArray, weights: FloatArray) -> ComplexArray:
    """The weighted mean of `values` (passes x slots) for each label that the slots have."""
    sums = np.sum(values * weights, axis=0)
    totals = np.bincount(labels, sums.real) + 1j * np.bincount(labels, sums.imag)
    return np.asarray(totals / np.bincount(labels, weights.sum(axis=0)))


def _turn_rate(passes: Passes, frames: IntArray) -> float:
    """What is left of the carrier's offset, in turns a slot: it makes a frame's showings agree."""
    order = np.lexsort((np.random.default_rng(0).random(len(frames)), frames))
    same = frames[order[1:]] == frames[order[:-1]]
    first, second = order[:-1][same], order[1:][same]
    products = passes.values[:, second] * passes.values[:, first].conj()
    # No product counts for more than most do, or a burst of interference would decide.
    products /= np.maximum(np.abs(products), np.quantile(np.abs(products), 0.75)) + 1e-300
    size = 2 ** int(np.log2(len(frames)) + 6)
    by_lag = np.zeros(size, dtype=complex)
    np.add.at(by_lag, second - first, products.sum(axis=0))
    rates = np.fft.fftfreq(size)
    agreement = np.where(np.abs(rates) < 1 / MARK_SLOTS, np.fft.fft(by_lag).real, -np.inf)
    return float(rates[agreement.argmax()])


def _gain_from_marks(turned: ComplexArray, loop: Loop) -> ComplexArray:
    """Passes x slots, drawn straight from each pass's mark to the next. Its usual size is 1."""
    slots = len(loop.sequence)
    start, end = turned[:, :MARK_SLOTS] @ loop.code, turned[:, slots:] @ loop.code
    way = (np.arange(slots) + 0.5 - MARK_SLOTS / 2) / slots
    gain = start[:, None] * np.exp(np.outer(np.log(end / start), way))
    return np.asarray(gain / np.median(np.abs(gain)))


def _local_power(misses: ComplexArray) -> FloatArray:
    sums = moving_sum(np.abs(misses.ravel()) ** 2, _MISS_REACH)
    return np.asarray(sums.reshape(misses.shape) / (2 * _MISS_REACH + 1))


def _weights(misses: ComplexArray) -> FloatArray:
    """How much each slot counts, up to 1."""
    around = _local_power(misses)
    judged = np.maximum(around, np.abs(misses) ** 2 / _OWN_MISSES)
    return np.asarray(1 / np.maximum(judged / (_USUAL_MISSES * np.median(around) + 1e-300), 1))


def _followed(heard: ComplexArray, model: ComplexArray, weights: FloatArray) -> ComplexArray:
    """The factor from `model` to `heard` at each slot. A slot has no say in its own."""
    cross, power = (weights * heard * model.conj()).ravel(), (weights * np.abs(model) ** 2).ravel()
    prior = 0.1 * np.median(power) + 1e-300  # keeps the factor near 1 among slots in a null
    factors = [
        np.reshape(
            (moving_sum(cross, reach) - cross + prior) / (moving_sum(power, reach) - power + prior),
            heard.shape,
        )
        for reach in _GAIN_REACHES
    ]
    best = min(factors, key=lambda each: np.sum(weights * np.abs(heard - each * model) ** 2))
    return np.asarray(best / np.median(np.abs(best)))


def _ridge_fit(parts: ComplexArray, frames: IntArray, trust: FloatArray) -> ComplexArray:
    """How much of each later part is in the first, beyond one value for each frame."""
    left = np.array([(part - _mean_by(frames, part, trust)[frames]).ravel() for part in parts])
    products = (left[1:].conj() * trust.ravel()) @ left.T
    ridge = _RIDGE * np.sum(trust * np.abs(parts[1:]) ** 2, axis=(1, 2)) + 1e-300
    return np.linalg.solve(products[:, 1:] + np.diag(ridge), products[:, 0])


def _check_showings(
    frames: IntArray, by_slot: ComplexArray, scatter: ComplexArray, trust: FloatArray, signal: float
) -> None:
    """Refuse a capture in which a frame reads differently at its different places in the loop.

    Averaging the passes cannot remove such an error, whatever its cause.
    """
    totals = trust.sum(axis=0)
    variances = np.sum(np.abs(trust * scatter) ** 2, axis=0) / totals**2
    values = _mean_by(frames, by_slot[None], totals[None])
    errors, share = by_slot - values[frames], totals / np.bincount(frames, totals)[frames]
    expected = variances * (1 - 2 * share) + np.bincount(frames, variances * share**2)[frames]
    chance = 1 + 6 / np.sqrt(len(frames) - len(values))
    if np.mean(np.abs(errors) ** 2) <= chance * expected.mean() + _HARMLESS_ERROR * signal:
        return
    steps = np.roll(values[frames], 1)
    steps -= _mean_by(frames, steps[None], totals[None])[frames]
    lengths = np.linalg.norm(steps) * np.linalg.norm(errors)
    if abs(np.vdot(steps, errors).real) > _SETTLING_CORRELATION * lengths:
        raise Unusable(
            "each reading holds some of the pattern before it. The cells are too slow for the "
            "slots, or the radio's filter is too narrow: raise codes.slot_s",
            "longer slots",
        )
    raise _unsteady()


def _unsteady() -> Unusable:
    return Unusable(
        "the same patterns gave different readings. The radio may be dropping samples or changing "
        "its gain, there may be an interferer, or the carrier may wander too fast for these slots",
        "shorter loop",
    )
