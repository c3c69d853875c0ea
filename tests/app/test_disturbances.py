"""Drift, wild readings and loose cables, judged by the simulator's truth."""

import numpy as np
import pytest

from tests.app.benches import at_reading, calibration_error_db, edit, interrupt
from tests.app.disturbed import Disturbed, drifting, wild_at
from tests.mapping.scenes import scene
from trtc_hw import DeviceError, InputError, app, map_weights
from trtc_hw.app.results.journal import read_journal
from trtc_hw.app.results.summary import summarise
from trtc_hw.app.steps.refine import Trial, best_trial
from trtc_hw.calibration.acquire.stepped import SlotReadings
from trtc_hw.mapping.model.codes import slot_patterns

PLAN = 42  # readings that calibrate 4 x 4 cells
PASS = 256 + 17  # and those of one pass over a table, with its references


def stages(bench, name="run"):
    return [entry.stage for entry in read_journal(bench.folder / name / "readings.jsonl")]


@pytest.fixture(scope="module")
def steady(tmp_path_factory):
    bench = Disturbed(tmp_path_factory.mktemp("steady"))
    result = bench.run()
    assert summarise(result)["findings"] == []
    assert bench.count == PLAN + PASS
    return bench.delivered(result)


@pytest.mark.parametrize("degrees", [(15, -15), (30, -120)])
def test_each_users_drift_is_taken_out_while_measuring(tmp_path, steady, degrees):
    bench = Disturbed(tmp_path, disturb=drifting(degrees))
    result = bench.run()
    assert len(result.measurement.tried_measured) == 1
    assert bench.delivered(result) > 0.99 * steady
    assert result.measured_rate == pytest.approx(bench.delivered(result), rel=0.005)
    spans = [word for word in result.measurement.notes[0].split() if word.isdigit()]
    assert int(spans[0]) == pytest.approx(max(map(abs, degrees)) * PASS / 256, abs=1.5)


def test_a_rising_gain_does_not_make_a_later_table_look_better(tmp_path):
    rates = []
    for name, decibels in (("still", [0] * 4), ("rising", [0.5] * 4)):
        (tmp_path / name).mkdir()
        bench = Disturbed(
            tmp_path / name, (0, 0, 1, 1), drifting([0] * 4, decibels), coupling_db=-12, seed=2
        )
        edit(bench.path, link={"noise_dbm": -65}, codes={"refine_rounds": 1})
        rates.append(bench.run().measurement.tried_measured)
    gains = [tried[1] - tried[0] for tried in rates]
    # Left in, 0.5 dB would add 0.3 bit/s/Hz to the gain.
    assert gains[1] == pytest.approx(gains[0], abs=0.12)


def test_a_refined_table_is_kept_only_if_it_is_better_beyond_the_noise(tmp_path):
    refined = 0
    for seed in range(4):
        (tmp_path / str(seed)).mkdir()
        bench = Disturbed(tmp_path / str(seed), seed=seed)
        mapped = app.map_codes(app.calibrate(bench.path, bench.folder / "c", hooks=bench.hooks()))
        rng, noise = np.random.default_rng(seed), 0.4 * abs(mapped.calibration.responses).mean() * 4
        bench.disturb = lambda _, v, r=rng, s=noise: v + s * (r.normal(size=(2, 1, 2)) @ [1, 1j])
        out, hooks = bench.folder / "m", bench.hooks()
        result = app.measure(bench.path, mapped, out, refine_rounds=2, hooks=hooks)
        refined += len(result.measurement.tried_measured) > 1
        assert (bench.table == mapped.states).all()
    assert refined == 4


@pytest.mark.parametrize(("noise_share", "kept"), [(0.2, 0), (0.001, 1)])
def test_a_small_gain_counts_only_if_the_readings_are_quiet_enough(noise_share, kept):
    problem, weights = scene()
    codes = map_weights(problem, weights)
    values = 0.1 * (1 - 2 * slot_patterns(codes.states)) @ problem.channels.T
    ones = np.ones(problem.user_count)

    def trial(gain):
        noise_std = noise_share * values.std(axis=0)
        stepped = SlotReadings(
            gain * values, noise_std, ones, ones, ones, ones, (), codes.states[0]
        )
        return Trial(problem, codes, stepped, ones)

    trials = [trial(1), trial(1.01)]
    assert trials[1].merit > trials[0].merit
    assert best_trial(trials) is trials[kept]


def test_cables_that_turned_since_the_calibration_do_not_spoil_refinement(tmp_path):
    delivered = []
    for name, turns in (("still", [0] * 4), ("turned", [2, -1, 3, 1])):
        (tmp_path / name).mkdir()
        bench = Disturbed(tmp_path / name, (0, 0, 1, 1), coupling_db=-12, seed=2)
        mapped = app.map_codes(app.calibrate(bench.path, bench.folder / "c", hooks=bench.hooks()))
        factors = np.exp(1j * np.array(turns))[:, None]
        bench.disturb = lambda _, values, factors=factors: values * factors
        result = app.measure(
            bench.path, mapped, bench.folder / "m", refine_rounds=1, hooks=bench.hooks()
        )
        delivered.append(bench.delivered(result))
        assert delivered[-1] > 1.1 * result.measurement.tried_measured[0]
    assert delivered[1] == pytest.approx(delivered[0], rel=0.02)


