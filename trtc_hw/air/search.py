"""Finding preambles among samples, at an unknown time and frequency.

Times are in samples, and frequencies in cycles per sample.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from trtc_hw.air.baseband import Spectrum, Stretch, spectrum_of
from trtc_hw.air.format import PREAMBLE_SYMBOLS
from trtc_hw.air.tracking import Lock
from trtc_hw.arrays import ComplexArray, FloatArray

# Around each likely frequency, a band of this many symbol rates is cut out,
_BAND = 16
# and searched this far to either side: less far if the signal has been heard before.
_REACH, _NEAR_REACH = 4.0, 0.5
_STRONGEST, _MOST_PROMINENT = 3, 2  # how many frequencies of each kind count as likely
_STEPS_PER_SYMBOL = 4
_MOST_CANDIDATES = 8
_LEAST_ROUGH_MATCH = 0.25
_LEAST_MATCH = 0.45
_SURE_STEP_MATCH = 0.65  # of the steps between symbols, which a wandering phase leaves alone
_AMBIGUOUS_TURN = 0.35
_LINE_LIMIT = 3.0  # times the median of the spectrum's strongest stretch
_TURNS = np.linspace(-0.5, 0.5, 6 * PREAMBLE_SYMBOLS + 1)  # in cycles a symbol


@dataclass(frozen=True)
class Candidate:
    lock: Lock
    match: float  # the share of the received power that the preamble explains


def find_preambles(
    stretch: Stretch, preamble: ComplexArray, symbol_length: float, near: Lock | None
) -> list[Candidate]:
    """The places where `preamble` may start, best first: anywhere, or tuned as `near` is.

    Each harmonic that resembles it is a candidate: with BPSK, all of them do.
    """
    if stretch.count < (PREAMBLE_SYMBOLS + 2) * symbol_length:
        return []
    if near is None:
        centres = likely_frequencies(spectrum_of(stretch, symbol_length), symbol_length)
        reach, swaps = _REACH, [False, True] if preamble.imag.any() else [False]
    else:
        centres, reach, swaps = [near.frequency], _NEAR_REACH, [near.swapped]
    found = [
        candidate
        for centre in centres
        for candidate in _around(stretch, preamble, symbol_length, centre, reach, swaps)
    ]
    found.sort(key=lambda candidate: -candidate.match)
    distinct: list[Candidate] = []
    for candidate in found:
        gaps = (abs(candidate.lock.frequency - other.lock.frequency) for other in distinct)
        if candidate.match > _LEAST_MATCH and all(gap * symbol_length > 0.02 for gap in gaps):
            distinct.append(candidate)
    return distinct


def likely_frequencies(spectrum: Spectrum, symbol_length: float) -> list[float]:
    """Where the most modulated power is, and then where it most stands out from its surroundings.

    The second kind finds a signal beside a stronger and wider one.
    """
    size, frequencies = spectrum.changing.size, spectrum.frequencies
    levels = spectrum.changing + np.roll(spectrum.changing, 1) + np.roll(spectrum.changing, -1)
    width = min(size, 8 * _BAND)
    rows = np.resize(levels, (-(-size // width), width))
    medians = np.median(rows, axis=1)
    highest = np.max([np.roll(medians, shift) for shift in (-1, 0, 1)], axis=0)
    surroundings = np.repeat(highest, width)[:size]
    free, least = np.ones(size, dtype=bool), 1.5 * 3 * spectrum.floor
    centres: list[float] = []
    for scores in [levels] * _STRONGEST + [levels / (surroundings + 1e-300)] * _MOST_PROMINENT:
        best = np.argmax(scores * free)
        if not centres or (free[best] and levels[best] > least):
            centres.append(float(frequencies[best]))
            free &= np.abs(_wrapped(frequencies - centres[-1])) * symbol_length > _REACH
    return centres


def _around(
    stretch: Stretch,
    preamble: ComplexArray,
    symbol_length: float,
    centre: float,
    reach: float,
    swaps: list[bool],
) -> list[Candidate]:
    step = max(1, int(symbol_length / _BAND))
    band, length = np.diff(stretch.sums(centre, step)), symbol_length / step
    band = _without_lines(band / (np.abs(band.view(float)).max() or 1), length)
    wanted = [preamble.conj() if swapped else preamble for swapped in (False, True)]
    candidates = []
    for rough in _rough_locks(band, preamble, length, min(reach / length, 0.5), swaps):
        start, frequency, match = _checked(band, wanted[rough.swapped], rough)
        # Half a turn a symbol looks the same either way, so both harmonics are candidates.
        turn = (frequency - rough.frequency) * length
        twins = [frequency - math.copysign(1, turn) / length] if abs(turn) > _AMBIGUOUS_TURN else []
        for each in (frequency, *twins):
            tuned = (centre + each / step + 0.5) % 1 - 0.5
            lock = Lock(stretch.first + start * step, symbol_length, tuned, rough.swapped)
            candidates.append(Candidate(lock, match))
    return candidates


def _without_lines(samples: ComplexArray, length: float) -> ComplexArray:
    """Clip the spectrum's steady lines, such as the carrier: they would hide a preamble."""
    from scipy import fft

    spectrum = fft.fft(samples.astype(np.complex64), fft.next_fast_len(samples.size))
    levels = np.abs(spectrum)
    # The strongest stretch of the band is about as strong as the wanted harmonic may be.
    width = round(spectrum.size / length)
    stretches = np.resize(np.roll(levels, width // 2), (math.ceil(length), width))
    limit = _LINE_LIMIT * np.partition(stretches, width // 2)[:, width // 2].max()
    lines = levels > limit
    spectrum[lines] *= limit / levels[lines]
    return np.asarray(fft.ifft(spectrum)[: samples.size])


def _rough_locks(
    samples: ComplexArray, preamble: ComplexArray, length: float, reach: float, swaps: list[bool]
) -> list[Lock]:
    """Correlate the steps from symbol to symbol, which a frequency error only turns."""
    from trtc_hw.air.lock_kernels import step_matches  # late, since it loads numba

    count = round(2 * reach * length)
    frequencies = np.arange(-count, count + 1) / (2 * length)
    # Without its mean, the pattern does not match what is left of a steady line.
    wanted = preamble[1:] * preamble[:-1].conj()
    scores = step_matches(samples, wanted - wanted.mean(), length, frequencies, _STEPS_PER_SYMBOL)
    scores[[swapped not in swaps for swapped in (False, True)]] = 0

    locks, least = [], max(_LEAST_ROUGH_MATCH, 0.6 * scores.max())
    for _ in range(_MOST_CANDIDATES):
        swapped, column, row = map(int, np.unravel_index(scores.argmax(), scores.shape))
        if scores[swapped, column, row] < least:
            break
        time = row * length / _STEPS_PER_SYMBOL
        locks.append(Lock(time, length, float(frequencies[column]), bool(swapped)))
        scores[swapped, max(0, column - 1) : column + 2, max(0, row - 2) : row + 3] = 0
    return locks


def _checked(
    samples: ComplexArray, preamble: ComplexArray, lock: Lock
) -> tuple[float, float, float]:
    """Correlate coherently on a finer grid. Returns the start, the frequency and the match."""
    from trtc_hw.air.lock_kernels import add_sums

    first = max(0, int(lock.start - lock.length))
    span = samples[first : int(lock.start + (PREAMBLE_SYMBOLS + 1) * lock.length)]
    sums = np.zeros(span.size + 1, dtype=complex)
    add_sums(span, 0j, lock.frequency, 0, 1, sums)
    starts = lock.start + lock.length * np.arange(-3, 4) / 16
    edges = starts[:, None] - first + lock.length * np.arange(PREAMBLE_SYMBOLS + 1)
    symbols = np.diff(np.interp(edges, np.arange(sums.size), sums)).astype(complex)
    products = symbols * preamble.conj()
    shares = _shares(products @ _phasors(), symbols, preamble)
    row, column = np.unravel_index(shares.argmax(), shares.shape)
    steps = np.sum(products[:, 1:] * products[:, :-1].conj(), axis=1, keepdims=True)
    stepped = _shares(steps, symbols[:, 1:] * symbols[:, :-1], preamble[1:] * preamble[:-1]).max()
    match = max(shares[row, column], stepped if stepped > _SURE_STEP_MATCH else 0)
    return float(starts[row]), lock.frequency + float(_TURNS[column]) / lock.length, float(match)


def _shares(sums: ComplexArray, heard: ComplexArray, known: ComplexArray) -> FloatArray:
    """Of each row's power in `heard`, what its correlations with `known` explain."""
    energy = np.sum(np.abs(heard) ** 2, axis=1, keepdims=True) * np.vdot(known, known).real
    return np.asarray(np.abs(sums) ** 2 / (energy + 1e-300))


@cache
def _phasors() -> ComplexArray:
    return np.exp(-2j * np.pi * np.outer(np.arange(PREAMBLE_SYMBOLS), _TURNS))


def _wrapped(frequencies: FloatArray) -> FloatArray:
    return (frequencies + 0.5) % 1 - 0.5
