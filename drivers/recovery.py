"""Bounded retries, each on a new connection, so that a late reply never answers a later query."""

from collections.abc import Callable
from typing import TypeVar

from trtc_hw.errors import DeviceError

T = TypeVar("T")


class LinkFault(DeviceError):
    """A reply is missing or makes no sense, so later replies cannot be trusted either."""


class WrongDevice(DeviceError):
    """Another kind of device has answered, so a retry cannot help."""


def unexpected(command: str, reply: bytes) -> LinkFault:
    return LinkFault(f"unexpected reply to {command}: {reply[:60]!r}")


class Recovery:
    """Runs whole operations. After one that did not finish, even by Ctrl-C, it reconnects."""

    def __init__(self, name: str, connect: Callable[[], None]) -> None:
        self.in_step = False
        self.connections = 0
        self.closed = False
        self._name = name
        self._connect = connect

    def attempt(self, work: Callable[[], T], retries: int) -> T:
        if self.closed:
            raise DeviceError(f"{self._name}: the connection has been closed")
        faults: list[str] = []
        while True:
            was_in_step, self.in_step = self.in_step, False
            try:
                if not was_in_step:
                    self.connections += 1
                    self._connect()
                result = work()
            except LinkFault as fault:
                faults.append(str(fault))
                if len(faults) > retries:
                    story = "; then ".join(dict.fromkeys(faults))
                    tries = f" ({len(faults)} attempts)" if retries else ""
                    raise DeviceError(f"{self._name}: {story}{tries}") from fault
            else:
                self.in_step = True
                return result
