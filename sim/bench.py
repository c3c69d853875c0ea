"""A whole simulated bench: a surface controller and a VNA on loopback, over one world."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from trtc_hw.errors import InputError
from trtc_hw.sim.emulator import Emulator
from trtc_hw.sim.physics import World
from trtc_hw.sim.server import LOOPBACK, serve_socket
from trtc_hw.sim.surfaces import FramedController, LineController, OpenSourceRis
from trtc_hw.sim.vnas import emulate_vna

SERIAL_VNAS = ("nanovna_v2", "litevna")


@dataclass(frozen=True)
class ServedBench:
    """The addresses for a bench file, and the emulators behind them."""

    surface_port: str
    vna_resource: str
    surface: Emulator
    vna: Emulator


@contextmanager
def serve_bench(
    world: World, *, surface: str = "trtc", vna: str = "pna", tcp_ports: tuple[int, int] = (0, 0)
) -> Iterator[ServedBench]:
    """Serve the named devices. `tcp_ports` are the surface's and the VNA's; 0 is any free one."""
    controller = _controller(surface, world)
    analyser = emulate_vna(vna, world.measure, ports=world.scene.users + 1)
    with (
        serve_socket(controller, tcp_ports[0]) as surface_port,
        serve_socket(analyser, tcp_ports[1]) as vna_port,
    ):
        resource = (
            f"socket://{LOOPBACK}:{vna_port}"
            if vna in SERIAL_VNAS
            else f"TCPIP::{LOOPBACK}::{vna_port}::SOCKET"
        )
        yield ServedBench(f"socket://{LOOPBACK}:{surface_port}", resource, controller, analyser)


def _controller(name: str, world: World) -> Emulator:
    scene = world.scene
    lines = scene.elements * scene.cell.line_count
    if name == "trtc":
        return FramedController(lines, world.latch)
    if name == "line":
        return LineController(lines, world.latch)
    if name != "opensourceris":
        raise InputError(f"the surface must be trtc, opensourceris or line, not {name!r}")
    if (scene.rows, scene.columns, scene.cell.line_count) != (16, 16, 1):
        raise InputError("an OpenSourceRIS board has 16 rows and 16 columns of one-bit cells")
    return OpenSourceRis(world.latch)
