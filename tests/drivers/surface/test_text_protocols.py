"""The OpenSourceRIS and line drivers, and their emulators, against literal bytes."""

import numpy as np
import pytest

from tests.drivers.surface.rigs import ONE_BIT, emulated, rig_around
from trtc_hw.cell import Cell
from trtc_hw.devices import SIMULATED_MARK
from trtc_hw.drivers.surface import LineProtocol, Wiring, open_surface
from trtc_hw.errors import DeviceError, InputError
from trtc_hw.sim.emulator import Reply
from trtc_hw.sim.faults import Fault
from trtc_hw.sim.surfaces import LineController, OpenSourceRis

CORNERS = b"8001" + b"0" * 56 + b"000A"


def open_recording(rig, **options):
    sent = []
    trace = lambda device, event, data: event == "sent" and sent.append(data)  # noqa: E731
    return rig.open(trace=trace, **options), sent


def answer(device, data):
    return b"".join(reply.data for reply in device.receive(data))


def test_opensourceris_has_the_top_left_cell_as_its_highest_bit():
    panel = Wiring(16, 16, ONE_BIT)
    with emulated("opensourceris", wiring=panel, device_options={"serial_number": 12}) as rig:
        surface, sent = open_recording(rig)
        surface.hold(np.isin(np.arange(256), [0, 15, 252, 254]))
    assert surface.capabilities.identity == "OpenSourceRIS, serial number 12"
    expected = [b"\n?Pattern\n", b"\n?SerialNo\n", b"!0x" + CORNERS + b"\n", b"?Pattern\n"]
    assert list(dict.fromkeys(sent)) == expected  # A request may be repeated, on a busy machine.


def test_opensourceris_keeps_its_identity_when_a_reply_is_lost():
    board = {"serial_number": 12}
    with emulated("opensourceris", device_options=board, script={1: Fault.LOST}) as rig:
        assert rig.open().capabilities.identity.endswith("number 12")
        assert rig.link.injected


@pytest.mark.parametrize("options", [{"serial_number": None}, {"deaf_bytes": 25}])
def test_opensourceris_with_early_firmware_or_still_starting(options):
    with emulated("opensourceris", device_options=options) as rig:
        rig.open().hold(states := rig.pattern())
        rig.assert_shows(states)


def test_opensourceris_is_opened_undisturbed_after_a_half_sent_command():
    with emulated("opensourceris", device_options={"banner_on_connect": False}) as rig:
        rig.device.receive(b"!0x12")
        rig.open()
        assert rig.latched == []


def test_the_opensourceris_emulator_is_as_strict_as_the_board():
    latched = []
    board = OpenSourceRis(latched.append, serial_number=7)
    good = b"!0x" + CORNERS.lower() + b"\n"
    for bad in (good[:-1] + b"\r\n", good[:-2] + b"\n", b"?Pat" + good, b"? Vext\n", b"?Foo\n"):
        assert answer(board, bad) == b""
    assert latched == []
    assert answer(board, good + b"?pattern\n") == b"#OK\n#0X" + CORNERS + b"\n"
    assert np.flatnonzero(latched[0]).tolist() == [0, 15, 252, 254]
    assert answer(board, b"?SerialNo\n?Vext\n") == b"#SerNo:   7\n#09.14 V\n"
    assert answer(board, b"!Reset\n").endswith(b"\n#READY!\n")
    assert not latched[-1].any()


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ({}, b"2AF\n"),
        ({"command": "S 0x{pattern}", "terminator": "\r\n", "lowercase": True}, b"S 0x2af\r\n"),
        ({"command": '{"p":"{pattern}"}', "separator": " "}, b'{"p":"02 AF"}\n'),
        ({"command": "<{pattern}", "encoding": "bits", "terminator": ">"}, b"<1010101111>"),
        ({"encoding": "bits", "separator": ","}, b"1,0,1,0,1,0,1,1,1,1\n"),
        ({"acknowledgement": None, "pause_s": 0.001}, b"2AF\n"),
    ],
)
def test_line_commands(line, expected):
    states = [1, 0, 1, 0, 1, 0, 1, 1, 1, 1]
    with emulated("line", wiring=Wiring(2, 5, ONE_BIT), line=line) as rig:
        surface, sent = open_recording(rig)
        surface.hold(states)
        rig.wait_for_latches(1)
        assert sent == [expected]
        assert rig.latched[0].tolist() == states


