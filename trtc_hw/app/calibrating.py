"""Getting a calibration: from the bench, from a stored one, or from a log of readings."""

import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from trtc_hw.app.bench import load_bench
from trtc_hw.app.connection import Connection
from trtc_hw.app.experiment import Experiment
from trtc_hw.app.result import Band, Result
from trtc_hw.app.settings import parse_settings
from trtc_hw.calibration import (
    Calibration,
    check_patterns,
    compare,
    fit_log,
    fit_power,
    fit_sweep,
    plan_probes,
    resolve_by_readings,
    resolve_conjugate,
)
from trtc_hw.calibration.acquisition import Reading, at_working_frequency
from trtc_hw.calibration.probing import join_users, probe
from trtc_hw.cell import Cell
from trtc_hw.drivers.files import read_pattern_log
from trtc_hw.errors import InputError
from trtc_hw.geometry import spherical_wave
from trtc_hw.units import dbm_to_w


def calibrate_on(connection: Connection, journal: Sequence[Reading] = ()) -> Result:
    """Probe the bench and fit it. `journal` holds the readings of a run that is being resumed."""
    start_s = time.perf_counter()
    bench, experiment = connection.bench, connection.experiment
    settings, cell = bench.settings, bench.cell
    tiles, power_only = settings.surface.tiles, settings.vna.power_only
    plan = plan_probes(
        int(tiles.max()) + 1, cell.state_count, seed=settings.seed, power_only=power_only
    )
    by_station = []
    for probed in probe(connection.rig, plan, tiles, journal):
        values, steps = probed.values, probed.steps
        if power_only:
            power = np.abs(at_working_frequency(values)) ** 2
            by_station.append(
                [fit_power(probed.plan, power, tiles=tiles, cell=cell, times_s=steps)]
            )
        else:
            by_station.append(list(fit_sweep(probed.plan, values, tiles=tiles, times_s=steps)))
    sweep = tuple(join_users(parts) for parts in zip(*by_station, strict=True))
    calibration = _settled_by_geometry(sweep[len(sweep) // 2], experiment, cell)
    band = Band(bench.sweep.frequencies_hz, sweep) if len(sweep) > 1 else None
    return Result(experiment, cell, calibration, band).timed("calibrate", start_s)


def reuse_on(connection: Connection, stored: Result, *, resuming: bool) -> Result:
    """A stored calibration, once a few readings have shown that it still holds."""
    start_s = time.perf_counter()
    bench, calibration = connection.bench, stored.calibration
    assert calibration is not None
    patterns = check_patterns(calibration, seed=bench.settings.seed)
    readings = at_working_frequency(
        connection.rig.read_all("check", patterns[:, calibration.tiles])
    )
    power_only = bench.settings.vna.power_only
    verdict = compare(
        calibration,
        patterns,
        np.abs(readings) ** 2 if power_only else readings,
        power_only=power_only,
    )
    if not verdict.agrees:
        raise InputError(
            f"the stored calibration does not hold on this bench. {verdict.message} "
            "If the readings are only noisier than they were, raise vna.averages."
        )
    # A resumed run's settings are known to be its own, and its findings tell of the low signal.
    if not verdict.conclusive and not resuming:
        raise InputError(
            f"the stored calibration cannot be checked. {verdict.message} "
            "Calibrate again, with more averages."
        )
    if not power_only:
        calibration = resolve_by_readings(calibration, patterns, readings)
    simulated = connection.experiment.simulated or stored.simulated
    experiment = connection.experiment.model_copy(update={"simulated": simulated})
    return Result(experiment, bench.cell, calibration, stored.band).timed("check", start_s)


def fit(
    log: str | Path,
    *,
    bench: str | Path | None = None,
    rows: int | None = None,
    columns: int | None = None,
    cell: Cell | None = None,
    frequency_hz: float | None = None,
    parameters: Sequence[str] | None = None,
    source_power_dbm: float | None = None,
) -> Result:
    """Calibrate from a table of patterns and readings.

    `bench` is a bench file that describes the panel and the users; its devices are not opened.
    Without one, the other options do. `source_power_dbm` is the power into the feed while powers
    in dBm were logged: by default the bench file's `vna.power_dbm`, or else 0 dBm.
    """
    start_s = time.perf_counter()
    if bench is None:
        if (rows is None) != (columns is None):
            raise InputError("give both rows and columns, or neither")
        panel = None if rows is None else {"rows": rows, "columns": columns}
        table = {"panel": panel, "frequency_hz": frequency_hz}
        experiment = parse_settings(Experiment, table, "bad option")
        cell, default_dbm = cell or Cell.ideal(), 0.0
    elif any(option is not None for option in (rows, columns, cell, frequency_hz, parameters)):
        raise InputError("the bench file gives the panel, cell, frequency and parameters itself")
    else:
        loaded = load_bench(bench)
        experiment, cell, parameters = loaded.experiment, loaded.cell, loaded.sweep.parameters
        default_dbm = loaded.settings.vna.power_dbm

    read = read_pattern_log(
        Path(log),
        elements=experiment.panel.elements if experiment.panel else None,
        states=cell.state_count,
        frequency_hz=experiment.frequency_hz,
        parameters=tuple(parameters or ("S21",)),
    )
    if bench is None:
        users = [{"name": name} for name in read.users]
        found = {"users": users, "frequency_hz": read.frequency_hz or frequency_hz}
        experiment = parse_settings(Experiment, dict(experiment) | found, log)
    elif len(read.users) != len(experiment.users):
        raise InputError(
            f"{log} has readings of {len(read.users)} user(s), "
            f"but {bench} has {len(experiment.users)}"
        )
    if read.simulated:
        experiment = experiment.model_copy(update={"simulated": True})
    readings = read.readings
    if read.in_watts:
        readings = readings / dbm_to_w(
            default_dbm if source_power_dbm is None else source_power_dbm
        )
    try:
        calibration = fit_log(
            read.patterns,
            readings,
            power_only=read.power_only,
            state_count=cell.state_count,
            cell=cell,
        )
    except InputError as error:
        raise InputError(f"{log}: {error}") from error
    calibration = _settled_by_geometry(calibration, experiment, cell)
    return Result(experiment, cell, calibration).timed("fit", start_s)


def _settled_by_geometry(
    calibration: Calibration, experiment: Experiment, cell: Cell
) -> Calibration:
    panel, frequency_hz = experiment.panel, experiment.frequency_hz
    users_m = [user.position_m for user in experiment.users if user.position_m is not None]
    if calibration.phase != "ambiguous" or len(users_m) < len(experiment.users):
        return calibration
    if panel is None or panel.feed_position_m is None or frequency_hz is None:
        return calibration
    elements_m = panel.elements_m(frequency_hz)
    feed = spherical_wave(elements_m, panel.feed_position_m, frequency_hz)
    expected = np.zeros(calibration.responses.shape[:2], complex)
    paths = feed * spherical_wave(elements_m, users_m, frequency_hz)
    np.add.at(expected.T, calibration.tiles, paths.T)
    return resolve_conjugate(calibration, expected, cell)
