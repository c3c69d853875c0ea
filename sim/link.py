"""A simulated data link: bits in, the switched waveform through the channel and noise, bits out.

It checks the mapper, so it takes only the states and the cell from a table. Its Gray maps, its
drive level and its demodulator are its own, and all work on time samples.
"""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from trtc_hw.arrays import (
    ComplexArray,
    FloatArray,
    IntArray,
    complex_array,
    whole_number,
)
from trtc_hw.errors import InputError
from trtc_hw.limits import check_limit
from trtc_hw.problem import Problem
from trtc_hw.sim.channels import complex_normal

if TYPE_CHECKING:
    from trtc_hw.mapping import Codes

SQUARE_SIDES = {"qpsk": 2, "16qam": 4, "64qam": 8, "256qam": 16}
# The rings' relative radii, and the phases on each.
RINGS = {
    "bpsk": ([1], 2),
    "8psk": ([1], 8),
    "16apsk": ([1, 2], 8),
    "32apsk": ([5, 9], 16),
    "64apsk": ([3, 5, 7, 9], 16),
    "128apsk": ([3, 5, 7, 9], 32),
    "256apsk": ([7, 10, 13, 16, 19, 22, 25, 28], 32),
}
LEAST_SAMPLES_PER_PERIOD = 32
SAMPLES_PER_BLOCK = 2**19
MAX_RECEIVED_SYMBOLS = 2**24


@dataclass(frozen=True, eq=False)
class LinkResult:
    """What `run_link` found. Each figure has one value for each user."""

    sinr: FloatArray  # a power ratio
    evm: FloatArray  # RMS error over RMS symbol, as a fraction
    bit_error_rate: FloatArray
    bit_count: int  # sent to each user; the fewest, if the groups' constellations differ
    equalised: ComplexArray  # users x symbols, for a constellation diagram


def run_link(
    problem: Problem,
    codes: "Codes",
    *,
    symbol_count: int = 20_000,
    seed: int = 0,
    responses: ArrayLike | None = None,
) -> LinkResult:
    """Send random bits to every group, one period a symbol, and demodulate the +1 harmonic.

    `responses` (K x N x states) stands in for `channels[k, n] * cell.transmission[s]`. Each
    receiver knows the timing, and fits its one complex gain to the symbols that were sent.
    """
    by_group = [_constellation(name) for name in codes.constellations]
    widths = np.array([points.size.bit_length() - 1 for points in by_group], int)
    _check(problem, codes, 2 ** int(widths.sum()), symbol_count, seed)
    rng = np.random.default_rng(seed)
    bits = _test_bits(rng, symbol_count, int(widths.sum()))
    demodulated = _play(rng, problem, codes, _number(bits), responses)

    words = np.split(bits, np.cumsum(widths)[:-1], axis=1)
    labels = np.array([_number(words[group]) for group in problem.groups])
    by_user = [by_group[group] for group in problem.groups]
    sent = np.array([points[row] for points, row in zip(by_user, labels, strict=True)])
    sent_power = np.mean(np.abs(sent) ** 2, axis=1)
    equalised = demodulated / (np.mean(demodulated * sent.conj(), axis=1) / sent_power)[:, None]
    evm = np.sqrt(np.mean(np.abs(equalised - sent) ** 2, axis=1) / sent_power)
    decided = np.array(list(map(_decide, by_user, equalised)))
    wrong_bits = np.bitwise_count(decided ^ labels).sum(axis=1)
    bit_counts = symbol_count * widths[problem.groups]
    return LinkResult(evm**-2, evm, wrong_bits / bit_counts, int(bit_counts.min()), equalised)


