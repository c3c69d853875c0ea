"""The commands that turn one stored result into the next, with no device."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from trtc_hw.app.cli import output
from trtc_hw.app.cli.inspect import SLICE_HELP
from trtc_hw.app.cli.output import AsJson, Bits, CellTable, OutFolder, ResultPath
from trtc_hw.app.results.export import export_codes, export_tables
from trtc_hw.app.results.npz import is_result, load_result
from trtc_hw.app.results.result import Result, codes_of
from trtc_hw.app.results.run_folder import (
    fresh_folder,
    open_run_folder,
)
from trtc_hw.app.steps.map import map_codes
from trtc_hw.app.steps.solve import from_problem, solve_weights
from trtc_hw.boards import BOARDS
from trtc_hw.drivers.files import read_channel_file
from trtc_hw.drivers.files.weights import read_weights
from trtc_hw.errors import InputError
from trtc_hw.mapping import CONSTELLATIONS
from trtc_hw.problem import Problem
from trtc_hw.solver import METHODS
from trtc_hw.units import dbm_to_w

_MATRIX = "For a channel matrix"
_PAPER_POWER_DBM, _PAPER_NOISE_DBM = 10.0, -90.0
_MAPPING_HELP = (
    "optimised (the default) seeks the highest rate, and takes the weights only as a start. "
    "faithful reproduces the weights' gains at the users. pulse gives each cell one pulse, whose "
    "width sets the amplitude and whose delay sets the phase."
)
_CONSTELLATION_HELP = (
    "auto, for the highest carried rate; one name for all groups; or a name for each, with commas "
    f"between. The names are {', '.join(CONSTELLATIONS)}."
)
_WEIGHTS_HELP = (
    "Map your own weights: elements x groups in root watts, as CSV, Excel, .npy or .mat. "
    "Use it with --method faithful."
)
_BOARD_HELP = (
    f"Keep to the limits of a board ({', '.join(BOARDS)}) in place of those stored with the "
    "calibration. Use none to ignore all board limits."
)
Objective = Annotated[
    str | None,
    typer.Option(
        help="What to maximise: sum, the sum of the groups' rates, or max_min, the rate of the "
        "weakest user of all."
    ),
]


def solve(
    source: Annotated[
        Path,
        typer.Argument(
            metavar="SOURCE",
            help="A calibration's folder, or channels: CSV, Excel, .npy, .mat or Touchstone.",
        ),
    ],
    method: Annotated[str | None, typer.Option(help=f"The solver: {', '.join(METHODS)}.")] = None,
    objective: Objective = None,
    groups: Annotated[
        str | None,
        typer.Option(
            metavar="0,0,1,1",
            help="Each user's group. By default, a channel matrix's users are all in group 0.",
        ),
    ] = None,
    noise_dbm: Annotated[
        float | None,
        typer.Option(help="Each user's noise power; by default the bench file's, or -90."),
    ] = None,
    feed_power_dbm: Annotated[
        float | None, typer.Option(help="The power into the feed, for a calibration.")
    ] = None,
    power_dbm: Annotated[
        float | None,
        typer.Option(help="Each element's power limit; by default 10.", rich_help_panel=_MATRIX),
    ] = None,
    frequency_hz: Annotated[
        float | None,
        typer.Option(help="The frequency to read in a sweep.", rich_help_panel=_MATRIX),
    ] = None,
    user_ports: Annotated[
        str | None,
        typer.Option(
            metavar="2,3",
            help="The users' ports in a Touchstone file; by default the last ones.",
            rich_help_panel=_MATRIX,
        ),
    ] = None,
    variable: Annotated[
        str | None,
        typer.Option(help="The array's name in a .mat or .npz file.", rich_help_panel=_MATRIX),
    ] = None,
    array_slice: Annotated[
        str | None,
        typer.Option("--slice", metavar=":,:,0", help=SLICE_HELP, rich_help_panel=_MATRIX),
    ] = None,
    sheet: Annotated[
        str | None,
        typer.Option(help="The workbook's sheet that holds the matrix.", rich_help_panel=_MATRIX),
    ] = None,
    out: OutFolder = None,
    as_json: AsJson = False,
) -> None:
    """Find the beamforming weights with the highest rate."""
    labels = None if groups is None else output.numbers("--groups", groups, int)
    facts = {}
    if (variable, array_slice, sheet) == (None, None, None) and is_result(source):
        if (power_dbm, frequency_hz, user_ports) != (None, None, None):
            raise InputError(
                "--power-dbm, --frequency-hz and --user-ports are for a channel matrix; "
                "a calibration takes --feed-power-dbm"
            )
        result = solve_weights(
            load_result(source),
            method=method,
            objective=objective,
            groups=labels,
            noise_dbm=noise_dbm,
            feed_power_dbm=feed_power_dbm,
        )
    else:
        found = read_channel_file(
            source,
            frequency_hz=frequency_hz,
            user_ports=None
            if user_ports is None
            else output.numbers("--user-ports", user_ports, int),
            users=None if labels is None else len(labels),
            variable=variable,
            sheet=sheet,
            array_slice=array_slice,
        )
        facts["read"] = found.source
        problem = Problem(
            found.channels,
            labels or [0] * len(found.channels),
            dbm_to_w(_PAPER_POWER_DBM if power_dbm is None else power_dbm),
            dbm_to_w(_PAPER_NOISE_DBM if noise_dbm is None else noise_dbm),
        )
        result = solve_weights(
            from_problem(problem), method=method, objective=objective, feed_power_dbm=feed_power_dbm
        )
        result = replace(result, notes=found.findings)
    store("solve", source, result, out, as_json, **facts)


def map_(
    source: ResultPath,
    mode: Annotated[
        str | None,
        typer.Option(
            help="time_modulated serves all groups at once, and static serves them in turn, with "
            "one pattern each. auto modulates if the controller can."
        ),
    ] = None,
    method: Annotated[str | None, typer.Option(help=_MAPPING_HELP)] = None,
    constellation: Annotated[str | None, typer.Option(help=_CONSTELLATION_HELP)] = None,
    objective: Objective = None,
    weights: Annotated[Path | None, typer.Option(metavar="FILE", help=_WEIGHTS_HELP)] = None,
    variable: Annotated[
        str | None, typer.Option(help="The name of the weights in a .mat or .npz file.")
    ] = None,
    sheet: Annotated[str | None, typer.Option(help="The workbook's sheet of weights.")] = None,
    slots: Annotated[
        int | None,
        typer.Option(help="Time slots in a modulation period; by default 16, or as many as fit."),
    ] = None,
    slot_s: Annotated[float | None, typer.Option(help="The time of one slot, in seconds.")] = None,
    max_frames: Annotated[
        int | None,
        typer.Option(
            help="A frame is the codes for one combination of the groups' symbols. Keep a sample "
            "of this many, if there are more."
        ),
    ] = None,
    board: Annotated[str | None, typer.Option(help=_BOARD_HELP)] = None,
    max_switchings: Annotated[
        int | None, typer.Option(help="The most state changes of one cell in one period.")
    ] = None,
    min_dwell_slots: Annotated[
        int | None, typer.Option(help="The fewest slots for which a cell keeps a state.")
    ] = None,
    bits: Bits = None,
    cell: CellTable = None,
    out: OutFolder = None,
    as_json: AsJson = False,
) -> None:
    """Turn weights into codes: each cell's state in each time slot.

    An option that is given replaces the bench file's setting of that name.
    """
    result, own_weights = load_result(source), None
    if weights is not None:
        shape = int(result.tiles.max()) + 1, result.experiment.group_count
        own_weights = read_weights(weights, *shape, variable=variable, sheet=sheet)
    elif variable is not None or sheet is not None:
        raise InputError(
            "--variable and --sheet choose from the file of --weights, which is not given"
        )
    result = map_codes(
        result,
        mode=mode,
        method=method,
        slots=slots,
        constellation=constellation,
        max_switchings=max_switchings,
        min_dwell_slots=min_dwell_slots,
        cell=output.chosen_cell(bits, cell),
        max_frames=max_frames,
        slot_s=slot_s,
        objective=objective,
        board=board,
        weights=own_weights,
    )
    store("map", source, result, out, as_json)


def export(
    source: ResultPath,
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A new .csv, .hex or .h file.")],
    as_json: AsJson = False,
) -> None:
    """Write a result's codes for your own FPGA or firmware."""
    result = load_result(source)
    export_codes(result, file)
    sampled = codes_of(result).sampled
    warning = "These frames are only a sample. For all, map again with a higher --max-frames.\n"
    facts = {"file": file, "simulated": result.simulated, "sampled": sampled}
    output.finish(as_json, facts, f"{warning * sampled}codes: {file}")


def store(
    command: str, source: Path, result: Result, out: Path | None, as_json: bool, **facts: str
) -> None:
    with open_run_folder(out or fresh_folder(command), command) as folder:
        folder.note(
            source=str(source), experiment=result.experiment.model_dump(mode="json"), **facts
        )
        export_tables(folder.path, folder.save(result))
    output.print_summary(as_json, folder.record["summary"], **facts, folder=folder.path)
