"""The spectrum analysers' drivers, judged by the carrier that is planted at their input."""

from dataclasses import replace

import numpy as np
import pytest

from tests.drivers.vna.rigs import refuse, talk
from tests.drivers.vna.spectrum.rigs import CW, emulated_spectrum, level_dbm
from trtc_hw.drivers.vna.spectrum.carrier import Spectrum, least_carrier_w, peak_hz, power_w
from trtc_hw.drivers.vna.spectrum.dialects import SPECTRUM_DIALECTS, spectrum_dialect_of
from trtc_hw.errors import DeviceError, InputError
from trtc_hw.sim.faults import Fault
from trtc_hw.sim.spectrum import SPECTRUM_MODELS

SHARED = ("FREQ:OFFS 1e6", "SWE:TIME 1e-3", "TRIG:SEQ:SOUR EXT", "INIT:CONT OFF", "INIT")
RIGOL = (
    "TRAC1:MODE MAXH",
    "DISP:WIN:TRAC:Y:SCAL:RLEV:OFFS 20",
    "UNIT:POW DBMV",
    "FORM REAL",
    *SHARED,
)
LEFT_BEHIND = {
    "fsv": (
        "DISP:TRAC1:MODE MAXH",
        "DISP:TRAC:Y:RLEV:OFFS 20",
        "CALC:UNIT:POW DBUV",
        "AVER ON",
        "FORM REAL",
        *SHARED,
        "INST IQ",
    ),
    "x_series": (
        "TRAC1:TYPE MAXH",
        "TRAC1:UPD OFF",
        "DISP:WIND:TRAC:Y:RLEV:OFFS 20",
        "UNIT:POW DBUV",
        "AVER ON",
        *SHARED,
    ),
    "ssa": ("TRAC1:MODE VIEW", "DISP:WIND:TRAC:Y:RLEV:OFFS 20", "UNIT:POW DBUV", *SHARED),
    "dsa": RIGOL,
    "rsa": (*RIGOL, "INST RTSA"),
    "tinysa": ("calc maxh\r", "ext_gain 20\r", "trace dBuV\r", "mode output\r"),
}


@pytest.mark.parametrize("model", SPECTRUM_MODELS)
def test_what_the_last_user_left_is_undone_by_commands_that_the_model_has(model, monkeypatch):
    with emulated_spectrum(model) as rig:
        talk(rig.device, *LEFT_BEHIND[model])
        assert not rig.device.errors
        refused = []
        monkeypatch.setattr(rig.device, "queue_error", lambda *e: refused.append(e), raising=False)
        analyser = rig.ready(dialect=model)
        for _ in range(3):
            rig.assert_reads(analyser)
        assert not refused and not rig.device.errors


@pytest.mark.parametrize(
    ("identity", "dialect"),
    [
        ("Rohde&Schwarz,FSW-26,1312.8000K26/101234,4.60", "fsv"),
        ("Rohde&Schwarz,FPH,1321.1111K02/101234,V2.00", "fsv"),
        ("Agilent Technologies,N9020A,MY12345678,A.14.16", "x_series"),
        ("Siglent,SVA1015,1234567890,1.2", "ssa"),
        ("RIGOL TECHNOLOGIES,RSA3045,RSA3A200100001,00.01.00", "rsa"),
        ("Rohde&Schwarz,SMB100A,1406.6000k03/1,3.1", None),
        ("Keysight Technologies,N9918A,MY1,A.10.17", None),
    ],
)
def test_each_maker_is_known_by_its_identity(identity, dialect):
    assert spectrum_dialect_of(identity) is SPECTRUM_DIALECTS.get(dialect)


def test_a_setting_that_stays_wrong_is_refused_and_another_spelling_is_tried():
    with emulated_spectrum("ssa") as rig:
        talk(rig.device, "TRAC1:MODE MAXH")
        rig.device.on("TRACe1:MODE", refuse, 1)
        with pytest.raises(DeviceError, match="still MAXH, so a trace would hold older sweeps"):
            rig.ready()
        rig.device.on("TRACe1:MODE?", refuse)
        rig.device.chosen("TRACe1:TYPE", "hold", "MAXHold", "WRITe")
        analyser = rig.ready()
        rig.assert_reads(analyser)
        rig.assert_reads(analyser)


