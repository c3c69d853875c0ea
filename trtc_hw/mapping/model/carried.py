"""The carried rate: the bits a symbol that a standard receiver decodes with ideal error correction.

It is the generalised mutual information of bit-interleaved coded modulation. The receiver fits one
complex gain and one variance, and takes all that is not signal for Gaussian noise.
docs/mapping.md gives the formula.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from trtc_hw.arrays import ComplexArray, FloatArray, IntArray
from trtc_hw.mapping.model.constellations import CONSTELLATIONS

# One user's rate is averaged over at least this many noise values, over all frames. Fewer sample
# the tails poorly, where the errors happen, and more slow every rating.
NOISE_DRAWS = 4096
# A larger table is rated on its worst frames and an even sample of the rest, which bounds the time
# and memory. A much smaller sample would make the rate less exact.
MOST_FRAMES = 4096
# This many of those are the frames with the largest errors, since a sample could miss the few that
# cost most. Many more would leave too few for the rest.
WORST_FRAMES = MOST_FRAMES // 8
# Each point of a curve in Gaussian noise takes this many noise values. Fewer make the curve less
# exact, and more slow its first use in each process.
CURVE_DRAWS = 2048
# The curves in Gaussian noise are worked out at these values of ln(1 + SINR). They are flat beyond
# the last, so it must lie above where 256 points saturate.
CURVE_NATS = np.concatenate([[0, 0.05, 0.15, 0.3, 0.5, 0.7, 1, 1.25], np.arange(1.5, 9.1, 0.5)])
GOLDEN_TURN = (np.sqrt(5) - 1) / 2


def carried_bits(
    points: ComplexArray, labels: IntArray, received: ComplexArray, noise_w: float
) -> float:
    """One user's carried rate, if it gets `received` (root watts) plus noise for these `labels`."""
    sent = points[labels]
    gain = np.vdot(sent, received) / np.vdot(sent, sent).real
    errors = received - gain * sent
    spread = np.sqrt(noise_w + np.mean(np.abs(errors) ** 2))
    frames = np.argsort(np.abs(errors), kind="stable")
    weights = np.ones(frames.size)
    if frames.size > MOST_FRAMES:
        worst, others = WORST_FRAMES, MOST_FRAMES - WORST_FRAMES
        stride = (frames.size - worst) / others
        frames = np.append(
            frames[((np.arange(others) + 0.5) * stride).astype(int)], frames[-worst:]
        )
        weights = np.repeat([stride, 1], [others, worst])
    noise = np.sqrt(noise_w) * _noise(frames.size, NOISE_DRAWS)
    values = (received[frames, None] + noise) / spread
    return _information(points * gain / spread, labels[frames], values, weights)


def gaussian_bits(points: ComplexArray, labels: IntArray, sinr: float, draws: int) -> float:
    """The carried rate of these `labels` in Gaussian noise alone."""
    scaled = points * np.sqrt(sinr)
    return _information(scaled, labels, scaled[labels, None] + _noise(labels.size, draws))


def sampled_bits(
    points: ComplexArray, labels: IntArray, received: ComplexArray, noise_w: float
) -> float:
    """As `carried_bits`, from a sample of frames in which the labels need not be equally common.

    Outer points are easier to decode than inner ones. The bias of the sample is worked out in
    Gaussian noise at the same SINR, and taken off.
    """
    gain, errors = fitted_gain(points[labels], received)
    bits = carried_bits(points, labels, gain * points[labels] + errors, noise_w)
    if np.ptp(np.bincount(labels, minlength=points.size)) == 0:
        return bits
    sinr = abs(gain) ** 2 / (noise_w + np.mean(np.abs(errors) ** 2))
    sampling_bias = gaussian_bits(points, labels, sinr, NOISE_DRAWS)
    sampling_bias -= gaussian_bits(points, np.arange(points.size), sinr, NOISE_DRAWS)
    return float(np.clip(bits - sampling_bias, 0, np.log2(points.size)))


def fitted_gain(sent: ComplexArray, received: ComplexArray) -> tuple[complex, ComplexArray]:
    """A sample's least-squares gain, and its errors, enlarged by the share that the fit absorbs."""
    gain = complex(np.vdot(sent, received) / np.vdot(sent, sent).real)
    return gain, (received - gain * sent) * np.sqrt(sent.size / max(sent.size - 1, 1))


def sampled_sinr(sent: ComplexArray, received: ComplexArray, noise_w: FloatArray) -> FloatArray:
    """Each user's SINR, from a sample of what it was `sent` and `received` (users x frames)."""
    fits = map(fitted_gain, sent, received)
    powers = np.array([[abs(gain) ** 2, np.mean(np.abs(errors) ** 2)] for gain, errors in fits])
    return np.asarray(powers[:, 0] / (powers[:, 1] + noise_w))


def gaussian_rate(name: str, nats: FloatArray) -> FloatArray:
    """The carried rate in bits in Gaussian noise, at these values of ln(1 + SINR)."""
    return np.asarray(_gaussian_curve(name)(np.minimum(nats, CURVE_NATS[-1])))


def best_gaussian_bits(sinr: FloatArray) -> FloatArray:
    """The carried rate of each of a group's users, in the constellation best for the weakest."""
    return max((gaussian_rate(name, np.log1p(sinr)) for name in CONSTELLATIONS), key=np.min)


@cache
def _gaussian_curve(name: str) -> Callable[[FloatArray], FloatArray]:
    from scipy.interpolate import PchipInterpolator

    points = CONSTELLATIONS[name]
    labels = np.arange(points.size)
    bits = [gaussian_bits(points, labels, sinr, CURVE_DRAWS) for sinr in np.expm1(CURVE_NATS)]
    curve: Callable[[FloatArray], FloatArray] = PchipInterpolator(CURVE_NATS, bits)
    return curve


def _noise(frames: int, draws: int) -> ComplexArray:
    """frames x an even count of fixed noise values of unit power, at least `draws` in all.

    They lie on a sunflower spiral, which covers the Gaussian more evenly than random draws. Each
    frame gets values from the whole range of radii, each together with its negative.
    """
    each = -(-draws // (2 * frames))
    index = np.arange(frames * each)
    radii = np.sqrt(-np.log((index + 0.5) / index.size))
    spiral = radii / np.sqrt(np.mean(radii**2)) * np.exp(1j * np.pi * GOLDEN_TURN * index)
    dealt = np.random.default_rng(0).permuted(spiral.reshape(each, frames), axis=1).T
    return np.hstack([dealt, -dealt])


def _information(
    points: ComplexArray, labels: IntArray, values: ComplexArray, weights: FloatArray | None = None
) -> float:
    """The rate in bits from `values` (frames x draws), at a fitted variance of one."""
    width = points.size.bit_length() - 1
    ones = (np.arange(points.size)[:, None] >> np.arange(width)) & 1
    flat = values.ravel()
    # -|y - s|^2, but for |y|^2, which cancels.
    planar = 2 * np.array([points.real, points.imag])
    logs = np.column_stack([flat.real, flat.imag]) @ planar - np.abs(points) ** 2
    logs -= logs.max(axis=1, keepdims=True)
    likelihoods = np.exp(np.maximum(logs, -600, out=logs), out=logs)
    with_one, with_zero = likelihoods @ ones.astype(float), likelihoods @ (1.0 - ones)
    as_sent = np.where(ones[np.repeat(labels, values.shape[1])], with_one, with_zero)
    by_frame = np.log2(as_sent / (with_one + with_zero)).reshape(len(values), -1).mean(axis=1)
    return max(0.0, width * (1 + float(np.average(by_frame, weights=weights))))
