"""`solve`: check the arguments and hand them to a method."""

from importlib import import_module

from numpy.typing import ArrayLike

from trtc_hw.arrays import complex_array
from trtc_hw.errors import InputError
from trtc_hw.problem import Problem
from trtc_hw.solver import baselines
from trtc_hw.solver.progress import Progress
from trtc_hw.solver.scaling import beam_of, unit_channels
from trtc_hw.solver.solution import Solution

METHODS = ("fast", "socp", "mm", "penalty", "matched_filter", "zero_forcing")


def solve(
    problem: Problem,
    method: str = "fast",
    *,
    start: ArrayLike | None = None,
    tolerance: float | None = None,
    max_iterations: int | None = None,
) -> Solution:
    if method not in METHODS:
        raise InputError(f"method must be one of {', '.join(METHODS)}, not {method!r}")
    channels = unit_channels(problem)
    if method in ("matched_filter", "zero_forcing"):
        beam = getattr(baselines, method)(channels, problem.groups)
        return Progress(problem, method, beam).solution(True, "closed form")
    if start is None:
        beam = baselines.matched_filter(channels, problem.groups)
    else:
        beam = beam_of(problem, complex_array("start", start, 2))
    run = import_module(f"trtc_hw.solver.{method}").run
    solution: Solution = run(problem, beam, tolerance or 1e-4, max_iterations or 500)
    return solution
