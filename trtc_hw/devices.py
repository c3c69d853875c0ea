"""What the control loop needs of a surface and of an analyser.

Every method has a deadline, and raises a `DeviceError` that names the device and the command.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from trtc_hw.arrays import ComplexArray, FloatArray, IntArray

# An emulated device puts this word in its identity, and results from it are marked simulated.
SIMULATED_MARK = "SIMULATED"


@dataclass(frozen=True)
class SurfaceCapabilities:
    identity: str
    # Frames x slots that a table may hold for this panel; 0 if the controller is static only.
    table_patterns: int = 0
    max_frames: int = 0
    max_slots: int = 0
    max_sequence: int = 0
    shortest_slot_s: float = 0.0

    @property
    def time_modulation(self) -> bool:
        return self.table_patterns > 0


class Surface(Protocol):
    """A panel's controller. It takes cell states in element order; wiring is its own business."""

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


@dataclass(frozen=True)
class SweepSettings:
    """One point with `start_hz == stop_hz` is a CW reading."""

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
        """(parameters, points), from a sweep that begins after this call, averaging restarted."""

    def rf_off(self) -> bool:
        """Turn the source off. False means that this instrument cannot."""

    def close(self) -> None:
        """Release the connection."""
