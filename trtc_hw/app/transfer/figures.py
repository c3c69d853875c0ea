"""Each user's constellation and spectrum, as received."""

import textwrap
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from trtc_hw.app.report.layout import COLOURS, MOST_PANELS, grid_of
from trtc_hw.app.transfer.signals import UserSignal
from trtc_hw.units import power_db


def draw(users: Sequence[UserSignal]) -> dict[str, Figure]:
    shown = users[:MOST_PANELS]
    return {"symbols": _symbols(shown), "spectra": _spectra(shown)} if shown else {}


def _symbols(users: Sequence[UserSignal]) -> Figure:
    figure, plots = grid_of(len(users))
    colour = COLOURS["predicted"]
    for axes, user in zip(plots, users, strict=True):
        symbols, points = user.symbols, user.points
        reach = 1.3 * np.abs([points.real, points.imag]).max()
        axes.plot(symbols.real, symbols.imag, ".", ms=1.5, color=colour, label="received")
        size = min(10, 24 / np.sqrt(points.size))
        axes.plot(points.real, points.imag, "k+", ms=size, mew=0.5, label="constellation")
        axes.set(title=_title(user), xlabel="in phase", ylabel="quadrature", aspect="equal")
        axes.set(xlim=(-reach, reach), ylim=(-reach, reach))
    return figure


def _spectra(users: Sequence[UserSignal]) -> Figure:
    figure, plots = grid_of(len(users), across=2, height_in=1.9)
    for axes, user in zip(plots, users, strict=True):
        if user.frequencies_hz is not None and user.power is not None:
            curve = user.frequencies_hz / 1e3, power_db(np.maximum(user.power, 1e-12))
            axes.plot(*curve, lw=0.6, color=COLOURS["predicted"], label="spectrum")
        if user.harmonic_hz is not None:
            axes.axvline(user.harmonic_hz / 1e3, color=COLOURS["measured"], lw=1, zorder=0)
        axes.set(title=_title(user), xlabel="from the radio's centre, kHz", ylabel="level, dB")
    return figure


def _title(user: UserSignal) -> str:
    return textwrap.fill(user.name, 20, max_lines=2, placeholder="...")
