"""The samples in data/formats open in every later release. Never regenerate them.

Those of scans, signals and a stopped transfer are opened beside the other tests of their writers.
"""

import numpy as np
import pytest

from tests.app.benches import ROOT, trtc_json
from tests.app.scans.chamber import Chamber
from trtc_hw import app
from trtc_hw.sim.physics import World
from trtc_hw.sim.scene import Scene

FORMATS = ROOT / "tests" / "data" / "formats"
SIX_CELLS = np.indices([2] * 6).reshape(6, -1).T


@pytest.mark.parametrize("opened", [app.load_result, app.fit])
@pytest.mark.parametrize(
    ("name", "level_kind", "scale_db"),
    [("analyser_run", "power", 0), ("radio_run", "relative", 125)],  # -10 dBm over -135 dBm/Hz
)
def test_a_run_without_a_vna_opens_and_fits_again(opened, name, level_kind, scale_db):
    result = opened(FORMATS / name)
    assert result.simulated and result.experiment.level_kind == level_kind
    true = abs(World(Scene(rows=2, columns=3, users=1)).true_readings(SIX_CELLS))
    found = abs(result.calibration.predict(SIX_CELLS)) / 10 ** (scale_db / 20)
    assert found == pytest.approx(true, abs=0.1 * true.max())


def test_a_compact_recording_gives_its_file(tmp_path):
    transfer = app.receive(FORMATS / "compact" / "user_0.sigmf-meta", tmp_path, report=False)
    assert transfer.simulated and transfer.users[0].file.read_bytes() == b"for the first group"


def test_the_live_views_saved_patterns_are_held_scanned_and_inspected(tmp_path):
    saved, chamber = FORMATS / "saved_patterns", Chamber(tmp_path, rows=2, columns=3, states=4)
    app.hold(chamber.path, saved / "pattern-desk.txt", hooks=chamber.hooks)
    assert chamber.held.tolist() == [0, 0, 0, 3, 3, 3]
    scan = chamber.scan(patterns=saved / "patterns.csv")
    assert scan.names == ("desk", "1") and scan.states[1].tolist() == [1, 0, 1, 0, 1, 0]
    assert trtc_json("inspect", saved / "pattern-desk.txt")["patterns"] == ["0x03F"]
    assert trtc_json("inspect", saved / "patterns.csv")["names"] == ["desk", "1"]
