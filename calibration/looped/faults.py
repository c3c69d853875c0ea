"""Why a capture gives no readings."""

from typing import Literal

import numpy as np

from trtc_hw.arrays import ComplexArray

# A converter has clipped if this many values sit on its last level, and this many times more than
# on the level before. A steady carrier lingers at its peaks, but only by a factor of 2.4.
_CLIPPED_VALUES, _PILE_UP = 12, 4
# Rounding bends a signal of fewer steps than this, RMS, by over -35 dB, unless the noise has this
# many times the power of the rounding.
_LEAST_STEPS, _LEAST_DITHER = 3, 1.6
_SPECTRUM_SAMPLES = 2**16
# Over the spectrum's median. Noise alone reaches this in one bin of a thousand million.
_LINE_RATIO = 30
_SPIKE_BINS = 3  # either side of 0 Hz, which the window gives to the radio's own spike


class Unusable(Exception):
    """The message says what is wrong with the samples, and `cure` what another try may change."""

    def __init__(self, reason: str, cure: Literal["longer slots", "shorter loop", "none"]) -> None:
        super().__init__(reason)
        self.cure = cure


def check_levels(samples: ComplexArray) -> None:
    """Refuse samples that are dead, or that the radio's converter has clipped."""
    if not np.any(samples != samples[0]):
        raise Unusable(f"every sample is {samples[0]:g}: check that the radio is streaming", "none")
    for part in samples.real, -samples.real, samples.imag, -samples.imag:
        on_top = part == part.max()
        count = int(on_top.sum())
        if count >= _CLIPPED_VALUES and part.max() > 0 and not on_top.all():  # 0 fills gaps
            rest = part[~on_top]
            if count > _PILE_UP * np.sum(rest == rest.max()):
                raise Unusable(
                    "the radio is overloaded, and clips its samples: lower its gain, or "
                    "vna.power_dbm",
                    "none",
                )


def check_resolution(samples: ComplexArray, signal: float, noise: float) -> None:
    """Refuse a signal that is bent by the converter's steps. Both powers are of one sample."""
    step = np.diff(np.unique(samples.real[-_SPECTRUM_SAMPLES:])).min(initial=np.inf)
    rounding = float(step) ** 2 / 6
    if noise < _LEAST_DITHER * rounding and signal < _LEAST_STEPS**2 * float(step) ** 2 < np.inf:
        raise Unusable(
            "the signal spans only a few steps of the radio's converter, which distorts it: raise "
            "the radio's gain",
            "none",
        )


def without_patterns(samples: ComplexArray, sample_rate_hz: float) -> Unusable:
    """Say what samples hold in which the loop was not found."""
    last = samples[-_SPECTRUM_SAMPLES:].astype(complex)
    power = np.abs(np.fft.fft((last - last.mean()) * np.hanning(len(last)))) ** 2
    least = _LINE_RATIO * np.median(power)
    power[:_SPIKE_BINS] = power[1 - _SPIKE_BINS :] = 0
    if power.max() <= least:
        return Unusable(
            f"there is no carrier within {sample_rate_hz / 2:,.0f} Hz of the radio's frequency, "
            "unless at exactly that frequency, and the patterns cannot be found: check that the "
            "source is on, the cables, and the radio's tuning and gain",
            "longer slots",
        )
    line_hz = np.fft.fftfreq(len(power), 1 / sample_rate_hz)[power.argmax()]
    return Unusable(
        f"the patterns cannot be found in the samples, though there is a signal at {line_hz:+,.0f} "
        "Hz: check the panel's supply, that capture.sample_rate_hz is the radio's true rate, and "
        "that the samples are new and unbroken",
        "longer slots",
    )
