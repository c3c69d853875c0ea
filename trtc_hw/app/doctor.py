"""Testing a bench's devices, and reporting what to fix. Only its own addresses are opened."""

import math
import time
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np

from trtc_hw.app.bench import Bench, load_bench
from trtc_hw.app.callbacks import NO_HOOKS, Hooks
from trtc_hw.app.generator import as_read_by, receiver_of
from trtc_hw.app.hardware import (
    analyser_of,
    batch_reader,
    has_analyser,
    instruments_of,
    is_simulated,
    probe_positions,
    surface_of,
    tracing,
)
from trtc_hw.app.outlook import obstacles, rests_on_geometry, try_sending
from trtc_hw.app.results.table_plan import DEFAULT_SLOTS
from trtc_hw.app.steps.calibrate import plan_of
from trtc_hw.app.steps.map import planned_table
from trtc_hw.app.steps.program import slot_time_s
from trtc_hw.arrays import IntArray
from trtc_hw.calibration.acquire.instruments import (
    Instruments,
    Step,
    at_working_frequency,
)
from trtc_hw.calibration.acquire.stepped import reading_count
from trtc_hw.calibration.acquire.triggered import PERIOD_STEP, TriggeredReader
from trtc_hw.calibration.health.diagnosis import LOW_SNR_DB, advised_averages
from trtc_hw.devices import Analyser, Surface, SurfaceCapabilities, SweepSettings
from trtc_hw.display import shown
from trtc_hw.drivers.serial_link import USB_LATENCY_S
from trtc_hw.drivers.surface.framed import FramedSurface
from trtc_hw.drivers.trace import Trace
from trtc_hw.drivers.vna.spectrum.analyser import SpectrumAnalyser
from trtc_hw.errors import InputError, TrtcError, full_message
from trtc_hw.units import power_db

PATTERNS = 24
# Over 24 patterns, noise alone makes one variance this many times another about once in 20,000.
CLEAR_RATIO = 6.0
ROUND_TRIPS = 8
RADIO_PATTERNS = 512  # that are timed: the most in one capture

Status = Literal["ok", "warning", "setting", "fault"]


@dataclass(frozen=True)
class Check:
    """One finding. A "setting" must be fixed in the bench file, and a "fault" on the bench."""

    subject: str
    status: Status
    detail: str


@shown()
@dataclass(frozen=True)
class Checkup:
    checks: tuple[Check, ...]
    simulated: bool

    @property
    def ok(self) -> bool:
        return all(check.status in ("ok", "warning") for check in self.checks)


class _SerialCounter:
    """A `Trace` that counts the controller's bytes, and passes each event on to `log`."""

    def __init__(self, log: Trace | None) -> None:
        self.bytes, self._log = 0, log

    def __call__(
        self, device: str, event: Literal["open", "sent", "received"], data: bytes
    ) -> None:
        self.bytes += len(data) * (device == "surface")
        if self._log is not None:
            self._log(device, event, data)


def check_bench(
    bench: str | Path | Bench, *, trace_file: str | Path | None = None, hooks: Hooks = NO_HOOKS
) -> Checkup:
    """Test each device of a bench file, then both together. `trace_file` gets the byte log.

    RF ends off, and the surface in its safe state.
    """
    loaded = load_bench(bench)
    probe_positions(loaded, hooks)  # Refuse a bad [probe] table before any port is opened.
    checks: list[Check] = []
    surface = analyser = None
    try:
        with ExitStack() as stack:
            trace = stack.enter_context(tracing(trace_file))
            try:
                counter = _SerialCounter(trace)
                opened = stack.enter_context(surface_of(loaded, counter, hooks))
                opened.make_safe()
                checks.append(Check("surface", "ok", opened.capabilities.identity))
                checks.append(_round_trip(loaded, opened, counter))
                checks += _chains(opened)
                opened.make_safe()  # Nothing else does it if the receiver fails.
                surface = opened
            except TrtcError as error:
                checks.append(_failed("surface", error))
            try:
                analyser, sweep = stack.enter_context(
                    analyser_of(
                        loaded,
                        hooks,
                        trace,
                        lambda text: checks.append(Check("RF", "warning", text)),
                    )
                )
                loaded = as_read_by(loaded, analyser)
                checks.append(_analyser(loaded, analyser, sweep))
            except TrtcError as error:
                checks.append(_failed(_receiver_name(loaded), error))
                analyser = None
            if surface is not None:  # The codes depend on whether the receiver reads phase.
                checks.append(_codes(loaded, surface.capabilities))
            if surface is not None and analyser is not None:
                if has_analyser(loaded, hooks):
                    instruments = instruments_of(_untriggered(loaded), hooks, surface, analyser)
                    checks += _together(loaded, instruments, sweep)
                surface.make_safe()
                checks.append(_sending(loaded, hooks, surface.capabilities, analyser))
    except TrtcError as error:
        checks.append(_failed("readings", error))
    identities = [
        surface.capabilities.identity if surface else "",
        analyser.identity if analyser else "",
    ]
    return Checkup(tuple(checks), is_simulated(loaded, *identities))


