"""Every pair of features works together, judged by the simulator's truth, or is refused by name.

Each case does all of a lab's everyday jobs, so each of those meets every pair.
"""

import random
from itertools import combinations

import numpy as np
import pytest

from tests.app.benches import edit
from tests.app.pairs import jobs
from tests.app.pairs.room import bench_for, switch_on_by_hand
from trtc_hw import InputError, app
from trtc_hw.app.results.journal import read_journal
from trtc_hw.errors import full_message

# The first value of each is the plain one.
FEATURES = {
    "controller": ("pico", "mega", "line", "callback"),
    "receiver": ("pna", "znb", "litevna", "callback", "analyser", "radio"),
    "moved": (False, True),
    "tiles": (False, True),
    "bits": (1, 2),
    "power_only": (False, True),
    "trigger": ("software", "external"),
    "model": ("additive", "coupled"),
    "objective": ("sum", "max_min"),
    "constellation": ("qpsk", "auto", ("8psk", "bpsk")),
    "diodes": (False, True),
    "turntable": (False, True),
    "resume": (False, True),
    "send": (False, True),
}
PLAIN = {name: values[0] for name, values in FEATURES.items()}
TRIGGER, COUPLED, SEND = ("trigger", "external"), ("model", "coupled"), ("send", True)
ANALYSER, RADIO = ("receiver", "analyser"), ("receiver", "radio")
REFUSED = {
    (("controller", "line"), TRIGGER): "line-based firmware.* cannot trigger",
    (("controller", "callback"), TRIGGER): "Python callback.* cannot trigger",
    (("receiver", "litevna"), TRIGGER): "LiteVNA.* cannot be triggered",
    (("receiver", "callback"), TRIGGER): "Python callback cannot be triggered",
    (("tiles", True), COUPLED): "coupled model.*tiles",
    (("bits", 2), COUPLED): "coupled model.*states",
    (("power_only", True), COUPLED): "coupled model.*power",
    (("controller", "line"), SEND): "line-based firmware.*time modulation",
    (("controller", "callback"), SEND): "Python callback.*time modulation",
    (("receiver", "litevna"), SEND): "LiteVNA.* cannot hold a steady carrier",
    (("receiver", "litevna"), ("moved", False)): "S31",
    (ANALYSER, ("moved", False)): "S31",
    (ANALYSER, TRIGGER): "generator.* remove .*trigger",
    (ANALYSER, COUPLED): "coupled model.*power",
    (("controller", "line"), RADIO): "vna.capture needs a controller that loops.*line-based",
    (("controller", "callback"), RADIO): "vna.capture needs a controller that loops.*callback",
    (RADIO, ("power_only", True)): "a radio .* remove power_only",
    (RADIO, TRIGGER): "a radio .* needs no trigger",
}


def pairs_in(case):
    return set(combinations(case.items(), 2))


def covering_cases():
    """A few cases that hold every pair that is not refused, chosen greedily from random ones."""
    rng = random.Random(0)
    drawn = ({name: rng.choice(values) for name, values in FEATURES.items()} for _ in range(3000))
    allowed = [(case, pairs) for case in drawn if (pairs := pairs_in(case)).isdisjoint(REFUSED)]
    left, cases = set().union(*(pairs for _, pairs in allowed)), []
    while left:
        case, pairs = max(allowed, key=lambda entry: len(entry[1] & left))
        cases.append(case)
        left -= pairs
    return cases


CASES = covering_cases()
# The live view is slower than the other jobs, so it meets each feature once.
WATCHED = [next(c for c in CASES if c[name] == v) for name, vs in FEATURES.items() for v in vs]


def name_of(case):
    chosen = [(name, value) for name, value in case.items() if value != PLAIN[name]]
    return "-".join(name if value is True else f"{name}={value}" for name, value in chosen)


@pytest.fixture
def bench(case, tmp_path):
    with bench_for(case, tmp_path) as bench:
        yield bench


