"""Why a file has not arrived: what its failed packets show, or else what the samples hold."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Literal

import numpy as np

from trtc_hw.air.baseband import Samples, Spectrum, Stretch, spectrum_of
from trtc_hw.air.format import AirFormat
from trtc_hw.air.receiver import Heard, find_packets
from trtc_hw.air.wander import Wander
from trtc_hw.units import power_db

Cause = Literal[
    "weak",
    "wander",
    "interference",
    "gaps",
    "other_group",
    "off_tune",
    "carrier",
    "noise",
    "cut_off",
]

_EXAMINED_PACKETS = 2.2  # which hold one whole packet, wherever they start
_MOST_STRETCHES = 16  # of a long capture, among which the strongest is examined
_BAND_EDGE = 0.45  # of the sample rate: beyond this, a radio's filter cuts into the signal
_ABOVE_FLOOR = 4.0  # errors this much stronger than the noise floor are not the radio's
_CLEAR_SIGNAL = 4.0  # times the noise floor: preambles this strong are not missed
_CHANGED = "the panel or the users have changed since the calibration"
_IF_WEAKER = f"If it should be stronger, perhaps {_CHANGED}"


@dataclass(frozen=True)
class Diagnosis:
    """Why packets are missing: `cause` is a word for scripts, and `text` explains it."""

    cause: Cause
    text: str


@dataclass
class Quality:
    """Sums over packets, of what tells one cause of errors from another."""

    count: int = 0
    steady_error: float = 0.0  # for symbols of power 1
    phase_rad2_per_s: float = 0.0
    frequency_hz2_per_s: float = 0.0

    def add(self, heard: Heard) -> None:
        self.count += 1
        self.steady_error += 1 / heard.steady_sinr
        self.phase_rad2_per_s += heard.wander.phase_rad2_per_s
        self.frequency_hz2_per_s += heard.wander.frequency_hz2_per_s

    @property
    def steady_sinr(self) -> float:
        return self.count / self.steady_error

    @property
    def wander(self) -> Wander:
        return Wander(self.phase_rad2_per_s / self.count, self.frequency_hz2_per_s / self.count)


def diagnose_failures(
    air: AirFormat, failed: Quality, last: Heard, floor_sinr: float, sample_rate_hz: float
) -> Diagnosis:
    """Of packets that failed without being broken. `floor_sinr` is what noise alone would leave."""
    steady, wander = failed.steady_sinr, failed.wander
    loss = steady / wander.sinr(steady, air.symbol_s)
    least_sinr = 2 ** (air.code_rate * air.bits_per_symbol) - 1  # Shannon's
    if loss > 2 or (loss > 1.2 and steady > 1.5 * least_sinr):
        return Diagnosis(
            "wander",
            "the carrier's phase wanders, by about "
            f"{math.degrees(wander.between_pilots_rad(air.symbol_s)):.0f} degrees between pilots: "
            "lock the radio and the source to one reference, or send shorter symbols, with fewer "
            "or shorter slots",
        )
    if abs(last.frequency_hz) > _BAND_EDGE * sample_rate_hz:
        return _off_tune(last.frequency_hz, sample_rate_hz)
    if floor_sinr > _ABOVE_FLOOR * steady:
        return Diagnosis(
            "interference",
            f"the radio's noise alone would leave {power_db(floor_sinr):.0f} dB, so the errors "
            f"come with the signal: perhaps {_CHANGED}, the diodes are too slow for the slots, or "
            "the radio is overloaded",
        )
    return Diagnosis(
        "weak",
        "the signal is too weak against the noise: use more power, longer symbols or a smaller "
        f"constellation. {_IF_WEAKER}",
    )


def diagnose_gaps(broken: int) -> Diagnosis:
    return Diagnosis(
        "gaps",
        f"{broken} of them started well and then broke off, so samples were probably dropped: "
        "use a lower sample rate or a less busy computer. A change of gain, or a burst of "
        "interference, can look the same",
    )


def diagnose_samples(
    samples: Samples,
    sample_rate_hz: float,
    air: AirFormat,
    others: Sequence[AirFormat],
    sinr: float,
) -> Diagnosis:
    """Of samples in which no packet decoded, and the best that failed had `sinr`."""
    length = air.symbol_s * sample_rate_hz
    stretch = _strongest_stretch(samples, _EXAMINED_PACKETS * air.packet_symbols * length, length)
    for other in others:
        if other.group != air.group and any(
            heard.packet is not None or heard.steady_sinr > 2 * sinr
            for heard in islice(find_packets(stretch, sample_rate_hz, other), 2)
        ):
            return Diagnosis(
                "other_group",
                f"the samples hold the packets of group {other.group}, not of group {air.group}: "
                f"they are another user's, or {_CHANGED}",
            )
    spectrum = spectrum_of(stretch, length)
    # In noise alone, no bin strays this far above the floor.
    chance = 1 + 10 / math.sqrt(max(stretch.count / spectrum.steady.size, 1))
    return _diagnose_spectrum(spectrum, chance * spectrum.floor, sample_rate_hz)


def noise_floor(samples: Samples, sample_rate_hz: float, air: AirFormat, heard: Heard) -> float:
    """The noise in one of `heard`'s symbols, as a share of their power."""
    length, start = heard.symbol_s * sample_rate_hz, heard.start_s * sample_rate_hz
    stretch = Stretch(samples, start, start + min(air.packet_symbols, 256) * length)
    return spectrum_of(stretch, length).floor / length / (heard.gain**2 or 1)


