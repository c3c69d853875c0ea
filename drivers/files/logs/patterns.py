"""Patterns as text: one number, in hex or bits, whose highest bit belongs to element 0."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from trtc_hw.arrays import BoolArray, IntArray
from trtc_hw.drivers.files.logs.layout import SKIP_ADVICE
from trtc_hw.drivers.files.parsing.text import LineError, quoted
from trtc_hw.errors import InputError
from trtc_hw.limits import MAX_ELEMENTS, MAX_STATES, MAX_TABLE_ENTRIES, check_limit

FORMATS = ("hex", "bits", "decimal", "states")
_SPREADSHEET_NUMBER = re.compile(r"\d+[.,]\d*(e[+-]?\d+)?|\d+e[+-]\d+")
_SPREADSHEET_ADVICE = (
    "a spreadsheet may have turned it into a number. Take the patterns from the original file, "
    "and start them with 0x (hex) or 0b (bits) to keep them as text"
)
_MISSING = f"the pattern is missing. {SKIP_ADVICE}"
_OTHER_FORMS = f"give the patterns' --pattern-format ({', '.join(FORMATS)}) or --pattern-column"
_SIZE_OPTIONS = "(--rows and --columns, or --elements for `trtc inspect`)"


def bits_per_element(states: int) -> int:
    if states < 2:
        raise InputError(f"a cell has at least 2 states, not {states}")
    check_limit("cell states", states, MAX_STATES)
    return int(states - 1).bit_length()


def format_patterns(patterns: IntArray, states: int) -> list[str]:
    """Write patterns in hex, or in bits if hex digits would hide the element count."""
    shifts = np.arange(bits_per_element(states), dtype=np.uint8)[::-1]
    bits = (patterns.astype(np.uint8)[:, :, None] >> shifts & 1).reshape(len(patterns), -1)
    if bits.shape[1] % 4:
        return ["0b" + (row + ord("0")).tobytes().decode() for row in bits]
    return ["0x" + np.packbits(row).tobytes().hex().upper()[: row.size // 4] for row in bits]


def parse_patterns(
    cells: Sequence[str],
    lines: Sequence[int],
    *,
    elements: int | None,
    states: int,
    form: str | None,
) -> IntArray:
    """Parse a column into states (patterns x elements). `form` is one of FORMATS, if known."""
    depth = bits_per_element(states)
    if elements is not None and elements < 1:
        raise InputError(f"a surface has at least 1 element, not {elements}")
    form = form and form.lower()
    if form not in (None, *FORMATS):
        raise InputError(f"--pattern-format takes {', '.join(FORMATS)}; not {form!r}")
    if form == "states" or (form is None and cells[0].startswith("[")):  # as Python prints a list
        listings = [re.findall(r"[^\s,;\[\]']+", cell) for cell in cells]
        rows = [row[0] if len(row) == 1 else row for row in listings]  # a digit for each
        return parse_states(rows, lines, elements=elements, states=states)
    bit_count = None if elements is None else elements * depth
    texts = [re.sub(r"""^'|^="|^[!#](?=0x)|["\s_]""", "", cell.lower()) for cell in cells]
    if form == "decimal":
        texts = _decimal_as_bits(texts, lines, bit_count)
    elif form == "bits" and bit_count is not None:  # a spreadsheet drops leading zeros
        texts = [text.zfill(bit_count) if text.isdecimal() else text for text in texts]
    is_hex = form == "hex"
    is_bits = form in ("bits", "decimal")
    digit_bits, prefix = (1, "0b") if is_bits else _notation(texts, bit_count, is_hex)
    digits = [text.removeprefix(prefix) for text in texts]
    for cell, line, text in zip(cells, lines, digits, strict=True):
        if not cell:
            raise LineError(line, _MISSING)
        if _SPREADSHEET_NUMBER.fullmatch(text):
            raise LineError(line, f"{quoted(cell)} is not a pattern: {_SPREADSHEET_ADVICE}")
        if not re.fullmatch("[0-9a-f]+" if digit_bits == 4 else "[01]+", text):
            kind = "hex digits" if digit_bits == 4 else "bits"
            advice = (
                _OTHER_FORMS if line == lines[0] or re.fullmatch("[0-9a-f]+", text) else SKIP_ADVICE
            )
            raise LineError(line, f"{quoted(cell)} is not a pattern of {kind}; {advice}")

    # Python's hex() and bin() write no leading zeros, and their prefix rules out a spreadsheet.
    is_prefixed = bool(prefix) and all(text.startswith(prefix) for text in texts)
    is_unpadded = is_prefixed and not any(len(text) > 1 and text[0] == "0" for text in digits)
    width = _usual_width(digits, digit_bits) if bit_count is None else -(-bit_count // digit_bits)
    if bit_count is not None and digit_bits == 4 and _usual_width(digits, 4) == width + width % 2:
        width += width % 2  # whole bytes
    is_unpadded &= max(map(len, digits)) == width  # or else the log is of a smaller surface
    for cell, line, text in zip(cells, lines, digits, strict=True):
        if len(text) > width or (len(text) < width and not is_unpadded):
            _check_not_places(texts, lines[0])
            raise LineError(line, _wrong_width(cell, len(text), width, elements))
    if digit_bits == 4 and not (is_prefixed or is_hex):
        _check_not_decimal(digits, states, lines[0])

    bit_count = bit_count or width * digit_bits
    if bit_count % depth:
        raise LineError(
            lines[0],
            f"{bit_count} bits do not divide into elements of {depth} bits; give the element count "
            f"{_SIZE_OPTIONS}",
        )
    check_limit("elements", bit_count // depth, MAX_ELEMENTS)
    check_limit("pattern entries", len(digits) * bit_count // depth, MAX_TABLE_ENTRIES)
    bits = _bits(digits, width, digit_bits)
    spare = bits.shape[1] - bit_count
    # Spare bits come first, as in any number, unless the log shows them last, as in packed bytes.
    trail = bits[:, :spare].any() and not bits[:, bit_count:].any()
    if not trail:
        _refuse_rows(bits[:, :spare], lines, f"the pattern has more than {bit_count} bits")
    bits = bits[:, :bit_count] if trail else bits[:, spare:]
    patterns = np.zeros((len(digits), bit_count // depth), dtype=np.int64)
    for place in range(depth):
        patterns <<= 1
        patterns |= bits[:, place::depth]
    _refuse_rows(patterns >= states, lines, _state_too_high(states))
    return patterns


def parse_states(
    rows: Sequence[Sequence[str]], lines: Sequence[int], *, elements: int | None, states: int
) -> IntArray:
    """Parse patterns that give each element's state as a number of its own."""
    bits_per_element(states)
    width = elements or Counter(map(len, rows)).most_common(1)[0][0]
    check_limit("elements", width, MAX_ELEMENTS)
    check_limit("pattern entries", len(rows) * width, MAX_TABLE_ENTRIES)
    for line, row in zip(lines, rows, strict=True):
        if not any(row):
            raise LineError(line, _MISSING)
        if len(row) != width:
            fault = f"the pattern has {len(row)} states, not {width}"
            raise LineError(line, f"{fault}; check it, and the element count {_SIZE_OPTIONS}")
        for cell in set(row):
            if not re.fullmatch(r"[0-9]{1,3}([.,]0*)?", cell):
                raise LineError(line, f"{quoted(cell)} is not the number of a state")
    numbers = {cell: int(re.split("[.,]", cell)[0]) for cell in set().union(*rows)}
    patterns = np.empty((len(rows), width), dtype=np.int64)
    for pattern, row in zip(patterns, rows, strict=True):
        if isinstance(row, str):
            pattern[:] = np.frombuffer(row.encode(), np.uint8) - ord("0")
        else:
            pattern[:] = [numbers[cell] for cell in row]
    _refuse_rows(patterns >= states, lines, _state_too_high(states))
    return patterns


def _state_too_high(states: int) -> str:
    return f"the pattern has a state above {states - 1}; give the cell with --bits or --cell"


def _decimal_as_bits(texts: list[str], lines: Sequence[int], bit_count: int | None) -> list[str]:
    if bit_count is None:
        raise InputError(f"decimal patterns do not show the element count; give it {_SIZE_OPTIONS}")
    check_limit("pattern entries", len(texts) * bit_count, MAX_TABLE_ENTRIES)
    for line, text in zip(lines, texts, strict=True):
        # Python converts at most 4,300 digits.
        if not re.fullmatch("[0-9]{1,4000}", text) or int(text).bit_length() > bit_count:
            fault = f"{quoted(text)} is not a whole number of up to {bit_count} bits"
            raise LineError(line, fault if text else _MISSING)
    return [f"{int(text):0{bit_count}b}" for text in texts]


def _notation(texts: list[str], bit_count: int | None, is_hex: bool) -> tuple[int, str]:
    """The bits in a digit, and the prefix. The whole column decides: 0B10 and 0110 can be hex."""
    if is_hex or any(text.startswith("0x") for text in texts):
        return 4, "0x"
    if 2 * sum(text.startswith("0b") for text in texts) > len(texts):
        return 1, "0b"
    intact = [text for text in texts if not _SPREADSHEET_NUMBER.fullmatch(text)]
    odd_ones = sum(bool(text.strip("01")) for text in intact)
    if bit_count is not None and bit_count > 1:
        return (1 if _usual_width(intact or texts, 1) > 2 * -(-bit_count // 8) else 4), ""
    if odd_ones:
        # One mistyped digit does not make a log of bit strings into hex.
        return (1 if odd_ones == 1 and len(intact) >= 8 else 4), ""
    return 1, ""


def _usual_width(digits: list[str], digit_bits: int) -> int:
    """The width of the patterns that a spreadsheet cannot have changed, where there are any."""
    safe = [text for text in digits if text[:1] == "0" != text or re.search("[a-df]", text)]
    if not safe and digit_bits == 1:
        return max(map(len, digits))
    widths = Counter(map(len, safe or digits))
    return max(widths, key=lambda width: (widths[width], width))


def _wrong_width(cell: str, found: int, width: int, elements: int | None) -> str:
    basis = "the others have" if elements is None else f"{elements} elements need"
    fault = f"the pattern {quoted(cell)} has {found} digit(s), where {basis} {width}"
    if cell.isdecimal():
        return f"{fault}: {_SPREADSHEET_ADVICE}. Or {_OTHER_FORMS}"
    return f"{fault}; check it, and the element count {_SIZE_OPTIONS}"


def _check_not_places(texts: list[str], line: int) -> None:
    numbers = set(texts)
    for first in (0, 1):
        if len(numbers) > 2 and numbers == {str(first + n) for n in range(len(numbers))}:
            raise LineError(
                line,
                f"the patterns count from {first} to {first + len(numbers) - 1}, so they may be "
                "places in a codebook: put each place's own pattern in the log. If these numbers "
                "spell the patterns, give --pattern-format decimal",
            )


def _check_not_decimal(digits: list[str], states: int, line: int) -> None:
    used = set("".join(digits))
    if len(digits) * len(digits[0]) < 64 or not used <= set("0123456789"):
        return
    is_state_digits = states > 2 and used == set("0123456789"[:states])
    if is_state_digits or len(used) == 10:
        raise LineError(
            line,
            "no pattern has a letter, so they may be decimal numbers or a digit for each element; "
            "say which with --pattern-format decimal, states or hex",
        )


def _bits(digits: list[str], width: int, digit_bits: int) -> IntArray:
    if digit_bits == 1:
        joined = "".join(text.zfill(width) for text in digits).encode()
        return (np.frombuffer(joined, np.uint8) & 1).reshape(len(digits), -1)
    packed = bytes.fromhex("".join(text.zfill(width + width % 2) for text in digits))
    return np.unpackbits(np.frombuffer(packed, np.uint8)).reshape(len(digits), -1)[:, -4 * width :]


def _refuse_rows(faults: IntArray | BoolArray, lines: Sequence[int], message: str) -> None:
    if faults.any():
        raise LineError(lines[int(faults.any(axis=1).argmax())], message)
