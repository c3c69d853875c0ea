"""Read TOML, the format of bench and study files."""

import math
import re
import tomllib
from pathlib import Path
from typing import Any

from trtc_hw.drivers.files.parsing.table import numbered_lines
from trtc_hw.drivers.files.parsing.text import LineError, check_readable, quoted, read_text, reading
from trtc_hw.errors import InputError
from trtc_hw.limits import check_limit

MAX_SETTINGS_CHARACTERS = 2_000_000  # a wiring order for the most elements fits a few times
_STRING_OR_COMMENT = re.compile(r""""(?:[^"\\]|\\.)*"|'[^']*'|#.*""")
_BACKSLASHES = "put a Windows path in single quotes, as in 'C:\\data\\cell.csv', or write / for \\"
# Tried in order on the line that TOML refuses.
_HINTS = (
    (
        "[\u2018\u2019\u201a\u201c\u201d\u201e\u00ab\u00bb]",
        'use straight quotes ("), not curly ones',
    ),
    (r'"[^"]*\\', _BACKSLASHES),
    (r"=\s*[+-]?\d{1,3}(,\d{3}){2,}", "write numbers without thousands separators, as in 5.5e9"),
    (r"=\s*[+-]?\d+,\d", "write a decimal point, not a comma, as in 5.5e9"),
    ("[\u2212\u2013]", "use a plain minus sign (-)"),
    (r"=\s*(True|False|TRUE|FALSE)\b", "write true and false in lower case"),
    (r"=\s*[+-]?[\d.]+(e\d+)?\s*[a-df-zA-DF-Z]", "write the number alone; the key names its unit"),
    (r"=\s*[+-]?(\.\d|\d+\.(?!\d))", "write a digit on each side of the point, as in 0.5"),
    (r"=\s*[A-Za-z/\\]", 'put text in quotes, as in port = "COM3"'),
    (r"^\s*[\w-]+\s*:", "write key = value"),
)


def read_toml(path: str | Path) -> dict[str, Any]:
    """Read the tables of a TOML file. Keys keep their case."""
    with reading(path):
        text = read_text(path)
        check_limit("characters", len(text), MAX_SETTINGS_CHARACTERS)
        text = "\n".join(map(_with_plain_blanks, text.split("\n")))
        for number, line in numbered_lines(text):
            check_readable(_without_comment(line), number)
        try:
            settings = tomllib.loads(text)
        except tomllib.TOMLDecodeError as error:
            raise _explained(str(error), text) from None
        except (RecursionError, ValueError) as error:
            raise InputError("a value is too long, or nested too deeply") from error
        if not settings:
            raise LineError(1, "the file is empty but for comments")
        if '"""' not in text and "'''" not in text:  # inside those, a line may hold anything
            for number, line in numbered_lines(text):
                _check_line(number, line)
        return settings


def _with_plain_blanks(line: str) -> str:
    """Replace no-break spaces outside strings. They come with text pasted from a web page."""
    return re.sub(f"({_STRING_OR_COMMENT.pattern})|\xa0", lambda match: match[1] or " ", line)


def _without_comment(line: str) -> str:
    return _STRING_OR_COMMENT.sub(lambda match: "" if match[0][0] == "#" else match[0], line)


def _explained(message: str, text: str) -> LineError:
    cause, _, place = message.rpartition(" (at ")
    found = re.match(r"line (\d+)", place)
    number = int(found[1]) if found else text.rstrip("\n").count("\n") + 1
    line = text.split("\n")[number - 1].strip()
    if cause.startswith("Cannot"):  # overwrite a value, or declare a table twice
        return LineError(number, f"{quoted(line)} repeats a key or a section")
    code = _without_comment(line)
    hint = next((hint for pattern, hint in _HINTS if re.search(pattern, code)), None)
    hint = hint or (cause[0].lower() + cause[1:] if found else "the file is cut short")
    return LineError(number, f"cannot read {quoted(line)}: {hint}")


def _check_line(number: int, line: str) -> None:
    """Refuse valid TOML that is surely a mistake: NaN, or an escape in a Windows path."""
    for string in _STRING_OR_COMMENT.findall(line):
        # In "data\table.csv", \t is a tab.
        is_path = re.match(r'"([A-Za-z]:|\.\.?)\\|".*\.[A-Za-z]\w{1,3}"$', string)
        if is_path and re.search(r"\\[btnfr]", string.replace("\\\\", "")):
            raise LineError(number, f"cannot read {string}: {_BACKSLASHES}")
    values = _STRING_OR_COMMENT.sub("", line)
    for text in re.findall(
        r"(?:^|[=\[,])\s*[+-]?(nan|inf|[\d.]+[eE]\+?\d+)\s*(?=[,\]}]|$)", values
    ):
        if not math.isfinite(float(text)):
            raise LineError(number, f"{quoted(text)} is NaN or infinite, where a number is needed")
