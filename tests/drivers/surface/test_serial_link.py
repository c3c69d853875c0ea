import subprocess
import sys
import time

import pytest

from tests.drivers.surface.rigs import served
from trtc_hw.drivers.serial_link import SerialLink
from trtc_hw.errors import DeviceError
from trtc_hw.sim.emulator import Reply

HOLD_PORT = """
import sys
from trtc_hw.drivers.serial_link import SerialLink
link = SerialLink(sys.argv[1], device="surface")
print("open", flush=True)
sys.stdin.read()
"""


class Echo:
    def connect(self):
        return []

    def receive(self, data):
        return [Reply(bytes([byte]), delay_s=0.001) for byte in data]


def soon(seconds=10):
    return time.monotonic() + seconds


@pytest.fixture(params=["socket", "pty"])
def port(request):
    with served(Echo(), request.param) as name:
        yield name


def test_reads_gather_pieces_and_keep_what_a_timeout_leaves(port):
    events = []
    link = SerialLink(port, device="surface", trace=lambda *event: events.append(event))
    assert not link.has_modem_lines
    link.write(b"one\r\ntw")
    assert link.read_until(b"\r\n", soon()) == b"one\r\n"
    assert link.read_until(b"\r\n", soon(0.05)) is None
    link.write(b"o345")
    assert link.read_exactly(3, soon()) == b"two"
    assert link.discard_input(quiet_s=0.5) == b"345"
    link.close()
    assert events[:2] == [("surface", "open", b""), ("surface", "sent", b"one\r\ntw")]
    assert b"".join(data for _, event, data in events if event == "received") == b"one\r\ntwo345"


def test_a_trickle_does_not_extend_a_deadline(port):
    link = SerialLink(port, device="surface")
    link.write(b"x" * 3000 + b"\n")
    assert link.read_until(b"\n", soon(0.05)) is None
    link.close()


def test_a_second_process_is_locked_out_until_the_first_dies(port):
    pipe = subprocess.PIPE
    with subprocess.Popen(
        [sys.executable, "-c", HOLD_PORT, port], stdin=pipe, stdout=pipe
    ) as other:
        try:
            assert other.stdout.readline().strip() == b"open"
            with pytest.raises(DeviceError, match="in use"):
                SerialLink(port, device="surface")
        finally:
            other.kill()
    SerialLink(port, device="surface").close()


def test_an_alias_of_the_port_is_locked_too(port, tmp_path):
    alias = port.replace("127.0.0.1", "localhost") + "?logging=error"
    if "://" not in port:
        (tmp_path / "by-id").symlink_to(port)
        alias = str(tmp_path / "by-id")
    link = SerialLink(port, device="surface")
    with pytest.raises(DeviceError, match="in use"):
        SerialLink(alias, device="surface")
    link.close()


@pytest.mark.parametrize("name", ["{}/absent", "{}", "nothing://here", "a\0b"])
def test_a_port_that_cannot_be_opened_is_named_and_not_left_locked(name, tmp_path):
    for _ in range(2):
        with pytest.raises(DeviceError, match="cannot open the surface at"):
            SerialLink(name.format(tmp_path), device="surface")
