"""The `trtc` command. Exit status: 0 done, 2 bad input, 3 device fault, 130 interrupted."""

import functools
import io
import sys
from collections.abc import Callable
from typing import Annotated, Any

import typer

from trtc_hw import __version__
from trtc_hw.app.cli import (
    bench,
    demo,
    doctor,
    files,
    firmware,
    fit,
    inspect,
    offline,
    receive,
    reporting,
    safe,
    scan,
    simulate,
    steering,
    study,
    transfer,
)
from trtc_hw.app.cli.output import BAD_INPUT, DEVICE_FAULT, INTERRUPTED, err, print_json
from trtc_hw.app.signals import signals_as_ctrl_c
from trtc_hw.errors import DeviceError, TrtcError, full_message

_COMMANDS: dict[str, list[Callable[..., None]]] = {
    "Without hardware": [demo.demo, simulate.sim, study.study],
    "On a bench": [files.init, doctor.doctor, bench.run, safe.safe, firmware.firmware],
    "Patterns": [scan.hold, scan.scan, steering.steer],
    "Data over the air": [transfer.send, receive.receive],
    "Step by step": [
        *(bench.calibrate, offline.solve, offline.map_),
        *(bench.apply, bench.measure, reporting.report),
    ],
    "From and to files": [inspect.inspect, files.patterns, fit.fit, offline.export],
}

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"trtc-hw {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version.")
    ] = False,
) -> None:
    """Calibrate, program and measure a transmissive RIS transceiver, or simulate one."""


def _with_exit_status(command: Callable[..., None]) -> Callable[..., None]:
    """Turn a deliberate error or a stop signal into one message and an exit status."""

    @functools.wraps(command)
    def guarded(**options: Any) -> None:
        try:
            with signals_as_ctrl_c():
                command(**options)
        except (TrtcError, OSError, KeyboardInterrupt) as error:
            if isinstance(error, KeyboardInterrupt):
                status = INTERRUPTED
            else:
                status = DEVICE_FAULT if isinstance(error, DeviceError) else BAD_INPUT
            message = full_message(error)
            err.print(f"trtc: {message}")
            if options.get("as_json"):
                print_json({"error": message, "status": status})
            raise typer.Exit(status) from None

    return guarded


for _panel, _commands in _COMMANDS.items():
    for _command in _commands:
        _name = _command.__name__.rstrip("_")
        app.command(_name, rich_help_panel=_panel)(_with_exit_status(_command))


def main() -> None:
    # A Windows console or pipe may lack a letter of a user's name.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    app(prog_name="trtc")
