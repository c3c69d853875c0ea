"""Each request of the live view's JSON interface, held against the simulator's truth."""

import json
import re
import threading
from itertools import cycle
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from tests.app.benches import ROOT, MovedProbe, edit, lab, trtc, trtc_json
from tests.app.live.running import Desk, best_db, live, true_db, until
from tests.app.test_radio import lab as radio_lab
from tests.test_docs import blocks
from trtc_hw import Cell, app
from trtc_hw.app.bench import load_bench
from trtc_hw.app.live import orders
from trtc_hw.app.live import session as sessions
from trtc_hw.app.live.session import MOST_WAITING, Session
from trtc_hw.app.live.view import HISTORY_POINTS, View
from trtc_hw.app.scans.patterns import read_patterns
from trtc_hw.geometry import direction
from trtc_hw.sim.physics import World
from trtc_hw.sim.radio import random_pattern_power

PLACES = tuple(tuple(4 * direction(azimuth, 0)) for azimuth in (-24, 30))
ROOM = {"rows": 8, "columns": 8, "channel": "line_of_sight", "user_positions_m": PLACES}


@pytest.fixture
def bench(tmp_path):
    with lab(tmp_path, groups=(0, 1), **ROOM) as made:
        edit(made.path, surface={"settle_s": 0.001})
        yield made


def levels(state, key="level_db"):
    return [user[key] for user in state["users"]]


def test_a_held_pattern_is_on_the_panel_when_the_reply_brings_its_readings(bench):
    with live(bench.path) as client:
        assert client.get()["pattern"] == "0x" + 16 * "0" and bench.rf_on
        state = client.post("hold", pattern="0x80F1000000000003")
        wanted = [int(bit) for bit in f"{0x80F1000000000003:064b}"]
        assert bench.world.states.tolist() == wanted == np.ravel(state["states"]).tolist()
        assert client.get()["pattern"] == "0x80F1000000000003" and state["simulated"]
        read = 10 ** (np.array(levels(state)) / 20) * np.exp(
            1j * np.radians(levels(state, "phase_deg"))
        )
        np.testing.assert_allclose(read, bench.world.true_readings(np.array(wanted)), 0.02)

        frozen = levels(client.post("reference"), "reference_level_db")
        assert frozen == pytest.approx(true_db(bench.world), abs=0.2)
        later = client.post("hold", pattern="checker")
        assert levels(later, "reference_level_db") == frozen != levels(later)
        history = until(
            lambda: (h := client.get(f"history?after_s={later['time_s']}"))["time_s"] and h
        )
        assert min(history["time_s"]) > later["time_s"]
        assert np.ravel(levels(history))[[0, -1]] == pytest.approx(true_db(bench.world), abs=0.5)
        assert levels(client.post("reference", frozen=False), "reference_level_db") == [None] * 2
    assert not bench.rf_on and not bench.world.states.any()


def test_a_cell_takes_its_tile_through_four_states(tmp_path):
    with lab(tmp_path, groups=(0,), cell=Cell.ideal(2)) as bench:
        edit(bench.path, surface={"tile_columns": 2})
        with live(bench.path) as client:
            for state in (1, 2, 3, 0):
                client.post("cell", row=1, column=3)
                assert bench.world.states.tolist() == 6 * [0] + 2 * [state] + 8 * [0]
            assert client.post("cell", row=0, column=0, state=2)["pattern"] == "0xA0000000"
            assert "one tile" in client.post("hold", 400, pattern="0x80000000")


