"""The contract, for each analyser over each kind of link, and on a real one at a given address.

A real VNA radiates -10 dBm during these tests. Whatever is on its ports must stay as it is.
"""

import math
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace

import numpy as np
import pytest

from tests.drivers.vna.rigs import Rig, emulated
from tests.drivers.vna.spectrum.rigs import emulated_spectrum
from trtc_hw.devices import SIMULATED_MARK, SweepSettings
from trtc_hw.drivers.vna.spectrum.analyser import SpectrumAnalyser
from trtc_hw.errors import DeviceError, InputError, TrtcError
from trtc_hw.sim.spectrum import SPECTRUM_MODELS
from trtc_hw.sim.vnas import MODELS, SERIAL_MODELS

WITHOUT_RF_SWITCH = ("fieldfox", *SERIAL_MODELS, *SPECTRUM_MODELS)


def pytest_generate_tests(metafunc):
    rigs = [f"{model}/{wire}" for model in MODELS for wire in ("socket", "pty")]
    rigs += ["pna/hislip", "copper_mountain/hislip", "znb/vxi11", "ena/vxi11", "fieldfox/vxi11"]
    rigs += [f"{model}/socket" for model in SPECTRUM_MODELS]
    rigs += ["tinysa/pty", "x_series/hislip", "dsa/vxi11"]
    if metafunc.config.getoption("--vna-resource"):
        rigs.append("real")
    metafunc.parametrize("rig", rigs, indirect=True)


@contextmanager
def real_device(option):
    with ExitStack() as cleanup:
        options = {"dialect": option("--vna-dialect") or "auto"}
        rig = Rig(option("--vna-resource"), cleanup, options, option("--vna-frequency-hz"))
        with closing(rig.open()) as analyser:
            rig.reads_power = isinstance(analyser, SpectrumAnalyser)
        yield rig
        cleanup.close()
        rig.open().rf_off()


@pytest.fixture
def rig(request):
    real = request.param == "real"
    model, _, wire = request.param.partition("/")
    emulate = emulated_spectrum if model in SPECTRUM_MODELS else emulated
    making = real_device(request.config.getoption) if real else emulate(model, wire)
    with making as made:
        yield made
        if not real:
            assert not made.device.errors


def cw(rig, **changes):
    if rig.reads_power:
        changes["points"] = 1
    return replace(SweepSettings(("S21",), rig.frequency_hz, rig.frequency_hz), **changes)


def sweep(rig, **changes):
    if rig.reads_power:  # It has one input and one frequency, so another setting must differ.
        return cw(rig, **changes | {"parameters": ("S21",), "if_bandwidth_hz": 3e3})
    ends = {"start_hz": rig.frequency_hz - 50e6, "stop_hz": rig.frequency_hz + 50e6}
    return cw(rig, **{"parameters": ("S21", "S11"), "points": 11} | ends | changes)


def test_it_is_identified_and_reads_back_its_settings(rig):
    analyser = rig.open()
    assert "," in analyser.identity
    if rig.model:
        assert SIMULATED_MARK in analyser.identity
    for asked in (cw(rig), sweep(rig, averages=2, power_dbm=-15.0)):
        got = analyser.configure(asked)
        np.testing.assert_allclose(got.frequencies_hz, asked.frequencies_hz, rtol=1e-6)
        assert (got.parameters, got.averages) == (asked.parameters, asked.averages)
        if "NanoVNA V2" in analyser.identity:
            assert math.isnan(got.power_dbm) and math.isnan(got.if_bandwidth_hz)
        elif "NanoVNA" in analyser.identity or rig.reads_power:
            assert math.isnan(got.power_dbm)
            assert got.if_bandwidth_hz == pytest.approx(asked.if_bandwidth_hz, rel=0.5)
        else:
            assert got.power_dbm == pytest.approx(asked.power_dbm, abs=0.1)
            assert got.if_bandwidth_hz == pytest.approx(asked.if_bandwidth_hz, rel=0.5)


def test_each_reading_is_of_a_new_sweep_whatever_was_set_before(rig):
    analyser = rig.open()
    for settings in (
        cw(rig),
        sweep(rig),
        cw(rig, averages=3),
        sweep(rig, averages=3, parameters=("S11", "S21", "S11")),
        cw(rig, points=5),
        sweep(rig, points=101),
    ):
        analyser.configure(settings)
        first, second = (rig.assert_reads(analyser, settings) for _ in range(2))
        # On a real instrument, noise alone tells a new sweep from a stored one.
        assert (first != second).any()


def test_a_second_program_takes_over_from_the_first(rig):
    first = rig.ready(sweep(rig, averages=2))
    rig.assert_reads(first, sweep(rig))
    first.close()
    rig.assert_reads(rig.ready(cw(rig)), cw(rig))


def test_rf_goes_off_where_it_can_and_comes_back_only_with_new_settings(rig):
    analyser = rig.ready(cw(rig))
    is_off = analyser.rf_off()
    assert analyser.rf_off() is is_off
    if rig.model:
        assert is_off == (rig.model not in WITHOUT_RF_SWITCH)
        assert not is_off or not rig.device.sweeper.rf_on
    with pytest.raises(InputError, match="configure"):
        analyser.read()
    analyser.configure(cw(rig))
    rig.assert_reads(analyser, cw(rig))


def test_what_it_cannot_measure_is_refused_and_does_no_harm(rig):
    analyser = rig.open()
    with pytest.raises(InputError, match="configure"):
        analyser.read()
    with pytest.raises(InputError, match="'gain' is not an S-parameter"):
        analyser.configure(cw(rig, parameters=("gain",)))
    with pytest.raises(TrtcError, match=r"(VNA|analyser) at .*S98_?0?1"):
        analyser.configure(cw(rig, parameters=("S21",) * rig.reads_power + ("S98_1",)))
    analyser.configure(cw(rig))
    rig.assert_reads(analyser, cw(rig))


def test_a_closed_analyser_stays_closed(rig):
    analyser = rig.ready(cw(rig))
    analyser.close()
    analyser.close()
    with pytest.raises(DeviceError, match=r"(VNA|analyser) at .* closed"):
        analyser.read()
