"""Each key of the bench file has its effect, at a device or in the result."""

import re
import time
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
import serial

from tests.app.benches import ROOT, edit, lab, trtc_json, write_toml
from tests.app.disturbed import Disturbed
from tests.app.test_sending import publisher
from trtc_hw import DeviceError, InputError, app
from trtc_hw.app.bench import BenchSettings, load_bench
from trtc_hw.app.results.journal import read_journal
from trtc_hw.app.sources import radio_source
from trtc_hw.drivers.files import Sweep, write_touchstone
from trtc_hw.sim.emulator import Reply
from trtc_hw.sim.server import serve_socket

COVERED = set()

# Keys whose effect is shown by a test in another file.
ELSEWHERE = {
    "test_faults.py": "format_version",
    "test_loop.py": "driver port rows columns resource span_hz points power_only position_m",
    "test_steps.py": "transmission bias touchstone order inverted",
    "test_resume.py": "name safe_state",
    "test_safety.py": "table move",
    "test_own_devices.py": "callback group",
    "test_pairs.py": "model trigger objective",
    "test_without_vna.py": "reference_level_dbm",
    "test_triggering.py": "trigger_period_s",
    "test_radio.py": "concurrent sample_rate_hz",
}


def shows(keys):
    COVERED.update(keys.split())
    return lambda test: test


def test_every_key_has_a_test():
    schema = BenchSettings.model_json_schema()
    tables = schema["$defs"] | {"top": schema}
    keys = {key for table in tables.values() for key in table["properties"]}
    holders = {"surface", "cell", "vna", "probe", "calibration", "capture", "link", "solver"}
    holders |= {"codes", "users", "wiring", "line", "generator", "positioner"}
    for name, listed in ELSEWHERE.items():
        text = (ROOT / "tests" / "app" / name).read_text(encoding="utf-8")
        assert [key for key in listed.split() if key not in text] == []
    assert keys - holders - COVERED - set(" ".join(ELSEWHERE.values()).split()) == set()


@pytest.fixture
def bench(tmp_path):
    return Disturbed(tmp_path, rows=2, columns=4)


def calibrated(bench, name="cal", **changes):
    return app.calibrate(edit(bench.path, **changes), bench.folder / name, hooks=bench.hooks())


@shows("settle_s")
def test_the_panel_settles_between_each_latch_and_its_reading(bench, monkeypatch):
    events, hold = [], bench.hold
    bench.hold = lambda states: events.append("hold") or hold(states)
    bench.disturb = lambda _, values: events.append("read") or values
    monkeypatch.setattr(time, "sleep", events.append)
    calibrated(bench, surface={"settle_s": 0.25})
    # The last reading is confirmed by one more command, and then the panel is made safe.
    assert events == ["hold", 0.25, "read"] * bench.count + ["hold", "hold"]


@pytest.mark.parametrize("step", ["calibrate", "measure"])
def test_a_restart_during_the_last_reading_is_noticed(bench, step):
    mapped = app.map_codes(calibrated(bench), slots=2)
    last = bench.count if step == "calibrate" else 32 + 8
    bench.count, hold = 0, bench.hold

    def restarted(states):
        if bench.count == last:
            raise DeviceError("the controller has restarted")
        hold(states)

    bench.hold, bench.make_safe = restarted, lambda: None
    with pytest.raises(DeviceError, match="restarted"):
        given = (bench.path,) if step == "calibrate" else (bench.path, mapped)
        getattr(app, step)(*given, bench.folder / "again", hooks=bench.hooks())


@shows("seed simulated")
def test_the_seed_chooses_the_patterns_and_a_bench_can_be_marked_simulated(bench):
    bench.identity, bench.capabilities = "a VNA", replace(bench.capabilities, identity="a board")
    patterns = []
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        assert calibrated(bench, name, seed=seed, simulated=seed == 2).simulated == (seed == 2)
        journal = read_journal(bench.folder / name / "readings.jsonl")
        patterns.append([entry.states.tolist() for entry in journal])
    assert patterns[0] == patterns[1] != patterns[2]


