"""A scan from start to end: its plan, its bench, and the files in its folder."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from trtc_hw.app.aperture import user_index
from trtc_hw.app.bench import Bench, load_bench
from trtc_hw.app.callbacks import NO_HOOKS, Hooks
from trtc_hw.app.connecting import OpenBench, connect
from trtc_hw.app.hardware import check_devices, positioner_of
from trtc_hw.app.results.compatibility import check_same_settings
from trtc_hw.app.results.journal import journal_readings
from trtc_hw.app.results.result import Result
from trtc_hw.app.results.run_folder import (
    JOURNAL_FILE,
    REPORT_FILE,
    SCAN_FILE,
    SCAN_LOG_FILE,
    RunFolder,
    open_run_folder,
)
from trtc_hw.app.scans.angles import Angles
from trtc_hw.app.scans.log import write_scan_log
from trtc_hw.app.scans.outcome import Reference, Scan, load_scan, save_scan
from trtc_hw.app.scans.patterns import PatternSource
from trtc_hw.app.scans.plan import Plan, check_reads_phase, plan_scan
from trtc_hw.app.scans.reading import ScanReader
from trtc_hw.app.scans.summary import peak_level_db, summarise_scan
from trtc_hw.arrays import float_array
from trtc_hw.drivers.files.writing import write_atomically
from trtc_hw.errors import DeviceError, InputError
from trtc_hw.units import power_db

_MOST_GAIN_DBI = 100  # No antenna has more, so a larger figure is a slip of the hand.


def scan(
    bench: str | Path | Bench,
    out: str | Path,
    *,
    patterns: PatternSource | None = None,
    beams_deg: Angles | None = None,
    beam_elevations_deg: Angles | None = None,
    codes: Result | None = None,
    greedy: bool = False,
    calibration: Result | None = None,
    user: str | None = None,
    angles_deg: Angles | None = None,
    elevations_deg: Angles | None = None,
    reference: Scan | str | Path | None = None,
    reference_gain_dbi: float | None = None,
    leave_best: bool = False,
    resume: bool = False,
    trace: bool = False,
    report: bool = True,
    hooks: Hooks = NO_HOOKS,
) -> Scan:
    """Read a list of patterns, in each direction if angles are given, and record it all in `out`.

    The list has `patterns` (a file, a name or an array), a beam for each azimuth of `beams_deg`
    at each of `beam_elevations_deg`, a result's `codes`, and the pattern that a `greedy` pass
    finds. A `calibration` aims the beams, predicts the cuts, and gives the greedy pass a rival.
    The ranking and that pass are for `user`, by default the first.

    The positioner visits each azimuth of `angles_deg` at each of `elevations_deg`. Angles are
    numbers, or text such as "-60:60:2.5". Gains are over the highest level of the scan `reference`,
    whose antenna has `reference_gain_dbi`. The panel ends in its safe state, or with `leave_best`
    on the best pattern. The other options are those of `run`.
    """
    loaded = load_bench(bench)
    plan = plan_scan(
        loaded,
        patterns=patterns,
        beams_deg=beams_deg,
        beam_elevations_deg=beam_elevations_deg,
        codes=codes,
        greedy=greedy,
        calibration=calibration,
        user=0 if user is None else user_index(loaded.settings.users, user),
        angles_deg=angles_deg,
        elevations_deg=elevations_deg,
    )
    if leave_best and plan.table is not None:
        raise InputError("time-modulated codes have no best pattern to leave: use `trtc apply`")
    if reference is not None and not isinstance(reference, Scan):
        reference = load_scan(reference)
    against = _reference(loaded, reference, reference_gain_dbi)
    if plan.azimuths_deg is not None:
        positioner_of(loaded, hooks)
    check_devices(loaded, hooks)

    with open_run_folder(out, "scan", resume=resume) as folder:
        _check_resumable(folder, loaded, plan)
        with connect(loaded, folder, hooks, trace, loads_journal=False) as opened:
            if plan.table is not None:
                check_reads_phase(opened.bench)  # Only now is a spectrum analyser known for one.
            done = _read(opened, plan)
            if leave_best:
                opened.surface.hold(done.states[done.ranking[0]])
            else:
                opened.surface.make_safe()
        simulated = any(
            each.simulated for each in (done, reference, calibration) if each is not None
        )
        done = replace(
            _with_prediction(done, plan),
            experiment=done.experiment.model_copy(update={"simulated": simulated}),
            reference=against,
            left_best=leave_best,
            notes=(*opened.notes, *plan.notes),
        )
        _store(folder, done, report, hooks)
    return done


def _reference(bench: Bench, earlier: Scan | None, gain_dbi: float | None) -> Reference | None:
    """Each user's highest level in an earlier scan, once that is known to be comparable."""
    if earlier is None:
        if gain_dbi is not None:
            raise InputError("the reference's gain needs a reference scan: give --reference")
        return None
    if gain_dbi is not None and abs(float_array("the gain", gain_dbi, 0)) > _MOST_GAIN_DBI:
        raise InputError(f"no antenna has a gain of {gain_dbi:g} dBi")
    then_hz, now_hz = earlier.experiment.frequency_hz, bench.settings.vna.frequency_hz
    if then_hz != now_hz:
        raise InputError(
            f"the reference scan was read at {then_hz:g} Hz, but {bench.path} has {now_hz:g} Hz"
        )
    if earlier.experiment.radio != bench.experiment.radio:
        raise InputError(
            "only one of this scan and its reference is read by a radio, whose levels have no "
            "absolute scale: read both with the same receiver"
        )
    if bench.experiment.radio and earlier.source_dbm != bench.settings.vna.power_dbm:
        raise InputError(
            f"a radio's levels follow the source's power, which was {earlier.source_dbm:g} dBm for "
            f"the reference scan, but is {bench.settings.vna.power_dbm:g} dBm in {bench.path}"
        )
    then, now = ([u.name for u in each.users] for each in (earlier.experiment, bench.settings))
    if len(then) == len(now) == 1:
        then = now
    if missing := [name for name in now if name not in then]:
        raise InputError(
            f"the reference scan has no user {missing[0]!r}: its users are "
            f"{', '.join(map(repr, then))}"
        )
    by_user = earlier.level_db.swapaxes(0, 1)[[then.index(name) for name in now]]
    levels_db = [max(peak_level_db(earlier, each) for each in maps) for maps in by_user]
    return Reference(np.array(levels_db), None if gain_dbi is None else float(gain_dbi))


