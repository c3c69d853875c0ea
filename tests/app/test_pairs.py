"""Every pair of features works together, judged by the simulator's truth, or is refused by name."""

import random
import sys
import types
from itertools import combinations

import numpy as np
import pytest

from tests.app.benches import at_reading, edit, interrupt
from trtc_hw import Cell, InputError, app
from trtc_hw.app.results.journal import read_journal
from trtc_hw.app.simulation import simulated_bench_text
from trtc_hw.mapping import rates_of
from trtc_hw.sim.bench import serve_bench
from trtc_hw.sim.physics import World
from trtc_hw.sim.radio import Radio
from trtc_hw.sim.scene import Scene
from trtc_hw.sim.server import serve_socket
from trtc_hw.sim.vnas import emulate_vna

# The first value of each is the plain one.
FEATURES = {
    "controller": ("pico", "mega", "line", "callback"),
    "receiver": ("pna", "znb", "litevna", "callback"),
    "moved": (False, True),
    "tiles": (False, True),
    "bits": (1, 2),
    "power_only": (False, True),
    "trigger": ("software", "external"),
    "model": ("additive", "coupled"),
    "objective": ("sum", "max_min"),
    "constellation": ("qpsk", "auto", ("8psk", "bpsk")),
    "resume": (False, True),
    "send": (False, True),
}
PLAIN = {name: values[0] for name, values in FEATURES.items()}
TRIGGER, COUPLED, SEND = ("trigger", "external"), ("model", "coupled"), ("send", True)
REFUSED = {
    (("controller", "line"), TRIGGER): "line-based firmware.* cannot trigger",
    (("controller", "callback"), TRIGGER): "Python callback.* cannot trigger",
    (("receiver", "litevna"), TRIGGER): "LiteVNA.* cannot be triggered",
    (("receiver", "callback"), TRIGGER): "Python callback cannot be triggered",
    (("tiles", True), COUPLED): "coupled model.*tiles",
    (("bits", 2), COUPLED): "coupled model.*states",
    (("power_only", True), COUPLED): "coupled model.*power",
    (("controller", "line"), SEND): "line-based firmware.*time modulation",
    (("controller", "callback"), SEND): "Python callback.*time modulation",
    (("receiver", "litevna"), SEND): "LiteVNA.* cannot hold a steady carrier",
    (("receiver", "litevna"), ("moved", False)): "S31",
}
NAMES, PLACES_M = ("door", "window"), ((-1.5, 0.5, 3.0), (2.0, -0.3, 3.0))
FILES = b"for the first group", bytes(30)
SAMPLE_RATE_HZ = 50e3


def pairs_in(case):
    return set(combinations(case.items(), 2))


def covering_cases():
    """A few cases that hold every pair that is not refused, chosen greedily from random ones."""
    rng = random.Random(0)
    drawn = ({name: rng.choice(values) for name, values in FEATURES.items()} for _ in range(3000))
    allowed = [(case, pairs) for case in drawn if (pairs := pairs_in(case)).isdisjoint(REFUSED)]
    left, cases = set().union(*(pairs for _, pairs in allowed)), []
    while left:
        case, pairs = max(allowed, key=lambda entry: len(entry[1] & left))
        cases.append(case)
        left -= pairs
    return cases


CASES = covering_cases()


def name_of(case):
    chosen = [(name, value) for name, value in case.items() if value != PLAIN[name]]
    return "-".join(name if value is True else f"{name}={value}" for name, value in chosen)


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
        )
        super().__init__(scene)
        self.place, self.sweeps = 0, 0

    def measure(self, parameter, *settings):
        self.sweeps += 1
        return super().measure(
            f"S{self.place + 2}1" if parameter == "S21" else parameter, *settings
        )


