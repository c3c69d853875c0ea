"""Reading batches of patterns in sweeps that the controller triggers (docs/triggering.md)."""

import math
import time
from collections.abc import Iterator
from typing import cast

import numpy as np

from trtc_hw.arrays import ComplexArray, FloatArray, IntArray
from trtc_hw.calibration.acquire import trigger_checks as checks
from trtc_hw.calibration.acquire.trigger_checks import KNOWN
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
# size nearly all of a sweep is known patterns.
_SMALLEST_BATCH = 4
# `LONGEST_BATCH_S` cuts a batch no shorter than this, or a slow bench would spend much of its time
# on the known patterns.
_LEAST_TIMED_BATCH = 8 * _SMALLEST_BATCH
_LEAST_POINTS = _SMALLEST_BATCH + 2 * KNOWN
# The noise is measured on this many readings of one pattern. Far fewer could understate it by
# chance, and so fail sound sweeps; more lengthen the start.
_NOISE_POINTS = 40
# One in this many pulses of that sweep is spare. With no spares, one missed pulse would fail it,
# and many leave fewer readings.
_PULSES_PER_SPARE = 10
# Failures slow a sweep by at most this factor. A low limit gives up on a VNA that is only slow, and
# a high one takes long to report a real fault.
_SLOWEST = 16.0
# The search for the shortest period first reads its patterns this much slower, as the truth to
# compare with. Near 1, that reading could itself be unsettled.
_REFERENCE_SLOWDOWN = _SLOWEST / 4
# A period is tried on up to this many patterns, and must pass this many sweeps in a row. With
# fewer, one that seldom misses a trigger would pass by chance; more slow the search.
_TRIAL_PATTERNS, _TRIAL_SWEEPS = 48, 3
_OR_SOFTWARE = 'or set vna.trigger = "software"'


class _BadSweep(Exception):
    """The points of a sweep cannot be matched to its patterns. The message says why."""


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


