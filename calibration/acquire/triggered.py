"""Reading batches of patterns in sweeps that the controller triggers (docs/triggering.md)."""

import math
import time
from collections import Counter
from collections.abc import Iterator
from typing import cast

import numpy as np

from trtc_hw.arrays import ComplexArray, FloatArray, IntArray
from trtc_hw.calibration.acquire import trigger_checks as checks
from trtc_hw.calibration.acquire.instruments import one_by_one
from trtc_hw.devices import (
    Analyser,
    SteppingSurface,
    Surface,
    SurfaceCapabilities,
    TriggeredAnalyser,
)
from trtc_hw.errors import DeviceError, InputError

# The search for the shortest period raises the wait by this factor. Finer steps take more sweeps,
# and coarser ones advise a longer period than is needed.
PERIOD_STEP = 1.1
# This bounds what a fault loses, and the drift within a sweep. Much shorter batches would spend
# their time on loading and arming.
LONGEST_BATCH_S = 10.0
# The reader gives up after this many failed sweeps in a row. Far fewer would stop it before slowing
# down, shorter batches and a new noise measurement had all been tried.
MOST_FAILURES = 20
# Once the noise has been measured, the trigger cable is tested at this many failures in a row.
# Sooner would add a slow sweep to every stray failure, and later delays naming a loose cable.
_CABLE_CHECK_FAILURES = 3
# The noise is measured again after every so many failures in a row, since too low a figure fails
# every sweep. This must happen well before `MOST_FAILURES`, but each time costs a sweep.
_NOISE_FAILURES = 8
# After a good sweep, the slowdown and the batch size recover by these factors. Quicker recovery
# runs into the same failure again, and slower recovery makes one failure slow many batches.
_SLOWDOWN_DECAY, _BATCH_GROWTH = 0.75, 1.2
# Failures shrink a batch no further than this. Short sweeps are likelier to pass, but below this
# size nearly all of a sweep's time goes on arming it.
_SMALLEST_BATCH = 4
# `LONGEST_BATCH_S` cuts a batch no shorter than this, since noise can hide a shift in a short one.
_LEAST_TIMED_BATCH = 8 * _SMALLEST_BATCH
_LEAST_POINTS = 10  # a controller that stores fewer is refused
# The bench is surveyed with this many random patterns. Far fewer could look alike by chance, and
# more take longer to load.
_SURVEY_PATTERNS = 32
# The noise is measured on this many points of one pattern. The checks allow for the error of that
# estimate, so with far fewer they miss shifts at 12 dB of SNR; more lengthen the start.
_NOISE_POINTS = 160
# In those two sweeps, one in this many pulses is spare. With no spares, one missed pulse would fail
# them, and many leave fewer points.
_PULSES_PER_SPARE = 10
# Failures slow a sweep by at most this factor. A low limit gives up on a VNA that is only slow, and
# a high one takes long to report a real fault.
_SLOWEST = 16.0
# The search for the shortest period first reads its patterns this much slower, to measure the noise
# and to try the cable. Near 1, too short a period could spoil both.
_REFERENCE_SLOWDOWN = _SLOWEST / 4
# A period is tried on up to this many patterns, and must pass this many sweeps in a row. With
# fewer, one that seldom misses a trigger would pass by chance; more slow the search.
_TRIAL_PATTERNS, _TRIAL_SWEEPS = 48, 3
# With more wild points than this, even the shortest sweeps would fail about half of the time.
_MOST_WILD_SHARE = 0.04
_SOFTWARE = 'set vna.trigger = "software"'
_OR_SOFTWARE = f"or {_SOFTWARE}"

_Readings = Iterator[tuple[float, ComplexArray]]


class _BadSweep(Exception):
    """The points of a sweep cannot be matched to its patterns. The message says why."""


class _TooFewTriggers(_BadSweep):
    """The VNA still waited for triggers when the controller had finished."""


def check_controller(can: SurfaceCapabilities) -> None:
    """Raise an `InputError` unless a controller with these limits can trigger a VNA."""
    refusal = f'the controller "{can.identity}" cannot trigger a VNA'
    if not can.time_modulation and not can.batch_patterns:
        raise InputError(
            f"{refusal}, since it holds one pattern at a time: use the trtc firmware, "
            f"{_OR_SOFTWARE}"
        )
    if not can.batch_patterns:
        raise InputError(
            f"{refusal}, since its firmware plays no batches: reflash it with the firmware of "
            f"this trtc-hw (docs/firmware.md), {_OR_SOFTWARE}"
        )
    if can.batch_patterns < _LEAST_POINTS:
        raise InputError(
            f"{refusal} for this panel, since it stores {can.batch_patterns} patterns and a batch "
            f"needs {_LEAST_POINTS}: use a larger board, {_OR_SOFTWARE}"
        )


