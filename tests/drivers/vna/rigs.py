"""A driver, a wire and an emulated VNA with a planted device under test."""

import os
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field

import numpy as np
import pytest

from trtc_hw.devices import SweepSettings
from trtc_hw.drivers.vna import open_analyser
from trtc_hw.sim.faults import FaultyLink
from trtc_hw.sim.scpi import ScpiError
from trtc_hw.sim.server import serve_pty, serve_socket
from trtc_hw.sim.visa_servers import serve_hislip, serve_vxi11
from trtc_hw.sim.vnas import MODELS, SERIAL_MODELS, emulate_vna

BINARY_MODELS = ("nanovna_v2", "litevna")
SHELL_MODELS = ("nanovna", "nanovna_h")
SCPI_MODELS = tuple(model for model in MODELS if model not in SERIAL_MODELS)
# One of each family; the ZNB stands for the ZNA and the ZVA.
SCPI_FAMILIES = ("pna", "ena", "fieldfox", "znb", "copper_mountain", "librevna")
CW = SweepSettings(("S21",), 1e9, 1e9)
SWEEP = SweepSettings(("S21", "S11"), 1e9, 1.2e9, points=11)
# The LibreVNA prints six digits.
TOLERANCE = 1e-5


def talk(device, *messages):
    """Send messages straight to an emulator, and return its replies."""
    sent = "".join(f"{message}\n" for message in messages).encode()
    return b"".join(reply.data for reply in device.receive(sent))


def refuse(call):
    raise ScpiError(-113)


class Planted:
    """Its response differs by parameter, by frequency and after each `change`."""

    def __init__(self):
        self.state = 0
        self.sweeps = []  # parameter, power and IF bandwidth of each
        self.offsets = iter(())  # added to successive sweeps

    def change(self):
        self.state += 1

    def truth(self, parameter, frequencies_hz):
        receiver, source = map(int, parameter[1:].split("_") if "_" in parameter else parameter[1:])
        phase = self.state + source - 2 * np.pi * frequencies_hz * 1.234e-9
        return np.exp(1j * phase) / (1 + receiver)

    def __call__(self, parameter, frequencies_hz, power_dbm, bandwidth_hz):
        self.sweeps.append((parameter, power_dbm, bandwidth_hz))
        return self.truth(parameter, frequencies_hz) + next(self.offsets, 0)


@dataclass
class Rig:
    """On a real instrument there is no `model`, `dut`, `device` or `link` to look at."""

    resource: str
    cleanup: ExitStack
    options: dict = field(default_factory=dict)
    frequency_hz: float = 1e9
    model: str | None = None
    dut: Planted | None = None
    device: object = None
    link: FaultyLink | None = None
    reads_power: bool = False  # it is a spectrum analyser

    def open(self, **options):
        analyser = open_analyser(self.resource, **self.options | options)
        self.cleanup.callback(analyser.close)
        return analyser

    def ready(self, settings=CW, **options):
        analyser = self.open(**options)
        analyser.configure(settings)
        return analyser

    def assert_reads(self, analyser, settings=CW):
        """Change the device under test, and see that the next reading is of its new state."""
        if self.dut is not None:
            self.dut.change()
        values = analyser.read()
        assert values.shape == (len(settings.parameters), settings.points)
        assert values.dtype == complex
        assert np.isfinite(values).all()
        if self.dut is not None:
            truth = [self.dut.truth(name, settings.frequencies_hz) for name in settings.parameters]
            np.testing.assert_allclose(values, truth, atol=TOLERANCE)
        return values


def socket_resource(port, model="pna"):
    serial = model in SERIAL_MODELS
    return f"socket://127.0.0.1:{port}" if serial else f"TCPIP::127.0.0.1::{port}::SOCKET"


@contextmanager
def served(emulator, model="pna", wire="socket"):
    if wire == "socket":
        with serve_socket(emulator) as port:
            yield socket_resource(port, model)
    elif wire in ("hislip", "vxi11"):
        with (serve_hislip if wire == "hislip" else serve_vxi11)(emulator) as resource:
            yield resource
    elif hasattr(os, "openpty"):
        with serve_pty(emulator) as path:
            yield path if model in SERIAL_MODELS else f"ASRL{path}::INSTR"
    else:
        pytest.skip("this system has no pty")


@contextmanager
def emulated(model, wire="socket", *, ports=None, realtime=False, reading_s=0.0, **faults):
    dut = Planted()
    device = emulate_vna(model, dut, ports=ports, realtime=realtime, reading_s=reading_s)
    link = FaultyLink(device, **faults)
    with served(link, model, wire) as resource, ExitStack() as cleanup:
        yield Rig(resource, cleanup, model=model, dut=dut, device=device, link=link)
