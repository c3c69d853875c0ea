"""A lab's own controller and receiver, a bench held open, and whose users a result is for."""

import re
import sys
import types
from dataclasses import replace

import numpy as np
import pytest

from tests.app.benches import ROOT, MovedProbe, calibration_error_db, edit, lab, trtc, trtc_json
from tests.app.disturbed import NOISE_W, Disturbed
from trtc_hw import DeviceError, InputError, app
from trtc_hw.app.bench.experiment import Experiment, User
from trtc_hw.app.results.journal import read_journal
from trtc_hw.sim.emulator import Reply
from trtc_hw.sim.server import serve_socket

LAB_FILE = """
import numpy as np
from the_room import room

room.loads += 1
place = None

def hold(states):
    if room.holds_left == 0:
        room.holds_left = -1
        raise TimeoutError("no answer")
    room.holds_left -= 1
    room.world.latch(states)

def move(name):
    global place
    place = room.world.names.index(name)

def read(parameter, frequency_hz):
    room.world.place = place
    return room.world.measure(parameter, np.array([frequency_hz]), -10, 1e3)[0]
"""


@pytest.fixture
def room(tmp_path, monkeypatch):
    """A bench of three callbacks in one file, which share the probe's place."""
    room = types.SimpleNamespace(world=MovedProbe(), loads=0, holds_left=-1)
    monkeypatch.setitem(sys.modules, "the_room", types.SimpleNamespace(room=room))
    (tmp_path / "lab.py").write_text(LAB_FILE)
    room.path = edit(
        Disturbed(tmp_path).path,
        surface={"callback": "lab.py:hold", "safe_state": 1, "feed_position_m": [0, 0, -0.05]},
        vna={"callback": "./lab.py:read"},
        probe={"move": "lab.py:move"},
        users=room.world.users,
    )
    return room


def test_callbacks_of_one_file_share_it_and_serve_every_command(tmp_path, room):
    facts = trtc_json("run", room.path, "--out", tmp_path / "run")
    result = app.load_result(tmp_path / "run")
    assert (room.loads, facts["static"]) == (1, True)
    power_w = 1e-3 * abs(np.diag(room.world.true_readings(result.states[:, :, 0]))) ** 2
    assert facts["measured_rate"] == pytest.approx(np.log2(1 + power_w / NOISE_W).mean(), rel=0.01)
    for group in (0, 1):
        trtc_json("apply", room.path, tmp_path / "run", "--group", group)
        assert room.world.states.tolist() == result.states[group, :, 0].tolist()
    steered = trtc_json("steer", room.path, "--azimuth", 20)
    assert room.world.states.tolist() == np.ravel(steered["states"]).tolist()
    assert trtc_json("doctor", room.path)["ok"]
    assert room.world.states.tolist() == [1] * 16


def test_a_surface_callback_that_raises_is_a_fault_that_resumes(tmp_path, room):
    room.holds_left = 20
    done = trtc("calibrate", room.path, "--out", tmp_path / "cal")
    assert done.exit_code == 3
    assert re.search(r"surface callback lab\.py:hold.*no answer", done.stderr)
    assert room.world.states.tolist() == [1] * 16
    assert len(read_journal(tmp_path / "cal" / "readings.jsonl")) == 20
    result = app.calibrate(room.path, tmp_path / "cal", resume=True)
    assert calibration_error_db(result.calibration, room.world) < -30


def test_a_scripts_own_device_that_raises_is_named_with_its_method(tmp_path):
    bench = Disturbed(tmp_path, disturb=lambda count, values: values if count < 9 else 1 / 0)
    with pytest.raises(DeviceError, match=r"read of the script's analyser.*ZeroDivisionError"):
        bench.run()
    assert not bench.world.states.any()
    assert len(read_journal(tmp_path / "run" / "readings.jsonl")) == 9


@pytest.mark.parametrize("reply", [None, "OK", np.ones(3, complex), np.ones((1, 1), complex)])
def test_a_scripts_own_analyser_that_returns_nonsense_is_a_fault(tmp_path, reply):
    with pytest.raises(DeviceError, match=r"SIMULATED receiver.*read.*2 x 1"):
        Disturbed(tmp_path, disturb=lambda *_: reply).run()


