"""The compiled loops that mix samples down, integrate symbols, and follow their timing and phase.

`sums` are running sums of mixed samples, and times count their entries.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np

from trtc_hw.arrays import ComplexArray, FloatArray, IntArray
from trtc_hw.kernel_cache import cached_njit

_TABLE = 64  # phasors in the oscillator's table
_LEAST_TURN = 1e-3  # radians a symbol: a larger error of frequency lets the other harmonics in
# What the preamble leaves unknown of the phase and its turn, as shares of the noise.
_FIRST_PHASE, _FIRST_TURN = 1.0, 0.01

_compiled = cached_njit(nogil=True, fastmath=True, error_model="numpy")


class Readings(NamedTuple):
    """What known symbols show of the carrier's phase."""

    angles: FloatArray  # of each symbol to the known one
    weights: FloatArray
    gain: float  # from the amplitudes alone
    errors: float  # the energy of the amplitudes' errors, after dividing by that
    phase: float  # at the first symbol,
    turn: float  # and its change a symbol, from the halves of the preamble


@_compiled
def add_sums(
    samples: ComplexArray,
    mean: complex,
    frequency: float,
    first: int,
    step: int,
    sums: ComplexArray,
) -> None:
    """Go on from sums[0], with an entry for each `step` samples. They count from `first`."""
    table = np.empty(_TABLE, np.complex128)
    for index in range(_TABLE):
        table[index] = cmath.rect(1.0, -2 * math.pi * frequency * index)
    phasor = cmath.rect(1.0, -2 * math.pi * (frequency * first % 1))
    stride = cmath.rect(1.0, -2 * math.pi * frequency * _TABLE)
    total, left, filled = sums[0], step, 0
    for start in range(0, samples.size, _TABLE):
        part = samples[start : start + _TABLE]
        for index in range(part.size):
            total += (part[index] - mean) * (table[index] * phasor)
            left -= 1
            if not left:
                left, filled = step, filled + 1
                sums[filled] = total
        phasor *= stride


@_compiled
def _sum_at(sums: ComplexArray, time: float) -> complex:
    """The other harmonics cancel only over whole periods, so the limits fall between samples."""
    time = min(max(time, 0.0), sums.size - 1.0)
    whole = min(int(time), sums.size - 2)
    return complex(sums[whole] + (time - whole) * (sums[whole + 1] - sums[whole]))


@_compiled
def integrals(
    sums: ComplexArray, start: float, length: float, places: IntArray, turns: FloatArray
) -> ComplexArray:
    """The symbols at `places`, each mixed down further by its turn, in radians a symbol."""
    symbols = np.empty(places.size, np.complex128)
    for index in range(places.size):
        time, turn = start + length * places[index], turns[index]
        before = _sum_at(sums, time)
        if abs(turn) < _LEAST_TURN:
            symbols[index] = _sum_at(sums, time + length) - before
            continue
        parts, total = min(int(length), 32), 0j
        phasor, stride = cmath.rect(1.0, turn * (1 - 1 / parts) / 2), cmath.rect(1.0, -turn / parts)
        for part in range(1, parts + 1):
            after = _sum_at(sums, time + length * part / parts)
            total += (after - before) * phasor
            before, phasor = after, phasor * stride
        symbols[index] = total
    return symbols


@_compiled
def step_matches(
    samples: ComplexArray, wanted: ComplexArray, length: float, frequencies: FloatArray, fine: int
) -> FloatArray:
    """How much of the steps from symbol to symbol `wanted` explains, and then its conjugate.

    The result is 2 x frequencies x starts, with `fine` starts in a symbol.
    """
    count = (int(samples.size / length) - 2) * fine  # of steps
    starts = count - (wanted.size - 1) * fine
    scores, sums = (
        np.zeros((2, frequencies.size, starts)),
        np.zeros(samples.size + 1, np.complex128),
    )
    edges = np.empty(count + 2 * fine, np.complex128)
    real, imag = np.empty(count, np.float32), np.empty(count, np.float32)
    power = 0.0
    for value in wanted:
        power += value.real**2 + value.imag**2
    for column in range(frequencies.size):
        add_sums(samples, 0j, frequencies[column], 0, 1, sums)
        for index in range(edges.size):
            edges[index] = _sum_at(sums, index * (length / fine))
        for index in range(count):
            middle = edges[index + fine]
            step = (edges[index + 2 * fine] - middle) * (middle - edges[index]).conjugate()
            real[index], imag[index] = step.real, step.imag
        parts = np.zeros((5, starts), np.float32)
        for lag in range(wanted.size):
            a, b = np.float32(wanted[lag].real), np.float32(wanted[lag].imag)
            x, y = real[lag * fine :], imag[lag * fine :]
            for row in range(starts):
                parts[0, row] += a * x[row]
                parts[1, row] += a * y[row]
            for row in range(starts):
                parts[2, row] += b * x[row]
                parts[3, row] += b * y[row]
            for row in range(starts):
                parts[4, row] += x[row] * x[row] + y[row] * y[row]
        for row in range(starts):
            ax, ay, bx, by = parts[0, row], parts[1, row], parts[2, row], parts[3, row]
            inverse = 1 / (parts[4, row] * power + 1e-30)
            scores[0, column, row] = ((ax + by) ** 2 + (ay - bx) ** 2) * inverse
            scores[1, column, row] = ((ax - by) ** 2 + (ay + bx) ** 2) * inverse
    return scores


