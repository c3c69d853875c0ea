"""Steering and nulls from a calibration, judged by full-wave panels and the simulator's truth."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from tests.app.benches import edit, lab, trtc, trtc_json, write_toml
from tests.solved_panels import calibrated as coupled_calibration
from tests.solved_panels import load_panel, noisy_readings, true_readings
from trtc_hw import Cell, InputError, app
from trtc_hw.app.aiming import aim
from trtc_hw.app.bench import load_bench
from trtc_hw.calibration import fit_complex, fit_log, plan_probes
from trtc_hw.geometry import direction
from trtc_hw.mapping import steer
from trtc_hw.sim.channels import complex_normal
from trtc_hw.sim.physics import World
from trtc_hw.sim.scene import Scene

ARC = load_panel("transmitarray_8_arc")
ARC_DEG = np.linspace(-60, 60, 49)
AHEAD = 24
OFF_AXIS = tuple(3 * direction(25, 15)), tuple(3 * direction(-35, -10))


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def bench_with(tmp_path):
    """A bench that no device serves. Its users are named "0", "1" and so on."""

    def made(side, feed_m, users_m, cell=None, **surface):
        if feed_m is not None:
            surface["feed_position_m"] = list(map(float, feed_m))
        users = [
            {"name": str(k)} | ({} if at is None else {"position_m": list(map(float, at))})
            for k, at in enumerate(users_m)
        ]
        port = {} if "callback" in surface else {"driver": "trtc", "port": "none"}
        table = {
            "surface": port | {"rows": side, "columns": side} | surface,
            "vna": {"frequency_hz": 5.5e9},
            "users": users,
            "cell": cell or {},
        }
        return load_bench(write_toml(tmp_path / "bench.toml", table))

    return made


def stored(bench, cells):
    return app.Result(bench.experiment, bench.cell, cells)


def level_db(readings):
    return 20 * np.log10(abs(readings))


@cache
def arc_readings():
    plan = plan_probes(64, 2)
    return plan, noisy_readings(ARC, plan.patterns)


def arc_cells(*users):
    plan, readings = arc_readings()
    return fit_complex(plan, readings[:, users])


def simulated(side=8, users_m=OFF_AXIS[:1], **scene):
    scene = {"channel": "line_of_sight"} | scene
    return World(
        Scene(rows=side, columns=side, users=len(users_m), user_positions_m=users_m, **scene)
    )


def cells_of(world, snr_db=40, driven=slice(None), tiles=None, power_only=False):
    """`driven` is the element whose state each cell really takes."""
    count = world.scene.elements if tiles is None else tiles.max() + 1
    plan = plan_probes(count, world.scene.cell.state_count, power_only=power_only)
    clean = world.true_readings(plan.patterns[:, driven if tiles is None else tiles])
    noise = complex_normal(np.random.default_rng(1), *clean.shape)
    readings = clean + clean.std(axis=0) * 10 ** (-snr_db / 20) * noise
    if power_only:
        return fit_log(plan.patterns, abs(readings) ** 2, power_only=True)
    return fit_complex(plan, readings, tiles=tiles)


def test_one_calibration_ahead_steers_and_predicts_a_full_wave_panel(bench_with):
    bench = bench_with(8, ARC["feed_m"] + [0.02, 0, 0.02], [ARC["users_m"][AHEAD]])
    measured = app.aperture_of(bench.path, stored(bench, arc_cells(AHEAD)))
    targets = np.arange(4, 45, 4)
    best = [aim(bench, stored(bench, arc_cells(k)), users=["0"]).states.ravel() for k in targets]
    best_db = level_db(true_readings(ARC, best))[:, targets].diagonal()

    def loss_and_error_db(aperture):
        patterns = [aperture.pattern((azimuth, 0)) for azimuth in ARC_DEG[targets]]
        true, predicted = true_readings(ARC, patterns), aperture.field(patterns, ARC_DEG, 0, 3.0)
        cuts = [level_db(cut / abs(cut).max(axis=1, keepdims=True)) for cut in (true, predicted)]
        error_db = np.sqrt(np.mean((cuts[0] - cuts[1])[cuts[0] > -10] ** 2))
        return np.mean(best_db - level_db(true)[:, targets].diagonal()), error_db

    assert np.less(loss_and_error_db(measured), (0.5, 1.2)).all()
    assert np.greater(loss_and_error_db(app.aperture_of(bench)), (1, 4)).all()
    assert measured.findings == ()
    assert "degrees from where" in measured.notes[0] and "check the wiring" in measured.notes[1]


@pytest.mark.parametrize("kind", ["no feed", "power only", "conjugate", "two bits", "columns"])
def test_other_benches_focus_on_a_spot_that_was_never_measured(bench_with, kind):
    spot = (-0.5, 0.0, 0.8) if kind == "columns" else (-0.4, 0.2, 0.7)
    bits = 2 if kind == "two bits" else 1
    world = simulated(users_m=(tuple(3 * direction(25, 3)), spot), cell=Cell.ideal(bits))
    feed_m = None if kind == "no feed" else np.add(world.scene.feed_position_m, [0.02, 0, 0.02])
    rows = 8 if kind == "columns" else 1
    bench = bench_with(8, feed_m, [world.user_positions_m[0], None], {"bits": bits}, tile_rows=rows)
    cells = cells_of(
        world, tiles=bench.settings.surface.tiles, power_only=kind in ("power only", "conjugate")
    )
    if kind == "conjugate":
        cells = replace(cells, responses=cells.responses.conj(), leakage=cells.leakage.conj())
    focused = aim(bench, stored(bench, cells), focus_m=spot)
    best = aim(bench, stored(bench, cells), users="1")
    focused_db, best_db = level_db(
        world.true_readings(np.reshape([focused.states, best.states], (2, -1)))[:, 1]
    )
    assert focused_db > best_db - 0.6
    assert (focused.reference, focused.findings) == ("0", ())


GRID = np.arange(64).reshape(8, 8)
SNAKE = np.where(np.arange(8)[:, None] % 2, GRID[:, ::-1], GRID)


@pytest.mark.parametrize(
    ("keys", "driven"),
    [
        ('"column" and bit_order = "msb"', GRID.T),
        ('"serpentine" and bit_order = "msb"', SNAKE),
        ('"column_serpentine" and bit_order = "msb"', SNAKE.T),
        ('"row" and bit_order = "lsb"', GRID[::-1, ::-1]),
    ],
)
def test_the_wiring_that_would_fit_is_named(bench_with, keys, driven):
    world = simulated()
    bench = bench_with(8, world.scene.feed_position_m, OFF_AXIS[:1])
    [finding] = app.aperture_of(bench, stored(bench, cells_of(world, 40, driven.ravel()))).findings
    assert f"dB with order = {keys}" in finding  # It is the first.
    # A panel that is turned or mirrored looks like a user who is elsewhere.
    assert ("cells see it at" in finding) == ("serpentine" not in keys)


@pytest.mark.parametrize(
    ("scene", "reading", "said_m", "cause"),
    [
        ({}, {}, OFF_AXIS[1], "-35 and elevation -10 degrees, and the cells see it at 25 and 15"),
        ({}, {}, (0, 0, 3), "from where the bench file puts it"),
        ({"channel": "rician"}, {}, OFF_AXIS[0], "may be echoes"),
        (
            {},
            {"driven": np.random.default_rng(0).permutation(64)},
            OFF_AXIS[0],
            "none of the named",
        ),
        ({}, {"driven": np.r_[0:16, GRID[2:, ::-1].ravel()]}, OFF_AXIS[0], "none of the named"),
        ({}, {"snr_db": 0}, OFF_AXIS[0], "more averages"),
    ],
)
def test_a_finding_names_why_there_is_no_direct_path(bench_with, scene, reading, said_m, cause):
    world = simulated(**scene)
    bench = bench_with(8, world.scene.feed_position_m, [said_m])
    [finding] = app.aperture_of(bench, stored(bench, cells_of(world, **reading))).findings
    assert cause in finding


def test_coupling_is_not_taken_for_noise(bench_with):
    panel, plan = load_panel("dipoles_8"), plan_probes(64, 2)
    bench = bench_with(8, panel["feed_m"], panel["users_m"][:1])
    cells = fit_complex(plan, noisy_readings(panel, plan.patterns)[:, :1])
    [finding] = app.aperture_of(bench, stored(bench, cells)).findings
    assert "couple" in finding and "averages" not in finding


def test_the_reference_is_the_user_whose_position_fits_unless_one_is_named(bench_with):
    world = simulated(users_m=OFF_AXIS)
    bench = bench_with(8, world.scene.feed_position_m, [(0, 2, 2), OFF_AXIS[1]])
    result = stored(bench, cells_of(world))
    chosen, named = app.aperture_of(bench, result), app.aperture_of(bench, result, "0")
    assert (chosen.reference, chosen.findings, named.reference) == ("1", (), "0")
    assert "position_m" in named.findings[0]


def true_depth_db(read, count, states):
    random = read(np.random.default_rng(0).integers(2, size=(300, count)))
    return 10 * np.log10(np.mean(abs(random) ** 2, axis=0)) - level_db(read([states.ravel()])[0])


@pytest.mark.parametrize("snr_db", [40, 15])
def test_nulls_are_as_deep_as_stated_and_cost_little(bench_with, snr_db):
    bench, true_db, stated_db = bench_with(16, None, [None] * 2), [], []
    for seed in range(6):
        world = simulated(16, OFF_AXIS, channel="rician", seed=seed)
        result = stored(bench, cells_of(world, snr_db + seed / 100))
        alone, nulled = (aim(bench, result, users=["0"], nulls=each) for each in ([], ["1"]))
        best, depths = (true_depth_db(world.true_readings, 256, s.states) for s in (alone, nulled))
        [user], [null] = nulled.users, nulled.nulls
        assert user.loss_db == pytest.approx(depths[0] - best[0], abs=0.15) and user.loss_db < 1
        assert user.gain_db == pytest.approx(-depths[0], abs=1)
        assert null.limit_db == pytest.approx(snr_db + 1, abs=2)
        assert ["more averages" in each for each in nulled.findings] == [True] * (snr_db < 20)
        true_db.append(depths[1])
        stated_db.append(null.depth_db)
    assert min(true_db) > snr_db - 10
    mean_db = -10 * np.log10(np.mean(10 ** (-np.array(true_db) / 10)))
    assert mean_db == pytest.approx(np.mean(stated_db), abs=4)


def test_a_coupled_calibration_deepens_the_null_that_an_additive_one_cannot(bench_with):
    panel, coupled = coupled_calibration("transmitarray_4")
    bench, plan = bench_with(4, None, [None] * 4), plan_probes(16, 2)
    additive = fit_complex(plan, noisy_readings(panel, plan.patterns))
    deep, shallow = (aim(bench, stored(bench, cells), nulls=["2"]) for cells in (coupled, additive))
    assert true_depth_db(lambda each: true_readings(panel, each), 16, deep.states)[2] > 30
    assert deep.findings == () and '"coupled"' in shallow.findings[0]


def test_the_wiring_of_a_callback_is_judged_without_the_table_that_it_ignores(bench_with):
    world, surface = simulated(), {"callback": "a.py:b", "wiring": {"order": "column"}}
    bench = bench_with(8, world.scene.feed_position_m, OFF_AXIS[:1], **surface)
    cells = cells_of(world, driven=np.arange(64).reshape(8, 8).T.ravel())
    [finding] = app.aperture_of(bench, stored(bench, cells)).findings
    assert 'with order = "column" and' in finding and "in your own function" in finding


@pytest.mark.parametrize("apart_deg", [5, 40])
def test_a_null_too_close_to_the_beam_has_a_finding_with_its_cost(bench_with, apart_deg):
    places = tuple(tuple(3 * direction(20 - each, 10)) for each in (0, apart_deg))
    world = simulated(users_m=places)
    bench = bench_with(8, world.scene.feed_position_m, places)
    result = stored(bench, cells_of(world))
    for served in {"users": "0"}, {"direction_deg": (20, 10)}:
        alone, nulled = (aim(bench, result, nulls=each, **served) for each in ([], ["1"]))
        true_db = level_db(world.true_readings(np.reshape([alone.states, nulled.states], (2, -1))))
        if apart_deg == 40:
            assert nulled.findings == ()
            continue
        [finding] = nulled.findings
        stated_db = float(finding.split(" dB less")[0].split()[-1])
        assert finding.startswith("1 is too close to") and stated_db > 3
        assert stated_db == pytest.approx(true_db[0, 0] - true_db[1, 0], abs=1)


def test_a_null_that_cannot_be_had_or_known_is_a_finding(bench_with):
    bench = bench_with(8, None, [None] * 2)
    [finding] = aim(bench, stored(bench, arc_cells(9, 9)), users="0", nulls="1").findings
    assert "no null at 1" in finding and "may lie in the beam" in finding
    patterns = np.vstack([np.zeros(64, int), np.eye(64, dtype=int)])
    bare = fit_log(patterns, true_readings(ARC, patterns)[:, [9, 30]], power_only=False)
    steered = aim(bench, stored(bench, bare), users="0", nulls="1")
    assert steered.nulls[0].depth_db is None and "not known" in steered.findings[0]


def test_the_command_latches_what_it_prints(tmp_path):
    places = (*OFF_AXIS, tuple(3 * direction(45, 0)))
    with lab(tmp_path, (0, 0, 0), world=simulated(12, places)) as bench:
        app.calibrate(bench.path, "cal")
        steer = "steer", edit(bench.path, vna={"resource": None}), "--calibration", "cal"

        def depths_db(*options):
            facts = trtc_json(*steer, *options)
            assert np.ravel(facts["states"]).tolist() == bench.world.states.tolist()
            assert f"{int(facts['pattern'], 16):0144b}" == "".join(map(str, bench.world.states))
            assert facts["simulated"] and facts["findings"] == []
            return facts, true_depth_db(bench.world.true_readings, 144, bench.world.states)

        facts, depths = depths_db("--azimuth", 45, "--reference", "user 1", "--null", "user 0")
        assert depths[2] < -15 and depths[0] > 20
        assert facts["azimuth_deg"] == pytest.approx(45, abs=2) and facts["reference"] == "user 1"
        facts, depths = depths_db("--user", "user 0", "--user", "user 1", "--null", "user 2")
        assert max(depths[:2]) < -12 and depths[2] > 20
        assert facts["azimuth_deg"] is None and facts["nulls"][0]["name"] == "user 2"
        text = trtc(*steer, "--user", "user 0", "--null", "user 1").output
        assert "SIMULATED" in text and "calibration's error allows" in text

        result = app.load_result("cal")
        other = replace(result.experiment.controller, identity="another")
        experiment = result.experiment.model_copy(update={"controller": other})
        held = bench.world.states.copy()
        with pytest.raises(InputError, match="another panel"):
            app.steer(
                bench.path, calibration=replace(result, experiment=experiment), users="user 2"
            )
        assert (bench.world.states == held).all()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (("--user", "2"), "the users are '0', '1'"),
        (("--user", "0", "--null", "0"), "both served and nulled"),
        (("--user", "0", "--azimuth", 0), "not at both"),
        (("--user", "0", "--reference", "0"), "serves only"),
        (("--azimuth", 5, "--reference", "1"), "1 has no position_m"),
        (("--azimuth", 91), "-90 to 90"),
        (("--focus", "0,0,0"), "plane of the panel"),
    ],
)
def test_a_bad_aim_is_refused_before_the_port_opens(bench_with, options, cause):
    bench = bench_with(8, ARC["feed_m"], [ARC["users_m"][AHEAD], None])
    app.save_result("cal.npz", stored(bench, arc_cells(AHEAD, 0)))
    done = trtc("steer", bench.path, "--calibration", "cal.npz", *options)
    assert done.exit_code == 2 and cause in done.output


def test_what_the_bench_or_the_result_lacks_is_named(bench_with):
    bench = bench_with(8, ARC["feed_m"], [None])
    result = stored(bench, arc_cells(AHEAD))
    for calibration, options, cause in [
        (None, {"nulls": "0"}, "needs a calibration"),
        (result, {"direction_deg": (0, 0)}, "give position_m"),
        (stored(bench, None), {"users": "0"}, "holds no calibration"),
    ]:
        with pytest.raises(InputError, match=cause):
            app.steer(bench, calibration=calibration, **options)
    with pytest.raises(InputError, match="another bench"):
        app.steer(bench_with(4, None, [None]), calibration=result, users="0")
    bench = bench_with(8, ARC["feed_m"], [ARC["users_m"][AHEAD]])
    dead = stored(bench, replace(arc_cells(AHEAD), responses=np.zeros((1, 64, 2), complex)))
    for options in {"users": "0"}, {"direction_deg": (0, 0)}:
        with pytest.raises(InputError, match="no pattern changed the reading of 0"):
            aim(bench, dead, **options)
    with pytest.raises(InputError, match="row of 64 states"):
        app.aperture_of(bench).field(np.full(64, -1), 0)


def test_without_a_calibration_the_pattern_is_that_of_the_array_function(bench_with):
    bench, feed_m = bench_with(8, (0, 0, -0.17), [None], tile_rows=2), (0, 0, -0.17)
    panel = bench.settings.surface
    for azimuth in range(-60, 61, 5):
        geometry = panel.elements_m(5.5e9), feed_m, 5.5e9, bench.cell
        expected = steer(*geometry, direction_deg=(azimuth, 0), tiles=panel.tiles)
        assert aim(bench, direction_deg=(azimuth, 0)).states.ravel().tolist() == expected.tolist()
