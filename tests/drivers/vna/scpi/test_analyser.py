"""The SCPI driver: dialects, settings, power and what earlier users leave behind."""

import math
from dataclasses import replace

import numpy as np
import pytest

from tests.drivers.vna.rigs import CW, SCPI_FAMILIES, SWEEP, Planted, emulated, refuse, served, talk
from trtc_hw.drivers.vna import DIALECTS, open_analyser
from trtc_hw.drivers.vna.scpi.dialects import SCPI_DIALECTS, dialect_of
from trtc_hw.errors import DeviceError, InputError
from trtc_hw.sim.faults import Fault
from trtc_hw.sim.spectrum import SPECTRUM_MODELS
from trtc_hw.sim.vnas import MODELS, emulate_vna
from trtc_hw.sim.vnas.sweeper import Measurement

NOWHERE = "TCPIP::127.0.0.1::0::SOCKET"  # Nothing can listen on port 0.


def test_every_dialect_has_an_emulator():
    assert set(DIALECTS) == {*MODELS, *SPECTRUM_MODELS}


@pytest.mark.parametrize(
    ("identity", "dialect"),
    [
        ("Agilent Technologies,E8362C,MY1,A.09.42", "pna"),
        ('"Keysight Technologies,N5242B,MY1,A.14.20"', "pna"),
        ("Keysight Technologies,E5080B,MY1,A.15.20", "pna"),
        ("Keysight Technologies,P5004A,MY1,A.14.10", "pna"),
        ("Keysight Technologies,P9402B,MY1,A.17.20", "pna"),
        ("Agilent Technologies,E5071C,MY1,A.11.30", "ena"),
        ("Keysight Technologies,E5063A,MY1,A.05.08", "ena"),
        ("Keysight Technologies,N9916A,MY1,A.10.17", "fieldfox"),
        ("Rohde-Schwarz,ZNB20-2Port,1,2.94", "znb"),
        ("Rohde&Schwarz,ZVA24-4Port,1,3.60", "zva"),
        ("Rohde-Schwarz,ZNA26-4Port,1,2.80", "zna"),
        *(
            (f"Rohde-Schwarz,{m},1,1.42", "znb")
            for m in ("ZNL6-2Port", "ZNLE18", "ZND-2Port", "ZNC3")
        ),
        *((f"Rohde&Schwarz,{m},1,3.60", "zva") for m in ("ZVB8-4Port", "ZVT8-8Port", "ZVL-13")),
        ("CMT, M5180, 1, 21.2.1/1", "copper_mountain"),
        ("LibreVNA,LibreVNA-GUI,1,1.6.0", "librevna"),
        ("Keysight Technologies,N9020A,MY1,A.14", None),  # a spectrum analyser
        ("Rohde&Schwarz,SMA100B,1,4.70", None),  # a generator
    ],
)
def test_the_dialect_comes_from_the_identity(identity, dialect):
    assert dialect_of(identity) is SCPI_DIALECTS.get(dialect)


def test_an_unknown_instrument_is_only_asked_its_name_and_works_once_its_dialect_is_given():
    with emulated("ena") as rig:
        rig.device.on("*IDN?", lambda _: "Acme,VNA9,1,1")
        events = []
        with pytest.raises(DeviceError, match=r"no dialect is known for 'Acme,VNA9,1,1'.* ena,"):
            rig.open(trace=lambda _, event, data: events.append((event, data)))
        assert [data for event, data in events if event == "sent"] == [b"*IDN?\n"]
        rig.assert_reads(rig.ready(dialect="ena"))


def test_a_wrong_dialect_names_the_command_that_was_refused():
    with emulated("ena") as rig, pytest.raises(DeviceError, match=r"-113.* after FORM REAL,64"):
        rig.ready(dialect="pna")


@pytest.mark.parametrize(
    ("resource", "options", "cause"),
    [
        ("my analyser", {}, "neither a VISA resource"),
        (NOWHERE, {"dialect": "hp8510"}, "unknown VNA dialect 'hp8510'"),
        (NOWHERE, {"timeout_s": math.inf}, "timeout_s"),
        (NOWHERE, {"retries": -1}, "retries"),
        (NOWHERE, {"visa_library": "no-such-library.so"}, "cannot load the VISA library"),
    ],
)
def test_bad_options_are_refused(resource, options, cause):
    with pytest.raises(InputError, match=cause):
        open_analyser(resource, **options)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"parameters": "S21"}, "one or more names"),
        ({"parameters": ()}, "one or more names"),
        ({"parameters": ("S21;*RST",)}, "not an S-parameter"),
        ({"points": 0}, "points"),
        ({"points": 10**6}, "points"),
        ({"averages": 1.5}, "averages"),
        ({"start_hz": math.nan}, "start_hz"),
        ({"stop_hz": 1e6}, "stop_hz"),
        ({"stop_hz": 2e9}, "one point"),
        ({"power_dbm": math.inf}, "power_dbm"),
        ({"if_bandwidth_hz": 0}, "if_bandwidth_hz"),
    ],
)
def test_bad_settings_never_reach_the_instrument(change, cause):
    with emulated("pna") as rig:
        analyser = rig.open()
        with pytest.raises(InputError, match=cause):
            analyser.configure(replace(CW, **change))
        assert rig.link.replies == 1


