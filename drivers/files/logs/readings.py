"""Find a pattern log's readings: in its own columns, or in the sweep files that it names."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path, PureWindowsPath

import numpy as np

from trtc_hw.drivers.files.kinds import Document, open_document
from trtc_hw.drivers.files.logs.layout import (
    FILE_NAME,
    SKIP_ADVICE,
    LogLayout,
    columns_of,
    find_columns,
)
from trtc_hw.drivers.files.logs.rows import ANGLE_JITTER_DEG, column_values, lines_text
from trtc_hw.drivers.files.logs.traces import is_reading, with_traces_reduced
from trtc_hw.drivers.files.parsing.columns import (
    PHASE_UNITS,
    ColumnGroup,
    Signal,
    group_columns,
    holds_complex,
    label_of,
    read_groups,
    unit_of,
    words,
)
from trtc_hw.drivers.files.parsing.log_header import READING_WORDS
from trtc_hw.drivers.files.parsing.table import Table
from trtc_hw.drivers.files.parsing.text import LineError, UnitError, on_line, quoted, reading
from trtc_hw.drivers.files.sweep_files import only_sweep
from trtc_hw.drivers.files.sweeps.spectrum import parse_spectrum
from trtc_hw.drivers.files.sweeps.sweep import frequency_text, parameter_in, working_frequency_hz
from trtc_hw.errors import InputError

# A comment of this word alone: in a sentence it may mean anything, as in "not simulated".
SIMULATED = re.compile(r'^[ \t"]*[#!%][^\w\n]*simulated[^\w\n]*$', re.IGNORECASE | re.MULTILINE)
UNITS_HELP = "dbm, dbw, w, mw, uw, db, mag or complex; or a pair: re,im or db,deg or mag,rad"

_SINGLE_UNITS = {"dbm", "dbw", "w", "mw", "uw", "\u00b5w", "nw", "pw", "db", "mag"}
_UNIT_PAIRS = [{"re", "im"}, *({size, phase} for size in ("db", "mag") for phase in ("deg", "rad"))]
# Columns with these words record the set-up, though they have a unit.
SETTING_WORDS = {"tx", "source", "noise", "temp", "temperature", "attenuation", "snr", "std"}
SETTING_WORDS |= {"azimuth", "generator", "stdev", "variance"}
_SWEEP_FILE = re.compile(r".+\.(s\d+p|ts|csv|cti|citi|xlsx?|dat|txt)", re.IGNORECASE)
_ENOUGH_ROWS = 8  # to judge a column by how its values change
_NAME_THE_READINGS = f"--reading-column chooses the readings, and --unit their unit ({UNITS_HELP})"


@dataclass(frozen=True)
class ReadingColumns:
    """Where a log's readings are: in `groups` of columns, or else in the files of `files`."""

    groups: list[ColumnGroup] = field(default_factory=list)
    files: list[int] = field(default_factory=list)
    angles: list[int] = field(default_factory=list)  # named like phases, but hold directions
    unchosen: list[int] = field(default_factory=list)  # readings that the user did not ask for
    notes: list[str] = field(default_factory=list)

    @property
    def numbers(self) -> list[int]:
        return [column for _, units in self.groups for column in units.values()]


@dataclass(frozen=True)
class Readings:
    signals: list[Signal]
    parameters: list[str | None]  # each signal's S-parameter, where the log gives it
    frequency_hz: float | None
    simulated: bool = False
    notes: tuple[str, ...] = ()
    may_be_db: bool = False


def find_readings(table: Table, free: Sequence[int], layout: LogLayout) -> ReadingColumns:
    """Take the columns that `layout` names, or else choose among the `free` ones by name."""
    named = find_columns(table, layout.reading_columns, "--reading-column")
    if len(set(named)) < len(named):
        raise InputError("--reading-column names the same column twice")
    found = _find_by_name(table, [column for column in free if any(table.cells(column))])
    if named and all(any(map(FILE_NAME.fullmatch, table.cells(column))) for column in named):
        return ReadingColumns(files=named, unchosen=found.numbers)
    if named:
        return ReadingColumns(_groups_as_named(table, named, layout.unit), unchosen=found.numbers)
    if layout.unit is not None:
        worded = [column for column in free if READING_WORDS & set(words(table.names[column]))]
        if columns := sorted(found.numbers) or worded:
            return ReadingColumns(
                _groups_as_named(table, columns, layout.unit), angles=found.angles
            )
    if found.groups:
        return found
    files = [column for column in free if any(map(_SWEEP_FILE.fullmatch, table.cells(column)))]
    if not files:
        raise LineError(
            table.header_line,
            "there are no readings under names such as re and im, db and deg, power_dbm or file. "
            f"{_NAME_THE_READINGS}. {columns_of(table)}",
        )
    return ReadingColumns(files=files)


