"""The JSON that goes with a recording: its metadata, and the air format's settings."""

import json
from pathlib import Path
from typing import Any

from trtc_hw.drivers.files.parsing.text import LineError, decode_text, read_bytes
from trtc_hw.errors import InputError
from trtc_hw.limits import check_limit

MAX_JSON_BYTES = 16 * 2**20  # parsed, it may take 25 times as much
_MOST_DIGITS = 30


def read_json(path: Path) -> Any:
    if path.is_file():
        check_limit("bytes of JSON", path.stat().st_size, MAX_JSON_BYTES)
    return parse_json(read_bytes(path))


def parse_json(content: bytes) -> Any:
    try:
        return json.loads(decode_text(content), parse_int=_integer)
    except json.JSONDecodeError as error:
        raise LineError(
            error.lineno,
            f"this is not JSON, so it is not a readable SigMF or settings file: {error.msg}",
        ) from error
    except RecursionError:
        raise InputError("its JSON is nested too deeply") from None


def _integer(digits: str) -> int:
    check_limit("digits in a whole number", len(digits), _MOST_DIGITS)
    return int(digits)
