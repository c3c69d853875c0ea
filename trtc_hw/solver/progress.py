"""The best point so far and the history, for the methods that iterate in Python."""

import numpy as np

from trtc_hw.arrays import ComplexArray
from trtc_hw.problem import Problem
from trtc_hw.rates import weight_rates
from trtc_hw.solver.scaling import weights_of
from trtc_hw.solver.solution import Solution, frozen_solution


class Progress:
    def __init__(self, problem: Problem, method: str, beam: ComplexArray) -> None:
        self._problem = problem
        self._method = method
        self._weights = weights_of(problem, beam)
        self._history = [weight_rates(problem, self._weights).sum_rate]

    @property
    def sum_rate(self) -> float:
        return self._history[-1]

    def record(self, beam: ComplexArray) -> float:
        """Count one iteration, keep `beam` if it is the best yet, and return its sum rate."""
        weights = weights_of(self._problem, beam)
        sum_rate = weight_rates(self._problem, weights).sum_rate
        if sum_rate > self.sum_rate:
            self._weights = weights
        self._history.append(max(self.sum_rate, sum_rate))
        return sum_rate

    def solution(self, message: str, rank_gap: float | None = None) -> Solution:
        history = np.array(self._history)
        return frozen_solution(self._weights, history, self._method, message, rank_gap)
