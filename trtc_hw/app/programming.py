"""Putting codes on the surface, and measuring what they deliver."""

import time
from dataclasses import replace
from functools import partial

import numpy as np

from trtc_hw.app.bench import Bench
from trtc_hw.app.connection import Connection
from trtc_hw.app.design import corrected_codes
from trtc_hw.app.result import Measurement, Result
from trtc_hw.calibration.acquisition import at_working_frequency
from trtc_hw.calibration.refinement import Trial, refine, slot_patterns, stepped_trial
from trtc_hw.devices import Surface, SurfaceCapabilities
from trtc_hw.errors import InputError
from trtc_hw.mapping import Codes, check_table_size

DEFAULT_SLOT_S = 100e-6


def program(surface: Surface, bench: Bench, result: Result, group: int | None = None) -> None:
    """Leave the table playing, frame after frame, or one group's static pattern latched.

    Without `group`, that is the pattern of the group with the highest rate.
    """
    codes = codes_of(result)
    states = codes.states[:, result.tiles]
    if codes.static:
        if group is None:
            group = best_group(result)
        if not 0 <= group < len(states):
            raise InputError(f"there is no group {group}: the groups are 0 to {len(states) - 1}")
        surface.hold(states[group, :, 0])
        return
    if group is not None:
        raise InputError("a time-modulated table serves all groups at once, so none can be chosen")
    controller = surface.capabilities
    frames, elements, slots = states.shape
    check_table_size(elements, len(codes.symbols), slots, codes.constellation, controller)
    slot_s = slot_time_s(bench, controller)
    surface.upload(states)
    surface.play(range(frames), slot_s)


def best_group(result: Result) -> int:
    return int((result.measurement or codes_of(result)).rates.group.argmax())


def slot_time_s(bench: Bench, controller: SurfaceCapabilities) -> float:
    slot_s = bench.settings.codes.slot_s or max(DEFAULT_SLOT_S, controller.shortest_slot_s)
    if slot_s < controller.shortest_slot_s:
        raise InputError(
            f"{bench.path}: codes.slot_s is {slot_s:g}, but the shortest slot of "
            f"{controller.identity} is {controller.shortest_slot_s:g} s"
        )
    return slot_s


def measure_on(connection: Connection, result: Result, refine_rounds: int) -> Result:
    """Measure the codes by stepping through their slots, refine them, and keep the best table."""
    start_s = time.perf_counter()
    experiment, problem = result.experiment, result.problem
    assert problem is not None
    stages = iter(["measure", *(f"refine {number + 1}" for number in range(refine_rounds))])

    def measure(codes: Codes) -> Trial:
        patterns = slot_patterns(codes.states[:, result.tiles])
        readings = at_working_frequency(connection.rig.read_all(next(stages), patterns))
        scaled = readings * experiment.feed_amplitude
        return stepped_trial(codes, scaled, problem.groups, problem.noise_w)

    trials = [measure(codes_of(result))]
    result, start_s = result.timed("measure", start_s), time.perf_counter()
    correct = partial(corrected_codes, result)
    trials = refine(trials[0], refine_rounds, correct, measure, problem.groups, problem.noise_w)
    if len(trials) > 1:
        result = result.timed("refine", start_s)
    best = max(trials, key=lambda trial: trial.rates.sum_rate)
    measurement = Measurement(
        best.slot_values,
        best.received,
        best.rates,
        tried_predicted=np.array([trial.codes.sum_rate for trial in trials]),
        tried_measured=np.array([trial.rates.sum_rate for trial in trials]),
    )
    return replace(result, codes=best.codes, measurement=measurement)


def codes_of(result: Result) -> Codes:
    if result.codes is None:
        raise InputError("this result has no codes yet: run `trtc map` on it first")
    return result.codes
