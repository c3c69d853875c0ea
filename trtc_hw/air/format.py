"""The settings of the air format, and its known symbols. docs/air-format.md defines them."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray

from trtc_hw.arrays import ComplexArray, IntArray, complex_array, positive_number, whole_number
from trtc_hw.errors import InputError
from trtc_hw.limits import MAX_SLOTS, MAX_USERS

AIR_VERSION = 1
PREAMBLE_SYMBOLS = 32
PILOT_SPACING = 16
FEWEST_PACKET_SYMBOLS = 128
MOST_PACKET_SYMBOLS = 4096
MOST_BITS_PER_SYMBOL = 12
MOST_PERIODS = 256
PACKET_OVERHEAD_BYTES = 9  # the whitening key, the number, the count and the CRC

_MULTIPLIER, _INCREMENT = 1_664_525, 1_013_904_223
_FIRST_GROUP_KEY = 1000


@dataclass(frozen=True, eq=False, kw_only=True)
class AirFormat:
    """All that a receiver is told about one group's transmission."""

    group: int
    points: ComplexArray  # the constellation, by label
    packet_bytes: int  # before error correction, with header and CRC
    packet_symbols: int
    slot_s: float  # nominal: the board's clock may be off
    slots: int
    periods: int = 1  # in one symbol

    def __post_init__(self) -> None:
        points = complex_array("points", self.points, ndim=1)
        object.__setattr__(self, "points", points)
        if points.size not in 2 ** np.arange(1, MOST_BITS_PER_SYMBOL + 1):
            raise InputError(
                f"a constellation has 2, 4, 8 ... {2**MOST_BITS_PER_SYMBOL} points, "
                f"not {points.size}"
            )
        if np.unique(points).size < points.size or not 0.9 < np.mean(np.abs(points) ** 2) < 1.1:
            raise InputError("a constellation's points must differ, and have unit mean power")
        whole_number("group", self.group, 0, MAX_USERS - 1)
        whole_number(
            "packet_symbols", self.packet_symbols, FEWEST_PACKET_SYMBOLS, MOST_PACKET_SYMBOLS
        )
        whole_number(
            "packet_bytes", self.packet_bytes, PACKET_OVERHEAD_BYTES + 1, self.coded_bits // 8
        )
        positive_number("slot_s", self.slot_s)
        whole_number("slots", self.slots, 2, MAX_SLOTS)
        whole_number("periods", self.periods, 1, MOST_PERIODS)

    @property
    def bits_per_symbol(self) -> int:
        return self.points.size.bit_length() - 1

    @property
    def symbol_s(self) -> float:
        return self.slot_s * self.slots * self.periods

    @property
    def coded_bits(self) -> int:
        return data_places(self.packet_symbols).size * self.bits_per_symbol

    @property
    def code_rate(self) -> float:
        return 8 * self.packet_bytes / self.coded_bits

    @property
    def payload_bytes(self) -> int:
        return self.packet_bytes - PACKET_OVERHEAD_BYTES

    @cached_property
    def known_labels(self) -> IntArray:
        """The labels of the preamble and then of the pilots."""
        count = known_places(self.packet_symbols).size
        numbers = random_numbers(_FIRST_GROUP_KEY + self.group, count)
        return _fixed((numbers >> (32 - self.bits_per_symbol)).astype(np.int64))


@lru_cache(maxsize=64)
def known_places(packet_symbols: int) -> IntArray:
    """Where the preamble and the pilots lie in a packet."""
    pilots = np.arange(PREAMBLE_SYMBOLS + PILOT_SPACING - 1, packet_symbols, PILOT_SPACING)
    return _fixed(np.concatenate([np.arange(PREAMBLE_SYMBOLS), pilots]))


@lru_cache(maxsize=64)
def data_places(packet_symbols: int) -> IntArray:
    return _fixed(np.delete(np.arange(packet_symbols), known_places(packet_symbols)))


def _fixed(array: IntArray) -> IntArray:
    """A cached array is shared, so nobody may change it."""
    array.flags.writeable = False
    return array


def random_numbers(key: int, count: int) -> NDArray[np.uint32]:
    """x[1] to x[count] of the format's congruential generator, from x[0] = `key`."""
    powers = np.cumprod(np.full(count, _MULTIPLIER, np.uint32), dtype=np.uint32)
    sums = np.cumsum(powers, dtype=np.uint32) - powers + np.uint32(1)
    return np.asarray(powers * np.uint32(key) + sums * np.uint32(_INCREMENT), dtype=np.uint32)


def bits_of_labels(labels: IntArray, bits_per_symbol: int) -> IntArray:
    """The labels' bits in a row, each label's highest first."""
    return np.asarray(labels[:, None] >> np.arange(bits_per_symbol)[::-1] & 1).ravel()


def labels_of_bits(bits: IntArray, bits_per_symbol: int) -> IntArray:
    return np.asarray(bits.reshape(-1, bits_per_symbol) @ 2 ** np.arange(bits_per_symbol)[::-1])
