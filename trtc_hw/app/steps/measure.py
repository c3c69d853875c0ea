"""Measuring: step through a table's slots, then refine the table."""

import time
from dataclasses import replace

import numpy as np

from trtc_hw.app.connecting import OpenBench
from trtc_hw.app.diodes import under_stricter_limits
from trtc_hw.app.hardware import source_off
from trtc_hw.app.results.compatibility import check_same_scale
from trtc_hw.app.results.notes import drift_notes, wild_notes
from trtc_hw.app.results.result import Measurement, Result, codes_of
from trtc_hw.app.steps.map import corrected_codes
from trtc_hw.app.steps.refine import Trial, best_trial, refine
from trtc_hw.app.steps.solve import problem_of
from trtc_hw.arrays import ComplexArray, IntArray
from trtc_hw.calibration.acquire.stepped import SlotReadings, read_patterns
from trtc_hw.mapping import Codes
from trtc_hw.mapping.model.codes import slot_patterns


def step_through(
    opened: OpenBench, result: Result, codes: Codes, stage: str, reference: IntArray | None = None
) -> Trial:
    """Read each slot of `codes` as a static pattern, with `reference` between them for drift."""
    check_same_scale(result, opened.bench)
    problem = result.problem or problem_of(result)
    stepped = read_patterns(
        opened.instruments,
        stage,
        slot_patterns(codes.states[:, result.tiles]),
        result.calibration,
        power_only=opened.bench.settings.vna.power_only,
        journal=opened.journal,
        reference=reference,
    )
    scale = np.full(problem.user_count, result.experiment.feed_amplitude)
    return Trial(problem, codes, stepped, scale)


def measure_on(opened: OpenBench, result: Result, refine_rounds: int) -> Result:
    """Measure the codes, refine them in up to `refine_rounds` rounds, and keep the best table.

    A stopped run's passes are taken from its journal, as far as they got.
    """
    start_s, passes = time.perf_counter(), list[SlotReadings]()

    def measure(codes: Codes) -> Trial:
        stage = f"refine {len(passes)}" if passes else "measure"
        trial = step_through(opened, result, codes, stage, passes[0].reference if passes else None)
        passes.append(trial.stepped)
        return trial

    def correct(codes: Codes, offsets: ComplexArray) -> Codes:
        with source_off(opened.analyser, opened.bench.sweep):
            return corrected_codes(under_stricter_limits(result, opened.bench), codes, offsets)

    first = measure(codes_of(result))
    result, start_s = result.timed("measure", start_s), time.perf_counter()
    # Corrections to a sample of a modulator's frames would not reach the frames that it sends.
    rounds = 0 if first.codes.sampled else refine_rounds
    trials = refine(first, rounds, correct, measure)
    best = best_trial(trials)
    if len(trials) > 1:
        result = result.timed("refine", start_s)
    wild = [reading for each in passes for reading in each.wild]
    measurement = Measurement(
        best.slot_values,
        best.received,
        best.rates,
        tried_predicted=np.array([trial.codes.sum_rate for trial in trials]),
        tried_measured=np.array([trial.rates.sum_rate for trial in trials]),
        notes=(*wild_notes(wild), *drift_notes(passes)),
        noise_std=best.stepped.noise_std * best.scale,
    )
    return replace(result, codes=best.codes, measurement=measurement)
