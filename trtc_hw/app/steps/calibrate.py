"""Calibrating: from the bench, from a stored calibration that still holds, or from a journal."""

import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from trtc_hw.app.bench import Bench, BenchSettings
from trtc_hw.app.bench.experiment import Experiment
from trtc_hw.app.connecting import OpenBench
from trtc_hw.app.radio import briefly
from trtc_hw.app.results.journal import read_journal
from trtc_hw.app.results.notes import wild_notes
from trtc_hw.app.results.result import Band, Result
from trtc_hw.app.results.run_folder import JOURNAL_FILE, RECORD_FILE, read_record
from trtc_hw.app.validation import parse_settings
from trtc_hw.arrays import sum_by_label
from trtc_hw.calibration import (
    Calibration,
    ProbePlan,
    check_patterns,
    compare,
    fit_power,
    fit_sweep,
    plan_probes,
    resolve_by_readings,
    resolve_conjugate,
)
from trtc_hw.calibration.acquire.guards import CHECK
from trtc_hw.calibration.acquire.instruments import ProbePosition, at_working_frequency
from trtc_hw.calibration.acquire.plan_reader import CALIBRATE, Probed, read_plan, replay_plan
from trtc_hw.calibration.acquire.stepped import read_patterns
from trtc_hw.calibration.fit.coupled.fitting import (
    PatternReadings,
    add_coupling,
    check_coupled_covers,
)
from trtc_hw.calibration.model import join_users
from trtc_hw.calibration.plan import plan_coupled
from trtc_hw.cell import Cell
from trtc_hw.errors import InputError
from trtc_hw.geometry import spherical_wave


def plan_of(bench: Bench) -> ProbePlan:
    """The patterns that calibrate this bench. A panel that cannot be calibrated is refused."""
    settings = bench.settings
    if settings.calibration.model == "coupled":
        shape = settings.surface.rows, settings.surface.columns
        check_coupled_covers(
            shape,
            bench.cell.state_count,
            tiles=settings.surface.tiles,
            power_only=settings.vna.power_only,
            frequencies=settings.vna.points,
        )
        return plan_coupled(shape, seed=settings.seed)
    tile_count = int(settings.surface.tiles.max()) + 1
    return plan_probes(
        tile_count, bench.cell.state_count, seed=settings.seed, power_only=settings.vna.power_only
    )


def calibrate_on(opened: OpenBench) -> Result:
    """Read the plan, or what the journal of a stopped run lacks of it, and fit the readings.

    A fit can take minutes, so RF is turned off before it, and left off.
    """
    start_s, bench = time.perf_counter(), opened.bench
    tiles = bench.settings.surface.tiles
    with briefly(opened.instruments.reader):
        by_position = read_plan(opened.instruments, plan_of(bench), tiles, opened.journal)
    opened.instruments.analyser.rf_off()
    if bench.settings.calibration.model == "coupled":
        opened.instruments.progress("fit", 0, 0)
    result = _fitted(bench, opened.experiment, by_position)
    caveats = getattr(opened.instruments.reader, "caveats", ())
    return replace(result, notes=(*result.notes, *caveats)).timed("calibrate", start_s)


def rebuild(folder: Path) -> Result:
    """The calibration of a run folder, from its journal and its record alone."""
    start_s, record = time.perf_counter(), read_record(folder)
    journal = read_journal(folder / JOURNAL_FILE)
    visited = dict.fromkeys(entry.users for entry in journal if entry.stage == CALIBRATE)
    if not visited or "bench" not in record:
        raise InputError(f"{folder / JOURNAL_FILE} holds no calibration readings")
    settings = parse_settings(BenchSettings, record["bench"], folder / RECORD_FILE)
    if stored := record.get("cell"):
        cell = Cell(np.array(stored["re"]) + 1j * np.array(stored["im"]), stored["bias"])
    else:  # The first release recorded only where the cell's files were.
        cell = settings.cell.load(folder, settings.vna.frequency_hz)
    bench = Bench(folder / RECORD_FILE, "", settings, cell)
    if record.get("experiment", {}).get("power_only"):
        bench = bench.reading_power()
    found = {key: record.get("experiment", {}).get(key) for key in ("controller", "analyser")}
    found["simulated"] = record["simulated"]
    experiment = parse_settings(Experiment, dict(bench.experiment) | found, bench.path)
    everyone = tuple(range(len(settings.users)))
    users = [everyone] if everyone in visited else [(user,) for user in everyone]
    positions = [ProbePosition(some, ()) for some in users]
    try:
        by_position = replay_plan(
            positions,
            plan_of(bench),
            settings.surface.tiles,
            journal,
            settings.vna.batched,
        )
    except InputError as error:
        raise InputError(f"{folder}: {error}") from error
    return _fitted(bench, experiment, by_position).timed("fit", start_s)


