"""Read Touchstone 1 and 2 files.

scikit-rf converts Y, Z, G and H parameters. Its parser is not used: it gives no line numbers,
and silently accepts NaN, a missing option line and a falling frequency.
"""

import math
import re
from array import array
from collections import deque
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from trtc_hw.arrays import ComplexArray, FloatArray
from trtc_hw.drivers.files.parsing.numerals import (
    check_last_number,
    check_linear,
    check_measured,
    from_db,
    from_polar,
    parse_reals,
    split_numbers,
)
from trtc_hw.drivers.files.parsing.table import Line, open_line
from trtc_hw.drivers.files.parsing.text import LineError
from trtc_hw.drivers.files.sweeps.sweep import (
    MAX_PORTS,
    Sweep,
    SweepRecord,
    check_frequencies,
    measured,
    parameter_name,
)
from trtc_hw.drivers.files.sweeps.touchstone_header import Header, is_option_line, split_sections
from trtc_hw.errors import InputError
from trtc_hw.limits import check_limit

_SUFFIX = re.compile(r"\.[syzgh](\d+)p", re.IGNORECASE)
_NOISE_ROW_SIZE = 5
_FORWARD_ROW_SIZE = 5
_FORWARD_NOTE = (
    "Each row has five numbers, as a PicoVNA saves them. The file does not name the two values: "
    "they were read as S11 and S21."
)


def is_touchstone(path: Path, text: str) -> bool:
    if _SUFFIX.fullmatch(path.suffix) or path.suffix.lower() == ".snp":
        return True
    if path.suffix.lower() == ".ts" and re.search(r"(?mi)^\W*\[version\]|^[ \t]*#", text[:100_000]):
        return True
    # A comment such as "# Hz, dB" in a table would be a valid option line, so ask for an S too.
    return any(map(is_option_line, re.findall(r"(?mi)^[ \t]*#.*\b[syzgh]\b.*$", text[:100_000])))


def parse_touchstone(path: Path, text: str) -> SweepRecord:
    named_ports = _ports_in_name(path)
    check_limit("ports", named_ports, MAX_PORTS)
    header, lines = split_sections(text)
    check_limit("ports", header.port_count or 0, MAX_PORTS)
    rows = _Rows(lines, in_db=header.form == "db")
    is_forward = _is_forward_pair(rows, header, named_ports)
    ports = 2 if is_forward else header.port_count or named_ports or _ports_in_rows(rows)
    check_limit("ports", ports, MAX_PORTS)
    entries = ports**2 if header.matrix == "full" else ports * (ports + 1) // 2
    if is_forward:
        values, starts = _forward_pair(rows)
    else:
        values, starts = _records(rows, header, ports, 1 + 2 * entries)
    if lines[-1][0] == open_line(text) and not text.rpartition("\n")[2].count("!"):
        check_last_number(list(rows.recent), lines[-1][0])
    if header.frequency_count not in (None, len(values)):
        raise LineError(
            lines[-1][0],
            f"[Number of Frequencies] is {header.frequency_count}, but the file has {len(values)}",
        )
    frequency_hz = values[:, 0] * header.unit_hz
    check_frequencies(frequency_hz, starts)
    numbers = check_measured(_complex(values[:, 1::2], values[:, 2::2], header, starts), starts)
    if is_forward:
        numbers = np.pad(numbers, ((0, 0), (0, 2)))  # zeros mark S12 and S22 as not measured
    matrices = _matrices(numbers, header, ports)
    reference = header.reference_ohm
    if len(reference) not in (1, ports):
        raise LineError(header.line, f"{len(reference)} reference impedances for {ports} ports")
    if header.kind != "s":
        matrices = _to_scattering(matrices, header)
    traces = {parameter_name(i + 1, j + 1): matrices[:, i, j] for i, j in np.ndindex(ports, ports)}
    reference, notes = _port_impedances(text, reference, ports)
    sweep = Sweep(
        frequency_hz,
        measured(traces, in_db=header.form == "db"),
        reference[0] if len(set(reference)) == 1 else reference,
        port_count=ports,
    )
    return SweepRecord(sweep, notes=(_FORWARD_NOTE,) * is_forward + notes)


