"""The compiled loops of the turbo code and of the demapper."""

import numpy as np

from trtc_hw.arrays import ComplexArray, FloatArray, IntArray
from trtc_hw.kernel_cache import cached_njit

_STATES = 8
_IMPOSSIBLE = -1e30
# Max-log decoding overrates what it has learnt, so each half passes on only this share.
_EXTRINSIC_SHARE = 0.75


def _trellis() -> tuple[IntArray, IntArray]:
    """The next state and the parity bit, by state and input bit. The newest bit is the highest."""
    state, bit = np.indices((_STATES, 2))
    one_ago, two_ago, three_ago = state >> 2, state >> 1 & 1, state & 1
    newest = bit ^ two_ago ^ three_ago
    return newest << 2 | state >> 1, newest ^ one_ago ^ three_ago


_NEXT, _PARITY = _trellis()

_compiled = cached_njit(nogil=True, fastmath=True)


@_compiled
def parities(bits: IntArray) -> IntArray:
    """One encoder's parity bit for each of `bits`."""
    result, state = np.empty_like(bits), 0
    for index in range(bits.size):
        result[index] = _PARITY[state, bits[index]]
        state = _NEXT[state, bits[index]]
    return result


@_compiled
def _extrinsic(soft_inputs: FloatArray, soft_parities: FloatArray) -> FloatArray:
    """What one encoder's trellis adds to each soft input bit, by the max-log BCJR algorithm."""
    count = soft_inputs.size
    forward = np.full((count + 1, _STATES), _IMPOSSIBLE)
    forward[0, 0] = 0
    for index in range(count):
        for state in range(_STATES):
            for bit in range(2):
                cost = bit * soft_inputs[index] + _PARITY[state, bit] * soft_parities[index]
                after = _NEXT[state, bit]
                score = forward[index, state] - cost
                forward[index + 1, after] = max(forward[index + 1, after], score)
    result, backward = np.empty(count), np.zeros((count + 1, _STATES))
    for index in range(count - 1, -1, -1):
        best_zero = best_one = _IMPOSSIBLE
        for state in range(_STATES):
            zero = backward[index + 1, _NEXT[state, 0]] - _PARITY[state, 0] * soft_parities[index]
            one = backward[index + 1, _NEXT[state, 1]] - _PARITY[state, 1] * soft_parities[index]
            best_zero = max(best_zero, forward[index, state] + zero)
            best_one = max(best_one, forward[index, state] + one)
            backward[index, state] = max(zero, one - soft_inputs[index])
        result[index] = best_zero - best_one
    return result


@_compiled
def iterate(received: FloatArray, order: IntArray, learnt: FloatArray) -> IntArray:
    """One pass through both trellises, and the bits that are then likeliest.

    `received` has the soft bits and each encoder's soft parities as rows. `learnt` is what the
    second trellis has added so far, and is brought up to date.
    """
    inputs, bits = np.empty(order.size), np.empty(order.size, np.uint8)
    for index in range(order.size):
        inputs[index] = received[0, index] + learnt[index]
    added = _extrinsic(inputs, received[1])
    for index, place in enumerate(order):
        inputs[index] = received[0, place] + _EXTRINSIC_SHARE * added[place]
    added = _extrinsic(inputs, received[2])
    for index, place in enumerate(order):
        bits[place], learnt[place] = (
            inputs[index] + added[index] < 0,
            _EXTRINSIC_SHARE * added[index],
        )
    return bits


@_compiled
def soft_bits(symbols: ComplexArray, points: ComplexArray, bits_per_symbol: int) -> FloatArray:
    """For each bit: the squared distance to the nearest point with a 1 there, less that for 0."""
    result = np.empty(symbols.size * bits_per_symbol)
    distances = np.empty(points.size)
    for index in range(symbols.size):
        for label in range(points.size):
            error = symbols[index] - points[label]
            distances[label] = error.real * error.real + error.imag * error.imag
        # Each fold settles the highest bit left, and keeps the nearer point of each pair.
        half = points.size
        for bit in range(bits_per_symbol):
            half //= 2
            zero = one = -_IMPOSSIBLE
            for label in range(half):
                zero, one = min(zero, distances[label]), min(one, distances[half + label])
                distances[label] = min(distances[label], distances[half + label])
            result[index * bits_per_symbol + bit] = one - zero
    return result
