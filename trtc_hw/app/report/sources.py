"""The report of whatever a command returned, or left in its folder."""

from pathlib import Path

from trtc_hw.app.report.layout import Report
from trtc_hw.app.report.page import result_report
from trtc_hw.app.results.npz import RESULT_FILE, load_result
from trtc_hw.app.results.result import Result
from trtc_hw.app.results.run_folder import RECORD_FILE, read_record
from trtc_hw.app.scans.outcome import Scan, is_scan, load_scan
from trtc_hw.app.scans.report import scan_report
from trtc_hw.app.transfer.outcome import Transfer
from trtc_hw.app.transfer.report import stored_transfer_report, transfer_report
from trtc_hw.errors import InputError


def report_of(source: object, appendix: str = "") -> Report:
    if isinstance(source, str | Path):
        return _stored(Path(source), appendix)
    if isinstance(source, Result):
        return result_report(source, appendix)
    if isinstance(source, Transfer):
        return transfer_report(source)
    if isinstance(source, Scan):
        return scan_report(source)
    raise InputError(
        f"a report needs a Result, a Transfer, a Scan or a folder, not a {type(source).__name__}"
    )


def _stored(path: Path, appendix: str) -> Report:
    if is_scan(path):
        return scan_report(load_scan(path))
    if (path / "study.json").exists():
        from trtc_hw.app.studies.plots import stored_study_report  # late, since it loads solvers

        return stored_study_report(path)
    if (path / RECORD_FILE).exists() and not (path / RESULT_FILE).exists():
        record = read_record(path)
        if record.get("command") in ("send", "receive"):
            return stored_transfer_report(path, record)
    return result_report(load_result(path), appendix)
