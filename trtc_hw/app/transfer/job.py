"""What `send` was asked to do, checked and planned without opening any device."""

import math
import shutil
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from trtc_hw.air.packets import FILE_HEADER_BYTES
from trtc_hw.app.bench import Bench
from trtc_hw.app.bench.experiment import CodeSettings
from trtc_hw.app.callbacks import Hooks
from trtc_hw.app.diodes import under_stricter_limits
from trtc_hw.app.hardware import is_moved
from trtc_hw.app.results.compatibility import check_made_for, with_users_of
from trtc_hw.app.results.result import Result, is_static, why_static
from trtc_hw.app.results.table_plan import limits_of, slots_for
from trtc_hw.app.sources import MOST_SAMPLES, Source
from trtc_hw.app.steps.solve import period_s_of
from trtc_hw.app.transfer.limits import Hearing, Load, TransferLimits
from trtc_hw.app.transfer.link import Link, predicted_link
from trtc_hw.app.transfer.outcome import RECEIVED_FOLDER, summarise_formats
from trtc_hw.app.transfer.packet_log import PACKETS_FILE, Payloads, digests_of, read_packet_log
from trtc_hw.app.transfer.plan import REACHABLE_SINR, TransferPlan, carried_rate
from trtc_hw.app.transfer.planning import check_packet_counts, plan_transfer
from trtc_hw.app.transfer.recording import recording_bytes
from trtc_hw.app.validation import changed
from trtc_hw.arrays import whole_number
from trtc_hw.devices import SurfaceCapabilities
from trtc_hw.errors import InputError
from trtc_hw.limits import MAX_FILE_BYTES, MAX_SLOTS
from trtc_hw.mapping.model.constellations import AUTO, constellation_names, parse_constellation
from trtc_hw.units import power_db

_COPIES = 2.4  # of a user's file on the disk: itself, and its packets in Base64
_BURSTS_WORTH_A_TEST = 4
_UNSET = {"constellation": AUTO, "slots": None}


