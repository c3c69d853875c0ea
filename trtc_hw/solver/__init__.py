"""Beamforming weights for a `Problem`. docs/solvers.md describes the methods."""

from trtc_hw.solver.methods import METHODS, solve
from trtc_hw.solver.solution import Solution

__all__ = ["METHODS", "Solution", "solve"]
