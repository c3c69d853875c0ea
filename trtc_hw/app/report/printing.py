"""A report's figures for a paper: PDF and SVG, with each one's data as CSV."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure

from trtc_hw import __version__
from trtc_hw.app.report.figure_data import figure_rows
from trtc_hw.app.report.layout import GREY, Report
from trtc_hw.drivers.files.writing import csv_text
from trtc_hw.errors import InputError

PAGE_WIDTH_IN = 7.16  # two columns of an IEEE journal
_MARGIN_IN = 0.02
_STYLE: Any = {
    "pdf.fonttype": 42,  # Publishers refuse Type 3 fonts.
    "svg.fonttype": "none",  # Text stays text, which can be edited.
    "svg.hashsalt": "trtc-hw",  # With no dates either, the same figure gives the same bytes.
    "savefig.dpi": 300,
    "savefig.bbox": "tight",
    "savefig.pad_inches": _MARGIN_IN,
}


def figure_files(report: Report) -> dict[str, bytes]:
    """The contents of NAME.pdf, NAME.svg and NAME.csv for each figure."""
    files = {}
    with _for_print(report) as figures:
        for name, figure in figures.items():
            rows = figure_rows(figure, simulated=report.simulated)
            files[f"{name}.csv"] = csv_text(rows).encode()
            for kind in "pdf", "svg":
                buffer = io.BytesIO()
                figure.savefig(buffer, format=kind, metadata=_metadata(report, kind))
                files[f"{name}.{kind}"] = buffer.getvalue()
    return files


def pdf_pages(report: Report) -> bytes:
    """One PDF, with a figure on each page."""
    buffer = io.BytesIO()
    with _for_print(report) as figures, PdfPages(buffer, metadata=_metadata(report, "pdf")) as pdf:
        for figure in figures.values():
            pdf.savefig(figure)
    return buffer.getvalue()


@contextmanager
def _for_print(report: Report) -> Iterator[dict[str, Figure]]:
    """The figures at no more than a page's width, so that their text is printed at its own size."""
    with report.figures() as figures, matplotlib.rc_context(_STYLE):
        if not figures:
            raise InputError(f"there are no figures to write: {report.why_empty}")
        for figure in figures.values():
            width_in, height_in = figure.get_size_inches()
            shrunk = min(1, (PAGE_WIDTH_IN - 2 * _MARGIN_IN) / width_in)
            figure.set_size_inches(width_in * shrunk, height_in * shrunk**0.5)
            if report.simulated and not figure.get_supxlabel().startswith("Simulated"):
                # Below the figure, where it covers nothing. The page grows to hold it.
                figure.text(0.99, 0, "Simulated", ha="right", va="top", size=7, color=GREY)
        yield figures


def _metadata(report: Report, kind: str) -> dict[str, Any]:
    maker = f"{'Simulated' if report.simulated else 'Drawn'} by trtc-hw {__version__}"
    if kind == "pdf":
        return {"Subject": maker, "CreationDate": None}
    return {"Description": maker, "Date": None}
