"""What the commands share: common options, progress bars, and printing a result."""

import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from trtc_hw.app.cli.progress import ProgressBars
from trtc_hw.app.results.run_folder import TRACE_FILE, fresh_folder
from trtc_hw.app.results.summary import KINDS, describe_bit_rate, describe_codes, describe_share
from trtc_hw.cell import Cell
from trtc_hw.drivers.files import read_cell_table
from trtc_hw.errors import InputError
from trtc_hw.terminal import printable, wrapped

BAD_INPUT, DEVICE_FAULT, INTERRUPTED = 2, 3, 130


class _Console(Console):
    def render_str(self, text: str, **options: Any) -> Text:
        """Every string that is printed, in a table too, passes through here."""
        return super().render_str(printable(text), **options)

    def print(self, *objects: Any, **options: Any) -> None:
        """On a terminal, text is wrapped between words. A log or a pipe gets whole lines."""
        if self.is_terminal:
            objects = tuple(
                wrapped(printable(each), self.width) if isinstance(each, str) else each
                for each in objects
            )
        super().print(*objects, **options)


# Markup and emoji codes are off, so that users' names and paths print as they are.
out = _Console(markup=False, emoji=False, highlight=False, soft_wrap=True)
err = _Console(markup=False, emoji=False, highlight=False, soft_wrap=True, stderr=True)

AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object on standard output.")]
OutFolder = Annotated[
    Path | None,
    typer.Option(
        "--out", metavar="DIR", help="The folder to write; by default a new one in runs/."
    ),
]
BenchPath = Annotated[
    Path, typer.Argument(metavar="BENCH", help="The bench file, from `trtc init` or `trtc sim`.")
]
ResultPath = Annotated[
    Path, typer.Argument(metavar="RESULT", help="The folder that `run` or an earlier step wrote.")
]
WithTrace = Annotated[
    bool, typer.Option("--trace", help="Log every byte to and from the devices, in trace.jsonl.")
]
Bits = Annotated[int | None, typer.Option(help="Use an ideal cell of 1 bit (the default) or 2.")]
Model = Annotated[
    str | None,
    typer.Option(
        help="The panel's model: additive, a sum over the cells, or coupled, for cells that affect "
        "their neighbours. By default it is the bench file's, or else additive."
    ),
]
CellTable = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE", help="Read the cell's transmission in each state from this table."
    ),
]


def chosen_cell(bits: int | None, table: Path | None) -> Cell | None:
    if table is None:
        return None if bits is None else Cell.ideal(bits)
    if bits is not None:
        raise InputError("give --bits or --cell, not both")
    return read_cell_table(table)


def default_side(driver: str) -> int:
    return 16 if driver == "opensourceris" else 4


def print_json(facts: Mapping[str, Any]) -> None:
    print(json.dumps(facts, allow_nan=False, default=str), flush=True)


def finish(as_json: bool, facts: Mapping[str, Any], text: str) -> None:
    if as_json:
        print_json(facts)
    else:
        _mark_simulated(facts)
        out.print(text)


@contextmanager
def progress_bars() -> Iterator[Callable[[str, int, int], None]]:
    """Yield a function of a stage's name, its steps done and its steps in all (0 if unknown)."""
    bars = ProgressBars(err)
    try:
        yield bars.show
        bars.finish_open_ended()
    finally:
        bars.stop()


def print_summary(as_json: bool, summary: Mapping[str, Any], **paths: Path | str) -> None:
    """Print the rates, the findings and where the files are."""
    if as_json:
        print_json({**summary, **paths})
        return
    _mark_simulated(summary)
    if summary["ideal_rate"] is None:
        out.print(_calibration_table(summary))
    else:
        _print_rates(summary)
    for finding in summary["findings"]:
        out.print(f"* {finding}")
    for name, path in paths.items():
        out.print(f"{name}: {path}")


def numbers(option: str, text: str, kind: Callable[[str], Any] = float) -> tuple[Any, ...]:
    """The values of an option such as `--groups 0,0,1,1`."""
    try:
        return tuple(kind(part) for part in text.split(","))
    except ValueError:
        raise InputError(f"{option} takes numbers with commas between, not {text!r}") from None


def _mark_simulated(facts: Mapping[str, Any]) -> None:
    if facts.get("simulated"):
        out.print(
            "SIMULATED: this comes from a simulation, not from hardware.", style="bold yellow"
        )


def _print_rates(summary: Mapping[str, Any]) -> None:
    if summary["carried_rate"] is not None:
        kind = "predicted" if summary["measured_carried_rate"] is None else "measured"
        rate = f"{summary['carried_rate']:.2f} bit/s/Hz{describe_bit_rate(summary)}"
        out.print(f"carried rate, {kind}: {rate}", style="bold")
        out.print(f"{describe_share(summary)} {describe_codes(summary)}".strip())
    if summary["gain_error_db"] is not None:
        out.print(f"The users' gains are within {summary['gain_error_db']:.0f} dB of the weights'.")
    out.print(_rates_table(summary))
    out.print(
        "Carried is what a receiver can decode. " * (summary["carried_rate"] is not None)
        + "Shannon is the ceiling, log2(1 + SINR)."
    )


def _rates_table(summary: Mapping[str, Any]) -> Table:
    headings = {f"{kind}_carried_rate": f"carried\n{kind}" for kind in KINDS[1:]}
    headings |= {f"{kind}_rate": f"Shannon\n{kind}" for kind in KINDS}
    keys = [key for key in headings if summary[key] is not None]
    table = table_of("rate, bit/s/Hz", "group", *(headings[key] for key in keys))
    table.padding = (0, 1, 0, 0)  # so that all the columns fit in 80
    for user in summary["users"]:
        table.add_row(user["name"], str(user["group"]), *(f"{user[key]:.2f}" for key in keys))
    table.add_section()
    table.add_row("sum over groups", "", *(f"{summary[key]:.2f}" for key in keys), style="bold")
    if summary["objective"] == "max_min":
        lowest = (min(user[key] for user in summary["users"]) for key in keys)
        table.add_row("lowest user", "", *(f"{rate:.2f}" for rate in lowest), style="bold")
    return table


def _calibration_table(summary: Mapping[str, Any]) -> Table:
    keys = "snr_db", "holdout_rms_db", "holdout_error_db"
    table = table_of("user", "SNR, dB", "held-out power RMS, dB", "held-out error, dB")
    for user in summary["users"]:
        table.add_row(user["name"], *("-" if user[k] is None else f"{user[k]:.2f}" for k in keys))
    return table


def table_of(first: str, *others: str) -> Table:
    table = Table(first, box=box.SIMPLE_HEAD)
    for heading in others:
        table.add_column(heading, justify="right")
    return table


def trace_file(trace: bool) -> Path | None:
    if not trace:
        return None
    path = fresh_folder("trace") / TRACE_FILE
    path.parent.mkdir(parents=True)
    err.print(f"trace: {path}")
    return path


Seed = Annotated[
    int, typer.Option(help="The seed of the simulated users' places, channels and cells.")
]
FrequencyHz = Annotated[float | None, typer.Option(help="The frequency at which to read a sweep.")]
