"""The faithful mapper, which gives users the gains of the weights, up to one scale."""

from dataclasses import dataclass, replace

import numpy as np

from trtc_hw.arrays import ComplexArray
from trtc_hw.errors import InputError
from trtc_hw.mapping.model.codes import asked_powers, gain_error, symbol_gains
from trtc_hw.mapping.search.encoder import Encoder
from trtc_hw.mapping.search.objective import Downlink, Goal
from trtc_hw.mapping.search.optimised import ROUNDINGS, blank_encoder
from trtc_hw.mapping.search.task import Task

# A user's gain errors may have this share of its gains' power, which is -30 dB. A tighter limit
# forces a lower scale and so a lower rate, and a looser one blurs comparisons between solvers.
TOLERANCE = 1e-3
# Weights below this share of the peak are first scaled up to it, since rounding would swamp them. A
# large share would also scale up weights that the codes can follow as they are.
LEAST_WEIGHT = 0.01
# The scan multiplies the scale by this, about -1.1 dB, at each step. Finer steps take more
# attempts, and coarser ones leave a wider gap for the final refinement.
STEP = 0.88
# A scan upwards takes this many steps at once, since it only seeks a scale that the codes can
# resolve. Single steps might not reach one, and far longer ones could jump into clipping.
UPWARD_STEPS = 4
# This ends a scan that never meets the tolerance, about 26 dB down. With far fewer steps, it could
# end while the weights still clip.
MOST_STEPS = 24
# The targets are tried up to this often, each time raised by the gain that clipping took. Fewer
# tries force a lower scale, and more are wasted on scales that the panel cannot reach.
CORRECTIONS = 6
# These rewards for headroom are weighed against each user's error power over its asked power. The
# larger leaves room to round and the smaller bends the gains less, so the last steps try both.
REWARDS = (1e-3, 1e-4)
# The scan encodes its frames many times, so each attempt gets only a part of `ROUNDINGS`, and at
# most this many tries. More tries lower the rounding error, but slow every attempt.
ROUNDINGS_DIVISOR, MOST_TRIES = 8, 16


@dataclass(frozen=True, eq=False)
class Attempt:
    encoder: Encoder
    scale: float
    error: float
    rate: float

    @property
    def merit(self) -> tuple[float, float]:
        """Within the tolerance the rate decides, and beyond it the error."""
        return -max(self.error, TOLERANCE), self.rate


def fit_faithful(task: Task, symbols: ComplexArray) -> tuple[Encoder, ComplexArray]:
    """An encoder, and the scaled gains (users x groups, in root watts) that it gives users.

    The scale is the one with the highest Shannon rate on `symbols` (G x frames) that keeps the
    gains within the tolerance. It exceeds 1 only for weights that are too small for the codes.
    """
    problem, blank = task.problem, blank_encoder(task)
    largest = np.abs(task.asked).max() or 1
    gains: ComplexArray = problem.channels @ (task.weights / min(largest / LEAST_WEIGHT, 1))
    if not gains.any():
        raise InputError("the weights give no user any signal, so there are no gains to keep")
    # Errors are judged against each user's own path, so that a far user counts as a near one does.
    paths = np.linalg.norm(problem.channels, axis=1, keepdims=True)
    paths = np.where(paths > 0, paths, paths.max())
    costs = (task.noise_rms / paths[:, 0]) ** 2 / asked_powers(gains / paths)
    tries = min(
        max(ROUNDINGS // (ROUNDINGS_DIVISOR * task.live.size * symbols.shape[1]), 1), MOST_TRIES
    )
    rms = np.sqrt(np.mean(np.abs(symbols) ** 2, axis=1, keepdims=True))
    wanted = (symbols / rms)[problem.groups]
    link = Downlink(blank.responses.channels.T, wanted, Goal.shannon(problem))
    noise_rms = task.noise_rms[:, None]

    def attempt(scale: float, reward: float) -> Attempt:
        asked: ComplexArray = scale * gains
        targets: ComplexArray = asked / noise_rms
        attempts = []
        encoder = Encoder(blank.responses, targets, costs / scale**2, reward, tries, blank.sweeps)
        for _ in range(CORRECTIONS):
            received = encoder.received(symbols)
            error = gain_error(received * noise_rms / paths, symbols, asked / paths)
            attempts.append(Attempt(encoder, scale, error, link.rate(received)))
            if error < TOLERANCE:
                break
            missing = asked / noise_rms - symbol_gains(received, symbols)
            encoder = replace(encoder, targets=encoder.targets + missing)
        return _best(attempts)

    def scan(step: float) -> Attempt:
        """Step the scale away from 1, until that has stopped helping."""
        found: list[Attempt] = []
        for count in range(MOST_STEPS):
            found.append(attempt(step**count, REWARDS[0]))
            if _best(found).error < TOLERANCE and _best(found) is not found[-1]:
                break
            if step > 1 and found[-1].error < TOLERANCE:
                break
        return _best(found)

    best = scan(STEP)
    if best.error >= TOLERANCE:
        best = _best([best, scan(STEP**-UPWARD_STEPS)])
    for step in (STEP**0.5, STEP**0.25):
        scales = [s for s in best.scale * step ** np.arange(-1, 2) if s <= max(best.scale, 1)]
        best = _best([best, *(attempt(s, reward) for s in scales for reward in REWARDS)])
    return best.encoder, best.scale * gains


def _best(attempts: list[Attempt]) -> Attempt:
    return max(attempts, key=lambda attempt: attempt.merit)
