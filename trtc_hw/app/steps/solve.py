"""Solving: from a calibration or a channel matrix to the ideal weights."""

import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from trtc_hw.app.bench.experiment import Experiment, SolverSettings, User
from trtc_hw.app.results.result import Beams, Result, is_static
from trtc_hw.app.results.table_plan import limits_of, planned_slot_s, slots_for
from trtc_hw.app.validation import changed
from trtc_hw.calibration import channels_of
from trtc_hw.cell import Cell
from trtc_hw.errors import InputError
from trtc_hw.mapping import check_weights
from trtc_hw.mapping.model.codes import useful_peak
from trtc_hw.precompile import start_compiling
from trtc_hw.problem import Problem, group_labels
from trtc_hw.rates import turn_rates, weight_rates
from trtc_hw.solver import solve


def from_problem(problem: Problem) -> Result:
    """A result to solve and map, for channels that came from no calibration."""
    users = tuple(User(group=group) for group in problem.groups.tolist())
    experiment = Experiment(users=users, solver=SolverSettings(objective=problem.objective))
    return Result(experiment, Cell.ideal(), problem=problem)


def solve_weights(
    result: Result,
    *,
    method: str | None = None,
    objective: str | None = None,
    groups: Sequence[int] | None = None,
    noise_dbm: float | None = None,
    feed_power_dbm: float | None = None,
) -> Result:
    """Add the ideal weights. An option that is given replaces the bench file's setting.

    `method` is a solver's name, and `objective` is "sum" or "max_min". `groups` (one label for each
    user), `noise_dbm` and `feed_power_dbm` apply to a calibration only.
    """
    start_compiling()
    start_s = time.perf_counter()
    if result.calibration is None and (groups, noise_dbm, feed_power_dbm) != (None, None, None):
        raise InputError("groups, noise and feed power can be changed only for a calibration")
    experiment = result.experiment
    if experiment.radio and (noise_dbm, feed_power_dbm) != (None, None):
        raise InputError(
            "this calibration is from a radio, which has no absolute scale: its noise was "
            "measured, and neither that nor the feed's power can be given in dBm"
        )
    users = experiment.users
    if groups is not None:
        labels = group_labels(groups, len(users)).tolist()
        users = tuple(changed(user, group=label) for user, label in zip(users, labels, strict=True))
    if noise_dbm is not None:
        users = tuple(user.model_copy(update={"noise_dbm": None}) for user in users)
    experiment = changed(
        experiment,
        users=users,
        link=changed(experiment.link, noise_dbm=noise_dbm, feed_power_dbm=feed_power_dbm),
        solver=changed(experiment.solver, method=method, objective=objective),
    )
    result = replace(result, experiment=experiment, codes=None, measurement=None, slot_s=None)
    problem = problem_of(result)
    solver = _solve_in_turn if is_static(result) else _solve_together
    beams = solver(problem, experiment.solver.method)
    return replace(result, problem=problem, beams=beams).timed("solve", start_s)


def with_weights(result: Result, weights: ArrayLike) -> Result:
    """Add the user's own weights (tiles x groups, in root watts) in place of a solver's."""
    if is_static(result):
        raise InputError("weights of your own need time modulation: static codes do not use them")
    problem = problem_of(result)
    checked = check_weights(problem, weights)
    message = "the weights were given, and no solver ran"
    beams = Beams(checked, weight_rates(problem, checked), False, True, message, given=True)
    return replace(result, problem=problem, beams=beams, codes=None, measurement=None, slot_s=None)


def problem_of(result: Result) -> Problem:
    """The problem under the result's settings. A calibration's power limit depends on the slots."""
    experiment, cell = result.experiment, result.cell
    objective = experiment.solver.objective
    if result.calibration is None:
        if result.problem is None:
            raise InputError("there is nothing to solve: no calibration and no channel matrix")
        return replace(result.problem, objective=objective)
    peak = useful_peak(cell, 1 if is_static(result) else slots_for(result))
    power_w = (experiment.feed_amplitude * peak) ** 2
    channels = channels_of(result.calibration, cell)
    noise_w = experiment.noise_w
    if experiment.radio:  # Its readings are scaled to a noise of 1 in each hertz.
        noise_w = np.full(len(noise_w), experiment.feed_amplitude**2 / period_s_of(result))
    return Problem(channels, experiment.groups, power_w, noise_w, objective)


def period_s_of(result: Result) -> float:
    """The period of the result's codes, for which its problem has the noise."""
    return slots_for(result) * planned_slot_s(result.experiment.codes, limits_of(result))


def _solve_together(problem: Problem, method: str) -> Beams:
    solution = solve(problem, method)
    rates = weight_rates(problem, solution.weights)
    return Beams(solution.weights, rates, False, solution.converged, solution.message)


def _solve_in_turn(problem: Problem, method: str) -> Beams:
    """Serve each group alone. The turns are equal, so both objectives give the same weights."""
    solutions = []
    for group in range(problem.group_count):
        own = problem.groups == group
        alone = Problem(
            problem.channels[own], [0] * own.sum(), problem.power_w, problem.noise_w[own]
        )
        solutions.append(solve(alone, method))
    weights = np.hstack([solution.weights for solution in solutions])
    rates = turn_rates(problem.channels @ weights, problem.groups, problem.noise_w)
    worst = min(solutions, key=lambda solution: solution.converged)
    return Beams(weights, rates, True, worst.converged, worst.message)
