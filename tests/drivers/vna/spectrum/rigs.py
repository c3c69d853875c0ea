"""A driver, a wire and an emulated spectrum analyser, with a planted carrier at its input."""

from contextlib import ExitStack, contextmanager

import numpy as np
import pytest

from tests.drivers.vna.rigs import Rig, served
from trtc_hw.devices import SweepSettings
from trtc_hw.sim.faults import FaultyLink
from trtc_hw.sim.spectrum import emulate_spectrum_analyser
from trtc_hw.sim.spectrum.front_end import FrontEnd

CW = SweepSettings(("S21",), 5.5e9, 5.5e9)


class Carrier:
    """It is 2 ppm off, and each `change` makes it 1 dB weaker."""

    def __init__(self):
        self.dbm, self.offset_hz = -50.0, 11e3
        self.frequency_hz = CW.start_hz

    def change(self):
        self.dbm -= 1

    def __call__(self):
        return 1e-3 * 10 ** (self.dbm / 10), self.frequency_hz + self.offset_hz


def level_dbm(values, settings=CW):
    return float(20 * np.log10(abs(values[0, 0])) + settings.power_dbm)


class SpectrumRig(Rig):
    def ready(self, settings=CW, **options):
        return super().ready(settings, **options)

    def assert_reads(self, analyser, settings=CW):
        self.dut.change()
        values = analyser.read()
        assert values.shape == (1, 1) and values.dtype == complex and not values.imag.any()
        assert level_dbm(values, settings) == pytest.approx(self.dut.dbm, abs=0.05)
        return values


@contextmanager
def emulated_spectrum(model, wire="socket", noise_dbm_per_hz=-150.0):
    carrier = Carrier()
    device = emulate_spectrum_analyser(model, FrontEnd(carrier, noise_dbm_per_hz))
    link = FaultyLink(device)
    kind = "nanovna" if model == "tinysa" else "pna"
    with served(link, kind, wire) as resource, ExitStack() as cleanup:
        yield SpectrumRig(resource, cleanup, {}, CW.start_hz, model, carrier, device, link, True)
