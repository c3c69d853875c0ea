"""The text shell of the NanoVNA and the NanoVNA-H, after main.c of their two firmware lines."""

from collections.abc import Callable

import numpy as np

from trtc_hw.devices import SIMULATED_MARK
from trtc_hw.sim.emulator import Measure, Reply
from trtc_hw.sim.vnas.sweeper import TimeSweep, Timing
from trtc_hw.sim.vnas.trigger_input import TriggerInput

_PROMPT = b"ch> "
_MAX_LINE = 47
_MAX_ARGUMENTS = 4
_MAX_POINTS = 101
_RANGE_HZ = (10_000, 2_700_000_000)
_POWER_DBM = -10.0  # The firmware has drive steps and no level, so the emulator measures at this.


class NanoVnaShell:
    """An `Emulator` of the original firmware (ttrftech/NanoVNA).

    `errors` lists the lines that it refused. Outside a `scan` it measures nothing. A `scan` waits
    for the screen's sweep, which not even `pause` cuts short; here, all of that sweep is to come.
    """

    board = "NanoVNA"
    version = "0.8.0"

    def __init__(self, measure: Measure, timing: Timing) -> None:
        # The device has neither a trigger input nor a time sweep, so these two do nothing.
        self.trigger_input = TriggerInput()
        self.time_sweep: TimeSweep | None = None
        self.commands: dict[str, Callable[[list[str]], list[str]]] = {
            "version": lambda _: [f"{self.version}-{SIMULATED_MARK}"],
            "info": lambda _: [f"Board: {self.board}", f"Version: {self.version}"],
            "sweep": self._sweep,
            "scan": self._scan,
            "bandwidth": self.set_bandwidth,
            "pause": lambda _: self._set_paused(True),
            "resume": lambda _: self._set_paused(False),
        }
        self._measure = measure
        self._timing = timing
        self.reset()

    def reset(self) -> list[Reply]:
        """Restart, as after a power cut."""
        self.errors: list[str] = []
        self.start_hz, self.stop_hz, self.points = 50_000, 900_000_000, _MAX_POINTS
        self.bandwidth_hz = 1000
        self.paused = False
        self._screen_is_sweeping = True
        self._line = bytearray()
        self._unsent = bytearray()
        self._busy_s = 0.0
        return [Reply(b"\r\nNanoVNA Shell\r\n" + _PROMPT)]

    def connect(self) -> list[Reply]:
        return []  # Over USB, half a command outlives the connection.

    def receive(self, data: bytes) -> list[Reply]:
        """The echo of a command is held back, so that each command has one `Reply`."""
        replies = []
        for byte in data:
            if byte == ord("\r"):
                lines = ["", *self._execute(self._line.decode("latin-1"))]
                text = "".join(f"{line}\r\n" for line in lines).encode("latin-1")
                replies.append(Reply(bytes(self._unsent + text + _PROMPT), self._busy_s))
                self._line, self._unsent, self._busy_s = bytearray(), bytearray(), 0.0
            elif byte in b"\x08\x7f":
                self._unsent += b"\x08 \x08" * bool(self._line)
                del self._line[-1:]
            elif byte >= ord(" ") and len(self._line) < _MAX_LINE:
                self._line.append(byte)
                self._unsent.append(byte)
        return replies

    def set_bandwidth(self, arguments: list[str]) -> list[str]:
        choices = "1000|300|100|30|10"
        if len(arguments) != 1 or arguments[0] not in choices.split("|"):
            return [f"usage: bandwidth {{{choices}}}"]
        self.bandwidth_hz = int(arguments[0])
        return []

    def keep_points(self, points: int) -> None:
        """The original firmware always shows 101 points."""

    def sweep_text(self) -> str:
        # It prints the frequencies as signed 32-bit numbers.
        start, stop = ((hz + 2**31) % 2**32 - 2**31 for hz in (self.start_hz, self.stop_hz))
        return f"{start} {stop} {self.points}"

    def _execute(self, line: str) -> list[str]:
        if not (words := line.split()):
            return []
        if len(words) > 1 + _MAX_ARGUMENTS:
            return self._refuse(f"too many arguments, max {_MAX_ARGUMENTS}")
        if words[0] not in self.commands:
            return self._refuse(f"{words[0]}?")
        return self.commands[words[0]](words[1:])

    def _refuse(self, message: str) -> list[str]:
        # The driver tells this shell from a NanoVNA V2 by bytes that are not text.
        if message.isascii():
            self.errors.append(message)
        return [message]

    def _set_paused(self, paused: bool) -> list[str]:
        self.paused = paused
        self._screen_is_sweeping |= not paused
        return []

    def _sweep(self, arguments: list[str]) -> list[str]:
        if not arguments:
            return [self.sweep_text()]
        if len(arguments) > 3:
            return self._refuse("usage: sweep {start(Hz)} [stop(Hz)]")
        start_hz, stop_hz, points = [*map(_number, arguments), 0, 0][:3]
        lowest_hz, highest_hz = _RANGE_HZ
        if start_hz:
            self.start_hz = min(max(start_hz, lowest_hz), highest_hz)
            self.stop_hz = max(self.stop_hz, self.start_hz)
        if stop_hz:
            self.stop_hz = min(max(stop_hz, lowest_hz), highest_hz)
            self.start_hz = min(self.start_hz, self.stop_hz)
        if 0 < points <= _MAX_POINTS:
            self.keep_points(points)
        return []

    def _scan(self, arguments: list[str]) -> list[str]:
        if len(arguments) < 2:
            return self._refuse("usage: scan {start(Hz)} {stop(Hz)} [points] [outmask]")
        start_hz, stop_hz, *rest = map(_number, arguments)
        points, mask = (rest or [self.points])[0], (rest[1:] or [0])[0]
        if not 0 < start_hz <= stop_hz:
            return self._refuse("frequency range is invalid")
        if not 0 < points <= _MAX_POINTS:
            return self._refuse(f"sweep points exceeds range {_MAX_POINTS}")
        if points == 1:
            return self._refuse("(the firmware divides by zero here)")
        steps = points - 1
        frequencies_hz = start_hz + ((stop_hz - start_hz) * np.arange(points) + steps // 2) // steps
        points_ahead = self.points * self._screen_is_sweeping
        self._busy_s = self._timing.delay_s(2 * (points_ahead + points) / self.bandwidth_hz)
        self.keep_points(points)
        self.paused, self._screen_is_sweeping = True, False
        columns = [[f"{hz} " for hz in frequencies_hz]] if mask & 1 else []
        for bit, name in ((2, "S11"), (4, "S21")):
            values = self._measure(
                name, frequencies_hz.astype(float), _POWER_DBM, self.bandwidth_hz
            )
            if mask & bit:
                columns.append([f"{z.real:.9f} {z.imag:.9f} " for z in values.astype(np.complex64)])
        return ["".join(row) for row in zip(*columns, strict=True)]


class NanoVnaH(NanoVnaShell):
    """An `Emulator` of DiSlord's firmware (DiSlord/NanoVNA-D)."""

    board = "NanoVNA-H"
    version = "1.2.00"
    _WIDEST_HZ = 4000

    def reset(self) -> list[Reply]:
        self._bandwidth_count = 3
        return super().reset()

    def set_bandwidth(self, arguments: list[str]) -> list[str]:
        if len(arguments) == 1:
            self._bandwidth_count = _number(arguments[0]) & 0x1FF
        self.bandwidth_hz = self._WIDEST_HZ // (self._bandwidth_count + 1)
        return [f"bandwidth {self._bandwidth_count} ({self.bandwidth_hz}Hz)"]

    def keep_points(self, points: int) -> None:
        self.points = points

    def sweep_text(self) -> str:
        return f"{self.start_hz} {self.stop_hz} {self.points}"


def _number(word: str) -> int:
    """The leading decimal digits of a word, kept in 32 bits."""
    digits = word[: len(word) - len(word.lstrip("0123456789"))]
    return int(digits or 0) % 2**32
