"""Open a text file or a workbook, and recognise which kind of data it holds."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Literal

from trtc_hw.drivers.files.parsing.columns import PHASE_UNITS, unit_of, words
from trtc_hw.drivers.files.parsing.log_header import (
    find_log_header,
    has_patterns,
    rows_look_like_log,
)
from trtc_hw.drivers.files.parsing.numerals import is_imaginary
from trtc_hw.drivers.files.parsing.table import (
    Line,
    find_header,
    header_names,
    numbered_lines,
    opening,
    without_comments,
)
from trtc_hw.drivers.files.parsing.text import binary_kind, decode_text, listed, quoted, read_bytes
from trtc_hw.drivers.files.parsing.workbook import is_workbook, read_workbook
from trtc_hw.drivers.files.sweeps.citi import is_citi
from trtc_hw.drivers.files.sweeps.hfss import is_hfss_report
from trtc_hw.drivers.files.sweeps.makers import is_makers_export
from trtc_hw.drivers.files.sweeps.spectrum import is_spectrum
from trtc_hw.drivers.files.sweeps.sweep import parameter_in
from trtc_hw.drivers.files.sweeps.touchstone import is_touchstone
from trtc_hw.drivers.files.sweeps.vna_csv import is_vna_csv
from trtc_hw.errors import InputError

Kind = Literal["sweep", "spectrum", "pattern_log", "channels", "cell_table", "weights", "settings"]

ROW_LABELS = {"user", "users", "name", "index", "row", "id", "rx", "receiver", "group"}
ROW_LABELS |= {"label", "note", "notes", "remark", "remarks", "comment", "comments"}
ELEMENT_LABELS = (["element"], ["elements"], ["cell"])
TRANSMISSION_NAMES = (["transmission"], ["t"], ["s21"], ["value"], ["complex"])
_BIAS = re.compile(r"bias( bits| lines)?|bits|(bias|bit|line|pin|diode|b|d) ?\d+")

# What each kind is called, its forms, and what reads it.
_KINDS: dict[Kind, tuple[str, str, str]] = {
    "sweep": (
        "a sweep",
        "Touchstone, CITI, or an export from a VNA, HFSS or CST",
        "name one for each state in the bench file's [cell] touchstone, or one for each pattern "
        "in a pattern log",
    ),
    "spectrum": (
        "a spectrum analyser's trace",
        "a table of frequencies and levels in dBm",
        "name one for each pattern in a pattern log",
    ),
    "pattern_log": (
        "a pattern log",
        "a table with a header such as pattern,power_dbm, or arrays in .mat or .npz; "
        "for other names or no header, give "
        "--pattern-column, --reading-column and --unit",
        "`trtc fit` reads it",
    ),
    "channels": (
        "a channel matrix",
        ".npy, .npz, .mat, or a table of complex numbers or of named pairs of real and imaginary "
        "parts (re0,im0,re1,im1)",
        "`trtc solve` reads it",
    ),
    "cell_table": ("a cell table", "a table with a header such as state,db,deg", "--cell takes it"),
    "weights": (
        "a list of weights",
        "a run folder's weights.csv",
        "`trtc map --weights` takes it",
    ),
    "settings": ("a bench or study file", "TOML", "`trtc run` and `trtc study` read these"),
}
_KNOWN_KINDS = "The kinds that trtc reads are:" + "".join(
    [
        *(f"\n- {name}: {forms}" for name, forms, _ in _KINDS.values()),
        "\n- a recording: SigMF, WAV or raw samples",
        "\n- a result: the folder that a trtc command wrote, or any file in it",
        "\nA table may be CSV or other text, or an Excel workbook.",
    ]
)


@dataclass(frozen=True)
class Document:
    """The text of a file, or of one sheet of a workbook."""

    path: Path
    text: str
    is_sheet: bool = False
    notes: tuple[str, ...] = ()

    @cached_property
    def lines(self) -> list[Line]:
        return numbered_lines(self.text)

    @cached_property
    def kind(self) -> Kind | None:
        if is_citi(self.text) or is_touchstone(self.path, self.text):
            return "sweep"
        if _is_toml(self.path, self.text):
            return "settings"
        if re.match(r'\s*(\{\s*"|<[?!a-z])', self.text):  # JSON, XML and HTML hold any words
            return None
        if is_makers_export(self.lines):
            return "sweep"
        header = find_log_header(self.lines)
        is_log = header and has_patterns(self.lines, header)
        if header and is_log and not _is_cell_with_codes(header_names(self.lines, header)):
            return "pattern_log"
        if find_header(self.lines, lambda names: "re_root_w" in map(str.lower, names)):
            return "weights"
        if is_hfss_report(self.lines):
            return "sweep"
        has_complex = _has_complex_numbers(self.lines)
        if find_header(self.lines, is_cell_header if has_complex else _names_cell_values):
            return "cell_table"
        if is_vna_csv(self.lines):
            return "sweep"
        if rows_look_like_log(self.lines):
            return "pattern_log"
        if is_spectrum(self.lines):
            return "spectrum"
        return "channels" if has_complex or find_header(self.lines, _names_matrix) else None

    def wrong_kind(self, wanted: Kind | None) -> InputError:
        """Make the error for a file that is not of the kind wanted."""
        if self.kind is None or wanted is None:
            return InputError(f"this kind of file is not recognised. {_KNOWN_KINDS}")
        name, _, use = _KINDS[self.kind]
        return InputError(
            f"this is {name}: {use}. Here {_KINDS[wanted][0]} is needed: {_KINDS[wanted][1]}"
        )


def open_document(
    path: Path,
    wanted: Kind | None,
    sheet: str | None = None,
    is_wanted: Callable[[Document], bool] | None = None,
) -> Document:
    """Read a text file, or one sheet of a workbook.

    Without `sheet`, a workbook must have only one sheet of the kind `wanted` (None: of any known
    kind), or only one for which `is_wanted` is true.
    """
    content = read_bytes(path)
    if not is_workbook(content):
        if what := binary_kind(content):
            raise InputError(f"this kind of file is not recognised: it is {what}. {_KNOWN_KINDS}")
        if sheet is not None:
            raise InputError("only an Excel workbook has sheets; leave out --sheet")
        return Document(path, decode_text(content))
    texts = read_workbook(content, sheet)
    sheets = {name: Document(path, text, is_sheet=True) for name, text in texts.items()}
    if len(sheets) == 1:
        return next(iter(sheets.values()))
    is_wanted = is_wanted or (lambda one: one.kind is not None and wanted in (None, one.kind))
    found = [name for name, document in sheets.items() if is_wanted(document)]
    if len(found) != 1:
        # Cell tables and a log's sweeps are named in places that have no such option.
        has_option = wanted not in ("cell_table", "sweep")
        advice = "choose one with --sheet" if has_option else "save the right one by itself"
        names = listed([quoted(name) for name in found or sheets])
        raise InputError(f"the workbook has the sheets {names}; {advice}")
    others = listed([quoted(name) for name in sheets if name not in found])
    note = f"The sheet {quoted(found[0])} was read, and not {others}."
    return replace(sheets[found[0]], notes=(note,))


def is_cell_header(names: list[str]) -> bool:
    """Whether a column's name is one that only a cell table uses."""
    return any(words(name) in (["state"], ["transmission"]) or is_bias(name) for name in names)


