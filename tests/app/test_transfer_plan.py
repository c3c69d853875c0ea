"""`send` shares its planner, its parser of names and its bench opener with `run`."""

import json
import tomllib

import pytest

from tests.app.benches import edit
from tests.app.radios import by_callback, lab, noise_like, received
from tests.app.test_sending import send
from trtc_hw import InputError, app


@pytest.fixture
def bench(tmp_path):
    with lab(tmp_path, groups=(0, 1, 2), board="mega") as bench:
        yield bench


def test_a_transfer_records_what_a_run_records_and_reads_names_alike(bench, tmp_path):
    result = app.solve_weights(app.calibrate(bench.path, tmp_path / "cal"), noise_dbm=-85)
    transfer, out = send(bench, result, (b"a", b"b", b"c"), constellation="QPSK, B-PSK, bpsk")
    assert transfer.constellations == ("qpsk", "bpsk", "bpsk")
    run, sent = (json.loads((each / "run.json").read_text()) for each in (tmp_path / "cal", out))
    for key in ("bench", "cell", "devices", "vna_settings", "seed"):
        assert sent[key] == run[key]
    assert sent["experiment"]["link"]["noise_dbm"] == -85


def test_a_table_that_does_not_fit_is_refused_with_options_that_would(bench, tmp_path):
    result = app.calibrate(bench.path, tmp_path / "cal")
    with pytest.raises(InputError, match="would fit: --slots 12; or --constellation auto; or a"):
        send(bench, result, (b"a", b"b", b"c"), constellation="8psk", slots=16)


def test_a_group_out_of_reach_is_left_out_and_a_weak_one_is_served(bench, tmp_path):
    users = tomllib.loads(bench.path.read_text())["users"]
    edit(bench.path, users=[users[0] | {"noise_dbm": 0}, users[1] | {"noise_dbm": -42}, users[2]])
    by_callback(bench, lambda user, samples: noise_like(samples) if user == 0 else samples)
    result = app.calibrate(bench.path, tmp_path / "cal")
    transfer, out = send(bench, result, (b"a", b"b", b"c"), constellation="qpsk", tries=1)
    assert received(out) == {"user_1.bin": b"b", "user_2.bin": b"c"}
    lost, weak, _ = transfer.users
    assert "not even the whole panel can reach it" in lost.problem
    assert weak.stepped_sinr == pytest.approx(weak.predicted_sinr, rel=0.3)
