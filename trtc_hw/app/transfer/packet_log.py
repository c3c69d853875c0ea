"""The packets that each user has received, kept as they come so that a transfer can resume."""

import base64
import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from trtc_hw.air.packets import MOST_PACKETS
from trtc_hw.app.results.npz import check_format_version
from trtc_hw.drivers.files.writing import write_atomically
from trtc_hw.errors import InputError, writing_to

PACKETS_FILE = "packets.jsonl"
FORMAT, FORMAT_VERSION = "trtc-packets", 1

Payloads = Mapping[int, bytes]  # by packet number


@dataclass(frozen=True)
class PacketLog:
    digests: tuple[str, ...]  # the SHA-256 of each group's file
    payloads: Mapping[str, Payloads]  # by the stem of each user's file


def digests_of(contents: Sequence[bytes]) -> tuple[str, ...]:
    return tuple(hashlib.sha256(content).hexdigest() for content in contents)


def write_packet_log(path: Path, log: PacketLog) -> None:
    header = {"format": FORMAT, "format_version": FORMAT_VERSION, "files": log.digests}
    lines = (_line(*pair) for pair in log.payloads.items() if pair[1])
    write_atomically(path, [json.dumps(header) + "\n", *lines])


def append_packets(path: Path, user: str, payloads: Payloads) -> None:
    with writing_to(path), path.open("a", encoding="ascii", newline="") as file:
        file.write(_line(user, payloads))


def read_packet_log(path: Path) -> PacketLog:
    """A last line that was cut short is left out."""
    try:
        *lines, _ = path.read_bytes().split(b"\n")
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    number, payloads = 1, dict[str, dict[int, bytes]]()
    try:
        header = json.loads(lines[0])
        if header["format"] != FORMAT:
            raise ValueError
        check_format_version(path, header["format_version"], FORMAT_VERSION)
        digests = tuple(map(str, header["files"]))
        for line in lines[1:]:
            number, entry = number + 1, json.loads(line)
            for key, text in entry["packets"].items():
                if not (0 <= int(key) < MOST_PACKETS and text):
                    raise ValueError
                own = payloads.setdefault(str(entry["user"]), {})
                own[int(key)] = base64.b64decode(text, validate=True)
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(
            f"{path}, line {number}: not part of a log of packets. Delete the file to send the "
            "unfinished files from their start"
        ) from error
    return PacketLog(digests, payloads)


def _line(user: str, payloads: Payloads) -> str:
    packets = {number: base64.b64encode(payloads[number]).decode() for number in sorted(payloads)}
    return json.dumps({"user": user, "packets": packets}) + "\n"
