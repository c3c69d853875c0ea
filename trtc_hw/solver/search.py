"""The global part of `fast`: many starts climb the smoothed sum rate side by side."""

import math

import numpy as np

from trtc_hw.arrays import ComplexArray, FloatArray, IntArray
from trtc_hw.solver.compiling import INTEGER, INTEGERS, MATRIX, REALS, allocating, inner, kernel
from trtc_hw.solver.lanes import SINGLES, if_above, load, sqrt, store, zeros
from trtc_hw.solver.smoothed import TINY, Landscape, dot, evaluate

MEMORY = 5  # Pairs of steps and gradient changes that L-BFGS keeps.
POINT, GRADIENT, TRIAL, TRIAL_GRADIENT, STEPS, CHANGES = 0, 1, 2, 3, 4, 4 + MEMORY
# The search sees SNRs within these bounds; beyond them single precision or L-BFGS gives out.
LEAST_SNR, MOST_SNR = 0.1, 1e5
LEAST_RIDGE = 0.02


@inner
def _add(vectors: FloatArray, out: int, left: int, factor: FloatArray, right: int) -> None:
    for c in range(vectors.shape[1]):
        store(vectors, (out, c), load(vectors, (left, c)) + factor * load(vectors, (right, c)))


@inner
def _climb(
    land: Landscape,
    vectors: FloatArray,
    matrices: FloatArray,
    pairs: FloatArray,
    squarings: int,
    iterations: int,
    values: FloatArray,
) -> None:
    """L-BFGS from `vectors[POINT]`. `matrices` is the same memory, shaped K x 2G.

    The lanes move in step, so there is no line search: a lane whose trial is no better stays
    where it is, learns the curvature all the same, and tries a shorter step.
    """
    value = evaluate(land, matrices[POINT], squarings, matrices[GRADIENT])
    size = dot(vectors, POINT, vectors, POINT)
    scale = 0.1 * sqrt(size / (dot(vectors, GRADIENT, vectors, GRADIENT) + TINY))
    stride = zeros(vectors) + 1
    way = TRIAL_GRADIENT  # Free until the trial is evaluated.
    for iteration in range(iterations):
        known = min(iteration, MEMORY)
        for c in range(vectors.shape[1]):
            store(vectors, (way, c), load(vectors, (GRADIENT, c)))
        for age in range(known):
            j = (iteration - 1 - age) % MEMORY
            along = load(pairs, (j, 0)) * dot(vectors, STEPS + j, vectors, way)
            store(pairs, (j, 1), along)
            _add(vectors, way, way, 0 - along, CHANGES + j)
        for c in range(vectors.shape[1]):
            store(vectors, (way, c), load(vectors, (way, c)) * scale)
        for age in range(known):
            j = (iteration - known + age) % MEMORY
            along = load(pairs, (j, 0)) * dot(vectors, CHANGES + j, vectors, way)
            _add(vectors, way, way, load(pairs, (j, 1)) - along, STEPS + j)
        longest = 0.3 * sqrt(size / (dot(vectors, way, vectors, way) + TINY))
        stride = if_above(stride, longest, longest, stride)
        _add(vectors, TRIAL, POINT, stride, way)
        trial = evaluate(land, matrices[TRIAL], squarings, matrices[TRIAL_GRADIENT])

        j = iteration % MEMORY
        curvature = change_squared = zeros(vectors)
        for c in range(vectors.shape[1]):
            here, slope = load(vectors, (POINT, c)), load(vectors, (GRADIENT, c))
            there, new_slope = load(vectors, (TRIAL, c)), load(vectors, (TRIAL_GRADIENT, c))
            step, change = there - here, slope - new_slope
            curvature += step * change
            change_squared += change * change
            store(vectors, (STEPS + j, c), step)
            store(vectors, (CHANGES + j, c), change)
            store(vectors, (POINT, c), if_above(trial, value, there, here))
            store(vectors, (GRADIENT, c), if_above(trial, value, new_slope, slope))
        store(pairs, (j, 0), if_above(curvature, 1e-10, 1 / curvature, 0))
        scale = if_above(curvature, 1e-10, curvature / change_squared, scale)
        stride = if_above(trial, value, if_above(stride, 0.25, 1, 4 * stride), 0.4 * stride)
        stride = if_above(stride, 1e-6, stride, 1e-6)
        value = if_above(trial, value, trial, value)
    store(values, (0,), value)


