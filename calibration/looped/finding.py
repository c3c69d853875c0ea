"""Finding a loop's slots in a capture, with its timing, clock and carrier unknown.

Frequencies are in cycles a sample, and times in samples: sample n lasts from n to n + 1.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from trtc_hw.arrays import ComplexArray, FloatArray
from trtc_hw.calibration.looped.faults import Unusable, check_levels, without_patterns
from trtc_hw.calibration.looped.loop import MARK_SLOTS, Loop

USED_SHARE = 0.7  # the middle of each slot; its edges hold the switching and the filter's ringing
LEAST_PASSES = 3  # so that two can outvote a spoilt one
_CLOCK_RANGE = 0.015  # either way, which is ample for a ceramic resonator
# Passes may differ in length by this much of a slot, which stays within the unused edges.
_SLIP_SLOTS = 0.12
_KEPT_SAMPLES_PER_SLOT = 8  # A faster stream is filtered down to between this and twice this.
_BANDS_TRIED = 3  # when filtering down, since an interferer may be the strongest signal
_NOTCH_SLOTS = 16  # A shorter average would take much of the mark away with the steady tones.
_SPECTRUM_SAMPLES = 2**14
# The noise floor is taken within this many times the slots' rate of the carrier. At the carrier it
# may be this many times higher, and more than that is an interferer.
_FLOOR_REACH, _COLOUR = 2.5, 2
# A mark must explain this share of the power. Random patterns do that once in 100,000 slots.
_MARK_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class Passes:
    """Whole passes of a loop. Each row goes on through the mark of the next pass."""

    values: ComplexArray  # passes x slots: the mean of each slot, with the carrier turned back
    spike: ComplexArray  # passes x slots: how a constant in the samples appears in `values`
    mean: complex  # of the samples; it was taken out
    noise: float  # the variance of one value that white noise explains
    slot_s: float  # by the radio's clock
    offset_hz: float  # of the carrier, to within about a hundredth of the slots' rate


def find_passes(samples: ComplexArray, sample_rate_hz: float, loop: Loop, slot_s: float) -> Passes:
    """The passes that no dropped sample has cut. `slot_s` is by the board's own clock."""
    per_slot, slots = slot_s * sample_rate_hz, len(loop.sequence)
    if len(samples) < (LEAST_PASSES * slots + MARK_SLOTS) * per_slot:
        raise Unusable(
            f"the capture has only {len(samples):,} samples, far fewer than were asked for", "none"
        )
    check_levels(samples)
    mean = complex(samples.mean(dtype=complex))
    centred, factor = samples - mean, max(int(per_slot // _KEPT_SAMPLES_PER_SLOT), 1)
    scale = float(np.abs(centred).max())  # Single precision then suits any radio's units.
    centred, per_slot, most_marks = (centred / scale).astype(np.complex64), per_slot / factor, 0
    for band in _bands(centred, per_slot * factor) if factor > 1 else [0.0]:
        kept = _filtered_down(centred, band, factor)
        switched = _without_tones(kept, -band * factor, per_slot)
        for carrier in _carriers(switched, loop, per_slot):
            back = _tone(-carrier, len(kept))
            starts, lengths, marks = _whole_passes(switched * back, loop, per_slot)
            most_marks = max(most_marks, marks)
            if len(starts) >= LEAST_PASSES:
                middles = starts[:, None] + np.outer(lengths, _places(slots)) / slots
                width, tuned = float(lengths.mean()) / slots, kept * back
                early, late = scale * _half_means(tuned, middles, USED_SHARE * width)
                floor = scale**2 * _noise_floor(tuned, width) / (USED_SHARE * width)
                offset = carrier + band * factor
                return Passes(
                    values=(early + late) / 2,
                    spike=np.exp(-2j * np.pi * offset * (middles - 0.5)),
                    mean=mean,
                    noise=min(_noise_within(early, late), _COLOUR * floor),
                    slot_s=width * factor / sample_rate_hz,
                    offset_hz=offset / factor * sample_rate_hz,
                )
    if most_marks >= LEAST_PASSES:
        raise Unusable(
            "the patterns come at uneven times, or at the wrong pace. The radio may be dropping "
            "samples: lower its rate, and check that capture.sample_rate_hz is that rate",
            "shorter loop",
        )
    raise without_patterns(samples, sample_rate_hz)


def moving_sum(values: NDArray[Any], reach: int) -> NDArray[Any]:
    """The sum of each value and those within `reach` places of it."""
    sums = np.cumsum(np.pad(values, (reach + 1, reach)), dtype=np.result_type(values, np.float64))
    return np.asarray(sums[2 * reach + 1 :] - sums[: len(values)])


def _places(slots: int) -> FloatArray:
    """The middle of each slot, counted from the middle of the mark."""
    return np.arange(slots + MARK_SLOTS) + 0.5 - MARK_SLOTS / 2


def _tone(frequency: float, count: int) -> ComplexArray:
    """A product of two short tones, which saves most of the exponentials."""
    side = int(np.sqrt(count)) + 1
    fine, coarse = np.exp(2j * np.pi * frequency * np.outer([1, side], np.arange(side)))
    return np.outer(coarse.astype(np.complex64), fine.astype(np.complex64)).ravel()[:count]


def _bands(samples: ComplexArray, per_slot: float) -> Iterator[float]:
    """The frequencies with the most power in a band as wide as the slots' rate, in order."""
    size = 2 ** int(np.log2(per_slot) + 1)
    pieces = samples[: len(samples) // size * size].reshape(-1, size)
    power = np.mean(np.abs(np.fft.fft(pieces * np.hanning(size).astype(np.float32))) ** 2, axis=0)
    for _ in range(_BANDS_TRIED):
        peak = int(power.argmax())
        yield float(np.fft.fftfreq(size)[peak])
        power[(peak + np.arange(-2, 3)) % size] = 0


def _filtered_down(samples: ComplexArray, band: float, factor: int) -> ComplexArray:
    """The means of `factor` samples, with `band` moved to zero."""
    if factor == 1:
        return samples
    blocks = samples[: len(samples) // factor * factor].reshape(-1, factor)
    return np.asarray(blocks @ _tone(-band, factor) / factor * _tone(-band * factor, len(blocks)))


def _without_tones(samples: ComplexArray, spike: float, per_slot: float) -> ComplexArray:
    """Notch out the radio's spike and two more tones, such as the leakage and an interferer."""
    reach = round(_NOTCH_SLOTS * per_slot / 2)
    for found in False, True, True:
        last = samples[-_SPECTRUM_SAMPLES:]
        frequency = np.abs(np.fft.fft(last)).argmax() / len(last) if found else spike
        tone = _tone(float(frequency), len(samples))
        steady = moving_sum(samples * tone.conj(), reach) / (2 * reach + 1)
        samples = samples - steady.astype(np.complex64) * tone
    return samples


def _template(loop: Loop, per_slot: float) -> FloatArray:
    """The mark's code at each sample."""
    edges = np.arange(MARK_SLOTS + 1) * per_slot
    sums = np.append(0, np.cumsum(loop.code)) * per_slot
    return np.asarray(np.diff(np.interp(np.arange(edges[-1] + 1), edges, sums)), np.float32)


def _carriers(samples: ComplexArray, loop: Loop, per_slot: float) -> Iterator[float]:
    """The likeliest carrier in one loop's worth of samples at the end, the middle and the start.

    Where a mark begins, its code turns the samples into one tone. That is judged by its share of
    the power near it, so that neither strong patterns nor the noise of a wide band outweigh it.
    """
    template = _template(loop, per_slot)
    size = 2 ** int(np.log2(1.5 * len(template)) + 1)
    near = np.arange(-int(size / per_slot / 2), int(size / per_slot / 2) + 1)
    span = int((len(loop.sequence) + MARK_SLOTS + _NOTCH_SLOTS) * (1 + _CLOCK_RANGE) * per_slot)
    for start in np.linspace(len(samples) - span, 0, 3).astype(int):
        windows = sliding_window_view(samples[start : start + span], len(template))
        power = np.abs(np.fft.fft(windows[:: max(int(per_slot / 2), 1)] * template, size)) ** 2
        peaks = power.argmax(axis=1)
        around = np.take_along_axis(power, (peaks[:, None] + near) % size, axis=1)
        share = around.max(axis=1) / (around.sum(axis=1) + 1e-30)
        yield float(np.fft.fftfreq(size)[peaks[share.argmax()]])


def _whole_passes(
    samples: ComplexArray, loop: Loop, per_slot: float
) -> tuple[FloatArray, FloatArray, int]:
    """The middle of the first mark and the length of each pass of the usual length.

    The last number counts the marks. A pass with a gap in it is too short, and is left out.
    """
    slots, most_marks = len(loop.sequence), 0
    nominal = slots * per_slot
    for _ in range(2):  # The second time, the code is stretched to the board's true clock.
        marks = _marks(samples, loop, per_slot)
        most_marks = max(most_marks, len(marks))
        after = np.searchsorted(marks, marks + (1 - _CLOCK_RANGE) * nominal)
        lengths = np.append(marks, np.inf)[after] - marks
        possible = lengths < (1 + _CLOCK_RANGE) * nominal
        if not possible.any():
            return marks[:0], marks[:0], most_marks
        per_slot = float(np.median(lengths[possible])) / slots
    whole = np.abs(lengths - slots * per_slot) < _SLIP_SLOTS * per_slot
    return marks[whole], lengths[whole], most_marks


def _marks(samples: ComplexArray, loop: Loop, per_slot: float) -> FloatArray:
    """The time of the middle of each mark."""
    template = _template(loop, per_slot)
    size, count = 2 ** int(np.log2(len(samples)) + 1), len(samples) - len(template) + 1
    spectrum = np.fft.fft(samples, size) * np.fft.fft(template, size).conj()
    match = np.abs(np.fft.ifft(spectrum)[:count]).astype(float)
    reach, half = round(per_slot / 2), len(template) // 2
    slot_power = np.abs(moving_sum(samples, reach)) ** 2 / (2 * reach + 1) / per_slot
    power = moving_sum(slot_power, half)[half : half + count] * MARK_SLOTS * per_slot
    # The floor keeps rounding errors from passing for marks where the samples are all zero.
    likely = np.flatnonzero(match**2 > _MARK_SHARE * np.maximum(power, 1e-9 * power.max()))
    runs = np.split(likely, np.flatnonzero(np.diff(likely) > per_slot) + 1)
    peaks = np.array([run[match[run].argmax()] for run in runs if len(run)], dtype=int)
    peaks = peaks[(peaks > 0) & (peaks < count - 1)]
    before, top, after = match[peaks - 1], match[peaks], match[peaks + 1]
    shift = (after - before) / (2 * (2 * top - before - after) + 1e-30)
    return np.asarray(peaks + np.clip(shift, -0.5, 0.5) + MARK_SLOTS * per_slot / 2)


def _noise_within(early: ComplexArray, late: ComplexArray) -> float:
    """The variance of a slot's mean, from the sizes of its halves, which phase noise spares."""
    along = ((early - late) * np.exp(-1j * np.angle(early + late))).real
    return float(np.median(along**2)) / (2 * 0.455)  # the median of a squared standard normal


def _noise_floor(samples: ComplexArray, per_slot: float) -> float:
    """The variance of one sample, from the spectrum's median, which tones do not raise."""
    last = samples[-_SPECTRUM_SAMPLES:]
    window, near = (
        np.hanning(len(last)),
        np.abs(np.fft.fftfreq(len(last))) < _FLOOR_REACH / per_slot,
    )
    power = np.abs(np.fft.fft(last * window)[near]) ** 2
    return float(np.median(power) / np.log(2) / np.sum(window**2))


def _half_means(samples: ComplexArray, middles: FloatArray, width: float) -> ComplexArray:
    """The means over the first and the second half of `width` samples around each middle."""
    sums = np.append(0, np.cumsum(samples, dtype=complex))
    edges = np.stack([middles - width / 2, middles, middles + width / 2])
    return np.asarray(np.diff(np.interp(edges, np.arange(len(sums)), sums), axis=0) * 2 / width)
