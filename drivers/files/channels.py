"""Read channel matrices, which have a row for each user and a column for each element."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from trtc_hw.arrays import ComplexArray, complex_array
from trtc_hw.drivers.files.kinds import ELEMENT_LABELS, ROW_LABELS, open_document
from trtc_hw.drivers.files.logs.arrays import holds_log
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
from trtc_hw.drivers.files.parsing.text import LineError, listed, quoted, reading
from trtc_hw.drivers.files.parsing.workspace import (
    ARRAY_SUFFIXES,
    Array,
    check_has_variables,
    read_workspace,
    shape_text,
    sliced,
    with_parts_joined,
    without_spare_axes,
)
from trtc_hw.drivers.files.sweep_files import complex_sweep, only_sweep
from trtc_hw.drivers.files.sweeps.sweep import Sweep, parameter_name, working_frequency_hz
from trtc_hw.errors import InputError
from trtc_hw.limits import MAX_ELEMENTS, MAX_USERS, check_limit

_SPARE_COLUMNS = 16
_MOST_GAIN = 3.0  # The mean magnitude of a normalised channel is near 1.
_MATLAB_FACTOR = re.compile(r"\de[+-]\d+ \*\s*$", re.MULTILINE)
_AS_COLUMNS = (
    "transpose it, and conjugate it too if its columns are the h_k of y = h_k^H x "
    "(H' in MATLAB, H.conj().T in NumPy)"
)


@dataclass(frozen=True, eq=False)
class ChannelFile:
    """`source` says what was read as `channels`, and `findings` why that may be no channel."""

    channels: ComplexArray
    source: str
    findings: tuple[str, ...]


def read_channels(
    path: str | Path,
    *,
    frequency_hz: float | None = None,
    user_ports: Sequence[int] | None = None,
    users: int | None = None,
    variable: str | None = None,
    sheet: str | None = None,
    array_slice: str | None = None,
) -> ComplexArray:
    """Read the matrix (users x elements) for which `y = channels @ x`.

    The file is a table, .npy, .npz, .mat or a sweep. A sweep is read at `frequency_hz`; its users
    are at `user_ports` (from 1), or else at the last `users` ports, and the other ports are the
    elements. If `users` is given, the matrix must have that many rows. `variable` chooses among
    the arrays of a .mat or .npz file, and `sheet` among the sheets of a workbook. `array_slice`,
    such as ":,:,0", chooses a part of the array.
    """
    return _read(path, frequency_hz, user_ports, users, variable, sheet, array_slice).channels


def read_channel_file(
    path: str | Path,
    *,
    frequency_hz: float | None = None,
    user_ports: Sequence[int] | None = None,
    users: int | None = None,
    variable: str | None = None,
    sheet: str | None = None,
    array_slice: str | None = None,
) -> ChannelFile:
    """As `read_channels`, but also say what was read, and what is doubtful about it.

    A real array whose values are too large even for a normalised channel is refused.
    """
    options = frequency_hz, user_ports, users, variable, sheet, array_slice
    return _read(path, *options, only_channels=True)


def _read(
    path: str | Path,
    frequency_hz: float | None,
    user_ports: Sequence[int] | None,
    users: int | None,
    variable: str | None,
    sheet: str | None,
    array_slice: str | None,
    only_channels: bool = False,
) -> ChannelFile:
    with reading(path) as file:
        check_has_variables(file, variable)
        source: Array | Sweep
        if file.suffix.lower() in ARRAY_SUFFIXES:
            source, title, notes = _from_workspace(file, variable)
        else:
            source, title, notes = _from_document(file, sheet)
        if isinstance(source, Sweep):
            source = _from_sweep(source, frequency_hz, user_ports, users)
        elif user_ports is not None:
            raise InputError("user ports apply only to a file of S-parameters")
        if array_slice is not None:
            source, title = sliced(source, array_slice), f"the slice {array_slice} of {title}"
        matrix = np.atleast_2d(without_spare_axes(source))
        if matrix.ndim > 2:
            raise InputError(f"{title} {_how_to_slice(source.shape, array_slice)}")
        _check_shape(matrix.shape, title, users)
        channels = complex_array(title, matrix)
        if only_channels and not np.iscomplexobj(matrix) and np.abs(channels).mean() > _MOST_GAIN:
            raise InputError(
                f"{title} is no channel: it has no phase, and runs from {matrix.min():.4g} to "
                f"{matrix.max():.4g}, where a passive gain is below 1. It may hold positions, or "
                "levels in dB. If it is meant as a channel, save it as complex numbers"
                + "".join(f". {note[:-1]}" for note in notes)
            )
    read = f"{title}, as {len(channels)} user(s) x {channels.shape[1]} element(s)"
    return ChannelFile(channels, read, (*_doubts(channels), *notes))


def _from_workspace(path: Path, variable: str | None) -> tuple[Array, str, list[str]]:
    workspace = with_parts_joined(read_workspace(path, variable), variable)
    arrays, notes = workspace.arrays, []
    if variable is None and holds_log(workspace):
        # A channel matrix may have a logical mask or a struct of settings beside it.
        main = workspace.main_matrix()
        if main is None or arrays[main].squeeze().ndim != 2:
            raise InputError(
                "this is a pattern log: `trtc fit` reads it. If it holds channels too, name them "
                f"with --variable; it has {workspace.contents()}"
            )
        notes.append("The file may be a pattern log, which `trtc fit` reads.")
    name = workspace.choose(variable, np.iscomplexobj)
    # Small real arrays beside a complex one are its settings. Any other may be the channel.
    others = [array for other, array in arrays.items() if other != name]
    has_rival = any(a.size > (1 if np.iscomplexobj(a) else arrays[name].size) for a in others)
    is_doubtful = not np.iscomplexobj(arrays[name]) and (others or workspace.unread)
    if is_doubtful or (has_rival and variable is None):
        notes.append(f"The file has {workspace.contents()}. To read another, give --variable.")
    if variable is not None and unit_of(variable) in ("re", "im") and label_of(variable):
        notes.append(f"--variable {label_of(variable)} joins its real and imaginary parts.")
    return arrays[name], "the variable " * bool(name) + workspace.title(name), notes


def _from_document(path: Path, sheet: str | None) -> tuple[Array | Sweep, str, list[str]]:
    document = open_document(path, "channels", sheet)
    if document.kind == "sweep":
        record = only_sweep(document)
        return complex_sweep(record), "the sweep", [*document.notes, *record.notes]
    if document.kind is None and find_header(document.lines, _names_an_angle):
        raise document.wrong_kind("channels")  # an antenna pattern would pass for dB and phase
    try:
        matrix, notes = _from_text(document.text)
    except InputError:
        if document.kind == "channels":
            raise
        raise document.wrong_kind("channels") from None
    return matrix, "the table", [*document.notes, *notes]


def _how_to_slice(shape: tuple[int, ...], given: str | None) -> str:
    if given is not None:
        return f"has the shape {shape_text(shape)}; give one index for all axes but two"
    kept = [axis for axis, length in enumerate(shape) if length != 1]
    first, last = (
        ",".join(":" if axis in pair else "0" for axis in range(len(shape)))
        for pair in (kept[:2], kept[-2:])
    )
    return (
        "has too many axes: a channel's shape is users x elements. Choose one matrix, counting "
        f"from 0, as with --slice {first} or --slice {last}"
    )


def _doubts(channels: ComplexArray) -> Iterator[str]:
    users, elements = channels.shape
    if not channels.imag.any():
        yield (
            "The matrix has no phase, so it may be no channel. If it holds magnitudes, or real "
            "and imaginary parts side by side, these rates are wrong: save complex numbers."
        )
    if (peak := np.abs(channels).max()) > 1:
        yield (
            f"The matrix has gains of up to {20 * np.log10(peak):+.1f} dB, but a passive channel "
            "is below 0 dB. If it is normalised, give --power-dbm and --noise-dbm on that scale."
        )
    if users > elements:
        yield (
            f"The matrix has more users ({users} rows) than elements ({elements} columns). "
            f"If each column is a user, {_AS_COLUMNS}."
        )


def _names_an_angle(names: list[str]) -> bool:
    return any("angle" in words(name) and not label_of(name) for name in names)


def _from_text(text: str) -> tuple[ComplexArray, list[str]]:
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


def _check_shape(shape: tuple[int, ...], title: str, users: int | None) -> None:
    if 0 in shape:
        raise InputError(f"expected users by elements, but {title} has the shape {shape}")
    if users is not None and shape[0] != users:
        hint = f"; choose some with --slice, as in 0:{users},:" if shape[0] > users else ""
        raise InputError(
            f"{title} gives a matrix of {shape_text(shape)}, but a row is needed for each of "
            f"{users} user(s){f'; {_AS_COLUMNS}' if shape[1] == users else hint}"
        )
    try:
        check_limit("users (rows)", shape[0], MAX_USERS)
        check_limit("elements (columns)", shape[1], MAX_ELEMENTS)
    except InputError as error:
        advice = f"Choose some with --slice. Or if each column is a user, {_AS_COLUMNS}"
        raise InputError(f"{error}, in {title}. {advice}") from None


def _from_sweep(
    sweep: Sweep, frequency_hz: float | None, user_ports: Sequence[int] | None, users: int | None
) -> ComplexArray:
    ports = range(1, sweep.port_count + 1)
    if user_ports is None:
        if users is None:
            is_band = frequency_hz is None and np.ptp(sweep.frequency_hz) > 0
            raise InputError(
                f"say which of its {len(ports)} ports are the users, with --user-ports"
                + ", and give the working frequency with --frequency-hz" * bool(is_band)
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


def _from_table(table: Table) -> tuple[ComplexArray, list[str]]:
    names = [words(name) for name in table.names]
    columns = [column for column in range(len(names)) if not _is_label(table, column)]
    units = [unit_of(table.names[column]) for column in columns]
    has_units, has_pairs, strays = any(units), units.count("re") > 1, []
    for column, unit in zip(columns, units, strict=True):
        name = table.names[column]
        is_stray = has_units and not unit and not holds_complex(table, column)
        if (is_stray and not has_pairs) or is_frequency(name) or names[column] in ELEMENT_LABELS:
            raise LineError(
                table.header_line,
                f"column {quoted(name)} is no part of a matrix with a row for each user",
            )
        strays += [column] * is_stray
    columns = sorted(set(columns) - set(strays))
    ignored = listed([table.title(column) for column in strays])
    notes = [f"These columns are no part of a complex number, and were ignored: {ignored}."]
    notes *= bool(strays)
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
        return matrix.T, notes
    if not counts_up(table.cells(0)):
        raise LineError(table.header_line, "the elements must be listed once each, in order")
    return matrix, notes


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
