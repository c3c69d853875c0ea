"""The command that decodes a file from a recording."""

from pathlib import Path
from typing import Annotated

import typer

from trtc_hw.app.callbacks import Hooks
from trtc_hw.app.cli import output
from trtc_hw.app.cli.output import AsJson, OutFolder
from trtc_hw.app.cli.transfer import finish_transfer
from trtc_hw.app.results.run_folder import fresh_folder
from trtc_hw.app.transfer import receiving
from trtc_hw.drivers.capture.stored import SAMPLE_TYPES


def receive(
    recording: Annotated[
        Path,
        typer.Argument(metavar="RECORDING", help="Complex samples: SigMF, WAV, .npy or raw."),
    ],
    out: OutFolder = None,
    settings: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The sender's air.json, if the recording lacks it."),
    ] = None,
    group: Annotated[
        int | None, typer.Option(help="The group to decode, if air.json has several.")
    ] = None,
    sample_type: Annotated[
        str | None, typer.Option(metavar="TYPE", help=f"The format of raw samples: {SAMPLE_TYPES}.")
    ] = None,
    sample_rate_hz: Annotated[
        float | None, typer.Option(help="Samples a second, if the recording does not say.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Decode a file that was sent, from a radio's recording of it."""
    folder = out or fresh_folder("receive")
    with output.progress_bars() as progress:
        transfer = receiving.receive(
            recording,
            folder,
            settings=settings,
            group=group,
            sample_type=sample_type,
            sample_rate_hz=sample_rate_hz,
            hooks=Hooks(progress=progress),
        )
    finish_transfer(as_json, transfer, folder)
