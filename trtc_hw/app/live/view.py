"""What the loop shows of the bench. The server's thread reads it, and never holds the loop up."""

import time
from collections import deque
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from statistics import median_low
from typing import Any, Literal

import numpy as np

from trtc_hw.app.bench.experiment import Experiment
from trtc_hw.app.making_safe import BenchState
from trtc_hw.app.scans.patterns import PRESETS, pattern_text
from trtc_hw.arrays import ComplexArray, FloatArray, IntArray
from trtc_hw.units import power_db

API_VERSION = 1
HISTORY_POINTS, HISTORY_STEP_S = 3000, 0.04  # at least two minutes
# A reading is stale after this many of the usual gaps between two, but never sooner than this.
_STALE_GAPS, _LEAST_STALE_S = 3, 1.0
_GAPS_KEPT = 5  # Their median is the usual gap, so a receiver that hung once does not lengthen it.

Facts = dict[str, Any]
Mode = Literal[
    "starting", "holding", "following", "searching", "sweeping", "calibrating", "stopped", "fault"
]


@dataclass(frozen=True, eq=False)
class Latest:
    values: ComplexArray  # users
    time_s: float
    stale_after_s: float


@dataclass(frozen=True, eq=False)
class Shown:
    """One moment's state. It is replaced whole, so a reader never sees half of a change."""

    experiment: Experiment
    mode: Mode = "holding"
    states: IntArray | None = None  # by element; None if it is not known what the panel holds
    latest: Latest | None = None  # under those states
    aim: Facts | None = None
    following: str | None = None
    progress: Facts | None = None
    sweep: Facts | None = None
    reference: ComplexArray | None = None
    reference_sweep: Facts | None = None
    calibration: str | None = None
    saved: tuple[Facts, ...] = ()
    findings: tuple[str, ...] = ()
    fault: str | None = None
    safety: BenchState | None = None


class View:
    """Only the loop changes it. Its size is fixed, however long the session runs."""

    def __init__(
        self, experiment: Experiment, state_count: int, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self.shown, self._state_count = Shown(experiment), state_count
        self.readings = 0  # all of them, with those of sweeps and searches
        self._clock, self._start_s = clock, clock()
        self._times_s = np.full(HISTORY_POINTS, -np.inf)
        self._values = np.zeros((HISTORY_POINTS, len(experiment.users)), complex)
        self._points, self._gaps_s = 0, deque[float](maxlen=_GAPS_KEPT)

    @property
    def time_s(self) -> float:
        return self._clock() - self._start_s

    def show(self, **changes: Any) -> None:
        self.shown = replace(self.shown, **changes)

    def show_reading(self, values: ComplexArray, began_s: float, **changes: Any) -> None:
        """`began_s` is when the work for this reading began, which tells when the next is due."""
        now_s = self.time_s
        self._gaps_s.append(now_s - began_s)
        stale_after_s = max(_STALE_GAPS * median_low(self._gaps_s), _LEAST_STALE_S)
        self.show(latest=Latest(values, now_s, stale_after_s), **changes)
        if now_s >= self._times_s[(self._points - 1) % HISTORY_POINTS] + HISTORY_STEP_S:
            place = self._points % HISTORY_POINTS
            self._values[place], self._times_s[place] = values, now_s
            self._points += 1

    def live_values(self, shown: Shown) -> ComplexArray | None:
        latest = shown.latest
        if latest is None or self.time_s - latest.time_s > latest.stale_after_s:
            return None
        return latest.values

    def state(self) -> Facts:
        """The reply to GET /api/state."""
        shown = self.shown
        experiment, latest, states = shown.experiment, shown.latest, shown.states
        values, panel, controller = self.live_values(shown), experiment.panel, experiment.controller
        assert panel is not None
        columns = {"name": [user.name for user in experiment.users]}
        for prefix, each in (("", values), ("reference_", shown.reference)):
            levels = self._levels(experiment, each)
            columns |= {prefix + key: column for key, column in levels.items()}
        return {
            "version": API_VERSION,
            "simulated": experiment.simulated,
            "mode": shown.mode,
            "pattern": None if states is None else pattern_text(states, self._state_count),
            "states": None if states is None else states.reshape(panel.rows, -1).tolist(),
            "live": values is not None,
            "users": [
                dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)
            ],
            "level_kind": experiment.level_kind,
            "level_label": experiment.level_label,
            "time_s": self.time_s,
            "age_s": latest and self.time_s - latest.time_s,
            "stale_after_s": latest and latest.stale_after_s,
            "readings": self.readings,
            "aim": shown.aim,
            "following": shown.following,
            "progress": shown.progress,
            "sweep": shown.sweep,
            "reference_sweep": shown.reference_sweep,
            "calibration": shown.calibration,
            "saved": shown.saved,
            "findings": shown.findings,
            "fault": shown.fault,
            "safety": shown.safety and [asdict(each) for each in shown.safety.devices],
            "bench": {
                **panel.model_dump(
                    include={"name", "rows", "columns", "tile_rows", "tile_columns"}
                ),
                "state_count": self._state_count,
                "presets": PRESETS,
                "frequency_hz": experiment.frequency_hz,
                "has_phase": not experiment.power_only,
                "controller": controller and controller.identity,
                "receiver": experiment.analyser,
            },
        }

    def history(self, after_s: float) -> Facts:
        """The reply to GET /api/history."""
        # The loop may be writing over the oldest points meanwhile, so those are left out.
        end = self._points
        places = np.arange(max(end - HISTORY_POINTS + 100, 0), end) % HISTORY_POINTS
        places = places[self._times_s[places] > after_s]
        experiment = self.shown.experiment
        levels = self._levels(experiment, self._values[places].T)
        return {
            "simulated": experiment.simulated,
            "time_s": self._times_s[places].tolist(),
            "users": [
                {"name": user.name} | {key: column[index] for key, column in levels.items()}
                for index, user in enumerate(experiment.users)
            ],
        }

    @staticmethod
    def _levels(experiment: Experiment, values: ComplexArray | None) -> dict[str, list[Any]]:
        """Each user's level and phase, or None where there is none."""
        unknown = [None] * len(experiment.users)
        if values is None:
            return {"level_db": unknown, "phase_deg": unknown}
        phases = unknown if experiment.power_only else np.angle(values, deg=True).round(2).tolist()
        return {"level_db": level_db(values).tolist(), "phase_deg": phases}


def level_db(values: ComplexArray) -> FloatArray:
    return power_db(np.abs(values) ** 2).round(3)