@shows("tile_rows tile_columns bits")
def test_cells_of_a_tile_switch_together_through_all_their_states(bench):
    held = []
    bench.hold = held.append
    calibrated(bench, surface={"tile_rows": 2, "tile_columns": 2}, cell={"bits": 2})
    assert set(np.ravel(held)) == {0, 1, 2, 3}
    assert (np.array(held) == np.array(held)[:, [0, 0, 2, 2, 0, 0, 2, 2]]).all()


@shows("max_power_dbm")
def test_the_power_limit_is_the_benchs_own(bench):
    calibrated(bench, vna={"power_dbm": 5, "max_power_dbm": 5})
    assert bench.settings.power_dbm == 5
    with pytest.raises(InputError, match="max_power_dbm = -20"):
        calibrated(bench, "other", vna={"power_dbm": -19, "max_power_dbm": -20})


@shows("parameter")
def test_the_cells_parameter_chooses_the_trace_of_its_files(bench):
    for state, value in enumerate([0.8, -0.7]):
        sweep = Sweep([5e9, 6e9], {"S11": [value] * 2, "S21": [0.1 * (state + 1)] * 2})
        write_touchstone(bench.folder / f"{state}.s2p", sweep)
    edit(bench.path, cell={"touchstone": ["0.s2p", "1.s2p"], "parameter": "S11"})
    assert load_bench(bench.path).cell.transmission == pytest.approx([0.8, -0.7])


@shows("noise_dbm feed_power_dbm")
def test_the_link_sets_each_users_sinr(bench):
    users = [{"parameter": "S21"}, {"parameter": "S31", "noise_dbm": -50}]
    link = {"feed_power_dbm": 7, "noise_dbm": -62}
    edit(bench.path, users=users, link=link, codes={"mode": "static"})
    result = bench.run()
    power_dbm = 7 + 20 * np.log10(abs(bench.world.true_readings(bench.world.states)))
    sinr_db = 10 * np.log10(result.measurement.rates.sinr)
    assert sinr_db == pytest.approx(power_dbm - [-62, -50], abs=0.1)


@shows("slots slot_s constellation max_switchings min_dwell_slots mode max_frames")
def test_the_codes_keys_reach_the_controller(tmp_path):
    def switchings(**codes):
        folder = tmp_path / str(len(list(tmp_path.iterdir())))
        folder.mkdir()
        with lab(folder, groups=(0, 1), rows=2) as bench:
            codes |= {"slots": 12, "slot_s": 250e-6, "refine_rounds": 0}
            app.run(edit(bench.path, codes=codes), folder / "run", report=False)
        assert bench.served.surface.playing.slot_s == pytest.approx(250e-6)
        table = bench.served.surface.table
        return (table != np.roll(table, 1, axis=1)).transpose(0, 2, 1)

    def shortest_dwell(changes):
        places = [np.flatnonzero(np.tile(row, 2)) for row in changes.reshape(-1, 12)]
        return min(b - a for each in places for a, b in pairwise(each))

    free = switchings(constellation="64qam", max_frames=20)
    assert free.shape == (20, 8, 12)
    assert free.sum(axis=2).max() > 2 and shortest_dwell(free) < 3
    assert switchings(constellation="64qam", max_frames=20, max_switchings=2).sum(2).max() == 2
    assert shortest_dwell(switchings(constellation="64qam", max_frames=20, min_dwell_slots=3)) >= 3


@shows("method")
def test_the_methods_are_those_named(bench):
    stored = calibrated(bench, solver={"method": "matched_filter"}, codes={"method": "pulse"})
    named = app.map_codes(stored)
    assert named.ideal_rate < 0.95 * app.solve_weights(stored, method="fast").ideal_rate
    assert (named.states != np.roll(named.states, 1, axis=2)).sum(axis=2).max() == 2
    assert named.predicted_rate < app.map_codes(named, method="optimised").predicted_rate