@allocating
def _landscape(
    channels: ComplexArray, power_w: FloatArray, noise_w: FloatArray, groups: IntArray, count: int
) -> tuple[Landscape, FloatArray]:
    """The landscape, and each user's amplitude in a start: what evens out its group."""
    users, elements = channels.shape
    rows = np.empty((users, elements), np.complex64)
    rows_adjoint = np.empty((elements, users), np.complex64)
    snr = np.empty(users)
    weakest = np.empty(count)
    for g in range(count):
        weakest[g] = math.inf
    for k in range(users):
        gain = 0.0
        for n in range(elements):
            gain += (channels[k, n].real ** 2 + channels[k, n].imag ** 2) * power_w[n]
        for n in range(elements):
            entry = channels[k, n] * (math.sqrt(power_w[n] / gain) if gain > 0 else 0.0)
            rows[k, n], rows_adjoint[n, k] = entry, entry.conjugate()
        snr[k] = max(elements * gain / noise_w[k], 1e-200)
        weakest[groups[k]] = min(weakest[groups[k]], snr[k])
    strongest = 0.0
    for g in range(count):
        strongest = max(strongest, weakest[g])
    noise, amplitude = np.empty(users), np.empty(users)
    for k in range(users):
        g = groups[k]
        seen = snr[k] * max(1.0, LEAST_SNR / strongest) * min(1.0, MOST_SNR / weakest[g])
        noise[k] = elements / min(max(seen, 1e-9), 100 * MOST_SNR)
        amplitude[k] = math.sqrt(max(weakest[g] / snr[k], 1e-4))

    basis = np.empty((elements, users), np.complex64)
    basis_adjoint = np.empty((users, elements), np.complex64)
    _zero_forcing_basis(rows, noise, np.empty((users, users), np.complex128), basis_adjoint)
    for k in range(users):
        for n in range(elements):
            basis[n, k] = basis_adjoint[k, n].conjugate()
    land = Landscape(
        rows,
        rows_adjoint,
        basis,
        basis_adjoint,
        noise,
        groups,
        _work(elements, 2 * count),
        _work(elements, 2 * count),
        _work(elements, 1),
        _work(users, 2 * count),
        _work(users, 3),
        _work(count, 3),
    )
    return land, amplitude


@allocating
def _work(rows: int, columns: int) -> FloatArray:
    return np.empty((rows, columns, SINGLES), np.float32)


@inner
def _zero_forcing_basis(
    rows: ComplexArray, noise: FloatArray, gram: ComplexArray, out: ComplexArray
) -> None:
    """`out = inv(rows @ rows^H + ridge) @ rows`, each row then scaled to length 1.

    In this basis each entry of a point steers mostly one gain, which suits L-BFGS.
    """
    users, elements = rows.shape
    for k in range(users):
        for j in range(users):
            overlap = 0j
            for n in range(elements):
                overlap += rows[k, n] * rows[j, n].conjugate()
            gram[k, j] = overlap
        gram[k, k] += min(max(noise[k] * users / elements, LEAST_RIDGE), 1e3)
        for n in range(elements):
            out[k, n] = rows[k, n]
    for k in range(users):  # Gauss-Jordan; a positive definite matrix needs no pivoting.
        for j in range(users):
            if j != k:
                factor = gram[j, k] * (1 / gram[k, k].real)
                for i in range(users):
                    gram[j, i] -= factor * gram[k, i]
                for n in range(elements):
                    out[j, n] -= factor * out[k, n]
    for k in range(users):
        length = TINY
        for n in range(elements):
            length += out[k, n].real ** 2 + out[k, n].imag ** 2
        for n in range(elements):
            out[k, n] *= 1 / math.sqrt(length)


