import pytest

from trtc_hw.errors import InputError
from trtc_hw.sim.emulator import Reply
from trtc_hw.sim.faults import Fault, FaultyLink


class Echo:
    def connect(self):
        return [Reply(b"hello")]

    def reset(self):
        return [Reply(b"again")]

    def receive(self, data):
        return [Reply(data)]


def traffic(link, requests=(b"aa", b"bb", b"cc")):
    return [link.receive(request) for request in requests]


@pytest.mark.parametrize(
    ("fault", "second", "third"),
    [
        (Fault.LOST, [], [Reply(b"cc")]),
        (Fault.LOST_REQUEST, [], [Reply(b"cc")]),
        (Fault.SPLIT, [Reply(b"b"), Reply(b"b", 0.001)], [Reply(b"cc")]),
        (Fault.REPEATED, [Reply(b"bb")] * 2, [Reply(b"cc")]),
        (Fault.LATE, [Reply(b"bb", 0.1)], [Reply(b"cc")]),
        (Fault.STALE, [], [Reply(b"bb"), Reply(b"cc")]),
        (Fault.RESET, [Reply(b"again"), Reply(b"bb")], [Reply(b"cc")]),
        (Fault.HANG_UP, [Reply(b"", hang_up=True)], [Reply(b"cc")]),
        (Fault.SILENCE, [], []),
    ],
)
def test_a_scripted_fault_strikes_its_reply(fault, second, third):
    link = FaultyLink(Echo(), script={1: fault}, boot_noise=b"\xff")
    assert link.connect() == [Reply(b"\xff"), Reply(b"hello")]
    assert traffic(link) == [[Reply(b"aa")], second, third]
    assert link.injected == [(1, fault)]


@pytest.mark.parametrize("fault", [Fault.CORRUPT, Fault.DAMAGED_REQUEST])
def test_damage_is_one_bit(fault):
    (reply,) = FaultyLink(Echo(), script={0: fault}).receive(bytes(9))
    assert int.from_bytes(reply.data).bit_count() == 1


def test_random_faults_follow_the_seed_and_the_rate():
    links = [FaultyLink(Echo(), rate=0.1, seed=seed) for seed in (1, 1, 2)]
    first, same, other = (traffic(link, [b"abc"] * 3000) for link in links)
    assert first == same != other
    assert 240 < len(links[0].injected) < 360


@pytest.mark.parametrize("options", [{"rate": 1.5}, {"rate": 0.1, "faults": ()}])
def test_a_bad_rate_is_refused(options):
    with pytest.raises(InputError):
        FaultyLink(Echo(), **options)
