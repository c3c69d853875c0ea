import numpy as np
import pytest

from trtc_hw import InputError
from trtc_hw.calibration import plan_probes, tile_map


def probes_of(plan):
    return plan.patterns[plan.roles == "probe"]


def test_one_bit_plans_are_orthogonal_and_within_budget_for_every_count():
    for count in [*range(1, 140), 255, 256, 257, 524, 888]:
        plan = plan_probes(count, 2, seed=count)
        assert len(plan.patterns) <= 1.15 * count + 24
        assert np.sum(plan.roles == "reference") >= 8
        assert np.sum(plan.roles == "check") >= 4
        signs = np.pad(1.0 - 2 * probes_of(plan), ((0, 0), (1, 0)), constant_values=1)
        assert np.array_equal(signs.T @ signs, len(signs) * np.eye(count + 1))


@pytest.mark.parametrize(("count", "states"), [(1, 3), (16, 3), (17, 4), (64, 4), (20, 5), (9, 8)])
def test_plans_for_more_states_are_nearly_orthogonal(count, states):
    probes = probes_of(plan_probes(count, states))
    turns = np.exp(2j * np.pi * probes[:, :, None] * np.arange(1, states) / states)
    columns = np.column_stack([np.ones(len(probes)), turns.reshape(len(probes), -1)])
    variances = np.diag(np.linalg.inv(columns.conj().T @ columns)).real
    assert np.mean(variances) * len(probes) < 1.2


@pytest.mark.parametrize("states", [2, 4])
def test_no_pattern_is_a_beam(states):
    cells = np.exp(2j * np.pi * plan_probes(256, states).patterns / states).reshape(-1, 16, 16)
    assert np.max(np.abs(np.fft.fft2(cells, (32, 32))) ** 2) < 0.1 * 256**2


def test_the_seed_fixes_the_plan():
    first, again, other = (plan_probes(30, 2, seed=seed).patterns for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize("power_only", [False, True])
def test_references_repeat_probes_and_checks_do_not(power_only):
    plan = plan_probes(16, 2, power_only=power_only)
    probes = {row.tobytes() for row in probes_of(plan)}
    for row, role in zip(plan.patterns, plan.roles, strict=True):
        assert (row.tobytes() in probes) == (role != "check")


@pytest.mark.parametrize("count", [8, 16, 25, 256])
def test_power_plans_take_eight_readings_a_tile(count):
    assert plan_probes(count, 2, power_only=True).patterns.shape == (8 * count, count)


def test_a_resumed_plan_only_inserts_repeats():
    plan = plan_probes(16, 2)
    resumed = plan.resumed(10)
    assert resumed.breaks == (10,)
    assert np.array_equal(np.delete(resumed.patterns, range(10, 22), axis=0), plan.patterns)
    done = {row.tobytes() for row in plan.patterns[:10]}
    assert all(row.tobytes() in done for row in resumed.patterns[10:22])
    assert resumed.resumed(10) is resumed
    assert plan.resumed(0) is plan
    assert plan.resumed(len(plan.patterns)) is plan
    with pytest.raises(InputError, match="from 10 to 54, not 9"):
        resumed.resumed(9)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((0, 2), {}, "at least 1 tile"),
        ((4, 1), {}, "2 states"),
        ((4, 2), {"seed": -1}, "seed"),
        ((3, 2), {"power_only": True}, "fewer than 4"),
        ((60_000, 2), {}, "larger tiles"),
    ],
)
def test_bad_plans_are_refused(arguments, options, message):
    with pytest.raises(InputError, match=message):
        plan_probes(*arguments, **options)


def test_tile_map():
    assert tile_map(2, 3, 2, 1).tolist() == [0, 1, 2, 0, 1, 2]
    assert tile_map(3, 3, 2, 2).tolist() == [0, 0, 1, 0, 0, 1, 2, 2, 3]
    with pytest.raises(InputError, match="does not fit"):
        tile_map(2, 3, 3, 1)
