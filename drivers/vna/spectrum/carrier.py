"""Finding a carrier in a spectrum analyser's trace, and reading its power."""

from dataclasses import dataclass

import numpy as np

from trtc_hw.arrays import FloatArray
from trtc_hw.drivers.recovery import LinkFault

# The chance that one point of noise passes for a carrier. A run looks at millions of points.
_FALSE_ALARM = 1e-9
# The power is read this many bandwidths either side of the peak. A filter is flat to 0.2 dB there.
_TOP = 0.125
_MOST_DBM = 200.0


@dataclass(frozen=True, eq=False)
class Spectrum:
    frequencies_hz: FloatArray
    watts: FloatArray


def as_watts(levels_dbm: FloatArray) -> FloatArray:
    """An instrument gives 9.91e37 for a point that it has no value for."""
    if not (levels_dbm < _MOST_DBM).all():
        raise LinkFault(f"its trace has a level of {levels_dbm.max():g} dBm")
    return np.asarray(1e-3 * 10 ** (levels_dbm / 10))


def least_carrier_w(wide: Spectrum, averages: int) -> float:
    """The power that stands clear of the noise in a trace that is mostly noise."""
    from scipy.special import gammainccinv

    rare, median = gammainccinv(averages, [_FALSE_ALARM, 0.5])
    return float(np.median(wide.watts) * rare / median)


def without(wide: Spectrum, background: Spectrum, bandwidth_hz: float) -> Spectrum:
    """`wide` without the signals of `background`, one sweep that was taken with the source off."""
    foreign = background.watts > least_carrier_w(background, 1)
    apart_hz = np.abs(wide.frequencies_hz[:, None] - background.frequencies_hz[foreign])
    nearby_w = np.max((apart_hz <= bandwidth_hz) * background.watts[foreign], axis=1, initial=0)
    return Spectrum(wide.frequencies_hz, np.where(wide.watts > 10 * nearby_w, wide.watts, 0))


def peak_hz(spectrum: Spectrum, bandwidth_hz: float) -> float:
    """The middle of the highest peak, which its flanks show better than its noisy top."""
    top = int(spectrum.watts.argmax())
    offsets_hz = spectrum.frequencies_hz - spectrum.frequencies_hz[top]
    heights = np.maximum(spectrum.watts / spectrum.watts[top] - 0.25, 0)
    weights = heights * (np.abs(offsets_hz) <= 1.5 * bandwidth_hz)
    return float(spectrum.frequencies_hz[top] + np.average(offsets_hz, weights=weights))


def power_w(spectrum: Spectrum, carrier_hz: float, bandwidth_hz: float) -> float:
    """The mean power at the carrier. The highest point would read noise some dB too high."""
    offsets = np.abs(spectrum.frequencies_hz - carrier_hz) / bandwidth_hz
    near = offsets <= max(_TOP, offsets.min())
    gaussian_gains = 2.0 ** -((2 * offsets[near]) ** 2)
    return float(spectrum.watts[near].mean() / gaussian_gains.mean())
