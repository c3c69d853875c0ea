"""Read the S-parameters in a CITI file, as HP, Agilent and Keysight VNAs save them."""

import re
from dataclasses import dataclass, field

import numpy as np

from trtc_hw.arrays import ComplexArray, FloatArray
from trtc_hw.drivers.files.parsing.numerals import (
    check_linear,
    check_measured,
    from_db,
    from_polar,
    parse_reals,
    split_numbers,
)
from trtc_hw.drivers.files.parsing.table import Line, numbered_lines
from trtc_hw.drivers.files.parsing.text import LineError, listed, on_line, quoted
from trtc_hw.drivers.files.sweeps.sweep import (
    MAX_PORTS,
    PARAMETER,
    Sweep,
    SweepRecord,
    check_frequencies,
    measured,
    parameter_in,
    parameter_ports,
)
from trtc_hw.errors import InputError
from trtc_hw.limits import check_limit

_BLOCK_ENDS = {"BEGIN": "END", "VAR_LIST_BEGIN": "VAR_LIST_END", "SEG_LIST_BEGIN": "SEG_LIST_END"}
_NUMBERS_IN_FORMAT = {"RI": 2, "MAGANGLE": 2, "DBANGLE": 2, "MAG": 1, "DB": 1}
_VAR = re.compile(r"VAR[\s,;]+(\w+)[\s,;]+\w+[\s,;]+(\d{1,9})")
_DATA = re.compile(r"DATA[\s,;]+(.+?)[\s,;]+(\w+)")


@dataclass
class _Package:
    """The part of a file from one CITIFILE line to the next. Each block starts with its keyword."""

    line: int
    variables: list[tuple[int, str, int]] = field(default_factory=list)  # line, name, count
    arrays: list[tuple[int, str, str]] = field(default_factory=list)  # line, name, format
    variable_blocks: list[list[Line]] = field(default_factory=list)
    data_blocks: list[list[Line]] = field(default_factory=list)


def is_citi(text: str) -> bool:
    return bool(re.search(r'(?mi)^[ \t"]*CITIFILE[\s,;"]+A\.?\d', text[:100_000]))


def parse_citi(text: str) -> SweepRecord:
    """Join the S-parameters of all packages. Other arrays, such as error terms, are skipped."""
    lines = numbered_lines(text)
    packages = _packages(lines)
    has_points = any("." in row for p in packages for block in p.data_blocks for _, row in block)
    frequency_hz: FloatArray | None = None
    traces: dict[str, ComplexArray] = {}
    formats: dict[str, str] = {}
    references: dict[str, float] = {}
    for package in packages:
        if len(package.data_blocks) != len(package.arrays):
            raise LineError(
                lines[-1][0] if package is packages[-1] else package.line,
                f"{len(package.arrays)} DATA array(s) are declared, but {len(package.data_blocks)} "
                "follow: the file is cut short or damaged",
            )
        for (line, name, form), block in zip(package.arrays, package.data_blocks, strict=True):
            if name.startswith("PORTZ") and len(block) > 1:
                references[name] = float(_values(block[:2], form, has_points)[0].real)
            parameter = _parameter(name)
            if parameter is None:
                continue
            if parameter in traces:
                raise LineError(line, f"{parameter} comes twice; save one trace of it")
            frequencies = _frequencies_hz(package, block)
            if frequency_hz is not None and not np.array_equal(frequency_hz, frequencies):
                raise LineError(line, f"{parameter} has other frequencies; save one channel a file")
            frequency_hz, formats[parameter] = frequencies, form
            traces[parameter] = _values(block, form, has_points)
    if frequency_hz is None:
        held = listed([name for package in packages for _, name, _ in package.arrays]) or "nothing"
        raise LineError(
            lines[-1][0], f"this CITI file has no S-parameter such as S[2,1]; it holds {held}"
        )
    traces = {name: traces[name] for name in sorted(traces, key=parameter_ports)}
    in_db = any(form.startswith("DB") for form in formats.values())
    ohms = tuple(references.values()) or (50.0,)
    sweep = Sweep(
        frequency_hz, measured(traces, in_db=in_db), ohms if len({*ohms}) > 1 else ohms[0]
    )
    phaseless = frozenset(name for name, form in formats.items() if _NUMBERS_IN_FORMAT[form] == 1)
    return SweepRecord(sweep, phaseless)


