"""Watching a stage's readings: a cable that comes off is a fault, and wild ones are read again."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import takewhile

import numpy as np

from trtc_hw.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from trtc_hw.calibration.acquire.instruments import (
    Instruments,
    ProbePosition,
    Reading,
    Step,
    elapsed_of,
    patterns_of,
    values_of,
)
from trtc_hw.calibration.fit.wild import Vote, complex_median, vote
from trtc_hw.calibration.plan import pattern_groups
from trtc_hw.calibration.repeats.timeline import Timeline
from trtc_hw.errors import DeviceError, InputError

# A stage's further readings are recorded under its name, followed by one of these.
REFERENCE, AGAIN, CABLE_CHECK = " reference", " again", " cable check"
CHECK, RESUME_CHECK = "check", "resume check"

# A cable check reads this many patterns. With fewer, two wild readings could decide it (see
# `_CONTRAST_QUANTILE`), and more lengthen every check.
CABLE_CHECK_PATTERNS = 6
# The contrast is this quantile of the distances between readings. Two wild readings among six spoil
# 9 of the 15 distances, so it must stay below 0.4; a much lower one follows pairs that are alike by
# chance.
_CONTRAST_QUANTILE = 0.35
# A user is dead when its contrast has fallen by this factor. A small factor takes a change of gain
# for a loose cable, and a large one is reached only at high SNR, since noise keeps some contrast.
_DEAD_RATIO = 5
# It takes this many readings, or changes between readings, to say what is usual. With fewer, chance
# or one wild reading would decide.
_LEAST_TO_JUDGE = 4
# A reading was taken before the cable came off if it lies this many standard deviations from the
# dead ones. A low limit keeps dead readings, and a high one takes sound ones again.
_ALIVE_SIGMAS = 4
# The cables are checked when this many readings in a row hardly change. Fewer are often alike by
# chance, and more notice a loose cable later.
_QUIET_ROWS = 8
# Readings hardly change when their largest step is this many times below the usual one. A small
# ratio spends readings on needless checks, and a large one misses a loose cable in noise.
_QUIET_RATIO = 3
# Without a prediction, the usual step comes from this many last readings. In a short history, dead
# readings would soon become the usual, and a long one is slower to judge.
_HISTORY_ROWS = 5 * _QUIET_ROWS
# A bench whose readings still disagree after this many rounds is at fault. Few rounds would stop a
# run for a passing burst, and many keep reading a broken bench.
_MAX_ROUNDS = 40
# Each wild reading that is found allows this many more readings of suspects, since more are then
# likely. With none, a bad bench keeps wild readings; with many, one spike has every suspect read
# again.
_READINGS_PER_WILD = 4
# A resumed bench may differ by this error, beyond one gain and phase for each user, and by this
# much in that gain. Tighter limits refuse ordinary drift, and looser ones join the readings of two
# different benches; health/reuse_check.py allows less gain.
_RESUME_ERROR_DB, _RESUME_GAIN_DB = -20.0, 3.0
# That comparison also allows this many noise variances, of which two readings differ by two on
# average. A small margin refuses an unchanged bench in noise, and a large one hides real changes.
_RESUME_NOISE_MARGIN = 8
# The error is this quantile over the patterns. Near 1, one wild reading in the journal would stop
# the resume, and a low one would miss a change that spares some patterns.
_RESUME_QUANTILE = 0.6

# Patterns (count x elements), and what each user reads for them on a sound bench.
Witnesses = tuple[IntArray, ComplexArray]


@dataclass
class StageReadings:
    """The readings of one stage at one probe position, in the order taken."""

    stage: str
    position: ProbePosition
    has_phase: bool
    triggered: bool
    readings: list[Reading] = field(default_factory=list)
    breaks: list[int] = field(default_factory=list)  # the readings at which a resumed run began
    known: Witnesses | None = None  # None: the stage's first readings serve

    def vote(self) -> Vote:
        timeline = Timeline.of(
            len(self.readings), elapsed_of(self.readings, self.triggered), self.breaks
        )
        groups = pattern_groups(patterns_of(self.readings))
        return vote(values_of(self.readings), groups, timeline, self.has_phase)

    def without(self, wild: BoolArray) -> tuple[list[Reading], tuple[int, ...]]:
        """The other readings, and the breaks counted among them."""
        kept = [reading for reading, out in zip(self.readings, wild, strict=True) if not out]
        return kept, tuple(int(np.sum(~wild[:row])) for row in self.breaks)

    def usable(self, values: ComplexArray) -> ComplexArray:
        return values if self.has_phase else np.abs(values).astype(complex)

    def witnesses(self) -> Witnesses | None:
        if self.known is not None or not self.readings:
            return self.known
        first = np.unique(pattern_groups(patterns_of(self.readings)), return_index=True)[1]
        chosen = [self.readings[row] for row in first[:CABLE_CHECK_PATTERNS]]
        return (patterns_of(chosen), values_of(chosen)) if len(chosen) >= _LEAST_TO_JUDGE else None


def read_steps(
    instruments: Instruments,
    series: StageReadings,
    steps: Sequence[Step],
    predicted: ComplexArray | None = None,
) -> None:
    """Add `steps` to the series. `predicted` (steps x users) is what they should read, if known."""
    positions, done = instruments.positions, 0
    total = len(series.readings) + len(steps)
    before = positions.index(series.position) * total
    while done < len(steps):
        start, quiet = done, False
        for reading in instruments.read_batch(series.position, steps[done:]):
            series.readings.append(reading)
            done += 1
            instruments.progress(
                series.stage, before + len(series.readings), len(positions) * total
            )
            if done - start >= _QUIET_ROWS:
                window = None if predicted is None else predicted[done - _QUIET_ROWS : done]
                if quiet := _has_gone_quiet(series, window):
                    break
        if quiet:
            check_cables(instruments, series)


def read_again(
    instruments: Instruments, series: StageReadings, rows: Sequence[int]
) -> list[Reading]:
    """Read these readings' patterns once more, and add them to the series."""
    earlier = [series.readings[row] for row in rows]
    steps = [Step(series.stage + AGAIN, old.row, old.states) for old in earlier]
    again = list(instruments.read_batch(series.position, steps))
    series.readings += again
    return again


