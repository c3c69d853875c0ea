"""The samples in data/formats open in every later release. Never regenerate them.

Those of scans, signals and a stopped transfer are opened beside the other tests of their writers.
"""

import numpy as np
import pytest

from tests.app.benches import ROOT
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
