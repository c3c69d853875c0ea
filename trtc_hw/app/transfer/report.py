"""The report of a transfer: a page of its own, or a section of another."""

import base64
from collections.abc import Mapping, Sequence
from pathlib import Path, PureWindowsPath
from typing import TYPE_CHECKING, Any

from trtc_hw import __version__
from trtc_hw.app.transfer.outcome import RECEIVED_FOLDER, Transfer, summarise_transfer
from trtc_hw.app.transfer.signals import SIGNALS_FILE, UserSignal, load_signals, signals_of
from trtc_hw.drivers.files.writing import write_atomically
from trtc_hw.errors import InputError

if TYPE_CHECKING:
    from trtc_hw.app.report.layout import Report

_MOST_PICTURE_BYTES = 2**20
# Formats that cannot hold a script, by their first bytes.
_PICTURES = {b"\x89PNG\r\n\x1a\n": "png", b"\xff\xd8\xff": "jpeg", b"GIF8": "gif"}


def write_transfer_report(transfer: Transfer, path: Path) -> None:
    write_atomically(path, transfer_html(transfer, whole_page=True))


def transfer_html(transfer: Transfer, *, whole_page: bool = False) -> str:
    return transfer_report(transfer, whole_page=whole_page).html()


def transfer_report(transfer: Transfer, *, whole_page: bool = True) -> "Report":
    contents = [user.reception.content if user.file else None for user in transfer.users]
    return _report(summarise_transfer(transfer), signals_of(transfer).users, contents, whole_page)


def stored_transfer_report(folder: Path, record: Mapping[str, Any]) -> "Report":
    """From the folder of `send` or `receive`, and what its run.json holds."""
    if "summary" not in record:
        raise InputError(f"the transfer in {folder} did not finish, so it has no report")
    summary, stored = record["summary"], folder / SIGNALS_FILE
    contents = [_copy_in(folder, user["file"]) for user in summary["users"]]
    return _report(summary, load_signals(stored).users if stored.exists() else (), contents, True)


def _report(
    summary: Mapping[str, Any],
    signals: Sequence[UserSignal],
    contents: Sequence[bytes | None],
    whole_page: bool,
) -> "Report":
    from trtc_hw.app.report.layout import Report, page_template  # late: these load matplotlib
    from trtc_hw.app.transfer.figures import draw

    def page(figures: dict[str, str]) -> str:
        urls = zip(summary["users"], map(_picture_url, contents), strict=True)
        return page_template("transfer.html.jinja", __package__).render(
            summary=summary,
            figures=figures,
            pictures=[(user["name"], url) for user, url in urls if url],
            whole_page=whole_page,
            version=__version__,
        )

    why_empty = "nothing was received in this transfer"
    if summary["users"]:
        why_empty = (
            f"the folder has no {SIGNALS_FILE}. Run `trtc receive` on one of the transfer's "
            "recordings, and take the figures from that"
        )
    return Report(
        lambda: draw(signals, 1 / (summary["slot_s"] * summary["slots"])),
        page,
        summary["simulated"],
        why_empty=why_empty,
    )


def _copy_in(folder: Path, recorded: str | None) -> bytes | None:
    """A small received file. The folder may have moved, even from Windows, so only names count."""
    name = PureWindowsPath(recorded or "").name
    for path in folder / RECEIVED_FOLDER / name, folder / name:
        if path.is_file() and path.stat().st_size <= _MOST_PICTURE_BYTES:
            return path.read_bytes()
    return None


def _picture_url(content: bytes | None) -> str | None:
    if content is None or len(content) > _MOST_PICTURE_BYTES:
        return None
    kind = next((kind for start, kind in _PICTURES.items() if content.startswith(start)), None)
    return kind and f"data:image/{kind};base64,{base64.b64encode(content).decode()}"
