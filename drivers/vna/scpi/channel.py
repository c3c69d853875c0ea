"""Channel 1 of a SCPI analyser: its settings, its sweeps and its traces."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from trtc_hw.arrays import ComplexArray
from trtc_hw.devices import SweepSettings
from trtc_hw.drivers.files.sweeps.sweep import parameter_ports
from trtc_hw.drivers.recovery import LinkFault, unexpected
from trtc_hw.drivers.visa.link import Block
from trtc_hw.drivers.visa.session import Session, joined
from trtc_hw.drivers.vna.scpi.dialects import Dialect
from trtc_hw.drivers.vna.sweep_checks import differences, sweep_allowance_s
from trtc_hw.errors import DeviceError

_NOT_A_NUMBER = 9e37  # SCPI writes NaN and infinity as 9.91e37 and 9.9e37.


@dataclass(frozen=True)
class _Trace:
    """One parameter's commands, filled in."""

    select: tuple[str, ...]
    data: str


@dataclass(frozen=True)
class Plan:
    """What a reading needs, worked out when the instrument is configured."""

    request: SweepSettings
    applied: SweepSettings  # as read back, with the instrument's own number of points
    traces: tuple[_Trace, ...]  # one for each parameter of the request
    ports: int  # the most source ports that one sweep may drive in turn
    sweep_s: float  # the time allowed for one sweep


