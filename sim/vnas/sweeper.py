"""The state of an emulated VNA's channel: settings, traces and averaging."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from trtc_hw.arrays import ComplexArray, FloatArray
from trtc_hw.sim.emulator import Measure

# An emulator calls this for each trace of a time sweep, with the parameter's name ("S21"), the
# number of samples and their rate in Hz. It returns that many complex samples, starting now.
TimeSweep = Callable[[str, int, float], ComplexArray]


def steps(mantissas: Iterable[float], lowest: float, highest: float) -> tuple[float, ...]:
    """A series such as 1, 2, 5, 10, 20, between two bounds."""
    series = (round(mantissa * 10**decade, 1) for mantissa in mantissas for decade in range(8))
    return tuple(sorted(value for value in series if lowest <= value <= highest))


@dataclass(frozen=True, kw_only=True)
class Limits:
    """Limits that are typical of a family of instruments. They are from no single data sheet."""

    frequency_hz: tuple[float, float]
    points: tuple[int, int]
    power_dbm: tuple[float, float]
    power_step_db: float
    bandwidths_hz: tuple[float, ...]
    averages: int


@dataclass(frozen=True)
class Timing:
    """How long an emulator really waits before it reports the end of a sweep."""

    realtime: bool = False  # whether it waits for the duration of the sweep
    reading_s: float = 0.0  # added to every sweep that software starts

    def delay_s(self, sweep_s: float) -> float:
        return self.realtime * sweep_s + self.reading_s if sweep_s else 0.0


@dataclass
class Measurement:
    """One trace. `shown` is what a query returns; `running` is the average so far."""

    parameter: str
    shown: ComplexArray | None = None
    running: ComplexArray | None = None
    sweeps: int = 0


class Sweeper:
    """One channel. A sweep is measured when it is triggered, and shown once it is awaited."""

    def __init__(self, measure: Measure, limits: Limits, ports: int) -> None:
        self.limits = limits
        self.ports = ports
        self.start_hz, self.stop_hz = limits.frequency_hz
        self.cw_hz = 1e9
        self.is_cw = False
        self.is_time_sweep = False
        self.frequency_offsets: set[str] = set()  # the settings that move a receiver off the source
        self.points = 201
        self.power_dbm = -5.0
        self.ports_coupled = True  # If not, a port keeps its own level: here, the highest.
        self.bandwidth_hz = limits.bandwidths_hz[-1]
        self.fastest_sweep = True
        self.manual_sweep_s = 0.0
        self.averaging = False
        self.averages = 1
        self.averages_magnitudes = False
        self.rf_on = True
        self.sampling = False  # during a time sweep
        self.traces: dict[str, Measurement] = {}
        self._measure = measure
        self._unfinished_s = 0.0

    @property
    def frequencies_hz(self) -> FloatArray:
        if self.is_cw:
            return np.full(self.points, self.cw_hz)
        return np.linspace(self.start_hz, self.stop_hz, self.points)

    @property
    def sweep_time_s(self) -> float:
        return max(
            self.points / self.bandwidth_hz, 0 if self.fastest_sweep else self.manual_sweep_s
        )

    def set_sweep_time(self, seconds: float) -> None:
        self.fastest_sweep, self.manual_sweep_s = False, seconds

    def set_start(self, hz: float) -> None:
        self.start_hz = round(_clip(hz, self.limits.frequency_hz))
        self.stop_hz = max(self.stop_hz, self.start_hz)

    def set_stop(self, hz: float) -> None:
        self.stop_hz = round(_clip(hz, self.limits.frequency_hz))
        self.start_hz = min(self.start_hz, self.stop_hz)

    def set_cw(self, hz: float) -> None:
        self.cw_hz = round(_clip(hz, self.limits.frequency_hz))

    def set_points(self, points: float) -> None:
        self.points = round(_clip(points, self.limits.points))

    def set_power(self, dbm: float) -> None:
        step_db = self.limits.power_step_db
        self.power_dbm = round(round(_clip(dbm, self.limits.power_dbm) / step_db) * step_db, 6)

    def set_bandwidth(self, hz: float) -> None:
        allowed = self.limits.bandwidths_hz
        self.bandwidth_hz = next((each for each in allowed if each >= hz), allowed[-1])

    def set_averages(self, count: float) -> None:
        self.averages = round(_clip(count, (1, self.limits.averages)))

    def parameter_named(self, text: str, long_form: str = r"S(\d\d?)_(\d\d?)") -> str | None:
        """The name that `Measure` takes, or None if this instrument has no such parameter."""
        match = re.fullmatch(r"S(\d)(\d)", text.upper()) or re.fullmatch(long_form, text.upper())
        ports = [int(port) for port in match.groups()] if match else [0]
        if not 1 <= min(ports) <= max(ports) <= self.ports:
            return None
        return ("S{}{}" if max(ports) < 10 else "S{}_{}").format(*ports)

    def restart_averaging(self) -> None:
        for trace in self.traces.values():
            trace.sweeps = 0

    def trigger(self, sweeps: int = 1, time_sweep: TimeSweep | None = None) -> None:
        for _ in range(sweeps):
            for trace in self.traces.values():
                self.sweep_trace(trace, time_sweep)
        self._unfinished_s += sweeps * self.sweep_time_s

    def measure(self, parameter: str, frequencies_hz: FloatArray) -> ComplexArray:
        if not self.rf_on or self.frequency_offsets:
            return np.zeros(len(frequencies_hz), complex)
        power_dbm = self.power_dbm if self.ports_coupled else self.limits.power_dbm[1]
        return self._measure(parameter, frequencies_hz, power_dbm, self.bandwidth_hz)

    def traces_by_source(self) -> list[list[Measurement]]:
        """The traces in groups that share a source port, in the order of those ports."""
        groups: dict[int, list[Measurement]] = {}
        for trace in self.traces.values():
            name = trace.parameter
            groups.setdefault(int(name.partition("_")[2] or name[-1]), []).append(trace)
        return [groups[source] for source in sorted(groups)]

    def sweep_trace(self, trace: Measurement, time_sweep: TimeSweep | None = None) -> None:
        if time_sweep and self.is_time_sweep and self.points > 1 and self.rf_on:
            self.sampling = True
            data = time_sweep(trace.parameter, self.points, (self.points - 1) / self.sweep_time_s)
            self.sampling = False
        else:
            data = self.measure(trace.parameter, self.frequencies_hz)
        trace.sweeps = min(trace.sweeps + 1, self.averages) if self.averaging else 1
        if trace.running is not None and trace.sweeps > 1 and len(trace.running) == len(data):
            # Unless averaging is restarted, older sweeps stay in the result.
            size = abs(trace.running) + (abs(data) - abs(trace.running)) / trace.sweeps
            data = trace.running + (data - trace.running) / trace.sweeps
            if self.averages_magnitudes:
                data = size * np.exp(1j * np.angle(data))
        trace.running = np.array(data, dtype=complex)

    def finish(self) -> float:
        """Show the sweeps that have been triggered, and return how long they would have taken."""
        for trace in self.traces.values():
            trace.shown = trace.running
        took_s, self._unfinished_s = self._unfinished_s, 0.0
        return took_s

    def data(self, trace: Measurement) -> ComplexArray:
        """The last finished sweep, however old; zeros before the first."""
        if trace.shown is None or len(trace.shown) != self.points:
            return np.zeros(self.points, complex)
        return trace.shown


def _clip(value: float, bounds: tuple[float, float]) -> float:
    return min(max(value, bounds[0]), bounds[1])
