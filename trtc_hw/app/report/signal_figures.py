"""Figures of what the users receive. Each is None if the result lacks what it shows."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from trtc_hw.app.report.layout import COLOURS, GREY, WIDTH_IN, constellation_grid, user_labels
from trtc_hw.app.results.band_rates import band_rates
from trtc_hw.app.results.result import Result
from trtc_hw.calibration.model import surface_power
from trtc_hw.units import power_db

MOST_POINTS = 1024


def rates(result: Result) -> Figure | None:
    if not result.rates:
        return None
    names, users = user_labels(result), result.experiment.users
    figure = Figure(figsize=(WIDTH_IN, 2.8))
    axes = figure.add_subplot()
    width = 0.8 / len(result.rates)
    keys = []
    for index, (kind, values) in enumerate(result.rates.items()):
        places = np.arange(len(names)) - 0.4 + (index + 0.5) * width
        colour, labelled = COLOURS[kind], len(names) <= 6
        ceilings = values.user[: len(names)]
        bars = axes.bar(places, ceilings, 0.94 * width, facecolor="none", edgecolor=colour)
        bars.set_label(f"Shannon ceiling, {kind}")
        if labelled:
            axes.bar_label(bars, fmt="%.2f", fontsize=8, color=GREY)
        if values.carried_user is not None:
            bars = axes.bar(places, values.carried_user[: len(names)], 0.94 * width, color=colour)
            bars.set_label(f"carried, {kind}")
            keys.append(Patch(color=colour, label=bars.get_label()))
            if labelled:
                axes.bar_label(bars, fmt="%.2f", fontsize=8, color="white", label_type="center")
    keys.append(Patch(facecolor="none", edgecolor=COLOURS["ideal"], label="ideal weights' ceiling"))
    labels = [f"{name}\ngroup {user.group}" for name, user in zip(names, users, strict=False)]
    axes.set_xticks(range(len(names)), labels, rotation=0 if len(names) <= 8 else 90)
    margin = 0.5 + max(0, 4 - len(names)) / 2
    axes.set(xlabel="user", ylabel="rate, bit/s/Hz", xlim=(-margin, len(names) - 1 + margin))
    axes.margins(y=0.1)
    figure.legend(handles=keys, loc="outside upper center", ncols=3, frameon=False)
    return figure


def constellations(result: Result) -> Figure | None:
    codes = result.codes
    if codes is None or codes.static:
        return None
    names = user_labels(result)
    figure, plots = constellation_grid(len(names), max(each.size for each in codes.points))
    shown = np.random.default_rng(0).permutation(codes.symbols.shape[1])[:MOST_POINTS]
    parts = {"predicted": codes, "measured": result.measurement}
    for user, (axes, name) in enumerate(zip(plots, names, strict=True)):
        group = result.experiment.users[user].group
        sent, wanted, reach = codes.symbols[group], codes.points[group], 1.5
        scale = min(1, 3 / np.sqrt(wanted.size))  # Denser constellations need smaller markers.
        crosses = {"ms": max(5, 14 * scale), "mew": 0.8 * scale**0.5, "zorder": 3}
        axes.plot(wanted.real, wanted.imag, "k+", label="sent", **crosses)
        for (kind, part), size in zip(parts.items(), scale**0.5 * np.array([5, 2.5]), strict=True):
            if part is not None and (
                gain := np.vdot(sent, part.received[user]) / np.vdot(sent, sent)
            ):
                points = part.received[user, shown] / gain
                axes.plot(points.real, points.imag, "o", ms=size, color=COLOURS[kind], label=kind)
                reach = max(reach, 1.1 * np.abs([points.real, points.imag]).max())
        axes.set(title=name, xlabel="in phase", ylabel="quadrature", aspect="equal")
        axes.set(xlim=(-reach, reach), ylim=(-reach, reach))
    handles = plots[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside upper center", ncols=3, frameon=False)
    return figure


def rate_by_frequency(result: Result) -> Figure | None:
    if (swept := band_rates(result)) is None:
        return None
    frequencies_ghz, by_frequency = swept[0] / 1e9, swept[1]
    figure = Figure(figsize=(WIDTH_IN, 2.8))
    axes, colour = figure.add_subplot(), COLOURS["predicted"]
    carried = np.array([each.carried_group for each in by_frequency])
    axes.plot(frequencies_ghz, carried.sum(axis=1), ".-", color=colour, label="carried")
    ceilings = [each.sum_rate for each in by_frequency]
    axes.plot(frequencies_ghz, ceilings, "--", color=colour, label="Shannon ceiling")
    if carried.shape[1] > 1:
        axes.plot(frequencies_ghz, carried.min(axis=1), color=GREY, label="carried, lowest group")
    axes.axvline(frequencies_ghz[[0, -1]].mean(), color=GREY, linestyle=":", linewidth=0.8)
    axes.set(xlabel="frequency, GHz", ylabel="rate, bit/s/Hz", ylim=(0, 1.1 * max(ceilings) or 1))
    axes.ticklabel_format(useOffset=False)
    figure.legend(loc="outside right center", frameon=False)
    return figure


def band(result: Result) -> Figure | None:
    if result.band is None:
        return None
    figure = Figure(figsize=(WIDTH_IN, 2.8))
    axes, names = figure.add_subplot(), user_labels(result)
    levels_db = power_db([surface_power(point) for point in result.band.calibrations])
    lines = axes.plot(result.band.frequencies_hz / 1e9, levels_db[:, : len(names)], marker=".")
    for line, name in zip(lines, names, strict=True):
        line.set_label(name)
    axes.set(xlabel="frequency, GHz", ylabel="mean over patterns, dB")
    axes.ticklabel_format(useOffset=False)
    figure.legend(lines, names, loc="outside right center", frameon=False)
    return figure