class Channel:
    """The methods do not retry. `name` begins their error messages."""

    def __init__(self, session: Session, name: str, dialect: Dialect) -> None:
        self.session = session
        self.name = name
        self.dialect = dialect
        self.saved: dict[str, str] = {}  # the value of each setting that `override` has changed
        self.release: list[str] = []  # the commands that undo `keep_source_on`

    def switch_off(self) -> None:
        command, query = self.dialect.rf_off, self.dialect.rf_state
        if command is None:
            return
        # This goes out before any query, in case the instrument listens but does not answer.
        self.session.send([command])
        if query is None:
            self.errors()
            self.run([command])
        elif (reply := self.session.query(query)) not in (b"0", b"+0", b"OFF"):
            raise unexpected(query, reply)

    def apply(self, request: SweepSettings) -> Plan:
        """Set everything with RF off, and turn it on once the instrument has read it all back."""
        dialect = self.dialect
        if dialect.error_queue:
            self.session.send(["*CLS"])
        self.errors()
        self._attach()
        self.run(dialect.prepare)
        self.run([dialect.rf_off] if dialect.rf_off else [])
        in_use = sorted({port for name in request.parameters for port in parameter_ports(name)})
        # A port that was left on would be a second source.
        templates = (*dialect.tidy_port, *(dialect.keep_on or ())[1:])
        for_ports = [each.format(port=port) for port in in_use for each in templates]
        self.release_source()
        self.tidy([*for_ports, *dialect.tidy])
        self.run([f"{dialect.power} {request.power_dbm:.6g}"])
        traces = self._define_traces(request.parameters)
        applied = self._set_sweep(request)
        if found := differences(request, applied):
            raise DeviceError(f"{self.name} did not take the settings: {'; '.join(found)}")
        if request.start_hz == request.stop_hz:
            applied = replace(applied, stop_hz=applied.start_hz)
        self.run(dialect.rf_on)
        # With a full correction, each port up to the highest in use may be driven in turn.
        ports = max(2, *in_use)
        sweep_s = sweep_allowance_s(ports * applied.points, applied.if_bandwidth_hz)
        return Plan(request, applied, traces, ports, max(sweep_s, ports * self.sweep_time_s()))

    def tidy(self, commands: list[str]) -> None:
        """Send commands that the model may lack, and drop the errors that they cause."""
        if commands:
            self.session.send([*commands, "*CLS"])

    def keep_source_on(self, port: int) -> None:
        """Keep this port's source on between sweeps, until `release_source` or `apply`."""
        if self.dialect.keep_on is not None:
            keep, release = (each.format(port=port) for each in self.dialect.keep_on)
            self.release = [release]
            self.tidy([keep])

    def release_source(self) -> None:
        if self.release:
            self.tidy(self.release)
            self.errors()  # The reply shows that the command has arrived.
            self.release = []

    def sweep_time_s(self) -> float:
        """The instrument's own figure for one sweep from one port, or 0 if it gives none."""
        header = self.dialect.sweep_time
        return self.session.number(f"{header}?") if header else 0.0

    def override(self, settings: Mapping[str, str]) -> None:
        """Change settings, by header, until `restore` is called."""
        if headers := [header for header in settings if header not in self.saved]:
            values = self.session.query_together([f"{header}?" for header in headers])
            self.saved |= dict(zip(headers, values, strict=True))
        self.run([joined(f"{header} {value}" for header, value in settings.items())])

    def override_if_offered(self, header: str, value: str) -> bool:
        """Like `override`, but return False if the model lacks the setting or refuses the value."""
        if (found := self.session.optional(f"{header}?")) is not None:
            self.saved.setdefault(header, found)
            self.session.send([f"{header} {value}"])
        return not self.errors() and found is not None

    def restore(self) -> None:
        """Undo every `override`, the last setting first."""
        if self.saved:
            message = joined(f"{header} {self.saved[header]}" for header in reversed(self.saved))
            self.session.send([message])
            errors = self.errors()
            # A link fault leaves them saved for another attempt. A refusal would only come again.
            self.saved = {}
            self.report(errors, message)

    def _attach(self) -> None:
        """If the peer is a PC program, connect it to its hardware."""
        if (command := self.dialect.attach) is None:
            return
        if self.session.query(f"{command}?") == b"Not connected":
            self.session.send([command])
            if self.session.query(f"{command}?") == b"Not connected":
                raise DeviceError(f"{self.name}: the program runs, but {command} finds no device")

    def _define_traces(self, parameters: Iterable[str]) -> tuple[_Trace, ...]:
        dialect, session = self.dialect, self.session
        spellings = [dialect.spell(*parameter_ports(name)) for name in parameters]
        distinct = list(dict.fromkeys(spellings))
        listed = session.names(dialect.catalogue) if dialect.catalogue else []
        if not dialect.define and (missing := sorted(set(distinct) - set(listed))):
            self.check_errors(str(dialect.catalogue))
            raise DeviceError(f"{self.name} needs a trace named {missing[0]}; it has {listed}")
        existing = dict(zip(listed[::2], listed[1::2], strict=False)) if dialect.define else {}
        if dialect.trace_count:
            self.run([f"{dialect.trace_count} {len(distinct)}"])
        traces = {}
        for number, parameter in enumerate(distinct, 1):
            name = f"trtc_{parameter}"
            while existing.get(name, parameter) != parameter:
                name += "_"  # Someone has pointed an earlier run's trace at another parameter.
            fields = {"name": name, "number": number, "parameter": parameter}
            select = tuple(command.format_map(fields) for command in dialect.select)
            traces[parameter] = _Trace(select, dialect.data.format_map(fields))
            if dialect.define and name not in existing:
                existing[name] = parameter
                self._define(dialect.define.format_map(fields), select)
                if dialect.show:
                    session.send([dialect.show.format(name=name, number=len(existing))])
                    self.errors()
        return tuple(traces[parameter] for parameter in spellings)

    def _define(self, command: str, select: tuple[str, ...]) -> None:
        try:
            self.run([command])
        except LinkFault:
            raise
        except DeviceError:
            # With no list of traces to check, a refusal may mean only that the trace exists.
            if self.dialect.catalogue or self.dialect.trace_count:
                raise
            self.session.send(select)
            if self.errors():
                raise

    def _set_sweep(self, request: SweepSettings) -> SweepSettings:
        dialect, session = self.dialect, self.session
        one_frequency = request.start_hz == request.stop_hz
        if one_frequency and dialect.cw:
            self.run(dialect.cw)
            start = stop = dialect.cw_frequency
        else:
            self.run(dialect.linear)
            start, stop = dialect.start, dialect.stop
        values = {start: request.start_hz, stop: request.stop_hz}
        # An instrument may report an error when one end of the sweep pushes the other.
        if start != stop and request.start_hz > session.number(f"{stop}?"):
            values = dict(reversed(values.items()))
        values[dialect.points] = max(request.points, dialect.min_points if one_frequency else 1)
        values[dialect.bandwidth] = min(
            dialect.bandwidths_hz or [max(request.if_bandwidth_hz, 1)],
            key=lambda allowed_hz: abs(math.log(allowed_hz / request.if_bandwidth_hz)),
        )
        values[dialect.averages] = request.averages
        # Some instruments parse these as integers, and a fraction of a hertz does not matter.
        self.run(f"{header} {round(value)}" for header, value in values.items())
        averaging = dialect.averaging_on if request.averages > 1 else dialect.averaging_off
        self.run(command.format(averages=request.averages) for command in averaging)

        got = {header: session.number(f"{header}?") for header in (*values, dialect.power)}
        self.check_errors("its settings were read back")
        if got[dialect.bandwidth] <= 0:
            raise unexpected(f"{dialect.bandwidth}?", b"%g" % got[dialect.bandwidth])
        return SweepSettings(
            tuple(request.parameters),
            got[start],
            got[stop],
            points=round(got[dialect.points]),
            power_dbm=got[dialect.power],
            if_bandwidth_hz=got[dialect.bandwidth],
            averages=round(got[dialect.averages]),
        )

    def sweep(self, averages: int, sweep_s: float) -> None:
        dialect = self.dialect
        if averages > 1:
            self.session.send(dialect.restart_averaging)
        if averages > 1 and dialect.trigger_averaged:
            self.session.send(dialect.trigger_averaged, sweep_s * averages)
        else:
            self.session.send(dialect.trigger * averages, sweep_s)

    def fetch(self, plan: Plan, points: int, *, together: bool = False) -> ComplexArray:
        """The last sweep, as (parameters, points). `together` sends one message for each trace."""
        data = {each: self._fetch(each, points, together) for each in dict.fromkeys(plan.traces)}
        return np.array([data[trace] for trace in plan.traces])

    def _fetch(self, trace: _Trace, points: int, together: bool) -> ComplexArray:
        binary = self.dialect.encoding == "binary"
        block_bytes = points * np.dtype(complex).itemsize if binary else None
        if together:
            reply = self.session.query(joined([*trace.select, trace.data]), block_bytes=block_bytes)
        else:
            self.session.send(trace.select)
            reply = self.session.query(trace.data, block_bytes=block_bytes)
        # Without this check, text of the right length would be decoded as doubles.
        if isinstance(reply, Block) != binary:
            raise unexpected(trace.data, reply)
        try:
            if isinstance(reply, Block):
                numbers = np.frombuffer(reply, "<f8")
            else:
                numbers = np.array(reply.translate(None, b"[]").split(b","), dtype=float)
            if self.dialect.encoding == "triples":
                numbers = numbers.reshape(-1, 3)[:, 1:].flatten()
        except ValueError:
            raise unexpected(trace.data, reply) from None
        if len(numbers) != 2 * points:
            raise LinkFault(
                f"unexpected reply to {trace.data}: {len(numbers)} numbers, not {2 * points}"
            )
        if not np.abs(numbers).max() < _NOT_A_NUMBER:
            raise LinkFault(f"{trace.data} gave NaN or infinity")
        return numbers.view(complex)

    def run(self, commands: Iterable[str]) -> None:
        """Check for errors after each command, so that the message can name the one at fault."""
        for command in commands:
            self.session.send([command])
            self.check_errors(command)

    def check_errors(self, after: str) -> None:
        self.report(self.errors(), after)

    def report(self, errors: list[str], after: str) -> None:
        if errors:
            listed = "; ".join(dict.fromkeys(errors))
            advice = f". {self.dialect.advice[after]}" if after in self.dialect.advice else ""
            raise DeviceError(f"{self.name} reported {listed} after {after}{advice}")

    def errors(self) -> list[str]:
        session = self.session
        return session.queued_errors() if self.dialect.error_queue else session.flagged_errors()
