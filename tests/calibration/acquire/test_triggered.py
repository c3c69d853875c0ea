"""The triggered reader, on a small bench of arrays whose trigger faults are planted."""

from copy import copy
from itertools import permutations, product

import numpy as np
import pytest

from trtc_hw.calibration.acquire.trigger_checks import Noise
from trtc_hw.calibration.acquire.triggered import TriggeredReader
from trtc_hw.devices import SurfaceCapabilities, TriggerLimits
from trtc_hw.errors import DeviceError, InputError

ELEMENTS = 32
POINT_S = 1e-3


class Rig:
    """A controller and a VNA in one.

    `counts` maps a pulse's number to the points that it makes, and `late` to the share of its last
    point that is of the next pattern.
    """

    identity = "test VNA"

    def __init__(self, seed=0, *, passes=1, snr_db=30, table=500, points=500, rate=0.0):
        self.rng = np.random.default_rng(seed)
        self.capabilities = SurfaceCapabilities("test board", table, batch_patterns=table)
        self.limits = TriggerLimits(points, passes, POINT_S)
        self.paths = self.normal(2, ELEMENTS) / np.sqrt(ELEMENTS)
        self.noise_std, self.rate = 10 ** (-snr_db / 20), rate
        self.counts, self.pulses, self.sweeps, self.busy_s = {}, 0, [], POINT_S
        self.gain, self.late = lambda pulse: 1, {}
        self.spoil, self.held = lambda values: values, []

    def normal(self, *shape):
        return (self.rng.normal(size=shape) + 1j * self.rng.normal(size=shape)) / np.sqrt(2)

    def truth(self, patterns):
        return (2 * patterns - 1) @ self.paths.T

    def patterns(self, count):
        return self.rng.integers(2, size=(count, ELEMENTS))

    def reader(self, **options):
        settings = {"tiles": np.arange(ELEMENTS), "state_count": 2, "settle_s": 1e-4}
        return TriggeredReader(self, self, **settings | options)

    def trigger_limits(self):
        return self.limits

    def load_batch(self, patterns):
        assert len(patterns) <= self.capabilities.batch_patterns
        self.batch = patterns

    def arm(self, points):
        assert 2 <= points <= self.limits.max_points
        self.sweeps.append(points)
        self.taken = []

    def step_through(self, settle_s, point_s):
        every = np.ceil(self.busy_s / (settle_s + point_s))
        truth = self.truth(self.batch)
        for index, values in enumerate(truth):
            count = self.rng.choice([0, 2]) if self.rng.random() < self.rate else 1
            count = self.counts.get(self.pulses, count) * (index % every == 0)
            self.taken += [values * self.gain(self.pulses)] * count
            if self.pulses in self.late and index + 1 < len(truth):
                self.taken[-1] = values + self.late[self.pulses] * (truth[index + 1] - values)
            self.pulses += 1

    def collect(self):
        points, passes = self.sweeps[-1], self.limits.passes
        if len(self.taken) < points * passes:
            return None
        taken = np.reshape(self.taken[: points * passes], (passes, points, 2))
        values = np.array([taken[0, :, 0], taken[-1, :, 1]])
        return self.measured(values)

    def measured(self, values):
        return self.spoil(values) + self.noise_std * self.normal(*values.shape)

    def hold(self, states):
        self.held.append(states)

    def read(self):
        return self.measured(self.truth(self.held[-1])[:, None])

    def jitter(self, db, deg):
        """Noise in proportion to the level."""

        def spoil(values):
            size, turn = self.rng.normal(size=(2, *values.shape))
            return values * 10 ** (db * size / 20) * np.exp(1j * np.radians(deg) * turn)

        self.spoil = spoil


def read(reader, patterns):
    times_s, values = zip(*reader(patterns), strict=True)
    return np.array(times_s), np.array(values)[..., 0]


def assert_right(rig, reader, patterns):
    errors = np.abs(read(reader, patterns)[1] - rig.truth(patterns))
    assert errors.max() < 8 * rig.noise_std + 0.02


