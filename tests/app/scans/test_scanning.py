"""Scans in a chamber whose truth is a formula."""

import csv
import json
from dataclasses import replace

import numpy as np
import pytest

from tests.app.benches import ROOT, at_reading, edit, interrupt
from tests.app.scans.chamber import FREQUENCY_HZ, Chamber, failing_at, random_patterns
from trtc_hw import DeviceError, InputError, app
from trtc_hw.app.scans.report import MOST_CUTS, scan_report
from trtc_hw.drivers.files import LogLayout, read_pattern_log
from trtc_hw.errors import RestartError

TWO_USERS = [{"name": "door"}, {"name": "window", "parameter": "S31", "group": 1}]


def db(values):
    return 20 * np.log10(np.abs(values) + 1e-300)


@pytest.mark.parametrize("power_only", [False, True])
def test_patterns_are_ranked_for_a_user_and_the_best_is_left(tmp_path, power_only):
    chamber = Chamber(tmp_path, users=TWO_USERS, vna={"power_only": power_only})
    patterns = random_patterns(20)
    true_db = db([chamber.field(patterns, azimuth) for azimuth in (0, 30)])
    done = chamber.scan(patterns=patterns, user="window", leave_best=True)
    summary = app.summarise_scan(done)
    assert [each["index"] for each in summary["ranking"]] == np.argsort(-true_db[1]).tolist()
    assert [each["level_db"] for each in summary["levels"]] == pytest.approx(true_db.T.ravel())
    assert chamber.held.tolist() == patterns[true_db[1].argmax()].tolist()
    assert chamber.turns == []

    log = read_pattern_log(tmp_path / "scan" / "scan.csv")
    assert (log.users, log.power_only, log.simulated) == (("door", "window"), power_only, False)
    assert np.array_equal(log.patterns, patterns)
    assert db(log.readings) / (1 + power_only) == pytest.approx(true_db.T)
    chamber.scan("again", patterns=tmp_path / "scan" / "scan.csv")
    assert not chamber.held.any()


@pytest.mark.parametrize("names", [["tx side", "b"], ["db", "power"], ["a", "A"], ["=1", "x,y"]])
def test_the_log_can_be_fitted_whatever_the_users_are_called(tmp_path, names):
    users = [user | {"name": name} for user, name in zip(TWO_USERS, names, strict=True)]
    chamber = Chamber(tmp_path, 2, 2, states=4, users=users)
    chamber.scan(patterns=random_patterns(40, 4, 4), angles_deg=[-20, 10])
    log = tmp_path / "scan" / "scan.csv"
    fitted = app.fit(log, bench=chamber.path, where=["azimuth_deg=10"]).calibration
    unseen = random_patterns(5, 4, 4)
    expected = np.transpose([chamber.field(unseen, azimuth) for azimuth in (10, 40)])
    assert fitted.predict(unseen) == pytest.approx(expected, abs=1e-7)


def test_cuts_match_a_fine_cut_of_the_formula_and_each_angle_is_visited_once(tmp_path):
    chamber = Chamber(tmp_path, 8, 8, users=TWO_USERS)
    done = chamber.scan(beams_deg="-20,10", angles_deg="-80:60:2.5")
    assert chamber.turns == [(azimuth, 0) for azimuth in np.arange(-80, 61, 2.5)]
    cuts = app.summarise_scan(done)["cuts"]
    names = [(cut["name"], cut["user"]) for cut in cuts]
    assert names == [(b, u) for b in ("beam -20", "beam 10") for u in ("door", "window")]
    fine = np.arange(-80, 60, 0.1)
    for cut, other, states, aim in zip(cuts[::2], cuts[1::2], done.states, (-20, 10), strict=True):
        true_db = db([chamber.field(states, azimuth) for azimuth in fine])
        tops = true_db[1:-1][(true_db[1:-1] > true_db[2:]) & (true_db[1:-1] > true_db[:-2])]
        assert cut["peak_deg"] == pytest.approx(fine[true_db.argmax()], abs=0.1)
        assert cut["pointing_error_deg"] == pytest.approx(cut["peak_deg"] - aim)
        assert abs(cut["pointing_error_deg"]) < 3
        width_deg = np.ptp(fine[true_db > true_db.max() - 3])
        assert cut["beamwidth_deg"] == pytest.approx(width_deg, abs=0.25)
        assert cut["sidelobe_db"] == pytest.approx(np.sort(tops)[-2] - tops.max(), abs=0.1)
        assert cut["prediction_rms_db"] < 0.01
        assert other["peak_deg"] == pytest.approx(cut["peak_deg"] - 30)
        assert other["pointing_error_deg"] is None
        assert "first user" in other["reasons"]["pointing_error_deg"]