def _port_impedances(
    text: str, stated: tuple[float, ...], ports: int
) -> tuple[tuple[float, ...], tuple[str, ...]]:
    """The reference, and notes. If HFSS does not renormalise, it gives that in comments."""
    if not re.search(r"(?mi)^\W*data\sis\snot\srenormali[sz]ed", text[:100_000]):
        return stated, ()
    comments = re.findall(r"(?i)!\s?port\simpedance((?:[\d \t\xa0.e+-]|\n! +(?=[\d+-]))*)", text)
    with suppress(ValueError, IndexError):
        rows = np.array([found.replace("!", "").split() for found in comments], float)
        values = rows.reshape(len(rows), ports, 2) @ np.array([1, 1j])
        first = values[0].real
        if (first > 0).all() and np.allclose(values, first, rtol=1e-3, atol=0):
            return tuple(first.tolist()), (
                "The data is not renormalised, so its reference is the ports' own impedance.",
            )
    return stated, (
        "The data is not renormalised, and its ports have no one real impedance. So the values "
        "are as in the file, and are not referred to the impedance shown.",
    )


@dataclass
class _Rows:
    """The numbers of the data lines, end to end, and how many each line has."""

    lines: list[Line]
    in_db: bool
    values: "array[float]" = field(default_factory=lambda: array("d"))
    counts: list[int] = field(default_factory=list)
    recent: deque[list[str]] = field(default_factory=lambda: deque(maxlen=200))

    def __post_init__(self) -> None:
        has_points = any("." in text for _, text in self.lines)
        for number, text in self.lines:
            cells = split_numbers(text, has_points)
            if self.in_db and "inf" in text.lower():  # the logarithm of an exact zero
                first = len(cells) % 2
                cells[first::2] = ["-999" if c.lower() == "-inf" else c for c in cells[first::2]]
            try:
                self.values.extend(parse_reals(cells))
            except InputError as error:
                raise LineError(number, str(error)) from None
            self.counts.append(len(cells))
            self.recent.append(cells)


def _is_forward_pair(rows: _Rows, header: Header, named_ports: int) -> bool:
    """Whether each row has a frequency and two values, which no standard port count gives."""
    needed = 1 if named_ports == 1 else 2  # one such row of two-port data may just be cut short
    is_plain = header.version == 1 and header.kind == "s" and named_ports <= 2
    return is_plain and rows.counts[:needed] == [_FORWARD_ROW_SIZE] * needed


def _forward_pair(rows: _Rows) -> tuple[FloatArray, list[int]]:
    for (line, _), count in zip(rows.lines, rows.counts, strict=True):
        if count != _FORWARD_ROW_SIZE:
            raise LineError(
                line,
                f"this row has {count} number(s), where those above have {_FORWARD_ROW_SIZE} "
                "(PicoVNA's layout): it is cut short or damaged",
            )
    values = np.frombuffer(rows.values).reshape(-1, _FORWARD_ROW_SIZE)
    return values, [line for line, _ in rows.lines]


def _ports_in_name(path: Path) -> int:
    named = [match for suffix in path.suffixes if (match := _SUFFIX.fullmatch(suffix))]
    return int(named[-1][1]) if named else 0


