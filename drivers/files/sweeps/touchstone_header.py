"""Parse a Touchstone file's option line, and the keywords of version 2."""

import re
from dataclasses import dataclass

from trtc_hw.drivers.files.parsing.numerals import FREQUENCY_UNITS_HZ, is_number, parse_reals
from trtc_hw.drivers.files.parsing.table import Line, numbered_lines
from trtc_hw.drivers.files.parsing.text import LineError, on_line, quoted
from trtc_hw.errors import InputError

_OPTION_FIELDS = {
    **dict.fromkeys(FREQUENCY_UNITS_HZ, "unit"),
    **dict.fromkeys("syzgh", "kind"),
    **dict.fromkeys(("ri", "ma", "db"), "form"),
}


@dataclass(frozen=True)
class Header:
    line: int  # of the option line
    version: int
    unit_hz: float
    kind: str  # s, y, z, g or h
    form: str  # ri, ma or db
    reference_ohm: tuple[float, ...]
    matrix: str  # full, lower or upper
    two_port_order: str | None
    port_count: int | None
    frequency_count: int | None


def is_option_line(text: str) -> bool:
    try:
        return "unit" in _options(text.partition("!")[0].strip())
    except InputError:
        return False


def split_sections(text: str) -> tuple[Header, list[Line]]:
    """Return the header, and the lines of network data without their comments."""
    option_lines: list[Line] = []
    keywords: dict[str, Line] = {}
    data: list[Line] = []
    section = ""
    lines = numbered_lines(text)
    for number, whole in lines:
        line = whole.partition("!")[0].replace('"', " ").strip().strip(",; \t")
        if not line or (section == "begin information" and not line.lower().startswith("[end")):
            continue
        if line.startswith("#"):
            option_lines.append((number, line))
        elif keyword := re.fullmatch(r"\[([^\]]*)\][\s,;]*(.*)", line):
            section = " ".join(keyword[1].lower().replace("_", " ").split())
            if section in keywords:
                raise LineError(number, f"[{keyword[1]}] comes a second time")
            keywords[section] = (number, keyword[2].lower())
        elif section == "reference":
            keywords[section] = (keywords[section][0], f"{keywords[section][1]} {line}")
        elif section == "end":
            raise LineError(number, "there is more after [End]")
        elif section == "noise data":
            continue
        elif option_lines or all(map(is_number, re.split(r"[\s;,]+", line))):  # else a title
            data.append((number, line))
    last_line = lines[-1][0] if lines else 1
    header = _header(_option_line(option_lines, data), keywords, last_line)
    if not data:
        raise LineError(last_line, "the file has no data: it is empty or cut short")
    return header, data


def _option_line(candidates: list[Line], data: list[Line]) -> Line:
    """Find the option line. Other lines that start with # are comments, unless they disagree."""
    clear = [line for line in candidates if is_option_line(line[1])] or candidates[:1]
    if not clear or (data and data[0][0] < clear[0][0] and is_number(data[0][1].split()[0])):
        raise LineError(
            data[0][0] if data else 1,
            "an option line such as '# Hz S RI R 50' must come before the data; "
            "without it the unit and the format are unknown",
        )
    for number, text in clear[1:]:
        if _options(text) != _options(clear[0][1]):
            raise LineError(number, f"this option line differs from that on line {clear[0][0]}")
    return clear[0]


def _options(text: str) -> dict[str, str]:
    """Parse the fields of an option line, which may come in any order."""
    fields: dict[str, str] = {}
    last = ""
    for word in re.findall(r"[a-z]+|[\d.+-]+(?:,\d+)?(?:e[+-]?\d+)?|[^\s,;]", text[1:].lower()):
        if last == "r" and is_number(word):
            fields["r"] += f" {word}"
            continue
        last = "r" if word == "r" else _OPTION_FIELDS.get(word, "")
        if not last or last in fields:
            raise InputError(f"{quoted(word)} does not belong in the option line {quoted(text)}")
        fields[last] = "" if last == "r" else word
    return fields


def _header(option_line: Line, keywords: dict[str, Line], last_line: int) -> Header:
    with on_line(option_line[0]):
        options = _options(option_line[1])
    _check_keywords(keywords, last_line)
    line, text = keywords.get("reference", (option_line[0], options.get("r", "50")))
    with on_line(line):
        reference_ohm = tuple(parse_reals(re.sub(r";|,(?!\d)", " ", text).split()))
        if not reference_ohm or min(reference_ohm) <= 0:
            raise InputError("the reference impedance must be a number above zero")
    return Header(
        line=option_line[0],
        version=2 if keywords else 1,
        unit_hz=FREQUENCY_UNITS_HZ[options.get("unit", "ghz")],
        kind=options.get("kind", "s"),
        form=options.get("form", "ma"),
        reference_ohm=reference_ohm,
        matrix=_value(keywords, "matrix format", "full|lower|upper") or "full",
        two_port_order=_value(keywords, "two-port data order", "12_21|21_12"),
        port_count=_count(keywords, "number of ports"),
        frequency_count=_count(keywords, "number of frequencies"),
    )


_REQUIRED = ("version", "number of ports", "number of frequencies", "network data", "end")
_OPTIONAL = (
    *("two-port data order", "reference", "matrix format", "number of noise frequencies"),
    *("noise data", "begin information", "end information"),
)


def _check_keywords(keywords: dict[str, Line], last_line: int) -> None:
    for name, (line, _) in keywords.items():
        if name == "mixed-mode order":
            raise LineError(line, "mixed-mode data is not read; export single-ended S-parameters")
        if name not in (*_REQUIRED, *_OPTIONAL):
            raise LineError(line, f"the keyword [{name.title()}] is not supported")
    _value(keywords, "version", r"2[.,][01]")
    missing = [name for name in _REQUIRED if name not in keywords]
    if keywords and missing:
        cause = ": the file is cut short" if "end" in missing else ""
        raise LineError(last_line, f"Touchstone 2 needs [{missing[0].title()}]{cause}")


def _value(keywords: dict[str, Line], name: str, allowed: str) -> str | None:
    if name not in keywords:
        return None
    line, text = keywords[name]
    if not re.fullmatch(allowed, text):
        raise LineError(line, f"[{name.title()}] cannot be {quoted(text)}")
    return text


def _count(keywords: dict[str, Line], name: str) -> int | None:
    text = _value(keywords, name, r"0*[1-9]\d{0,11}")
    return None if text is None else int(text)
