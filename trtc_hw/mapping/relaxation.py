"""The best table if each element could radiate any harmonic up to its peak."""

import numpy as np

from trtc_hw.arrays import ComplexArray, FloatArray, IntArray


def soft_rate(
    signal: FloatArray, unwanted: FloatArray, groups: IntArray, sharpness: float
) -> tuple[float, FloatArray]:
    """The sum rate in nats with each group's minimum smoothed, and each user's share in it."""
    rates = np.log1p(signal / unwanted)
    lowest = np.full(groups.max() + 1, np.inf)
    np.minimum.at(lowest, groups, rates)
    shares = np.exp(sharpness * (lowest[groups] - rates))
    totals = np.bincount(groups, shares)
    return float(np.sum(lowest - np.log(totals) / sharpness)), shares / totals[groups]


def relax(
    channels: ComplexArray,
    wanted: ComplexArray,
    groups: IntArray,
    noise: FloatArray,
    drive: ComplexArray,
    sharpness: float,
    iterations: int,
) -> ComplexArray:
    """Improve `drive` (N x frames), of which the elements radiate `saturate(drive)`.

    `wanted` (K x frames) has each user's own symbols. At an optimum the drive lies in the span of
    the channels, so the search has K unknowns a frame, whatever N is. They act through the
    channels' regularised inverse, so that each moves mainly one user's value.
    """
    from scipy.optimize import minimize

    users, frames = wanted.shape
    norms = np.sqrt(np.sum(np.abs(channels) ** 2, axis=1, keepdims=True)) + 1e-30
    unit = channels / norms
    basis = np.linalg.solve(unit @ unit.conj().T + 0.05 * np.eye(users), unit).conj().T
    basis *= np.sqrt(channels.shape[1])
    back, basis_back, wanted_conj = channels.conj().T, basis.conj().T, wanted.conj()

    def driven(unknowns: FloatArray) -> ComplexArray:
        return np.asarray(drive + basis @ unknowns.view(complex).reshape(users, frames))

    def loss(unknowns: FloatArray) -> tuple[float, FloatArray]:
        trial = driven(unknowns)
        shrink = 1 / np.sqrt(1 + trial.real**2 + trial.imag**2)
        radiated = trial * shrink
        received = channels @ radiated
        gains = (received * wanted_conj).sum(axis=1) / frames
        errors = received - gains[:, None] * wanted
        signal = np.abs(gains) ** 2
        unwanted = noise + (np.abs(errors) ** 2).sum(axis=1) / frames
        rate, shares = soft_rate(signal, unwanted, groups, sharpness)
        pull = received * (shares / (signal + unwanted))[:, None]
        pull = back @ (pull - errors * (shares / unwanted)[:, None])
        pull = shrink * (pull - radiated * (radiated.conj() * pull).real)
        return -rate, (basis_back @ pull).ravel().view(float) * (-2 / frames)

    options = {"maxiter": iterations, "maxfun": 2 * iterations, "ftol": 1e-7, "gtol": 0}
    start = np.zeros(2 * users * frames)
    return driven(minimize(loss, start, jac=True, method="L-BFGS-B", options=options).x)


def saturate(drive: ComplexArray) -> ComplexArray:
    """A smooth limiter onto the unit disc."""
    return np.asarray(drive / np.sqrt(1 + np.abs(drive) ** 2))
