"""`vna.trigger = "external"`, through the real drivers and the simulated bench's cable."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest

from tests.app.benches import calibration_error_db, edit, lab, trtc
from trtc_hw import app
from trtc_hw.app.results.journal import read_journal
from trtc_hw.calibration.acquire.instruments import patterns_of, values_of
from trtc_hw.drivers.trace import read_trace
from trtc_hw.errors import DeviceError, InputError

EXTERNAL = {"trigger": "external"}


def worst_error_sigmas(world, folder):
    journal = read_journal(folder / "readings.jsonl")
    errors = abs(values_of(journal) - world.true_readings(patterns_of(journal)))
    return errors.max() / world.noise_std(-10, 1000)


def cut_cable(bench, monkeypatch, after=0):
    vna = bench.served.vna.trigger_input
    pulse, last = vna.pulse, vna.pulses + after
    monkeypatch.setattr(vna, "pulse", lambda time_s: vna.pulses < last and pulse(time_s))


def doctor(path):
    done = trtc("doctor", path, "--json")
    checks = json.loads(done.stdout)["checks"]
    return done.exit_code, {each["subject"]: (each["status"], each["detail"]) for each in checks}


@pytest.mark.parametrize("vna", ["pna", "pna in turn", "ena", "znb"])
def test_a_drop_and_a_late_double_that_cancel_are_read_again(tmp_path, vna):
    with lab(tmp_path, groups=(0, 1), vna=vna.split()[0], rows=6, columns=6) as bench:
        if vna.endswith("in turn"):
            bench.served.vna.receive(b"SENS:COUP NONE\n")
        pulses = bench.served.vna.trigger_input
        # Past the sweeps that measure the noise; with three passes, in the batch's second.
        first = 3 * 192 + 160 if vna.endswith("in turn") else 192
        pulses.drop(after=first + 10)
        pulses.double(after=first + 20, late=0.4)
        result = app.calibrate(edit(bench.path, vna=EXTERNAL), tmp_path / "out")
    assert len(pulses.injected) == 2 and not bench.rf_on
    assert worst_error_sigmas(bench.world, tmp_path / "out") < 5
    assert calibration_error_db(result.calibration, bench.world) < -20
    assert "triggered sweep(s) failed" in " ".join(result.notes)


def test_a_whole_run_takes_few_messages_and_leaves_its_codes_playing(tmp_path):
    with lab(tmp_path, groups=(0, 1), coupling_db=-15) as bench:
        edit(bench.path, vna=EXTERNAL, codes={"refine_rounds": 1})
        result = app.run(bench.path, tmp_path / "out", trace=True, report=False)
    events = read_trace(tmp_path / "out" / "trace.jsonl")
    assert sum(event[:2] == ("vna", "sent") for event in events) < 300
    assert worst_error_sigmas(bench.world, tmp_path / "out") < 5
    assert bench.served.surface.mode == "play"
    np.testing.assert_array_equal(bench.served.surface.table, result.states.transpose(0, 2, 1))


def test_the_cells_get_the_controllers_settling_time(tmp_path):
    with lab(tmp_path, groups=(0,), settling_s=0.01) as bench:
        edit(bench.path, vna=EXTERNAL, surface={"settle_s": 0.1})
        result = app.calibrate(bench.path, tmp_path / "out")
    assert worst_error_sigmas(bench.world, tmp_path / "out") < 5
    assert not any("triggered" in note for note in result.notes)


def test_a_run_resumes_after_its_cable_came_off(tmp_path, monkeypatch):
    with lab(tmp_path, groups=(0, 1), rows=6, columns=6) as bench:
        controller, out = bench.served.surface, tmp_path / "out"
        controller.limits = replace(controller.limits, max_frames=26)
        edit(bench.path, vna=EXTERNAL)
        with monkeypatch.context() as patch:
            cut_cable(bench, patch, after=420)
            with pytest.raises(DeviceError, match="trigger cable"):
                app.calibrate(bench.path, out)
        assert len(read_journal(out / "readings.jsonl")) >= 16
        assert not bench.rf_on and not bench.world.states.any()
        result = app.calibrate(bench.path, out, resume=True)
    assert calibration_error_db(result.calibration, bench.world) < -20


@pytest.mark.parametrize(
    ("devices", "message"),
    [
        ({"vna": "librevna"}, "LibreVNA"),
        ({"vna": "litevna"}, "(?i)litevna|nanovna"),
        ({"surface": "line"}, "one pattern at a time"),
        ({}, "reflash"),
    ],
)
def test_devices_with_no_such_mode_are_refused_before_any_reading(tmp_path, devices, message):
    with lab(tmp_path, groups=(0,), **devices) as bench:
        if not devices:
            controller = bench.served.surface
            controller.limits = replace(controller.limits, plays_batches=False)
        with pytest.raises(InputError, match=message):
            app.calibrate(edit(bench.path, vna=EXTERNAL), tmp_path / "out")
        status, checks = doctor(bench.path)
    assert read_journal(tmp_path / "out" / "readings.jsonl") == []
    assert (status, checks["trigger"][0]) == (2, "setting")


def test_a_receiver_behind_a_callback_is_refused(tmp_path):
    with lab(tmp_path, groups=(0,)) as bench, pytest.raises(InputError, match="callback"):
        hooks = app.Hooks(receiver=pytest.fail)
        app.calibrate(edit(bench.path, vna=EXTERNAL), tmp_path / "out", hooks=hooks)


def test_doctor_finds_the_shortest_period_and_a_missing_cable(tmp_path, monkeypatch):
    with lab(tmp_path, groups=(0,), vna="ena") as bench:
        edit(bench.path, surface={"settle_s": 1e-4}, vna=EXTERNAL | {"if_bandwidth_hz": 3000})
        status, checks = doctor(bench.path)
        assert (status, checks["trigger cable"][0], checks["trigger period"][0]) == (0, "ok", "ok")
        safe_s = 1e-3 * float(re.search(r"is ([\d.]+) ms", checks["trigger period"][1])[1])
        needed_s = 1e-4 + 150e-6 + 1 / 3000  # settling, this model's set-up, and the point
        assert needed_s < safe_s < 1.2 * needed_s

        edit(bench.path, vna={"trigger_period_s": 0.97 * safe_s})
        assert "works but leaves under 10%" in doctor(bench.path)[1]["trigger period"][1]
        edit(bench.path, vna={"trigger_period_s": 0.05})
        assert float(doctor(bench.path)[1]["run time"][1].split()[0]) >= 50  # ms a reading

        edit(bench.path, vna={"trigger_period_s": safe_s})
        assert not any("triggered" in n for n in app.calibrate(bench.path, tmp_path / "a").notes)
        edit(bench.path, vna={"trigger_period_s": safe_s / 2})
        assert doctor(bench.path)[1]["trigger period"][0] == "warning"
        app.calibrate(bench.path, tmp_path / "b")
        assert worst_error_sigmas(bench.world, tmp_path / "b") < 5 * np.sqrt(3)

        cut_cable(bench, monkeypatch)
        status, checks = doctor(bench.path)
    assert status == 3 and "trigger cable" in checks["trigger"][1]