@pytest.mark.parametrize("model", SCPI_FAMILIES)
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"power_dbm": -120}, r"the power is -\d+ dBm, above the -120 asked for"),
        ({"power_dbm": 30}, "below the 30 asked for"),
        ({"start_hz": 1e11, "stop_hz": 1e11}, r"the frequency is \d+ Hz, not 100000000000 Hz"),
    ],
)
def test_a_setting_that_the_instrument_clips_is_refused_with_rf_off(model, change, cause):
    with emulated(model) as rig:
        analyser = rig.ready()
        with pytest.raises(DeviceError, match=f"did not take the settings: .*{cause}"):
            analyser.configure(replace(CW, **change))
        assert model == "fieldfox" or not rig.device.sweeper.rf_on
        with pytest.raises(InputError, match="configure"):
            analyser.read()
        assert not rig.dut.sweeps


@pytest.mark.parametrize("model", ["pna", "ena", "znb", "copper_mountain"])
def test_rf_is_off_while_the_power_changes(model):
    with emulated(model) as rig:
        sweeper, rf_states = rig.device.sweeper, []

        def set_power(call):
            rf_states.append(sweeper.rf_on)
            sweeper.set_power(call.number())

        rig.device.on("SOURce1:POWer[:LEVel][:IMMediate][:AMPLitude]", set_power, 1)
        rig.ready()
        assert rf_states == [False] and sweeper.rf_on


@pytest.mark.parametrize("model", ["pna", "ena", "copper_mountain"])
def test_what_an_earlier_user_left_spoils_neither_power_nor_freshness(model):
    with emulated(model) as rig:
        left = b"SOUR:POW:PORT:COUP OFF\nTRIG:POIN ON\nTRIG:SCOP ACT\nDISP:WIND2:ACT\n"
        rig.device.receive(b"SOUR:POW:COUP OFF\nTRIG:SOUR EXT\n" if model == "pna" else left)
        rig.device.receive(b"SENS:AVER ON\nSENS:AVER:COUN 9\n")
        assert not rig.device.errors
        rig.device.queue_error(-113, "Undefined header")
        rig.assert_reads(rig.ready(replace(CW, power_dbm=-20)))
        assert {power_dbm for _, power_dbm, _ in rig.dut.sweeps} == {-20}


@pytest.mark.parametrize(
    ("model", "left"),
    [
        ("pna", "SENS:FOM ON"),
        ("ena", "SENS:OFFS ON"),
        ("copper_mountain", "SENS:OFFS:STAT 1"),
        ("znb", "SOUR:FREQ2:CONV:ARB:IFR 1,1,1e6,SWE"),
        ("zna", "SENS:FREQ2:CONV:ARB 1,1,1e6,SWE"),
        ("zva", "SENS:FREQ:CONV:ARB 1,1,2e9,CW"),
        ("znb", "TRIG:SOUR EXT"),
        ("zva", "TRIG:SOUR MAN"),
        ("pna", "SENS:SWE:TIME 100"),
        ("ena", "SENS:SWE:TIME 100"),
        ("znb", "SENS:SWE:TIME 100"),
    ],
)
def test_a_frequency_offset_a_trigger_or_a_slow_sweep_that_was_left_is_undone(model, left):
    with emulated(model) as rig:
        talk(rig.device, left)
        assert not rig.device.errors
        rig.assert_reads(rig.ready(retries=0))
        assert rig.device.sweeper.sweep_time_s < 1


def test_a_slow_sweep_that_cannot_be_undone_gets_the_time_that_the_instrument_states():
    with emulated("znb", realtime=True) as rig:
        talk(rig.device, "SENS:SWE:TIME 0.7")
        rig.device.on("SENSe1:SWEep:TIME:AUTO", refuse, 1)
        analyser = rig.ready(retries=0)
        analyser._session.timeout_s = 0.3
        rig.assert_reads(analyser)


@pytest.mark.parametrize("model", ["znb", "zva"])
def test_the_other_channels_of_an_r_and_s_do_not_sweep(model):
    with emulated(model) as rig:
        assert rig.device.other_channels_sweep
        rig.ready()
        assert not rig.device.other_channels_sweep


def test_a_model_without_port_coupling_still_works():
    with emulated("copper_mountain") as rig:
        rig.device.on("SOURce1:POWer:PORT:COUPle", refuse, 1)
        rig.assert_reads(rig.ready())


