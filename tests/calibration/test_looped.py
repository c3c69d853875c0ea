"""Readings from samples of a loop, against planted values."""

import numpy as np
import pytest

from tests.calibration.radios import error_db, looped, noise, received
from trtc_hw.calibration.looped.estimating import estimate
from trtc_hw.calibration.looped.faults import Unusable
from trtc_hw.calibration.looped.finding import find_passes
from trtc_hw.calibration.looped.loop import KNOWN, clearest_pair, known_patterns, lay_out
from trtc_hw.calibration.looped.tying import as_reference, averaged, tied

RATE_HZ, SLOT_S = 1e6, 10e-6


def planted(seed, count=60):
    return noise(np.random.default_rng(seed), KNOWN + count)


def capture(true, seed=0, *, spoil=lambda x, rng: x, slot_s=SLOT_S, clock=0.004, **radio):
    rng = np.random.default_rng([seed, 1])
    loop = lay_out(len(true) - KNOWN, clearest_pair(true[None, :KNOWN])[0], rng, 256)
    per_slot = RATE_HZ * slot_s * (1 + clock)
    count = int(8.5 * len(loop.sequence) * per_slot)
    field = looped(true[loop.sequence], count, per_slot, rng.uniform(0, 200))
    samples = received(rng, field, RATE_HZ, **{"offset_hz": 137e3} | radio)
    return estimate(spoil(samples, rng), RATE_HZ, loop, slot_s)


@pytest.mark.parametrize("seed", range(12))
def test_any_clock_carrier_and_scale_give_the_readings_at_the_noise_bound(seed):
    rng, true = np.random.default_rng(seed), planted(seed) + seed % 3
    radio = {"offset_hz": rng.uniform(-4e5, 4e5), "spike": rng.choice([0, 10]), "image": 0.05}
    slot_s, gain = rng.choice([10e-6, 17e-6, 60e-6]), 10 ** rng.uniform(-20, 20)
    options = {"slot_s": slot_s, "clock": rng.uniform(-0.008, 0.008), "db_hz": 70}
    found = capture(true, seed, spoil=lambda x, _: gain * x, **options, **radio)
    assert found.offset_hz == pytest.approx(radio["offset_hz"], abs=30)
    assert 10 * np.log10(gain**2 / found.noise_per_hz) == pytest.approx(70, abs=0.6)
    # Seven or eight passes show each pattern twice, for 70% of a slot.
    assert 6.5 < found.heard_s / (1.4 * slot_s) < 8.1
    assert error_db(found.values, true) < -70 - 10 * np.log10(found.heard_s * np.var(true)) + 1.5


@pytest.mark.parametrize("beam, leakage", [(16, 0), (1, 20)])
def test_the_mark_is_found_beside_strong_beams_and_under_strong_leakage(beam, leakage):
    true = planted(1) * np.repeat([1, beam], [KNOWN, 60]) + leakage
    assert error_db(capture(true).values, true) < -30


def somewhere(samples, rng, longest):
    start = rng.integers(len(samples))
    return slice(start, start + int(longest ** rng.random()))


def dropped(samples, rng):
    return np.delete(samples, somewhere(samples, rng, 3000))


def zeroed(samples, rng):
    samples[somewhere(samples, rng, 5000)] = 0
    return samples


def stepped(samples, rng):
    samples[rng.integers(len(samples)) :] *= 4 ** rng.uniform(-1, 1) * 1j ** rng.integers(2)
    return samples


def burst(samples, rng):
    part = samples[somewhere(samples, rng, 5000)]
    part += 100 ** rng.random() * noise(rng, len(part))
    return samples


@pytest.mark.parametrize("spoil", [dropped, zeroed, stepped, burst])
def test_one_mishap_gives_the_right_readings_or_none_and_most_often_the_right_ones(spoil):
    errors_db = []
    for seed in range(12):
        try:
            errors_db.append(
                error_db(capture(planted(seed), seed, spoil=spoil).values, planted(seed))
            )
        except Unusable:
            continue
    assert len(errors_db) >= 9 and max(errors_db) < -33


def slow(samples, rng):
    """Cells with a time constant of half a slot, seen at a carrier of 137 kHz."""
    return np.convolve(samples, np.exp((2j * np.pi * 0.137 - 0.2) * np.arange(50)))


def coarse(samples, rng):
    return np.rint(samples.view(float)).view(complex)


