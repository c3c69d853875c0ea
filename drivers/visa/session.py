"""A SCPI conversation: queries whose replies are checked for their form, and error reports."""

import math
import re
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

from trtc_hw.drivers.recovery import LinkFault, unexpected
from trtc_hw.drivers.visa.link import VisaLink

# A maker's name or a serial number may have letters beyond ASCII.
_IDENTITY = re.compile(rb"\"?[A-Za-z][ -~\x80-\xff]*,[ -~\x80-\xff]*")
_ERROR_ENTRY = re.compile(rb"([+-]?[0-9]{1,9}) *, *[\"'A-Za-z].*", re.DOTALL)
_STATUS = re.compile(rb"\+?[0-9]{1,3}")
# LibreVNA-GUI has this in place of the serial number until a device is attached.
_NO_DEVICE = "Not connected"
_MAX_ERRORS = 100
_BRIEF_S = 1.5
_ERROR_BITS = {4: "query", 8: "device", 16: "execution", 32: "command"}
_POLL_S = (0.0005, 0.05)  # the shortest and the longest pause


class Session:
    def __init__(self, link: VisaLink, timeout_s: float) -> None:
        self.timeout_s = timeout_s
        self.identity = ""
        self._link = link
        self._identified = False

    def connect(self) -> None:
        self._identified = False
        self._link.connect(self.timeout_s)

    def close(self) -> None:
        self._link.close()

    @contextmanager
    def briefly(self) -> Iterator[None]:
        """Wait only a short time for each reply, as at shutdown."""
        usual_s, self.timeout_s = self.timeout_s, min(self.timeout_s, _BRIEF_S)
        try:
            yield
        finally:
            self.timeout_s = usual_s

    def identify(self) -> None:
        """Ask *IDN?, and skip any older replies that come before its answer."""
        deadline = time.monotonic() + self.timeout_s
        self._link.write("*IDN?")
        reply = self._link.read("*IDN?", self.timeout_s)
        while not self._is_identity(reply):
            try:
                if (left_s := deadline - time.monotonic()) <= 0:
                    raise LinkFault
                reply = self._link.read("*IDN?", left_s)
            except LinkFault:
                raise unexpected("*IDN?", reply) from None
        self.identity = printable(reply)
        self._identified = True

    def send(self, commands: Iterable[str], wait_s: float = 0.0) -> None:
        """Send each command, and await each query, for `wait_s` longer than usual.

        The queries are `*OPC?` and those that are polled until they give TRUE.
        """
        for command in commands:
            if not command.endswith("?"):
                self._link.write(command)
            elif command != "*OPC?":
                self._poll(command, self.timeout_s + wait_s)
            elif (reply := self.query(command, wait_s)) not in (b"1", b"+1"):
                raise unexpected(command, reply)

    def query(self, command: str, wait_s: float = 0.0, block_bytes: int | None = None) -> bytes:
        """The reply to `command`. `block_bytes` is the size of the block, if one is expected."""
        if not self._identified:
            self.identify()
        self._link.write(command)
        reply = self._link.read(command, self.timeout_s + wait_s, block_bytes)
        # Each connection that failed may have left its *IDN? to be answered late.
        for _ in range(_MAX_ERRORS):
            if not self._is_identity(reply):
                break
            reply = self._link.read(command, self.timeout_s + wait_s, block_bytes)
        return reply

    def text(self, command: str) -> str:
        return printable(self.query(command))

    def number(self, command: str) -> float:
        return as_number(command, self.query(command))

    def send_together(self, commands: Iterable[str]) -> None:
        """Send commands that have no reply in one message."""
        self._link.write(joined(commands))

    def query_together(self, queries: Sequence[str]) -> list[str]:
        """Send queries in one message, and return one reply for each."""
        message = joined(queries)
        reply = self.query(message)
        if len(parts := reply.split(b";")) != len(queries):
            raise unexpected(message, reply)
        return [printable(part).strip() for part in parts]

    def optional(self, query: str) -> str | None:
        """The reply to a query that some models lack, or None. A refusal queues an error."""
        # A refused query has no reply. Behind *OPC?, that shows at once instead of as a timeout.
        message = joined(["*OPC?", query])
        reply = self.query(message)
        done, _, answer = reply.partition(b";")
        if done not in (b"1", b"+1"):
            raise unexpected(message, reply)
        return printable(answer).strip() or None

    def names(self, command: str) -> list[str]:
        """A reply that is a list of names, quoted as a whole or not at all."""
        return [printable(name).strip() for name in self.query(command).strip(b"\"'").split(b",")]

    def queued_errors(self) -> list[str]:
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

    def flagged_errors(self) -> list[str]:
        """Read and clear the event status register, which stands in for an error queue."""
        reply = self.query("*ESR?")
        if not _STATUS.fullmatch(reply) or (status := int(reply)) > 0xFF:
            raise unexpected("*ESR?", reply)
        return [
            f"a {kind} error (*ESR? {bit})" for bit, kind in _ERROR_BITS.items() if status & bit
        ]

    def _is_identity(self, reply: bytes) -> bool:
        if not self.identity:
            return _IDENTITY.fullmatch(reply) is not None
        if not reply.startswith(self.identity[:1].encode()):
            return False
        known, fields = self.identity.split(","), printable(reply).split(",")
        return len(known) == len(fields) and all(
            old == new or _NO_DEVICE in (old, new) for old, new in zip(known, fields, strict=True)
        )

    def _poll(self, command: str, timeout_s: float) -> None:
        began = time.monotonic()
        while (reply := self.query(command)) != b"TRUE":
            if reply != b"FALSE":
                raise unexpected(command, reply)
            if (waited_s := time.monotonic() - began) > timeout_s:
                raise LinkFault(f"{command} was still FALSE after {timeout_s:.3g} s")
            time.sleep(min(max(waited_s / 10, _POLL_S[0]), _POLL_S[1]))


def as_number(command: str, reply: bytes) -> float:
    try:
        value = float(reply)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise unexpected(command, reply)
    return value


def joined(commands: Iterable[str]) -> str:
    """One message of several commands, each of which starts at the root of the command tree."""
    return ";".join(each if each.startswith("*") else f":{each}" for each in commands).lstrip(":")


def matches_identity(pattern: str, identity: str) -> bool:
    """Whether an answer to *IDN? starts as `pattern` does, whatever its case and its blanks."""
    fields = ",".join(field.strip(' "') for field in identity.split(","))
    return re.match(pattern, fields, re.IGNORECASE) is not None


def printable(reply: bytes) -> str:
    """Text from an instrument, made safe to show on a terminal."""
    return re.sub(rb"[^ -~]", b"?", reply[:300]).decode("ascii")
