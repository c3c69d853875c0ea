"""A transfer's settings, and the quickest symbols, packets and bursts for given constellations."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from trtc_hw.air import AirFormat
from trtc_hw.air.format import FEWEST_PACKET_SYMBOLS, PACKET_OVERHEAD_BYTES, data_places
from trtc_hw.air.packets import MOST_PACKETS
from trtc_hw.app.transfer.clock import Times, transfer_times
from trtc_hw.app.transfer.limits import Load, TransferLimits
from trtc_hw.app.transfer.link import Gains, Link
from trtc_hw.app.transfer.mapped import Mapped
from trtc_hw.arrays import FloatArray, IntArray
from trtc_hw.mapping import CONSTELLATIONS
from trtc_hw.mapping.model.carried import gaussian_rate
from trtc_hw.mapping.model.constellations import Names, sizes_of

# The turbo code works this far from the carried rate: in SINR, and then in bits for each coded bit.
SINR_MARGIN, RATE_MARGIN, HIGHEST_CODE_RATE = 10 ** (2 / 10), 0.04, 0.9
REACHABLE_SINR = 1.5  # below this, preambles are missed more often than not
EASY_SINR = 4.0  # below this, some are
# Longer packets would save under 2%, and lose more at each gap in the samples.
_PACKET_SYMBOLS = (FEWEST_PACKET_SYMBOLS, 160, 192, 256, 384, 512, 768, 1024)
_LONGEST_PACKET_S = 2.0  # if a shorter one is possible, so that silence is soon noticed
_LEAST_PAYLOAD = 2


class Merit(NamedTuple):
    """The lower, the better."""

    unserved: int  # users
    too_many: bool  # packets, for a file
    cost_s: float

    def beats(self, other: "Merit", gain: float) -> bool:
        """Whether it serves more users, or else is quicker by the factor `gain`."""
        return self._replace(cost_s=self.cost_s * gain) < other


@dataclass(frozen=True, eq=False, kw_only=True)
class Choice:
    merit: Merit
    slots: int
    constellations: Names
    slot_s: float
    periods: int
    packet_symbols: int
    payload_bytes: tuple[int, ...]  # of each group's packets
    whole_table: bool  # else each burst brings a table of its own frames
    sinr: FloatArray  # that each user is expected to have
    slowest: int  # the group that would gain most from a denser constellation

    @property
    def symbol_s(self) -> float:
        return self.slot_s * self.slots * self.periods


@dataclass(frozen=True, eq=False)
class TransferPlan:
    choice: Choice
    mapped: Mapped
    limits: TransferLimits
    tiles: IntArray  # of each element

    @cached_property
    def formats(self) -> list[AirFormat]:
        choice = self.choice
        return [
            AirFormat(
                group=group,
                points=CONSTELLATIONS[name],
                packet_bytes=choice.payload_bytes[group] + PACKET_OVERHEAD_BYTES,
                packet_symbols=choice.packet_symbols,
                slot_s=choice.slot_s,
                slots=choice.slots,
                periods=choice.periods,
            )
            for group, name in enumerate(choice.constellations)
        ]

    @cached_property
    def times(self) -> Times:
        """If no packet is lost."""
        choice, pairs = self.choice, zip(self.limits.loads, self.choice.payload_bytes, strict=True)
        return transfer_times(
            self.limits,
            choice.slots,
            math.prod(self.mapped.sizes),
            choice.whole_table,
            np.asarray(choice.symbol_s),
            np.asarray(choice.packet_symbols),
            [np.ceil(load.stream_bytes / np.asarray(size)) for load, size in pairs],
        )

    @property
    def burst_packets(self) -> int:
        return int(self.times.burst_packets)

    def carries(self, user: int, sinr: float) -> bool:
        """Whether this SINR would leave the user's packets their whole margin."""
        group = self.mapped.problem.groups[user]
        name, symbols = self.choice.constellations[group], self.choice.packet_symbols
        room = _payload_room(name, np.array([sinr]), _data_symbols((symbols,))).item()
        return sinr >= min(EASY_SINR, self.choice.sinr[user]) and bool(
            room >= self.choice.payload_bytes[group]
        )


def carried_rate(names: Names, groups: IntArray, sinr: FloatArray) -> float:
    """The bits a symbol with ideal coding, at each user's `sinr`, summed over the groups."""
    lowest = (np.log1p(sinr[groups == group].min(keepdims=True)) for group in range(len(names)))
    return float(sum(gaussian_rate(*pair).item() for pair in zip(names, lowest, strict=True)))