@pytest.mark.parametrize("limits", [{"table": 40}, {"points": 25}, {"passes": 2}, {"table": 10}])
def test_batches_fit_both_devices_and_readings_keep_their_order(limits):
    rig = Rig(**limits)
    reader, patterns = rig.reader(), rig.patterns(100)
    times_s, values = read(reader, patterns)
    np.testing.assert_allclose(values, rig.truth(patterns), atol=5 * rig.noise_std)
    assert np.all(np.diff(times_s) >= 0) and times_s[-1] > times_s[0]
    assert reader.notes == ()


def test_a_clean_batch_takes_one_sweep_of_two_points_for_each_pattern_and_marker():
    rig = Rig(snr_db=50)
    reader = rig.reader()
    patterns = rig.patterns(160)
    for count in (160, 160, 1):
        assert_right(rig, reader, patterns[:count])
    # The survey, and the noise of a strong pattern; after the first batch, each trace's weakest.
    assert rig.sweeps == [29, 144, 2 * (160 + 20), 144, 144, 2 * (160 + 20), 4]


def test_a_reading_is_the_mean_of_its_two_points():
    rig = Rig()
    patterns = rig.patterns(200)
    errors = read(rig.reader(), patterns)[1] - rig.truth(patterns)
    assert np.mean(abs(errors) ** 2) == pytest.approx(rig.noise_std**2 / 2, rel=0.15)


def ready_reader(rig, **options):
    """A reader that has measured the noise, so that the next pulse belongs to a batch."""
    reader, rig.counts, rig.late = rig.reader(**options), {}, {}
    read(reader, rig.patterns(60))
    return reader


@pytest.mark.parametrize("passes", [1, 2])
def test_every_drop_and_double_is_caught_alone_and_in_pairs_that_cancel(passes):
    pulses = range(passes * 2 * (3 + 1))
    faults = [{pulse: count} for pulse in pulses for count in (0, 2, 3)]
    faults += [{dropped: 0, doubled: 2} for dropped, doubled in permutations(pulses, 2)]
    rig, caught = Rig(passes=passes, snr_db=40), 0
    reader = ready_reader(rig)
    for fault in faults:
        rig.counts = {rig.pulses + pulse: count for pulse, count in fault.items()}
        unspoilt = copy(reader)
        assert_right(rig, unspoilt, rig.patterns(3))
        caught += unspoilt.failed_sweeps > 0
    assert caught > 0.8 * len(faults)  # The rest leave every reading in its place.


