"""Open and decode files, and put the file's name and line into error messages."""

import codecs
import locale
import re
import stat
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from trtc_hw.errors import InputError
from trtc_hw.limits import MAX_FILE_BYTES

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive or an office document",
    b"\xd0\xcf\x11\xe0": "an office document",
    b"\x1f\x8b": "compressed (unpack it first)",
    b"{\\rtf": "rich text (save it as plain text)",
    b"%PDF-": "a PDF document",
    b"\x93NUMPY": "a NumPy array",
    b"MATLAB 5.0 MAT": "a MATLAB file",
    **{bytes([0x80, protocol]): "a Python pickle, which is never loaded" for protocol in range(6)},
}
_UNREADABLE = "\ufffd"
# Western text seldom has three other letters in a row; Cyrillic or Chinese read as Western does.
_WESTERN_RUNS = set("äöüßÄÖÜéèàç°±µ€\xa0\u2013\u2014\u201c\u201d\u201e")


class LineError(InputError):
    """A fault on one line. `reading` adds the file's name."""

    def __init__(self, line: int, message: str) -> None:
        super().__init__(line, message)
        self.line = line
        self.message = message


class RowError(LineError):
    """A row is cut short or too long."""


class UnitError(LineError):
    """A column's unit is missing or does not suit its values."""


class FileError(InputError):
    """An error whose message already names its file."""


@contextmanager
def reading(path: str | Path) -> Iterator[Path]:
    """Prefix each InputError in the block with the file's name, and the line if it is known."""
    try:
        yield Path(path)
    except FileError:
        raise
    except LineError as error:
        raise FileError(f"{path}, line {error.line}: {error.message}") from None
    except InputError as error:
        raise FileError(f"{path}: {error}") from None


@contextmanager
def on_line(line: int) -> Iterator[None]:
    """Attach a line number to each InputError in the block."""
    try:
        yield
    except InputError as error:
        raise LineError(line, str(error)) from None


class Faults:
    """Gathers faults that do not depend on each other, so that one refusal can give them all."""

    def __init__(self) -> None:
        self.found: list[InputError] = []

    @contextmanager
    def gathered(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self.found.append(error)

    def refusal(self) -> InputError:
        first, *others = self.found
        text = first.message if isinstance(first, LineError) else str(first)
        for other in others:
            is_placed = isinstance(other, LineError)
            text += ".\nAlso, " + ("line {}: {}".format(*other.args) if is_placed else str(other))
        return LineError(first.line, text) if isinstance(first, LineError) else InputError(text)


def quoted(text: str) -> str:
    """Quote a piece of a file, shortened to fit a message."""
    return repr(text if len(text) <= 40 else text[:37] + "...")


def listed(items: Sequence[str], limit: int = 12) -> str:
    """Join items with commas, and count those beyond `limit`."""
    more = f" and {len(items) - limit:,} more" if len(items) > limit else ""
    return ", ".join(items[:limit]) + more


def read_bytes(path: Path) -> bytes:
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise InputError("this is a folder or a device, not a file")
        if status.st_size > MAX_FILE_BYTES:
            raise InputError(f"{status.st_size:,} bytes is above the limit of {MAX_FILE_BYTES:,}")
        if status.st_size == 0:
            raise LineError(1, "the file is empty")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror}") from error


def read_text(path: str | Path) -> str:
    """Read a text file in any common encoding, and turn every line ending into LF."""
    with reading(path) as file:
        return decode_text(read_bytes(file))


def decode_text(content: bytes) -> str:
    text = _decode(content)
    text = re.sub(r"\r+\n?", "\n", text) if "\r\n" in text else text.replace("\r", "\n")
    # Joined files have a byte-order mark inside, and DOS tools end a file with Ctrl-Z.
    text = text.replace("\n\ufeff", "\n").lstrip("\ufeff").rstrip("\x1a")
    if text[:99].lstrip().startswith("```"):  # copied from a README with its code fence
        text = re.sub(r"(?m)^ *```\w* *$", "", text)
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise LineError(line, "there are zero bytes here: the file is binary or damaged")
    if not text or text.isspace():
        raise LineError(1, "the file is empty")
    return text


def binary_kind(content: bytes) -> str | None:
    """Say what a file is if its first bytes show that it is not text."""
    for start, kind in _NOT_TEXT.items():
        if content.startswith(start):
            return kind
    head = content[:4096]
    has_controls = len(re.findall(rb"[\x01-\x08\x0e-\x19]", head)) > 2 + len(head) // 100
    is_binary = not _wide_or_marked_encoding(content) and (has_controls or b"\0" in head[:16])
    return "binary" if is_binary else None


def _decode(content: bytes) -> str:
    for start, kind in _NOT_TEXT.items():
        if content.startswith(start):
            raise InputError(f"expected text, but this file is {kind}")
    encoding = _wide_or_marked_encoding(content)
    if encoding:
        try:
            return content.decode(encoding)
        except UnicodeDecodeError as error:
            line = content[: error.start].decode(encoding, "replace").count("\n") + 1
            raise LineError(line, f"the {encoding.upper()} text is cut short or damaged") from None
    with suppress(UnicodeDecodeError):
        return content.decode()
    if b"\0" in content:  # not worth a slow guess, since it is about to be refused
        return content.decode("latin-1")
    # A code page is not marked. This computer's own is the best guess, then the Western one.
    if codecs.lookup(locale.getencoding()).name not in ("utf-8", "ascii", "cp1252"):
        with suppress(UnicodeDecodeError):
            return content.decode(locale.getencoding())
    return "".join(map(_decode_western, content.splitlines(keepends=True)))


def _decode_western(line: bytes) -> str:
    """Decode a line as Windows-1252. If that gives nonsense, its letters become U+FFFD."""
    with suppress(UnicodeDecodeError):
        return line.decode()  # two editors can leave two encodings in one file
    has_utf8 = re.search(rb"\xc3[\x80-\xbf]", line)
    text = line.decode("cp1252", "replace")
    is_foreign = any(set(run) - _WESTERN_RUNS for run in re.findall(r"[^\0-\x7f]{3,}", text))
    return line.decode("ascii", "replace") if has_utf8 or is_foreign else text


def check_readable(text: str, line: int) -> None:
    """Refuse text that is kept, such as a name, if its letters could not be decoded."""
    if _UNREADABLE in text:
        raise LineError(line, "this text is in an unknown code page; save the file as UTF-8")


def _wide_or_marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # In UTF-16, every other byte of digits and Latin letters is zero.
    head = content[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
