"""Opening a bench's devices, and leaving them safe however the work ends."""

import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import cast

import numpy as np

from trtc_hw.app.bench import Bench, load_bench
from trtc_hw.app.callbacks import (
    NO_HOOKS,
    Borrowed,
    BorrowedAnalyser,
    CallbackAnalyser,
    CallbackSurface,
    Hooks,
    Receiver,
    Turn,
    call,
    load_callback,
)
from trtc_hw.app.carrier_reader import CarrierReader
from trtc_hw.app.diodes import guarded
from trtc_hw.app.generator import receiver_of, source_of, with_generator
from trtc_hw.app.radio import RadioReceiver, radio_reader
from trtc_hw.app.signals import uninterrupted
from trtc_hw.app.sources import radio_source
from trtc_hw.calibration.acquire.captured import check_controller
from trtc_hw.calibration.acquire.instruments import (
    BatchReader,
    Instruments,
    ProbePosition,
    Record,
    one_by_one,
)
from trtc_hw.calibration.acquire.triggered import TriggeredReader
from trtc_hw.devices import SIMULATED_MARK, Analyser, Surface, SurfaceCapabilities, SweepSettings
from trtc_hw.drivers import turntable
from trtc_hw.drivers.files.sweeps.sweep import parameter_ports
from trtc_hw.drivers.surface import LineProtocol, open_surface
from trtc_hw.drivers.trace import Trace, record_trace
from trtc_hw.drivers.vna import DIALECTS, open_analyser
from trtc_hw.drivers.vna.spectrum.analyser import SpectrumAnalyser
from trtc_hw.errors import DeviceError, InputError, TrtcError
from trtc_hw.terminal import printable

# Raises an `InputError` if a controller with these limits cannot do the work.
SurfaceCheck = Callable[[SurfaceCapabilities], object]

RF_LEFT_ON = "RF was left on, since trtc-hw cannot switch this source off. Turn it off yourself."


def accept(_: object) -> None:
    """The default of a check or a listener: do nothing."""


@contextmanager
def open_bench(
    bench: str | Path, *, trace_file: str | Path | None = None, hooks: Hooks = NO_HOOKS
) -> Iterator[Bench]:
    """Keep a bench's controller open, and yield a value to pass in place of the bench file's path.

    Opening its port restarts an Arduino, which then loses its codes. Steps that are given this
    value share one connection, and one load of each callback file. An exception that leaves the
    block puts the panel in its safe state. `trace_file` gets the controller's byte log.
    """
    loaded = load_bench(bench)
    with tracing(trace_file) as trace, surface_of(loaded, trace, hooks) as surface:
        yield replace(loaded, surface=surface)


def check_devices(bench: Bench, hooks: Hooks) -> None:
    """Load the callbacks, and refuse missing addresses, before any port is opened."""
    if bench.surface is None and hooks.surface is None and _callback_surface(bench) is None:
        _surface_port(bench)
    check_analyser(bench, hooks)
    probe_positions(bench, hooks)


def has_analyser(bench: Bench, hooks: Hooks) -> bool:
    vna = bench.settings.vna
    return vna.capture or any(
        each is not None for each in (vna.resource, vna.callback, hooks.receiver, hooks.analyser)
    )


def check_analyser(bench: Bench, hooks: Hooks) -> None:
    settings, vna = bench.settings, bench.settings.vna
    if vna.capture:
        if hooks.analyser is not None or hooks.receiver is not None:
            raise InputError(f"{bench.path}: remove vna.capture to read with a script's receiver")
        radio_source(bench, is_moved(bench, hooks))
    elif hooks.analyser is None and _receiver(bench, hooks) is None:
        _vna_resource(bench)
        if vna.dialect not in ("auto", *DIALECTS):
            raise InputError(
                f"{bench.path}: unknown VNA dialect {vna.dialect!r}: "
                f"use auto, {', '.join(DIALECTS)}"
            )
        for user in settings.users:
            parameter_ports(user.parameter)


def check_can_read(bench: Bench, controller: SurfaceCapabilities) -> None:
    """Refuse a controller that the bench's radio cannot read with, before RF is on."""
    if bench.settings.vna.capture:
        check_controller(controller)


def is_moved(bench: Bench, hooks: Hooks) -> bool:
    """Whether one probe visits the users in turn."""
    return hooks.move is not None or bench.settings.probe.move is not None


def tracing(path: str | Path | None) -> AbstractContextManager[Trace | None]:
    return nullcontext() if path is None else record_trace(Path(path))


def is_simulated(bench: Bench, *identities: str) -> bool:
    return bench.settings.simulated or any(SIMULATED_MARK in text for text in identities)


