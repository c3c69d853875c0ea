"""The commands that open a bench's devices."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from trtc_hw.app import loop
from trtc_hw.app.callbacks import Hooks
from trtc_hw.app.cli import output
from trtc_hw.app.cli.output import AsJson, BenchPath, OutFolder, ResultPath, WithTrace
from trtc_hw.app.results.npz import load_result
from trtc_hw.app.results.result import codes_of
from trtc_hw.app.results.run_folder import RECORD_FILE, REPORT_FILE, fresh_folder
from trtc_hw.app.results.summary import summarise
from trtc_hw.app.steps.program import best_group
from trtc_hw.errors import DeviceError, InputError, StorageError

Resume = Annotated[bool, typer.Option("--resume", help="Go on with the run that stopped in --out.")]


def run(
    bench: BenchPath,
    out: OutFolder = None,
    calibration: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Reuse the calibration in this folder, after a check."),
    ] = None,
    resume: Resume = False,
    trace: WithTrace = False,
    as_json: AsJson = False,
) -> None:
    """Calibrate the panel, find codes that serve each group, and measure their rate.

    It does `calibrate`, `solve`, `map`, `apply`, `measure` and `report` in turn, and leaves the
    codes playing on the panel.
    """
    stored = None if calibration is None else load_result(calibration)
    with resumable("run", out, resume) as (folder, hooks):
        result = loop.run(
            bench, folder, calibration=stored, resume=resume, trace=trace, hooks=hooks
        )
    output.print_summary(as_json, summarise(result), folder=folder, report=folder / REPORT_FILE)


def calibrate(
    bench: BenchPath,
    out: OutFolder = None,
    resume: Resume = False,
    trace: WithTrace = False,
    as_json: AsJson = False,
) -> None:
    """Measure each cell's response in each state, for each user."""
    with resumable("calibrate", out, resume) as (folder, hooks):
        result = loop.calibrate(bench, folder, resume=resume, trace=trace, hooks=hooks)
    output.print_summary(as_json, summarise(result), folder=folder)


def apply(
    bench: BenchPath,
    codes: ResultPath,
    group: Annotated[
        int | None,
        typer.Option(
            help="For static codes: the group to serve; by default the one with the highest rate."
        ),
    ] = None,
    trace: WithTrace = False,
    as_json: AsJson = False,
) -> None:
    """Load a result's codes into the controller, and play them."""
    result = load_result(codes)
    simulated = loop.apply(bench, result, group=group, trace_file=output.trace_file(trace))
    frames, _, slots = codes_of(result).states.shape
    text = f"The surface is playing {frames} frames of {slots} slots."
    if codes_of(result).static:
        group = best_group(result) if group is None else group
        text = f"The surface holds the pattern of group {group}."
    facts = {"frames": frames, "slots": slots, "group": group, "simulated": simulated}
    output.finish(as_json, facts, text)


def measure(
    bench: BenchPath,
    codes: ResultPath,
    out: OutFolder = None,
    refine_rounds: Annotated[
        int, typer.Option(min=0, help="Correct the codes from the readings, up to this many times.")
    ] = 0,
    resume: Resume = False,
    trace: WithTrace = False,
    as_json: AsJson = False,
) -> None:
    """Measure the rate that a result's codes deliver, and leave them playing."""
    stored = load_result(codes)
    with resumable("measure", out, resume) as (folder, hooks):
        result = loop.measure(
            bench,
            stored,
            folder,
            refine_rounds=refine_rounds,
            resume=resume,
            trace=trace,
            hooks=hooks,
        )
    output.print_summary(as_json, summarise(result), folder=folder)


@contextmanager
def resumable(command: str, out: Path | None, resume: bool) -> Iterator[tuple[Path, Hooks]]:
    if resume and out is None:
        raise InputError("--resume needs --out, the folder of the run that stopped")
    folder = out or fresh_folder(command)
    try:
        with output.progress_bars() as progress:
            yield folder, Hooks(progress=progress)
    except (DeviceError, StorageError, KeyboardInterrupt) as error:
        if (folder / RECORD_FILE).exists():
            error.add_note(f"Any readings so far are kept: go on with --resume --out {folder}")
        raise
