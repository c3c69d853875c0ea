"""What a release stored opens, whole, in every later one. Never regenerate these files."""

import json
import shutil

import numpy as np
import pytest

from tests.app.benches import ROOT, calibration_error_db, edit, lab, trtc_json
from tests.solved_panels import load_panel, unseen_error_db
from trtc_hw import app
from trtc_hw.app.bench import load_bench
from trtc_hw.app.results.journal import read_journal
from trtc_hw.app.results.run_folder import read_record
from trtc_hw.drivers.trace import read_trace
from trtc_hw.sim.physics import World
from trtc_hw.sim.scene import Scene

VERSION_1 = ROOT / "tests" / "data" / "released" / "1"  # written by 7643de1
SECOND_RELEASE = VERSION_1.with_name("2")  # written by 7a14895
SENT = b"for the first group", b"for the second"


@pytest.fixture
def bench(tmp_path):
    """The stored bench file, on the simulated bench that it was written for."""
    with lab(tmp_path, groups=(0, 1), rows=2, columns=3) as bench:
        shutil.copy(VERSION_1 / "run" / "bench.used.toml", bench.path)
        served = bench.served
        edit(
            bench.path, surface={"port": served.surface_port}, vna={"resource": served.vna_resource}
        )
        yield bench


def holds(new, old):
    """Whether every setting of `old` is in `new`, which may have more."""
    if isinstance(old, dict):
        return all(key in new and holds(new[key], value) for key, value in old.items())
    if isinstance(old, list):
        return len(new) == len(old) and all(map(holds, new, old))
    return new == old


@pytest.mark.parametrize(
    "folder", [VERSION_1 / "run", SECOND_RELEASE / "coupled", SECOND_RELEASE / "sampled"]
)
def test_a_result_loses_nothing(tmp_path, folder):
    result = app.load_result(folder)
    summary = json.loads((folder / "run.json").read_text())["summary"]
    for key in ("ideal_rate", "predicted_rate", "measured_rate", "simulated"):
        assert getattr(result, key) == pytest.approx(summary[key])
    app.save_result(tmp_path / "again.npz", result)
    with np.load(folder / "result.npz") as old, np.load(tmp_path / "again.npz") as new:
        assert holds(json.loads(new["experiment"].item()), json.loads(old["experiment"].item()))
        for name in set(old) - {"experiment"}:
            np.testing.assert_array_equal(old[name], new[name], err_msg=name)
    page = trtc_json("report", folder, "--out", tmp_path / "report.html")
    assert page["simulated"] is True


def test_a_triggered_run_of_sampled_frames_opens_and_fits_again(tmp_path):
    folder = ROOT / "tests" / "data" / "samples" / "sampled_run"
    result = app.load_result(folder)
    assert (result.codes.sampled, result.codes.constellations) == (True, ("32apsk", "32apsk"))
    assert result.problem.objective == "max_min"
    assert result.carried_rate == pytest.approx(4.4619, abs=1e-4)
    trtc_json("fit", folder, "--out", tmp_path / "again")
    again = app.load_result(tmp_path / "again").calibration
    assert calibration_error_db(again, World(Scene(rows=3, columns=3, users=2))) < -25


@pytest.mark.parametrize("name", ["codes.csv", "codes.hex", "codes.h"])
def test_exports_keep_their_form(tmp_path, name):
    app.export_codes(app.load_result(VERSION_1 / "run"), tmp_path / name)
    assert (tmp_path / name).read_text() == (VERSION_1 / "run" / name).read_text()


def test_stored_codes_and_calibrations_still_work(bench, tmp_path):
    stored = app.load_result(VERSION_1 / "run")
    measured = app.measure(bench.path, stored, tmp_path / "measured")
    assert measured.measured_rate == pytest.approx(stored.measured_rate, rel=0.02)
    reused = app.run(bench.path, tmp_path / "run", calibration=stored, report=False)
    assert reused.ideal_rate == pytest.approx(stored.ideal_rate, rel=0.02)


def test_a_stored_run_steers_and_is_scanned(bench, tmp_path):
    stored, patterns = app.load_result(VERSION_1 / "run"), np.indices([2] * 6).reshape(6, -1).T
    best = abs(bench.world.true_readings(patterns)[:, 1]).max()
    app.steer(bench.path, calibration=VERSION_1 / "run", users=["user 1"])
    assert abs(bench.world.true_readings(bench.world.states)[1]) == pytest.approx(best, rel=0.02)
    scan = app.scan(bench.path, tmp_path / "scan", codes=stored, report=False)
    gains = np.linalg.lstsq(stored.codes.symbols.T, stored.measurement.received.T)[0]
    own_db = 20 * np.log10(abs(gains.diagonal()) / np.sqrt(1e-3))
    assert scan.level_db[..., 0, 0].diagonal() == pytest.approx(own_db, abs=0.5)


def test_a_stopped_run_resumes(bench, tmp_path):
    folder = shutil.copytree(VERSION_1 / "stopped", tmp_path / "stopped")
    assert [entry.row for entry in read_journal(folder / "readings.jsonl")] == list(range(12))
    assert len(read_trace(folder / "trace.jsonl")) > 100
    result = app.calibrate(bench.path, folder, resume=True)
    assert calibration_error_db(result.calibration, bench.world) < -25


def test_a_coupled_result_still_predicts_its_panel():
    calibration = app.load_result(SECOND_RELEASE / "coupled").calibration
    assert calibration.coupled is not None
    assert unseen_error_db(calibration, load_panel("dipoles_4")) < -25


def test_a_sampled_result_keeps_its_rate_and_can_be_sent(tmp_path):
    stored = app.load_result(SECOND_RELEASE / "sampled")
    assert stored.codes.sampled
    assert stored.carried_rate == pytest.approx(6.43036, abs=1e-5)
    with app.simulated_bench(Scene(rows=3, columns=3, users=2), groups=[0, 1]) as path:
        transfer = app.send(path, stored, SENT, tmp_path, constellation="qpsk", report=False)
    assert tuple(user.file.read_bytes() for user in transfer.users) == SENT


@pytest.mark.parametrize("settings", [None, SECOND_RELEASE / "transfer" / "air.json"])
@pytest.mark.parametrize("group", [0, 1])
def test_a_transfers_captures_give_its_files(tmp_path, settings, group):
    capture = SECOND_RELEASE / "transfer" / "captures" / f"user_{group}.sigmf-meta"
    transfer = app.receive(capture, tmp_path, settings=settings, group=group, report=False)
    assert transfer.simulated
    assert transfer.users[0].file.read_bytes() == SENT[group]


def test_a_transfers_record_and_bench_file_open():
    folder = SECOND_RELEASE / "transfer"
    assert read_record(folder)["summary"]["complete"] is True
    assert load_bench(folder / "bench.used.toml").settings.capture.sample_rate_hz == 48e3
