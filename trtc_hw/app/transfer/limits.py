"""What a transfer has to carry, what the bench allows, and what the user has set."""

import math
from dataclasses import dataclass

import numpy as np

from trtc_hw.air.format import FEWEST_PACKET_SYMBOLS
from trtc_hw.air.receiver import (
    FEWEST_SAMPLES_PER_SLOT,
    MOST_SYMBOL_SAMPLES,
    check_samples_per_slot,
)
from trtc_hw.air.tracking import CLOCK_RANGE
from trtc_hw.app.bench.experiment import CodeSettings
from trtc_hw.app.diodes import shortest_hold_s
from trtc_hw.app.results.table_plan import (
    DEFAULT_SLOT_S,
    DEFAULT_SLOTS,
    FRAMES_FOR_ANY_BURST,
    check_dwell,
    planned_slot_s,
    room_for_bursts,
)
from trtc_hw.arrays import FloatArray
from trtc_hw.devices import SurfaceCapabilities
from trtc_hw.errors import InputError
from trtc_hw.mapping.model.constellations import AUTO, Names, constellation_names, sizes_of

LISTENING_MARGIN = 1 + 2 * CLOCK_RANGE
_SLOTS = (2, 3, 4, 5, 6, 8, 10, 12, DEFAULT_SLOTS)
_FEWEST_UNHEARD_SLOTS = 3
_STEP = 1.15  # from one length of symbol that is tried to the next
# A user that needs symbols longer than this many of the result's would hold up all the others.
_MOST_STRETCH = 8
_MEGA_SEQUENCE = 256


@dataclass(frozen=True)
class Hearing:
    """How samples arrive."""

    sample_rate_hz: float
    most_samples: int  # in one capture
    concurrent: bool  # all users at once
    latency_s: float  # that each capture takes beyond its length
    moved: bool  # one antenna visits the users, and each gets the file in turn
    recorded: bool


@dataclass(frozen=True)
class Load:
    """What is still to be sent to one group."""

    stream_bytes: int  # of the file and its header
    users: tuple[int, ...]  # that lack it
    payload_bytes: int | None = None  # of each packet, if a user holds some already


