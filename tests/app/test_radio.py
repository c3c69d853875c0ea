"""A generator and a radio at each user, in place of a VNA."""

import re
import threading
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest

from tests.app import radios
from tests.app.benches import Lab, edit, trtc, trtc_json, write_toml
from trtc_hw import Cell, DeviceError, InputError, app
from trtc_hw.app.bench import load_bench
from trtc_hw.app.results.journal import read_journal
from trtc_hw.app.results.summary import summarise
from trtc_hw.app.sources import radio_source
from trtc_hw.app.steps.calibrate import rebuild
from trtc_hw.sim.bench import serve_bench
from trtc_hw.sim.impairments import PRESETS
from trtc_hw.sim.physics import World
from trtc_hw.sim.radio import random_pattern_power
from trtc_hw.sim.scene import Scene

POWER_DBM, DB_HZ = -10, 75


@contextmanager
def lab(folder, radio="pluto", board="pico", users=1, scene=None, **trouble):
    """User 0 has a C/N0 of DB_HZ for a random pattern. `calls` lists the captures."""
    world = World(Scene(users=users, **scene or {}))
    density = 10 * np.log10(random_pattern_power(world)[0]) + POWER_DBM - DB_HZ
    kind, shape = replace(PRESETS[radio], **trouble), world.scene
    with serve_bench(
        world, vna="radio", board=board, radio=kind, noise_dbm_per_hz=density
    ) as served:
        rate_hz = served.radio.sample_rate_hz
        table = {
            "surface": {"port": served.surface_port, "rows": shape.rows, "columns": shape.columns},
            "cell": {"bits": shape.cell.line_count},
            "vna": {"frequency_hz": shape.frequency_hz, "capture": True, "power_dbm": POWER_DBM},
            "generator": {"resource": served.generator_resource},
            "capture": {"callback": "tests.app.radios:capture", "sample_rate_hz": rate_hz},
            "users": [{"group": user} for user in range(users)],
        }
        bench = Lab(write_toml(folder / "bench.toml", table), world, served)
        bench.calls, bench.spoil, rng = [], lambda samples: samples, np.random.default_rng(0)

        def capture(user, seconds):
            bench.calls.append((user, served.surface.playing.slot_s, served.generator.output()[1]))
            gain = bench.spread ** rng.uniform(-1, 1) * np.exp(2j * np.pi * rng.random())
            return bench.spoil(gain * served.radio.stream(user)(int(seconds * rate_hz)))

        bench.spread, radios.hooked["capture"] = 1, capture
        yield bench


def calibrated(bench, name="cal", **changes):
    return app.calibrate(edit(bench.path, **changes), bench.path.parent / name)


def error_db(bench, result, conjugate=False):
    """The worst user's error over random patterns, leakage included, but for one factor."""
    scene = bench.world.scene
    patterns = np.random.default_rng(5).integers(scene.cell.state_count, size=(200, scene.elements))
    true, found = bench.world.true_readings(patterns), result.calibration.predict(patterns)
    found = found.conj() if conjugate else found
    factor = np.sum(found.conj() * true, axis=0) / np.sum(abs(found) ** 2, axis=0)
    return 10 * np.log10(np.max(np.mean(abs(true - factor * found) ** 2, axis=0) / true.var(0)))


def free_running(bench):
    """Feed the panel from a source that is always on, and that nobody can retune."""
    bench.served.radio._carrier_on = lambda: True
    bench.served.radio._carrier = lambda: (1e-4, 5.5e9)


def findings(result):
    return " ".join(summarise(result)["findings"])


def test_run_and_send_deliver_files_over_streams_and_show_no_absolute_level(tmp_path):
    with lab(tmp_path, users=2, board="mega") as bench:
        stream = {"callback": None, "zeromq": bench.served.radio_addresses, "latency_s": 0}
        edit(bench.path, capture=stream, codes={"slots": 4})
        ran = trtc("run", bench.path, "--out", tmp_path / "run")
        assert ran.exit_code == 0, ran.output
        files = [tmp_path / "a.txt", tmp_path / "b.txt"]
        for path in files:
            path.write_text(f"to {path.name}")
        trtc_json("send", bench.path, tmp_path / "run", *files, "--out", tmp_path / "sent")
        assert not bench.served.generator.rf_on
    assert sorted(radios.received(tmp_path / "sent").values()) == [b"to a.txt", b"to b.txt"]
    result = app.load_result(tmp_path / "run")
    # A stream's samples differ from run to run, and at 40 dB of SINR their noise shows in the rate.
    assert result.measured_rate == pytest.approx(result.predicted_rate, rel=0.1)
    assert error_db(bench, rebuild(tmp_path / "run")) < -35
    report = re.sub(r"base64,[^\"]*", "", (tmp_path / "run" / "report.html").read_text())
    assert "dB-Hz" in report
    for text in report, ran.output, trtc("inspect", tmp_path / "run").output:
        assert not re.search("dBm|S21", text)


