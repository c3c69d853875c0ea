"""What is particular to the NanoVNA V2 and the LiteVNA."""

from dataclasses import replace

import numpy as np
import pytest

from tests.drivers.vna.rigs import BINARY_MODELS, CW, SWEEP, emulated, served
from trtc_hw.errors import DeviceError, InputError
from trtc_hw.sim.emulator import Reply


def test_the_sweep_is_written_as_the_protocol_lays_it_out():
    with emulated("nanovna_v2") as rig:
        events = []
        rig.ready(SWEEP, trace=lambda _, event, data: events.append((event, data)))
    start, step, points = "2300 00ca9a3b00000000", "2310 002d310100000000", "2120 0b00"
    sent = b"".join(data for event, data in events if event == "sent")
    assert bytes.fromhex(f"{start} {step} {points} 2122 0100") in sent


def test_the_stop_frequency_is_the_one_that_whole_steps_reach():
    with emulated("litevna") as rig:
        analyser = rig.open()
        got = analyser.configure(replace(SWEEP, stop_hz=1e9 + 1000, points=4))
        assert got.stop_hz == 1e9 + 999
        rig.assert_reads(analyser, got)


@pytest.mark.parametrize("model", BINARY_MODELS)
def test_more_records_than_one_request_holds(model):
    settings = replace(SWEEP, points=201, averages=3)
    with emulated(model) as rig:
        analyser = rig.ready(settings)
        rig.assert_reads(analyser, settings)
        rig.assert_reads(analyser, settings)


def test_the_host_averages():
    with emulated("nanovna_v2") as rig:
        analyser = rig.ready(replace(CW, averages=3))
        rig.dut.offsets = iter(np.repeat([0.1, 0.2, 0.6], 2))
        mean = rig.dut.truth("S21", CW.frequencies_hz) + 0.3
        np.testing.assert_allclose(analyser.read()[0], mean, atol=1e-6)


def test_more_points_than_the_firmware_takes_are_noticed():
    with emulated("nanovna_v2") as rig:
        analyser = rig.ready(replace(SWEEP, points=1025), retries=0)
        with pytest.raises(DeviceError, match="may not allow so many"):
            analyser.read()


@pytest.mark.parametrize("settings", [CW, replace(SWEEP, averages=2)])
def test_the_wrong_first_point_of_firmware_1_1_is_never_used(settings):
    with emulated("nanovna_v2") as rig:
        rig.device.receive(bytes.fromhex("21 f3 0101"))
        analyser = rig.ready(settings)
        rig.assert_reads(analyser, settings)
        with pytest.raises(InputError, match=r"Update the firmware to 1\.2"):
            analyser.configure(replace(SWEEP, start_hz=1e6))


class SlowRecords:
    """Sends a NanoVNA's records one by one, as a device does that is set to average."""

    def __init__(self, device):
        self.device, self.connect, self.record_s = device, device.connect, 0.0

    def receive(self, data):
        replies = b"".join(reply.data for reply in self.device.receive(data))
        return [Reply(replies[at : at + 32], self.record_s) for at in range(0, len(replies), 32)]


def test_the_deadline_extends_while_records_arrive():
    settings = replace(SWEEP, points=7)
    with emulated("nanovna_v2") as rig, served(slow := SlowRecords(rig.device), rig.model) as port:
        rig.resource = port
        analyser = rig.ready(settings, retries=0)
        # Eight records take 1.6 s, and are allowed 1.3 s at first.
        analyser._timeout_s, slow.record_s = 0.5, 0.2
        rig.assert_reads(analyser, settings)


def test_it_drives_port_1_only():
    with emulated("litevna") as rig, pytest.raises(InputError, match="S11 and S21 only, not S12"):
        rig.ready(replace(CW, parameters=("S12",)))


def test_half_a_command_from_an_earlier_program_is_flushed():
    with emulated("nanovna_v2") as rig:
        rig.device.receive(bytes.fromhex("23 00"))
        rig.assert_reads(rig.ready(retries=0))


def test_closing_hands_the_device_back_to_its_screen():
    with emulated("nanovna_v2") as rig:
        analyser = rig.ready()
        assert rig.device.screen_locked
        analyser.close()
        rig.open()  # Its reply shows that all that came before has been taken.
        assert not rig.device.screen_locked


def test_two_programs_cannot_share_it():
    with emulated("nanovna_v2") as rig:
        analyser = rig.ready()
        with pytest.raises(DeviceError, match="in use"):
            rig.open()
        rig.assert_reads(analyser)


def test_a_bootloader_is_named():
    with emulated("nanovna_v2") as rig:
        rig.device.receive(bytes.fromhex("20 f3 ff"))
        with pytest.raises(DeviceError, match="bootloader"):
            rig.open()
