"""Each form of recording, written by hand or by another library, gives back the planted samples."""

import io
import json
import os
import struct
import tarfile
import threading
import tracemalloc
import wave
import zipfile
from pathlib import Path

import numpy as np
import pytest
import sigmf
import zmq
from scipy.io import wavfile
from scipy.signal import resample_poly

from trtc_hw import InputError, app
from trtc_hw.app.transfer.settings import describe_settings, read_formats
from trtc_hw.drivers.capture import sigmf_files, stored
from trtc_hw.drivers.capture.recordings import describe_recording, is_recording, read_recording
from trtc_hw.drivers.capture.zeromq import read_stream

SAMPLES = Path(__file__).parents[2] / "data" / "samples"
PAIRS = np.random.default_rng(0).integers(-128, 128, (100, 2))
PLANTED = (PAIRS[:, 0] + 1j * PAIRS[:, 1]) / 128
CI8 = PAIRS.astype("i1").tobytes()


def metadata(captures=({"sample_start": 0},), **facts):
    def core(table):
        return {f"core:{key}": value for key, value in table.items()}

    facts = {"datatype": "ci8", "sample_rate": 10, "version": "1.2.0"} | facts
    tables = {"global": core(facts), "captures": list(map(core, captures)), "annotations": []}
    return json.dumps(tables).encode()


def pair(folder, data=CI8, name="r.sigmf-data", **facts):
    (folder / name).write_bytes(data)
    (folder / "r.sigmf-meta").write_bytes(metadata(**facts))
    return folder / "r.sigmf-meta"


def archive(path, members):
    if path.suffix == ".zip":
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as zipped:
            for name, content in members.items():
                zipped.writestr(name, content)
        return path
    with tarfile.open(path, "w:" + path.suffix[1:].replace("sigmf", "")) as tar:
        for name, content in members.items():
            item = tarfile.TarInfo(name)
            item.size = len(content)
            tar.addfile(item, io.BytesIO(content))
    return path


def samples_of(path, **options):
    return np.concatenate([each[:] for each in read_recording(path, **options).segments]).tolist()


@pytest.mark.parametrize("order", ["le", "be"])
@pytest.mark.parametrize("kind", ["i8", "u8", "i16", "u16", "i32", "u32", "f32", "f64"])
def test_every_complex_type_is_read_as_the_library_reads_it(tmp_path, kind, order):
    bits = int(kind[1:])
    values = PAIRS / 128 if kind[0] == "f" else (PAIRS + 128 * (kind[0] == "u")) << bits - 8
    data = values.astype(f"{'<>'[order == 'be']}{kind[0]}{bits // 8}").tobytes()
    path = pair(tmp_path, data, datatype=f"c{kind}_{order}")
    assert samples_of(path) == PLANTED.tolist() == sigmf.fromfile(path).read_samples().tolist()


