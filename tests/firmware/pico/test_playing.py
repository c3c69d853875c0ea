"""Every latched bit and slot time, with the serial port busy."""

import random
import struct

import numpy as np
import pytest

from tests.drivers.surface import conformance as spec
from tests.firmware.pico.rig import CLOCK_HZ, pico_rig
from tests.firmware.test_fuzz import damage
from trtc_hw.boards import board_limits

FASTEST_BYTE_CYCLES = round(10 * CLOCK_HZ / 3e6)


def start_in_exact_time(rig, surface, table, sequence, slot_s, periods=1):
    """Returns a host for raw packets, and the number of the first latch that plays."""
    surface.upload(table)
    rig.device.byte_cycles, since = FASTEST_BYTE_CYCLES, len(rig.latched)
    surface.play(sequence, slot_s, periods)
    host = spec.RawHost(rig.device, rig.latched, max_payload=4096)
    host.do(spec.HELLO)
    return host, since


def slot_cycles(shown):
    return set(np.diff([latch.cycle for latch in shown]).tolist())


@pytest.mark.parametrize(
    ("lines", "chains", "slots", "periods", "slot_us"),
    [
        (256, 8, 16, 1, 4),
        (256, 1, 16, 1, 20),
        *((256, chains, 3, 2, None) for chains in range(1, 9)),
        (8, 8, 1, 1, None),
        (1, 7, 1, 3, None),
        (100, 6, 2, 1, None),
        (1024, 1, 2, 1, None),
        (7168, 7, 2, 1, None),
    ],
)
def test_every_bit_and_slot_is_exact_under_serial_load(lines, chains, slots, periods, slot_us):
    with pico_rig(lines, chains) as rig:
        board, surface, table, sequence = rig.device, rig.open(), rig.table(4, slots), [3, 0, 2]
        assert surface.limits == board_limits("pico", lines, chains)
        slot_s = slot_us * 1e-6 if slot_us else surface.capabilities.shortest_slot_s
        host, since = start_in_exact_time(rig, surface, table, sequence, slot_s, periods)

        # Requests and replies at the line's fastest rate, with no retry.
        stored = np.packbits(np.pad(table.transpose(0, 2, 1), [(0, 0), (0, 0), (-lines % 8, 0)]))
        count = min(stored.size - 1, 100)
        host.do(spec.WRITE, bytes(4) + rig.rng.bytes(200))
        assert host.do(spec.READ, struct.pack("<IH", 1, count)) == stored[1:][:count].tobytes()
        assert host.send(rig.rng.bytes(50) + b"\0") == b""
        board.step(2 * len(sequence) * slots * periods)

        played = board.shown[since:]
        rig.assert_played(since, table, sequence, periods)
        assert slot_cycles(played) == {round(slot_s * CLOCK_HZ)}
        assert board.sync_edges[::2] == [latch.cycle for latch in played[::slots]]
        assert min(np.diff(board.sync_edges)[::2]) >= round(slot_s * CLOCK_HZ) - 12


def test_a_full_table_and_sequence_of_256_lines_play_at_4_us():
    with pico_rig(256, 8) as rig:
        surface, table = rig.open(), rig.table(3072, 1)
        sequence = [*range(3072), *rig.rng.integers(3072, size=8192 - 3072)]
        surface.upload(table)
        surface.play(sequence, 4e-6)
        rig.let_slots_pass(2)
        steady = len(rig.latched)
        rig.let_slots_pass(8200)
        rig.assert_played(1, table, sequence)
        assert slot_cycles(rig.device.shown[steady:]) == {500}


def test_a_long_slot_is_timed_in_full():
    with pico_rig(16, 1) as rig:
        surface = rig.open()
        surface.upload(rig.table(1, 2))
        surface.play([0], 1_234_567 / CLOCK_HZ)
        rig.let_slots_pass(3)
        assert slot_cycles(rig.device.shown[-2:]) == {1_234_567}


