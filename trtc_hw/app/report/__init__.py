"""The report of a result, a transfer, a scan or a study: a page of HTML, or figures for a paper.

The other modules here load matplotlib, so they are imported late.
"""

from pathlib import Path
from typing import TYPE_CHECKING

from trtc_hw.app.results.result import Result
from trtc_hw.app.results.run_folder import check_unused
from trtc_hw.drivers.files.writing import write_atomically
from trtc_hw.errors import InputError

if TYPE_CHECKING:
    from trtc_hw.app.report.layout import Report
    from trtc_hw.app.scans.outcome import Scan
    from trtc_hw.app.transfer.outcome import Transfer

    Source = Result | Transfer | Scan | str | Path

# Names that promise something other than a page. Any other name gets HTML.
_NOT_PAGES = (".svg", ".csv", ".png", ".jpg", ".jpeg", ".eps", ".ps", ".tif", ".tiff", ".docx")


def write_report(result: "Source", path: str | Path, *, appendix: str = "") -> None:
    """Write a new HTML file that shows as much as `result` holds.

    `result` is a `Result`, a `Transfer`, a `Scan`, or the folder of one. A `path` that ends in
    .pdf gets the figures alone, one on each page. `appendix` is HTML for a further section of a
    `Result`'s page. It is inserted as it is, with no escaping.
    """
    from trtc_hw.app.report.sources import report_of

    write_page(report_of(result, appendix), Path(path))


def write_figures(result: "Source", folder: str | Path) -> list[Path]:
    """Write each figure of a report as NAME.pdf and NAME.svg, with its data as NAME.csv.

    `result` is as for `write_report`, or a study's folder. It returns the files, which are all new.
    """
    from trtc_hw.app.report.sources import report_of

    return write_figure_files(report_of(result), Path(folder))


def check_page(report: "Report", path: Path) -> None:
    suffix = path.suffix.lower()
    if suffix in _NOT_PAGES:
        raise InputError(
            f"a report is .html, or .pdf for its figures alone, but not {suffix}. For each figure "
            "as PDF, SVG and CSV, use --figures DIR, or write_figures from Python"
        )
    if report.page is None and suffix != ".pdf":
        raise InputError("a study has a figure, but no page: use --figures DIR, or --out FILE.pdf")
    check_unused(path)


def write_page(report: "Report", path: Path) -> None:
    from trtc_hw.app.report.printing import pdf_pages

    check_page(report, path)
    write_atomically(path, pdf_pages(report) if path.suffix.lower() == ".pdf" else report.html())


def write_figure_files(report: "Report", folder: Path) -> list[Path]:
    from trtc_hw.app.report.printing import figure_files

    if folder.is_file() or folder.suffix.lower() in (".pdf", ".html", *_NOT_PAGES):
        raise InputError(f"the figures go into a folder, but {folder} is the name of a file")
    files = {folder / name: content for name, content in figure_files(report).items()}
    for path in files:
        check_unused(path)
    for path, content in files.items():
        write_atomically(path, content)
    return list(files)
