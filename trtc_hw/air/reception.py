"""What one user has received so far: its packets, its error counts, and why any are missing."""

from collections.abc import Callable, Sequence
from itertools import groupby

import numpy as np

from trtc_hw.air.baseband import Samples
from trtc_hw.air.diagnosis import (
    Diagnosis,
    Quality,
    diagnose_failures,
    diagnose_gaps,
    diagnose_samples,
    noise_floor,
)
from trtc_hw.air.format import PREAMBLE_SYMBOLS, AirFormat, bits_of_labels, data_places
from trtc_hw.air.packets import Packet, join_file, packet_bits, packet_labels
from trtc_hw.air.receiver import Heard, find_packets
from trtc_hw.air.tracking import sinr_of
from trtc_hw.air.wander import Wander
from trtc_hw.arrays import ComplexArray, FloatArray
from trtc_hw.units import power_db

_MOST_SYMBOLS_KEPT = 4096
_MOST_RANGES_NAMED = 12
_SPECTRUM_SAMPLES = 2**17


class Reception:
    """Gathers one file from any number of captures. Its memory grows only with that file.

    With the `others`, the settings of the other groups, it can say that it hears one of them.
    """

    def __init__(
        self, air: AirFormat, packet_count: int | None = None, others: Sequence[AirFormat] = ()
    ) -> None:
        self.air, self._others = air, others
        self.packet_count = packet_count  # of the file; every packet tells it
        self.payloads: dict[int, bytes] = {}
        self.listened_s = 0.0
        self.decoded = self.failed = self.cut_off = 0  # packets found, with repeats
        self.symbols: ComplexArray = np.empty(0, dtype=complex)  # the first ones, equalised
        self.spectrum: tuple[FloatArray, FloatArray] | None = None  # Hz, and relative power
        self.harmonic_hz: float | None = None
        self._error_power = self._measured = 0.0
        self._compared = self._raw_errors = self._left_errors = 0
        self._found, self._failed = Quality(), Quality()  # without the broken packets
        self._last_decoded: Heard | None = None
        self._last_found: Heard | None = None
        self._of_failures: Diagnosis | None = None
        self._of_samples: Diagnosis | None = None

    def listen(
        self,
        samples: Samples,
        sample_rate_hz: float,
        sent: Sequence[Packet] = (),
        progress: Callable[[float], object] = lambda seconds: None,
    ) -> None:
        """Take the packets in `samples`.

        `sent` plays no part in decoding: it lets the errors in a failed packet be counted.
        `progress` is told how many seconds have been listened to, in all.
        """
        air, failure = self.air, None
        for heard in find_packets(samples, sample_rate_hz, air, self._last_decoded):
            if heard.packet is not None:
                self._keep(heard.packet)
                self._last_decoded = heard
            if heard.cut_off:
                self.cut_off += 1
            else:
                self._count(heard, sent)
                failure = heard if heard.packet is None and not heard.broken else failure
            progress(self.listened_s + heard.start_s)
        if failure is not None:
            floor_sinr = 1 / (noise_floor(samples, sample_rate_hz, air, failure) + 1e-30)
            self._of_failures = diagnose_failures(
                air, self._failed, failure, floor_sinr, sample_rate_hz
            )
        is_long = len(samples) >= 2 * PREAMBLE_SYMBOLS * air.symbol_s * sample_rate_hz
        if self._last_decoded is None and is_long:
            sinr = self.steady_sinr or 0.0
            self._of_samples = diagnose_samples(samples, sample_rate_hz, air, self._others, sinr)
        self.listened_s += len(samples) / sample_rate_hz
        if self.spectrum is None and len(samples) >= 64:
            first = np.asarray(samples[:_SPECTRUM_SAMPLES])
            self.spectrum = _spectrum(first, sample_rate_hz, air.slot_s * air.slots)

    @property
    def missing(self) -> list[int] | None:
        """The numbers of the missing packets, or None if not even their count is known."""
        if self.packet_count is None:
            return None
        return [number for number in range(self.packet_count) if number not in self.payloads]

    @property
    def content(self) -> bytes | None:
        """The file, if it is whole and its checksum is right."""
        return join_file(self.payloads) if len(self.payloads) == self.packet_count else None

    @property
    def sinr(self) -> float | None:
        return self._measured / self._error_power if self._measured else None

    @property
    def steady_sinr(self) -> float | None:
        """What `sinr` would be if the carrier did not wander."""
        return self._found.steady_sinr if self._found.count else None

    @property
    def wander(self) -> Wander | None:
        return self._found.wander if self._found.count else None

    @property
    def swapped(self) -> bool:
        """Whether the radio has I and Q swapped."""
        heard = self._last_decoded or self._last_found
        return heard is not None and heard.swapped

    @property
    def carrier_hz(self) -> float | None:
        """From the centre of the samples, as the last packet showed it."""
        if (heard := self._last_found) is None:
            return None
        return heard.frequency_hz - (-1 if heard.swapped else 1) * self.air.periods / heard.symbol_s

    @property
    def notes(self) -> list[str]:
        """What is worth knowing even if the file arrives."""
        swapped = "The samples have I and Q swapped, so their conjugate was decoded."
        return [swapped] if self.swapped and self.decoded else []

    @property
    def raw_bit_error_rate(self) -> float | None:
        """Before correction, over the packets whose sent bits are known."""
        bits = self._compared * self.air.coded_bits
        return self._raw_errors / bits if bits else None

    @property
    def bit_error_rate(self) -> float | None:
        """After correction, over the same packets."""
        bits = self._compared * self.air.packet_bytes * 8
        return self._left_errors / bits if bits else None

    @property
    def packet_error_rate(self) -> float | None:
        found = self.decoded + self.failed
        return self.failed / found if found else None

    @property
    def problem(self) -> str | None:
        """Which packets are missing and why, or None if the file is whole."""
        if self.content is not None:
            return None
        missing = self.missing
        if missing == []:
            return "every packet arrived, but the file's checksum is wrong: two transfers are mixed"
        which = "every packet is missing"
        if missing is not None:
            verb = "packet {} of {} is" if len(missing) == 1 else "packets {} of {} are"
            which = verb.format(_ranges(missing), self.packet_count) + " missing"
        causes = []
        if self.failed and self.sinr is not None:
            causes.append(
                f"{self.failed} that were found failed their CRC, at an SINR of "
                f"{power_db(self.sinr):.1f} dB"
            )
        elif not (self.decoded or self.cut_off):
            causes.append(f"no preamble was found in {self.listened_s:.3g} s of samples")
        if (diagnosis := self.diagnosis) is not None:
            causes.append(diagnosis.text)
        return f"{which}: {'; '.join(causes)}"

    @property
    def diagnosis(self) -> Diagnosis | None:
        """The likeliest cause of the missing packets. None if none is, or nothing was heard yet."""
        if self.missing == [] or not self.listened_s:
            return None
        of_samples = None if self._last_decoded else self._of_samples
        if of_samples is not None and (
            of_samples.cause == "other_group" or not (self.failed or self.cut_off)
        ):
            return of_samples
        if (broken := self.failed - self._failed.count) >= max(self._failed.count, 1):
            return diagnose_gaps(broken)
        return self._of_failures or Diagnosis(
            "cut_off",
            f"the {self.listened_s:.3g} s of samples hold no whole copy of them, so they are cut "
            "off or the signal was lost; one unbroken capture must hold all of a packet, which "
            f"lasts {self.air.packet_symbols * self.air.symbol_s:.3g} s",
        )

    def _keep(self, packet: Packet) -> None:
        held = self.payloads.get(packet.number, packet.payload)
        if (packet.count, packet.payload) != (self.packet_count, held):
            if self.content is not None:
                return
            # It belongs to a later transfer, and the earlier one will not be finished.
            self.packet_count, self.payloads = packet.count, {}
        self.payloads[packet.number] = packet.payload

    def _count(self, heard: Heard, sent: Sequence[Packet]) -> None:
        air, symbols, labels = self.air, heard.symbols, heard.labels
        self.decoded += heard.packet is not None
        self.failed += heard.packet is None
        self.harmonic_hz, self._last_found = heard.frequency_hz, heard
        if not heard.broken:
            self._found.add(heard)
            if heard.packet is None:
                self._failed.add(heard)
        data = data_places(air.packet_symbols)
        if self.symbols.size < _MOST_SYMBOLS_KEPT:
            self.symbols = np.concatenate([self.symbols, symbols[data]])[:_MOST_SYMBOLS_KEPT]
        if heard.packet is None:
            if not sent:
                count = air.known_labels.size
                self._measured += count
                self._error_power += count / heard.wander.sinr(heard.steady_sinr, heard.symbol_s)
                return
            packet, labels = max(
                ((packet, packet_labels(packet, air)) for packet in sent),
                key=lambda pair: sinr_of(symbols, air.points[pair[1]]),
            )
            self._left_errors += int(np.count_nonzero(heard.bits != packet_bits(packet)))
        self._add_sinr(symbols, air.points[labels])
        coded = bits_of_labels(labels[data], air.bits_per_symbol)
        self._compared += 1
        self._raw_errors += int(np.count_nonzero(heard.raw_bits != coded))

    def _add_sinr(self, symbols: ComplexArray, sent: ComplexArray) -> None:
        """The errors are taken relative to the constellation's mean power, not this packet's."""
        self._measured += sent.size
        self._error_power += float(np.vdot(sent, sent).real) / sinr_of(symbols, sent)


def _ranges(numbers: Sequence[int]) -> str:
    """Such as "0-3, 7"."""
    runs = [[n for _, n in run] for _, run in groupby(enumerate(numbers), lambda p: p[1] - p[0])]
    named = [f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]
    others = sum(map(len, runs[_MOST_RANGES_NAMED:]))
    return ", ".join(named[:_MOST_RANGES_NAMED]) + (f" and {others} more" if others else "")


def _spectrum(
    samples: ComplexArray, sample_rate_hz: float, period_s: float
) -> tuple[FloatArray, FloatArray]:
    """If the samples allow, there are at least eight frequencies between two harmonics."""
    size = min(max(2048, round(8 * period_s * sample_rate_hz)), samples.size)
    rows = samples[: samples.size // size * size].astype(complex).reshape(-1, size)
    power = np.mean(np.abs(np.fft.fft(rows * np.hanning(size))) ** 2, axis=0)
    frequencies_hz = np.fft.fftfreq(size, 1 / sample_rate_hz)
    return np.fft.fftshift(frequencies_hz), np.fft.fftshift(power / (power.max() or 1))