def test_a_frequency_beyond_its_range_is_refused():
    with emulated_spectrum("dsa") as rig, pytest.raises(DeviceError, match="is 7500000000 Hz"):
        rig.ready(replace(CW, start_hz=28e9, stop_hz=28e9))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"parameters": ("S21", "S31")}, "one input"),
        ({"parameters": ("S11",)}, "one input"),
        ({"stop_hz": 5.6e9, "points": 3}, "one steady carrier"),
    ],
)
def test_what_needs_a_vna_is_refused(changes, cause):
    with emulated_spectrum("fsv") as rig, pytest.raises(InputError, match=cause):
        rig.ready(replace(CW, **changes))


@pytest.mark.parametrize(
    ("model", "ppm", "bandwidth_hz"), [("fsv", -45, 1e3), ("x_series", 9, 100), ("tinysa", 9, 200)]
)
def test_it_finds_the_carrier_and_follows_it_out_of_the_first_span(model, ppm, bandwidth_hz):
    settings = replace(CW, if_bandwidth_hz=bandwidth_hz)
    with emulated_spectrum(model) as rig:
        rig.dut.offset_hz = ppm * 5500
        analyser = rig.ready(settings)
        for step in (0, 0.1, 0.2, 0.4, 0.9, 0.9, 1.9, 2.3, -1.5):
            rig.dut.offset_hz += step * bandwidth_hz
            rig.assert_reads(analyser, settings)


def test_a_carrier_that_runs_from_the_filter_is_a_fault():
    with emulated_spectrum("fsv") as rig:
        analyser = rig.ready()
        rig.assert_reads(analyser)

        def running():
            rig.dut.offset_hz += 1500
            return rig.dut()

        rig.device.front_end.carrier = running
        with pytest.raises(DeviceError, match="cannot keep the carrier in its filter of 1000 Hz"):
            analyser.read()


def test_a_stronger_signal_that_was_there_before_is_not_taken_for_the_carrier():
    with emulated_spectrum("fsv") as rig:
        rig.device.front_end.others = [(1e-6, CW.start_hz - 3e3)]
        rig.dut.dbm = -300
        analyser = rig.ready()
        analyser.note_background()
        with pytest.raises(DeviceError, match=r"analyser at .* no carrier above -10\d dBm within"):
            analyser.read()
        rig.dut.dbm = -50
        rig.assert_reads(analyser)


def test_a_wide_filter_does_not_widen_the_search_to_other_channels():
    settings = replace(CW, if_bandwidth_hz=1e5)
    with emulated_spectrum("fsv", noise_dbm_per_hz=-170) as rig:
        rig.device.front_end.others = [(1e-6, CW.start_hz + 5e6)]
        rig.assert_reads(rig.ready(settings), settings)


def test_sweeps_are_averaged_in_watts_and_noise_is_not_searched_for_peaks():
    with emulated_spectrum("x_series") as rig:
        settings = replace(CW, averages=4)
        analyser = rig.ready(settings)
        rig.assert_reads(analyser)
        levels_w = iter([1e-8, 1e-8, 1e-8, 1e-10])
        front_end, hz = rig.device.front_end, rig.dut()[1]
        front_end.carrier = lambda: (next(levels_w, 0.0), hz)
        assert level_dbm(analyser.read()) == pytest.approx(10 * np.log10(3.01e-5 / 4), abs=0.05)
        noise_mw = np.mean([10 ** (level_dbm(analyser.read()) / 10) for _ in range(60)])
        assert not analyser.sees_carrier
        assert 10 * np.log10(noise_mw) == pytest.approx(-150 + 30, abs=0.8)


@pytest.mark.parametrize("model", SPECTRUM_MODELS)
def test_an_overload_is_a_fault_until_the_reference_level_is_raised(model):
    with emulated_spectrum(model) as rig:
        rig.dut.dbm = -25
        analyser = rig.ready(reference_level_dbm=-30)
        with pytest.raises(DeviceError, match=r"analyser at .* overloaded: it reads -25\.\d dBm"):
            analyser.read()
        analyser.close()
        rig.assert_reads(rig.ready(reference_level_dbm=-20))


@pytest.mark.parametrize("model", ["fsv", "x_series"])
def test_an_overload_from_outside_the_span_is_a_fault_where_it_is_reported(model):
    with emulated_spectrum(model) as rig:
        analyser = rig.ready()
        rig.assert_reads(analyser)
        rig.device.front_end.others = [(0.01, 2.4e9)]
        with pytest.raises(DeviceError, match="overloaded: it reports too much power"):
            analyser.read()


