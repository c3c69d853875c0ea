"""The whole loop, through the real drivers, judged by the simulator's truth."""

import json
import re

import numpy as np
import pytest

from tests.app.benches import (
    MovedProbe,
    at_reading,
    calibration_error_db,
    edit,
    lab,
    trtc,
    trtc_json,
    true_rate,
    write_toml,
)
from tests.app.test_first_hour import headline_percent
from trtc_hw import Cell, InputError, app
from trtc_hw.app.results.journal import read_journal
from trtc_hw.drivers.files import read_sweep

NOISE_W = 1e-10


def run(bench, folder, **options):
    return app.run(bench.path, folder / "run", report=False, **options)


def test_the_demo_measures_what_it_predicts(tmp_path):
    for seed in range(5):  # benchmarks/loop.py has 20
        result = app.demo(tmp_path / str(seed), seed=seed, report=False)
        first_predicted = result.measurement.tried_predicted[0]
        assert result.measurement.tried_measured[0] == pytest.approx(first_predicted, rel=0.05)
        assert result.measured_rate == pytest.approx(result.predicted_rate, rel=0.05)
        assert result.measured_rate != result.predicted_rate
        assert 0.75 * result.ideal_rate < result.predicted_rate
        assert result.simulated


def test_the_demo_command_writes_a_folder_that_explains_itself(tmp_path):
    facts = trtc_json("demo", "--out", tmp_path, "--seed", 3)
    assert facts["simulated"] is True
    assert facts["findings"] == []
    assert round(100 * facts["share_of_ideal"]) in headline_percent()
    record = json.loads((tmp_path / "run.json").read_text())
    assert (record["outcome"], record["seed"], record["simulated"]) == ("done", 3, True)
    assert record["summary"]["measured_rate"] == facts["measured_rate"]
    assert "N5227B" in record["devices"]["vna"]
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "SIMULATED" in page
    assert page.count('<div class="carried">') == page.count(">Carried rate") == 1
    assert f"{facts['measured_rate']:.2f}" in page
    assert len(re.findall('<img src="data:image/png', page)) == 12
    assert not re.search(r"(src|href)=\"(?!data:)", page)

    again = trtc("demo", "--out", tmp_path)
    assert (again.exit_code, "never overwritten" in again.stderr) == (2, True)
    assert json.loads((tmp_path / "run.json").read_text()) == record


def test_the_table_left_playing_delivers_the_measured_rate(tmp_path):
    with lab(tmp_path, seed=1) as bench:
        result = run(bench, tmp_path)
    controller = bench.served.surface
    assert (controller.mode, list(controller.playing.sequence)) == ("play", list(range(16)))
    truth = true_rate(bench.world, controller.table, result.codes.symbols, (0, 0, 1, 1), NOISE_W)
    assert result.measured_rate == pytest.approx(truth, rel=0.01)
    assert calibration_error_db(result.calibration, bench.world) < -30
    assert not bench.rf_on


def test_the_measured_rate_follows_from_the_journal_alone(tmp_path):
    with lab(tmp_path, groups=(0,)) as bench:
        result = run(bench, tmp_path)
    entries = [r for r in read_journal(tmp_path / "run" / "readings.jsonl") if r.stage == "measure"]
    slots = np.array([entry.values[0, 0] for entry in entries]).reshape(4, 16)
    received = np.sqrt(1e-3) * np.sinc(1 / 16) * np.fft.fft(slots)[:, 1] / 16
    signal = abs(np.mean(received * result.codes.symbols[0].conj())) ** 2
    sinr = signal / (np.mean(abs(received) ** 2) - signal + NOISE_W)
    assert result.measured_rate == pytest.approx(np.log2(1 + sinr))


def test_measured_and_predicted_part_when_the_channel_changes(tmp_path):
    with lab(tmp_path) as bench:
        hooks = app.Hooks(progress=at_reading("solve", 0, lambda: bench.world.redraw_channels(9)))
        result = run(bench, tmp_path, hooks=hooks)
    measurement = result.measurement
    assert measurement.tried_measured[0] < 0.75 * measurement.tried_predicted[0]
    assert result.measured_rate < 0.95 * result.predicted_rate
    assert "channel may have changed" in (tmp_path / "run" / "run.json").read_text()