def _failed(subject: str, error: TrtcError) -> Check:
    return Check(
        subject, "setting" if isinstance(error, InputError) else "fault", full_message(error)
    )


def _untriggered(bench: Bench) -> Bench:
    vna = bench.settings.vna.model_copy(update={"trigger": "software"})
    return replace(bench, settings=bench.settings.model_copy(update={"vna": vna}))


def _codes(bench: Bench, controller: SurfaceCapabilities) -> Check:
    try:
        table = planned_table(bench, controller)
        slot_s = slot_time_s(bench, controller) if table else math.nan
    except InputError as error:
        return _failed("codes", error)
    mode = bench.settings.codes.mode
    if (reasons := obstacles(bench, controller)) or table is None:
        found = "static patterns, one for each group: this bench cannot time-modulate."
        # With a table, it is the readings that stand in the way, which the user may not expect.
        status: Status = "setting" if mode == "time_modulated" else "warning" if table else "ok"
        return Check("codes", status, " ".join([found, *reasons]))
    slots = f"{table.slots} slots of {slot_s * 1e6:.4g} us"
    if bench.settings.codes.slots is None and table.slots < DEFAULT_SLOTS:
        slots += f" (the default {DEFAULT_SLOTS} would not fit)"
    if rests_on_geometry(bench):
        return Check(
            "codes",
            "warning",
            "time modulation only if the positions tell the channel from its conjugate, which "
            "needs a strong direct path to each user; the run will say. A VNA or a radio "
            f"(vna.capture = true) reads phase, and leaves no doubt. The table fits: {slots}",
        )
    what = f"a sample of up to {table.frames} frames" if table.sampled else "the table"
    return Check("codes", "ok", f"time modulation: {what} fits the controller; {slots}")


def _sending(
    bench: Bench, hooks: Hooks, controller: SurfaceCapabilities, analyser: Analyser
) -> Check:
    """It is never worse than a warning, since a run needs none of this."""
    capture = bench.settings.capture
    if obstacles(bench, controller):
        found = "`trtc send` will be refused, since it needs time modulation: see codes."
        return Check("sending", "warning" if capture else "ok", found)
    if capture is None:
        return Check("sending", "ok", "not tried: `trtc send` needs [capture] to receive files")
    try:
        found = try_sending(bench, hooks, controller, analyser)
    except TrtcError as error:
        return Check("sending", "warning", f"`trtc send` will fail: {full_message(error)}")
    if rests_on_geometry(bench):
        return Check("sending", "warning", f"only if the run can time-modulate; {found}")
    return Check("sending", "ok", found)


def _round_trip(bench: Bench, surface: Surface, counter: _SerialCounter) -> Check:
    """Time the setting of one pattern. The fastest try shows the link, not the computer's load."""
    settings, times_s = bench.settings.surface, []
    for _ in range(ROUND_TRIPS):
        counter.bytes, start_s = 0, time.perf_counter()
        surface.hold(np.full(settings.elements, settings.safe_state))
        times_s.append(time.perf_counter() - start_s)
    found = f"{min(times_s) * 1e3:.1f} ms to set a pattern"
    wire_s = 10 * counter.bytes / settings.baud
    pause_s = dict(settings.line or {}).get("pause_s", 0.0)
    waiting_s = min(times_s) - wire_s - pause_s
    if counter.bytes and waiting_s > USB_LATENCY_S / 2:
        return Check(
            "round trip",
            "warning",
            f"{found}, of which {waiting_s * 1e3:.0f} ms is not time on the wire. If a USB adapter "
            "is in the link, set its latency timer to 1 ms (docs/surfaces.md).",
        )
    return Check("round trip", "ok", found)


