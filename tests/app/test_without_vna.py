"""Benches whose source is a generator, and whose receiver is a spectrum analyser or a radio."""

import numpy as np
import pytest

from tests.app.benches import at_reading, edit, lab, trtc, trtc_json
from tests.drivers.vna.rigs import talk
from trtc_hw import Cell, DeviceError, InputError, app
from trtc_hw.app.bench import load_bench
from trtc_hw.app.results.journal import read_journal
from trtc_hw.app.results.run_folder import JOURNAL_FILE
from trtc_hw.app.steps.calibrate import rebuild
from trtc_hw.drivers.trace import read_trace
from trtc_hw.sim.physics import World
from trtc_hw.sim.scene import Scene


@pytest.fixture
def bench(tmp_path):
    with lab(tmp_path, groups=(0,), vna="fsv", rows=2, columns=4) as made:
        edit(made.path, vna={"power_only": None})
        yield made


def readings_in(folder):
    journal = read_journal(folder / JOURNAL_FILE)
    return np.array([e.states for e in journal]), np.array([e.values[0, 0] for e in journal])


def assert_true_readings(folder, world):
    patterns, values = readings_in(folder)
    noise = world.noise_std(-10, 1000)
    np.testing.assert_allclose(values, abs(world.true_readings(patterns)[:, 0]), 0.01, 4 * noise)
    return len(values)


def test_a_run_finds_the_best_beam_with_no_generator_table_and_no_word_of_power_only(bench):
    talk(bench.served.generator, "FREQ 5.5e9", "POW -10", "OUTP ON")
    edit(bench.path, generator=None, surface={"feed_position_m": None})
    out = bench.path.parent / "run"
    result = app.run(bench.path, out, report=False)
    everything = np.arange(256)[:, None] >> np.arange(8) & 1
    best = abs(bench.world.true_readings(everything)).max()
    assert abs(bench.world.true_readings(bench.world.states)[0]) > best * 10 ** (-0.2 / 20)
    assert result.experiment.power_only and result.codes.static
    assert any("RF was left on" in note for note in result.notes)
    np.testing.assert_allclose(rebuild(out).calibration.responses, result.calibration.responses)
    with pytest.raises(InputError, match="refinement needs"):
        app.measure(bench.path, result, out.parent / "again", refine_rounds=1)
    edit(bench.path, codes={"refine_rounds": 1})
    with pytest.raises(InputError, match=r"spectrum analyser reads power only.*refine_rounds"):
        app.run(bench.path, out.parent / "refined")


def test_the_generator_is_off_while_a_person_moves_the_probe_and_at_the_end(tmp_path, monkeypatch):
    with lab(tmp_path, groups=(0,), vna="tinysa", rows=2, columns=2) as bench:
        generator, was_on = bench.served.generator, []
        edit(bench.path, probe={"move": "prompt"}, vna={"dialect": None})
        monkeypatch.setattr("sys.stdin.readline", lambda: was_on.append(generator.rf_on) or "\n")
        app.calibrate(bench.path, tmp_path / "cal", trace=True)
        assert was_on == [False] and not generator.rf_on
        assert assert_true_readings(tmp_path / "cal", bench.world) > 32
    devices = {event.device for event in read_trace(tmp_path / "cal" / "trace.jsonl")}
    assert devices == {"surface", "vna", "generator"}


def test_the_generator_obeys_the_benchs_limit(bench):
    edit(bench.path, vna={"power_dbm": 5.0})
    assert trtc("calibrate", bench.path, "--out", bench.path.parent / "cal").exit_code == 2
    assert bench.served.generator.output()[0] == 0


class Nulled(World):
    """Only 1% of the field arrives while element 0 is in state 0."""

    def true_readings(self, patterns):
        return super().true_readings(patterns) * np.maximum(patterns[..., :1], 0.01)

    def measure(self, *settings):
        return super().measure(*settings) * max(self.states[0], 0.01)


