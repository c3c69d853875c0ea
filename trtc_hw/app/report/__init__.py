"""The self-contained HTML report of a result."""

from pathlib import Path

from trtc_hw.app.results.result import Result
from trtc_hw.app.results.run_folder import check_unused
from trtc_hw.drivers.files.writing import write_atomically


def write_report(result: Result, path: str | Path, *, appendix: str = "") -> None:
    """Write a new HTML file that shows as much as `result` holds.

    `appendix` is HTML for a further section. It is inserted as it is, with no escaping.
    """
    from trtc_hw.app.report.page import result_report  # late, since it loads matplotlib

    check_unused(Path(path))
    write_atomically(Path(path), result_report(result, appendix).html())
