"""Find the separator, the header and the rows of a table in a text file."""

import csv
import re
import unicodedata
from bisect import bisect
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import accumulate

import numpy as np

from trtc_hw.arrays import ComplexArray, FloatArray
from trtc_hw.drivers.files.parsing.numerals import (
    check_last_number,
    is_imaginary,
    is_number,
    parse_complex,
    parse_reals,
)
from trtc_hw.drivers.files.parsing.text import LineError, RowError, on_line, quoted
from trtc_hw.errors import InputError
from trtc_hw.limits import check_limit

Line = tuple[int, str]  # its number, from 1, and its text
# Gets the column names and the row count, to refuse a table before its rows are parsed.
SizeCheck = Callable[[list[str], int], None]

MAX_LINES = 2_000_000
MAX_LINE_CHARACTERS = 4_000_000  # the most elements, as complex numbers at full precision

SEPARATORS = ("\t", ";", ",", "|", " ")
PLAIN_BRACKETS = str.maketrans("\uff08\uff09\uff3b\uff3d", "()[]")  # from East Asian keyboards
_COMMENT_MARKS = "#!%"
_HEADER_SEARCH_LINES = 500
_HEADER_SEARCH_CHARACTERS = 500_000
# A spreadsheet's error, or a pattern logged as the OpenSourceRIS command that set it.
_NOT_A_COMMENT = re.compile(r"#(N/A|NV|NUM!|REF!|VALUE!|NAME\?|DIV/0!|##)|!0[xX]")
_FILLING = ' \t\xa0,;"'
_UNIT_CELL = re.compile(r"[(\[][^\d]*[)\]]|[kmg]?hz|dbm?|m?w|deg|rad|\u00b0|-?", re.IGNORECASE)
_MEANT_AS_NUMBER = re.compile(r"\(?[+-]?(nan|inf\b|[ij]$|[\d.,]+([e+-].*[ij]|\)$))|n/a$|#")
_WORD = re.compile(r"[^\W\d_eEiIjJ]")  # a letter that no number has
_LIST = re.compile(r"(?<![^\s,])\[[-+\d.,eE ]+\]")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


@dataclass(frozen=True)
class Table:
    """Rows of equal length, and the line number of each. Without a header, `names` are empty."""

    names: list[str]
    header_line: int
    rows: list[list[str]]
    lines: list[int]
    commented_rows: tuple[int, ...] = ()  # the lines of comments that look like rows

    def title(self, column: int) -> str:
        """A column's name for a message, or its number from 1 if it has no name."""
        return quoted(self.names[column]) if self.names[column] else str(column + 1)

    def select(self, rows: Iterable[int]) -> "Table":
        kept = list(rows)
        return replace(self, rows=[self.rows[i] for i in kept], lines=[self.lines[i] for i in kept])

    def cells(self, column: int) -> list[str]:
        return [row[column] for row in self.rows]

    def reals(self, column: int) -> FloatArray:
        try:
            return np.array(parse_reals(self.cells(column)))
        except InputError:
            return np.array(self._parse(column, lambda text: parse_reals([text])[0])).real

    def complexes(self, column: int) -> ComplexArray:
        return np.array(self._parse(column, parse_complex))

    def _parse(self, column: int, parse: Callable[[str], complex]) -> list[complex]:
        values: list[complex] = []
        try:
            for row in self.rows:
                values.append(parse(row[column]))
        except InputError as error:
            name = self.title(column)
            raise LineError(self.lines[len(values)], f"in column {name}, {error}") from None
        return values

    def check_decimal_marks(self, columns: Iterable[int]) -> None:
        """Refuse 5,400 among numbers with decimal points, and 5.400 among decimal commas."""
        chosen = list(columns)
        joined = "".join("".join(self.cells(column)) for column in chosen)
        if "," not in joined or "." not in joined:
            return
        rarer = min(",.", key=joined.count)
        for line, row in zip(self.lines, self.rows, strict=True):
            for cell in (row[column] for column in chosen):
                if rarer in cell and _GROUPED.fullmatch(cell):
                    raise LineError(
                        line,
                        f"{quoted(cell)} is ambiguous, since the file has both decimal points "
                        "and commas; save it without thousands separators",
                    )


