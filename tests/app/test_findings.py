"""A finding names the true cause, or the causes that fit."""

from dataclasses import replace

import numpy as np
import pytest

from tests.app.benches import edit
from tests.app.disturbed import Disturbed, drifting
from trtc_hw import Problem, app
from trtc_hw.app.results.summary import summarise


def findings(gains, groups, objective, channels=None):
    """For users whose SNR, served alone, is 24 dB times their gain squared."""
    if channels is None:
        channels = np.exp(2j * np.pi * np.random.default_rng(0).random((len(gains), 16)))
    problem = Problem(np.array(gains)[:, None] * channels, groups, 1.0, 1.0, objective)
    return " ".join(summarise(app.solve_weights(app.from_problem(problem)))["findings"])


@pytest.mark.parametrize("degrees", [0, 60])
def test_a_user_lost_in_the_noise_neither_makes_nor_hides_a_finding_of_drift(tmp_path, degrees):
    rng, drift = np.random.default_rng(0), drifting((degrees, 0), pass_length=64)

    def disturb(count, values):
        noise = 1e-6 * rng.normal(size=(2, 1, 2)) @ [1, 1j]
        return drift(count, values) * [[1], [1e-4]] + noise

    bench = Disturbed(tmp_path, disturb=disturb)
    edit(bench.path, codes={"slots": 4, "refine_rounds": 0})
    mapped = app.map_codes(app.calibrate(bench.path, tmp_path / "cal", hooks=bench.hooks()))
    for turn in range(6):
        result = app.measure(bench.path, mapped, tmp_path / str(turn), hooks=bench.hooks())
        notes = [note for note in result.measurement.notes if "drifted" in note]
        # A pass is 64 slots and 8 references.
        spans = [int(note.split()[6]) for note in notes]
        assert spans == pytest.approx([degrees * 71 / 64] if degrees else [], abs=3)


def test_a_weak_user_that_holds_others_down_is_named():
    sunk = findings([1, 1, 1, 0.1], [0, 0, 1, 2], "max_min")
    assert '"max_min" holds every group down' in sunk
    assert "user 3 is weak: even alone, the SNR would be as low as 4 dB, against 24 dB" in sunk
    in_a_group = findings([1, 1, 1, 0.1], [0, 0, 1, 1], "sum")
    assert "A group gets the rate of its weakest user, and the signal of user 3" in in_a_group


@pytest.mark.parametrize(
    ("gains", "objective"),
    [([1, 1, 0.1], "sum"), ([100, 100, 10], "max_min"), ([0.1, 0.1, 0.04], "max_min")],
)
def test_a_user_that_is_alone_strong_enough_or_much_like_the_rest_is_not_blamed(gains, objective):
    assert "weakest user" not in findings(gains, [0, 0, 1], objective)


def test_max_min_is_advised_only_where_it_can_help():
    out_of_reach = findings([1, 1e-3], [0, 1], "sum")
    assert "Group 1 gets nothing" in out_of_reach and "user 1 is too weak" in out_of_reach
    assert "max_min" not in out_of_reach
    assert '"max_min"' in findings([1, 0.9], [0, 1], "sum", np.ones((2, 16)))


def test_strong_users_that_get_nothing_are_not_called_weak(tmp_path):
    problem = Problem(np.eye(2), [0, 1], 100.0, 1.0, "max_min")
    mapped = app.map_codes(app.from_problem(problem), slots=4, constellation="qpsk")
    lost = replace(mapped.codes.rates, carried_group=np.array([2.0, 0.0]))
    unmapped = replace(mapped, codes=replace(mapped.codes, rates=lost))
    [finding] = summarise(unmapped)["findings"]
    assert "Group 1 gets nothing" in finding and "could be served alone" in finding

    bench = Disturbed(tmp_path)
    mapped = app.map_codes(app.calibrate(bench.path, tmp_path / "c", hooks=bench.hooks()), slots=4)
    bench.disturb = lambda _, values: np.array([values[0], 0.9 * values[0]])
    moved = app.measure(bench.path, mapped, tmp_path / "moved", hooks=bench.hooks())
    [finding] = [each for each in summarise(moved)["findings"] if "gets nothing" in each]
    assert "channel may have changed" in finding
