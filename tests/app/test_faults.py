"""What the commands say and leave behind when a device or the bench file is at fault."""

import json
from contextlib import ExitStack, contextmanager

import pytest

from tests.app.benches import edit, lab, trtc, trtc_json, write_toml
from trtc_hw import app
from trtc_hw.app.results.journal import read_journal
from trtc_hw.drivers.trace import read_trace
from trtc_hw.sim.faults import Fault, FaultyLink
from trtc_hw.sim.physics import World
from trtc_hw.sim.replay import Replay
from trtc_hw.sim.scene import Scene
from trtc_hw.sim.server import serve_socket

QUICK = {"timeout_s": 0.3}


@contextmanager
def through(bench, surface=None, vna=None):
    """Point the bench file at other emulators, such as faulty wrappers of its own."""
    with ExitStack() as stack:
        if surface is not None:
            port = stack.enter_context(serve_socket(surface))
            edit(bench.path, surface={"port": f"socket://127.0.0.1:{port}"} | QUICK)
        if vna is not None:
            port = stack.enter_context(serve_socket(vna))
            edit(bench.path, vna={"resource": f"TCPIP::127.0.0.1::{port}::SOCKET"} | QUICK)
        yield


def test_a_missing_port_is_a_device_fault(tmp_path):
    with lab(tmp_path) as bench:
        edit(bench.path, surface={"port": str(tmp_path / "ttyNone")})
        done = trtc("run", bench.path, "--out", tmp_path / "run", "--json")
    assert done.exit_code == 3
    assert "ttyNone" in done.stderr and "ttyNone" in json.loads(done.stdout)["error"]
    record = json.loads((tmp_path / "run" / "run.json").read_text())
    assert record["outcome"] == "failed" and "ttyNone" in record["error"]


def test_a_silent_vna_is_a_device_fault(tmp_path):
    with lab(tmp_path) as bench:
        silent = FaultyLink(bench.served.vna, script={0: Fault.SILENCE})
        with through(bench, vna=silent):
            done = trtc("run", bench.path, "--out", tmp_path / "run")
    assert done.exit_code == 3
    assert "VNA" in done.stderr and "*IDN?" in done.stderr


def test_a_vna_that_falls_silent_leaves_readings_and_a_safe_bench(tmp_path):
    with lab(tmp_path) as bench:
        failing = FaultyLink(bench.served.vna, script={100: Fault.SILENCE})
        with through(bench, vna=failing):
            done = trtc("run", bench.path, "--out", tmp_path / "run")
    assert done.exit_code == 3
    assert "safe state" in done.stderr and "--resume" in done.stderr
    assert not bench.world.states.any()
    assert len(read_journal(tmp_path / "run" / "readings.jsonl")) > 5


@pytest.mark.parametrize("fault", [Fault.RESET, Fault.HANG_UP])
def test_a_controller_that_fails_in_mid_run_can_be_resumed(tmp_path, fault):
    with lab(tmp_path) as bench:
        failing = FaultyLink(bench.served.surface, script={25: fault})
        with through(bench, surface=failing):
            done = trtc("calibrate", bench.path, "--out", tmp_path / "cal")
            assert done.exit_code == 3
            assert "surface" in done.stderr and "HOLD" in done.stderr and "RF is off" in done.stderr
            assert not bench.rf_on
            facts = trtc_json("calibrate", bench.path, "--out", tmp_path / "cal", "--resume")
    assert facts["findings"] == []


def test_a_trace_replays_a_whole_calibration(tmp_path):
    with lab(tmp_path) as bench:
        first = app.calibrate(bench.path, tmp_path / "first", trace=True)
    events = read_trace(tmp_path / "first" / "trace.jsonl")
    surface, vna = Replay(events, "surface"), Replay(events, "vna")
    with through(bench, surface, vna):
        second = app.calibrate(bench.path, tmp_path / "second")
    surface.check()
    vna.check()
    assert (second.calibration.responses == first.calibration.responses).all()


