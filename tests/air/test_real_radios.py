"""Radios that are off tune, swapped, fast or wandering, and what is said when nothing arrives."""

import re
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from tests.air.waves import air_format, sampled, slot_values
from trtc_hw.air import Reception, Wander, baseband, find_packets, split_file

AIR, RATE_HZ = air_format(4, 0.7, slots=4), 50e3  # 40 samples in a symbol
OTHER, UNLISTED = air_format(2, slots=4, group=1), air_format(slots=4, group=5)


def capture(air=AIR, seed=0, packets=2, harmonics=None, **radio):
    """A file, and samples that hold each of its packets whole."""
    rng = np.random.default_rng(seed)
    content = rng.bytes(packets * air.payload_bytes - 12)
    values = slot_values(split_file(content, air), air, rng, **(harmonics or {}))
    return content, sampled(values, air, rng, **{"loops": 1.03 + 1 / packets, "spike": 0} | radio)


def listened(*captures, air=AIR, rate_hz=RATE_HZ, others=()):
    reception = Reception(air, others=others)
    for samples in captures:
        reception.listen(samples, rate_hz)
    return reception


def wandering(samples, wander, seed=0):
    steps, walks = np.random.default_rng(seed).normal(size=(2, samples.size)) / np.sqrt(RATE_HZ)
    hz = np.sqrt(wander.frequency_hz2_per_s) * walks.cumsum()
    phase = np.sqrt(wander.phase_rad2_per_s) * steps.cumsum() + 2 * np.pi * hz.cumsum() / RATE_HZ
    return samples * np.exp(1j * phase)


def noise(count, seed=0):
    return np.random.default_rng(seed).normal(size=2 * count).view(complex)


@pytest.mark.parametrize("swapped", [False, True])
@pytest.mark.parametrize("offset", [-0.49, -0.2, 0.33, 0.48])  # the last puts +1 beyond the edge
def test_the_signal_is_found_anywhere_in_the_band_and_with_i_and_q_swapped(offset, swapped):
    content, samples = capture(offset=offset, spike=30)
    samples += 0.05 * samples.conj()  # the radio's image
    reception = listened(samples.imag + 1j * samples.real if swapped else samples)
    assert (reception.content, reception.swapped) == (content, swapped)
    assert ["swapped" in note for note in reception.notes] == [True] * swapped
    turns = reception.carrier_hz / RATE_HZ - (-offset if swapped else offset)
    assert turns == pytest.approx(round(turns), abs=1e-5)


def test_it_is_found_beside_a_stronger_and_wider_signal():
    content, samples = capture(rate_hz=500e3, offset=-0.3)
    other = np.fft.ifft(np.fft.fft(noise(samples.size)) * (np.fft.fftfreq(samples.size) > 0.3))
    assert listened(samples + 60 * other, rate_hz=500e3).content == content


