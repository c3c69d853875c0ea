"""The `demo` command."""

import sys
from typing import Annotated

import typer

from trtc_hw.app import demonstration
from trtc_hw.app.callbacks import Hooks
from trtc_hw.app.cli import output
from trtc_hw.app.cli.live import live
from trtc_hw.app.cli.output import AsJson, OutFolder, Seed, WithTrace
from trtc_hw.app.cli.transfer import print_transfer
from trtc_hw.app.results.run_folder import REPORT_FILE, fresh_folder
from trtc_hw.app.results.summary import summarise
from trtc_hw.app.transfer.outcome import summarise_transfer
from trtc_hw.errors import InputError


def demo(
    out: OutFolder = None,
    seed: Seed = 0,
    trace: WithTrace = False,
    as_json: AsJson = False,
    live_view: Annotated[
        bool, typer.Option("--live", help="Instead, show the live view of a user who walks.")
    ] = False,
) -> None:
    """Calibrate a simulated panel, send a picture to each of two groups, and write a report."""
    if live_view:
        if trace:
            raise InputError("the live view keeps no trace: give --live or --trace")
        with demonstration.live_demo_bench(seed) as bench:
            browser = sys.stdout.isatty() and not as_json
            live(bench, follow=demonstration.WALKER, browser=browser, out=out, as_json=as_json)
        return
    folder = out or fresh_folder("demo")
    with output.progress_bars() as progress:
        result, transfer = demonstration.demo_with_transfer(
            folder, seed=seed, trace=trace, report=True, hooks=Hooks(progress=progress)
        )
    summary, sent = summarise(result), summarise_transfer(transfer)
    summary |= {"transfer": sent, "findings": [*summary["findings"], *sent["findings"]]}
    paths = {"folder": folder, "report": folder / REPORT_FILE}
    if as_json:
        output.print_json(summary | paths)
        return
    output.print_summary(False, summary)
    print_transfer(transfer)
    for name, path in paths.items():
        output.out.print(f"{name}: {path}")
