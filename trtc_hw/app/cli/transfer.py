"""The command that sends files over the air, and how a transfer is printed."""

from pathlib import Path
from typing import Annotated

import typer
from rich import box
from rich.table import Table

from trtc_hw.app.callbacks import Hooks
from trtc_hw.app.cli import output
from trtc_hw.app.cli.output import AsJson, BenchPath, OutFolder, ResultPath, WithTrace
from trtc_hw.app.results.npz import load_result
from trtc_hw.app.results.run_folder import REPORT_FILE, fresh_folder
from trtc_hw.app.transfer import sending
from trtc_hw.app.transfer.outcome import Transfer, summarise_transfer
from trtc_hw.app.transfer.settings import SETTINGS_FILE
from trtc_hw.kernel_cache import announce_compiling

_COLUMNS = {
    "live_sinr_db": ("live SINR, dB", ".1f"),
    "stepped_sinr_db": ("stepped, dB", ".1f"),
    "raw_bit_error_rate": ("BER before", ".2g"),
    "bit_error_rate": ("BER after", ".2g"),
    "goodput_bit_s": ("goodput, bit/s", ",.0f"),
}


def send(
    bench: BenchPath,
    result: ResultPath,
    files: Annotated[
        list[Path], typer.Argument(metavar="FILE...", help="One file for each group, in order.")
    ],
    out: OutFolder = None,
    constellation: Annotated[
        str | None,
        typer.Option(help="One name, or one for each group, in place of the automatic choice."),
    ] = None,
    slots: Annotated[
        int | None, typer.Option(help="Slots in a period, in place of the automatic choice.")
    ] = None,
    tries: Annotated[
        int, typer.Option(help="Send a packet at most this many times.")
    ] = sending.DEFAULT_TRIES,
    record: Annotated[bool, typer.Option(help="Keep each user's samples as SigMF.")] = True,
    step: Annotated[
        bool,
        typer.Option(
            help="Also measure the SINR slot by slot with the VNA, unless the result has it."
        ),
    ] = True,
    trace: WithTrace = False,
    as_json: AsJson = False,
) -> None:
    """Send a file to each group, and receive it at each user."""
    stored, folder = load_result(result), out or fresh_folder("send")
    announce_compiling()
    with output.progress_bars() as progress:
        transfer = sending.send(
            bench,
            stored,
            files,
            folder,
            constellation=constellation,
            slots=slots,
            tries=tries,
            record=record,
            step=step,
            trace=trace,
            hooks=Hooks(progress=progress),
        )
    finish_transfer(as_json, transfer, folder, settings=folder / SETTINGS_FILE)


def print_transfer(transfer: Transfer) -> None:
    """Each user's figures and file, and the goodput."""
    summary = summarise_transfer(transfer)
    if not transfer.users:
        output.out.print(f"Sent {transfer.bursts} burst(s). With no [capture], nothing listened.")
        return
    table = Table("", box=box.SIMPLE_HEAD)
    for heading, _ in _COLUMNS.values():
        table.add_column(heading, justify="right")
    for user in summary["users"]:
        figures = ((user[key], style) for key, (_, style) in _COLUMNS.items())
        table.add_row(user["name"], *("-" if x is None else f"{x:{style}}" for x, style in figures))
    output.out.print(table)
    if transfer.wall_goodput_bit_s is not None:
        output.out.print(
            f"goodput: {transfer.goodput_bit_s:,.0f} bit/s in air time, "
            f"{transfer.wall_goodput_bit_s:,.0f} bit/s by the clock"
        )
    for user in transfer.users:
        if user.file is not None:
            output.out.print(f"{user.name} received: {user.file}")


def finish_transfer(as_json: bool, transfer: Transfer, folder: Path, **paths: Path) -> None:
    summary, paths = summarise_transfer(transfer), paths | {"report": folder / REPORT_FILE}
    status = 0 if transfer.complete else output.DEVICE_FAULT
    facts = {**summary, "status": status, "folder": folder, **paths}
    if status:
        facts["error"] = "\n".join(summary["findings"])
    if not as_json:
        print_transfer(transfer)
    output.finish(as_json, facts, "\n".join(f"{name}: {path}" for name, path in paths.items()))
    for finding in summary["findings"]:
        output.err.print(f"trtc: {finding}")
    if status:
        raise typer.Exit(status)
