"""The commands that hold one pattern, and scan a list of them."""

import textwrap
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from trtc_hw.app.cli import output
from trtc_hw.app.cli.bench import Resume, resumable
from trtc_hw.app.cli.output import AsJson, BenchPath, OutFolder, WithTrace
from trtc_hw.app.results.npz import load_result
from trtc_hw.app.results.run_folder import REPORT_FILE, SCAN_LOG_FILE
from trtc_hw.app.scans import holding, scanning, tables
from trtc_hw.app.scans.outcome import Scan
from trtc_hw.app.scans.patterns import NAMES
from trtc_hw.app.scans.summary import Facts, summarise_scan
from trtc_hw.units import power_db

_MOST_ROWS = 24  # of a table in the terminal
_PATTERNS, _ANGLES, _GAIN = "Which patterns to read", "With a positioner", "Antenna gain"


def _option(panel: str, help_text: str, *names: str, metavar: str | None = None) -> Any:
    return typer.Option(*names, help=help_text, metavar=metavar, rich_help_panel=panel)


def hold(
    bench: BenchPath,
    pattern: Annotated[
        str,
        typer.Argument(
            metavar="PATTERN",
            help=f"The cells' states in hex, such as 0x80F1; a file; or a name: {NAMES}. "
            "Rows, columns and cells count from 0.",
        ),
    ],
    read: Annotated[bool, typer.Option("--read", help="Print each user's reading.")] = False,
    trace: WithTrace = False,
    as_json: AsJson = False,
) -> None:
    """Set the cells to one pattern, and leave it on the panel."""
    held = holding.hold(bench, pattern, read=read, trace_file=output.trace_file(trace))
    experiment, rows = held.experiment, held.states.tolist()
    facts: Facts = {"pattern": held.pattern, "states": rows, "simulated": held.simulated}
    lines = [f"The surface holds {held.pattern}, seen from the front:"]
    lines += [" ".join(map(str, row)) for row in rows]
    if held.readings is not None:
        facts |= {"level_kind": experiment.level_kind, "users": []}
        lines.append(f"Each user's {experiment.level_label}:")
        for user, value in zip(experiment.users, held.readings, strict=True):
            level_db = float(power_db(abs(value) ** 2))
            phase_deg = None if experiment.power_only else float(np.angle(value, deg=True))
            facts["users"].append({"name": user.name, "level_db": level_db, "phase_deg": phase_deg})
            phase = "" if phase_deg is None else f", at {phase_deg:.1f} degrees"
            lines.append(f"  {user.name}: {level_db:.2f}{phase}")
    lines += [f"* {note}" for note in held.notes]
    output.finish(as_json, facts | {"findings": held.notes}, "\n".join(lines))


def scan(
    bench: BenchPath,
    patterns: Annotated[
        str | None,
        _option(
            _PATTERNS, "A file of patterns, or one pattern as `trtc hold` takes it.", metavar="FILE"
        ),
    ] = None,
    beams: Annotated[
        str | None,
        _option(_PATTERNS, "Azimuths to aim at, as in -30,0,20 or -40:40:10.", metavar="DEGREES"),
    ] = None,
    beam_elevations: Annotated[
        str | None, _option(_PATTERNS, "The beams' elevations; by default 0.", metavar="DEGREES")
    ] = None,
    codes: Annotated[
        Path | None,
        _option(_PATTERNS, "The codes in this folder, from `run` or `map`.", metavar="RESULT"),
    ] = None,
    greedy: Annotated[
        bool,
        _option(
            _PATTERNS,
            "Search for a pattern: switch each cell in turn, and keep what raises the level.",
            "--greedy",
        ),
    ] = False,
    calibration: Annotated[
        Path | None,
        _option(
            _PATTERNS,
            "Use this folder's calibration to aim the beams and predict their levels, and "
            "compare its best pattern with that of --greedy.",
            metavar="RUN",
        ),
    ] = None,
    angles: Annotated[
        str | None,
        _option(
            _ANGLES,
            "The positioner's azimuths: a list, or FIRST:LAST:STEP, which includes both ends.",
            metavar="DEGREES",
        ),
    ] = None,
    elevations: Annotated[
        str | None,
        _option(_ANGLES, "The positioner's elevations; by default 0.", metavar="DEGREES"),
    ] = None,
    reference: Annotated[
        Path | None,
        _option(
            _GAIN,
            "Give gains relative to this earlier scan, such as one of a standard horn.",
            metavar="DIR",
        ),
    ] = None,
    reference_gain_dbi: Annotated[
        float | None, _option(_GAIN, "The gain of the antenna in that scan.")
    ] = None,
    user: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Rank and search for this user; by default the first."),
    ] = None,
    leave_best: Annotated[
        bool, typer.Option("--leave-best", help="Leave the best pattern on the surface.")
    ] = False,
    out: OutFolder = None,
    resume: Resume = False,
    trace: WithTrace = False,
    as_json: AsJson = False,
) -> None:
    """Read and rank a list of cell patterns, or measure their radiation patterns."""
    with resumable("scan", out, resume) as (folder, hooks):
        done = scanning.scan(
            bench,
            folder,
            patterns=patterns,
            beams_deg=beams,
            beam_elevations_deg=beam_elevations,
            codes=None if codes is None else load_result(codes),
            greedy=greedy,
            calibration=None if calibration is None else load_result(calibration),
            user=user,
            angles_deg=angles,
            elevations_deg=elevations,
            reference=reference,
            reference_gain_dbi=reference_gain_dbi,
            leave_best=leave_best,
            resume=resume,
            trace=trace,
            hooks=hooks,
        )
    summary = summarise_scan(done)
    paths = {"folder": folder, "log": folder / SCAN_LOG_FILE, "report": folder / REPORT_FILE}
    output.finish(as_json, summary | paths, f"Levels are {done.experiment.level_label}.")
    if not as_json:
        _print_scan(done, summary)
        for name, path in paths.items():
            output.out.print(f"{name}: {path}")


def _print_scan(done: Scan, summary: Facts) -> None:
    found = tables.ranking_table(done), *tables.figure_tables(summary)
    for rows in filter(None, (*found, tables.harmonics_table(summary))):
        table = output.table_of(*(textwrap.fill(heading, 11) for heading in rows[0]))
        for row in rows[1 : _MOST_ROWS + 1]:
            table.add_row(*row)
        if len(rows) > _MOST_ROWS + 1:
            table.caption = f"The report has all {len(rows) - 1} rows."
        output.out.print(table, soft_wrap=False)
    left = ", and is left on the surface" if done.left_best else ""
    lines = [f"The best for {summary['ranked_for']} is {summary['best']['name']}{left}."]
    if greedy := summary["greedy"]:
        lines.append(f"The greedy pass took {greedy['readings']} readings.")
        if (gain_db := greedy["calibration_gain_db"]) is not None:
            lines[-1] += f" The calibration's pattern gains {gain_db:+.2f} dB over it."
    lines += [f"* {line}" for line in (*tables.remarks(summary), *summary["findings"])]
    output.out.print("\n".join(lines))
