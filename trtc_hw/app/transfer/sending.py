"""`send`: one file to each group, on a bench."""

import json
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from trtc_hw.air import Packet, Reception, split_file
from trtc_hw.app.bench import Bench, load_bench
from trtc_hw.app.callbacks import NO_HOOKS, Hooks
from trtc_hw.app.hardware import accept
from trtc_hw.app.results.result import Result
from trtc_hw.app.results.run_folder import (
    REPORT_FILE,
    RunFolder,
    check_unused,
    open_run_folder,
    unused_path,
)
from trtc_hw.app.signals import uninterrupted
from trtc_hw.app.transfer.bursts import Tally, Transmitter, broadcast, deliver
from trtc_hw.app.transfer.job import Job, job_of
from trtc_hw.app.transfer.limits import TransferLimits
from trtc_hw.app.transfer.listening import Listener, Receivers
from trtc_hw.app.transfer.outcome import RECEIVED_FOLDER, Delivery, Transfer, summarise_transfer
from trtc_hw.app.transfer.packet_log import (
    PACKETS_FILE,
    PacketLog,
    append_packets,
    digests_of,
    write_packet_log,
)
from trtc_hw.app.transfer.plan import REACHABLE_SINR, TransferPlan, carried_rate
from trtc_hw.app.transfer.probing import Prober
from trtc_hw.app.transfer.recording import CaptureRecorder
from trtc_hw.app.transfer.report import write_transfer_report
from trtc_hw.app.transfer.settings import SETTINGS_FILE, settings_table
from trtc_hw.app.transfer.signals import save_signals
from trtc_hw.app.transfer.station import Station, open_station
from trtc_hw.arrays import FloatArray, whole_number
from trtc_hw.devices import SurfaceCapabilities
from trtc_hw.drivers.files.writing import write_atomically
from trtc_hw.errors import InputError, StorageError, full_message, writing_to
from trtc_hw.units import power_db

CAPTURES_FOLDER = "captures"
DEFAULT_TRIES = 5
_STALE = 4.0  # A stepped SINR this many times below the predicted one is no chance.

Announce = Callable[[dict[str, Any]], None]


def plan_send(
    bench: str | Path | Bench,
    result: Result,
    files: Sequence[str | Path | bytes],
    out: str | Path = ".",
    *,
    constellation: str | None = None,
    slots: int | None = None,
    record: bool = True,
    full_samples: bool = False,
    resume: bool = False,
    hooks: Hooks = NO_HOOKS,
) -> dict[str, Any]:
    """What `send` would choose, and the time and disk space that it would take, as JSON values.

    This opens no device, runs no callback and writes nothing.
    """
    job = job_of(
        *(load_bench(bench), result, files, Path(out), hooks),
        constellation=constellation,
        slots=slots,
        record=record,
        full_samples=full_samples,
        resume=resume,
    )
    if (controller := job.known_controller) is None:
        raise InputError(
            "the result does not say which controller it is for, and a dry run opens none: "
            "name the board with `trtc map --board`"
        )
    if job.awaits_vna:
        raise InputError("a dry run cannot ask the VNA for its rate: set capture.sample_rate_hz")
    return job.forecast(job.planned(job.limits(controller, None)))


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
    full_samples: bool = False,
    step: bool = True,
    trace: bool = False,
    report: bool = True,
    resume: bool = False,
    announce: Announce = accept,
    hooks: Hooks = NO_HOOKS,
) -> Transfer:
    """Send `files`, a path or bytes for each group, and receive them as the bench's [capture] says.

    Each user that got its whole file has a copy in `out`/received. `constellation` and `slots`
    override the automatic choice. A packet is sent up to `tries` times. `record` keeps the samples
    as SigMF, in a narrow band unless `full_samples`, and `step` measures the stepped SINR.
    `resume` sends only what `out` lacks. `announce` is given what `plan_send` would return, before
    the bench is touched and whenever the plan changes.
    A missing file is no exception: see `complete` and each user's `problem` in what is returned.
    """
    whole_number("tries", tries, 1)
    job = job_of(
        *(load_bench(bench), result, files, Path(out), hooks),
        constellation=constellation,
        slots=slots,
        record=record,
        full_samples=full_samples,
        resume=resume,
    )
    sender = _Sender(job, tries, announce)
    if (controller := job.known_controller) is not None:
        try:
            sender.plan_for(controller)
        except InputError as error:
            if controller.identity in str(error):
                error.add_note(
                    "No port was opened. If the bench now has another controller, name it with "
                    "`trtc map --board`."
                )
            raise
    with open_run_folder(out, "send", resume=resume) as folder:
        for name in (
            () if resume else (RECEIVED_FOLDER, CAPTURES_FOLDER, SETTINGS_FILE, PACKETS_FILE)
        ):
            check_unused(folder.path / name)
        try:
            # The bench is made safe first. The captures that are left are decoded after that.
            with (
                ThreadPoolExecutor(1) as decoder,
                open_station(
                    job.bench, job.result, folder, hooks, trace, sender.plan_for
                ) as station,
            ):
                sender.run(station, decoder, step)
        except BaseException as error:
            if sender.has_begun:
                with uninterrupted(), suppress(StorageError):
                    transfer = sender.finish(folder, report, full_message(error).split("\n")[0])
                    if transfer.users and not transfer.complete:
                        error.add_note(f"To send only what is missing, use --out {out} --resume.")
            raise
        return sender.finish(folder, report)