def numbered_lines(text: str) -> list[Line]:
    """Number the lines, drop the blank ones, and join those that a quoted cell spans."""
    check_limit("lines", text.count("\n"), MAX_LINES)
    lines = text.split("\n")
    check_limit("characters in a line", max(map(len, lines)), MAX_LINE_CHARACTERS)
    for index, line in enumerate(lines if '"' in text else ()):
        if _has_open_quote(line) and not _is_comment(line):
            following = range(index + 1, min(index + 20, len(lines)))
            end = next((other for other in following if lines[other].count('"') % 2), index)
            lines[index : end + 1] = [" ".join(lines[index : end + 1])] + [""] * (end - index)
    return [(index + 1, line) for index, line in enumerate(lines) if line.strip(_FILLING)]


def open_line(text: str) -> int | None:
    """The number of the last line if nothing ends its last value, as when a file is cut short."""
    return None if text[-1].isspace() else text.count("\n") + 1


def opening(lines: list[Line]) -> list[Line]:
    """The first lines, among which a header may be."""
    first = lines[:_HEADER_SEARCH_LINES]
    ends = list(accumulate(len(text) for _, text in first))
    return first[: bisect(ends, _HEADER_SEARCH_CHARACTERS)]


def find_header(
    lines: list[Line], *tests: Callable[[list[str]], bool], numbers_too: bool = False
) -> tuple[int, str] | None:
    """The index in `lines` of the header, and its separator. Each of `tests` is tried in turn.

    `numbers_too` allows a number as the second name, which otherwise marks a row or a setting.
    """
    # Rows of numbers are skipped first, since splitting them takes most of the time.
    worded = [(index, text) for index, (_, text) in enumerate(opening(lines)) if _WORD.search(text)]
    for is_header in tests:
        for index, text in worded:
            for separator in SEPARATORS:
                names = _names(text, separator)
                if len(names) < 2:
                    continue
                if is_number(names[1]) and not names[1].isalpha() and not numbers_too:
                    continue
                if is_header(names) and _heads_rows(lines, index, separator, names):
                    return index, separator
    return None


def _heads_rows(lines: list[Line], index: int, separator: str, names: list[str]) -> bool:
    """Whether the next row fits these names. A title with the same words fails this test."""
    below = next(without_comments(lines[index + 1 : index + _HEADER_SEARCH_LINES]), None)
    if below is None:
        return True
    cells = split_cells(below[1], separator)
    if separator == " " and not re.search(r"(?<!\S)\W?\d|\.\w", below[1]):  # no number or file
        return False
    if _is_comment(lines[index][1]) and not any(is_number(c) and not c.isalpha() for c in cells):
        return False
    if separator == " ":
        return len(cells) == len(names) and not re.search(r"[;|]|\D,|,\D", below[1])
    return len(cells) > 1 or not any(other in below[1].strip() for other in SEPARATORS[:3])


def header_names(lines: list[Line], header: tuple[int, str]) -> list[str]:
    index, separator = header
    return trimmed(_names(lines[index][1], separator))


def table_below(
    lines: list[Line],
    header: tuple[int, str],
    last_open: int | None,
    check_size: SizeCheck | None = None,
    *,
    keep_unnamed: bool = False,
    blank_damaged: bool = False,
) -> Table:
    """Parse the table under a header from `find_header`. `last_open` is from `open_line`.

    `keep_unnamed` allows values to the right of the last named column, as in a workbook.
    `blank_damaged` empties the rows that are cut short or too long, instead of refusing them.
    """
    index, separator = header
    names, below = header_names(lines, header), lines[index + 1 :]
    if keep_unnamed:
        names = _names(lines[index][1], separator)
    if below and _is_units(units := split_cells(below[0][1], separator)):
        named = zip(names, units + [""] * len(names), strict=False)
        names, below = [f"{name} {unit}".strip() for name, unit in named], below[1:]
    if check_size:
        check_size(names, sum(1 for _ in without_comments(below)))
    return _table(names, lines[index][0], below, separator, last_open, blank_damaged)


