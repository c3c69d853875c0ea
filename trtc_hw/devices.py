"""What the control loop needs of a surface and of an analyser.

Every method has a deadline, and raises a `DeviceError` that names the device and the command.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol, runtime_checkable

import numpy as np

from trtc_hw.arrays import ComplexArray, FloatArray, IntArray

# An emulated device puts this word in its identity, and results from it are marked simulated.
SIMULATED_MARK = "SIMULATED"


@dataclass(frozen=True)
class SurfaceCapabilities:
    """A controller's identity, and the limits of the tables that it can play."""

    identity: str
    # Frames x slots that a table may hold for this panel; 0 if the controller is static only.
    table_patterns: int = 0
    max_frames: int = 0
    max_slots: int = 0
    max_sequence: int = 0
    shortest_slot_s: float = 0.0
    # Patterns in one call of `step_through`; 0 if the controller cannot trigger a VNA.
    batch_patterns: int = 0
    # None if it is not known. Not compared, so that capabilities written without it stay equal.
    longest_slot_s: float | None = field(default=None, compare=False)

    @property
    def time_modulation(self) -> bool:
        return self.table_patterns > 0


class Surface(Protocol):
    """A panel's controller. It takes cell states in element order, and applies the wiring."""

    @property
    def capabilities(self) -> SurfaceCapabilities: ...

    def hold(self, states: IntArray) -> None:
        """Latch one pattern of N states, and return once the controller has acknowledged it."""

    def upload(self, table: IntArray) -> None:
        """Store a (frames, N, slots) table, commit it whole, and verify it by reading it back."""

    def play(self, sequence: Sequence[int], slot_s: float, periods_per_symbol: int = 1) -> None:
        """Loop over these frames of the stored table until the next `hold` or `make_safe`."""

    def make_safe(self) -> None:
        """Stop playing, and put every cell in the safe state."""

    def close(self) -> None:
        """Release the port, and leave the panel as it is."""


@runtime_checkable
class SteppingSurface(Surface, Protocol):
    """A controller whose sync pin can trigger a VNA, if `capabilities.batch_patterns` is not 0."""

    def load_batch(self, patterns: IntArray) -> None:
        """Store patterns (count x N) for `step_through`, in place of the table."""

    def step_through(self, settle_s: float, point_s: float) -> None:
        """Play the batch once, and return when the controller has sent a pulse for each pattern.

        For each pattern it latches, waits `settle_s`, pulses the sync pin and waits `point_s`.
        """


@dataclass(frozen=True)
class SweepSettings:
    """What a receiver is to measure. One point with `start_hz == stop_hz` is a CW reading."""

    parameters: tuple[str, ...]
    start_hz: float
    stop_hz: float
    points: int = 1
    power_dbm: float = -10.0
    if_bandwidth_hz: float = 1000.0
    averages: int = 1

    @property
    def frequencies_hz(self) -> FloatArray:
        return np.linspace(self.start_hz, self.stop_hz, self.points)


class Analyser(Protocol):
    """A VNA, or any receiver that can stand in for one."""

    @property
    def identity(self) -> str: ...

    def configure(self, settings: SweepSettings) -> SweepSettings:
        """Apply the settings, turn RF on, and return what the instrument reads back."""

    def read(self) -> ComplexArray:
        """Take a new sweep, with the averaging restarted, and return parameters x points."""

    def rf_off(self) -> bool:
        """Turn the source off. False means that this instrument cannot."""

    def close(self) -> None:
        """Release the connection."""


@dataclass(frozen=True)
class TriggerLimits:
    """What a VNA allows in a triggered sweep, with its present settings."""

    max_points: int  # in one triggered sweep
    passes: int  # how often a batch must be played: more than 1 if traces are filled in turn
    point_s: float  # an estimate of the time from a trigger until the next one is accepted


@runtime_checkable
class TriggeredAnalyser(Analyser, Protocol):
    """A VNA that can take one point for each pulse at its trigger input."""

    def trigger_limits(self) -> TriggerLimits:
        """The limits with the configured settings. An `InputError` says why it has no such mode."""

    def arm(self, points: int) -> None:
        """Prepare a CW sweep of `points` triggered points, and return once it awaits the first."""

    def collect(self) -> ComplexArray | None:
        """Return parameters x points. If triggers are missing, abort the sweep and return None."""

    def restore_trigger(self) -> None:
        """Put back the trigger settings that the first `arm` found. `read` then works again."""
