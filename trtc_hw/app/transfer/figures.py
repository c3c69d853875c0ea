"""Each user's constellation and spectrum, as received."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from trtc_hw.app.report.layout import COLOURS, GREY, MOST_PANELS, constellation_grid, grid_of
from trtc_hw.app.transfer.signals import UserSignal
from trtc_hw.arrays import BoolArray, FloatArray
from trtc_hw.units import power_db

_HARMONICS_SHOWN = 6  # on each side of the wanted one
_SPIKE_BINS = 2  # The window spreads a steady line over this many bins on each side.
_HEADROOM_DB = 6
_LINE_DB = 4  # A steady line stands this far above the spectrum around it.


def draw(users: Sequence[UserSignal], spacing_hz: float) -> dict[str, Figure]:
    """`spacing_hz` lies between one harmonic and the next."""
    shown = users[:MOST_PANELS]
    return {"symbols": _symbols(shown), "spectra": _spectra(shown, spacing_hz)} if shown else {}


def _symbols(users: Sequence[UserSignal]) -> Figure:
    figure, plots = constellation_grid(len(users), max(user.points.size for user in users))
    for axes, user in zip(plots, users, strict=True):
        symbols, points = user.symbols, user.points
        reach = 1.3 * np.abs([points.real, points.imag]).max()
        if symbols.size:  # A few wild symbols must not shrink the rest.
            reach = max(reach, 1.05 * np.quantile(np.abs([symbols.real, symbols.imag]), 0.995))
        axes.plot(symbols.real, symbols.imag, ".", ms=3.5, mew=0, color="#6db3e0", label="received")
        size = np.clip(36 / np.sqrt(points.size), 3.5, 10)
        axes.plot(points.real, points.imag, "k+", ms=size, mew=0.8, label="constellation")
        axes.set(title=_title(user), xlabel="in phase", ylabel="quadrature", aspect="equal")
        axes.set(xlim=(-reach, reach), ylim=(-reach, reach))
    return _with_legend(figure, plots)


def _spectra(users: Sequence[UserSignal], spacing_hz: float) -> Figure:
    figure, plots = grid_of(len(users), across=2, height_in=2.2)
    for axes, user in zip(plots, users, strict=True):
        axes.set(title=_title(user), xlabel="from the radio's centre, kHz", ylabel="level, dB")
        _spectrum(axes, user, spacing_hz)
    return _with_legend(figure, plots)


def _spectrum(axes: Axes, user: UserSignal, spacing_hz: float) -> None:
    """The span around the harmonic, relative to its level; or the whole band if none was found."""
    if user.frequencies_hz is None or user.power is None:
        return
    hz, level_db = user.frequencies_hz, power_db(np.maximum(user.power, 1e-12))
    bin_hz = hz[1] - hz[0]
    spike, shown = np.abs(hz) < (_SPIKE_BINS + 0.5) * bin_hz, np.ones(hz.size, bool)
    if user.harmonic_hz is not None:
        apart_hz = np.abs(hz - user.harmonic_hz)
        shown = apart_hz <= max(_HARMONICS_SHOWN * spacing_hz, 16 * bin_hz)
        wanted = (apart_hz <= max(spacing_hz / 4, (_SPIKE_BINS + 1) * bin_hz)) & ~spike
        level_db = level_db - (level_db[wanted].max() if wanted.any() else 0)
        low_khz, high_khz = (user.harmonic_hz + np.array([-0.5, 0.5]) * spacing_hz) / 1e3
        label = "+1 harmonic, which carries the data"
        axes.axvspan(low_khz, high_khz, alpha=0.3, lw=0, color=COLOURS["measured"], label=label)
    axes.plot(hz / 1e3, level_db, lw=0.8, color=COLOURS["predicted"], label="spectrum")
    axes.set_xlim(*hz[shown][[0, -1]] / 1e3)
    if user.harmonic_hz is not None:  # A spike may then run off the top, and is labelled.
        axes.set_ylim(level_db[shown].min() - 1, level_db[shown & ~spike].max() + _HEADROOM_DB)
        # The carrier is one harmonic below, or above if the radio swaps I and Q.
        places_hz = user.harmonic_hz - spacing_hz, user.harmonic_hz + spacing_hz
        sides = [int(np.abs(hz - each).argmin()) for each in places_hz]
        _name_line(axes, hz, level_db, shown & ~spike, max(sides, key=level_db.item), "carrier")
    _name_line(axes, hz, level_db, shown, int(np.abs(hz).argmin()), "radio's DC offset")


def _name_line(
    axes: Axes, hz: FloatArray, level_db: FloatArray, shown: BoolArray, index: int, name: str
) -> None:
    """Name the steady line at `index`, if one stands out there."""
    around = level_db[max(0, index - 2 * _SPIKE_BINS) : index + 2 * _SPIKE_BINS + 1]
    if not shown[index] or level_db[index] < np.median(around) + _LINE_DB:
        return
    top_db = axes.get_ylim()[1]
    style: dict[str, Any] = {"fontsize": 8, "color": GREY}
    if level_db[index] < top_db - _HEADROOM_DB / 2:
        axes.annotate(name, (hz[index] / 1e3, level_db[index]), ha="center", va="bottom", **style)
        return
    if level_db[index] > top_db:
        name += f", {level_db[index]:.0f} dB"
    # With no room above, the name goes beside the line, away from the signal if there is room.
    across = np.interp(hz[index] / 1e3, axes.get_xlim(), (0, 1))
    on_right = across < 0.35 or 0.5 < across < 0.65
    axes.annotate(
        name,
        (hz[index] / 1e3, min(level_db[index], top_db)),
        (6 if on_right else -6, 0),
        textcoords="offset points",
        ha="left" if on_right else "right",
        va="top",
        **style,
    )


def _with_legend(figure: Figure, plots: Sequence[Axes]) -> Figure:
    keys = {k: v for a in plots for v, k in zip(*a.get_legend_handles_labels(), strict=True)}
    if keys:
        figure.legend(keys.values(), keys, loc="outside upper center", ncols=3, frameon=False)
    return figure


def _title(user: UserSignal) -> str:
    return textwrap.fill(user.name, 20, max_lines=2, placeholder="...")
