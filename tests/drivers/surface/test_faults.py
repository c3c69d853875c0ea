"""Each driver under each fault."""

import time

import numpy as np
import pytest

from tests.drivers.surface.conformance import example_session
from tests.drivers.surface.rigs import ECHOING, emulated
from trtc_hw.drivers.serial_link import SerialLink
from trtc_hw.errors import DeviceError
from trtc_hw.sim.faults import TRANSIENT_FAULTS, Fault

# Short waits, and enough of them for a busy machine.
BRISK = {"timeout_s": 0.03, "retries": 60}
IMPATIENT = {"timeout_s": 0.2, "retries": 1}
every_driver = pytest.mark.parametrize("driver", ["trtc", "opensourceris", "line"])


def checked(driver, **options):
    """The line protocol is one that echoes the pattern and has a banner."""
    return emulated(driver, line=ECHOING, **options)


@every_driver
@pytest.mark.parametrize("fault", TRANSIENT_FAULTS)
def test_a_transient_fault_is_ridden_out(driver, fault):
    with checked(driver, late_s=0.08) as rig:
        surface = rig.open(**BRISK)
        for after in (0, 1):
            rig.link.strike(fault, after)
            for _ in range(3):
                surface.hold(states := rig.pattern())
                rig.assert_shows(states)
        assert len(rig.link.injected) == 2


@every_driver
def test_boot_noise_is_skipped(driver):
    with checked(driver, boot_noise=np.random.default_rng(1).bytes(300)) as rig:
        rig.open(**BRISK).hold(states := rig.pattern())
        rig.assert_shows(states)


@every_driver
def test_a_board_that_is_still_starting_gets_more_than_the_retries(driver):
    with checked(driver, script=dict.fromkeys(range(4), Fault.LOST)) as rig:
        rig.open(timeout_s=0.2, retries=1).hold(states := rig.pattern())
        rig.assert_shows(states)


@every_driver
def test_a_restart_between_commands_is_reported_once(driver):
    with checked(driver) as rig:
        surface = rig.open()
        surface.hold(rig.pattern())
        rig.link.strike(Fault.RESET)
        with pytest.raises(DeviceError, match=f"surface at {rig.port} restarted"):
            surface.hold(rig.pattern())
        surface.hold(states := rig.pattern())
        rig.assert_shows(states)


@every_driver
def test_make_safe_works_through_a_restart(driver):
    with checked(driver) as rig:
        surface = rig.open(safe_state=1)
        surface.hold(rig.pattern())
        rig.link.strike(Fault.RESET)
        surface.make_safe()
        rig.assert_shows(1)


@pytest.mark.parametrize(
    ("driver", "command"), [("trtc", "HOLD"), ("opensourceris", "!0x"), ("line", "SET")]
)
@pytest.mark.parametrize(
    ("fault", "message"), [(Fault.SILENCE, "did not answer"), (Fault.HANG_UP, "lost the link")]
)
@pytest.mark.parametrize("wire", ["socket", "pty"])
def test_a_dead_link_names_the_device_and_the_command(driver, command, fault, message, wire):
    with checked(driver, wire=wire) as rig:
        surface = rig.open(**IMPATIENT)
        surface.hold(rig.pattern())
        rig.link.strike(fault)
        with pytest.raises(DeviceError, match=message) as caught:
            surface.hold(rig.pattern())
        assert f"surface at {rig.port}" in str(caught.value)
        assert command in str(caught.value)


@every_driver
def test_make_safe_is_sent_but_waits_little_for_a_silent_device(driver):
    with checked(driver) as rig:
        surface = rig.open(timeout_s=0.75, retries=2)
        surface.hold(rig.pattern())
        rig.link.strike(Fault.SILENCE)
        with pytest.raises(DeviceError, match=r"3 attempt\(s\) of 0.25 s"):
            surface.make_safe()
        rig.assert_shows(0)


