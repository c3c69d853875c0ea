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
    live,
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
from trtc_hw.app.cli.help_text import Command, Group
from trtc_hw.app.cli.output import BAD_INPUT, DEVICE_FAULT, INTERRUPTED, err, print_json
from trtc_hw.app.signals import signals_as_ctrl_c
from trtc_hw.errors import DeviceError, TrtcError, full_message
from trtc_hw.kernel_cache import announce_compiling
from trtc_hw.precompile import finish_compiling, start_compiling

_COMMANDS: dict[str, list[Callable[..., None]]] = {
    "Try it without hardware": [demo.demo, simulate.sim, study.study],
    "Set up a bench": [files.init, firmware.firmware, doctor.doctor, safe.safe],
    "Switch the panel, steer a beam, or measure its patterns": [
        scan.hold,
        steering.steer,
        scan.scan,
        live.live,
    ],
    "Serve groups of users, and send them files": [bench.run, transfer.send, receive.receive],
    "Take the steps of `run` one at a time": [
        bench.calibrate,
        offline.solve,
        offline.map_,
        bench.apply,
        bench.measure,
    ],
    "Use your own measurements or controller": [files.patterns, fit.fit, offline.export],
    "Look at results": [reporting.report, inspect.inspect],
}
# The first of these to run compiles the kernels of them all.
_WITH_KERNELS = demo.demo, bench.run, offline.solve, offline.map_, transfer.send, receive.receive

app = typer.Typer(
    cls=Group,
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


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
    """Calibrate, program and measure a transmissive RIS transceiver, or simulate one.

    Start with `trtc demo`, which needs no hardware. `trtc COMMAND --help` explains a command.
    """


def _with_exit_status(command: Callable[..., None]) -> Callable[..., None]:
    """Turn a deliberate error or a stop signal into one message and an exit status."""

    @functools.wraps(command)
    def guarded(**options: Any) -> None:
        try:
            with signals_as_ctrl_c():
                if command in _WITH_KERNELS and not options.get("live_view"):
                    announce_compiling()
                    start_compiling()
                command(**options)
                finish_compiling()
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
        app.command(_name, cls=Command, rich_help_panel=_panel)(_with_exit_status(_command))


def main() -> None:
    # A Windows console or pipe may lack a letter of a user's name.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    app(prog_name="trtc")
