"""`send`: one file to each group, on a bench."""

import json
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from trtc_hw.air import Packet, Reception, split_file
from trtc_hw.app.bench import Bench, load_bench
from trtc_hw.app.callbacks import NO_HOOKS, Hooks
from trtc_hw.app.diodes import under_stricter_limits
from trtc_hw.app.results.compatibility import check_made_for, with_users_of
from trtc_hw.app.results.result import Result
from trtc_hw.app.results.run_folder import REPORT_FILE, check_unused, open_run_folder
from trtc_hw.app.transfer.bursts import Listener, Transmitter, broadcast, deliver
from trtc_hw.app.transfer.outcome import RECEIVED_FOLDER, Delivery, Transfer, summarise_transfer
from trtc_hw.app.transfer.plan import (
    REACHABLE_SINR,
    TransferPlan,
    plan_link,
)
from trtc_hw.app.transfer.report import write_transfer_report
from trtc_hw.app.transfer.settings import SETTINGS_FILE, settings_table
from trtc_hw.app.transfer.signals import save_signals
from trtc_hw.app.transfer.station import Station, open_station
from trtc_hw.app.validation import changed
from trtc_hw.arrays import FloatArray, whole_number
from trtc_hw.drivers.capture.recordings import Recorder
from trtc_hw.drivers.files.writing import write_atomically
from trtc_hw.errors import InputError
from trtc_hw.limits import MAX_FILE_BYTES, MAX_SLOTS
from trtc_hw.mapping.model.constellations import AUTO, constellation_names, parse_constellation
from trtc_hw.units import power_db

CAPTURES_FOLDER = "captures"
DEFAULT_TRIES = 5
_TEST_TRIES = 2


def send(
    bench: str | Path | Bench,
    result: Result,
    files: Sequence[str | Path | bytes],
    out: str | Path,
    *,
    constellation: str | None = None,
    slots: int | None = None,
    tries: int = DEFAULT_TRIES,
    record: bool = True,
    step: bool = True,
    trace: bool = False,
    report: bool = True,
    hooks: Hooks = NO_HOOKS,
) -> Transfer:
    """Send `files`, a path or bytes for each group, and receive them as the bench's [capture] says.

    Each user that got its whole file has a copy in `out`/received. `constellation` and `slots`
    override the automatic choice. A packet is sent up to `tries` times. `record` keeps the samples
    as SigMF, and `step` measures the stepped SINR if `result` does not hold it for these frames.
    A missing file is no exception: see `complete` and each user's `problem` in what is returned.
    """
    loaded = load_bench(bench)
    contents = _contents(files, loaded.experiment.group_count)
    whole_number("tries", tries, 1)
    if slots is not None:
        whole_number("slots", slots, 2, MAX_SLOTS)
    wanted = AUTO if constellation is None else parse_constellation(constellation)
    if wanted != AUTO:
        constellation_names(wanted, len(contents))
    check_made_for(result, loaded)
    _check_groups(result, with_users_of(result, loaded))
    result = _within_diode_limits(result, loaded)
    with open_run_folder(out, "send") as folder:
        _check_empty(folder.path)
        with open_station(
            loaded, result, folder, hooks, trace, slots=slots, constellation=wanted
        ) as station:
            hooks.progress("plan", 0, 0)
            predicted, plan = _planned(station, result, contents)
            packets = [split_file(*pair) for pair in zip(contents, plan.formats, strict=True)]
            settings = json.dumps(settings_table(plan.formats))
            write_atomically(folder.path / SETTINGS_FILE, settings + "\n")

            transmitter, start_s = Transmitter(station.opened.surface, plan), time.perf_counter()
            with _listeners(station, plan, packets, folder.path if record else None) as listeners:
                _transmit(station, transmitter, packets, listeners, tries, "send")
            wall_time_s = time.perf_counter() - start_s + sum(each.unwaited_s for each in listeners)
            users = [
                _delivery(station, each, contents, folder.path, float(predicted[each.user]))
                for each in listeners
            ]
            stepped = station.stepped_sinr(result, plan, measure=step) if users else None
        if stepped is not None:
            users = [replace(user, stepped_sinr=float(stepped[k])) for k, user in enumerate(users)]
        transfer = Transfer(
            formats=tuple(plan.formats),
            users=tuple(users),
            simulated=station.simulated,
            constellations=plan.mapped.constellations,
            bursts=transmitter.bursts,
            air_time_s=transmitter.air_time_s,
            wall_time_s=wall_time_s,
            carried_rate=plan.mapped.coder.carried_rate,
            notes=tuple(station.opened.notes),
        )
        save_signals(transfer, folder.path)
        folder.note(summary=summarise_transfer(transfer))
        if report:
            hooks.progress("report", 0, 0)
            write_transfer_report(transfer, folder.path / REPORT_FILE)
    return transfer


def _contents(files: Sequence[str | Path | bytes], groups: int) -> list[bytes]:
    if isinstance(files, str | bytes | Path):
        files = [files]
    if len(files) != groups:
        raise InputError(
            f"the bench has {groups} group(s), but {len(files)} file(s) were given: "
            "give one file for each group"
        )
    return [file if isinstance(file, bytes) else _read(Path(file)) for file in files]


def _read(path: Path) -> bytes:
    try:
        if path.stat().st_size > MAX_FILE_BYTES:
            raise InputError(f"{path} has more than {MAX_FILE_BYTES:,} bytes: split it")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error


