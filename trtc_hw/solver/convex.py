"""One call of the cone solver, with every way that it can fail turned into one exception."""

import warnings

import cvxpy as cp
import numpy as np


class StepFailed(Exception):
    """The convex step gave no usable point."""


def solve_step(program: cp.Problem) -> None:
    try:
        with warnings.catch_warnings():
            # An inaccurate point is welcome: the caller makes it feasible and takes its true rate.
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            program.solve(solver=cp.CLARABEL, max_threads=1)
    except (cp.SolverError, ValueError, ArithmeticError) as error:
        raise StepFailed(f"cvxpy failed ({error})") from error
    if program.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE) or not np.isfinite(program.value):
        raise StepFailed(f"cvxpy failed (status {program.status})")
