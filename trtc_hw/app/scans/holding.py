"""Latching one pattern, and reading the users under it."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from trtc_hw.app.bench import Bench, load_bench
from trtc_hw.app.bench.experiment import Experiment
from trtc_hw.app.callbacks import NO_HOOKS, Hooks
from trtc_hw.app.generator import as_read_by
from trtc_hw.app.hardware import (
    accept,
    analyser_of,
    check_can_read,
    check_devices,
    instruments_of,
    is_simulated,
    surface_of,
    tracing,
)
from trtc_hw.app.scans.patterns import PatternSource, one_pattern, pattern_text
from trtc_hw.arrays import ComplexArray, IntArray
from trtc_hw.calibration.acquire.instruments import Instruments, Step, values_of
from trtc_hw.display import shown


@shown("pattern", "states", "readings", "notes")
@dataclass(frozen=True, eq=False)
class Held:
    states: IntArray  # rows x columns, seen from the front
    pattern: str  # as a pattern log spells it
    simulated: bool
    experiment: Experiment  # It says what the readings are.
    readings: ComplexArray | None = None  # users; amplitudes alone if they are `power_only`
    notes: tuple[str, ...] = ()


def hold(
    bench: str | Path | Bench,
    pattern: PatternSource,
    *,
    read: bool = False,
    trace_file: str | Path | None = None,
    hooks: Hooks = NO_HOOKS,
) -> Held:
    """Latch one pattern, and leave it on the panel.

    `pattern` is hex or bits, a name such as "checker", a file, or an array of states. With `read`,
    each user is read once, and RF is then turned off. Without it, no receiver is opened.
    """
    loaded, notes, readings = load_bench(bench), list[str](), None
    states = one_pattern(pattern, loaded)
    if read:
        check_devices(loaded, hooks)
    check = partial(check_can_read, loaded) if read else accept
    with tracing(trace_file) as trace, surface_of(loaded, trace, hooks, check) as surface:
        identities = [surface.capabilities.identity]
        if read:
            with analyser_of(loaded, hooks, trace, notes.append) as (analyser, _):
                identities.append(analyser.identity)
                loaded = as_read_by(loaded, analyser)
                instruments = instruments_of(loaded, hooks, surface, analyser)
                readings = read_list(instruments, states[None], "hold")[0]
                notes += getattr(instruments.reader, "notes", ())
        # After the readings, since a triggered batch ends on another pattern.
        surface.hold(states)
    if readings is not None and loaded.settings.vna.power_only:
        readings = np.abs(readings).astype(complex)
    return Held(
        states.reshape(loaded.settings.surface.rows, -1),
        pattern_text(states, loaded.cell.state_count),
        is_simulated(loaded, *identities),
        loaded.experiment,
        readings,
        tuple(notes),
    )


def read_list(instruments: Instruments, patterns: IntArray, stage: str) -> ComplexArray:
    """Each user's reading (patterns x users) of patterns (count x elements). It needs no folder."""
    steps = [Step(stage, row, states) for row, states in enumerate(patterns)]
    return np.hstack(
        [values_of(list(instruments.read_batch(place, steps))) for place in instruments.positions]
    )
