"""The driver for every SCPI analyser. What differs between them is in dialects.py."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar

import numpy as np

from trtc_hw.arrays import ComplexArray, positive_number, whole_number
from trtc_hw.devices import SweepSettings, TriggerLimits
from trtc_hw.drivers.files.sweeps.sweep import parameter_ports
from trtc_hw.drivers.recovery import Recovery
from trtc_hw.drivers.visa.session import Session
from trtc_hw.drivers.vna.refusals import no_steady_carrier, no_time_sweep, no_trigger_mode
from trtc_hw.drivers.vna.scpi import time_sweep
from trtc_hw.drivers.vna.scpi.channel import Channel, Plan
from trtc_hw.drivers.vna.scpi.dialects import SCPI_DIALECTS, Dialect, dialect_of
from trtc_hw.drivers.vna.scpi.triggered import TriggeredSweep
from trtc_hw.drivers.vna.sweep_checks import check_request
from trtc_hw.errors import DeviceError, InputError

T = TypeVar("T")

_SHUTDOWN_TIMEOUT_S = 1.5


class ScpiAnalyser:
    """A `TriggeredAnalyser` and `TimeSweepAnalyser` over VISA.

    After a link fault it reconnects, sends the settings again and repeats the operation.
    """

    def __init__(self, session: Session, name: str, dialect: Dialect | None, retries: int) -> None:
        self._session = session
        self._name = name
        self._retries = retries
        self._recovery = Recovery(name, session.connect)
        self._plan: Plan | None = None
        self._applied_on = 0  # the connection on which the plan was applied
        self._triggered: TriggeredSweep | None = None
        self._limits: TriggerLimits | None = None
        self._time_sweep_limits: dict[float | None, tuple[int, float]] = {}
        self._recovery.attempt(session.identify, retries)
        dialect = dialect or dialect_of(session.identity)
        if dialect is None:
            raise DeviceError(
                f"{name}: no dialect is known for {session.identity!r}. If it takes the commands "
                f"of one of these, name that as the dialect: {', '.join(SCPI_DIALECTS)}"
            )
        self._dialect = dialect
        self._channel = Channel(session, name, dialect)

    @property
    def identity(self) -> str:
        return self._session.identity

    def configure(self, settings: SweepSettings) -> SweepSettings:
        check_request(settings)
        for parameter in settings.parameters:
            if max(parameter_ports(parameter)) > self._dialect.ports:
                raise InputError(
                    f"the {self._name} has at most {self._dialect.ports} ports, "
                    f"so it cannot measure {parameter}"
                )
        self._plan = self._limits = None
        self._time_sweep_limits = {}
        plan = self._recovery.attempt(lambda: self._apply(settings), self._retries)
        return replace(plan.applied, points=settings.points)

    def read(self) -> ComplexArray:
        return self._with_plan(self._measure)

    def trigger_limits(self) -> TriggerLimits:
        commands = self._dialect.point_trigger
        if commands is None:
            raise no_trigger_mode(self._name, self.identity)
        self._check_one_frequency("be triggered")

        def measure_limits(plan: Plan) -> TriggerLimits:
            self._triggered = TriggeredSweep(self._channel, commands, plan)
            return self._triggered.measure_limits()

        self._limits = self._limits or self._with_overrides(measure_limits)
        return self._limits

    def arm(self, points: int) -> None:
        most, fewest = self.trigger_limits().max_points, self._dialect.min_points
        if not fewest <= whole_number("points", points, 1) <= most:
            raise InputError(
                f"a triggered sweep on the {self._name} has {fewest} to {most} points, not {points}"
            )
        sweep = self._triggered
        assert sweep is not None
        self._with_plan(lambda _: sweep.arm(points))

    def collect(self) -> ComplexArray | None:
        if (sweep := self._triggered) is None or not sweep.armed_points:
            raise InputError(f"arm the {self._name} before collecting a triggered sweep")
        # A new connection ends the sweep, so after a link fault the batch must be played again.
        return self._with_plan(lambda _: sweep.collect() if sweep.armed_points else None)

    def restore_trigger(self) -> None:
        if self._channel.saved:
            self._recovery.attempt(self._restore, self._retries)

    def time_sweep_limits(self, sample_rate_hz: float | None = None) -> tuple[int, float]:
        if self._dialect.time_sweep_type is None:
            raise no_time_sweep(self._name, self.identity)
        self._check_one_frequency("take a time sweep")
        if sample_rate_hz is not None:
            positive_number("sample_rate_hz", sample_rate_hz)
        if sample_rate_hz not in self._time_sweep_limits:
            self._time_sweep_limits[sample_rate_hz] = self._with_overrides(
                lambda _: time_sweep.prepare(self._channel, None, sample_rate_hz)
            )
        return self._time_sweep_limits[sample_rate_hz]

    def time_sweep(
        self, parameter: str, points: int, sample_rate_hz: float | None = None
    ) -> tuple[ComplexArray, float]:
        most, _ = self.time_sweep_limits(sample_rate_hz)
        if (points := whole_number("points", points, 2)) > most:
            raise InputError(
                f"a time sweep on the {self._name} has at most {most} points, not {points}"
            )
        parameters = self._configured().request.parameters
        if parameter not in parameters:
            raise InputError(
                f"the {self._name} is configured for {', '.join(parameters)}, not {parameter}"
            )

        def sweep(plan: Plan) -> tuple[ComplexArray, float]:
            _, rate_hz = time_sweep.prepare(self._channel, points, sample_rate_hz)
            row = parameters.index(parameter)
            return time_sweep.take_samples(self._channel, plan, row, points, rate_hz), rate_hz

        return self._with_overrides(sweep)

    def hold_carrier(self) -> None:
        if not self._dialect.holds_carrier:
            raise no_steady_carrier(self._name, self.identity)
        self._check_one_frequency("hold a carrier")

        def hold(plan: Plan) -> None:
            self._channel.keep_source_on(parameter_ports(plan.request.parameters[0])[1])
            self._measure(plan)  # The source may not be tuned until a sweep has been taken.

        self._with_plan(hold)

    def rf_off(self) -> bool:
        self._plan = None
        if self._dialect.rf_off is None:
            return False
        try:
            self._attempt_briefly(self._channel.switch_off)
        except DeviceError as error:
            raise DeviceError(f"{error}. RF may still be on") from error
        self._restore_if_possible()
        return True

    def close(self) -> None:
        try:
            self._restore_if_possible()
        finally:
            self._recovery.closed = True
            self._session.close()

    def _configured(self) -> Plan:
        if self._plan is None:
            raise InputError(f"configure the {self._name} before reading it")
        return self._plan

    def _check_one_frequency(self, purpose: str) -> None:
        request = self._configured().request
        if request.start_hz != request.stop_hz or request.points != 1:
            raise InputError(
                f"the {self._name} can {purpose} at one frequency only, and it is set to sweep "
                f"{request.points} points: set span_hz = 0 and points = 1"
            )

    def _with_overrides(self, work: Callable[[Plan], T]) -> T:
        """Do work that overrides settings, starting and ending with the configured ones."""

        def attempt(plan: Plan) -> T:
            self._restore()
            result = work(plan)
            self._restore()
            return result

        return self._with_plan(attempt)

    def _with_plan(self, work: Callable[[Plan], T]) -> T:
        request = self._configured().request

        def attempt() -> T:
            if self._applied_on != self._recovery.connections:
                # The instrument may have restarted while the link was down.
                self._apply(request)
            return work(self._configured())

        return self._recovery.attempt(attempt, self._retries)

    def _apply(self, request: SweepSettings) -> Plan:
        if self._channel.saved:
            self._channel.errors()  # These belong to the work that failed.
            self._restore()
        self._plan = self._channel.apply(request)
        self._applied_on = self._recovery.connections
        return self._plan

    def _measure(self, plan: Plan) -> ComplexArray:
        self._restore()
        self._channel.sweep(plan.applied.averages, plan.sweep_s)
        readings = self._channel.fetch(plan, plan.applied.points)
        # This query also shows that no reply came twice: its answer looks like no other.
        self._channel.check_errors(f"a sweep ({', '.join(self._dialect.trigger)})")
        if plan.request.points == plan.applied.points:
            return readings
        # The instrument needed more points at the one frequency than were asked for.
        parts = np.array_split(readings, plan.request.points, axis=1)
        return np.stack([part.mean(axis=1) for part in parts], axis=1)

    def _restore(self) -> None:
        if self._triggered is not None:
            self._triggered.end_sweep()
        self._channel.restore()

    def _restore_if_possible(self) -> None:
        """At shutdown, a failure here must not hide the fault that caused it."""
        if self._channel.saved:
            with suppress(DeviceError):
                self._attempt_briefly(self._restore)
        if self._channel.release:
            with suppress(DeviceError):
                self._attempt_briefly(self._channel.release_source)

    def _attempt_briefly(self, work: Callable[[], None]) -> None:
        session = self._session
        usual_s, session.timeout_s = session.timeout_s, min(session.timeout_s, _SHUTDOWN_TIMEOUT_S)
        try:
            # A link that seemed sound gets a second attempt, since its peer may have closed.
            self._recovery.attempt(work, retries=int(self._recovery.in_step))
        finally:
            session.timeout_s = usual_s
