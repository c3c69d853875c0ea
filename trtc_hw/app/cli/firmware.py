"""The `firmware` command."""

import shutil
from pathlib import Path
from typing import Annotated

import typer

from trtc_hw.app.cli import output
from trtc_hw.boards import BOARDS
from trtc_hw.errors import InputError

_SKETCH = "trtc_mega2560"


def firmware(
    board: Annotated[str, typer.Argument(help="The controller board: mega or pico.")],
    out: Annotated[Path, typer.Option(help="The folder to write into.")] = Path(),
    half_clock_ticks: Annotated[
        int | None,
        typer.Option(
            min=4,
            max=16,
            help="Pico only: half a period of the shift clock, in steps of 8 ns. The default is 4. "
            "Raise it for long wires.",
        ),
    ] = None,
) -> None:
    """Build the Pico's .uf2 image, or write out the Mega's Arduino sketch."""
    from trtc_hw.firmware import build_pico

    if board not in BOARDS:
        raise InputError(f"the board must be one of {', '.join(BOARDS)}, not {board!r}")
    if board == "mega":
        if half_clock_ticks is not None:
            raise InputError("--half-clock-ticks is for the Pico; in the sketch, lower SPI_HZ")
        if (out / _SKETCH).exists():
            raise InputError(f"{out / _SKETCH} already exists: choose another folder with --out")
        shutil.copytree(Path(build_pico.__file__).with_name(_SKETCH), out / _SKETCH)
        output.out.print(f"Open {out / _SKETCH / _SKETCH}.ino in the Arduino IDE, and upload it.")
        return
    options = [f"-DHALF_CLOCK_TICKS={half_clock_ticks}"] if half_clock_ticks else []
    try:
        image = build_pico.build_uf2(options)
    except build_pico.BuildError as error:
        raise InputError(str(error)) from error
    out.mkdir(parents=True, exist_ok=True)
    (out / "trtc_pico.uf2").write_bytes(image)
    output.out.print(
        f"Hold the Pico's BOOTSEL button while you plug it in, and copy {out / 'trtc_pico.uf2'} "
        "to the drive RPI-RP2."
    )
