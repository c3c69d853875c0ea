"""Tables and plots, from outcomes made by hand."""

import numpy as np
import pytest

from trtc_hw import InputError
from trtc_hw.app.studies import plots, tables
from trtc_hw.app.studies.schema import load_study
from trtc_hw.app.studies.trial import Outcome
from trtc_hw.solver.methods import METHODS

FAILED = Outcome(error="no luck")


def good(rate, **fields):
    return Outcome(**{"sum_rate": rate, "converged": True, "cpu_s": 0.5} | fields)


def study_of(trials, **keys):
    return load_study(
        {"methods": ["socp", "mm"], "trials": trials, "sweep": {"elements": [4]}} | keys
    )


def test_the_interval_is_students():
    # t(0.975, 2 degrees of freedom) = 4.3027, from a printed table
    half = 4.3027 / np.sqrt(3)
    assert tables.mean_and_bounds([1, 2, 3]) == pytest.approx((2, 2 - half, 2 + half), abs=1e-4)
    assert tables.mean_and_bounds([5]) == (5, None, None)
    assert tables.mean_and_bounds([]) == (None, None, None)


def test_the_interval_covers_the_true_mean_19_times_in_20():
    samples = np.random.default_rng(0).normal(size=(2000, 4))
    covered = [low < 0 < high for _, low, high in map(tables.mean_and_bounds, samples)]
    assert np.mean(covered) == pytest.approx(0.95, abs=0.015)


def test_failures_are_counted_and_gains_are_paired():
    trials = {
        (0, 0): [good(1), good(2)],
        (0, 1): [good(10), good(11, converged=False)],
        (0, 2): [good(100), FAILED],
    }
    socp, mm = tables.summary_rows(study_of(3), trials)
    assert (socp["mean_sum_rate"], socp["failed"], socp["unconverged"]) == (37, 0, 0)
    assert (mm["mean_sum_rate"], mm["trials"], mm["failed"], mm["unconverged"]) == (6.5, 3, 1, 1)
    assert mm["mean_gain_over_first"] == mm["gain_over_first_ci95_low"] == 1
    last = list(tables.trial_rows(study_of(3), trials))[-1]
    assert (last["trial"], last["sum_rate"], last["error"]) == (2, None, "no luck")
    caption = plots.draw(study_of(3), [socp, mm], []).get_supxlabel()
    assert "Simulated" in caption and "1 of 6 runs failed" in caption


def test_a_trial_that_has_stopped_keeps_its_rate():
    trials = {
        (0, 0): [good(2, history=[0, 2]), FAILED],
        (0, 1): [good(6, history=[2, 4, 6]), FAILED],
    }
    rows = tables.convergence_rows(study_of(2), trials)
    assert [(row["iteration"], row["mean_sum_rate"]) for row in rows] == [(0, 1), (1, 3), (2, 4)]


def test_curves_hold_the_means_in_the_order_of_the_axis():
    study = study_of(1, methods=["mm"], sweep={"elements": [9, 4]}, series={"groups": [2, 4]})
    trials = {(point, 0): [good(point + 1)] for point in range(4)}
    figure = plots.draw(study, tables.summary_rows(study, trials), [])
    [axes] = figure.axes
    assert [line.get_xydata().tolist() for line in axes.lines] == [
        [[4, 2], [9, 1]],
        [[4, 4], [9, 3]],
    ]
    assert [text.get_text() for text in figure.legends[0].texts] == ["MM", "G = 2", "G = 4"]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("Elements, N", "Sum rate (bit/s/Hz)")


@pytest.mark.parametrize("plot", ["rate", "runtime", "convergence"])
def test_every_plot_survives_gaps_zero_times_and_a_title_that_looks_like_maths(plot):
    study = study_of(2, plot=plot, methods=METHODS, title=r"$\nonsense{$ & 5% <b>")
    outcomes = [good(1, history=[0, 1], cpu_s=0)] * (len(METHODS) - 1) + [FAILED]
    trials = {(0, 0): outcomes, (0, 1): outcomes}
    rows = tables.summary_rows(study, trials)
    png, pdf, svg = plots.render(study, rows, tables.convergence_rows(study, trials))
    assert png.startswith(b"\x89PNG") and b"Simulated" in png
    assert pdf.startswith(b"%PDF") and b"/Type3" not in pdf
    assert b"<svg" in svg and b">Simulated; 2 trials" in svg


@pytest.mark.parametrize(
    ("objective", "label", "rates"),
    [("sum", "Carried", [4, 9]), ("max_min", "Lowest carried", [1, 3])],
)
def test_the_carried_rate_is_plotted_above_its_ceiling(objective, label, rates):
    study = study_of(1, methods=["fast"], settings={"slots": 8, "objective": objective})
    trials = {(0, 0): [good(9, carried_rate=4, lowest_carried_rate=1, lowest_rate=3)]}
    top, bottom = plots.draw(study, tables.summary_rows(study, trials), []).axes
    assert [axes.lines[0].get_ydata()[0] for axes in (top, bottom)] == rates
    assert top.get_ylabel().startswith(label) and "Shannon ceiling" in bottom.get_ylabel()


def test_a_mean_is_left_empty_if_older_trials_lack_its_figure():
    study = study_of(2, methods=["fast"], settings={"slots": 8})
    [row] = tables.summary_rows(study, {(0, 0): [good(9)], (0, 1): [good(7, carried_rate=4)]})
    assert (row["mean_sum_rate"], row["mean_carried_rate"]) == (8, None)


def test_a_method_that_cannot_do_max_min_is_refused_before_any_trial():
    with pytest.raises(InputError, match="'socp' cannot maximise"):
        study_of(1, series={"objective": ["sum", "max_min"]})
