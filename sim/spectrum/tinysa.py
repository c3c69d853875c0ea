"""The text shell of a tinySA Ultra, after main.c and sa_cmd.c of erikkaashoek/tinySA."""

from collections.abc import Callable
from functools import partial

import numpy as np

from trtc_hw.arrays import FloatArray
from trtc_hw.devices import SIMULATED_MARK
from trtc_hw.sim.emulator import Reply
from trtc_hw.sim.spectrum.front_end import FrontEnd
from trtc_hw.sim.vnas.nanovna_shell import NanoVnaShell
from trtc_hw.sim.vnas.sweeper import Timing
from trtc_hw.units import power_db

_MAX_POINTS = 450
_BANDWIDTHS_KHZ = (0.2, 1, 3, 10, 30, 100, 300, 600, 850)
_NORMAL_HZ = 800e6  # It hears nothing above this unless ultra is on.
_UNITS_DB = {"dBm": 0.0, "dBmV": 47.0, "dBuV": 107.0}
# The words that each setting takes. The first is the preset's.
_WORDS = {
    "mode": ("input", "output"),
    "ultra": ("off", "on"),
    "lna": ("off", "on"),
    "calc": ("off", "maxh"),
    "trigger": ("auto", "normal", "single"),
    "trace": tuple(_UNITS_DB),
}


class TinySaShell(NanoVnaShell):
    """The shell is the NanoVNA's, from which this firmware came, but the commands are its own."""

    def __init__(self, front_end: FrontEnd, timing: Timing) -> None:
        super().__init__(lambda *_: np.empty(0, complex), timing)
        self.front_end = front_end
        version = f"tinySA4_v1.4-199-{SIMULATED_MARK}"
        own: dict[str, Callable[[list[str]], list[str]]] = {
            "version": lambda _: [version, "HW Version:V0.4.5.1 "],
            "info": lambda _: ["tinySA ULTRA", f"Version: {version}"],
            "scan": self._scan,
            "rbw": self._set_rbw,
            "pause": self.commands["pause"],
            "resume": self.commands["resume"],
        }
        own |= {name: partial(self._set_word, name) for name in _WORDS}
        self.commands = own | {name: partial(self._set_number, name) for name in self.numbers}

    def reset(self) -> list[Reply]:
        super().reset()
        self.words = {name: words[0] for name, words in _WORDS.items()}
        self.numbers = {"attenuate": 0.0, "ext_gain": 0.0, "repeat": 1.0, "sweeptime": 0.0}
        self._asked_khz = self._actual_khz = 850.0
        self._held_dbm: FloatArray = np.empty(0)
        return [Reply(b"\r\ntinySA Shell\r\nch> ")]

    def _set_word(self, name: str, arguments: list[str]) -> list[str]:
        if len(arguments) != 1 or arguments[0] not in _WORDS[name]:
            return self._refuse(f"usage: {name} {'|'.join(_WORDS[name])}")
        self.words[name] = arguments[0]
        return []

    def _set_number(self, name: str, arguments: list[str]) -> list[str]:
        if len(arguments) != 1:
            return self._refuse(f"usage: {name} value")
        self.numbers[name] = _number(arguments[0])
        return []

    def _set_rbw(self, arguments: list[str]) -> list[str]:
        if len(arguments) == 1 and 0.2 <= (khz := _number(arguments[0])) <= 850:
            self._asked_khz = khz
            return []
        hz = self._actual_khz * 1e3
        return ["usage: rbw 0.2..850|auto", f"{hz / 1e3:.1f}kHz" if hz >= 1e3 else f"{hz:.1f}Hz"]

    def _scan(self, arguments: list[str]) -> list[str]:
        if len(arguments) != 4:
            return self._refuse("usage: scan {start(Hz)} {stop(Hz)} [points] [outmask]")
        start_hz, stop_hz, points, mask = (int(_number(word)) for word in arguments)
        if start_hz > stop_hz:
            return self._refuse("frequency range is invalid")
        if not 0 < points <= _MAX_POINTS:
            return self._refuse(f"sweep points exceeds range {_MAX_POINTS}")
        # The filter changes only as a sweep begins.
        self._actual_khz = next(khz for khz in _BANDWIDTHS_KHZ if khz >= self._asked_khz)
        self.paused, self._busy_s = True, self._timing.delay_s(points * 0.02 / self._actual_khz)
        frequencies_hz, words = np.linspace(start_hz, stop_hz, points).round(), self.words
        deaf = words["mode"] != "input" or (words["ultra"] == "off" and stop_hz > _NORMAL_HZ)
        attenuation_db = -20 if words["lna"] == "on" else self.numbers["attenuate"]
        watts = self.front_end.sweep_w(
            frequencies_hz - start_hz * deaf, self._actual_khz * 1e3, attenuation_db
        )
        dbm = np.round(32 * (power_db(watts) + 30)) / 32
        if words["calc"] == "maxh" and len(self._held_dbm) == points:
            dbm = np.maximum(dbm, self._held_dbm)
        self._held_dbm = dbm
        levels = dbm - self.numbers["ext_gain"] + _UNITS_DB[words["trace"]]
        return [
            f"{hz:.0f} " * (mask & 1) + f"{level:e} 0.000000 " * (mask >> 1 & 1)
            for hz, level in zip(frequencies_hz.tolist(), levels.tolist(), strict=True)
        ]


def _number(word: str) -> float:
    """The firmware reads what is no number as 0."""
    try:
        return float(word)
    except ValueError:
        return 0.0
