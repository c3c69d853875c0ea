"""What a solver returns."""

from dataclasses import dataclass

from trtc_hw.arrays import ComplexArray, FloatArray
from trtc_hw.display import shown

SETTLED = "the sum rate settled within the tolerance"
CLOSED_FORM = "a closed form needs no iterations"
OUT_OF_ITERATIONS = "stopped at max_iterations, before the sum rate settled"


@shown("sum_rate", "method", "converged", "iterations", "message", "weights")
@dataclass(frozen=True, eq=False)
class Solution:
    """Feasible N x G `weights` in root watts, and their `sum_rate` in bit/s/Hz.

    `history` holds the problem's objective at the start, then the best so far after each of the
    `iterations`. For "max_min", that is the lowest rate of all users.
    `message` says why the method stopped. `rank_gap`, for the penalty method only, is the share
    of the last lifted matrix's trace that lies outside rank one.
    """

    weights: ComplexArray
    sum_rate: float
    history: FloatArray
    method: str
    converged: bool
    iterations: int
    message: str
    rank_gap: float | None = None

    @property
    def objective_rate(self) -> float:
        """What was maximised, in bit/s/Hz: the sum rate, or for "max_min" the lowest rate."""
        return float(self.history[-1])


def frozen_solution(
    weights: ComplexArray,
    history: FloatArray,
    method: str,
    message: str,
    rank_gap: float | None = None,
) -> Solution:
    """A solution that holds these arrays, made read-only. `history` must end at the sum rate."""
    weights.setflags(write=False)
    history.setflags(write=False)
    converged = message in (SETTLED, CLOSED_FORM)
    iterations = len(history) - 1
    return Solution(
        weights, history.item(-1), history, method, converged, iterations, message, rank_gap
    )