def _decide(points: ComplexArray, values: ComplexArray) -> IntArray:
    """The label of the point nearest to each value."""
    blocks = np.array_split(values, values.size * points.size // SAMPLES_PER_BLOCK + 1)
    return np.concatenate([np.abs(block[:, None] - points).argmin(axis=1) for block in blocks])


def _check(problem: Problem, codes: "Codes", frames: int, symbol_count: int, seed: int) -> None:
    if codes.static:
        raise InputError(f"the link needs time-modulated codes, not {codes.constellation} ones")
    if codes.sampled:
        raise InputError("the link needs a whole table, not a sample of a modulator's frames")
    if len(codes.symbols) != problem.group_count:
        raise InputError(
            f"the problem has {problem.group_count} groups, but codes has {len(codes.symbols)}"
        )
    if codes.states.shape[:2] != (frames, problem.element_count):
        raise InputError(
            f"the problem needs {frames} frames of {problem.element_count} elements, but codes "
            f"has {codes.states.shape[0]} of {codes.states.shape[1]}"
        )
    whole_number("symbol_count", symbol_count, 2)
    whole_number("seed", seed)
    check_limit("symbols over all users", symbol_count * problem.user_count, MAX_RECEIVED_SYMBOLS)


def _test_bits(rng: np.random.Generator, count: int, width: int) -> IntArray:
    """count x width random bits in which every word is equally common, as in a PRBS.

    Independent draws would miss or repeat the few worst frames of a large table.
    """
    words = rng.permutation(np.resize(rng.permutation(2**width), count))
    return np.asarray(words[:, None] >> np.arange(width) & 1)


def _number(bits: IntArray) -> IntArray:
    """The last axis read as a binary number, highest bit first."""
    return np.asarray(bits @ 2 ** np.arange(bits.shape[-1])[::-1])


def _constellation(name: str) -> ComplexArray:
    """The point of each label, at unit mean power."""
    if name in SQUARE_SIDES:
        side = SQUARE_SIDES[name]
        levels = side - 1 - 2 * _gray_places(side)
        points = (levels[:, None] + 1j * levels).ravel()
    else:
        radii, phases = RINGS[name]
        turns = np.exp(2j * np.pi * _gray_places(phases) / phases)
        points = np.kron(np.array(radii)[_gray_places(len(radii))], turns)
    return np.asarray(points * math.sqrt(points.size) / np.linalg.norm(points))


def _gray_places(count: int) -> IntArray:
    """Each label's place: every bit of it is the parity of the label's bits from there up."""
    places = np.arange(count)
    for shift in (1, 2, 4):
        places ^= places >> shift
    return places


def _play(
    rng: np.random.Generator,
    problem: Problem,
    codes: "Codes",
    sequence: IntArray,
    responses: ArrayLike | None,
) -> ComplexArray:
    """users x symbols: each period's noisy samples, mixed down from +1 and averaged."""
    slots = codes.states.shape[2]
    samples_per_slot = max(2, math.ceil(LEAST_SAMPLES_PER_PERIOD / slots))
    samples = slots * samples_per_slot
    oscillator = np.exp(-2j * np.pi * np.arange(samples) / samples) / samples
    paths = _paths(problem, codes, responses)
    drive = np.sqrt(problem.power_w) / _strongest_tone(codes.cell.transmission, oscillator, slots)
    element = np.arange(problem.element_count)[:, None]
    played, order = np.unique(sequence, return_inverse=True)
    levels = np.stack([drive @ paths[:, element, codes.states[frame]] for frame in played], axis=1)

    # White noise with `noise_w` in the bandwidth of one symbol.
    noise_rms = np.sqrt(problem.noise_w * samples)[:, None, None]
    block = max(1, SAMPLES_PER_BLOCK // (samples * problem.user_count))
    demodulated = []
    for start in range(0, len(order), block):
        waveform = np.repeat(levels[:, order[start : start + block]], samples_per_slot, axis=2)
        waveform += noise_rms * complex_normal(rng, *waveform.shape)
        demodulated.append(waveform @ oscillator)
    return np.hstack(demodulated)


def _paths(problem: Problem, codes: "Codes", responses: ArrayLike | None) -> ComplexArray:
    modelled = np.multiply.outer(problem.channels, codes.cell.transmission)
    paths = modelled if responses is None else complex_array("responses", responses)
    if paths.shape != modelled.shape:
        raise InputError(f"responses must have the shape {modelled.shape}, not {paths.shape}")
    return paths


def _strongest_tone(transmission: ComplexArray, oscillator: ComplexArray, slots: int) -> float:
    """The demodulator's largest output for one cell, found by trying to follow each phase."""
    options = np.outer(oscillator.reshape(slots, -1).sum(axis=1), transmission)
    turns = np.exp(2j * np.pi * (np.arange(64) + 0.5) / (64 * slots))
    picks = (options * turns[:, None, None]).real.argmax(axis=2)
    return float(np.abs(options[np.arange(slots), picks].sum(axis=1)).max())
