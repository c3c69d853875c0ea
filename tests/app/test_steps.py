"""The single steps, joined by files."""

import csv
import html
import json
import subprocess
import tomllib

import numpy as np
import pytest
import scipy.io

from tests.app.benches import ROOT, TRTC, calibration_error_db, edit, lab, trtc, trtc_json
from trtc_hw import Cell, InputError, Problem, app
from trtc_hw.app.bench import load_bench
from trtc_hw.drivers.files import Sweep, write_touchstone
from trtc_hw.sim.physics import World
from trtc_hw.sim.scene import Scene

SAMPLES = ROOT / "tests" / "data" / "samples"


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_steps_give_what_the_whole_run_gives(tmp_path):
    with lab(tmp_path) as bench:
        trtc_json("calibrate", bench.path, "--out", "cal")
        solved = trtc_json("solve", "cal", "--out", "weights")
        mapped = trtc_json("map", "weights", "--out", "codes")
        trtc_json("apply", bench.path, "codes")
        states = app.load_result("codes").states
        assert (bench.served.surface.table == states.transpose(0, 2, 1)).all()
        measured = trtc_json("measure", bench.path, "codes", "--out", "measured")
        assert bench.served.surface.mode == "play"
        whole = trtc_json("run", bench.path, "--calibration", "cal", "--out", "whole")
        assert "trtc map" in trtc("apply", bench.path, "weights").stderr
    assert solved["ideal_rate"] == whole["ideal_rate"]
    assert mapped["predicted_rate"] == measured["predicted_rate"] == whole["predicted_rate"]
    assert measured["measured_rate"] == pytest.approx(whole["measured_rate"], rel=0.01)
    assert solved["simulated"] and mapped["simulated"]
    assert trtc_json("report", "whole")["report"].endswith("report-2.html")


def test_options_replace_the_bench_files_settings(tmp_path):
    with lab(tmp_path, groups=(0,)) as bench:
        app.calibrate(bench.path, "cal")
    facts = trtc_json("solve", "cal", "--feed-power-dbm", 10, "--noise-dbm", -80, "--out", "w")
    amplitude = 2 / np.pi * np.abs(bench.world.true_responses()[0, :, 0]).sum()
    assert facts["ideal_rate"] == pytest.approx(np.log2(1 + 0.01 * amplitude**2 / 1e-11), abs=0.05)
    trtc_json("map", "w", "--slots", 6, "--constellation", "BPSK", "--out", "codes")
    assert app.load_result("codes").states.shape == (2, 16, 6)
    assert trtc_json("map", "w", "--mode", "static")["static"] is True


def save_matrix(name, channels):
    if name.endswith(".csv"):
        lines = [",".join(f"{h.real}{h.imag:+}i" for h in row) for row in channels.tolist()]
        with open(name, "w") as file:  # noqa: PTH123
            file.write("\n".join(lines) + "\n")
    elif name.endswith(".npy"):
        np.save(name, channels)
    elif name.endswith(".mat"):
        scipy.io.savemat(name, {"H": channels})
    else:
        ports = {f"S{5 + k}{1 + n}": [h] for (k, n), h in np.ndenumerate(channels)}
        write_touchstone(name, Sweep([5e9], ports))


@pytest.mark.parametrize("name", ["h.csv", "h.npy", "h.mat", "h.s6p"])
def test_solve_takes_a_channel_matrix(name):
    # Each user has two elements to itself, so the optimum is known.
    save_matrix(name, 1e-12 + 1e-4 * np.array([[1j, 2, 0, 0], [0, 0, -1, 0.6 + 0.8j]]))
    facts = trtc_json("solve", name, "--groups", "0,1", "--power-dbm", 0, "--out", "w")
    assert facts["ideal_rate"] == pytest.approx(np.log2(91 * 41), rel=1e-3)
    assert facts["simulated"] is False
    assert trtc_json("map", "w", "--bits", 2)["predicted_rate"] > 0.95 * facts["ideal_rate"]


@pytest.mark.parametrize(
    "command",
    [
        ("solve", SAMPLES / "channels.csv", "--power-dbm", "1e9"),
        ("fit", SAMPLES / "power_log.csv", "--source-power-dbm", "inf"),
        ("init", "--frequency-hz", "nan"),
    ],
)
def test_an_absurd_number_is_refused_and_nothing_is_written(tmp_path, command):
    assert trtc(*command).exit_code == 2
    assert list(tmp_path.iterdir()) == []


