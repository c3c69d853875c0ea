"""Put a result's numbers and figures into the report's template."""

from functools import partial

import numpy as np
from matplotlib.figure import Figure

from trtc_hw import __version__
from trtc_hw.app.report import panel_figures, signal_figures
from trtc_hw.app.report.layout import MOST_PANELS, Report, page_template
from trtc_hw.app.results.band_rates import slot_values
from trtc_hw.app.results.result import Result
from trtc_hw.app.results.summary import describe_codes, summarise
from trtc_hw.mapping import Spectrum, harmonic, peak_harmonic, spectrum
from trtc_hw.units import power_db


def result_report(result: Result, appendix: str = "") -> Report:
    return Report(partial(_draw, result), partial(_page, result, appendix), result.simulated)


def _draw(result: Result) -> dict[str, Figure | None]:
    return {
        "rates": signal_figures.rates(result),
        "rate_by_frequency": signal_figures.rate_by_frequency(result),
        "constellations": signal_figures.constellations(result),
        "band": signal_figures.band(result),
        "responses": panel_figures.responses(result),
        "health": panel_figures.health(result),
        "beams": panel_figures.beams(result),
        "weights": panel_figures.weights(result),
        "codes": panel_figures.codes(result),
    }


def _page(result: Result, appendix: str, figures: dict[str, str]) -> str:
    harmonics, summary = _spectrum(result), summarise(result)
    levels_db = None if harmonics is None else power_db(harmonics.power / _unit_w(result))
    wanted_db = []
    if harmonics is not None and levels_db is not None:
        wanted_db = levels_db[:, list(harmonics.orders).index(1)].tolist()
    return page_template("report.html.jinja").render(
        appendix=appendix,
        result=result,
        experiment=result.experiment,
        summary=summary,
        codes_text=result.codes and describe_codes(summary),
        carried_kinds=[
            kind for kind in result.rates if summary.get(f"{kind}_carried_rate") is not None
        ],
        kinds=list(result.rates),
        figures=figures,
        harmonics=harmonics,
        harmonics_db=levels_db,
        wanted_db=wanted_db,
        radiated=harmonics and _radiated_shares(result),
        most_users=MOST_PANELS,
        version=__version__,
    )


def _unit_w(result: Result) -> float:
    """What 0 dB stands for: a milliwatt, or a radio's noise in one hertz."""
    return result.experiment.feed_amplitude**2 if result.experiment.radio else 1e-3


def _spectrum(result: Result) -> Spectrum | None:
    """The harmonics, from the readings, or else the calibration, or else the channel matrix."""
    codes, problem = result.codes, result.problem
    if codes is None or codes.static or problem is None:
        return None
    if result.measurement is not None:
        return spectrum(result.measurement.slot_values)
    if result.calibration is not None:
        return spectrum(slot_values(result.calibration, codes) * result.experiment.feed_amplitude)
    amplitude = np.sqrt(problem.power_w) / peak_harmonic(codes.cell, codes.states.shape[2])
    cells = codes.cell.transmission[codes.states]
    return spectrum(np.tensordot(problem.channels * amplitude, cells, (1, 1)))


def _radiated_shares(result: Result) -> dict[int, float]:
    """The share of the cells' power at each harmonic near the carrier."""
    assert result.codes is not None
    cells = result.codes.cell.transmission[result.codes.states]
    total = np.mean(np.abs(cells) ** 2) or 1
    return {order: np.mean(np.abs(harmonic(cells, order)) ** 2) / total for order in (-1, 0, 1)}