@pytest.mark.parametrize("kind", ["i8", "u16_be", "f32_le", "f64_le"])
def test_real_samples_are_read_as_the_library_reads_them(tmp_path, kind):
    part = sigmf.sigmffile.dtype_info(f"r{kind}")["component_dtype"]
    path = pair(tmp_path, np.abs(PAIRS[:, 0] // 2).astype(part).tobytes(), datatype=f"r{kind}")
    assert samples_of(path) == sigmf.fromfile(path).read_samples().tolist()


def test_real_samples_at_an_intermediate_frequency_give_their_file(tmp_path):
    sent = SAMPLES.parent / "released" / "2" / "transfer"
    samples = np.fromfile(sent / "captures" / "user_0.sigmf-data", "<c8")
    wide = resample_poly(samples - samples.mean(), 4, 1)  # without the DC spike
    real = (wide * np.exp(2j * np.pi * 0.23 * np.arange(wide.size))).real.astype("<f4")
    path = pair(tmp_path, real.tobytes(), datatype="rf32_le", sample_rate=4 * 48000)
    got = app.receive(path, tmp_path / "got", settings=sent / "air.json", group=0, report=False)
    assert got.users[0].file.read_bytes() == (sent / "received" / "user_0.bin").read_bytes()
    assert got.notes == ()


@pytest.mark.parametrize("seed", range(5))
def test_any_slice_skips_each_captures_header_and_the_trailer(tmp_path, seed):
    rng = np.random.default_rng(seed)
    starts, offset = [0, *sorted(rng.integers(100, size=4).tolist())], 500 * (seed % 2)
    headers = rng.integers(9, size=5).tolist()
    parts = zip(headers, starts, [*starts[1:], 100], strict=True)
    data = b"".join(b"h" * size + CI8[2 * start : 2 * stop] for size, start, stop in parts)
    captures = [
        {"sample_start": offset + start, "header_bytes": size}
        for start, size in zip(starts, headers, strict=True)
    ]
    facts = {"dataset": "x.dat", "trailing_bytes": 3, "offset": offset}
    path = pair(tmp_path, data + b"end", "x.dat", captures=captures, **facts)
    (segment,) = read_recording(path).segments
    for start, stop in [(0, 999), *rng.integers(100, size=(20, 2))]:
        assert segment[start:stop].tolist() == PLANTED[start:stop].tolist()


@pytest.mark.parametrize(
    ("second", "lengths"),
    [
        ({}, [100]),
        ({"global_index": 40, "datetime": "2026-01-01T09:00:00Z"}, [100]),
        ({"global_index": 41}, [40, 60]),
        ({"frequency": 5e9}, [100]),
        ({"frequency": 6e9}, [40, 60]),
        ({"datetime": "2026-01-01T00:00:04.02Z"}, [100]),
        ({"datetime": "2026-01-01T00:00:06Z"}, [40, 60]),
    ],
)
def test_captures_are_joined_unless_the_metadata_shows_a_break(tmp_path, second, lengths):
    first = {"frequency": 5e9, "datetime": "2026-01-01T00:00:00Z"}  # and no start, like SDRangel
    path = pair(tmp_path, captures=[first, {"sample_start": 40.0} | second])
    assert list(map(len, read_recording(path).segments)) == lengths


@pytest.mark.parametrize("suffix", sigmf_files.ARCHIVE_SUFFIXES)
def test_an_archive_gives_the_recording_that_is_named(tmp_path, suffix, monkeypatch):
    one = {"r/r.sigmf-data": CI8, "r/r.sigmf-meta": metadata(), "r/._r.sigmf-meta": b"mac"}
    assert samples_of(archive(tmp_path / f"one{suffix}", one)) == PLANTED.tolist()
    other = {"../s.sigmf-meta": metadata(dataset="s.bin"), "../s.bin": CI8[:20]}
    both = archive(tmp_path / f"two{suffix}", one | other)
    with pytest.raises(InputError, match="the recordings r, s: name one"):
        read_recording(both)
    assert samples_of(both / "s") == PLANTED[:10].tolist()
    if suffix != ".sigmf":
        monkeypatch.setattr(sigmf_files, "MAX_UNPACKED_BYTES", 199)
        with pytest.raises(InputError, match="unpack it yourself"):
            read_recording(both / "s")


@pytest.mark.parametrize("suffix", [".sigmf.gz", ".sigmf.zip"])
def test_a_compressed_archive_is_never_whole_in_memory(tmp_path, suffix):
    members = {"r.sigmf-meta": metadata(), "r.sigmf-data": bytes(2**23)}
    path = archive(tmp_path / f"r{suffix}", members)
    tracemalloc.start()
    (segment,) = read_recording(path).segments
    assert (len(segment), segment[-5:].tolist()) == (2**22, [0] * 5)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**22


@pytest.mark.parametrize("width", [1, 2, 3, 4])
def test_a_wav_file_is_read_even_if_its_recorder_was_killed(tmp_path, width):
    top = (PAIRS + 128 * (width == 1)).astype("u1").reshape(-1, 1)
    with wave.open(str(path := tmp_path / "r.WAV"), "wb") as file:
        file.setparams((2, width, 48_000, 0, "NONE", ""))
        file.writeframes(np.pad(top, ((0, 0), (width - 1, 0))).tobytes())
    whole = path.read_bytes()
    path.write_bytes(whole + b"LIST" + struct.pack("<I", 8) + bytes(8))
    assert (samples_of(path), read_recording(path).sample_rate_hz) == (PLANTED.tolist(), 48_000)
    path.write_bytes(whole[:40] + bytes(4) + whole[44:-1])
    assert samples_of(path) == PLANTED[:-1].tolist()


def test_floats_arrays_and_raw_samples(tmp_path):
    wavfile.write(tmp_path / "f.wav", 10, (PAIRS / 128).astype("f4"))
    np.save(tmp_path / "row.npy", PLANTED[None].astype(">c16"))
    np.save(tmp_path / "pairs.npy", PAIRS.astype("i1"))
    (tmp_path / "hackrf.cs8").write_bytes(CI8)
    for path in tmp_path.iterdir():
        assert samples_of(path, sample_rate_hz=5) == PLANTED.tolist()
        assert describe_recording(path)["samples"] == 100
        assert is_recording(path) == (path.suffix != ".npy")
    (PAIRS * 256).astype("<i2").tofile(tmp_path / "uhd.dat")
    assert samples_of(tmp_path / "uhd.dat", sample_type="sc16", sample_rate_hz=5) == list(PLANTED)


def test_one_refusal_asks_for_all_that_raw_samples_lack(tmp_path):
    path = tmp_path / "capture.bin"
    path.write_bytes((SAMPLES / "recording.sigmf-data").read_bytes())
    with pytest.raises(InputError, match=r"capture.bin.*--sample-type.*--sample-rate-hz.*--sett"):
        app.receive(path, tmp_path / "out")
    given = {"sample_type": "ci8", "sample_rate_hz": 17e3, "settings": SAMPLES / "air.json"}
    assert app.receive(path, tmp_path / "out", report=False, **given).complete


def test_a_nan_costs_only_its_own_packet_and_is_named(tmp_path):
    good = read_recording(SAMPLES / "recording.sigmf-meta").segments[0][:]
    np.save(tmp_path / "r.npy", np.concatenate([good, np.zeros(3000), [np.nan], np.zeros(3000)]))
    given = {"sample_rate_hz": 17e3, "settings": SAMPLES / "air.json", "report": False}
    transfer = app.receive(tmp_path / "r.npy", tmp_path / "out", **given)
    assert (tmp_path / "out" / "received.bin").read_bytes() == b"trtc"
    assert f"r.npy holds NaN or infinity, first at sample {good.size + 3000:,}" in transfer.notes[0]


@pytest.mark.parametrize(
    ("facts", "message"),
    [
        ({"dataset": "../r.sigmf-data"}, "own folder"),
        ({"dataset": "C:r.sigmf-data"}, "own folder"),
        ({"dataset": "absent.bin"}, "there is no absent.bin"),
        ({"name": "other", "metadata_only": True}, "core:metadata_only"),
        ({"num_channels": 2}, "2 channel"),
        ({"captures": [{"sample_start": 5}, {"sample_start": 2}]}, "order"),
        ({"captures": [{"header_bytes": -1}]}, "core:header_bytes"),
        ({"trailing_bytes": 999}, "empty"),
        ({"offset": 10**40}, "41 digits"),
    ],
)
def test_bad_metadata_is_refused_by_name(tmp_path, facts, message):
    with pytest.raises(InputError, match=f"r.sigmf-meta: .*{message}"):
        read_recording(pair(tmp_path, **facts))


@pytest.mark.skipif(os.name == "nt", reason="links need a privilege there")
def test_a_link_out_of_the_folder_is_not_followed(tmp_path):
    (tmp_path / "in").mkdir()
    path = pair(tmp_path / "in", dataset="link")
    (tmp_path / "outside").write_bytes(CI8)
    (tmp_path / "in" / "link").symlink_to(tmp_path / "outside")
    with pytest.raises(InputError, match="link out of the recording's folder"):
        read_recording(path)


def test_pickles_other_arrays_and_too_many_samples_are_refused(tmp_path, monkeypatch):
    for array, message in ((np.array([{}]), "pickled"), (np.ones((2, 9), complex), r"\(2, 9\)")):
        np.save(tmp_path / "r.npy", array)
        with pytest.raises(InputError, match=message):
            read_recording(tmp_path / "r.npy", sample_rate_hz=1)
    monkeypatch.setattr(stored, "MAX_RECORDING_BYTES", 199)
    with pytest.raises(InputError, match="200 bytes of samples is above the limit"):
        read_recording(pair(tmp_path))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"slots": ', '"slots": ' + "9" * 5000, "5,001 digits"),
        ('"points": [', '"points": [' + '"x", ' * 100_000, "pairs of numbers$"),
        ('"groups": [', '"groups": [' + "1, " * 100_000, "1 to 256 groups"),
        ("{", "[" * 100_000, "nested too deeply"),
    ],
    ids=["digits", "points", "groups", "depth"],
)
def test_bad_settings_get_a_short_refusal(tmp_path, old, new, message):
    assert describe_settings(SAMPLES / "air.json")["groups"][0]["points"] == 16
    (tmp_path / "air.json").write_text((SAMPLES / "air.json").read_text().replace(old, new, 1))
    with pytest.raises(InputError, match=f"air.json: .*{message}"):
        read_formats(tmp_path / "air.json")


@pytest.mark.parametrize("key", [[], [b"rx0"], [b"8 bytes!"], [b""]])
def test_every_part_of_a_zeromq_message_is_kept_but_its_key(key):
    content = PLANTED.astype("<c8").tobytes()
    parts = [*key, content[:8], content[8:301], content[301:]]
    with zmq.Context() as context, context.socket(zmq.XPUB) as stream:
        port = stream.bind_to_random_port("tcp://127.0.0.1")
        thread = threading.Thread(target=lambda: (stream.recv(), stream.send_multipart(parts)))
        thread.start()
        samples = read_stream(f"tcp://127.0.0.1:{port}", 100, timeout_s=5 if key else 1e7)
        thread.join()
    assert samples.tolist() == PLANTED.tolist()
