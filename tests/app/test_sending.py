"""`trtc send` and `trtc receive`, on simulated benches."""

import base64
import json
import shutil
import threading
import tomllib
from contextlib import contextmanager

import numpy as np
import pytest
import zmq
from sigmf.sigmffile import fromfile

from tests.app.benches import ROOT, edit, interrupt, trtc, trtc_json, write_toml
from tests.app.radios import by_callback, lab, noise_like, received
from tests.mapping.scenes import most_switchings, shortest_dwell
from trtc_hw import DeviceError, InputError, app
from trtc_hw.app.demonstration import pictures
from trtc_hw.drivers.capture.zeromq import read_stream
from trtc_hw.drivers.surface.framed import FramedSurface

FILES = pictures()[0], bytes(90)
SAMPLE = ROOT / "tests" / "data" / "samples" / "recording"


def is_safe(bench):
    return bench.served.surface.mode == "safe" and not bench.rf_on


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    with lab(folder, board="mega") as bench:
        edit(bench.path, codes={"constellation": "8psk", "refine_rounds": 0})
        return app.run(bench.path, folder / "run", report=False)


@pytest.fixture
def mega(tmp_path):
    with lab(tmp_path, board="mega") as bench:
        yield bench


def send(bench, result, files=FILES, **options):
    out = bench.path.parent / "out"
    options = {"report": False, "constellation": "8psk"} | options  # choosing takes seconds
    return app.send(bench.path, result, files, out, **options), out


