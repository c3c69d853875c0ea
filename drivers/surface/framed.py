"""The driver for controllers that speak the trtc serial protocol (docs/protocol.md)."""

import math
import re
import struct
import threading
import time
import zlib
from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral, Real

from trtc_hw.arrays import IntArray, int_array
from trtc_hw.boards import START_BAUD, BoardLimits
from trtc_hw.devices import SurfaceCapabilities
from trtc_hw.drivers.packing import pack
from trtc_hw.drivers.surface import framing
from trtc_hw.drivers.surface.base import Connection, RetryPolicy
from trtc_hw.drivers.surface.chain_test import ChainReport, judge_chains
from trtc_hw.drivers.surface.framing import Command, Response, Status
from trtc_hw.errors import DeviceError, InputError

_PACKET_END = re.compile(b"[^\0]\0")
_HELLO_REPLY = struct.Struct("<HIIIHHHIIB")
_HELLO_ABILITIES = struct.Struct("<HBI")
_PLAYS_BATCHES, _TESTS_CHAINS = 1, 2
_PROGRESS_REPLY = struct.Struct("<BI")
_CONFIGURE_REPLY = struct.Struct("<I")
_STATUS_REPLY = struct.Struct("<BHHII")
_OFFSET = struct.Struct("<I")
_SMALLEST_PAYLOAD = 64
_PACKET_OVERHEAD = 12
_MAX_PERIODS = 0xFFFF
_LONGEST_WAIT_US = 2**31 - 1
# How long a board may need for each pattern of a batch, beyond the two waits.
_BATCH_OVERHEAD_S = 0.002
_LONGEST_POLL_S = 0.5
_BAUD_CHANGE_S = 0.01  # A board needs well under a millisecond to change its rate.


