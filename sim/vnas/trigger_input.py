"""The external trigger input of an emulated VNA, and the sweep that it steps point by point."""

import math
import threading
from collections.abc import Callable, Iterable, Sequence
from typing import Literal, get_args

import numpy as np

from trtc_hw.arrays import ComplexArray, whole_number
from trtc_hw.errors import InputError
from trtc_hw.sim.vnas.sweeper import Measurement, Sweeper

# A late pulse's point is still being measured at the next latch. "doubled late" is a sound point,
# and then a spare one that is late.
Mishap = Literal["dropped", "doubled", "late", "doubled late"]


class PointSweep:
    """A sweep that waits for triggers. It fills each group of traces before it starts the next."""

    def __init__(
        self, sweeper: Sweeper, groups: Iterable[list[Measurement]], setup_s: float
    ) -> None:
        self.setup_s = setup_s  # from a trigger to the start of its point
        self.window_s = 1 / sweeper.bandwidth_hz
        self._sweeper = sweeper
        self._frequencies_hz = sweeper.frequencies_hz
        self._groups = [
            (traces, np.zeros((len(traces), sweeper.points), complex)) for traces in groups
        ]
        self._triggers = sweeper.points * len(self._groups)
        self._taken = 0

    @property
    def finished(self) -> bool:
        return self._taken == self._triggers

    def take_point(self) -> None:
        if self.finished:
            return
        self._taken += 1
        self.blend_last_point(1.0)
        if self.finished:
            for traces, values in self._groups:
                for trace, row in zip(traces, values, strict=True):
                    trace.shown = trace.running = row

    def take_the_rest(self) -> None:
        while not self.finished:
            self.take_point()

    def blend_last_point(self, share: float) -> None:
        """Replace `share` of the last point by what the VNA measures now."""
        group, point = divmod(self._taken - 1, len(self._frequencies_hz))
        traces, values = self._groups[group]
        frequency_hz = self._frequencies_hz[point : point + 1]
        now: ComplexArray = np.concatenate(
            [self._sweeper.measure(trace.parameter, frequency_hz) for trace in traces]
        )
        values[:, point] += share * (now - values[:, point])


class TriggerInput:
    """The connector for a controller's sync pin. Any thread may call its methods.

    `listener` returns the sweep that awaits external triggers, or None. `pulses` counts the pulses
    that arrived, and `skipped` those that came too early. `injected` lists each pulse that was
    spoilt on purpose, by its number from 0. With `remembers`, which is a PNA's Accept Trigger
    Before Armed, one pulse that comes too early is kept, and used when the VNA is ready.
    """

    def __init__(self, listener: Callable[[], PointSweep | None] = lambda: None) -> None:
        self.lock = threading.RLock()
        self.pulses = 0
        self.skipped = 0
        self.injected: list[tuple[int, Mishap]] = []
        self.remembers = False
        self._listener = listener
        self._script: dict[int, tuple[Mishap, float]] = {}
        self._mishaps: Sequence[Mishap] = ()
        self._rate = 0.0
        self._rng = np.random.default_rng(0)
        self._sweep: PointSweep | None = None
        self._pulse_s = -math.inf  # of the last pulse that gave a point
        self._ready_s = -math.inf  # when that point ends
        self._late_share = 0.0  # of that point, which the next pattern will fill
        self._remembered = False

    def drop(self, after: int = 0) -> None:
        """Lose the next pulse, or the one that comes `after` pulses later."""
        self._plan(after, "dropped", 0.0)

    def double(self, after: int = 0, late: float = 0.0) -> None:
        """Take two points for that pulse. The share `late` of the second is of the next pattern."""
        self._plan(after, "doubled late" if late else "doubled", late)

    def delay(self, after: int = 0, late: float = 0.5) -> None:
        """Take that pulse's point across the latch: the share `late` is of the next pattern."""
        self._plan(after, "late", late)

    def spoil(
        self, rate: float, seed: int = 0, mishaps: Sequence[Mishap] = ("dropped", "doubled")
    ) -> None:
        """From now on, each pulse meets one of `mishaps` with probability `rate`."""
        if not 0 <= rate <= 1:
            raise InputError(f"the rate of trigger faults must be from 0 to 1, not {rate}")
        if not mishaps or not set(mishaps) <= set(get_args(Mishap)):
            raise InputError(f"trigger faults are some of {get_args(Mishap)}, not {mishaps}")
        self._rate, self._rng, self._mishaps = rate, np.random.default_rng(seed), mishaps

    def pulse(self, time_s: float) -> None:
        """Take one point now, unless the last one is still being measured.

        `time_s` is the controller's clock. A time that does not advance starts a new run.
        """
        with self.lock:
            mishap, late = self._draw_mishap()
            sweep = self._listener()
            if mishap == "dropped":
                return
            if sweep is None or sweep.finished:
                self._remembered = self.remembers
                return
            start_s, point_s = time_s, sweep.setup_s + sweep.window_s
            if sweep is self._sweep and self._pulse_s < time_s < self._ready_s:
                if not self.remembers or self._ready_s - time_s > point_s:
                    self.skipped += 1
                    return
                start_s = self._ready_s
            self._sweep, self._pulse_s, self._ready_s = sweep, time_s, start_s + point_s
            sweep.take_point()
            if mishap in ("doubled", "doubled late"):
                late *= not sweep.finished
                sweep.take_point()
            self._late_share = late

    def sweep_armed(self) -> None:
        """A remembered pulse takes the new sweep's first point at once."""
        if self._remembered and self.remembers and (sweep := self._listener()) is not None:
            sweep.take_point()
        self._remembered = False

    def panel_changed(self, time_s: float) -> None:
        """Mix the panel's new pattern into a point that is still being measured at `time_s`."""
        with self.lock:
            late, self._late_share = self._late_share, 0.0
            if (sweep := self._sweep) is None or time_s <= self._pulse_s:
                return
            share = max(late, (self._ready_s - time_s) / sweep.window_s)
            if share > 0 and sweep is self._listener():
                sweep.blend_last_point(min(share, 1.0))

    def _plan(self, after: int, mishap: Mishap, late: float) -> None:
        if not 0 <= late <= 1:
            raise InputError(f"late is a share of a point, from 0 to 1, not {late}")
        self._script[self.pulses + whole_number("after", after)] = mishap, late

    def _draw_mishap(self) -> tuple[Mishap | None, float]:
        """What befalls the next pulse, and how late its last point is."""
        mishap, late = self._script.pop(self.pulses, (None, 0.0))
        if mishap is None and (draw := self._rng.random()) < self._rate:
            mishap = self._mishaps[int(draw / self._rate * len(self._mishaps))]
            late = self._rng.random() if mishap.endswith("late") else 0.0
        if mishap is not None:
            self.injected.append((self.pulses, mishap))
        self.pulses += 1
        return mishap, late