def test_a_radio_that_is_tuned_anew_between_captures_is_found_again():
    first, second = (capture(packets=3, offset=offset, start=0)[1] for offset in (0.1, -0.3))
    reception = listened(first[: first.size // 3], second)
    assert reception.content == capture(packets=3)[0]


def test_memory_does_not_grow_with_the_samples_in_a_slot():
    air, peaks = air_format(2, 0.7, 128, slots=4), []
    content, slow = capture(air, packets=1, offset=0, start=500, loops=1.2)
    for factor in (50, 50, 400):  # up to 4,000 samples a slot
        samples = np.repeat(slow.astype(np.complex64), factor)
        tracemalloc.start()
        assert listened(samples, air=air, rate_hz=factor * RATE_HZ).content == content
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1] < samples.nbytes


@pytest.mark.parametrize("step", [1, 7, 64, 300])
def test_sums_that_are_read_in_pieces_are_those_of_the_whole(step, monkeypatch):
    monkeypatch.setattr(baseband, "_PIECE_SAMPLES", 200)
    samples = noise(2000, step) + 5
    part = samples[10:1900] - samples[10:1900].mean()
    whole = np.append(0, np.cumsum(part * np.exp(-2j * np.pi * 0.31 * np.arange(part.size))))
    assert baseband.Stretch(samples, 10, 1900).sums(0.31, step) == pytest.approx(whole[::step])


@pytest.mark.parametrize("planted", [Wander(2, 0), Wander(0, 1000)], ids=["phase", "frequency"])
def test_wander_is_followed_measured_and_told_from_noise(planted):
    content, samples = capture(packets=8, snr_db=28, harmonics={"others": 0.3, "carrier": 0.3})
    reception = listened(wandering(samples, planted))
    assert reception.content == content
    steady_sinr = listened(samples).sinr
    assert reception.steady_sinr == pytest.approx(steady_sinr, rel=0.4)
    measured, true = (each.between_pilots_rad(AIR.symbol_s) for each in (reception.wander, planted))
    assert measured == pytest.approx(true, rel=0.35)
    assert reception.sinr == pytest.approx(planted.sinr(steady_sinr, AIR.symbol_s), rel=0.3)


def test_a_drift_does_not_let_a_strong_carrier_in():
    content, samples = capture(harmonics={"carrier": 5})
    samples *= np.exp(1j * np.pi * 200 * (np.arange(samples.size) / RATE_HZ) ** 2)  # 200 Hz/s
    reception = listened(samples)
    assert reception.content == content
    assert reception.sinr > 0.6 * listened(capture()[1]).sinr


def test_noise_and_jitter_are_not_taken_for_wander():
    _, samples = capture(packets=6, snr_db=25)
    jitter = np.random.default_rng(1).normal(0, 0.4, samples.size)  # anew in each sample
    for each in (samples, samples * np.exp(1j * jitter)):
        reception = listened(each)
        assert reception.wander.between_pilots_rad(AIR.symbol_s) < 0.02


def test_the_cost_of_wander_has_its_closed_form_at_a_high_sinr():
    # Between two exact pilots the phase is a Brownian bridge, with a mean variance of T / 6.
    bridge = 0.01 * 1e-3 * (16**2 - 1) / 16 / 6
    assert Wander(0.01, 0).sinr(1e12, 1e-3) == pytest.approx(1 / bridge, rel=0.01)
    assert Wander().sinr(50.0, 1e-3) == 50


def dropped(samples):
    return np.delete(samples, np.flatnonzero(np.arange(samples.size) % 9000 < 130))


def mixed_with_another_group(samples):
    return samples + 0.6 * capture(UNLISTED, 1, snr_db=60)[1]


def tone(samples, frequency):
    return noise(samples.size) + np.exp(2j * np.pi * frequency * np.arange(samples.size))


@pytest.mark.parametrize(
    ("cause", "words", "spoil"),
    [
        ("weak", "against the noise", lambda x: x + 2 * noise(x.size)),
        ("wander", "one reference, or send shorter symbols", lambda x: wandering(x, Wander(40, 0))),
        ("gaps", "dropped", dropped),
        ("interference", "noise alone would leave", mixed_with_another_group),
        ("interference", "but no preamble", lambda x: capture(UNLISTED)[1]),
        ("weak", "too weak for a preamble", lambda x: capture(UNLISTED, snr_db=3)[1]),
        ("other_group", "group 1, not of group 0", lambda x: capture(OTHER)[1]),
        ("off_tune", "23.8 kHz below", lambda x: tone(x, -0.475)),
        ("carrier", "10.0 kHz above their centre, but no modulation", lambda x: tone(x, 0.2)),
        ("noise", "only noise.* 25 kHz", lambda x: noise(x.size) + 30),
        ("noise", "no signal at all", lambda x: 1e-300 * noise(x.size)),
        ("noise", "never change", lambda x: 0 * x + 1),
        ("cut_off", "lasts 0.205 s", lambda x: capture(start=1000)[1][:9000]),
    ],
)
def test_the_diagnosis_names_the_planted_cause(cause, words, spoil):
    reception = listened(spoil(capture(snr_db=30)[1]), others=[AIR, OTHER])
    assert (reception.content, reception.diagnosis.cause) == (None, cause)
    assert re.search(words, reception.problem)


def test_another_group_is_named_even_if_the_recording_starts_long_before_it():
    samples = np.concatenate([noise(100_000), capture(OTHER, loops=3)[1], noise(30_000)])
    assert listened(samples, others=[OTHER]).diagnosis.cause == "other_group"


def test_samples_of_any_layout_give_the_same_packets():
    _, samples = capture()
    fixed = samples.copy()
    fixed.flags.writeable = False
    for each in (samples.astype(">c8"), np.repeat(samples, 2)[::2], fixed):
        numbers = {
            heard.packet.number for heard in find_packets(each, RATE_HZ, AIR) if heard.packet
        }
        assert numbers == {0, 1}


def test_several_users_decode_at_once():
    contents, captures = zip(
        *(capture(seed=seed, offset=seed / 10) for seed in range(4)), strict=True
    )
    with ThreadPoolExecutor(4) as pool:
        assert tuple(each.content for each in pool.map(listened, captures)) == contents
