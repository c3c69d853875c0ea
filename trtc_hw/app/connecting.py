"""The one way to open a bench for work that has a folder: its devices, journal and record."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from trtc_hw.app.bench import Bench
from trtc_hw.app.bench.experiment import Experiment
from trtc_hw.app.callbacks import (
    CallbackAnalyser,
    Hooks,
)
from trtc_hw.app.generator import as_read_by
from trtc_hw.app.hardware import (
    SurfaceCheck,
    accept,
    analyser_of,
    check_can_read,
    has_analyser,
    instruments_of,
    is_simulated,
    surface_of,
    tracing,
)
from trtc_hw.app.results.journal import open_journal, read_journal
from trtc_hw.app.results.run_folder import (
    BENCH_FILE,
    EARLIER_BENCH_FILE,
    JOURNAL_FILE,
    SWEEPS_FOLDER,
    TRACE_FILE,
    RunFolder,
    unused_path,
)
from trtc_hw.calibration.acquire.instruments import Instruments, Reading, Record
from trtc_hw.devices import Analyser, Surface, SurfaceCapabilities, SweepSettings
from trtc_hw.drivers.files import Sweep, read_text, touchstone_suffix, write_touchstone
from trtc_hw.drivers.files.writing import write_atomically
from trtc_hw.errors import InputError


@dataclass(frozen=True, kw_only=True)
class OpenBench:
    bench: Bench
    hooks: Hooks
    surface: Surface
    analyser: Analyser | None  # None only if `connect` was told that none is needed
    experiment: Experiment  # the bench file's, with what the devices said of themselves
    folder: RunFolder
    journal: list[Reading]  # what a stopped run had read, if `connect` was told to load it
    record: Record
    notes: list[str]  # findings about the devices; complete once they are closed

    @cached_property
    def instruments(self) -> Instruments:
        """Set up on first use, since work that takes no reading must not be refused for them."""
        assert self.analyser is not None
        return instruments_of(self.bench, self.hooks, self.surface, self.analyser, self.record)


@contextmanager
def connect(
    bench: Bench,
    folder: RunFolder,
    hooks: Hooks,
    trace: bool,
    check: SurfaceCheck = accept,
    *,
    needs_analyser: bool = True,
    loads_journal: bool = True,
) -> Iterator[OpenBench]:
    """Open the devices, and record them. `check` may refuse the controller before RF is on."""
    journal_path, notes = folder.path / JOURNAL_FILE, list[str]()
    if "devices" not in folder.record:
        _note_settings(folder, bench, hooks)
        folder.note(simulated=bench.settings.simulated)
        write_atomically(journal_path, "")

    def check_all(controller: SurfaceCapabilities) -> None:
        check(controller)
        if needs_analyser:
            check_can_read(bench, controller)

    with ExitStack() as stack:
        tracer = stack.enter_context(tracing(folder.path / TRACE_FILE if trace else None))
        surface = stack.enter_context(surface_of(bench, tracer, hooks, check_all))
        devices, analyser, sweep = {"surface": surface.capabilities.identity}, None, None
        if needs_analyser or has_analyser(bench, hooks) or bench.settings.generator:
            analyser, sweep = stack.enter_context(analyser_of(bench, hooks, tracer, notes.append))
            devices["vna"] = analyser.identity
        if folder.record.get("devices", devices) != devices:
            raise InputError(
                f"the run in {folder.path} began on {folder.record['devices']}, "
                f"but the devices are now {devices}: start a new run"
            )
        if "devices" in folder.record:
            _note_settings(folder, bench, hooks)
        bench = as_read_by(bench, analyser)
        simulated = is_simulated(bench, *devices.values())
        found = {
            "controller": surface.capabilities,
            "analyser": devices.get("vna"),
            "simulated": simulated,
        }
        experiment = bench.experiment.model_copy(update=found)
        folder.note(
            simulated=simulated,
            devices=devices,
            vna_settings=sweep and _read_back(sweep),
            experiment=experiment.model_dump(mode="json"),
        )
        record = stack.enter_context(open_journal(journal_path, simulated=simulated))
        if sweep and sweep.points > 1 and not isinstance(analyser, CallbackAnalyser):
            record = _also_as_touchstone(record, bench, folder.path / SWEEPS_FOLDER, simulated)
        opened = OpenBench(
            bench=bench,
            hooks=hooks,
            surface=surface,
            analyser=analyser,
            experiment=experiment,
            folder=folder,
            journal=read_journal(journal_path) if loads_journal else [],
            record=record,
            notes=notes,
        )
        yield opened
        if "instruments" in vars(opened):
            notes += getattr(opened.instruments.reader, "notes", ())


def _read_back(sweep: SweepSettings) -> dict[str, object]:
    return asdict(sweep) | {"power_dbm": None if np.isnan(sweep.power_dbm) else sweep.power_dbm}


def _note_settings(folder: RunFolder, bench: Bench, hooks: Hooks) -> None:
    """Record the bench file in use. One that served before a resume is kept beside it."""
    path, settings = folder.path / BENCH_FILE, bench.settings.model_dump(mode="json")
    if "devices" in folder.record and folder.record["bench"] != settings:
        if path.exists() and (earlier := read_text(path)) != bench.text:
            write_atomically(unused_path(folder.path / EARLIER_BENCH_FILE), earlier)
        folder.record["resumed"][-1]["earlier_bench"] = folder.record["bench"]
    write_atomically(path, bench.text)
    transmission = bench.cell.transmission
    folder.note(
        seed=bench.settings.seed,
        bench=settings,
        cell={
            "re": transmission.real.tolist(),
            "im": transmission.imag.tolist(),
            "bias": bench.cell.bias.tolist(),
        },
        hooks=[
            name for name, hook in vars(hooks).items() if hook is not None and name != "progress"
        ],
    )


def _also_as_touchstone(record: Record, bench: Bench, folder: Path, simulated: bool) -> Record:
    users, frequencies_hz = bench.settings.users, bench.sweep.frequencies_hz

    def record_both(reading: Reading) -> None:
        record(reading)
        parameters = [users[user].parameter for user in reading.users]
        sweep = Sweep(frequencies_hz, dict(zip(parameters, reading.values, strict=True)))
        whose = f"-user{reading.users[0]}" if len(reading.users) < len(users) else ""
        name = (
            f"{reading.stage.replace(' ', '-')}{whose}-{reading.row:05}{touchstone_suffix(sweep)}"
        )
        comment = "SIMULATED\n" * simulated + f"states: {' '.join(map(str, reading.states))}"
        write_touchstone(unused_path(folder / name), sweep, comment=comment)

    return record_both
