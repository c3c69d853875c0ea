"""The compiled solver of one frame's relaxed problem, for a modulator whose gains are fixed."""

import math

import numpy as np

from trtc_hw.arrays import ComplexArray, FloatArray
from trtc_hw.mapping.search.kernels import compiled, inner

# This stops a frame that does not converge. Most frames take about ten steps, but a clipped one at
# high SNR may take a hundred, and a low limit would leave it with a large error.
MOST_STEPS = 400


@inner
def _dual(
    rows: FloatArray, target: FloatArray, multipliers: FloatArray, point: FloatArray
) -> float:
    """The dual function. Leaves what each element radiates, and its headroom, in `point`."""
    real, imag, headroom = point[0], point[1], point[2]
    value = 0.0
    for n in range(real.size):
        real[n], imag[n] = 0.0, 0.0
    for i in range(target.size):
        weight, to_real, to_imag = multipliers[i], rows[i, 0], rows[i, 1]
        value += weight * (0.5 * weight - target[i])
        for n in range(real.size):
            real[n] += weight * to_real[n]
            imag[n] += weight * to_imag[n]
    for n in range(real.size):
        length = math.sqrt(1 + real[n] * real[n] + imag[n] * imag[n])
        value += length
        headroom[n] = 1 / length
        real[n] *= headroom[n]
        imag[n] *= headroom[n]
    return value


@inner
def _newton_direction(
    rows: FloatArray, along: FloatArray, headroom: FloatArray, factor: FloatArray, step: FloatArray
) -> None:
    """Turn the gradient in `step` into Newton's direction, by Cholesky's method."""
    for i in range(step.size):
        for j in range(i + 1):
            a, b, c, d, e, f = rows[i, 0], rows[j, 0], rows[i, 1], rows[j, 1], along[i], along[j]
            entry = 1.0 if i == j else 0.0
            for n in range(headroom.size):
                entry += headroom[n] * (a[n] * b[n] + c[n] * d[n] - e[n] * f[n])
            for k in range(j):
                entry -= factor[i, k] * factor[j, k]
            factor[i, j] = math.sqrt(max(entry, 1.0)) if i == j else entry / factor[j, j]
        for k in range(i):
            step[i] -= factor[i, k] * step[k]
        step[i] /= factor[i, i]
    for i in range(step.size - 1, -1, -1):
        for k in range(i + 1, step.size):
            step[i] -= factor[k, i] * step[k]
        step[i] /= factor[i, i]


@compiled
def solve_frames(
    rows: FloatArray,
    targets: FloatArray,
    tolerance: float,
    radiated: ComplexArray,
    headroom: FloatArray,
) -> None:
    """For each frame, minimise |A x - target|^2 / 2 - sum of sqrt(1 - |x|^2), into `radiated`.

    `rows` is A in real numbers: 2K x (by x's real part, by its imaginary part) x N. `targets` is
    frames x 2K. The dual has only 2K unknowns, and is solved by Newton's method with backtracking,
    until the squared gradient is below `tolerance`.
    """
    size, _, elements = rows.shape
    point, along = np.zeros((3, elements)), np.zeros((size, elements))
    factor, work = np.zeros((size, size)), np.zeros((2, size))
    real, imag, multipliers, step = point[0], point[1], work[0], work[1]
    for frame in range(len(targets)):
        target = targets[frame]
        for i in range(size):
            multipliers[i] = 0.0
        accepted, length = 1e300, 1.0
        for _ in range(MOST_STEPS):
            value = _dual(rows, target, multipliers, point)
            if value > accepted + 1e-12 * abs(accepted):
                length *= 0.5
                for i in range(size):
                    multipliers[i] += length * step[i]
                continue
            accepted, length, residual = value, 1.0, 0.0
            for i in range(size):
                to_real, to_imag, own = rows[i, 0], rows[i, 1], along[i]
                slope = multipliers[i] - target[i]
                for n in range(elements):
                    own[n] = to_real[n] * real[n] + to_imag[n] * imag[n]
                    slope += own[n]
                step[i] = slope
                residual += slope * slope
            if residual < tolerance:
                break
            _newton_direction(rows, along, point[2], factor, step)
            for i in range(size):
                multipliers[i] -= step[i]
        for n in range(elements):
            radiated[frame, n], headroom[frame, n] = complex(real[n], imag[n]), point[2, n]
