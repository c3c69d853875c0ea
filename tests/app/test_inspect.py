"""`trtc inspect` reads all that we write, and `trtc solve` says what it read."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

from tests.app.benches import trtc, trtc_json
from trtc_hw import app

DATA = Path(__file__).parents[1] / "data"
RELEASED = DATA / "released"
KINDS = {
    "run.json": "record",
    "study.json": "record",
    "air.json": "air_settings",
    "result.npz": "result",
    "weights.csv": "weights",
    "codes": "codes",
    ".jsonl": "journal",
    ".toml": "settings",
    ".sigmf-data": "recording",
    ".sigmf-meta": "recording",
    ".bin": "received",
}


def stored(folder):
    return sorted(p for p in folder.rglob("*") if p.is_file() and p.name[0] != ".")


def test_every_released_file_is_read():
    for path in stored(RELEASED):
        kind = KINDS.get(path.name) or KINDS.get(path.stem) or KINDS[path.suffix]
        assert trtc_json("inspect", path)["kind"] == kind, path


def test_a_sample_of_every_later_format_is_read():
    for path in stored(DATA / "formats"):
        assert trtc("inspect", path).exit_code == 0, path


def test_what_is_shown_of_records_journals_and_codes():
    run, transfer = RELEASED / "1" / "run", RELEASED / "2" / "transfer"
    journal = trtc_json("inspect", run / "readings.jsonl")
    assert journal["entries"] == (run / "readings.jsonl").read_text().count("\n") - 1
    assert journal["simulated"]
    frames, _, slots = app.load_result(run).codes.states.shape
    for suffix in (".csv", ".hex", ".h"):
        codes = trtc_json("inspect", run / f"codes{suffix}")
        assert (codes["frames"], codes["slots"], codes["constellation"]) == (frames, slots, "bpsk")
    assert "received/" in trtc_json("inspect", transfer)["files"]
    assert "command: send" in trtc("inspect", transfer).output
    assert trtc_json("inspect", RELEASED / "1" / "study")["format"] == "trtc-study"
    assert "no run.json or study.json" in trtc("inspect", RELEASED).output


@pytest.mark.parametrize("name", ["codes.csv", "codes.hex", "codes.h", "run.json"])
def test_our_own_files_cut_short(tmp_path, name):
    lines = (RELEASED / "1" / "run" / name).read_text().splitlines(keepends=True)
    (tmp_path / name).write_text("".join(lines[:-1]))
    assert "cut short" in trtc("inspect", tmp_path / name).output


def test_a_journal_that_a_crash_ended_is_not_damaged(tmp_path):
    path = Path(shutil.copy(RELEASED / "1" / "stopped" / "readings.jsonl", tmp_path))
    whole = trtc_json("inspect", path)["entries"]
    path.write_bytes(path.read_bytes()[:-5])
    assert trtc_json("inspect", path)["entries"] == whole - 1


def test_a_studys_tables_and_plots_and_a_form_of_patterns(tmp_path):
    folder = shutil.copytree(RELEASED / "1" / "study", tmp_path / "study")
    assert trtc("study", folder / "mine.toml", "--out", folder, "--resume").exit_code == 0
    trtc_json("patterns", "--rows", 2, "--columns", 3, "--bits", 2, "--out", folder / "form.csv")
    found = {path.name: trtc_json("inspect", path) for path in stored(folder)}
    for name in ("summary.csv", "trials.csv", "convergence.csv"):
        assert found[name]["rows"] == (folder / name).read_text().count("\n") - 1
    assert [found[name]["whole"] for name in ("plot.png", "plot.pdf")] == [True, True]
    assert (found["form.csv"]["elements"], found["form.csv"]["states"]) == (6, 4)


def test_solve_says_what_it_read_and_keeps_its_doubts(tmp_path):
    channels = 1e-5j * np.arange(1, 13).reshape(3, 2, 2)
    savemat(tmp_path / "a.mat", {"c": {"coeff": channels}, "xyz": np.ones((3, 3))})
    out = tmp_path / "out"
    printed = trtc("solve", tmp_path / "a.mat", "--slice", ":,:,1", "--out", out).output
    read = json.loads((out / "run.json").read_text())["read"]
    assert "c.coeff (3 x 2 x 2, complex), as 3 user(s) x 2 element(s)" in read
    assert read in printed
    result = app.load_result(out)
    np.testing.assert_array_equal(result.problem.channels, channels[:, :, 1])
    assert "more users" in result.notes[0]


@pytest.mark.parametrize("from_radio", [False, True])
def test_a_scans_log_of_angles(tmp_path, from_radio):
    rows = [f"0x{n:X},a,{az},0,5e9,{n},1\n" for az in (0, 10) for n in range(16)]
    marks = "# trtc-hw scan log version 1\n" + "# The levels have no absolute scale.\n" * from_radio
    header = "pattern,name,azimuth_deg,elevation_deg,frequency_hz,u_re,u_im\n"
    (path := tmp_path / "scan.csv").write_text(marks + header + "".join(rows))
    assert trtc_json("inspect", path)["rows"] == 32
    assert app.fit(tmp_path, where=["azimuth_deg=10"]).experiment.radio == from_radio


def test_a_figures_data_is_not_taken_for_a_log(tmp_path):
    (tmp_path / "a.csv").write_text('plot,series,pattern,"|S21|, dB",simulated\n1,a,0,-50,1\n')
    found = trtc_json("inspect", tmp_path / "a.csv")
    assert (found["kind"], found["simulated"]) == ("table", True)
