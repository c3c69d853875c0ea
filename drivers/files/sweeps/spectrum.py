"""Read a spectrum analyser's trace: a table of frequencies and dBm, or settings above bare rows."""

import re
from dataclasses import dataclass, replace

import numpy as np

from trtc_hw.arrays import FloatArray
from trtc_hw.drivers.files.parsing.columns import (
    is_frequency,
    read_frequencies_hz,
    unit_of,
)
from trtc_hw.drivers.files.parsing.numerals import from_db
from trtc_hw.drivers.files.parsing.table import (
    Line,
    Table,
    find_header,
    open_line,
    opening,
    separator_of,
    split_cells,
    table_below,
    table_named,
    trimmed,
)
from trtc_hw.drivers.files.parsing.text import LineError
from trtc_hw.drivers.files.sweeps.sweep import (
    FREQUENCY_WANDER,
    Sweep,
    check_frequencies,
    parameter_in,
)

_SETTING_IN_DBM = re.compile(r"(?i)\W*y[ -](axis )?units?\W+dbm\b")
_X_UNIT = re.compile(r"(?mi)^\W*x[ -](?:axis )?units?\W+([kmg]?hz|[mu]?s)\b")
_CENTRE = re.compile(r"(?mi)^\W*(?:center|start) freq(?:uency)?\W+(\d+(?:\.\d+)?(?:e\+?\d+)?)")
# The line after which Keysight, Rohde & Schwarz and Siglent write a trace's points.
_START = re.compile(r"(?i)\W*(data|trace data|values\W+(\d{1,9}))\W*$")


@dataclass(frozen=True, eq=False)
class Spectrum:
    frequency_hz: FloatArray
    power_w: FloatArray

    @property
    def is_zero_span(self) -> bool:
        return bool(self.frequency_hz[0] == self.frequency_hz[-1])

    def tone_w(self, frequency_hz: float) -> float:
        """The highest power near this frequency, since a source is never exactly on a point."""
        Sweep(self.frequency_hz, {"S11": self.power_w}).check_covers(frequency_hz)
        if self.is_zero_span:
            return float(self.power_w.mean())
        distance_hz = np.abs(self.frequency_hz - frequency_hz)
        reach_hz = distance_hz.min() + FREQUENCY_WANDER * frequency_hz
        return float(self.power_w[distance_hz <= reach_hz].max())


def is_spectrum(lines: list[Line]) -> bool:
    return _start(lines) is not None or find_header(lines, _names_spectrum) is not None


def parse_spectrum(text: str, lines: list[Line]) -> Spectrum:
    start = _start(lines)
    header = find_header(lines, _names_spectrum) if start is None else None
    if header is not None:
        table = table_below(lines, header, open_line(text))
    else:
        assert start is not None  # `is_spectrum` found one or the other
        table = _bare_table(lines, start, open_line(text))
    axis = next(column for column, name in enumerate(table.names) if is_frequency(name))
    levels = [column for column, name in enumerate(table.names) if unit_of(name) == "dbm"]
    if len(levels) > 1:
        raise LineError(table.header_line, f"there are {len(levels)} traces; export one a file")
    table.check_decimal_marks([axis, *levels])
    frequency_hz = read_frequencies_hz(table, axis)
    check_frequencies(frequency_hz, table.lines)
    return Spectrum(frequency_hz, from_db(table.reals(levels[0]) - 30, table.lines) ** 2)


def _names_spectrum(names: list[str]) -> bool:
    units = {unit_of(name) for name in names if unit_of(name)}
    return units == {"dbm"} and any(map(is_frequency, names)) and not any(map(parameter_in, names))


def _start(lines: list[Line]) -> int | None:
    texts = [text[:200] for _, text in opening(lines)]
    if not any(map(_SETTING_IN_DBM.match, texts)):
        return None
    return next((index for index, text in enumerate(texts) if _START.match(text)), None)


def _bare_table(lines: list[Line], start: int, last_open: int | None) -> Table:
    (line, text), rows = lines[start], lines[start + 1 :]
    settings = "\n".join(above[:200] for _, above in lines[:start])
    unit = found[1].lower() if (found := _X_UNIT.search(settings)) else "hz"
    count = re.search(r"\d+", text)
    if count and len(rows) < int(count[0]):
        raise LineError(lines[-1][0], f"the file stops before point {count[0]}: it is cut short")
    if count:  # The traces that are switched off follow, without values.
        rows, rest = rows[: int(count[0])], rows[int(count[0]) :]
        for number, _ in (other for other in rest if re.match(r"\W*\d|(?i:values)", other[1])):
            raise LineError(number, "a second trace starts here; export one a file")
    width = len(trimmed(split_cells(rows[0][1], separator_of(rows)))) if rows else 2
    if width < 2:
        raise LineError(rows[0][0], "expected a frequency and a level in each row")
    # An auto peak detector writes each point's lowest level after its highest.
    levels = ["dbm", *["lowest" if count else "dbm"] * (width - 2)]
    table = table_named([f"frequency_{unit}", *levels], line, rows, last_open)
    if not unit.endswith("s"):
        return table
    # In zero span the rows run over time, and all are at the centre frequency.
    if (centre := _CENTRE.search(settings)) is None:
        fault = "this trace runs over time, and no line above gives its centre frequency"
        raise LineError(line, f"{fault}; log its mean level in a column instead")
    rows_at_centre = [[centre[1], *row[1:]] for row in table.rows]
    return replace(table, names=["frequency_hz", *levels], rows=rows_at_centre)
