"""Whether a bench can time-modulate and send, and what would let it, before it is calibrated."""

from dataclasses import replace

import numpy as np

from trtc_hw.air.receiver import check_samples_per_slot
from trtc_hw.app.bench import Bench
from trtc_hw.app.callbacks import Hooks
from trtc_hw.app.hardware import is_moved
from trtc_hw.app.results.result import Result, is_static
from trtc_hw.app.results.table_plan import planned_slot_s
from trtc_hw.app.sources import radio_source, vna_source
from trtc_hw.app.steps.calibrate import settled_by_geometry
from trtc_hw.calibration.fit.conjugate import cell_can_resolve
from trtc_hw.devices import Analyser, SurfaceCapabilities
from trtc_hw.drivers.vna import TimeSweepAnalyser
from trtc_hw.errors import DeviceError, InputError

_TRIAL_S = 0.002  # of samples


def obstacles(bench: Bench, controller: SurfaceCapabilities) -> list[str]:
    """A sentence or two on each thing that rules out time modulation, with its remedy."""
    settings, found = bench.settings, []
    if not controller.time_modulation:
        found.append("The controller holds static patterns only: use one with the trtc firmware.")
    if (unsettled := _unsettled(bench)) is not None:
        found.append(unsettled)
    if settings.codes.mode == "static":
        found.append('The bench file has codes.mode = "static": remove that.')
    return found


def check_phase_can_be_known(bench: Bench, stored: Result | None) -> None:
    """Refuse to insist on time modulation if the conjugate is sure to stay unsettled."""
    if bench.settings.codes.mode != "time_modulated" or not bench.settings.vna.power_only:
        return
    if stored is not None and stored.calibration is not None:
        settled = settled_by_geometry(stored.calibration, bench.experiment, bench.cell)
        is_static(Result(bench.experiment, bench.cell, settled))  # which raises if it is
    elif (unsettled := _unsettled(bench)) is not None:
        raise InputError(f'{bench.path} has codes.mode = "time_modulated". {unsettled}')


def _unsettled(bench: Bench) -> str | None:
    settings = bench.settings
    missing = ["surface.feed_position_m"] * (settings.surface.feed_position_m is None)
    missing += ["each user's position_m"] * any(user.position_m is None for user in settings.users)
    if not (rests_on_geometry(bench) and missing):
        return None
    return (
        "Power readings of these cells fit the channel and its conjugate equally. Give "
        f"{' and '.join(missing)}, which settles that if each user has a direct path; or read "
        "phase, with a VNA or a radio (vna.capture = true)."
    )


def rests_on_geometry(bench: Bench) -> bool:
    """Whether only the positions can tell the channel from its conjugate."""
    return bench.settings.vna.power_only and not cell_can_resolve(bench.cell)


def try_sending(
    bench: Bench, hooks: Hooks, controller: SurfaceCapabilities, analyser: Analyser
) -> str:
    """Hold the carrier and take a few samples, as `send` would, and say what served for each."""
    settings = bench.settings
    assert settings.capture is not None
    carrier = "the generator" if settings.generator else "a source that you turn on yourself"
    if isinstance(analyser, TimeSweepAnalyser):
        frequency_hz, carrier = settings.vna.frequency_hz, "the VNA"
        analyser.configure(
            replace(bench.sweep, start_hz=frequency_hz, stop_hz=frequency_hz, points=1)
        )
        if not settings.capture.vna:
            analyser.hold_carrier()
    moved = is_moved(bench, hooks)
    source = radio_source(bench, moved) or vna_source(bench, analyser)
    rate_hz = source.sample_rate_hz
    check_samples_per_slot(planned_slot_s(settings.codes, controller, rate_hz), rate_hz)
    users = settings.users[: 1 if moved else None]
    seconds = min(max(_TRIAL_S, 16 / rate_hz), source.most_samples / rate_hz / 2)
    for user, samples in zip(users, source.read_all(range(len(users)), seconds), strict=True):
        if not np.any(samples):
            raise DeviceError(f"{user.name} gave no samples, or only zeros")
    return f"the carrier comes from {carrier}, and samples arrive at {rate_hz:g} a second"
