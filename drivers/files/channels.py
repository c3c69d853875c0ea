"""Read channel matrices, which have a row for each user and a column for each element."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from trtc_hw.arrays import ComplexArray, complex_array
from trtc_hw.drivers.files.kinds import ELEMENT_LABELS, ROW_LABELS, open_document
from trtc_hw.drivers.files.parsing.binary import ARRAY_SUFFIXES, read_matrix
from trtc_hw.drivers.files.parsing.columns import (
    Signal,
    holds_complex,
    is_frequency,
    label_of,
    read_signals,
    unit_of,
    words,
)
from trtc_hw.drivers.files.parsing.numerals import is_imaginary, is_number
from trtc_hw.drivers.files.parsing.table import Table, counts_up, find_header, table_of_numbers
from trtc_hw.drivers.files.parsing.text import LineError, quoted, reading
from trtc_hw.drivers.files.sweep_files import complex_sweep, only_sweep
from trtc_hw.drivers.files.sweeps.sweep import Sweep, parameter_name, working_frequency_hz
from trtc_hw.errors import InputError
from trtc_hw.limits import MAX_ELEMENTS, MAX_USERS, check_limit

_SPARE_COLUMNS = 16
_MATLAB_FACTOR = re.compile(r"\de[+-]\d+ \*\s*$", re.MULTILINE)


def read_channels(
    path: str | Path,
    *,
    frequency_hz: float | None = None,
    user_ports: Sequence[int] | None = None,
    users: int | None = None,
    variable: str | None = None,
    sheet: str | None = None,
) -> ComplexArray:
    """Read the matrix (users x elements) for which `y = channels @ x`.

    The file is a table, .npy, .npz, .mat or a sweep. A sweep is read at `frequency_hz`; its users
    are at `user_ports` (from 1), or else at the last `users` ports, and the other ports are the
    elements. If `users` is given, the matrix must have that many rows. `variable` chooses among
    the arrays of a .mat or .npz file, and `sheet` among the sheets of a workbook.
    """
    with reading(path) as file:
        if variable is not None and file.suffix.lower() not in (".mat", ".npz"):
            raise InputError("only .mat and .npz files have variables to choose from")
        source = _read_source(file, variable, sheet)
        if isinstance(source, Sweep):
            source = _from_sweep(source, frequency_hz, user_ports, users)
        elif user_ports is not None:
            raise InputError("user ports apply only to a file of S-parameters")
        _check_shape(source.shape, users)
        return complex_array("the channel matrix", source)


def _read_source(path: Path, variable: str | None, sheet: str | None) -> Sweep | ComplexArray:
    if path.suffix.lower() in ARRAY_SUFFIXES:
        return np.atleast_2d(read_matrix(path, variable))
    document = open_document(path, "channels", sheet)
    if document.kind == "sweep":
        return complex_sweep(only_sweep(document))
    if document.kind is None and find_header(document.lines, _names_an_angle):
        raise document.wrong_kind("channels")  # an antenna pattern would pass for dB and phase
    try:
        return _from_text(document.text)
    except InputError:
        if document.kind == "channels":
            raise
        raise document.wrong_kind("channels") from None


def _names_an_angle(names: list[str]) -> bool:
    return any("angle" in words(name) and not label_of(name) for name in names)


def _from_text(text: str) -> ComplexArray:
    if factor := _MATLAB_FACTOR.search(text[:10_000]):
        raise LineError(
            text.count("\n", 0, factor.start()) + 1,
            "this is MATLAB's rounded display, with a common factor; use writematrix or save",
        )
    return _from_table(table_of_numbers(text, _check_size))


def _check_size(names: list[str], rows: int) -> None:
    by_row, by_column = ("users", MAX_USERS), ("elements", MAX_ELEMENTS)
    if words(names[0]) in ELEMENT_LABELS:
        by_row, by_column = by_column, by_row
    check_limit(f"{by_row[0]} (rows)", rows, by_row[1])
    # A named value may take two columns, and a few more may hold labels.
    width = 2 if any(map(unit_of, names[:_SPARE_COLUMNS])) else 1
    if len(names) > width * by_column[1] + _SPARE_COLUMNS:
        check_limit(f"{by_column[0]} (columns)", len(names) // width, by_column[1])


def _check_shape(shape: tuple[int, ...], users: int | None) -> None:
    if len(shape) != 2 or 0 in shape:
        raise InputError(f"expected a matrix of users by elements, but its shape is {shape}")
    if users is not None and shape[0] != users:
        hint = "; transpose it" if shape[1] == users else ""
        raise InputError(
            f"the matrix is {shape[0]} x {shape[1]}, but needs a row for each of {users} "
            f"user(s){hint}"
        )
    check_limit("users (rows)", shape[0], MAX_USERS)
    check_limit("elements (columns)", shape[1], MAX_ELEMENTS)


def _from_sweep(
    sweep: Sweep, frequency_hz: float | None, user_ports: Sequence[int] | None, users: int | None
) -> ComplexArray:
    ports = range(1, sweep.port_count + 1)
    if user_ports is None:
        if users is None:
            raise InputError(
                f"say which of its {len(ports)} ports are the users, with --user-ports"
            )
        if not 0 < users < len(ports):
            raise InputError(f"its {len(ports)} port(s) cannot be {users} user(s) and the elements")
        user_ports = ports[-users:]
    elements = [port for port in ports if port not in user_ports]
    if not 0 < len(user_ports) == len(ports) - len(elements) < len(ports):
        raise InputError(
            f"the user ports {list(user_ports)} must differ, lie between 1 and {len(ports)}, "
            "and leave a port for the elements"
        )
    frequency_hz = working_frequency_hz(sweep.frequency_hz, frequency_hz)
    return np.array(
        [[sweep.at(parameter_name(k, n), frequency_hz) for n in elements] for k in user_ports]
    )


def _from_table(table: Table) -> ComplexArray:
    names = [words(name) for name in table.names]
    columns = [column for column in range(len(names)) if not _is_label(table, column)]
    has_units = any(unit_of(table.names[column]) for column in columns)
    for column in columns:
        name = table.names[column]
        is_stray = has_units and not unit_of(name) and not holds_complex(table, column)
        if is_stray or is_frequency(name) or names[column] in ELEMENT_LABELS:
            raise LineError(
                table.header_line,
                f"column {quoted(name)} is no part of a matrix with a row for each user",
            )
    for line, row in zip(table.lines, table.rows, strict=True):
        if row[0].lower().rstrip(":") in ("total", "sum", "mean", "average"):
            raise LineError(line, f"the row {quoted(row[0])} is a summary, not a user; delete it")
    signals = in_named_order(read_signals(table, columns))
    if not has_units:
        _check_unambiguous(table, columns)
    for signal in signals:
        if not signal.has_phase:
            name = table.names[signal.columns[0]]
            raise LineError(table.header_line, f"column {quoted(name)} has no phase beside it")
    matrix = np.array([signal.values for signal in signals])
    if names[0] not in ELEMENT_LABELS:
        return matrix.T
    if not counts_up(table.cells(0)):
        raise LineError(table.header_line, "the elements must be listed once each, in order")
    return matrix


def in_named_order(signals: list[Signal]) -> list[Signal]:
    """Sort numbered columns by their numbers, since sorting by name gives e0, e1, e10, e2."""
    numbered = [re.fullmatch(r"(\D*)(\d{1,9})", signal.label.lower()) for signal in signals]
    numbers = [int(match[2]) for match in numbered if match]
    if len(numbers) < len(signals) or len({match[1] for match in numbered if match}) > 1:
        return signals
    return [signals[index] for index in np.argsort(numbers, kind="stable")]


def _is_label(table: Table, column: int) -> bool:
    """Whether a column names the rows, numbers them or remarks on them."""
    name = words(table.names[column])
    if len(name) == 1 and name[0] in ROW_LABELS:
        return True
    if column == 0 and (name in ELEMENT_LABELS or (not name and any(table.names))):
        return True  # pandas leaves its index unnamed
    cells = table.cells(column)
    return column == 0 and all(_is_name(cell) for cell in cells)


def _is_name(cell: str) -> bool:
    return cell[:1].isalpha() and not is_number(cell) and cell.lower() not in ("n/a", "na", "none")


def _check_unambiguous(table: Table, columns: list[int]) -> None:
    if not any(is_imaginary(row[column]) for row in table.rows for column in columns):
        raise LineError(
            table.lines[0],
            "no number has an i or j, so the columns may be pairs of real and imaginary parts; "
            "name such pairs in a header (re0,im0,re1,im1), or write a real channel as 1+0j",
        )
    if len(table.rows) > 1 and counts_up(table.cells(columns[0])):
        raise LineError(
            table.lines[0],
            "the first column may only count the rows; if so name it 'user' in a header, "
            "and if not write its values as 1+0j",
        )
