"""Figures for a paper, and `trtc report` on each kind of folder."""

import csv
import json
import re
import shutil
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.figure import Figure

from tests.app.benches import ROOT, lab, trtc, trtc_json
from trtc_hw import InputError, app
from trtc_hw.app.report.figure_data import figure_rows
from trtc_hw.app.studies import run_study
from trtc_hw.app.transfer.signals import load_signals

DATA = ROOT / "tests" / "data"
RUN, TRANSFER = DATA / "released" / "2" / "coupled", DATA / "released" / "2" / "transfer"


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def table(path):
    return list(csv.DictReader(Path(path).read_text(encoding="utf-8").splitlines()))


def svg_texts(path):
    return [node.text for node in ElementTree.parse(path).iter() if node.tag.endswith("}text")]


def rates_alone(simulated):
    """A result with few figures, to be quick."""
    result = app.load_result(RUN)
    experiment = result.experiment.model_copy(update={"simulated": simulated})
    return replace(result, experiment=experiment, codes=None, measurement=None, calibration=None)


def test_every_figure_of_a_run_is_written_with_its_data():
    facts = trtc_json("report", RUN, "--figures", "figures")
    names = "rates", "constellations", "responses", "beams", "weights", "codes"
    assert {Path(path).name for path in facts["figures"]} == {
        f"{name}.{kind}" for name in names for kind in ("pdf", "svg", "csv")
    }
    for name in names:
        pdf = Path(f"figures/{name}.pdf").read_bytes()
        width_pt = float(re.search(rb"/MediaBox \[ 0 0 ([\d.]+)", pdf)[1])
        assert pdf.startswith(b"%PDF") and b"/Type3" not in pdf and width_pt <= 7.16 * 72
        assert "Simulated" in svg_texts(f"figures/{name}.svg")
        rows = table(f"figures/{name}.csv")
        assert {row["simulated"] for row in rows} == {"1"}
        assert not any(row["series"].startswith("series") for row in rows)

    result = app.load_result(RUN)
    rates = [row for row in table("figures/rates.csv") if row["series"] == "carried, measured"]
    assert [row["user"] for row in rates] == [f"user {k} group {k // 2}" for k in range(4)]
    expected = result.measurement.rates.carried_user
    assert [float(row["rate, bit/s/Hz"]) for row in rates] == pytest.approx(expected)
    states = [int(row["state"]) for row in table("figures/codes.csv")]
    assert states == result.states.ravel().tolist()
    for row in table("figures/weights.csv"):
        if row["phase, degrees"]:
            element, group = 4 * int(row["row"]) + int(row["column"]), int(row["plot"][-1])
            phase_deg = np.angle(result.beams.weights[element, group], deg=True)
            assert float(row["phase, degrees"]) == pytest.approx(phase_deg)


def test_measured_figures_have_no_mark_and_none_is_overwritten():
    files = app.write_figures(rates_alone(simulated=False), "figures")
    assert not any(b"Simulated" in path.read_bytes() for path in files)
    assert {row["simulated"] for row in table("figures/rates.csv")} == {"0"}
    for path in files[:-1]:
        path.unlink()
    with pytest.raises(InputError, match="never overwritten"):
        app.write_figures(rates_alone(simulated=True), "figures")
    assert list(Path("figures").iterdir()) == files[-1:]


def test_a_name_never_gets_content_of_another_kind():
    app.save_result("result.npz", rates_alone(simulated=True))
    trtc_json("report", "result.npz", "--out", "all.PDF")
    pdf = Path("all.PDF").read_bytes()
    assert pdf.startswith(b"%PDF") and b"/Count 2" in pdf and b"Simulated" in pdf
    for options in ("--out", "a.svg", "--figures", "f"), ("--out", "a.csv"), ("--figures", "a.pdf"):
        assert trtc("report", "result.npz", *options).exit_code == 2
    assert {path.name for path in Path().iterdir()} == {"result.npz", "all.PDF"}


def test_a_transfers_folder_gives_its_report_again_after_it_has_moved():
    transfer = app.receive(TRANSFER / "captures" / "user_0.sigmf-meta", "heard")
    Path("heard").rename("moved")
    facts = trtc_json("report", "moved", "--figures", "figures", "--out", "again.html")
    assert Path("again.html").read_text("utf-8") == Path("moved/report.html").read_text("utf-8")
    rows = [row for row in table("figures/symbols.csv") if row["series"] == "received"]
    symbols = [complex(float(row["in phase"]), float(row["quadrature"])) for row in rows]
    assert symbols and symbols == pytest.approx(transfer.users[0].reception.symbols)
    assert facts["simulated"] and "Simulated" in svg_texts("figures/spectra.svg")