class FramedSurface:
    """A `SteppingSurface`. Opening it changes the panel only if the configuration is new.

    If the port was opened at a rate that the board offers, the board is asked to change to it.
    """

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._name = connection.link.name
        self._sequence = 0
        self._in_session = False
        self._batch_size = 0
        self._staged = b""  # what the board's stage is known to hold
        self._wanted_baud = connection.link.baud
        self._baud_agreed = False
        self._limits: BoardLimits
        connection.wait_out_bootloader()
        booting = connection.policy.while_booting(connection.boot_timeout_s)
        self._configure(self._greet(booting), connection.policy)
        self._agree_baud()

    @property
    def limits(self) -> BoardLimits:
        """Everything that the board has announced."""
        return self._limits

    @property
    def capabilities(self) -> SurfaceCapabilities:
        return self._limits.capabilities

    def hold(self, states: IntArray) -> None:
        self._command(Command.HOLD, pack(self._connection.pattern_bits(states)))

    def upload(self, table: IntArray) -> None:
        if not self.capabilities.time_modulation:
            raise self._connection.static_only("store a table")
        states = int_array("the table", table, ndim=3)
        frame_count, _, slot_count = states.shape
        can = self.capabilities
        self._check_count("frames", frame_count, can.max_frames)
        self._check_count("slots", slot_count, can.max_slots)
        self._check_count("patterns (frames x slots)", frame_count * slot_count, can.table_patterns)
        data = self._table_bytes(states)
        self._store(data, frame_count, slot_count)
        for offset in range(0, len(data), self._limits.max_payload):
            sent = data[offset : offset + self._limits.max_payload]
            if self._command(Command.READ, struct.pack("<IH", offset, len(sent))) != sent:
                raise DeviceError(
                    f"the {self._name} answered READ with a table that differs from the one "
                    f"uploaded, in bytes {offset} to {offset + len(sent) - 1}"
                )

    def play(self, sequence: Sequence[int], slot_s: float, periods_per_symbol: int = 1) -> None:
        if not self.capabilities.time_modulation:
            raise self._connection.static_only("play a table")
        symbols = int_array("the sequence", sequence, ndim=1)
        self._check_count("symbols in a sequence", symbols.size, self._limits.max_sequence)
        self._check_count("periods per symbol", periods_per_symbol, _MAX_PERIODS)
        ticks = self._slot_ticks(slot_s)
        stored = self._unpack(Command.STATUS, _STATUS_REPLY, self._command(Command.STATUS))[1]
        if not stored:
            raise InputError(f"the {self._name} has no table to play: upload one first")
        lacking = symbols[(symbols < 0) | (symbols >= stored)]
        if lacking.size:
            raise InputError(
                f"the sequence names frame {lacking[0]}, but the table on the {self._name} has "
                f"frames 0 to {stored - 1}"
            )
        data = symbols.astype("<u2").tobytes()
        self._stage(data)
        self._command(
            Command.PLAY,
            struct.pack("<HHII", symbols.size, periods_per_symbol, ticks, zlib.crc32(data)),
        )

    def stage_ahead(self, table_or_sequence: IntArray, stop: threading.Event) -> None:
        """Write what the next `upload` or `play` will take, while the panel plays on.

        That call then need not write it. Setting `stop` ends this after the present request.
        """
        values = int_array("the table or sequence", table_or_sequence)
        is_table = values.ndim == 3
        self._stage(self._table_bytes(values) if is_table else values.astype("<u2").tobytes(), stop)

    def load_batch(self, patterns: IntArray) -> None:
        """Store patterns (count x N) in place of the table.

        The board checks their CRC. They are not read back, which would double the time.
        """
        self._require_batches()
        states = int_array("the batch", patterns, ndim=2)
        self._check_count("patterns in a batch", len(states), self.capabilities.batch_patterns)
        self._store(pack(self._connection.wiring.bits(states)), len(states), 1)
        self._batch_size = len(states)

    def step_through(self, settle_s: float, point_s: float) -> None:
        """Play the batch once. Each wait lasts at least as long as asked, in seconds."""
        self._require_batches()
        waits_us = _microseconds("settle_s", settle_s), _microseconds("point_s", point_s)
        count, period_s = self._batch_size, sum(waits_us) * 1e-6
        if not count:
            raise InputError(f"the {self._name} has no batch to play: load one first")
        self._command(Command.STEP, struct.pack("<II", *waits_us))
        # A Mega's ceramic resonator can be slow by a percent.
        allowed_s = count * (1.05 * period_s + _BATCH_OVERHEAD_S)
        deadline = time.monotonic() + allowed_s + self._connection.policy.timeout_s
        while True:
            overdue = time.monotonic() > deadline
            reply = self._command(Command.PROGRESS)
            running, pulses = self._unpack(Command.PROGRESS, _PROGRESS_REPLY, reply)
            if not running and pulses == count:
                return
            if not running or overdue:
                raise DeviceError(
                    f"the {self._name} did not finish STEP: it reports {pulses} pulses for a "
                    f"batch of {count} patterns"
                )
            time.sleep(min(max(count - pulses, 0.1) * period_s, _LONGEST_POLL_S))

    def check_chains(self) -> tuple[ChainReport, ...]:
        """Run the board's self-test, and report on each chain. Empty if the board has no test.

        A playing table stops in the safe state. A held pattern stays.
        """
        if not self._limits.tests_chains:
            return ()
        layout = struct.Struct(f"<{self._limits.chains}H")
        lengths = self._unpack(Command.TEST_CHAINS, layout, self._command(Command.TEST_CHAINS))
        return judge_chains(lengths, self._limits.chain_outputs)

    def make_safe(self) -> None:
        hurried = self._connection.policy.hurried()
        if self._in_session:
            try:
                self._exchange(Command.SAFE, b"", hurried)
            except DeviceError:
                if self._in_session:  # Otherwise the board restarted, so open a new session.
                    raise
        if not self._in_session:
            self._command(Command.SAFE, policy=hurried)

    def close(self) -> None:
        self._connection.link.close()

    def _require_batches(self) -> None:
        if not self.capabilities.batch_patterns:
            raise InputError(
                f"the {self._name} ({self._limits.identity}) cannot trigger a VNA: reflash it "
                "with firmware 1.1 or later, as docs/firmware.md describes"
            )

    def _check_count(self, what: str, count: object, limit: int) -> None:
        if not isinstance(count, Integral) or not 1 <= int(count) <= limit:
            raise InputError(f"the {self._name} takes 1 to {limit} {what}, not {count}")

    def _slot_ticks(self, slot_s: float) -> int:
        tick_hz = self._limits.tick_hz
        low, high = self._limits.shortest_slot_ticks, self._limits.longest_slot_ticks
        if not isinstance(slot_s, Real) or not low - 0.5 < slot_s * tick_hz < high + 0.5:
            raise InputError(
                f"the {self._name} plays this panel with slots of {low / tick_hz:g} to "
                f"{high / tick_hz:g} s, not {slot_s!r}"
            )
        return round(float(slot_s) * tick_hz)

    def _store(self, data: bytes, frames: int, slots: int) -> None:
        self._batch_size = 0
        self._stage(data)
        self._command(Command.COMMIT, struct.pack("<HHI", frames, slots, zlib.crc32(data)))

    def _table_bytes(self, states: IntArray) -> bytes:
        return pack(self._connection.wiring.bits(states.transpose(0, 2, 1)))

    def _stage(self, data: bytes, stop: threading.Event | None = None) -> None:
        if data == self._staged:
            return
        step = self._limits.max_payload - _OFFSET.size
        for offset in range(0, len(data), step):
            if stop is not None and stop.is_set():
                return
            self._command(Command.WRITE, _OFFSET.pack(offset) + data[offset : offset + step])
        self._staged = data

    def _greet(self, policy: RetryPolicy) -> BoardLimits:
        """Open a session. The limits lack the shortest slot, which CONFIGURE gives."""
        lines = self._connection.wiring.line_count
        # The board is at its starting rate, unless an earlier session has raised it.
        rates = (self._wanted_baud, START_BAUD)
        reply = self._exchange(Command.HELLO, b"", policy, rates)
        payload, min_lines, max_lines, table_bytes, *numbers = self._unpack(
            Command.HELLO, _HELLO_REPLY, reply
        )
        frames, slots, symbols, tick_hz, longest_ticks, identity_bytes = numbers
        rest = reply[_HELLO_REPLY.size :]
        limits = BoardLimits(
            rest[:identity_bytes].decode("ascii", "replace"),
            lines,
            *(payload, min_lines, max_lines, table_bytes, frames, slots, symbols),
            *(tick_hz, longest_ticks, 0),
        )
        if len(rest) >= identity_bytes + _HELLO_ABILITIES.size:
            abilities, chains, fastest_baud = _HELLO_ABILITIES.unpack_from(rest, identity_bytes)
            limits = replace(
                limits,
                plays_batches=bool(abilities & _PLAYS_BATCHES),
                tests_chains=bool(abilities & _TESTS_CHAINS),
                chains=chains,
                fastest_baud=fastest_baud,
            )
        if limits.max_payload < _SMALLEST_PAYLOAD or not limits.tick_hz or not limits.chains:
            raise DeviceError(f"the {self._name} answered HELLO with impossible limits: {limits}")
        if not limits.min_lines <= lines <= limits.max_lines:
            span = " to ".join(map(str, sorted({limits.min_lines, limits.max_lines})))
            raise InputError(
                f"the {self._name} drives {span} lines, but the rows, columns and cell given "
                f"make {lines}"
            )
        self._check_baud(limits)
        return limits

    def _check_baud(self, limits: BoardLimits) -> None:
        link, wanted, fastest = self._connection.link, self._wanted_baud, limits.fastest_baud
        if fastest and wanted != START_BAUD and not 2 * START_BAUD <= wanted <= fastest:
            raise InputError(
                f"the {self._name} takes a baud of {START_BAUD}, or of {2 * START_BAUD} to "
                f"{fastest}, not {wanted}"
            )
        if not fastest and link.baud != wanted:
            # A socket, or a board's own USB port, answers at any rate. It may just have been late.
            try:
                self._exchange(Command.HELLO, b"", self._connection.policy.hurried(), (wanted,))
            except DeviceError:
                raise InputError(
                    f"the {self._name} ({limits.identity}) answers only at {START_BAUD} baud: "
                    f"set baud to that, not to {wanted}"
                ) from None

    def _agree_baud(self) -> None:
        """Raise the board's rate, if that is wanted and has not been done since it last fell."""
        link, policy, wanted = self._connection.link, self._connection.policy, self._wanted_baud
        if self._baud_agreed or wanted == START_BAUD or not self._limits.fastest_baud:
            return
        self._exchange(Command.BAUD, struct.pack("<I", wanted), policy)
        time.sleep(_BAUD_CHANGE_S)
        try:
            self._exchange(Command.STATUS, b"", policy.hurried(), (wanted,))
        except DeviceError as error:
            link.baud = START_BAUD
            error.add_note(
                f"It answers at {START_BAUD} baud but not at {wanted}: lower baud, or use another "
                "USB adapter or shorter wires."
            )
            raise
        self._baud_agreed = True

    def _use_baud(self, command: Command, baud: int) -> None:
        if self._connection.link.baud == baud:
            return
        self._connection.link.baud = baud
        self._baud_agreed = False
        # A board at a faster rate sees this slow zero as a break, and returns to its starting rate.
        if baud == START_BAUD:
            self._connection.send(command.name, framing.DELIMITER)
            time.sleep(_BAUD_CHANGE_S)

    def _configure(self, limits: BoardLimits, policy: RetryPolicy) -> None:
        safe_bits = self._connection.safe_bits
        payload = struct.pack("<I", safe_bits.size) + pack(safe_bits)
        reply = self._exchange(Command.CONFIGURE, payload, policy)
        (shortest,) = self._unpack(Command.CONFIGURE, _CONFIGURE_REPLY, reply)
        self._limits = replace(limits, shortest_slot_ticks=shortest)
        self._in_session = True

    def _unpack(self, command: Command, layout: struct.Struct, reply: bytes) -> tuple[int, ...]:
        if len(reply) < layout.size:
            raise DeviceError(
                f"the {self._name} answered {command.name} with {len(reply)} bytes, "
                f"not the {layout.size} that the protocol requires"
            )
        return layout.unpack_from(reply)

    def _command(
        self, command: Command, payload: bytes = b"", policy: RetryPolicy | None = None
    ) -> bytes:
        """Send one request. After a restart has been reported, open a new session first."""
        policy = policy or self._connection.policy
        if not self._in_session:
            self._configure(self._greet(policy), policy)
        if command is not Command.SAFE:
            self._agree_baud()
        return self._exchange(command, payload, policy)

    def _exchange(
        self, command: Command, payload: bytes, policy: RetryPolicy, rates: Sequence[int] = ()
    ) -> bytes:
        """Repeat one request, unchanged, until a reply with its sequence number arrives.

        Each attempt tries every one of `rates`, or the port's present rate.
        """
        connection = self._connection
        if command is not Command.STATUS:
            self._staged = b""
        sequence, self._sequence = self._sequence, (self._sequence + 1) & 0xFFFF
        request = framing.encode_request(command, sequence, payload)
        reply_bytes = self._limits.max_payload if command is Command.READ else _SMALLEST_PAYLOAD
        attempts = list(dict.fromkeys(rates or [connection.link.baud])) * policy.attempts
        if self._baud_agreed and not rates:
            attempts.append(START_BAUD)  # A restart, or noise on the line, puts a board back there.
        noise = b""
        for baud in attempts:
            self._use_baud(command, baud)
            wire_s = connection.link.wire_time_s(len(request) + reply_bytes + _PACKET_OVERHEAD)
            connection.send(command.name, request)
            deadline = time.monotonic() + policy.timeout_s + wire_s
            while packet := connection.receive(command.name, _PACKET_END, deadline):
                response = framing.decode_response(packet)
                if response is None:
                    noise = packet
                elif (response.command, response.sequence) == (command, sequence):
                    return self._payload_of(command, response)
        raise connection.unanswered(command.name, policy, noise)

    def _payload_of(self, command: Command, response: Response) -> bytes:
        if response.version != framing.VERSION:
            raise DeviceError(
                f"the {self._name} answered {command.name} in protocol version "
                f"{response.version}, but this trtc-hw speaks version {framing.VERSION}"
            )
        if response.status == Status.OK:
            return response.payload
        if response.status in (Status.NO_SESSION, Status.NOT_CONFIGURED):
            self._in_session, self._baud_agreed, self._batch_size = False, False, 0
            self._staged = b""
            raise self._connection.restarted(command.name)
        names = {status.value: status.name for status in Status}
        reason = names.get(response.status, f"status {response.status}")
        raise DeviceError(f"the {self._name} refused {command.name}: {reason}")


def _microseconds(name: str, seconds: float) -> int:
    longest_s = _LONGEST_WAIT_US // 10**6
    if not isinstance(seconds, Real) or not 0 <= float(seconds) <= longest_s:
        raise InputError(f"{name} must be from 0 to {longest_s} s, not {seconds!r}")
    return math.ceil(round(float(seconds) * 1e6, 3))
