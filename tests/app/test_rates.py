"""The carried rate, the objective, tables that fit, and the user's own weights, in the commands."""

import json
import re
from dataclasses import astuple
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.io

from benchmarks.common import load_cases
from tests.app.benches import ROOT, edit, lab, trtc, trtc_json, true_rate
from trtc_hw import Cell, InputError, Problem, app
from trtc_hw.app.bench import load_bench
from trtc_hw.app.bench.experiment import CodeSettings
from trtc_hw.app.results.band_rates import band_rates
from trtc_hw.app.results.journal import read_journal
from trtc_hw.app.results.summary import summarise
from trtc_hw.app.results.table_plan import plan_table
from trtc_hw.app.simulation import simulated_bench_text
from trtc_hw.app.steps.map import modulator_of
from trtc_hw.boards import board_limits
from trtc_hw.mapping import harmonic
from trtc_hw.sim.bench import serve_bench
from trtc_hw.sim.physics import World
from trtc_hw.sim.scene import Scene

RELEASED = ROOT / "tests" / "data" / "released" / "1" / "run"


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def calibrated(tmp_path_factory):
    """The folder of a calibration of 16 elements for two groups of one, and its hidden world."""
    folder = tmp_path_factory.mktemp("calibrated")
    with lab(folder, groups=(0, 1)) as bench:
        app.calibrate(bench.path, folder / "cal")
    return folder / "cal", bench.world


def wide_result(elements=256):
    channels = 1e-6 * np.exp(2j * np.pi * np.random.default_rng(0).random((2, elements)))
    return app.from_problem(Problem(channels, [0, 1]))


def write_log(folder, patterns, channel, leakage=0):
    readings = 1e-3 * (leakage + (1 - 2 * patterns) @ channel)
    rows = [
        f"0b{''.join(map(str, p))},{y.real},{y.imag}\n"
        for p, y in zip(patterns, readings, strict=True)
    ]
    (folder / "log.csv").write_text("pattern,re,im\n" + "".join(rows))


def found(facts, text):
    return [finding for finding in facts["findings"] if text in finding]


def test_the_carried_rate_comes_first_with_its_bit_rate(tmp_path):
    with lab(tmp_path, groups=(0, 1)) as bench:
        edit(bench.path, codes={"slots": 8, "slot_s": 250e-6}, link={"feed_power_dbm": 20})
        done = trtc("run", bench.path, "--out", "run")
    facts = json.loads((tmp_path / "run" / "run.json").read_text())["summary"]
    # Two groups of QPSK, far above the noise, carry 4 bits in each period of 2 ms.
    assert next(iter(facts.items())) == ("carried_rate", pytest.approx(4, abs=1e-3))
    assert facts["measured_rate"] > 8
    assert (facts["harmonic_offset_hz"], facts["slot_s"]) == (500, 250e-6)
    assert facts["carried_bit_s"] == pytest.approx(2000, abs=1)
    assert [group["carried_rate"] for group in facts["groups"]] == pytest.approx([2, 2], abs=1e-3)
    assert done.stdout.splitlines()[1] == (
        "carried rate, measured: 4.00 bit/s/Hz, or 2,000 bit/s at 500 symbols a second, "
        "with ideal coding and no overhead"
    )
    assert "The constellation limits the rate" in " ".join(done.stdout.split())
    page = (tmp_path / "run" / "report.html").read_text(encoding="utf-8")
    assert page.index("2,000 bit/s") < page.index("Shannon ceiling")
    assert "# slot_s,0.00025\n" in (tmp_path / "run" / "codes.csv").read_text()
    for name, line in ("c.h", "#define TRTC_CODES_SLOT_S 0.00025"), ("c.hex", "// slot_s: 0.00025"):
        trtc_json("export", "run", name)
        assert line in (tmp_path / name).read_text().splitlines()