def _check_resumable(folder: RunFolder, bench: Bench, plan: Plan) -> None:
    fingerprint = plan.fingerprint
    if "devices" in folder.record:  # else no reading was taken, and anything may change
        check_same_settings(folder.record["bench"], bench)
        for part, now in fingerprint.items():
            if folder.record.get("plan", {}).get(part) != now:
                raise InputError(
                    f"the scan in {folder.path} differs from this one in its {part}: resume it "
                    "with the options that began it, or start a new scan"
                )
    folder.note(plan=fingerprint)


def _read(opened: OpenBench, plan: Plan) -> Scan:
    bench, folder = opened.bench, opened.folder
    reader = ScanReader(plan, len(bench.settings.users), bench.sweep.points)
    reader.recall(journal_readings(folder.path / JOURNAL_FILE), folder.record.get("doubted", ()))
    try:
        reader.read(opened.instruments, bench.settings.surface.tiles, bench.cell.state_count)
    except DeviceError:
        folder.note(doubted=reader.doubted)
        raise
    readings = reader.readings
    return Scan(
        experiment=opened.experiment,
        state_count=bench.cell.state_count,
        names=plan.names,
        states=reader.states.astype(np.int16),
        readings=np.abs(readings).astype(complex) if opened.experiment.power_only else readings,
        frequencies_hz=bench.sweep.frequencies_hz,
        source_dbm=bench.settings.vna.power_dbm,
        aims_deg=plan.aims_deg,
        user=plan.user,
        azimuths_deg=plan.azimuths_deg,
        elevations_deg=plan.elevations_deg,
        table=plan.table,
        greedy=reader.greedy,
    )


def _with_prediction(done: Scan, plan: Plan) -> Scan:
    """The model has no absolute scale, so one factor gives all its cuts the measured power."""
    aperture, azimuths, elevations = plan.aperture, plan.azimuths_deg, plan.elevations_deg
    if aperture is None or azimuths is None or elevations is None:
        return done
    place_m = done.experiment.users[0].position_m
    range_m = float(np.linalg.norm(place_m or 0)) or None
    field = aperture.field(done.states, azimuths, elevations[:, None], range_m)
    power = np.abs(field if done.table is None else done.table.group_gains(field)) ** 2
    in_front = (np.abs(azimuths) < 90) & (np.abs(elevations[:, None]) < 90)
    if not power[:, in_front].any():
        return done
    scale = np.sum(10 ** (done.level_db[:, 0, in_front] / 10)) / power[:, in_front].sum()
    source = f"the cells as measured at {aperture.reference}" if aperture.measured else "geometry"
    predicted_db = np.where(in_front, power_db(scale * power), np.nan)
    return replace(done, predicted_db=predicted_db, predicted_from=source)


def _store(folder: RunFolder, done: Scan, report: bool, hooks: Hooks) -> None:
    save_scan(folder.path / SCAN_FILE, done)
    write_scan_log(folder.path / SCAN_LOG_FILE, done)
    folder.note(simulated=done.simulated, summary=summarise_scan(done))
    if report:
        from trtc_hw.app.scans.report import scan_report  # late, since it loads matplotlib

        hooks.progress("report", 0, 0)
        write_atomically(folder.path / REPORT_FILE, scan_report(done).html())