def test_nulls_are_readings_and_neither_a_jump_nor_a_dropout_of_the_carrier_is(tmp_path):
    world = Nulled(Scene(users=1, rows=2, columns=4))
    patterns = np.random.default_rng(1).integers(2, size=(24, 8))
    patterns[:10, 0], patterns[10:, 0] = 0, 1
    with lab(tmp_path, groups=(0,), vna="ssa", world=world) as bench:
        generator, front_end = bench.served.generator, bench.served.vna.front_end
        carrier = front_end.carrier

        def drop_once():
            front_end.carrier = carrier
            return 0.0, 5.5e9

        def disturb(stage, done, total):
            if done == 14:
                generator.error_ppm = -7.0
            elif done == 18:
                front_end.carrier = drop_once

        hooks = app.Hooks(progress=disturb)
        app.scan(bench.path, tmp_path / "scan", patterns=patterns, report=False, hooks=hooks)
    assert generator.error_ppm == -7 and front_end.carrier is carrier
    assert assert_true_readings(tmp_path / "scan", world) >= 24


def test_a_null_is_read_again_if_the_carrier_has_moved_unseen(tmp_path):
    world = Nulled(Scene(users=1, rows=2, columns=4))
    patterns = np.array([np.arange(8) % 2 == 0, np.arange(8) % 2 == 1], dtype=int)
    with lab(tmp_path, groups=(0,), vna="fsv", world=world) as bench:

        def drift(stage, done, total):
            if done == 1:  # by half a bandwidth; and with no noise, the null can be read exactly
                bench.served.generator.error_ppm = 0.09
                bench.served.vna.front_end.noise_dbm_per_hz = -250

        hooks = app.Hooks(progress=drift)
        app.scan(bench.path, tmp_path / "scan", patterns=patterns, report=False, hooks=hooks)
    read, values = readings_in(tmp_path / "scan")
    truth = abs(world.true_readings(read)[:, 0])
    assert values[read[:, 0] == 0] == pytest.approx(truth[read[:, 0] == 0], rel=0.02)


def test_a_foreign_signal_is_passed_over_though_the_generator_was_left_on(bench):
    talk(bench.served.generator, "FREQ 5.5e9", "POW -10", "OUTP ON")
    bench.served.vna.front_end.others = [(1e-7, 5.5e9 - 20e3)]
    pattern = np.arange(8) % 2
    (reading,) = app.hold(bench.path, pattern, read=True).readings
    truth = abs(bench.world.true_readings(pattern)[0])
    assert reading == pytest.approx(truth, abs=4 * bench.world.noise_std(-10, 1000))


def unplug(served):
    served.vna.front_end.carrier = lambda: (0.0, 5.5e9)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (unplug, r"spectrum analyser at .* no carrier .* generator at .* says that it is on"),
        (
            lambda served: talk(served.generator, "OUTP OFF"),
            r"spectrum analyser at .* no carrier .* generator at .* its output is off",
        ),
        (
            lambda served: served.vna.front_end.others.append((0.01, 2.4e9)),
            r"spectrum analyser at .* is overloaded",
        ),
    ],
)
def test_a_fault_names_its_cause_and_the_run_goes_on_from_the_readings_so_far(bench, spoil, cause):
    out, front_end = bench.path.parent / "cal", bench.served.vna.front_end
    carrier = front_end.carrier
    hooks = app.Hooks(progress=at_reading("calibrate", 30, lambda: spoil(bench.served)))
    with pytest.raises(DeviceError, match=cause):
        app.calibrate(bench.path, out, hooks=hooks)
    assert assert_true_readings(out, bench.world) == 30
    assert not bench.served.generator.rf_on and not bench.world.states.any()
    front_end.carrier, front_end.others = carrier, []
    edit(bench.path, vna={"reference_level_dbm": -5.0})
    app.calibrate(bench.path, out, resume=True)
    assert bench.served.vna.numbers["reference_dbm"] == -5


def test_a_generator_that_will_not_turn_off_is_a_fault_that_keeps_the_readings(bench):
    bench.served.generator.stuck_on = True
    done = trtc("calibrate", bench.path, "--out", bench.path.parent / "cal")
    text = " ".join(done.output.split())
    assert done.exit_code == 3
    assert f"generator at {bench.served.generator_resource} will not turn off" in text
    assert assert_true_readings(bench.path.parent / "cal", bench.world) >= 64


