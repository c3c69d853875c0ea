"""Taking readings: latch a pattern, wait for it to settle, sweep, and record the result."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from trtc_hw.arrays import ComplexArray, FloatArray, IntArray
from trtc_hw.devices import Analyser, Surface
from trtc_hw.errors import DeviceError

# A gap that exceeds two usual ones by this much is a stall, and counts at its true length. It is
# just under the default wait for a lost reply; much less would let the computer's jitter into the
# results.
STALL_S = 0.9
# Among triggered readings, a gap of over this many usual ones is a pause between sweeps. Near 1,
# jitter would count as pauses, and a high limit would hide the drift during real ones.
_PAUSE_GAPS = 3


class Step(NamedTuple):
    """A pattern to read, and the stage and row under which to record it."""

    stage: str
    row: int
    states: IntArray  # by element


@dataclass(frozen=True, eq=False)
class Reading:
    stage: str
    row: int  # the pattern's place in its stage
    time_s: float  # since the Unix epoch
    users: tuple[int, ...]
    states: IntArray  # by element
    values: ComplexArray  # users x frequencies


@dataclass(frozen=True)
class ProbePosition:
    """The users that can be read with no probe moved, and the analyser's trace for each."""

    users: tuple[int, ...]
    traces: tuple[int, ...]
    # The positioner's azimuth and elevation. With None, it is left where it stands.
    direction_deg: tuple[float, float] | None = None


Record = Callable[[Reading], None]
# Called with a stage's name, the steps done and the steps in all (0 if unknown).
Progress = Callable[[str, int, int], None]


# Called with patterns (count x elements). For each in order, as soon as it is known, it yields the
# time of the reading since the Unix epoch, and the values (the analyser's parameters x points).
BatchReader = Callable[[IntArray], Iterator[tuple[float, ComplexArray]]]


def one_by_one(surface: Surface, analyser: Analyser, settle_s: float) -> BatchReader:
    """A reader that latches each pattern, waits for it to settle, and starts a sweep."""

    def read(patterns: IntArray) -> Iterator[tuple[float, ComplexArray]]:
        for states in patterns:
            surface.hold(states)
            if settle_s:
                time.sleep(settle_s)
            values = analyser.read()
            yield time.time(), values

    return read


@dataclass
class Instruments:
    """An open surface and a configured analyser, used together."""

    surface: Surface
    analyser: Analyser
    positions: tuple[ProbePosition, ...]
    reader: BatchReader
    move: Callable[[ProbePosition], None]
    record: Record
    progress: Progress
    triggered: bool = False  # readings come in quick bursts, with pauses between
    position: ProbePosition | None = None  # where the probe is
    turn: Callable[[float, float], object] | None = None  # needed for positions with a direction

    def visit(self, position: ProbePosition) -> None:
        before = self.position or ProbePosition((), ())
        if position.direction_deg is not None and position.direction_deg != before.direction_deg:
            assert self.turn is not None
            self.turn(*position.direction_deg)
        if position.users != before.users:
            self.move(position)
        self.position = position

    def read_batch(self, position: ProbePosition, steps: Sequence[Step]) -> Iterator[Reading]:
        """Read and record each step's pattern. Every reading on a bench passes through here."""
        if not steps:
            return
        self.visit(position)
        taken = self.reader(np.array([step.states for step in steps]))
        for (stage, row, states), (time_s, traces) in zip(steps, taken, strict=True):
            values = traces[list(position.traces)]
            if not np.isfinite(values).all():
                raise DeviceError(
                    f"{self.analyser.identity} read NaN or infinity, at {stage} {row}"
                )
            reading = Reading(stage, row, time_s, position.users, states, values)
            self.record(reading)
            yield reading

    def confirm(self, states: IntArray) -> None:
        """Send one more command, since only that shows a restart during the last reading."""
        self.surface.hold(states)


def at_working_frequency(values: ComplexArray) -> ComplexArray:
    """The middle point of sweeps along the last axis."""
    return values[..., values.shape[-1] // 2]


def values_of(readings: Sequence[Reading]) -> ComplexArray:
    """Readings x users, at the working frequency."""
    return np.array([at_working_frequency(reading.values) for reading in readings])


def patterns_of(readings: Sequence[Reading]) -> IntArray:
    """Readings x elements."""
    return np.array([reading.states for reading in readings], dtype=np.int16)


def elapsed_of(readings: Sequence[Reading], triggered: bool = False) -> FloatArray:
    """The time axis for drift, counted in readings.

    Jitter is left out, so that a seeded run can be repeated. Between triggered sweeps, the pauses
    together get at most as much of the axis as the readings, so that both can show drift.
    """
    gaps_s = np.maximum(np.diff([reading.time_s for reading in readings]), 0)
    usual_s = max(float(np.median(gaps_s)), 1e-6)
    if triggered:
        pauses = np.where(gaps_s > _PAUSE_GAPS * usual_s, gaps_s / usual_s, 0)
        return np.append(0, np.cumsum(1 + pauses / max(pauses.mean(), 1)))
    stalled = gaps_s > 2 * usual_s + STALL_S
    return np.append(0, np.cumsum(np.where(stalled, gaps_s / usual_s, 1)))