def table_without_header(
    lines: list[Line],
    separator: str,
    last_open: int | None,
    check_size: SizeCheck,
    *,
    blank_damaged: bool = False,
) -> Table:
    """Parse a table whose first row is the first of `lines`."""
    names = [""] * len(trimmed(split_cells(lines[0][1], separator)))
    check_size(names, sum(1 for _ in without_comments(lines)))
    return _table(names, lines[0][0], lines, separator, last_open, blank_damaged)


def table_named(
    names: list[str], header_line: int, rows: list[Line], last_open: int | None
) -> Table:
    """Parse rows of numbers whose columns the caller has named."""
    return _table(names, header_line, rows, separator_of(rows), last_open, False)


def separator_of(rows: list[Line]) -> str:
    """The separator that makes the most numbers of the last rows."""
    sample = [text[:4000] for _, text in rows[-5:]]
    return max(SEPARATORS, key=lambda choice: _fit(sample, choice))


def table_of_numbers(text: str, check_size: SizeCheck) -> Table:
    """Parse a table whose header is optional. The rows of numbers decide the separator."""
    lines = numbered_lines(text)
    content = list(without_comments(lines))
    separator = separator_of(content)
    early = content[:_HEADER_SEARCH_LINES]
    first = next((line for line in early if _is_data(split_cells(line[1][:4000], separator))), None)
    if first is None:
        raise LineError(
            early[-1][0] if early else 1,
            "there are no rows of numbers up to here: the file is cut short, or of another kind",
        )
    start = lines.index(first)
    cells = trimmed(split_cells(first[1], separator))
    if _counts_columns(cells) and first != content[-1]:
        return table_below(lines, (start, separator), open_line(text), check_size)
    above = start - 1
    if above > 0 and _is_units(split_cells(lines[above][1], separator)):
        above -= 1
    if above >= 0:
        width = len(header_names(lines, (above, separator)))
        if len(cells) <= width <= len(split_cells(first[1], separator)):
            return table_below(lines, (above, separator), open_line(text), check_size)
    return table_without_header(lines[start:], separator, open_line(text), check_size)


def counts_up(cells: list[str]) -> bool:
    """Whether the cells are 0, 1, 2... or 1, 2, 3..., perhaps written as 0.0, 1.0..."""
    plain = [re.sub(r"[.,]0+$", "", cell) for cell in cells]
    return any(plain == [str(n + first) for n in range(len(cells))] for first in (0, 1))


def _counts_columns(cells: list[str]) -> bool:
    """Whether this row is the header that pandas gives to unnamed columns."""
    numbers = cells if is_number(cells[0]) else cells[1:]
    is_whole = all(map(str.isdecimal, numbers))
    return len(numbers) > 1 and is_whole and counts_up(numbers) and cells[0] != "1"


def _fit(sample: list[str], separator: str) -> tuple[float, int]:
    """Score a separator: the share of cells that are numbers, then the number of cells."""
    cells = [cell for line in sample for cell in split_cells(line, separator)[:50] if cell]
    return sum(map(is_number, cells)) / max(len(cells), 1), len(cells)


def _is_data(cells: list[str]) -> bool:
    """Whether a row holds data. Damaged cells count, so that the row is not taken for a title."""
    filled = [cell.lower() for cell in cells if cell]
    numbers = [cell for cell in filled if is_number(cell) and not cell.isalpha()]
    if any(map(is_imaginary, numbers)) or 2 * len(numbers) > len(filled):
        return True
    damaged = [cell for cell in filled if not is_number(cell) or cell.isalpha()]
    meant = len(numbers) + sum(bool(_MEANT_AS_NUMBER.match(cell)) for cell in damaged)
    return 2 * meant > len(filled)