@pytest.mark.parametrize(
    ("spoil", "cause", "cure"),
    [
        (slow, "pattern before", "longer slots"),
        (
            lambda x, rng: np.delete(x, rng.integers(len(x), size=60)[:, None] + np.arange(-9, 0)),
            "dropping",
            "shorter loop",
        ),
        (lambda x, rng: x + 3 * np.exp(0.95j * np.arange(len(x))), "interferer", "shorter loop"),
        (lambda x, rng: np.clip(x.view(float), -1.5, 1.5).view(complex), "overloaded", "none"),
        (coarse, "few steps", "none"),
    ],
)
def test_samples_that_would_mislead_are_refused_with_their_cause(spoil, cause, cure):
    with pytest.raises(Unusable, match=cause) as refusal:
        capture(planted(2), spoil=spoil)
    assert refusal.value.cure == cure


def test_rounding_is_harmless_under_noise_and_is_no_overload():
    true = planted(2)
    assert error_db(capture(true, spoil=coarse, db_hz=62).values, true) < -18


def test_an_error_that_every_pass_repeats_is_refused():
    true = planted(3)

    def hum_at_the_loops_rate(samples, rng):  # The loop has 215 slots of 10 samples.
        return samples + 0.07 * np.exp(2j * np.pi * (0.137 + 30 / 2150) * np.arange(len(samples)))

    with pytest.raises(Unusable, match="different readings"):
        capture(true, spoil=hum_at_the_loops_rate, clock=0, walk_hz=0, db_hz=90)


def test_an_image_that_every_pass_repeats_is_fitted_and_taken_out():
    true, in_step_hz = planted(3), 10 / 2150e-6  # The loop lasts 2,150 us.
    found = capture(true, offset_hz=in_step_hz, clock=0, walk_hz=0, image=0.1, db_hz=90)
    assert error_db(found.values, true) < -45


def test_a_pass_that_has_lost_three_samples_is_left_out():
    rng = np.random.default_rng(0)
    loop = lay_out(60, (0, 1), rng, 256)
    field = looped(planted(0)[loop.sequence], 8 * 2150, 10, start_slots=100)
    samples = received(rng, field, RATE_HZ, offset_hz=1e4)
    counts = [
        len(find_passes(each, RATE_HZ, loop, SLOT_S).values)
        for each in (samples, np.delete(samples, [6900, 6901, 6902]))
    ]
    assert counts == [7, 6]


def test_captures_are_tied_by_their_known_patterns_and_then_averaged():
    true = planted(4)
    first = capture(true, 1)
    reference = as_reference(first, first.noise_per_hz)
    assert np.angle(reference.values[0] - reference.values[1]) == pytest.approx(0, abs=1e-9)
    second = tied(capture(true, 2, spoil=lambda x, _: 30j * x), reference)
    assert np.sqrt(np.mean(abs(second.values - reference.values) ** 2)) < 0.02 * 1e4
    assert second.noise_per_hz == pytest.approx(1, abs=0.15)
    both = averaged(reference, second)
    assert error_db(both.values, true) < error_db(reference.values, true) - 1.5
    assert tied(capture(true + 0.2 * planted(5), 3), reference) is None


def test_a_carrier_on_the_spike_is_marked_and_its_captures_still_tie():
    true = planted(6)
    first, second = (capture(true, seed, offset_hz=0, walk_hz=0, spike=3) for seed in (1, 2))
    assert first.on_spike and not capture(true, offset_hz=500).on_spike
    assert error_db(first.values - first.values.mean(), true - true.mean()) < -35
    assert np.std(abs(tied(second, first).values - first.values)) < 0.02
    assert error_db(capture(true, offset_hz=0, walk_hz=0).values, true) < -35


@pytest.mark.parametrize("states", [2, 3, 4])
def test_known_patterns_come_in_pairs_that_differ_in_every_tile(states):
    known = known_patterns(5, states)
    assert (known[::2] != known[1::2]).all() and known.max() < states


@pytest.mark.parametrize(("count", "most_slots"), [(1, 83), (1, 256), (9, 110), (78, 256)])
def test_a_loop_fits_its_controller_and_shows_every_frame_at_least_twice(count, most_slots):
    loop = lay_out(count, (2, 5), np.random.default_rng(0), most_slots)
    shown = np.bincount(loop.sequence)
    assert len(loop.sequence) <= most_slots and len(shown) == KNOWN + count and shown.min() >= 2
    assert set(shown[KNOWN:]) == {loop.showings} and loop.code.sum() == 0
