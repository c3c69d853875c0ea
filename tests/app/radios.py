"""A simulated bench to send on, whose radio's samples the tests can spoil."""

from contextlib import contextmanager

import numpy as np

from tests.app.benches import Lab, edit
from trtc_hw.app.simulation import simulated_bench_text
from trtc_hw.sim.bench import serve_bench
from trtc_hw.sim.physics import World
from trtc_hw.sim.scene import Scene

hooked = {}


def capture(user_name, seconds):
    return hooked["capture"](int(user_name.split()[1]), seconds)


@contextmanager
def lab(folder, groups=(0, 1), *, side=4, surface="trtc", vna="pna", **served):
    world = World(Scene(users=len(groups), rows=side, columns=side))
    with serve_bench(world, surface=surface, vna=vna, **served) as devices:
        path = folder / "bench.toml"
        path.write_text(simulated_bench_text(world, devices, groups, surface, vna))
        yield Lab(edit(path, surface={"settle_s": 0}), world, devices)


def by_callback(bench, spoil=lambda user, samples: samples):
    """Take the simulated radio's samples through a callback, and return a list of the calls."""
    calls = []

    def spoiled(user, seconds):
        calls.append(user)
        return spoil(user, bench.served.radio.stream(user, 50e3)(int(seconds * 50e3)))

    hooked["capture"] = spoiled
    settings = {"zeromq": None, "callback": f"{__name__}:capture", "sample_rate_hz": 50e3}
    edit(bench.path, capture=settings)
    return calls


def noise_like(samples):
    return np.random.default_rng(1).normal(size=2 * samples.size).view(complex)


def received(folder):
    return {path.name: path.read_bytes() for path in (folder / "received").glob("*")}