def _chains(surface: Surface) -> Iterator[Check]:
    """The controller's self-test of its shift registers, if it has one."""
    for report in surface.check_chains() if isinstance(surface, FramedSurface) else ():
        passed = report.status in ("ok", "untested")
        yield Check("shift registers", "ok" if passed else "fault", report.message)


def _receiver_name(bench: Bench) -> str:
    vna = bench.settings.vna
    is_vna = not (bench.settings.generator or vna.capture or vna.power_only)
    return "VNA" if is_vna else "instruments"


def _analyser(bench: Bench, analyser: Analyser, sweep: SweepSettings) -> Check:
    subject, identity = _receiver_name(bench), analyser.identity
    if receiver_of(analyser) is analyser and bench.settings.generator:
        missing = "no receiver takes readings: for a run, give vna.resource or vna.capture = true"
        return Check(subject, "setting", f"{identity}; {missing}")
    if math.isnan(sweep.power_dbm) or (bench.settings.vna.capture and not bench.settings.generator):
        unlimited = (
            "the source's power cannot be set or read, so vna.max_power_dbm does not limit it"
        )
        return Check(subject, "warning", f"{identity}; {unlimited}")
    settings = f"{sweep.power_dbm:g} dBm"
    if not bench.settings.vna.capture:
        settings += f", IF bandwidth {sweep.if_bandwidth_hz:g} Hz"
    return Check(subject, "ok", f"{identity}; {settings}")


def _together(bench: Bench, instruments: Instruments, sweep: SweepSettings) -> Iterator[Check]:
    """Read random patterns three times each: once just after switching, then twice settled."""
    settings = bench.settings
    tiles, position = settings.surface.tiles, instruments.positions[0]
    rng = np.random.default_rng(settings.seed)
    patterns = rng.integers(bench.cell.state_count, size=(PATTERNS, int(tiles.max()) + 1))
    instruments.visit(position)
    receiver = receiver_of(instruments.analyser)
    if settings.vna.capture or isinstance(receiver, SpectrumAnalyser):
        # The first reading includes the search for the carrier, so it is not timed.
        list(instruments.read_batch(position, [Step("doctor", 0, patterns[0, tiles])]))
    if isinstance(receiver, SpectrumAnalyser) and receiver.carrier_hz is not None:
        offset_hz = receiver.carrier_hz - settings.vna.frequency_hz
        ppm = 1e6 * offset_hz / settings.vna.frequency_hz
        yield Check("carrier", "ok", f"found {offset_hz:+.0f} Hz away, which is {ppm:+.2f} ppm")
    start_s, values = time.perf_counter(), []
    repeated = np.repeat(patterns[:, tiles], 3, axis=0)
    steps = [Step("doctor", row, states) for row, states in enumerate(repeated)]
    for reading in instruments.read_batch(position, steps):
        values.append(reading.values)
        instruments.progress("doctor", len(values), len(repeated))
    reading_s = (time.perf_counter() - start_s) / len(values)
    readings = at_working_frequency(np.array(values))
    if settings.vna.power_only:
        readings = np.abs(readings)
    fresh, second, third = readings.reshape(PATTERNS, 3, -1).transpose(1, 0, 2)
    noise = np.mean(np.abs(second - third) ** 2, axis=0) / 2
    unsettled = np.mean(np.abs(fresh - second) ** 2, axis=0) / 2
    change = third.var(axis=0, ddof=1)
    switching = [
        _switching(bench, user, change[index], noise[index], unsettled[index])
        for index, user in enumerate(position.users)
    ]
    yield from switching
    yield from (Check("readings", "warning", n) for n in getattr(instruments.reader, "notes", ()))
    if settings.vna.trigger == "external":
        try:
            reader = batch_reader(bench, instruments.surface, instruments.analyser)
            assert isinstance(reader, TriggeredReader)
            reader.check_cable()
            yield Check("trigger cable", "ok", "the controller's pulses reach the VNA")
            if all(check.status != "fault" for check in switching):
                yield _trigger_period(reader, sweep)
                reading_s = _triggered_reading_s(reader, np.tile(patterns[:, tiles], (4, 1)))
        except TrtcError as error:
            yield _failed("trigger", error)
    yield from _run_time(bench, instruments, reading_s)


