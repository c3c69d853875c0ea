"""`trtc hold` and `trtc scan` on the simulated bench, through the real drivers."""

import io
import sys
from dataclasses import replace

import numpy as np
import pytest

from tests.app.benches import edit, lab, trtc, trtc_json
from tests.app.scans.chamber import random_patterns
from tests.drivers.vna.rigs import talk
from trtc_hw import DeviceError, InputError, app
from trtc_hw.drivers.turntable import turntable_at
from trtc_hw.sim.physics import World
from trtc_hw.sim.scene import Scene
from trtc_hw.sim.turntable import Turntable


def test_hold_latches_through_the_wiring_and_reads_each_user(tmp_path):
    with lab(tmp_path, (0, 1)) as bench:
        held = trtc_json("hold", bench.path, "0x80F1", "--read")
        assert "".join(map(str, bench.world.states)) == "1000000011110001"
        assert (held["pattern"], held["simulated"], bench.rf_on) == ("0x80F1", True, False)
        read = [
            10 ** (u["level_db"] / 20) * np.exp(1j * np.radians(u["phase_deg"]))
            for u in held["users"]
        ]
        noise = 5 * bench.world.noise_std(-10, 1000)
        assert read == pytest.approx(bench.world.true_readings(bench.world.states), abs=noise)

        edit(bench.path, surface={"wiring": {"order": "column"}}, vna={"resource": None})
        assert "1 1 1 1\n0 0 0 0" in trtc("hold", bench.path, "row:0").stdout
        assert bench.world.states.tolist() == [1, 0, 0, 0] * 4
        assert trtc("hold", bench.path, "0x80F").exit_code == 2
        assert bench.world.states.tolist() == [1, 0, 0, 0] * 4


def test_a_fan_of_beams_on_the_simulated_turntable(tmp_path):
    with lab(tmp_path, (0,), rows=8, columns=8, channel="line_of_sight") as bench:
        arguments = "--beams", "-30,20", "--angles", "-60:60:2.5", "--out", tmp_path / "cut"
        done = trtc_json("scan", bench.path, *arguments)
        assert (bench.rf_on, bench.world.states.any()) == (False, False)
    assert [cut["peak_deg"] for cut in done["cuts"]] == pytest.approx([-30, 20], abs=3)
    assert all(12 < cut["beamwidth_deg"] < 18 and cut["sidelobe_db"] < -7 for cut in done["cuts"])
    page = (tmp_path / "cut" / "report.html").read_text(encoding="utf-8")
    assert "SIMULATED" in page
    assert "beam -30 at user 0, against azimuth" in page
    assert f"<td>{done['cuts'][0]['sidelobe_db']:.1f}</td>" in page


def test_a_triggered_list_is_ranked_and_its_log_is_fitted(tmp_path):
    patterns = random_patterns(40)
    np.save(tmp_path / "list.npy", patterns)
    with lab(tmp_path, (0,), channel="line_of_sight") as bench:
        edit(bench.path, vna={"trigger": "external"})
        arguments = "--patterns", tmp_path / "list.npy", "--leave-best", "--out", tmp_path / "s"
        text = trtc("scan", bench.path, *arguments, "--trace").stdout
        true = bench.world.true_readings(patterns)
        assert bench.world.states.tolist() == patterns[abs(true).argmax()].tolist()
        assert not bench.rf_on
    assert f"The best for user 0 is pattern {abs(true).argmax()}, and is left" in text
    assert "TRIG:SOUR EXT" in (tmp_path / "s" / "trace.jsonl").read_text()
    assert trtc_json("fit", tmp_path / "s" / "scan.csv", "--out", tmp_path / "fit")["simulated"]
    fitted = app.load_result(tmp_path / "fit").calibration
    assert fitted.predict(patterns) == pytest.approx(true, abs=0.05 * abs(true).max())


@pytest.mark.parametrize("receiver", ["fsv", "radio"])
def test_other_receivers_give_the_cut_that_a_vna_gives(tmp_path, receiver):
    scene, scans = Scene(users=1, channel="line_of_sight", user_positions_m=((0, 0, 2),)), []
    options = {"beams_deg": [15], "angles_deg": "-10:40:10", "report": False}
    for name in ("pna", receiver):
        with app.simulated_bench(scene, groups=[0], vna=name) as path:
            scans.append(app.scan(path, tmp_path / name, **options))
            if name == "radio":
                with pytest.raises(InputError, match="only one of this scan and its reference"):
                    app.scan(path, tmp_path / "gain", reference=scans[0], **options)
                louder = replace(scans[1], source_dbm=0.0)
                with pytest.raises(InputError, match="which was 0 dBm"):
                    app.scan(path, tmp_path / "gain", reference=louder, **options)
    by_vna, by_other = (done.level_db - done.level_db.max() for done in scans)
    assert by_other == pytest.approx(by_vna, abs=0.5)