def test_of_twin_lobes_the_nearer_gives_the_pointing_error(tmp_path):
    chamber = Chamber(tmp_path, 8, 8, surface={"feed_position_m": [0, 0, -1e3]})
    chamber.lit = np.full(64, 1e-4)  # Under a plane wave, one-bit cells give a mirror beam.
    cuts = app.summarise_scan(chamber.scan(beams_deg=[-30, 30], angles_deg="-60:60:2.5"))["cuts"]
    assert [cut["sidelobe_db"] for cut in cuts] == pytest.approx([0, 0], abs=0.1)
    assert max(abs(cut["peak_deg"] - cut["aim_deg"]) for cut in cuts) > 50
    assert max(abs(cut["pointing_error_deg"]) for cut in cuts) < 3


def test_two_axes_give_a_map_and_a_cut_along_each(tmp_path):
    chamber = Chamber(tmp_path, 6, 8, states=4)
    angles = {"angles_deg": "50:-10:5", "elevations_deg": "-40:20:5"}
    done = chamber.scan(beams_deg=[20], beam_elevations_deg=[-10], **angles)
    assert len(chamber.turns) == len(set(chamber.turns)) == 13 * 13
    assert done.readings[0, 0, 2, 1, 0] == pytest.approx(chamber.field(done.states[0], 45, -30))
    (cut,) = app.summarise_scan(done)["cuts"]
    upright = cut["elevation_cut"]
    assert (cut["at_deg"], upright["at_deg"]) == (-10, 20)
    assert (cut["peak_deg"], upright["peak_deg"]) == pytest.approx((20, -10), abs=1.5)
    assert upright["pointing_error_deg"] == pytest.approx(upright["peak_deg"] + 10)
    assert upright["beamwidth_deg"] > cut["beamwidth_deg"] + 2
    with scan_report(done).figures() as figures:
        measured, predicted = (
            a.collections[0].get_array() for a in figures["map_0_user_0"].axes[:2]
        )
        assert measured[0, 0] == pytest.approx(db(chamber.field(done.states[0], -10, -40)))
        assert np.asarray(predicted) == pytest.approx(np.asarray(measured), abs=0.01)
        assert {"azimuth_cut_0_user_0", "elevation_cut_0_user_0"} < set(figures)
    layout = LogLayout(where=["azimuth_deg=45", "elevation_deg=-30"])
    log = read_pattern_log(tmp_path / "scan" / "scan.csv", states=4, layout=layout)
    assert log.readings.tolist() == [[done.readings[0, 0, 2, 1, 0]]]


def test_gain_efficiency_and_bandwidth(tmp_path):
    chamber = Chamber(tmp_path, vna={"span_hz": 4e8, "points": 9})
    horn = {"receiver": lambda *_: 1e-3 + 0j}
    chamber.scan("horn", patterns="none", hooks=horn)
    against = {"reference": tmp_path / "horn", "reference_gain_dbi": 3}
    done = chamber.scan(beams_deg=[0, 60], angles_deg="-35:35:10", **against)
    ahead, aside = app.summarise_scan(done)["cuts"]
    gain_db = db(chamber.field(done.states[0]) / 1e-3)  # between two of the angles
    assert ahead["gain_db"] == pytest.approx(gain_db, abs=0.1)
    assert ahead["gain_dbi"] == pytest.approx(ahead["gain_db"] + 3)
    assert ahead["aperture_efficiency"] == pytest.approx(
        10 ** (ahead["gain_dbi"] / 10) / 16 / np.pi
    )
    assert ahead["bandwidth_hz"] == pytest.approx(2e8, rel=0.02)
    assert ahead["band_low_hz"] == pytest.approx(FREQUENCY_HZ - 1e8, abs=2e6)
    assert aside["gain_dbi"] is aside["peak_deg"] is None
    assert "edge" in aside["reasons"]["gain_dbi"]

    still = chamber.scan("still", patterns="all", reference=tmp_path / "horn", hooks=horn)
    (level,) = app.summarise_scan(still)["levels"]
    assert (level["gain_db"], level["gain_dbi"], level["bandwidth_hz"]) == (0, None, None)
    assert set(level["reasons"]) == {"gain_dbi", "aperture_efficiency", "bandwidth_hz"}
    wrong = replace(done, reference=replace(done.reference, gain_dbi=30.0))
    assert "above 100%" in app.summarise_scan(wrong)["findings"][-1]
    edit(chamber.path, vna={"frequency_hz": 3e9})
    with pytest.raises(InputError, match="reference scan was read at"):
        chamber.scan("other", patterns="all", **against)


