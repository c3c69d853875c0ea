"""Making a bench safe from outside any run, as after a process was killed."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from trtc_hw.app.bench import Bench, load_bench
from trtc_hw.app.callbacks import NO_HOOKS, Hooks
from trtc_hw.app.generator import generator_of
from trtc_hw.app.hardware import has_analyser, is_simulated, open_receiver, surface_of, tracing
from trtc_hw.drivers.trace import Trace
from trtc_hw.errors import TrtcError


@dataclass(frozen=True)
class DeviceState:
    device: str
    safe: bool  # False unless the device has taken the command
    detail: str


@dataclass(frozen=True)
class BenchState:
    devices: tuple[DeviceState, ...]
    simulated: bool

    @property
    def safe(self) -> bool:
        return all(each.safe for each in self.devices)


def make_safe(
    bench: str | Path | Bench, *, trace_file: str | Path | None = None, hooks: Hooks = NO_HOOKS
) -> BenchState:
    """Turn every source off, and put the panel in its safe state.

    A device that fails raises nothing, and does not keep the others from being tried: the result
    names it. `trace_file` gets a log of the devices' bytes.
    """
    loaded, states = load_bench(bench), []
    jobs: dict[str, Callable[[Bench, Hooks, Trace | None], tuple[bool, str]]] = {}
    if loaded.settings.generator is not None:
        jobs["generator"] = _switch_generator_off
    if has_analyser(loaded, hooks):
        jobs["analyser"] = _switch_analyser_off
    jobs["surface"] = _stop_panel
    with tracing(trace_file) as trace:
        for device, job in jobs.items():
            try:
                states.append(DeviceState(device, *job(loaded, hooks, trace)))
            except (TrtcError, OSError) as error:
                states.append(DeviceState(device, False, f"{error}. Turn it off by hand."))
    return BenchState(tuple(states), is_simulated(loaded, *(each.detail for each in states)))


def _switch_generator_off(bench: Bench, hooks: Hooks, trace: Trace | None) -> tuple[bool, str]:
    with closing(generator_of(bench, trace)) as generator:
        return generator.rf_off(), f"RF is off at {generator.identity}."


def _switch_analyser_off(bench: Bench, hooks: Hooks, trace: Trace | None) -> tuple[bool, str]:
    with closing(open_receiver(bench, hooks, trace)) as analyser:
        name = analyser.identity
        if analyser.rf_off():
            return True, f"RF is off at {name}."
    if bench.settings.generator is not None:
        return True, f"The generator is the source for {name}."
    return False, f"trtc-hw cannot switch off the source for {name}. Turn it off by hand."


def _stop_panel(bench: Bench, hooks: Hooks, trace: Trace | None) -> tuple[bool, str]:
    with surface_of(bench, trace, hooks) as surface:
        surface.make_safe()
        return True, f"The panel is in its safe state, on {surface.capabilities.identity}."
