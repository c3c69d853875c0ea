"""However a command ends, the bench is safe, no reading is lost, and the folder tells the truth."""

import errno
import io
import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from tests.app.benches import (
    MovedProbe,
    at_reading,
    calibration_error_db,
    edit,
    interrupt,
    lab,
    trtc,
    trtc_json,
)
from tests.app.disturbed import Disturbed, wild_at
from tests.app.test_resume import start_calibrating, stop_at
from trtc_hw import InputError, app
from trtc_hw.app.results import journal
from trtc_hw.app.signals import signals_as_ctrl_c
from trtc_hw.app.steps import measure
from trtc_hw.calibration.acquire.instruments import Reading
from trtc_hw.drivers.files.writing import write_atomically

posix = pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")


@posix
@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP", "SIGQUIT"])
def test_a_burst_of_signals_leaves_the_bench_safe(tmp_path, name):
    with lab(tmp_path, rows=8, columns=8) as bench:
        edit(bench.path, surface={"settle_s": 0.02, "safe_state": 1})
        process = start_calibrating(bench, tmp_path / "cal", 5)
        while bench.rf_on or bench.world.states.tolist() != [1] * 64:
            assert process.poll() is None
            process.send_signal(getattr(signal, name))
            time.sleep(0.001)
        process.communicate(timeout=60)
    assert json.loads((tmp_path / "cal" / "run.json").read_text())["outcome"] == "interrupted"


def test_a_scripts_own_handler_stays_and_is_called_after_the_clean_up(tmp_path):
    bench, events = Disturbed(tmp_path), []

    def rf_off():
        signal.raise_signal(signal.SIGTERM)
        events.append("RF off")
        return True

    def handler(*_):
        events.append("handler")

    bench.rf_off, before = rf_off, signal.signal(signal.SIGTERM, handler)
    try:
        with signals_as_ctrl_c():
            app.check_bench(bench.path, hooks=bench.hooks())
        assert signal.getsignal(signal.SIGTERM) is handler
    finally:
        signal.signal(signal.SIGTERM, before)
    # Python delivers signals in the main thread only, and a test runner may use another.
    if threading.current_thread() is threading.main_thread():
        assert events == ["RF off", "handler"]


def test_rf_is_off_while_a_person_moves_the_probe(tmp_path, monkeypatch):
    world, rf_at_prompt = MovedProbe(), []

    class Person(io.StringIO):
        def readline(self):
            rf_at_prompt.append(bench.rf_on)
            world.move(world.names[len(world.visits)])
            return "\n"

    monkeypatch.setattr(sys, "stdin", Person())
    with lab(tmp_path, groups=(0, 1), world=world) as bench:
        edit(bench.path, users=world.users, probe={"move": "prompt"})
        result = app.calibrate(bench.path, tmp_path / "cal")
    assert rf_at_prompt == [False, False]
    truth = world.true_responses()
    assert result.calibration.responses == pytest.approx(truth, abs=0.1 * abs(truth).max())


def test_a_vna_with_no_rf_switch_is_still_read_after_a_prompt(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "stdin", io.StringIO("\n"))
    with lab(tmp_path, groups=(0,), vna="litevna") as bench:
        edit(bench.path, probe={"move": "prompt"}, users=[{"name": "a\x1b[2J"}])
        result = app.calibrate(bench.path, tmp_path / "cal")
    assert calibration_error_db(result.calibration, bench.world) < -20
    prompt = capsys.readouterr().err
    assert "RF is still ON" in prompt and "a\\x1b[2J" in prompt


def test_rf_is_off_while_the_computer_fits_solves_and_maps(tmp_path):
    rf_on = {}
    with lab(tmp_path, groups=(0,), rows=2, columns=2) as bench:
        edit(bench.path, calibration={"model": "coupled"}, codes={"slots": 4})
        hooks = app.Hooks(progress=lambda stage, *_: rf_on.update({stage: bench.rf_on}))
        result = app.run(bench.path, tmp_path / "run", report=False, hooks=hooks)
    stages = "calibrate", "fit", "solve", "map", "measure"
    assert [rf_on[stage] for stage in stages] == [True, False, False, False, True]
    assert result.measured_rate == pytest.approx(result.predicted_rate, rel=0.05)