@pytest.mark.parametrize(("driver", "other"), [("trtc", "line"), ("opensourceris", "line")])
def test_the_wrong_driver_fails_at_opening(driver, other):
    with emulated(other, line={"terminator": "\0"}, boot_noise=b"v2\n") as rig:
        with emulated(driver) as right:
            rig.driver, rig.wiring, rig.options = driver, right.wiring, {}
        with pytest.raises(DeviceError, match="did not answer"):
            rig.open(boot_timeout_s=0.2)
        assert rig.latched == []


@pytest.mark.parametrize("fault", [Fault.RESET, Fault.HANG_UP])
@pytest.mark.parametrize("after", [0, 3, 6])
def test_an_upload_that_is_cut_short_never_plays(fault, after):
    with emulated("trtc", device_options={"max_payload": 64}) as rig:
        surface, old = rig.open(), rig.table(2, 4)
        surface.upload(old)
        surface.play([0, 1], 1e-3)
        rig.link.strike(fault, after)
        with pytest.raises(DeviceError, match="WRITE"):
            surface.upload(rig.table(8, 8))
        rig.device.step(20)
        rig.assert_played(1, old, [0, 1])
        assert rig.device.mode == ("off" if fault == Fault.RESET else "play")
        surface.close()
        rig.open().upload(new := rig.table(8, 8))
        np.testing.assert_array_equal(rig.device.table, rig.wiring.bits(new.transpose(0, 2, 1)))


def test_make_safe_is_not_answered_by_the_command_that_ctrl_c_cut_short():
    def interrupt(device, event, data):
        if event == "received" and armed:
            armed.clear()
            raise KeyboardInterrupt

    armed = []
    with emulated("trtc") as rig:
        surface = rig.open(trace=interrupt)
        rig.link.strike(Fault.SPLIT)
        armed.append(True)
        with pytest.raises(KeyboardInterrupt):
            surface.hold(rig.pattern())
        surface.make_safe()
        rig.assert_shows(0)


@pytest.mark.parametrize("fault", [Fault.LATE, Fault.STALE])
def test_a_late_plain_ok_does_not_answer_the_next_pattern(fault):
    with emulated("line", late_s=0.3) as rig:
        surface = rig.open(timeout_s=0.2, retries=20)
        surface.hold(rig.pattern())
        rig.link.strike(fault)
        rig.link.strike(Fault.LATE, after=1)  # The repeat's OK is late too.
        surface.hold(rig.pattern())
        rig.link.strike(Fault.LOST_REQUEST)
        surface.hold(states := rig.pattern())
        rig.assert_shows(states)


def test_the_ok_of_a_failed_command_does_not_answer_make_safe():
    with emulated("line", late_s=0.6) as rig:
        surface = rig.open(timeout_s=0.5, retries=0)
        surface.hold(rig.pattern())
        rig.link.strike(Fault.LATE)
        rig.link.strike(Fault.LOST_REQUEST, after=1)
        with pytest.raises(DeviceError):
            surface.hold(rig.pattern())
        surface.make_safe()
        rig.assert_shows(0)


@pytest.mark.parametrize(
    ("driver", "greeting"),
    [("trtc", example_session()[0]), ("line", b"hello\n")],
    ids=["trtc", "line"],
)
def test_nothing_is_sent_into_a_bootloader_even_after_an_old_greeting(
    driver, greeting, monkeypatch
):
    monkeypatch.setattr(SerialLink, "has_modem_lines", True)
    first_s = {}
    with checked(driver, boot_noise=greeting) as rig:
        surface = rig.open(trace=lambda _, event, data: first_s.setdefault(event, time.monotonic()))
        surface.hold(states := rig.pattern())
        rig.assert_shows(states)
    assert first_s["sent"] - first_s["open"] > 1.5  # A Mega 2560's takes under 1 s.


@every_driver
def test_two_sessions_send_the_same_bytes(driver):
    def session(rig):
        sent = {}  # A request may be repeated, on a busy machine.
        surface = rig.open(trace=lambda _, event, data: event == "sent" and sent.setdefault(data))
        surface.hold(np.arange(rig.wiring.element_count) % 2)
        surface.make_safe()
        surface.close()
        return list(sent)

    with checked(driver) as rig:
        first = session(rig)
        assert len(first) >= 2
        assert session(rig) == first
