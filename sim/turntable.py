"""The simulated turntable. It takes a line "TURN azimuth elevation", and answers "OK"."""

import re
from collections.abc import Callable

from trtc_hw.sim.emulator import Reply

_COMMAND = re.compile(rb"TURN (-?\d{1,3}\.\d+) (-?\d{1,2}\.\d+)")


class Turntable:
    """An `Emulator` over `turn(azimuth_deg, elevation_deg)`. A bad line is answered with "ERR"."""

    def __init__(self, turn: Callable[[float, float], None]) -> None:
        self._turn, self._partial = turn, b""

    def connect(self) -> list[Reply]:
        self._partial = b""
        return []

    def receive(self, data: bytes) -> list[Reply]:
        *lines, self._partial = (self._partial + data).split(b"\n")
        return [Reply(self._answer(line)) for line in lines]

    def _answer(self, line: bytes) -> bytes:
        if (command := _COMMAND.fullmatch(line)) is None:
            return b"ERR\n"
        self._turn(float(command[1]), float(command[2]))
        return b"OK\n"
