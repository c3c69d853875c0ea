"""The `init`, `patterns` and `inspect` commands."""

import json
import sys
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from trtc_hw.app.bench import BenchSettings, load_bench
from trtc_hw.app.bench.experiment import User
from trtc_hw.app.bench.panel import Panel
from trtc_hw.app.bench.template import bench_text
from trtc_hw.app.cli import log_options, output
from trtc_hw.app.cli.output import AsJson, Bits, Model
from trtc_hw.app.results.npz import is_result, load_result
from trtc_hw.app.results.result import Result
from trtc_hw.app.results.run_folder import check_unused
from trtc_hw.app.results.summary import summarise
from trtc_hw.app.steps.fit import is_coupled
from trtc_hw.app.validation import parse_settings
from trtc_hw.calibration import plan_probes
from trtc_hw.calibration.fit.coupled.fitting import check_coupled_covers
from trtc_hw.calibration.plan import plan_coupled
from trtc_hw.cell import Cell
from trtc_hw.drivers.files import LogLayout, describe_file, write_pattern_log
from trtc_hw.drivers.files.writing import write_atomically
from trtc_hw.errors import InputError
from trtc_hw.units import power_db

_SHOWN_VALUES = 6


def init(
    file: Annotated[Path, typer.Argument(help="The bench file to write.")] = Path("bench.toml"),
    driver: Annotated[str, typer.Option(help="trtc, opensourceris or line.")] = "trtc",
    port: Annotated[str, typer.Option(help="The surface controller's serial port.")] = (
        "COM3" if sys.platform == "win32" else "/dev/ttyUSB0"
    ),
    rows: Annotated[
        int | None, typer.Option(help="The panel's rows: by default 4, or 16 for opensourceris.")
    ] = None,
    columns: Annotated[
        int | None, typer.Option(help="The panel's columns: by default 4, or 16 for opensourceris.")
    ] = None,
    resource: Annotated[
        str, typer.Option(help="The VISA address of the VNA or spectrum analyser.")
    ] = "TCPIP::127.0.0.1::5025::SOCKET",
    receiver: Annotated[
        str, typer.Option(help="What takes the readings: vna, analyser (spectrum) or radio.")
    ] = "vna",
    generator: Annotated[
        str | None, typer.Option(help="The VISA address of the source, if there is no VNA.")
    ] = None,
    frequency_hz: Annotated[float, typer.Option(help="The working frequency.")] = 5.5e9,
    as_json: AsJson = False,
) -> None:
    """Write a commented bench file for you to edit."""
    check_unused(file)
    if receiver not in ("vna", "analyser", "radio"):
        raise InputError(f"--receiver must be vna, analyser or radio, not {receiver!r}")
    if receiver == "vna" and generator is not None:
        raise InputError("a VNA has its own source: give --receiver analyser or --receiver radio")
    if receiver != "vna":
        generator = generator or "TCPIP::127.0.0.1::5026::SOCKET"
    text = bench_text(
        driver=driver,
        port=port,
        rows=output.default_side(driver) if rows is None else rows,
        columns=output.default_side(driver) if columns is None else columns,
        resource=resource,
        frequency_hz=frequency_hz,
        users=[User(name="receiving horn")],
        cell=Cell.ideal(),
        receiver=receiver,
        generator=generator,
    )
    try:
        parse_settings(BenchSettings, tomllib.loads(text), "bad option")
    except tomllib.TOMLDecodeError:
        raise InputError(
            "bad option: --frequency-hz must be finite, and the addresses plain text"
        ) from None
    write_atomically(file, text)
    advice = f"Wrote {file}. Edit it, then check it with `trtc doctor {file}`."
    output.finish(as_json, {"bench": file}, advice)


def patterns(
    bench: Annotated[
        Path | None, typer.Argument(help="A bench file; or give --rows and --columns.")
    ] = None,
    rows: Annotated[int | None, typer.Option(help="The panel's rows.")] = None,
    columns: Annotated[int | None, typer.Option(help="The panel's columns.")] = None,
    bits: Bits = None,
    power_only: Annotated[
        bool,
        typer.Option(
            "--power-only", help="Write the larger set that a receiver without phase needs."
        ),
    ] = False,
    model: Model = None,
    seed: Annotated[
        int | None, typer.Option(help="The random seed: by default the bench file's, or 0.")
    ] = None,
    out: Annotated[Path, typer.Option(metavar="FILE", help="A new file.")] = Path("patterns.csv"),
    as_json: AsJson = False,
) -> None:
    """Write calibration patterns to measure with your own tools and give to `trtc fit`."""
    check_unused(out)
    if bench is not None and (rows, columns, bits) == (None, None, None):
        loaded = load_bench(bench)
        panel: Panel = loaded.settings.surface
        cell, power_only = loaded.cell, power_only or loaded.settings.vna.power_only
        seed = loaded.settings.seed if seed is None else seed
        model = model or loaded.settings.calibration.model
    elif bench is None and rows is not None and columns is not None:
        panel = parse_settings(Panel, {"rows": rows, "columns": columns}, "bad option")
        cell = output.chosen_cell(bits, None) or Cell.ideal()
    else:
        raise InputError("give either a bench file, or --rows and --columns")
    tiles, shape = panel.tiles, (panel.rows, panel.columns)
    if is_coupled(model):
        check_coupled_covers(shape, cell.state_count, tiles=tiles, power_only=power_only)
        plan = plan_coupled(shape, seed=seed or 0)
    else:
        plan = plan_probes(
            int(tiles.max()) + 1, cell.state_count, seed=seed or 0, power_only=power_only
        )
    write_pattern_log(out, plan.patterns[:, tiles], states=cell.state_count)
    count = len(plan.patterns)
    advice = f"Wrote {count} patterns to {out}. Measure them in order, and fill in the readings."
    output.finish(as_json, {"file": out, "patterns": count}, advice)


