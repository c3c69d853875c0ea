"""Reading given patterns, such as a table's slots, with drift and wild readings taken out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from trtc_hw.arrays import ComplexArray, FloatArray, IntArray, mean_by_label
from trtc_hw.calibration.acquire import guards
from trtc_hw.calibration.acquire.guards import StageReadings
from trtc_hw.calibration.acquire.instruments import (
    Instruments,
    Reading,
    Step,
    elapsed_of,
    patterns_of,
    values_of,
)
from trtc_hw.calibration.fit.wild import Vote, unlike_prediction
from trtc_hw.calibration.model import Calibration
from trtc_hw.calibration.plan import pattern_groups
from trtc_hw.calibration.repeats.drift import remove_drift
from trtc_hw.calibration.repeats.timeline import MIN_REPEATS, Repeats, Timeline

# The reference is read again after at most this many patterns. A longer interval misses quick
# drift, and a shorter one adds readings to every pass.
REFERENCE_INTERVAL = 16
# Fewer patterns than this give no measure of the noise, so each is read several times. A much
# higher limit would multiply the readings of ordinary tables.
_FEW_PATTERNS = 12
# Each of those few patterns is read this often. Even one pattern then has more than `MIN_REPEATS`
# repeats, which the estimates of noise and drift need.
_FEW_REPEATS = 8
# A resume reads this many earlier patterns twice, to check the bench and to bridge the pause. With
# fewer, one wild reading could decide either, and more lengthen every resume.
_RESUME_ANCHORS = 6
# The anchors are spread over this many last readings. Neighbouring slots may be too alike to show a
# change, and much older readings differ by drift as well.
_ANCHOR_SPAN = 32
# Suspects get this many readings, and one more for each so many steps. Fewer let wild readings
# through, and a panel that the model fits badly would spend any more in vain.
_SUSPECT_READINGS, _STEPS_PER_SUSPECT = 12, 8
# Drift below these limits, each about 0.5% of a reading or less, is left in, so that a steady
# bench's readings are used exactly as they came. Much higher limits would let drift pass for an
# error of the model.
_LEAST_DRIFT_DEG, _LEAST_DRIFT_DB = 0.3, 0.03


@dataclass(frozen=True, eq=False)
class SlotReadings:
    """The readings as they would have been at the end of the pass."""

    values: ComplexArray  # patterns x users, at the working frequency
    noise_std: FloatArray  # users, as are the next four: of one reading
    level: FloatArray  # the amplitude of the reference pattern
    level_std: FloatArray
    drift_deg: FloatArray  # the span of the drift that was taken out
    drift_db: FloatArray
    wild: tuple[Reading, ...]
    reference: IntArray


def reading_count(pattern_count: int) -> int:
    """The readings that `read_patterns` takes at one position of a sound bench, with references."""
    extra = guards.CABLE_CHECK_PATTERNS if pattern_count < _FEW_PATTERNS else 0
    return len(_schedule("", np.zeros((pattern_count, 0), int), np.zeros(0, int))) + extra


def read_patterns(
    instruments: Instruments,
    stage: str,
    patterns: IntArray,
    calibration: Calibration | None,
    *,
    power_only: bool,
    journal: Sequence[Reading] = (),
    reference: IntArray | None = None,
    same_level: bool = True,
) -> SlotReadings:
    """Read `patterns` (count x elements) at each probe position, going on from `journal`.

    One `reference` pattern, by default the strongest for all users, is read between them to track
    drift. The calibration's predictions point out readings to take again; none enters the values.
    Without `same_level`, readings far weaker than predicted are no sign of a loose cable.
    """

    def predict(states: IntArray) -> ComplexArray | None:
        if calibration is None:
            return None
        return calibration.predict(states[:, np.unique(calibration.tiles, return_index=True)[1]])

    if reference is None:
        reference = patterns[_strongest(predict(patterns))]
    steps = _schedule(stage, patterns, reference)
    use_phase = not power_only and calibration is not None and calibration.phase != "ambiguous"
    parts = []
    for position in instruments.positions:
        series = StageReadings(stage, position, not power_only, instruments.triggered)
        if calibration is not None and same_level:
            _, tile_count, state_count = calibration.responses.shape
            random = np.random.default_rng(0).integers(
                state_count, size=(guards.CABLE_CHECK_PATTERNS, tile_count)
            )
            series.known = (
                random[:, calibration.tiles],
                calibration.predict(random)[:, position.users],
            )
        found = _read(instruments, series, steps, journal, predict, use_phase)
        parts.append(_cleaned(series, found, patterns, reference))
    joined = {
        name: np.concatenate([getattr(part, name) for part in parts], axis=-1)
        for name in ("values", "noise_std", "level", "level_std", "drift_deg", "drift_db")
    }
    return SlotReadings(**joined, wild=sum((part.wild for part in parts), ()), reference=reference)


def _strongest(predicted: ComplexArray | None) -> int:
    if predicted is None:
        return 0
    power = np.abs(predicted) ** 2
    return int((power / (power.mean(axis=0) + 1e-300)).min(axis=1).argmax())


def _schedule(stage: str, patterns: IntArray, reference: IntArray) -> list[Step]:
    steps = [Step(stage, row, states) for row, states in enumerate(patterns)]
    if len(steps) < _FEW_PATTERNS:
        repeats = np.concatenate([np.tile(patterns, (_FEW_REPEATS - 1, 1)), reference[None]])
        return steps + [Step(stage + guards.REFERENCE, *entry) for entry in enumerate(repeats)]
    spans = max(-(-len(steps) // REFERENCE_INTERVAL), MIN_REPEATS + 1)
    places = np.linspace(0, len(steps), spans + 1).round().astype(int)
    for row in reversed(range(spans + 1)):
        steps.insert(places[row], Step(stage + guards.REFERENCE, row, reference))
    return steps


def _read(
    instruments: Instruments,
    series: StageReadings,
    steps: list[Step],
    journal: Sequence[Reading],
    predict: Callable[[IntArray], ComplexArray | None],
    use_phase: bool,
) -> Vote:
    def predicted(states: IntArray) -> ComplexArray | None:
        values = predict(states)
        return None if values is None else values[:, series.position.users]

    def suspects(found: Vote) -> IntArray:
        return unlike_prediction(found, predicted(patterns_of(series.readings)), use_phase)

    entries, finished = guards.entries_of(series, journal)
    _replay(series, steps, entries)
    if finished and len(_scheduled(series)) == len(steps):
        found = series.vote()
        if not found.disputed.any():
            return found
    if series.readings:
        _resume(instruments, series, steps, entries)
    left = steps[len(_scheduled(series)) :]
    expected = (
        predicted(np.array([step.states for step in left])) if left and series.known else None
    )
    guards.read_steps(instruments, series, left, expected)
    if sum(step.stage == series.stage for step in steps) < _FEW_PATTERNS:
        guards.check_cables(instruments, series)  # So few patterns would not show a loose one.
    return guards.outvote_wild(
        instruments, series, suspects, most=_SUSPECT_READINGS + len(steps) // _STEPS_PER_SUSPECT
    )


def _scheduled(series: StageReadings) -> list[int]:
    again = series.stage + guards.AGAIN
    return [index for index, reading in enumerate(series.readings) if reading.stage != again]


def _cut(series: StageReadings, index: int) -> None:
    """Drop the readings from `index` on: a resumed run goes on there."""
    del series.readings[index:]
    series.breaks = [row for row in series.breaks if row < index] + [index] * (index > 0)


def _replay(series: StageReadings, steps: list[Step], entries: Sequence[Reading]) -> None:
    """Fill the series with the entries of this schedule. Those of another table are passed over."""
    places = {(step.stage, step.row): place for place, step in enumerate(steps)}
    indices: list[int] = []  # of the scheduled readings in the series
    in_step = False
    for entry in entries:
        if entry.stage.endswith(guards.AGAIN) and in_step:
            series.readings.append(entry)
        elif not entry.stage.endswith((guards.AGAIN, guards.CABLE_CHECK)):
            place = places.get((entry.stage, entry.row), len(steps))
            in_step = place <= min(len(indices), len(steps) - 1) and np.array_equal(
                entry.states, steps[place].states
            )
            if not in_step:
                indices.clear()
                _cut(series, 0)
                continue
            if place < len(indices):  # a step taken again is where a run resumed
                _cut(series, indices[place])
                del indices[place:]
            indices.append(len(series.readings))
            series.readings.append(entry)


def _resume(
    instruments: Instruments, series: StageReadings, steps: list[Step], entries: Sequence[Reading]
) -> None:
    """Take the spoilt readings' first step again, then earlier patterns to bridge the pause."""
    del series.readings[_scheduled(series)[-1] + 1 :]
    first_spoilt = len(series.readings) - guards.spoilt_count(series, entries)
    indices = _scheduled(series)
    place = int(np.searchsorted(indices, first_spoilt, side="right")) - 1
    start = max((row for row in series.breaks if row < indices[place]), default=0)
    if indices[place] - start < _RESUME_ANCHORS:  # too few since the last pause to bridge from
        place = indices.index(start)
        start = max((row for row in series.breaks if row < start), default=0)
    _cut(series, indices[place])
    if not series.readings:
        return
    anchors = np.linspace(
        len(series.readings) - 1, max(start, len(series.readings) - _ANCHOR_SPAN), _RESUME_ANCHORS
    )
    rows = anchors.round().astype(int).tolist()
    series.readings += instruments.read_batch(series.position, steps[place : place + 1])
    again = guards.read_again(instruments, series, rows * 2)
    guards.check_unchanged(series, [series.readings[row] for row in rows], again)


