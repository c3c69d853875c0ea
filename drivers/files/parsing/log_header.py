"""Recognise a pattern log, by the usual names in its header or else by its rows."""

import re

from trtc_hw.drivers.files.parsing.columns import unit_of, words
from trtc_hw.drivers.files.parsing.table import (
    Line,
    find_header,
    header_names,
    split_cells,
    without_comments,
)

READING_WORDS = {"reading", "readings", "value", "s21", "level", "rssi", "rsrp"}
FILE_WORDS = {"file", "filename", "touchstone"}

# In order of preference: a log may number its rows under "code" and spell them under "pattern".
_PATTERN_WORDS = ("pattern", "hex", "bits", "codeword", "code", "config", "configuration", "mask")
_PLURALS = ("patterns", "codewords", "configs", "configurations", "masks")
_PATTERN_NAME = {*_PATTERN_WORDS, *_PLURALS, "states", "bit", "string", "binary", "ris", "surface"}
CLEAR_PATTERN = re.compile(r"(?i)\W{0,2}(0x[\da-f]+|0b[01]+|[01]{8,}|(?=.*[a-f])[\da-f]{8,})\W?")


def find_log_header(lines: list[Line]) -> tuple[int, str] | None:
    """Find a header that has one of the usual names for its patterns."""
    # A note such as "pattern,Hadamard" may come before the header.
    usual = find_header(lines, _names_readings, _is_more_than_a_note, _names_patterns)
    return usual or find_header(lines, _is_more_than_a_note, numbers_too=True)


def has_patterns(lines: list[Line], header: tuple[int, str]) -> bool:
    """Whether a header from `find_log_header` really heads patterns. "code" may mean anything."""
    names = header_names(lines, header)
    column = usual_pattern_column(names) or 0
    if {"pattern", "patterns", "codeword"} & set(words(names[column])):
        return True
    rows = [split_cells(text, header[1]) for _, text in lines[header[0] + 1 : header[0] + 6]]
    cells = [row[column] for row in rows if len(row) > column]
    is_hex = [bool(re.fullmatch(r"(?i)\W*(0x)?[\da-f _]+\W?", cell)) for cell in cells]
    return _names_readings(names) and 2 * sum(is_hex) >= len(is_hex)


def rows_look_like_log(lines: list[Line]) -> bool:
    """Whether most of the last rows have a pattern and something else, whatever the header says."""
    rows = [re.split(r"[\s,;|]+", text.strip()) for _, text in last_rows(lines)]
    found = [len(row) > 1 and any(map(CLEAR_PATTERN.fullmatch, row[:64])) for row in rows]
    return 2 * sum(found) > len(found)


def _is_more_than_a_note(names: list[str]) -> bool:
    return sum(map(bool, names)) > 2 and _names_patterns(names)


def _names_patterns(names: list[str]) -> bool:
    return sum(map(bool, names)) > 1 and usual_pattern_column(names) is not None


def _names_readings(names: list[str]) -> bool:
    known = READING_WORDS | FILE_WORDS
    has_readings = any(unit_of(name) or known & set(words(name)) for name in names)
    return has_readings and _names_patterns(names)


def usual_pattern_column(names: list[str]) -> int | None:
    spelled = [{word for word in words(name) if not word.isdecimal()} for name in names]
    for key in (*_PATTERN_WORDS, *_PLURALS):
        for column, found in enumerate(spelled):
            if key in found and found <= _PATTERN_NAME:
                return column
    return None


def last_rows(lines: list[Line]) -> list[Line]:
    return list(without_comments(lines[-50:]))[-5:]
