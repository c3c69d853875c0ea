"""Recording traffic, and playing it back as a device."""

import json
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from tests.drivers.vna.rigs import CW, SWEEP, emulated, served
from trtc_hw.drivers.trace import read_trace, record_trace
from trtc_hw.drivers.vna import open_analyser
from trtc_hw.errors import DeviceError, InputError
from trtc_hw.sim.faults import Fault
from trtc_hw.sim.replay import Replay, ReplayMismatch

VERSION_1 = """\
{"format": "trtc-trace", "format_version": 1}
{"time_s": 0.0, "device": "vna", "event": "open", "text": ""}
{"time_s": 0.1, "device": "vna", "event": "sent", "text": "*IDN?\\n"}
{"time_s": 0.2, "device": "surface", "event": "sent", "hex": "00ff"}
{"time_s": 0.3, "device": "vna", "event": "received", "text": "Acme,1\\n"}
"""
EVENTS = [
    ("vna", "open", b"", 0.0),
    ("vna", "sent", b"*IDN?\n", 0.1),
    ("surface", "sent", b"\x00\xff", 0.2),
    ("vna", "received", b"Acme,1\n", 0.3),
]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "trace.jsonl"


def without_times(text):
    return [{**json.loads(line), "time_s": None} for line in text.splitlines()]


def test_format_version_1_is_read_and_written(path, tmp_path):
    path.write_text(VERSION_1)
    assert read_trace(path) == EVENTS
    copy = tmp_path / "new folder" / "copy.jsonl"
    with record_trace(copy) as trace:
        for event in EVENTS:
            trace(*event[:3])
        # Each event is on disk at once, in case the program dies.
        assert without_times(copy.read_text()) == without_times(VERSION_1)


def test_any_bytes_come_back_in_order(path):
    rng = np.random.default_rng(0)
    chunks = [bytes([byte]) for byte in range(256)] + [rng.bytes(size) for size in range(50)]
    with record_trace(path) as trace:
        for chunk in chunks:
            trace("surface", "received", chunk)
    events = read_trace(path)
    assert [event.data for event in events] == chunks
    assert (np.diff([event.time_s for event in events]) >= 0).all()


def test_a_recording_cut_by_a_crash_is_read_and_continued(path):
    path.write_text(VERSION_1 + '{"time_s": 0.4, "dev')
    assert read_trace(path) == EVENTS
    with record_trace(path) as trace:
        trace("vna", "open", b"")
    assert [event[:3] for event in read_trace(path)] == [e[:3] for e in [*EVENTS, EVENTS[0]]]


@pytest.mark.parametrize(
    ("old", "new", "line"),
    [
        ('version": 1', 'version": 2', 1),
        ('"open"', '"shut"', 2),
        ('"time_s": 0.1', '"time_s": null', 3),
        ("00ff", "0g", 4),
        ('"hex": "00ff"', '"hex": 5', 4),
        ('"Acme,1\\n"}', '"Acme', 5),
    ],
)
def test_a_damaged_line_is_named(path, old, new, line):
    path.write_text(VERSION_1.replace(old, new))
    with pytest.raises(InputError, match=rf"trace\.jsonl.*line {line}\b"):
        read_trace(path)


def test_another_file_is_never_written_over(path):
    path.write_text("my notes")
    with pytest.raises(InputError, match="not a trace"), record_trace(path):
        pass
    assert path.read_text() == "my notes"


def test_a_folder_is_refused(tmp_path):
    with pytest.raises(InputError, match="cannot write"), record_trace(tmp_path):
        pass


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_full_disk_does_not_keep_rf_on():
    with emulated("pna") as rig:
        with pytest.raises(InputError, match="No space"), record_trace("/dev/full") as trace:
            rig.ready(trace=trace).rf_off()
        assert not rig.device.sweeper.rf_on


def take_readings(resource, settings=SWEEP, before_each=lambda: None, **options):
    with closing(open_analyser(resource, **options)) as analyser:
        analyser.configure(settings)
        readings = [before_each() or analyser.read() for _ in range(3)]
        analyser.rf_off()
    return np.array(readings)


@pytest.mark.parametrize("model", ["pna", "fieldfox", "librevna", "nanovna_v2"])
@pytest.mark.parametrize("wire", ["socket", "pty"])
def test_a_replay_gives_the_recorded_readings(path, model, wire):
    with emulated(model, wire) as rig, record_trace(path) as trace:
        recorded = take_readings(rig.resource, before_each=rig.dut.change, trace=trace)
    replay = Replay(read_trace(path), "vna")
    with served(replay, model) as resource:
        np.testing.assert_array_equal(take_readings(resource), recorded)
    replay.check()


@pytest.mark.parametrize("fault", [Fault.REPEATED, Fault.HANG_UP])
def test_a_replay_repeats_a_recovery(path, fault):
    with emulated("pna") as rig, record_trace(path) as trace:
        strikes = iter([lambda: rig.link.strike(fault, after=1), rig.dut.change, rig.dut.change])
        recorded = take_readings(rig.resource, before_each=lambda: next(strikes)(), trace=trace)
    events = read_trace(path)
    assert [event.event for event in events].count("open") == 2
    replay = Replay(events, "vna")
    with served(replay) as resource:
        np.testing.assert_array_equal(take_readings(resource, timeout_s=1), recorded)
    replay.check()


def test_a_replay_repeats_a_failure(path):
    failure = pytest.raises(DeviceError, match='reported \\+208,"Source unleveled" after a sweep')
    with emulated("pna") as rig, record_trace(path) as trace, failure:
        take_readings(
            rig.resource,
            before_each=lambda: rig.device.queue_error(208, "Source unleveled"),
            trace=trace,
        )
    replay = Replay(read_trace(path), "vna")
    with served(replay) as resource, failure:
        take_readings(resource)
    replay.check()


def test_a_host_that_departs_from_the_recording_is_told_where(path):
    with emulated("pna") as rig, record_trace(path) as trace:
        take_readings(rig.resource, trace=trace)
    replay = Replay(read_trace(path), "vna")
    with served(replay) as resource, pytest.raises(DeviceError):
        take_readings(resource, CW)
    with pytest.raises(ReplayMismatch, match=r"host sent .* but the trace has event \d+: sent"):
        replay.check()


def test_a_replay_takes_bytes_cut_anywhere_and_notices_an_early_end():
    replay = Replay(EVENTS, "vna")
    assert replay.connect() == replay.receive(b"*ID") == []
    with pytest.raises(ReplayMismatch, match="stopped 2 events early, at event 2"):
        replay.check()
    assert [reply.data for reply in replay.receive(b"N?\n")] == [b"Acme,1\n"]
    replay.check()
    assert replay.receive(b"*RST\n")[0].hang_up
    with pytest.raises(ReplayMismatch, match="the trace has ended"):
        replay.check()


def test_a_replay_needs_traffic_of_its_device():
    with pytest.raises(InputError, match="'probe'"):
        Replay(EVENTS, "probe")
