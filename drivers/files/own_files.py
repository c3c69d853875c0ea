"""Describe the files that trtc writes for people and other programs, for `trtc inspect`."""

import json
import re
from collections import Counter
from pathlib import Path
from typing import Any

from trtc_hw.drivers.files.kinds import Document
from trtc_hw.drivers.files.parsing.table import open_line, table_below
from trtc_hw.drivers.files.parsing.text import LineError

_RECORD = re.compile(r'\s*\{.{0,200}?"format": ?"trtc-', re.DOTALL)
# A fact above an exported table of codes, in CSV, hex or C.
_FACT = re.compile(r"(?mi)^(?:# |// |#define TRTC_CODES_)(\w+)(?:,|: | )(.*)$")
_PATTERN_STARTS = r"(?m)^(?:\d+,\d+,|[\dA-F]+$| {8}\{0x)"
_FIGURE_ENDS = {".png": b"IEND", ".pdf": b"%%EOF", ".svg": b"</svg>"}


def describe_output(path: Path, content: bytes) -> dict[str, Any] | None:
    """Describe a report, a figure or a firmware image, or return None for any other file."""
    suffix, found = path.suffix.lower(), {}
    if title := re.search(rb"<title>(TRTC [^<]*)</title>", content[:4096]):
        found, end = {"kind": "report", "title": title[1].decode(errors="replace")}, b"</html>"
    elif suffix in _FIGURE_ENDS and b"Matplotlib" in content:
        found, end = {"kind": "figure", "format": suffix[1:]}, _FIGURE_ENDS[suffix]
    elif content.startswith(b"UF2\n"):
        found, end = {"kind": "firmware", "format": "uf2"}, bytes.fromhex("306fb10a")
    else:
        return None
    return found | {"bytes": len(content), "whole": end in content[-32:]}


def describe_own_text(document: Document) -> dict[str, Any] | None:
    """Describe a record, a journal, exported codes or a table of results; else return None."""
    text = document.text
    if _RECORD.match(text):
        return _journal(text) if document.path.suffix.lower() == ".jsonl" else _record(text)
    facts = {name.lower(): value for name, value in _FACT.findall(text[:4096])}
    if {"format_version", "frames", "slots", "pattern_bytes"} <= set(facts):
        return _codes(text, {name: _value(value) for name, value in facts.items()})
    return _table(document)


def _table(document: Document) -> dict[str, Any] | None:
    """A study's and a figure's tables say in a column whether they were simulated."""
    names = document.lines[0][1].split(",") if document.lines else []
    is_input = document.kind is not None and names[:2] != ["plot", "series"]
    if "simulated" not in names or is_input:
        return None
    table = table_below(document.lines, (0, ","), open_line(document.text))
    marks = {cell.lower() for cell in table.cells(table.names.index("simulated"))}
    found = {"kind": "table", "simulated": bool(marks & {"1", "true"})}
    return found | {"rows": len(table.rows), "columns": table.names}


def _parsed(text: str, first_line: int) -> dict[str, Any]:
    try:
        # JSON itself has no NaN, so what is printed must have none.
        entry = json.loads(text, parse_constant=lambda _: None)
    except (ValueError, RecursionError) as error:
        line = first_line + getattr(error, "lineno", 1) - 1
        raise LineError(line, "this is not JSON: the file is cut short or damaged") from None
    if not isinstance(entry, dict):
        raise LineError(first_line, "this is no entry of a journal")
    return entry


def _record(text: str) -> dict[str, Any]:
    return {"kind": "record"} | {k: v for k, v in _parsed(text, 1).items() if k != "kind"}


def _journal(text: str) -> dict[str, Any]:
    *lines, unfinished = text.split("\n")
    found = {"kind": "journal"} | _parsed(lines[0] if lines else unfinished, 1)
    fields: dict[str, None] = {}
    counts = Counter[str]()
    for number, line in enumerate(lines[1:], 2):
        entry = _parsed(line, number)
        fields |= dict.fromkeys(entry)
        counts[str(entry.get("stage", entry.get("device", "")))] += 1
    found |= {"entries": counts.total(), "fields": list(fields)}
    if any(counts):
        found["entries_of"] = dict(counts)
    note = "The last entry was being written when its process ended, and is not counted."
    return found | ({"notes": [note]} if unfinished else {})


def _value(text: str) -> int | float | str:
    if re.fullmatch(r"\d{1,18}", text):
        return int(text)
    return float(text) if re.fullmatch(r"\d{1,18}(\.\d+)?(e-\d+)?", text) else text.strip('"')


def _codes(text: str, facts: dict[str, Any]) -> dict[str, Any]:
    frames, slots = facts["frames"], facts["slots"]
    held = sum(1 for _ in re.finditer(_PATTERN_STARTS, text))
    is_counted = isinstance(frames, int) and isinstance(slots, int) and held == frames * slots
    is_closed = text.endswith("#endif\n" if "#ifndef" in text[:200] else "\n")
    if not (is_counted and is_closed):
        raise LineError(
            text.rstrip().count("\n") + 1,
            f"these codes are cut short or changed: they should be {frames} frame(s) of {slots} "
            f"slot(s), and {held} pattern(s) start here or above",
        )
    return {"kind": "codes"} | facts | {"simulated": bool(facts.get("simulated"))}
