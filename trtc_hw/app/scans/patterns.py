"""Patterns as users give them: in hex or bits, by name, in a file, or as arrays of states."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from trtc_hw.app.bench import Bench
from trtc_hw.arrays import IntArray, int_array
from trtc_hw.drivers.files import LogLayout
from trtc_hw.drivers.files.kinds import Document, open_document
from trtc_hw.drivers.files.logs.arrays import read_pattern_array
from trtc_hw.drivers.files.logs.layout import (
    declared_states,
    find_named_header,
    log_table,
    pattern_columns,
)
from trtc_hw.drivers.files.logs.patterns import (
    bits_per_element,
    format_patterns,
    parse_patterns,
    parse_states,
)
from trtc_hw.drivers.files.parsing.columns import words
from trtc_hw.drivers.files.parsing.log_header import usual_pattern_column
from trtc_hw.drivers.files.parsing.table import without_comments
from trtc_hw.drivers.files.parsing.text import LineError, on_line, quoted, reading
from trtc_hw.errors import InputError

# A pattern's text, the path of a file of patterns, or an array of states.
PatternSource = str | Path | ArrayLike

PRESETS = ("none", "all", "checker")  # the names that take no number
NAMES = "none, all, checker, row:R, column:C, cell:N or cell:R,C"
_NAME = re.compile(
    r"(none|all|checker|row|column|cell)(?:[: ](\d{1,9}(?:,\d{1,9})?))?(?:=(\d{1,9}))?"
)
_NUMBER = re.compile(r"!?0x\w*|[\da-f _]+|\[.*\]")
_MOST_QUOTED = 260  # characters of a path, in a message
_ARRAY_SUFFIXES = (".npy", ".npz", ".mat")


@dataclass(frozen=True, eq=False)
class PatternList:
    names: tuple[str, ...]
    states: IntArray  # patterns x elements


def pattern_text(states: IntArray, state_count: int) -> str:
    """One pattern as a pattern log spells it: in hex, or in bits if they fill no whole digit."""
    return format_patterns(np.reshape(states, (1, -1)), state_count)[0]


def spelled_pattern(text: str, bench: Bench) -> IntArray:
    """The states (by element) of a pattern in hex or bits, or of a name. No file is opened."""
    text = text.strip()
    if name := _NAME.fullmatch(text.lower()):
        return _named(name, bench)
    if not _NUMBER.fullmatch(text.lower()):
        raise InputError(f"{quoted(text)} is no pattern: give {_forms(bench)}, or one of {NAMES}")
    try:
        states = _numbers([text], [1], bench)
    except LineError as error:
        raise InputError(error.message) from None
    return _checked(PatternList((text,), states), bench).states[0, :]


def one_pattern(source: PatternSource, bench: Bench) -> IntArray:
    """The states (by element) of a source that holds one pattern."""
    states = read_patterns(source, bench).states
    if len(states) > 1:
        whose = source if isinstance(source, str | Path) else "the array"
        raise InputError(
            f"{whose} holds {len(states)} patterns, but only one can be held; "
            "`trtc scan --patterns` steps through a list"
        )
    return states[0, :]


def read_patterns(source: PatternSource, bench: Bench) -> PatternList:
    """The patterns of a source, checked against the panel. A name goes before a file so named."""
    if not isinstance(source, str | Path):
        return _checked(_of_array(source, bench), bench)
    if isinstance(source, str):
        text = source.strip().lower()
        # Unlike Path.exists, this takes a long pattern without an error.
        is_file = os.path.exists(source)  # noqa: PTH110
        if _NAME.fullmatch(text) or (_NUMBER.fullmatch(text) and not is_file):
            return PatternList((source.strip(),), spelled_pattern(source, bench)[None])
        if not is_file:
            raise InputError(
                f"{source[:_MOST_QUOTED]!r} is neither a file nor a pattern: give {_forms(bench)}, "
                f"or one of {NAMES}"
            )
    with reading(source) as path:
        if path.suffix.lower() in _ARRAY_SUFFIXES:
            return _checked(_of_array(read_pattern_array(path), bench), bench)
        return _checked(_of_document(open_document(path, "pattern_log"), bench), bench)


def _named(name: re.Match[str], bench: Bench) -> IntArray:
    """The named cells' tiles in state 1, or the state after "=", and the others in state 0."""
    panel, kind = bench.settings.surface, name[1]
    numbers = [int(number) for number in name[2].split(",")] if name[2] else []
    element = np.arange(panel.elements)
    row, column = np.divmod(element, panel.columns)
    axes = {"row": [row], "column": [column], "cell": [row, column] if numbers[1:] else [element]}
    counted = axes.get(kind, [])
    if len(numbers) != len(counted):
        raise InputError(f"{name[0]!r} is no pattern: the names are {NAMES}")
    chosen = np.full(panel.elements, kind != "none")
    if kind == "checker":
        chosen = (row // panel.tile_rows + column // panel.tile_columns) % 2 == 0
    for number, values in zip(numbers, counted, strict=True):
        chosen &= values == number
    if counted and not chosen.any():
        raise InputError(
            f"{name[0]!r} is not on this panel of {panel.rows} rows and {panel.columns} columns; "
            "rows, columns and cells count from 0"
        )
    state = int(name[3] or 1)
    _check_state(state, repr(name[0]), bench)
    return np.asarray(state * np.isin(panel.tiles, panel.tiles[chosen]))


def _of_array(value: ArrayLike, bench: Bench) -> PatternList:
    panel, states = bench.settings.surface, int_array("the patterns", value)
    shapes = (panel.rows, panel.columns), (panel.elements,)
    if not states.size or not (states.shape in shapes or states.shape[1:] in shapes):
        raise InputError(
            f"a pattern of this panel has {panel.elements} states, or {panel.rows} rows of "
            f"{panel.columns}, but the array's shape is {states.shape}"
        )
    return _numbered(states.reshape(-1, panel.elements))


def _of_document(document: Document, bench: Bench) -> PatternList:
    """A table with a column of patterns, grids of states, or one pattern on each line."""
    if find_named_header(document.lines, LogLayout()) is not None:
        return _of_table(document, bench)
    # A spreadsheet adds quotes, and separators for its empty cells.
    lines = [
        (line, plain)
        for line, text in without_comments(document.lines)
        if (plain := text.replace('"', "").rstrip(",; \t").strip())
    ]
    if lines and usual_pattern_column([lines[0][1]]) is not None:  # the header of a lone column
        lines = lines[1:]
    if not lines:
        raise InputError("the file holds no pattern")
    panel, numbers = bench.settings.surface, [line for line, _ in lines]
    rows = [re.split(r"[\s,;]+", text) for _, text in lines]
    if all(re.fullmatch(r"\d(\.0*(e\+00)?)?|[1-9]\d", cell) for cell in rows[0]) and rows[0][1:]:
        rows = [[cell.removesuffix("e+00") for cell in row] for row in rows]  # numpy.savetxt
        width = panel.columns if len(rows[0]) == panel.columns else panel.elements
        try:
            states = parse_states(rows, numbers, elements=width, states=bench.cell.state_count)
        except LineError as error:
            raise _plain(error, bench) from None
        if states.size % panel.elements:
            raise InputError(f"its {len(rows)} rows do not make whole grids of {panel.rows} rows")
        return _numbered(states.reshape(-1, panel.elements))
    return _of_texts([text for _, text in lines], numbers, bench)


def _of_table(document: Document, bench: Bench) -> PatternList:
    table = log_table(document.lines, None, LogLayout(), document.is_sheet)
    column = pattern_columns(table, LogLayout())[0]
    declared, count = declared_states(table.names[column]), bench.cell.state_count
    if declared not in (None, count):
        fault = f"these patterns are for cells of {declared} states, but the bench's have {count}"
        raise LineError(table.header_line, fault)
    labels = [c for c, name in enumerate(table.names) if words(name) in (["name"], ["label"])]
    if labels:  # A scan's own log has each named pattern once for each angle.
        keys = list(zip(table.cells(column), table.cells(labels[0]), strict=True))
        first = {key: row for row, key in reversed(list(enumerate(keys)))}
        table = table.select(sorted(first.values()))
    found = _of_texts(table.cells(column), table.lines, bench)
    if not labels:
        return found
    names = zip(table.cells(labels[0]), found.names, strict=True)
    return PatternList(tuple(given or default for given, default in names), found.states)


def _of_texts(texts: list[str], lines: list[int], bench: Bench) -> PatternList:
    """Numbers with no prefix are parsed together, since only all of them show their notation.

    The others are parsed singly, or a short one would pass for having lost its leading zeros.
    """
    states = np.zeros((len(texts), bench.settings.surface.elements), dtype=np.int64)
    names, spelled = list(_numbered(states).names), []
    # In a column of bare hex, "0b11" is four digits.
    prefixed = all(re.match(r"\W*0[bx]", text.lower()) or _NAME.match(text) for text in texts)
    for row, text in enumerate(texts):
        if name := _NAME.fullmatch(text.lower()):
            with on_line(lines[row]):
                states[row], names[row] = _named(name, bench), text
        elif re.match(r"\W*0x", text.lower()) or (prefixed and text.lower().startswith("0b")):
            states[row] = _numbers([text], [lines[row]], bench)[0]
        else:
            spelled.append(row)
    if spelled:
        states[spelled] = _numbers([texts[r] for r in spelled], [lines[r] for r in spelled], bench)
    return PatternList(tuple(names), states)


def _numbers(texts: list[str], lines: list[int], bench: Bench) -> IntArray:
    elements, count = bench.settings.surface.elements, bench.cell.state_count
    try:
        return parse_patterns(texts, lines, elements=elements, states=count, form=None)
    except LineError as error:
        raise _plain(error, bench) from None


def _plain(error: LineError, bench: Bench) -> LineError:
    """The log reader's fault, without its advice, which names options of `trtc fit`."""
    fault = re.split(r"[;:.] ", error.message)[0]
    return LineError(error.line, f"{fault}; give {_forms(bench)}")


def _forms(bench: Bench) -> str:
    elements, count = bench.settings.surface.elements, bench.cell.state_count
    bits = elements * bits_per_element(count)
    return (
        f"0x and {-(-bits // 4)} hex digit(s), or 0b and {bits} bit(s), for this panel's "
        f"{elements} cells of {count} states"
    )


def _numbered(states: IntArray) -> PatternList:
    return PatternList(tuple(f"pattern {row}" for row in range(len(states))), states)


def _checked(patterns: PatternList, bench: Bench) -> PatternList:
    tiles = bench.settings.surface.tiles
    first_of_tile = np.unique(tiles, return_index=True)[1][tiles]
    for name, states in zip(patterns.names, patterns.states, strict=True):
        for state in (states.min(), states.max()):
            _check_state(int(state), quoted(name), bench)
        if (split := states != states[first_of_tile]).any():
            element = split.argmax()
            raise InputError(
                f"{quoted(name)} puts elements {first_of_tile[element]} and {element} in different "
                "states, but they are in one tile, and switch together"
            )
    return patterns


def _check_state(state: int, whose: str, bench: Bench) -> None:
    count = bench.cell.state_count
    if not 0 <= state < count:
        raise InputError(f"{whose} has the state {state}, but the cell's are 0 to {count - 1}")
