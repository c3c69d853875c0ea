"""A CW sweep that takes one point for each pulse at the instrument's trigger input."""

import math
import time

from trtc_hw.arrays import ComplexArray
from trtc_hw.devices import TriggerLimits
from trtc_hw.drivers.recovery import LinkFault, unexpected
from trtc_hw.drivers.vna.scpi.channel import Channel, Plan
from trtc_hw.drivers.vna.scpi.dialects import PointTrigger
from trtc_hw.drivers.vna.sweep_checks import sweep_allowance_s
from trtc_hw.errors import DeviceError, InputError

_TRIAL_POINTS = 101  # enough that the sweep time is mostly the points' time
_POINT_MARGIN = 1.1
_MAX_PASSES = 32
_BANDWIDTH_STEP = 0.8  # finer than the steps between any model's IF bandwidths
# Pauses between the queries that ask whether a sweep has ended.
_AFTER_THE_LAST_PULSE_S = (0.005, 0.03, 0.25)
_AFTER_A_COUNTED_TRIGGER_S = (0.05,)
# The first and the longest wait after arming, on a model that cannot say when it is ready.
_ARMING_S = (0.01, 0.16)


class TriggeredSweep:
    """The mode for one `Plan`. Call `measure_limits` first; `Channel.restore` ends it."""

    def __init__(self, channel: Channel, commands: PointTrigger, plan: Plan) -> None:
        self.armed_points = 0  # of the sweep that has not been collected yet
        self._channel = channel
        self._commands = commands
        self._plan = plan
        self._arming_s = _ARMING_S[0]
        self._point_s = math.nan
        self._waiting = commands.waiting
        self._settings = {commands.source: "EXT", **commands.settings}
        self._settings |= {"SENS1:AVER:STAT": "0", channel.dialect.points: str(_TRIAL_POINTS)}

    def measure_limits(self) -> TriggerLimits:
        """Find what the instrument offers in this mode. Its settings stay overridden."""
        channel, commands = self._channel, self._commands
        if self._waiting and channel.session.optional(self._waiting.query) is None:
            self._waiting = None
        channel.errors()
        channel.override(self._settings)
        for header, value in commands.optional_settings.items():
            if channel.override_if_offered(header, value):
                self._settings[header] = value
        bandwidth_hz = self._narrow_the_bandwidth()
        measuring_s = max(1 / bandwidth_hz, channel.sweep_time_s() / _TRIAL_POINTS)
        self._point_s = _POINT_MARGIN * measuring_s + commands.setup_s
        return TriggerLimits(commands.max_points, self._count_passes(), self._point_s)

    def arm(self, points: int) -> None:
        channel = self._channel
        if not channel.saved:
            channel.override(self._settings)
        elif self.armed_points:
            self._abort()
        self._start(points)
        deadline = time.monotonic() + channel.session.timeout_s
        pause_s = _ARMING_S[0]
        while True:
            finished, waiting = self._state()
            if not finished and waiting is not False:
                break
            channel.check_errors(", ".join(self._commands.arm))
            if time.monotonic() > deadline:
                raise LinkFault(
                    f"it did not wait for a trigger after {', '.join(self._commands.arm)}"
                )
            time.sleep(pause_s)
            pause_s = min(2 * pause_s, _ARMING_S[1])
        if waiting is None:
            time.sleep(self._arming_s)

    def collect(self) -> ComplexArray | None:
        channel, points = self._channel, self.armed_points
        if not self._ends(_AFTER_THE_LAST_PULSE_S):
            # The first pulse may have come before the instrument was ready.
            self._arming_s = min(2 * self._arming_s, _ARMING_S[1])
            self._abort()
            return None
        self.armed_points = 0
        readings = channel.fetch(self._plan, points, together=True)
        return readings if self._no_trigger_was_missed() else None

    def end_sweep(self) -> None:
        """End a sweep that has not been collected, and drop the errors that it has queued."""
        if self.armed_points:
            wait_s = sweep_allowance_s(self.armed_points, 1 / self._point_s)
            self._channel.session.send(self._commands.abort, wait_s)
            self._channel.errors()
            self.armed_points = 0

    def _narrow_the_bandwidth(self) -> float:
        """Stand in for averaging: n times less IF bandwidth gives the noise of n averages."""
        channel, applied = self._channel, self._plan.applied
        header = channel.dialect.bandwidth
        needed_hz = asked_hz = applied.if_bandwidth_hz / applied.averages
        got_hz = applied.if_bandwidth_hz
        # Instruments round the bandwidth, most of them upwards.
        while got_hz > needed_hz * (1 + 1e-9):
            if asked_hz < max(needed_hz / 4, 1):
                raise InputError(
                    f"the {channel.name} cannot be triggered with {applied.averages} averages at "
                    f"{applied.if_bandwidth_hz:g} Hz: that needs an IF bandwidth of {needed_hz:g} "
                    "Hz, which it does not have. Use fewer averages or a wider IF bandwidth"
                )
            self._settings[header] = f"{asked_hz:.6g}"
            channel.override_if_offered(header, self._settings[header])
            if (got_hz := channel.session.number(f"{header}?")) <= 0:
                raise unexpected(f"{header}?", b"%g" % got_hz)
            asked_hz *= _BANDWIDTH_STEP
        return got_hz

    def _count_passes(self) -> int:
        """Step a short sweep by software, and count the triggers that each point needs.

        That depends on the source ports of all traces, on error correction and on the alternate
        sweep. A late answer can only make the count too high, and spare pulses are ignored.
        """
        channel, commands = self._channel, self._commands
        if commands.software_trigger is None:
            return 1
        source, trigger = commands.software_trigger
        points = channel.dialect.min_points
        channel.override({commands.source: source})
        self._start(points)
        time.sleep(_ARMING_S[0])
        for triggers in range(1, points * _MAX_PASSES + 1):
            channel.session.send([trigger])
            if self._ends(_AFTER_A_COUNTED_TRIGGER_S):
                self.armed_points = 0
                self._no_trigger_was_missed()
                return math.ceil(triggers / points)
        channel.check_errors(trigger)
        raise DeviceError(
            f"{channel.name}: a sweep of {points} points outlasted {triggers} x {trigger}"
        )

    def _start(self, points: int) -> None:
        self.armed_points = points
        setting = f"{self._channel.dialect.points} {points}"
        self._channel.session.send_together([setting, *self._commands.arm])

    def _state(self) -> tuple[bool, bool | None]:
        """Whether the sweep has ended, and whether it awaits a trigger (None if unknown)."""
        conditions = [each for each in (self._commands.finished, self._waiting) if each]
        points_query = f"{self._channel.dialect.points}?"
        queries = [points_query, *(each.query for each in conditions)]
        replies = self._channel.session.query_together(queries)
        try:
            points = float(replies[0])
            states = [each.holds(text) for each, text in zip(conditions, replies[1:], strict=True)]
        except ValueError:
            raise unexpected(";".join(queries), ";".join(replies).encode()) from None
        if points != self.armed_points:
            raise LinkFault(f"{points_query} gave {points:g}, not {self.armed_points}")
        return states[0], states[1] if self._waiting else None

    def _ends(self, pauses_s: tuple[float, ...]) -> bool:
        """Give the last point time to finish, and say whether it ended the sweep."""
        finished, _ = self._state()
        for pause_s in pauses_s:
            if finished:
                break
            time.sleep(self._point_s + pause_s)
            finished, waiting = self._state()
            if waiting:
                break
        return finished

    def _abort(self) -> None:
        self.end_sweep()
        self._channel.session.send([f"{self._commands.source} EXT"])

    def _no_trigger_was_missed(self) -> bool:
        """Empty the error queue. Any error that is not about a trigger is a device fault."""
        errors = self._channel.errors()
        self._channel.report(
            [error for error in errors if "trigger" not in error.lower()], "a triggered sweep"
        )
        return not errors