def test_it_steers_sweeps_calibrates_nulls_and_saves(bench):
    world = bench.world
    with live(bench.path) as client:
        client.post("steer", azimuth_deg=30)
        assert true_db(world)[1] > best_db(world, 1) - 1
        held = world.states
        sweep = client.post("sweep", azimuths_deg="45:-45:3")["sweep"]
        assert levels(sweep, "best_deg") == pytest.approx([-24, 30], abs=3)
        assert 12 < sweep["users"][0]["beamwidth_deg"] < 20
        assert (world.states == held).all()
        assert (
            client.post("sweep", azimuths_deg=[0, -24], user="user 0")["aim"]["azimuth_deg"] == -24
        )
        assert true_db(world)[0] > best_db(world, 0) - 1

        assert "calibrate first" in client.post("steer", 400, nulls=["user 1"])
        folder = client.post("calibrate")["calibration"]
        assert bench.rf_on and true_db(world)[0] > best_db(world, 0) - 1
        nulled = client.post("steer", users=["user 0"], nulls=["user 1"])
        assert true_db(world)[0] > best_db(world, 0) - 3
        assert true_db(world)[1] < 10 * np.log10(random_pattern_power(world)[1]) - 25

        client.post("save", name="quiet-door")
        assert "never overwritten" in client.post("save", 400, name="quiet-door")
        client.post("hold", pattern="all")
        first, second = client.post("save")["saved"]
    assert app.hold(bench.path, first["file"]).pattern == nulled["pattern"]
    listed = read_patterns(Path(second["file"]).with_name("patterns.csv"), load_bench(bench.path))
    assert listed.names == ("quiet-door", "1") and listed.states[1].all()
    with live(bench.path, calibration=Path(folder)) as client:
        assert (
            client.post("steer", users=["user 0"], nulls=["user 1"])["pattern"] == nulled["pattern"]
        )


def test_stop_holds_until_start(bench):
    edit(bench.path, surface={"safe_state": 1})
    with live(bench.path) as client:
        client.post("hold", pattern="row:2")
        state = client.post("stop")
        assert not bench.rf_on and bench.world.states.all()
        assert (state["mode"], state["live"], state["pattern"]) == (
            "stopped",
            False,
            "0x" + 16 * "F",
        )
        assert levels(state) == [None] * 2 and all(each["safe"] for each in state["safety"])
        assert "stopped" in client.post("hold", 409, pattern="none")
        assert "stopped" in client.post("follow", 409, user="user 0")
        assert not bench.rf_on and bench.world.states.all()
        assert client.post("start")["live"] and bench.rf_on and bench.world.states.sum() == 8


@pytest.mark.parametrize(("job", "mode"), [("sweep", "sweeping"), ("calibrate", "calibrating")])
def test_stop_cuts_a_long_job_short_and_no_other_order_does(tmp_path, job, mode):
    desk, paused, go_on, readings = Desk(tmp_path), threading.Event(), threading.Event(), []
    session = Session(load_bench(desk.path), tmp_path, hooks=desk.hooks)

    def pause():
        if session.view.shown.mode == mode:
            readings.append(1)
            paused.set()
            go_on.wait()

    desk.before_reading, reply = pause, session.submit(orders.ORDERS[job]())
    queued = session.submit(orders.Hold(pattern="all"))
    thread = threading.Thread(target=session.run, args=[lambda: None], daemon=True)
    thread.start()
    until(paused.is_set)
    assert not session.view.state()["live"]
    with pytest.raises(orders.NotNow, match=mode):
        session.submit(orders.Hold(pattern="all"))
    session.close()
    go_on.set()
    thread.join()
    assert len(readings) == 1 and not desk.world.states.any()
    assert all("stopped" in str(each.exception()) for each in (reply, queued))
    # A power meter has no switch for the source, and the page must not say that it has.
    assert [each["safe"] for each in session.view.state()["safety"]] == [False, True]


def test_orders_cannot_pile_up_but_a_stop_always_gets_in(tmp_path):
    desk = Desk(tmp_path)
    session = Session(load_bench(desk.path), tmp_path, hooks=desk.hooks)
    for _ in range(MOST_WAITING):
        session.submit(orders.Start())
    with pytest.raises(orders.NotNow, match="waiting"):
        session.submit(orders.Start())
    assert not session.submit(orders.Stop()).done()


