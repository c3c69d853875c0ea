"""The command that starts a simulated bench."""

import hashlib
import math
import time
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import typer

from trtc_hw.app import simulation
from trtc_hw.app.cli import output
from trtc_hw.app.cli.output import AsJson, Seed
from trtc_hw.boards import BOARDS
from trtc_hw.cell import Cell
from trtc_hw.drivers.files.parsing.binary import read_npz
from trtc_hw.drivers.files.writing import write_atomically
from trtc_hw.errors import InputError
from trtc_hw.mapping import AUTO
from trtc_hw.sim.bench import serve_bench
from trtc_hw.sim.generator import GENERATOR_MODELS
from trtc_hw.sim.impairments import PRESETS
from trtc_hw.sim.physics import World
from trtc_hw.sim.scene import Scene
from trtc_hw.sim.solved_panel import SolvedPanel
from trtc_hw.sim.spectrum import SPECTRUM_MODELS
from trtc_hw.sim.vnas import MODELS


def _trouble(help_text: str, **options: Any) -> Any:
    return typer.Option(help=help_text, rich_help_panel="Trouble to diagnose", **options)


def _rehearsal(help_text: str, **options: Any) -> Any:
    return typer.Option(help=help_text, rich_help_panel="Real limits and speeds", **options)


def sim(
    out: Annotated[Path, typer.Option(metavar="FILE", help="The bench file to write.")] = Path(
        "sim-bench.toml"
    ),
    surface: Annotated[
        str,
        typer.Option(
            help="The controller to emulate: trtc (our firmware), opensourceris, or "
            "line (your own)."
        ),
    ] = "trtc",
    vna: Annotated[
        str,
        typer.Option(
            "--receiver",
            "--vna",
            help=f"A VNA ({', '.join(MODELS)}), a spectrum analyser "
            f"({', '.join(SPECTRUM_MODELS)}), or radio.",
        ),
    ] = "pna",
    generator: Annotated[
        str | None,
        typer.Option(
            help=f"The signal generator, if there is no VNA: {', '.join(GENERATOR_MODELS)}."
        ),
    ] = None,
    radio: Annotated[
        str | None,
        typer.Option(help=f"The users' radios, with their faults: {', '.join(PRESETS)}."),
    ] = None,
    rows: Annotated[
        int | None, typer.Option(help="Rows of elements: by default 4, or 16 for opensourceris.")
    ] = None,
    columns: Annotated[
        int | None, typer.Option(help="Columns of elements, with the same default.")
    ] = None,
    bits: Annotated[int, typer.Option(help="Phase bits of each cell: 1 or 2.")] = 1,
    frequency_hz: Annotated[float, typer.Option(help="The working frequency.")] = 5.5e9,
    groups: Annotated[
        str | None,
        typer.Option(
            metavar="0,0,1,1",
            help="One number for each user: its group. Users in a group get the same data. "
            "The default is 0,0,1,1, or 0 for a spectrum analyser.",
        ),
    ] = None,
    position_m: Annotated[
        list[str] | None,
        typer.Option(
            metavar="X,Y,Z",
            help="A user's position in metres. Repeat it for each user, or leave it out for "
            "random ones.",
        ),
    ] = None,
    line_of_sight: Annotated[
        bool, typer.Option("--line-of-sight", help="Use free space instead of Rician channels.")
    ] = False,
    walk: Annotated[
        str | None, typer.Option(metavar="0,2", help="Users who walk to and fro.")
    ] = None,
    walk_deg_per_s: Annotated[
        float, typer.Option(help="Their top speed, as the panel sees it.")
    ] = Scene.walk_deg_per_s,
    panel: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Simulate a panel that a field solver has solved, from an npz file.",
        ),
    ] = None,
    seed: Seed = 0,
    surface_port: Annotated[
        int, typer.Option(min=0, max=65535, help="The controller's TCP port; 0 takes a free one.")
    ] = 0,
    vna_port: Annotated[
        int, typer.Option(min=0, max=65535, help="The VNA's TCP port; 0 takes a free one.")
    ] = 0,
    board: Annotated[
        str | None,
        _rehearsal(f"Give the controller the memory and speed of a board: {' or '.join(BOARDS)}."),
    ] = None,
    chains: Annotated[int, _rehearsal("Chains of shift registers on that board.")] = 1,
    baud: Annotated[
        int | None, _rehearsal("The serial port's baud rate. By default, transfers take no time.")
    ] = None,
    reading_s: Annotated[
        float, _rehearsal("The VNA's seconds for one reading, such as 0.022.")
    ] = 0.0,
    stuck: Annotated[
        str | None, _trouble("Elements that stay in one state.", metavar="3,7")
    ] = None,
    coupling_db: Annotated[
        float | None, _trouble("Coupling between neighbouring cells, such as -20.")
    ] = None,
    drift_deg_per_s: Annotated[
        float, _trouble("Drift of the cables' phase, in degrees a second.")
    ] = 0.0,
    settling_s: Annotated[
        float, _trouble("The time constant with which a cell settles, in seconds.")
    ] = 0.0,
    bad_triggers: Annotated[
        float, _trouble("The share of triggers, from 0 to 1, that are dropped or doubled.")
    ] = 0.0,
    as_json: AsJson = False,
) -> None:
    """Simulate a panel and its instruments until Ctrl-C, and write a bench file for them.

    Use that file with any other command, from another terminal on this computer.
    """
    if out.exists() and not _is_unedited(out.read_bytes()):
        raise InputError(
            f"{out} has been edited or is your own, so it is kept: choose another --out"
        )
    if groups is None:
        groups = "0" if vna in SPECTRUM_MODELS else "0,0,1,1"
    labels = output.numbers("--groups", groups, int)
    positions_m = tuple(output.numbers("--position-m", text) for text in position_m or ())
    sides = {"rows": rows, "columns": columns}
    settings: dict[str, Any] = {name: size for name, size in sides.items() if size is not None} | {
        "frequency_hz": frequency_hz,
        "cell": Cell.ideal(bits),
        "users": len(labels),
        "user_positions_m": positions_m or None,
        "channel": "line_of_sight" if line_of_sight else "rician",
        "seed": seed,
        "walking_users": () if walk is None else output.numbers("--walk", walk, int),
        "walk_deg_per_s": walk_deg_per_s,
        "coupling_db": -math.inf if coupling_db is None else coupling_db,
        "drift_deg_per_s": drift_deg_per_s,
        "stuck_cells": () if stuck is None else output.numbers("--stuck", stuck, int),
        "settling_s": settling_s,
    }
    if panel is None:
        settings = dict.fromkeys(sides, output.default_side(surface)) | settings
        world = World(Scene(**settings))
    else:
        world = World(Scene.of_panel(_read_panel(panel), **settings))
    with serve_bench(
        world,
        surface=surface,
        vna=vna,
        tcp_ports=(surface_port, vna_port),
        board=board,
        chains=chains,
        baud=baud,
        reading_s=reading_s,
        generator=generator,
        radio=radio,
    ) as served:
        served.vna.trigger_input.spoil(bad_triggers, seed)
        text = simulation.simulated_bench_text(world, served, labels, surface, vna, AUTO).encode()
        write_atomically(out, _checksum_line(text) + text)
        found = {
            "port": served.surface_port,
            "resource": served.vna_resource or None,
            "generator": served.generator_resource,
        }
        receiver = "VNA" if vna in MODELS else "analyser"
        names = "surface port", f"{receiver} resource", "generator resource"
        lines = "".join(f"{a}: {b}\n" for a, b in zip(names, found.values(), strict=True) if b)
        with suppress(KeyboardInterrupt):  # the usual way to stop, so no fault
            output.finish(
                as_json,
                {"bench": out, **found, "simulated": True},
                f"{lines}In another terminal, try `trtc doctor {out}` or `trtc run {out}`. "
                "Ctrl-C stops.",
            )
            while True:
                time.sleep(0.2)
    raise typer.Exit(output.INTERRUPTED)


def _read_panel(path: Path) -> SolvedPanel:
    arrays = read_npz(path)
    try:
        return SolvedPanel.from_arrays(arrays)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _checksum_line(text: bytes) -> bytes:
    digest = hashlib.sha256(text).hexdigest()[:12]
    return f"# The next `trtc sim` replaces this file, unless it is edited ({digest}).\n".encode()


def _is_unedited(content: bytes) -> bool:
    first, _, rest = content.partition(b"\n")
    return first + b"\n" == _checksum_line(rest)