def test_the_links_noise_comes_from_the_samples_and_grows_with_the_symbol_rate(tmp_path):
    with lab(tmp_path) as bench:
        stored = calibrated(bench, link={"noise_dbm": -20, "feed_power_dbm": 13})
    best = abs(bench.world.true_readings(bench.world.states)[0]) ** 2
    for slots in 16, 4:
        mapped = app.map_codes(stored, slots=slots)
        read_w = (
            abs(stored.calibration.predict(bench.world.states[None])[0, 0]) ** 2 * 10**1.3 / 1e3
        )
        true = 10 ** (DB_HZ / 10) * best / random_pattern_power(bench.world)[0] * slots * 100e-6
        assert read_w / mapped.problem.noise_w[0] == pytest.approx(true, rel=0.12)
    with pytest.raises(InputError, match="no absolute scale"):
        app.solve_weights(stored, noise_dbm=-90)


def test_only_a_calibration_hears_a_strong_signal_for_less_than_the_set_time(tmp_path):
    with lab(tmp_path, "ideal") as bench:
        edit(bench.path, codes={"slots": 8, "refine_rounds": 0})
        result = app.run(bench.path, tmp_path / "run", report=False)
    # A reading of 1 ms has the noise of 1,000 Hz, and a measurement's is for a feed of 1 mW.
    assert 500 < result.measurement.noise_std[0] ** 2 / 1e-3 < 2000
    assert result.calibration.noise_std[0] ** 2 > 3000
    assert "readings' noise" not in findings(result)


def test_a_megas_batches_are_tied_whatever_gain_and_phase_each_capture_has(tmp_path):
    with lab(tmp_path, board="mega", scene={"rows": 12, "columns": 12}) as bench:
        bench.spread = 10
        result = calibrated(bench)
        assert len(bench.calls) >= 2 + 3
        assert error_db(bench, result) < -35
        assert findings(result) == ""
        # Another session gets the same scale, so the stored calibration passes its check.
        edit(bench.path, codes={"mode": "static"})
        again = app.run(bench.path, tmp_path / "run", calibration=result, report=False)
        assert again.measured_rate == pytest.approx(again.predicted_rate, rel=0.02)


def test_the_coupled_model_is_read_too(tmp_path):
    with lab(tmp_path, scene={"coupling_db": -14}) as bench:
        additive = error_db(bench, calibrated(bench))
        coupled = calibrated(bench, "coupled", calibration={"model": "coupled"})
        assert error_db(bench, coupled) < min(additive - 10, -30)


@pytest.mark.parametrize("bits", [1, 2])
def test_a_step_of_the_generator_settles_swapped_i_and_q(tmp_path, bits):
    with lab(tmp_path, swapped=True, scene={"cell": Cell.ideal(bits)}) as bench:
        result = calibrated(bench)
    assert error_db(bench, result) < -35
    assert "I and Q swapped. The readings are corrected" in findings(result)
    assert [hz - 5.5e9 for _, _, hz in bench.calls[:3]] == [0, 5e3, 0]


def test_without_a_generator_the_stored_result_says_that_it_is_not_settled(tmp_path):
    with lab(tmp_path, swapped=True) as bench:
        free_running(bench)
        followed = calibrated(bench, "deaf")
        calibrated(bench, generator=None)
    stored = app.load_result(tmp_path / "cal")
    assert error_db(bench, stored, conjugate=True) < -35
    assert re.search(r"not settled.*no \[generator\].*conjugate", findings(stored))
    assert findings(followed).count("did not follow a step") == 1


def test_a_locked_radios_spike_is_kept_out_of_the_leakage_or_is_reported(tmp_path):
    with lab(tmp_path, "b200_locked", spike_db=10) as bench:
        result = calibrated(bench)
        assert error_db(bench, result) < -35 and findings(result) == ""
        assert bench.served.generator.output()[1] == 5.5e9
        free_running(bench)
        assert "spike counts as leakage" in findings(calibrated(bench, "alone", generator=None))


