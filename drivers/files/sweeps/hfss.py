"""Read a report of S-parameters that HFSS exported, with columns such as dB(S(2,1)) [].

A report of a parametric sweep holds several variations of the design. HFSS writes them either
side by side, with the variables' values in each column's name, or one below another, with a
column for each variable.
"""

import re

from trtc_hw.drivers.files.parsing.columns import is_frequency
from trtc_hw.drivers.files.parsing.table import (
    PLAIN_BRACKETS,
    Line,
    Table,
    find_header,
    numbered_lines,
    open_line,
    opening,
    table_below,
)
from trtc_hw.drivers.files.parsing.text import LineError, quoted
from trtc_hw.drivers.files.sweeps.sweep import SweepRecord
from trtc_hw.drivers.files.sweeps.traces import Trace, sweeps_of_traces
from trtc_hw.limits import MAX_STATES, check_limit

_PORT = r"[\w.:-]{1,80}"
_PORT_PAIR = re.compile(rf"\b(St?)\( *({_PORT}) *[,;] *({_PORT}) *\)", re.IGNORECASE)
# Before the header is split, each pair's comma becomes "~", since it is not always quoted.
_COLUMN = re.compile(
    rf"(?:(?P<function>\w+)\()?St?\((?P<receiver>{_PORT})~(?P<source>{_PORT})\)(?(function)\))"
    r"\s*(?:[\[(](?P<unit>\w*)[\])])?(?:\s*[-:]\s*(?P<variation>.*))?",
    re.IGNORECASE,
)
_FUNCTION_UNITS = {
    "": "",  # complex numbers
    **{name: name for name in ("re", "im", "mag", "db")},
    **{"real": "re", "imag": "im", "abs": "mag", "db20": "db"},
    **dict.fromkeys(("ang_deg", "cang_deg", "ang_deg_val", "cang_deg_val"), "deg"),
    **dict.fromkeys(("ang_rad", "cang_rad"), "rad"),
    **dict.fromkeys(("ang", "cang", "arg", "phase"), "phase"),
}


def is_hfss_report(lines: list[Line]) -> bool:
    first = _with_safe_pairs(opening(lines))
    return any("~" in text for _, text in first) and find_header(first, _names_traces) is not None


def parse_hfss_report(text: str) -> list[SweepRecord]:
    """Return a sweep for each variation, in the file's order."""
    lines = _with_safe_pairs(numbered_lines(text))
    header = find_header(lines, _names_traces)
    assert header is not None  # `is_hfss_report` found it
    table = table_below(lines, header, open_line(text))
    axis = next(column for column, name in enumerate(table.names) if is_frequency(name))
    columns = {c: match for c, name in enumerate(table.names) if (match := _trace(name))}
    variables = [c for c, name in enumerate(table.names) if c != axis and _is_variable(name)]
    by_row = _rows_by_variation(table, variables)
    check_limit("variations", len(by_row), MAX_STATES)
    traces = []
    for row_variation, rows in by_row.items():
        part = table.select(rows)
        for column, match in columns.items():
            ports, unit = match.group("receiver", "source"), _unit(match, table.header_line)
            variation = f"{row_variation} {match['variation'] or ''}".strip()
            traces.append(Trace(part, axis, column, ports[0], ports[1], unit, variation))
    return sweeps_of_traces(traces)


def _with_safe_pairs(lines: list[Line]) -> list[Line]:
    first = [(number, _safe_header(text)) for number, text in opening(lines)]
    return first + lines[len(first) :]


def _safe_header(text: str) -> str:
    text = _PORT_PAIR.sub(r"\1(\2~\3)", text.translate(PLAIN_BRACKETS))
    if "~" not in text or re.search(r'[\t,;"]', text) or "  " not in text.strip():
        return text
    # A report saved as text aligns its columns, and its names have blanks of their own.
    return " ".join(f'"{name}"' for name in re.split(" {2,}", text.strip()))


def _trace(name: str) -> re.Match[str] | None:
    match = _COLUMN.fullmatch(name)
    return match if match and (match["function"] or "").lower() in _FUNCTION_UNITS else None


def _names_traces(names: list[str]) -> bool:
    return any(map(is_frequency, names)) and any(map(_trace, names))


def _unit(match: re.Match[str], line: int) -> str:
    unit, shown = _FUNCTION_UNITS[(match["function"] or "").lower()], (match["unit"] or "").lower()
    if unit in ("deg", "rad", "phase") and shown in ("deg", "rad"):
        return shown  # the plot's unit, which may differ from the function's
    if shown not in ("", unit):
        name = quoted(match[0].replace("~", ","))
        raise LineError(line, f"column {name} is scaled to {quoted(shown)}; export it unscaled")
    return unit


def _is_variable(name: str) -> bool:
    return bool(re.fullmatch(r"[$\w]+ ?\[\w*\]", name))


def _rows_by_variation(table: Table, variables: list[int]) -> dict[str, list[int]]:
    changing = [column for column in variables if len(set(table.cells(column))) > 1]
    rows: dict[str, list[int]] = {}
    for index, row in enumerate(table.rows):
        variation = ", ".join(f"{table.names[column]} = {row[column]}" for column in changing)
        rows.setdefault(variation, []).append(index)
    return rows
