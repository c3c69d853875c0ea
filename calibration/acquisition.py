"""Taking readings: latch a pattern, wait for it to settle, sweep, and record the result."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from trtc_hw.arrays import ComplexArray, IntArray
from trtc_hw.devices import Analyser, Surface
from trtc_hw.errors import DeviceError


@dataclass(frozen=True, eq=False)
class Reading:
    stage: str
    row: int  # the pattern's place in its stage
    time_s: float  # since the Unix epoch
    users: tuple[int, ...]
    states: IntArray  # by element
    values: ComplexArray  # users x frequencies


@dataclass(frozen=True)
class Station:
    """The users that can be read with no probe moved, and the analyser's trace for each."""

    users: tuple[int, ...]
    traces: tuple[int, ...]


Record = Callable[[Reading], None]
# Called with a stage's name, the steps done and the steps in all (0 if unknown).
Progress = Callable[[str, int, int], None]


@dataclass
class Rig:
    """An open surface and a configured analyser, used together."""

    surface: Surface
    analyser: Analyser
    stations: tuple[Station, ...]
    settle_s: float
    move: Callable[[Station], None]
    record: Record
    progress: Progress
    station: Station | None = None  # where the probe is

    def visit(self, station: Station) -> None:
        if station != self.station:
            self.move(station)
            self.station = station

    def read(self, station: Station, stage: str, row: int, states: IntArray) -> Reading:
        self.visit(station)
        self.surface.hold(states)
        if self.settle_s:
            time.sleep(self.settle_s)
        values = self.analyser.read()[list(station.traces)]
        if not np.isfinite(values).all():
            raise DeviceError(f"{self.analyser.identity} read NaN or infinity, at {stage} {row}")
        reading = Reading(stage, row, time.time(), station.users, states, values)
        self.record(reading)
        return reading

    def read_all(self, stage: str, patterns: IntArray) -> ComplexArray:
        """Patterns x users x frequencies. Each station is visited once."""
        by_station = []
        for visited, station in enumerate(self.stations):
            values = []
            for row, states in enumerate(patterns):
                values.append(self.read(station, stage, row, states).values)
                done = visited * len(patterns) + row + 1
                self.progress(stage, done, len(self.stations) * len(patterns))
            by_station.append(values)
        self.confirm(patterns[-1])
        return np.concatenate(by_station, axis=1)

    def confirm(self, states: IntArray) -> None:
        """A restart during a reading shows only at the next command, so the last needs one too."""
        self.surface.hold(states)


def at_working_frequency(values: ComplexArray) -> ComplexArray:
    """The middle point of sweeps along the last axis."""
    return values[..., values.shape[-1] // 2]