class _Sender:
    """A transfer as far as it has got, so that it can be reported however it ends."""

    def __init__(self, job: Job, tries: int, announce: Announce) -> None:
        self._job, self._tries, self._announce = job, tries, announce
        self._plan: TransferPlan | None = None
        self._station: Station | None = None
        self._listeners: dict[int, Listener] = {}
        self._written: set[int] = set()
        self._doubts: dict[int, str] = {}
        self._stepped: FloatArray | None = None
        self._tally, self._notes, self._logs = Tally(), list[str](), True

    @property
    def has_begun(self) -> bool:
        return self._station is not None and self._plan is not None

    def plan_for(self, controller: SurfaceCapabilities) -> None:
        limits = self._job.limits(controller, None)
        if not self._job.awaits_vna and not self._is_planned(limits):
            self._adopt(self._job.planned(limits))

    def run(self, station: Station, decoder: ThreadPoolExecutor, step: bool) -> None:
        job, self._station = self._job, station
        surface, source = station.opened.surface, station.source
        if not self._is_planned(limits := job.limits(surface.capabilities, source)):
            with station.source_off():
                self._adopt(job.planned(limits))
        plan, transmitter = self._plan, Transmitter(surface)
        assert plan is not None
        if source is None or limits.hearing is None:
            progress = partial(job.hooks.progress, "send")
            broadcast(transmitter, plan, self._packets(plan), self._tally, progress)
            return
        self._start_log()
        receivers = Receivers(decoder, source, limits.hearing.latency_s)
        link = job.predicted.sampled(limits.hearing)
        prober = Prober(station, transmitter, receivers)
        tested = prober.tested(job.result, plan, link)
        self._notes += tested.notes
        self._doubts = dict(tested.doubts)
        self._adopt(plan := tested.plan)
        if job.measures_latency(plan) and not tested.doubts:
            prober.measure_latency(plan)

        files = self._packets(plan)
        lacking = [user for load in limits.loads for user in load.users]
        self._listeners = {user: self._listener(station, plan, files, user) for user in lacking}
        self._tally.wall_time_s = transmitter.time_spent_on(plan)
        self._advance()
        for users in station.visits(lacking):
            heard = [self._listeners[user] for user in users]
            deliver(
                transmitter, receivers, plan, files, heard, self._tries, self._tally, self._advance
            )
        if step:
            noise_w = job.predicted.noise_w(plan.choice.symbol_s)
            self._stepped = station.stepped_sinr(job.result, plan.mapped, noise_w)

    def finish(self, folder: RunFolder, report: bool, stopped_by: str | None = None) -> Transfer:
        job, plan, station = self._job, self._plan, self._station
        assert plan is not None and station is not None
        names, choice = [user.name for user in job.bench.settings.users], plan.choice
        for user, each in self._listeners.items():
            self._notes += [f"{names[user]}: {note}" for note in each.reception.notes]
            if each.recorder is not None:
                each.recorder.close()
                if each.recorder.problem:
                    self._notes.append(f"{names[user]}: {each.recorder.problem}")
        link = job.predicted.sampled(plan.limits.hearing)
        predicted = link.sinr(plan.mapped.gains, np.array([choice.symbol_s]))[:, 0]
        users, sinr = [], predicted
        if station.source is not None:
            users = [self._delivery(plan, k, predicted[k], stopped_by) for k in range(len(names))]
            sinr = np.array([user.live_sinr or 0.0 for user in users])
        if self._stepped is not None and (stale := _STALE * self._stepped < predicted).any():
            self._notes.append(
                f"The stepped SINR of {', '.join(np.array(names)[stale])} is far below the "
                "predicted one, so the panel or the users have probably changed since the "
                "calibration, or its readings are too noisy. Calibrate again."
            )
        if stopped_by is not None:
            self._notes.append(f"The transfer was stopped: {stopped_by}")
        transfer = Transfer(
            formats=tuple(plan.formats),
            users=tuple(users),
            simulated=station.simulated,
            constellations=choice.constellations,
            bursts=self._tally.bursts,
            air_time_s=self._tally.air_time_s,
            wall_time_s=self._tally.wall_time_s,
            carried_rate=carried_rate(choice.constellations, job.result.experiment.groups, sinr),
            notes=(*self._notes, *job.notes_on(plan), *station.opened.notes),
        )
        if transfer.complete:
            with writing_to(log := folder.path / PACKETS_FILE):
                log.unlink(missing_ok=True)
        folder.note(summary=summarise_transfer(transfer))
        save_signals(transfer, folder.path)
        if report:
            if stopped_by is None:
                job.hooks.progress("report", 0, 0)
            write_transfer_report(transfer, folder.path / REPORT_FILE)
        return transfer

    def _is_planned(self, limits: TransferLimits) -> bool:
        return self._plan is not None and self._plan.limits == limits

    def _adopt(self, plan: TransferPlan) -> None:
        before, self._plan = self._plan, plan
        if before is None or settings_table(before.formats) != settings_table(plan.formats):
            self._announce(self._job.forecast(plan))

    def _packets(self, plan: TransferPlan) -> list[list[Packet]]:
        """Write the settings, and split each file. A group that has its file gets an empty one."""
        path, text = self._job.folder / SETTINGS_FILE, json.dumps(settings_table(plan.formats))
        if path.exists():
            with writing_to(path):
                path.rename(unused_path(path.with_suffix(".earlier.json")))
        write_atomically(path, text + "\n")
        groups = zip(self._job.contents, plan.limits.loads, plan.formats, strict=True)
        return [split_file(content if load.users else b"", air) for content, load, air in groups]

    def _start_log(self) -> None:
        job = self._job
        held = {job.stems[user]: payloads for user, payloads in job.held.items()}
        write_packet_log(job.folder / PACKETS_FILE, PacketLog(digests_of(job.contents), held))

    def _listener(
        self, station: Station, plan: TransferPlan, files: Sequence[Sequence[Packet]], user: int
    ) -> Listener:
        job, settings = self._job, self._job.bench.settings
        group = settings.users[user].group
        air, file = plan.formats[group], files[group]
        before = job.held.get(user, {})
        held = {
            each.number: each.payload for each in file if before.get(each.number) == each.payload
        }
        listener = Listener(user, Reception(air, len(file), plan.formats), file, held, self._keep)
        listener.doubted = user in self._doubts
        if job.record and station.source is not None:
            path = unused_path(job.folder / CAPTURES_FOLDER / f"{job.stems[user]}.sigmf-data")
            fields = {"user": settings.users[user].name, "simulated": station.simulated}
            rate_hz, frequency_hz = station.source.sample_rate_hz, settings.vna.frequency_hz
            listener.recorder = CaptureRecorder(
                path.with_suffix(""), air, rate_hz, frequency_hz, fields, job.full_samples
            )
        self._keep(listener, {})
        return listener

    def _keep(self, listener: Listener, new: Mapping[int, bytes]) -> None:
        """Write the user's file as soon as it is whole, and until then its new packets."""
        job, user, content = self._job, listener.user, listener.reception.content
        if content is not None and user not in self._written:
            write_atomically(job.file_of(user), content)
            self._written.add(user)
        elif new and self._logs:
            try:
                append_packets(job.folder / PACKETS_FILE, job.stems[user], new)
            except StorageError as error:
                self._logs = False
                self._notes.append(f"Later packets were not kept for a resume: {error}")

    def _advance(self) -> None:
        listeners = self._listeners.values()
        done = sum(len(each.file if each.given_up_after else each.payloads) for each in listeners)
        self._job.hooks.progress("send", done, sum(len(each.file) for each in listeners))

    def _delivery(
        self, plan: TransferPlan, user: int, predicted: float, stopped_by: str | None
    ) -> Delivery:
        job, listener = self._job, self._listeners.get(user)
        air = plan.formats[job.result.experiment.groups[user]]
        has_file = user in job.finished or user in self._written
        problem = None
        if not has_file:
            problem = self._problem(plan, listener, predicted, stopped_by is not None)
        return Delivery(
            name=job.bench.settings.users[user].name,
            reception=listener.reception if listener else Reception(air, 0 if has_file else None),
            file=job.file_of(user) if has_file else None,
            problem=problem,
            air_time_s=listener.air_time_s if listener else None,
            predicted_sinr=float(predicted) if user in plan.mapped.users else 0.0,
            stepped_sinr=None if self._stepped is None else float(self._stepped[user]),
            earlier_bytes=sum(map(len, job.held.get(user, {}).values())),
        )

    def _problem(
        self, plan: TransferPlan, listener: Listener | None, predicted: float, stopped: bool
    ) -> str:
        if listener is None:
            return "the transfer stopped before its first packet"
        if stopped and not listener.given_up_after:
            return (
                f"the transfer stopped when it had {len(listener.payloads):,} of "
                f"{len(listener.file):,} packets"
            )
        parts = [listener.reception.problem or "its file could not be written"]
        if listener.foreign_packets:
            parts = ["it received another file than was sent: check that the samples are new"]
        if listener.short_captures:
            parts.append(f"{listener.short_captures} capture(s) were shorter than asked for")
        if listener.user in self._doubts:
            parts.append(self._doubts[listener.user])
        tries = listener.given_up_after
        parts.append(f"the sender gave up after {tries} {'try' if tries == 1 else 'tries'}")
        if listener.user not in plan.mapped.users:
            parts.append("the calibration predicts that not even the whole panel can reach it")
        elif predicted < REACHABLE_SINR:
            parts.append(f"its predicted SINR was only {power_db(predicted):.1f} dB")
        return "; ".join(parts)