@dataclass(frozen=True, eq=False, kw_only=True)
class Job:
    bench: Bench  # with its users in the result's order
    result: Result  # under the stricter diode limits
    hooks: Hooks
    contents: Sequence[bytes]
    codes: CodeSettings  # with only what the user has set of the slots, slot time and constellation
    optional: tuple[str, ...]  # those of the constellation and slots that no option has set
    stems: tuple[str, ...]  # of the users' files, numbered as in the bench file
    folder: Path
    record: bool
    full_samples: bool
    rated_period_s: float
    predicted: Link  # with no allowance for a radio's sampling
    finished: frozenset[int] = frozenset()  # users that have their file from before
    held: Mapping[int, Payloads]  # what other users have from before

    def file_of(self, user: int) -> Path:
        return self.folder / RECEIVED_FOLDER / f"{self.stems[user]}.bin"

    @property
    def known_controller(self) -> SurfaceCapabilities | None:
        """The one that is open already, or else the one that the result was made for."""
        surface = self.bench.surface or self.hooks.surface
        return limits_of(self.result) if surface is None else surface.capabilities

    @property
    def awaits_vna(self) -> bool:
        """Whether only the open VNA can tell the sample rate."""
        capture = self.bench.settings.capture
        return capture is not None and capture.sample_rate_hz is None

    def limits(self, controller: SurfaceCapabilities, source: Source | None) -> TransferLimits:
        """Without the `source`, the bench file stands for it. Refuses what cannot fit."""
        settings, hearing = self.bench.settings, None
        if (capture := settings.capture) is not None and (source or capture.sample_rate_hz):
            streams = capture.zeromq is not None
            hearing = Hearing(
                sample_rate_hz=source.sample_rate_hz if source else capture.sample_rate_hz or 0,
                most_samples=source.most_samples if source else MOST_SAMPLES,
                concurrent=streams or capture.concurrent,
                latency_s=capture.latency_s * streams,
                moved=is_moved(self.bench, self.hooks),
                recorded=self.record,
            )
        limits = TransferLimits(
            controller=controller,
            baud=settings.surface.baud,
            pattern_bytes=math.ceil(settings.surface.wiring_for(self.bench.cell).line_count / 8),
            tiles=len(self.result.tiles),
            hearing=hearing,
            loads=tuple(map(self._load, range(len(self.contents)))),
            codes=self.codes,
            rated_period_s=self.rated_period_s,
        )
        limits = self._fitting(limits)
        if is_static(self.result):
            why = why_static(self.result) or "the result's codes.mode is static"
            raise InputError(f"sending needs time modulation, but {why}")
        return limits

    def planned(self, limits: TransferLimits) -> TransferPlan:
        """The plan for the predicted link, if its packets and its recordings fit."""
        self.hooks.progress("plan", 0, 0)
        plan = plan_transfer(self.result, limits, self.predicted.sampled(limits.hearing))
        check_packet_counts(plan)
        place = next(
            path for path in (self.folder, *self.folder.absolute().parents) if path.exists()
        )
        if (needed := self.disk_bytes(plan)) > (free := shutil.disk_usage(place).free):
            advice = "use --no-record, or another --out" if self.record else "use another --out"
            raise InputError(
                f"the transfer would write {needed / 1e6:,.1f} MB, but the disk of {place} has "
                f"only {free / 1e6:,.1f} MB free: {advice}"
            )
        return plan

    def measures_latency(self, plan: TransferPlan) -> bool:
        """Whether a stream's default latency costs enough for a test of it. A set one is kept."""
        capture, hearing = self.bench.settings.capture, plan.limits.hearing
        if capture is None or hearing is None or hearing.moved:
            return False
        is_default = "latency_s" not in capture.model_fields_set
        return bool(is_default and hearing.latency_s and plan.times.bursts >= _BURSTS_WORTH_A_TEST)

    def disk_bytes(self, plan: TransferPlan) -> int:
        total, hearing = 0.0, plan.limits.hearing
        for user, seconds in plan.times.listened_s.items() if hearing else ():
            assert hearing is not None
            air = plan.formats[self.result.experiment.groups[user]]
            total += _COPIES * len(self.contents[air.group])
            if self.record:
                rate_hz = hearing.sample_rate_hz
                total += recording_bytes(air, rate_hz, float(seconds), self.full_samples)
        return math.ceil(total)

    def forecast(self, plan: TransferPlan) -> dict[str, Any]:
        """The choice and its figures if no packet is lost, under the names of a transfer's."""
        choice, times, groups = plan.choice, plan.times, self.result.experiment.groups
        users, loads, hearing = self.bench.settings.users, plan.limits.loads, plan.limits.hearing
        unserved = [k for load in loads for k in load.users if choice.sinr[k] < REACHABLE_SINR]
        bits = 8 * sum(
            min(len(content), load.stream_bytes - FILE_HEADER_BYTES * (not load.payload_bytes))
            for content, load in zip(self.contents, loads, strict=True)
            if load.users and not set(load.users) & set(unserved)
        )
        return {
            "simulated": self.result.simulated or self.bench.settings.simulated,
            "controller": plan.limits.controller.identity,
            "goodput_bit_s": bits / float(times.air_s),
            "wall_goodput_bit_s": bits / float(times.wall_s),
            "carried_bit_s": carried_rate(choice.constellations, groups, choice.sinr)
            / choice.symbol_s,
            "air_time_s": float(times.air_s),
            "wall_time_s": float(times.wall_s),
            "latency_time_s": float(times.bursts) * (hearing.latency_s if hearing else 0.0),
            "measures_latency": self.measures_latency(plan),
            "bursts": int(times.bursts),
            "disk_bytes": self.disk_bytes(plan),
            "whole_table": choice.whole_table,
            **summarise_formats(plan.formats, choice.constellations),
            "users": [
                {
                    "name": user.name,
                    "group": user.group,
                    "predicted_sinr_db": float(power_db(sinr)) if sinr > 1e-20 else None,
                }
                for user, sinr in zip(users, choice.sinr, strict=True)
            ],
            "findings": [
                *(f"{users[k].name} is predicted to be out of reach." for k in unserved),
                *self.notes_on(plan),
            ],
        }

    def notes_on(self, plan: TransferPlan) -> list[str]:
        """What the user's settings have done to the plan, where that may be a surprise."""
        notes, asked, used = [], self.codes, plan.limits.codes
        board, choice = plan.limits.controller.identity, plan.choice
        if asked.constellation != used.constellation:
            names = constellation_names(asked.constellation, len(self.contents))
            notes.append(
                f"codes.constellation asks for {' x '.join(names)}, whose table {board} cannot "
                f"hold, so the sender chose {' x '.join(choice.constellations)}."
            )
        if asked.slots != used.slots:
            notes.append(
                f"codes.slots asks for {asked.slots} slots, which are too many for {board} or for "
                f"one capture, so the sender chose {choice.slots}."
            )
        if self.codes.slot_s is None and (least_s := plan.limits.diodes_slot_s(plan.choice.slots)):
            notes.append(
                f"The diodes' limits count slots, so the slots last at least {least_s * 1e6:.4g} "
                "us, and no cell switches faster than in a run. Set codes.slot_s if the diodes "
                "allow shorter slots."
            )
        return notes

    def _fitting(self, limits: TransferLimits) -> TransferLimits:
        """A setting that is meant for `run` too gives way if it cannot be sent. An option stays."""
        try:
            limits.slot_choices()
        except InputError:
            for keys in (self.optional[:1], self.optional[1:], self.optional):
                codes = limits.codes.model_copy(update={key: _UNSET[key] for key in keys})
                with suppress(InputError):
                    (freer := replace(limits, codes=codes)).slot_choices()
                    return freer
            raise
        return limits

    def _load(self, group: int) -> Load:
        users = np.flatnonzero(self.result.experiment.groups == group).tolist()
        lacking = tuple(user for user in users if user not in self.finished)
        size = (FILE_HEADER_BYTES + len(self.contents[group])) * bool(lacking)
        held = [self.held.get(user, {}) for user in lacking]
        if not any(held):
            return Load(size, lacking)
        payload = len(next(each for own in held for each in own.values()))
        missing = sum(any(n not in own for own in held) for n in range(math.ceil(size / payload)))
        return Load(missing * payload, lacking, payload)


