"""HiSLIP, VXI-11 and raw sockets: how a reply can end, and how each link can fail."""

import struct
from contextlib import closing, contextmanager
from dataclasses import replace

import numpy as np
import pytest

from tests.drivers.vna.rigs import CW, SWEEP, Planted, emulated, served
from trtc_hw.drivers.vna import open_analyser
from trtc_hw.errors import DeviceError
from trtc_hw.sim.emulator import Reply
from trtc_hw.sim.faults import Fault
from trtc_hw.sim.visa_servers import serve_hislip
from trtc_hw.sim.vnas import emulate_vna

WITH_END = ("hislip", "vxi11")
# Both numbers begin and end with a line feed, and have a carriage return before the last one.
PAYLOAD = b"\n\x01\x02\x03\x04\x05\r\n" * 2
VALUE = complex(*struct.unpack("<2d", PAYLOAD))


class Rewritten:
    """A PNA whose replies pass through `change`."""

    def __init__(self, change):
        self.device = emulate_vna("pna", lambda _, hz, *__: np.full(len(hz), VALUE))
        self.connect, self.change = self.device.connect, change

    def receive(self, data):
        return [Reply(self.change(reply.data)) for reply in self.device.receive(data)]


@contextmanager
def opened(emulator, wire, settings=CW, **options):
    with (
        served(emulator, wire=wire) as resource,
        closing(open_analyser(resource, retries=0, **options)) as analyser,
    ):
        analyser.configure(settings)
        yield analyser


@pytest.mark.parametrize("wire", ["socket", "pty", *WITH_END])
def test_every_way_in_which_a_block_can_end_is_read(wire):
    pna = Rewritten(lambda reply: reply)
    with opened(pna, wire, replace(CW, parameters=("S21", "S31"))) as analyser:
        for block in (
            b"#216" + PAYLOAD,
            b"#216" + PAYLOAD + b"\n",
            b"#216" + PAYLOAD + b"\r\n",
            b"#217" + PAYLOAD + b"\n",
            b"#218" + PAYLOAD + b"\r\n",
            b"#217" + PAYLOAD + b"\n\n",
            b"#9000000016" + PAYLOAD + b"\n",
            b"#0" + PAYLOAD + b"\n",
        ):
            pna.change = lambda reply, block=block: block if reply[:1] == b"#" else reply
            assert analyser.read().tolist() == [[VALUE], [VALUE]], block


@pytest.mark.parametrize(
    ("wire", "ending"), [("socket", b"\r\n"), ("hislip", b""), ("vxi11", b""), ("vxi11", b"\r\n")]
)
def test_lines_may_end_with_crlf_or_with_end_alone(wire, ending):
    with opened(Rewritten(lambda reply: reply[:-1] + ending), wire) as analyser:
        assert analyser.read().tolist() == [[VALUE]]
        assert analyser.rf_off()


@pytest.mark.parametrize("wire", WITH_END)
@pytest.mark.parametrize("block", [b"#216" + PAYLOAD[:9], b"#216" + PAYLOAD + b"more\n", b"#"])
def test_a_block_of_another_length_than_it_states_is_never_a_reading(wire, block):
    pna = Rewritten(lambda reply: block if reply[:1] == b"#" else reply)
    with opened(pna, wire) as analyser:
        analyser._session.timeout_s = 0.2
        with pytest.raises(DeviceError, match=r"VNA at .*reply to CALC1:DATA\? SDATA"):
            analyser.read()


@pytest.mark.parametrize("wire", ["socket", *WITH_END])
def test_line_feeds_in_a_block_cost_no_reads(wire):
    events = []
    settings = replace(CW, points=20_001)
    pna = Rewritten(lambda reply: reply)
    with opened(pna, wire, settings, trace=lambda _, event, __: events.append(event)) as analyser:
        events.clear()
        assert (analyser.read() == VALUE).all()
    assert events.count("received") <= 10


@pytest.mark.parametrize("wire", WITH_END)
def test_a_dropped_link_is_named_at_once_and_made_again(wire):
    with emulated("pna", wire) as rig:
        analyser = rig.ready(SWEEP, timeout_s=600)
        rig.link.strike(Fault.HANG_UP)
        rig.assert_reads(analyser, SWEEP)
        analyser._retries = 0
        rig.link.strike(Fault.HANG_UP)
        with pytest.raises(DeviceError, match=r"VNA at TCPIP.*\*OPC\?.*closed the connection"):
            analyser.read()
        assert analyser.rf_off() and not rig.device.sweeper.rf_on


@pytest.mark.parametrize("wire", WITH_END)
def test_a_late_lost_or_repeated_reply_never_answers_another_query(wire):
    with emulated("pna", wire, late_s=0.4) as rig:
        analyser = rig.ready(SWEEP, retries=10)
        analyser._session.timeout_s = 0.2
        for fault in (Fault.LATE, Fault.LOST, Fault.REPEATED):
            rig.link.strike(fault, after=1)
            rig.assert_reads(analyser, SWEEP)
            rig.assert_reads(analyser, SWEEP)
        rig.link.strike(Fault.SILENCE)
        analyser._retries = 0
        with pytest.raises(DeviceError, match=r"VNA at TCPIP.*no reply to \*OPC\? within"):
            analyser.read()


@pytest.mark.parametrize("wire", WITH_END)
def test_an_address_where_nothing_listens_is_named(wire):
    with emulated("pna", wire) as rig:
        pass
    with pytest.raises(DeviceError, match=f"VNA at {rig.resource}: cannot connect"):
        open_analyser(rig.resource, timeout_s=0.3, retries=0)


def test_any_error_of_a_transport_is_a_device_fault(monkeypatch):
    from pyvisa_py.protocols.rpc import RPCError

    def fail(*_, **__):
        raise RPCError("wrong xid in reply")

    with emulated("pna", "vxi11") as rig:
        analyser = rig.ready(retries=0)
        monkeypatch.setattr(analyser._session._link._resource, "read_bytes", fail)
        with pytest.raises(DeviceError, match=r"no reply to \*OPC\? \(wrong xid in reply\)"):
            analyser.read()


def test_a_hislip_server_that_prefers_overlap_prints_nothing(capsys):
    with serve_hislip(emulate_vna("pna", Planted()), prefers_overlap=True) as resource:
        open_analyser(resource).close()
    assert capsys.readouterr().out == ""