def test_slow_cells_get_longer_slots(tmp_path):
    with lab(tmp_path, scene={"settling_s": 20e-6}) as bench:
        assert error_db(bench, calibrated(bench)) < -33
    assert bench.calls[0][1] == pytest.approx(5e-6) and bench.calls[-1][1] > 100e-6


def test_batches_keep_to_the_diodes_limits(tmp_path):
    with lab(tmp_path) as bench:
        result = calibrated(bench, codes={"max_switchings": 4, "slots": 8, "slot_s": 20e-6})
    assert min(slot_s for _, slot_s, _ in bench.calls) == pytest.approx(40e-6)
    assert error_db(bench, result) < -35


def test_a_weak_signal_is_heard_for_as_long_as_the_bench_file_says(tmp_path):
    with lab(tmp_path, "b200", board="mega") as bench:
        errors = [
            error_db(bench, calibrated(bench, f"c{n}", vna={"power_dbm": -45, "averages": n}))
            for n in (3, 48)
        ]
    # 40 dB-Hz for 3 ms and for 48 ms, and a fit that gains 3 dB from its spare readings
    assert errors == pytest.approx([-18, -30], abs=3)


def test_the_phase_noise_of_strong_leakage_is_averaged_down_too(tmp_path):
    with lab(tmp_path, headroom_db=20, scene={"leakage_db": 20, "rows": 8, "columns": 8}) as bench:
        assert error_db(bench, calibrated(bench)) < -32


def test_old_samples_at_the_start_of_each_capture_do_no_harm(tmp_path):
    with lab(tmp_path) as bench:
        buffer = [np.zeros(30_000, complex)]

        def late(samples):
            whole = np.append(buffer[0], samples)
            buffer[0] = whole[-30_000:]
            return whole[: len(samples)]

        bench.spoil = late
        assert error_db(bench, calibrated(bench)) < -35


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda x: radios.noise_like(x), "no carrier"),
        (
            lambda x: radios.noise_like(x) + np.exp(0.1j * np.pi * np.arange(x.size)),
            r"\+12,[45]\d\d",
        ),
        (lambda x: np.clip(x.view(float), -x.std(), x.std()).view(complex), "overloaded"),
        (lambda x: 0 * x, "every sample is 0"),
        (lambda x: x[:100], "only 100 samples"),
        (lambda x: np.delete(x, np.s_[::25]), "wrong pace|cannot be found"),
    ],
)
def test_a_fault_names_the_radio_and_its_cause_and_the_run_resumes(tmp_path, spoil, cause):
    with lab(tmp_path, "b200", board="mega", scene={"rows": 8, "columns": 8}) as bench:
        bench.spoil = lambda x: spoil(x.astype(complex)) if len(bench.calls) > 3 else x
        with pytest.raises(DeviceError, match=f"the radio of user 0: .*({cause})"):
            calibrated(bench)
        assert not bench.served.generator.rf_on
        assert len(read_journal(tmp_path / "cal" / "readings.jsonl")) > 40
        if cause == "no carrier":
            bench.spoil, bench.spread = (lambda x: x), 10
            assert error_db(bench, app.calibrate(bench.path, tmp_path / "cal", resume=True)) < -35


def test_a_generator_that_went_off_is_named(tmp_path):
    with lab(tmp_path, "b200", board="mega") as bench:
        bench.spoil = lambda x: setattr(bench.served.generator, "rf_on", False) or x
        with pytest.raises(DeviceError, match=r"no carrier.*generator.*its output is off"):
            calibrated(bench)


def test_a_changed_channel_is_read_as_it_is_and_reported(tmp_path):
    with lab(tmp_path) as bench:

        def progress(stage, done, total):
            if stage == "program":
                bench.world.redraw_channels(1)

        edit(bench.path, codes={"mode": "static", "refine_rounds": 0})
        result = app.run(
            bench.path, tmp_path / "run", report=False, hooks=app.Hooks(progress=progress)
        )
    power = abs(bench.world.true_readings(result.states[0, :, 0])[0]) ** 2
    true_db = DB_HZ + 10 * np.log10(power / random_pattern_power(World(bench.world.scene))[0])
    read_db = 20 * np.log10(abs(result.measurement.received[0, 0])) + 30
    assert read_db == pytest.approx(true_db, abs=0.5)
    assert "The channel of user 0 changed" in findings(result)


