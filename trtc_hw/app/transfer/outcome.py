"""How a transfer went, for scripts, for run.json and for the report."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from trtc_hw.air import AirFormat, Reception
from trtc_hw.display import shown

RECEIVED_FOLDER = "received"


@dataclass(frozen=True, eq=False, kw_only=True)
class Delivery:
    """What one user got. `file` is where its copy was written, or else `problem` says why not."""

    name: str
    reception: Reception
    file: Path | None
    problem: str | None
    air_time_s: float | None = None  # of the bursts that it listened to
    predicted_sinr: float | None = None
    stepped_sinr: float | None = None
    earlier_bytes: int = 0  # that it had before this transfer was resumed

    @property
    def new_bytes(self) -> int:
        """Of its file, if that is whole."""
        return max(len(self.reception.content or b"") - self.earlier_bytes, 0) if self.file else 0

    @property
    def live_sinr(self) -> float | None:
        return self.reception.sinr

    @property
    def goodput_bit_s(self) -> float | None:
        """Over its air time, or for a recording alone over the length of that."""
        time_s = self.air_time_s or self.reception.listened_s
        return 8 * self.new_bytes / time_s if time_s else 0.0


@shown()
@dataclass(frozen=True, eq=False, kw_only=True)
class Transfer:
    """The outcome of `send` or `receive`. With no [capture], `users` is empty."""

    formats: tuple[AirFormat, ...]
    users: tuple[Delivery, ...]
    simulated: bool
    constellations: tuple[str, ...] = ()  # their names, which only the sender knows
    bursts: int | None = None
    air_time_s: float | None = None  # one loop of each burst, with those sent again
    wall_time_s: float | None = None  # the table's upload, and the files' bursts until decoded
    carried_rate: float | None = None  # in bits a symbol, at the live SINR or else the predicted
    notes: tuple[str, ...] = ()

    @property
    def complete(self) -> bool:
        """Whether every user that was listened to has its file."""
        return all(user.file is not None for user in self.users)

    @property
    def delivered_bits(self) -> int:
        """A group's file counts once, and only if all its users have it."""
        groups: dict[int, list[Delivery]] = {}
        for user in self.users:
            groups.setdefault(user.reception.air.group, []).append(user)
        whole = (users for users in groups.values() if all(user.file for user in users))
        return 8 * sum(max(user.new_bytes for user in users) for users in whole)

    @property
    def goodput_bit_s(self) -> float | None:
        if not self.users:
            return None
        if self.air_time_s is None:
            return self.users[0].goodput_bit_s
        return self.delivered_bits / self.air_time_s if self.air_time_s else 0.0

    @property
    def wall_goodput_bit_s(self) -> float | None:
        if not self.users or self.wall_time_s is None:
            return None
        return self.delivered_bits / self.wall_time_s if self.wall_time_s else 0.0

    @property
    def carried_bit_s(self) -> float | None:
        return None if self.carried_rate is None else self.carried_rate / self.formats[0].symbol_s


def summarise_transfer(transfer: Transfer) -> dict[str, Any]:
    """The figures, as JSON can hold them."""
    names = transfer.constellations or [f"{air.points.size} points" for air in transfer.formats]
    whole = (
        *("simulated", "goodput_bit_s", "wall_goodput_bit_s", "carried_bit_s"),
        *("air_time_s", "wall_time_s", "bursts"),
    )
    return {
        "complete": transfer.complete if transfer.users else None,
        **{key: getattr(transfer, key) for key in whole},
        **summarise_formats(transfer.formats, names),
        "users": [_user_summary(user) for user in transfer.users],
        "findings": [
            *(
                f"{user.name} has no file: {user.problem}."
                for user in transfer.users
                if user.problem
            ),
            *transfer.notes,
        ],
    }


def summarise_formats(formats: Sequence[AirFormat], names: Sequence[str]) -> dict[str, Any]:
    first = formats[0]
    return {
        **{key: getattr(first, key) for key in ("slot_s", "slots", "periods", "packet_symbols")},
        "groups": [
            {
                "group": air.group,
                "constellation": name,
                "code_rate": air.code_rate,
                "payload_bytes": air.payload_bytes,
            }
            for air, name in zip(formats, names, strict=True)
        ],
    }


def _user_summary(user: Delivery) -> dict[str, Any]:
    reception, sinr = user.reception, user.live_sinr
    return {
        "name": user.name,
        "group": reception.air.group,
        "file": None if user.file is None else str(user.file),
        "problem": user.problem,
        "packets": reception.packet_count,
        "missing_packets": reception.missing,
        "live_sinr_db": _decibels(sinr),
        "stepped_sinr_db": _decibels(user.stepped_sinr),
        "predicted_sinr_db": _decibels(user.predicted_sinr),
        "evm": None if sinr is None else sinr**-0.5,
        "raw_bit_error_rate": reception.raw_bit_error_rate,
        "bit_error_rate": reception.bit_error_rate,
        "packet_error_rate": reception.packet_error_rate,
        "goodput_bit_s": user.goodput_bit_s,
        "harmonic_hz": reception.harmonic_hz,
    }


def _decibels(ratio: float | None) -> float | None:
    return 10 * math.log10(ratio) if ratio else None