def test_a_spectrum_analyser_is_found_to_read_no_phase_once_it_is_open(tmp_path):
    with lab(tmp_path, (0,)) as bench:
        coded = app.map_codes(
            app.solve_weights(app.calibrate(bench.path, tmp_path / "c")), slots=4, method="pulse"
        )
    with lab(tmp_path, (0,), vna="fsv") as bench:
        talk(bench.served.generator, "FREQ 5.5e9", "POW -10", "OUTP ON")
        edit(bench.path, generator=None, vna={"power_only": None})
        held = trtc_json("hold", bench.path, "all", "--read")
        assert (held["level_kind"], held["users"][0]["phase_deg"]) == ("power", None)
        with pytest.raises(InputError, match="reads power only"):
            app.scan(bench.path, tmp_path / "scan", codes=coded)


def test_rf_is_off_while_a_person_turns_the_panel(tmp_path, monkeypatch, capsys):
    with lab(tmp_path, (0,)) as bench:
        edit(bench.path, positioner={"move": "prompt"})
        rf_at_prompts = []

        class Person(io.StringIO):
            def readline(self):
                rf_at_prompts.append(bench.rf_on)
                return super().readline()

        options = {"patterns": "all", "angles_deg": [-10, 0, 10], "report": False}
        monkeypatch.setattr(sys, "stdin", Person("\n\n"))
        with pytest.raises(
            DeviceError, match="nobody confirmed that the positioner is at azimuth 10"
        ):
            app.scan(bench.path, tmp_path / "scan", **options)
        monkeypatch.setattr(sys, "stdin", Person("\n"))
        done = app.scan(bench.path, tmp_path / "scan", resume=True, **options)
        true = bench.world.true_readings(np.ones(16, int))[0]
        assert done.readings.ravel() == pytest.approx(
            true, abs=5 * bench.world.noise_std(-10, 1000)
        )
    assert rf_at_prompts == [False] * 4
    assert "RF is off. Turn the positioner to azimuth -10 and" in capsys.readouterr().err


def test_a_positioner_that_raises_is_a_device_fault_with_advice_to_resume(tmp_path):
    (tmp_path / "lab.py").write_text("def turn(azimuth_deg, elevation_deg):\n    1 / azimuth_deg\n")
    with lab(tmp_path, (0,)) as bench:
        edit(bench.path, positioner={"move": "lab.py:turn"})
        done = trtc(
            "scan", bench.path, "--patterns", "all", "--angles", "-5,0", "--out", tmp_path / "s"
        )
        assert (done.exit_code, bench.rf_on, bench.world.states.any()) == (3, False, False)
    assert "ZeroDivisionError" in done.stderr
    assert "--resume" in done.stderr


def test_the_turntable_turns_every_user_together():
    users_m = (1.0, 0.5, 3.0), (-2.0, 0.0, 4.0)
    scene = Scene(users=2, user_positions_m=users_m, channel="line_of_sight")
    world = World(scene)
    table = Turntable(world.turn)
    assert table.receive(b"TURN 30.0 -") == []
    assert [reply.data for reply in table.receive(b"10.0\nTURN left\n")] == [b"OK\n", b"ERR\n"]
    first, second = world.user_positions_m
    assert first / np.linalg.norm(users_m[0]) == pytest.approx([0.4924, -0.1736, 0.8529], abs=1e-4)
    assert first @ second == pytest.approx(np.dot(*users_m))
    there = Scene(users=2, user_positions_m=(tuple(first), tuple(second)), channel="line_of_sight")
    assert world.channels == pytest.approx(World(there).channels)


def test_a_turntable_that_has_gone_is_a_device_fault(tmp_path):
    with lab(tmp_path, (0,)) as bench:
        turn = turntable_at(bench.served.turntable)
        with pytest.raises(DeviceError, match="ERR"):
            turn(0, 100)
    with pytest.raises(DeviceError, match="cannot reach the turntable"):
        turn(0, 0)
    with pytest.raises(InputError, match="host:port"):
        turntable_at("socket://nowhere")