def test_an_open_bench_connects_once_and_is_made_safe_by_an_exception(tmp_path):
    with lab(tmp_path, groups=(0,)) as bench:
        connections, connect = [], bench.served.surface.connect
        bench.served.surface.connect = lambda: connections.append(1) or connect()
        with pytest.raises(ZeroDivisionError), app.open_bench(bench.path) as opened:
            mapped = app.map_codes(app.calibrate(opened, tmp_path / "cal"))
            app.apply(opened, app.measure(opened, mapped, tmp_path / "measured"))
            assert (bench.served.surface.mode, bench.rf_on) == ("play", False)
            raise ZeroDivisionError
        assert connections == [1]
        assert bench.served.surface.mode != "play" and not bench.world.states.any()


def test_the_guide_to_adding_a_device_works(tmp_path, monkeypatch):
    class Firmware:
        """That of the guide: one line for each row."""

        pending, rows = b"", [[0] * 4] * 4

        def connect(self):
            return []

        def receive(self, data):
            *lines, self.pending = (self.pending + data).split(b"\n")
            for line in lines:
                row, digits = re.fullmatch(rb"ROW (\d) ([01]{4})", line).groups()
                self.rows[int(row)] = [int(digit) for digit in digits.decode()]
                bench.world.latch(np.ravel(self.rows))
            return [Reply(b"done\n") for _ in lines]

    page = (ROOT / "docs" / "guide-device.md").read_text(encoding="utf-8")
    lab_file, script = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    monkeypatch.chdir(tmp_path)
    with lab(tmp_path, groups=(0,)) as bench, serve_socket(Firmware()) as port:
        (tmp_path / "lab.py").write_text(lab_file.replace("COM3", f"socket://127.0.0.1:{port}"))
        edit(bench.path, surface={"driver": None, "port": None, "callback": "lab.py:hold"})
        result = app.run(bench.path, "run", report=False)
        assert calibration_error_db(result.calibration, bench.world) < -30
        assert bench.world.states.tolist() == result.states[0, :, 0].tolist()
        monkeypatch.setitem(sys.modules, "lab", types.SimpleNamespace(hold=bench.world.latch))
        exec(script, {})
        assert calibration_error_db(app.load_result("cal").calibration, bench.world) < -30


NEAR, FAR = (
    {"name": n, "group": k, "parameter": f"S{k + 2}1"} for k, n in enumerate(["near", "far"])
)


@pytest.fixture
def mapped(tmp_path):
    bench = Disturbed(tmp_path)
    calibrated = app.calibrate(
        edit(bench.path, users=[NEAR, FAR]), tmp_path / "c", hooks=bench.hooks()
    )

    def measure(result, *users):
        out = tmp_path / str(bench.count)
        return app.measure(edit(bench.path, users=users), result, out, hooks=bench.hooks())

    return app.map_codes(calibrated, slots=4), measure


def test_users_are_matched_by_name_and_parameter(mapped):
    result, measure = mapped
    for users in ((FAR, NEAR), (FAR | {"name": "b"}, NEAR | {"name": "a"})):
        assert measure(result, *users).measured_rate == pytest.approx(
            result.predicted_rate, rel=0.02
        )
    with pytest.raises(InputError, match="'near' was read on S21, but is on S31 now"):
        measure(result, NEAR | {"parameter": "S31"}, FAR | {"parameter": "S21"})
    with pytest.raises(InputError, match=r"has 'near' on S21, 'far' on S31, and .* 'door' on S41"):
        measure(result, NEAR, FAR | {"name": "door", "parameter": "S41"})


@pytest.mark.parametrize(
    ("names", "users"),
    [(("a", "b"), (NEAR, FAR)), (("near", "far"), (FAR, NEAR)), (("s21", "s31"), (FAR, NEAR))],
)
def test_the_users_of_a_fitted_log_are_matched_in_order_unless_their_names_tell(
    mapped, names, users
):
    result, measure = mapped
    logged = tuple(User(name=name, group=group) for group, name in enumerate(names))
    fitted = replace(result, experiment=Experiment(users=logged, link=result.experiment.link))
    assert measure(fitted, *users).measured_rate == pytest.approx(result.predicted_rate, rel=0.02)
