"""Antenna figures, against the closed forms of an evenly lit line and of a resonance."""

import numpy as np
import pytest

from trtc_hw import InputError
from trtc_hw.antenna import aperture_efficiency, bandwidth, cut_figures, narrowest_beam_deg

# sin(pi u) / (pi u) is 3 dB down at u = 0.44224, and its first sidelobe is 13.26 dB down.
HALF_WIDTH, SIDELOBE_DB = 0.44224, -13.26


def line_db(angles_deg, wavelengths, aim_deg=0.0):
    sines = np.sin(np.radians(angles_deg)) - np.sin(np.radians(aim_deg))
    return 20 * np.log10(abs(np.sinc(wavelengths * sines)) + 1e-9)


def true_width_deg(wavelengths, aim_deg):
    edges = np.sin(np.radians(aim_deg)) + np.array([-1, 1]) * HALF_WIDTH / wavelengths
    return np.ptp(np.degrees(np.arcsin(edges)))


@pytest.mark.parametrize("wavelengths", [3, 5, 8])
def test_figures_from_steps_of_two_and_a_half_degrees_match_the_closed_form(wavelengths):
    rng = np.random.default_rng(wavelengths)
    for aim_deg in rng.uniform(-20, 20, 20):
        angles = rng.permutation(np.arange(-70, 70.1, 2.5))
        cut = cut_figures(angles, line_db(angles, wavelengths, aim_deg) - 42)
        assert cut.peak_deg == pytest.approx(aim_deg, abs=0.1)
        assert cut.peak_db == pytest.approx(-42, abs=0.05)
        assert cut.beamwidth_deg == pytest.approx(true_width_deg(wavelengths, aim_deg), abs=0.15)
        assert cut.sidelobe_db == pytest.approx(SIDELOBE_DB, abs=0.35)
        assert line_db(cut.sidelobe_deg, wavelengths, aim_deg) > SIDELOBE_DB - 0.3
        assert (cut.reasons, cut.cautions) == ({}, ())


def test_noise_on_fine_and_uneven_steps_does_not_end_the_main_lobe():
    for rng in np.random.default_rng(0).spawn(10):
        angles = rng.uniform(-60, 60, 1000)
        noisy = 10 ** (line_db(angles, 4, 10) / 20) + rng.normal(0, 0.004, 1000)
        cut = cut_figures(angles, 20 * np.log10(abs(noisy)))
        assert cut.peak_deg == pytest.approx(10, abs=1.2)
        assert cut.beamwidth_deg == pytest.approx(true_width_deg(4, 10), abs=0.5)
        assert cut.sidelobe_db == pytest.approx(SIDELOBE_DB, abs=0.6)


def test_a_width_is_right_or_missing_however_coarse_the_steps():
    rng, given = np.random.default_rng(1), 0
    for step_deg, aim_deg in rng.uniform((2, -15), (25, 15), (300, 2)):
        angles = np.arange(-75, 76, step_deg)
        narrowest_deg = narrowest_beam_deg(8 * 0.1, 2.998e9)
        cut = cut_figures(angles, line_db(angles, 8, aim_deg), narrowest_deg=narrowest_deg)
        if cut.beamwidth_deg is None:
            assert step_deg > 5
            assert "too coarse" in cut.reasons["beamwidth_deg"]
        else:
            given += 1
            assert cut.beamwidth_deg == pytest.approx(true_width_deg(8, aim_deg), rel=0.15)
        assert cut.peak_deg is None or abs(cut.peak_deg - aim_deg) < step_deg / 2
        assert cut.sidelobe_db is None or abs(cut.sidelobe_db - SIDELOBE_DB) < 1.2
    assert given > 30


@pytest.mark.parametrize(
    ("angles", "given", "reason"),
    [
        ([0, 5], 0, "three angles"),
        (np.arange(2, 60), 0, "highest at the scan's edge, 2 degrees"),
        (np.arange(-60, 0), 0, "highest at the scan's edge, -1 degrees"),
        (np.arange(-3, 60), 2, "runs off the scan's edge at -3 degrees"),
        (np.arange(-60, 5), 2, "runs off the scan's edge at 4 degrees"),
        (np.arange(-10, 11), 3, "neither of the main lobe's minima"),
        (np.arange(-60, 61, 10), 2, "steps of 10 degrees are too coarse for the main lobe"),
    ],
)
def test_what_the_angles_cannot_show_is_none_with_a_reason(angles, given, reason):
    cut = cut_figures(angles, line_db(angles, 4))
    names = ["peak_deg", "peak_db", "beamwidth_deg", "sidelobe_db", "sidelobe_deg"]
    assert [name for name in names if getattr(cut, name) is None] == names[given:]
    assert list(cut.reasons) == names[given:]
    assert all(reason in text for text in cut.reasons.values())


