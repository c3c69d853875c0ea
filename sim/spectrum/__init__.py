"""Emulated spectrum analysers. Read front_end.py first; docs/analysers.md has the sources."""

import numpy as np

from trtc_hw.errors import InputError
from trtc_hw.sim.generator import EmulatedGenerator
from trtc_hw.sim.physics import World
from trtc_hw.sim.spectrum.front_end import FrontEnd
from trtc_hw.sim.spectrum.scpi import SCPI_MODELS, ScpiSpectrumAnalyser
from trtc_hw.sim.spectrum.tinysa import TinySaShell
from trtc_hw.sim.vnas.sweeper import Timing

SPECTRUM_MODELS = (*SCPI_MODELS, "tinysa")
APART_PPM = 2.0  # The analyser's reference is slow by this much, so a carrier seems high.


def emulate_spectrum_analyser(
    model: str, front_end: FrontEnd, reading_s: float = 0.0
) -> ScpiSpectrumAnalyser | TinySaShell:
    """Emulate one of `SPECTRUM_MODELS`. With `reading_s`, a sweep takes its own time and that."""
    if model not in SPECTRUM_MODELS:
        names = ", ".join(SPECTRUM_MODELS)
        raise InputError(f"unknown spectrum analyser {model!r}: use one of {names}")
    timing = Timing(reading_s > 0, reading_s)
    if model == "tinysa":
        return TinySaShell(front_end, timing)
    return ScpiSpectrumAnalyser(SCPI_MODELS[model], front_end, timing)


def horn_of(world: World, generator: EmulatedGenerator) -> FrontEnd:
    """An input that is cabled to the horn of S21, with the noise that a VNA would have there."""

    def carrier() -> tuple[float, float]:
        power_w, frequency_hz = generator.output()
        (field,) = world.measure("S21", np.array([frequency_hz]), 0.0, 0.0)  # so with no noise
        return power_w * abs(field) ** 2, frequency_hz * (1 + 1e-6 * APART_PPM)

    return FrontEnd(carrier, world.scene.vna_noise_dbm_per_hz, world.scene.seed)