@dataclass(frozen=True, kw_only=True)
class TransferLimits:
    controller: SurfaceCapabilities
    baud: int
    pattern_bytes: int
    tiles: int
    hearing: Hearing | None  # None: nobody listens here
    loads: tuple[Load, ...]
    codes: CodeSettings  # Its slots, slot time and constellation are free unless they were set.
    rated_period_s: float  # of the result's codes

    @property
    def is_mega(self) -> bool:
        """Or a board as small. Serial traffic delays its latches, so it must play in silence."""
        return self.controller.max_sequence <= _MEGA_SEQUENCE

    @property
    def names(self) -> Names | None:
        """The constellations that were set."""
        wanted = self.codes.constellation
        return None if wanted == AUTO else constellation_names(wanted, len(self.loads))

    def room(self, slots: int) -> int:
        return room_for_bursts(self.tiles, slots, self.controller)

    def slot_choices(self) -> list[int]:
        """The numbers of slots that fit. If none does, the error names settings that would."""
        controller, codes = self.controller, self.codes
        if not controller.time_modulation:
            raise InputError(
                f"{controller.identity} has no time modulation, so it cannot send data: "
                "that needs a controller with the trtc firmware"
            )
        if controller.max_sequence < FEWEST_PACKET_SYMBOLS:
            raise InputError(
                f"{controller.identity} plays {controller.max_sequence} symbols in a burst, "
                f"but an air packet has at least {FEWEST_PACKET_SYMBOLS}"
            )
        check_dwell(codes, codes.slots or DEFAULT_SLOTS)
        # Few slots round some frames badly, which only sending a packet again can mend.
        fewest = max(2 * codes.min_dwell_slots, _FEWEST_UNHEARD_SLOTS * (self.hearing is None))
        usual = [slots for slots in _SLOTS if slots >= fewest]
        asked, least = [codes.slots] if codes.slots else usual, ("bpsk",) * len(self.loads)
        names = self.names or least
        if not (held := [slots for slots in asked if self.holds(slots, names)]):
            fewer = [f"--slots {slots}" for slots in usual if self.holds(slots, names)][-1:]
            smaller = ["--constellation auto"] * self.holds(asked[0], least)
            raise InputError(
                f"{controller.identity} holds {self.room(asked[0])} frames of {asked[0]} slots, "
                f"but {' x '.join(names)} needs {math.prod(sizes_of(names)):,}. These would fit: "
                f"{'; or '.join([*fewer, *smaller, 'a larger board, or fewer groups'])}"
            )
        if not (heard := [slots for slots in held if self.timings(slots)]):
            assert self.hearing is not None
            slot_s = self._shortest_slot_s(held[0])
            raise InputError(
                f"a capture holds {self.hearing.most_samples:,} samples, which is "
                f"{self.capture_symbols(held[0] * slot_s):.0f} symbols with "
                f"{held[0]} slots of {slot_s:g} s, but the receiver needs "
                f"{2 * FEWEST_PACKET_SYMBOLS}: use a lower capture.sample_rate_hz, a shorter "
                "codes.slot_s or fewer slots"
            )
        return heard

    def timings(self, slots: int) -> list[tuple[float, int]]:
        """Each slot time and number of periods that a symbol may have, from the shortest."""
        shortest_s = self._shortest_slot_s(slots)
        usual_s = max(self.rated_period_s, DEFAULT_SLOTS * DEFAULT_SLOT_S, slots * shortest_s)
        steps = math.log(_MOST_STRETCH * usual_s / (slots * shortest_s), _STEP)
        factors = _STEP ** np.linspace(0, steps, math.ceil(steps) + 1)
        if self.codes.slot_s or self.hearing is None:
            found = [(shortest_s, n) for n in sorted({round(f) for f in factors}) if n <= 256]
        else:
            # A longer period would bring the harmonic nearer to the carrier and its phase noise.
            longest_s = min(_in_ticks(usual_s / slots), self.controller.longest_slot_s or math.inf)
            splits = ((x, math.ceil(x / longest_s)) for x in (shortest_s * factors[1:]).tolist())
            longer = {(min(max(_in_ticks(x / n), shortest_s), longest_s), n) for x, n in splits}
            found = sorted({(shortest_s, 1), *longer}, key=math.prod)
        return [
            (slot_s, periods)
            for slot_s, periods in found
            if self.capture_symbols(slots * slot_s * periods) >= 2 * FEWEST_PACKET_SYMBOLS
        ]

    def capture_symbols(self, symbol_s: FloatArray | float) -> FloatArray:
        """How many symbols the longest capture is sure to hold."""
        if self.hearing is None:
            return np.full(np.shape(symbol_s), math.inf)
        samples = np.asarray(symbol_s) * self.hearing.sample_rate_hz
        held = (self.hearing.most_samples - 1) / samples / LISTENING_MARGIN
        return np.asarray(held * (samples <= MOST_SYMBOL_SAMPLES))

    def holds(self, slots: int, names: Names) -> bool:
        return self.room(slots) >= min(math.prod(sizes_of(names)), FRAMES_FOR_ANY_BURST)

    def _shortest_slot_s(self, slots: int) -> float:
        """For a radio that is not known, the slot time is a run's."""
        codes, hearing = self.codes, self.hearing
        slot_s = planned_slot_s(codes, self.controller)
        if codes.slot_s is None:
            if hearing is not None:
                sampled_s = FEWEST_SAMPLES_PER_SLOT * LISTENING_MARGIN / hearing.sample_rate_hz
                slot_s = max(self.controller.shortest_slot_s, _in_ticks(sampled_s))
            slot_s = max(slot_s, self.diodes_slot_s(slots))
        if hearing is not None:
            check_samples_per_slot(slot_s, hearing.sample_rate_hz)
        return slot_s

    def diodes_slot_s(self, slots: int) -> float:
        """The shortest slot with which no cell switches faster than in a run's table.

        The diodes' limits count slots, so neither shorter slots nor fewer may weaken them. Both a
        cell's shortest stay and its mean stay must last as long. It is 0 with no limits.
        """
        codes = self.codes
        if not (hold_s := shortest_hold_s(codes, self.controller)):
            return 0.0
        mean_stay = max(codes.min_dwell_slots, slots / (codes.max_switchings or slots))
        return max(planned_slot_s(codes, self.controller), _in_ticks(hold_s / mean_stay))


def _in_ticks(slot_s: float) -> float:
    """Every board's timer can count whole microseconds."""
    return math.ceil(round(1e6 * slot_s, 6)) / 1e6
