"""`trtc safe` reaches what it can, and names what it cannot."""

import json
from contextlib import closing

import numpy as np
import pytest

from tests.app.benches import edit, lab, trtc
from trtc_hw import app
from trtc_hw.app.bench import load_bench
from trtc_hw.app.callbacks import NO_HOOKS
from trtc_hw.app.hardware import open_receiver
from trtc_hw.drivers.generator import open_generator
from trtc_hw.sim.generator import EmulatedGenerator
from trtc_hw.sim.server import serve_socket


def leave_live(bench):
    """As a killed process does: the ports close, and nothing else happens."""
    loaded = load_bench(bench.path)
    with closing(open_receiver(loaded, NO_HOOKS, None)) as analyser:
        analyser.configure(loaded.sweep)
    with app.open_bench(bench.path) as opened:
        opened.surface.upload(np.tile([0, 0, 1, 1], (1, 16, 1)))
        opened.surface.play([0], 1e-3)
    assert bench.served.surface.mode == "play"


@pytest.mark.parametrize(
    ("broken", "safe"),
    [
        ({}, {"analyser": True, "surface": True}),
        ({"surface": {"port": "no such port"}}, {"analyser": True, "surface": False}),
        ({"vna": {"resource": "/no/such/port"}}, {"analyser": False, "surface": True}),
        (
            {"generator": {"resource": "no such resource"}},
            {"generator": False, "analyser": True, "surface": True},
        ),
    ],
)
def test_each_device_is_made_safe_whatever_becomes_of_the_others(tmp_path, broken, safe):
    with lab(tmp_path, groups=(0,)) as bench:
        leave_live(bench)
        edit(edit(bench.path, surface={"safe_state": 1}), **broken)
        done = trtc("safe", bench.path, "--json")
        assert bench.rf_on != safe["analyser"]
        assert (bench.served.surface.mode == "play") != safe["surface"]
        assert bench.world.states.all() or not safe["surface"]
    facts = json.loads(done.stdout)
    assert {each["device"]: each["safe"] for each in facts["devices"]} == safe
    assert all(each["safe"] or "such" in each["detail"] for each in facts["devices"])
    assert (done.exit_code, facts["safe"]) == ((3, False) if broken else (0, True))


def test_a_source_with_no_switch_is_not_called_safe(tmp_path):
    with lab(tmp_path, groups=(0,), vna="litevna") as bench:
        done = trtc("safe", bench.path)
        assert done.exit_code == 3
        assert "NOT SAFE analyser: trtc-hw cannot switch off" in done.stdout
        state = app.make_safe(edit(bench.path, vna={"resource": None}))
    assert state.safe and state.simulated
    assert [each.device for each in state.devices] == ["surface"]


@pytest.mark.parametrize("stuck", [False, True])
def test_a_generator_is_safe_only_once_it_is_off(tmp_path, stuck):
    generator = EmulatedGenerator("smb")
    with serve_socket(generator) as port, lab(tmp_path, groups=(0,)) as bench:
        resource = f"TCPIP::127.0.0.1::{port}::SOCKET"
        with closing(open_generator(resource)) as source:
            source.rf_on(5.5e9, -10)
        generator.stuck_on = stuck
        edit(bench.path, generator={"resource": resource}, vna={"resource": None})
        state = app.make_safe(bench.path, hooks=app.Hooks(receiver=lambda *_: 0j))
    assert generator.rf_on == stuck
    assert [each.safe for each in state.devices] == [not stuck, True, True]
