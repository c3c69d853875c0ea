"""Fit a calibration to a log of patterns and readings."""

import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from trtc_hw.app.bench import Bench, load_bench
from trtc_hw.app.bench.experiment import Experiment
from trtc_hw.app.results.result import Result
from trtc_hw.app.results.run_folder import RECORD_FILE, SCAN_LOG_FILE
from trtc_hw.app.steps.calibrate import rebuild, settled_by_geometry
from trtc_hw.app.steps.log_users import match_users
from trtc_hw.app.validation import parse_settings
from trtc_hw.arrays import ComplexArray, FloatArray
from trtc_hw.calibration import Calibration, fit_log
from trtc_hw.calibration.fit.coupled.fitting import (
    PatternReadings,
    add_coupling,
    check_coupled_covers,
)
from trtc_hw.calibration.fit.log_fit import wild_rows
from trtc_hw.cell import Cell
from trtc_hw.drivers.files import LogLayout, PatternLog, read_pattern_log
from trtc_hw.drivers.files.logs.pattern_log import AS_LINEAR
from trtc_hw.drivers.files.logs.rows import lines_text
from trtc_hw.errors import InputError
from trtc_hw.units import dbm_to_w, power_db

_FAR_BETTER_DB = 10.0


def fit(
    log: str | Path,
    *,
    bench: str | Path | Bench | None = None,
    rows: int | None = None,
    columns: int | None = None,
    cell: Cell | None = None,
    frequency_hz: float | None = None,
    parameters: Sequence[str] | None = None,
    source_power_dbm: float | None = None,
    model: str | None = None,
    pattern_column: str | int | None = None,
    pattern_format: str | None = None,
    reading_columns: Sequence[str | int] = (),
    unit: str | None = None,
    where: Sequence[str] = (),
    ignore_columns: Sequence[str | int] = (),
    skip_unreadable: bool = False,
    sheet: str | None = None,
    trace_point: int | None = None,
) -> Result:
    """Calibrate from a table of patterns and readings. No device is opened.

    `log` may instead be a run folder, whose calibration is then rebuilt from its journal; or a
    scan's folder, whose log is read.

    `bench` is a bench file that describes the panel and the users. Without one, give the panel's
    `rows`, `columns` and `cell`, the working `frequency_hz`, and the S-`parameters` to read from
    sweep files, one for each user. `source_power_dbm` is the power into the feed while powers in
    dBm were logged: by default the bench file's `vna.power_dbm`, or else 0 dBm. `model` is
    "additive" or "coupled": by default the bench file's, or else "additive".

    The other options choose the log's columns and rows, as `trtc_hw.drivers.files.LogLayout`
    describes. The result's `notes` say what was ignored or left out.
    """
    start_s = time.perf_counter()
    layout = LogLayout(
        pattern_column=pattern_column,
        pattern_format=pattern_format,
        reading_columns=reading_columns,
        unit=unit,
        where=where,
        ignore_columns=ignore_columns,
        skip_unreadable=skip_unreadable,
        sheet=sheet,
        trace_point=trace_point,
    )
    if (Path(log) / SCAN_LOG_FILE).is_file():
        log = Path(log) / SCAN_LOG_FILE
    if Path(log).is_dir():
        options = bench, rows, columns, cell, frequency_hz, parameters, source_power_dbm, model
        return _rebuilt(Path(log), layout != LogLayout() or any(o is not None for o in options))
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
        default_dbm, model = (
            loaded.settings.vna.power_dbm,
            model or loaded.settings.calibration.model,
        )
    coupled = is_coupled(model)

    read = read_pattern_log(
        Path(log),
        elements=experiment.panel.elements if experiment.panel else None,
        states=cell.state_count,
        frequency_hz=experiment.frequency_hz,
        parameters=tuple(parameters or ("S21",)),
        layout=layout,
    )
    if bench is None:
        found = {"users": _users_of(read), "frequency_hz": read.frequency_hz or frequency_hz}
        experiment = parse_settings(Experiment, dict(experiment) | found, log)
    if read.simulated:
        experiment = experiment.model_copy(update={"simulated": True})
    # The log's own receiver counts, whatever the bench file has now.
    experiment = experiment.model_copy(update={"radio": read.from_radio})
    readings, notes = read.readings, list(read.notes)
    if read.in_watts:
        source_dbm = default_dbm if source_power_dbm is None else source_power_dbm
        readings = readings / dbm_to_w(source_dbm)
    try:
        if bench is not None:
            in_order = bool(layout.reading_columns)
            order, match_notes = match_users(read, experiment.users, in_order=in_order)
            readings = readings[:, order]
            notes += match_notes
        if read.may_be_db:
            readings, note = _on_the_better_scale(read, readings, cell)
            notes.append(note)
        calibration, wild_notes = _calibration(read, readings, experiment, cell, coupled)
    except InputError as error:
        # Rows that were left out may be why there are too few.
        raise InputError("\n".join([f"{log}: {error}", *notes])) from error
    return Result(experiment, cell, calibration, notes=(*notes, *wild_notes)).timed("fit", start_s)


