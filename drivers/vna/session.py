"""A SCPI conversation that stays in step: typed queries, the error queue, bounded retries."""

import math
import re
import time
from collections.abc import Callable, Iterable
from typing import TypeVar

from trtc_hw.drivers.vna.link import LinkFault, VisaLink, unexpected
from trtc_hw.errors import DeviceError

T = TypeVar("T")

_ERROR_ENTRY = re.compile(rb"([+-]?[0-9]{1,9}) *,\s*[\"A-Za-z].*", re.DOTALL)
_MAX_ERRORS = 100


class Session:
    """All traffic runs inside `attempt`, which knows whether the last exchange was completed."""

    def __init__(self, link: VisaLink, name: str, timeout_s: float) -> None:
        self.name = name
        self.timeout_s = timeout_s
        self.identity = ""
        self.connections = 0
        self._link = link
        self._in_step = False
        self._closed = False

    @property
    def in_step(self) -> bool:
        """False after a fault or Ctrl-C, when a reply may still be on its way."""
        return self._in_step

    def attempt(self, work: Callable[[], T], retries: int, *, first: Iterable[str] = ()) -> T:
        """Run `work`, and after a link fault run it again on a new connection.

        The commands in `first` are sent before any reply is awaited.
        """
        if self._closed:
            raise DeviceError(f"{self.name}: the connection has been closed")
        faults: list[str] = []
        while True:
            was_in_step, self._in_step = self._in_step, False
            try:
                if not was_in_step:
                    self.connections += 1
                    self._link.connect(self.timeout_s)
                self.send(first)
                if not was_in_step:
                    self._identify()
                result = work()
            except LinkFault as fault:
                faults.append(str(fault))
                if len(faults) > retries:
                    story = "; then ".join(dict.fromkeys(faults))
                    tries = f" ({len(faults)} attempts)" if retries else ""
                    raise DeviceError(f"{self.name}: {story}{tries}") from fault
            else:
                self._in_step = True
                return result

    def send(self, commands: Iterable[str], wait_s: float = 0.0) -> None:
        """Send each command. `*OPC?` is awaited, for `wait_s` longer than other queries."""
        for command in commands:
            if command != "*OPC?":
                self._link.write(command)
            elif (reply := self.query(command, wait_s)) not in (b"1", b"+1"):
                raise unexpected(command, reply)

    def query(self, command: str, wait_s: float = 0.0) -> bytes:
        self._link.write(command)
        return self._link.read(command, self.timeout_s + wait_s)

    def number(self, command: str) -> float:
        reply = self.query(command)
        try:
            value = float(reply)
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise unexpected(command, reply)
        return value

    def errors(self) -> list[str]:
        """Empty the instrument's error queue."""
        found: list[str] = []
        while len(found) < _MAX_ERRORS:
            reply = self.query("SYST:ERR?")
            entry = _ERROR_ENTRY.fullmatch(reply)
            if entry is None:
                raise unexpected("SYST:ERR?", reply)
            if int(entry[1]) == 0:
                break
            found.append(printable(reply))
        return found

    def close(self) -> None:
        self._closed = True
        self._link.close()

    def _identify(self) -> None:
        """Ask *IDN?. Where old replies can outlive a connection, its answer marks their end."""
        deadline = time.monotonic() + self.timeout_s
        reply = self.query("*IDN?")
        if not self.identity:
            if not re.match(rb"\W*[A-Za-z].*,.*,", reply):
                raise unexpected("*IDN?", reply)
            self.identity = printable(reply)
        while printable(reply) != self.identity:
            if (left_s := deadline - time.monotonic()) <= 0:
                raise unexpected("*IDN?", reply)
            reply = self._link.read("*IDN?", left_s)


def printable(reply: bytes) -> str:
    """Text from an instrument, made safe to show on a terminal."""
    return re.sub(rb"[^ -~]", b"?", reply[:300]).decode("ascii")
