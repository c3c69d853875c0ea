"""Beams in closed form: the matched filter and zero forcing."""

import numpy as np

from trtc_hw.arrays import ComplexArray, IntArray
from trtc_hw.problem import Problem
from trtc_hw.solver.scaling import beam_of, unit_channels, unit_rows


def first_beam(problem: Problem, start: ComplexArray | None) -> ComplexArray:
    """Where the paper's methods begin: at `start`, or else at regularised zero forcing.

    From a matched filter, strong users' interference often makes them give up a weak group.
    """
    if start is not None:
        return beam_of(problem, start)
    channels = unit_channels(problem)
    left, values, right = np.linalg.svd(channels, full_matrices=False)
    ridge = problem.user_count / problem.element_count
    inverse = right.conj().T * (values / (values**2 + ridge)) @ left.conj().T
    return unit_rows(unit_rows((inverse @ membership(problem.groups)).T).T)


def matched_filter(channels: ComplexArray, groups: IntArray) -> ComplexArray:
    """Each group's conjugate channels, at equal length, summed; every element at full power."""
    return unit_rows(unit_rows(channels).conj().T @ membership(groups))


def zero_forcing(channels: ComplexArray, groups: IntArray) -> ComplexArray:
    """Equal signal at every user and no interference, or the least-squares fit to that.

    One common factor brings the busiest element to its limit, so that the nulls survive.
    """
    beam = np.linalg.pinv(channels) @ membership(groups)
    return np.asarray(beam / (np.linalg.norm(beam, axis=1).max() or 1))


def membership(groups: IntArray) -> ComplexArray:
    """K x G: one where the user belongs to the group."""
    return np.eye(groups.max() + 1, dtype=complex)[groups]
