"""What a lab does on a bench. Each job is done once, and judged by the simulator's truth."""

import numpy as np
import pytest

from tests.app.benches import at_reading, edit, interrupt
from tests.app.live.running import live, until
from tests.app.pairs.room import NAMES, PLACES_M
from trtc_hw import InputError, app
from trtc_hw.mapping import rates_of

FILES = b"for the first group", bytes(30)
ANGLES_DEG = -20, 10, 25


def reads_power(bench):
    return bench.case["power_only"] or bench.case["receiver"] == "analyser"


def stop(job, stage, count, *arguments, **options):
    with pytest.raises(KeyboardInterrupt):
        job(*arguments, hooks=app.Hooks(progress=at_reading(stage, count, interrupt)), **options)


def assert_amplitudes(world, read, true):
    """The users are along the last axis."""
    assert np.max(abs(abs(read) - abs(true)) / (world.typical() + abs(true))) < 0.1


def assert_rf_off(bench):
    if bench.served.generator is not None:
        assert not bench.served.generator.rf_on
    elif bench.case["receiver"] in ("pna", "znb"):
        assert not bench.served.vna.sweeper.rf_on


def run(bench):
    case, world, out = bench.case, bench.world, bench.folder / "run"
    modulates = case["controller"] in ("pico", "mega")
    if case["resume"]:
        stop(app.run, "calibrate", 20, bench.path, out)
        if not (reads_power(bench) and modulates):  # which cannot be measured
            stop(app.run, "measure", 9, bench.path, out, resume=True)
    result = app.run(bench.path, out, resume=case["resume"], report=False)

    codes = result.codes
    assert codes.static != modulates
    assert (result.calibration.coupled is not None) == (case["model"] == "coupled")
    assert result.problem.objective == case["objective"]
    patterns = result.states.transpose(0, 2, 1)
    if codes.static:
        assert world.states.tolist() in patterns[:, 0].tolist()
    else:
        levels = world.scene.cell.bias[patterns].reshape(len(patterns), 8, -1)
        assert (bench.served.surface.table == levels).all()
        switchings = (patterns != np.roll(patterns, 1, axis=1)).sum(axis=1).max()
        assert switchings <= 2 or not case["diodes"]
    assert_true_rates(world, result)
    return app.load_result(out)


def assert_true_rates(world, result):
    truth = rates_of(result.problem, result.codes, harmonic(world, result).T * np.sqrt(1e-3))
    assert result.carried_rate == pytest.approx(truth.carried_rate, rel=0.03)
    assert result.predicted_rate == pytest.approx(truth.sum_rate, rel=0.03)
    # The radio's link is 14 dB better than the others, which so few cells distort too much to use.
    unusable = 2 * np.log2(10**1.4) * (result.experiment.radio and not result.codes.static)
    assert truth.group.min() > 1 and truth.sum_rate > 0.5 * (result.ideal_rate - unusable)


def harmonic(world, result):
    """Frames x users: the true +1 harmonic, or the carrier of static codes."""
    waveform = np.repeat(world.truth(result.states.transpose(0, 2, 1)), 64, axis=1)
    return np.fft.fft(waveform, axis=1)[:, 0 if result.codes.static else 1] / waveform.shape[1]


def send(bench, result):
    app.send(bench.path, result, FILES, bench.folder / "sent", report=False)
    for user, content in enumerate(FILES):
        assert (bench.folder / "sent" / "received" / f"user_{user}.bin").read_bytes() == content


def scan(bench, name, stop_at, **options):
    out, resume = bench.folder / name, bench.case["resume"]
    if resume:
        stop(app.scan, "scan", stop_at, bench.path, out, **options)
    return app.scan(bench.path, out, resume=resume, report=False, **options)


def hold(bench, result):
    world = bench.world
    held = app.hold(bench.path, "column:1", read=True)
    assert (world.states.reshape(4, -1) == (np.arange(world.scene.columns) == 1)).all()
    assert_amplitudes(world, held.readings, world.truth(world.states))