def test_a_near_receiver_and_a_missing_feed_are_findings(tmp_path):
    chamber = Chamber(tmp_path, users=[{"position_m": [0, 0, 0.5]}])
    edit(chamber.path, surface={"feed_position_m": None})
    summary = app.summarise_scan(chamber.scan(patterns="all", angles_deg="-30:30:10"))
    assert summary["predicted_from"] is summary["cuts"][0]["prediction_rms_db"] is None
    assert "No cuts are predicted" in summary["findings"][-2]
    assert "far field begins at 0.80 m" in summary["findings"][-1]


def test_the_greedy_pass_is_the_textbook_one_and_calibration_finds_the_optimum(tmp_path):
    chamber = Chamber(tmp_path, states=4, users=TWO_USERS, surface={"tile_rows": 2})
    best = np.zeros((4, 4), int)
    for row, column, state in np.ndindex(2, 4, 4):
        trial = best.copy()
        trial[2 * row : 2 * row + 2, column] = state
        if abs(chamber.field(trial.ravel(), 30)) > abs(chamber.field(best.ravel(), 30)):
            best = trial
    cells = app.calibrate(chamber.path, tmp_path / "cal", hooks=chamber.hooks)
    options = {"greedy": True, "user": "window", "calibration": cells}
    with pytest.raises(KeyboardInterrupt):
        chamber.scan(hooks={"progress": at_reading("greedy", 11, interrupt)}, **options)
    chamber.taken.clear()
    done = chamber.scan(resume=True, **options)
    assert len(chamber.taken) == 2 * (25 - 11 + 2)
    assert done.names == ("calibrated", "greedy")
    assert done.states[1].tolist() == best.ravel().tolist()
    every = np.indices([4] * 8).reshape(8, -1).T.reshape(-1, 2, 4).repeat(2, axis=1)
    gain_db = db(chamber.field(every.reshape(-1, 16), 30)).max() - db(
        chamber.field(best.ravel(), 30)
    )
    found = app.summarise_scan(done)["greedy"]
    assert (found["readings"], found["calibration_gain_db"]) == (25, pytest.approx(gain_db))
    assert len(read_pattern_log(tmp_path / "scan" / "scan.csv", states=4).patterns) == 27
    assert "Greedy pass" in scan_report(done).html()


@pytest.fixture(scope="module")
def coded(tmp_path_factory):
    chamber = Chamber(tmp_path_factory.mktemp("coded"), users=TWO_USERS)
    solved = app.solve_weights(
        app.calibrate(chamber.path, chamber.folder / "c", hooks=chamber.hooks)
    )
    return app.map_codes(solved, slots=4, method="pulse", board="none")


