"""Turn the sheets of an Excel workbook into tab-separated text, with a line for each row."""

import io
import re
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import closing
from itertools import pairwise

from trtc_hw.drivers.files.parsing.binary import unpacking
from trtc_hw.drivers.files.parsing.table import MAX_LINES
from trtc_hw.drivers.files.parsing.text import listed, quoted
from trtc_hw.errors import InputError
from trtc_hw.limits import check_limit

# XML takes far more time and memory than CSV, so workbooks have lower limits than text files.
MAX_WORKBOOK_BYTES = 64 * 2**20
MAX_WORKBOOK_CELLS = 8_000_000
MAX_XML_TAGS = 12_000_000  # As many as the largest workbook has when it is full of short numbers.
MAX_XML_TAGS_AT_ONCE = 500_000

_XLS_STREAMS = tuple(name.encode("utf-16-le") for name in ("Workbook\0", "Book\0"))
_XML_PARSED = re.compile(r"(sheet[^/]*|sharedStrings|styles|workbook)\.xml$", re.IGNORECASE)
_XML_RECORD = re.compile(rb"<(?:\w+:)?(?:row|si)\b")  # a row, or a shared string
_Sheet = tuple[str, Iterable[list[str]]]  # its name, and its rows


def is_workbook(content: bytes) -> bool:
    if content.startswith(b"PK\x03\x04"):
        return b"xl/workbook.xml" in content or b"xl/worksheets/sheet" in content
    return content.startswith(b"\xd0\xcf\x11\xe0") and any(s in content for s in _XLS_STREAMS)


def read_workbook(content: bytes, sheet: str | None) -> dict[str, str]:
    """Return the text of each sheet that has any, by name; or only that of `sheet`."""
    sheets = _xlsx_sheets(content) if content.startswith(b"PK") else _xls_sheets(content)
    names, texts, size = [], {}, _Size()
    with unpacking("readable Excel workbook"):
        for name, rows in sheets:
            names.append(name)
            if sheet is None or name.strip().casefold() == sheet.strip().casefold():
                texts[name] = _sheet_text(rows, size)
    if sheet is not None and not texts:
        raise InputError(
            f"it has no sheet {quoted(sheet)}; give --sheet one of {listed([*map(quoted, names)])}"
        )
    filled = {name: text for name, text in texts.items() if text.strip()}
    if not filled:
        raise InputError(f"the {'workbook' if sheet is None else 'sheet'} is empty")
    return filled


class _Size:
    """Running totals over all sheets. A few bytes can name a far cell or repeat a long string."""

    def __init__(self) -> None:
        self.rows = self.cells = self.characters = 0

    def add(self, rows: int, cells: int, characters: int) -> None:
        self.rows += rows
        self.cells += cells
        self.characters += characters
        check_limit("rows", self.rows, MAX_LINES)
        check_limit("cells", self.cells, MAX_WORKBOOK_CELLS)
        check_limit("characters", self.characters, MAX_WORKBOOK_BYTES)


def _sheet_text(rows: Iterable[list[str]], size: _Size) -> str:
    lines = []
    for cells in rows:
        size.add(1, len(cells), sum(map(len, cells)))
        lines.append("\t".join(re.sub(r'[\t\r\n"]', " ", cell) for cell in cells).rstrip())
    # Rows stop at their last value, so pad them: an empty cell is not a row cut short.
    tabs = max((line.count("\t") for line in lines), default=0)
    size.add(0, sum(tabs - line.count("\t") for line in lines if line), 0)
    return "".join(line + "\t" * (tabs - line.count("\t")) * bool(line) + "\n" for line in lines)


def _check_xlsx_size(content: bytes) -> None:
    """Count the tags before they are parsed, since each then takes hundreds of bytes."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        # zipfile never unpacks more than the size that a member declares.
        unpacked = sum(member.file_size for member in archive.infolist())
        check_limit("unpacked bytes", unpacked, MAX_WORKBOOK_BYTES)
        names = filter(_XML_PARSED.search, archive.namelist())
        parts = {name: archive.read(name) for name in names}
    check_limit("XML tags", sum(part.count(b"<") for part in parts.values()), MAX_XML_TAGS)
    for name, part in parts.items():
        # openpyxl takes the records one by one, and holds anything else whole.
        starts = [0, *(found.start() for found in _XML_RECORD.finditer(part)), len(part)]
        check_limit(f"rows or strings in {name}", len(starts) - 2, MAX_LINES)
        most = max(part.count(b"<", *span) for span in pairwise(starts))
        check_limit(f"XML tags in one row or part of {name}", most, MAX_XML_TAGS_AT_ONCE)


def _xlsx_sheets(content: bytes) -> Iterator[_Sheet]:
    _check_xlsx_size(content)
    import openpyxl

    book = openpyxl.load_workbook(
        io.BytesIO(content), read_only=True, data_only=True, keep_links=False
    )
    with closing(book):
        for sheet in book.worksheets:
            # Some programs record the wrong extent, which would drop rows silently.
            sheet.reset_dimensions()
            rows = sheet.iter_rows()
            yield sheet.title, ([_text(c.value, c.number_format) for c in row] for row in rows)


def _xls_sheets(content: bytes) -> Iterator[_Sheet]:
    check_limit("bytes", len(content), MAX_WORKBOOK_BYTES)
    import xlrd

    def text(cell: xlrd.sheet.Cell) -> str:
        # xlrd gives an error, such as #DIV/0!, as a number that would pass for a reading.
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return str(xlrd.error_text_from_code[cell.value])
        return _text(bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value, None)

    with xlrd.open_workbook(
        file_contents=content, logfile=io.StringIO(), on_demand=True, ragged_rows=True
    ) as book:
        for sheet in book:
            yield sheet.name, ([text(cell) for cell in row] for row in sheet.get_rows())


def _text(value: object, number_format: str | None) -> str:
    if isinstance(value, bool) or not isinstance(value, int | float):
        return "" if value is None else str(value)
    if not abs(value) < 1e15:  # Excel keeps 15 digits, so a longer pattern has been rounded
        return f"{value:.14E}"
    if value != int(value):
        return repr(value)
    # A format such as 0000 shows the leading zeros of a pattern.
    width = len(number_format) if number_format and set(number_format) == {"0"} else 0
    return str(int(value)).zfill(width)
