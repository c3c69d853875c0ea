"""A lab's own firmware, which takes one pattern a line."""

import re

import numpy as np

from trtc_hw.devices import SIMULATED_MARK
from trtc_hw.errors import InputError
from trtc_hw.sim.emulator import Latch, Reply


class LineController:
    """Its options mean what they do in `LineProtocol`. Any other line is answered with "ERR"."""

    def __init__(
        self,
        lines: int,
        latch: Latch,
        *,
        command: str = "{pattern}",
        encoding: str = "hex",
        terminator: str = "\n",
        acknowledgement: str | None = "OK",
        separator: str = "",
        lowercase: bool = False,
        identify: str | None = None,
        banner: str | None = None,
        reply_terminator: str = "\r\n",
    ) -> None:
        if encoding not in ("hex", "bits") or command.count("{pattern}") != 1 or not terminator:
            raise InputError("a line controller needs hex or bits, a terminator and one {pattern}")
        digit = "[0-9a-f]" if lowercase else "[0-9A-F]"
        if encoding == "bits":
            item, count = "[01]", lines
        elif separator:
            item, count = digit * 2, (lines + 7) // 8
        else:
            item, count = digit, (lines + 3) // 4
        before, after = map(re.escape, command.split("{pattern}"))
        pattern = f"{item}(?:{re.escape(separator)}{item}){{{count - 1}}}"
        self._command = re.compile(f"{before}({pattern}){after}")
        self._base = 2 if encoding == "bits" else 16
        self._lines = lines
        self._latch = latch
        self._terminator = terminator
        self._acknowledgement = acknowledgement
        self._separator = separator
        self._identify = identify
        self._banner = banner
        self._reply_terminator = reply_terminator
        self._partial = ""

    def reset(self) -> list[Reply]:
        """Restart with every line low."""
        self._latch(np.zeros(self._lines, np.int8))
        return self.connect()

    def connect(self) -> list[Reply]:
        self._partial = ""
        return self._say(self._banner)

    def receive(self, data: bytes) -> list[Reply]:
        *lines, self._partial = (self._partial + data.decode("latin-1")).split(self._terminator)
        return [reply for line in lines for reply in self._say(self._answer(line))]

    def _answer(self, line: str) -> str | None:
        if line == self._identify:
            return f"trtc-hw {SIMULATED_MARK} line controller"
        match = self._command.fullmatch(line)
        if match is None:
            return "ERR"
        number = int(match[1].replace(self._separator, ""), self._base)
        if number >> self._lines:
            return "ERR"
        self._latch(np.array(list(f"{number:0{self._lines}b}"), np.int8))
        return self._acknowledgement and self._acknowledgement.replace("{pattern}", match[1])

    def _say(self, text: str | None) -> list[Reply]:
        return [Reply((text + self._reply_terminator).encode())] if text else []
