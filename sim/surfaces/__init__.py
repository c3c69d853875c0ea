"""Surface controllers, emulated byte for byte from their specifications."""

from trtc_hw.sim.surfaces.framed import FramedController, Playback
from trtc_hw.sim.surfaces.line import LineController
from trtc_hw.sim.surfaces.opensourceris import OpenSourceRis

__all__ = ["FramedController", "LineController", "OpenSourceRis", "Playback"]