def test_auto_keeps_a_sample_of_the_modulator_that_can_be_made_again(calibrated):
    folder, world = calibrated
    facts = trtc_json("map", folder, "--constellation", "AUTO", "--out", "auto")
    assert 5 < facts["carried_rate"] < facts["predicted_rate"] < facts["ideal_rate"]
    result = app.load_result("auto")
    codes, modulator = result.codes, modulator_of(result)
    assert (facts["sampled"], facts["frames"]) == (True, 128)
    labels = [
        abs(row[:, None] - points).argmin(axis=1)
        for row, points in zip(codes.symbols, modulator.points, strict=True)
    ]
    assert (modulator.encode(labels) == codes.states).all()
    symbols = codes.symbols / np.sqrt(np.mean(abs(codes.symbols) ** 2, axis=1, keepdims=True))
    truth = true_rate(
        world, codes.states.transpose(0, 2, 1), symbols, (0, 1), result.problem.noise_w
    )
    assert truth == pytest.approx(facts["predicted_rate"], rel=0.02)
    trtc_json("export", "auto", "auto.hex")
    assert "// sampled: 1" in Path("auto.hex").read_text()
    other = modulator_of(result, slots=6, constellation="auto", max_frames=16)
    assert other.encode([[0], [0]]).shape == (1, 16, 6)
    assert np.prod([points.size for points in other.points]) <= 16


def test_each_group_has_its_own_constellation(calibrated):
    facts = trtc_json("map", calibrated[0], "--constellation", "16-QAM, bpsk", "--slots", 8)
    assert (facts["constellations"], facts["frames"]) == (["16qam", "bpsk"], 32)
    done = trtc("map", calibrated[0], "--constellation", "qpsk,qpsk,qpsk")
    assert (done.exit_code, "3 names, but there are 2 groups" in done.stderr) == (2, True)


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ({"solver": {"objective": "fair"}}, "solver.objective: 'fair' is not one of sum, max_min"),
        ({"solver": {"objective": "Max-Min", "method": "mm"}}, "'mm' cannot maximise"),
        ({"codes": {"constellation": "1024qam"}}, "'1024qam': choose from auto, bpsk"),
        ({"codes": {"constellation": ["auto", "qpsk"]}}, "'auto': choose from bpsk"),
        ({"codes": {"method": "pulse", "max_frames": 64}}, "whole tables only"),
    ],
)
def test_a_bad_key_is_refused_when_the_bench_file_is_read(tmp_path, table, cause):
    trtc_json("init")
    with pytest.raises(InputError, match=cause):
        load_bench(edit(tmp_path / "bench.toml", **table))


def test_a_group_that_gets_nothing_is_named_and_max_min_serves_it():
    problem = load_cases("weak")[0].problem
    np.save("h.npy", problem.channels)
    options = "solve", "h.npy", "--groups", "0,0,1,1,2,2", "--power-dbm", -10
    plain = trtc_json(*options, "--out", "sum")
    left_out = [str(row["group"]) for row in plain["groups"] if row["ideal_rate"] < 1e-3]
    [finding] = found(plain, "max_min")
    assert re.match(f"Groups? {', '.join(left_out)} gets? nothing", finding)
    fair = trtc_json(*options, "--objective", "max_min")
    mapped = trtc_json("map", "sum", "--objective", "max_min", "--constellation", "bpsk")
    lowest = min(user["ideal_rate"] for user in fair["users"])
    assert fair["ideal_rate"] == mapped["ideal_rate"] == pytest.approx(3 * lowest, rel=1e-2)
    assert min(user["predicted_rate"] for user in mapped["users"]) > 0.7 * lowest
    assert fair["findings"] == mapped["findings"] == []
    assert "'socp' cannot" in trtc(*options, "--objective", "max_min", "--method", "socp").stderr


@pytest.mark.parametrize("leakage", [0, 1])
def test_leakage_is_blamed_when_a_static_pattern_beats_the_ideal_rate(tmp_path, leakage):
    patterns = np.random.default_rng(0).integers(2, size=(40, 4))
    write_log(tmp_path, patterns, [0.1, 0.2j, -0.1, 0.2], leakage)
    facts = summarise(app.map_codes(app.fit("log.csv", rows=2, columns=2), mode="static"))
    assert (facts["predicted_rate"] > facts["ideal_rate"]) == bool(leakage)
    assert len(found(facts, "because of leakage")) == leakage
    assert facts["carried_bit_s"] is None


@pytest.mark.parametrize(
    ("shape", "name"), [((4, 1), "column"), ((2, 2), "block of 2 x 2 elements")]
)
def test_regular_tiles_in_a_log_are_named_and_not_listed(tmp_path, shape, name):
    by_tile = np.random.default_rng(0).integers(
        2, size=(40, 2, 2) if shape == (2, 2) else (40, 1, 4)
    )
    write_log(tmp_path, np.kron(by_tile, np.ones(shape, int)).reshape(40, 16), np.arange(16) + 1j)
    assert found(summarise(app.fit("log.csv", rows=4, columns=4)), f"so each {name} is one tile.")


