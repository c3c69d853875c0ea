"""Codes for panels whose cells couple. The solved panel is the judge, not the fitted model."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
import pytest

from tests.solved_panels import SMALL, calibrated, true_readings
from trtc_hw import Cell, Problem, make_modulator, map_static, map_weights, solve
from trtc_hw.calibration import channels_of
from trtc_hw.errors import InputError
from trtc_hw.mapping import harmonic, rates_of, retune
from trtc_hw.mapping.model.codebook import Timing


@cache
def link(name, snr_db=15):
    """The weakest user has `snr_db` under a random pattern."""
    panel, calibration = calibrated(name)
    noise_w = np.sum(abs(calibration.responses[:, :, 0]) ** 2, axis=1).min() / 10 ** (snr_db / 10)
    problem = Problem(channels_of(calibration, Cell.ideal()), [0, 0, 1, 1], 4 / np.pi**2, noise_w)
    options = {"responses": calibration.responses, "panel_model": calibration.predict}
    return panel, problem, solve(problem).weights, options


def truly_received(panel, states):
    values = np.stack([true_readings(panel, frame.T).T for frame in states], axis=1)
    return harmonic(values) if states.shape[2] > 1 else values[:, :, 0]


def true_rates(panel, problem, codes):
    return rates_of(problem, codes, truly_received(panel, codes.states))


@cache
def table(name):
    _, problem, weights, options = link(name)
    return map_weights(problem, weights, **options)


@pytest.mark.parametrize("name", SMALL)
def test_a_table_is_predicted_truly_and_wins_back_what_coupling_cost(name):
    panel, problem, weights, options = link(name)
    additive = map_weights(problem, weights, responses=options["responses"])
    true = true_rates(panel, problem, table(name)).sum_rate
    assert table(name).sum_rate == pytest.approx(true, rel=0.003)
    assert true > 0.995 * additive.sum_rate
    assert true > 1.02 * true_rates(panel, problem, additive).sum_rate


@pytest.mark.parametrize("limits", [{"max_switchings": 4}, {"min_dwell_slots": 2}])
def test_corrections_keep_to_the_diodes_limits(limits):
    panel, problem, weights, options = link("dipoles_4")
    mapped = partial(map_weights, problem, weights, slots=8, constellation="bpsk", **limits)
    codes, additive = mapped(**options), mapped(responses=options["responses"])
    timing = Timing(8, limits.get("max_switchings"), limits.get("min_dwell_slots", 1))
    assert timing.allows(codes.states).all()
    assert (
        true_rates(panel, problem, codes).sum_rate > true_rates(panel, problem, additive).sum_rate
    )


def test_static_patterns_are_the_best_of_all_patterns():
    panel, problem, _, options = link("dipoles_4")
    problem = replace(problem, power_w=np.ones(16))
    model = options["panel_model"]
    codes = map_static(problem, leakage=panel["direct"], **options)
    snr = abs(model(np.arange(2**16)[:, None] >> np.arange(16) & 1)) ** 2 / problem.noise_w
    best = snr.reshape(-1, 2, 2).min(axis=2).max(axis=0)
    assert codes.rates.sinr.reshape(2, 2).min(axis=1) == pytest.approx(best, rel=1e-3)
    assert codes.sum_rate == pytest.approx(true_rates(panel, problem, codes).sum_rate, rel=0.003)


def test_retuning_corrects_measured_offsets_under_the_model():
    panel, problem, _, options = link("dipoles_4")
    codes = table("dipoles_4")
    offsets = 0.1 * np.roll(codes.received, 2, axis=0)
    retuned = retune(problem, codes, offsets, **options)
    true = rates_of(problem, retuned, truly_received(panel, retuned.states) + offsets).sum_rate
    assert retuned.sum_rate == pytest.approx(true, rel=0.003)
    assert true > 1.05 * rates_of(problem, codes, codes.received + offsets).sum_rate


def test_faithful_codes_give_the_asked_gains_on_the_true_panel():
    panel, problem, weights, options = link("dipoles_4")
    mapped = partial(map_weights, problem, weights, method="faithful")
    coupled, additive = (
        replace(codes, received=truly_received(panel, codes.states)).gain_error_db
        for codes in (mapped(**options), mapped(responses=options["responses"]))
    )
    assert coupled < min(-30, additive - 6)


def test_a_modulator_corrects_new_frames_and_keeps_each_gain():
    panel, problem, weights, options = link("dipoles_4", 30)
    make = partial(make_modulator, problem, weights, constellation="16qam")
    labels = np.random.default_rng(0).integers(16, size=(2, 24))

    def error_db(modulator):
        sent = modulator.gains[:, None] * modulator.points[0][labels[problem.groups]]
        errors = truly_received(panel, modulator.encode(labels)) - sent
        return 10 * np.log10(np.mean(abs(errors / modulator.gains[:, None]) ** 2))

    modulator = make(**options)
    assert error_db(modulator) < min(-24, error_db(make(responses=options["responses"])) - 4)
    assert np.array_equal(modulator.encode(labels[:, :5]), modulator.encode(labels)[:5])


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (lambda patterns: np.ones((len(patterns), 3)), "gives 3 users"),
        (lambda patterns: np.full((len(patterns), 4), np.nan), "finite values"),
        ("coupled", "must be a function"),
    ],
)
def test_a_bad_panel_model_is_refused(model, reason):
    with pytest.raises(InputError, match=reason):
        map_static(link("dipoles_4")[1], panel_model=model)
