"""S-parameters over frequency, independent of the file format."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from trtc_hw.arrays import ComplexArray, FloatArray, complex_array, float_array
from trtc_hw.drivers.files.parsing.text import LineError
from trtc_hw.errors import InputError

# Frequencies this close are one: 5.45 GHz times 1e9 need not be exactly 5.45e9.
SAME_FREQUENCY = 1e-9
# The relative error allowed in a frequency that an instrument measured, such as a marker's.
FREQUENCY_WANDER = 25e-6
MAX_PORTS = 1024
PARAMETER = re.compile(r"S(?:([1-9]\d{0,8})[_,]([1-9]\d{0,8})|([1-9])([1-9]))(?!\d)", re.IGNORECASE)


@dataclass(frozen=True, init=False, eq=False)
class Sweep:
    """`parameters` has a complex array for each measured S-parameter, such as "S21" or "S12_3".

    Frequencies rise, or are all the same (a CW sweep). `reference_ohm` is a tuple only where
    the ports differ. `port_count` is by default the highest port that a parameter names.
    """

    frequency_hz: FloatArray
    parameters: dict[str, ComplexArray]
    reference_ohm: float | tuple[float, ...]
    port_count: int

    def __init__(
        self,
        frequency_hz: ArrayLike,
        parameters: Mapping[str, ArrayLike],
        reference_ohm: float | tuple[float, ...] = 50.0,
        *,
        port_count: int = 1,
    ) -> None:
        frequencies = float_array("frequency_hz", frequency_hz, ndim=1)
        if frequencies.size == 0 or frequencies[0] < 0 or _first_fall(frequencies) is not None:
            raise InputError("frequency_hz must hold one or more rising frequencies")
        if not parameters:
            raise InputError("no S-parameter was measured")
        if not (float_array("reference_ohm", reference_ohm) > 0).all():
            raise InputError("reference_ohm must be above zero")
        traces = {}
        for name, values in parameters.items():
            ports = parameter_ports(name)
            trace = complex_array(name, values, ndim=1)
            if trace.size != frequencies.size:
                raise InputError(
                    f"{name} has {trace.size} values for {frequencies.size} frequencies"
                )
            traces[parameter_name(*ports)] = trace
            port_count = max(port_count, *ports)
        object.__setattr__(self, "frequency_hz", frequencies)
        object.__setattr__(self, "parameters", traces)
        object.__setattr__(self, "reference_ohm", reference_ohm)
        object.__setattr__(self, "port_count", port_count)

    def at(self, parameter: str, frequency_hz: float) -> complex:
        """Interpolate `parameter`, such as "S21", linearly. A CW sweep is averaged."""
        name = parameter_name(*parameter_ports(parameter))
        if name not in self.parameters:
            held = ", ".join(list(self.parameters)[:16]) + ", ..." * (len(self.parameters) > 16)
            raise InputError(f"{name} was not measured; there is only {held}")
        self.check_covers(frequency_hz)
        if self.frequency_hz[0] == self.frequency_hz[-1]:
            return complex(self.parameters[name].mean())
        return complex(np.interp(frequency_hz, self.frequency_hz, self.parameters[name]))

    def check_covers(self, frequency_hz: float) -> None:
        low, high = self.frequency_hz[0], self.frequency_hz[-1]
        margin = FREQUENCY_WANDER if low == high else SAME_FREQUENCY
        if not low * (1 - margin) <= frequency_hz <= high * (1 + margin):
            span = " to ".join(map(frequency_text, sorted({low, high})))
            raise InputError(
                f"{frequency_text(frequency_hz)} is outside the measured range, {span}"
            )


@dataclass(frozen=True, eq=False)
class SweepRecord:
    """A sweep as a file holds it. A simulator's report has one for each variation of a design."""

    sweep: Sweep
    phaseless: frozenset[str] = frozenset()  # the parameters that are magnitudes alone
    variation: str = ""
    notes: tuple[str, ...] = ()  # what the reader had to assume


def working_frequency_hz(frequencies_hz: FloatArray, chosen_hz: float | None) -> float:
    """Return the chosen frequency, or the file's only one if none was chosen."""
    if chosen_hz is not None:
        return chosen_hz
    low, high = frequencies_hz.min(), frequencies_hz.max()
    if low != high:
        raise InputError(
            f"the readings run from {frequency_text(low)} to {frequency_text(high)}; "
            "give the working frequency with --frequency-hz"
        )
    return float(low)


def frequency_text(frequency_hz: float) -> str:
    scale, unit = (1e9, "GHz") if frequency_hz >= 1e9 else (1e6, "MHz")
    if frequency_hz < 1e6:
        scale, unit = 1, "Hz"
    return f"{frequency_hz / scale:.10g} {unit}"


def parameter_name(receiver: int, source: int) -> str:
    return f"S{receiver}{'_' * (max(receiver, source) > 9)}{source}"


def parameter_ports(name: str) -> tuple[int, int]:
    """The receiving and the driven port of an S-parameter, from 1."""
    match = PARAMETER.fullmatch(name.strip())
    if match is None:
        raise InputError(f"{name!r} is not an S-parameter such as S21, or S12_3 above port 9")
    return int(match[1] or match[3]), int(match[2] or match[4])


def parameter_in(text: str) -> str | None:
    """Find an S-parameter in a name such as "Trc1_S21 (dB)"."""
    match = PARAMETER.search(text)
    return parameter_name(*parameter_ports(match[0])) if match else None


def check_frequencies(frequency_hz: FloatArray, lines: Sequence[int]) -> None:
    if frequency_hz[0] < 0:
        raise LineError(lines[0], "the frequency is negative")
    index = _first_fall(frequency_hz)
    if index is not None:
        before, after = map(frequency_text, frequency_hz[index - 1 : index + 1])
        change = f"repeats {after}" if before == after else f"falls from {before} to {after}"
        raise LineError(lines[index], f"the frequency {change}; frequencies must rise")


def _first_fall(frequency_hz: FloatArray) -> int | None:
    steps = np.diff(frequency_hz)
    return int(np.argmax(steps <= 0)) + 1 if steps.any() and (steps <= 0).any() else None


def measured(traces: dict[str, ComplexArray], *, in_db: bool) -> dict[str, ComplexArray]:
    """Drop the traces that an instrument wrote only to fill the file's columns."""
    # Zeros in dB and degrees read as 1. So does an ideal through, but its reflections do not.
    filled_with_ones = in_db and any(
        len(set(parameter_ports(name))) == 1 and (trace == 1).all()
        for name, trace in traces.items()
    )
    kept = {}
    for name, trace in traces.items():
        is_floor = in_db and np.abs(trace).max() <= 1.001e-10  # -200 dB stands in for zero
        is_ones = filled_with_ones and len(traces) > 1 and (trace == 1).all()
        if trace.any() and not is_floor and not is_ones:
            kept[name] = trace
    return kept