def _groups_as_named(table: Table, columns: list[int], unit: str | None) -> list[ColumnGroup]:
    if unit is None:
        for column in columns:
            if not unit_of(table.names[column]) and not holds_complex(table, column):
                fault = f"column {table.title(column)} has no unit; give --unit ({UNITS_HELP})"
                raise LineError(table.header_line, fault + _also_unreadable(table, columns))
        return group_columns(table.names, columns)
    units = _parse_units(unit)
    if len(columns) % len(units):
        raise InputError(f"--unit {unit} needs two columns for each user from --reading-column")
    groups: list[ColumnGroup] = []
    for start in range(0, len(columns), len(units)):
        label = label_of(table.names[columns[start]])
        groups.append((label, dict(zip(units, columns[start:], strict=False))))
    return groups


def _also_unreadable(table: Table, columns: list[int]) -> str:
    """The rows that would be refused next, once the unit is settled."""
    rows = zip(table.lines, table.rows, strict=True)
    lost = [line for line, row in rows if not all(is_reading(row[c]) for c in columns)]
    return f".\nAlso, there is no reading on {lines_text(lost)}. {SKIP_ADVICE}" * bool(lost)


def _parse_units(text: str) -> list[str | None]:
    if text.strip().lower() == "complex":
        return [None]
    units = [unit_of(part) for part in re.split("[,/]", text)]
    is_single = len(units) == 1 and units[0] in _SINGLE_UNITS
    if not is_single and not (len(units) == 2 and set(units) in _UNIT_PAIRS):
        raise InputError(f"--unit takes {UNITS_HELP}; not {text!r}")
    return units


def _find_by_name(table: Table, free: list[int]) -> ReadingColumns:
    columns = [
        column
        for column in free
        if not SETTING_WORDS & set(words(table.names[column]))
        and (unit_of(table.names[column]) or holds_complex(table, column))
    ]
    levels = [c for c in columns if unit_of(table.names[c]) in (*_SINGLE_UNITS, "power")]
    counts = {column: len(set(table.cells(column))) for column in columns}
    phases = [column for column in columns if unit_of(table.names[column]) in PHASE_UNITS]
    varied = max((counts[column] for column in columns if column not in phases), default=0)
    # A level that never changes, beside readings that do, is a setting such as a reference level.
    is_long = len(table.rows) >= _ENOUGH_ROWS
    settings = [column for column in levels if is_long and counts[column] == 1 < varied]
    angles = [column for column in phases if _is_direction(table, column, varied)]
    notes = [
        f"Column {table.title(column)} never changes, so it was not read as a phase."
        for column in angles
        if counts[column] == 1 and levels and "phase" in words(table.names[column])
    ]
    groups = []
    for label, units in group_columns(
        table.names, [c for c in columns if c not in settings + angles]
    ):
        has_ratio = any(unit in units for unit in ("db", "mag", "re", "im"))
        for unit in [unit for unit in PHASE_UNITS if unit in units]:
            column, name = units[unit], table.names[units[unit]]
            # With no ratio beside it, an angle is a direction and a "Ref phase" is no reading.
            if not has_ratio and ("phase" not in words(name) or (label and len(units) == 1)):
                del units[unit]
            elif _names_angle(name):
                notes.append(
                    f"Column {table.title(column)} was read as a phase. If it is a direction, "
                    "give it to --where or --ignore-column."
                )
        if units:
            groups.append((label, units))
    return ReadingColumns(groups, angles=angles, notes=notes)


def _names_angle(name: str) -> bool:
    """Whether the name may mean either a phase or a direction."""
    found = set(words(name))
    return bool({"angle", "ang"} & found) and "phase" not in found and not parameter_in(name)


def _is_direction(table: Table, column: int, reading_values: int) -> bool:
    """Whether a column in degrees behaves like a positioner. A phase changes with each pattern.

    `reading_values` is the number of different values in the log's most varied reading.
    """
    values = column_values(table, column)
    if values is None or len(values) < _ENOUGH_ROWS:
        return False
    count = len(np.unique(values))
    if count == 1 < reading_values or 4 * count <= min(reading_values, 16):
        return True
    if not _names_angle(table.names[column]):
        return False
    in_radians = unit_of(table.names[column]) == "rad" or np.abs(values).max() < 7
    steps_deg = np.abs(np.diff(np.degrees(values) if in_radians else values))
    # A positioner stands still or turns in equal steps, or visits a few places in any order.
    is_regular = np.mean(np.abs(steps_deg - np.median(steps_deg)) <= ANGLE_JITTER_DEG) > 0.6
    return bool(is_regular) or 4 * count <= min(reading_values, 150)


def read_columns(
    table: Table, groups: list[ColumnGroup], layout: LogLayout, frequency_hz: float | None
) -> Readings:
    try:
        table, notes = with_traces_reduced(table, groups, layout.trace_point)
        signals = read_groups(table, groups)
    except UnitError as error:
        fault = f"{error.message}. Or leave the file as it is: {_NAME_THE_READINGS}"
        columns = [column for _, units in groups for column in units.values()]
        raise LineError(error.line, fault + _also_unreadable(table, columns)) from None
    except LineError as error:
        raise LineError(error.line, f"{error.message}. {SKIP_ADVICE}") from None
    parameters = [_parameter_of(table.names[signal.columns[0]]) for signal in signals]
    # "Magnitude" and "amplitude" say nothing of the scale, and a linear ratio is seldom above 1.
    names = [table.names[units["mag"]] for _, units in groups if "mag" in units and len(units) < 3]
    is_vague = len(names) == len(groups) and not any("lin" in name.lower() for name in names)
    peak = max(np.abs(signal.values).max() for signal in signals)
    may_be_db = bool(is_vague and layout.unit is None and 1 < peak <= 300)
    return Readings(signals, parameters, frequency_hz, notes=tuple(notes), may_be_db=may_be_db)


