"""Reading batches of patterns from a radio's samples, as the controller loops (docs/radios.md)."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from statistics import mode
from typing import Protocol

import numpy as np

from trtc_hw.arrays import ComplexArray, IntArray
from trtc_hw.calibration.acquire.instruments import ProbePosition
from trtc_hw.calibration.looped.estimating import Estimate, estimate
from trtc_hw.calibration.looped.faults import Unusable
from trtc_hw.calibration.looped.finding import LEAST_PASSES, USED_SHARE
from trtc_hw.calibration.looped.loop import (
    FIXED_SLOTS,
    KNOWN,
    SLOTS_PER_PATTERN,
    Loop,
    clearest_pair,
    known_patterns,
    lay_out,
)
from trtc_hw.calibration.looped.tying import as_reference, averaged, tied
from trtc_hw.devices import Surface, SurfaceCapabilities
from trtc_hw.errors import DeviceError, InputError

IQ_UNSETTLED = "It is not settled whether the radio of"  # how that caveat begins
MOST_FAILURES = 7  # in a row; by then the slots have reached their longest
_SHORTER_TRIES = 2  # of a shorter loop, before longer slots are tried in its place
_STRAY_FAILURES = 2  # A sound bench may have this many, and gets no note.
_SAMPLES_PER_SLOT = 10  # The unused edges of a slot are then wider than a sample.
# Slots are lengthened until one slot of the mark has this SNR, and by this factor after a failure,
# but not beyond this time, in which an unlocked carrier already wanders.
_MARK_SNR, _SLOWER, _LONGEST_SLOT_S = 6.0, 4, 1e-3
# A loop lasts about this long at most, since the carrier must be followed from mark to mark. That
# cuts a batch no shorter than the least size, and the largest bounds the search for the mark.
_LONGEST_LOOP_S, _LEAST_BATCH, _LARGEST_BATCH = 0.05, 16, 512
# A capture starts anywhere in the loop, and may lose a pass to a gap.
_LEAST_LOOPS = LEAST_PASSES + 2.1
# A capture of a batch has this many slots if that is quick, which gives its noise to 0.15 dB.
_NOISE_SLOTS, _QUICK_S = 2000, 0.25
_LONGEST_CAPTURE_S, _MOST_SAMPLES = 1.0, 2**21  # More is taken in several captures.
# Each failure lengthens the captures, in case they begin with old samples or lose many passes.
_LEAST_SPARE_S, _MOST_SPARE_S = 0.01, 0.5
_SURVEY_S = 0.005  # of the known patterns alone, which find the carrier
# When brief, a signal above this C/N0, 67 dB-Hz, is heard for less time in proportion. The first
# capture of a batch then has this share of the whole time, in the hope of such a signal.
_STRONG_HZ, _FIRST_SHARE = 5e6, 0.11
_ENOUGH_SHARE = 0.8  # of the time that is wanted; the rest is not worth another capture
_STEP_HZ = 5e3  # of the generator: far above any wander, and far below a channel's bandwidth
_SAME_NOISE_DB = 0.75  # Two estimates of one noise floor, of `_NOISE_SLOTS` each, stay within this.
_CHANGED_SNR_DB = 3.0


class Radios(Protocol):
    """The users' radios, and what can be done with their source."""

    sample_rate_hz: float
    retune: Callable[[float], None] | None  # moves the carrier so many hertz off its frequency

    def read_all(self, users: Sequence[int], seconds: float) -> list[ComplexArray]: ...

    def source_faults(self) -> list[str]:
        """Sentences on what is wrong with the source, as far as it can be asked."""


@dataclass
class _Ear:
    """What is known of one user's radio."""

    name: str
    met: bool = False
    swapped: bool = False
    noise_per_hz: float | None = None  # in the samples' units; it sets the readings' scale
    roughness: float = 1.0  # of the roughest estimate of that so far, over a full one's
    reference: Estimate | None = None  # of the first batch at this position
    doubted: Estimate | None = None  # the last capture, if it disagreed with the reference


def largest_batch(can: SurfaceCapabilities) -> int:
    in_table = min(can.table_patterns, can.max_frames) - KNOWN
    return min(in_table, int((can.max_sequence - FIXED_SLOTS) / SLOTS_PER_PATTERN), _LARGEST_BATCH)


