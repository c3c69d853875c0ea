"""Writing files so that a crash leaves either the whole file or none of it."""

import csv
import io
import os
import time
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

from trtc_hw.errors import writing_to

_RENAME_WAITS_S = (0.01, 0.03, 0.1, 0.3, 0.5, 1.0, 2.0)


def write_atomically(path: Path, content: str | bytes | Iterable[str]) -> None:
    """Put `content` at `path`, replacing what is there. Text is written as UTF-8."""
    parts = [content] if isinstance(content, str | bytes) else content
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with writing_to(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            with partial.open("wb") as file:
                file.writelines(part.encode() if isinstance(part, str) else part for part in parts)
                file.flush()
                os.fsync(file.fileno())
            _replace(partial, path)
    finally:
        with suppress(OSError):
            partial.unlink()


def _replace(source: Path, target: Path) -> None:
    """Rename, and try again if refused: Windows virus scanners hold new files for a moment."""
    for wait_s in _RENAME_WAITS_S:
        with suppress(PermissionError):
            source.replace(target)
            return
        time.sleep(wait_s)
    source.replace(target)


def csv_text(rows: Iterable[Sequence[object]]) -> str:
    """CSV in which text that a spreadsheet would run as a formula is led by an apostrophe."""
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(
        [_as_text(value) for value in row] for row in rows
    )
    return buffer.getvalue()


def _as_text(value: object) -> object:
    is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if is_formula else value
