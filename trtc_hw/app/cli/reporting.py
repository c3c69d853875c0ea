"""`trtc report`: a page of HTML, or figures for a paper."""

from pathlib import Path
from typing import Annotated

import typer

from trtc_hw.app.cli import output
from trtc_hw.app.cli.output import AsJson
from trtc_hw.app.report import check_page, write_figure_files, write_page
from trtc_hw.app.results.run_folder import REPORT_FILE, unused_path

_SOURCE_HELP = "The folder of a run or a step, a transfer, a scan or a study."
_OUT_HELP = "By default report.html beside the source. FILE.pdf gets the figures, one on each page."
_FIGURES_HELP = "Write each figure here as PDF and SVG, with its data as CSV, in place of the page."


def report(
    source: Annotated[Path, typer.Argument(metavar="SOURCE", help=_SOURCE_HELP)],
    out: Annotated[Path | None, typer.Option(metavar="FILE", help=_OUT_HELP)] = None,
    figures: Annotated[Path | None, typer.Option(metavar="DIR", help=_FIGURES_HELP)] = None,
    as_json: AsJson = False,
) -> None:
    """Write a self-contained HTML report, or its figures for a paper."""
    from trtc_hw.app.report.sources import report_of  # late, since it loads matplotlib

    made, lines, files = report_of(source), [], []
    if out is None and figures is None:
        out = unused_path((source if source.is_dir() else source.parent) / REPORT_FILE)
    if out is not None:
        check_page(made, out)
    if figures is not None:
        files = write_figure_files(made, figures)
        names = ", ".join(dict.fromkeys(path.stem for path in files))
        lines.append(f"figures, each as .pdf, .svg and .csv, in {figures}: {names}")
    if out is not None:
        write_page(made, out)
        lines.append(f"report: {out}")
    facts = {"report": out, "figures": files, "simulated": made.simulated}
    output.finish(as_json, facts, "\n".join(lines))