@contextmanager
def surface_of(
    bench: Bench, trace: Trace | None = None, hooks: Hooks = NO_HOOKS, check: SurfaceCheck = accept
) -> Iterator[Surface]:
    """The open surface. It is left as it is after success, and in its safe state otherwise.

    If `check` refuses the controller, the panel keeps the codes that it had. The surface refuses
    any table that breaks the diodes' limits.
    """
    surface = _open_surface(bench, hooks, trace)
    with nullcontext() if surface is bench.surface else closing(surface):
        check(surface.capabilities)
        try:
            yield surface if surface is bench.surface else guarded(surface, bench)
        except BaseException as error:
            with uninterrupted():
                try:
                    surface.make_safe()
                    _add_note(error, "The surface is in its safe state.")
                except TrtcError:
                    _add_note(error, "The surface could NOT be put in its safe state.")
            raise


@contextmanager
def analyser_of(
    bench: Bench, hooks: Hooks, trace: Trace | None = None, warn: Callable[[str], None] = accept
) -> Iterator[tuple[Analyser, SweepSettings]]:
    """The configured analyser and the settings that it read back. RF is turned off at the end.

    After success, `warn` is told if the source has no switch.
    """
    with closing(_open_analyser(bench, hooks, trace)) as analyser:
        try:
            yield analyser, analyser.configure(bench.sweep)
        except BaseException as error:
            with uninterrupted():
                try:
                    off = analyser.rf_off()
                    error.add_note(
                        "RF is off." if off else "RF is still on: this source has no switch."
                    )
                except TrtcError:
                    error.add_note("RF could NOT be turned off.")
            raise
        try:
            with uninterrupted():
                if not analyser.rf_off():
                    warn(RF_LEFT_ON)
        except DeviceError as error:
            error.add_note("RF could NOT be turned off.")
            raise


@contextmanager
def source_off(analyser: Analyser | None, sweep: SweepSettings) -> Iterator[bool]:
    """Turn RF off for the block, and yield whether that could be done.

    The analyser is then configured with `sweep` again. After an exception, RF stays off.
    """
    yield analyser is not None and analyser.rf_off()
    if analyser is not None:  # Even one with no switch takes `rf_off` as the end of its settings.
        analyser.configure(sweep)


def instruments_of(
    bench: Bench, hooks: Hooks, surface: Surface, analyser: Analyser, record: Record = accept
) -> Instruments:
    """The open devices, set up to read as the bench file says."""
    positions, move = probe_positions(bench, hooks, analyser)
    triggered, moved = bench.settings.vna.batched, is_moved(bench, hooks)
    reader: BatchReader
    if bench.settings.vna.capture:
        reader = radio_reader(bench, surface, analyser, lambda: instruments.position, moved)
    else:
        reader = batch_reader(bench, surface, analyser)

    def turn(azimuth_deg: float, elevation_deg: float) -> None:
        positioner_of(bench, hooks, analyser)(azimuth_deg, elevation_deg)

    instruments: Instruments = Instruments(
        surface, analyser, positions, reader, move, record, hooks.progress, triggered, turn=turn
    )
    return instruments


def batch_reader(bench: Bench, surface: Surface, analyser: Analyser) -> BatchReader:
    panel, vna = bench.settings.surface, bench.settings.vna
    if vna.trigger == "software":
        if isinstance(receiver := receiver_of(analyser), SpectrumAnalyser):
            return CarrierReader(bench, surface, receiver, source_of(analyser))
        return one_by_one(surface, analyser, panel.settle_s)
    return TriggeredReader(
        surface,
        analyser,
        tiles=panel.tiles,
        state_count=bench.cell.state_count,
        settle_s=panel.settle_s,
        period_s=vna.trigger_period_s,
        power_only=vna.power_only,
    )


def probe_positions(
    bench: Bench, hooks: Hooks, analyser: Analyser | None = None
) -> tuple[tuple[ProbePosition, ...], Callable[[ProbePosition], None]]:
    """Where the users are read, in order, and the function that takes the probe there.

    The source of `analyser` is off while a person moves the probe.
    """
    users, parameters = bench.settings.users, bench.sweep.parameters
    traces = tuple(parameters.index(user.parameter) for user in users)
    if bench.settings.vna.capture:  # Each user has its own samples, whatever its parameter.
        traces = tuple(range(len(users)))
    move, reference = hooks.move, bench.settings.probe.move
    if move is None and reference is None:
        if len(set(traces)) < len(users):
            raise InputError(
                f"{bench.path}: two users have the same parameter; give each its own VNA port, or, "
                'if one probe is moved between them, add [probe] with move = "prompt"'
            )
        return (ProbePosition(tuple(range(len(users))), traces),), accept
    if move is None and reference is not None and reference.lower() != "prompt":
        move = load_callback(reference, bench)

    def go_to(position: ProbePosition) -> None:
        name = users[position.users[0]].name
        if move is not None:
            call("probe mover", move, name)
        else:
            request, done = f"Move the probe to {name}", f"the probe is at {name}"
            _ask(bench, hooks, analyser, request, done, "probe.move")

    return tuple(ProbePosition((user,), (trace,)) for user, trace in enumerate(traces)), go_to


