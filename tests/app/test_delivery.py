"""What `send` plays on a weak or lossy link, and what it counts as delivered."""

import numpy as np
import pytest

from tests.app.benches import edit
from tests.app.radios import by_callback, lab, noise_like, received
from tests.mapping.scenes import most_switchings
from trtc_hw import app
from trtc_hw.air import find_packets


def calibrated(bench, **tables):
    return app.calibrate(edit(bench.path, **tables), bench.path.parent / "calibration")


def send(bench, result, files, out="out", **options):
    options = {"constellation": "qpsk", "step": False, "record": False, "report": False} | options
    return app.send(bench.path, result, files, bench.path.parent / out, **options)


@pytest.mark.parametrize(("snr", "periods"), [(3, 2), (1.5, 4)])
def test_a_weak_link_holds_each_symbol_for_several_periods(tmp_path, snr, periods):
    with lab(tmp_path, groups=(0,), board="mega") as bench:
        amplitude = 2 / np.pi * np.abs(bench.world.true_responses()[0, :, 0]).sum()
        result = calibrated(bench, link={"noise_dbm": float(10 * np.log10(amplitude**2 / snr))})
        by_callback(bench)
        transfer = send(bench, result, [b"a"], slots=8, tries=3)
    assert transfer.formats[0].periods == periods
    assert received(tmp_path / "out") == {"user_0.bin": b"a"}


def test_the_capture_of_an_earlier_transfer_is_not_taken_for_the_file(tmp_path):
    captures = []
    with lab(tmp_path, groups=(0,), board="mega") as bench:
        result = calibrated(bench)
        by_callback(bench, lambda user, x: captures.append(x) or x)
        assert send(bench, result, [b"old"], "earlier").complete
        by_callback(bench, lambda user, x: captures.pop(0))
        transfer = send(bench, result, [b"new"])
    assert (transfer.complete, transfer.delivered_bits, received(tmp_path / "out")) == (
        False,
        0,
        {},
    )
    assert "another file than was sent" in transfer.users[0].problem


def test_a_groups_file_counts_once_and_only_if_all_its_users_have_it(tmp_path):
    with lab(tmp_path, groups=(0, 1, 0, 1), board="mega") as bench:
        by_callback(bench, lambda user, x: noise_like(x) if user == 2 else x)
        transfer = send(bench, calibrated(bench), [b"a", b"bcd"], tries=3)
    assert sorted(received(tmp_path / "out")) == ["user_0.bin", "user_1.bin", "user_3.bin"]
    assert transfer.delivered_bits == 24


def test_a_packet_that_is_sent_again_is_whitened_anew(tmp_path):
    captures = []

    def lose_the_second(user, samples):  # the first is the test burst
        captures.append(samples)
        return noise_like(samples) if len(captures) == 2 else samples

    with lab(tmp_path, groups=(0,), board="mega") as bench:
        by_callback(bench, lose_the_second)
        (air,) = send(bench, calibrated(bench), [b"a"]).formats
    lost, again = (next(find_packets(samples, 50e3, air)).packet for samples in captures[1:3])
    assert lost.payload == again.payload
    assert lost.whitening_key != again.whitening_key


@pytest.mark.parametrize(("then", "now"), [(2, 8), (8, 2)])
def test_the_stricter_of_two_limits_on_switchings_is_kept(tmp_path, then, now):
    with lab(tmp_path, board="mega") as bench:
        result = calibrated(bench, codes={"max_switchings": then})
        edit(bench.path, codes={"max_switchings": now})
        by_callback(bench)
        send(bench, result, [b"a", b"b"])
        assert most_switchings(bench.served.surface.table.transpose(0, 2, 1)) == 2