@pytest.fixture
def bench(case, tmp_path, monkeypatch):
    world, controller = Room(case), case["controller"]
    board = controller if controller in ("pico", "mega") else None
    surface, vna = "trtc" if board else "line", "znb" if case["receiver"] == "znb" else "pna"

    def read(parameter, frequency_hz):
        value = world.measure(parameter, np.array([frequency_hz]), -10.0, 1e3)[0]
        return -10 + 20 * np.log10(abs(value)) if case["power_only"] else value

    def capture(name, seconds):
        user = world.place if case["moved"] else NAMES.index(name)
        return radio.stream(user, SAMPLE_RATE_HZ)(int(seconds * SAMPLE_RATE_HZ))

    callbacks = types.SimpleNamespace(
        hold=lambda states: world.latch(world.scene.cell.bias[states]),
        move=lambda name: setattr(world, "place", NAMES.index(name)),
        read=read,
        capture=capture,
    )
    monkeypatch.setitem(sys.modules, "room", callbacks)
    with (
        serve_bench(world, surface=surface, vna=vna, board=board) as served,
        serve_socket(emulate_vna("litevna", world.measure)) as litevna_port,
    ):
        radio = Radio(world, served.surface, noise_w=1e-10)
        path = tmp_path / "bench.toml"
        path.write_text(simulated_bench_text(world, served, (0, 1), surface, vna))
        users = [
            {"name": name, "group": k, "position_m": PLACES_M[k]}
            | {"parameter": "S21" if case["moved"] else f"S{k + 2}1"}
            for k, name in enumerate(NAMES)
        ]
        edit(path, capture=None)
        edit(
            path,
            users=users,
            surface={"settle_s": 0, "tile_rows": 2 if case["tiles"] else 1},
            vna={"power_only": case["power_only"], "trigger": case["trigger"]},
            probe={"move": "room:move" if case["moved"] else None},
            calibration={"model": case["model"]},
            solver={"objective": case["objective"]},
            codes={"constellation": case["constellation"], "slots": 8, "max_frames": 32},
            capture={"callback": "room:capture", "sample_rate_hz": SAMPLE_RATE_HZ},
        )
        if controller == "callback":
            edit(
                path, surface={"driver": None, "port": None, "line": None, "callback": "room:hold"}
            )
        if case["receiver"] == "callback":
            edit(path, vna={"resource": None, "callback": "room:read"})
        if case["receiver"] == "litevna":
            edit(path, vna={"resource": f"socket://127.0.0.1:{litevna_port}"})
        yield types.SimpleNamespace(path=path, world=world, served=served)


def test_the_cases_and_the_refusals_cover_every_pair():
    values = [(name, value) for name, values in FEATURES.items() for value in values]
    every = {(first, second) for first, second in combinations(values, 2) if first[0] != second[0]}
    assert set().union(*map(pairs_in, CASES)) == every - set(REFUSED)


@pytest.mark.parametrize("case", CASES, ids=name_of)
def test_features_work_together(case, bench, tmp_path):
    out, world = tmp_path / "run", bench.world
    if case["resume"]:
        unmeasured = case["power_only"] and case["controller"] in ("pico", "mega")
        for number, (stage, count) in enumerate(
            [("calibrate", 20), ("measure", 9)][: 2 - unmeasured]
        ):
            with pytest.raises(KeyboardInterrupt):
                hooks = app.Hooks(progress=at_reading(stage, count, interrupt))
                app.run(bench.path, out, resume=number > 0, hooks=hooks)
    result = app.run(bench.path, out, resume=case["resume"], report=False)

    codes = result.codes
    assert codes.static == (case["controller"] in ("line", "callback"))
    assert (result.calibration.coupled is not None) == (case["model"] == "coupled")
    assert (result.problem.objective, world.forbidden_latches) == (case["objective"], 0)
    patterns = result.states.transpose(0, 2, 1)
    if codes.static:
        assert world.states.tolist() in patterns[:, 0].tolist()
    else:
        assert (
            bench.served.surface.table
            == world.scene.cell.bias[patterns].reshape(len(patterns), 8, -1)
        ).all()
    waveform = np.repeat(world.true_readings(patterns), 64, axis=1) * np.sqrt(1e-3)
    received = np.fft.fft(waveform, axis=1)[:, 0 if codes.static else 1].T / waveform.shape[1]
    truth = rates_of(result.problem, codes, received)
    assert result.carried_rate == pytest.approx(truth.carried_rate, rel=0.03)
    assert result.predicted_rate == pytest.approx(truth.sum_rate, rel=0.03)
    assert truth.group.min() > 1 and truth.sum_rate > 0.6 * result.ideal_rate

    if case["send"]:
        app.send(bench.path, app.load_result(out), FILES, tmp_path / "sent", report=False)
        for user, content in enumerate(FILES):
            assert (tmp_path / "sent" / "received" / f"user_{user}.bin").read_bytes() == content


@pytest.mark.parametrize(
    ("case", "cause"),
    [(PLAIN | {"moved": True} | dict(pair), cause) for pair, cause in REFUSED.items()],
    ids=lambda value: name_of(value) if isinstance(value, dict) else "",
)
def test_other_pairs_are_refused_by_name_before_any_reading(case, cause, bench, tmp_path):
    if case["send"]:
        result = app.run(bench.path, tmp_path / "run", report=False)
    sweeps = bench.world.sweeps
    with pytest.raises(InputError, match=cause):
        if case["send"]:
            app.send(bench.path, result, FILES, tmp_path / "sent")
        app.run(bench.path, tmp_path / "run")
    if case["receiver"] != "litevna":  # which sweeps all the time
        assert bench.world.sweeps == sweeps
    journal = tmp_path / "run" / "readings.jsonl"
    if not case["send"]:
        assert not journal.exists() or read_journal(journal) == []