def job_of(
    bench: Bench,
    result: Result,
    files: Sequence[str | Path | bytes],
    folder: Path,
    hooks: Hooks,
    *,
    constellation: str | None,
    slots: int | None,
    record: bool,
    full_samples: bool,
    resume: bool,
) -> Job:
    contents = _contents(files, bench.experiment.group_count)
    check_made_for(result, bench)
    listed, bench = bench.settings.users, with_users_of(result, bench)
    if not np.array_equal(result.experiment.groups, bench.experiment.groups):
        raise InputError(
            f"the result has its users in the groups {result.experiment.groups.tolist()}, "
            f"but {bench.path} has them in {bench.experiment.groups.tolist()}"
        )
    stricter = under_stricter_limits(result, bench)
    if dict(stricter.experiment.codes) != dict(result.experiment.codes):
        stricter = replace(stricter, codes=None, measurement=None)
    job = Job(
        bench=bench,
        result=stricter,
        hooks=hooks,
        contents=contents,
        codes=_as_set(stricter, bench, constellation, slots),
        optional=("constellation",) * (constellation is None) + ("slots",) * (slots is None),
        stems=tuple(f"user_{listed.index(user)}" for user in bench.settings.users),
        folder=folder,
        record=record,
        full_samples=full_samples,
        rated_period_s=period_s_of(result),
        predicted=predicted_link(result),
        held={},
    )
    return _resumed(job) if resume else job


def _as_set(
    result: Result, bench: Bench, constellation: str | None, slots: int | None
) -> CodeSettings:
    """An option comes before the bench file. The result's slots count if they were set too."""
    mine, theirs = bench.settings.codes, result.experiment.codes
    wanted = mine.constellation if "constellation" in mine.model_fields_set else AUTO
    wanted = wanted if constellation is None else parse_constellation(constellation)
    if wanted != AUTO:
        constellation_names(wanted, result.experiment.group_count)
    if slots is not None:
        whole_number("slots", slots, 2, MAX_SLOTS)
    elif "slots" in mine.model_fields_set:
        slots = mine.slots
    else:
        slots = theirs.slots
    if result.beams is not None and result.beams.given:  # Their power limit depends on the slots.
        slots = slots or slots_for(result)
    return changed(theirs, constellation=wanted).model_copy(
        update={"slots": slots, "slot_s": mine.slot_s}
    )


def _resumed(job: Job) -> Job:
    if job.bench.settings.capture is None:
        raise InputError(
            f"{job.bench.path} has no [capture], so nothing tells what is missing: send again "
            "without --resume"
        )
    path, groups = job.folder / PACKETS_FILE, job.result.experiment.groups
    log = read_packet_log(path) if path.exists() else None
    finished = {k for k in range(len(groups)) if job.file_of(k).exists()}
    if (log is not None and log.digests != digests_of(job.contents)) or any(
        _read(job.file_of(k)) != job.contents[groups[k]] for k in finished
    ):
        raise InputError(
            f"the transfer in {job.folder} was of other files: give the same ones in the same "
            "order, or start a new transfer"
        )
    if len(finished) == len(groups):
        raise InputError(f"every user has its file in {job.folder}, so there is nothing to resume")
    stored = {} if log is None else log.payloads
    held = {k: stored.get(stem, {}) for k, stem in enumerate(job.stems) if k not in finished}
    return replace(job, finished=frozenset(finished), held=held)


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
