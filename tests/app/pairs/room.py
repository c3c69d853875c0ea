"""A simulated bench with any mix of features, and its truth in the units that it is read in."""

import sys
import types
from contextlib import ExitStack, closing, contextmanager

import numpy as np

from tests.app.benches import edit, write_toml
from trtc_hw import Cell
from trtc_hw.drivers.generator import open_generator
from trtc_hw.sim.bench import serve_bench
from trtc_hw.sim.impairments import Impairments
from trtc_hw.sim.physics import World
from trtc_hw.sim.scene import Scene
from trtc_hw.sim.server import serve_socket
from trtc_hw.sim.vnas import emulate_vna

NAMES, PLACES_M = ("door", "window"), ((-1.5, 0.5, 3.0), (2.0, -0.3, 3.0))
POWER_DBM, RADIO_NOISE_DBM_PER_HZ, SAMPLE_RATE_HZ = -10.0, -125.0, 50e3
RADIO = Impairments(error_ppm=1, spike_db=-10, swapped=True)
EMULATED = {"znb": "znb", "analyser": "fsv", "radio": "radio"}  # Other receivers leave a PNA idle.


class Room(World):
    """Two users in sight of the panel. With a moved probe, S21 reads the one where it stands."""

    def __init__(self, case):
        scene = Scene(
            rows=4,
            columns=6 if case["tiles"] else 3,
            users=2,
            user_positions_m=PLACES_M,
            channel="line_of_sight",
            cell=Cell.ideal(case["bits"]),
            coupling_db=-16 if case["model"] == "coupled" else -np.inf,
            vna_noise_dbm_per_hz=-150 if case["receiver"] == "analyser" else -135,
        )
        super().__init__(scene)
        self.place, self.sweeps = 0, 0
        row, column = np.divmod(np.arange(scene.elements), scene.columns)
        self.tiles = row // (2 if case["tiles"] else 1) * scene.columns + column
        # A radio's readings are over its own noise in 1 Hz.
        self.scale = 10 ** (
            (POWER_DBM - RADIO_NOISE_DBM_PER_HZ) / 20 * (case["receiver"] == "radio")
        )

    def measure(self, parameter, *settings):
        self.sweeps += 1
        return super().measure(
            f"S{self.place + 2}1" if parameter == "S21" else parameter, *settings
        )

    def truth(self, patterns):
        return self.scale * self.true_readings(np.asarray(patterns))

    def random_patterns(self, count):
        shape = count, self.tiles.max() + 1
        return np.random.default_rng(count).integers(self.scene.cell.state_count, size=shape)[
            :, self.tiles
        ]

    def typical(self):
        """Each user's RMS reading under random patterns."""
        return np.sqrt(np.mean(abs(self.truth(self.random_patterns(1000))) ** 2, axis=0))

    def loss_db(self, states, user):
        """Under the best of the patterns that line the tiles' waves up with some phase."""
        by_tile = np.eye(self.tiles.max() + 1)[self.tiles].T @ self.true_responses()[user]
        turned = np.exp(2j * np.pi * np.arange(64) / 64)[:, None, None] * by_tile
        best = abs(self.truth(turned.real.argmax(axis=2)[:, self.tiles])[:, user]).max()
        return 20 * np.log10(best / abs(self.truth(np.ravel(states))[user]))

    @contextmanager
    def kept_in_place(self):
        yield
        for user, place_m in enumerate(PLACES_M):
            self.move_user(user, place_m)


@contextmanager
def bench_for(case, folder):
    world, controller, receiver = Room(case), case["controller"], case["receiver"]
    board = controller if controller in ("pico", "mega") else None
    vna = EMULATED.get(receiver, "pna")
    surface = "trtc" if board else "line"
    radio = {"radio": RADIO, "noise_dbm_per_hz": RADIO_NOISE_DBM_PER_HZ}
    if vna == "radio" and not board:  # The simulator refuses that too, but the bench file must.
        vna = "fsv"

    def read(parameter, frequency_hz):
        value = world.measure(parameter, np.array([frequency_hz]), POWER_DBM, 1e3)[0]
        return POWER_DBM + 20 * np.log10(abs(value)) if case["power_only"] else value

    def capture(name, seconds):
        world.sweeps += receiver == "radio"
        user = world.place if case["moved"] else NAMES.index(name)
        return served.radio.stream(user)(int(seconds * SAMPLE_RATE_HZ))

    callbacks = types.SimpleNamespace(
        hold=lambda states: world.latch(world.scene.cell.bias[states]),
        move=lambda name: setattr(world, "place", NAMES.index(name)),
        turn=world.turn,
        read=read,
        capture=capture,
    )
    with ExitStack() as stack:
        stack.callback(sys.modules.pop, "room")
        sys.modules["room"] = callbacks
        served = stack.enter_context(
            serve_bench(
                world, surface=surface, vna=vna, board=board, sample_rate_hz=SAMPLE_RATE_HZ, **radio
            )
        )
        reader = {
            "callback": {"callback": "room:read"},
            "radio": {"capture": True},
        }.get(receiver, {"resource": served.vna_resource})
        if receiver == "litevna":
            port = stack.enter_context(serve_socket(emulate_vna("litevna", world.measure)))
            reader = {"resource": f"socket://127.0.0.1:{port}"}
        panel = {"driver": surface, "port": served.surface_port}
        if controller == "callback":
            panel = {"callback": "room:hold"}
        panel |= {"rows": 4, "columns": world.scene.columns, "tile_rows": 1 + case["tiles"]}
        users = [
            {"name": name, "group": k, "position_m": PLACES_M[k]}
            | {"parameter": "S21" if case["moved"] else f"S{k + 2}1"}
            for k, name in enumerate(NAMES)
        ]
        path = edit(
            write_toml(folder / "bench.toml", {"simulated": True, "users": users}),
            surface=panel | {"settle_s": 0, "feed_position_m": world.scene.feed_position_m},
            cell={"bits": case["bits"]},
            vna=reader
            | {"frequency_hz": world.scene.frequency_hz, "power_dbm": POWER_DBM}
            | {"power_only": case["power_only"], "trigger": case["trigger"]},
            generator=served.generator and {"resource": served.generator_resource},
            probe={"move": "room:move" if case["moved"] else None},
            positioner={"move": served.turntable if case["turntable"] else "room:turn"},
            link={"noise_dbm": -70},
            calibration={"model": case["model"]},
            solver={"objective": case["objective"]},
            codes={"constellation": case["constellation"], "slots": 8, "max_frames": 32}
            | ({"max_switchings": 2, "min_dwell_slots": 2} if case["diodes"] else {}),
            capture={"callback": "room:capture", "sample_rate_hz": SAMPLE_RATE_HZ},
        )
        yield types.SimpleNamespace(path=path, world=world, served=served, folder=folder, case=case)


def switch_on_by_hand(bench):
    """Leave the generator on, and take it out of the bench file."""
    with closing(open_generator(bench.served.generator_resource)) as generator:
        generator.rf_on(bench.world.scene.frequency_hz, POWER_DBM)
    edit(bench.path, generator=None)