@pytest.mark.parametrize(("power_only", "late"), list(product([False, True], [0, 0.4, 1])))
@pytest.mark.parametrize("kind", ["random", "repeated", "alike"])
def test_a_run_of_points_cannot_shift_unseen(kind, power_only, late):
    rig = Rig(snr_db=35)
    reader, patterns = ready_reader(rig, power_only=power_only), rig.patterns(64)
    if kind == "repeated":
        patterns = np.repeat(patterns[:8], 8, axis=0)
    elif kind == "alike":
        patterns = patterns[0] ^ (np.arange(ELEMENTS) < np.arange(64)[:, None] // 2)
    for dropped, doubled in ((20, 70), (110, 51)):
        rig.counts = {rig.pulses + dropped: 0, rig.pulses + doubled: 2}
        rig.late = {rig.pulses + doubled: late}
        unspoilt = copy(reader)
        assert_right(rig, unspoilt, patterns)
        assert "triggered sweep(s) failed" in unspoilt.notes[0]


def test_markers_show_a_shift_that_builds_up_among_equal_patterns():
    rig = Rig()
    reader, patterns = ready_reader(rig), np.repeat(rig.patterns(2), 100, axis=0)
    for shift in (4, 6) * 8:  # a whole block, which can move mirrored points onto mirrored points
        start = rig.pulses + 10
        rig.counts = {start + 20 * step: 0 for step in range(shift)}
        rig.counts |= {start + 260 + 20 * step: 2 for step in range(shift)}
        assert_right(rig, copy(reader), patterns)


def test_a_late_point_alone_is_read_again():
    rig = Rig(snr_db=40)
    reader = ready_reader(rig)
    rig.late = {rig.pulses: 0.3}
    assert_right(rig, reader, rig.patterns(20))
    assert reader.failed_sweeps == 1


def test_a_long_shift_shows_where_noise_hides_it_in_each_pair():
    for seed in range(10):
        rig = Rig(seed, snr_db=6)
        reader = ready_reader(rig)
        rig.counts = {rig.pulses + 20: 0, rig.pulses + 180: 2}
        read(reader, rig.patterns(100))
        assert reader.failed_sweeps >= 1


def test_a_lone_beams_late_point_does_not_pass_for_drift():
    rig = Rig(snr_db=20)
    rig.paths = np.abs(rig.paths) + 0j
    reader = ready_reader(rig)
    rig.late = {rig.pulses: 0.5}
    assert_right(rig, reader, np.ones((1, ELEMENTS), int))


def test_patterns_that_read_alike_are_no_fault():
    rig = Rig(snr_db=9)
    rig.paths[:, 0] = 0
    reader, patterns = rig.reader(), np.repeat(rig.patterns(1), 200, axis=0)
    patterns[::2, 0] ^= 1
    assert_right(rig, reader, patterns)
    rig.paths[:] = 0  # Even on a dead bench, one pattern has no order to check.
    assert_right(rig, reader, patterns[::2])
    assert reader.failed_sweeps == 0


@pytest.mark.parametrize(("trouble", "failures"), [(None, 0), ("before", 2), ("in the trial", 1)])
def test_a_small_difference_passes_only_while_the_triggers_are_sound(trouble, failures):
    rig = Rig(snr_db=80)
    reader, patterns = ready_reader(rig), np.ones((60, ELEMENTS), int)
    rig.paths[:], rig.noise_std = 1, 0  # With all ones, a reading is 32 and may vary by 0.2%.
    start = rig.pulses
    if trouble == "before":
        rig.counts, start = {start: 0}, start + 136
    elif trouble:
        rig.late = {start + 136 + 160: 0.5}  # after the sweep that measures the noise at 32
    rig.gain = lambda pulse: 1 + 0.011 * (pulse == start)
    read(reader, patterns)
    assert reader.failed_sweeps == failures


@pytest.mark.parametrize(("passes", "snr_db"), [(1, 40), (2, 30), (2, 15)])
def test_one_bad_trigger_in_a_hundred_still_gives_the_right_readings(passes, snr_db):
    for seed in range(4):
        rig = Rig(seed, passes=passes, snr_db=snr_db, rate=0.01)
        assert_right(rig, rig.reader(), rig.patterns(300))


def test_power_only_readings_are_checked_without_their_phase():
    rig = Rig(rate=0.01)
    rig.gain = lambda pulse: np.exp(1j * pulse**2)
    patterns = rig.patterns(200)
    values = read(rig.reader(power_only=True), patterns)[1]
    np.testing.assert_allclose(abs(values), abs(rig.truth(patterns)), atol=8 * rig.noise_std)


def test_a_strong_beam_raises_no_false_alarm():
    for seed in range(40):
        rig = Rig(seed, snr_db=25)
        rig.paths = np.abs(rig.paths) + 0j  # Patterns of mostly ones are now beams.
        reader, beams = rig.reader(), rig.patterns(200) | rig.patterns(200) | rig.patterns(200)
        read(reader, beams)
        assert reader.failed_sweeps == 0


def test_steady_drift_is_no_fault():
    rig = Rig(passes=2, snr_db=50)
    rig.gain = lambda pulse: np.exp(0.006j * pulse) * 1.0002**pulse  # 110 degrees in each pass
    reader = rig.reader()
    read(reader, rig.patterns(300))
    assert reader.failed_sweeps == 0


def test_drift_that_fails_slow_sweeps_does_not_stop_the_run():
    rig = Rig(snr_db=40)
    reader, step = ready_reader(rig), rig.step_through

    def drifting(settle_s, point_s):
        rig.gain = lambda pulse: np.exp(5j * (settle_s + point_s) * pulse)
        rig.counts = {rig.pulses: 0} if reader.failed_sweeps < 3 else {}
        step(settle_s, point_s)

    rig.step_through, patterns = drifting, rig.patterns(20)
    values = read(reader, patterns)[1]
    np.testing.assert_allclose(abs(values), abs(rig.truth(patterns)), atol=0.05)


def test_wild_points_are_read_again_and_do_not_stop_the_run():
    rig = Rig(snr_db=40)
    rig.gain = lambda pulse: 8 if rig.rng.random() < 0.02 else 1
    assert_right(rig, rig.reader(), rig.patterns(200))


def test_the_markers_keep_to_the_tiles():
    rig, tiles = Rig(), np.arange(ELEMENTS) // 2
    read(rig.reader(tiles=tiles), rig.patterns(20)[:, tiles])
    assert np.array_equal(rig.batch[:, ::2], rig.batch[:, 1::2])


def test_a_trace_that_shows_nothing_is_read_untriggered_only_if_it_has_a_pass_of_its_own():
    for passes, untriggered in ((1, 0), (2, 20)):
        rig = Rig(passes=passes)
        rig.paths[1] = 0
        assert_right(rig, rig.reader(), rig.patterns(20))
        assert len(rig.held) == untriggered


def test_only_the_batches_in_a_null_are_read_untriggered():
    rig = Rig(rate=0.005)
    reader, patterns, paths = rig.reader(), rig.patterns(5), rig.paths
    for size in (1, 0.1, 1e-3, 0, 0.1, 1):
        rig.paths = size * paths
        assert_right(rig, reader, patterns)
    assert len(rig.held) == 10
    assert reader.notes[0].startswith("10 reading(s) were taken untriggered, since the patterns ")


def test_a_bench_with_many_wild_points_is_read_untriggered_until_it_steadies():
    rig = Rig()
    rig.spoil = lambda values: values + 5 * (rig.rng.random(values.shape) < 0.08)
    reader, patterns = rig.reader(), rig.patterns(50)
    read(reader, patterns)
    rig.spoil = lambda values: values
    assert_right(rig, reader, patterns)
    assert len(rig.held) == 50 and "too many points were wild" in reader.notes[0]


def test_no_period_is_advised_where_no_order_can_be_checked():
    with pytest.raises(DeviceError, match=r"no trigger period.*too little above the noise"):
        Rig(snr_db=-10).reader().shortest_period_s(POINT_S)


@pytest.mark.parametrize("power_only", [False, True])
def test_noise_that_grows_with_the_level_is_learnt_on_the_beams(power_only):
    for seed in range(5):
        rig = Rig(seed, snr_db=40)
        rig.paths = np.abs(rig.paths) + 0j
        rig.jitter(db=0.1, deg=1)
        reader = rig.reader(power_only=power_only)
        for patterns in (rig.patterns(100), (rig.rng.random((100, ELEMENTS)) < 0.97).astype(int)):
            values = read(reader, patterns)[1]
            np.testing.assert_allclose(abs(values), abs(rig.truth(patterns)), rtol=0.05, atol=0.04)
        assert reader.notes == ()


def test_the_noise_of_strong_readings_hides_no_late_point_among_weak_ones():
    rig = Rig(snr_db=80)
    rig.jitter(db=0.05, deg=0.5)
    reader, patterns = ready_reader(rig), rig.patterns(20)
    rig.paths = rig.paths / 100
    rig.late = {rig.pulses: 0.3}
    errors = read(reader, patterns)[1] - rig.truth(patterns)
    assert reader.failed_sweeps == 1 and abs(errors).max() < 8 * rig.noise_std


def test_a_cable_that_flexes_slowly_is_no_fault():
    rig = Rig(snr_db=70)
    rig.gain = lambda pulse: np.exp(0.04j * np.sin(pulse / 3))
    reader = rig.reader()
    read(reader, rig.patterns(200))
    assert reader.notes == ()


def test_drift_that_changes_its_rate_is_not_learnt_as_noise():
    repeats = 1 + 0.06 * np.sin(np.arange(144) / 35) + 1e-3 * Rig().normal(1, 144)
    assert Noise.of(repeats).strong.item() == pytest.approx(1e-6, rel=0.5)


def test_drift_in_a_slowed_sweep_is_not_learnt_as_noise():
    rig = Rig(snr_db=60)
    rig.paths = np.abs(rig.paths) + 0j
    reader, step, beams = ready_reader(rig), rig.step_through, np.ones((4, ELEMENTS), int)

    def drifting(settle_s, point_s):
        start, slowdown = rig.pulses, (settle_s + point_s) / reader.period_s
        rig.counts = {start: 0} if reader.failed_sweeps < 4 else {}
        rig.gain = lambda pulse: 1 + 0.2 * np.sin(slowdown * (pulse - start) / 40)
        step(settle_s, point_s)

    rig.step_through = drifting
    read(reader, beams)
    rig.step_through, before = step, reader.failed_sweeps
    rig.gain = lambda pulse, off=rig.pulses: 1 + 0.03 * (pulse == off)
    read(reader, beams)
    assert reader.failed_sweeps > before


def test_after_a_failed_sweep_two_points_that_are_wrong_alike_do_not_pass():
    rig = Rig(snr_db=40)
    reader, patterns, step = ready_reader(rig), rig.patterns(8), rig.step_through

    def spoiling(settle_s, point_s):
        first_two = rig.pulses + np.flatnonzero((rig.batch == patterns[0]).all(axis=1))[:2]
        wrong = first_two[: [1, 2, 0][min(reader.failed_sweeps, 2)]]
        rig.gain = lambda pulse: 0.5 if pulse in wrong else 1
        step(settle_s, point_s)

    rig.step_through = spoiling
    assert_right(rig, reader, patterns)
    assert reader.failed_sweeps == 2


def test_one_nan_in_a_sweep_is_a_fault():
    rig = Rig()
    rig.gain = lambda pulse: np.nan if pulse == 200 else 1
    with pytest.raises(DeviceError, match="test VNA read NaN"):
        read(rig.reader(), rig.patterns(20))


def test_a_vna_that_is_slower_than_it_says_is_read_more_slowly():
    rig = Rig()
    rig.busy_s = 5 * POINT_S
    reader = rig.reader()
    assert_right(rig, reader, rig.patterns(100))
    assert reader.shortest_period_s(POINT_S) == pytest.approx(5.25 * POINT_S, rel=0.05)


def test_a_missing_cable_is_named_after_two_short_sweeps():
    rig = Rig()
    rig.counts = dict.fromkeys(range(10_000), 0)
    with pytest.raises(DeviceError, match=r"test VNA got no trigger.*trigger cable"):
        read(rig.reader(), rig.patterns(400))
    assert rig.pulses == 32 + 10


def test_a_cable_that_comes_off_loses_only_the_batch_in_flight():
    rig, kept = Rig(table=114, snr_db=50), []
    rig.counts = dict.fromkeys(range(32 + 3 * 160 + 2 * 114 + 9, 10_000), 0)
    with pytest.raises(DeviceError, match="trigger cable"):
        kept.extend(rig.reader()(rig.patterns(200)))
    assert len(kept) == 100


def test_triggers_that_fail_every_sweep_are_a_fault():
    rig = Rig(rate=0.6)
    with pytest.raises(DeviceError, match="in a row failed"):
        read(rig.reader(), rig.patterns(100))


@pytest.mark.parametrize(
    ("capabilities", "options", "message"),
    [
        ({}, {}, "one pattern at a time"),
        ({"table_patterns": 96}, {}, "reflash"),
        ({"table_patterns": 9, "batch_patterns": 9}, {}, "stores 9 patterns"),
        ({"table_patterns": 96, "batch_patterns": 96}, {"period_s": 1e-4}, "trigger_period_s"),
    ],
)
def test_refusals_come_before_any_pulse(capabilities, options, message):
    rig = Rig()
    rig.capabilities = SurfaceCapabilities("test board", **capabilities)
    with pytest.raises(InputError, match=message):
        rig.reader(**options)
    assert rig.sweeps == []
