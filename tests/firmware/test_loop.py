"""`trtc` against the AVR binary, whose shift registers drive the simulated panel."""

import numpy as np
import pytest

from tests.app.benches import edit, trtc_json, true_rate
from tests.firmware.boards import CLOCK_HZ, mega
from trtc_hw.app import load_result
from trtc_hw.app.simulation import LINK_NOISE_DBM, simulated_bench_text
from trtc_hw.sim.bench import ServedBench
from trtc_hw.sim.physics import World
from trtc_hw.sim.scene import Scene
from trtc_hw.sim.server import serve_socket
from trtc_hw.sim.vnas import emulate_vna
from trtc_hw.units import dbm_to_w

GROUPS = (0, 0, 1, 1)
FRAMES = SLOTS = 16


@pytest.fixture
def bench(tmp_path):
    world = World(Scene(seed=1))
    vna = emulate_vna("pna", world.measure, ports=len(GROUPS) + 1)
    with (
        mega(world.scene.elements, world.latch) as board,
        serve_socket(board) as board_port,
        serve_socket(vna) as vna_port,
    ):
        addresses = f"socket://127.0.0.1:{board_port}", f"TCPIP::127.0.0.1::{vna_port}::SOCKET"
        served, path = ServedBench(*addresses, board, vna), tmp_path / "bench.toml"
        path.write_text(simulated_bench_text(world, served, GROUPS, "trtc", "pna"))
        yield edit(path, surface={"settle_s": 0, "timeout_s": 10}), world, board


def since_the_last_pause(shown):
    """Slots are 100 us apart, and commands more than 1 ms."""
    gaps_s = np.diff([latch.cycle for latch in shown]) / CLOCK_HZ
    return shown[np.flatnonzero(gaps_s > 150e-6)[-1] + 1 :]


def test_the_waveform_that_run_leaves_playing_delivers_the_measured_rate(bench, tmp_path):
    path, world, board = bench
    facts = trtc_json("run", path, "--out", tmp_path / "run")
    result = load_result(tmp_path / "run")
    assert result.experiment.controller.identity.endswith("Mega 2560")
    assert facts["simulated"] is True
    assert facts["measured_rate"] == pytest.approx(facts["predicted_rate"], rel=0.05)
    assert facts["measured_rate"] > 0.75 * facts["ideal_rate"]

    # The host has gone, and the board plays on from its own timer.
    board.step(FRAMES * SLOTS)
    played = since_the_last_pause(board.shown)[: FRAMES * SLOTS]
    table = np.reshape([shown.bits for shown in played], (FRAMES, SLOTS, -1))
    np.testing.assert_array_equal(table, result.codes.states.transpose(0, 2, 1))
    assert [shown.sync for shown in played] == ([True] + [False] * (SLOTS - 1)) * FRAMES
    truth = true_rate(world, table, result.codes.symbols, GROUPS, dbm_to_w(LINK_NOISE_DBM))
    assert facts["measured_rate"] == pytest.approx(truth, rel=0.01)


def test_doctor_passes_it(bench):
    checks = trtc_json("doctor", bench[0])["checks"]
    assert {check["status"] for check in checks} == {"ok"}
    assert any("Mega 2560" in check["detail"] for check in checks)