def _switching(bench: Bench, user: int, change: float, noise: float, unsettled: float) -> Check:
    subject, vna = bench.settings.users[user].name, bench.settings.vna
    what = "the reading" if vna.capture else bench.settings.users[user].parameter
    unit = "dB-Hz" if vna.capture else "dB"  # A radio's level is over its own noise in 1 Hz.
    snr_db = float(power_db(change) - power_db(noise))
    if change <= CLEAR_RATIO * noise or change == 0:
        return Check(
            subject,
            "fault",
            f"switching the surface does not change {what} by "
            f"more than its noise ({power_db(noise):.0f} {unit}). Check the cables, the panel's "
            "supply and enable line, and the frequency; then raise vna.power_dbm or vna.averages.",
        )
    found = (
        f"switching changes the reading by {power_db(change):.0f} {unit}, "
        f"{snr_db:.0f} dB above its noise"
    )
    if not vna.capture and unsettled > CLEAR_RATIO * noise + 1e-4 * change:
        advice = "A reading just after switching differs from later ones: raise surface.settle_s."
    elif snr_db < LOW_SNR_DB:
        averages = advised_averages(snr_db, vna.averages)
        advice = f"Calibration needs {LOW_SNR_DB:.0f} dB: set vna.averages = {averages}."
    else:
        return Check(subject, "ok", found)
    return Check(subject, "warning", f"{found}. {advice}")


def _trigger_period(reader: TriggeredReader, sweep: SweepSettings) -> Check:
    # No VNA measures a point in less than the inverse of its IF bandwidth.
    working_s = reader.shortest_period_s(sweep.averages / sweep.if_bandwidth_hz)
    safe_s = reader.settle_s + PERIOD_STEP * (working_s - reader.settle_s)
    found = (
        f"the shortest safe period is {safe_s * 1e3:.4g} ms, and this bench uses "
        f"{reader.period_s * 1e3:.4g} ms"
    )
    advice = f"vna.trigger_period_s = {safe_s:.4g}"
    if reader.period_s < working_s:
        return Check("trigger period", "warning", f"{found}, so sweeps will fail: set {advice}.")
    if reader.failed_sweeps:
        advice = f"{reader.failed_sweeps} slow sweep(s) failed: check the cable's ground and level."
        return Check("trigger period", "warning", f"{found}. But {advice}")
    if reader.period_s > PERIOD_STEP * safe_s:
        found += f"; for faster readings, set {advice}"
    elif reader.period_s < safe_s:
        found += f", which works but leaves under {PERIOD_STEP - 1:.0%} to spare"
    return Check("trigger period", "ok", found)


def _triggered_reading_s(reader: TriggeredReader, patterns: IntArray) -> float:
    start_s = time.perf_counter()
    count = len(list(reader(patterns)))
    # A simulated controller steps without waiting, but a rehearsal should give the bench's time.
    return max((time.perf_counter() - start_s) / count, reader.reading_s)


def _run_time(bench: Bench, instruments: Instruments, reading_s: float) -> Iterator[Check]:
    positions = len(instruments.positions)
    try:
        rows = positions * len(plan_of(bench).patterns)
    except InputError as error:
        yield _failed("calibration", error)
        return
    if bench.settings.vna.capture:  # Much of a capture's time is the same for few patterns or many.
        tiles = bench.settings.surface.tiles
        start_s, batch = time.perf_counter(), plan_of(bench).patterns[:RADIO_PATTERNS, tiles]
        count = len(list(instruments.reader(batch)))
        reading_s = (time.perf_counter() - start_s) / count
    found = (
        f"{reading_s * 1e3:.1f} ms a reading, so about {rows * reading_s:.1f} s to calibrate "
        f"({rows:,} readings)"
    )
    with suppress(InputError):  # The "codes" check reports a table that does not fit.
        controller = instruments.surface.capabilities
        table = None if obstacles(bench, controller) else planned_table(bench, controller)
        patterns = table.frames * table.slots if table else bench.experiment.group_count
        steps = positions * reading_count(patterns)
        if not (table and bench.settings.vna.power_only):  # Harmonics are measured by phase.
            found += f" and {steps * reading_s:.1f} s for each measurement ({steps:,})"
    yield Check("run time", "ok", found)