def _ports_in_rows(rows: _Rows) -> int:
    # Only a line that starts with a frequency has an odd count of numbers.
    second = next((i for i, count in enumerate(rows.counts) if i and count % 2), None)
    size = sum(rows.counts[:second])
    ports = math.isqrt(size // 2)
    if second is None or not ports or size != 1 + 2 * ports**2:
        raise LineError(rows.lines[0][0], "the port count is unclear; name the file as in name.s2p")
    return ports


def _records(rows: _Rows, header: Header, ports: int, size: int) -> tuple[FloatArray, list[int]]:
    """Arrange the numbers in a row for each frequency. Also return each row's first line."""
    starts: list[int] = []
    used = 0
    for index, ((line, _), count) in enumerate(zip(rows.lines, rows.counts, strict=True)):
        held = used % size
        if not held:
            may_be_noise = starts and ports == 2 and header.version == 1
            falls = may_be_noise and rows.values[used] <= rows.values[used - size]
            if falls and count == _NOISE_ROW_SIZE:
                _check_noise(rows, index, used)
                break
            starts.append(line)
        elif (header.version == 1 and count % 2) or held + count > size:
            raise _wrong_count(starts[-1], held if count % 2 else held + count, size, ports)
        if count > size or (not held and header.version == 1 and count % 2 == 0):
            raise _wrong_count(line, count, size, ports)
        used += count
    if used % size:
        raise _wrong_count(rows.lines[-1][0], used % size, size, ports)
    return np.frombuffer(rows.values)[:used].reshape(-1, size), starts


def _wrong_count(line: int, count: int, size: int, ports: int) -> LineError:
    cause = "the row is cut short, or " if count < size else ""
    return LineError(
        line,
        f"{count} number(s) for this frequency, where {ports} port(s) need {size}: "
        f"{cause}the file has another number of ports",
    )


def _check_noise(rows: _Rows, first: int, offset: int) -> None:
    """Check that what follows a falling frequency is noise data, since it will be skipped."""
    for (line, _), count in zip(rows.lines[first:], rows.counts[first:], strict=True):
        if count != _NOISE_ROW_SIZE:
            raise LineError(
                line,
                f"the frequency falls on line {rows.lines[first][0]}, which starts noise data, "
                f"but this row has {count} number(s) instead of {_NOISE_ROW_SIZE}",
            )
    noise = np.frombuffer(rows.values)[offset:].reshape(-1, _NOISE_ROW_SIZE)
    is_impossible = (noise[:, 1:3] < 0).any(axis=1) | (noise[:, 2] > 1) | (noise[:, 4] < 0)
    if is_impossible.any():
        line = rows.lines[first + int(is_impossible.argmax())][0]
        raise LineError(line, "the frequency does not rise, and this row cannot be noise data")


def _complex(
    first: FloatArray, second: FloatArray, header: Header, lines: list[int]
) -> ComplexArray:
    if header.form == "ri":
        return np.asarray(first + 1j * second)
    magnitude = from_db(first, lines) if header.form == "db" else check_linear(first, lines)
    return from_polar(magnitude, second)


def _matrices(entries: ComplexArray, header: Header, ports: int) -> ComplexArray:
    if header.matrix == "full":
        matrices = entries.reshape(-1, ports, ports)
        if ports == 2 and header.version == 2 and header.two_port_order is None:
            raise LineError(header.line, "[Two-Port Data Order] is missing: S21 may be S12")
        by_columns = ports == 2 and header.two_port_order != "12_21"
        return matrices.transpose(0, 2, 1) if by_columns else matrices
    rows, columns = (np.tril_indices if header.matrix == "lower" else np.triu_indices)(ports)
    matrices = np.empty((len(entries), ports, ports), dtype=complex)
    matrices[:, rows, columns] = matrices[:, columns, rows] = entries
    return matrices


def _to_scattering(matrices: ComplexArray, header: Header) -> ComplexArray:
    from skrf import network

    kind, ports = header.kind.upper(), matrices.shape[1]
    if kind in "GH" and ports != 2:
        raise LineError(header.line, f"{kind}-parameters need two ports, not {ports}")
    # Version 1 holds values divided by the reference already; version 2 holds ohms and siemens.
    reference = np.array(header.reference_ohm if header.version == 2 else 1.0)
    convert = getattr(network, f"{header.kind}2s")
    try:
        with np.errstate(all="ignore"):
            result = np.asarray(convert(matrices, np.broadcast_to(reference, matrices.shape[:2])))
    except np.linalg.LinAlgError:
        result = np.array(np.nan)
    if not np.isfinite(result).all():
        raise LineError(header.line, f"these {kind}-parameters cannot be converted to S-parameters")
    return result
