"""What a transfer's figures show. It is stored, so that they can be drawn again."""

from dataclasses import dataclass
from pathlib import Path

from trtc_hw.app.results.npz import load_fields, save_fields
from trtc_hw.app.transfer.outcome import Transfer
from trtc_hw.arrays import ComplexArray, FloatArray

SIGNALS_FILE = "signals.npz"
FORMAT, FORMAT_VERSION = "trtc-signals", 1


@dataclass(frozen=True, eq=False)
class UserSignal:
    name: str
    points: ComplexArray  # the constellation
    symbols: ComplexArray  # the first that were received, equalised
    frequencies_hz: FloatArray | None = None  # of the spectrum, from the radio's centre
    power: FloatArray | None = None  # at each, relative to the peak
    harmonic_hz: float | None = None


@dataclass(frozen=True, eq=False)
class Signals:
    users: tuple[UserSignal, ...]
    simulated: bool


def signals_of(transfer: Transfer) -> Signals:
    users = []
    for user in transfer.users:
        heard = user.reception
        hz, power = heard.spectrum or (None, None)
        users.append(
            UserSignal(user.name, heard.air.points, heard.symbols, hz, power, heard.harmonic_hz)
        )
    return Signals(tuple(users), transfer.simulated)


def save_signals(transfer: Transfer, folder: Path) -> None:
    if transfer.users:
        save_fields(folder / SIGNALS_FILE, signals_of(transfer), FORMAT, FORMAT_VERSION)


def load_signals(path: Path) -> Signals:
    return load_fields(path, Signals, FORMAT, FORMAT_VERSION)