def outvote_wild(
    instruments: Instruments,
    series: StageReadings,
    suspects: Callable[[Vote], IntArray],
    most: int,
    read_all: bool = False,
) -> Vote:
    """Read doubtful patterns again until each has a majority, and return the last vote.

    `suspects` ranks the rows that a model doubts, and up to `most` readings test them. The
    search ends when all of those prove sound, since the model is then at fault. With `read_all`,
    a bench that has given wild readings then has each pattern confirmed.
    """
    wild_at_search, disagreed = -1, False
    for _ in range(_MAX_ROUNDS):
        found = series.vote()
        if not disagreed and not found.sound.all():
            disagreed = True
            check_cables(instruments, series)
        first = np.unique(found.groups, return_index=True)[1]
        rows = first[found.disputed[first]]
        if not len(rows):
            doubted, readings_needed = suspects(found), found.readings_needed
            doubted = doubted[np.sort(np.unique(found.groups[doubted], return_index=True)[1])]
            doubted = doubted[readings_needed[doubted] > 0]
            if found.wild.sum() > wild_at_search:
                wild_at_search = found.wild.sum()
                doubted = doubted[
                    np.cumsum(readings_needed[doubted])
                    <= most + _READINGS_PER_WILD * wild_at_search
                ]
                # In turns, so that one burst does not spoil all of a pattern's readings.
                rows = np.concatenate(
                    [doubted[readings_needed[doubted] > turn] for turn in range(4)]
                )
            elif read_all and len(doubted) and found.wild.any():
                rows, read_all = np.flatnonzero(found.support == 1), False
        if not len(rows):
            break
        read_again(instruments, series, rows.tolist())
    if disagreed:  # Readings through a loose cable agree with one another, and could win a vote.
        check_cables(instruments, series)
    if len(rows):
        raise DeviceError(
            f"{instruments.analyser.identity} keeps giving different readings for the same "
            f"pattern, in the stage {series.stage!r}; look for a loose cable, or an interferer"
        )
    instruments.confirm(series.readings[-1].states)
    return found


def check_cables(instruments: Instruments, series: StageReadings) -> None:
    """Raise a fault if patterns that a user could tell apart now read alike."""
    if (witnesses := series.witnesses()) is None:
        return
    patterns, before = witnesses
    steps = [Step(series.stage + CABLE_CHECK, row, states) for row, states in enumerate(patterns)]
    now = values_of(list(instruments.read_batch(series.position, steps)))
    _raise_if_dead(series, before, now)


def entries_of(series: StageReadings, journal: Sequence[Reading]) -> tuple[list[Reading], bool]:
    """The journal's entries for this stage and position, and whether the run went on past them."""
    names = {series.stage + suffix for suffix in ("", REFERENCE, AGAIN, CABLE_CHECK)}
    work = [entry for entry in journal if not entry.stage.startswith((CHECK, RESUME_CHECK))]
    own = [e for e in work if e.stage in names and e.users == series.position.users]
    return own, bool(own) and own[-1] is not work[-1]


