"""A free-running sweep at one frequency, which makes the VNA a sampling receiver."""

from dataclasses import replace
from typing import Protocol, runtime_checkable

from trtc_hw.arrays import ComplexArray
from trtc_hw.devices import Analyser
from trtc_hw.drivers.recovery import unexpected
from trtc_hw.drivers.vna.scpi.channel import Channel, Plan
from trtc_hw.drivers.vna.scpi.dialects import FASTEST_SWEEP
from trtc_hw.errors import DeviceError, InputError

_BANDWIDTH_TOLERANCE = 0.7  # An instrument may round the IF bandwidth down by this factor.


@runtime_checkable
class TimeSweepAnalyser(Analyser, Protocol):
    """A VNA as a source and as a receiver of samples. Configure it for one frequency first.

    The instrument samples as fast as its IF bandwidth allows. That bandwidth is set to
    `sample_rate_hz`, or is the configured one if that is None. The true rate is near it.
    An `InputError` says why an instrument cannot do what is asked.
    """

    def time_sweep_limits(self, sample_rate_hz: float | None = None) -> tuple[int, float]:
        """The most points in one time sweep, and its true sample rate in Hz."""

    def time_sweep(
        self, parameter: str, points: int, sample_rate_hz: float | None = None
    ) -> tuple[ComplexArray, float]:
        """(points,) evenly spaced samples of a configured parameter, and their true rate in Hz."""

    def hold_carrier(self) -> None:
        """Leave the source on at the configured frequency, for another receiver to listen to."""


def prepare(channel: Channel, points: int | None, rate_hz: float | None) -> tuple[int, float]:
    """Override the settings for `points` samples, or for the most if that is None.

    Returns the number of points and the true sample rate in Hz.
    """
    dialect, session = channel.dialect, channel.session
    assert dialect.time_sweep_type is not None
    channel.override({"SENS1:AVER:STAT": "0", "SENS1:SWE:TYPE": dialect.time_sweep_type})
    if rate_hz is not None:
        taken = channel.override_if_offered(dialect.bandwidth, f"{rate_hz:.6g}")
        bandwidth_hz = session.number(f"{dialect.bandwidth}?")
        if not taken or bandwidth_hz < _BANDWIDTH_TOLERANCE * rate_hz:
            raise InputError(
                f"the {channel.name} cannot sample at {rate_hz:g} Hz: asked for that IF bandwidth, "
                f"it has {bandwidth_hz:g} Hz. Use a sample rate that it offers as an IF bandwidth"
            )
    channel.override({dialect.points: str(points or "MAX")})
    # Keysight's help warns that a sweep time that is typed in gets rounded without showing it.
    channel.tidy([FASTEST_SWEEP])
    got = round(session.number(f"{dialect.points}?"))
    if got < 2 or got != (points or got):
        raise DeviceError(
            f"{channel.name} took {got} points for a time sweep, not {points or 'MAX'}"
        )
    if (duration_s := channel.sweep_time_s()) <= 0:
        raise unexpected(f"{dialect.sweep_time}?", b"%g" % duration_s)
    # The first point is at time 0, and the last one at the sweep time.
    return got, (got - 1) / duration_s


def take_samples(
    channel: Channel, plan: Plan, row: int, points: int, rate_hz: float
) -> ComplexArray:
    """Run the prepared sweep, and fetch the parameter in `row` of the plan."""
    # The instrument may go on to sweep each other trace and source port for as long again.
    channel.sweep(1, (plan.ports + len(plan.traces)) * points / rate_hz)
    samples = channel.fetch(replace(plan, traces=plan.traces[row : row + 1]), points)
    channel.check_errors("a time sweep")
    return samples.ravel()