SMALLEST = {
    "surface": {"port": "loop://", "rows": 2, "columns": 2},
    "vna": {"resource": "TCPIP::127.0.0.1::1::SOCKET", "frequency_hz": 5e9},
}


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"surface": {"colums": 2}}, "surface: unknown key 'colums'; did you mean 'columns'?"),
        ({"rows": 2}, "it belongs in the table 'surface'"),
        ({"surface": {"rows": None}}, "surface.rows is missing"),
        ({"surface": {"rows": "many"}}, "surface.rows: input should be a valid integer"),
        ({"surface": {"rows": 1000, "columns": 1000}}, "1,000,000 elements"),
        ({"surface": {"driver": "mine"}}, "surface.driver"),
        ({"surface": {"wiring": {"order": [0, 1, 2, 2]}}}, "lacks 3"),
        ({"surface": {"safe_state": 2}}, "safe_state must be 0 to 1"),
        ({"vna": {"power_dbm": 5}}, "above this bench's limit"),
        ({"vna": {"frequency_hz": 5.5}}, "vna.frequency_hz"),
        ({"vna": {"points": 4, "span_hz": 1e6}}, "odd number of points"),
        ({"cell": {"bits": 1, "table": "a.csv"}}, "only one of"),
        ({"cell": {"table": "none.csv"}}, "none.csv"),
        ({"codes": {"constellation": "9qam"}}, "bpsk, qpsk"),
        ({"users": [{"group": 1}]}, "group 0 empty"),
        ({"users": [{"name": "a"}, {"name": "a"}]}, "two users have the name 'a'"),
        ({"users": [{"grup": 0}]}, "users[0]: unknown key 'grup'"),
        ({"format_version": 2, "novel": 1}, "upgrade trtc-hw"),
    ],
)
def test_a_wrong_bench_file_is_named_and_nothing_is_opened(tmp_path, change, cause):
    path = edit(write_toml(tmp_path / "bench.toml", SMALLEST), **change)
    done = trtc("run", path, "--out", tmp_path / "run")
    assert done.exit_code == 2
    assert cause in done.stderr and "bench.toml" in done.stderr
    assert len(done.stderr.splitlines()) == 1
    assert not (tmp_path / "run").exists()


def test_callbacks_load_from_beside_the_bench_file_and_their_faults_are_named(tmp_path):
    (tmp_path / "lab.py").write_text(
        "def read(parameter, frequency_hz): return -40.0\n"
        "def move(name): raise RuntimeError('stalled')\n"
    )
    with lab(tmp_path, groups=(0,)) as bench:
        for number, (change, status, cause) in enumerate(
            [
                ({"vna": {"resource": None, "callback": "lab.py:none"}}, 2, "no function named"),
                ({"vna": {"callback": "lab.py:read"}}, 3, "set vna.power_only"),
                ({"probe": {"move": "lab.py:move"}}, 3, "stalled"),
                ({"probe": {"move": "prompt"}}, 3, "Move the probe to user 0"),
            ]
        ):
            done = trtc("calibrate", edit(bench.path, **change), "--out", tmp_path / str(number))
            assert (done.exit_code, cause in done.stderr) == (status, True)


def statuses(done):
    return {check["subject"]: check["status"] for check in json.loads(done.stdout)["checks"]}


def test_doctor_passes_a_healthy_bench_and_finds_its_noise(tmp_path):
    with lab(tmp_path, groups=(0,)) as bench:
        facts = trtc_json("doctor", bench.path)
    details = {check["subject"]: check["detail"] for check in facts["checks"]}
    assert facts["ok"] and {check["status"] for check in facts["checks"]} == {"ok"}
    change_db, snr_db = (float(word) for word in details["user 0"].split() if word[-1].isdigit())
    assert change_db - snr_db == pytest.approx(-95, abs=3)
    assert "(42 readings)" in details["run time"]
    assert not bench.rf_on and not bench.world.states.any()


@pytest.mark.parametrize(
    ("scene", "status", "advice"),
    [
        ({"stuck_cells": tuple(range(16))}, 3, "does not change S21"),
        ({"vna_noise_dbm_per_hz": -115}, 0, "set vna.averages"),
    ],
)
def test_doctor_says_what_to_mend(tmp_path, scene, status, advice):
    with lab(tmp_path, groups=(0,), **scene) as bench:
        done = trtc("doctor", bench.path)
    assert (done.exit_code, advice in done.stdout) == (status, True)


def test_doctor_warns_of_a_source_that_the_power_limit_cannot_bind(tmp_path):
    with lab(tmp_path, groups=(0,), vna="litevna") as bench:
        done = trtc("doctor", bench.path, "--json")
    assert (done.exit_code, statuses(done)["VNA"]) == (0, "warning")


def test_doctor_and_calibration_notice_slow_cells(tmp_path):
    ticks = iter(range(10**6))
    world = World(Scene(users=1, settling_s=1.0), clock=lambda: next(ticks))
    with lab(tmp_path, groups=(0,), world=world) as bench:
        assert "raise surface.settle_s" in trtc("doctor", bench.path).stdout
        facts = trtc_json("calibrate", bench.path, "--out", tmp_path / "cal")
    assert "settling time is too short" in facts["findings"][0]


def test_doctor_tries_the_vna_even_without_a_surface(tmp_path):
    with lab(tmp_path) as bench:
        done = trtc("doctor", edit(bench.path, surface={"port": str(tmp_path / "no")}), "--json")
    assert (done.exit_code, statuses(done)) == (3, {"surface": "fault", "VNA": "ok"})
