"""The control loop, whole and in steps.

Each function takes the path of a bench file, or the value that `open_bench` yields.
"""

import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from trtc_hw.app.aiming import Steered, aim
from trtc_hw.app.bench import Bench, load_bench
from trtc_hw.app.callbacks import NO_HOOKS, Hooks
from trtc_hw.app.connecting import OpenBench, connect
from trtc_hw.app.diodes import check_within_limits
from trtc_hw.app.hardware import (
    RF_LEFT_ON,
    check_devices,
    is_simulated,
    source_off,
    surface_of,
    tracing,
)
from trtc_hw.app.outlook import check_phase_can_be_known
from trtc_hw.app.report import write_report
from trtc_hw.app.results.compatibility import (
    check_made_for,
    check_reusable,
    check_same_controller,
    check_same_scale,
    check_same_settings,
    with_users_of,
)
from trtc_hw.app.results.export import export_tables
from trtc_hw.app.results.npz import RESULT_FILE, load_result
from trtc_hw.app.results.result import Result, codes_of
from trtc_hw.app.results.run_folder import (
    REPORT_FILE,
    RunFolder,
    open_run_folder,
    unused_path,
)
from trtc_hw.app.results.summary import summarise
from trtc_hw.app.steps.calibrate import calibrate_on, plan_of, reuse_on
from trtc_hw.app.steps.map import map_codes, planned_table
from trtc_hw.app.steps.measure import measure_on
from trtc_hw.app.steps.program import check_group, check_playable, program, slot_time_s
from trtc_hw.app.steps.solve import solve_weights
from trtc_hw.arrays import whole_number
from trtc_hw.devices import SurfaceCapabilities
from trtc_hw.errors import InputError
from trtc_hw.precompile import start_compiling

DEFAULT_REFINE_ROUNDS = 2


def run(
    bench: str | Path | Bench,
    out: str | Path,
    *,
    calibration: Result | None = None,
    resume: bool = False,
    trace: bool = False,
    report: bool = True,
    hooks: Hooks = NO_HOOKS,
) -> Result:
    """Calibrate, solve, map, program, measure and refine, and leave the codes on the surface.

    Everything is recorded in the folder `out`. A stored `calibration` is checked against the bench
    and used instead of a new one. `resume` goes on with the run that stopped in `out`. `trace`
    keeps a log of the devices' bytes, and `report` writes report.html.
    """
    loaded = load_bench(bench)
    if calibration is None:
        plan_of(loaded)
    else:
        check_reusable(calibration, loaded)
        loaded = with_users_of(calibration, loaded)
    check_phase_can_be_known(loaded, calibration)
    check_devices(loaded, hooks)

    def check(controller: SurfaceCapabilities) -> None:
        if calibration is not None:
            check_same_controller(calibration, controller)
        _check_codes_possible(loaded, controller)

    with open_run_folder(out, "run", resume=resume) as folder:
        _check_resumable(folder, loaded)
        start_compiling()
        with connect(loaded, folder, hooks, trace, check) as opened:
            check_phase_can_be_known(opened.bench, calibration)  # The receiver is known now.
            result = folder.save(_calibrated(opened, calibration))
            with source_off(opened.analyser, loaded.sweep):
                hooks.progress("solve", 0, 0)
                result = folder.save(solve_weights(result))
                hooks.progress("map", 0, 0)
                result = folder.save(map_codes(result))
            hooks.progress("program", 0, 0)
            start_s = time.perf_counter()
            program(opened.surface, loaded, result)
            result = result.timed("program", start_s)
            if _can_measure(opened.bench, result):
                result = _measured(opened, result, _refine_rounds(opened))
        result = _finished(opened, result)
        if report:
            hooks.progress("report", 0, 0)
            write_report(result, unused_path(folder.path / REPORT_FILE))
    return result


def calibrate(
    bench: str | Path | Bench,
    out: str | Path,
    *,
    resume: bool = False,
    trace: bool = False,
    hooks: Hooks = NO_HOOKS,
) -> Result:
    """Calibrate alone, and leave the surface in its safe state. The options are those of `run`."""
    loaded = load_bench(bench)
    plan_of(loaded)
    check_devices(loaded, hooks)
    with open_run_folder(out, "calibrate", resume=resume) as folder:
        _check_resumable(folder, loaded)
        with connect(loaded, folder, hooks, trace) as opened:
            result = folder.save(_calibrated(opened, None))
            opened.surface.make_safe()
        return _finished(opened, result)


def apply(
    bench: str | Path | Bench,
    result: Result,
    *,
    group: int | None = None,
    trace_file: str | Path | None = None,
    hooks: Hooks = NO_HOOKS,
) -> bool:
    """Put a result's codes on the surface, and return whether that surface is simulated.

    `group` chooses among static patterns. `trace_file` gets a log of the controller's bytes.
    """
    loaded = load_bench(bench)
    check_group(result, group)
    check_made_for(result, loaded)
    check_within_limits(loaded, result)
    check = partial(check_playable, loaded, result)
    with tracing(trace_file) as trace, surface_of(loaded, trace, hooks, check) as surface:
        program(surface, loaded, result, group)
        return is_simulated(loaded, surface.capabilities.identity)


