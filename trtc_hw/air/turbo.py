"""A turbo code of any length and rate: two 8-state recursive encoders, punctured.

scikit-commpy has one, but its decoder is plain Python and cannot keep up with a radio.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from trtc_hw.air.format import random_numbers
from trtc_hw.arrays import FloatArray, IntArray

MOST_ITERATIONS = 10
_TURBO_KEY, _PUNCTURE_KEY, _CHANNEL_KEY = 2000, 3000, 4000


def encode(bits: IntArray, coded_bits: int) -> IntArray:
    """The `coded_bits` bits to send for `bits`, in the order of sending."""
    from trtc_hw.air.kernels import parities  # late, since it loads numba

    order, sources = _layout(bits.size, coded_bits)
    bits = bits.astype(np.int64)
    return np.concatenate([bits, parities(bits), parities(bits[order])])[sources]


def decode(soft_bits: FloatArray, bit_count: int) -> Iterator[IntArray]:
    """Yield the `bit_count` decided bits after each iteration; the caller stops at a good CRC.

    A soft bit is positive for 0, in any scale.
    """
    from trtc_hw.air.kernels import iterate

    order, sources = _layout(bit_count, soft_bits.size)
    summed = np.bincount(sources, soft_bits, 3 * bit_count).astype(float)
    learnt = np.zeros(bit_count)
    for _ in range(MOST_ITERATIONS):
        yield iterate(summed.reshape(3, -1), order, learnt)


@lru_cache(maxsize=32)
def _layout(bit_count: int, coded_bits: int) -> tuple[IntArray, IntArray]:
    """The second encoder's input order, and each sent bit's place in (bits, parity, parity)."""
    spare = coded_bits - bit_count
    first = bit_count + _kept_parities(bit_count, spare - spare // 2)
    second = 2 * bit_count + _kept_parities(bit_count, spare // 2)
    sources = np.concatenate([np.arange(bit_count), first, second])
    return _shuffle(_TURBO_KEY, bit_count), sources[_shuffle(_CHANNEL_KEY, coded_bits)]


def _kept_parities(bit_count: int, count: int) -> IntArray:
    """One place in each of `count` equal stretches.

    Even spacing would fail at some rates, by falling in step with the encoder's period of 7.
    """
    limits = np.arange(count + 1) * bit_count // max(count, 1)
    widths = np.maximum(np.diff(limits), 1)
    return np.asarray(limits[:-1] + (random_numbers(_PUNCTURE_KEY, count) >> 16) % widths)


def _shuffle(key: int, count: int) -> IntArray:
    return np.argsort(random_numbers(key, count))
