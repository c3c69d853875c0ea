"""The simulated radio's impairments, measured from its samples of a steady carrier."""

import numpy as np
import pytest

from trtc_hw import InputError
from trtc_hw.sim.impairments import PRESETS, Impairments, Oscillator, impairments_of
from trtc_hw.sim.physics import World
from trtc_hw.sim.radio import Radio, random_pattern_power, suitable_rate_hz
from trtc_hw.sim.scene import Scene
from trtc_hw.sim.surfaces import FramedController

RATE_HZ, COUNT = 1e6, 100_000
WORLD = World(Scene(users=1))
CARRIER = abs(WORLD.true_readings(WORLD.states)[0]) ** 2  # as a share of the feed's power


def heard(db_hz=300, **kind):
    """A tenth of a second with the carrier turned back to 1, the raw samples, and the offset."""
    radio = Radio(
        WORLD,
        FramedController(16, WORLD.latch),
        noise_w=0,
        noise_w_per_hz=1e-3 * CARRIER / 10 ** (db_hz / 10),
        impairments=Impairments(**{"error_ppm": 20} | kind),
        sample_rate_hz=RATE_HZ,
    )
    raw = radio.stream(0)(COUNT).astype(complex)
    back = raw * np.exp(-2j * np.pi * radio.offsets_hz[0] / RATE_HZ * np.arange(COUNT))
    return back / back[:100].mean(), raw, radio.offsets_hz[0]


def line(raw, hz):
    return abs(np.mean(raw * np.exp(-2j * np.pi * hz / RATE_HZ * np.arange(COUNT))))


def test_the_offset_noise_and_jitter_are_those_asked_for():
    steady, _, offset_hz = heard(db_hz=80)
    assert 55e3 <= abs(offset_hz) <= 110e3
    assert np.var(steady) / abs(steady.mean()) ** 2 == pytest.approx(RATE_HZ / 1e8, rel=0.03)
    assert np.std(np.angle(heard(jitter_deg=3)[0], deg=True)) == pytest.approx(3, rel=0.03)


def test_the_image_and_the_spike_have_their_levels_and_a_swap_mirrors_the_carrier():
    _, raw, hz = heard(image_db=-25, spike_db=10)
    assert 20 * np.log10(line(raw, -hz) / line(raw, hz)) == pytest.approx(-25, abs=0.3)
    spike = (line(raw, 0) / line(raw, hz)) ** 2 * CARRIER / random_pattern_power(WORLD)[0]
    assert 10 * np.log10(spike) == pytest.approx(10, abs=0.6)
    _, raw, hz = heard(swapped=True)
    assert line(raw, -hz) > 100 * line(raw, hz)


def test_the_converter_rounds_and_clips():
    parts = heard(bits=8, headroom_db=-30)[1].view(float) * 128
    assert (parts == np.rint(parts)).all() and (parts.min(), parts.max()) == (-128, 127)


def test_gaps_gain_steps_and_bursts_come_at_their_rates():
    steady, _, hz = heard(gaps_per_s=1000, gap_samples=3)
    turns = np.angle(steady[1:] / steady[:-1]) / (2 * np.pi)
    assert 70 < np.sum(np.isclose(turns, 3 * hz / RATE_HZ, atol=1e-3)) < 130
    levels_db = 20 * np.log10(abs(heard(gain_steps_per_s=1000, gain_step_db=6)[0]))
    assert 70 < np.sum(np.isclose(abs(np.diff(levels_db)), 6, atol=0.01)) < 130
    steady = heard(bursts_per_s=1000, burst_s=1e-4)[0]
    assert np.mean(abs(np.diff(steady)) > 1e-3) == pytest.approx(0.095, abs=0.03)


def test_the_wander_follows_the_clock_models_closed_form():
    kind, rng = PRESETS["b200"], np.random.default_rng(0)
    for seconds in 0.002, 0.3:
        turns = [Oscillator(kind, 5.5e9, rng).turns(np.array([0, seconds]))[1] for _ in range(400)]
        variance_s2 = kind.white_fm / 2 * seconds + 2 * np.pi**2 * kind.walk_fm * seconds**3 / 3
        assert np.var(turns) == pytest.approx(5.5e9**2 * variance_s2, rel=0.25)


def test_the_sample_rate_suits_the_board_and_the_radio():
    assert suitable_rate_hz(2.44e-6, PRESETS["b200"], 5.5e9) == 2e6
    assert suitable_rate_hz(120e-6, PRESETS["b200"], 5.5e9) == 250e3
    assert suitable_rate_hz(120e-6, PRESETS["pluto"], 5.5e9) == 1e6  # for an offset of 137 kHz
    with pytest.raises(InputError, match="one of ideal"):
        impairments_of("walkie-talkie")
