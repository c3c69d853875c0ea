"""What a scan read, and its file. Renaming a field changes the format (results/npz.py)."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from trtc_hw.app.bench.experiment import Experiment
from trtc_hw.app.results.npz import load_fields, save_fields
from trtc_hw.app.results.run_folder import RECORD_FILE, SCAN_FILE, read_record
from trtc_hw.arrays import ComplexArray, FloatArray, IntArray
from trtc_hw.calibration.acquire.instruments import at_working_frequency
from trtc_hw.display import shown
from trtc_hw.drivers.files.parsing.binary import npz_members
from trtc_hw.errors import InputError
from trtc_hw.mapping.model.harmonics import slot_phasors
from trtc_hw.units import power_db

FORMAT = "trtc-scan"
FORMAT_VERSION = 1
HARMONIC_ORDERS = (-3, -2, -1, 0, 1, 2, 3)  # 0 is the carrier


@dataclass(frozen=True, eq=False)
class SteppedTable:
    """Time-modulated codes, whose slots are read as static patterns."""

    rows: IntArray  # frames x slots: the pattern that each slot is
    symbols: ComplexArray  # groups x frames

    def group_gains(self, values: ComplexArray) -> ComplexArray:
        """From the patterns' `values` (patterns x ...), each group's gain at +1 (groups x ...).

        That is the least-squares gain from the group's symbols to the harmonic.
        """
        unmixing = np.linalg.pinv(self.symbols.T)
        weights = np.zeros((len(self.symbols), len(values)), complex)
        shares = unmixing[:, :, None] * slot_phasors(self.rows.shape[1])
        np.add.at(weights.T, self.rows, shares.transpose(1, 2, 0))
        return np.asarray(np.tensordot(weights, values, 1))

    def harmonic_power(self, values: ComplexArray, order: int) -> FloatArray:
        """The power (...) of one harmonic, averaged over the frames."""
        phasors, total = slot_phasors(self.rows.shape[1], order), np.zeros(values.shape[1:])
        for frame in self.rows:
            total += np.abs(np.tensordot(phasors, values[frame], 1)) ** 2
        return total / len(self.rows)


@dataclass(frozen=True, eq=False)
class GreedyPass:
    """Every pattern that the pass tried, in order, and what was read."""

    states: IntArray  # trials x elements
    readings: ComplexArray  # trials x users; NaN for those whom a moved probe did not visit


@dataclass(frozen=True, eq=False)
class Reference:
    """What gains are measured against."""

    level_db: FloatArray  # users: the highest level of the reference scan
    gain_dbi: float | None = None


@shown()
@dataclass(frozen=True, eq=False)
class Scan:
    """A scan's readings. Without angles, the two axes of angle have one entry each.

    There is one name for each pattern. With time-modulated codes, the patterns are the `table`'s
    slots, and there is one name for each group.
    """

    experiment: Experiment
    state_count: int
    names: tuple[str, ...]
    states: IntArray  # patterns x elements
    readings: ComplexArray  # patterns x users x elevations x azimuths x frequencies
    frequencies_hz: FloatArray
    source_dbm: float
    aims_deg: FloatArray  # names x 2: the azimuth and elevation aimed at, or NaN
    user: int = 0  # whose levels rank the patterns
    azimuths_deg: FloatArray | None = None
    elevations_deg: FloatArray | None = None
    table: SteppedTable | None = None
    greedy: GreedyPass | None = None
    reference: Reference | None = None
    # Names x elevations x azimuths, for the first user. It is NaN behind the panel.
    predicted_db: FloatArray | None = None
    predicted_from: str | None = None
    left_best: bool = False
    notes: tuple[str, ...] = ()

    @property
    def simulated(self) -> bool:
        return self.experiment.simulated

    @cached_property
    def sweeps_db(self) -> FloatArray:
        """Names x users x elevations x azimuths x frequencies."""
        values = self.readings if self.table is None else self.table.group_gains(self.readings)
        return power_db(np.abs(values) ** 2)

    @property
    def level_db(self) -> FloatArray:
        """Names x users x elevations x azimuths, at the working frequency."""
        return self.sweeps_db[..., len(self.frequencies_hz) // 2]

    @cached_property
    def harmonics_db(self) -> dict[int, FloatArray]:
        """By order: users x elevations x azimuths. It is empty for static patterns."""
        if self.table is None:
            return {}
        values = at_working_frequency(self.readings)
        return {k: power_db(self.table.harmonic_power(values, k)) for k in HARMONIC_ORDERS}

    @property
    def ranking(self) -> IntArray:
        """The names' indices, by the highest level that `user` read, the strongest first."""
        return np.argsort(-self.level_db[:, self.user].max(axis=(1, 2)), kind="stable")


def save_scan(path: Path, scan: Scan) -> None:
    save_fields(path, scan, FORMAT, FORMAT_VERSION)


def is_scan(path: Path) -> bool:
    """Whether `path` is meant for `load_scan`. The scan in a folder need not have finished."""
    if path.is_dir():
        has_record = (path / RECORD_FILE).exists()
        return (path / SCAN_FILE).exists() or (
            has_record and read_record(path).get("command") == "scan"
        )
    return path.suffix.lower() == ".npz" and str(npz_members(path).get("format")) == FORMAT


def load_scan(path: str | Path) -> Scan:
    """Read a scan from its file, or from the folder that holds it."""
    path = Path(path)
    if path.is_dir():
        if not (path / SCAN_FILE).exists():
            raise InputError(f"{path} holds no {SCAN_FILE}: no scan has finished there")
        path /= SCAN_FILE
    return load_fields(path, Scan, FORMAT, FORMAT_VERSION)