def reuse_on(opened: OpenBench, stored: Result, *, resuming: bool) -> Result:
    """A stored calibration, once a few readings have shown that it still holds."""
    start_s = time.perf_counter()
    bench, calibration = opened.bench, stored.calibration
    assert calibration is not None
    patterns = check_patterns(calibration, seed=bench.settings.seed)
    power_only = bench.settings.vna.power_only
    stepped = read_patterns(
        opened.instruments,
        CHECK,
        patterns[:, calibration.tiles],
        calibration,
        power_only=power_only,
        same_level=resuming,
    )
    readings = np.abs(stepped.values) ** 2 if power_only else stepped.values
    verdict = compare(calibration, patterns, readings, power_only=power_only)
    if not verdict.agrees:
        raise InputError(
            f"the stored calibration does not hold on this bench. {verdict.message} "
            "If the readings are only noisier than they were, raise vna.averages."
        )
    # A resumed run's settings are known to be its own, and its findings report the low signal.
    if not verdict.conclusive and not resuming:
        raise InputError(
            f"the stored calibration cannot be checked. {verdict.message} "
            "Calibrate again, with more averages."
        )
    if not power_only:
        calibration = resolve_by_readings(calibration, patterns, readings)
    # The positions may have been added to the bench file since.
    calibration = settled_by_geometry(calibration, opened.experiment, bench.cell)
    simulated = opened.experiment.simulated or stored.simulated
    experiment = opened.experiment.model_copy(update={"simulated": simulated})
    notes = (*stored.notes, *wild_notes(stepped.wild))
    result = Result(experiment, bench.cell, calibration, stored.band, notes=notes)
    return result.timed("check", start_s)


def _fitted(bench: Bench, experiment: Experiment, by_position: Sequence[Probed]) -> Result:
    cell, tiles = bench.cell, bench.settings.surface.tiles
    sweeps = []
    for probed in by_position:
        # `times_s` gets a count of readings here, not seconds, so that a seeded run repeats.
        plan, values, steps = probed.plan, probed.values, probed.steps
        if plan.power_only:
            power = np.abs(at_working_frequency(values)) ** 2
            sweeps.append([fit_power(plan, power, tiles=tiles, cell=cell, times_s=steps)])
        else:
            sweeps.append(list(fit_sweep(plan, values, tiles=tiles, times_s=steps)))
    sweep = tuple(join_users(parts) for parts in zip(*sweeps, strict=True))
    calibration = settled_by_geometry(sweep[len(sweep) // 2], experiment, cell)
    if bench.settings.calibration.model == "coupled":
        readings = [
            PatternReadings(p.plan.patterns, at_working_frequency(p.values), p.steps, p.plan.breaks)
            for p in by_position
        ]
        shape = bench.settings.surface.rows, bench.settings.surface.columns
        calibration = add_coupling(calibration, shape, readings)
    band = Band(bench.sweep.frequencies_hz, sweep) if len(sweep) > 1 else None
    notes = wild_notes([reading for probed in by_position for reading in probed.wild])
    return Result(experiment, cell, calibration, band, notes=notes)


def settled_by_geometry(
    calibration: Calibration, experiment: Experiment, cell: Cell
) -> Calibration:
    """Choose between an ambiguous calibration and its conjugate, if the geometry is known."""
    panel, frequency_hz = experiment.panel, experiment.frequency_hz
    users_m = [user.position_m for user in experiment.users if user.position_m is not None]
    if calibration.phase != "ambiguous" or len(users_m) < len(experiment.users):
        return calibration
    if panel is None or panel.feed_position_m is None or frequency_hz is None:
        return calibration
    elements_m = panel.elements_m(frequency_hz)
    feed = spherical_wave(elements_m, panel.feed_position_m, frequency_hz)
    paths = feed * spherical_wave(elements_m, users_m, frequency_hz)
    expected = sum_by_label(paths.T, calibration.tiles).T
    return resolve_conjugate(calibration, expected, cell)
