"""Sweeps of a tinySA Ultra, which has a text shell (erikkaashoek/tinySA)."""

import re
import time
from contextlib import suppress

import numpy as np

from trtc_hw.drivers.recovery import LinkFault, WrongDevice, unexpected
from trtc_hw.drivers.serial_link import SerialLink
from trtc_hw.drivers.trace import Trace
from trtc_hw.drivers.vna.nanovna.base import QUIET_S, as_link_fault
from trtc_hw.drivers.vna.nanovna.shell import PROMPT, ask_shell
from trtc_hw.drivers.vna.spectrum.analyser import InputSettings
from trtc_hw.drivers.vna.spectrum.carrier import Spectrum, as_watts
from trtc_hw.errors import DeviceError

_POINTS = {False: 21, True: 450}  # by whether it is searching
_PRINT_FREQUENCY_AND_LEVEL = 3
_BANDWIDTHS_HZ = 200.0, 850e3
_POINT_BANDWIDTHS = 100  # a generous bound on the time of one point, times the bandwidth
_TIDY = (
    "mode input",
    "ultra on",
    "lna off",
    "calc off",
    "ext_gain 0",
    "trace dBm",
    "trigger auto",
    "repeat 1",
)
_BANDWIDTH = re.compile(r"([0-9]+\.?[0-9]*) ?(k?)Hz")


class TinySaSweeper:
    def __init__(self, port: str, name: str, timeout_s: float, trace: Trace | None) -> None:
        self.identity = ""
        self._port, self._name, self._timeout_s, self._trace = port, name, timeout_s, trace
        self._link: SerialLink | None = None
        self._bandwidth_hz = _BANDWIDTHS_HZ[0]
        self._has_paused = False

    def connect(self) -> None:
        self._drop_link()
        with as_link_fault("connecting"):
            self._link = link = SerialLink(self._port, device="vna", trace=self._trace)
            link.write(b"\r")  # This ends any half command.
            if link.read_until(PROMPT, time.monotonic() + self._timeout_s) is None:
                raise LinkFault(f"no prompt after a carriage return within {self._timeout_s:.3g} s")
            link.discard_input(QUIET_S)
        version = next(iter(self._ask("version")), "")
        if not version.startswith("tinySA4"):
            raise WrongDevice(f"{self._name}: its firmware is {version!r}, not a tinySA Ultra's")
        self.identity = f"tinySA Ultra,{version}"

    def close(self) -> None:
        if self._link is not None and self._has_paused:
            with suppress(DeviceError):
                self._link.write(b"\rresume\r")
        self._drop_link()

    def set_up(self, settings: InputSettings) -> float:
        self._has_paused = True
        narrowest_hz, widest_hz = _BANDWIDTHS_HZ
        self._bandwidth_hz = min(max(settings.bandwidth_hz, narrowest_hz), widest_hz)
        own = f"attenuate {settings.attenuation_db}", f"rbw {self._bandwidth_hz / 1e3:g}"
        for command in (*_TIDY, *own):
            if refusal := self._ask(command):
                raise DeviceError(f"{self._name} answered {command} with {refusal[0]!r}")
        # It states the bandwidth of its last sweep. An old firmware may state none.
        self.sweep(round(settings.frequency_hz), self._bandwidth_hz, searching=False)
        if (got := _BANDWIDTH.search(" ".join(self._ask("rbw")))) and float(got[1]):
            self._bandwidth_hz = float(got[1]) * (1e3 if got[2] else 1)
        return self._bandwidth_hz

    def sweep(self, centre_hz: float, span_hz: float, searching: bool) -> Spectrum:
        points = _POINTS[searching]
        start_hz, stop_hz = max(round(centre_hz - span_hz / 2), 0), round(centre_hz + span_hz / 2)
        command = f"scan {start_hz} {stop_hz} {points} {_PRINT_FREQUENCY_AND_LEVEL}"
        lines = self._ask(command, points * _POINT_BANDWIDTHS / self._bandwidth_hz)
        # Two scans have the same echo, so another command must show that no reply came twice.
        self._ask("version")
        try:
            # Some versions print the mantissa 10 as the character after 9.
            rows = [line.replace(":", "10").split()[:2] for line in lines]
            frequencies_hz, levels_dbm = np.array(rows, dtype=float).reshape(points, 2).T
        except ValueError:
            raise unexpected(command, " ".join(lines).encode()) from None
        asked_hz = np.linspace(start_hz, stop_hz, points)
        # The firmware may round the step between points to a whole hertz.
        if not np.abs(frequencies_hz - asked_hz).max() <= points:
            raise LinkFault(f"{command} gave points at other frequencies")
        return Spectrum(frequencies_hz, as_watts(levels_dbm))

    def _ask(self, command: str, wait_s: float = 0.0) -> list[str]:
        assert self._link is not None
        return ask_shell(self._link, command, self._timeout_s + wait_s)

    def _drop_link(self) -> None:
        link, self._link = self._link, None
        if link is not None:
            link.close()