def test_rf_is_off_while_a_table_is_corrected_and_on_for_each_reading(tmp_path, monkeypatch):
    bench, rf, at_readings, at_corrections = Disturbed(tmp_path, coupling_db=-12), [], [], []
    bench.configure = lambda settings: rf.append("on") or Disturbed.configure(bench, settings)
    bench.rf_off = lambda: rf.append("off") or True
    bench.disturb = lambda _, values: at_readings.append(rf[-1]) or values
    correct = measure.corrected_codes
    monkeypatch.setattr(
        measure, "corrected_codes", lambda *given: at_corrections.append(rf[-1]) or correct(*given)
    )
    edit(bench.path, codes={"slots": 4})
    assert len(bench.run().measurement.tried_measured) > 1
    assert (set(at_readings), set(at_corrections), rf[-1]) == ({"on"}, {"off"}, "off")


@pytest.mark.skipif(sys.platform != "win32", reason="needs a Windows console's handlers")
def test_a_closed_console_waits_for_the_clean_up(tmp_path):
    """As Windows does, a new thread runs the handlers, and the process then ends at once."""
    script = """if True:
        import ctypes, os, sys, threading
        from trtc_hw import app
        from trtc_hw.app.signals import signals_as_ctrl_c

        def close_console():
            ctypes.windll.kernelbase.CtrlRoutine(2)
            os._exit(7)

        def progress(stage, done, total):
            if done == 5:
                threading.Thread(target=close_console).start()

        try:
            with signals_as_ctrl_c():
                app.calibrate(*sys.argv[1:], hooks=app.Hooks(progress=progress))
        except KeyboardInterrupt:
            pass
    """
    with lab(tmp_path, rows=8, columns=8) as bench:
        edit(bench.path, surface={"settle_s": 0.05, "safe_state": 1})
        subprocess.run([sys.executable, "-c", script, bench.path, tmp_path / "cal"], timeout=120)
        assert not bench.rf_on and bench.world.states.all()
    assert json.loads((tmp_path / "cal" / "run.json").read_text())["outcome"] == "interrupted"


def test_a_source_that_stays_on_is_reported_after_success(tmp_path):
    with lab(tmp_path, groups=(0,), vna="litevna") as bench:
        facts = trtc_json("calibrate", bench.path, "--out", tmp_path / "cal")
    assert ["RF was left on" in finding for finding in facts["findings"]] == [True]
    assert "RF was left on" in (tmp_path / "cal" / "run.json").read_text()
    assert app.load_result(tmp_path / "cal").notes == ()


def test_a_refusal_leaves_the_codes_on_the_panel(tmp_path):
    with lab(tmp_path, groups=(0, 1)) as bench:
        result = app.run(bench.path, tmp_path / "run", report=False)
        static = app.map_codes(result, mode="static")
        edit(bench.path, surface={"port": "no such port"})
        for codes, cause in ((result, "serves all groups"), (static, "no group 7")):
            with pytest.raises(InputError, match=cause):
                app.apply(bench.path, codes, group=7)
        with pytest.raises(InputError, match="cannot load the callback"):
            app.run(edit(bench.path, probe={"move": "none.py:move"}), tmp_path / "other")
        edit(bench.path, surface={"port": bench.served.surface_port}, codes={"slot_s": 1e-9})
        edit(bench.path, probe={"move": None})
        for step in (app.apply, lambda *given: app.measure(*given, tmp_path / "measured")):
            with pytest.raises(InputError, match="shortest slot"):
                step(bench.path, result)
        assert bench.served.surface.mode == "play"


def test_too_long_a_sequence_is_refused_before_any_reading(tmp_path):
    bench = Disturbed(tmp_path)
    mapped = app.map_codes(app.calibrate(bench.path, tmp_path / "cal", hooks=bench.hooks()))
    bench.capabilities, bench.count = replace(bench.capabilities, max_sequence=8), 0
    with pytest.raises(InputError, match="at most 8"):
        app.measure(bench.path, mapped, tmp_path / "measured", hooks=bench.hooks())
    assert bench.count == 0