def test_a_fall_in_snr_after_the_calibration_is_reported(tmp_path):
    with lab(tmp_path) as bench:

        def progress(stage, done, total):
            if stage == "program":
                bench.spoil = lambda x: x + 0.2 * x.std() * radios.noise_like(x)

        edit(bench.path, codes={"mode": "static"})
        hooks = app.Hooks(progress=progress)
        result = app.run(bench.path, tmp_path / "run", report=False, hooks=hooks)
    assert "The SNR of user 0 changed by over 3 dB" in findings(result)


def test_one_radio_can_be_carried_from_user_to_user(tmp_path):
    with lab(tmp_path, users=2) as bench:
        hooks = app.Hooks(move=bench.calls.append)
        assert error_db(bench, app.calibrate(bench.path, tmp_path / "cal", hooks=hooks)) < -33
    order = [call if isinstance(call, str) else call[0] for call in bench.calls]
    assert list(dict.fromkeys(order)) == ["user 0", 0, "user 1", 1]


def test_a_held_pattern_reads_as_its_level_over_the_noise(tmp_path):
    with lab(tmp_path) as bench:
        bench.spread = 10
        said = trtc_json("hold", bench.path, "0x80F1", "--read")
    power = abs(bench.world.true_readings(bench.world.states)[0]) ** 2
    true_db = DB_HZ + 10 * np.log10(power / random_pattern_power(bench.world)[0])
    assert said["level_kind"] == "relative"
    assert said["users"][0]["level_db"] == pytest.approx(true_db, abs=0.5)


def test_a_scan_keeps_one_scale_as_the_panel_turns(tmp_path):
    with lab(tmp_path, scene={"channel": "line_of_sight"}) as bench:
        edit(bench.path, positioner={"move": bench.served.turntable})
        out, angles = tmp_path / "scan", [-40, -20, 0, 20, 40]
        (tmp_path / "patterns.txt").write_text("0x80F1\n")
        options = "--patterns", tmp_path / "patterns.txt", "--angles", "-40:40:20"
        trtc_json("scan", bench.path, *options, "--out", out)
    entries = read_journal(out / "readings.jsonl")
    true = []
    for angle in angles:
        bench.world.turn(angle)
        true.append(abs(bench.world.true_readings(entries[0].states)[0]))
    assert (
        np.ptp(20 * np.log10([abs(entry.values[0, 0]) for entry in entries] / np.array(true))) < 0.1
    )
    assert not re.search("dBm|S21", (out / "scan.csv").read_text())


def test_the_fit_of_a_radios_scan_is_not_taken_for_s21(tmp_path):
    with lab(tmp_path) as bench:
        app.scan(
            bench.path,
            tmp_path / "scan",
            patterns=np.random.default_rng(0).integers(2, size=(40, 16)),
        )
    assert app.fit(tmp_path / "scan" / "scan.csv").experiment.level_kind == "relative"


@pytest.mark.parametrize("concurrent", [False, True])
def test_a_concurrent_callback_hears_all_users_at_once(tmp_path, concurrent):
    together, threads = threading.Barrier(2 if concurrent else 1, timeout=60), set()

    def capture(user, seconds):
        together.wait()
        threads.add(threading.current_thread())
        return np.full(3, user, complex)

    with lab(tmp_path, users=2) as bench:
        radios.hooked["capture"] = capture
        source = radio_source(
            load_bench(edit(bench.path, capture={"concurrent": concurrent})), False
        )
    assert [samples[0] for samples in source.read_all([1, 0], 0.1)] == [1, 0]
    assert (threads == {threading.current_thread()}) != concurrent


def test_benches_that_cannot_work_are_refused(tmp_path):
    with lab(tmp_path) as bench:
        result, text = app.map_codes(calibrated(bench), slots=4), bench.path.read_text()
        for changes, cause in (
            ({"vna": {"resource": "TCPIP::127.0.0.1::1::SOCKET"}}, "takes the place of resource"),
            ({"vna": {"power_only": True}}, "remove power_only"),
            ({"capture": None}, r"needs \[capture\]"),
            ({"vna": {"capture": False, "callback": "math:hypot"}}, "no absolute scale"),
        ):
            bench.path.write_text(text)
            with pytest.raises(InputError, match=cause):
                app.measure(edit(bench.path, **changes), result, tmp_path / "measured")
        bench.path.write_text(text)
        with pytest.raises(InputError, match="holds one at a time"):
            calibrated(bench, "static", surface={"port": None, "callback": "builtins:len"})
