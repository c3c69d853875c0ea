"""Stopping in mid-run, going on, and reusing a stored calibration."""

import json
import signal
import subprocess
import sys
import time
from dataclasses import replace

import numpy as np
import pytest

from tests.app.benches import (
    TRTC,
    MovedProbe,
    at_reading,
    calibration_error_db,
    edit,
    interrupt,
    lab,
)
from trtc_hw import InputError, app
from trtc_hw.app.results.journal import read_journal
from trtc_hw.calibration.acquire.instruments import Reading
from trtc_hw.calibration.acquire.plan_reader import Probed


def stop_at(bench, out, count, step=app.calibrate, stage="calibrate", **options):
    hooks = app.Hooks(progress=at_reading(stage, count, interrupt), move=options.pop("move", None))
    with pytest.raises(KeyboardInterrupt):
        step(bench.path, out, hooks=hooks, **options)


def probes_in(folder):
    return [r for r in read_journal(folder / "readings.jsonl") if r.stage == "calibrate"]


def restore_default_signals():
    """A child inherits ignored signals: SIGHUP from nohup, and the others from a background job."""
    for number in (signal.SIGINT, signal.SIGQUIT, signal.SIGHUP):
        signal.signal(number, signal.SIG_DFL)


def start_calibrating(bench, out, readings):
    process = subprocess.Popen(
        [TRTC, "calibrate", bench.path, "--out", out],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=restore_default_signals,
    )
    deadline = time.monotonic() + 60
    while not (out / "readings.jsonl").exists() or len(probes_in(out)) < readings:
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.02)
    return process


@pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")
def test_a_killed_process_loses_at_most_one_reading_and_resumes_as_accurate(tmp_path):
    with lab(tmp_path, rows=8, columns=8) as bench:
        unbroken = app.calibrate(bench.path, tmp_path / "unbroken")
        edit(bench.path, surface={"settle_s": 0.02})
        sweeps, measure = [], bench.served.vna.sweeper._measure
        bench.served.vna.sweeper._measure = lambda *a: sweeps.append(a[0]) or measure(*a)
        process = start_calibrating(bench, tmp_path / "cal", 40)
        process.kill()
        process.communicate()
        kept = len(probes_in(tmp_path / "cal"))
        assert 0 <= sweeps.count("S21") - kept <= 1
        with (tmp_path / "cal" / "readings.jsonl").open("a") as journal:
            journal.write('{"stage":"calibrate","row":')
        resumed = app.calibrate(bench.path, tmp_path / "cal", resume=True)
    assert len(probes_in(tmp_path / "cal")) == len(probes_in(tmp_path / "unbroken")) + 1 + 12
    errors_db = [calibration_error_db(r.calibration, bench.world) for r in (resumed, unbroken)]
    assert errors_db[0] < errors_db[1] + 1


@pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")
def test_ctrl_c_leaves_the_bench_safe_and_says_how_to_go_on(tmp_path):
    with lab(tmp_path, rows=8, columns=8) as bench:
        edit(bench.path, surface={"settle_s": 0.02, "safe_state": 1})
        process = start_calibrating(bench, tmp_path / "cal", 5)
        process.send_signal(signal.SIGINT)
        message = process.communicate(timeout=60)[1]
    assert process.returncode == 130
    assert "--resume" in message and "Traceback" not in message
    assert not bench.rf_on
    assert bench.world.states.tolist() == [1] * 64
    assert json.loads((tmp_path / "cal" / "run.json").read_text())["outcome"] == "interrupted"


@pytest.mark.parametrize("stops", [(1,), (2, 3), (15, 30), (20, 20), (42,)])
def test_a_run_resumes_again_and_again_across_a_step_in_cable_phase(tmp_path, stops):
    with lab(tmp_path) as bench:
        for number, count in enumerate(stops):
            stop_at(bench, tmp_path / "cal", count, resume=number > 0)
            if count > 10 and count < 42:
                bench.world.channels = bench.world.channels * np.exp(0.7j)
                bench.world.leakage = bench.world.leakage * np.exp(0.7j)
        result = app.calibrate(bench.path, tmp_path / "cal", resume=True)
    assert calibration_error_db(result.calibration, bench.world) < -30


def test_a_moved_probe_does_not_go_back_to_finished_users(tmp_path):
    world = MovedProbe()
    with lab(tmp_path, groups=(0, 1), world=world) as bench:
        edit(bench.path, users=world.users)
        stop_at(bench, tmp_path / "cal", 60, move=world.move)
        result = app.calibrate(
            bench.path, tmp_path / "cal", resume=True, hooks=app.Hooks(move=world.move)
        )
    assert world.visits == ["door", "window", "window"]
    assert calibration_error_db(result.calibration, world) < -30


