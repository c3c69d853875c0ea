"""A live session in a thread of its own, and a client of its JSON interface."""

import http.client
import json
import threading
import time
from contextlib import contextmanager

import numpy as np

from tests.app.benches import write_toml
from trtc_hw.app.bench import load_bench
from trtc_hw.app.callbacks import NO_HOOKS, CallbackSurface, Hooks
from trtc_hw.app.live.server import serving
from trtc_hw.app.live.session import Session
from trtc_hw.arrays import sum_by_label
from trtc_hw.mapping.model.polygons import largest_sum
from trtc_hw.sim.physics import World
from trtc_hw.sim.scene import Scene

PATIENCE_S = 60  # Only a failing test waits this long.


def until(condition):
    """The first true value of `condition()`."""
    deadline_s = time.monotonic() + PATIENCE_S
    while not (value := condition()):
        assert time.monotonic() < deadline_s, "the condition never held"
        time.sleep(0.02)
    return value


class Client:
    def __init__(self, url, token):
        self.url, self.token = url, token

    def send(self, method, path, body=None, **headers):
        """The status, the body and the headers. A header that is None is left out."""
        headers = {"Authorization": f"Bearer {self.token}"} | headers
        link = http.client.HTTPConnection(self.url.removeprefix("http://"), timeout=PATIENCE_S)
        try:
            link.request(method, path, body, {k: v for k, v in headers.items() if v is not None})
            reply = link.getresponse()
            content = reply.read()
        finally:
            link.close()
        is_json = reply.headers["Content-Type"] == "application/json"
        return reply.status, json.loads(content) if is_json else content, reply.headers

    def get(self, what="state"):
        status, reply, _ = self.send("GET", f"/api/{what}")
        assert status == 200, reply
        return reply

    def post(self, what, expect=200, **body):
        """The state after the order, or the error's text if another status is expected."""
        status, reply, _ = self.send("POST", f"/api/{what}", json.dumps(body))
        assert status == expect, reply
        return reply if status == 200 else reply["error"]

    def state_in(self, mode):
        return until(lambda: (state := self.get())["mode"] == mode and state)


@contextmanager
def live(bench_path, hooks=NO_HOOKS, calibration=None):
    """Yield a `Client`. Files go into `live`, beside the bench file."""
    session = Session(load_bench(bench_path), bench_path.parent / "live", calibration, hooks)
    ready, errors = threading.Event(), []

    def run():
        try:
            session.run(ready.set)
        except BaseException as error:
            errors.append(error)
            ready.set()

    thread = threading.Thread(target=run, daemon=True)
    with serving(session) as address:
        thread.start()
        try:
            ready.wait(PATIENCE_S)
            if not errors:
                yield Client(address.url, address.token)
        finally:
            session.close()
            thread.join(PATIENCE_S)
            if errors:
                raise errors[0]


class Desk:
    """A lab's own controller and power meter, as callbacks over a simulated world.

    `before_reading`, if set, is called in the loop's thread before each reading.
    """

    def __init__(self, folder, names=("desk",), **scene):
        self.world = World(Scene(users=len(names), channel="line_of_sight", **scene))
        scene, self.before_reading = self.world.scene, None
        panel = {"rows": scene.rows, "columns": scene.columns, "settle_s": 0.001}
        self.path = write_toml(
            folder / "bench.toml",
            {
                "surface": panel | {"feed_position_m": scene.feed_position_m},
                "cell": {"bits": scene.cell.line_count},
                "vna": {"frequency_hz": scene.frequency_hz, "power_only": True, "power_dbm": 0},
                "users": [{"name": n, "parameter": f"S{k + 2}1"} for k, n in enumerate(names)],
            },
        )
        surface = CallbackSurface("hold", self.hold, np.zeros(scene.elements, int))
        self.hooks = Hooks(surface=surface, receiver=self.power_dbm)

    def hold(self, states):
        self.world.latch(self.world.scene.cell.bias[states].ravel())

    def power_dbm(self, parameter, frequency_hz):
        if self.before_reading is not None:
            self.before_reading()
        return 20 * np.log10(abs(self.world.measure(parameter, [frequency_hz], 0, 1000)[0]))


def true_db(world, states=None):
    states = world.states if states is None else np.ravel(states)
    return 20 * np.log10(abs(world.true_readings(states)))


def best_db(world, user=0, tiles=None):
    """The user's true level under the best pattern that there is."""
    tiles = np.arange(world.scene.elements) if tiles is None else tiles
    parts = (world.channels[user] * world.incident)[:, None] * world.transmission
    return true_db(world, largest_sum(sum_by_label(parts, tiles), world.leakage[user])[tiles])[user]
