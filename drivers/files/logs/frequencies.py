"""Find a log's frequencies, in a column or in its header, and keep the working one's readings."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from trtc_hw.arrays import FloatArray
from trtc_hw.drivers.files.logs.layout import option_value
from trtc_hw.drivers.files.logs.rows import names_geometry
from trtc_hw.drivers.files.parsing.columns import is_frequency, unit_of, words
from trtc_hw.drivers.files.parsing.numerals import FREQUENCY_UNITS_HZ, parse_real
from trtc_hw.drivers.files.parsing.table import Table
from trtc_hw.drivers.files.parsing.text import Faults, LineError
from trtc_hw.drivers.files.sweeps.sweep import (
    FREQUENCY_WANDER,
    SAME_FREQUENCY,
    frequency_text,
    working_frequency_hz,
)
from trtc_hw.errors import InputError

_CARRIER_WORDS = {"marker", "mkr", "peak", "carrier", "centre", "center", "cw", "rf", "measured"}
_CARRIER_WORDS |= {"tx", "rx", "signal", "generator", "x", "in", "f", "freq", "frequency"}
_THOUSANDS = re.compile(r"^\d{1,3}([.,\s])\d{3}(\1\d{3})+")
_OPTION = "--frequency-hz (with --bench, vna.frequency_hz)"
_FREQUENCY = re.compile(
    r"(?i)(?<![a-z\d.,])(\d{1,15}(?:[.,]\d+)?(?:e\+?\d\d?)?)(?:[ _]?([kmg]?hz)|$)"
)


def frequency_column(table: Table, columns: Sequence[int], chosen_hz: float | None) -> int | None:
    """Find the column, among `columns`, of each reading's frequency: by name, or else by value."""
    named = [column for column in columns if is_frequency(table.names[column])]
    for column in columns:
        found = {word.rstrip("0123456789") for word in words(table.names[column])} - {""}
        is_named = bool(found & {"f", "freq", "frequency", *FREQUENCY_UNITS_HZ})
        is_named = is_named and not table.names[column][:1].isdecimal()  # as in "5400 MHz"
        if is_named and found <= {*_CARRIER_WORDS, *FREQUENCY_UNITS_HZ}:
            named.append(column)
    found_by_value = (c for c in columns if _holds_frequencies(table, c, chosen_hz))
    return next(chain((c for c in named if any(table.cells(c))), found_by_value), None)


def _holds_frequencies(table: Table, column: int, chosen_hz: float | None) -> bool:
    """A column with a name of its own, such as "temp", must have the working frequency in Hz."""
    name = table.names[column]
    if unit_of(name) or names_geometry(name):
        return False
    # A damaged cell must not hide the column. It is refused later, with its line.
    cells = table.cells(column)
    values = np.array([float(found[0]) for cell in cells if (found := _plain_number(cell))])
    if 2 * len(values) <= len(cells) or values.min() <= 0:
        return False
    if name:
        return _is_band(values, chosen_hz, in_any_unit=False)
    # A clock's seconds are as large as a frequency, but they hardly differ from one another.
    is_stepped = values.min() >= 1e8 and np.ptp(values) > 1e-3 * values.min()
    repeats = 4 * len(np.unique(values)) <= len(values)
    return bool(is_stepped and repeats) or _is_band(values, chosen_hz, in_any_unit=repeats)


def _plain_number(cell: str) -> re.Match[str] | None:
    ungrouped = _THOUSANDS.sub(lambda found: re.sub(r"\D", "", found[0]), cell[:40])
    return re.fullmatch(r"(?i)\+?\d+\.?\d*(e\+?0?\d\d?)?", ungrouped.replace(",", "."))


def _is_band(values: FloatArray, chosen_hz: float | None, *, in_any_unit: bool = True) -> bool:
    """Whether `values` have the working frequency, and the others are plausible beside it."""
    for scale in FREQUENCY_UNITS_HZ.values() if in_any_unit else (1.0,):
        ratios = values * scale / (chosen_hz or np.inf)
        spread = 2 if scale == 1e9 else 20  # Small numbers are more likely a count than a band.
        is_near = 1 / spread < ratios.min() <= ratios.max() < spread
        if is_near and np.abs(ratios - 1).min() <= FREQUENCY_WANDER:
            return True
    return False


