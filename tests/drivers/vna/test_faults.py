"""A fault ends in a true reading or in an error that names device and command."""

import time
from dataclasses import replace

import numpy as np
import pytest

from tests.drivers.vna.rigs import CW, SCPI_FAMILIES, SWEEP, emulated, served, socket_resource
from trtc_hw.drivers.vna import open_analyser
from trtc_hw.errors import DeviceError
from trtc_hw.sim.emulator import Reply
from trtc_hw.sim.faults import Fault
from trtc_hw.sim.server import serve_socket

FAMILIES = (*SCPI_FAMILIES, "nanovna_v2", "nanovna_h")
WITH_RF_SWITCH = ("pna", "ena", "znb", "copper_mountain", "librevna")
# On a loaded machine a sound reply can miss so short a deadline too, hence the many retries.
HASTY = {"timeout_s": 0.05, "retries": 30}
BRIEF_S = 0.3


def replies_in_a_reading(rig, analyser, settings):
    before = rig.link.replies
    rig.assert_reads(analyser, settings)
    return rig.link.replies - before


def hurry(analyser):
    """Shorten the deadline only after the set-up, which a loaded machine must not fail."""
    if hasattr(analyser, "_session"):
        analyser._session.timeout_s = BRIEF_S
    else:
        analyser._timeout_s = BRIEF_S
    return analyser


@pytest.mark.parametrize("fault", [Fault.LATE, Fault.LOST, Fault.STALE, Fault.REPEATED])
@pytest.mark.parametrize(
    ("model", "wire"),
    [(model, "socket") for model in ("pna", "fieldfox", "librevna", "nanovna_v2", "nanovna")]
    + [("pna", "pty"), ("litevna", "pty")],
)
def test_a_reply_out_of_its_turn_never_answers_another_query(model, wire, fault):
    settings = replace(CW, parameters=("S21", "S11"), if_bandwidth_hz=1e4)
    with emulated(model, wire, late_s=0.1 if model in SCPI_FAMILIES else 0.3) as rig:
        analyser = rig.ready(settings, **HASTY)
        count = replies_in_a_reading(rig, analyser, settings)
        # The six short replies that end a NanoVNA's reading are alike, so the last stands for all.
        for position in range(count) if model in SCPI_FAMILIES else (0, count - 1):
            rig.link.strike(fault, after=position)
            rig.assert_reads(analyser, settings)
            rig.assert_reads(analyser, settings)
        assert not rig.link.script


@pytest.mark.parametrize("model", ["pna", "librevna"])
def test_a_repeated_reply_never_shifts_the_settings_that_are_read_back(model):
    with emulated(model) as rig:
        analyser = rig.ready(SWEEP)
        before = rig.link.replies
        expected = analyser.configure(SWEEP)
        for position in range(rig.link.replies - before):
            rig.link.strike(Fault.REPEATED, after=position)
            assert analyser.configure(SWEEP) == expected
            rig.assert_reads(analyser, SWEEP)


@pytest.mark.parametrize("wire", ["socket", "pty"])
def test_data_that_comes_after_the_error_is_not_the_next_reading(wire):
    with emulated("pna", wire, late_s=2 * BRIEF_S) as rig:
        analyser = hurry(rig.ready(retries=0))
        rig.link.strike(Fault.LATE, after=1)
        with pytest.raises(DeviceError, match=r"VNA at .*no reply to CALC1:DATA\? SDATA within"):
            analyser.read()
        analyser._session.timeout_s = 5
        rig.assert_reads(analyser)


@pytest.mark.parametrize("wire", ["socket", "pty"])
@pytest.mark.parametrize("model", FAMILIES)
def test_split_replies_need_no_retry(model, wire):
    with emulated(model, wire, rate=1, faults=[Fault.SPLIT], seed=1) as rig:
        analyser = rig.ready(SWEEP, retries=0)
        for _ in range(5):
            rig.assert_reads(analyser, SWEEP)


@pytest.mark.parametrize("model", FAMILIES)
def test_a_closed_connection_is_named_at_once_and_made_again(model):
    with emulated(model) as rig:
        analyser = rig.ready(retries=0, timeout_s=600)
        rig.link.strike(Fault.HANG_UP)
        with pytest.raises(DeviceError, match=r"VNA at .*(\?|18 30|scan).*(closed|lost the link)"):
            analyser.read()
        rig.assert_reads(analyser)


