"""What a result's codes would deliver at the other frequencies of a sweep."""

import numpy as np

from trtc_hw.app.results.result import Result
from trtc_hw.arrays import ComplexArray, FloatArray
from trtc_hw.calibration import Calibration
from trtc_hw.mapping import Codes, rates_of
from trtc_hw.mapping.model.codes import slot_patterns, useful_phasors
from trtc_hw.rates import Rates

MOST_FREQUENCIES = 41  # An odd number, so that the working frequency is among them.


def band_rates(result: Result) -> tuple[FloatArray, list[Rates]] | None:
    """Frequencies in hertz, and the rates that each one's calibration predicts for the codes."""
    band, codes, problem = result.band, result.codes, result.problem
    if band is None or codes is None or problem is None:
        return None
    last = len(band.calibrations) - 1
    chosen = np.unique(np.linspace(0, last, MOST_FREQUENCIES).round().astype(int))
    rates = []
    for index in chosen:
        values = slot_values(band.calibrations[index], codes) * result.experiment.feed_amplitude
        rates.append(rates_of(problem, codes, values @ useful_phasors(values.shape[2])))
    return band.frequencies_hz[chosen], rates


def slot_values(calibration: Calibration, codes: Codes) -> ComplexArray:
    """The predicted reading of each slot: users x frames x slots."""
    frames, _, slots = codes.states.shape
    readings = calibration.predict(slot_patterns(codes.states))
    return readings.T.reshape(-1, frames, slots)
