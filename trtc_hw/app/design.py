"""The steps that need no device: from a calibration or a channel matrix to weights, then codes."""

import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from trtc_hw.app.experiment import Experiment, User
from trtc_hw.app.result import Beams, Result
from trtc_hw.app.settings import changed
from trtc_hw.arrays import ComplexArray
from trtc_hw.calibration import channels_of
from trtc_hw.cell import Cell
from trtc_hw.errors import InputError
from trtc_hw.mapping import Codes, check_table_size, map_static, map_weights, retune
from trtc_hw.mapping.codes import useful_peak
from trtc_hw.problem import Problem, group_labels
from trtc_hw.rates import turn_rates, weight_rates
from trtc_hw.solver import solve


def from_problem(problem: Problem) -> Result:
    """A result to solve and map, for channels that came from no calibration."""
    users = tuple(User(group=group) for group in problem.groups.tolist())
    return Result(Experiment(users=users), Cell.ideal(), problem=problem)


def solve_weights(
    result: Result,
    *,
    method: str | None = None,
    groups: Sequence[int] | None = None,
    noise_dbm: float | None = None,
    feed_power_dbm: float | None = None,
) -> Result:
    """Add the ideal weights. An option that is given replaces the bench file's setting."""
    start_s = time.perf_counter()
    if result.calibration is None and (groups, noise_dbm, feed_power_dbm) != (None, None, None):
        raise InputError("groups, noise and feed power can be changed only for a calibration")
    experiment = result.experiment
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
        solver=changed(experiment.solver, method=method),
    )
    result = replace(result, experiment=experiment, codes=None, measurement=None)
    static = is_static(result)
    problem = _problem(result, static)
    beams = (_solve_in_turn if static else _solve_together)(problem, experiment.solver.method)
    return replace(result, problem=problem, beams=beams).timed("solve", start_s)


def map_codes(
    result: Result,
    *,
    mode: str | None = None,
    method: str | None = None,
    slots: int | None = None,
    constellation: str | None = None,
    max_switchings: int | None = None,
    min_dwell_slots: int | None = None,
    cell: Cell | None = None,
) -> Result:
    """Add the code table. An option that is given replaces the bench file's setting."""
    if cell is not None and result.calibration is not None:
        raise InputError("a calibration has its own cell; give one only for a channel matrix")
    before = result.experiment.codes
    settings = changed(
        before,
        mode=mode,
        method=method,
        slots=slots,
        constellation=constellation,
        max_switchings=max_switchings,
        min_dwell_slots=min_dwell_slots,
    )
    experiment = changed(result.experiment, codes=settings)
    result = replace(result, experiment=experiment, cell=cell or result.cell, measurement=None)
    static = is_static(result)
    if not static:
        check_table_fits(experiment, len(result.tiles))
    # A calibration's power limit depends on the slots, through the cell's peak harmonic.
    new_limit = result.calibration is not None and settings.slots != before.slots
    if result.beams is None or result.beams.static != static or new_limit:
        result = solve_weights(result)
    assert result.problem is not None and result.beams is not None

    start_s = time.perf_counter()
    responses, leakage = _measured_cells(result)
    if static:
        codes = map_static(result.problem, result.cell, responses=responses, leakage=leakage)
    else:
        codes = map_weights(
            result.problem,
            result.beams.weights,
            result.cell,
            settings.slots,
            settings.constellation,
            method=settings.method,
            responses=responses,
            max_switchings=settings.max_switchings,
            min_dwell_slots=settings.min_dwell_slots,
        )
    return replace(result, codes=codes).timed("map", start_s)


def corrected_codes(result: Result, codes: Codes, offsets: ComplexArray) -> Codes:
    """`codes` retuned for measured `offsets`, under the model and limits that they were made by."""
    assert result.problem is not None
    responses, leakage = _measured_cells(result)
    settings = result.experiment.codes
    return retune(
        result.problem,
        codes,
        offsets,
        responses=responses,
        leakage=leakage,
        max_switchings=settings.max_switchings,
        min_dwell_slots=settings.min_dwell_slots,
    )


def why_static(result: Result) -> str | None:
    """What rules out time modulation, if anything does."""
    controller = result.experiment.controller
    if controller is not None and not controller.time_modulation:
        return "the controller holds static patterns only"
    if result.calibration is not None and result.calibration.phase == "ambiguous":
        return (
            "power readings have left the channel's phase ambiguous "
            "(surface.feed_position_m and each user's position_m may settle it)"
        )
    return None


def is_static(result: Result) -> bool:
    mode, reason = result.experiment.codes.mode, why_static(result)
    if mode == "time_modulated" and reason is not None:
        raise InputError(f"time modulation was asked for, but {reason}")
    return mode == "static" or reason is not None


def check_table_fits(experiment: Experiment, elements: int) -> None:
    settings, controller = experiment.codes, experiment.controller
    check_table_size(
        elements, experiment.group_count, settings.slots, settings.constellation, controller
    )


def _problem(result: Result, static: bool) -> Problem:
    if result.calibration is None:
        if result.problem is None:
            raise InputError("there is nothing to solve: no calibration and no channel matrix")
        return result.problem
    experiment, cell = result.experiment, result.cell
    peak = useful_peak(cell, 1 if static else experiment.codes.slots)
    power_w = (experiment.feed_amplitude * peak) ** 2
    channels = channels_of(result.calibration, cell)
    return Problem(channels, experiment.groups, power_w, experiment.noise_w)


def _measured_cells(result: Result) -> tuple[ComplexArray | None, ComplexArray | None]:
    """The mapper's `responses` and `leakage`."""
    if result.calibration is None:
        return None, None
    leakage = result.calibration.leakage * result.experiment.feed_amplitude
    return result.calibration.responses, leakage


def _solve_together(problem: Problem, method: str) -> Beams:
    solution = solve(problem, method)
    rates = weight_rates(problem, solution.weights)
    return Beams(solution.weights, rates, False, solution.converged, solution.message)


def _solve_in_turn(problem: Problem, method: str) -> Beams:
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
