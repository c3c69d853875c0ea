"""`trtc steer`: point a beam, focus on a spot, or serve some users and null others."""

from collections.abc import Iterator
from dataclasses import asdict, fields
from pathlib import Path
from typing import Annotated

import typer

from trtc_hw.app import loop
from trtc_hw.app.aiming import Steered
from trtc_hw.app.cli import output
from trtc_hw.app.cli.output import AsJson, BenchPath, WithTrace
from trtc_hw.beam import Beam

_MEASURED = "From a calibration"


def _names_option(flag: str, text: str) -> object:
    return typer.Option(
        flag, metavar="NAME", help=f"{text} It may be repeated.", rich_help_panel=_MEASURED
    )


def steer(
    bench: BenchPath,
    azimuth_deg: Annotated[
        float | None,
        typer.Option(
            "--azimuth-deg",
            "--azimuth",
            help="The beam's azimuth: positive to the right, seen from the front.",
        ),
    ] = None,
    elevation_deg: Annotated[
        float | None,
        typer.Option(
            "--elevation-deg", "--elevation", help="The beam's elevation: positive upwards."
        ),
    ] = None,
    focus_m: Annotated[
        str | None,
        typer.Option(
            "--focus-m",
            "--focus",
            metavar="X,Y,Z",
            help="Focus on this spot, in metres from the panel's centre.",
        ),
    ] = None,
    calibration: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR",
            help="Use the cells' responses as measured in this folder, and not geometry alone.",
            rich_help_panel=_MEASURED,
        ),
    ] = None,
    users: Annotated[
        list[str] | None, _names_option("--user", "Give this user the most power.")
    ] = None,
    nulls: Annotated[
        list[str] | None, _names_option("--null", "Give this user the least power.")
    ] = None,
    reference: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="Point the beam from the cells as this user saw them; by default the user whose "
            "channel is closest to a direct path.",
            rich_help_panel=_MEASURED,
        ),
    ] = None,
    trace: WithTrace = False,
    as_json: AsJson = False,
) -> None:
    """Point a beam, focus on a spot, or serve some users and null others."""
    angled = azimuth_deg is not None or elevation_deg is not None
    pointed = angled or (focus_m is None and not users and not nulls)
    steered = loop.steer(
        bench,
        direction_deg=(azimuth_deg or 0.0, elevation_deg or 0.0) if pointed else None,
        focus_m=None if focus_m is None else output.numbers("--focus-m", focus_m),
        calibration=calibration,
        users=users or (),
        nulls=nulls or (),
        reference=reference,
        trace_file=output.trace_file(trace),
    )
    facts = asdict(steered) | {"states": steered.states.tolist()}
    beam = facts.pop("beam") or dict.fromkeys(field.name for field in fields(Beam))
    output.finish(as_json, facts | beam, "\n".join(_lines(steered)))


def _lines(steered: Steered) -> Iterator[str]:
    yield "The surface holds these states, seen from the front:"
    yield from (" ".join(map(str, row)) for row in steered.states.tolist())
    yield f"pattern: {steered.pattern}"
    if steered.beam is not None:
        yield _beam_text(steered.beam, steered.reference)
    for user in steered.users:
        yield (
            f"{user.name} is predicted to get {user.gain_db:.1f} dB more than from a random "
            f"pattern, and {user.loss_db:.1f} dB less than from its own best."
        )
    for null in steered.nulls:
        if null.depth_db is not None and null.depth_db >= 1:  # A finding tells of the others.
            yield (
                f"Expect the null at {null.name} to be about {null.depth_db:.0f} dB under a random "
                f"pattern's level. The calibration's error allows {null.limit_db:.0f} dB."
            )
    yield from steered.notes
    yield from (f"* {finding}" for finding in steered.findings)


def _beam_text(beam: Beam, reference: str | None) -> str:
    source = "geometry alone" if reference is None else f"the calibration of {reference}"
    text = (
        f"From {source}, the beam is predicted to point at azimuth {beam.azimuth_deg:.1f} "
        f"and elevation {beam.elevation_deg:.1f} degrees."
    )
    if beam.other_lobe_db is None:
        return text
    return (
        f"{text} The strongest other lobe is at {beam.other_lobe_db:+.1f} dB: azimuth "
        f"{beam.other_azimuth_deg:.0f}, elevation {beam.other_elevation_deg:.0f} degrees."
    )