def test_the_cases_and_the_refusals_cover_every_pair():
    values = [(name, value) for name, values in FEATURES.items() for value in values]
    every = {(first, second) for first, second in combinations(values, 2) if first[0] != second[0]}
    assert set().union(*map(pairs_in, CASES)) == every - set(REFUSED)


@pytest.mark.parametrize("case", CASES, ids=name_of)
def test_features_work_together(case, bench):
    result, last = jobs.run(bench), [jobs.watch_live] * (case in WATCHED)
    for job in (*[jobs.send] * case["send"], *jobs.EVERY_DAY, *last):
        job(bench, result)
        jobs.assert_rf_off(bench)
    assert bench.world.forbidden_latches == 0


@pytest.mark.parametrize(
    ("case", "cause"),
    [(PLAIN | {"moved": True} | dict(pair), cause) for pair, cause in REFUSED.items()],
    ids=lambda value: name_of(value) if isinstance(value, dict) else "",
)
def test_other_pairs_are_refused_by_name_before_any_reading(case, cause, bench, tmp_path):
    if case["send"]:
        result = app.run(bench.path, tmp_path / "run", report=False)
    sweeps = bench.world.sweeps
    with pytest.raises(InputError, match=cause) as refusal:
        if case["send"]:
            app.send(bench.path, result, jobs.FILES, tmp_path / "sent")
        app.run(bench.path, tmp_path / "run")
    if case["receiver"] != "litevna":  # which sweeps all the time
        assert bench.world.sweeps == sweeps
    if case["receiver"] == "radio":
        assert "RF" not in full_message(refusal.value)  # so it never came on
    journal = tmp_path / "run" / "readings.jsonl"
    if not case["send"]:
        assert not journal.exists() or read_journal(journal) == []


@pytest.mark.parametrize(
    "case",
    [PLAIN | {"power_only": True}, PLAIN | {"receiver": "analyser", "moved": True}],
    ids=name_of,
)
def test_time_modulation_from_power_readings_is_refused_until_positions_are_given(bench, tmp_path):
    if bench.served.generator:  # The analyser is then known only by its identity.
        switch_on_by_hand(bench)
    placed = edit(bench.path, codes={"mode": "time_modulated"}).read_text()
    edit(bench.path, surface={"feed_position_m": None})
    with pytest.raises(InputError, match=r"conjugate equally\. Give surface.feed_position_m"):
        app.run(bench.path, tmp_path / "refused")
    assert bench.world.sweeps == 0
    stored = app.calibrate(bench.path, tmp_path / "cal")
    sweeps = bench.world.sweeps
    with pytest.raises(InputError, match="phase ambiguous"):
        app.run(bench.path, tmp_path / "refused again", calibration=stored)
    assert bench.world.sweeps == sweeps
    bench.path.write_text(placed)
    result = app.run(bench.path, tmp_path / "run", calibration=stored, report=False)
    jobs.assert_true_rates(bench.world, result)
    assert not result.codes.static


@pytest.mark.parametrize("case", [PLAIN | {"receiver": "radio"}], ids=name_of)
def test_geometry_steers_a_calibration_whose_radio_may_have_i_and_q_swapped(bench, tmp_path):
    switch_on_by_hand(bench)
    result = app.calibrate(bench.path, tmp_path / "cal")
    assert "not settled" in result.notes[0]
    jobs.steer(bench, result)


@pytest.mark.parametrize("case", [PLAIN | {"receiver": "radio", "moved": True}], ids=name_of)
def test_a_radios_scale_holds_through_a_cut_in_long_slots(bench, tmp_path):
    angles_deg, world = np.arange(-40, 41, 10), bench.world
    path = edit(bench.path, codes={"slot_s": 1e-3})
    done = app.scan(path, tmp_path / "cut", beams_deg=[0], angles_deg=angles_deg, report=False)
    true_db = [
        world.turn(azimuth_deg) or 20 * np.log10(abs(world.truth(done.states)[0, 0]))
        for azimuth_deg in angles_deg
    ]
    assert np.ptp(done.level_db[0, 0, 0] - true_db) < 0.3