def is_bias(name: str) -> bool:
    return bool(_BIAS.fullmatch(" ".join(words(name))))


def names_transmission(name: str) -> bool:
    return bool(unit_of(name)) or words(name) in TRANSMISSION_NAMES


def _names_cell_values(names: list[str]) -> bool:
    return is_cell_header(names) and any(map(names_transmission, names))


def _is_cell_with_codes(names: list[str]) -> bool:
    """A cell table's column of bias bits can have the name of a log's column of patterns."""
    lowered = {name.lower() for name in names}
    return "state" in lowered and "pattern" not in lowered


def _is_toml(path: Path, text: str) -> bool:
    tables = r"(?mi)^\[\[?(surface|vna|cell|link|users|codes|solver|settings|sweep)\]\]?\s*\w+ *="
    return ".toml" in path.name.lower() or bool(re.search(tables, text[:9999]))


def _has_complex_numbers(lines: list[Line]) -> bool:
    """Whether some early row is mostly numbers, of which one has an i or j."""
    for _, text in without_comments(opening(lines) or lines[:1]):
        if re.search(r"\d\s*\*?[ij]\b|\b[ij]\*?[\d.]", text[:4000], re.IGNORECASE):
            cells = re.findall(r'[^\s,;|"()]*\w[^\s,;|"()]*', text[:4000])
            numbers = [cell for cell in cells if re.fullmatch(r"(?i)[\W\deij]+|nan", cell)]
            if any(map(is_imaginary, numbers)) and len(cells) - len(numbers) <= 2 + len(numbers):
                return True
    return False


def _names_matrix(names: list[str]) -> bool:
    """Whether the columns are all labels of rows, or pairs that make complex numbers."""
    if words(names[0]) in ELEMENT_LABELS:
        return True
    values = [name for name in names[:64] if name and " ".join(words(name)) not in ROW_LABELS]
    units = [unit_of(name) for name in values if words(name) not in ELEMENT_LABELS]
    is_paired = "re" in units or 1 < sum(unit in PHASE_UNITS for unit in units) < len(units) - 1
    # One pair is more likely a series of samples, and S-parameters a sweep without its frequencies.
    is_lone_pair = len(names) == 2 and not re.search(r"\d", "".join(names))
    is_series = is_lone_pair or any(map(parameter_in, values))
    allowed: set[str | None] = {"re", "im", "db", "mag", *PHASE_UNITS}
    if units.count("re") > max(1, units.count(None)):
        allowed.add(None)  # a few other columns beside many pairs
    return is_paired and not is_series and set(units) <= allowed