def test_a_mega_sends_two_files_and_a_recording_alone_gives_one_back(mega, result, tmp_path):
    app.save_result(tmp_path / "result.npz", result)
    paths = [tmp_path / "a", tmp_path / "b"]
    for path, content in zip(paths, FILES, strict=True):
        path.write_bytes(content)
    out = tmp_path / "out"
    facts = trtc_json(
        "send", mega.path, tmp_path / "result.npz", *paths, "--out", out, "--constellation", "8psk"
    )
    assert received(out) == {"user_0.bin": FILES[0], "user_1.bin": FILES[1]}
    assert is_safe(mega)
    symbol_s = facts["slot_s"] * facts["slots"]
    bits = 8 * sum(map(len, FILES))
    assert facts["goodput_bit_s"] == pytest.approx(bits / (facts["bursts"] * 256 * symbol_s))
    # Two users in turn each listen to over two loops, although the simulation takes less time.
    assert facts["wall_goodput_bit_s"] < facts["goodput_bit_s"] / 2
    for user in facts["users"]:
        assert user["stepped_sinr_db"] == pytest.approx(user["predicted_sinr_db"], abs=0.5)
        assert user["live_sinr_db"] == pytest.approx(user["stepped_sinr_db"], abs=1)
    page = (out / "report.html").read_text(encoding="utf-8")
    assert "SIMULATED" in page
    assert page.count(base64.b64encode(FILES[0]).decode()) == page.count("<figcaption>As ") == 1
    assert f"{facts['users'][0]['live_sinr_db']:.1f}" in page

    recording = out / "captures" / "user_0.sigmf-meta"
    fromfile(recording).validate()
    assert app.receive(recording, tmp_path / "there", report=False).simulated
    assert (tmp_path / "there" / "received.bin").read_bytes() == FILES[0]

    data = recording.with_suffix(".sigmf-data")
    data.write_bytes(data.read_bytes()[: data.stat().st_size // facts["bursts"] + 1003])
    done = trtc("receive", recording, "--out", tmp_path / "cut")
    assert done.exit_code == 3
    assert f"packets 1-{facts['bursts'] - 1} of {facts['bursts']} are missing" in done.output
    assert not (tmp_path / "cut" / "received.bin").exists()


def test_a_larger_board_gets_longer_bursts_and_a_stepped_sinr_of_its_own_frames(result, tmp_path):
    files = FILES[0] * 4, b""
    with lab(tmp_path, board="pico") as bench:
        edit(bench.path, vna={"trigger": "external"})
        transfer, out = send(bench, result, files, constellation="64qam", record=False)
    assert received(out) == {"user_0.bin": files[0], "user_1.bin": b""}
    assert transfer.bursts < transfer.users[0].reception.packet_count / 2
    assert not (out / "captures").exists()
    for user in transfer.users:
        assert 10 * np.log10(user.live_sinr / user.stepped_sinr) == pytest.approx(0, abs=1)


def test_a_mega_with_256_lines_gets_fewer_slots(tmp_path):
    with lab(tmp_path, side=16, board="mega") as bench:
        calibrated = app.calibrate(bench.path, tmp_path / "calibration")
        transfer, out = send(bench, calibrated, (b"one", b"two"), constellation=None, step=False)
        frames, slots, _ = bench.served.surface.table.shape
    assert received(out) == {"user_0.bin": b"one", "user_1.bin": b"two"}
    assert 4 <= frames <= 96 // slots
    assert transfer.users[0].stepped_sinr is None


def test_a_lost_burst_is_sent_again(mega, result):
    calls = by_callback(mega, lambda user, x: noise_like(x) if len(calls) in (3, 5) else x)
    transfer, out = send(mega, result, constellation="bpsk")  # so that no other packet is lost
    assert received(out) == {"user_0.bin": FILES[0], "user_1.bin": FILES[1]}
    assert transfer.bursts == transfer.users[0].reception.packet_count + 2


def test_a_user_out_of_reach_gets_no_file_after_a_bounded_number_of_tries(mega, result):
    calls = by_callback(mega, lambda user, x: noise_like(x) if user == 1 else x)
    transfer, out = send(mega, result, tries=3)
    assert received(out) == {"user_0.bin": FILES[0]}
    assert calls.count(1) == 2 + 3  # the test burst, and then the first packet
    assert not transfer.complete
    assert transfer.users[1].problem.startswith("packets 0-")
    assert "out of reach" in transfer.users[1].problem
    assert transfer.delivered_bits == 8 * len(FILES[0])


def test_a_noisier_radio_than_predicted_gets_a_lower_rate(mega, result):
    def noisier(user, samples):
        return samples + 1.5 * samples.std() * noise_like(samples) * (user == 0)

    by_callback(mega, noisier)
    transfer, out = send(mega, result, (FILES[0][:40], b""), constellation=None, step=False)
    assert received(out) == {"user_0.bin": FILES[0][:40], "user_1.bin": b""}
    user, air = transfer.users[0], transfer.formats[0]
    assert user.live_sinr < user.predicted_sinr / 1.5
    assert air.bits_per_symbol * air.code_rate < np.log2(1 + user.live_sinr) < 4
    assert "planned again" in transfer.notes[0]


def test_the_code_rate_follows_the_live_sinr_of_the_groups_weakest_user(tmp_path):
    def transfer_with(bench, calibrated, noise):
        by_callback(bench, lambda user, x: x + noise * x.std() * noise_like(x) * (user == 0))
        transfer, out = send(bench, calibrated, [file], constellation="64qam", slots=8, step=False)
        assert received(out) == {"user_0.bin": file, "user_1.bin": file}
        shutil.rmtree(out)
        return transfer

    file = bytes(1500)
    with lab(tmp_path, groups=(0, 0), board="mega") as bench:
        edit(bench.path, codes={"slot_s": 200e-6, "slots": 8})
        calibrated = app.calibrate(bench.path, tmp_path / "calibration")
        quiet, noisy = (transfer_with(bench, calibrated, noise) for noise in (0, 0.4))
    assert noisy.users[0].live_sinr < 0.8 * quiet.users[0].live_sinr < quiet.users[1].live_sinr
    assert noisy.formats[0].code_rate < 0.95 * quiet.formats[0].code_rate


def test_a_user_predicted_to_be_out_of_reach_does_not_starve_its_group(tmp_path):
    with lab(tmp_path, groups=(0, 0, 1), board="mega") as bench:
        users = tomllib.loads(bench.path.read_text())["users"]
        edit(bench.path, users=[users[0], users[1] | {"noise_dbm": -20}, users[2]])
        by_callback(bench, lambda user, x: noise_like(x) if user == 1 else x)
        calibrated = app.calibrate(bench.path, tmp_path / "calibration")
        _, out = send(bench, calibrated, (b"a", b"b"), constellation="qpsk", step=False, tries=2)
    assert received(out) == {"user_0.bin": b"a", "user_2.bin": b"b"}


def test_a_moved_antenna_is_at_each_user_when_it_listens(mega, result):
    places = []
    by_callback(mega, lambda user, x: x if places[-1] == f"user {user}" else noise_like(x))
    transfer, _ = send(mega, result, (b"a", b"b"), hooks=app.Hooks(move=places.append))
    assert transfer.complete
    assert places == ["user 0", "user 1"] * 2


def test_a_vnas_time_sweep_serves_as_the_radio(mega, result):
    edit(mega.path, capture={"zeromq": None, "vna": True, "sample_rate_hz": 30e3})
    _, out = send(mega, result, (b"a", b"b"))
    assert received(out) == {"user_0.bin": b"a", "user_1.bin": b"b"}


def test_with_no_capture_it_transmits_for_a_second_computer(mega, result, tmp_path, monkeypatch):
    heard = []

    def record(seconds):
        heard.append(mega.served.radio.stream(1, 80e3)(int(seconds * 80e3)))

    monkeypatch.setattr("trtc_hw.app.transfer.bursts.sleep", record)
    table = tomllib.loads(mega.path.read_text())
    write_toml(mega.path, {key: value for key, value in table.items() if key != "capture"})
    transfer, out = send(mega, result)
    assert (transfer.users, transfer.goodput_bit_s, received(out)) == ((), None, {})
    assert is_safe(mega)

    samples = np.concatenate(heard).view(np.float32)
    np.rint(samples * 30000 / abs(samples).max()).astype("<i2").tofile(tmp_path / "sdr.sigmf-data")
    facts = {"core:datatype": "ci16_le", "core:sample_rate": 80e3, "core:version": "1.0.0"}
    meta = tmp_path / "sdr.sigmf-meta"
    meta.write_text(json.dumps({"global": facts, "captures": [], "annotations": []}))
    with pytest.raises(InputError, match="--settings"):
        app.receive(meta, tmp_path / "there")
    with pytest.raises(InputError, match="--group"):
        app.receive(meta, tmp_path / "there", settings=out / "air.json")
    app.receive(meta, tmp_path / "there", settings=out / "air.json", group=1, report=False)
    assert (tmp_path / "there" / "received.bin").read_bytes() == FILES[1]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda samples: 1 / 0, "capture callback failed"),
        (lambda samples: samples.real, "not one row of complex samples"),
        (lambda samples: None, "gave None"),
        (lambda samples: samples * np.nan, "NaN"),
    ],
)
def test_a_faulty_capture_is_named_and_leaves_the_bench_safe(mega, result, spoil, message):
    by_callback(mega, lambda user, samples: spoil(samples))
    with pytest.raises(DeviceError, match=message):
        send(mega, result)
    assert is_safe(mega)


