"""Work out from its name what a column holds: `re`, `S21(DEG)`, `left_power_dbm`."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from trtc_hw.arrays import ComplexArray, FloatArray
from trtc_hw.drivers.files.parsing.numerals import (
    FREQUENCY_UNITS_HZ,
    check_linear,
    check_measured,
    from_db,
    from_polar,
    is_imaginary,
)
from trtc_hw.drivers.files.parsing.table import Table
from trtc_hw.drivers.files.parsing.text import UnitError, quoted

_WATTS = {"w": 1.0, "mw": 1e-3, "uw": 1e-6, "\u00b5w": 1e-6, "nw": 1e-9, "pw": 1e-12}
DB_UNITS = {"db": 0.0, "dbw": 0.0, "dbm": -30.0}  # and the offset of each
# The words that give a column its unit. Of several in one name, the first here counts.
_UNITS = {
    **dict.fromkeys(("re", "real"), "re"),
    **dict.fromkeys(("im", "imag", "imaginary"), "im"),
    **dict.fromkeys(("deg", "degree", "degrees", "\u00b0"), "deg"),
    **dict.fromkeys(("rad", "radian", "radians"), "rad"),
    **{unit: unit for unit in (*DB_UNITS, *_WATTS)},
    **dict.fromkeys(("watt", "watts"), "w"),
    **dict.fromkeys(("phase", "ang", "angle"), "phase"),
    "logmag": "db",
    **dict.fromkeys(("mag", "magnitude", "amplitude", "abs", "linmag"), "mag"),
    "power": "power",
}
_FILLERS = {"part", "log", "lin", "linear", "level", "gain", "insertion", "loss", "transmission"}
_FILLERS |= {"reading", "value"}
PHASE_UNITS = ("deg", "rad", "phase")
_WORD = re.compile(r"[^\W_]+|\u00b0")
_JOINED = re.compile(
    r"(re(?:al)?|im(?:ag)?|db|mag|ang|deg|phase)((?:[sh]|trc)?\d+)|([sh]?\d+)(re|im|db)"
)


# A signal's label, and its column for each unit. The unit None means complex numbers.
ColumnGroup = tuple[str, dict[str | None, int]]


@dataclass(frozen=True)
class Signal:
    """The values of one user, element or S-parameter, from one column or a pair."""

    label: str
    values: ComplexArray  # magnitudes, where there is no phase
    has_phase: bool
    columns: tuple[int, ...]
    in_watts: bool = False  # the square of `values` is a power, not a ratio


def words(name: str) -> list[str]:
    return [word.lower() for word in _words_as_written(name)]


def _words_as_written(name: str) -> list[str]:
    found = []
    for word in _WORD.findall(name):
        joined = _JOINED.fullmatch(word.lower())  # re0, ImS21, reTrc1
        cut = len(joined[1] or joined[3]) if joined else 0
        found += [word[:cut], word[cut:]] if cut else [word]
    return found


def unit_of(name: str) -> str | None:
    found = words(name)
    if "log" in found and "mag" in found and "dbm" not in found:
        return "db"
    return next((unit for word, unit in _UNITS.items() if word in found), None)


def label_of(name: str) -> str:
    """Remove the unit from a name: `left horn (dBm)` gives `left horn`."""
    label = name.removeprefix("'")
    for word in _WORD.findall(name):
        kept = [w for w in _words_as_written(word) if w.lower() not in {*_UNITS, *_FILLERS}]
        if kept != [word]:
            label = re.sub(rf"(?<![^\W_]){word}(?![^\W_])|\u00b0", "".join(kept), label, count=1)
    label = re.sub(r"\(\s*\)|\[\s*\]", "", label).strip(" _-:./")
    return label[1:-1] if label[:1] + label[-1:] in ("()", "[]") else label


def is_frequency(name: str) -> bool:
    found = words(name)
    return bool(found) and (
        found[0] in ("f", "freq", "frequency", "stimulus")
        and set(found[1:]) <= {"in", *FREQUENCY_UNITS_HZ}
    )


def read_frequencies_hz(table: Table, column: int) -> FloatArray:
    values = table.reals(column)
    unit = words(table.names[column])[-1]
    if unit in FREQUENCY_UNITS_HZ:
        return values * FREQUENCY_UNITS_HZ[unit]
    if values.max() < 1e6:
        raise UnitError(
            table.header_line,
            f"column {quoted(table.names[column])} has no unit; name it frequency_hz, "
            "frequency_mhz or frequency_ghz",
        )
    return values


def read_signals(table: Table, columns: Iterable[int]) -> list[Signal]:
    """Read the signals in `columns`, in order. A column with no unit holds complex numbers."""
    return read_groups(table, group_columns(table.names, columns))


def group_columns(names: Sequence[str], columns: Iterable[int]) -> list[ColumnGroup]:
    """Group the columns that share a label, such as left_re and left_im."""
    groups: list[ColumnGroup] = []
    by_label: dict[str, list[dict[str | None, int]]] = {}
    for column in columns:
        unit, label = unit_of(names[column]), label_of(names[column])
        same_label = by_label.setdefault(label.lower(), [])
        # A repeated name, as in re,im,re,im, starts the next signal.
        units = next((u for u in same_label if unit not in u), None) if unit else None
        if units is None and not label and unit in PHASE_UNITS and groups:  # s21_db,phase_deg
            units = groups[-1][1] if len(groups[-1][1]) == 1 else None
        if units is None:
            units = {}
            groups.append((label, units))
            if unit:
                same_label.append(units)
        units[unit] = column
    return groups


def read_groups(table: Table, groups: Sequence[ColumnGroup]) -> list[Signal]:
    table.check_decimal_marks(column for _, units in groups for column in units.values())
    signals = [_signal(table, label, units) for label, units in groups]
    if signals:
        check_measured(np.array([signal.values for signal in signals]).T, table.lines)
    return signals


def holds_complex(table: Table, column: int) -> bool:
    return any(is_imaginary(cell) and not cell.isalpha() for cell in table.cells(column))


def _signal(table: Table, label: str, units: dict[str | None, int]) -> Signal:
    columns = tuple(units.values())
    if None in units:
        return Signal(label, table.complexes(units[None]), True, columns)
    if "re" in units and "im" in units:
        return Signal(
            label, table.reals(units["re"]) + 1j * table.reals(units["im"]), True, columns
        )
    phase = next((unit for unit in PHASE_UNITS if unit in units), None)
    sizes = [unit for unit in units if unit not in (*PHASE_UNITS, "re", "im")]
    size = sizes[0] if sizes else None
    if size is None or "re" in units or "im" in units:
        partner = (
            "imaginary part" if "re" in units else "real part" if "im" in units else "magnitude"
        )
        name = table.names[units.get("re", units.get("im", columns[0]))]
        raise UnitError(table.header_line, f"column {quoted(name)} has no {partner} beside it")
    magnitude = _magnitude(table, units[size], size)
    for other in filter(None, sizes[1:]):
        if not np.allclose(_magnitude(table, units[other], other), magnitude, rtol=0.02, atol=0):
            pair = " and ".join(quoted(table.names[units[unit]]) for unit in (size, other))
            raise UnitError(
                table.header_line, f"columns {pair} disagree; only one can be the reading"
            )
    in_watts = size not in ("db", "mag")
    if phase is None:
        return Signal(label, magnitude + 0j, False, columns, in_watts)
    if in_watts:
        raise UnitError(
            table.header_line,
            f"column {quoted(table.names[units[size]])} is a power, but a phase goes with a ratio; "
            "give the level in dB relative to the source, and end the name with _db",
        )
    return Signal(
        label, from_polar(magnitude, _phase_deg(table, units[phase], phase)), True, columns
    )


def _magnitude(table: Table, column: int, unit: str) -> FloatArray:
    name = table.names[column]
    if unit == "power":
        raise UnitError(
            table.header_line,
            f"column {quoted(name)} has no unit; end its name with _dbm, _db or _w",
        )
    values = table.reals(column)
    if unit in DB_UNITS:
        if "loss" in words(name) and values.sum() > 0:
            values = -values
        return from_db(values + DB_UNITS[unit], table.lines)
    check_linear(values, table.lines)
    return np.sqrt(values * _WATTS[unit]) if unit in _WATTS else values


def _phase_deg(table: Table, column: int, unit: str) -> FloatArray:
    values = table.reals(column)
    if unit == "phase" and 0 < np.abs(values).max() < 7:
        raise UnitError(
            table.header_line,
            f"column {quoted(table.names[column])} may be in degrees or radians; "
            "end its name with _deg or _rad",
        )
    return np.degrees(values) if unit == "rad" else values