@pytest.mark.parametrize("model", SCPI_FAMILIES)
def test_an_averaged_reading_is_the_mean_of_so_many_new_sweeps(model):
    with emulated(model) as rig:
        analyser = rig.ready(replace(CW, averages=4))
        analyser.read()
        rig.dut.sweeps.clear()
        rig.dut.change()
        traces = len(rig.device.sweeper.traces)
        rig.dut.offsets = iter(np.repeat([0.1, 0.2, 0.4, 0.9], traces))
        mean = rig.dut.truth("S21", CW.frequencies_hz) + 0.4
        np.testing.assert_allclose(analyser.read()[0], mean, atol=1e-5)
        assert len(rig.dut.sweeps) == 4 * traces


@pytest.mark.parametrize(("model", "got_hz"), [("pna", 2000), ("fieldfox", 1000)])
def test_the_bandwidth_that_the_instrument_chose_is_reported(model, got_hz):
    with emulated(model) as rig:
        analyser = rig.open()
        assert analyser.configure(replace(CW, if_bandwidth_hz=1234)).if_bandwidth_hz == got_hz
        analyser.read()
        assert rig.dut.sweeps[-1][2] == got_hz


@pytest.mark.parametrize(
    ("model", "ports"), [("pna", 12), ("znb", 12), ("ena", 4), ("copper_mountain", 4)]
)
def test_each_user_has_a_port_and_all_share_one_sweep(model, ports):
    names = tuple(f"S{port}{'_' * (port > 9)}1" for port in range(ports, 1, -1))
    with emulated(model, ports=ports) as rig:
        settings = replace(SWEEP, parameters=names)
        rig.assert_reads(rig.ready(settings), settings)
        assert [parameter for parameter, _, _ in rig.dut.sweeps].count(names[0]) == 1


def test_a_pna_keeps_the_traces_of_others_even_under_our_name():
    with emulated("pna") as rig:
        traces = rig.device.sweeper.traces
        traces["trtc_S21"] = Measurement("S43")
        for _ in range(2):
            rig.assert_reads(rig.ready())
        assert [trace.parameter for trace in traces.values()] == ["S11", "S43", "S21"]


def test_an_instrument_that_will_not_define_a_trace_twice_can_be_used_again():
    with emulated("znb") as rig:
        rig.ready().close()
        rig.device.on("CALCulate1:PARameter:SDEFine", refuse, 2)
        rig.assert_reads(rig.ready())


def test_line_feeds_inside_a_binary_block_are_data():
    value = np.frombuffer(b"\n\n\n\n\n\n\xe0?" * 2, complex)[0]
    device = emulate_vna("pna", lambda _, hz, *__: np.full(len(hz), value))
    with served(device) as resource:
        analyser = open_analyser(resource)
        analyser.configure(SWEEP)
        assert (analyser.read() == value).all()
        analyser.close()


@pytest.mark.parametrize("model", ["pna", "copper_mountain", "librevna"])
def test_a_long_trace_arrives_whole(model):
    with emulated(model) as rig:
        settings = replace(SWEEP, points=4001)
        rig.assert_reads(rig.ready(settings), settings)


def test_a_sweep_may_last_longer_than_the_timeout():
    with emulated("pna", realtime=True) as rig:
        settings = replace(SWEEP, points=7, if_bandwidth_hz=10)
        rig.assert_reads(rig.ready(settings, timeout_s=0.5, retries=0), settings)


def test_librevna_is_still_known_once_its_identity_has_gained_a_serial_number():
    with emulated("librevna") as rig:
        analyser = rig.ready()
        assert "Not connected" in analyser.identity
        rig.link.strike(Fault.HANG_UP)
        rig.assert_reads(analyser)
        assert "0123456789AB" in analyser.identity


def test_another_instrument_at_the_same_address_is_not_taken_for_the_first():
    with emulated("pna") as rig:
        analyser = rig.ready()
        analyser._session.timeout_s = 0.3
        rig.device.identity = rig.device.identity.replace("SIMULATED", "MY2")
        rig.link.strike(Fault.HANG_UP)
        with pytest.raises(DeviceError, match=r"unexpected reply to \*IDN\?.*MY2"):
            analyser.read()


def test_a_librevna_gui_that_is_too_old_is_told_the_version_needed():
    with emulated("librevna") as rig:
        rig.device.on("VNA:SWEEPTYPE", refuse, 1)
        with pytest.raises(DeviceError, match=r"SWEEPTYPE LIN.* LibreVNA-GUI newer than 1\.6\.0"):
            rig.ready()


def test_librevna_says_when_its_program_has_no_device():
    device = emulate_vna("librevna", Planted())
    device.has_device = False
    with served(device) as resource:
        analyser = open_analyser(resource)
        with pytest.raises(DeviceError, match="DEV:CONN finds no device"):
            analyser.configure(CW)
        analyser.close()
