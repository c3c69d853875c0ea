"""What `send` keeps of its captures is small, and still decodes."""

import json

import numpy as np
import pytest
import sigmf

from tests.air.test_real_radios import capture, listened
from tests.air.waves import air_format
from trtc_hw import app
from trtc_hw.air import Reception
from trtc_hw.app.transfer.recording import CaptureRecorder, recording_bytes
from trtc_hw.drivers.capture.recordings import read_recording

RATE_HZ = 500e3


@pytest.mark.parametrize(
    ("bits", "snr_db", "datatype", "heard"),
    [(2, 7, "ci8", True), (4, 14, "ci8", False), (8, 25, "ci16_le", True)],
)
def test_a_small_recording_keeps_the_file_and_its_sinr(tmp_path, bits, snr_db, datatype, heard):
    air = air_format(bits, 0.75, slots=4)
    content, samples = capture(
        air, rate_hz=RATE_HZ, offset=0.3, spike=30, snr_db=snr_db, scale=1e-9
    )
    samples = samples.conj() if bits == 2 else samples
    live = listened(samples, air=air, rate_hz=RATE_HZ)
    recorder = CaptureRecorder(tmp_path / "r", air, RATE_HZ, 5.5e9, {"simulated": True})
    recorder.append(samples, live if heard else Reception(air))
    recorder.close()

    size = (tmp_path / "r.sigmf-data").stat().st_size
    assert size == pytest.approx(recording_bytes(air, RATE_HZ, samples.size / RATE_HZ), abs=4)
    assert size < 600 * len(content) < samples.nbytes / 10
    sigmf.fromfile(tmp_path / "r.sigmf-meta").validate()
    tables = json.loads((tmp_path / "r.sigmf-meta").read_text())
    assert tables["global"]["core:datatype"] == datatype
    carrier_hz = 5.5e9 + (-150e3 if bits == 2 else 150e3)
    assert tables["captures"][0]["core:frequency"] == pytest.approx(
        carrier_hz, abs=1 if heard else 2e3
    )
    (user,) = app.receive(tmp_path / "r", tmp_path / "out", report=False).users
    assert user.file.read_bytes() == content
    assert 10 * np.log10(user.live_sinr / live.sinr) == pytest.approx(0, abs=0.5)
    assert tables["global"]["core:sample_rate"] * air.symbol_s >= 16


def test_full_samples_are_kept_as_they_came_until_a_write_fails(tmp_path):
    air, samples = air_format(), np.array([1 + 2j, 3e9, -0.5j])
    recorder = CaptureRecorder(tmp_path / "r", air, RATE_HZ, 5.5e9, {}, full=True)
    recorder.append(samples, Reception(air))
    assert (read_recording(tmp_path / "r").segments[0][:].tolist(), recorder.problem) == (
        samples.tolist(),
        None,
    )
    (tmp_path / "r.sigmf-data").unlink()
    (tmp_path / "r.sigmf-data").mkdir()
    recorder.append(samples, Reception(air))
    recorder.close()
    assert "ended early: cannot write" in recorder.problem
