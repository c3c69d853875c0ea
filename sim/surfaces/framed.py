"""A controller that speaks the trtc serial protocol, written from docs/protocol.md."""

import struct
import zlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from cobs import cobs

from trtc_hw.arrays import IntArray
from trtc_hw.devices import SIMULATED_MARK
from trtc_hw.sim.emulator import Latch, Reply

_VERSION = 1
_HELLO, _CONFIGURE, _STATUS, _HOLD, _SAFE, _WRITE, _COMMIT, _READ, _PLAY = range(1, 10)
_OK, _BAD_VERSION, _NO_SESSION, _OLD_SEQUENCE, _UNKNOWN_COMMAND = range(5)
_NOT_CONFIGURED, _BAD_LENGTH, _OUT_OF_RANGE, _STAGE_MISMATCH, _NO_TABLE = range(5, 10)
_MODES = ("off", "safe", "hold", "play")
_MAX_U16 = 0xFFFF


@dataclass(frozen=True)
class Playback:
    sequence: tuple[int, ...]
    slot_s: float
    periods_per_symbol: int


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
    """A controller built for a panel of `lines` bias lines.

    `mode` is "off", "safe", "hold" or "play". `table` is None or the stored levels, shaped
    (frames, slots, lines), and `playing` is None or a `Playback`. There is no clock: PLAY latches
    the first slot, and `step` those after it.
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
    ) -> None:
        self._lines = lines
        self._pattern_bytes = (lines + 7) // 8
        self._latch = latch
        self._table_bytes = table_bytes
        self._max_sequence = min(max_sequence, table_bytes // 2)
        self._max_payload = max(max_payload, 4 + self._pattern_bytes)
        self._tick_hz = tick_hz
        self._shortest_ticks = max(1, round(shortest_slot_s * tick_hz))
        self._identity = identity.encode("ascii")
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
        self.reset()

    def reset(self) -> list[Reply]:
        """Restart: forget everything, turn the outputs off, and announce it."""
        self.mode = "off"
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
        return []

    def receive(self, data: bytes) -> list[Reply]:
        *frames, partial = (self._partial + data).split(b"\0")
        self._partial = partial[: 2 * self._max_payload]  # Still too long, if it was.
        return [reply for frame in frames if frame and (reply := self._answer(frame))]

    def _answer(self, frame: bytes) -> Reply | None:
        try:
            request = cobs.decode(frame)
        except cobs.DecodeError:
            return None
        if not 8 <= len(request) <= 8 + self._max_payload:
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
            if request == self._last[1]:
                return self._last[2]
            if not 0 < (sequence - self._last[0]) % 0x10000 < 0x8000:
                return _reply(command, sequence, _OLD_SEQUENCE)
        try:
            reply = _reply(command, sequence, _OK, self._act(command, request[4:-4]) or b"")
        except _Refusal as refusal:
            reply = _reply(command, sequence, refusal.status)
        self._last = (sequence, request, reply)
        return reply

    def _act(self, command: int, payload: bytes) -> bytes | None:
        if command == _HELLO:
            return self._hello()
        _require(command in self._handlers, _UNKNOWN_COMMAND)
        _require(self.mode != "off" or command in (_CONFIGURE, _STATUS), _NOT_CONFIGURED)
        return self._handlers[command](payload)

    def _hello(self) -> bytes:
        self._staged = bytearray()
        limits = struct.pack(
            "<HIIIHHHIIB",
            *(self._max_payload, self._lines, self._lines, self._table_bytes),
            *(_MAX_U16, _MAX_U16, self._max_sequence, self._tick_hz, 0xFFFFFFFF),
            len(self._identity),
        )
        return limits + self._identity

    def _configure(self, payload: bytes) -> bytes:
        (lines,) = _fields("<I", payload[:4])
        _require(lines == self._lines, _OUT_OF_RANGE)
        _require(len(payload) == 4 + self._pattern_bytes, _BAD_LENGTH)
        if payload[4:] != self._safe:
            self._safe = payload[4:]
            self.table, self._stored, self._staged = None, b"", bytearray()
            self._show(self._safe, "safe")
        return struct.pack("<I", self._shortest_ticks)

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
        _require(offset + len(data) <= self._table_bytes, _OUT_OF_RANGE)
        self._staged[offset:] = data

    def _commit(self, payload: bytes) -> None:
        frames, slots, crc = _fields("<HHI", payload)
        size = frames * slots * self._pattern_bytes
        _require(0 < size <= self._table_bytes, _OUT_OF_RANGE)
        self._check_stage(size, crc)
        if self.mode == "play":
            self._show(self._safe, "safe")
        self._stored, self._staged = bytes(self._staged), bytearray()
        self.table = self._levels(self._stored).reshape(frames, slots, self._lines)

    def _read(self, payload: bytes) -> bytes:
        offset, count = _fields("<IH", payload)
        _require(self._stored, _NO_TABLE)
        _require(0 < count <= self._max_payload, _OUT_OF_RANGE)
        _require(offset + count <= len(self._stored), _OUT_OF_RANGE)
        return self._stored[offset : offset + count]

    def _play(self, payload: bytes) -> None:
        symbols, periods, ticks, crc = _fields("<HHII", payload)
        if self.table is None:
            raise _Refusal(_NO_TABLE)
        _require(0 < symbols <= self._max_sequence and periods, _OUT_OF_RANGE)
        _require(ticks >= self._shortest_ticks, _OUT_OF_RANGE)
        self._check_stage(2 * symbols, crc)
        sequence = struct.unpack(f"<{symbols}H", self._staged)
        _require(max(sequence) < len(self.table), _OUT_OF_RANGE)
        self.mode, self.playing = "play", Playback(sequence, ticks / self._tick_hz, periods)
        self._staged, self._slot_ticks, self._slots_played = bytearray(), ticks, 0
        self.step()

    def _check_stage(self, size: int, crc: int) -> None:
        _require(len(self._staged) == size and zlib.crc32(self._staged) == crc, _STAGE_MISMATCH)

    def _show(self, pattern: bytes, mode: str) -> None:
        self.mode, self.playing, self._slot_ticks = mode, None, 0
        self._latch(self._levels(pattern)[0])

    def _levels(self, patterns: bytes) -> IntArray:
        rows = np.frombuffer(patterns, np.uint8).reshape(-1, self._pattern_bytes)
        return np.unpackbits(rows, axis=1)[:, -self._lines :].astype(np.int8)