def measure(
    bench: str | Path | Bench,
    result: Result,
    out: str | Path,
    *,
    refine_rounds: int = 0,
    resume: bool = False,
    trace: bool = False,
    hooks: Hooks = NO_HOOKS,
) -> Result:
    """Measure a result's codes, and leave them on the surface.

    They are corrected and measured again up to `refine_rounds` times. The other options are
    those of `run`.
    """
    loaded = load_bench(bench)
    check_made_for(result, loaded)
    check_same_scale(result, loaded)
    check_within_limits(loaded, result)
    loaded = with_users_of(result, loaded)
    _check_measurable(loaded, result, refine_rounds)
    check_devices(loaded, hooks)
    with open_run_folder(out, "measure", resume=resume) as folder:
        _check_resumable(folder, loaded)
        check = partial(check_playable, loaded, result)
        with connect(loaded, folder, hooks, trace, check) as opened:
            _check_measurable(opened.bench, result, refine_rounds)  # The receiver is known now.
            simulated = result.simulated or opened.experiment.simulated
            experiment = result.experiment.model_copy(update={"simulated": simulated})
            result = _measured(opened, replace(result, experiment=experiment), refine_rounds)
        return _finished(opened, result)


def steer(
    bench: str | Path | Bench,
    *,
    direction_deg: tuple[float, float] | None = None,
    focus_m: tuple[float, float, float] | None = None,
    calibration: Result | str | Path | None = None,
    users: Sequence[str] = (),
    nulls: Sequence[str] = (),
    reference: str | None = None,
    trace_file: str | Path | None = None,
    hooks: Hooks = NO_HOOKS,
) -> Steered:
    """Latch the pattern that points at `direction_deg` (azimuth, elevation), and return it.

    With `focus_m` (x, y, z) instead, it focuses on that spot. With a `calibration`, a result or
    its folder, it uses the cells as the user `reference` saw them, and not geometry alone. It can
    then serve `users`, and keep power from `nulls`; both are lists of names.
    """
    loaded = load_bench(bench)
    stored = load_result(calibration) if isinstance(calibration, str | Path) else calibration
    steered = aim(
        loaded,
        stored,
        direction_deg=direction_deg,
        focus_m=focus_m,
        users=users,
        nulls=nulls,
        reference=reference,
    )

    def check(controller: SurfaceCapabilities) -> None:
        if stored is not None:
            check_same_controller(stored, controller)

    with tracing(trace_file) as trace, surface_of(loaded, trace, hooks, check) as surface:
        surface.hold(steered.states.ravel())
        simulated = is_simulated(loaded, surface.capabilities.identity)
    return replace(steered, simulated=simulated or steered.simulated)


def _check_resumable(folder: RunFolder, bench: Bench) -> None:
    if "devices" in folder.record:  # else no reading was taken, and any setting may change
        check_same_settings(folder.record["bench"], bench)


def _check_codes_possible(bench: Bench, controller: SurfaceCapabilities) -> None:
    """Refuse, before any reading, a table that the controller cannot hold or play."""
    if planned_table(bench, controller) is not None:
        slot_time_s(bench, controller)


def _calibrated(opened: OpenBench, stored: Result | None) -> Result:
    """From `stored`, or from what the folder holds of a stopped run, or from the start."""
    if stored is not None:
        return reuse_on(opened, stored, resuming=False)
    if (opened.folder.path / RESULT_FILE).exists():
        return reuse_on(opened, load_result(opened.folder.path), resuming=True)
    return calibrate_on(opened)


def _measured(opened: OpenBench, result: Result, refine_rounds: int) -> Result:
    surface = opened.surface
    if not codes_of(result).static:
        result = replace(result, slot_s=slot_time_s(opened.bench, surface.capabilities))
    result = opened.folder.save(measure_on(opened, result, refine_rounds))
    # Stepping through the slots stopped the table, and refinement may have changed it.
    program(surface, opened.bench, result)
    return result


def _finished(opened: OpenBench, result: Result) -> Result:
    """Store the result, and add what closing the devices showed, which holds for this run only."""
    notes = tuple(note for note in result.notes if note != RF_LEFT_ON)
    export_tables(opened.folder.path, opened.folder.save(replace(result, notes=notes)))
    result = replace(result, notes=tuple(dict.fromkeys((*opened.notes, *notes))))
    if opened.notes:
        opened.folder.note(summary=summarise(result))
    return result


def _can_measure(bench: Bench, result: Result) -> bool:
    return codes_of(result).static or not bench.settings.vna.power_only


def _check_measurable(bench: Bench, result: Result, refine_rounds: int) -> None:
    if not _can_measure(bench, result):
        raise InputError("stepped measurement of time modulation needs phase, not power alone")
    if whole_number("refine_rounds", refine_rounds) and (
        result.calibration is None or bench.settings.vna.power_only
    ):
        raise InputError("refinement needs a calibration, and complex readings")


def _refine_rounds(opened: OpenBench) -> int:
    settings = opened.bench.settings
    if settings.codes.refine_rounds is not None:
        return settings.codes.refine_rounds
    # Each round would send a moved probe to every user again.
    unasked = len(opened.instruments.positions) == 1 and not settings.vna.power_only
    return DEFAULT_REFINE_ROUNDS if unasked else 0
