"""`trtc live`: keep a bench open, behind a page and a JSON interface."""

import threading
import webbrowser
from pathlib import Path
from typing import Annotated

import typer

from trtc_hw.app.bench import load_bench
from trtc_hw.app.cli import output
from trtc_hw.app.cli.output import BenchPath, OutFolder
from trtc_hw.app.live.guards import LOOPBACK, exposure_warning
from trtc_hw.app.live.session import Session
from trtc_hw.app.results.run_folder import fresh_folder
from trtc_hw.errors import InputError


def live(
    bench: BenchPath,
    calibration: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Begin with the cells that this result measured."),
    ] = None,
    follow: Annotated[
        str | None, typer.Option(metavar="NAME", help="Begin by following this user.")
    ] = None,
    host: Annotated[
        str,
        typer.Option(help="The address to listen on. By default no other computer can connect."),
    ] = LOOPBACK,
    port: Annotated[int, typer.Option(min=0, max=65535, help="The TCP port; 0 is any.")] = 0,
    browser: Annotated[bool, typer.Option("--browser", help="Open the page in a browser.")] = False,
    out: OutFolder = None,
    as_json: Annotated[
        bool, typer.Option("--json", help="First print one line of JSON, with the url and token.")
    ] = False,
) -> None:
    """Show the users' levels in a browser, steer from it, and follow a user, until Ctrl-C."""
    from trtc_hw.app.live.server import serving  # late, since it loads Tornado

    if not host.strip():
        raise InputError(f"--host is empty: give an address, such as {LOOPBACK}")
    folder = out or fresh_folder("live")
    session = Session(load_bench(bench), folder, calibration)
    if warning := exposure_warning(host):
        output.err.print(warning, style="bold red")
    with serving(session, host, port) as address:

        def announce() -> None:
            facts = {"url": address.url, "token": address.token, "page": address.page}
            output.finish(
                as_json,
                facts | {"folder": folder, "simulated": session.view.shown.experiment.simulated},
                f"RF is on. Open {address.page}\n"
                f"Calibrations and saved patterns go into {folder}. Ctrl-C stops.",
            )
            if browser:
                # In the background, since a browser that runs in the terminal does not return.
                threading.Thread(target=webbrowser.open, args=[address.page], daemon=True).start()

        session.run(announce, follow)
