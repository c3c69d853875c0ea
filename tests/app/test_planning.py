"""`send` plans by the clock, keeps what was set, and acts on what its test bursts show."""

import json
import shutil
from contextlib import contextmanager
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from tests.app.benches import Lab, edit, trtc, trtc_json
from tests.app.radios import by_callback, lab, noise_like, received
from trtc_hw import InputError, app
from trtc_hw.app.results.summary import describe_bit_rate, summarise
from trtc_hw.app.simulation import simulated_bench_text
from trtc_hw.app.transfer import probing
from trtc_hw.app.transfer.packet_log import PacketLog, digests_of, write_packet_log
from trtc_hw.sim.bench import serve_bench
from trtc_hw.sim.impairments import PRESETS
from trtc_hw.sim.physics import World
from trtc_hw.sim.scene import Scene

FILE = np.random.default_rng(0).bytes(3000)


@pytest.fixture(scope="module")
def mega(tmp_path_factory):
    """The text of a bench file whose devices have gone, and its calibration."""
    folder = tmp_path_factory.mktemp("mega")
    with lab(folder, board="mega") as bench:
        return bench.path.read_text(), app.calibrate(bench.path, folder / "calibration")


def planned(mega, tmp_path, files=(FILE, FILE), options=None, **tables):
    (path := tmp_path / "bench.toml").write_text(mega[0])
    return app.plan_send(edit(path, **tables), mega[1], files, tmp_path / "out", **options or {})


@contextmanager
def one_user(folder, scene=None, vna="pna", **served):
    """On a Pico, with its calibration."""
    world = World(scene or Scene(users=1))
    with serve_bench(world, vna=vna, board="pico", **served) as devices:
        (path := folder / "bench.toml").write_text(
            simulated_bench_text(world, devices, [0], "trtc", vna)
        )
        edit(path, surface={"settle_s": 0.001 * bool(world.scene.settling_s), "baud": 3_000_000})
        edit(path, capture={"latency_s": 0})
        yield Lab(path, world, devices), app.calibrate(path, folder / "calibration")


def send(bench, result, files, **options):
    options = {"record": False, "report": False, "step": False} | options
    return app.send(bench.path, result, files, bench.path.parent / "out", **options)