def test_wild_readings_are_read_again_and_named(tmp_path, steady):
    bench = Disturbed(tmp_path, disturb=wild_at({7: 8, 19: 0, 200: -5j}))
    result = bench.run()
    assert calibration_error_db(result.calibration, bench.world) < -30
    assert bench.delivered(result) > 0.99 * steady
    assert result.measured_rate == pytest.approx(bench.delivered(result), rel=0.005)
    measured = read_journal(tmp_path / "run" / "readings.jsonl")[200]
    first, second = summarise(result)["findings"]
    assert "2 wild readings" in first and "calibrate 7, calibrate 19." in first
    assert "1 wild reading" in second and f"measure {measured.row}." in second


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("power_only", [False, True])
def test_two_per_cent_of_wild_readings_leave_the_calibration_right(tmp_path, seed, power_only):
    rng = np.random.default_rng(seed)
    factors = {count: rng.choice([0, 5, -3j]) for count in range(2000) if rng.random() < 0.02}
    bench = Disturbed(tmp_path, (0,), wild_at(factors), rows=6, columns=6, seed=seed)
    edit(bench.path, vna={"power_only": power_only})
    calibration = app.calibrate(bench.path, tmp_path / "cal", hooks=bench.hooks()).calibration
    patterns = rng.integers(2, size=(200, 36))
    truth = abs(bench.world.true_readings(patterns))
    assert np.linalg.norm(abs(calibration.predict(patterns)) - truth) < 0.025 * np.linalg.norm(
        truth
    )


def test_coupling_is_not_taken_for_wild_readings(tmp_path):
    bench = Disturbed(tmp_path, coupling_db=-12)
    result = bench.run()
    assert result.all_notes == ()
    assert stages(bench).count("calibrate again") <= 12


def test_a_wild_reading_does_not_spoil_static_codes_or_the_check_before_reuse(tmp_path):
    bench = Disturbed(tmp_path)
    edit(bench.path, codes={"mode": "static"})
    stored = bench.run("first")
    bench.count, bench.disturb = 0, wild_at({3: 10, 38: 0})
    result = bench.run(calibration=stored)
    assert result.measured_rate == pytest.approx(stored.measured_rate, rel=0.002)
    assert ["check" in note for note in result.all_notes] == [True, False]


def unplugged_from(start, bench, frozen=False):
    rng, last = np.random.default_rng(0), {}

    def disturb(count, values):
        if count < start:
            last["values"] = values.copy()
            return values
        noise = bench.world.noise_std(-10, 1e3) * (rng.normal(size=(2, 1, 2)) @ [0.7, 0.7j])
        if frozen:  # the panel has lost its supply
            return last["values"] + noise
        return np.array([values[0], noise[1]])

    return disturb


@pytest.mark.parametrize("frozen", [False, True])
@pytest.mark.parametrize("start", [10, 25, PLAN - 2, PLAN, PLAN + 100, PLAN + PASS - 3])
def test_a_loose_cable_is_a_fault_that_resumes(tmp_path, steady, start, frozen):
    bench = Disturbed(tmp_path)
    bench.disturb = unplugged_from(start, bench, frozen)
    with pytest.raises(DeviceError, match=r"user (0, )?1 no longer follow.*cable"):
        bench.run()
    assert bench.count < start + 60
    with pytest.raises(DeviceError, match="cable"):
        bench.run(resume=True)
    bench.disturb = lambda _, values: values * np.array([[1], [np.exp(2j)]])
    result = bench.run(resume=True)
    assert bench.delivered(result) > 0.99 * steady
    assert result.measured_rate == pytest.approx(bench.delivered(result), rel=0.005)
    assert result.all_notes == ()


@pytest.mark.parametrize(
    "stops",
    [
        [("measure", 100)],
        [("measure", 2), ("measure", 273)],
        [("refine 1", 40), ("refine 1", 54), ("refine 1", 273)],
    ],
)
def test_measuring_and_refining_resume_where_they_stopped(tmp_path, stops):
    bench = Disturbed(tmp_path, (0, 0, 1, 1), coupling_db=-14, seed=2)
    for number, (stage, count) in enumerate(stops):
        with pytest.raises(KeyboardInterrupt):
            bench.run(progress=at_reading(stage, count, interrupt), resume=number > 0)
        turn = np.exp(1j * (number + 1) * np.arange(4))[:, None]
        bench.disturb = lambda _, values, turn=turn: values * turn
    result = bench.run(resume=True)
    assert result.measured_rate == pytest.approx(bench.delivered(result), rel=0.005)
    passes = len(result.measurement.tried_measured)
    own = [stage for stage in stages(bench) if stage.split()[-1] in ("measure", "1", "2")]
    assert 0 <= len(own) - 256 * passes <= len(stops) + 3


def test_the_measure_step_resumes_unless_the_channel_has_changed(tmp_path):
    bench = Disturbed(tmp_path)
    mapped = app.map_codes(app.calibrate(bench.path, tmp_path / "cal", hooks=bench.hooks()))
    with pytest.raises(KeyboardInterrupt):
        hooks = bench.hooks(progress=at_reading("measure", 150, interrupt))
        app.measure(bench.path, mapped, tmp_path / "run", hooks=hooks)
    channels = bench.world.channels
    bench.world.redraw_channels(5)
    with pytest.raises(InputError, match="no longer reads"):
        app.measure(bench.path, mapped, tmp_path / "run", resume=True, hooks=bench.hooks())
    bench.world.channels = channels
    result = app.measure(bench.path, mapped, tmp_path / "run", resume=True, hooks=bench.hooks())
    assert result.measured_rate == pytest.approx(bench.delivered(result), rel=0.005)
    assert stages(bench).count("measure") <= 256 + 2
