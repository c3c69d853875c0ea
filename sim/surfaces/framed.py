"""A controller that speaks the trtc serial protocol, written from docs/protocol.md."""

import math
import struct
import time
import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from cobs import cobs

from trtc_hw.arrays import IntArray
from trtc_hw.boards import START_BAUD, BoardLimits
from trtc_hw.devices import SIMULATED_MARK
from trtc_hw.sim.emulator import Latch, Reply

_VERSION = 1
_HELLO, _CONFIGURE, _STATUS, _HOLD, _SAFE, _WRITE, _COMMIT, _READ, _PLAY = range(1, 10)
_STEP, _PROGRESS, _BAUD, _TEST_CHAINS = range(16, 20)
_OK, _BAD_VERSION, _NO_SESSION, _OLD_SEQUENCE, _UNKNOWN_COMMAND = range(5)
_NOT_CONFIGURED, _BAD_LENGTH, _OUT_OF_RANGE, _STAGE_MISMATCH, _NO_TABLE = range(5, 10)
_MODES = ("off", "safe", "hold", "play", "step")
_MAX_U16 = 0xFFFF
_PULSE_US = 10


@dataclass(frozen=True)
class Playback:
    """What a controller was told to play."""

    sequence: tuple[int, ...]
    slot_s: float
    periods_per_symbol: int


@dataclass(frozen=True)
class _Batch:
    patterns: IntArray
    start_s: float
    shift_s: float  # from a pattern's turn until its latch
    settle_s: float
    period_s: float


class _Refusal(Exception):
    def __init__(self, status: int) -> None:
        self.status = status


def _require(condition: object, status: int) -> None:
    if not condition:
        raise _Refusal(status)


def _fields(layout: str, payload: bytes) -> tuple[int, ...]:
    _require(len(payload) == struct.calcsize(layout), _BAD_LENGTH)
    return struct.unpack(layout, payload)


def _reply(command: int, sequence: int, status: int, payload: bytes = b"") -> Reply:
    body = struct.pack("<BBHB", _VERSION, command | 0x80, sequence, status) + payload
    return Reply(b"\0" + cobs.encode(body + struct.pack("<I", zlib.crc32(body))) + b"\0")