def test_harmonics_match_the_fourier_transform_of_the_true_waveform(tmp_path, coded):
    chamber = Chamber(tmp_path, users=TWO_USERS)
    options = {"codes": coded, "angles_deg": [-30, 0, 30]}
    with pytest.raises(DeviceError):
        chamber.scan(hooks={"receiver": failing_at(7, chamber.receive)}, **options)
    turned = {"receiver": lambda *where: 1j * chamber.receive(*where)}  # a restarted VNA
    done = chamber.scan(resume=True, hooks=turned, **options)
    assert done.names == ("group 0", "group 1")
    for index, azimuth in enumerate((-30, 0, 30)):
        waveform = chamber.field(coded.states.transpose(0, 2, 1), azimuth).repeat(256, axis=1)
        lines = np.fft.fft(waveform) / waveform.shape[1]
        gains = coded.codes.symbols.conj() @ lines[:, 1] / len(lines)
        assert 10 ** (done.level_db[:, 0, 0, index] / 20) == pytest.approx(abs(gains), abs=1e-7)
        for order in (-3, -1, 0, 1, 2):
            amplitude = 10 ** (done.harmonics_db[order][0, 0, index] / 20)
            assert amplitude == pytest.approx(np.sqrt(np.mean(abs(lines[:, order]) ** 2)), abs=1e-7)
    assert np.array_equal(app.load_scan(tmp_path / "scan").level_db, done.level_db)
    mirror = app.summarise_scan(done)["harmonics"][2]
    highest_db = {order: levels_db[0].max() for order, levels_db in done.harmonics_db.items()}
    assert (mirror["order"], mirror["relative_db"]) == (-1, highest_db[-1] - highest_db[1])
    with scan_report(done).figures() as figures:
        labels = {line.get_label() for line in figures["harmonics_user_0"].axes[0].lines}
    assert {"group 0 at +1", "group 1 at +1", "carrier", "-1", "+3"} < labels


def test_static_codes_are_one_pattern_for_each_group(tmp_path, coded):
    static = app.map_codes(coded, mode="static")
    done = Chamber(tmp_path, users=TWO_USERS).scan(patterns="all", codes=static)
    assert done.names == ("all", "group 0", "group 1")
    assert np.array_equal(done.states[1:], static.states[:, :, 0])


@pytest.mark.parametrize(
    ("options", "changes", "fault"),
    [
        ({}, {}, "needs --patterns"),
        ({"patterns": "0x123"}, {}, "4 hex digit"),
        ({"patterns": "all=3"}, {}, "has the state 3"),
        ({"patterns": "all", "angles_deg": [0, 5]}, {}, r"add \[positioner\]"),
        ({"patterns": "all", "elevations_deg": [5]}, {"positioner": {"move": "a.py:b"}}, "a.py"),
        ({"patterns": "all", "user": "roof"}, {}, "no user 'roof'"),
        ({"patterns": "all", "reference_gain_dbi": 10}, {}, "needs a reference scan"),
        ({"patterns": "all", "reference": "."}, {}, "no scan has finished"),
        ({"patterns": "all", "calibration": True}, {}, "a calibration serves only"),
        ({"beams_deg": [100]}, {}, "from -90 to 90"),
        ({"beams_deg": [0]}, {"surface": {"feed_position_m": None}}, "feed_position_m"),
        ({"codes": True}, {"vna": {"power_only": True}}, "reads power only"),
        ({"codes": True}, {"surface": {"rows": 2}}, "another bench"),
        ({"codes": True, "patterns": "all"}, {}, "a scan of their own"),
        ({"codes": True, "leave_best": True}, {}, "no best pattern"),
        ({"greedy": True, "angles_deg": "0:90:0.1", "elevations_deg": "0:90:0.01"}, {}, "limit"),
    ],
)
def test_bad_input_is_refused_before_anything_is_touched(tmp_path, coded, options, changes, fault):
    chamber = Chamber(tmp_path, users=TWO_USERS)
    edit(chamber.path, **changes)
    results = {key: coded for key in ("codes", "calibration") if key in options}
    with pytest.raises(InputError, match=fault):
        chamber.scan(hooks={"turn": None}, **options | results)
    assert chamber.held is None
    assert not (tmp_path / "scan").exists()


def test_a_stopped_scan_resumes_with_no_reading_taken_twice(tmp_path):
    chamber, patterns, seen = Chamber(tmp_path), random_patterns(3), []
    options = {"patterns": patterns, "angles_deg": "0:40:10"}
    with pytest.raises(DeviceError, match=r"positioner failed when called with 20\.0, 0\.0"):
        chamber.scan(hooks={"turn": failing_at(3, chamber.turn)}, **options)
    assert not chamber.held.any()
    with pytest.raises(InputError, match="differs from this one in its angles"):
        chamber.scan(resume=True, patterns=patterns, angles_deg="0:50:10")
    with pytest.raises(InputError, match="differs from this one in its patterns"):
        chamber.scan(resume=True, patterns=patterns[::-1], angles_deg="0:40:10")
    with pytest.raises(DeviceError, match="receiver callback failed"):
        chamber.scan(resume=True, hooks={"receiver": failing_at(5, chamber.receive)}, **options)
    done = chamber.scan(resume=True, hooks={"progress": lambda *at: seen.append(at)}, **options)
    assert [azimuth for azimuth, _ in chamber.turns] == [0, 10, 20, 30, 30, 40]
    assert len(chamber.taken) == len(set(chamber.taken)) == 15
    assert seen == [("scan", count, 15) for count in range(10, 16)]
    expected = np.transpose([chamber.field(patterns, azimuth) for azimuth in range(0, 41, 10)])
    assert done.readings[:, 0, 0, :, 0] == pytest.approx(expected)