def test_exported_bits_follow_the_wiring(tmp_path):
    with lab(tmp_path, groups=(0,)) as bench:
        edit(bench.path, surface={"wiring": {"order": "serpentine", "inverted": True}})
        app.run(bench.path, "run", report=False)
    trtc_json("export", "run", "codes.hex")
    text = (tmp_path / "codes.hex").read_text()
    patterns = [line for line in text.splitlines() if line[:1].isalnum()]
    uploaded = bench.served.surface.table.reshape(-1, 16)
    assert [int(line, 16) for line in patterns] == [int("".join(map(str, r)), 2) for r in uploaded]
    assert trtc("export", "run", "codes.hex").exit_code == 2


@pytest.mark.parametrize("log", ["complex_log.csv", "power_log.csv"])
def test_fit_gives_a_calibration_to_map(log):
    facts = trtc_json("fit", SAMPLES / log, "--out", "cal")
    assert 0 < facts["holdout_rms_db"] < 1.5
    assert facts["elements"] == 16
    assert trtc_json("map", "cal", "--out", "codes")["static"] == (log == "power_log.csv")
    trtc_json("report", "codes")


@pytest.mark.parametrize("power_only", [False, True])
def test_exported_patterns_come_back_as_the_true_channel(tmp_path, power_only):
    world = World(Scene(users=1, rows=3, columns=5))
    trtc_json("patterns", "--rows", 3, "--columns", 5, *["--power-only"] * power_only)
    header, *rows = csv.reader((tmp_path / "patterns.csv").read_text().splitlines())
    states = read_states([row[0] for row in rows])
    readings = world.true_readings(states)[:, 0]
    with (tmp_path / "log.csv").open("w", newline="") as file:
        csv.writer(file).writerows(
            [header]
            + [
                [row[0], "", "", 7 + 20 * np.log10(abs(y))]
                if power_only
                else [row[0], y.real, y.imag, ""]
                for row, y in zip(rows, readings, strict=True)
            ]
        )
    calibration = app.fit("log.csv", rows=3, columns=5, source_power_dbm=7).calibration
    if power_only:
        assert abs(calibration.predict(states)[:, 0]) == pytest.approx(abs(readings), rel=1e-2)
    else:
        assert calibration_error_db(calibration, world) < -80


def read_states(patterns):
    return np.array([[int(text, 0) >> (14 - n) & 1 for n in range(15)] for text in patterns])


def test_too_few_patterns_are_refused(tmp_path):
    lines = (SAMPLES / "complex_log.csv").read_text().splitlines()
    (tmp_path / "few.csv").write_text("\n".join(lines[:12]) + "\n")
    done = trtc("fit", "few.csv")
    assert (done.exit_code, "few.csv" in done.stderr) == (2, True)
    assert not (tmp_path / "runs").exists()


def test_inspect_shows_what_was_read():
    facts = trtc_json("inspect", SAMPLES / "decimal_comma.s2p")
    assert facts["frequency_hz"][2] == 5.5e9
    assert facts["parameters"]["S21"]["re"][0] == pytest.approx(8.41477529e-03)
    assert "S21: 5 complex values, -39.17 to" in trtc("inspect", SAMPLES / "clean.s2p").stdout
    assert trtc_json("inspect", SAMPLES / "complex_log.csv", "--bits", 2)["elements"] == 8


def test_inspect_refuses_a_bench_file_that_no_command_would_take(tmp_path):
    trtc_json("init")
    assert trtc_json("inspect", "bench.toml")["settings"]["surface"]["rows"] == 4
    done = trtc("inspect", edit(tmp_path / "bench.toml", surface={"rows": 0}))
    assert (done.exit_code, "surface.rows" in done.stderr) == (2, True)


