"""The command that sends files over the air, and how a transfer is printed."""

from pathlib import Path
from typing import Annotated, Any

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
from trtc_hw.errors import InputError

_COLUMNS = {
    "live_sinr_db": ("live SINR, dB", ".1f"),
    "stepped_sinr_db": ("stepped, dB", ".1f"),
    "raw_bit_error_rate": ("BER before", ".2g"),
    "bit_error_rate": ("BER after", ".2g"),
    "goodput_bit_s": ("bit/s in air time", ",.0f"),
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
        int | None,
        typer.Option(help="Time slots in a modulation period, in place of the automatic choice."),
    ] = None,
    tries: Annotated[
        int, typer.Option(help="Send each packet up to this many times, if it does not arrive.")
    ] = sending.DEFAULT_TRIES,
    record: Annotated[bool, typer.Option(help="Keep each user's samples as SigMF.")] = True,
    full_samples: Annotated[
        bool,
        typer.Option("--full-samples", help="Record the radio's whole band, not a narrow one."),
    ] = False,
    step: Annotated[
        bool,
        typer.Option(
            help="Also read the codes slot by slot, to compare that SINR with the live one."
        ),
    ] = True,
    dry_run: Annotated[
        bool,
        typer.Option("--dry-run", help="Print the choice, time and disk space; open no device."),
    ] = False,
    resume: Annotated[
        bool, typer.Option("--resume", help="Send only what the transfer in --out still lacks.")
    ] = False,
    trace: WithTrace = False,
    as_json: AsJson = False,
) -> None:
    """Send a file to each group, and receive it at each user."""
    if resume and out is None:
        raise InputError("--resume needs --out, the folder of the transfer that was begun")
    stored, folder = load_result(result), out or fresh_folder("send")
    options: dict[str, Any] = {
        "constellation": constellation,
        "slots": slots,
        "record": record,
        "full_samples": full_samples,
        "resume": resume,
    }
    if dry_run:
        plan = sending.plan_send(bench, stored, files, folder, **options)
        output.finish(as_json, plan | {"dry_run": True}, describe_plan(plan))
        return
    console = output.err if as_json else output.out
    with output.progress_bars() as progress:
        transfer = sending.send(
            bench,
            stored,
            files,
            folder,
            tries=tries,
            step=step,
            trace=trace,
            announce=lambda plan: console.print(describe_plan(plan)),
            hooks=Hooks(progress=progress),
            **options,
        )
    finish_transfer(as_json, transfer, folder, settings=folder / SETTINGS_FILE)


def describe_plan(plan: dict[str, Any]) -> str:
    """The sender's choice, and what it will take."""
    groups = ", ".join(
        f"{group['constellation']} at code rate {group['code_rate']:.2f}"
        for group in plan["groups"]
    )
    periods = f"{plan['periods']} x " * (plan["periods"] > 1)
    time = (
        f"time: about {_duration(plan['wall_time_s'])} to upload, listen and decode, if no packet "
        "is lost. Planning, opening the bench, the test bursts, the stepped SINR and the report "
        "come on top."
    )
    if plan["latency_time_s"]:
        time += f" The time allows {_duration(plan['latency_time_s'])} for capture.latency_s."
    if plan["measures_latency"]:
        time += " Less is spent on that if a test shows that the stream is quicker."
    lines = [
        f"plan: {groups}; symbols of {periods}{plan['slots']} slots of {plan['slot_s'] * 1e6:.4g} "
        f"us; packets of {plan['packet_symbols']} symbols; {plan['bursts']:,} burst(s), "
        f"{'from one table' if plan['whole_table'] else 'each with its own table'}",
        time,
        f"disk: about {plan['disk_bytes'] / 1e6:,.2f} MB",
        f"expected: {_goodput(plan)}",
    ]
    return "\n".join([*lines, *(f"* {finding}" for finding in plan["findings"])])


def _duration(time_s: float) -> str:
    if time_s < 120:
        return f"{time_s:.3g} s"
    return f"{time_s / 60:.0f} minutes" if time_s < 7200 else f"{time_s / 3600:,.1f} hours"


def _goodput(figures: dict[str, Any]) -> str:
    return (
        f"{figures['goodput_bit_s']:,.0f} bit/s in air time (one loop of each burst), "
        f"{figures['wall_goodput_bit_s']:,.0f} bit/s by the clock (with uploading, listening and "
        "decoding)"
    )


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
        output.out.print(f"goodput: {_goodput(summary)}")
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