def test_refinement_recovers_rate_lost_to_coupling(tmp_path):
    with lab(tmp_path, coupling_db=-16, seed=2) as bench:
        result = run(bench, tmp_path)
    tried = result.measurement.tried_measured
    assert result.measured_rate == tried.max() > 1.03 * tried[0]
    table = bench.served.surface.table
    truth = true_rate(bench.world, table, result.codes.symbols, (0, 0, 1, 1), NOISE_W)
    assert result.measured_rate == pytest.approx(truth, rel=0.01)
    assert "coupling" in (tmp_path / "run" / "run.json").read_text()


def test_the_smallest_bench_file_leaves_the_best_static_pattern(tmp_path):
    with lab(tmp_path, groups=(0,), surface="opensourceris", rows=16, columns=16) as bench:
        smallest = {
            "surface": {
                "driver": "opensourceris",
                "port": bench.served.surface_port,
                "rows": 16,
                "columns": 16,
            },
            "vna": {"resource": bench.served.vna_resource, "frequency_hz": 5.5e9},
            "users": [{"name": "left horn", "group": 0, "parameter": "S21"}],
        }
        facts = trtc_json("run", write_toml(bench.path, smallest), "--out", tmp_path / "run")
    assert facts["static"] is facts["simulated"] is True
    assert facts["measured_rate"] == pytest.approx(facts["predicted_rate"], rel=0.01)
    responses = bench.world.true_responses()[0]
    directions = np.exp(2j * np.pi * np.arange(720) / 720)[:, None, None]
    best = abs(bench.world.true_readings((responses * directions).real.argmax(axis=2))).max()
    assert abs(bench.world.true_readings(bench.world.states)[0]) > 0.99 * best


def test_static_groups_take_turns_and_say_so(tmp_path):
    with lab(tmp_path, groups=(0, 1), surface="line") as bench:
        result = run(bench, tmp_path)
    power_w = 1e-3 * abs(np.diag(bench.world.true_readings(result.states[:, :, 0]))) ** 2
    assert result.measured_rate == pytest.approx(np.log2(1 + power_w / NOISE_W).mean(), rel=0.01)
    assert bench.world.states.tolist() == result.states[power_w.argmax(), :, 0].tolist()
    assert "served in turn" in (tmp_path / "run" / "run.json").read_text()


@pytest.mark.parametrize(
    "vna", ["ena", "fieldfox", "znb", "copper_mountain", "librevna", "litevna"]
)
def test_the_loop_runs_on_other_analysers(tmp_path, vna):
    with lab(tmp_path, groups=(0,), surface="line", vna=vna, rows=2) as bench:
        result = run(bench, tmp_path)
    assert calibration_error_db(result.calibration, bench.world) < -20
    assert result.measured_rate == pytest.approx(result.predicted_rate, rel=0.02)


def test_four_diode_cells_in_columns_never_see_a_forbidden_combination(tmp_path):
    cell = Cell([0.9, 0.8j, -0.85, -0.9j], [[1, 0, 1, 0], [1, 0, 0, 1], [0, 1, 1, 0], [0, 1, 0, 1]])
    with lab(tmp_path, groups=(0, 0), cell=cell, columns=6) as bench:
        edit(bench.path, surface={"tile_rows": 4}, codes={"constellation": "8psk", "slots": 8})
        result = run(bench, tmp_path)
    assert bench.world.forbidden_latches == 0
    assert (result.codes.states.shape, result.states.shape) == ((8, 6, 8), (8, 24, 8))
    assert (result.states[:, :6] == result.states[:, 18:]).all()
    truth = true_rate(
        bench.world, result.states.transpose(0, 2, 1), result.codes.symbols, (0, 0), NOISE_W
    )
    assert result.predicted_rate == pytest.approx(truth, rel=0.02)