def test_a_fault_is_shown_with_the_bench_safe_and_is_recovered_from(bench, monkeypatch):
    with live(bench.path) as client:
        client.post("hold", pattern="column:1")
        with monkeypatch.context() as patch:
            patch.setattr(bench.world, "_drift", lambda _: np.nan)
            state = until(lambda: (now := client.get())["safety"] and now)
            assert state["mode"] == "fault" and "NaN" in state["fault"]
            assert not state["live"] and levels(state) == [None] * 2
            assert not bench.rf_on and not bench.world.states.any()
            client.post("hold", 400, pattern="0x1")
            assert "no live reading" in client.post("reference", 409)
            assert not bench.rf_on
            assert "NaN" in client.post("start", 503)
        state = client.post("start")
        assert state["live"] and state["fault"] is None and bench.world.states.sum() == 8


def test_a_panel_that_a_fault_left_unsafe_is_tried_again_at_the_end(tmp_path, monkeypatch):
    desk, latch = Desk(tmp_path), World.latch
    session = Session(load_bench(desk.path), tmp_path, hooks=desk.hooks)

    def unplug():
        desk.hold(np.ones(16, int))
        monkeypatch.setattr(World, "latch", lambda *_: 1 / 0)

    def plug_in_and_interrupt(_):
        state = session.view.state()
        assert state["pattern"] is None and not state["safety"][-1]["safe"]
        monkeypatch.setattr(World, "latch", latch)
        raise KeyboardInterrupt

    monkeypatch.setattr(sessions, "time", SimpleNamespace(sleep=plug_in_and_interrupt))
    with pytest.raises(KeyboardInterrupt) as ended:
        session.run(unplug)
    assert "The surface is safe." in ended.value.__notes__ and not desk.world.states.any()


def test_only_a_spoilt_calibration_is_blamed_on_a_user_who_moved(tmp_path):
    desk = Desk(tmp_path, rows=3, columns=3)
    with live(desk.path, desk.hooks) as client:
        assert not re.search("moved|RF was left on", str(client.post("calibrate")["findings"]))
        places = cycle(PLACES + PLACES[:1])
        desk.before_reading = lambda: desk.world.move_user(0, next(places))
        assert "If a user moved" in str(client.post("calibrate")["findings"])


def test_saved_patterns_are_as_the_samples_and_spoil_no_other_list(tmp_path):
    desk = Desk(tmp_path, rows=2, columns=3, cell=Cell.ideal(2))
    desk.path.write_text("simulated = true\n" + desk.path.read_text())
    with live(desk.path, desk.hooks) as client:
        for pattern, name in (("0x03F", "desk"), ("0x444", None)):
            client.post("hold", pattern=pattern)
            client.post("save", name=name)
        for name in ("pattern-desk.txt", "pattern-1.txt", "patterns.csv"):
            sample = ROOT / "tests" / "data" / "formats" / "saved_patterns" / name
            assert (tmp_path / "live" / name).read_text() == sample.read_text()
            found = trtc_json("inspect", sample)
            assert (found["elements"], found["states"], found["simulated"]) == (6, 4, True)

        (tmp_path / "live" / "patterns.csv").write_text(log := "pattern,re,im\n0x00,1,2\n")
        assert "nothing is added" in client.post("save", 400, name="late")
    assert (tmp_path / "live" / "patterns.csv").read_text() == log
    assert not (tmp_path / "live" / "pattern-late.txt").exists()


def test_a_full_disk_is_told_and_the_bench_goes_on(tmp_path):
    desk = Desk(tmp_path)
    (tmp_path / "live").write_text("a file, where the folder should be")
    with live(desk.path, desk.hooks) as client:
        assert "cannot write" in client.post("save", 507)
        assert client.get()["mode"] == "holding" and client.get()["saved"] == []


def test_a_reading_goes_stale_by_its_age_and_the_history_is_bounded(tmp_path):
    now = [0.0]
    view = View(load_bench(Desk(tmp_path).path).experiment, 2, lambda: now[0])
    for step in range(2 * HISTORY_POINTS):
        now[0] += 0.05
        view.show_reading(np.array([10.0 ** -(step % 5)]), now[0] - 0.05)
    history = view.history(-1)
    assert 120 < np.ptp(history["time_s"]) < 0.05 * HISTORY_POINTS
    assert history["users"][0]["level_db"][-3:] == [-40, -60, -80]
    for wait_s, fresh in ((0.9, True), (0.2, False)):
        now[0] += wait_s
        assert view.state()["live"] is fresh and (levels(view.state()) == [-80]) is fresh
    # A receiver that hangs twice is still late. One that is always slow is not yet due.
    for fresh in (False, False, True):
        view.show_reading(np.ones(1), now[0] - 4)
        now[0] += 5
        assert view.state()["live"] is fresh


