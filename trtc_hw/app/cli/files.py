"""The `init` and `patterns` commands."""

import sys
import tomllib
from pathlib import Path
from typing import Annotated

import typer

from trtc_hw.app.bench import BenchSettings, load_bench
from trtc_hw.app.bench.experiment import User
from trtc_hw.app.bench.panel import Panel
from trtc_hw.app.bench.template import bench_text
from trtc_hw.app.cli import output
from trtc_hw.app.cli.output import AsJson, Bits, Model
from trtc_hw.app.results.run_folder import check_unused
from trtc_hw.app.steps.fit import is_coupled
from trtc_hw.app.validation import parse_settings
from trtc_hw.calibration import plan_probes
from trtc_hw.calibration.fit.coupled.fitting import check_coupled_covers
from trtc_hw.calibration.plan import plan_coupled
from trtc_hw.cell import Cell
from trtc_hw.drivers.files import write_pattern_log
from trtc_hw.drivers.files.writing import write_atomically
from trtc_hw.errors import InputError
from trtc_hw.mapping import AUTO


def init(
    file: Annotated[Path, typer.Argument(help="The bench file to write.")] = Path("bench.toml"),
    driver: Annotated[
        str,
        typer.Option(
            help="The panel's controller: trtc (our firmware), opensourceris, or line (your own)."
        ),
    ] = "trtc",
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
        str,
        typer.Option(metavar="ADDRESS", help="The VISA address of the VNA or spectrum analyser."),
    ] = "TCPIP::127.0.0.1::5025::SOCKET",
    receiver: Annotated[
        str, typer.Option(help="What takes the readings: vna, analyser (spectrum) or radio.")
    ] = "vna",
    generator: Annotated[
        str | None,
        typer.Option(
            metavar="ADDRESS", help="The VISA address of the signal generator, if there is no VNA."
        ),
    ] = None,
    frequency_hz: Annotated[float, typer.Option(help="The working frequency.")] = 5.5e9,
    as_json: AsJson = False,
) -> None:
    """Write a bench file, which describes your panel and instruments, for you to edit."""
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
        constellation=AUTO,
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
            "--power-only", help="Write the larger set that a receiver of power alone needs."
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