def test_a_table_is_replaced_while_playing_and_no_mixture_is_latched():
    with pico_rig(256, 8) as rig:
        board, surface, old, new = rig.device, rig.open(), rig.table(2, 4), rig.table(3, 4)
        _, since = start_in_exact_time(rig, surface, old, [0, 1], 4e-6)
        surface.close()
        surface = rig.open()
        surface.upload(new)
        safe = len(rig.latched) - 1
        surface.play([2, 1], 8e-6)
        board.step(20)
        played_old = rig.wiring.bits(old.transpose(0, 2, 1)).reshape(8, 256)
        assert safe - since > 300
        np.testing.assert_array_equal(
            rig.latched[since:safe], np.resize(played_old, (safe - since, 256))
        )
        assert slot_cycles(board.shown[since:safe]) == {500}
        assert not rig.latched[safe].any()
        rig.assert_played(safe + 1, new, [2, 1])
        assert slot_cycles(board.shown[safe + 1 :]) == {1000}


def test_stopping_at_any_point_of_a_slot_latches_only_whole_patterns():
    with pico_rig(12, 3) as rig:
        board = rig.device
        host = spec.RawHost(board, rig.latched)
        host.start()
        board.byte_cycles = 50
        for ticks in range(125, 185):
            host.stage(b"\1\0")
            since = len(rig.latched)
            host.do(spec.PLAY, spec.play_fields(b"\1\0", ticks=ticks))
            host.do(spec.HOLD, b"\x0a\xbc")
            *played, held = host.shown()[since:]
            assert (played, held) == (([0x123, 0xEDC] * 999)[: len(played)], 0xABC)
            assert len(board.sync_edges) % 2 == 0


def test_damaged_packets_change_nothing():
    rng = random.Random(6)
    with pico_rig(12, 2) as rig:
        host = spec.RawHost(rig.device, rig.latched)
        host.start()
        host.stage(b"\1\0\0\0")
        host.do(spec.PLAY, spec.play_fields(b"\1\0\0\0", ticks=4000))
        host.stage(b"\0\0")
        status = host.do(spec.STATUS)
        payloads = {
            spec.CONFIGURE: struct.pack("<IH", 12, 1),
            spec.HOLD: b"\1\1",
            spec.SAFE: b"",
            spec.WRITE: bytes(4) + rng.randbytes(60),
            spec.COMMIT: spec.commit_fields(1, 1, b"\0\0"),
            spec.STEP: bytes(8),
            spec.BAUD: struct.pack("<I", 921600),
            spec.TEST_CHAINS: b"",
        }
        packets = [spec.request(command, 99, payload) for command, payload in payloads.items()]
        for packet in rng.choices(packets, k=500):
            if packet[1:-1] not in (damaged := damage(packet, rng)).split(b"\0"):
                assert host.send(damaged + b"\0") == b""
        shown = host.shown()[1:]
        assert len(shown) > 100
        assert shown == ([0x123, 0xEDC, 0xFC0, 0x03F] * len(shown))[: len(shown)]
        assert host.do(spec.STATUS) == status
        host.do(spec.COMMIT, payloads[spec.COMMIT])


@pytest.mark.parametrize(
    ("chains", "half_ticks", "latch_ticks"),
    [(1, 4, 8), (7, 4, 8), (8, 4, 8), (1, 8, 16), (7, 16, 24)],
)
def test_no_pulse_is_shorter_than_the_image_was_built_for(chains, half_ticks, latch_ticks):
    options = [f"-DHALF_CLOCK_TICKS={half_ticks}"] if half_ticks != 4 else []
    with pico_rig(64, chains, options) as rig:
        board, surface, table = rig.device, rig.open(), rig.table(2, 2)
        slot_s = surface.capabilities.shortest_slot_s
        _, since = start_in_exact_time(rig, surface, table, [0, 1], slot_s)
        board.step()
        board.clock_edges = edges = []
        board.step(8)
        rig.assert_played(since, table, [0, 1])
        assert slot_cycles(board.shown[since:]) == {round(slot_s * CLOCK_HZ)}
        assert min(np.diff(edges)) == half_ticks
        assert set(np.diff(board.latch_edges)[::2][-6:]) == {latch_ticks}
        # A register needs time between its last clock and the latch, and before its next clock.
        latches = [latch.cycle for latch in board.shown[-8:]]
        assert np.abs(np.subtract.outer(edges, latches)).min() >= 4
        rising = edges[1::2]  # The clock rests high.
        assert np.abs(np.subtract.outer(rising, latches)).min() >= half_ticks