def test_an_interrupt_leaves_the_bench_safe_and_the_recording_readable(mega, result, tmp_path):
    calls = by_callback(mega, lambda user, x: interrupt() if len(calls) == 2 + 4 else x)
    with pytest.raises(KeyboardInterrupt):
        send(mega, result, (bytes(900), bytes(900)), constellation="bpsk", slots=8)
    assert is_safe(mega)
    assert received(tmp_path / "out") == {}
    recording = tmp_path / "out" / "captures" / "user_0.sigmf-data"
    (user,) = app.receive(recording, tmp_path / "there", report=False).users
    assert sorted(user.reception.payloads) == [0, 1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constellation": "1024qam"}, "unknown constellation"),
        ({"constellation": "qpsk,qpsk,qpsk"}, "2 groups"),
        ({"constellation": "16qam", "slots": 16}, "holds 96 frames of 16 slots"),
    ],
)
def test_refused_options_leave_the_codes_playing(mega, result, options, message):
    app.apply(mega.path, result)
    with pytest.raises(InputError, match=message):
        send(mega, result, **options)
    assert mega.served.surface.mode == "play"


@pytest.mark.parametrize(
    ("command", "tables", "message"),
    [
        ("run", {"codes": {"slot_s": 0.04}}, "longest slot of .* is 0.032768 s"),
        ("measure", {"codes": {"slot_s": 0.04}}, "longest slot"),
        ("send", {"codes": {"slot_s": 0.04}}, "longest slot"),
        ("run", {"codes": {"min_dwell_slots": 9}}, "switch twice in a period of 16 slots"),
        ("send", {"codes": {"min_dwell_slots": 9}}, "switch twice in a period of 16 slots"),
        ("send", {"vna": {"dialect": "other"}}, "unknown VNA dialect"),
        ("send", {"codes": {"slot_s": 4e-5}}, "give 1.9 in a slot"),
        (
            "run",
            {"vna": {"trigger": "external", "trigger_period_s": 1e-4}, "surface": {"settle_s": 1}},
            "no time for a point",
        ),
    ],
)
def test_refused_bench_keys_leave_the_codes_playing(mega, result, command, tables, message):
    app.apply(mega.path, result)
    arguments = {"run": (), "measure": (result,), "send": (result, FILES)}[command]
    with pytest.raises(InputError, match=message):
        getattr(app, command)(edit(mega.path, **tables), *arguments, mega.path.parent / "out")
    assert mega.served.surface.mode == "play"