def _cleaned(
    series: StageReadings, found: Vote, patterns: IntArray, reference: IntArray
) -> SlotReadings:
    kept, breaks = series.without(found.wild)
    raw = series.usable(values_of(kept))
    labels = pattern_groups(np.concatenate([patterns_of(kept), patterns, reference[None]]))
    groups, wanted = labels[: len(kept)], labels[len(kept) : -1]
    repeats, timeline = (
        Repeats(groups),
        Timeline.of(len(kept), elapsed_of(kept, series.triggered), breaks),
    )
    steadied = remove_drift(raw, repeats, timeline, has_phase=series.has_phase)
    drift_deg, drift_db = np.nan_to_num(steadied.drift_deg), np.nan_to_num(steadied.drift_db)
    drifted = (drift_deg > _LEAST_DRIFT_DEG) | (drift_db > _LEAST_DRIFT_DB) | bool(breaks)
    level = np.where(drifted, steadied.readings, raw)

    counts = np.bincount(groups)
    means = mean_by_label(level, groups)
    noise_std = np.sqrt(np.sum(np.abs(level - means[groups]) ** 2, axis=0) / max(repeats.count, 1))
    values = means[wanted]  # which stands for a reading that was wild
    if len(patterns) >= _FEW_PATTERNS:
        own = [index for index, reading in enumerate(kept) if reading.stage == series.stage]
        values[[kept[index].row for index in own]] = level[own]
    return SlotReadings(
        values,
        noise_std,
        level=np.abs(means[labels[-1]]),
        level_std=noise_std / np.sqrt(counts[labels[-1]]),
        drift_deg=drift_deg,
        drift_db=drift_db,
        wild=tuple(series.readings[row] for row in np.flatnonzero(found.wild)),
        reference=reference,
    )
