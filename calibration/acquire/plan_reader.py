"""Reading a calibration plan on a bench, from its start or from where a journal ends."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from trtc_hw.arrays import ComplexArray, FloatArray, IntArray
from trtc_hw.calibration.acquire import guards
from trtc_hw.calibration.acquire.guards import StageReadings
from trtc_hw.calibration.acquire.instruments import (
    Instruments,
    ProbePosition,
    Reading,
    Step,
    elapsed_of,
    patterns_of,
)
from trtc_hw.calibration.fit.wild import Vote, unlike_fit
from trtc_hw.calibration.plan import ProbePlan
from trtc_hw.errors import InputError

CALIBRATE = "calibrate"
# A resume reads up to this many earlier patterns again, at least twice each. With few, noise or a
# wild reading decides whether the bench has changed, and more lengthen every resume.
_RESUME_CHECKS = 10
# Rows that the fit doubts get this many readings, and more only if some prove wild. Fewer could
# miss the wild one, and a panel that the model does not fit pays for all of them once.
_SUSPECT_READINGS = 12
# With fewer rows for each unknown, the fit cannot tell which of many wild readings is which, so a
# bench that gave some may have every pattern read again. A higher limit would do that to long plans
# too.
_AMPLE_ROWS_PER_UNKNOWN = 3


@dataclass(frozen=True, eq=False)
class Probed:
    """One position's sound readings, one for each row of `plan`, and the wild ones."""

    plan: ProbePlan
    readings: tuple[Reading, ...]
    wild: tuple[Reading, ...] = ()
    triggered: bool = False

    @property
    def values(self) -> ComplexArray:
        return np.array([reading.values for reading in self.readings])

    @property
    def steps(self) -> FloatArray:
        return elapsed_of(self.readings, self.triggered)


def read_plan(
    instruments: Instruments, plan: ProbePlan, tiles: IntArray, journal: Sequence[Reading] = ()
) -> list[Probed]:
    """Take what `journal` lacks of `plan`, at each probe position."""
    by_position = []
    for position in instruments.positions:
        series = StageReadings(CALIBRATE, position, not plan.power_only, instruments.triggered)
        entries, finished = guards.entries_of(series, journal)
        own = _replay(series, plan, tiles, entries)
        if finished and len(series.readings) >= len(own.patterns):
            found = series.vote()
        else:
            if series.readings:
                own = _resume(instruments, series, own, entries)
            found = _read_rest(instruments, series, own, tiles)
        by_position.append(_without_wild(series, own, found))
    return by_position


def replay_plan(
    positions: Sequence[ProbePosition],
    plan: ProbePlan,
    tiles: IntArray,
    journal: Sequence[Reading],
    triggered: bool,
) -> list[Probed]:
    """What `read_plan` returned, from the journal alone."""
    by_position = []
    for position in positions:
        series = StageReadings(CALIBRATE, position, not plan.power_only, triggered)
        entries = guards.entries_of(series, journal)[0]
        own = _replay(series, plan, tiles, entries)
        whole = len(series.readings) >= len(own.patterns)
        found = series.vote() if whole else None
        if found is None or found.disputed.any() or guards.spoilt_count(series, entries) > 1:
            raise InputError(
                f"the calibration of user {position.users[0]} was not finished "
                f"({len(series.readings)} readings of {len(own.patterns)}): resume the run"
            )
        by_position.append(_without_wild(series, own, found))
    return by_position


def _replay(
    series: StageReadings, plan: ProbePlan, tiles: IntArray, entries: Sequence[Reading]
) -> ProbePlan:
    """Fill the series from the journal, and return the plan as the resumes have extended it."""
    readings = series.readings
    for entry in entries:
        if entry.stage == CALIBRATE:
            if entry.row < len(readings):  # a row taken again is where a run resumed
                plan = _resumed(plan, entry.row)
            del readings[entry.row :]
            expected = entry.row == len(readings) < len(plan.patterns)
            if not expected or not np.array_equal(entry.states, plan.patterns[entry.row, tiles]):
                raise InputError(
                    f"the journal's reading {entry.row} is not of the pattern that this bench "
                    "calls for: start a new run"
                )
            readings.append(entry)
        elif entry.stage == CALIBRATE + guards.AGAIN:
            readings.append(entry)
    series.breaks = list(plan.breaks)
    return plan


def _resume(
    instruments: Instruments, series: StageReadings, plan: ProbePlan, entries: Sequence[Reading]
) -> ProbePlan:
    del series.readings[len(plan.patterns) :]
    del series.readings[-guards.spoilt_count(series, entries) :]
    earlier = series.readings[max(len(series.readings) - _RESUME_CHECKS, 0) :]
    # Readings from before an earlier pause differ by its step, so they cannot be mixed in.
    last_break = max((row for row in plan.breaks if row < len(series.readings) - 2), default=0)
    earlier = [reading for reading in earlier if reading.row >= last_break]
    if len(earlier) > 1:
        steps = [Step(guards.RESUME_CHECK, old.row, old.states) for old in earlier]
        again = instruments.read_batch(
            series.position, steps * (2 * _RESUME_CHECKS // len(earlier))
        )
        guards.check_unchanged(series, earlier, list(again))
    plan = _resumed(plan, len(series.readings))
    series.breaks = list(plan.breaks)
    return plan


def _resumed(plan: ProbePlan, row: int) -> ProbePlan:
    """A loose cable can take a run back to before an earlier pause, which then no longer counts."""
    return replace(plan, breaks=tuple(b for b in plan.breaks if b <= row)).resumed(row)


def _read_rest(
    instruments: Instruments, series: StageReadings, plan: ProbePlan, tiles: IntArray
) -> Vote:
    rows = range(len(series.readings), len(plan.patterns))
    guards.read_steps(
        instruments, series, [Step(CALIBRATE, row, plan.patterns[row, tiles]) for row in rows]
    )
    first_of_tile = np.unique(tiles, return_index=True)[1]

    def suspects(found: Vote) -> IntArray:
        return unlike_fit(found, patterns_of(series.readings)[:, first_of_tile], plan.state_count)

    few_spare = len(plan.patterns) < _AMPLE_ROWS_PER_UNKNOWN * plan.patterns.shape[1] * (
        plan.state_count - 1
    )
    return guards.outvote_wild(instruments, series, suspects, _SUSPECT_READINGS, read_all=few_spare)


def _without_wild(series: StageReadings, plan: ProbePlan, found: Vote) -> Probed:
    kept, breaks = series.without(found.wild)
    rows = [reading.row for reading in kept]
    is_repeat = np.array([reading.stage != CALIBRATE for reading in kept])
    roles = np.where(is_repeat & (plan.roles[rows] == "probe"), "reference", plan.roles[rows])
    wild = tuple(series.readings[row] for row in np.flatnonzero(found.wild))
    return Probed(
        replace(plan, patterns=plan.patterns[rows], roles=roles, breaks=breaks),
        tuple(kept),
        wild,
        series.triggered,
    )