@pytest.mark.parametrize("model", ["fsv", "ssa", "tinysa"])
@pytest.mark.parametrize("fault", [Fault.REPEATED, Fault.HANG_UP])
def test_a_link_fault_never_gives_an_old_reading(model, fault):
    with emulated_spectrum(model) as rig:
        analyser = rig.ready(timeout_s=2.0)
        for after in range(2):
            rig.assert_reads(analyser)
            rig.link.strike(fault, after)
            rig.assert_reads(analyser)
        assert len(rig.link.injected) == 2


def test_an_analyser_that_restarted_while_the_link_was_down_is_set_up_again():
    with emulated_spectrum("rsa") as rig:
        analyser = rig.ready()
        rig.assert_reads(analyser)
        rig.device.reset()
        rig.link.strike(Fault.HANG_UP)
        rig.assert_reads(analyser)


@pytest.mark.parametrize(
    "trace", ["", "-50,-50", "-50,x," * 60, "nan," * 101, "9.91e37," * 101, "#15-50,-"]
)
def test_a_malformed_trace_is_never_a_reading(trace):
    with emulated_spectrum("fsv") as rig:
        analyser = rig.ready(retries=0)
        rig.device.on("TRACe[:DATA]?", lambda _: trace, 1)
        with pytest.raises(DeviceError, match=r"analyser at .*(unexpected reply|has a level of)"):
            analyser.read()


def test_a_sweep_that_never_ends_is_a_fault():
    settings = replace(CW, if_bandwidth_hz=1e5)
    with emulated_spectrum("dsa") as rig:
        analyser = rig.ready(settings, retries=0)
        analyser._sweeper._session.timeout_s = 0.5
        talk(rig.device, "TRIG:SEQ:SOUR EXT")
        with pytest.raises(DeviceError, match="sweep had not ended"):
            analyser.read()


def test_a_tinysa_is_read_through_its_odd_digit_and_handed_back_to_its_screen():
    with emulated_spectrum("tinysa") as rig:
        analyser = rig.ready(replace(CW, if_bandwidth_hz=2e3), dialect="tinysa")
        assert analyser.bandwidth_hz == 3e3
        rig.assert_reads(analyser)
        scan = rig.device.commands["scan"]
        rig.device.commands["scan"] = lambda words: [f"{words[0]} -:.0e+01 0.0", *scan(words)[1:]]
        rig.assert_reads(analyser)
        analyser.close()
        rig.device.commands["version"] = lambda _: ["tinySA_v1.4-199"]
        with pytest.raises(DeviceError, match="not a tinySA Ultra's"):
            rig.open(dialect="tinysa")
        assert not rig.device.paused


@pytest.mark.parametrize("points", [21, 101, 751])
def test_a_gaussian_peak_is_measured_wherever_it_lies_between_the_points(points):
    frequencies_hz = np.linspace(-2e3, 2e3, points)
    for true_hz in np.random.default_rng(0).uniform(-1e3, 1e3, 50):
        loss_db = 12.04 * ((frequencies_hz - true_hz) / 1e3) ** 2
        spectrum = Spectrum(frequencies_hz, 10 ** (-loss_db / 10))
        assert (found_hz := peak_hz(spectrum, 1e3)) == pytest.approx(true_hz, abs=15)
        assert power_w(spectrum, found_hz, 1e3) == pytest.approx(1, abs=0.01)


def test_the_threshold_follows_the_noise_and_falls_with_averaging():
    noise = np.random.default_rng(0).exponential(2.0, (16, 20_000))
    single, averaged = (Spectrum(np.arange(20_000.0), each) for each in (noise[0], noise.mean(0)))
    assert least_carrier_w(single, 1) == pytest.approx(2 * np.log(1e9), rel=0.05)
    assert averaged.watts.max() < least_carrier_w(averaged, 16) < 8


def test_a_rigol_with_keysights_spelling_has_its_offset_undone():
    with emulated_spectrum("rsa") as rig:
        own = "DISPlay:WINdow:TRACe:Y:SCALe:RLEVel:OFFSet"
        for header in (own, f"{own}?"):
            rig.device.on(header, refuse, 1)
        rig.device.stored("DISPlay:WINDow:TRACe:Y:RLEVel:OFFSet", "offset_db")
        talk(rig.device, "DISP:WIND:TRAC:Y:RLEV:OFFS 20")
        rig.assert_reads(rig.ready())