def test_stuck_cells_are_found_and_worked_around(tmp_path):
    with lab(tmp_path, rows=6, columns=6, stuck_cells=(8, 21)) as bench:
        facts = trtc_json("run", bench.path, "--out", tmp_path / "run")
    assert facts["stuck_elements"] == [8, 21]
    assert facts["measured_rate"] == pytest.approx(facts["predicted_rate"], rel=0.03)
    assert "Faulty cells" in (tmp_path / "run" / "report.html").read_text(encoding="utf-8")


def test_a_sweep_is_calibrated_at_each_frequency_and_saved_as_touchstone(tmp_path):
    with lab(tmp_path, groups=(0,), rows=2, columns=2) as bench:
        edit(bench.path, vna={"span_hz": 20e6, "points": 3})
        app.calibrate(bench.path, tmp_path / "cal")
    result = app.load_result(tmp_path / "cal")
    assert result.band.frequencies_hz.tolist() == [5.49e9, 5.5e9, 5.51e9]
    assert calibration_error_db(result.calibration, bench.world) < -30
    low, middle, _ = (point.responses for point in result.band.calibrations)
    path_m = np.linalg.norm(bench.world.user_positions_m) + 0.05
    lag = np.exp(-2j * np.pi * 10e6 * path_m / 299792458)
    assert np.vdot(low, middle) / np.vdot(low, low) == pytest.approx(lag, abs=0.03)
    entry = read_journal(tmp_path / "cal" / "readings.jsonl")[5]
    saved = read_sweep(tmp_path / "cal" / "sweeps" / "calibrate-00005.s2p")
    assert saved.parameters["S21"] == pytest.approx(entry.values[0])


def test_a_moved_probe_visits_each_user_once_a_stage(tmp_path):
    world = MovedProbe()
    with lab(tmp_path, groups=(0, 1), world=world) as bench:
        edit(bench.path, users=world.users)
        with pytest.raises(InputError, match='move = "prompt"'):
            app.run(bench.path, tmp_path / "refused")
        result = run(bench, tmp_path, hooks=app.Hooks(move=world.move))
    assert world.visits == ["door", "window"] * 2
    assert calibration_error_db(result.calibration, world) < -30
    assert result.measured_rate == pytest.approx(result.predicted_rate, rel=0.02)


def receiver_of(world):
    def power_dbm(parameter, frequency_hz):
        reading = world.measure(parameter, np.array([frequency_hz]), -10.0, 1e3)[0]
        return -10 + 20 * np.log10(abs(reading))

    return app.Hooks(receiver=power_dbm)


def test_power_readings_without_geometry_give_static_codes_only(tmp_path):
    with lab(tmp_path, groups=(0,)) as bench:
        edit(bench.path, vna={"power_only": True}, surface={"feed_position_m": None})
        result = run(bench, tmp_path, hooks=receiver_of(bench.world))
    assert (result.calibration.phase, result.codes.static) == ("ambiguous", True)
    power_w = 1e-3 * abs(bench.world.true_readings(bench.world.states)[0]) ** 2
    assert result.predicted_rate == pytest.approx(np.log2(1 + power_w / NOISE_W), rel=0.01)
    with pytest.raises(InputError, match="ambiguous"):
        app.map_codes(result, mode="time_modulated")


def test_geometry_settles_power_readings_for_time_modulation(tmp_path):
    places = (-1.5, 0.5, 3.0), (2.0, -0.3, 3.0)
    with lab(tmp_path, (0, 1), user_positions_m=places, channel="line_of_sight") as bench:
        edit(bench.path, vna={"power_only": True})
        result = run(bench, tmp_path, hooks=receiver_of(bench.world))
    assert (result.calibration.phase, result.measured_rate) == ("resolved", None)
    table = bench.served.surface.table
    truth = true_rate(bench.world, table, result.codes.symbols, (0, 1), NOISE_W)
    assert result.predicted_rate == pytest.approx(truth, rel=0.05)


def test_a_table_too_large_is_refused_before_any_reading(tmp_path):
    with lab(tmp_path, groups=(0, 1, 2, 3, 4)) as bench:
        edit(bench.path, codes={"constellation": "16qam"})
        with pytest.raises(InputError, match=r"1,048,576 frames.*fewer groups"):
            run(bench, tmp_path)
    assert read_journal(tmp_path / "run" / "readings.jsonl") == []
