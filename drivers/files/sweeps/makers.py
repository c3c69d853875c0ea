"""Read the exports that name a trace in their own way: those of CST, Anritsu and Siglent."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace

from trtc_hw.drivers.files.parsing.columns import unit_of
from trtc_hw.drivers.files.parsing.table import (
    Line,
    Table,
    open_line,
    opening,
    separator_of,
    split_cells,
    table_named,
    trimmed,
)
from trtc_hw.drivers.files.parsing.text import LineError, quoted
from trtc_hw.drivers.files.sweeps.sweep import PARAMETER, SweepRecord, parameter_ports
from trtc_hw.drivers.files.sweeps.traces import Trace, sweeps_of_traces
from trtc_hw.limits import MAX_STATES, check_limit

_MAX_BLOCKS = 64 * MAX_STATES
_ROW = re.compile(r'[\s"]*[+-]?[.,]?\d')
_ADVICE = "export dB and phase, real and imaginary parts, or Touchstone"

_CST_HEADER = re.compile(r'[#\s"]*(Frequency / [kMG]?Hz)[\s",;]+S(?:Z|\d)', re.IGNORECASE)
_CST_PORT = r"(Z?[a-z]{0,3}\d{0,4})(?:\((\d{1,4})\))?"
# As in S2,1 [Re], or SZmin(1),Zmax(1) (run 3)/abs,dB.
_CST_TRACE = re.compile(
    rf"\bS{_CST_PORT},{_CST_PORT}(?: \(([^()]{{1,500}})\))? ?(?:/([\w,]+)|\[([^\]]{{1,40}})\])",
    re.IGNORECASE,
)
_ANRITSU_HEADER = re.compile(r'[\s"]*PNT[\s",;]+FREQ\d', re.IGNORECASE)
_ANRITSU_COLUMN = re.compile(r"([a-z]+)(\d{1,3})(?:\.([kmg]?hz|deg|rad))?", re.IGNORECASE)
_SIGLENT_HEADER = re.compile(r'[\s"]*Frequency[^,;\t]{0,8}[\s",;]+Value\b', re.IGNORECASE)
_SIGLENT_SETTING = re.compile(r'[\s"]*(Meas|Format)(?:\sType)?[\s",;]+([^",;\t]*)', re.IGNORECASE)

# The lines above a header, the header, and the rows below it.
_Block = tuple[list[Line], Line, list[Line]]
_Reader = Callable[[list[_Block], int | None], Iterator[Trace]]


def is_makers_export(lines: list[Line]) -> bool:
    return _maker(lines) is not None


def parse_makers_export(text: str, lines: list[Line]) -> list[SweepRecord]:
    maker = _maker(lines)
    assert maker is not None  # `is_makers_export` found it
    header, read = maker
    return sweeps_of_traces(list(read(_blocks(lines, header), open_line(text))))


def _maker(lines: list[Line]) -> tuple[re.Pattern[str], _Reader] | None:
    texts = [text[:2000] for _, text in opening(lines)]
    if any(_CST_HEADER.match(text) and _CST_TRACE.search(text) for text in texts):
        return _CST_HEADER, _cst_traces
    if any(map(_ANRITSU_HEADER.match, texts)):
        return _ANRITSU_HEADER, _anritsu_traces
    if any(map(_SIGLENT_HEADER.match, texts)) and any(map(_SIGLENT_SETTING.match, texts)):
        return _SIGLENT_HEADER, _siglent_traces
    return None


def _blocks(lines: list[Line], header: re.Pattern[str]) -> list[_Block]:
    blocks: list[_Block] = []
    above: list[Line] = []
    for line in lines:
        if header.match(line[1]):
            blocks.append((above, line, []))
            check_limit("traces", len(blocks), _MAX_BLOCKS)
            above = []
        elif blocks and _ROW.match(line[1]):
            if above:
                raise LineError(above[0][0], f"{quoted(above[0][1])} is among rows of numbers")
            blocks[-1][2].append(line)
        elif line[1].strip('#-" \t,;'):  # A rule may lie under a header.
            above.append(line)
    if above:
        raise LineError(above[0][0], "no trace follows this line: the file is cut short or damaged")
    return blocks


def _cst_traces(blocks: list[_Block], last_open: int | None) -> Iterator[Trace]:
    # Each block may follow a list of all the design's parameters; those that change name it.
    designs = [re.findall(r"\w+=[^;}\s]+", above[-1][1]) if above else [] for above, _, _ in blocks]
    fixed = set.intersection(*map(set, designs))
    for design, (_, (line, text), rows) in zip(designs, blocks, strict=True):
        axis, found = _CST_HEADER.match(text), list(_CST_TRACE.finditer(text))
        if not axis or not found:
            raise LineError(line, f"{quoted(text.strip())} names no S-parameter and its format")
        # The reference impedance may follow the traces.
        others = re.findall(r'"[^"\s,;][^"]*"', text[found[-1].end() + 1 :])
        table = table_named([axis[1], *(m[0] for m in found), *others], line, rows, last_open)
        changing = " ".join(setting for setting in design if setting not in fixed)
        for column, match in enumerate(found, 1):
            form = match[6] or match[7]
            receiver, source = (":".join(filter(None, match.group(n, n + 1))) for n in (1, 3))
            unit = _unit("deg" if form.lower() == "phase" else form, line)
            yield Trace(table, 0, column, receiver, source, unit, changing or match[5] or "")


def _anritsu_traces(blocks: list[_Block], last_open: int | None) -> Iterator[Trace]:
    for above, header, rows in blocks:
        table = _table(header, rows, last_open)
        listing = [text for _, text in above if re.match(r"(?i)\W*parameter:", text)]
        columns = [_ANRITSU_COLUMN.fullmatch(name) for name in table.names]
        axes = [c for c, match in enumerate(columns) if match and match[1].upper() == "FREQ"]
        parameters = re.findall(r"[^\s\",;]+", listing[-1].partition(":")[2]) if listing else []
        if not axes or len(parameters) != len(axes):
            fault = f"a line !PARAMETER: must name each of these {len(axes)} Anritsu trace(s)"
            raise LineError(header[0], f"{fault}; or save Touchstone")
        names = [
            f"Freq {m[3] or ''}" if m and c in axes else n
            for c, (m, n) in enumerate(zip(columns, table.names, strict=True))
        ]
        table = replace(table, names=names)
        for axis, end, parameter in zip(axes, [*axes[1:], len(names)], parameters, strict=True):
            for column in range(axis + 1, end):
                form = re.sub(r"\d", "", names[column])
                yield _trace(table, axis, column, parameter, form)


def _siglent_traces(blocks: list[_Block], last_open: int | None) -> Iterator[Trace]:
    for above, header, rows in blocks:
        table = _table(header, rows, last_open)
        found = filter(None, (_SIGLENT_SETTING.match(text) for _, text in above))
        settings = {match[1].lower(): match[2].strip() for match in found}
        form = settings.get("format", "")
        if len(table.names) != 2:
            fault = f"expected one value a frequency in this Siglent trace; {_ADVICE}"
            raise LineError(header[0], fault)
        yield _trace(table, 0, 1, settings.get("meas", ""), re.sub("(?i)phase", "deg", form))


def _table(header: Line, rows: list[Line], last_open: int | None) -> Table:
    names = trimmed(split_cells(header[1], separator_of(rows or [header])))
    return table_named(names, header[0], rows, last_open)


def _trace(table: Table, axis: int, column: int, parameter: str, form: str) -> Trace:
    if not PARAMETER.fullmatch(parameter):
        fault = f"the trace {quoted(parameter)} is no S-parameter; export only those"
        raise LineError(table.header_line, fault)
    receiver, source = map(str, parameter_ports(parameter))
    return Trace(table, axis, column, receiver, source, _unit(form, table.header_line))


def _unit(form: str, line: int) -> str:
    if (unit := unit_of(form)) is None:
        raise LineError(line, f"a trace's format {quoted(form)} is not read; {_ADVICE}")
    return unit