class FramedController:
    """A controller for a panel of `lines` bias lines.

    `board` gives it a real board's limits, in place of the six arguments before it. It calls
    `latch(levels)` at each latch, and `sync(time_s)` at each pulse of a batch. Its times, in
    seconds, follow `clock`.

    No time passes by itself. PLAY latches the first slot, and `step` latches the next ones. A
    batch is played whole before STEP is answered, so its pulses bear times in the future. With
    `realtime`, each request first plays the part of the batch whose time has come.

    A simulated bench may read these attributes:
    - `mode`: "off", "safe", "hold", "play" or "step"
    - `table`: the stored levels, shaped (frames, slots, lines), or None
    - `playing`: a `Playback` or None, and `started_s`, the time of its first slot
    - `baud`: the serial rate that the host has chosen
    - `stepping_s`: the time that all batches so far would have taken
    - `batch_time_s`: during a batch's call of `latch`, the time of that latch; otherwise None

    `chain_lengths` holds what the self-test finds for each chain: its number of outputs, 0 if it
    has no return wire, or 65535 if it is broken. Change it to plant a fault.
    """

    def __init__(
        self,
        lines: int,
        latch: Latch,
        *,
        table_bytes: int = 2**24,
        max_sequence: int = _MAX_U16,
        max_payload: int = 1024,
        tick_hz: int = 1_000_000_000,
        shortest_slot_s: float = 1e-6,
        identity: str = f"trtc-hw {SIMULATED_MARK} controller",
        board: BoardLimits | None = None,
        sync: Callable[[float], None] = lambda time_s: None,
        clock: Callable[[], float] = time.monotonic,
        realtime: bool = False,
    ) -> None:
        self._lines = lines
        self._pattern_bytes = (lines + 7) // 8
        self._latch, self._sync, self._clock = latch, sync, clock
        self.realtime = realtime
        if board is not None:
            self.limits = replace(board, identity=f"{SIMULATED_MARK} {board.identity}")
        else:
            self.limits = BoardLimits(
                identity,
                lines,
                max_payload=max(max_payload, 4 + self._pattern_bytes),
                min_lines=lines,
                max_lines=lines,
                table_bytes=table_bytes,
                max_frames=_MAX_U16,
                max_slots=_MAX_U16,
                max_sequence=min(max_sequence, table_bytes // 2),
                tick_hz=tick_hz,
                longest_slot_ticks=2**32 - 1,
                shortest_slot_ticks=max(1, round(shortest_slot_s * tick_hz)),
                plays_batches=True,
            )
        self.chain_lengths = [8 * math.ceil(used / 8) for used in self.limits.chain_outputs]
        self.started_s = self.stepping_s = 0.0
        self.batch_time_s: float | None = None
        self._batch: _Batch
        self._batch_end_s = -math.inf
        self._handlers: dict[int, Callable[[bytes], bytes | None]] = {
            _CONFIGURE: self._configure,
            _STATUS: self._status,
            _HOLD: self._hold,
            _SAFE: self._make_safe,
            _WRITE: self._write,
            _COMMIT: self._commit,
            _READ: self._read,
            _PLAY: self._play,
        }
        if self.limits.plays_batches:
            self._handlers |= {_STEP: self._play_batch, _PROGRESS: self._progress}
        if self.limits.fastest_baud:
            self._handlers[_BAUD] = self._change_baud
        if self.limits.tests_chains:
            self._handlers[_TEST_CHAINS] = self._test_chains
        self.reset()

    def reset(self) -> list[Reply]:
        """Restart: forget everything, turn the outputs off, and announce it."""
        self.mode = "off"
        self.baud = START_BAUD
        self._pulses = 0
        self.table: IntArray | None = None
        self.playing: Playback | None = None
        self._partial = b""
        self._last: tuple[int, bytes, Reply] | None = None  # sequence number, request, reply
        self._safe = b""
        self._staged = bytearray()
        self._stored = b""
        self._slot_ticks = 0
        self._slots_played = 0
        return [_reply(0, 0, _OK)]

    def step(self, slots: int = 1) -> None:
        """Let this many slots of the playback pass."""
        if self.playing is None or self.table is None:
            return
        for _ in range(slots):
            period, slot = divmod(self._slots_played, self.table.shape[1])
            symbol = period // self.playing.periods_per_symbol % len(self.playing.sequence)
            self._latch(self.table[self.playing.sequence[symbol], slot])
            self._slots_played += 1

    def connect(self) -> list[Reply]:
        self._partial = b""
        self.baud = START_BAUD  # A new host's first byte brings a real board back to this rate.
        return []

    def receive(self, data: bytes) -> list[Reply]:
        *packets, partial = (self._partial + data).split(b"\0")
        # This bounds the memory, and an oversized packet stays oversized.
        self._partial = partial[: 2 * self.limits.max_payload]
        return [reply for packet in packets if packet and (reply := self._answer(packet))]

    def _answer(self, packet: bytes) -> Reply | None:
        try:
            request = cobs.decode(packet)
        except cobs.DecodeError:
            return None
        if not 8 <= len(request) <= 8 + self.limits.max_payload:
            return None
        if request[-4:] != struct.pack("<I", zlib.crc32(request[:-4])):
            return None
        version, command, sequence = struct.unpack_from("<BBH", request)
        if command & 0x80:
            return None
        if version != _VERSION:
            return _reply(command, sequence, _BAD_VERSION)
        if command != _HELLO:
            if self._last is None:
                return _reply(command, sequence, _NO_SESSION)
            repeated = request == self._last[1]
            if repeated and command not in (_PROGRESS, _BAUD, _TEST_CHAINS):
                return self._last[2]
            if not repeated and not 0 < (sequence - self._last[0]) % 0x10000 < 0x8000:
                return _reply(command, sequence, _OLD_SEQUENCE)
        try:
            reply = _reply(command, sequence, _OK, self._act(command, request[4:-4]) or b"")
        except _Refusal as refusal:
            reply = _reply(command, sequence, refusal.status)
        self._last = (sequence, request, reply)
        return reply

    def _act(self, command: int, payload: bytes) -> bytes | None:
        if self.mode == "step":
            self._advance_batch(self._clock())
        if command == _HELLO:
            return self._hello()
        _require(command in self._handlers, _UNKNOWN_COMMAND)
        _require(self.mode != "off" or command in (_CONFIGURE, _STATUS), _NOT_CONFIGURED)
        return self._handlers[command](payload)

    def _hello(self) -> bytes:
        self._staged = bytearray()
        limits, identity = self.limits, self.limits.identity.encode("ascii")
        reply = struct.pack(
            "<HIIIHHHIIB",
            *(limits.max_payload, self._lines, self._lines, limits.table_bytes),
            *(limits.max_frames, limits.max_slots, limits.max_sequence),
            *(limits.tick_hz, limits.longest_slot_ticks, len(identity)),
        )
        abilities = limits.plays_batches | limits.tests_chains << 1
        if not abilities and not limits.fastest_baud:
            return reply + identity  # as firmware 1.0 does
        return reply + identity + struct.pack("<HBI", abilities, limits.chains, limits.fastest_baud)

    def _configure(self, payload: bytes) -> bytes:
        (lines,) = _fields("<I", payload[:4])
        _require(lines == self._lines, _OUT_OF_RANGE)
        _require(len(payload) == 4 + self._pattern_bytes, _BAD_LENGTH)
        if payload[4:] != self._safe:
            self._safe = payload[4:]
            self.table, self._stored, self._staged = None, b"", bytearray()
            self._show(self._safe, "safe")
        return struct.pack("<I", self.limits.shortest_slot_ticks)

    def _status(self, payload: bytes) -> bytes:
        _fields("", payload)
        frames, slots = (0, 0) if self.table is None else self.table.shape[:2]
        mode = _MODES.index(self.mode)
        return struct.pack(
            "<BHHII", mode, frames, slots, zlib.crc32(self._stored), self._slot_ticks
        )

    def _hold(self, payload: bytes) -> None:
        _require(len(payload) == self._pattern_bytes, _BAD_LENGTH)
        self._show(payload, "hold")

    def _make_safe(self, payload: bytes) -> None:
        _fields("", payload)
        self._show(self._safe, "safe")

    def _write(self, payload: bytes) -> None:
        _require(len(payload) > 4, _BAD_LENGTH)
        (offset,), data = _fields("<I", payload[:4]), payload[4:]
        _require(offset in (0, len(self._staged)), _STAGE_MISMATCH)
        _require(offset + len(data) <= self.limits.table_bytes, _OUT_OF_RANGE)
        self._staged[offset:] = data

    def _commit(self, payload: bytes) -> None:
        frames, slots, crc = _fields("<HHI", payload)
        size = frames * slots * self._pattern_bytes
        _require(0 < size <= self.limits.table_bytes, _OUT_OF_RANGE)
        self._check_stage(size, crc)
        if self.mode in ("play", "step"):
            self._show(self._safe, "safe")
        self._stored, self._staged = bytes(self._staged), bytearray()
        self.table = self._levels(self._stored).reshape(frames, slots, self._lines)

    def _read(self, payload: bytes) -> bytes:
        offset, count = _fields("<IH", payload)
        _require(self._stored, _NO_TABLE)
        _require(0 < count <= self.limits.max_payload, _OUT_OF_RANGE)
        _require(offset + count <= len(self._stored), _OUT_OF_RANGE)
        return self._stored[offset : offset + count]

    def _play(self, payload: bytes) -> None:
        symbols, periods, ticks, crc = _fields("<HHII", payload)
        if self.table is None:
            raise _Refusal(_NO_TABLE)
        _require(0 < symbols <= self.limits.max_sequence and periods, _OUT_OF_RANGE)
        _require(ticks >= self.limits.shortest_slot_ticks, _OUT_OF_RANGE)
        _require(ticks <= self.limits.longest_slot_ticks, _OUT_OF_RANGE)
        self._check_stage(2 * symbols, crc)
        sequence = struct.unpack(f"<{symbols}H", self._staged)
        _require(max(sequence) < len(self.table), _OUT_OF_RANGE)
        self.mode, self.playing = "play", Playback(sequence, ticks / self.limits.tick_hz, periods)
        self._staged, self._slot_ticks, self._slots_played = bytearray(), ticks, 0
        self.started_s = self._clock()
        self.step()

    def _play_batch(self, payload: bytes) -> None:
        settle_us, point_us = _fields("<II", payload)
        _require(self._stored, _NO_TABLE)
        _require(max(settle_us, point_us) < 2**31, _OUT_OF_RANGE)
        self.mode, self.playing, self._slot_ticks, self._pulses = "step", None, 0, 0
        # Shifting a pattern in takes about one shortest slot.
        shift_s, settle_s = self.limits.capabilities.shortest_slot_s, settle_us * 1e-6
        period_s = shift_s + settle_s + max(point_us, _PULSE_US) * 1e-6
        start_s = self._clock() if self.realtime else max(self._clock(), self._batch_end_s)
        patterns = self._levels(self._stored)
        self._batch = _Batch(patterns, start_s, shift_s, settle_s, period_s)
        self._batch_end_s = start_s + len(patterns) * period_s
        if not self.realtime:
            self._advance_batch(math.inf)

    def _advance_batch(self, now_s: float) -> None:
        batch = self._batch
        for levels in batch.patterns[self._pulses :]:
            latch_s = batch.start_s + self._pulses * batch.period_s + batch.shift_s
            if latch_s + batch.settle_s > now_s:
                break
            self.batch_time_s = latch_s
            self._latch(levels)
            self.batch_time_s = None
            self._sync(latch_s + batch.settle_s)
            self._pulses += 1
            self.stepping_s += batch.period_s
        if now_s >= self._batch_end_s:
            self.mode = "hold"

    def _progress(self, payload: bytes) -> bytes:
        _fields("", payload)
        return struct.pack("<BI", self.mode == "step", self._pulses)

    def _change_baud(self, payload: bytes) -> None:
        (baud,) = _fields("<I", payload)
        offered = baud == START_BAUD or 2 * START_BAUD <= baud <= self.limits.fastest_baud
        _require(offered, _OUT_OF_RANGE)
        self.baud = baud

    def _test_chains(self, payload: bytes) -> bytes:
        _fields("", payload)
        if self.mode in ("play", "step"):
            self._show(self._safe, "safe")
        return struct.pack(f"<{len(self.chain_lengths)}H", *self.chain_lengths)

    def _check_stage(self, size: int, crc: int) -> None:
        _require(len(self._staged) == size and zlib.crc32(self._staged) == crc, _STAGE_MISMATCH)

    def _show(self, pattern: bytes, mode: str) -> None:
        self.mode, self.playing, self._slot_ticks = mode, None, 0
        self._latch(self._levels(pattern)[0])

    def _levels(self, patterns: bytes) -> IntArray:
        rows = np.frombuffer(patterns, np.uint8).reshape(-1, self._pattern_bytes)
        return np.unpackbits(rows, axis=1)[:, -self._lines :].astype(np.int8)