def is_coupled(model: str | None) -> bool:
    """Check a calibration model's name. None means "additive"."""
    name = "additive" if model is None else str(model).lower()
    if name not in ("additive", "coupled"):
        raise InputError(f'the model must be "additive" or "coupled", not {model!r}')
    return name == "coupled"


def _rebuilt(folder: Path, has_options: bool) -> Result:
    if not (folder / RECORD_FILE).exists():
        raise InputError(
            f"{folder} is a folder, but not a run's, since it has no {RECORD_FILE}. For a folder "
            "of sweeps, give a table that lists them under the header pattern,file"
        )
    if has_options:
        raise InputError(f"{folder} is a run folder, which has its own settings; give no options")
    return rebuild(folder)


def _users_of(log: PatternLog) -> list[dict[str, str]]:
    return [
        {"name": name} | ({"parameter": parameter} if parameter else {})
        for name, parameter in zip(log.users, log.parameters, strict=True)
    ]


def _on_the_better_scale(
    log: PatternLog, readings: ComplexArray | FloatArray, cell: Cell
) -> tuple[ComplexArray | FloatArray, str]:
    """Take magnitudes of no stated scale as dB if only that fits, and return a note on it."""
    if log.power_only:
        as_db = 10 ** (np.sqrt(readings) / 10)
    else:
        as_db = 10 ** (np.abs(readings) / 20) * np.exp(1j * np.angle(readings))

    def error_db(values: ComplexArray | FloatArray) -> float:
        """Relative to what the patterns change: any fit is good on readings that hardly vary."""
        fitted = fit_log(log.patterns, values, power_only=log.power_only, cell=cell)
        fields = np.sqrt(values) if log.power_only else values
        varying_db = power_db(fields.var(axis=0)) - power_db(np.mean(np.abs(fields) ** 2, axis=0))
        return float(np.mean(fitted.holdout_error_db - varying_db))

    better_db = error_db(readings) - error_db(as_db)
    if not better_db > _FAR_BETTER_DB:
        return readings, AS_LINEAR
    return as_db, (
        f"The magnitudes have no unit, and were read as dB, which fits {better_db:.0f} dB better "
        "than linear values. To choose for yourself, give --unit."
    )


def _calibration(
    log: PatternLog,
    readings: ComplexArray | FloatArray,
    experiment: Experiment,
    cell: Cell,
    coupled: bool,
) -> tuple[Calibration, list[str]]:
    """Fit the log without its wild readings, and return a note that lists those."""
    shape = (experiment.panel.rows, experiment.panel.columns) if experiment.panel else None
    if coupled:
        check_coupled_covers(shape, cell.state_count, power_only=log.power_only)
    wild = wild_rows(
        log.patterns, readings, power_only=log.power_only, state_count=cell.state_count
    )
    patterns, readings = np.delete(log.patterns, wild, axis=0), np.delete(readings, wild, axis=0)
    calibration = fit_log(patterns, readings, power_only=log.power_only, cell=cell)
    if coupled and shape:
        position = PatternReadings(patterns, readings.astype(complex))
        calibration = add_coupling(calibration, shape, [position])
    note = (
        f"{wild.size} wild reading(s), such as spikes or dropouts, were left out: "
        f"{lines_text([log.lines[row] for row in wild])}."
    )
    return settled_by_geometry(calibration, experiment, cell), [note] * bool(wild.size)