class TriggeredReader:
    """A `BatchReader` that yields a batch's readings once it has checked their order.

    `analyser` must be configured. `tiles` gives each element's tile, and `state_count` the cell's
    states: the known patterns are drawn from them. Each pattern is held for `period_s`, and the
    pulse comes `settle_s` after the latch. By default the period follows from the VNA's settings.
    With `power_only`, the checks ignore phase. Devices with no such mode raise an `InputError`.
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
        self._most_points = min(surface.capabilities.batch_patterns, self._limits.max_points)
        in_time = max(int(LONGEST_BATCH_S / self.period_s / self.passes), _LEAST_TIMED_BATCH)
        self._largest_batch = min(self._most_points - 2 * KNOWN, in_time)
        self._batch_size = self._largest_batch
        self._slowdown = 1.0
        self._noise: FloatArray | None = None
        self._rng = np.random.default_rng(_NOISE_POINTS)

    @property
    def notes(self) -> tuple[str, ...]:
        """What the user should know of the readings so far."""
        if not self.failed_sweeps:
            return ()
        return (
            f"{self.failed_sweeps} triggered sweep(s) failed their checks and were read again. "
            "If this is common, `trtc doctor` tests the trigger cable and the period.",
        )

    def __call__(self, patterns: IntArray) -> Iterator[tuple[float, ComplexArray]]:
        done = failures = 0
        while done < len(patterns):
            # Batches of equal size leave no short one at the end.
            left = len(patterns) - done
            count = math.ceil(left / math.ceil(left / self._batch_size))
            try:
                times_s, values = self._read_checked(patterns[done : done + count])
            except _BadSweep as bad:
                failures += 1
                self._back_off(count, failures, str(bad))
                continue
            done, failures = done + count, 0
            self._slowdown = max(1.0, _SLOWDOWN_DECAY * self._slowdown)
            self._batch_size = min(self._largest_batch, math.ceil(_BATCH_GROWTH * self._batch_size))
            yield from zip(times_s.tolist(), values.T[:, :, None], strict=True)

    def check_cable(self) -> None:
        """Raise a `DeviceError` if the VNA takes not even two points for many slow pulses."""
        point_s = 2 * max(self.period_s - self.settle_s, self._limits.point_s)
        if self._sweep(self._random_patterns(_LEAST_POINTS), 0.0, point_s, points=2) is None:
            raise DeviceError(
                f"{self._analyser.identity} got no trigger from the controller. Check the trigger "
                f"cable from the controller's sync pin to the VNA's trigger input, {_OR_SOFTWARE}"
            )

    def shortest_period_s(self, least_point_s: float) -> float:
        """The shortest period that gives the readings of slow sweeps several times in a row.

        The wait for a point is raised in steps of `PERIOD_STEP`, from `least_point_s`.
        """
        patterns = self._random_patterns(min(_TRIAL_PATTERNS, self._largest_batch))
        self._slowdown = _REFERENCE_SLOWDOWN
        slow = np.concatenate([values for _, values in self(patterns)], axis=1)
        self._slowdown = 1.0
        point_s = least_point_s
        while point_s < _SLOWEST * max(self._limits.point_s, self.period_s):
            if all(self._reproduces(slow, patterns, point_s) for _ in range(_TRIAL_SWEEPS)):
                return self.settle_s + point_s
            point_s *= PERIOD_STEP
        raise DeviceError(
            f"{self._analyser.identity} misses or doubles triggers at any period, or the cells "
            "need longer than surface.settle_s. Check the trigger cable, its ground and its level"
        )

    def _reproduces(self, slow: ComplexArray, patterns: IntArray, point_s: float) -> bool:
        assert self._noise is not None
        if (swept := self._sweep(patterns, self.settle_s, point_s)) is None:
            return False
        return checks.agree(self._compared(slow), self._compared(swept[1]), self._noise)

    def _back_off(self, count: int, failures: int, reason: str) -> None:
        """Slow down, in case the VNA was busy. If that did not help, shorten the batch too."""
        self.failed_sweeps += 1
        if failures == (1 if self._noise is None else _CABLE_CHECK_FAILURES):
            self.check_cable()
        if failures == MOST_FAILURES:
            raise DeviceError(
                f"{failures} triggered sweeps of {self._analyser.identity} in a row failed their "
                f"checks, even at {_SLOWEST:g} times the period. In the last one, {reason}; "
                f"{_OR_SOFTWARE}"
            )
        self._slowdown = min(2 * self._slowdown, _SLOWEST)
        if failures > 1 and self._noise is not None:
            self._batch_size = max(count // 2, _SMALLEST_BATCH)
        if failures % _NOISE_FAILURES == 0:
            self._noise = None  # It may have been measured in a quiet moment.

    def _read_checked(self, patterns: IntArray) -> tuple[FloatArray, ComplexArray]:
        """The times (count) and values (parameters x count) of one batch, or a `_BadSweep`."""
        if self._noise is None:
            self._noise = self._measure_noise()
        noise, in_turn = self._noise, self.passes > 1
        played = checks.between_known(patterns, self._random_patterns(KNOWN))
        times_s, values = self._whole_sweep(played)
        sweep = self._compared(values)
        shows = checks.shows_patterns(sweep, noise)
        if not (shows.all() if in_turn else shows.any()):
            raise _BadSweep(
                "switching the panel changed the readings by too little to check their order. "
                "Check the panel and the RF cables, raise vna.power_dbm or vna.averages"
            )
        shifted = _BadSweep(
            "the same patterns gave different readings: a trigger was missed or doubled, or the "
            "bench was unsteady. Check the trigger cable, raise surface.settle_s"
        )
        if not checks.ends_agree(sweep, noise):
            raise shifted
        # Soon after a failure more are likely, so every point is in doubt.
        points = checks.doubtful_points(sweep, noise, in_turn) | (self._slowdown > 1)
        if points.any():
            points[:KNOWN] = points[-KNOWN:] = True
            again = self._compared(self._whole_sweep(played[points])[1])
            if not checks.confirms(again, sweep, points, noise, in_turn):
                raise shifted
        return times_s[KNOWN:-KNOWN], values[:, KNOWN:-KNOWN]

    def _measure_noise(self) -> FloatArray:
        """Read one pattern many times. A few spare pulses make up for any that are missed."""
        count = min(_NOISE_POINTS, self._most_points)
        repeats = np.repeat(self._random_patterns(1), count, axis=0)
        values = self._whole_sweep(repeats, points=count - count // _PULSES_PER_SPARE)[1]
        # A magnitude shows half of the noise, and the checks' limits are for all of it.
        return checks.noise_variance(self._compared(values)) * (2 if self._power_only else 1)

    def _whole_sweep(
        self, patterns: IntArray, points: int | None = None
    ) -> tuple[FloatArray, ComplexArray]:
        """A sweep at the present speed. The cells and the VNA share the extra time."""
        extra_s = (self._slowdown - 1) * self.period_s / 2
        point_s = self.period_s - self.settle_s
        swept = self._sweep(patterns, self.settle_s + extra_s, point_s + extra_s, points)
        if swept is None:
            raise _BadSweep(
                "the VNA counted too few triggers. Check the trigger cable, raise "
                "vna.trigger_period_s"
            )
        if not np.isfinite(swept[1]).all():
            raise DeviceError(
                f"{self._analyser.identity} read NaN or infinity in a triggered sweep"
            )
        return swept

    def _sweep(
        self, patterns: IntArray, settle_s: float, point_s: float, points: int | None = None
    ) -> tuple[FloatArray, ComplexArray] | None:
        """Each pattern's time, averaged over the passes, and the values; None if points lack."""
        self._surface.load_batch(patterns)
        self._analyser.arm(points or len(patterns))
        start_s = time.time()
        for _ in range(self.passes):
            self._surface.step_through(settle_s, point_s)
        pass_s = (time.time() - start_s) / self.passes
        place = (np.arange(len(patterns)) + 0.5) / len(patterns) + (self.passes - 1) / 2
        values = self._analyser.collect()
        return None if values is None else (start_s + place * pass_s, values)

    def _compared(self, values: ComplexArray) -> ComplexArray:
        return np.abs(values).astype(complex) if self._power_only else values

    def _random_patterns(self, count: int) -> IntArray:
        shape = count, int(self._tiles.max()) + 1
        return self._rng.integers(self._state_count, size=shape)[:, self._tiles]
