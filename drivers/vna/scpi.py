"""The one driver for every SCPI analyser. What differs between them is in dialects.py."""

import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from trtc_hw.arrays import ComplexArray
from trtc_hw.devices import SweepSettings
from trtc_hw.drivers.vna.dialects import SCPI_DIALECTS, Dialect, dialect_of
from trtc_hw.drivers.vna.link import LinkFault, unexpected
from trtc_hw.drivers.vna.session import Session, printable
from trtc_hw.drivers.vna.settings import (
    check_request,
    differences,
    parameter_ports,
    sweep_allowance_s,
)
from trtc_hw.errors import DeviceError, InputError

_RF_OFF_TIMEOUT_S = 1.5
_NOT_A_NUMBER = 9e37  # SCPI writes NaN and infinity as 9.91e37 and 9.9e37.


@dataclass(frozen=True)
class _Plan:
    """What a reading needs, worked out when the instrument is configured."""

    request: SweepSettings
    applied: SweepSettings  # as read back, with the instrument's own number of points
    traces: dict[str, dict[str, object]]  # the fields of each parameter's templates
    connection: int


class ScpiAnalyser:
    """An `Analyser` over VISA."""

    def __init__(self, session: Session, dialect: Dialect | None, retries: int) -> None:
        self._session = session
        self._retries = retries
        self._plan: _Plan | None = None
        session.attempt(lambda: None, retries)
        dialect = dialect or dialect_of(session.identity)
        if dialect is None:
            raise DeviceError(
                f"{session.name}: no dialect is known for {session.identity!r}. If it takes the "
                f"commands of one of these, name that as the dialect: {', '.join(SCPI_DIALECTS)}"
            )
        self._dialect = dialect

    @property
    def identity(self) -> str:
        return self._session.identity

    def configure(self, settings: SweepSettings) -> SweepSettings:
        check_request(settings)
        for parameter in settings.parameters:
            if max(parameter_ports(parameter)) > self._dialect.ports:
                raise InputError(
                    f"the {self._session.name} has at most {self._dialect.ports} ports, "
                    f"so it cannot measure {parameter}"
                )
        self._plan = None
        self._plan = self._session.attempt(lambda: self._apply(settings), self._retries)
        return replace(self._plan.applied, points=settings.points)

    def read(self) -> ComplexArray:
        if self._plan is None:
            raise InputError(f"configure the {self._session.name} first, which turns RF on")
        return self._session.attempt(self._measure, self._retries)

    def rf_off(self) -> bool:
        session, command = self._session, self._dialect.rf_off
        self._plan = None
        if command is None:
            return False
        usual_s, session.timeout_s = session.timeout_s, min(session.timeout_s, _RF_OFF_TIMEOUT_S)
        try:
            # A link that seemed sound gets a second attempt, since its peer may have closed.
            session.attempt(self._confirm_rf_off, int(session.in_step), first=[command])
        except DeviceError as error:
            raise DeviceError(f"{error}. RF may still be on") from error
        finally:
            session.timeout_s = usual_s
        return True

    def close(self) -> None:
        self._session.close()

    def _confirm_rf_off(self) -> None:
        assert self._dialect.rf_off is not None
        query = self._dialect.rf_off.split()[0] + "?"
        if (reply := self._session.query(query)) not in (b"0", b"+0", b"OFF"):
            raise unexpected(query, reply)

    def _apply(self, request: SweepSettings) -> _Plan:
        """Set everything, and turn RF on only once the instrument has read it all back."""
        dialect, session = self._dialect, self._session
        session.send(["*CLS"])
        self._run(dialect.prepare)
        self._run([f"{dialect.power} {_decimal(request.power_dbm)}"])
        traces = self._define_traces(request.parameters)
        wanted = request
        if request.start_hz == request.stop_hz:
            wanted = replace(request, points=max(request.points, dialect.min_points))
        applied = self._set_sweep(wanted)
        if found := differences(wanted, applied):
            if dialect.rf_off is not None:
                with suppress(LinkFault):
                    session.send([dialect.rf_off])
            raise DeviceError(
                f"{session.name} did not take the settings: its {'; its '.join(found)}"
            )
        self._run(dialect.rf_on)
        return _Plan(request, applied, traces, session.connections)

    def _define_traces(self, parameters: Iterable[str]) -> dict[str, dict[str, object]]:
        dialect = self._dialect
        distinct = list(dict.fromkeys(map(self._spelling, parameters)))
        existing = self._catalogue()
        if dialect.trace_count:
            self._run([f"{dialect.trace_count} {len(distinct)}"])
        traces: dict[str, dict[str, object]] = {}
        for number, parameter in enumerate(distinct, 1):
            name = f"trtc_{parameter}"
            while existing.get(name, parameter) != parameter:
                name += "_"  # Someone has pointed an earlier run's trace at another parameter.
            traces[parameter] = fields = {"name": name, "number": number, "parameter": parameter}
            if name in existing:
                continue
            self._run(command.format_map(fields) for command in dialect.define)
            existing[name] = parameter
            if dialect.show:
                self._session.send([dialect.show.format(name=name, number=len(existing))])
                self._session.errors()
        return traces

    def _catalogue(self) -> dict[str, str]:
        if self._dialect.catalogue is None:
            return {}
        fields = self._session.query(self._dialect.catalogue).strip(b'"').split(b",")
        fields_text = [printable(field).strip() for field in fields]
        return dict(zip(fields_text[::2], fields_text[1::2], strict=False))

    def _set_sweep(self, wanted: SweepSettings) -> SweepSettings:
        dialect, session = self._dialect, self._session
        is_cw = wanted.start_hz == wanted.stop_hz and bool(dialect.cw)
        start, stop = [dialect.cw_frequency] * 2 if is_cw else [dialect.start, dialect.stop]
        bandwidth_hz = min(
            dialect.bandwidths_hz or [wanted.if_bandwidth_hz],
            key=lambda allowed_hz: abs(math.log(allowed_hz / wanted.if_bandwidth_hz)),
        )
        values = {
            start: wanted.start_hz,
            stop: wanted.stop_hz,
            dialect.points: wanted.points,
            dialect.bandwidth: bandwidth_hz,
            dialect.averages: wanted.averages,
        }
        averaging = dialect.averaging_on if wanted.averages > 1 else dialect.averaging_off
        self._run(dialect.cw if is_cw else dialect.linear)
        self._run(f"{header} {_decimal(value)}" for header, value in values.items())
        self._run(command.format(averages=wanted.averages) for command in averaging)
        got = {header: session.number(f"{header}?") for header in (*values, dialect.power)}
        self._check_errors("reading its settings back")
        if got[dialect.bandwidth] <= 0:
            raise unexpected(f"{dialect.bandwidth}?", b"%g" % got[dialect.bandwidth])
        return SweepSettings(
            tuple(wanted.parameters),
            got[start],
            got[stop],
            points=round(got[dialect.points]),
            power_dbm=got[dialect.power],
            if_bandwidth_hz=got[dialect.bandwidth],
            averages=round(got[dialect.averages]),
        )

    def _measure(self) -> ComplexArray:
        assert self._plan is not None
        if self._plan.connection != self._session.connections:
            # The instrument may have restarted while the link was down.
            self._plan = self._apply(self._plan.request)
        plan = self._plan
        self._sweep(plan)
        data = {
            name: self._fetch(fields, plan.applied.points) for name, fields in plan.traces.items()
        }
        self._check_errors(f"sweeping with {self._dialect.trigger[0]}")
        readings = np.array([data[self._spelling(name)] for name in plan.request.parameters])
        if plan.request.points == plan.applied.points:
            return readings
        # The instrument needed more points at the one frequency than were asked for.
        parts = np.array_split(readings, plan.request.points, axis=1)
        return np.stack([part.mean(axis=1) for part in parts], axis=1)

    def _sweep(self, plan: _Plan) -> None:
        dialect, applied = self._dialect, plan.applied
        # With a full correction, each port in use is driven in turn.
        ports = max(max(parameter_ports(name)) for name in applied.parameters)
        wait_s = sweep_allowance_s(applied.points * max(ports, 2), applied.if_bandwidth_hz)
        if applied.averages > 1:
            self._session.send(dialect.restart_averaging)
        if applied.averages > 1 and dialect.trigger_averaged:
            self._session.send(dialect.trigger_averaged, wait_s * applied.averages)
        else:
            self._session.send(dialect.trigger * applied.averages, wait_s)

    def _fetch(self, fields: dict[str, object], points: int) -> ComplexArray:
        dialect = self._dialect
        self._session.send(command.format_map(fields) for command in dialect.select)
        query = dialect.data.format_map(fields)
        reply = self._session.query(query)
        try:
            if dialect.binary:
                numbers = np.frombuffer(reply, "<f8")
            else:
                numbers = np.array(reply.split(b","), dtype=float)
        except ValueError:
            raise unexpected(query, reply) from None
        if len(numbers) != 2 * points:
            raise LinkFault(f"{query} gave {len(numbers)} numbers, not {2 * points}")
        if not np.abs(numbers).max() < _NOT_A_NUMBER:
            raise LinkFault(f"{query} gave NaN or infinity for {fields['parameter']}")
        return numbers.view(complex)

    def _run(self, commands: Iterable[str]) -> None:
        """Check for errors after each command, so that the message can name the one at fault."""
        for command in commands:
            self._session.send([command])
            self._check_errors(command)

    def _check_errors(self, after: str) -> None:
        if errors := self._session.errors():
            listed = "; ".join(dict.fromkeys(errors))
            raise DeviceError(f"{self._session.name} reported {listed} after {after}")

    def _spelling(self, parameter: str) -> str:
        ports = parameter_ports(parameter)
        return ("S{}{}" if max(ports) < 10 else self._dialect.long_parameter).format(*ports)


def _decimal(value: float) -> str:
    return f"{value:.15g}"
