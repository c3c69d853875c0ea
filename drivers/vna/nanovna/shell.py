"""The NanoVNA and the NanoVNA-H, which have a text shell (ttrftech/NanoVNA, DiSlord/NanoVNA-D)."""

import math
import re
import time
from dataclasses import replace

import numpy as np

from trtc_hw.arrays import ComplexArray, IntArray
from trtc_hw.devices import SweepSettings
from trtc_hw.drivers.recovery import LinkFault, WrongDevice, unexpected
from trtc_hw.drivers.serial_link import SerialLink
from trtc_hw.drivers.visa.session import printable
from trtc_hw.drivers.vna.nanovna.base import QUIET_S, SerialAnalyser, as_link_fault
from trtc_hw.drivers.vna.sweep_checks import check_request, sweep_allowance_s
from trtc_hw.errors import DeviceError, InputError

PROMPT = b"ch> "
# Every board takes 101 points in a scan. The firmware divides by one less than the number.
_SCAN_POINTS = (2, 101)
_PRINT_FREQUENCY_S11_S21 = 7
_MAX_FREQUENCY_HZ = 2**32 - 1
_ROUNDING_HZ = 2  # The host and the firmware each round a frequency to a whole hertz.
_MAX_DIVIDER = 512
_USUAL_BANDWIDTH_HZ = 1000.0  # for the deadline, where the firmware does not state its own
_SWEEP = re.compile(r"(-?\d+) (-?\d+) (\d+)")
_DIVIDED_BANDWIDTH = re.compile(r"bandwidth (\d+) \(([1-9]\d*)Hz\)")
_LISTED_BANDWIDTHS = re.compile(r"usage: bandwidth \{([1-9]\d*(?:\|[1-9]\d*)*)\}")


class IsTinySa(WrongDevice):
    """A spectrum analyser with the same shell has answered."""


