"""The default method: quasi-Newton ascent in the span of the channels."""

import numpy as np
from scipy.optimize import minimize

from trtc_hw.problem import Problem
from trtc_hw.solver.baselines import membership
from trtc_hw.solver.progress import Progress
from trtc_hw.solver.scaling import unit_channels, unit_rows
from trtc_hw.solver.solution import SETTLED, Solution


def run(problem: Problem, beam, tolerance: float, max_iterations: int) -> Solution:
    channels = unit_channels(problem)
    own = membership(problem.groups).real
    rows = unit_rows(channels)
    basis = rows.conj().T @ np.linalg.inv(rows @ rows.conj().T + 0.01 * np.eye(len(own)))

    def loss(point, sharpness):
        z = basis @ point.view(complex).reshape(own.shape)
        x = unit_rows(z)
        y = channels @ x
        total = 1 + (abs(y) ** 2).sum(1, keepdims=True)
        unwanted = 1 + (abs(y) ** 2 * (1 - own)).sum(1, keepdims=True)
        rates = np.where(own > 0, np.log(total / unwanted), np.inf)
        share = np.exp(-sharpness * (rates - rates.min(0)))
        value = (rates.min(0) - np.log(share.sum(0)) / sharpness).sum()
        share = (share / share.sum(0)).sum(1, keepdims=True)
        g = channels.conj().T @ (2 * share * y * (1 / total - (1 - own) / unwanted))
        g -= x * (x.conj() * g).real.sum(1, keepdims=True)
        g /= np.linalg.norm(z, axis=1, keepdims=True) + 1e-300
        return -value, -(basis.conj().T @ g).ravel().view(float)

    progress = Progress(problem, "fast", beam)
    rng = np.random.default_rng(0)
    for _ in range(3):
        point = (own * np.exp(2j * np.pi * rng.random(own.shape))).ravel().view(float)
        for sharpness in (5, 50, 1000):
            point = minimize(loss, point, (sharpness,), "L-BFGS-B", True, options={"maxiter": 60}).x
        progress.record(unit_rows(basis @ point.view(complex).reshape(own.shape)))
    return progress.solution(True, SETTLED)