@pytest.mark.parametrize("model", FAMILIES)
def test_an_instrument_that_restarts_is_set_up_again(model):
    with emulated(model) as rig:
        analyser = rig.ready(SWEEP)
        rig.link.strike(Fault.HANG_UP)
        rig.device.reset()
        analyser = hurry(analyser)
        analyser._retries = 10
        rig.assert_reads(analyser, SWEEP)


@pytest.mark.parametrize("model", [*SCPI_FAMILIES, "nanovna_v2"])
def test_a_preset_on_the_front_panel_gives_no_false_reading(model):
    with emulated(model) as rig:
        # A preset leaves 201 points too, so the length of the trace does not give it away.
        settings = replace(SWEEP, points=201)
        analyser = hurry(rig.ready(settings, retries=0))
        rig.device.reset()
        with pytest.raises(DeviceError, match="VNA at"):
            analyser.read()


@pytest.mark.parametrize("model", ["pna", "librevna", "nanovna_v2", "nanovna"])
def test_silence_ends_after_the_retries_and_rf_off_is_still_sent(model):
    with emulated(model) as rig:
        events = []
        analyser = hurry(
            rig.ready(dialect=model, trace=lambda _, event, data: events.append(event))
        )
        rig.link.strike(Fault.SILENCE)
        with pytest.raises(
            DeviceError, match=r"VNA at .*no reply to (\*OPC|VNA|18 30|scan).*2 attempts"
        ):
            analyser.read()
        assert events.count("open") == 2
        if model in WITH_RF_SWITCH:
            rig.device.sweeper.rf_on = True
            with pytest.raises(DeviceError, match="RF may still be on"):
                analyser.rf_off()
            assert not rig.device.sweeper.rf_on


def test_a_sweep_that_never_ends_has_a_deadline():
    with emulated("librevna") as rig:
        analyser = hurry(rig.ready(retries=0))
        rig.device.on("VNA:ACQuisition:FINished?", lambda _: "FALSE")
        with pytest.raises(DeviceError, match=r"VNA:ACQ:FIN\? was still FALSE"):
            analyser.read()


@pytest.mark.parametrize("model", SCPI_FAMILIES)
def test_an_error_in_the_queue_voids_the_reading(model):
    cause = "a command error" if model == "librevna" else '.*Source unleveled"; .*Overload"'
    with emulated(model) as rig:
        analyser = rig.ready()
        rig.device.queue_error(208, "Source unleveled")
        rig.device.queue_error(-300, "Overload")
        with pytest.raises(DeviceError, match=f"VNA at .* reported {cause}.* after a sweep"):
            analyser.read()
        rig.assert_reads(analyser)


def test_an_error_queue_without_end_does_not_hang():
    with emulated("pna") as rig:
        rig.device.on("SYSTem:ERRor[:NEXT]?", lambda _: '-310,"System error"')
        with pytest.raises(DeviceError, match='reported -310,"System error" after'):
            rig.ready()


@pytest.mark.parametrize(
    ("model", "reply", "cause"),
    [
        ("pna", b"#x16" + bytes(16), "unexpected reply"),
        ("pna", b"#", "unexpected reply"),
        ("pna", b"#18" + bytes(16), "unexpected reply"),
        ("pna", b"#18" + bytes(8), "1 numbers, not 2"),
        ("pna", b"#215" + bytes(15), "unexpected reply"),
        ("pna", b"#232" + bytes(16), "no reply"),
        ("pna", b"#9999999999" + bytes(16), "unexpected reply"),
        ("pna", b"#216" + np.array([np.nan, 0]).tobytes(), "NaN"),
        ("pna", b"0.12345,0.678901", "unexpected reply"),  # text with the length of two doubles
        ("copper_mountain", b"0.1,0.2,0.1,9.91E37", "NaN"),
        ("copper_mountain", b"0.1,0.2,0.1,O.2", "unexpected reply"),
        ("copper_mountain", b"", "unexpected reply"),
    ],
)
def test_a_malformed_trace_is_never_a_reading(model, reply, cause):
    with emulated(model) as rig:
        analyser = rig.ready(retries=0)
        if cause == "no reply":
            hurry(analyser)
        header = "CALCulate1:DATA?" if model == "pna" else "CALCulate1[:SELected]:DATA:SDATa?"
        rig.device.on(header, lambda _: reply, 1)
        with pytest.raises(DeviceError, match=r"VNA at .*DATA") as caught:
            analyser.read()
        assert cause in str(caught.value)


