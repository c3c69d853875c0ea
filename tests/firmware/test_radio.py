"""A radio calibrates a panel that the released AVR binary drives, from its latches' own times."""

import numpy as np

from tests.app import radios
from tests.app.benches import write_toml
from tests.calibration.radios import error_db, noise, received
from tests.firmware.boards import CLOCK_HZ, mega
from trtc_hw import app
from trtc_hw.sim.server import serve_socket

RATE_HZ, SLOT_S = 100e3, 100e-6


def test_the_released_mega_loops_batches_that_a_radio_reads(tmp_path):
    rng = np.random.default_rng(0)
    channel = noise(rng, 8) / np.sqrt(8)
    with mega(8, released=True) as board, serve_socket(board) as port:

        def capture(user, seconds):
            board.step(slots := int(seconds / SLOT_S) + 2)
            shown = board.shown[-slots:]
            times_s = (np.array([latch.cycle for latch in shown]) - shown[0].cycle) / CLOCK_HZ
            slot = np.searchsorted(times_s, np.arange(0, seconds, 1 / RATE_HZ), "right") - 1
            field = (1 - 2 * np.array([latch.bits for latch in shown], int)) @ channel
            return received(rng, field[slot], RATE_HZ, offset_hz=16e3, db_hz=70)

        radios.hooked["capture"] = capture
        table = {
            "surface": {
                "port": f"socket://127.0.0.1:{port}",
                "rows": 2,
                "columns": 4,
                "timeout_s": 10,
            },
            "vna": {"frequency_hz": 5.5e9, "capture": True},
            "capture": {"callback": "tests.app.radios:capture", "sample_rate_hz": RATE_HZ},
        }
        result = app.calibrate(write_toml(tmp_path / "bench.toml", table), tmp_path / "cal")
    assert "firmware 1.0" in result.experiment.controller.identity
    assert error_db(result.calibration.responses[0, :, 0], channel) < -35
