"""Checks on sweep settings that hold for every VNA."""

import math
from numbers import Real

from trtc_hw.arrays import positive_number, whole_number
from trtc_hw.devices import SweepSettings
from trtc_hw.drivers.files.sweeps.sweep import parameter_ports
from trtc_hw.errors import InputError
from trtc_hw.limits import check_limit

_MAX_POINTS = 100_001
_MAX_AVERAGES = 65_536
_MAX_FREQUENCY_HZ = 1e13
# Half of the coarsest power step in use (0.1 dB), and a little for its decimal form.
_POWER_ABOVE_DB = 0.051
_POWER_BELOW_DB = 0.5
_FREQUENCY_TOLERANCE = 1e-6
# A point takes a little over 1 / IF bandwidth, and retuning for it takes time too.
_SWEEP_MARGIN = 2.0
_RETUNE_S = 1e-3


def check_request(
    settings: SweepSettings, *, has_power: bool = True, has_bandwidth: bool = True
) -> None:
    """Refuse settings that no VNA can take. A setting that the VNA lacks goes unchecked."""
    if isinstance(settings.parameters, str) or not settings.parameters:
        raise InputError('parameters must be one or more names, such as ("S21",)')
    for parameter in settings.parameters:
        parameter_ports(str(parameter))
    for name, limit in (("points", _MAX_POINTS), ("averages", _MAX_AVERAGES)):
        check_limit(name, whole_number(name, getattr(settings, name), 1), limit)
    positive_number("start_hz", settings.start_hz)
    positive_number("stop_hz", settings.stop_hz)
    if not settings.start_hz <= settings.stop_hz <= _MAX_FREQUENCY_HZ:
        raise InputError(f"stop_hz must lie between start_hz and {_MAX_FREQUENCY_HZ:g}")
    if settings.points == 1 and settings.stop_hz != settings.start_hz:
        raise InputError("a sweep of one point needs start_hz equal to stop_hz")
    if has_bandwidth:
        positive_number("if_bandwidth_hz", settings.if_bandwidth_hz)
    if has_power and not (
        isinstance(settings.power_dbm, Real) and math.isfinite(settings.power_dbm)
    ):
        raise InputError(f"power_dbm must be a finite number, not {settings.power_dbm!r}")


def differences(asked: SweepSettings, got: SweepSettings) -> list[str]:
    """Describe each setting that was read back too far from the one asked for."""
    found = []
    if not -_POWER_BELOW_DB <= got.power_dbm - asked.power_dbm <= _POWER_ABOVE_DB:
        side = "above" if got.power_dbm > asked.power_dbm else "below"
        found.append(
            f"the power is {got.power_dbm:g} dBm, {side} the {asked.power_dbm:g} asked for"
        )
    one_frequency = asked.start_hz == asked.stop_hz
    for end, asked_hz, got_hz in (
        ("start", asked.start_hz, got.start_hz),
        ("stop", asked.stop_hz, got.stop_hz),
    ):
        if not math.isclose(asked_hz, got_hz, rel_tol=_FREQUENCY_TOLERANCE, abs_tol=1.0):
            name = "frequency" if one_frequency else f"{end} frequency"
            found.append(f"the {name} is {got_hz:.12g} Hz, not {asked_hz:.12g} Hz")
    # Spare points at one frequency do no harm: the driver averages them.
    if got.points < asked.points or (got.points > asked.points and not one_frequency):
        found.append(f"the number of points is {got.points}, not {asked.points}")
    if got.averages != asked.averages:
        found.append(f"the number of averages is {got.averages}, not {asked.averages}")
    return list(dict.fromkeys(found))


def sweep_allowance_s(points: int, if_bandwidth_hz: float) -> float:
    """A generous bound on the time to measure `points` points."""
    return _SWEEP_MARGIN * points * (1 / if_bandwidth_hz + _RETUNE_S)
