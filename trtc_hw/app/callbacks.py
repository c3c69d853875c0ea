"""The lab's own Python: a probe mover, and a controller or receiver that has no driver here."""

import importlib
import reprlib
import runpy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from trtc_hw.app.bench import Bench
from trtc_hw.app.notebook import progress_in_a_notebook
from trtc_hw.arrays import ComplexArray, IntArray
from trtc_hw.calibration.acquire.instruments import Progress
from trtc_hw.devices import Analyser, Surface, SurfaceCapabilities, SweepSettings
from trtc_hw.errors import DeviceError, InputError

# Called with a user's name. It returns once the probe is there, and still.
Move = Callable[[str], object]
# Called with an azimuth and an elevation in degrees. It returns once the panel sees the receiver in
# that direction.
Turn = Callable[[float, float], object]
# Called with a user's `parameter` and a frequency in Hz. It returns the complex transmission from
# the feed, or the received power in dBm if the bench is `power_only`.
Receiver = Callable[[str, float], complex]


@dataclass(frozen=True, kw_only=True)
class Hooks:
    """A script's own functions and devices. Each takes the place of the bench file's.

    `move(user_name)` takes the probe to a user, and `receiver(parameter, frequency_hz)` reads it.
    `progress(stage, done, total)` follows a run; by default it shows only in a notebook. `surface`
    and `analyser` are open devices with the methods in `trtc_hw.devices`; they are left open.
    `turn(azimuth_deg, elevation_deg)` is the positioner.
    """

    move: Move | None = None
    turn: Turn | None = None
    receiver: Receiver | None = None
    progress: Progress = progress_in_a_notebook
    surface: Surface | None = None
    analyser: Analyser | None = None


NO_HOOKS = Hooks()


def load_callback(reference: str, bench: Bench) -> Callable[..., Any]:
    """Find "file.py:function", with the file beside the bench file, or "module:function".

    A file runs once for each loaded bench, so its callbacks share its variables and open ports.
    """
    source, _, name = reference.rpartition(":")
    if not source:
        raise InputError(f'a callback is written "file.py:function", not {reference!r}')
    try:
        if source.lower().endswith(".py"):
            path = (bench.path.parent / source).resolve()
            if path not in bench.namespaces:
                bench.namespaces[path] = runpy.run_path(str(path))
            names = bench.namespaces[path]
        else:
            names = vars(importlib.import_module(source))
    except Exception as error:
        raise InputError(f"cannot load the callback {reference}: {error!r}") from error
    function = names.get(name)
    if not callable(function):
        raise InputError(f"{source} has no function named {name!r}")
    found: Callable[..., Any] = function
    return found


def call(what: str, callback: Callable[..., Any], *arguments: object) -> Any:
    """Call the lab's function. It stands for a device, so its failure is a device fault."""
    try:
        return callback(*arguments)
    except Exception as error:
        with np.printoptions(threshold=16, linewidth=200):
            given = ", ".join(map(repr, arguments)) or "no arguments"
        raise DeviceError(f"the {what} failed when called with {given}: {error!r}") from error


class Borrowed:
    """A script's own device. Its exceptions become device faults, and it is not closed."""

    def __init__(self, kind: str, device: object) -> None:
        self._kind, self._device = kind, device

    def __getattr__(self, name: str) -> Any:
        member = getattr(self._device, name)
        if not callable(member):
            return member
        return partial(call, f"method {name} of the script's {self._kind}", member)

    def close(self) -> None:
        """The script closes it."""


class BorrowedAnalyser(Borrowed):
    """Also checks the shape of each reading, which a driver would have done."""

    def configure(self, settings: SweepSettings) -> SweepSettings:
        self._shape = len(settings.parameters), settings.points
        read_back: SweepSettings | None = self.__getattr__("configure")(settings)
        return read_back or settings

    def read(self) -> ComplexArray:
        reply = self.__getattr__("read")()
        values = np.asarray(reply)
        if values.shape != self._shape or values.dtype.kind not in "cf":
            raise DeviceError(
                f"{self.identity} answered read() with {reprlib.repr(reply)}, not with "
                f"{self._shape[0]} x {self._shape[1]} complex values (parameters x points)"
            )
        return values.astype(complex)


class CallbackSurface:
    """A `Surface` of static patterns, over a function that latches one."""

    def __init__(self, reference: str, hold: Callable[..., Any], safe_states: IntArray) -> None:
        self.capabilities = SurfaceCapabilities("a controller behind a Python callback")
        self._reference, self._hold, self._safe_states = reference, hold, safe_states

    def hold(self, states: IntArray) -> None:
        # The lab's function gets a copy, so that it cannot alter the plan or the codes.
        call(f"surface callback {self._reference}", self._hold, np.array(states, dtype=int))

    def upload(self, table: IntArray) -> None:
        raise InputError(f"{self.capabilities.identity} has no time modulation")

    def play(self, sequence: Sequence[int], slot_s: float, periods_per_symbol: int = 1) -> None:
        raise InputError(f"{self.capabilities.identity} has no time modulation")

    def make_safe(self) -> None:
        self.hold(self._safe_states)

    def close(self) -> None:
        """The callback owns its port."""


class CallbackAnalyser:
    """An `Analyser` over a `Receiver`. Powers become amplitudes, relative to the source's."""

    identity = "a receiver behind a Python callback"

    def __init__(self, receiver: Receiver, power_only: bool) -> None:
        self._receiver, self._power_only = receiver, power_only

    def configure(self, settings: SweepSettings) -> SweepSettings:
        self._settings = settings
        return settings

    def read(self) -> ComplexArray:
        settings = self._settings
        sweeps = np.array(
            [
                [self._value(parameter, hz) for hz in settings.frequencies_hz.tolist()]
                for _ in range(settings.averages)
                for parameter in settings.parameters
            ]
        ).reshape(settings.averages, len(settings.parameters), -1)
        if not self._power_only:
            return np.asarray(sweeps.mean(axis=0))
        ratios = 10 ** ((sweeps.real - settings.power_dbm) / 10)
        return np.asarray(np.sqrt(ratios.mean(axis=0)), dtype=complex)

    def rf_off(self) -> bool:
        return False

    def close(self) -> None:
        """The callback owns its instrument."""

    def _value(self, parameter: str, frequency_hz: float) -> complex:
        value = call("receiver callback", self._receiver, parameter, frequency_hz)
        wanted = "if" if self._power_only else "c"
        if np.ndim(value) or np.asarray(value).dtype.kind not in wanted:
            expected = (
                "a power in dBm"
                if self._power_only
                else "a complex number; if it reads power, set vna.power_only = true"
            )
            raise DeviceError(f"the receiver callback returned {value!r}, not {expected}")
        return complex(value)
