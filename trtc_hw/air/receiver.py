"""The receiver: from samples to air packets, knowing only the sample rate and the air format."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from trtc_hw.air.baseband import Samples, Stretch
from trtc_hw.air.format import PREAMBLE_SYMBOLS, AirFormat, known_places
from trtc_hw.air.packets import Packet, decode_soft_bits, labels_of_packet_bits, soft_data_bits
from trtc_hw.air.search import find_preambles
from trtc_hw.air.tracking import CLOCK_RANGE, Known, Lock, Mixed, Track, sinr_of
from trtc_hw.air.wander import Wander
from trtc_hw.arrays import ComplexArray, IntArray, positive_number
from trtc_hw.errors import InputError

FEWEST_SAMPLES_PER_SLOT = 2
MOST_SYMBOL_SAMPLES = 2**20
# Noise does not match the known symbols this well, however the lock is chosen.
_LEAST_SINR = 0.9
_SURE_MATCH = 0.65  # likewise for a preamble alone
_MOST_HARMONICS = 4  # that are locked on to and compared
_SWAPPED_HANDICAP = 1.5  # a radio's image, or harmonic -1, may be a fair copy with I and Q swapped
_SEARCH_SYMBOLS = 120  # less than any packet, so that a search meets one preamble at most
_KNOWN_CLOCK_RANGE = 5e-4  # from a packet that was decoded before
_COARSE_NUDGES, _FINE_NUDGES = (1 / 8, 1 / 8), (1 / 16, 1 / 32)
_BROKEN_RATIO = 4.0  # of a broken packet's errors to its preamble's
_NO_BITS = np.empty(0, dtype=np.uint8)


@dataclass(frozen=True, eq=False)
class Heard:
    """An air packet that was found. `packet` is None if it could not be decoded."""

    packet: Packet | None
    start_s: float
    frequency_hz: float  # of the harmonic, from the centre of the samples
    symbol_s: float
    cut_off: bool  # the samples end before the packet does
    symbols: ComplexArray  # equalised
    bits: IntArray  # as the decoder left them, still whitened
    swapped: bool = False  # I and Q are
    broken: bool = False  # it starts well and then is lost, as at a gap in the samples
    gain: float = 0.0  # the harmonic's amplitude in the samples
    steady_sinr: float = 0.0  # what it would have if the carrier did not wander
    wander: Wander = field(default_factory=Wander)
    raw_bits: IntArray = field(default_factory=_NO_BITS.copy)  # the coded bits, before correction
    labels: IntArray = field(default_factory=_NO_BITS.copy)  # that were sent, if it was decoded


def find_packets(
    samples: Samples, sample_rate_hz: float, air: AirFormat, near: Heard | None = None
) -> Iterator[Heard]:
    """Yield each air packet of `air`'s group in complex `samples`, in order of time.

    The scale, the start and the carrier's place in the band are free. I and Q may be swapped, and
    the board's clock 1% off. The search is quicker `near` a packet that this radio has decoded.
    """
    check_sample_rate(air, sample_rate_hz)
    receiver = _Receiver(samples, sample_rate_hz, air)
    length, count, total = air.symbol_s * sample_rate_hz, air.packet_symbols, len(samples)
    tuning = None
    if near is not None:
        frequency = near.frequency_hz / sample_rate_hz
        tuning = Lock(0.0, near.symbol_s * sample_rate_hz, frequency, near.swapped)
    position, since, failures, expected = 0.0, 0.0, 0, None
    while position + PREAMBLE_SYMBOLS * length < total:
        found = None if expected is None else receiver.at(expected)
        found, expected = found or receiver.search(position, tuning), None
        if found is None:
            position += (_SEARCH_SYMBOLS - 3) * length
            # Packets follow one another, so after a packet's length the tuning is in doubt.
            if tuning is not None and position - since > count * length:
                position, tuning = since, None
            continue
        heard, following = found
        yield heard
        if heard.cut_off and following.start > total:
            return
        if heard.packet is None:
            # It may hold a gap in the samples, and the start of another packet.
            position = max(position, heard.start_s * sample_rate_hz) + PREAMBLE_SYMBOLS * length
            failures += 1
            tuning = tuning if failures < 2 else None
        else:
            position, failures, tuning = following.start, 0, following
            expected = following if position + count * following.length < total else None
        since = position


def check_samples_per_slot(slot_s: float, sample_rate_hz: float) -> None:
    per_slot = positive_number("sample_rate_hz", sample_rate_hz) * slot_s
    if per_slot < FEWEST_SAMPLES_PER_SLOT:
        raise InputError(
            f"{sample_rate_hz:g} samples a second give {per_slot:.2g} in a slot of "
            f"{slot_s:g} s, but the receiver needs {FEWEST_SAMPLES_PER_SLOT}: "
            "use longer slots or a higher sample rate"
        )


def check_sample_rate(air: AirFormat, sample_rate_hz: float) -> None:
    check_samples_per_slot(air.slot_s, sample_rate_hz)
    if sample_rate_hz * air.symbol_s > MOST_SYMBOL_SAMPLES:
        raise InputError(
            f"at {sample_rate_hz:g} samples a second, one symbol has more than "
            f"{MOST_SYMBOL_SAMPLES:,} samples: use a lower sample rate or shorter slots"
        )


class _Found(NamedTuple):
    heard: Heard
    following: Lock  # where the next packet should be


class _Decoding(NamedTuple):
    packet: Packet | None
    symbols: ComplexArray
    raw_bits: IntArray
    bits: IntArray


class _Receiver:
    """Finds and decodes single packets in one run of samples."""

    def __init__(self, samples: Samples, sample_rate_hz: float, air: AirFormat) -> None:
        self._samples, self._rate_hz, self._air = samples, sample_rate_hz, air
        self._count, self._length = air.packet_symbols, air.symbol_s * sample_rate_hz
        places, values = known_places(self._count).copy(), air.points[air.known_labels]
        self._known = Known(places, values), Known(places, values.conj())  # by Lock.swapped

    def search(self, position: float, tuning: Lock | None) -> _Found | None:
        """The packet that starts within `_SEARCH_SYMBOLS` of the sample `position`, if one does."""
        length = self._length if tuning is None else tuning.length
        reach = CLOCK_RANGE if tuning is None else _KNOWN_CLOCK_RANGE
        start = max(0, position - 2 * length)
        stop = start + (_SEARCH_SYMBOLS + PREAMBLE_SYMBOLS + 2) * length
        preamble = self._known[0].values[:PREAMBLE_SYMBOLS]
        candidates = find_preambles(Stretch(self._samples, start, stop), preamble, length, tuning)
        if not candidates:
            return None
        best, is_sure = candidates[0].lock, candidates[0].match > _SURE_MATCH
        if best.start + self._count * length * (1 - CLOCK_RANGE) > len(self._samples):
            times = best.start / self._rate_hz, best.frequency * self._rate_hz
            nothing = np.empty(0, dtype=complex), _NO_BITS
            heard = Heard(None, *times, length / self._rate_hz, True, *nothing, best.swapped)
            return _Found(heard, best._replace(start=math.inf)) if is_sure else None
        rivals = (
            self._locked(rival.lock, reach)
            for rival in candidates[:_MOST_HARMONICS]
            if rival.match > 0.8 * candidates[0].match
        )
        mixed, track = min(
            rivals, key=lambda pair: pair[1].noise * _SWAPPED_HANDICAP ** pair[1].lock.swapped
        )
        if (decoding := self._decode(track)).packet is not None:
            return self._refined(mixed, track, decoding)
        # A phase that is free to wander makes chance look like a weak packet.
        if not (is_sure or (track.is_steady and self._is_there(track))):
            return None
        return self._found(track, decoding, broken=self._is_broken(mixed, track, best))

    def at(self, lock: Lock) -> _Found | None:
        """The packet that the one before it has led to, if that decodes with no search."""
        mixed = self._mixed(lock, 0.0)
        track = mixed.follow(lock, self._known[lock.swapped])
        if not track.is_steady:
            track = mixed.follow(lock, self._known[lock.swapped], track.turns)
        if not self._is_there(track) or (decoding := self._decode(track)).packet is None:
            return None
        return self._refined(mixed, track, decoding)

    def _mixed(self, lock: Lock, clock_range: float) -> Mixed:
        stop = lock.start + (self._count * (1 + clock_range) + 1) * lock.length
        return Mixed(Stretch(self._samples, lock.start - lock.length, stop), lock, self._count)

    def _locked(self, lock: Lock, clock_range: float) -> tuple[Mixed, Track]:
        mixed, known = self._mixed(lock, clock_range), self._known[lock.swapped]
        track = mixed.follow(mixed.find_clock(lock, known, clock_range), known)
        for nudges in (_COARSE_NUDGES, _FINE_NUDGES):
            track = mixed.follow(mixed.retimed(track, known, nudges), known, track.turns)
        return mixed, track

    def _is_there(self, track: Track) -> bool:
        places, values = self._known[track.lock.swapped]
        return sinr_of(track.symbols[places], values) > _LEAST_SINR

    def _decode(self, track: Track) -> _Decoding:
        symbols = _unswapped(track)
        soft_bits = soft_data_bits(symbols, self._air)
        packet, bits = decode_soft_bits(soft_bits, self._air)
        return _Decoding(packet, symbols, (soft_bits < 0).view(np.uint8), bits)

    def _refined(self, mixed: Mixed, track: Track, decoding: _Decoding) -> _Found:
        """Every symbol is now known, which gives a finer lock for the next packet and report."""
        labels = labels_of_packet_bits(decoding.bits, self._air)
        values = self._air.points[labels]
        sent = Known(np.arange(self._count), values.conj() if track.lock.swapped else values)
        track = mixed.follow(mixed.retimed(track, sent, _FINE_NUDGES), sent, track.turns)
        if track.is_steady:  # a phase that follows every symbol takes up some of the noise too
            decoding = decoding._replace(symbols=_unswapped(track))
        return self._found(track, decoding, labels=labels)

    def _is_broken(self, mixed: Mixed, track: Track, first_lock: Lock) -> bool:
        """Whether the preamble alone is much better than it is with the pilots."""
        places, values = self._known[track.lock.swapped]
        preamble = Known(places[:PREAMBLE_SYMBOLS], values[:PREAMBLE_SYMBOLS])
        start = mixed.follow(
            track.lock._replace(start=first_lock.start, length=first_lock.length), preamble
        )
        for nudges in (_COARSE_NUDGES, _FINE_NUDGES):
            start = mixed.follow(mixed.retimed(start, preamble, nudges), preamble, start.turns)
        return self._error(track) > _BROKEN_RATIO * self._error(start)

    def _error(self, track: Track) -> float:
        symbol_s = track.lock.length / self._rate_hz
        return 1 / self._wander(track).sinr(1 / track.noise, symbol_s)

    def _wander(self, track: Track) -> Wander:
        symbol_s = track.lock.length / self._rate_hz
        return Wander(track.step / symbol_s, track.walk / (2 * math.pi) ** 2 / symbol_s**3)

    def _found(
        self, track: Track, decoding: _Decoding, labels: IntArray = _NO_BITS, broken: bool = False
    ) -> _Found:
        lock, rate_hz = track.lock, self._rate_hz
        end, slack = lock.start + self._count * lock.length, lock.length / 50
        heard = Heard(
            **decoding._asdict(),
            start_s=lock.start / rate_hz,
            frequency_hz=track.frequency_at(float(track.turns[self._count // 2])) * rate_hz,
            symbol_s=lock.length / rate_hz,
            cut_off=bool(lock.start < -slack or end > len(self._samples) + slack),
            swapped=lock.swapped,
            broken=broken,
            gain=track.gain,
            steady_sinr=1 / track.noise,
            wander=self._wander(track),
            labels=labels,
        )
        frequency = track.frequency_at(float(track.turns[-1]))
        return _Found(heard, Lock(end, lock.length, frequency, lock.swapped))


def _unswapped(track: Track) -> ComplexArray:
    return track.symbols.conj() if track.lock.swapped else track.symbols
