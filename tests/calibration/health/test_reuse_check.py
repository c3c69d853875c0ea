from dataclasses import replace

import numpy as np
import pytest

from tests.calibration.planted import read_world, simulated
from trtc_hw import InputError
from trtc_hw.calibration import check_patterns, compare, fit_complex, plan_probes


def calibrated(world, snr_db=30):
    plan = plan_probes(world.scene.elements, 2)
    return fit_complex(plan, read_world(world, plan.patterns, snr_db))


def checked(fit, world, power_only=False, factor=1, snr_db=30):
    patterns = check_patterns(fit, seed=world.scene.seed)
    readings = factor * read_world(world, patterns, snr_db)
    values = np.abs(readings) ** 2 if power_only else readings
    return compare(fit, patterns, values, power_only=power_only)


@pytest.mark.parametrize("power_only", [False, True])
@pytest.mark.parametrize("scene", [{}, {"leakage_db": 15}])
def test_a_turn_and_a_small_gain_pass_and_a_new_channel_fails(power_only, scene):
    for seed in range(10):
        world = simulated(seed=seed, **scene)
        fit = calibrated(world)
        verdict = checked(fit, world, power_only, 1.1 * np.exp(1j * np.arange(4)))
        assert verdict.agrees
        assert verdict.conclusive
        world.redraw_channels(seed + 100)
        verdict = checked(fit, world, power_only)
        assert not verdict.agrees
        assert "has changed" in verdict.message


def test_coupling_that_the_fit_knew_of_passes():
    for seed in range(10):
        world = simulated(seed=seed, coupling_db=-18)
        assert checked(calibrated(world), world).agrees


def test_a_large_change_of_level_fails_and_names_the_user():
    world = simulated()
    verdict = checked(calibrated(world), world, factor=np.array([1, 0.5, 1, 1]))
    assert not verdict.agrees
    assert "user 1 " in verdict.message
    np.testing.assert_allclose(verdict.gain_db, [0, -6.02, 0, 0], atol=0.3)
    assert not checked(calibrated(world), world, factor=0).agrees


def test_a_check_in_deep_noise_says_that_it_is_blind():
    world = simulated()
    verdict = checked(calibrated(world, 3), world, snr_db=3)
    assert verdict.agrees
    assert not verdict.conclusive


def test_only_an_ambiguous_fit_may_be_the_conjugate():
    world = simulated()
    fit = calibrated(world)
    mirrored = replace(fit, responses=fit.responses.conj(), leakage=fit.leakage.conj())
    assert not checked(mirrored, world).agrees
    assert checked(replace(mirrored, phase="ambiguous"), world).agrees


@pytest.mark.parametrize(
    ("patterns", "readings", "message"),
    [((12, 15), (12, 4), "15 tiles"), ((12, 16), (12, 3), "3 users"), ((2, 16), (2, 4), "least 4")],
)
def test_bad_input_is_refused(patterns, readings, message):
    with pytest.raises(InputError, match=message):
        compare(calibrated(simulated()), np.zeros(patterns), np.ones(readings))
