"""Parse numbers as instruments, spreadsheets and people write them."""

import cmath
import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from trtc_hw.arrays import ComplexArray, FloatArray
from trtc_hw.drivers.files.parsing.text import LineError, RowError, UnitError, quoted
from trtc_hw.errors import InputError

FREQUENCY_UNITS_HZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
_LARGEST_READING = 1e15  # 300 dB

# A decimal comma, the minus sign and dash that come with text pasted from a document, and the
# full-width signs of East Asian keyboards.
_PLAIN = str.maketrans(
    {",": ".", "\u2212": "-", "\u2013": "-"} | {chr(ord(c) + 0xFEE0): c for c in "+-.0123456789eij"}
)
_UNSIGNED = r"(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?"
_COMPLEX = re.compile(
    rf"(?:(?P<real>[+-]?{_UNSIGNED})\s*(?=[+-]))?(?P<sign>\+\s*-|[+-]?)\s*"
    rf"(?:(?P<before>{_UNSIGNED})?\s*\*?[ij]|[ij]\s*\*?(?P<after>{_UNSIGNED}))"
)


def parse_real(text: str) -> float:
    """Parse a finite number with a decimal point or a decimal comma."""
    value = _number(text)
    if value is None or is_imaginary(text):
        raise _not_a_number(text)
    return _finite(value, text).real


def parse_complex(text: str) -> complex:
    """Parse a finite number such as `0.5-0.2j`, `0,5 - 0,2i`, `(1+2j)`, `1+j2`, `-i` or `3`."""
    value = _number(text)
    if value is None:
        raise _not_a_number(text)
    return _finite(value, text)


def is_number(text: str) -> bool:
    """Whether `text` is meant as a number. NaN is, so that it is refused rather than skipped."""
    return _number(text) is not None


def is_measured(text: str) -> bool:
    """Whether `text` is a finite number, and not an instrument's code for an overload."""
    value = _number(text)
    return (
        value is not None
        and max(abs(value.real), abs(value.imag)) <= _LARGEST_READING
        and (cmath.isfinite(value))
    )


def is_imaginary(text: str) -> bool:
    """Whether `text` is a number written with i or j."""
    return bool(re.search(r"[ij](?!nf|ni|ty)", text, re.IGNORECASE)) and is_number(text)


def _number(text: str) -> complex | None:
    plain = text.strip().lower().removeprefix("'")
    if plain.startswith("(") and "i" not in plain and "j" not in plain:
        return None  # (1.5) is negative in a spreadsheet, and (1,2) may be a pair of parts
    if "," in plain or not plain.isascii():
        plain = plain.translate(_PLAIN)
    if "_" in plain:  # Python alone reads 1_0 as ten
        return None
    try:
        return complex(plain[:-1] + "j" if plain.endswith("i") else plain)
    except ValueError:
        match = _COMPLEX.fullmatch(plain[1:-1].strip() if plain[:1] + plain[-1:] == "()" else plain)
    if match is None:
        return None
    size = float(match["before"] or match["after"] or 1)
    return complex(float(match["real"] or 0), -size if "-" in match["sign"] else size)


def _finite(value: complex, text: str) -> complex:
    if not cmath.isfinite(value):
        raise InputError(f"{quoted(text)} is NaN or infinite, where a measured number is needed")
    return value


def _not_a_number(text: str) -> InputError:
    if not text.strip():
        return InputError("a number is missing")
    if re.fullmatch(r"[+-]?\d{1,3}([.,' \xa0\u202f]\d{3})+([.,]\d*)?([eE][+-]?\d+)?", text):
        return InputError(f"{quoted(text)} has thousands separators; save the file without them")
    if re.fullmatch(r"[+-]?[\d.,]+\s*([kmg]?hz|db[mw]?|m?w|deg|\u00b0)", text, re.IGNORECASE):
        return InputError(f"{quoted(text)} is not a number: put the unit in the header alone")
    return InputError(f"{quoted(text)} is not a {'real ' if is_number(text) else ''}number")


def parse_reals(texts: Sequence[str]) -> list[float]:
    """Parse each text as `parse_real` does, but much faster when `float` accepts them all."""
    try:
        values = list(map(float, texts))
        if math.isfinite(sum(values)) and "_" not in "".join(texts):
            return values
    except ValueError:
        pass
    return [parse_real(text) for text in texts]


