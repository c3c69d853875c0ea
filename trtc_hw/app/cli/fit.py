"""The `fit` command."""

from pathlib import Path
from typing import Annotated

import typer

from trtc_hw.app.cli import log_options, output
from trtc_hw.app.cli.offline import store
from trtc_hw.app.cli.output import AsJson, Bits, CellTable, FrequencyHz, Model, OutFolder
from trtc_hw.app.steps.fit import fit as fit_calibration


def fit(
    log: Annotated[
        Path,
        typer.Argument(
            metavar="LOG",
            help="Patterns and readings, as a table, .mat or .npz; or a run folder to fit again.",
        ),
    ],
    bench: Annotated[
        Path | None, typer.Option(help="Take the panel, cell and users from this bench file.")
    ] = None,
    rows: Annotated[int | None, typer.Option(help="The panel's rows.")] = None,
    columns: Annotated[int | None, typer.Option(help="The panel's columns.")] = None,
    bits: Bits = None,
    cell: CellTable = None,
    frequency_hz: FrequencyHz = None,
    parameter: log_options.Parameters = None,
    source_power_dbm: Annotated[
        float | None, typer.Option(help="The power into the feed, for a log in dBm.")
    ] = None,
    model: Model = None,
    pattern_column: log_options.PatternColumn = None,
    pattern_format: log_options.PatternFormat = None,
    reading_column: log_options.ReadingColumns = None,
    unit: log_options.Unit = None,
    where: log_options.Where = None,
    ignore_column: log_options.IgnoreColumns = None,
    skip_unreadable: log_options.SkipUnreadable = False,
    sheet: log_options.Sheet = None,
    trace_point: log_options.TracePoint = None,
    out: OutFolder = None,
    as_json: AsJson = False,
) -> None:
    """Calibrate from a table of patterns and readings taken with your own tools."""
    result = fit_calibration(
        log,
        bench=bench,
        rows=rows,
        columns=columns,
        cell=output.chosen_cell(bits, cell),
        frequency_hz=frequency_hz,
        parameters=parameter,
        source_power_dbm=source_power_dbm,
        model=model,
        pattern_column=pattern_column,
        pattern_format=pattern_format,
        reading_columns=reading_column or (),
        unit=unit,
        where=where or (),
        ignore_columns=ignore_column or (),
        skip_unreadable=skip_unreadable,
        sheet=sheet,
        trace_point=trace_point,
    )
    store("fit", log, result, out, as_json)
