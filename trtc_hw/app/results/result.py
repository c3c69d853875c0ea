"""What the steps hand to one another. Each step returns its input with one more part filled in."""

import time
from dataclasses import dataclass, field, replace

import numpy as np

from trtc_hw.app.bench.experiment import Experiment
from trtc_hw.arrays import ComplexArray, FloatArray, IntArray
from trtc_hw.calibration import Calibration
from trtc_hw.cell import Cell
from trtc_hw.display import shown
from trtc_hw.errors import InputError
from trtc_hw.mapping import Codes
from trtc_hw.problem import Problem
from trtc_hw.rates import Rates


@shown("frequencies_hz")
@dataclass(frozen=True, eq=False)
class Band:
    """One calibration for each frequency of a sweep."""

    frequencies_hz: FloatArray
    calibrations: tuple[Calibration, ...]


@shown("weights", "static", "converged", "message")
@dataclass(frozen=True, eq=False)
class Beams:
    """Ideal weights, tiles x groups. When `static`, each column has the panel to itself in turn."""

    weights: ComplexArray
    rates: Rates
    static: bool
    converged: bool
    message: str
    given: bool = False  # the weights came from the user's file, not from a solver


@shown("slot_values", "received", "tried_predicted", "tried_measured")
@dataclass(frozen=True, eq=False)
class Measurement:
    """What the VNA read for the codes, scaled to root watts at the link's feed power."""

    slot_values: ComplexArray  # users x frames x slots
    received: ComplexArray  # users x frames: the +1 harmonic, or the carrier for static codes
    rates: Rates
    # The calibration's prediction, and the measured rate, of each table tried, in order.
    tried_predicted: FloatArray
    tried_measured: FloatArray
    notes: tuple[str, ...] = ()  # findings about these readings, such as wild ones
    noise_std: FloatArray | None = None  # users: of one reading, in root watts


@shown()
@dataclass(frozen=True, eq=False)
class Result:
    """What the loop's steps have found so far. A part is None until its step has run.

    `problem`, `beams` and `codes` have one entry for each tile, and `states` one for each element.
    """

    experiment: Experiment
    cell: Cell
    calibration: Calibration | None = None
    band: Band | None = None
    problem: Problem | None = None
    beams: Beams | None = None
    codes: Codes | None = None
    measurement: Measurement | None = None
    stage_times_s: dict[str, float] = field(default_factory=dict)
    notes: tuple[str, ...] = ()  # findings that cannot be worked out again from the other fields
    slot_s: float | None = None  # None for static codes, and in results of the first release

    def timed(self, stage: str, start_s: float) -> "Result":
        """This result with the time of a stage that began at `time.perf_counter()` = `start_s`."""
        elapsed_s = time.perf_counter() - start_s
        return replace(self, stage_times_s=self.stage_times_s | {stage: elapsed_s})

    @property
    def simulated(self) -> bool:
        return self.experiment.simulated

    @property
    def all_notes(self) -> tuple[str, ...]:
        return self.notes + (self.measurement.notes if self.measurement else ())

    @property
    def carried_rate(self) -> float | None:
        """The bits a symbol that receivers can decode: measured if known, or else predicted."""
        rated = self.measurement or self.codes
        return None if rated is None else rated.rates.carried_rate

    @property
    def ideal_rate(self) -> float | None:
        return None if self.beams is None else self.beams.rates.sum_rate

    @property
    def predicted_rate(self) -> float | None:
        return None if self.codes is None else self.codes.sum_rate

    @property
    def measured_rate(self) -> float | None:
        return None if self.measurement is None else self.measurement.rates.sum_rate

    @property
    def rates(self) -> dict[str, Rates]:
        """The "ideal", "predicted" and "measured" rates, as far as they are known."""
        parts = {"ideal": self.beams, "predicted": self.codes, "measured": self.measurement}
        return {kind: part.rates for kind, part in parts.items() if part is not None}

    @property
    def tiles(self) -> IntArray:
        """The tile of each element."""
        if self.calibration is not None:
            return self.calibration.tiles
        return np.arange(0 if self.problem is None else self.problem.element_count)

    @property
    def states(self) -> IntArray | None:
        """The code table by element: frames x elements x slots."""
        return None if self.codes is None else self.codes.states[:, self.tiles]


def codes_of(result: Result) -> Codes:
    if result.codes is None:
        raise InputError("this result has no codes yet: run `trtc map` on it first")
    return result.codes


def why_static(result: Result) -> str | None:
    """What rules out time modulation, if anything does."""
    controller = None if result.experiment.board else result.experiment.controller
    if controller is not None and not controller.time_modulation:
        return "the controller holds static patterns only"
    if result.calibration is not None and result.calibration.phase == "ambiguous":
        return (
            "power readings have left the channel's phase ambiguous "
            "(surface.feed_position_m and each user's position_m may settle it)"
        )
    return None


def is_static(result: Result) -> bool:
    mode, reason = result.experiment.codes.mode, why_static(result)
    if mode == "time_modulated" and reason is not None:
        raise InputError(f"time modulation was asked for, but {reason}")
    return mode == "static" or reason is not None
