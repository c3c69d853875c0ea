"""The air format's settings as JSON: in air.json, and inside each recording."""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import StrictInt

from trtc_hw.air import AirFormat
from trtc_hw.air.format import AIR_VERSION
from trtc_hw.app.results.npz import check_format_version
from trtc_hw.app.validation import Section, parse_settings
from trtc_hw.drivers.capture.json_text import read_json
from trtc_hw.drivers.files.parsing.text import reading
from trtc_hw.errors import InputError
from trtc_hw.limits import MAX_USERS

FORMAT = "trtc-air"
SETTINGS_FILE = "air.json"


class _Group(Section):
    group: StrictInt
    points: Any  # checked as one array, so that a million bad points are one fault
    packet_bytes: StrictInt
    packet_symbols: StrictInt
    slot_s: float
    slots: StrictInt
    periods: StrictInt

    def air_format(self) -> AirFormat:
        fields = self.model_dump(exclude={"points"})
        try:
            pairs = np.array(self.points, dtype=float)
        except (TypeError, ValueError, OverflowError):
            pairs = np.empty(0)
        if pairs.shape[1:] != (2,):
            raise InputError("points must be a list of [real, imaginary] pairs of numbers")
        return AirFormat(points=pairs.view(complex).ravel(), **fields)


class _Settings(Section):
    format: str
    format_version: int
    groups: tuple[_Group, ...]


def settings_table(formats: Sequence[AirFormat]) -> dict[str, Any]:
    groups = [
        asdict(air) | {"points": [[point.real, point.imag] for point in air.points.tolist()]}
        for air in formats
    ]
    return {"format": FORMAT, "format_version": AIR_VERSION, "groups": groups}


def formats_in(table: object, source: Path) -> list[AirFormat]:
    if not isinstance(table, dict) or table.get("format") != FORMAT:
        raise InputError(f"{source} does not hold the settings of the trtc air format")
    check_format_version(source, table.get("format_version"), AIR_VERSION)
    listed = table.get("groups")
    if not isinstance(listed, list) or not 1 <= len(listed) <= MAX_USERS:
        raise InputError(f"{source}: groups must be a list of 1 to {MAX_USERS} groups' settings")
    groups = parse_settings(_Settings, table, source).groups
    try:
        return [group.air_format() for group in groups]
    except InputError as error:
        raise InputError(f"{source}: {error}") from error


def read_formats(path: Path) -> list[AirFormat]:
    with reading(path):
        table = read_json(path)
    return formats_in(table, path)


def describe_settings(path: Path) -> dict[str, Any]:
    """What `trtc inspect` shows of an air.json."""
    groups = [
        asdict(air) | {"points": air.points.size, "code_rate": air.code_rate}
        for air in read_formats(path)
    ]
    return {"kind": "air_settings", "format_version": AIR_VERSION, "groups": groups}
