"""Mapping: from the ideal weights to a code table that fits the controller."""

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from trtc_hw.app.bench import Bench
from trtc_hw.app.results.result import Result, is_static
from trtc_hw.app.results.table_plan import (
    TablePlan,
    limits_of,
    plan_table,
    planned_slot_s,
    slots_for,
)
from trtc_hw.app.steps.solve import problem_of, solve_weights, with_weights
from trtc_hw.app.validation import changed
from trtc_hw.arrays import ComplexArray, IntArray
from trtc_hw.cell import Cell
from trtc_hw.devices import SurfaceCapabilities
from trtc_hw.errors import InputError
from trtc_hw.mapping import Codes, Modulator, make_modulator, map_static, map_weights, retune

_ALL = slice(None)


def map_codes(
    result: Result,
    *,
    mode: str | None = None,
    method: str | None = None,
    slots: int | None = None,
    constellation: str | Sequence[str] | None = None,
    max_switchings: int | None = None,
    min_dwell_slots: int | None = None,
    cell: Cell | None = None,
    max_frames: int | None = None,
    slot_s: float | None = None,
    objective: str | None = None,
    board: str | None = None,
    weights: ArrayLike | None = None,
) -> Result:
    """Add the code table, and solve first if need be.

    An option that is given replaces the bench file's setting of that name. The others are:

    cell: for a channel matrix only; by default an ideal 1-bit cell.
    board: "mega" or "pico" to keep to that board's limits, or "none" to keep to no controller's.
    weights: your own, tiles x groups in root watts, in place of the solver's.
    """
    if cell is not None and result.calibration is not None:
        raise InputError("a calibration has its own cell; give one only for a channel matrix")
    settings = changed(
        result.experiment.codes,
        mode=mode,
        method=method,
        slots=slots,
        constellation=constellation,
        max_switchings=max_switchings,
        min_dwell_slots=min_dwell_slots,
        max_frames=max_frames,
        slot_s=slot_s,
    )
    solver = changed(result.experiment.solver, objective=objective)
    chosen = result.experiment.constellation_chosen or constellation is not None
    experiment = changed(
        result.experiment, codes=settings, solver=solver, board=board, constellation_chosen=chosen
    )
    result = replace(result, experiment=experiment, cell=cell or result.cell, measurement=None)
    plan, slot_s = None, None
    if not is_static(result):
        limits = limits_of(result)
        plan = plan_table(settings, len(result.tiles), experiment.group_count, limits)
        slot_s = planned_slot_s(settings, limits)
    result = _with_current_weights(result) if weights is None else with_weights(result, weights)
    start_s = time.perf_counter()
    return replace(result, codes=_codes(result, plan), slot_s=slot_s).timed("map", start_s)


def modulator_of(
    result: Result,
    *,
    slots: int | None = None,
    constellation: str | Sequence[str] | None = None,
    max_frames: int | None = None,
) -> Modulator:
    """A modulator with the result's weights, measured cells, diodes' limits and coupled model.

    `slots` and `constellation` are by default those of the result's codes, or else of its settings.
    `max_frames` is as for `make_modulator`. The states are by tile, so that the panel's are
    `modulator.encode(labels)[:, result.tiles]`.
    """
    if is_static(result):
        raise InputError("a modulator needs time modulation, but this result's codes are static")
    result = with_weights_for(result, slots, constellation)
    return make_modulator(**mapper_arguments(result, slots_for(result)), max_frames=max_frames)


def with_weights_for(
    result: Result, slots: int | None, constellation: str | Sequence[str] | None
) -> Result:
    """`result` with these settings, by default those of its codes, and weights that suit them."""
    if result.codes is not None and not result.codes.static:
        slots = result.codes.states.shape[2] if slots is None else slots
        constellation = result.codes.constellation if constellation is None else constellation
    settings = changed(result.experiment.codes, slots=slots, constellation=constellation)
    return _with_current_weights(
        replace(result, experiment=changed(result.experiment, codes=settings))
    )


def corrected_codes(result: Result, codes: Codes, offsets: ComplexArray) -> Codes:
    """`codes` retuned for measured `offsets`, under the model and limits that they were made by."""
    assert result.problem is not None
    arguments = _cell_model(result) | _diode_limits(result)
    return retune(result.problem, codes, offsets, leakage=_leakage(result), **arguments)


def planned_table(bench: Bench, controller: SurfaceCapabilities) -> TablePlan | None:
    """The table that a run would play, or None for static codes. It is refused if none fits."""
    experiment = bench.experiment.model_copy(update={"controller": controller})
    if is_static(Result(experiment, bench.cell)):
        return None
    elements = bench.settings.surface.elements
    return plan_table(experiment.codes, elements, experiment.group_count, controller)


def _with_current_weights(result: Result) -> Result:
    """Solve, unless the stored weights suit the mode, objective and power limit."""
    beams, stored = result.beams, result.problem
    if beams is None or stored is None or beams.static != is_static(result):
        return solve_weights(result)
    if beams.given:
        return with_weights(result, beams.weights)
    problem = problem_of(result)
    same_limit = np.allclose(problem.power_w, stored.power_w, rtol=1e-9, atol=0)
    return result if same_limit and problem.objective == stored.objective else solve_weights(result)


def _codes(result: Result, plan: TablePlan | None) -> Codes:
    assert result.problem is not None
    if plan is None:
        model = _cell_model(result)
        return map_static(result.problem, result.cell, leakage=_leakage(result), **model)
    arguments = mapper_arguments(result, plan.slots)
    if plan.sampled:
        return make_modulator(**arguments).sample(plan.frames)
    return map_weights(**arguments, capabilities=limits_of(result))


def mapper_arguments(result: Result, slots: int, users: IntArray | slice = _ALL) -> dict[str, Any]:
    """The arguments that `map_weights` and `make_modulator` share.

    The cells' model is cut down to `users`, for a caller that gives a problem of those alone.
    """
    assert result.beams is not None
    return {
        "problem": result.problem,
        "weights": result.beams.weights,
        "cell": result.cell,
        "slots": slots,
        "constellation": result.experiment.codes.constellation,
        "method": result.experiment.codes.method,
        **_cell_model(result, users),
        **_diode_limits(result),
    }


def _cell_model(result: Result, users: IntArray | slice = _ALL) -> dict[str, Any]:
    calibration = result.calibration
    if calibration is None:
        return {}
    if calibration.coupled is None:
        return {"responses": calibration.responses[users]}
    amplitude = result.experiment.feed_amplitude
    return {
        "responses": calibration.responses[users],
        "panel_model": lambda patterns: calibration.predict(patterns)[:, users] * amplitude,
    }


def _leakage(result: Result) -> ComplexArray | None:
    if result.calibration is None:
        return None
    return result.calibration.leakage * result.experiment.feed_amplitude


def _diode_limits(result: Result) -> dict[str, Any]:
    settings = result.experiment.codes
    return {"max_switchings": settings.max_switchings, "min_dwell_slots": settings.min_dwell_slots}