@shows("refine_rounds")
@pytest.mark.parametrize("rounds", [0, 1])
def test_refinement_stops_at_the_rounds_given(tmp_path, rounds):
    bench = Disturbed(tmp_path, (0, 0, 1, 1), coupling_db=-14, seed=2)
    edit(bench.path, codes={"refine_rounds": rounds})
    assert len(bench.run().measurement.tried_measured) == 1 + rounds


@shows("frequency_hz power_dbm if_bandwidth_hz averages dialect visa_library")
def test_the_vna_keys_reach_the_instrument(tmp_path):
    vna = {"frequency_hz": 5.4e9, "power_dbm": -17, "if_bandwidth_hz": 300, "averages": 3}
    with lab(tmp_path, groups=(0,), rows=1, columns=2) as bench:
        app.calibrate(edit(bench.path, vna=vna), tmp_path / "cal")
        sweeper = bench.served.vna.sweeper
        assert (sweeper.cw_hz, sweeper.power_dbm, sweeper.bandwidth_hz) == (5.4e9, -17, 300)
        assert (sweeper.averaging, sweeper.averages) == (True, 3)
        with pytest.raises(DeviceError, match="VNA"):
            app.calibrate(
                edit(bench.path, vna={"dialect": "znb", "timeout_s": 0.1}), tmp_path / "b"
            )
        with pytest.raises((InputError, DeviceError), match="no_such"):
            app.calibrate(edit(bench.path, vna={"visa_library": "@no_such"}), tmp_path / "c")


@shows("pitch_m feed_position_m")
@pytest.mark.parametrize(("pitch_m", "feed_m"), [(0.02, [0, 0, -0.1]), (0.03, [0.05, 0, -0.15])])
def test_steering_uses_the_geometry_and_says_where_it_points(tmp_path, pitch_m, feed_m):
    bench = Disturbed(tmp_path, rows=16, columns=16)
    edit(bench.path, surface={"pitch_m": pitch_m, "feed_position_m": feed_m})
    beam = app.steer(bench.path, direction_deg=(25, -10), hooks=bench.hooks()).beam
    y_m, x_m = pitch_m * (np.indices((16, 16)).reshape(2, -1) - 7.5) * [[-1], [1]]
    path_m = np.linalg.norm(np.column_stack([x_m, y_m, 0 * x_m]) - feed_m, axis=1)
    azimuth, elevation = np.radians(np.mgrid[-60:60:0.5, -40:40:0.5].reshape(2, -1, 1))
    ahead_m = x_m * np.sin(azimuth) * np.cos(elevation) + y_m * np.sin(elevation)
    field = np.exp(2j * np.pi * 5.5e9 / 299792458 * (ahead_m - path_m)) / path_m
    peak = abs(field @ (-1.0) ** bench.world.states).argmax()
    truth_deg = np.degrees([azimuth[peak, 0], elevation[peak, 0]])
    assert truth_deg == pytest.approx([25, -10], abs=1.5)
    assert [beam.azimuth_deg, beam.elevation_deg] == pytest.approx(truth_deg, abs=0.5)
    assert -25 < beam.other_lobe_db < -3


class Listener:
    """A controller that keeps what it hears, and gives one answer to each message."""

    def __init__(self, answer, greeting=b""):
        self.heard, self.answer, self.greeting = [], answer, greeting

    def connect(self):
        return [Reply(self.greeting)]

    def receive(self, data):
        self.heard.append(data)
        return [Reply(self.answer)]


def steer_at(tmp_path, listener, **surface):
    """Latch the pattern 11 11 00 00 11 11 of a row of 12 cells, or its inverse."""
    with serve_socket(listener) as port:
        table = {"driver": "line", "port": f"socket://127.0.0.1:{port}", "rows": 1, "columns": 12}
        table |= {"feed_position_m": [0, 0, -0.1], "boot_timeout_s": 0.1} | surface
        path = write_toml(tmp_path / "b.toml", {"surface": table, "vna": {"frequency_hz": 5e9}})
        bits = "".join(map(str, trtc_json("steer", path, "--azimuth", 20)["states"][0]))
    return bits


