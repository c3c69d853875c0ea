"""The demo: the whole loop on a small simulated bench, and then a picture for each group."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from trtc_hw.app.callbacks import NO_HOOKS, Hooks
from trtc_hw.app.loop import run
from trtc_hw.app.report import write_report
from trtc_hw.app.results.result import Result
from trtc_hw.app.results.run_folder import REPORT_FILE
from trtc_hw.app.simulation import simulated_bench
from trtc_hw.app.transfer.outcome import Transfer
from trtc_hw.app.transfer.report import transfer_html
from trtc_hw.app.transfer.sending import send
from trtc_hw.arrays import BoolArray
from trtc_hw.drivers.files.writing import write_atomically
from trtc_hw.mapping import AUTO
from trtc_hw.sim.scene import Scene

GROUPS = (0, 0, 1, 1)
TRANSFER_FOLDER = "transfer"
_PICTURE_SIDE = 48
WALKER = "walker"
_LIVE_USERS = {WALKER: (0.0, 0.0, 4.0), "desk": (-2.0, 0.2, 3.5), "door": (3.0, -0.1, 4.0)}


def demo(
    out: str | Path,
    *,
    seed: int = 0,
    trace: bool = False,
    report: bool = True,
    hooks: Hooks = NO_HOOKS,
    send_pictures: bool = False,
) -> Result:
    """The whole loop on a simulated bench of 16 elements and 2 groups of 2 users, with QPSK.

    With `send_pictures` it does as `trtc demo` does: it chooses the constellations, and ends by
    sending a picture to each group, which is recorded in `out`/transfer.
    """
    if send_pictures:
        return demo_with_transfer(out, seed=seed, trace=trace, report=report, hooks=hooks)[0]
    with simulated_bench(Scene(seed=seed), groups=GROUPS) as bench:
        return run(bench, out, trace=trace, report=report, hooks=hooks)


def demo_with_transfer(
    out: str | Path, *, seed: int, trace: bool, report: bool, hooks: Hooks
) -> tuple[Result, Transfer]:
    with demo_bench(seed) as bench:
        result = run(bench, out, trace=trace, report=False, hooks=hooks)
        folder = Path(out) / TRANSFER_FOLDER
        transfer = send(bench, result, pictures(), folder, report=False, hooks=hooks)
    if report:
        hooks.progress("report", 0, 0)
        write_report(result, Path(out) / REPORT_FILE, appendix=transfer_html(transfer))
    return result, transfer


@contextmanager
def demo_bench(seed: int, **devices: Any) -> Iterator[Path]:
    """The file of a bench that chooses its constellations, and measures few frames to be quick."""
    with simulated_bench(Scene(seed=seed), groups=GROUPS, constellation=AUTO, **devices) as path:
        codes = "\n[codes]\nmax_frames = 64"
        write_atomically(path, path.read_text(encoding="utf-8").replace("\n[codes]", codes))
        yield path


@contextmanager
def live_demo_bench(seed: int) -> Iterator[Path]:
    """The file of a bench of 16 x 16 cells, with two users who stand and one who walks."""
    scene = Scene(
        rows=16,
        columns=16,
        users=len(_LIVE_USERS),
        user_positions_m=tuple(_LIVE_USERS.values()),
        channel="line_of_sight",
        seed=seed,
        walking_users=(0,),
    )
    with simulated_bench(scene, groups=[0] * scene.users, reading_s=0.02) as path:
        text = path.read_text(encoding="utf-8")
        for index, name in enumerate(_LIVE_USERS):
            text = text.replace(f'"user {index}"', f'"{name}"')
        write_atomically(path, text)
        yield path


def pictures() -> tuple[bytes, bytes]:
    """Two small PNG files: a sunset at sea, and a tree on a hill."""
    down, right = np.indices((_PICTURE_SIDE,) * 2) / _PICTURE_SIDE
    sea = down > 0.62
    glitter = (abs(right - 0.5) < 0.55 * (1.05 - down)) & (np.sin(70 * down + 5 * right) > 0)
    sunset = [
        ("#5b3a8c", down >= 0),
        ("#c8508c", down > 0.2),
        ("#ff8c5a", down > 0.42),
        ("#ffe066", np.hypot(right - 0.5, down - 0.58) < 0.22),
        ("#1d3f73", sea),
        ("#ffc45a", sea & glitter),
    ]
    crown = np.hypot(right - 0.42, down - 0.36) < 0.25
    tree = [
        ("#9fd8ff", down >= 0),
        ("#ffffff", np.hypot((right - 0.82) / 2, down - 0.14) < 0.07),
        ("#7cc35a", down > 0.76 + 0.6 * (right - 0.42) ** 2),
        ("#7a4a28", (abs(right - 0.42) < 0.05) & (down > 0.5) & (down < 0.82)),
        ("#2e8540", crown),
        ("#e53935", crown & (np.sin(34 * right) * np.sin(34 * down) > 0.75)),
    ]
    return _png(sunset), _png(tree)


def _png(layers: list[tuple[str, BoolArray]]) -> bytes:
    """Each colour is painted where its mask is true, over the earlier ones."""
    from PIL import Image

    top = np.max([index * mask for index, (_, mask) in enumerate(layers)], axis=0)
    picture, file = Image.fromarray(top.astype(np.uint8)), io.BytesIO()
    picture.putpalette(b"".join(bytes.fromhex(colour[1:]) for colour, _ in layers))
    picture.save(file, "PNG", optimize=True)
    return file.getvalue()