def test_a_sidelobe_does_not_pass_for_a_beam_that_was_aimed_beyond_the_angles():
    angles = np.arange(-60, 21)
    assert (
        "aimed beyond"
        in cut_figures(angles, line_db(angles, 4, 35), aim_deg=35).reasons["peak_deg"]
    )
    assert cut_figures(angles, line_db(angles, 4, 18), aim_deg=21).peak_deg == pytest.approx(
        18, abs=0.1
    )


@pytest.mark.parametrize("step_deg", [0.25, 2.5])
def test_readings_in_whole_decibels_peak_at_the_middle_of_their_flat_top(step_deg):
    angles = np.arange(-60, 61, step_deg)
    noise_db = np.random.default_rng(0).normal(0, 0.1, len(angles))
    twins_db = np.maximum(line_db(angles, 2, -20), line_db(angles, 4, 40))
    cut = cut_figures(angles, np.round(twins_db + noise_db))
    assert (cut.peak_deg, cut.peak_db) == (pytest.approx(-20, abs=1.3), 0)


def test_a_flat_cut_has_no_peak():
    assert cut_figures([-1, 0, 1], [-50, -50, -50]).peak_deg is None
    for levels_db in np.random.default_rng(0).normal(-50, 0.1, (10, 25)):  # a stalled positioner
        assert "shows no lobe" in cut_figures(range(25), levels_db).reasons["peak_deg"]
    angles = np.arange(-4, 4.1, 0.5)
    assert cut_figures(angles, line_db(angles, 2, 1)).peak_deg == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("angles", "caution"),
    [
        (np.arange(-10, 61), "one side only"),
        (np.arange(-18, 19), "at the scan's edge"),
        (np.r_[-60, -30:31, 60], "miss a sidelobe"),
    ],
)
def test_a_sidelobe_that_may_not_be_the_highest_has_a_caution(angles, caution):
    cut = cut_figures(angles, line_db(angles, 4))
    assert -17 < cut.sidelobe_db < -13
    assert [caution in text for text in cut.cautions] == [True]


def test_twin_lobes_are_pointed_out():
    angles = np.arange(-60, 61, 2)
    cut = cut_figures(angles, np.maximum(line_db(angles, 4, 30), line_db(angles, 4, -30) - 0.4))
    assert (cut.peak_deg, cut.sidelobe_deg) == pytest.approx((30, -30), abs=0.1)
    assert cut.sidelobe_db == pytest.approx(-0.4, abs=0.01)
    assert "about as high" in cut.cautions[0]


def test_the_bandwidth_of_a_resonance():
    def band(offsets_mhz):
        frequencies_hz = 5.5e9 + 1e6 * np.array(offsets_mhz)
        return bandwidth(frequencies_hz, -10 * np.log10(1 + ((frequencies_hz - 5.51e9) / 1e8) ** 2))

    half_hz = 1e8 * np.sqrt(10**0.3 - 1)
    whole, part = band(range(-300, 301, 25)), band(range(-300, 76, 25))
    assert whole.bandwidth_hz == pytest.approx(2 * half_hz, rel=0.005)
    assert (whole.low_hz, whole.reason) == (pytest.approx(5.51e9 - half_hz, abs=1e6), None)
    assert (part.bandwidth_hz, part.low_hz, part.high_hz) == (None, whole.low_hz, None)
    assert "the high end" in part.reason
    assert "either end" in band([-20, 0, 20]).reason
    assert "too far apart" in band([-300, 0, 300]).reason


def test_a_square_metre_at_a_wavelength_of_a_decimetre_has_31_dbi():
    assert aperture_efficiency(30.992, 1, 2.99792458e9) == pytest.approx(1, abs=1e-4)
    assert aperture_efficiency(20.992, 0.5, 2.99792458e9) == pytest.approx(0.2, abs=1e-4)


@pytest.mark.parametrize(
    ("angles", "levels", "fault"),
    [
        ([0, 1, 2], [0, 1], "same length"),
        ([], [], "at least 1"),
        ([0, 1, 1], [0, 1, 0], "has 1 twice"),
        ([0, 1, 2], [0, np.nan, 0], "NaN"),
        ([0, 1, 2], [0, 1j, 0], "must be real"),
    ],
)
def test_bad_samples_are_refused(angles, levels, fault):
    for figures in (cut_figures, bandwidth):
        with pytest.raises(InputError, match=fault):
            figures(angles, levels)