def _parameter_of(name: str) -> str | None:
    # Whole words only, or "pos21_dbm" would be S21.
    found = re.search(
        r"(?i)(?<![a-z\d])s\d+([_,]\d+)?", " ".join(re.split(r"(?i)^(?:re|im)", name))
    )
    return parameter_in(found[0]) if found else None


def check_one_kind(signals: list[Signal], users: Sequence[str], line: int) -> None:
    for fault, has_it in (
        ("has no phase", [not signal.has_phase for signal in signals]),
        ("is a power and not a ratio", [signal.in_watts for signal in signals]),
    ):
        if any(has_it) and not all(has_it):
            user = quoted(users[has_it.index(True)])
            advice = "choose readings of one kind with --reading-column"
            raise LineError(line, f"{user} {fault}, unlike others; {advice}")


def read_files(
    table: Table,
    columns: list[int],
    folder: Path,
    parameters: Sequence[str],
    frequency_hz: float | None,
) -> Readings:
    """Read the file that each row names, in each of `columns`.

    Each of `parameters` is one user in a sweep. A spectrum analyser's trace is of one user.
    """
    if isinstance(parameters, str) or not parameters:
        raise InputError("parameters must be a list of one or more names, such as ['S21']")
    signals, simulated = [], False
    notes: dict[str, None] = {}  # each note once, in order
    for column in columns:
        rows: list[list[Signal]] = []
        for line, name in zip(table.lines, table.cells(column), strict=True):
            with on_line(line), reading(_locate(folder, name)) as file:
                document = open_document(file, "sweep")
                simulated = simulated or bool(SIMULATED.search(document.text))
                found, frequency_hz, file_notes = _read_file(document, parameters, frequency_hz)
                notes |= dict.fromkeys(file_notes)
                rows.append(found)
                if found[0].in_watts != rows[0][0].in_watts:
                    raise InputError("only some of the files are spectrum analyser traces")
                if [one.has_phase for one in found] != [one.has_phase for one in rows[0]]:
                    raise InputError("only some of the files have a phase")
        for user in zip(*rows, strict=True):
            signals.append(
                replace(user[0], values=np.hstack([s.values for s in user]), columns=(column,))
            )
    read = [parameter_in(signal.label) for signal in signals]
    if len(columns) > 1:
        signals = [
            replace(one, label=f"{table.names[one.columns[0]]} {one.label}".strip())
            for one in signals
        ]
    return Readings(signals, read, frequency_hz, simulated, tuple(notes))


def _read_file(
    document: Document, parameters: Sequence[str], frequency_hz: float | None
) -> tuple[list[Signal], float, Sequence[str]]:
    """Return each user's one value, the working frequency, and notes."""
    if document.kind == "spectrum":
        spectrum = parse_spectrum(document.text, document.lines)
        frequency_hz = working_frequency_hz(spectrum.frequency_hz, frequency_hz)
        power_w = spectrum.tone_w(frequency_hz)
        how = "as its mean power at" if spectrum.is_zero_span else "at its peak next to"
        notes = [f"Each trace was read {how} {frequency_text(frequency_hz)}."]
        if not spectrum.is_zero_span and spectrum.power_w.max() > 100 * power_w:
            notes.append(
                "Some traces are over 20 dB stronger at another frequency. If the source is "
                "there, correct the working frequency."
            )
        signal = Signal("", np.sqrt([power_w + 0j]), False, (), in_watts=True)
        return [signal], frequency_hz, notes
    record = only_sweep(document)
    frequency_hz = working_frequency_hz(record.sweep.frequency_hz, frequency_hz)
    record.sweep.check_covers(frequency_hz)
    try:
        values = [record.sweep.at(one, frequency_hz) for one in parameters]
    except InputError as error:
        raise InputError(f"{error}. Choose what to read with --parameter") from None
    signals = [
        Signal(name, np.array([value]), parameter_in(name) not in record.phaseless, ())
        for name, value in zip(parameters, values, strict=True)
    ]
    return signals, frequency_hz, record.notes


def _locate(folder: Path, name: str) -> Path:
    """Find a file that the log names, perhaps on Windows: with backslashes, in any letter case."""
    if not name:
        raise InputError(f"the file name is missing. {SKIP_ADVICE}")
    path = folder / name.replace("\\", "/")
    try:
        if path.exists():
            return path
        found = folder
        for part in PureWindowsPath(name).parts:
            (found,) = (entry for entry in found.iterdir() if entry.name.lower() == part.lower())
    except (OSError, ValueError):  # none or several: reading `path` then says what is wrong
        return path
    return found