def quickest(
    limits: TransferLimits,
    link: Link,
    slots: int,
    names: Names,
    gains: Gains,
    timings: Sequence[tuple[float, int]],
) -> Choice:
    """The best of these `timings`, with the best packets and table. Its cost may be infinite."""
    symbol_s = np.array([slots * slot_s * periods for slot_s, periods in timings])
    begun = any(load.payload_bytes for load in limits.loads)
    lengths = _PACKET_SYMBOLS[: 1 if link.has_gaps and not begun else None]
    sinr, data = link.sinr(gains, symbol_s), _data_symbols(lengths)
    groups = [
        _group(load, name, sinr, data) for load, name in zip(limits.loads, names, strict=True)
    ]
    packets, frames = [group.packets for group in groups], math.prod(sizes_of(names))

    modes = (True, False) if frames <= limits.room(slots) else (False,)
    timed = [
        transfer_times(limits, slots, frames, whole, symbol_s[:, None], np.array(lengths), packets)
        for whole in modes
    ]
    playable = np.array([each.burst_packets >= 1 for each in timed])
    cost_s = np.where(playable, [each.wall_s for each in timed], np.inf)
    too_long = np.outer(symbol_s, lengths) > _LONGEST_PACKET_S
    cost_s[:, :, 1:] = np.where(too_long & (not begun), np.inf, cost_s)[:, :, 1:]
    cost_s = cost_s * np.max([group.risk for group in groups], axis=0)
    unserved = np.where(np.isinf(cost_s), len(sinr) + 1, sum(group.unserved for group in groups))
    too_many = np.broadcast_to(np.max(packets, axis=0) > MOST_PACKETS, cost_s.shape)
    # If begun packets fit nowhere, the nearest miss shows which group needs more bits.
    need = np.where(playable, np.max([group.need for group in groups], axis=0), np.inf)
    best = np.lexsort([key.ravel() for key in (need, cost_s, too_many, unserved)])[0]
    mode, row, column = at = np.unravel_index(best, cost_s.shape)
    return Choice(
        merit=Merit(int(unserved[at]), bool(too_many[at]), float(cost_s[at])),
        slots=slots,
        constellations=names,
        slot_s=timings[row][0],
        periods=timings[row][1],
        packet_symbols=lengths[column],
        payload_bytes=tuple(int(group.payload_bytes[row, column]) for group in groups),
        whole_table=modes[mode],
        sinr=sinr[:, row],
        slowest=int(np.argmax([group.need[row, column] for group in groups])),
    )


class _Group(NamedTuple):
    """Each array is symbol lengths x packet lengths."""

    payload_bytes: FloatArray
    packets: FloatArray
    unserved: IntArray
    risk: FloatArray  # what missed preambles multiply the time by; infinite if nothing can be sent
    need: FloatArray  # of more bits in a symbol


def _group(load: Load, name: str, sinr: FloatArray, data_symbols: FloatArray) -> _Group:
    """A group's rate is that of its weakest user in reach."""
    own = sinr[list(load.users)]
    in_reach = own >= REACHABLE_SINR
    weakest = np.min(own, axis=0, where=in_reach, initial=1e9)
    is_heard = np.asarray(in_reach.any(axis=0))[:, None]
    room = _payload_room(name, np.where(is_heard[:, 0], weakest, REACHABLE_SINR), data_symbols)
    most = _payload_room(name, np.array([1e9]), data_symbols)
    risk = np.maximum(EASY_SINR / weakest, 1)[:, None] * np.ones(room.shape)
    unserved = (~in_reach).sum(axis=0)[:, None] * np.ones(room.shape, int)
    if load.payload_bytes is None:
        # A group that nobody hears gets one burst, but its packets must still have numbers.
        room = np.where(is_heard, room, np.clip(load.stream_bytes // MOST_PACKETS + 1, room, most))
        packets = np.ceil(max(load.stream_bytes, 1) / room)
        # A short file is spread evenly, which lowers the code rate for nothing.
        payload = np.maximum(np.ceil(load.stream_bytes / packets), _LEAST_PAYLOAD)
        need = load.stream_bytes / room * is_heard
    else:
        payload = np.full(room.shape, load.payload_bytes)
        packets = np.ceil(load.stream_bytes / payload)
        unserved = np.where(room >= payload, unserved, len(load.users))
        risk = np.where(most >= payload, risk, np.inf)
        need = np.where(room >= payload, packets * payload / room, 1e9 * payload / room)
    return _Group(payload, np.where(is_heard, packets, len(load.users) > 0), unserved, risk, need)


def _payload_room(name: str, sinr: FloatArray, data_symbols: FloatArray) -> FloatArray:
    """The file's bytes that a packet carries with few losses, for each SINR and packet length."""
    width = math.log2(CONSTELLATIONS[name].size)
    rate = gaussian_rate(name, np.log1p(sinr / SINR_MARGIN)) / width - RATE_MARGIN
    size = np.outer(width * np.minimum(rate, HIGHEST_CODE_RATE), data_symbols) // 8
    return np.asarray(np.maximum(size - PACKET_OVERHEAD_BYTES, _LEAST_PAYLOAD))


@cache
def _data_symbols(lengths: tuple[int, ...]) -> FloatArray:
    return np.array([data_places(length).size for length in lengths], dtype=float)
