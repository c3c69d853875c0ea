"""A cut through nulls, read with the trigger cable."""

import numpy as np
import pytest

from tests.app.benches import edit, lab
from trtc_hw import app
from trtc_hw.sim.physics import World

ANGLES_DEG = [-89.9, -50, -14, 0, 20, 60, 89.9]


@pytest.mark.parametrize("beams_deg", [[0], [-30, 0, 20]])
def test_a_cut_is_right_where_the_panel_sinks_into_the_noise(tmp_path, beams_deg):
    with lab(tmp_path, (0,), rows=8, columns=8, channel="line_of_sight") as bench:
        edit(bench.path, vna={"trigger": "external", "power_dbm": -30})
        bench.served.vna.trigger_input.spoil(0.01, 1, ("dropped", "doubled", "late"))
        options = {"beams_deg": beams_deg, "angles_deg": ANGLES_DEG, "report": False}
        done = app.scan(bench.path, tmp_path / "cut", **options)
    twin = World(bench.world.scene)
    for index, angle_deg in enumerate(ANGLES_DEG):
        twin.turn(angle_deg)
        errors = done.readings[:, 0, 0, index, 0] - twin.true_readings(done.states)[:, 0]
        assert np.abs(errors).max() < 4 * twin.noise_std(-30, 1000)
    # One pattern has no order to check. Three are too weak at the cut's two ends.
    untriggered = [note.split()[0] for note in done.notes if "untriggered" in note]
    assert untriggered == (["6"] if len(beams_deg) > 1 else [])
