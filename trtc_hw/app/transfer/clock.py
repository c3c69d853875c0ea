"""How long a transfer takes. Arguments broadcast, so that many settings are timed at once."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from trtc_hw.app.transfer.limits import LISTENING_MARGIN, TransferLimits
from trtc_hw.arrays import FloatArray

# A longer burst gains nothing, and a fault would be noticed late.
_LONGEST_BURST_S = 8.0
_BITS_PER_BYTE, _REQUEST_BYTES, _TURN_S = 10, 23, 1e-3  # 8N1; a request's and a reply's framing
_MEGA_PAYLOAD, _PICO_PAYLOAD = 156, 4092
# The processor's time, as measured on one core of a server.
_CAPTURE_S, _PACKET_S, _SYMBOL_S, _SAMPLE_S = 2e-3, 3e-4, 1e-6, 5e-9  # to decode
_USER_S = 8e-3  # to set up a user's receiver, take its spectrum and write its file
_RECORD_SAMPLE_S = 3.5e-8
_LABEL_S = 8e-8  # to encode one group's symbol
_FRAME_S, _FRAME_TILE_S = 1e-5, 2.5e-7  # to map
_OVERLAP_LOSS = 0.1  # the share of work that still shows, although it is done meanwhile


class Times(NamedTuple):
    burst_packets: FloatArray  # the most; under 1 if not even one packet fits
    bursts: FloatArray
    air_s: FloatArray
    wall_s: FloatArray
    listened_s: dict[int, FloatArray]  # by user


def listening_s(packets: int, packet_s: float) -> float:
    """A loop and one packet more hold each packet whole, wherever they start."""
    return (packets + 1) * packet_s * LISTENING_MARGIN


def transfer_times(
    limits: TransferLimits,
    slots: int,
    frames: int,
    whole_table: bool,
    symbol_s: FloatArray,
    packet_symbols: FloatArray,
    packets: Sequence[FloatArray],
) -> Times:
    """For `packets` in each group if none is lost. The whole table has `frames`."""
    hearing, packet_s = limits.hearing, packet_symbols * symbol_s
    held = min(limits.controller.max_sequence, np.inf if whole_table else limits.room(slots))
    most = np.minimum(held, limits.capture_symbols(symbol_s) - packet_symbols) // packet_symbols
    most = np.minimum(most, np.maximum(_LONGEST_BURST_S // packet_s, 1))
    wanted = {user: packets[g] for g, load in enumerate(limits.loads) for user in load.users}
    moved = hearing is not None and hearing.moved
    visits = [{user: count} for user, count in wanted.items()] if moved else [wanted]

    all_bursts = air_s = wall_s = np.zeros(np.shape(most))
    listened_s = {}
    for visit in visits:
        longest = np.maximum(np.max(np.broadcast_arrays(*visit.values()), axis=0), 1)
        bursts = np.ceil(longest / np.maximum(most, 1))
        symbols = longest / bursts * packet_symbols  # in a burst
        waits, decode_s = [], np.zeros(())
        for user, count in visit.items():
            captures = np.ceil(count / np.maximum(most, 1))
            heard = np.minimum(longest, captures * most) + captures
            listened_s[user] = heard * packet_s * LISTENING_MARGIN
            waits.append(listened_s[user] + captures * (hearing.latency_s if hearing else 0))
            if hearing is not None:
                sample_s = _SAMPLE_S + _RECORD_SAMPLE_S * hearing.recorded
                each_s = packet_symbols * _SYMBOL_S + packet_s * hearing.sample_rate_hz * sample_s
                decode_s = decode_s + captures * _CAPTURE_S + heard * (_PACKET_S + each_s)
        in_turn = hearing is not None and not hearing.concurrent
        wait_s = np.sum(waits, axis=0) if in_turn else np.max(waits, axis=0)

        make_s = symbols * len(limits.loads) * _LABEL_S
        ahead_s, between_s = _wire_s(limits, 2 * symbols), 2 * _wire_s(limits, np.asarray(12.0))
        if not whole_table:  # The table is written ahead. It is read back before the sequence goes.
            used = float(frames) * -np.expm1(-symbols / float(frames))
            map_s, write_s = _table_s(limits, slots, used)
            make_s = make_s + map_s
            ahead_s, between_s = write_s, between_s + ahead_s + write_s + _TURN_S
        if limits.is_mega:
            ahead_s, between_s = 0 * ahead_s, between_s + ahead_s
        parts = np.array(np.broadcast_arrays(wait_s, bursts * (make_s + ahead_s), decode_s))
        hidden_s = (1 - _OVERLAP_LOSS) * (1 - 1 / bursts) * (parts.sum(axis=0) - parts.max(axis=0))
        wall_s = wall_s + bursts * between_s + parts.sum(axis=0) - hidden_s
        all_bursts, air_s = all_bursts + bursts, air_s + longest * packet_s
    wall_s = wall_s + _USER_S * len(wanted) * (hearing is not None)
    if whole_table:
        map_s, write_s = _table_s(limits, slots, np.asarray(float(frames)))
        wall_s = wall_s + map_s + 2 * write_s
    return Times(most, all_bursts, air_s, wall_s, listened_s)


def _table_s(
    limits: TransferLimits, slots: int, frames: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The time to map these frames, and the time to write them or to read them back."""
    map_s = frames * (_FRAME_S + limits.tiles * _FRAME_TILE_S)
    return map_s, _wire_s(limits, frames * slots * limits.pattern_bytes)


def _wire_s(limits: TransferLimits, size: FloatArray) -> FloatArray:
    requests = np.ceil(size / (_MEGA_PAYLOAD if limits.is_mega else _PICO_PAYLOAD))
    wire_s = (size + requests * _REQUEST_BYTES) * _BITS_PER_BYTE / limits.baud
    return np.asarray(wire_s + requests * _TURN_S)
