"""The `safe` command."""

from dataclasses import asdict

import typer

from trtc_hw.app.cli import output
from trtc_hw.app.cli.output import AsJson, BenchPath, WithTrace
from trtc_hw.app.making_safe import make_safe


def safe(bench: BenchPath, trace: WithTrace = False, as_json: AsJson = False) -> None:
    """Turn every source off and put the panel in its safe state, as after a killed run."""
    state = make_safe(bench, trace_file=output.trace_file(trace))
    lines = [
        f"{'SAFE' if each.safe else 'NOT SAFE':<8} {each.device}: {each.detail}"
        for each in state.devices
    ]
    lines.append("Any source that the bench file does not name is yours to turn off.")
    output.finish(as_json, {"safe": state.safe} | asdict(state), "\n".join(lines))
    if not state.safe:
        raise typer.Exit(output.DEVICE_FAULT)