@pytest.mark.parametrize("comes_back", [True, False])
@pytest.mark.parametrize("last_reading", [2, 3])
def test_the_reading_before_a_controllers_fault_is_taken_again(tmp_path, comes_back, last_reading):
    chamber, patterns = Chamber(tmp_path), random_patterns(3)

    def receive(*where):
        if len(chamber.taken) == last_reading - 1:
            chamber.held = 0 * chamber.held
        return chamber.receive(*where)

    class Controller:
        capabilities, faults = chamber.hooks.surface.capabilities, 0

        def hold(self, states):
            if len(chamber.taken) == last_reading and not (comes_back and self.faults):
                self.faults += 1
                raise RestartError("it restarted") if comes_back else DeviceError("no reply")
            chamber.hold(states)

        def make_safe(self):
            self.hold(np.zeros(16, int))

    bench = replace(app.loop.load_bench(chamber.path), surface=Controller())
    with pytest.raises(DeviceError):
        app.scan(bench, tmp_path / "scan", patterns=patterns, hooks=app.Hooks(receiver=receive))
    done = chamber.scan(patterns=patterns, resume=True)
    assert done.readings.ravel() == pytest.approx(chamber.field(patterns))
    assert len(chamber.taken) == 4


def test_a_moved_probe_visits_each_user_at_each_angle(tmp_path):
    chamber, visits = Chamber(tmp_path, users=[{"name": "door"}, {"name": "window"}]), []

    def receive(_, frequency_hz):
        return chamber.receive({"door": "S21", "window": "S31"}[visits[-1]], frequency_hz)

    hooks = {"move": visits.append, "receiver": receive}
    done = chamber.scan(greedy=True, user="window", angles_deg=[0, 10, 20], hooks=hooks)
    assert len(chamber.turns) == 3
    assert visits == ["window", "door", "window", "door", "window"]
    expected = [[chamber.field(done.states[0], a + u) for a in (0, 10, 20)] for u in (0, 30)]
    assert done.readings[0, :, 0, :, 0] == pytest.approx(np.array(expected))


def test_a_long_list_is_reported_whole_in_a_bounded_number_of_figures(tmp_path):
    chamber = Chamber(tmp_path)
    done = chamber.scan(patterns=random_patterns(40), angles_deg="-150:150:50")
    assert np.isnan(done.predicted_db[0, 0]).tolist() == [True] * 2 + [False] * 3 + [True] * 2
    with scan_report(done).figures() as figures:
        drawn = {int(name.split("_")[2]) for name in figures if name.startswith("azimuth_cut")}
        overview = figures["overview_user_0"].axes[0].collections[0].get_array()
    assert drawn == set(done.ranking[:MOST_CUTS])
    assert np.array_equal(overview, done.level_db[:, 0, 0])
    json.dumps(app.summarise_scan(done), allow_nan=False)


def test_the_stored_sample_opens():
    folder = ROOT / "tests" / "data" / "formats" / "scan"
    done = app.load_scan(folder)
    lines = (folder / "scan.csv").read_text().splitlines()
    rows = list(csv.DictReader(line for line in lines if not line.startswith("#")))
    assert done.simulated
    assert done.names == ("beam -20", "beam 20", "greedy")
    assert [float(row["user 0_db"]) for row in rows] == pytest.approx(
        done.level_db[:, 0, 0].T.ravel()
    )
    assert app.summarise_scan(done)["cuts"][1]["peak_deg"] == pytest.approx(20, abs=6)
    log = read_pattern_log(folder / "scan.csv", layout=LogLayout(where=["azimuth_deg=0"]))
    assert np.array_equal(log.patterns, done.states)