@inner
def _noise(seed: int) -> float:
    """A fixed, well-mixed number in [0, 1) for each seed."""
    mixed = (seed + 1) * 0x2545F491 & 0x7FFFFFFF
    for _ in range(2):
        mixed = (mixed ^ mixed >> 15) * 0x45D9F3B & 0x7FFFFFFF
    return (mixed ^ mixed >> 15) / 0x80000000


@inner
def _is_served(group: int, count: int, pattern: int) -> bool:
    """Patterns take turns: all groups but one, one alone, and (above three) a random share."""
    kind, which = pattern % (3 if count > 3 else 2), pattern // (3 if count > 3 else 2)
    if kind == 0:
        return group != which % count
    if kind == 1 or group == which % count:
        return group == which % count
    return _noise(~(pattern * count + group)) < _noise(~pattern << 8)


@inner
def _draw_starts(
    groups: IntArray, amplitude: FloatArray, batch: int, partial: int, point: FloatArray
) -> None:
    """Random phases for the users. The first `partial` lanes leave some groups unserved."""
    users, count = len(groups), point.shape[1] >> 1
    for k in range(users):
        for c in range(2 * count):
            store(point, (k, c), 0)
        g = groups[k]
        for lane in range(SINGLES):
            if lane >= partial or _is_served(g, count, batch * partial + lane):
                phase = 2 * math.pi * _noise((batch * SINGLES + lane) * users + k)
                point[k, 2 * g, lane] = amplitude[k] * math.cos(phase)
                point[k, 2 * g + 1, lane] = amplitude[k] * math.sin(phase)


@inner
def _best(values: FloatArray) -> int:
    best = 0
    for i in range(values.size):
        if values[i] > values[best]:
            best = i
    return best


@kernel(MATRIX, REALS, REALS, INTEGERS, INTEGER, INTEGER, INTEGER, INTEGERS)
def search(
    channels: ComplexArray,
    power_w: FloatArray,
    noise_w: FloatArray,
    groups: IntArray,
    count: int,
    batches: int,
    partial: int,
    stages: IntArray,
) -> ComplexArray:
    """The best weights found for `count` groups, from `batches` times 16 starts.

    Every start climbs for `stages[0]` iterations. The best 16 go on through the other stages,
    each with a sharper minimum.
    """
    users, elements = channels.shape
    land, amplitude = _landscape(channels, power_w, noise_w, groups, count)
    vectors = _work(CHANGES + MEMORY, users * 2 * count)
    matrices = vectors.reshape(len(vectors), users, 2 * count, SINGLES)
    pairs = _work(MEMORY, 2)
    reached = _work(batches, users * 2 * count)
    values = np.empty(batches * SINGLES, np.float32)
    for turn in range(batches + len(stages) - 1):
        stage = max(0, turn - batches + 1)
        if stage == 0:
            _draw_starts(groups, amplitude, turn, partial, matrices[POINT])
        elif stage == 1:
            for lane in range(SINGLES):
                best = _best(values)
                values[best] = -math.inf
                for c in range(vectors.shape[1]):
                    vectors[POINT, c, lane] = reached[best // SINGLES, c, best % SINGLES]
        first = turn * SINGLES if stage == 0 else 0
        _climb(land, vectors, matrices, pairs, 2 + 2 * stage, stages[stage], values[first:])
        if stage == 0:
            for c in range(vectors.shape[1]):
                store(reached, (turn, c), load(vectors, (POINT, c)))

    lane = _best(values[:SINGLES])
    evaluate(land, matrices[POINT], len(stages), matrices[GRADIENT])
    weights = np.empty((elements, count), np.complex128)
    for n in range(elements):
        length = 1e-300
        for g in range(count):
            weights[n, g] = complex(land.beam[n, 2 * g, lane], land.beam[n, 2 * g + 1, lane])
            length += weights[n, g].real ** 2 + weights[n, g].imag ** 2
        for g in range(count):
            weights[n, g] *= math.sqrt(power_w[n]) / math.sqrt(length)
    return weights