def test_a_resumed_run_records_the_settings_that_it_used(tmp_path):
    with lab(tmp_path, groups=(0,)) as bench:
        first = bench.path.read_text()
        stop_at(bench, tmp_path / "run", 20, app.run)
        edit(bench.path, link={"noise_dbm": -60}, codes={"slots": 8})
        result = app.run(bench.path, tmp_path / "run", resume=True, report=False)
    record = json.loads((tmp_path / "run" / "run.json").read_text())
    used = tomllib.loads((tmp_path / "run" / "bench.used.toml").read_text())
    assert result.states.shape[2] == 8
    for settings in (record["bench"], record["experiment"], used):
        assert (settings["link"]["noise_dbm"], settings["codes"]["slots"]) == (-60, 8)
    assert record["resumed"][0]["earlier_bench"]["link"]["noise_dbm"] == -70
    assert (tmp_path / "run" / "bench.earlier.toml").read_text() == first


def test_the_journal_and_the_record_rebuild_a_calibration(tmp_path):
    bench = Disturbed(tmp_path, disturb=wild_at({5: 9}))
    (tmp_path / "cell.csv").write_text("state,re,im\n0,0.9,0\n1,-0.8,0.1\n")
    edit(bench.path, cell={"table": "cell.csv"})
    with pytest.raises(KeyboardInterrupt):
        bench.run(progress=at_reading("calibrate", 20, interrupt))
    with pytest.raises(InputError, match="not finished"):
        app.fit(tmp_path / "run")
    result = bench.run(resume=True)
    (tmp_path / "cell.csv").unlink()
    (tmp_path / "bare").mkdir()
    for name in ("run.json", "readings.jsonl"):
        shutil.copy(tmp_path / "run" / name, tmp_path / "bare")
    rebuilt = app.fit(tmp_path / "bare")
    assert rebuilt.calibration.responses == pytest.approx(result.calibration.responses, rel=1e-9)
    assert rebuilt.cell.transmission == pytest.approx([0.9, -0.8 + 0.1j])
    assert (rebuilt.notes, rebuilt.experiment) == (result.notes, result.experiment)


def test_the_journal_reaches_the_disk_while_it_is_open(tmp_path, monkeypatch):
    synced = threading.Event()
    monkeypatch.setattr(journal, "SYNC_INTERVAL_S", 0.01)
    monkeypatch.setattr(os, "fsync", lambda _: synced.set())
    with journal.open_journal(tmp_path / "readings.jsonl", simulated=True) as record:
        for row in range(2):
            synced.clear()
            record(Reading("calibrate", row, 0.0, (0,), np.zeros(2, int), np.ones((1, 1))))
            assert synced.wait(30)


class FillingDisk:
    """Files opened in `folder` take `room` bytes in all, and then fail as on a full disk."""

    def __init__(self, monkeypatch, folder, room):
        self.room, opening, disk = room, Path.open, self

        class File(io.FileIO):
            def write(self, data):
                if not disk.room:
                    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
                taken = super().write(data[: disk.room])
                disk.room -= taken
                return taken

        def open_(path, mode="r", buffering=-1, **options):
            if path.parent != folder or mode not in ("wb", "a+b"):
                return opening(path, mode, buffering, **options)
            return File(path, mode) if buffering == 0 else io.BufferedWriter(File(path, mode))

        monkeypatch.setattr(Path, "open", open_)


@pytest.mark.parametrize("room", [16_000, 24_000, 90_000])
def test_a_full_disk_gives_one_error_a_safe_bench_and_a_folder_that_resumes(
    tmp_path, monkeypatch, room
):
    with lab(tmp_path, groups=(0,)) as bench:
        disk = FillingDisk(monkeypatch, tmp_path / "run", room)
        done = trtc("run", bench.path, "--out", tmp_path / "run")
        assert (done.exit_code, done.stderr.count("No space left")) == (2, 1)
        assert "--resume" in done.stderr
        assert not bench.rf_on and not bench.world.states.any()
        disk.room = 10**9
        result = app.run(bench.path, tmp_path / "run", resume=True, report=False)
    assert result.measured_rate == pytest.approx(result.predicted_rate, rel=0.02)


def test_a_rename_that_is_refused_for_a_moment_is_tried_again(tmp_path, monkeypatch):
    rename, refusals = os.replace, [PermissionError(errno.EACCES, "in use")] * 3

    def scanned(*paths):
        if refusals:
            raise refusals.pop()
        rename(*paths)

    monkeypatch.setattr(os, "replace", scanned)
    write_atomically(tmp_path / "run.json", "{}")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("run.json", "{}")]