def _is_units(cells: list[str]) -> bool:
    return any(cells) and all(_UNIT_CELL.fullmatch(cell) for cell in cells)


def _has_open_quote(text: str) -> bool:
    return text.count('"') % 2 == 1 and text[: text.rindex('"')][-1:] in ",;\t"


def _table(
    names: list[str],
    header_line: int,
    lines: list[Line],
    separator: str,
    last_open: int | None,
    blank_damaged: bool,
) -> Table:
    rows, numbers, header = [], [], trimmed(names)
    for number, text in without_comments(lines):
        with on_line(number):
            cells = split_cells(text, separator, strict=not blank_damaged)
        if trimmed(cells) != header:  # logs that were appended to repeat their header
            rows.append(cells)
            numbers.append(number)
    if not rows:
        raise LineError(header_line, "no rows follow the header: the file is empty or cut short")
    # Columns at the right that no row uses, such as those of a form, need no separators.
    usual = Counter(map(len, rows)).most_common(1)[0][0] if len(rows) > 1 else len(names)
    width = min(len(names), max(usual, *(len(trimmed(row)) for row in rows)))
    for index, (number, row) in enumerate(zip(numbers, rows, strict=True)):
        try:
            if len(row) < width or any(row[width:]):
                raise RowError(number, _wrong_width(len(trimmed(row)), width, separator))
            if number == last_open:
                check_last_number(rows[-200:], number)
        except RowError:
            if not blank_damaged:
                raise
            rows[index] = [""] * width
    commented = tuple(
        number for number, text in lines if _is_comment(text) and _is_row(text, separator, width)
    )
    return Table(names[:width], header_line, [row[:width] for row in rows], numbers, commented)


def _is_row(comment: str, separator: str, width: int) -> bool:
    cells = _names(comment, separator)
    return len(cells) >= width > 1 and any(is_number(cell) and not cell.isalpha() for cell in cells)


def _wrong_width(count: int, width: int, separator: str) -> str:
    fault = f"this row has {count} value(s), where the table has {width} column(s)"
    if count < width:
        return f"{fault}: it is cut short"
    if separator == ",":
        return (
            f"{fault}; decimal commas are ambiguous unless semicolons or tabs separate the columns"
        )
    return fault


def _is_comment(text: str) -> bool:
    start = text.lstrip(' \t"')
    return start.startswith(tuple(_COMMENT_MARKS)) and not _NOT_A_COMMENT.match(start)


def without_comments(lines: Iterable[Line]) -> Iterator[Line]:
    return (line for line in lines if not _is_comment(line[1]))


def _names(text: str, separator: str) -> list[str]:
    # numpy.savetxt writes its header as a comment; a lone # names a column of row numbers.
    text = re.sub(rf"^\s*[{_COMMENT_MARKS}]+ *(?=\w)", "", text)
    # macOS stores an accent apart from its letter, which would split a name into words.
    return split_cells(unicodedata.normalize("NFC", text).translate(PLAIN_BRACKETS), separator)


def trimmed(cells: list[str]) -> list[str]:
    end = len(cells)
    while end > 1 and not cells[end - 1]:
        end -= 1
    return cells[:end]


def split_cells(text: str, separator: str, *, strict: bool = False) -> list[str]:
    if separator == " ":
        text = " ".join(re.sub(r"(?<=\d) ([+-]) (?=[\d.])", r"\1", text).split())  # 1 + 2i
    if '"' not in text:
        if separator == "," and "[" in text:  # A list is one cell, though it is not quoted.
            text = _LIST.sub(lambda found: found[0].replace(",", " "), text)
        return [cell.strip() for cell in text.split(separator)]
    if strict and _has_open_quote(text):
        raise InputError("a quotation mark is not closed: the row is cut short")
    try:
        cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
    except csv.Error:  # a cell longer than the csv module takes
        cells = text.replace('"', "").split(separator)
    return [cell.strip() for cell in cells]
