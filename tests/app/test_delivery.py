"""What `send` plays on a weak or lossy link, and what it counts as delivered."""

import numpy as np
import pytest

from tests.app.benches import edit
from tests.app.radios import by_callback, lab, noise_like, received
from tests.mapping.scenes import most_switchings
from trtc_hw import app
from trtc_hw.air import find_packets
from trtc_hw.sim.physics import World
from trtc_hw.sim.scene import Scene


def calibrated(bench, **tables):
    return app.calibrate(edit(bench.path, **tables), bench.path.parent / "calibration")


def send(bench, result, files, out="out", **options):
    options = {"constellation": "qpsk", "step": False, "record": False, "report": False} | options
    return app.send(bench.path, result, files, bench.path.parent / out, **options)


def test_with_a_set_slot_a_weak_link_gets_more_periods_and_their_carried_rate(tmp_path):
    amplitude = 2 / np.pi * np.abs(World(Scene(users=1)).true_responses()[0, :, 0]).sum()
    noise_dbm = float(10 * np.log10(amplitude**2 / 1.5))
    with lab(tmp_path, groups=(0,), board="mega", link_noise_dbm=noise_dbm) as bench:
        result = calibrated(bench, link={"noise_dbm": noise_dbm}, codes={"slot_s": 100e-6})
        by_callback(bench)
        transfer = send(bench, result, [bytes(200)], slots=16)
    (air,) = transfer.formats
    assert air.periods in (2, 3, 4) and air.slot_s == 100e-6
    assert received(tmp_path / "out") == {"user_0.bin": bytes(200)}
    # QPSK is two binary channels, whose capacity is an integral over the noise.
    snr, noise = 1.5 * air.periods, np.random.default_rng(0).normal(size=10**5)
    bits = 2 - 2 * np.log2(1 + np.exp(-2 * snr - 2 * snr**0.5 * noise)).mean()
    assert transfer.carried_bit_s == pytest.approx(bits / air.symbol_s, rel=0.1)


def test_the_capture_of_an_earlier_transfer_is_not_taken_for_the_file(tmp_path):
    captures = []
    with lab(tmp_path, groups=(0,), board="mega") as bench:
        result = calibrated(bench)
        by_callback(bench, lambda user, x: captures.append(x) or x)
        assert send(bench, result, [b"old"], "earlier").complete
        by_callback(bench, lambda user, x: captures.pop(0) if captures[1:] else captures[0])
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
        (air,) = send(bench, calibrated(bench), [b"a"], slots=8).formats
    heard = ([each.packet for each in find_packets(x, 50e3, air)] for x in captures[1:3])
    lost, again = (next(filter(None, packets)) for packets in heard)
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