def _packages(lines: list[Line]) -> list[_Package]:
    packages: list[_Package] = []
    block: list[Line] = []  # the open block, or empty
    for number, whole in lines:
        text = whole.partition("!")[0].replace('"', " ").strip().strip(",; \t").upper()
        if text.startswith("CITIFILE") and not block:
            packages.append(_Package(number))
        elif not packages or not text or text.startswith(("#", "COMMENT")):
            continue
        elif block and text == _BLOCK_ENDS[block[0][1]]:
            block = []
        elif block:
            block.append((number, text))
        elif text in _BLOCK_ENDS:
            block, package = [(number, text)], packages[-1]
            (package.data_blocks if text == "BEGIN" else package.variable_blocks).append(block)
        elif match := _VAR.fullmatch(text):
            packages[-1].variables.append((number, match[1], int(match[2])))
        elif match := _DATA.fullmatch(text[:200]):
            packages[-1].arrays.append((number, match[1], match[2]))
        elif not text.startswith(("NAME", "CONSTANT")):
            raise LineError(
                number, f"{quoted(whole)} is no CITI keyword: it is cut short or damaged"
            )
    if block:
        end = _BLOCK_ENDS[block[0][1]]
        raise LineError(lines[-1][0], f"the file stops before {end}: it is cut short")
    return packages


def _parameter(name: str) -> str | None:
    plain = re.sub(r"[\[\]()]", "", re.sub(r"(?<=\d)[\s,;.]+(?=\d)", ",", name))
    parameter = parameter_in(plain) if PARAMETER.fullmatch(plain) else None
    if parameter:
        check_limit("ports", max(parameter_ports(parameter)), MAX_PORTS)
    return parameter


def _frequencies_hz(package: _Package, data_block: list[Line]) -> FloatArray:
    names = [name for _, name, _ in package.variables]
    swept = [name for _, name, count in package.variables if count > 1 and name[:4] != "FREQ"]
    index = next((i for i, name in enumerate(names) if name.startswith("FREQ")), None)
    if swept or index is None:
        over = listed(swept) or "no frequency"
        raise LineError(package.line, f"the data runs over {over}; save a sweep of frequency alone")
    line, _, count = package.variables[index]
    # The data is counted first, so that a declared count cannot make a huge array.
    if len(data_block) - 1 != count or not count:
        raise LineError(
            data_block[0][0],
            f"this block has {len(data_block) - 1} value(s), but VAR declares {count} frequencies",
        )
    if len(package.variable_blocks) != len(names):
        raise LineError(line, "the frequencies are not listed; save the data as Touchstone")
    (start, keyword), *rows = package.variable_blocks[index]
    values: list[float] = []
    lines: list[int] = []
    for number, text in rows:
        with on_line(number):
            is_segment = keyword == "SEG_LIST_BEGIN"
            found = _segment(text, count - len(values)) if is_segment else parse_reals([text])
        values += found
        lines += [number] * len(found)
    if len(values) != count:
        raise LineError(start, f"this list has {len(values)} frequencies, but VAR declares {count}")
    check_frequencies(np.array(values), lines)
    return np.array(values)


def _segment(text: str, most_points: int) -> list[float]:
    numbers = parse_reals(split_numbers(text.removeprefix("SEG").strip(",; \t"), "." in text))
    if len(numbers) != 3 or numbers[2] % 1 or not 0 < numbers[2] <= most_points:
        raise InputError("expected SEG START STOP POINTS, with no more points than VAR declares")
    return list(np.linspace(numbers[0], numbers[1], int(numbers[2])))


def _values(block: list[Line], form: str, has_points: bool) -> ComplexArray:
    if form not in _NUMBERS_IN_FORMAT:
        raise LineError(block[0][0], f"the format {quoted(form)} is not read; save the data as RI")
    size, rows = _NUMBERS_IN_FORMAT[form], []
    for number, text in block[1:]:
        is_pair = size == 2 and not re.search(r"[\s;]", text)
        try:
            rows.append(parse_reals(split_numbers(text, has_points or is_pair)))
        except InputError as error:
            raise LineError(number, str(error)) from None
        if len(rows[-1]) != size:
            raise LineError(number, f"{len(rows[-1])} number(s), where {form} data has {size}")
    lines = [number for number, _ in block[1:]]
    first, second = np.pad(np.array(rows), ((0, 0), (0, 2 - size))).T
    if form == "RI":
        return check_measured(first + 1j * second, lines)
    magnitude = from_db(first, lines) if form.startswith("DB") else check_linear(first, lines)
    return check_measured(from_polar(magnitude, second), lines)