def test_a_dry_run_opens_nothing_and_writes_nothing(mega, tmp_path):
    (path := tmp_path / "bench.toml").write_text(mega[0])
    edit(path, capture={"zeromq": None, "callback": "absent.py:capture"})
    app.save_result(tmp_path / "result.npz", mega[1])
    (tmp_path / "a").write_bytes(FILE)
    words = path, tmp_path / "result.npz", tmp_path / "a", tmp_path / "a", "--out", tmp_path / "out"
    facts = trtc_json("send", *words, "--dry-run", "--slots", 4, "--constellation", "qpsk")
    packets = -(-(len(FILE) + 12) // facts["groups"][0]["payload_bytes"])
    air_time_s = packets * facts["packet_symbols"] * 4 * facts["slot_s"]
    assert facts["goodput_bit_s"] == pytest.approx(16 * len(FILE) / air_time_s)
    # Two users listen in turn to at least a loop, and two bytes a symbol go at 115,200 baud.
    wire_s = packets * facts["packet_symbols"] * 20 / 115_200
    assert facts["wall_time_s"] > 2 * air_time_s + wire_s
    assert not (tmp_path / "out").exists()


def test_what_the_user_has_set_is_kept_and_an_option_comes_first(mega, tmp_path):
    codes = {"slots": 6, "slot_s": 150e-6, "constellation": "8psk"}
    plan = planned(mega, tmp_path, codes=codes)
    assert (plan["slots"], plan["slot_s"], plan["groups"][1]["constellation"]) == (
        6,
        150e-6,
        "8psk",
    )
    plan = planned(mega, tmp_path, options={"slots": 4, "constellation": "qpsk"}, codes=codes)
    assert (plan["slots"], plan["slot_s"], plan["groups"][1]["constellation"]) == (
        4,
        150e-6,
        "qpsk",
    )


def test_the_longer_file_gets_the_bits_and_no_set_choice_is_much_quicker(mega, tmp_path):
    files = FILE, FILE[:300]
    free = planned(mega, tmp_path, files)
    assert free["groups"][0]["payload_bytes"] > 3 * free["groups"][1]["payload_bytes"]
    for options in {"slots": 16, "constellation": "qpsk"}, {"slots": 3, "constellation": "16qam"}:
        assert free["wall_time_s"] < planned(mega, tmp_path, files, options)["wall_time_s"]


def test_what_cannot_fit_is_refused_before_any_device_is_opened(mega, tmp_path, monkeypatch):
    (path := tmp_path / "bench.toml").write_text(mega[0])  # Opening would be a `DeviceError`.
    options = {"constellation": "qpsk", "slots": 8}
    with pytest.raises(InputError, match="65,535 air packets carry only"):
        app.send(path, mega[1], [bytes(5_000_000), b""], tmp_path / "out", **options)
    with pytest.raises(InputError, match="holds 96 frames") as caught:
        app.send(path, mega[1], [FILE, FILE], tmp_path / "out", constellation="16qam", slots=16)
    assert "trtc map --board" in caught.value.__notes__[0]
    monkeypatch.setattr(shutil, "disk_usage", lambda place: SimpleNamespace(free=50_000))
    with pytest.raises(InputError, match=r"only 0\.1 MB free: use --no-record"):
        app.send(path, mega[1], [FILE, FILE], tmp_path / "out", **options)
    assert (
        app.plan_send(path, mega[1], [FILE, FILE], record=False, **options)["disk_bytes"] < 50_000
    )
    assert not (tmp_path / "out").exists()


def test_the_plan_comes_before_rf_and_foretells_the_transfer(tmp_path):
    with one_user(tmp_path) as (bench, result):
        plans = []
        transfer = send(
            bench, result, [FILE], record=True, announce=lambda x: plans.append((x, bench.rf_on))
        )
    plan, rf_was_on = plans[0]
    assert transfer.complete and not rf_was_on
    assert plan["goodput_bit_s"] == pytest.approx(transfer.goodput_bit_s, rel=0.2)
    written = sum(path.stat().st_size for path in (tmp_path / "out").glob("*/*"))
    assert plan["disk_bytes"] == pytest.approx(written, rel=0.3)


def test_slow_diodes_are_named_and_get_longer_slots_with_rf_off_meanwhile(tmp_path, monkeypatch):
    rf, plan_transfer = [], probing.plan_transfer
    monkeypatch.setattr(
        probing, "plan_transfer", lambda *all: rf.append(bench.rf_on) or plan_transfer(*all)
    )
    scene = Scene(users=1, settling_s=10e-6)
    with one_user(tmp_path, scene, sample_rate_hz=2e6, link_noise_dbm=-100) as (bench, result):
        result = app.solve_weights(result, noise_dbm=-100)
        before = app.plan_send(bench.path, result, [FILE * 5])
        transfer = send(bench, result, [FILE * 5])
    assert transfer.complete and rf and not any(rf)
    assert transfer.formats[0].symbol_s > 1.5 * before["slots"] * before["slot_s"]
    assert "diodes are too slow" in transfer.notes[0]


@pytest.mark.parametrize("noise_dbm", [-100, -50])
def test_a_wrong_noise_dbm_is_corrected_either_way(tmp_path, noise_dbm):
    with one_user(tmp_path, sample_rate_hz=500e3) as (bench, result):
        best = app.plan_send(bench.path, result, [FILE])
        plans = []
        wrong = app.solve_weights(result, noise_dbm=noise_dbm)
        assert send(bench, wrong, [FILE], announce=plans.append).complete
    assert plans[-1]["wall_time_s"] < 1.4 * best["wall_time_s"]


@pytest.mark.parametrize("slot_s", [None, 2e-3])
def test_wander_gets_shorter_symbols_or_else_is_named_with_its_cure(tmp_path, slot_s):
    radio = replace(PRESETS["ideal"], white_fm=1e-19)
    with one_user(tmp_path, radio=radio, sample_rate_hz=20e3, noise_dbm_per_hz=-98) as both:
        bench, result = both
        edit(bench.path, codes={"slot_s": slot_s})
        wrong = app.solve_weights(result, noise_dbm=-54)  # which asks for long symbols
        before = app.plan_send(bench.path, wrong, [b"a" * 99])
        transfer = send(bench, wrong, [b"a" * 99])
    if slot_s is None:
        assert transfer.complete
        assert transfer.formats[0].symbol_s < before["slots"] * before["slot_s"] / 2
    else:
        assert "wander" in transfer.users[0].problem and "reference" in transfer.users[0].problem


def test_users_that_changed_places_are_named_and_nothing_stale_is_shown(tmp_path):
    with lab(tmp_path, board="pico") as bench:
        edit(bench.path, vna={"trigger": "external"}, codes={"refine_rounds": 0})
        result = app.run(bench.path, tmp_path / "run", report=False)
        calls = by_callback(bench)
        true_readings = bench.world.true_readings
        world = bench.served.radio._world = SimpleNamespace(**vars(bench.world))
        world.true_readings = lambda patterns: true_readings(patterns)[..., ::-1]
        world.scene, world.states = bench.world.scene, bench.world.states
        transfer = send(bench, result, [b"a", b"b"], constellation="qpsk", slots=16)
    assert received(tmp_path / "out") == {} and len(calls) == 4
    assert "packets of group 1" in transfer.users[0].problem
    assert "since the calibration" in transfer.users[0].problem
    assert transfer.users[0].stepped_sinr is None
    assert transfer.carried_rate < 0.5 * result.carried_rate


def test_silence_is_reported_after_under_a_minute_of_listening(tmp_path):
    with lab(tmp_path, groups=(0, 0, 1, 1), board="mega") as bench:
        result, seconds = app.calibrate(bench.path, tmp_path / "calibration"), []
        by_callback(bench, lambda user, x: seconds.append(x.size / 50e3) or noise_like(x))
        transfer = send(bench, result, [FILE, FILE], constellation="qpsk", slots=4)
    assert sum(seconds) < 45
    assert all("heard none of" in user.problem for user in transfer.users)


def test_a_bench_of_a_generator_and_a_radio_sends_after_its_own_calibration(tmp_path):
    radio = replace(PRESETS["pluto"], swapped=True)
    with one_user(tmp_path, vna="radio", radio=radio, noise_dbm_per_hz=-115) as (bench, result):
        transfer = send(bench, result, [FILE], step=True)
        assert not bench.served.generator.rf_on
    (user,) = transfer.users
    assert received(tmp_path / "out") == {"user_0.bin": FILE}
    assert 10 * np.log10(user.live_sinr / user.predicted_sinr) == pytest.approx(0, abs=3)
    assert user.stepped_sinr > user.live_sinr / 2
    assert any("I and Q swapped" in note for note in transfer.notes)


def test_a_rate_that_the_board_cannot_send_is_a_finding_and_has_no_bit_rate(mega, tmp_path):
    fits, sampled = (app.map_codes(mega[1], constellation=name) for name in ("qpsk", "64qam"))
    assert "bit/s at 625 symbols a second" in describe_bit_rate(summarise(fits))
    assert not any("sample of frames" in finding for finding in summarise(fits)["findings"])
    app.save_result(tmp_path / "result.npz", sampled)
    text = " ".join(trtc("inspect", tmp_path / "result.npz").output.split())
    assert "cannot be sent" in text and "whole table for 6 bits a symbol" in text
    assert "bit/s at" not in text and "this board cannot hold the whole table" in text
    assert json.loads(json.dumps(summarise(sampled)))["table_fits"] is False


@pytest.mark.parametrize(
    ("codes", "least_period_s"), [({"max_switchings": 2}, 1.6e-3), ({"min_dwell_slots": 2}, 0)]
)
def test_diode_limits_last_as_long_as_in_a_run(mega, tmp_path, codes, least_period_s):
    options, capture = {"constellation": "qpsk"}, {"sample_rate_hz": 2e6}
    plan = planned(mega, tmp_path, options=options, codes=codes, capture=capture)
    assert plan["slot_s"] >= 100e-6 and plan["slots"] * plan["slot_s"] >= least_period_s
    assert "Set codes.slot_s" in plan["findings"][0]
    codes = codes | {"slot_s": 50e-6, "slots": 4}
    plan = planned(mega, tmp_path, options=options, codes=codes, capture=capture)
    assert (plan["slot_s"], plan["findings"]) == (50e-6, [])


def test_a_bench_files_setting_that_cannot_be_sent_gives_way_with_a_finding(mega, tmp_path):
    codes = {"constellation": "16qam", "slots": 16}
    plan = planned(mega, tmp_path, codes=codes)
    assert plan["slots"] == 16 and {each["constellation"] for each in plan["groups"]} != {"16qam"}
    assert "asks for 16qam x 16qam" in plan["findings"][0]
    plan = planned(mega, tmp_path, options={"constellation": "16qam"}, codes=codes)
    assert plan["slots"] <= 12 and "asks for 16 slots" in plan["findings"][0]
    with pytest.raises(InputError, match="holds 96 frames of 16 slots"):
        planned(mega, tmp_path, options=codes, codes=codes)


@pytest.mark.parametrize(("latency_s", "later_s"), [(None, 0.03), (None, 0.15), (0.2, 0.03)])
def test_a_streams_default_latency_is_measured_and_a_rise_costs_no_try(
    tmp_path, monkeypatch, latency_s, later_s
):
    dropped_s = []

    def lagging(address, count, skip, timeout_s):
        """The first samples are from before the burst: 0.03 s of them, and later `later_s`."""
        dropped_s.append(skip / 48e3)
        samples = bench.served.radio.stream(0)(count)
        samples[: max(round(48e3 * (0.03 if len(dropped_s) < 4 else later_s)) - skip, 0)] = 0
        return samples

    monkeypatch.setattr("trtc_hw.app.sources.read_stream", lagging)
    with lab(tmp_path, groups=(0,), board="mega", link_noise_dbm=-95) as bench:
        edit(bench.path, capture={"latency_s": latency_s}, codes={"slots": 3, "slot_s": 50e-6})
        result, plans = app.calibrate(bench.path, tmp_path / "calibration"), []
        options = {"constellation": "bpsk", "tries": 1, "announce": plans.append}
        assert send(bench, result, [FILE[:100]], **options).complete
    assert plans[0]["wall_time_s"] > plans[0]["latency_time_s"] == 0.2 * plans[0]["bursts"]
    if latency_s is None:
        assert dropped_s[1] == 0 and 0.06 < dropped_s[2] < 0.15
        assert dropped_s[-1] == (0.2 if later_s > 0.1 else dropped_s[2])
    else:
        assert set(dropped_s) == {0.2}


def test_a_resumed_transfer_finds_constellations_for_the_packets_that_were_begun(mega, tmp_path):
    (path := tmp_path / "bench.toml").write_text(mega[0])
    files, out = [FILE[:60], FILE[:900]], tmp_path / "out"
    held = {"user_0": {0: bytes(12)}, "user_1": {0: bytes(100)}}  # 100 bytes need 32 points
    out.mkdir()
    write_packet_log(out / "packets.jsonl", PacketLog(digests_of(files), held))
    plan = app.plan_send(path, mega[1], files, out, slots=16, resume=True)
    assert [each["payload_bytes"] for each in plan["groups"]] == [12, 100]