@_compiled
def timing_step(
    sums: ComplexArray,
    start: float,
    length: float,
    places: IntArray,
    symbols: ComplexArray,
    wanted: ComplexArray,
    nudge: float,
) -> tuple[float, float]:
    """The Gauss-Newton step of the start and the length that makes `symbols` most like `wanted`.

    The symbols are scaled to fit the wanted ones. Fitting the other way round would not see the
    gain that bad timing loses, which at a low SINR is its clearest sign.
    """
    gram, row = np.zeros((4, 4), np.complex128), np.empty(4, np.complex128)
    for index in range(places.size):
        time = start + length * places[index]
        early = (_sum_at(sums, time + nudge) - _sum_at(sums, time - nudge)) * (0.5 / nudge)
        time += length
        late = (_sum_at(sums, time + nudge) - _sum_at(sums, time - nudge)) * (0.5 / nudge)
        row[0], row[1], row[3] = symbols[index], late - early, wanted[index]
        row[2] = row[1] * places[index] + late
        for i in range(3):
            for j in range(i, 4):
                gram[i, j] += row[i].conjugate() * row[j]
    if gram[0, 0].real == 0:
        return 0.0, 0.0
    inverse = 1 / gram[0, 0].real
    for i in range(1, 3):  # take out what a change of scale explains
        for j in range(i, 4):
            gram[i, j] -= gram[0, i].conjugate() * inverse * gram[0, j]
    if gram[0, 3] == 0:
        return 0.0, 0.0
    scale = gram[0, 3] * inverse
    a, b, c = gram[1, 1].real * inverse, gram[1, 2].real * inverse, gram[2, 2].real * inverse
    u, v = (gram[1, 3] / scale).real * inverse, (gram[2, 3] / scale).real * inverse
    determinant = a * c - b * b
    if determinant <= 0:
        return 0.0, 0.0
    return (c * u - b * v) / determinant, (a * v - b * u) / determinant


@_compiled
def _wrapped(angle: float) -> float:
    return float(angle - 2 * math.pi * np.rint(angle * (0.5 / math.pi)))


@_compiled
def phase_readings(symbols: ComplexArray, known: ComplexArray, preamble: int) -> Readings:
    angles, weights = np.empty(known.size), np.empty(known.size)
    heard, sent, both, early, late, half = 0.0, 0.0, 0.0, 0j, 0j, preamble // 2
    for index in range(known.size):
        y, x = symbols[index], known[index]
        product = y * x.conjugate()
        angles[index] = math.atan2(product.imag, product.real)
        weights[index] = math.sqrt(product.real**2 + product.imag**2)
        heard, sent = heard + y.real**2 + y.imag**2, sent + x.real**2 + x.imag**2
        both += weights[index]
        if index < half:
            early += product
        elif index < preamble:
            late += product
    gain = both / sent if both else 1.0
    for index in range(known.size):
        weights[index] /= gain
    turn = _wrapped(cmath.phase(late) - cmath.phase(early)) / half
    errors = max(heard / gain**2 - sent, 1e-12) if both else sent
    return Readings(angles, weights, gain, errors, cmath.phase(early) - turn * (half - 1) / 2, turn)


