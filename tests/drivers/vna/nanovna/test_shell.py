"""What is particular to the text shell of the NanoVNA and the NanoVNA-H."""

import math
from dataclasses import replace

import numpy as np
import pytest

from tests.drivers.vna.rigs import CW, SHELL_MODELS, SWEEP, Planted, emulated
from trtc_hw.errors import DeviceError, InputError
from trtc_hw.sim.vnas import emulate_vna

each_firmware = pytest.mark.parametrize("model", SHELL_MODELS)


def test_the_emulator_speaks_as_the_firmware_does():
    device = emulate_vna("nanovna_h", lambda name, hz, *_: np.full(len(hz), int(name[1]) / 4 - 1j))

    def say(line):
        return b"".join(reply.data for reply in device.receive(line))

    assert say(b"scan 1000 1003 3 5\n\r") == (
        b"scan 1000 1003 3 5\r\n1000 0.500000000 -1.000000000 \r\n"
        b"1002 0.500000000 -1.000000000 \r\n1003 0.500000000 -1.000000000 \r\nch> "
    )
    assert say(b"bandwidth 39\r") == b"bandwidth 39\r\nbandwidth 39 (100Hz)\r\nch> "
    assert say(b"scan 2 1\r") == b"scan 2 1\r\nfrequency range is invalid\r\nch> "
    assert say(b"*IDN?\r") == b"*IDN?\r\n*IDN??\r\nch> "


@pytest.mark.parametrize(
    ("model", "asked_hz", "got_hz"),
    [("nanovna", 250, 300), ("nanovna", 1e5, 1000), ("nanovna_h", 250, 250), ("nanovna_h", 1, 7)],
)
def test_the_nearest_if_bandwidth_is_set_and_reported(model, asked_hz, got_hz):
    with emulated(model) as rig:
        analyser = rig.open(dialect=model)
        assert analyser.configure(replace(CW, if_bandwidth_hz=asked_hz)).if_bandwidth_hz == got_hz
        analyser.read()
        assert rig.dut.sweeps[-1][2] == got_hz


def test_firmware_without_a_bandwidth_or_an_info_command_works():
    with emulated("nanovna") as rig:
        del rig.device.commands["bandwidth"], rig.device.commands["info"]
        analyser = rig.open()
        assert analyser.identity == "NanoVNA,0.8.0-SIMULATED"
        assert math.isnan(analyser.configure(CW).if_bandwidth_hz)
        rig.assert_reads(analyser)


@pytest.mark.parametrize("points", [102, 401])
def test_more_points_than_one_scan_holds(points):
    settings = replace(SWEEP, points=points)
    with emulated("nanovna") as rig:
        rig.assert_reads(rig.ready(settings), settings)


def test_the_host_averages():
    with emulated("nanovna_h") as rig:
        analyser = rig.ready(replace(CW, averages=3))
        rig.dut.offsets = iter(np.repeat([0.1, 0.2, 0.6], 2))
        mean = rig.dut.truth("S21", CW.frequencies_hz) + 0.3
        np.testing.assert_allclose(analyser.read()[0], mean, atol=1e-6)


@each_firmware
def test_a_frequency_beyond_its_range_is_refused(model):
    with emulated(model) as rig:
        analyser = rig.ready(replace(CW, start_hz=2.4e9, stop_hz=2.4e9))
        with pytest.raises(DeviceError, match="the frequency is 2700000000 Hz, not 3500000000 Hz"):
            analyser.configure(replace(CW, start_hz=3.5e9, stop_hz=3.5e9))
        with pytest.raises(InputError, match=r"cannot reach 5\.5e\+09 Hz"):
            analyser.configure(replace(CW, start_hz=5.5e9, stop_hz=5.5e9))


@each_firmware
def test_closing_gives_the_screen_its_sweep_back(model):
    with emulated(model) as rig:
        device = rig.device
        device.receive(b"sweep 1000000 30000000\rscan 5")  # An earlier program left half a line.
        analyser = rig.ready(retries=0)
        rig.assert_reads(analyser)
        assert device.paused
        analyser.close()
        rig.open()  # Its reply shows that all that came before has been taken.
        assert (device.start_hz, device.stop_hz, device.points) == (1e6, 30e6, 101)
        assert not device.paused


def test_the_emulated_scan_waits_for_the_screens_sweep():
    device = emulate_vna("nanovna", Planted(), realtime=True)
    device.receive(b"bandwidth 10\rpause\r")
    waits_s = [sum(r.delay_s for r in device.receive(b"scan 1000 1000 2 7\r")) for _ in range(2)]
    assert waits_s == pytest.approx([20.6, 0.4])


@each_firmware
def test_the_screens_sweep_ends_before_the_bandwidth_is_narrowed(model):
    with emulated(model, realtime=True) as rig:
        found_hz = rig.device.bandwidth_hz
        analyser = rig.ready(replace(CW, if_bandwidth_hz=10), retries=0, timeout_s=3)
        assert rig.device.bandwidth_hz == 10
        rig.assert_reads(analyser)
        analyser.close()
        rig.open()
        assert rig.device.bandwidth_hz == found_hz


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ([], "update its firmware .* to 0.7.1"),
        (["usage: scan {start(Hz)} {stop(Hz)} [points]"], "update its firmware"),
        (["frequency range is invalid"], "unexpected reply to scan"),
        (["1000000000 0 0 0.5 0"], "unexpected reply to scan"),
        (["1000000000 0 0 0.5 0", "1000000000 0 0 0.5"], "unexpected reply to scan"),
        (["1000000000 0 0 nan 0"] * 2, "NaN"),
        (["900000000 0 0 0.5 0"] * 2, "other frequencies"),
    ],
)
def test_a_malformed_scan_is_never_a_reading(lines, cause):
    with emulated("nanovna") as rig:
        analyser = rig.ready(retries=0)
        rig.device.commands["scan"] = lambda _: lines
        with pytest.raises(DeviceError, match=f"VNA at .*{cause}") as caught:
            analyser.read()
        assert "scan 1000000000 1000000000 2 7" in str(caught.value)


@pytest.mark.parametrize(("model", "dialect"), [("nanovna", "litevna"), ("nanovna_v2", "nanovna")])
def test_the_wrong_kind_of_nanovna_is_told_its_dialect(model, dialect):
    with emulated(model) as rig:
        with pytest.raises(DeviceError, match=f'use dialect "{model}"'):
            rig.open(dialect=dialect, timeout_s=0.5)
        assert not rig.device.errors


def test_a_tinysa_is_refused_as_a_nanovna():
    with emulated("nanovna") as rig:
        rig.device.version = "tinySA4_v1.4"
        with pytest.raises(DeviceError, match="is a tinySA"):
            rig.open(dialect="nanovna")