def _less_spares(pulses: int) -> int:
    return pulses - pulses // _PULSES_PER_SPARE


class TriggeredReader:
    """A `BatchReader` that yields a batch's readings once it has checked their order.

    Each reading is the mean of two or three points. Where their order cannot be checked, the
    patterns are read untriggered, and `notes` says so.

    `analyser` must be configured. `tiles` gives each element's tile, and `state_count` the cell's
    states: the patterns that test the bench are drawn from them. A pattern is held for `period_s`
    at each point, and the pulse comes `settle_s` after the latch. By default the period follows
    from the VNA's settings. With `power_only`, phase is ignored. Devices with no such mode raise
    an `InputError`.
    """

    def __init__(
        self,
        surface: Surface,
        analyser: Analyser,
        *,
        tiles: IntArray,
        state_count: int,
        settle_s: float,
        period_s: float | None = None,
        power_only: bool = False,
    ) -> None:
        check_controller(surface.capabilities)
        if not hasattr(analyser, "trigger_limits"):
            raise InputError(
                f"{analyser.identity} cannot be triggered by the controller: use a PNA, an ENA or "
                f"an R&S VNA, {_OR_SOFTWARE}"
            )
        if period_s is not None and period_s <= settle_s:
            raise InputError(
                f"vna.trigger_period_s = {period_s:g} leaves the VNA no time for a point after "
                f"surface.settle_s = {settle_s:g}"
            )
        self._surface = cast(SteppingSurface, surface)
        self._analyser = cast(TriggeredAnalyser, analyser)
        self._limits = self._analyser.trigger_limits()
        self._tiles, self._state_count, self._power_only = tiles, state_count, power_only
        self.settle_s = settle_s
        self.period_s = period_s or settle_s + self._limits.point_s
        self.passes = self._limits.passes
        self.failed_sweeps = 0
        self._one_by_one = one_by_one(surface, analyser, settle_s)
        self._untriggered = Counter[str]()  # readings, by the reason
        self._most_points = min(surface.capabilities.batch_patterns, self._limits.max_points)
        in_time = max(int(LONGEST_BATCH_S / self.reading_s), _LEAST_TIMED_BATCH)
        self._largest_batch = min(checks.most_patterns(self._most_points), in_time)
        self._batch_size = self._largest_batch
        self._slowdown = 1.0
        self._noise: checks.Noise | None = None
        self._rng = np.random.default_rng(_NOISE_POINTS)

    @property
    def reading_s(self) -> float:
        """The controller's time for one reading."""
        return 2 * self.passes * self.period_s

    @property
    def notes(self) -> tuple[str, ...]:
        """What the user should know of the readings so far."""
        notes = [
            f"{count} reading(s) were taken untriggered, since {reason}."
            for reason, count in self._untriggered.items()
        ]
        if self.failed_sweeps:
            notes.append(
                f"{self.failed_sweeps} triggered sweep(s) failed their checks and were read again. "
                "If this is common, `trtc doctor` tests the trigger cable and the period."
            )
        return tuple(notes)

    @property
    def _recovering(self) -> bool:
        """Whether a sweep has failed lately."""
        return self._slowdown > 1 or self._batch_size < self._largest_batch

    def __call__(self, patterns: IntArray) -> _Readings:
        done = failures = 0
        while done < len(patterns):
            left, plays = len(patterns) - done, 3 if self._recovering else 2
            most = min(self._batch_size, checks.most_patterns(self._most_points, plays))
            # Batches of equal size leave no short one at the end.
            count = math.ceil(left / math.ceil(left / most))
            batch = patterns[done : done + count]
            try:
                readings = self._read_checked(batch, plays)
            except _BadSweep as bad:
                failures += 1
                self._back_off(count, failures, bad)
                continue
            done, failures = done + count, 0
            self._slowdown = max(1.0, _SLOWDOWN_DECAY * self._slowdown)
            self._batch_size = min(self._largest_batch, math.ceil(_BATCH_GROWTH * self._batch_size))
            yield from readings

    def check_cable(self) -> None:
        """Raise a `DeviceError` if the VNA takes not even two points for many slow pulses."""
        point_s = 2 * max(self.period_s - self.settle_s, self._limits.point_s)
        if self._sweep(self._random_patterns(_LEAST_POINTS), 0.0, point_s, points=2) is None:
            raise DeviceError(
                f"{self._analyser.identity} got no trigger from the controller. Check the trigger "
                f"cable from the controller's sync pin to the VNA's trigger input, {_OR_SOFTWARE}"
            )

    def shortest_period_s(self, least_point_s: float) -> float:
        """The shortest period at which sweeps pass their checks several times in a row.

        The wait for a point is raised in steps of `PERIOD_STEP`, from `least_point_s`.
        """
        patterns = self._trial_patterns()
        self._slowdown = _REFERENCE_SLOWDOWN
        list(self(patterns))
        self._slowdown = 1.0
        if self._untriggered:
            reasons = ", and ".join(self._untriggered)
            raise DeviceError(f"no trigger period can be tried, since {reasons}: {_SOFTWARE}")
        point_s = least_point_s
        while point_s < _SLOWEST * max(self._limits.point_s, self.period_s):
            if self._passes_at(patterns, point_s):
                return self.settle_s + point_s
            point_s *= PERIOD_STEP
        raise DeviceError(
            f"{self._analyser.identity} misses or doubles triggers at any period, or the cells "
            "need longer than surface.settle_s, or the readings have wild points. Check the "
            "trigger cable, its ground and its level"
        )

    def _passes_at(self, patterns: IntArray, point_s: float) -> bool:
        assert self._noise is not None
        for _ in range(_TRIAL_SWEEPS):
            order = checks.mirrored_order(len(patterns), self._rng)
            swept = self._sweep(patterns[order], self.settle_s, point_s)
            if not (swept and checks.pairs_agree(self._compared(swept[1]), order, self._noise)):
                return False
        return True

    def _back_off(self, count: int, failures: int, reason: _BadSweep) -> None:
        """Slow down for a VNA that may be busy, or else shorten the batch. Next time, do both."""
        self.failed_sweeps += 1
        if failures == (1 if self._noise is None else _CABLE_CHECK_FAILURES):
            self.check_cable()
        if failures == MOST_FAILURES:
            raise DeviceError(
                f"{failures} triggered sweeps of {self._analyser.identity} in a row failed their "
                f"checks, at up to {_SLOWEST:g} times the period. In the last one, {reason}; "
                f"{_OR_SOFTWARE}"
            )
        busy = isinstance(reason, _TooFewTriggers)
        if busy or failures > 1:
            # Drift fails slow sweeps, so after the slowest the quicker ones get another turn.
            self._slowdown = min(2 * self._slowdown, _SLOWEST) if self._slowdown < _SLOWEST else 1.0
        if (not busy or failures > 1) and self._noise is not None:
            self._batch_size = max(count // 2, _SMALLEST_BATCH)
        if failures % _NOISE_FAILURES == 0:
            self._noise = None  # It may have been measured in a quiet moment.

    def _read_checked(self, patterns: IntArray, plays: int) -> _Readings:
        """The readings of one batch, or a `_BadSweep`."""
        if self._noise is None:
            surveyed, values = self._survey()
            # A strong pattern, since a magnitude hides noise near a null.
            self._noise = checks.Noise.of(self._repeats(surveyed[checks.strongest(values)]))
        if self._noise.wild_share > _MOST_WILD_SHARE:
            self._noise = None  # The next batch may find the bench steadier.
            return self._read_untriggered(patterns, "too many points were wild")
        markers = checks.which_are_markers(len(patterns))
        played = self._random_patterns(len(markers))
        played[~markers] = patterns
        order = checks.mirrored_order(len(played), self._rng, plays)
        times_s, values = self._whole_sweep(played[order])
        sweep, places = self._compared(values), checks.places_of(order)
        if not self._in_order(played, order, sweep):
            raise _BadSweep(
                "the same patterns gave different readings: a trigger was missed, doubled or late, "
                "or the bench was unsteady. Check the trigger cable, raise surface.settle_s"
            )
        # The batch's own patterns may be alike, so a survey decides whether the bench is too weak.
        varied = np.any(patterns != patterns[0])
        if varied and not (self._shows(sweep[:, places[0]]) or self._shows(self._survey()[1])):
            return self._read_untriggered(patterns, "the patterns rose too little above the noise")
        means = sweep[:, places].mean(axis=1)
        if self._power_only:
            means = means * np.exp(1j * np.angle(values[:, places[0]]))
        # `elapsed_of` takes uneven steps for pauses, so a time may move two points to even them.
        points, middles = np.arange(len(order)), places.mean(axis=0)
        moves = np.clip(np.round(points.reshape(-1, plays).mean(axis=1) - middles), -2, 2)
        times_s = np.interp(middles + moves, points, times_s)
        kept = np.asarray(means.T[~markers, :, None], complex)
        return zip(times_s[~markers].tolist(), kept, strict=True)

    def _read_untriggered(self, patterns: IntArray, reason: str) -> _Readings:
        self._untriggered[f"{reason} for a sweep's order to be checked"] += len(patterns)
        return self._one_by_one(patterns)

    def _in_order(self, patterns: IntArray, order: IntArray, sweep: checks.Values) -> bool:
        """Judge a sweep, first measuring the noise at any new level that could turn the verdict."""
        assert self._noise is not None
        noise, pairs, tried = self._noise, sweep[:, checks.places_of(order)], set()
        while True:
            clear = checks.pairs_agree(sweep, order, noise, wary=True)
            pattern = noise.weaker_pattern(pairs) if clear else noise.stronger_pattern(pairs)
            if pattern is None or pattern in tried:
                break
            tried.add(pattern)
            self._noise = noise = noise.including(self._repeats(patterns[pattern]))
        if clear:
            return True
        # Noise may explain the rest, but so may a short shift: that depends on the triggers.
        if self._recovering or not checks.pairs_agree(sweep, order, noise):
            return False
        return self._passes_at(self._trial_patterns(), self.period_s - self.settle_s)

    def _shows(self, values: checks.Values) -> bool:
        """Whether a shift would show. A trace that has a pass of its own can be shifted alone."""
        assert self._noise is not None
        shows = checks.shows_patterns(values, self._noise)
        return bool(shows.all() if self.passes > 1 else shows.any())

    def _survey(self) -> tuple[IntArray, checks.Values]:
        """Random patterns and their readings, whose order is not checked."""
        patterns = self._random_patterns(min(_SURVEY_PATTERNS, self._most_points))
        return patterns, self._compared(self._whole_sweep(patterns, _less_spares(len(patterns)))[1])

    def _repeats(self, pattern: IntArray) -> checks.Values:
        """Many points of one pattern."""
        count = min(_SURVEY_PATTERNS, self._most_points)
        plays = min(_NOISE_POINTS, self._limits.max_points) // count
        patterns, points = np.tile(pattern, (count, 1)), _less_spares(plays * count)
        # At full speed if the VNA keeps up, since in a slow sweep drift would pass for noise.
        swept = self._sweep(patterns, self.settle_s, self.period_s - self.settle_s, points, plays)
        return self._compared((swept or self._whole_sweep(patterns, points, plays))[1])

    def _whole_sweep(
        self, patterns: IntArray, points: int | None = None, plays: int = 1
    ) -> tuple[FloatArray, ComplexArray]:
        """A sweep at the present speed. The cells and the VNA share the extra time."""
        extra_s = (self._slowdown - 1) * self.period_s / 2
        point_s = self.period_s - self.settle_s
        swept = self._sweep(patterns, self.settle_s + extra_s, point_s + extra_s, points, plays)
        if swept is None:
            raise _TooFewTriggers(
                "the VNA counted too few triggers. Check the trigger cable, raise "
                "vna.trigger_period_s"
            )
        return swept

    def _sweep(
        self,
        patterns: IntArray,
        settle_s: float,
        point_s: float,
        points: int | None = None,
        plays: int = 1,
    ) -> tuple[FloatArray, ComplexArray] | None:
        """Each pattern's time, averaged over the passes, and the values; None if points lack."""
        self._surface.load_batch(patterns)
        self._analyser.arm(points or len(patterns))
        start_s = time.time()
        for _ in range(plays * self.passes):
            self._surface.step_through(settle_s, point_s)
        pass_s = (time.time() - start_s) / self.passes
        place = (np.arange(len(patterns)) + 0.5) / len(patterns) + (self.passes - 1) / 2
        values = self._analyser.collect()
        if values is not None and not np.isfinite(values).all():
            raise DeviceError(
                f"{self._analyser.identity} read NaN or infinity in a triggered sweep"
            )
        return None if values is None else (start_s + place * pass_s, values)

    def _compared(self, values: ComplexArray) -> checks.Values:
        return np.abs(values) if self._power_only else values

    def _trial_patterns(self) -> IntArray:
        return self._random_patterns(min(_TRIAL_PATTERNS, self._largest_batch))

    def _random_patterns(self, count: int) -> IntArray:
        shape = count, int(self._tiles.max()) + 1
        return self._rng.integers(self._state_count, size=shape)[:, self._tiles]
