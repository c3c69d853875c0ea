"""Saved patterns: a file of its own for `trtc hold`, and a row of one list for `trtc scan`."""

import re
from itertools import count
from pathlib import Path

from trtc_hw.app.results.run_folder import check_unused
from trtc_hw.drivers.files.logs.layout import pattern_heading
from trtc_hw.drivers.files.writing import write_atomically
from trtc_hw.errors import InputError, writing_to

LIST_FILE = "patterns.csv"
LIST_FORMAT_VERSION = 1


def unused_name(folder: Path, name: str | None) -> str:
    """`name` if a pattern can be saved under it. By default, the lowest number that is free."""
    if name is None:
        return next(str(n) for n in count(1) if not _file_of(folder, str(n)).exists())
    if not re.fullmatch(r"\w[\w.-]{0,39}", name):
        raise InputError(
            "a pattern's name goes into its file's name, so give 1 to 40 letters, digits, "
            "dots, hyphens or underscores, and begin with a letter or a digit"
        )
    check_unused(_file_of(folder, name))
    return name


def list_header(folder: Path, state_count: int, simulated: bool) -> str:
    """The first lines of both files. A list in `folder` that begins otherwise is refused."""
    header = "# SIMULATED\n" * simulated + f"# trtc-hw pattern list version {LIST_FORMAT_VERSION}\n"
    header += f"{pattern_heading(state_count)},name\n"
    listed = folder / LIST_FILE
    if listed.is_file() and not listed.read_text("utf-8", "replace").startswith(header):
        raise InputError(
            f"{listed} is not a list that `trtc live` saved for this kind of bench, so nothing is "
            "added to it: move it, or start with another --out"
        )
    return header


def save_pattern(folder: Path, header: str, name: str, pattern: str) -> Path:
    """Return the pattern's own file."""
    path, listed, row = _file_of(folder, name), folder / LIST_FILE, f"{pattern},{name}\n"
    with writing_to(listed):
        write_atomically(path, header + row)
        rows = listed.read_text("utf-8", "replace").rstrip() + "\n" if listed.exists() else header
        write_atomically(listed, rows + row)
    return path


def _file_of(folder: Path, name: str) -> Path:
    return folder / f"pattern-{name}.txt"
