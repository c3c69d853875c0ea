"""A bench of Python functions, whose readings follow a formula that shares no code with trtc-hw."""

from dataclasses import replace

import numpy as np

from tests.app.benches import write_toml
from trtc_hw import app
from trtc_hw.app.callbacks import CallbackSurface

FREQUENCY_HZ = 2.99792458e9  # a wavelength of 0.1 m
FEED_M = (0, 0, -0.3)


class Chamber:
    """Ideal cells half a wavelength apart, far from the receiver. `taken` lists each reading."""

    def __init__(self, folder, rows=4, columns=4, states=2, **tables):
        self.folder, self.states, self.power_only = folder, states, False
        row, column = np.divmod(np.arange(rows * columns), columns)
        self.x_m, self.y_m = 0.05 * (column - (columns - 1) / 2), 0.05 * ((rows - 1) / 2 - row)
        distance_m = np.sqrt(self.x_m**2 + self.y_m**2 + FEED_M[2] ** 2)
        self.lit = 1e-4 * np.exp(-2j * np.pi * distance_m / 0.1) / distance_m
        self.held, self.direction, self.turns, self.taken = None, (0.0, 0.0), [], []
        base = {
            "surface": {"rows": rows, "columns": columns, "feed_position_m": FEED_M, "settle_s": 0},
            "cell": {"bits": states // 2},
            "vna": {"frequency_hz": FREQUENCY_HZ},
        }
        merged = tables | {name: table | tables.get(name, {}) for name, table in base.items()}
        self.power_only = merged["vna"].get("power_only", False)
        self.path = write_toml(folder / "bench.toml", merged)
        surface = CallbackSurface("hold", self.hold, np.zeros(rows * columns, int))
        self.hooks = app.Hooks(surface=surface, receiver=self.receive, turn=self.turn)

    def field(self, states, azimuth_deg=0.0, elevation_deg=0.0):
        azimuth, elevation = np.radians(azimuth_deg), np.radians(elevation_deg)
        right, up = np.sin(azimuth) * np.cos(elevation), np.sin(elevation)
        paths = np.exp(2j * np.pi * (right * self.x_m + up * self.y_m) / 0.1)
        cells = np.exp(2j * np.pi * np.asarray(states) / self.states)
        return np.sqrt(abs(np.cos(azimuth) * np.cos(elevation))) * cells @ (self.lit * paths)

    def hold(self, states):
        self.held = states

    def turn(self, *direction):
        self.direction = direction
        self.turns.append(direction)

    def receive(self, parameter, frequency_hz):
        """Each later port stands 30 degrees further right. The band is 200 MHz wide."""
        self.taken.append((self.direction, tuple(self.held)))
        azimuth_deg = self.direction[0] + 30 * (int(parameter[1]) - 2)
        value = self.field(self.held, azimuth_deg, self.direction[1])
        value /= 1 + 1j * (frequency_hz - FREQUENCY_HZ) / 1e8
        return 20 * np.log10(abs(value)) - 10 if self.power_only else value

    def scan(self, name="scan", hooks=None, **options):
        hooks = replace(self.hooks, **hooks or {})
        return app.scan(self.path, self.folder / name, hooks=hooks, **{"report": False} | options)


def failing_at(count, function, error=RuntimeError("jammed")):  # noqa: B008
    """`function`, but its call number `count` raises."""
    calls = iter(range(1, 10**9))

    def failing(*arguments):
        if next(calls) == count:
            raise error
        return function(*arguments)

    return failing


def random_patterns(count, elements=16, states=2):
    return np.random.default_rng(count).integers(states, size=(count, elements))