def test_the_slots_are_chosen_to_fit_a_board_unless_they_were_set():
    # A Mega holds 3,072 bytes: 96 patterns of 256 lines, or 16 frames of 6 slots.
    fitted = app.map_codes(wide_result(), board="mega", method="pulse", constellation="qpsk")
    facts = summarise(fitted)
    assert (fitted.states.shape, facts["slot_s"]) == ((16, 256, 6), pytest.approx(120e-6))
    assert len(found(facts, "6 slots, because the table would not fit")) == 1
    for board in "none", "pico":
        freed = app.map_codes(fitted, board=board)
        assert (freed.states.shape, summarise(freed)["findings"]) == ((16, 256, 16), [])
    with pytest.raises(InputError, match=r'would fit: codes.slots = 6; or .* = "bpsk"; or'):
        app.map_codes(fitted, slots=16)
    with pytest.raises(InputError, match=r"shortest slot of .*Mega"):
        app.map_codes(fitted, slot_s=100e-6)
    assert app.map_codes(fitted, slots=16, constellation="bpsk").states.shape == (4, 256, 16)
    two_bits = app.map_codes(fitted, cell=Cell.ideal(2))
    assert two_bits.states.shape == (16, 256, 3)


def test_the_doctor_and_the_run_choose_the_same_slots_for_a_mega(tmp_path):
    world = World(Scene(users=2, rows=8, columns=16))  # 192 patterns fit: 16 frames of 12 slots
    with serve_bench(world, board="mega") as served:
        path = tmp_path / "bench.toml"
        path.write_text(simulated_bench_text(world, served, (0, 1), "trtc", "pna"))
        edit(path, surface={"settle_s": 0, "tile_rows": 4, "tile_columns": 2})
        assert "12 slots" in trtc("doctor", path).stdout
        result = app.run(path, "run", report=False)
        assert served.surface.table.shape == (16, 12, 128)
        assert len(found(summarise(result), "12 slots, because")) == 1
        refused = trtc("run", edit(path, codes={"slots": 16}), "--out", "refused")
    assert (refused.exit_code, "would fit: codes.slots = 12" in refused.stderr) == (2, True)
    assert read_journal(tmp_path / "refused" / "readings.jsonl") == []
    assert trtc_json("map", "run", "--board", "none", "--method", "pulse")["slots"] == 16


@pytest.mark.parametrize(
    ("codes", "elements", "plan"),
    [
        ({"constellation": "auto"}, 16, (16, 96, True)),
        ({"constellation": "auto"}, 64, (6, 64, True)),  # fewer slots, for a large enough sample
        ({"constellation": "auto"}, 256, (6, 16, False)),  # no sample fits, but QPSK does
        ({"constellation": "auto", "slots": 16}, 256, (16, 6, False)),
        ({"constellation": "auto", "method": "pulse"}, 16, (16, 96, False)),
        ({"constellation": ["32apsk", "bpsk"]}, 16, (16, 64, False)),
        ({"constellation": "256qam"}, 8, (16, 128, True)),
        ({"constellation": "16qam"}, 16, (6, 256, False)),
        ({"constellation": "16qam", "max_frames": 32}, 16, (16, 32, True)),
    ],
)
def test_the_plan_for_two_groups_on_a_mega(codes, elements, plan):
    limits = board_limits("mega", elements).capabilities
    assert astuple(plan_table(CodeSettings(**codes), elements, 2, limits)) == plan


def test_a_released_result_keeps_the_slots_that_it_stored():
    facts = trtc_json("map", RELEASED, "--board", "mega")
    assert (facts["slots"], facts["frames"], found(facts, "slots")) == (4, 4, [])