def test_a_run_stopped_while_measuring_keeps_its_calibration(tmp_path):
    with lab(tmp_path) as bench:
        stop_at(bench, tmp_path / "run", 100, app.run, "measure")
        before = len(probes_in(tmp_path / "run"))
        result = app.run(bench.path, tmp_path / "run", resume=True, report=False)
        with pytest.raises(InputError, match="has finished"):
            app.run(bench.path, tmp_path / "run", resume=True)
    assert len(probes_in(tmp_path / "run")) == before
    assert result.measured_rate == pytest.approx(result.predicted_rate, rel=0.02)


def another_controller(bench):
    bench.served.surface.limits = replace(bench.served.surface.limits, identity="other")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda bench: bench.world.redraw_channels(1), "no longer reads"),
        (lambda bench: setattr(bench.world, "channels", bench.world.channels / 3), "no longer"),
        (lambda bench: edit(bench.path, vna={"frequency_hz": 5.6e9}), "vna.frequency_hz was"),
        (lambda bench: edit(bench.path, seed=5), "seed was 0"),
        (another_controller, "devices are now"),
    ],
)
def test_a_changed_bench_is_not_resumed(tmp_path, change, cause):
    with lab(tmp_path) as bench:
        stop_at(bench, tmp_path / "cal", 20)
        change(bench)
        with pytest.raises(InputError, match=cause):
            app.calibrate(bench.path, tmp_path / "cal", resume=True)
    assert len(probes_in(tmp_path / "cal")) == 20


def test_a_stored_calibration_is_reused_only_while_it_holds(tmp_path):
    with lab(tmp_path) as bench:
        stored = app.calibrate(bench.path, tmp_path / "cal")
        result = app.run(bench.path, tmp_path / "run", calibration=stored, report=False)
        assert probes_in(tmp_path / "run") == []
        assert result.measured_rate == pytest.approx(result.predicted_rate, rel=0.02)
        bench.world.redraw_channels(1)
        with pytest.raises(InputError, match="does not hold"):
            app.run(bench.path, tmp_path / "moved", calibration=stored)


def test_a_calibration_too_noisy_to_check_is_not_reused(tmp_path):
    with lab(tmp_path, groups=(0,), vna_noise_dbm_per_hz=-108) as bench:
        stored = app.calibrate(bench.path, tmp_path / "cal")
        with pytest.raises(InputError, match="cannot be checked"):
            app.run(bench.path, tmp_path / "run", calibration=stored)


@pytest.mark.parametrize("seed", range(3))
def test_a_vna_settles_a_calibration_made_from_power(tmp_path, seed):
    with lab(tmp_path, groups=(0, 1), seed=seed) as bench:
        edit(bench.path, vna={"power_only": True}, surface={"feed_position_m": None})
        stored = app.calibrate(bench.path, tmp_path / "cal")
        edit(bench.path, vna={"power_only": False}, codes={"refine_rounds": 0})
        result = app.run(bench.path, tmp_path / "run", calibration=stored, report=False)
    assert (stored.calibration.phase, result.calibration.phase) == ("ambiguous", "resolved")
    assert not result.codes.static
    assert result.measured_rate == pytest.approx(result.predicted_rate, rel=0.05)


def test_a_stall_counts_as_time_and_jitter_does_not():
    times_s = [0.0, 0.1, 0.25, 0.35, 5.35, 5.45]
    readings = tuple(Reading("calibrate", 0, time_s, (0,), None, None) for time_s in times_s)
    assert Probed(None, readings).steps == pytest.approx([0, 1, 2, 3, 53, 54])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"vna": {"frequency_hz": 5.6e9}}, "frequency_hz"),
        ({"surface": {"rows": 2, "columns": 8}}, "rows"),
        ({"surface": {"rows": 5}}, "element count"),
        ({"surface": {"name": "B"}}, "panel name"),
        ({"surface": {"wiring": {"inverted": True}}}, "wiring"),
        ({"surface": {"tile_rows": 2}}, "one tile"),
        ({"cell": {"bits": 2}}, "cell states"),
        ({"users": [{"name": "one"}]}, "users"),
    ],
)
def test_a_calibration_for_another_bench_is_refused(tmp_path, change, cause):
    with lab(tmp_path) as bench:
        stored = app.calibrate(edit(bench.path, surface={"name": "A"}), tmp_path / "cal")
    with pytest.raises(InputError, match=cause):
        app.run(edit(bench.path, **change), tmp_path / "run", calibration=stored)