def positioner_of(bench: Bench, hooks: Hooks, analyser: Analyser | None = None) -> Turn:
    """The function that turns the panel. The source of `analyser` is off while a person does."""
    reference = bench.settings.positioner.move
    if hooks.turn is not None:
        return partial(call, "positioner", hooks.turn)
    if reference is None:
        raise InputError(
            f"{bench.path}: angles need a positioner; add [positioner] with "
            'move = "lab.py:turn", or with move = "prompt" to turn the panel by hand'
        )
    if reference.startswith(turntable.SCHEME):
        return turntable.turntable_at(reference)
    if reference.lower() != "prompt":
        return partial(call, "positioner", load_callback(reference, bench))

    def by_hand(azimuth_deg: float, elevation_deg: float) -> None:
        where = f"azimuth {azimuth_deg:g} and elevation {elevation_deg:g} degrees"
        request, done = f"Turn the positioner to {where}", f"the positioner is at {where}"
        _ask(bench, hooks, analyser, request, done, "positioner.move")

    return by_hand


def _ask(
    bench: Bench, hooks: Hooks, analyser: Analyser | None, request: str, done: str, key: str
) -> None:
    """Wait, with RF off, until a person has moved something. `key` could name a callback for it."""
    with source_off(analyser, bench.sweep) as off:
        hooks.progress("prompt", 0, 0)
        source = "RF is off." if off else "RF is still ON: trtc-hw cannot switch this source off."
        print(printable(f"{source} {request}, then press Enter."), file=sys.stderr, flush=True)
        if not sys.stdin.readline():
            raise DeviceError(
                f"nobody confirmed that {done}, since standard input is closed; "
                f"for an unattended run, give a callback as {key}"
            )


def _add_note(error: BaseException, note: str) -> None:
    """Add it once: a step and the `open_bench` around it both make the panel safe."""
    if note not in getattr(error, "__notes__", ()):
        error.add_note(note)


def _open_surface(bench: Bench, hooks: Hooks, trace: Trace | None) -> Surface:
    if bench.surface is not None:
        return bench.surface
    if hooks.surface is not None:
        return cast(Surface, Borrowed("surface", hooks.surface))
    settings = bench.settings.surface
    return _callback_surface(bench) or open_surface(
        settings.driver,
        _surface_port(bench),
        settings.wiring_for(bench.cell),
        baud=settings.baud,
        timeout_s=settings.timeout_s,
        boot_timeout_s=settings.boot_timeout_s,
        retries=settings.retries,
        safe_state=settings.safe_state,
        line=LineProtocol(**dict(settings.line)) if settings.line else None,
        trace=trace,
    )


def _callback_surface(bench: Bench) -> Surface | None:
    settings = bench.settings.surface
    if settings.callback is None:
        return None
    safe_states = np.full(settings.elements, settings.safe_state)
    return CallbackSurface(settings.callback, load_callback(settings.callback, bench), safe_states)


def _surface_port(bench: Bench) -> str:
    if bench.settings.surface.port is None:
        raise InputError(f"{bench.path}: surface.port is missing; give it, or surface.callback")
    return bench.settings.surface.port


def _open_analyser(bench: Bench, hooks: Hooks, trace: Trace | None) -> Analyser:
    """The receiver, joined with the generator if the bench has one."""
    receiver = partial(open_receiver, bench, hooks, trace)
    if bench.settings.generator is None:
        return receiver()
    return with_generator(bench, trace, receiver if has_analyser(bench, hooks) else None)


def open_receiver(bench: Bench, hooks: Hooks, trace: Trace | None) -> Analyser:
    """Open what takes the readings, without the generator, and change none of its settings."""
    if hooks.analyser is not None:
        return cast(Analyser, BorrowedAnalyser("analyser", hooks.analyser))
    vna, receiver = bench.settings.vna, _receiver(bench, hooks)
    if vna.capture:
        return RadioReceiver()
    if receiver is not None:
        return CallbackAnalyser(receiver, vna.power_only)
    return open_analyser(
        _vna_resource(bench),
        dialect=vna.dialect,
        visa_library=vna.visa_library,
        timeout_s=vna.timeout_s,
        reference_level_dbm=vna.reference_level_dbm,
        trace=trace,
    )


def _receiver(bench: Bench, hooks: Hooks) -> Receiver | None:
    reference = bench.settings.vna.callback
    if hooks.receiver is not None or reference is None:
        return hooks.receiver
    return load_callback(reference, bench)


def _vna_resource(bench: Bench) -> str:
    if bench.settings.vna.resource is None:
        raise InputError(f"{bench.path}: vna.resource is missing")
    return bench.settings.vna.resource