def _check_groups(result: Result, bench: Bench) -> None:
    if not np.array_equal(result.experiment.groups, bench.experiment.groups):
        raise InputError(
            f"the result has its users in the groups {result.experiment.groups.tolist()}, "
            f"but {bench.path} has them in {bench.experiment.groups.tolist()}"
        )


def _within_diode_limits(result: Result, bench: Bench) -> Result:
    """`result` under the stricter of its own and the bench file's diode limits."""
    stricter = under_stricter_limits(result, bench).experiment.codes
    if dict(stricter) == dict(result.experiment.codes):
        return result
    if result.codes is not None and not result.codes.static:
        stricter = changed(stricter, slots=result.codes.states.shape[2])
    experiment = changed(result.experiment, codes=stricter)
    return replace(result, experiment=experiment, codes=None, measurement=None)


def _check_empty(folder: Path) -> None:
    for name in (RECEIVED_FOLDER, CAPTURES_FOLDER, SETTINGS_FILE):
        check_unused(folder / name)


def _planned(
    station: Station, result: Result, contents: Sequence[bytes]
) -> tuple[FloatArray, TransferPlan]:
    """Each user's predicted SINR, and the plan, lowered to what a test burst shows."""
    limits = station.limits
    plan = plan_link(result, limits)
    noise_w = plan.mapped.problem.noise_w
    if limits.source is None:
        return plan.sinr, plan
    live = _tested(station, plan, contents)
    if not plan.suits(live):
        station.opened.notes.append(
            "A test burst showed a much lower SINR than predicted, so the link was planned again. "
            "Check the result's noise_dbm, and that its calibration still holds."
        )
        plan = plan_link(result, limits, plan.noise_behind(live))
        live = _tested(station, plan, contents)
    predicted = plan.mapped.sinr(noise_w / plan.periods)
    return predicted, plan.lowered_to(live)


def _tested(station: Station, plan: TransferPlan, contents: Sequence[bytes]) -> FloatArray:
    """Each user's live SINR in its file's first packet, or the expected one if it hears nothing."""
    packets = [split_file(*pair)[:1] for pair in zip(contents, plan.formats, strict=True)]
    with _listeners(station, plan, packets, None) as listeners:
        _transmit(
            station,
            Transmitter(station.opened.surface, plan),
            packets,
            listeners,
            _TEST_TRIES,
            "test",
        )
    return np.array([each.reception.sinr or plan.sinr[each.user] for each in listeners])


@contextmanager
def _listeners(
    station: Station, plan: TransferPlan, packets: Sequence[Sequence[Packet]], folder: Path | None
) -> Iterator[list[Listener]]:
    """One for each user, if there is a source of samples. With a `folder`, they record."""
    source, settings, listeners = station.limits.source, station.opened.bench.settings, []
    with ExitStack() as stack:
        for index, user in enumerate(settings.users if source is not None else ()):
            air = plan.formats[user.group]
            listeners.append(Listener(index, Reception(air, len(packets[user.group]))))
            if folder is not None and source is not None:
                recorder = Recorder(
                    folder / CAPTURES_FOLDER / station.file_stems[index],
                    source.sample_rate_hz,
                    settings.vna.frequency_hz,
                    {
                        "air": settings_table([air]),
                        "user": user.name,
                        "simulated": station.simulated,
                    },
                )
                listeners[-1].record = stack.enter_context(closing(recorder)).append
        yield listeners


def _transmit(
    station: Station,
    transmitter: Transmitter,
    packets: Sequence[Sequence[Packet]],
    listeners: Sequence[Listener],
    tries: int,
    stage: str,
) -> None:
    progress, source = station.opened.hooks.progress, station.limits.source
    if source is None:
        broadcast(transmitter, packets, partial(progress, stage))
        return
    counts = [len(packets[each.reception.air.group]) for each in listeners]

    def advance() -> None:
        done = (
            count if each.given_up else min(count, len(each.reception.payloads))
            for each, count in zip(listeners, counts, strict=True)
        )
        progress(stage, sum(done), sum(counts))

    advance()
    for users in station.visits():
        deliver(transmitter, source, packets, [listeners[user] for user in users], tries, advance)


def _delivery(
    station: Station, listener: Listener, contents: Sequence[bytes], folder: Path, predicted: float
) -> Delivery:
    """Write the user's file, if it is whole."""
    reception = listener.reception
    path = folder / RECEIVED_FOLDER / f"{station.file_stems[listener.user]}.bin"
    content, problem = reception.content, reception.problem
    if content is not None and content != contents[reception.air.group]:
        problem = "it received another file than was sent: check that the samples are new"
    elif content is not None:
        write_atomically(path, content)
    elif listener.short_captures:
        problem = f"{problem}; {listener.short_captures} capture(s) were shorter than asked for"
    if listener.given_up:
        problem = f"{problem}; the sender gave up after {max(listener.tries.values())} tries"
    if problem is not None and predicted == 0:
        problem += "; the calibration predicts that not even the whole panel can reach it"
    elif problem is not None and predicted < REACHABLE_SINR:
        problem += f"; its predicted SINR was only {power_db(predicted):.1f} dB"
    return Delivery(
        name=station.opened.bench.settings.users[listener.user].name,
        reception=reception,
        file=path if problem is None else None,
        problem=problem,
        air_time_s=listener.air_time_s,
        predicted_sinr=predicted,
    )
