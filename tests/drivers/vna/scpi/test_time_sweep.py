"""A VNA as a sampling receiver, and as a steady source."""

from dataclasses import replace

import numpy as np
import pytest

from tests.drivers.vna.rigs import CW, SWEEP, emulated
from trtc_hw.drivers.vna import TimeSweepAnalyser
from trtc_hw.errors import DeviceError, InputError
from trtc_hw.sim.faults import Fault

USERS = replace(CW, parameters=("S21", "S31"), averages=2)
TONES_HZ = {"S11": 0, "S21": 1000, "S31": -2500}


def tones(parameter, points, sample_rate_hz):
    return np.exp(2j * np.pi * TONES_HZ[parameter] * np.arange(points) / sample_rate_hz)


def frequency_hz(samples, rate_hz):
    return np.angle(np.vdot(samples[:-1], samples[1:])) * rate_hz / (2 * np.pi)


@pytest.mark.parametrize("model", ["pna", "znb", "zva"])
def test_a_tone_has_its_frequency_at_the_rate_that_is_returned(model):
    with emulated(model) as rig:
        rig.device.time_sweep = tones
        analyser = rig.ready(USERS)
        assert isinstance(analyser, TimeSweepAnalyser)
        # The emulator rounds an IF bandwidth of 45 kHz up to 50 kHz.
        assert analyser.time_sweep_limits(45e3) == (100_001, pytest.approx(50e3, rel=1e-3))
        assert analyser.time_sweep_limits() == (100_001, pytest.approx(1e3, rel=1e-3))
        for parameter in USERS.parameters:
            samples, rate_hz = analyser.time_sweep(parameter, 500, 45e3)
            assert samples.shape == (500,)
            assert frequency_hz(samples, rate_hz) == pytest.approx(TONES_HZ[parameter], rel=1e-9)
        rig.assert_reads(analyser, USERS)
        assert rig.dut.sweeps[-1][2] == 1000 and rig.device.sweeper.averaging


def test_a_link_fault_repeats_the_sweep_and_the_settings_still_come_back():
    with emulated("znb") as rig:
        rig.device.time_sweep = tones
        analyser = rig.ready(USERS)
        analyser.time_sweep_limits(10e3)
        rig.link.strike(Fault.HANG_UP, after=8)
        assert frequency_hz(*analyser.time_sweep("S21", 50, 10e3)) == pytest.approx(1000)
        assert rig.link.injected
        rig.assert_reads(analyser, USERS)


def test_a_time_sweep_may_last_longer_than_the_timeout():
    with emulated("pna", realtime=True) as rig:
        analyser = rig.ready(retries=0)
        analyser._session.timeout_s = 0.3
        assert len(analyser.time_sweep("S21", 600)[0]) == 600


def test_what_does_not_fit_is_refused_and_does_no_harm():
    with emulated("pna") as rig:
        analyser = rig.ready(USERS)
        for arguments, cause in [
            (("S41", 100), "configured for S21, S31, not S41"),
            (("S21", 1), "points"),
            (("S21", 100_002), "at most 100001 points"),
            (("S21", 100, -1.0), "sample_rate_hz"),
            (("S21", 100, 2e7), r"cannot sample at 2e\+07 Hz.* it has 1e\+06 Hz"),
        ]:
            with pytest.raises(InputError, match=cause):
                analyser.time_sweep(*arguments)
        rig.assert_reads(analyser, USERS)
        assert rig.dut.sweeps[-1][2] == 1000
        rig.device.on("SENSe1:SWEep:TIME?", lambda _: "0")
        with pytest.raises(DeviceError, match=r"VNA at .*unexpected reply to SENS1:SWE:TIME\?"):
            analyser.time_sweep("S21", 100)
        analyser.configure(SWEEP)
        for call in (analyser.time_sweep_limits, analyser.hold_carrier):
            with pytest.raises(InputError, match="one frequency only"):
                call()


@pytest.mark.parametrize(
    ("model", "holds_carrier"),
    [("ena", True), ("librevna", False), ("nanovna_v2", False), ("nanovna", True)],
)
def test_other_instruments_are_refused_by_name(model, holds_carrier):
    with emulated(model) as rig:
        analyser = rig.ready()
        with pytest.raises(InputError, match="has no time sweep") as caught:
            analyser.time_sweep("S21", 100)
        assert analyser.identity in str(caught.value)
        rig.dut.sweeps.clear()
        if holds_carrier:
            analyser.hold_carrier()
            assert rig.dut.sweeps
        else:
            with pytest.raises(InputError, match="cannot hold a steady carrier"):
                analyser.hold_carrier()


@pytest.mark.parametrize("model", ["pna", "znb", "zva"])
@pytest.mark.parametrize("ending", ["rf_off", "close", "configure"])
def test_a_held_carrier_outlasts_its_sweep_until_it_is_released(model, ending):
    with emulated(model) as rig:
        analyser = rig.ready()
        analyser.read()
        assert not rig.device.radiates
        analyser.hold_carrier()
        assert rig.device.radiates
        getattr(analyser, ending)(*[CW] * (ending == "configure"))
        assert not rig.device.radiates and not rig.device.ports_kept_on