def rows_at_frequency(
    table: Table, column: int, pattern_column: int, chosen_hz: float | None
) -> tuple[Table, float | None, list[str]]:
    """Keep the rows at the working frequency. Return them, that frequency, and notes."""
    ignore = f'--ignore-column "{option_value(table, column)}"'
    try:
        values = table.reals(column)
    except LineError as error:
        advice = f"leave out such rows with --skip-unreadable, or the column with {ignore}"
        raise LineError(error.line, f"{error.message}; {advice}") from None
    scale = _frequency_scale(table.names[column], values, chosen_hz)
    frequencies = values * (scale or 1)
    if chosen_hz is None:
        middle = float(np.median(frequencies))
        if not np.isclose(frequencies, middle, rtol=FREQUENCY_WANDER, atol=0).all():
            span = _span(frequencies) if scale else f"{values.min():g} to {values.max():g}"
            raise InputError(
                f"the readings run from {span}; give the working frequency with --frequency-hz, "
                f"or fit all rows together with {ignore}"
            )
        if scale is None:
            name = table.title(column)
            return table, None, [f"Column {name} has no unit; give --frequency-hz to record it."]
        chosen_hz = _roundest(frequencies)
    near, exact = (
        np.isclose(frequencies, chosen_hz, rtol=tolerance, atol=0)
        for tolerance in (FREQUENCY_WANDER, SAME_FREQUENCY)
    )
    if not near.any():
        nearest = frequency_text(frequencies[np.abs(frequencies - chosen_hz).argmin()])
        raise InputError(
            f"no row is at {frequency_text(chosen_hz)}; the nearest is at {nearest}. Change "
            f"{_OPTION}, or use all rows with {ignore}"
        )
    # In a fine sweep, every pattern has a row at the exact frequency, and neighbours beside it.
    patterns = np.array(table.cells(pattern_column))
    kept = exact if not near.all() and set(patterns[exact]) == set(patterns[near]) else near
    notes = []
    if (kept & ~exact).any():
        error_ppm = 1e6 * np.abs(frequencies[kept] / chosen_hz - 1).max()
        notes.append(
            f"Column {table.title(column)} wanders up to {error_ppm:.2g} ppm from "
            f"{frequency_text(chosen_hz)}; that was treated as one frequency."
        )
    if not kept.all():
        notes.append(
            f"{kept.sum():,} of {kept.size:,} rows are at {frequency_text(chosen_hz)}; the other "
            f"{(~kept).sum():,}, at {_span(frequencies[~kept])}, were left out."
        )
    return table.select(np.flatnonzero(kept)), chosen_hz, notes


def _frequency_scale(name: str, values: FloatArray, chosen_hz: float | None) -> float | None:
    """The column's unit in Hz. If its name has none, the working frequency may show it."""
    for word in words(name):
        if word in FREQUENCY_UNITS_HZ:
            return FREQUENCY_UNITS_HZ[word]
    if chosen_hz is None:
        return 1.0 if values.max() >= 1e8 or (is_frequency(name) and values.max() >= 1e6) else None
    return min(FREQUENCY_UNITS_HZ.values(), key=lambda s: np.abs(values * s - chosen_hz).min())


def _roundest(frequencies_hz: FloatArray) -> float:
    """The frequency that the source was probably set to, given a marker's readings of it."""
    middle = float(np.median(frequencies_hz))
    for digits in range(9 if np.ptp(frequencies_hz) else 0):
        rounded = float(f"{middle:.{digits}e}")
        if np.isclose(frequencies_hz, rounded, rtol=FREQUENCY_WANDER, atol=0).all():
            return rounded
    return middle


def _span(frequencies_hz: FloatArray) -> str:
    return " to ".join(map(frequency_text, sorted({frequencies_hz.min(), frequencies_hz.max()})))


def nearest_of(name: str, values: FloatArray, chosen_hz: float | None) -> tuple[int, float | None]:
    """The index of the working frequency among `values`, and that frequency if it is known."""
    scale = _frequency_scale(name, values, chosen_hz)
    if scale is None and len(values) == 1:
        return 0, None
    frequencies = values * (scale or 1.0)
    chosen_hz = working_frequency_hz(frequencies, chosen_hz)
    index = int(np.abs(frequencies - chosen_hz).argmin())
    if not np.isclose(frequencies[index], chosen_hz, rtol=FREQUENCY_WANDER, atol=0):
        raise InputError(
            f"no reading is at {frequency_text(chosen_hz)}; the nearest is at "
            f"{frequency_text(frequencies[index])}. Change {_OPTION}"
        )
    return index, chosen_hz


def columns_at_frequency(
    table: Table, columns: Sequence[int], chosen_hz: float | None, faults: Faults
) -> tuple[Table, list[int], float | None, list[str]]:
    """If `columns` are named by their frequencies, leave out all but the working frequency's.

    Return the table without the frequency in those names, the columns left, it, and notes.
    """
    found = {}
    has_axis = any(is_frequency(table.names[column]) for column in columns)
    for column in () if has_axis else columns:
        match = _FREQUENCY.search(table.names[column])
        if match and (match[2] or not match.start()):
            found[column] = parse_real(match[1]) * FREQUENCY_UNITS_HZ[(match[2] or "hz").lower()]
    values = np.array(list(found.values()))
    stems = {column: _FREQUENCY.sub("", table.names[column]).strip(" _@") for column in found}
    # Without a name that comes at several frequencies, each column is a user in its own band.
    is_swept = len(set(values)) > 1 and len(set(stems.values())) < len(stems)
    # Small bare numbers are more likely users, elements or angles.
    if not is_swept or not (values.min() >= 1e6 or _is_band(values, chosen_hz)):
        return table, list(columns), chosen_hz, []
    index = 0  # Any frequency will do for finding the other faults.
    with faults.gathered():
        index, chosen_hz = nearest_of("frequency", values, chosen_hz)
    kept = {column for column, value in found.items() if value == values[index]}
    names = [
        stems[column] or "reading" if column in kept else name
        for column, name in enumerate(table.names)
    ]
    note = (
        f"The columns are of {len(set(values)):,} frequencies; those of "
        f"{frequency_text(chosen_hz or 0)} were read."
    )
    left = [column for column in columns if column in kept or column not in found]
    return replace(table, names=names), left, chosen_hz, [note]
