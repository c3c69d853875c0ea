"""A transfer that is stopped loses nothing, and `resume` sends only what is missing."""

import json
import threading

import numpy as np
import pytest

from tests.app.benches import ROOT, edit, interrupt, trtc, trtc_json
from tests.app.radios import by_callback, lab, noise_like, received
from trtc_hw import DeviceError, InputError, app
from trtc_hw.app.transfer.packet_log import read_packet_log
from trtc_hw.drivers.surface.framed import FramedSurface
from trtc_hw.drivers.trace import read_trace

FILES = np.random.default_rng(0).bytes(40), np.random.default_rng(1).bytes(500)
SAMPLE = ROOT / "tests" / "data" / "formats" / "packets_1.jsonl"


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    folder = tmp_path_factory.mktemp("calibration")
    with lab(folder, board="mega") as bench:
        return app.calibrate(bench.path, folder / "calibration")


@pytest.fixture
def mega(tmp_path):
    with lab(tmp_path, board="mega") as bench:
        yield bench


def send(bench, result, files=FILES, **options):
    options = {"constellation": "qpsk", "slots": 8, "step": False, "report": False} | options
    return app.send(bench.path, result, files, bench.path.parent / "out", **options)


def fail():
    raise OSError("the radio has gone")


@pytest.mark.parametrize(("stop", "error"), [(fail, DeviceError), (interrupt, KeyboardInterrupt)])
def test_a_stop_keeps_whole_files_and_a_resume_sends_the_rest(mega, result, tmp_path, stop, error):
    out = tmp_path / "out"
    calls = by_callback(mega, lambda user, x: stop() if calls.count(1) == 1 + 9 else x)
    with pytest.raises(error) as caught:
        send(mega, result, report=error is DeviceError)
    assert "--resume" in caught.value.__notes__[-1]
    assert mega.served.surface.mode == "safe" and not mega.rf_on
    assert received(out) == {"user_0.bin": FILES[0]}
    assert (out / "report.html").exists() == (error is DeviceError)
    short = json.loads((out / "run.json").read_text())["summary"]["users"][1]
    assert f"when it had 8 of {short['packets']} packets" in short["problem"]

    with pytest.raises(InputError, match="other files"):
        send(mega, result, (FILES[0], FILES[1][::-1]), resume=True)
    with (out / "packets.jsonl").open("a") as log:
        log.write('{"user": "user_1", "pack')  # as a kill may leave it
    calls = by_callback(mega)
    transfer = send(mega, result, resume=True)
    assert received(out) == {"user_0.bin": FILES[0], "user_1.bin": FILES[1]}
    assert (transfer.complete, transfer.bursts) == (True, len(short["missing_packets"]))
    assert 0 not in calls
    assert transfer.delivered_bits == 8 * (500 - 8 * transfer.formats[1].payload_bytes)
    assert {path.name for path in out.glob("captures/user_1*data")} == {
        "user_1.sigmf-data",
        "user_1-2.sigmf-data",
    }
    assert not (out / "packets.jsonl").exists()
    with pytest.raises(InputError, match="nothing to resume"):
        send(mega, result, resume=True)


def test_a_transfer_that_gave_up_resumes_on_a_noisier_link(mega, result, tmp_path):
    def fading(user, samples):
        return noise_like(samples) if user == 1 and calls.count(1) > 1 + 5 else samples

    calls = by_callback(mega, fading)
    first = send(mega, result, tries=2, record=False)
    assert not first.complete and calls.count(1) <= 1 + 5 + 3
    by_callback(mega, lambda user, x: x + 1.5 * x.std() * noise_like(x))
    again = send(mega, result, record=False, resume=True)
    assert received(tmp_path / "out")["user_1.bin"] == FILES[1]
    assert again.formats[1].payload_bytes == first.formats[1].payload_bytes
    assert again.formats[1].symbol_s > first.formats[1].symbol_s


def test_a_kept_packet_that_is_wrong_is_sent_again(mega, result, tmp_path):
    calls = by_callback(mega, lambda user, x: fail() if calls.count(1) == 1 + 4 else x)
    with pytest.raises(DeviceError):
        send(mega, result, record=False)
    log = tmp_path / "out" / "packets.jsonl"
    log.write_text(log.read_text().replace('{"1": ', '{"5": '))
    assert 5 in read_packet_log(log).payloads["user_1"]
    by_callback(mega)
    assert send(mega, result, record=False, resume=True).complete
    assert received(tmp_path / "out")["user_1.bin"] == FILES[1]


def test_a_recording_that_cannot_be_written_ends_only_the_recording(mega, result, tmp_path):
    def blocking(user, samples):
        (tmp_path / "out" / "captures").touch()
        return samples

    by_callback(mega, blocking)
    transfer = send(mega, result, (b"a", b"b"))
    assert transfer.complete
    assert sum("recording was ended early" in note for note in transfer.notes) == 2


def test_a_pico_is_given_the_next_burst_while_all_users_listen(result, tmp_path, monkeypatch):
    both, staged, stage_ahead = threading.Barrier(2, timeout=60), [], FramedSurface.stage_ahead

    def noting(surface, *arguments):
        stage_ahead(surface, *arguments)
        staged.append((bench.served.surface.mode, len(bench.served.surface._staged)))

    monkeypatch.setattr(FramedSurface, "stage_ahead", noting)
    files = bytes(4500), b"b" * 4500
    with lab(tmp_path, board="pico") as bench:
        calls = by_callback(bench, lambda user, x: (len(calls) > 4 or both.wait(), x)[1])
        edit(bench.path, capture={"concurrent": True})
        transfer = send(bench, result, files, record=False, trace=True)
    assert transfer.complete
    assert staged
    assert all(mode == "play" and size > 0 for mode, size in staged)
    # Each sequence crosses the wire once, at two bytes a symbol.
    events = read_trace(tmp_path / "out" / "trace.jsonl")
    sent = [each.data for each in events if (each.device, each.event) == ("surface", "sent")]
    symbols = transfer.air_time_s / transfer.formats[0].symbol_s
    assert 2 * symbols < sum(map(len, sent)) < 2 * symbols + 7000


def test_a_mega_gets_no_bytes_while_it_is_heard(mega, result, monkeypatch):
    monkeypatch.setattr(FramedSurface, "stage_ahead", lambda *_: pytest.fail("its latches jitter"))
    assert send(mega, result, (bytes(90), b""), record=False).bursts > 1


def test_resume_needs_a_folder(mega, tmp_path):
    done = trtc("send", mega.path, tmp_path, tmp_path, tmp_path, "--resume")
    assert (done.exit_code, "needs --out" in done.output) == (2, True)


def test_the_stored_log_opens():
    log = read_packet_log(SAMPLE)
    assert (len(log.digests), log.payloads) == (1, {"user_0": {0: b"trtc", 2: b"file"}})
    assert trtc_json("inspect", SAMPLE)["packets"] == {"user_0": 2}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"format_version": 1', '"format_version": 2', "version 2"),
        ('"2"', '"-2"', "line 3"),
        ("dHJ0Yw==", "dHJ0Yw=", "line 2"),
        ("trtc-packets", "other", "line 1"),
    ],
)
def test_a_bad_log_is_refused_by_line(tmp_path, old, new, message):
    (tmp_path / "log").write_text(SAMPLE.read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        read_packet_log(tmp_path / "log")