def scan_a_list(bench, result):
    """The list is long enough to calibrate from, if its readings have a phase."""
    world, count = bench.world, 6 if reads_power(bench) else 30 * bench.case["bits"]
    options = {"greedy": True, "calibration": result, "user": NAMES[1], "leave_best": True}
    done = scan(bench, "list", count // 2, patterns=world.random_patterns(count), **options)
    assert_amplitudes(world, done.readings[..., 0, 0, 0], world.truth(done.states))
    assert world.loss_db(world.states, 1) < 0.5
    if not reads_power(bench) and bench.case["model"] == "additive":
        cells = app.fit(bench.folder / "list", bench=bench.path).calibration
        unseen = world.random_patterns(50)
        predicted = cells.predict(unseen[:, np.unique(cells.tiles, return_index=True)[1]])
        assert_amplitudes(world, predicted, world.truth(unseen))


def scan_a_cut(bench, result):
    world = bench.world
    with world.kept_in_place():
        done = scan(bench, "cut", 3, beams_deg=[-20, 25], angles_deg=ANGLES_DEG, calibration=result)
        for index, azimuth_deg in enumerate(ANGLES_DEG):
            world.turn(azimuth_deg)
            assert_amplitudes(world, done.readings[:, :, 0, index, 0], world.truth(done.states))
    peaks_db = done.level_db[:, 0, 0].max(axis=1)
    assert done.predicted_db[:, 0].max(axis=1) == pytest.approx(peaks_db, abs=2)


def scan_the_codes(bench, result):
    codes = result.codes
    if reads_power(bench) and not codes.static:
        sweeps = bench.world.sweeps
        with pytest.raises(InputError, match="reads power only"):
            app.scan(bench.path, bench.folder / "codes", codes=result)
        assert bench.world.sweeps == sweeps or bench.case["receiver"] == "litevna"
        return
    done = scan(bench, "codes", 1, codes=result)
    true = harmonic(bench.world, result)
    if not codes.static:
        true = np.linalg.lstsq(codes.symbols.T, true)[0]
    assert_amplitudes(bench.world, 10 ** (done.level_db[..., 0, 0] / 20), true)


def steer(bench, result):
    world = bench.world
    app.steer(bench.path, calibration=result, direction_deg=(15, 0))
    with world.kept_in_place():
        world.turn(15)
        assert world.loss_db(world.states, 0) < 1.5


def null(bench, result):
    world = bench.world
    steered = app.steer(bench.path, calibration=result, users=NAMES[:1], nulls=NAMES[1:])
    served_db, nulled_db = 20 * np.log10(abs(world.truth(world.states)) / world.typical())
    assert served_db == pytest.approx(steered.users[0].gain_db, abs=0.5)
    assert -nulled_db > max(steered.nulls[0].depth_db - 6, 6)


def watch_live(bench, result):
    """A moved probe is refused, so that bench is cut down to one user, as the refusal advises."""
    world, calibration = bench.world, bench.folder / "run"
    if bench.case["moved"]:
        with pytest.raises(InputError, match="cannot use a moved probe"), live(bench.path):
            pass
        edit(bench.path, probe=None, users=[{"name": NAMES[0], "position_m": PLACES_M[0]}])
        world.place, calibration = 0, None
    with live(bench.path, calibration=calibration) as client:
        if calibration is None:
            client.post("calibrate")
        state = client.post("steer", users=[NAMES[0]])
        assert world.loss_db(state["states"], 0) < 0.5
        true = world.truth(np.ravel(state["states"]))[0]
        assert state["users"][0]["level_db"] == pytest.approx(20 * np.log10(abs(true)), abs=0.7)
        assert (state["users"][0]["phase_deg"] is None) == reads_power(bench)
        saved = client.post("save")["saved"][0]["file"]

        world.turn(15)
        assert world.loss_db(state["states"], 0) > 4
        client.post("follow", user=NAMES[0])
        until(lambda: (now := client.get())["live"] and world.loss_db(now["states"], 0) < 2)
        client.post("stop")
        assert not world.states.any()
    app.hold(bench.path, saved)
    assert world.states.tolist() == np.ravel(state["states"]).tolist()


EVERY_DAY = hold, scan_a_list, scan_a_cut, scan_the_codes, steer, null