@pytest.mark.parametrize(
    "aim", [("--azimuth", 30, "--elevation", -10), ("--focus", "1.48,-0.52,2.56")]
)
def test_steer_lights_the_user_that_it_aims_at(tmp_path, aim):
    places = (1.48, -0.52, 2.56), (-1.48, -0.52, 2.56), (1.48, 0.9, 2.56)
    scene = {"rows": 12, "columns": 12, "user_positions_m": places, "channel": "line_of_sight"}
    with lab(tmp_path, groups=(0, 0, 0), **scene) as bench:
        facts = trtc_json("steer", edit(bench.path, vna={"resource": None}), *aim)
    assert np.ravel(facts["states"]).tolist() == bench.world.states.tolist()
    aimed, *others = abs(bench.world.true_readings(bench.world.states))
    assert aimed > 0.6 * np.abs(bench.world.true_responses()[0, :, 0]).sum() > 3 * max(others)


def test_init_writes_a_file_that_loads_and_keeps_an_existing_one(tmp_path):
    trtc_json("init", "--driver", "opensourceris", "--port", 'C:\\odd "port"')
    surface = load_bench("bench.toml").settings.surface
    assert (surface.rows, surface.port) == (16, 'C:\\odd "port"')
    assert trtc("init").exit_code == trtc("init", "other.toml", "--rows", 0).exit_code == 2
    assert not (tmp_path / "other.toml").exists()


def test_a_bench_file_may_use_any_case_and_describe_its_cell(tmp_path):
    for state, value in enumerate([0.8j, -0.7j]):
        write_touchstone(f"s{state}.s2p", Sweep([5e9, 6e9], {"S21": [value, value]}))
    head = '[SURFACE]\nDriver="TRTC"\nport="COM3"\nrows=1\ncolumns=2\n[Vna]\nfrequency_hz=5.5e9\n'
    for cell in ('touchstone = ["s0.s2p", "s1.s2p"]', 'transmission = ["0.8i", "-0.7j"]'):
        (tmp_path / "b.toml").write_text(f"{head}[cell]\n{cell}\nbias=[[0,1],[1,0]]", "utf-16")
        loaded = load_bench("b.toml").cell
        assert loaded.transmission == pytest.approx([0.8j, -0.7j])
        assert loaded.bias.tolist() == [[0, 1], [1, 0]]


def test_sim_serves_a_bench_for_another_process(tmp_path):
    command = [TRTC, "sim", "--groups", "0", "--json"]
    for _ in range(2):  # the second replaces the first one's file
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
            try:
                served = json.loads(process.stdout.readline())
                assert trtc_json("doctor", served["bench"])["simulated"] is True
            finally:
                process.kill()
    path = tmp_path / "sim-bench.toml"
    assert tomllib.loads(path.read_text())["surface"]["port"].startswith("socket://127.0.0.1:")
    edit(path, seed=1)
    assert "is kept" in trtc("sim").stderr


def test_users_text_stays_text(tmp_path):
    name = '<script>$\\frac{$ [bold]:smile: "=1+1" 天線'
    with lab(tmp_path, groups=(0,)) as bench:
        edit(bench.path, users=[{"name": name}], surface={"name": name})
        done = trtc("run", bench.path, "--out", "run")
    assert "[bold]:smile:" in done.stdout
    page = (tmp_path / "run" / "report.html").read_text(encoding="utf-8")
    assert "<script>" not in page and name in html.unescape(page)


def test_a_result_survives_its_file(tmp_path):
    problem = Problem(np.arange(8).reshape(2, 4) * (1e-4 + 2e-4j), [0, 1], [0.01, 0, 0.02, 0.01])
    result = app.map_codes(app.from_problem(problem), cell=Cell([1, -0.5j], [[1, 0], [0, 1]]))
    app.save_result("r.npz", result)
    loaded = app.load_result("r.npz")
    assert (loaded.states == result.states).all()
    assert loaded.problem.power_w.tolist() == [0.01, 0, 0.02, 0.01]
    assert (loaded.cell.bias.tolist(), loaded.experiment) == ([[1, 0], [0, 1]], result.experiment)
    assert (loaded.predicted_rate, loaded.calibration) == (result.predicted_rate, None)

    arrays = dict(np.load("r.npz"))
    for change, cause in [({"format_version": 2}, "upgrade"), ({"format": "x"}, "not a trtc-hw")]:
        np.savez("bad.npz", **arrays | change)
        with pytest.raises(InputError, match=cause):
            app.load_result("bad.npz")
    del arrays["codes.states"]
    np.savez("bad.npz", **arrays)
    with pytest.raises(InputError, match=r"lacks 'codes\.states'"):
        app.load_result("bad.npz")