def test_a_generator_is_refused_beside_a_vna(bench, tmp_path):
    (tmp_path / "other").mkdir()
    with lab(tmp_path / "other", groups=(0,)) as other:
        edit(bench.path, vna={"resource": other.served.vna_resource})
        with pytest.raises(InputError, match="is a VNA"):
            app.calibrate(bench.path, tmp_path / "cal")
        assert not other.rf_on and not bench.served.generator.rf_on


@pytest.mark.parametrize("receiver", ["analyser", "radio"])
def test_init_writes_each_bench(tmp_path, receiver):
    path, address = tmp_path / "bench.toml", "TCPIP::127.0.0.1::5031::SOCKET"
    trtc_json("init", path, "--receiver", receiver, "--generator", address)
    settings = load_bench(path).settings
    assert settings.generator.resource == address
    assert (settings.vna.power_only, settings.vna.capture) == (
        receiver == "analyser",
        receiver == "radio",
    )
    assert trtc("init", tmp_path / "vna.toml", "--generator", address).exit_code == 2


def doctor(path):
    return {check.subject: (check.status, check.detail) for check in app.check_bench(path).checks}


def test_doctor_says_that_power_readings_cannot_time_modulate_as_send_then_finds(bench):
    status, detail = doctor(bench.path)["codes"]
    assert status == "warning" and "only if the positions" in detail
    edit(bench.path, surface={"feed_position_m": None})
    checks = doctor(bench.path)
    assert "cannot time-modulate" in checks["codes"][1]
    assert "Give surface.feed_position_m, which" in checks["codes"][1]
    assert "will be refused" in checks["sending"][1]
    assert "+2.00 ppm" in checks["carrier"][1] and checks["user 0"][0] == "ok"
    assert not bench.served.generator.rf_on
    result = app.calibrate(bench.path, bench.path.parent / "cal")
    with pytest.raises(InputError, match="sending needs time modulation"):
        app.send(bench.path, result, [b"x"], bench.path.parent / "sent")
    edit(bench.path, codes={"mode": "time_modulated"})
    assert doctor(bench.path)["codes"][0] == "setting"


def test_doctor_says_that_two_bit_cells_can_and_the_generator_then_carries_a_file(tmp_path):
    scene = {"rows": 3, "columns": 3, "cell": Cell.ideal(2)}
    with lab(tmp_path, groups=(0,), vna="x_series", **scene) as bench:
        edit(bench.path, surface={"feed_position_m": None})
        checks = doctor(bench.path)
        assert {status for status, _ in checks.values()} == {"ok"}
        assert "from the generator" in checks["sending"][1]
        result = app.calibrate(bench.path, tmp_path / "cal")
        unplug(bench.served)  # A radio has taken the analyser's place at the horn.
        sent = app.send(bench.path, result, [b"no VNA"], tmp_path / "sent", report=False)
        assert sent.complete and not bench.served.generator.rf_on


@pytest.mark.parametrize(
    ("devices", "changes", "subject", "words"),
    [
        ({"surface": "line"}, {}, "codes", "use one with the trtc firmware"),
        ({}, {"codes": {"mode": "static"}}, "codes", "remove that"),
        ({"vna": "nanovna_v2"}, {}, "sending", "cannot hold a steady carrier"),
        ({"vna": "ena"}, {"capture": {"zeromq": None, "vna": True}}, "sending", "no time sweep"),
        ({}, {"codes": {"slot_s": 2e-5}}, "sending", "longer slots or a higher sample rate"),
        ({"vna": "fsv"}, {"vna": {"resource": None}}, "instruments", "no receiver takes"),
    ],
)
def test_doctor_names_what_stands_in_the_way(tmp_path, devices, changes, subject, words):
    with lab(tmp_path, groups=(0,), frequency_hz=2.4e9, **devices) as bench:
        assert words in doctor(edit(bench.path, **changes))[subject][1]


def test_doctor_reads_a_simulated_bench_of_radios(tmp_path):
    with app.simulated_bench(Scene(users=2), groups=[0, 1], vna="radio") as path:
        checks = doctor(path)
    assert {status for status, _ in checks.values()} == {"ok"}
    assert "dB-Hz" in checks["user 1"][1] and "from the generator" in checks["sending"][1]