@shows("command encoding terminator acknowledgement separator lowercase match reply_bytes")
@shows("identify bit_order unused unused_every")
@pytest.mark.parametrize(
    ("surface", "answer", "expected"),
    [
        (
            {"line": {"command": "P {pattern}", "terminator": ";", "acknowledgement": "k"}},
            b"k;",
            lambda bits: f"P {int(bits, 2):03X};",
        ),
        (
            {"line": {"lowercase": True, "match": "start", "identify": "ID?"}},
            b"OK, done\n",
            lambda bits: f"ID?\n{int(bits, 2):03x}\n",
        ),
        (
            {"line": {"encoding": "bits", "separator": ","}, "wiring": {"bit_order": "lsb"}},
            b"OK\n",
            lambda bits: ",".join(bits[::-1]) + "\n",
        ),
        (
            {"line": {"encoding": "bits"}, "wiring": {"unused": [0, 13]}},
            b"OK\n",
            lambda bits: f"0{bits}0\n",
        ),
        (
            {"line": {"encoding": "bits"}, "wiring": {"unused": [6, 7], "unused_every": 8}},
            b"OK\n",
            lambda bits: f"{bits[:6]}00{bits[6:]}00\n",
        ),
        (
            {"line": {"match": "bytes", "acknowledgement": "A", "reply_bytes": 3}},
            b"Axy",
            lambda bits: f"{int(bits, 2):03X}\n",
        ),
    ],
)
def test_the_line_and_wiring_keys_shape_the_bytes(tmp_path, surface, answer, expected):
    listener = Listener(answer)
    bits = steer_at(tmp_path, listener, **surface)
    assert b"".join(listener.heard).decode() == expected(bits)


@shows("baud pause_s")
def test_the_port_has_the_speed_given_and_commands_their_pause(tmp_path, monkeypatch):
    ports, pauses_s, open_port = [], [], serial.serial_for_url

    def spy(*given, **options):
        ports.append(open_port(*given, **options))
        return ports[-1]

    monkeypatch.setattr(serial, "serial_for_url", spy)
    monkeypatch.setattr(time, "sleep", pauses_s.append)
    steer_at(tmp_path, Listener(b"OK\n"), baud=9600, line={"pause_s": 7.5})
    assert ([port.baudrate for port in ports], pauses_s.count(7.5)) == ([9600], 1)


@shows("timeout_s boot_timeout_s retries banner")
@pytest.mark.parametrize(
    ("later_answer", "cause"), [(b"", r"2 attempt.*0\.05 s"), (b"BOOT\n", "restart")]
)
def test_a_silent_or_restarted_controller_is_a_fault_as_the_keys_say(bench, later_answer, cause):
    class Failing(Listener):
        def receive(self, data):
            if len(self.heard) == 3:
                self.answer = later_answer
            return super().receive(data)

    with serve_socket(Failing(b"OK\n")) as port:
        surface = {"driver": "line", "port": f"socket://127.0.0.1:{port}", "retries": 1}
        edit(bench.path, surface=surface | {"timeout_s": 0.05, "line": {"banner": "BOOT"}})
        with pytest.raises(DeviceError) as fault:
            app.calibrate(bench.path, bench.folder / "cal", hooks=app.Hooks(analyser=bench))
    assert re.search(cause, str(fault.value))
    silent = Listener(b"")
    with serve_socket(silent) as port, pytest.raises(DeviceError):
        edit(bench.path, surface={"port": f"socket://127.0.0.1:{port}", "boot_timeout_s": 0.3})
        app.calibrate(bench.path, bench.folder / "silent", hooks=app.Hooks(analyser=bench))
    assert 6 <= b"".join(silent.heard).count(b"\n") <= 12


@shows("zeromq latency_s")
def test_a_capture_skips_what_is_old_in_the_stream_of_its_user(bench):
    with publisher([np.arange(100, dtype=np.complex64).tobytes()]) as address:
        capture = {"zeromq": ["unused", address], "latency_s": 0.03, "sample_rate_hz": 1e3}
        source = radio_source(load_bench(edit(bench.path, capture=capture)), moved=False)
        assert source.read(1, 0.004).tolist() == [30, 31, 32, 33]