class NanoVnaShell(SerialAnalyser):
    """Each reading is one `scan` for every 101 points and every average."""

    _board = ""
    _version = ""
    _found_sweep = ""  # the start, stop and points that were on the screen
    _found_bandwidth = ""  # the argument of `bandwidth` that gives the screen its own back
    _has_scanned = False
    _bandwidth_hz = math.nan

    @property
    def identity(self) -> str:
        return f"{self._board},{self._version}"

    def configure(self, settings: SweepSettings) -> SweepSettings:
        check_request(settings, has_power=False)
        self._receivers(settings)
        if settings.stop_hz > _MAX_FREQUENCY_HZ:
            raise InputError(
                f"the {self._name} is a NanoVNA, which cannot reach {settings.stop_hz:g} Hz"
            )
        self._request = replace(
            settings,
            start_hz=float(round(settings.start_hz)),
            stop_hz=float(round(settings.stop_hz)),
        )
        self._apply_with_retries()
        self._settings = replace(
            self._request, power_dbm=math.nan, if_bandwidth_hz=self._bandwidth_hz
        )
        return self._settings

    def hold_carrier(self) -> None:
        self.read()  # The source stays at the last frequency of a scan.

    def _identify(self, link: SerialLink) -> None:
        # A bare carriage return ends any half command, and does no harm to a NanoVNA V2.
        link.write(b"\r")
        if link.read_until(PROMPT, time.monotonic() + self._timeout_s) is None:
            if link.pending == b"2":
                raise WrongDevice(
                    f'{self._name} is a NanoVNA V2 or a LiteVNA: use dialect "nanovna_v2"'
                )
            raise LinkFault(f"no prompt after a carriage return within {self._timeout_s:.3g} s")
        # The firmware echoes this argument and ignores it. Late replies come before that echo.
        command = f"version {self._recovery.connections}"
        link.write(f"{command}\r".encode())
        deadline = time.monotonic() + self._timeout_s
        echoed = link.read_until(f"{command}\r\n".encode(), deadline)
        if not echoed or (version := link.read_until(PROMPT, deadline)) is None:
            raise LinkFault(f"no reply to version within {self._timeout_s:.3g} s")
        link.discard_input(QUIET_S)
        self._version = printable(version.removesuffix(PROMPT).strip())
        if not self._board:
            about = "\n".join(self._ask("info"))
            if "tinysa" in f"{about}{self._version}".lower():
                raise IsTinySa(f"{self._name} is a tinySA, which measures no S-parameters")
            board = re.search(r"Board: (.+)", about)
            self._board = board[1] if board else "NanoVNA"

    def _apply(self) -> None:
        self._has_scanned = True
        self._ask("pause")
        screen = _SWEEP.fullmatch(" ".join(self._ask("sweep")))
        if screen:
            self._check_range(screen)
        offered = " ".join(self._ask("bandwidth"))
        self._await_the_screen(int(screen[3]) if screen else _SCAN_POINTS[1], offered)
        self._bandwidth_hz = self._set_bandwidth(self._request.if_bandwidth_hz, offered)
        self._check_order()

    def _await_the_screen(self, points: int, offered: str) -> None:
        """Scan once, since `scan` runs only when the screen's sweep has ended.

        That sweep would take 20 s at 10 Hz, so this comes before the bandwidth is narrowed.
        """
        screen_hz, found = _USUAL_BANDWIDTH_HZ, ""
        if divided := _DIVIDED_BANDWIDTH.fullmatch(offered):
            screen_hz, found = float(divided[2]), divided[1]
        elif listed := _LISTED_BANDWIDTHS.fullmatch(offered):
            # This firmware does not say which is set. It starts with the widest.
            choices_hz = [int(hz) for hz in listed[1].split("|")]
            screen_hz, found = min(choices_hz), str(max(choices_hz))
        self._found_bandwidth = self._found_bandwidth or found
        hz, fewest = round(self._request.start_hz), _SCAN_POINTS[0]
        self._ask(
            f"scan {hz} {hz} {fewest} {_PRINT_FREQUENCY_S11_S21}",
            sweep_allowance_s(2 * (points + fewest), screen_hz),
        )

    def _check_range(self, found: re.Match[str]) -> None:
        """`scan` takes any frequency, but `sweep` clips it to the board's range."""
        self._found_sweep = self._found_sweep or "{} {} {}".format(*_ends_hz(found), found[3])
        asked = [round(self._request.start_hz), round(self._request.stop_hz)]
        self._ask("sweep {} {}".format(*asked))
        reply = " ".join(self._ask("sweep"))
        if not (got := _SWEEP.fullmatch(reply)):
            raise unexpected("sweep", reply.encode())
        for asked_hz, got_hz in zip(asked, _ends_hz(got), strict=True):
            if asked_hz != got_hz:
                raise DeviceError(
                    f"{self._name} did not take the settings: "
                    f"the frequency is {got_hz} Hz, not {asked_hz} Hz"
                )

    def _set_bandwidth(self, asked_hz: float, offered: str) -> float:
        """Set the nearest IF bandwidth and return it, or NaN if the firmware has none to set."""
        if listed := _LISTED_BANDWIDTHS.fullmatch(offered):
            choice = min(listed[1].split("|"), key=lambda hz: abs(math.log(int(hz) / asked_hz)))
            if refusal := self._ask(f"bandwidth {choice}"):
                raise unexpected(f"bandwidth {choice}", refusal[0].encode())
            return float(choice)
        if not _DIVIDED_BANDWIDTH.fullmatch(offered):
            return math.nan
        widest_hz = self._divide_bandwidth(1)
        return self._divide_bandwidth(min(max(round(widest_hz / asked_hz), 1), _MAX_DIVIDER))

    def _divide_bandwidth(self, divider: int) -> float:
        command = f"bandwidth {divider - 1}"
        reply = " ".join(self._ask(command))
        if not (got := _DIVIDED_BANDWIDTH.fullmatch(reply)) or int(got[1]) != divider - 1:
            raise unexpected(command, reply.encode())
        return float(got[2])

    def _measure(self, settings: SweepSettings) -> ComplexArray:
        fewest, most = _SCAN_POINTS
        points = max(settings.points, fewest)
        frequencies_hz = (
            np.linspace(settings.start_hz, settings.stop_hz, points).round().astype(int)
        )
        parts = np.array_split(frequencies_hz, math.ceil(points / most))
        sweeps = [np.hstack([self._scan(part) for part in parts]) for _ in range(settings.averages)]
        self._check_order()
        chosen = np.mean(sweeps, axis=0)[[port - 1 for port in self._receivers(settings)]]
        return np.asarray(chosen.reshape(len(chosen), settings.points, -1).mean(axis=2))

    def _scan(self, frequencies_hz: IntArray) -> ComplexArray:
        """(2, points): S11 and S21."""
        points = len(frequencies_hz)
        command = (
            f"scan {frequencies_hz[0]} {frequencies_hz[-1]} {points} {_PRINT_FREQUENCY_S11_S21}"
        )
        bandwidth_hz = _USUAL_BANDWIDTH_HZ if math.isnan(self._bandwidth_hz) else self._bandwidth_hz
        lines = self._ask(command, sweep_allowance_s(2 * points, bandwidth_hz))
        if not lines or lines[0].startswith(("usage:", "scan?")):
            raise DeviceError(
                f"{self._name} printed no points for {command}: update its firmware "
                f"({self._version}) to 0.7.1 or later"
            )
        try:
            table = np.array([line.split() for line in lines], dtype=float).reshape(points, 5)
        except ValueError:
            raise unexpected(command, " ".join(lines).encode()) from None
        if not np.isfinite(table).all():
            raise LinkFault(f"{command} gave NaN or infinity")
        if np.abs(table[:, 0] - frequencies_hz).max() > _ROUNDING_HZ:
            raise LinkFault(f"{command} gave points at other frequencies")
        return np.asarray(table[:, 1::2] + 1j * table[:, 2::2]).T

    def _check_order(self) -> None:
        """Two scans have the same echo, so another command must show that no reply came twice."""
        self._ask("version")

    def _ask(self, command: str, wait_s: float = 0.0) -> list[str]:
        assert self._link is not None
        return ask_shell(self._link, command, self._timeout_s + wait_s)

    def _back_to_the_screen(self) -> bytes:
        restore = f"sweep {self._found_sweep}\r" if self._found_sweep else ""
        restore += f"bandwidth {self._found_bandwidth}\r" if self._found_bandwidth else ""
        return f"\r{restore}resume\r".encode() if self._has_scanned else b""


def ask_shell(link: SerialLink, command: str, timeout_s: float) -> list[str]:
    """The lines between the command's echo and the next prompt."""
    with as_link_fault(command):
        link.write(f"{command}\r".encode())
        reply = link.read_until(PROMPT, time.monotonic() + timeout_s)
    if reply is None:
        raise LinkFault(f"no reply to {command} within {timeout_s:.3g} s")
    echo, *lines = reply.removesuffix(PROMPT).split(b"\r\n")
    if echo != command.encode():
        raise unexpected(command, reply)
    return [printable(line).strip() for line in lines if line.strip()]


def _ends_hz(sweep: re.Match[str]) -> list[int]:
    # The original firmware prints them as signed numbers, and some versions in either order.
    return sorted(int(end) % 2**32 for end in sweep.groups()[:2])
