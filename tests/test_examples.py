"""The scripts of the guides, run as their readers run them."""

import runpy
import shutil
import sys

import pytest

from tests.app.benches import ROOT, calibration_error_db, edit, lab, true_rate
from trtc_hw import app
from trtc_hw.sim.physics import World
from trtc_hw.sim.scene import Scene

EXAMPLES = ROOT / "examples"


@pytest.fixture
def script(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(EXAMPLES / name), run_name="__main__")

    return run


def test_the_panel_guide_ends_in_a_verified_beam(script, tmp_path, capsys):
    with lab(tmp_path, groups=(0, 1), rows=8, columns=8) as bench:
        shutil.copy(EXAMPLES / "bench.toml", bench.path)
        addresses = bench.served.surface_port, bench.served.vna_resource
        edit(bench.path, surface={"port": addresses[0]}, vna={"resource": addresses[1]})
        script("verified_beam.py", bench.path, "beam")
        assert "Verified" in capsys.readouterr().out
        assert bench.served.surface.mode == "play"
        with pytest.raises(SystemExit, match="not ready"):
            script("verified_beam.py", edit(bench.path, surface={"rows": 4}), "other")


def test_the_measurement_guide_ends_in_codes_that_deliver(script, tmp_path):
    script("make_measurements.py", "sweeps")
    script("codes_from_measurements.py", "sweeps/log.csv", EXAMPLES / "bench.toml", "codes")
    result, world = app.load_result("codes"), World(Scene(rows=8, columns=8, users=2))
    assert calibration_error_db(result.calibration, world) < -30
    table = result.states.transpose(0, 2, 1)
    truth = true_rate(world, table, result.codes.symbols, (0, 1), 1e-10)
    assert result.predicted_rate == pytest.approx(truth, rel=0.02)
    assert "SIMULATED" in (tmp_path / "codes" / "codes.h").read_text().upper()
    assert app.fit("sweeps/log.csv", frequency_hz=5.5e9).simulated  # with no bench file to say so