@pytest.mark.parametrize("name", ["w.npy", "w.mat", "w.csv", "pairs.csv", "run/weights.csv"])
def test_map_gives_users_the_gains_of_their_own_weights(tmp_path, name):
    problem = load_cases("standard16")[0].problem
    turns = np.random.default_rng(0).random((16, 2))
    weights = np.sqrt(0.005) * np.exp(2j * np.pi * turns)
    app.save_result("h.npz", app.from_problem(problem))
    np.save("w.npy", weights)
    scipy.io.savemat("w.mat", {"W": weights})
    np.savetxt("w.csv", weights, delimiter=",")
    np.savetxt("pairs.csv", weights.view(float), delimiter=",", header="re0,im0,re1,im1")
    if name.startswith("run"):
        trtc_json("map", "h.npz", "--weights", "w.npy", "--method", "pulse", "--out", "run")
    facts = trtc_json("map", "h.npz", "--weights", name, "--method", "faithful", "--out", "own")
    result = app.load_result("own")
    assert result.beams.weights == pytest.approx(weights)
    received = problem.channels @ harmonic(1 - 2.0 * result.states).T
    gains, asked = received @ result.codes.symbols.conj().T, problem.channels @ weights
    scale = np.vdot(asked, gains) / np.vdot(asked, asked)
    assert np.linalg.norm(gains / scale - asked) < 10 ** (-25 / 20) * np.linalg.norm(asked)
    assert facts["gain_error_db"] < -25


def test_given_weights_survive_another_mapping(calibrated):
    weights = np.full((16, 2), 0.005)
    given = app.map_codes(app.load_result(calibrated[0]), weights=weights, method="pulse")
    again = app.map_codes(given, slots=5, method="optimised")
    assert (again.beams.weights == weights).all()
    assert len(found(summarise(again), "only starts from your weights")) == 1
    with pytest.raises(InputError, match="static codes do not use them"):
        app.map_codes(given, weights=weights, mode="static")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0.01j,0.01\n" * 15, r"shape \(16, 2\).* theirs is \(15, 2\)"),
        (("0.01j," * 15 + "0\n") * 2, "transpose them"),
        ("0.01j,0.01\n" * 15 + "1,1j\n", "over the power limit in 1 of 16 elements: element 15"),
        ("0.01j,nan\n" * 16, "line 1"),
        ("tile,group,re_root_w,im_root_w\n0,0,0,0\n", "no weight for tile 0 of group 1"),
        ("tile,group,re_root_w,im_root_w\n0,0,0,0\n0,0,0,0\n", "line 3.* given twice"),
        ("tile,group,re_root_w,im_root_w\n16,0,0,0\n", "no tile 16"),
    ],
)
def test_bad_weights_are_refused_and_nothing_is_written(tmp_path, calibrated, text, cause):
    (tmp_path / "w.csv").write_text(text)
    done = trtc("map", calibrated[0], "--weights", "w.csv")
    assert done.exit_code == 2 and re.search(cause, done.stderr), done.stderr
    assert not (tmp_path / "runs").exists()


def readings_at(world, frequency_hz, table):
    """The two users' readings (frames x slots x users) of a table, with next to no noise."""
    readings = []
    for pattern in table.reshape(-1, table.shape[2]):
        world.latch(pattern)
        world.let_settle(1)
        readings += [
            world.measure(name, np.array([frequency_hz]), 0, 1e-9) for name in ("S21", "S31")
        ]
    return np.reshape(readings, (*table.shape[:2], 2))


def test_a_sweep_gives_the_true_rate_at_each_frequency(tmp_path):
    with lab(tmp_path, groups=(0, 1)) as bench:
        edit(bench.path, vna={"span_hz": 2e9, "points": 3}, codes={"slots": 4})
        result = app.map_codes(app.calibrate(bench.path, "cal"))
    frequencies_hz, rates = band_rates(result)
    assert frequencies_hz == pytest.approx([4.5e9, 5.5e9, 6.5e9])
    assert rates[1].sum_rate == pytest.approx(result.predicted_rate)
    table, symbols = result.states.transpose(0, 2, 1), result.codes.symbols
    for frequency_hz, predicted in zip(frequencies_hz, rates, strict=True):
        detuned = SimpleNamespace(true_readings=partial(readings_at, bench.world, frequency_hz))
        truth = true_rate(detuned, table, symbols, (0, 1), result.problem.noise_w)
        assert predicted.sum_rate == pytest.approx(truth, rel=0.01)
    assert rates[0].sum_rate < 0.9 * rates[1].sum_rate
    app.write_report(result, "report.html")
    assert "rate against frequency" in (tmp_path / "report.html").read_text(encoding="utf-8")
