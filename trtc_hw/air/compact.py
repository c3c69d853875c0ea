"""The part of a capture that a receiver needs: a narrow band around the carrier."""

import math

import numpy as np

from trtc_hw.air.baseband import Samples, Stretch, spectrum_of
from trtc_hw.air.format import AirFormat
from trtc_hw.air.receiver import FEWEST_SAMPLES_PER_SLOT
from trtc_hw.air.search import likely_frequencies
from trtc_hw.arrays import ComplexArray

# With n samples in a symbol, its blurred edges leave an error of about this over n squared.
EDGE_ERROR = 0.4
# Half as many samples in a symbol cost a few tenths of a dB, which a link may not have to spare.
_FEWEST_SAMPLES = 16
_HEADROOM = 40  # 3 dB from Shannon's limit to a real link, and 13 dB more to the recording's error


def least_sinr(air: AirFormat) -> float:
    """What a recording alone must allow, so that it adds little to the link's errors."""
    return _HEADROOM * math.pow(2, air.code_rate * air.bits_per_symbol)


def decimation(air: AirFormat, sample_rate_hz: float) -> int:
    """How many of the radio's samples may be averaged into one."""
    for_slots = FEWEST_SAMPLES_PER_SLOT * air.slots * air.periods * (1 + 1e-9)
    needed = max(for_slots, _FEWEST_SAMPLES, math.sqrt(EDGE_ERROR * least_sinr(air)))
    return max(1, int(air.symbol_s * sample_rate_hz / needed))


def narrowed(
    samples: Samples, sample_rate_hz: float, air: AirFormat, carrier_hz: float | None
) -> tuple[ComplexArray, float]:
    """The samples decimated around the carrier, and its frequency.

    If that is not known, the strongest modulated signal stands for it.
    """
    step, length = decimation(air, sample_rate_hz), air.symbol_s * sample_rate_hz
    if step == 1:
        carrier_hz = 0.0
    elif carrier_hz is None:
        spectrum = spectrum_of(Stretch(samples, 0, air.packet_symbols * length), length)
        carrier_hz = likely_frequencies(spectrum, length)[0] * sample_rate_hz
    sums = Stretch(samples, 0, len(samples)).sums(carrier_hz / sample_rate_hz, step)
    return np.diff(sums) / step, carrier_hz