def inspect(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Any file that trtc reads.")],
    frequency_hz: Annotated[
        float | None, typer.Option(help="The working frequency, for a log that has several.")
    ] = None,
    elements: Annotated[
        int | None, typer.Option(help="The number of elements in a log's patterns.")
    ] = None,
    bits: Annotated[
        int | None, typer.Option(min=1, max=8, help="The bits of each cell in a log's patterns.")
    ] = None,
    parameter: log_options.Parameters = None,
    variable: Annotated[
        str | None, typer.Option(help="The name of a matrix in a .mat or .npz file.")
    ] = None,
    pattern_column: log_options.PatternColumn = None,
    pattern_format: log_options.PatternFormat = None,
    reading_column: log_options.ReadingColumns = None,
    unit: log_options.Unit = None,
    where: log_options.Where = None,
    ignore_column: log_options.IgnoreColumns = None,
    skip_unreadable: log_options.SkipUnreadable = False,
    sheet: log_options.Sheet = None,
    as_json: AsJson = False,
) -> None:
    """Show what is read from a measurement file, or from a stored result."""
    if variable is None and is_result(file):
        _inspect_result(load_result(file), as_json)
        return
    layout = LogLayout(
        pattern_column=pattern_column,
        pattern_format=pattern_format,
        reading_columns=reading_column or (),
        unit=unit,
        where=where or (),
        ignore_columns=ignore_column or (),
        skip_unreadable=skip_unreadable,
        sheet=sheet,
    )
    found = describe_file(
        file,
        frequency_hz=frequency_hz,
        elements=elements,
        states=bits and 2**bits,
        parameters=parameter or ("S21",),
        variable=variable,
        layout=layout,
    )
    if "surface" in map(str.lower, found.get("settings", ())):
        load_bench(file)  # checks the keys, as the bench commands do
    if as_json:
        output.print_json(found)
    else:
        output.out.print("\n".join(_lines(found)))


def _inspect_result(result: Result, as_json: bool) -> None:
    summary: dict[str, Any] = {"kind": "result", **summarise(result)}
    users = result.experiment.users
    for facts, user in zip(summary["users"], users, strict=True):
        facts |= {"parameter": user.parameter, "position_m": user.position_m}
    output.print_summary(as_json, summary)
    if not as_json:
        # A matrix or a log may not give the S-parameters, and every user then has the default.
        was_measured = result.experiment.analyser is not None
        has_parameters = was_measured or any(user.parameter != User().parameter for user in users)
        output.out.print("users:")
        for index, user in enumerate(users):
            parameter = f", {user.parameter}" * (has_parameters and not result.experiment.radio)
            place = f", at {list(user.position_m)} m" if user.position_m else ""
            output.out.print(f"  {index}: {user.name}, group {user.group}{parameter}{place}")


def _lines(found: Mapping[str, Any], indent: str = "") -> Iterator[str]:
    for key, value in found.items():
        if isinstance(value, dict) and set(value) == {"re", "im"}:
            level_db = power_db(np.square(value["re"]) + np.square(value["im"]))
            size = " x ".join(map(str, level_db.shape))
            levels = f"{level_db.min():.2f} to {level_db.max():.2f} dB"
            yield f"{indent}{key}: {size} complex values, {levels}"
        elif isinstance(value, dict):
            yield f"{indent}{key}:"
            yield from _lines(value, f"{indent}  ")
        elif key == "notes" and not indent:
            yield from (f"* {note}" for note in value)
        elif isinstance(value, list) and len(value) > _SHOWN_VALUES and key != "users":
            yield f"{indent}{key}: {len(value)} values, from {value[0]} to {value[-1]}"
        else:
            text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
            yield f"{indent}{key}: {text}"