def _diagnose_spectrum(spectrum: Spectrum, chance: float, sample_rate_hz: float) -> Diagnosis:
    # A line that wanders a little is still a line.
    modulated = spectrum.changing - 0.25 * spectrum.steady
    frequencies_hz = spectrum.frequencies * sample_rate_hz
    if modulated.max() > chance:
        place_hz = frequencies_hz[modulated.argmax()]
        if abs(place_hz) > _BAND_EDGE * sample_rate_hz:
            return _off_tune(place_hz, sample_rate_hz)
        if modulated.max() < _CLEAR_SIGNAL * spectrum.floor:
            return Diagnosis(
                "weak",
                f"the samples hold a modulated signal, {_from_centre(place_hz)}, but it is too "
                f"weak for a preamble to be found: use more power or longer symbols. {_IF_WEAKER}",
            )
        return Diagnosis(
            "interference",
            f"the samples hold a modulated signal, {_from_centre(place_hz)}, but no preamble. "
            f"If it is the panel's, then {_CHANGED}, the settings or the sample rate are wrong, or "
            "the carrier wanders too quickly to be measured",
        )
    if spectrum.steady.max() > chance:
        place_hz = frequencies_hz[spectrum.steady.argmax()]
        if abs(place_hz) > _BAND_EDGE * sample_rate_hz:
            return _off_tune(place_hz, sample_rate_hz)
        return Diagnosis(
            "carrier",
            f"the samples hold a steady carrier, {_from_centre(place_hz)}, but no modulation: the "
            "panel is not switching, or its signal does not reach this user",
        )
    if not chance:
        return Diagnosis("noise", "the samples never change: the radio gives no signal at all")
    return Diagnosis(
        "noise",
        "the samples hold only noise: the source is off, the user is out of reach, or the carrier "
        f"is more than {sample_rate_hz / 2e3:g} kHz from the radio's tuning. A higher sample rate "
        "would show that",
    )


def _off_tune(place_hz: float, sample_rate_hz: float) -> Diagnosis:
    return Diagnosis(
        "off_tune",
        f"the signal is {_from_centre(place_hz)}, at the edge of a band of "
        f"{sample_rate_hz / 1e3:g} kHz: tune the radio nearer, or use a higher sample rate",
    )


def _from_centre(place_hz: float) -> str:
    return f"{abs(place_hz) / 1e3:,.1f} kHz {'below' if place_hz < 0 else 'above'} their centre"


def _strongest_stretch(samples: Samples, count: float, length: float) -> Stretch:
    """A recording may start before the transfer does."""

    def peak(start: float) -> float:
        return float(
            spectrum_of(Stretch(samples, start, start + 64 * length), length).changing.max()
        )

    trials = min(_MOST_STRETCHES, int(len(samples) / count))
    start = max(np.linspace(0, len(samples) - count, trials), key=peak) if trials > 1 else 0
    return Stretch(samples, start, start + count)
