"""The live view's devices. They are opened when they are needed, and always left safe."""

from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from types import TracebackType
from typing import Self

import numpy as np

from trtc_hw.app import loop
from trtc_hw.app.bench import Bench
from trtc_hw.app.bench.experiment import Experiment
from trtc_hw.app.callbacks import Hooks
from trtc_hw.app.generator import as_read_by
from trtc_hw.app.hardware import (
    SurfaceCheck,
    analyser_of,
    check_devices,
    instruments_of,
    is_moved,
    is_simulated,
    surface_of,
)
from trtc_hw.app.making_safe import BenchState, make_safe
from trtc_hw.app.results.result import Result
from trtc_hw.app.signals import uninterrupted
from trtc_hw.arrays import ComplexArray, IntArray
from trtc_hw.calibration.acquire.captured import CapturedReader
from trtc_hw.calibration.acquire.instruments import (
    Instruments,
    Progress,
    Step,
    at_working_frequency,
)
from trtc_hw.devices import Surface
from trtc_hw.errors import InputError, TrtcError


class Rig:
    """Only the session's loop may call it. `check` may refuse the controller before RF is on."""

    def __init__(self, bench: Bench, hooks: Hooks, check: SurfaceCheck) -> None:
        if is_moved(bench, hooks):
            raise InputError(
                f"{bench.path}: the live view reads all users at once, so it cannot use a moved "
                "probe. Give it a bench file with no [probe] move, and only the user at which the "
                "probe stands"
            )
        check_devices(bench, hooks)
        self._bench, self._hooks, self._check = bench, hooks, check
        self.experiment: Experiment = bench.experiment  # with what the devices said, once open
        self._devices, self._source = ExitStack(), ExitStack()
        self._surface: Surface | None = None
        self._instruments: Instruments | None = None
        self._left_unsafe = False

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        if error is None or self._surface is not None:
            self._close(error or InterruptedError())
        elif self._left_unsafe:
            for each in self.make_safe(error).devices:
                error.add_note(f"The {each.device} is {'safe' if each.safe else 'NOT safe'}.")

    @property
    def notes(self) -> tuple[str, ...]:
        return getattr(self._instruments and self._instruments.reader, "notes", ())

    def open(self) -> Instruments:
        """Open whatever is not open yet, which turns RF on."""
        if self._instruments is None:
            surface, bench = self._open_surface(), _untriggered(self._bench)
            analyser, _ = self._source.enter_context(analyser_of(bench, self._hooks))
            found = {
                "controller": surface.capabilities,
                "analyser": analyser.identity,
                "simulated": is_simulated(bench, surface.capabilities.identity, analyser.identity),
            }
            self.experiment = as_read_by(bench, analyser).experiment.model_copy(update=found)
            self._instruments = instruments_of(bench, self._hooks, surface, analyser)
        return self._instruments

    def read(self, patterns: IntArray) -> Iterator[ComplexArray]:
        """The users' readings under each pattern (count x elements), as soon as they are known."""
        instruments = self.open()
        if isinstance(instruments.reader, CapturedReader):
            instruments.reader.forget()  # Tying to an earlier batch would hide a turned horn.
        steps = [Step("live reading", row, states) for row, states in enumerate(patterns)]
        for reading in instruments.read_batch(instruments.positions[0], steps):
            values = at_working_frequency(reading.values)
            yield np.abs(values).astype(complex) if self.experiment.power_only else values

    def calibrate(self, folder: Path, progress: Progress) -> Result:
        """As `trtc calibrate` does it, which opens the receiver itself."""
        bench = replace(self._bench, surface=self._open_surface())
        self._instruments = None
        self._source.close()
        return loop.calibrate(bench, folder, hooks=replace(self._hooks, progress=progress))

    def make_safe(self, cause: BaseException) -> BenchState:
        """Close the devices, and then do as `trtc safe`, whose new links may outlive a fault."""
        with uninterrupted():
            self._close(cause)
            state = make_safe(self._bench, hooks=self._hooks)
            self._left_unsafe = not state.safe
        return state

    def _open_surface(self) -> Surface:
        if self._surface is None:
            opening = surface_of(self._bench, None, self._hooks, self._check)
            self._surface = self._devices.enter_context(opening)
            self._devices.enter_context(self._source)
        return self._surface

    def _close(self, cause: BaseException) -> None:
        """An exception makes the devices' contexts turn RF off, and then make the panel safe."""
        self._surface = self._instruments = None
        with uninterrupted(), suppress(TrtcError, OSError):
            self._devices.__exit__(type(cause), cause, None)


def _untriggered(bench: Bench) -> Bench:
    """A triggered sweep plays other patterns too, and is refused if a user moves meanwhile."""
    vna = bench.settings.vna.model_copy(update={"trigger": "software", "trigger_period_s": None})
    return replace(bench, settings=bench.settings.model_copy(update={"vna": vna}))