@_compiled
def wander_fits(
    readings: Readings, places: IntArray, steps: FloatArray, walks: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Run a Kalman filter of the phase and its turn for each pair of `steps` and `walks`.

    These are the variances that a symbol adds to the two, as shares of the noise in one axis.
    Returns each filter's log likelihood, and the energy of its errors of phase.
    """
    (angles, weights, _, errors, phase, turn), count = readings, steps.size
    phases, turns = np.full(count, phase), np.full(count, turn)
    pp, pt, tt = np.full(count, _FIRST_PHASE), np.zeros(count), np.full(count, _FIRST_TURN)
    energies, spreads, logs = np.zeros(count), np.ones(count), np.zeros(count)
    for index in range(places.size):
        gap = float(places[index] - places[index - 1]) if index else 4.0
        ahead, angle, weight = gap if index else 0.0, angles[index], weights[index]
        square, cube = gap * gap / 2, gap * gap * gap / 3
        for k in range(count):
            a = pp[k] + ahead * (2 * pt[k] + ahead * tt[k]) + gap * steps[k] + cube * walks[k]
            b, c = pt[k] + ahead * tt[k] + square * walks[k], tt[k] + gap * walks[k]
            expected = phases[k] + ahead * turns[k]
            error, spread = _wrapped(angle - expected), 1 + weight * a
            share, e2 = weight / spread, error * error
            energies[k] += share * e2 * (1 - e2 * (1 / 12 - e2 * (1 / 400)))  # 2 - 2 cos(error)
            spreads[k] *= spread
            phases[k], turns[k] = expected + share * a * error, turns[k] + share * b * error
            pp[k], pt[k], tt[k] = a - share * a * a, b - share * a * b, c - share * b * b
        if index % 32 == 31 or index == places.size - 1:  # before the product can overflow
            for k in range(count):
                logs[k], spreads[k] = logs[k] + math.log(spreads[k]), 1.0
    for k in range(count):
        # Jitter makes the errors of phase larger than those of amplitude. That is no wander.
        mean = (energies[k] + errors) / 2
        product = energies[k] * errors if energies[k] > errors else mean * mean
        logs[k] = -(logs[k] + places.size * math.log(product)) / 2
    return logs, energies


@_compiled
def smoothed_phases(
    readings: Readings, places: IntArray, step: float, walk: float, count: int
) -> tuple[ComplexArray, FloatArray]:
    """The phasor and the turn of each of `count` symbols, by one such filter and a pass back."""
    (angles, weights, _, _, phase, turn), kept = readings, np.empty((count, 5))
    a, b, c = _FIRST_PHASE + 4 * step + 64 / 3 * walk, 8 * walk, _FIRST_TURN + 4 * walk
    index = 0
    for place in range(count):
        if index < places.size and places[index] == place:
            error, share = _wrapped(angles[index] - phase), weights[index]
            share, index = share / (1 + share * a), index + 1
            phase, turn = phase + share * a * error, turn + share * b * error
            a, b, c = a - share * a * a, b - share * a * b, c - share * b * b
        kept[place, 0], kept[place, 1] = phase, turn
        kept[place, 2], kept[place, 3], kept[place, 4] = a, b, c
        phase, a, b, c = phase + turn, a + 2 * b + c + step + walk / 3, b + c + walk / 2, c + walk
    phasors, turns = np.empty(count, np.complex128), np.empty(count)
    for place in range(count - 1, -1, -1):
        a, b, c = kept[place, 2], kept[place, 3], kept[place, 4]
        pp, pt, tt = a + 2 * b + c + step + walk / 3, b + c + walk / 2, c + walk
        phase_error, turn_error = phase - kept[place, 0] - kept[place, 1], turn - kept[place, 1]
        inverse = 1 / (pp * tt - pt * pt)
        u = (tt * phase_error - pt * turn_error) * inverse
        v = (pp * turn_error - pt * phase_error) * inverse + u
        phase, turn = kept[place, 0] + a * u + b * v, kept[place, 1] + b * u + c * v
        phasors[place], turns[place] = cmath.rect(1.0, phase), turn
    return phasors, turns


@_compiled
def equalised(
    symbols: ComplexArray,
    phasors: ComplexArray,
    spike_turn: float,
    places: IntArray,
    known: ComplexArray,
) -> tuple[ComplexArray, float]:
    """The symbols without their phase, the radio's DC spike and their gain; and that gain."""
    result, spike = np.empty_like(symbols), np.empty_like(symbols)
    tone, stride = 1 + 0j, cmath.rect(1.0, spike_turn)
    for place in range(symbols.size):
        back = phasors[place].conjugate()
        result[place], spike[place], tone = symbols[place] * back, tone * back, tone * stride
    sent, cross, on_known, on_spike = 0.0, 0j, 0j, 0j
    for index in range(places.size):
        x, y, s = known[index].conjugate(), result[places[index]], spike[places[index]]
        sent, cross = sent + x.real**2 + x.imag**2, cross + x * s
        on_known, on_spike = on_known + x * y, on_spike + s.conjugate() * y
    inverse = 1 / (sent * places.size - abs(cross) ** 2 + 1e-9)
    gain = (places.size * on_known - cross * on_spike) * inverse
    level = (sent * on_spike - cross.conjugate() * on_known) * inverse
    scale = 1 / gain if gain else 1 + 0j
    for place in range(symbols.size):
        result[place] = (result[place] - level * spike[place]) * scale
    return result, abs(gain)