@pytest.mark.parametrize("receiver", ["fsv", "trigger"])
def test_other_receivers_show_levels_and_follow(tmp_path, receiver):
    vna, room = (
        "pna" if receiver == "trigger" else receiver,
        ROOM | {"user_positions_m": PLACES[:1]},
    )
    with lab(tmp_path, groups=(0,), vna=vna, **room) as bench:
        edit(bench.path, vna={"trigger": "external"} if receiver == "trigger" else {})
        with live(bench.path) as client:
            state = client.post("hold", pattern="checker")
            assert levels(state) == pytest.approx(true_db(bench.world, state["states"]), abs=0.5)
            assert (levels(state, "phase_deg") == [None]) == (receiver == "fsv")
            assert state["level_kind"] == ("power" if receiver == "fsv" else "s21")
            bench.world.move_user(0, PLACES[1])
            client.post("follow", user="user 0")
            until(lambda: (levels(client.get())[0] or -999) > best_db(bench.world) - 1)
            assert client.post("follow", user=None)["mode"] == "holding"
            if receiver == "trigger":
                assert bench.served.vna.trigger_input.pulses == 0
                client.post("calibrate")
                assert bench.served.vna.trigger_input.pulses > 64


def test_a_radio_shows_a_change_that_is_common_to_all_patterns_and_follows(tmp_path):
    with radio_lab(tmp_path, scene=ROOM | {"user_positions_m": PLACES[:1]}) as bench:
        world = bench.world
        edit(bench.path, surface={"feed_position_m": world.scene.feed_position_m})
        with live(bench.path) as client:
            client.post("follow", user="user 0")
            assert client.state_in("following")["aim"]["azimuth_deg"] == pytest.approx(-24, abs=8)
            before = client.post("steer", azimuth_deg=-24)
            world.channels, world.leakage = world.channels / 2, world.leakage / 2
            after = client.post("start")
            assert levels(after)[0] - levels(before)[0] == pytest.approx(-6, abs=1)
            assert after["level_kind"] == "relative" and "dB-Hz" in after["level_label"]
        assert not bench.served.generator.rf_on


def test_what_cannot_be_done_is_refused_by_name_before_rf_is_on(tmp_path):
    with lab(tmp_path, groups=(0, 1), world=(world := MovedProbe())) as bench:
        bench.served.vna.sweeper.rf_on = False
        assert "no user 'nobody'" in trtc("live", bench.path, "--follow", "nobody").stderr
        edit(bench.path, surface={"feed_position_m": None})
        assert "feed_position_m" in trtc("live", bench.path, "--follow", "user 0").stderr
        done = trtc("live", edit(bench.path, users=world.users, probe={"move": "prompt"}), "--json")
        assert done.exit_code == 2 and "moved probe" in json.loads(done.stdout)["error"]
        assert not bench.rf_on


def test_the_manual_names_every_request_and_key(tmp_path, monkeypatch):
    manual = (ROOT / "docs" / "live.md").read_text(encoding="utf-8")
    desk = Desk(tmp_path)
    with live(desk.path, desk.hooks) as client:
        state = client.post("sweep", azimuths_deg="0", user="desk")
        monkeypatch.setenv("URL", client.url)
        monkeypatch.setenv("TOKEN", client.token)
        exec(*blocks("docs/live.md", "python"), {})
        assert client.get()["following"] == "desk"
    tables = state, state["users"][0], state["bench"], state["aim"], state["sweep"]
    names = {key for table in (*tables, state["sweep"]["users"][0]) for key in table}
    for name, kind in orders.ORDERS.items():
        names |= {f"/api/{name}", *kind.model_fields}
    assert [name for name in names if f"`{name}`" not in manual] == []