def spoilt_count(series: StageReadings, entries: Sequence[Reading]) -> int:
    """How many of the last readings a resumed run must take again.

    The fault that ended the run may have spoilt the last one. If a cable came off, all since then.
    """
    checks = list(takewhile(lambda entry: entry.stage.endswith(CABLE_CHECK), reversed(entries)))
    witnesses = series.witnesses()
    if witnesses is None or len(checks) < len(witnesses[0]):
        return 1
    now = series.usable(values_of(checks[: len(witnesses[0])]))
    dead = _dead_users(series.usable(witnesses[1]), now)
    offsets = np.abs(series.usable(values_of(series.readings)) - now.mean(axis=0))
    alive = np.all(
        (offsets > _ALIVE_SIGMAS * now.std(axis=0) + 1e-9 * np.abs(now).max(axis=0)) | ~dead, axis=1
    )
    # Two in a row, so that one spike among the dead readings does not count as life.
    pairs = np.flatnonzero(alive[1:] & alive[:-1])
    return int(len(alive) - 1 - pairs[-1]) if len(pairs) else len(alive)


def check_unchanged(
    series: StageReadings, earlier: Sequence[Reading], again: Sequence[Reading]
) -> None:
    """Refuse to resume unless `again`, two or more passes over `earlier`, repeats its values."""
    old = series.usable(values_of(earlier))
    passes = series.usable(values_of(again)).reshape(-1, *old.shape)
    # Medians throughout, and the nearest pass, so that a wild reading does not stop the resume.
    noise = np.median(np.abs(passes[0] - passes[1]) ** 2, axis=0) / (2 * np.log(2))
    ratios = passes.reshape(-1, old.shape[1]) / np.tile(old + 1e-150, (len(passes), 1))
    gain = complex_median(ratios)
    misses = np.abs(passes - gain * old) ** 2
    new = np.take_along_axis(passes, misses.argmin(axis=0)[None], axis=0)[0]
    error = np.quantile(misses.min(axis=0), _RESUME_QUANTILE, axis=0, method="lower")
    # Repeats of one pattern differ by noise alone, so only different patterns have a contrast.
    different = np.unique(pattern_groups(patterns_of(earlier)), return_index=True)[1]
    if len(different) >= _LEAST_TO_JUDGE:
        _raise_if_dead(series, old[different], new[different])
    old_power, new_power = (
        np.median(np.abs(part) ** 2, axis=0) + _RESUME_NOISE_MARGIN * noise + 1e-300
        for part in (old, new)
    )
    contrast = _contrast(new[different]) if len(different) > 1 else np.inf
    allowed = (
        10 ** (_RESUME_ERROR_DB / 10) * contrast**2
        + _RESUME_NOISE_MARGIN * noise
        + 1e-12 * new_power
    )
    changed = (error > allowed) | (np.abs(10 * np.log10(new_power / old_power)) > _RESUME_GAIN_DB)
    if len(old) > 2 and changed.any():
        raise InputError(
            "the bench has changed since the run stopped: user "
            f"{series.position.users[changed.argmax()]} no longer reads what it did for the same "
            "patterns; start a new run"
        )


def _has_gone_quiet(series: StageReadings, predicted: ComplexArray | None) -> bool:
    values = series.usable(values_of(series.readings[-_HISTORY_ROWS:]))
    changes = np.abs(np.diff(values, axis=0))
    latest, earlier = changes[1 - _QUIET_ROWS :].max(axis=0), changes[: 1 - _QUIET_ROWS]
    if predicted is not None:
        usual = np.abs(np.diff(series.usable(predicted), axis=0)).max(axis=0) / 2
    elif len(earlier) >= _LEAST_TO_JUDGE:
        usual = np.median(earlier, axis=0)
    else:
        return False
    return bool(np.any(latest < usual / _QUIET_RATIO))


def _raise_if_dead(series: StageReadings, before: ComplexArray, now: ComplexArray) -> None:
    dead = _dead_users(series.usable(before), series.usable(now))
    if dead.any():
        users = ", ".join(str(user) for user in np.array(series.position.users)[dead])
        raise DeviceError(
            f"the readings of user {users} no longer follow the patterns, in the stage "
            f"{series.stage!r}: a cable has come off, or the panel or the source has lost power"
        )


def _dead_users(before: ComplexArray, now: ComplexArray) -> BoolArray:
    return np.asarray(_contrast(now) < _contrast(before) / _DEAD_RATIO)


def _contrast(values: ComplexArray) -> FloatArray:
    """How far apart each user's readings lie. Two wild ones do not move this quantile."""
    first, second = np.triu_indices(len(values), 1)
    return np.asarray(
        np.quantile(np.abs(values[first] - values[second]), _CONTRAST_QUANTILE, axis=0)
    )
