"""A whole simulated bench: a controller, a VNA and radios on loopback, over one world."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

from trtc_hw.arrays import whole_number
from trtc_hw.boards import START_BAUD, BoardLimits, board_limits
from trtc_hw.errors import InputError
from trtc_hw.sim.emulator import Emulator
from trtc_hw.sim.generator import EmulatedGenerator
from trtc_hw.sim.impairments import Impairments
from trtc_hw.sim.physics import World
from trtc_hw.sim.radio import Radio, radio_for, serve_radio
from trtc_hw.sim.server import LOOPBACK, serve_socket
from trtc_hw.sim.spectrum import SPECTRUM_MODELS, emulate_spectrum_analyser, horn_of
from trtc_hw.sim.surfaces import FramedController, LineController, OpenSourceRis
from trtc_hw.sim.turntable import Turntable
from trtc_hw.sim.vnas import MODELS, SERIAL_MODELS, EmulatedVna, emulate_vna
from trtc_hw.sim.vnas.scpi import ScpiVna
from trtc_hw.sim.walking import walking
from trtc_hw.sim.wires import SerialWire, TriggerCable
from trtc_hw.units import dbm_to_w

SERIAL_VNAS = (*SERIAL_MODELS, "tinysa")
RADIO = "radio"  # in place of a VNA's name: the users' radios take the readings
RECEIVERS = (*MODELS, *SPECTRUM_MODELS, RADIO)
# With users a few metres away, this gives SINRs like the paper's, of 15 to 25 dB.
LINK_NOISE_DBM = -70.0


@dataclass(frozen=True)
class ServedBench:
    """The addresses and the baud rate for a bench file, and the emulators behind them."""

    surface_port: str
    vna_resource: str  # empty if radios take the readings; `vna` is then not served
    surface: Emulator
    vna: EmulatedVna
    baud: int | None = None
    radio: Radio | None = None  # None with a static controller
    radio_addresses: tuple[str, ...] = ()  # ZeroMQ, one for each user
    turntable: str | None = None  # None with a solved panel, which cannot be turned
    generator: EmulatedGenerator | None = None  # None if a VNA is the source
    generator_resource: str | None = None


@contextmanager
def serve_bench(
    world: World,
    *,
    surface: str = "trtc",
    vna: str = "pna",
    tcp_ports: tuple[int, int] = (0, 0),
    board: str | None = None,
    chains: int = 1,
    baud: int | None = None,
    reading_s: float = 0.0,
    link_noise_dbm: float = LINK_NOISE_DBM,
    radio: str | Impairments | None = None,
    sample_rate_hz: float | None = None,
    noise_dbm_per_hz: float | None = None,
    generator: str | None = None,
) -> Iterator[ServedBench]:
    """Serve the named devices. `tcp_ports` are the surface's and the VNA's; 0 is any free one.

    `board`, "mega" or "pico", gives the controller that board's limits, with `chains` chains of
    shift registers. `baud` is the serial wire's speed. The VNA takes `reading_s` seconds for each
    sweep, besides the time of its points. By default nothing takes any time. The users' radios
    have `link_noise_dbm` of noise in the 1.6 ms of the default codes' period, or else
    `noise_dbm_per_hz`. `radio` is a preset's name or `Impairments`. Such a radio has by default the
    VNA's noise density, and a `sample_rate_hz` that suits the board.

    `vna` may also name a spectrum analyser, or be "radio", which is by default a Pluto. The source
    is then the `generator`, by default "smb".
    """
    scene = world.scene
    lines = scene.elements * scene.cell.line_count
    limits = _board_limits(surface, board, lines, chains, baud)
    analyser, source = _instruments(world, vna, generator, reading_s)
    if vna == RADIO:
        if surface != "trtc":
            raise InputError(f"readings from a radio need the trtc firmware, not {surface!r}")
        radio = radio or "pluto"
    with ExitStack() as stack:
        controller: Emulator
        radios, addresses = None, tuple[str, ...]()
        if surface == "trtc":
            cable = TriggerCable(world, analyser.trigger_input)
            controller = _framed_controller(lines, cable, limits, realtime=bool(baud or reading_s))
            noise_w = float(dbm_to_w(link_noise_dbm))
            radios = radio_for(
                world,
                controller,
                radio,
                sample_rate_hz,
                noise_dbm_per_hz,
                noise_w=noise_w,
                carrier_on=lambda: source.rf_on if source else _rf_on(analyser),
                carrier=source and source.output,
            )
            addresses = stack.enter_context(serve_radio(radios))
            analyser.time_sweep = radios.time_sweep
        else:
            controller = _static_controller(surface, world, lines)
        surface_port = stack.enter_context(serve_socket(_at_speed(controller, baud), tcp_ports[0]))
        resource, source_resource = "", None
        if vna != RADIO:
            vna_port = stack.enter_context(serve_socket(analyser, tcp_ports[1]))
            resource = _resource(vna_port, is_serial=vna in SERIAL_VNAS)
        if source is not None:
            source_resource = _resource(stack.enter_context(serve_socket(source)))
        turntable = None
        if scene.panel is None:
            turntable_port = stack.enter_context(serve_socket(Turntable(world.turn)))
            turntable = f"socket://{LOOPBACK}:{turntable_port}"
        stack.enter_context(walking(world))
        yield ServedBench(
            f"socket://{LOOPBACK}:{surface_port}",
            resource,
            controller,
            analyser,
            baud,
            radios,
            addresses,
            turntable=turntable,
            generator=source,
            generator_resource=source_resource,
        )


def _instruments(
    world: World, vna: str, generator: str | None, reading_s: float
) -> tuple[EmulatedVna, EmulatedGenerator | None]:
    if vna not in RECEIVERS:
        raise InputError(f"unknown VNA model {vna!r}: use one of {', '.join(RECEIVERS)}")
    if vna in MODELS:
        if generator is not None:
            raise InputError(f"a {vna} has its own source: a generator goes with another receiver")
        ports, realtime = world.scene.users + 1, reading_s > 0
        analyser = emulate_vna(
            vna, world.measure, ports=ports, realtime=realtime, reading_s=reading_s
        )
        return analyser, None
    source = EmulatedGenerator(generator or "smb")
    if vna == RADIO:
        return emulate_vna("pna", world.measure), source
    return emulate_spectrum_analyser(vna, horn_of(world, source), reading_s), source


def _resource(port: int, is_serial: bool = False) -> str:
    return f"socket://{LOOPBACK}:{port}" if is_serial else f"TCPIP::{LOOPBACK}::{port}::SOCKET"


def _rf_on(analyser: EmulatedVna) -> bool:
    """The source of a serial VNA has no switch."""
    return not isinstance(analyser, ScpiVna) or analyser.radiates


def _board_limits(
    surface: str, board: str | None, lines: int, chains: int, baud: int | None
) -> BoardLimits | None:
    if baud is not None:
        whole_number("baud", baud, 300)
    if board is None:
        if chains != 1:
            raise InputError("chains are a property of a board: name the board too")
        return None
    if surface != "trtc":
        raise InputError(f"a {board} board runs the trtc firmware, not {surface!r}")
    limits = board_limits(board, lines, chains)
    if baud not in (None, START_BAUD) and not 2 * START_BAUD <= (baud or 0) <= limits.fastest_baud:
        faster = f" or {2 * START_BAUD} to {limits.fastest_baud}" if limits.fastest_baud else ""
        raise InputError(f"a {board} board runs at {START_BAUD}{faster} baud, not {baud}")
    return limits


def _framed_controller(
    lines: int, cable: TriggerCable, board: BoardLimits | None, realtime: bool
) -> FramedController:
    controller: FramedController = FramedController(
        lines,
        lambda levels: cable.latch(levels, controller.batch_time_s),
        board=board,
        sync=cable.pulse,
        realtime=realtime,
    )
    return controller


def _static_controller(name: str, world: World, lines: int) -> Emulator:
    scene = world.scene
    if name == "line":
        return LineController(lines, world.latch)
    if name != "opensourceris":
        raise InputError(f"the surface must be trtc, opensourceris or line, not {name!r}")
    if (scene.rows, scene.columns, scene.cell.line_count) != (16, 16, 1):
        raise InputError("an OpenSourceRIS board has 16 rows and 16 columns of one-bit cells")
    return OpenSourceRis(world.latch)


def _at_speed(controller: Emulator, baud: int | None) -> Emulator:
    if baud is None:
        return controller
    if isinstance(controller, FramedController) and controller.limits.fastest_baud:
        return SerialWire(controller, lambda: controller.baud)  # The host chooses the rate.
    return SerialWire(controller, lambda: baud)