def test_a_scans_figures_hold_its_cut(tmp_path):
    with lab(tmp_path, (0,), channel="line_of_sight") as bench:
        app.scan(bench.path, "scan", beams_deg=[20], angles_deg=[-30, 0, 20], report=False)
        truth_db = 20 * np.log10(abs(bench.world.true_readings(app.load_scan("scan").states)))
    files = trtc_json("report", "scan", "--figures", "figures", "--out", "page.html")["figures"]
    assert Path("page.html").read_text("utf-8").count("<figure>") == len(files) // 3
    [cut] = [table(path) for path in files if re.search(r"azimuth_cut.*csv", path)]
    measured = {row["azimuth, degrees"]: row for row in cut if row["series"] == "measured"}
    assert float(measured["20"]["|S21|, dB"]) == pytest.approx(truth_db.item(), abs=0.1)


def test_a_released_transfer_has_a_page_and_says_where_to_get_its_figures():
    shutil.copytree(TRANSFER, "sent")
    Path("sent/received/user_0.bin").write_bytes(b"GIF89a")
    page = Path(trtc_json("report", "sent")["report"]).read_text("utf-8")
    assert "<b>2</b> of 2" in page and "data:image/gif" in page
    assert "trtc receive" in trtc("report", "sent", "--figures", "figures").output
    record = json.loads(Path("sent/run.json").read_text())
    del record["summary"]
    Path("sent/run.json").write_text(json.dumps(record))
    assert "did not finish" in trtc("report", "sent").output


def test_stored_signals_of_version_1_open():
    signals = load_signals(DATA / "formats" / "signals_1.npz")
    [user] = signals.users
    assert (user.name, user.points.size, signals.simulated) == ("group 0", 4, True)
    assert user.harmonic_hz == pytest.approx(3865.2, abs=1) and user.power.max() == 1


def test_a_studys_figure_has_the_means_and_bands_of_its_summary():
    study = {"methods": ["matched_filter"], "trials": 3, "sweep": {"elements": [4, 9]}}
    rows = run_study(study, out="study", workers=1).rows
    app.write_figures("study", "figures")
    assert Path("figures/plot.svg").read_bytes() == Path("study/plot.svg").read_bytes()
    keys = {"": "mean_sum_rate"} | {f", 95%, {s}": f"sum_rate_ci95_{s}" for s in ("low", "high")}
    assert {
        (row["series"], int(row["Elements, N"])): float(row["Sum rate (bit/s/Hz)"])
        for row in table("figures/plot.csv")
    } == pytest.approx(
        {(f"Matched filter{k}", row["elements"]): row[keys[k]] for row in rows for k in keys}
    )
    assert "--figures" in trtc("report", "study").output
    assert "--resume" in trtc("report", DATA / "released/1/study", "--figures", "other").output


def test_each_kind_of_plot_gives_back_its_numbers():
    figure = Figure()
    polar = figure.add_subplot(221, projection="polar")
    polar.set(title="a", ylabel="dB")
    polar.plot([0, np.pi / 2], [-3, np.nan], label="_cut")
    mesh = figure.add_subplot(222, title="b", xlabel="x", ylabel="y")
    figure.colorbar(mesh.pcolormesh([0, 2, 6], [1, 3], [[7, 8]]), label="dB")
    mesh.axvline(1)
    image = figure.add_subplot(223, title="c", ylabel="y")
    image.imshow([[1], [2]], origin="lower", extent=(0, 1, 10, 30))
    bars = figure.add_subplot(224, title="d", ylabel="y")
    bars.barh(["first", "second"], [0.5, 1.5])
    header, *rows = figure_rows(figure, simulated=False)
    assert header == ["plot", "series", "angle, degrees", "dB", "x", "y", "value", "simulated"]
    assert [row[:-1] for row in rows] == [
        ["a", "_cut", 0, -3, None, None, None],
        ["a", "_cut", 90, None, None, None, None],
        ["b", "map", None, 7, 1, 2, None],
        ["b", "map", None, 8, 4, 2, None],
        ["c", "map", None, None, 0.5, 15, 1],
        ["c", "map", None, None, 0.5, 25, 2],
        ["d", "series 1", None, None, 0.5, "first", None],
        ["d", "series 1", None, None, 1.5, "second", None],
    ]