def test_diode_limits_that_the_bench_file_gained_after_the_run_are_kept(mega, result, monkeypatch):
    tables, upload = [], FramedSurface.upload
    monkeypatch.setattr(FramedSurface, "upload", lambda *a: tables.append(a[1]) or upload(*a))
    assert most_switchings(result.states) > 2 and shortest_dwell(result.states) < 2
    edit(mega.path, codes={"max_switchings": 2, "min_dwell_slots": 2})
    assert send(mega, result, (b"a", b"b"), step=False)[0].complete
    assert most_switchings(np.concatenate(tables)) == 2
    assert shortest_dwell(np.concatenate(tables)) >= 2


def test_files_that_arrived_are_reported_even_if_the_vna_cannot_step(result, tmp_path):
    with lab(tmp_path, board="mega", vna="copper_mountain") as bench:
        edit(bench.path, vna={"trigger": "external"})
        transfer, _ = send(bench, result, (b"a", b"b"), constellation="qpsk")
    assert transfer.complete
    assert any("could not be measured" in note and "triggered" in note for note in transfer.notes)


def test_refusals_name_their_cause(mega, result, tmp_path):
    with pytest.raises(InputError, match=r"2 group.*1 file"):
        send(mega, result, FILES[:1])
    with pytest.raises(InputError, match="cannot read"):
        send(mega, result, [tmp_path / "absent", b""])
    with pytest.raises(InputError, match="Mega 2560 holds 96 frames of 16 slots"):
        send(mega, result, constellation="16qam", slots=16)
    (tmp_path / "line").mkdir()
    with lab(tmp_path / "line", surface="line") as bench:
        with pytest.raises(InputError, match="has no time modulation"):
            send(bench, result)
        assert not bench.world.states.any()


@pytest.mark.parametrize("settings", [None, SAMPLE.with_name("air.json")])
def test_the_stored_sample_opens(tmp_path, settings):
    assert app.receive(SAMPLE, tmp_path / "out", settings=settings, report=False).complete
    assert (tmp_path / "out" / "received.bin").read_bytes() == b"trtc"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"format_version": 1', '"format_version": 2', "version 2"),
        ("ci8", "xi8", "xi8"),
        ('"core:sample_rate"', '"core:other"', "core:sample_rate"),
        ('"packet_bytes": 25', '"packet_bytes": 2500', "packet_bytes"),
        ("17000.0", '"17k"', "core:sample_rate"),
        ("{", "[", "not a readable SigMF"),
    ],
)
def test_a_bad_recording_is_refused_by_name(tmp_path, old, new, message):
    shutil.copy(SAMPLE.with_suffix(".sigmf-data"), tmp_path / "bad.sigmf-data")
    text = SAMPLE.with_suffix(".sigmf-meta").read_text()
    (tmp_path / "bad.sigmf-meta").write_text(text.replace(old, new), encoding="utf-16")
    with pytest.raises(InputError, match=message):
        app.receive(tmp_path / "bad.sigmf-meta", tmp_path / "out")


@contextmanager
def publisher(messages):
    with zmq.Context() as context, context.socket(zmq.XPUB) as stream:
        port = stream.bind_to_random_port("tcp://127.0.0.1")
        thread = threading.Thread(target=lambda: (stream.recv(), *map(stream.send, messages)))
        thread.start()
        try:
            yield f"tcp://127.0.0.1:{port}"
        finally:
            thread.join()


def test_a_stream_is_read_across_messages_and_its_faults_are_named():
    samples = np.arange(20, dtype=np.complex64)
    with publisher([part.tobytes() for part in np.split(samples, [3, 4, 11])]) as address:
        assert read_stream(address, 10, skip=5).tolist() == list(range(5, 15))
    with publisher([bytes(16)]) as address, pytest.raises(DeviceError, match="after 2 of 10"):
        read_stream(address, 10, timeout_s=0.5)
    with publisher([bytes(13)]) as address, pytest.raises(DeviceError, match="Pass Tags"):
        read_stream(address, 10)
    with pytest.raises(InputError, match="not a ZeroMQ address"):
        read_stream("5555", 10)
