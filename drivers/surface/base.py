"""What the surface drivers share: retries, error messages, and a base for static controllers."""

import math
import re
import time
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from trtc_hw.arrays import IntArray
from trtc_hw.devices import SurfaceCapabilities
from trtc_hw.drivers.serial_link import SerialLink
from trtc_hw.drivers.surface.wiring import Wiring
from trtc_hw.errors import DeviceError, InputError, RestartError

_QUICK_S = 0.25
_BOOTLOADER_S = 2.0


@dataclass(frozen=True)
class RetryPolicy:
    """A command is sent up to `attempts` times, with `timeout_s` for each reply."""

    timeout_s: float
    attempts: int

    def hurried(self) -> "RetryPolicy":
        """The same attempts within about one timeout, for a link that may be dead."""
        share_s = max(_QUICK_S, self.timeout_s / self.attempts)
        return RetryPolicy(min(self.timeout_s, share_s), self.attempts)

    def while_booting(self, boot_timeout_s: float) -> "RetryPolicy":
        """Frequent attempts, for as long as a board may take to start."""
        timeout_s = min(self.timeout_s, _QUICK_S)
        return RetryPolicy(timeout_s, max(1, math.ceil(boot_timeout_s / timeout_s)))


@dataclass(frozen=True)
class Connection:
    """An open port, with the wiring and the settings of the controller on it."""

    link: SerialLink
    wiring: Wiring
    safe_bits: IntArray
    policy: RetryPolicy
    boot_timeout_s: float

    def wait_out_bootloader(self) -> None:
        """Stay silent while a board may be restarting.

        Each byte that a Mega 2560's bootloader receives keeps it from starting the firmware for
        some seconds more, so a handshake that is merely repeated would never be answered. A
        greeting does not end the wait: a USB bridge may have kept it from an earlier start.
        """
        if self.link.has_modem_lines:
            time.sleep(min(_BOOTLOADER_S, self.boot_timeout_s))

    def pattern_bits(self, states: IntArray) -> IntArray:
        bits = self.wiring.bits(states)
        if bits.ndim != 1:
            raise InputError(f"hold takes one pattern, but the shape given is {np.shape(states)}")
        return bits

    def send(self, command: str, data: bytes) -> None:
        try:
            self.link.write(data)
        except DeviceError as error:
            raise DeviceError(f"{error} at {command}") from error

    def receive(self, command: str, end: re.Pattern[bytes], deadline: float) -> bytes | None:
        try:
            return self.link.read_match(end, deadline)
        except DeviceError as error:
            raise DeviceError(f"{error} at {command}") from error

    def unanswered(self, command: str, policy: RetryPolicy, heard: bytes) -> DeviceError:
        heard = heard or self.link.pending
        hint = (
            f"it last sent {heard[-60:]!r}; check the driver and the baud rate"
            if heard
            else "check its power, cable and port"
        )
        return DeviceError(
            f"the {self.link.name} did not answer {command} in {policy.attempts} attempt(s) of "
            f"{policy.timeout_s:g} s: {hint}"
        )

    def static_only(self, action: str) -> InputError:
        return InputError(f"the {self.link.name} holds static patterns only and cannot {action}")

    def restarted(self, command: str) -> DeviceError:
        return RestartError(
            f"the {self.link.name} restarted before {command} was done: it has lost its pattern, "
            "so the last reading may be wrong; check its power supply"
        )


class StaticSurface(ABC):
    """A controller that holds one pattern and has no memory for tables."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._capabilities = SurfaceCapabilities(self._handshake())

    @abstractmethod
    def _handshake(self) -> str:
        """Wait for the controller to start, and return its identity."""

    @abstractmethod
    def _latch(self, bits: IntArray, *, urgent: bool) -> None:
        """Set the lines. An urgent command has short timeouts, and is sent after a restart too."""

    @property
    def capabilities(self) -> SurfaceCapabilities:
        return self._capabilities

    def hold(self, states: IntArray) -> None:
        self._latch(self._connection.pattern_bits(states), urgent=False)

    def upload(self, table: IntArray) -> None:
        raise self._connection.static_only("store a table")

    def play(self, sequence: Sequence[int], slot_s: float, periods_per_symbol: int = 1) -> None:
        raise self._connection.static_only("play a table")

    def make_safe(self) -> None:
        self._latch(self._connection.safe_bits, urgent=True)

    def close(self) -> None:
        self._connection.link.close()