def split_numbers(text: str, has_points: bool) -> list[str]:
    """Split a line of numbers. `has_points` says that the file uses decimal points.

    If there are no spaces, commas separate the numbers. Otherwise they are decimal commas.
    """
    if "," not in text and ";" not in text:
        return text.split()
    cells = [cell.strip(",") for cell in text.replace(";", " ").split() if cell.strip(",")]
    if len(cells) == 1 and (has_points or cells[0].count(",") > 1):
        return cells[0].split(",")
    return [cell if has_points else cell.replace(",", ".", cell.count(",") == 1) for cell in cells]


def from_polar(magnitude: FloatArray, phase_deg: FloatArray) -> ComplexArray:
    return np.asarray(magnitude * np.exp(1j * np.radians(phase_deg)))


def from_db(level_db: FloatArray, lines: Sequence[int]) -> FloatArray:
    """Convert levels in dB to magnitudes. `lines` has the line number of each row."""
    # Instruments write 9.9e37 for an overload, and -9.9e37 for the logarithm of zero.
    if (level_db > 300).any():
        row = int(np.argwhere(level_db > 300)[0, 0])
        raise LineError(lines[row], f"{np.max(level_db[row]):g} dB is not a measured level")
    return np.asarray(10 ** (level_db / 20))


def check_linear(magnitude: FloatArray, lines: Sequence[int]) -> FloatArray:
    """Refuse negative magnitudes or powers, which are most often dB under the wrong name."""
    if (magnitude < 0).any():
        row = int(np.argwhere(magnitude < 0)[0, 0])
        raise UnitError(
            lines[row],
            f"a linear magnitude or power cannot be {np.min(magnitude[row]):g}; "
            "if the values are in dB, the header must say so",
        )
    return magnitude


def check_measured(values: NDArray[Any], lines: Sequence[int]) -> NDArray[Any]:
    """Refuse what SCPI instruments write for NaN (9.91e37) and for an overload (9.9e37)."""
    is_marker = np.maximum(np.abs(values.real), np.abs(values.imag)) > _LARGEST_READING
    if is_marker.any():
        raise LineError(
            lines[int(np.argwhere(is_marker)[0, 0])],
            "a value is too large to be measured; instruments write 9.9e37 for NaN or an overload",
        )
    return values


def check_last_number(rows: Sequence[Sequence[str]], line: int) -> None:
    """Refuse a file that stops inside its last number. Call it if no line break ends the file.

    Typed files often lack that line break, so the number is compared with those above it.
    """
    last = rows[-1][-1]
    others = [row[-1] for row in rows[-200:-1] if len(row) == len(rows[-1])]
    if len(others) < 3:
        others += rows[-1][-3:0:-2]  # of the same kind, where numbers come in pairs
    # Zero is often written in short, so it counts only where it looks like the other numbers.
    shapes = {_shape(text) for text in others if _number(text)}
    others = [text for text in others if is_number(text) and _shape(text) in shapes]
    if len(others) >= 2 and is_number(last) and _looks_cut(last, others):
        raise RowError(
            line,
            f"the file seems cut short: it stops at {quoted(last)}, where others read like "
            f"{quoted(others[-1])}. If that number is whole, add a line break after it",
        )


def _looks_cut(last: str, others: list[str]) -> bool:
    if not is_imaginary(last) and all(map(is_imaginary, others)):
        return True
    shape, shapes = _shape(last), {_shape(text) for text in others}
    if all(other.startswith(shape) for other in shapes):
        # Where the number of digits varies, one or two fewer are chance.
        missing = min(map(len, shapes)) - len(shape)
        if missing >= (1 if len(shapes) == 1 and len(others) >= 3 else 3):
            return True
    # 6.4e-05 cut to 6.4 is far larger than the numbers above it.
    largest = max(abs(_number(text) or 0) for text in others)
    has_exponents = any("e" in other for other in shapes)
    return (
        has_exponents and "e-99" not in shape and abs(_number(last) or 0) > max(3 * largest, 0.99)
    )


def _shape(text: str) -> str:
    """The layout of a number after its whole part: -12.50e+03 gives .99e-99."""
    tail = text.lower().translate(_PLAIN).lstrip("'(+-").lstrip("0123456789")
    return re.sub(r"\d", "9", tail).replace("+", "-")
