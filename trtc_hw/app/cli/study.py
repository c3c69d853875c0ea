"""`trtc study`: a Monte Carlo study on simulated channels."""

from collections.abc import Mapping, Sequence
from itertools import takewhile
from typing import Annotated, Any

import typer
from rich import box
from rich.table import Table

from trtc_hw.app.cli import output
from trtc_hw.app.cli.output import AsJson, OutFolder
from trtc_hw.solver import METHODS

_NAME_HELP = (
    "A TOML file, or a built-in study: convergence, runtime, power, users, distance, pathloss, "
    "elements, slots or calibration."
)
_METHODS_HELP = f"Solvers to compare: {', '.join(METHODS)}."
_CAUSES_SHOWN = 5
_RATE_HEADINGS = {
    "carried_rate": "carried\nrate",
    "lowest_carried_rate": "lowest\ncarried",
    "sum_rate": "Shannon\nsum rate",
    "lowest_rate": "lowest\nShannon",
}


def study(
    name: Annotated[str, typer.Argument(metavar="NAME", help=_NAME_HELP)],
    trials: Annotated[
        int | None, typer.Option(metavar="T", help="Channel draws at each point.")
    ] = None,
    seed: Annotated[int | None, typer.Option(metavar="S", help="Seed of the draws.")] = None,
    workers: Annotated[
        int | None, typer.Option(metavar="W", help="Local processes; by default one for each core.")
    ] = None,
    out: OutFolder = None,
    methods: Annotated[str | None, typer.Option(metavar="A,B", help=_METHODS_HELP)] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")
    ] = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Go on with the study in --out, or add trials to it.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Run a Monte Carlo study on simulated channels, and write its tables and plots."""
    from trtc_hw.app.studies import run_study

    with output.progress_bars() as progress:
        result = run_study(
            name,
            out=out,
            trials=trials,
            seed=seed,
            methods=methods,
            workers=workers,
            scheduler=scheduler,
            resume=resume,
            progress=progress,
        )
    if as_json:
        output.print_json(
            {
                "simulated": True,
                "rows": result.rows,
                "folder": result.folder,
                "failures": result.failures,
            }
        )
    else:
        output.out.print("SIMULATED: these results come from simulated channels.", style="bold")
        output.out.print(_summary_table(result.rows, result.shown_rates))
        output.out.print("Rates are means in bit/s/Hz. Shannon is the ceiling, log2(1 + SINR).")
        output.out.print(f"tables and plots: {result.folder}")
    if unconverged := sum(row["unconverged"] for row in result.rows):
        output.err.print(f"{unconverged} runs did not converge; the means hold their best rates.")
    if result.failures:
        output.err.print(f"{sum(result.failures.values())} runs failed; trials.csv lists them:")
        for cause, count in list(result.failures.items())[:_CAUSES_SHOWN]:
            output.err.print(f"  {count} x {cause}")


def _summary_table(rows: Sequence[Mapping[str, Any]], rates: Sequence[str]) -> Table:
    labels = [*takewhile(lambda key: key != "method", rows[0]), "method"]
    table = Table(box=box.SIMPLE_HEAD, padding=(0, 1, 0, 0))
    first, *others = (_RATE_HEADINGS[name] for name in rates)
    for heading in (*labels, first, "95%\n+/-", *others, "CPU,\nms", "trials", "failed"):
        table.add_column(heading, justify="right", overflow="fold")
    for row in rows:
        mean, *other_means = (row[f"mean_{name}"] for name in rates)
        high = row[f"{rates[0]}_ci95_high"]
        figures = mean, None if high is None else high - mean, *other_means
        table.add_row(
            *(f"{row[key]:g}" if isinstance(row[key], float) else str(row[key]) for key in labels),
            *("-" if figure is None else f"{figure:.2f}" for figure in figures),
            "-" if row["mean_cpu_s"] is None else f"{1000 * row['mean_cpu_s']:,.1f}",
            str(row["trials"]),
            str(row["failed"]),
        )
    return table