@pytest.mark.parametrize(
    ("model", "positions"), [("pna", (0, 2)), ("librevna", (0, 1, 3)), ("nanovna_v2", (0, 0, 3))]
)
def test_corrupt_replies_are_survived_wherever_the_protocol_can_tell(model, positions):
    """That is everywhere on a NanoVNA V2. SCPI leaves the numbers of a trace to TCP's checksum."""
    with emulated(model, seed=2) as rig:
        analyser = rig.ready(**HASTY)
        for position in positions * 4:
            rig.link.strike(Fault.CORRUPT, after=position)
            try:
                rig.assert_reads(analyser)
            except DeviceError as error:
                assert "reported" in str(error)  # A zero became an error's number.
        assert len(rig.link.injected) >= 8


@pytest.mark.parametrize("wire", ["socket", "pty"])
@pytest.mark.parametrize("model", ["pna", "nanovna_v2"])
def test_noise_before_the_first_reply_is_passed_over(model, wire):
    with emulated(model, wire, boot_noise=b"\xff\x00Welcome\r\n") as rig:
        rig.assert_reads(rig.ready(retries=3))


@pytest.mark.parametrize("wire", ["socket", "pty"])
@pytest.mark.parametrize("model", WITH_RF_SWITCH)
def test_rf_goes_off_after_ctrl_c_with_a_reply_on_its_way(model, wire):
    armed = []

    def interrupt_a_read(_, event, data):
        if armed and event == "received":
            armed.clear()
            raise KeyboardInterrupt

    with emulated(model, wire) as rig:
        analyser = rig.ready(trace=interrupt_a_read)
        armed.append(True)
        rig.link.strike(Fault.REPEATED)
        with pytest.raises(KeyboardInterrupt):
            analyser.read()
        assert rig.device.sweeper.rf_on
        assert analyser.rf_off()
        assert not rig.device.sweeper.rf_on


def test_rf_off_is_not_believed_until_it_reads_back():
    with emulated("pna") as rig:
        analyser = rig.ready()
        rig.device.on("OUTPut1[:STATe]", lambda _: None, 1)
        with pytest.raises(DeviceError, match=r"reply to OUTP\?.*RF may still be on"):
            analyser.rf_off()


class Babbler:
    """Some other service, which talks for a minute and never ends a line."""

    def connect(self):
        return [Reply(b"x" * 100, delay_s=0.001)] * 60_000

    def receive(self, data):
        return []


@pytest.mark.parametrize("model", ["pna", "nanovna_v2"])
def test_a_peer_that_talks_without_end_does_not_hold_the_host(model):
    began = time.monotonic()
    with served(Babbler(), model) as resource, pytest.raises(DeviceError, match="VNA at"):
        open_analyser(resource, timeout_s=0.1, retries=0)
    assert time.monotonic() - began < 50


@pytest.mark.parametrize("model", ["pna", "nanovna_v2"])
def test_an_address_where_nothing_listens_is_named(model):
    with serve_socket(Babbler()) as port:
        resource = socket_resource(port, model)
    with pytest.raises(DeviceError, match=f"VNA at {resource}.*connect"):
        open_analyser(resource, timeout_s=BRIEF_S, retries=0)


def test_an_identity_with_bytes_above_127_is_accepted_on_every_connection():
    with emulated("znb") as rig:
        rig.device.identity = "Rohde-Schwarz,ZNB40-4Port,Labor M\xfcller,3.45\xb5"
        analyser = rig.ready()
        assert analyser.identity == "Rohde-Schwarz,ZNB40-4Port,Labor M?ller,3.45?"
        rig.link.strike(Fault.HANG_UP)
        rig.assert_reads(analyser)
