"""A simulated bench that drifts, gives wild readings or loses a cable, counted in readings."""

import numpy as np

from tests.app.benches import true_rate, write_toml
from trtc_hw import app
from trtc_hw.devices import SurfaceCapabilities
from trtc_hw.sim.physics import World
from trtc_hw.sim.scene import Scene

NOISE_W = 1e-10


class Disturbed:
    """A controller and a VNA as Python objects, which is quicker than their emulators.

    `disturb(count, values)` returns what the VNA gives for its reading number `count`.
    """

    identity = "SIMULATED receiver"
    capabilities = SurfaceCapabilities("SIMULATED controller", 2**16, 4096, 256, 4096, 1e-6)

    def __init__(self, folder, groups=(0, 1), disturb=None, **scene):
        self.world, self.groups = World(Scene(users=len(groups), **scene)), groups
        self.disturb = disturb or (lambda count, values: values)
        self.count, self.table, self.folder = 0, None, folder
        scene = self.world.scene
        table = {
            "seed": scene.seed,
            "surface": {"rows": scene.rows, "columns": scene.columns, "settle_s": 0},
            "vna": {"frequency_hz": scene.frequency_hz},
            "link": {"noise_dbm": -70},
            "codes": {"constellation": "qpsk"},
            "users": [{"group": g, "parameter": f"S{k + 2}1"} for k, g in enumerate(groups)],
        }
        self.path = write_toml(folder / "bench.toml", table)

    def hooks(self, **others):
        return app.Hooks(surface=self, analyser=self, **others)

    def run(self, name="run", progress=lambda *_: None, **options):
        hooks = self.hooks(progress=progress)
        return app.run(self.path, self.folder / name, report=False, hooks=hooks, **options)

    def delivered(self, result):
        table = self.table.transpose(0, 2, 1)
        return true_rate(self.world, table, result.codes.symbols, self.groups, NOISE_W)

    def hold(self, states):
        self.world.latch(self.world.scene.cell.bias[states])

    def upload(self, table):
        self.table = table

    def play(self, sequence, slot_s):
        pass

    def make_safe(self):
        self.hold(np.zeros(self.world.scene.elements, int))

    def configure(self, settings):
        self.settings = settings
        return settings

    def read(self):
        sweep = self.settings.frequencies_hz, self.settings.power_dbm, self.settings.if_bandwidth_hz
        values = np.array([self.world.measure(name, *sweep) for name in self.settings.parameters])
        self.count += 1
        return self.disturb(self.count - 1, values)

    def rf_off(self):
        return True


def drifting(degrees, decibels=(0, 0), pass_length=256):
    """Each user turns and fades by its own amount in each pass."""
    rate = (1j * np.radians(degrees) + np.array(decibels) * np.log(10) / 20)[:, None] / pass_length
    return lambda count, values: values * np.exp(rate * count)


def wild_at(factors):
    """Multiply the readings with these numbers."""
    return lambda count, values: values * factors.get(count, 1)