@pytest.mark.parametrize("ending", ["\n", "\r", "\r\n", ";"])
def test_a_reply_may_end_in_any_usual_way(ending):
    line = {"terminator": ";", "identify": "*IDN?", "banner": "up"}
    with emulated("line", line=line, device_options={"reply_terminator": ending}) as rig:
        surface = rig.open()
        surface.hold(states := rig.pattern())
        rig.assert_shows(states)
        assert SIMULATED_MARK in surface.capabilities.identity


@pytest.mark.parametrize(
    ("device", "heard"),
    [({"acknowledgement": "NOT OK"}, "NOT OK"), ({"command": "X{pattern}"}, "ERR")],
)
def test_another_reply_is_no_acknowledgement_and_is_quoted(device, heard):
    with emulated("line", device_options=device) as rig:
        surface = rig.open(timeout_s=0.2, boot_timeout_s=0.2, retries=1)
        with pytest.raises(DeviceError, match=f"with 'OK'.*last sent b'{heard}'"):
            surface.hold(rig.pattern())


def test_a_firmware_may_echo_each_command_before_its_reply():
    class Echoing(LineController):
        def receive(self, data):
            return [Reply(data), *super().receive(data)]

    latched, options = [], {"line": LineProtocol(identify="ID?")}
    device = Echoing(4, latched.append, identify="ID?")
    with rig_around("line", Wiring(2, 2, ONE_BIT), device, latched, options=options) as rig:
        surface = rig.open()
        surface.hold(states := rig.pattern())
        rig.assert_shows(states)
    assert SIMULATED_MARK in surface.capabilities.identity


def test_the_line_emulator_is_strict():
    latched = []
    device = LineController(10, latched.append)
    for bad in (b"2af\n", b"AF\n", b"02AF\n", b"4AF\n", b"2AF\r\n", b"\n"):
        assert answer(device, bad) == b"ERR\r\n"
    assert latched == []


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"command": "SET"}, "once"),
        ({"command": "{pattern}{pattern}"}, "once"),
        ({"command": "{pattern}\n"}, "terminator"),
        ({"command": "µ{pattern}"}, "ASCII"),
        ({"encoding": "octal"}, "octal"),
        ({"terminator": ""}, "empty"),
        ({"acknowledgement": "A\nB"}, "one line"),
        ({"acknowledgement": ""}, "pause_s"),
        ({"pause_s": -1}, "pause_s"),
    ],
)
def test_a_bad_line_protocol_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        LineProtocol(**options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"driver": "arduino"}, "one of trtc, opensourceris, line"),
        ({"driver": "opensourceris"}, "16 x 16"),
        ({"driver": "opensourceris", "wiring": Wiring(8, 16, Cell.ideal(2))}, "one line each"),
        ({"line": LineProtocol()}, "not 'line'"),
        ({"baud": 0}, "baud"),
        ({"retries": -1}, "retries"),
        ({"timeout_s": float("inf")}, "timeout_s"),
        ({"boot_timeout_s": 0}, "boot_timeout_s"),
        ({"safe_state": 2}, "safe_state"),
    ],
)
def test_bad_options_are_refused_before_the_port_is_opened(options, message, tmp_path):
    good = {"driver": "trtc", "port": str(tmp_path / "port"), "wiring": Wiring(2, 2, ONE_BIT)}
    with pytest.raises(InputError, match=message):
        open_surface(**good | options)
