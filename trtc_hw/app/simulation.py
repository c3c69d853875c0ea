"""A simulated bench in place of the hardware. The control loop sees only its bench file."""

import json
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from trtc_hw.app.bench.experiment import User
from trtc_hw.app.bench.template import bench_text
from trtc_hw.drivers.files.sweeps.sweep import parameter_name
from trtc_hw.drivers.files.writing import write_atomically
from trtc_hw.errors import InputError
from trtc_hw.problem import group_labels
from trtc_hw.sim.bench import LINK_NOISE_DBM, RADIO, SERIAL_VNAS, ServedBench, serve_bench
from trtc_hw.sim.physics import World
from trtc_hw.sim.scene import Scene
from trtc_hw.sim.spectrum import SPECTRUM_MODELS


@contextmanager
def simulated_bench(
    scene: Scene,
    *,
    groups: Sequence[int],
    surface: str = "trtc",
    vna: str = "pna",
    board: str | None = None,
    chains: int = 1,
    baud: int | None = None,
    reading_s: float = 0.0,
    constellation: str | None = None,
) -> Iterator[Path]:
    """Serve `scene` on loopback, and yield the path of a temporary bench file for it.

    `groups` has one label for each user. `surface` and `vna` name the emulated devices. `board`,
    "mega" or "pico", gives the controller that board's limits, with `chains` chains. `baud` is the
    serial wire's speed, and `reading_s` the seconds that the VNA takes for each sweep. `vna` may
    also name a spectrum analyser, or be "radio"; a generator is then the source. `constellation`,
    such as "auto", is written as codes.constellation; without it, the codes are QPSK.
    """
    world = World(scene)
    with (
        serve_bench(
            world,
            surface=surface,
            vna=vna,
            board=board,
            chains=chains,
            baud=baud,
            reading_s=reading_s,
        ) as served,
        tempfile.TemporaryDirectory() as folder,
    ):
        path = Path(folder) / "bench.toml"
        text = simulated_bench_text(world, served, groups, surface, vna, constellation)
        write_atomically(path, text)
        yield path


def simulated_bench_text(
    world: World,
    served: ServedBench,
    groups: Sequence[int],
    surface: str,
    vna: str,
    constellation: str | None = None,
) -> str:
    """A bench file with only what a lab would know: addresses, and positions to a centimetre."""
    scene = world.scene
    labels = group_labels(groups, scene.users).tolist()
    receiver = "radio" if vna == RADIO else "analyser" if vna in SPECTRUM_MODELS else "vna"
    if receiver == "analyser" and scene.users > 1:
        raise InputError(f"a simulated spectrum analyser has one user, not {scene.users}")
    users = [
        User(
            name=f"user {index}",
            group=labels[index],
            parameter=parameter_name(index + 2, 1),
            position_m=position_m,
        )
        for index, position_m in enumerate(np.round(world.user_positions_m, 2).tolist())
    ]
    x_m, y_m, z_m = np.round(scene.feed_position_m, 3).tolist()
    text = bench_text(
        driver=surface,
        port=served.surface_port,
        baud=served.baud,
        rows=scene.rows,
        columns=scene.columns,
        resource=served.vna_resource,
        frequency_hz=scene.frequency_hz,
        users=users,
        cell=scene.cell,
        dialect=vna if vna in SERIAL_VNAS else "auto",
        noise_dbm=LINK_NOISE_DBM,
        feed_position_m=(x_m, y_m, z_m),
        seed=scene.seed,
        simulated=True,
        receiver=receiver,
        generator=served.generator_resource,
        constellation=constellation,
    )
    if served.turntable:
        text += f'\n[positioner]\nmove = "{served.turntable}"  # the simulated turntable\n'
    if served.radio is None:
        return text
    addresses = json.dumps(served.radio_addresses)
    return (
        f"{text}\n[capture]\nzeromq = {addresses}\nsample_rate_hz = {served.radio.sample_rate_hz}\n"
    )