def check_controller(can: SurfaceCapabilities) -> None:
    """Raise an `InputError` unless a controller with these limits can loop a batch."""
    refusal = f'vna.capture needs a controller that loops patterns, but "{can.identity}"'
    if not can.time_modulation:
        raise InputError(f"{refusal} holds one at a time: use the trtc firmware")
    if largest_batch(can) < 1:
        raise InputError(
            f"{refusal} has too little room: a batch takes {KNOWN + 1} patterns, in a sequence "
            f"of {FIXED_SLOTS + math.ceil(SLOTS_PER_PATTERN)}. Use a larger board"
        )


class CapturedReader:
    """A `BatchReader` whose readings have a row for each of `names`, and are in root hertz.

    `where` gives the present position, whose users are heard. `tiles` gives each element's tile,
    and `state_count` the cell's states. A pattern is heard for `listen_s`, in slots of
    `least_slot_s` or more. While `brief` is set, a strong signal is heard for less.
    """

    def __init__(
        self,
        surface: Surface,
        radios: Radios,
        where: Callable[[], ProbePosition | None],
        *,
        names: Sequence[str],
        tiles: IntArray,
        state_count: int,
        listen_s: float,
        least_slot_s: float = 0.0,
    ) -> None:
        check_controller(can := surface.capabilities)
        self._surface, self._radios, self._where, self._listen_s = surface, radios, where, listen_s
        self._known = known_patterns(int(tiles.max()) + 1, state_count)[:, tiles]
        sampled_s = _SAMPLES_PER_SLOT / radios.sample_rate_hz
        self._least_slot_s = max(least_slot_s, can.shortest_slot_s, sampled_s)
        self._longest_slot_s = can.longest_slot_s or math.inf
        if self._least_slot_s > self._longest_slot_s:
            raise InputError(
                f"a radio's readings need slots of {self._least_slot_s:g} s, but the longest of "
                f"{can.identity} is {self._longest_slot_s:g} s: raise capture.sample_rate_hz, or "
                "lower codes.slot_s"
            )
        self._ears = [_Ear(name) for name in names]
        self._position: ProbePosition | None = None
        self._batch_size, self._slowdown, self._failed_captures = largest_batch(can), 1, 0
        self._pair, self._mark_hz = (0, 1), math.inf  # the mark, and its least C/N0
        self._step_hz, self._off_tune = min(_STEP_HZ, radios.sample_rate_hz / 10), False
        self._spare_s = 0.0  # added to each capture
        self.brief = False
        self._rng = np.random.default_rng(0)
        self.caveats: list[str] = []  # what holds for the readings whenever they are used

    @property
    def notes(self) -> tuple[str, ...]:
        """What the user should know of the readings so far."""
        again = f"{self._failed_captures} capture(s) failed their checks and were taken again."
        return (*self.caveats, *[again] * (self._failed_captures > _STRAY_FAILURES))

    @property
    def slot_s(self) -> float:
        """In whole microseconds, which every board's timer can count."""
        clear_s = max(self._least_slot_s, _MARK_SNR / USED_SHARE / self._mark_hz)
        slot_s = max(min(clear_s * self._slowdown, _LONGEST_SLOT_S), self._least_slot_s)
        return min(math.ceil(round(slot_s * 1e6, 6)) / 1e6, self._longest_slot_s)

    def __call__(self, patterns: IntArray) -> Iterator[tuple[float, ComplexArray]]:
        position = self._where()
        users = list(range(len(self._ears)) if position is None else position.users)
        if position != self._position:  # The known patterns read differently there.
            self._position, self._slowdown = position, 1
            self.forget()
        done, failures = 0, list[Unusable]()
        while done < len(patterns):
            try:
                if not all(self._ears[user].met for user in users):
                    self._meet(users)
                    failures, self._slowdown = [], 1
                start_s, batch = time.time(), self._next_batch(patterns[done:])
                values = self._read(batch, users)
            except Unusable as unusable:
                failures.append(unusable)
                self._back_off(failures, len(self._next_batch(patterns[done:])))
                continue
            # This ends the loop, and shows whether the controller has restarted meanwhile.
            self._surface.hold(batch[-1])
            done, failures = done + len(batch), []
            self._batch_size = min(2 * self._batch_size, largest_batch(self._surface.capabilities))
            readings = np.full((len(batch), len(self._ears), 1), np.nan, dtype=complex)
            readings[:, users, 0] = values.T
            times_s = np.linspace(start_s, time.time(), len(batch)).tolist()
            yield from zip(times_s, readings, strict=True)

    def forget(self) -> None:
        """Tie the next batch to no earlier one, since the channels may have changed."""
        for ear in self._ears:
            ear.reference = ear.doubted = None

    def _next_batch(self, left: IntArray) -> IntArray:
        """Batches of equal size leave no short one at the end."""
        in_time = int((_LONGEST_LOOP_S / self.slot_s - FIXED_SLOTS) / SLOTS_PER_PATTERN)
        size = min(self._batch_size, max(in_time, _LEAST_BATCH))
        return left[: math.ceil(len(left) / math.ceil(len(left) / size))]

    def _back_off(self, failures: list[Unusable], count: int) -> None:
        self._failed_captures += 1
        if len(failures) == MOST_FAILURES:
            reason = mode(map(str, reversed(failures)))
            fault = f"{reason}. {MOST_FAILURES} captures in a row have failed."
            raise DeviceError(" ".join([fault, *self._radios.source_faults()])) from None
        self._spare_s = min(max(_SLOWER * self._spare_s, _LEAST_SPARE_S), _MOST_SPARE_S)
        cure = failures[-1].cure
        # Cells that are far too slow look like any other unsteadiness.
        if cure == "longer slots" or (cure == "shorter loop" and len(failures) > _SHORTER_TRIES):
            self._slowdown *= _SLOWER
            first = 2 * len(failures) % KNOWN  # The two patterns of the mark may have read alike.
            self._pair = first, first + 1
        elif cure == "shorter loop":
            self._batch_size = min(self._batch_size, max(count // 2, _LEAST_BATCH))

    def _meet(self, users: list[int]) -> None:
        """Find each user's carrier, and see which way it moves when the generator steps up."""
        self._surface.upload(self._known[:, :, None])
        before = self._hear(self._play(0), users, _SURVEY_S)
        ears, moves = [self._ears[user] for user in users], [0.0] * len(users)
        if self._radios.retune is not None:
            with self._stepped(True):
                after = self._hear(self._play(0), users, _SURVEY_S)
            moves = [new.offset_hz - old.offset_hz for old, new in zip(before, after, strict=True)]
            # Near 0 Hz a radio adds its own spike to the carrier, or filters both away.
            self._off_tune |= any(abs(each.offset_hz) < self._step_hz / 5 for each in before)
        unsettled = []
        for ear, move_hz in zip(ears, moves, strict=True):
            ear.met = True
            if abs(abs(move_hz) / self._step_hz - 1) > 0.25:
                unsettled.append(ear.name)
            elif move_hz < 0:
                ear.swapped = True
                self._note(
                    f"The radio of {ear.name} has I and Q swapped. The readings are corrected."
                )
        if unsettled:
            why = "it did not follow a step of the generator's frequency"
            self._note(
                f"{IQ_UNSETTLED} {', '.join(unsettled)} has I and Q "
                f"swapped, since {why if self._radios.retune else 'the bench has no [generator]'}. "
                "If it has, the readings are the conjugate of the channel."
            )
        self._choose_mark(before)

    def _read(self, batch: IntArray, users: list[int]) -> ComplexArray:
        """Users x patterns, from as many captures as the weakest user needs."""
        self._surface.upload(np.concatenate([self._known, batch])[:, :, None])
        loop, ears = self._play(len(batch)), [self._ears[user] for user in users]
        least_s = min(_NOISE_SLOTS * self.slot_s, _QUICK_S)
        most_s = min(_LONGEST_CAPTURE_S, _MOST_SAMPLES / self._radios.sample_rate_hz)
        lacking_s, sums = (_FIRST_SHARE if self.brief else 1) * self._listen_s, list[Estimate]()
        with self._stepped(self._off_tune):
            while lacking_s > 0:
                seconds = lacking_s * len(loop.sequence) / (loop.showings * USED_SHARE)
                heard = self._hear(loop, users, min(max(seconds, least_s), most_s))
                new = self._tied(ears, heard)
                sums = list(map(averaged, sums, new)) if sums else new
                lacking_s = max(map(self._lacking_s, sums))
        for ear, whole in zip(ears, sums, strict=True):
            if (
                ear.reference
                and whole.variances[:KNOWN].sum() < ear.reference.variances[:KNOWN].sum()
            ):
                ear.reference = whole  # It has the same gain and phase, and less noise.
        self._choose_mark(heard)
        return np.array([each.values[KNOWN:] for each in sums])

    def _lacking_s(self, so_far: Estimate) -> float:
        # The median of a random pattern's power is ln 2 of its mean, and leakage is left out.
        power = np.median(np.abs(so_far.values - so_far.values[:KNOWN].mean()) ** 2) / math.log(2)
        # Unlike the link's noise, this has the phase noise that strong leakage brings.
        noise_per_hz = so_far.variances[KNOWN:].mean() * so_far.heard_s
        wanted_s = self._listen_s / max(self.brief * power / noise_per_hz / _STRONG_HZ, 1)
        return float(wanted_s - so_far.heard_s) * (so_far.heard_s < _ENOUGH_SHARE * wanted_s)

    def _play(self, count: int) -> Loop:
        most_slots = min(self._surface.capabilities.max_sequence, _LONGEST_LOOP_S / self.slot_s)
        loop = lay_out(count, self._pair, self._rng, int(most_slots))
        self._surface.play(loop.sequence.tolist(), self.slot_s)
        return loop

    def _hear(self, loop: Loop, users: list[int], seconds: float) -> list[Estimate]:
        seconds = max(seconds, _LEAST_LOOPS * len(loop.sequence) * self.slot_s) + self._spare_s
        heard, rate_hz = [], self._radios.sample_rate_hz
        for user, samples in zip(users, self._radios.read_all(users, seconds), strict=True):
            ear = self._ears[user]
            with _at(ear):
                heard.append(
                    estimate(samples.conj() if ear.swapped else samples, rate_hz, loop, self.slot_s)
                )
        return heard

    def _tied(self, ears: list[_Ear], heard: list[Estimate]) -> list[Estimate]:
        """A channel has changed if two captures in a row agree, but not with the reference."""
        results, doubted = [], None
        for ear, new in zip(ears, heard, strict=True):
            result = tied(new, ear.reference) if ear.reference else self._start_anew(ear, new)
            if result is None and ear.doubted and tied(new, ear.doubted):
                self._note(f"The channel of {ear.name} changed during the readings.")
                result = self._start_anew(ear, new)
            if result is None:
                ear.doubted, doubted = new, ear
                continue
            ear.doubted = None
            results.append(result)
            if abs(10 * math.log10(result.noise_per_hz)) > _CHANGED_SNR_DB:
                self._note(
                    f"The SNR of {ear.name} changed by over {_CHANGED_SNR_DB:g} dB during the "
                    "readings. Levels and rates are for the SNR at the start."
                )
        if doubted is not None:
            with _at(doubted):
                raise Unusable(
                    "the known patterns read differently in each capture: keep the antennas and "
                    "the room still",
                    "none",
                )
        return results

    def _start_anew(self, ear: _Ear, new: Estimate) -> Estimate:
        """The scale stays if the noise has, so that its estimate adds no scatter to a scan."""
        old = ear.noise_per_hz
        # Long slots leave fewer of them in a capture, and so a rougher estimate.
        ear.roughness = max(ear.roughness, math.sqrt(_NOISE_SLOTS * self.slot_s / _QUICK_S))
        same_db = _SAME_NOISE_DB * ear.roughness
        if old is None or abs(10 * math.log10(new.noise_per_hz / old)) > same_db:
            old = ear.noise_per_hz = new.noise_per_hz
        if new.on_spike:
            self._note(
                f"The carrier is at 0 Hz in the samples of {ear.name}, so the radio's own spike "
                "counts as leakage. Differences between patterns are right, but levels and static "
                "beams may not be: tune the radio a few kilohertz off."
            )
        ear.reference = as_reference(new, old)
        return ear.reference

    def _choose_mark(self, heard: list[Estimate]) -> None:
        known = [each.values[:KNOWN] / math.sqrt(each.noise_per_hz) for each in heard]
        self._pair, self._mark_hz = clearest_pair(np.array(known))

    @contextmanager
    def _stepped(self, wanted: bool) -> Iterator[None]:
        """Keep the generator a step up. After a device fault it is left to be turned off."""
        retune = self._radios.retune if wanted else None
        if retune is None:
            yield
            return
        retune(self._step_hz)
        try:
            yield
        except Unusable:
            retune(0.0)
            raise
        retune(0.0)

    def _note(self, note: str) -> None:
        if note not in self.caveats:
            self.caveats.append(note)


@contextmanager
def _at(ear: _Ear) -> Iterator[None]:
    try:
        yield
    except Unusable as unusable:
        raise Unusable(f"the radio of {ear.name}: {unusable}", unusable.cure) from None
