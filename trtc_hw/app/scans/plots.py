"""The figures of a scan's report. Each function gives None if the scan has nothing for it."""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.projections.polar import PolarAxes
from matplotlib.ticker import MaxNLocator

from trtc_hw.app.report.layout import COLOURS, GREY, WIDTH_IN
from trtc_hw.app.scans.outcome import Scan
from trtc_hw.app.scans.summary import Facts, Line, lines_through_peak, sweep_at_peak_db
from trtc_hw.app.scans.tables import harmonic_name
from trtc_hw.arrays import FloatArray
from trtc_hw.units import power_db

_RANGE_DB = 40  # shown under a plot's top
_MOST_CURVES = 10  # in one plot, which is as many as have a colour of their own
_MOST_NAMES = 32  # along an axis
_MOST_DOTS = 100  # A curve of more readings is drawn with no dot for each.

# A label, the levels along a line, and matplotlib's options.
_Curve = tuple[str, FloatArray, dict[str, Any]]


def ranking(scan: Scan) -> Figure | None:
    if len(scan.names) < 2:
        return None
    figure, axes = _one_plot(scan.experiment.level_label)
    ranks, named = np.arange(1, len(scan.names) + 1), len(scan.names) <= _MOST_NAMES
    levels_db = scan.level_db.max(axis=(2, 3))[scan.ranking]
    for index, user in enumerate(scan.experiment.users):
        if index == scan.user or index < _MOST_CURVES - 1:
            style = "o-" if index == scan.user else "."
            axes.plot(ranks, levels_db[:, index], style, ms=4, label=user.name)
    if named:
        names = [_short(scan.names[row]) for row in scan.ranking]
        axes.set_xticks(ranks, names, rotation=45, ha="right", rotation_mode="anchor")
    axes.set_xlabel("pattern" if named else "rank")
    return _with_legend(figure, axes)


def greedy(scan: Scan) -> Figure | None:
    if scan.greedy is None:
        return None
    figure, axes = _one_plot(scan.experiment.level_label)
    levels_db = power_db(np.abs(scan.greedy.readings[:, scan.user]) ** 2)
    counts = np.arange(1, len(levels_db) + 1)
    axes.plot(counts, levels_db, ".", color=GREY, ms=3, label="tried")
    kept_db = np.maximum.accumulate(levels_db)
    axes.plot(counts, kept_db, color=COLOURS["measured"], drawstyle="steps-post", label="kept")
    axes.set_xlabel("reading")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return _with_legend(figure, axes)


def band(scan: Scan) -> Figure | None:
    if len(scan.frequencies_hz) < 2:
        return None
    figure, axes = _one_plot(scan.experiment.level_label)
    for row in sorted(scan.ranking[:_MOST_CURVES]):
        levels_db = sweep_at_peak_db(scan, row, scan.user)
        axes.plot(scan.frequencies_hz / 1e9, levels_db, label=_short(scan.names[row]))
    axes.set_xlabel("frequency, GHz")
    axes.grid(alpha=0.3)
    return _with_legend(figure, axes)


def best_pattern(scan: Scan) -> Figure | None:
    panel, row = scan.experiment.panel, scan.ranking[0]
    if scan.table is not None or panel is None:
        return None
    figure = Figure(figsize=(3.6, 3.0))
    axes = figure.add_subplot(title=_short(scan.names[row]), xlabel="column", ylabel="row")
    states = scan.states[row].reshape(panel.rows, panel.columns)
    colours = colormaps["cividis"].resampled(scan.state_count)
    image = axes.imshow(states, cmap=colours, vmin=-0.5, vmax=scan.state_count - 0.5)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True))
    figure.colorbar(image, label="state", ticks=MaxNLocator(integer=True), shrink=0.8)
    return figure


def overview(scan: Scan, user: int) -> Figure | None:
    """All the patterns' cuts at one user, each through its own peak."""
    maps_db, name = scan.level_db[:, user], scan.experiment.users[user].name
    if len(maps_db) < 2:
        return None
    lines = [lines_through_peak(scan, level_db)[0] for level_db in maps_db]
    cuts_db = np.array([each[line.index] for each, line in zip(maps_db, lines, strict=True)])
    if len(cuts_db) <= _MOST_CURVES:
        curves: list[_Curve] = [
            (_short(label), cut_db, {}) for label, cut_db in zip(scan.names, cuts_db, strict=True)
        ]
        return _both_ways(scan, name, lines[0], curves)
    figure, axes = _one_plot("pattern's index", height_in=4.5)
    rows = np.arange(len(cuts_db))
    mesh = _mesh(axes, lines[0].angles_deg, rows, cuts_db, cuts_db.max())
    if len(rows) <= _MOST_NAMES:
        axes.set_yticks(rows, map(_short, scan.names))
        axes.set_ylabel("pattern")
    axes.set(title=name, xlabel=f"{lines[0].axis}, degrees")
    figure.colorbar(mesh, label=scan.experiment.level_label)
    return figure


def harmonics(scan: Scan, user: int) -> Figure | None:
    """The groups at +1 and the other harmonics, along the line through the peak of +1."""
    if scan.table is None:
        return None
    line = lines_through_peak(scan, scan.harmonics_db[1][user])[0]
    curves: list[_Curve] = [
        (f"{name} at +1", level_db[user][line.index], {"lw": 2})
        for name, level_db in zip(scan.names[:_MOST_CURVES], scan.level_db, strict=False)
    ]
    for order, level_db in scan.harmonics_db.items():
        colour = {0: "black", 1: "#cc79a7", 2: "#56b4e9", 3: "#8a929b"}[abs(order)]
        style = {"lw": 1, "color": colour, "ls": "--" if order < 0 else "-"}
        if order != 1:
            curves.append((harmonic_name(order), level_db[user][line.index], style))
    return _both_ways(scan, scan.experiment.users[user].name, line, curves)


def cut(scan: Scan, row: int, user: int, line: Line, facts: Facts) -> Figure:
    """One cut, measured beside predicted, with its figures marked."""
    dots = {"marker": ".", "ms": 4} if len(line.angles_deg) <= _MOST_DOTS else {}
    measured_db = scan.level_db[row, user][line.index]
    curves: list[_Curve] = [("measured", measured_db, {"color": COLOURS["measured"], **dots})]
    if scan.predicted_db is not None and user == 0:
        style = {"color": COLOURS["predicted"], "ls": "--", "lw": 1.2}
        curves.append(("predicted", scan.predicted_db[row][line.index], style))
    other = "elevation" if line.axis == "azimuth" else "azimuth"
    title = f"{_title(scan, row, user)}: cut at {other} {line.at_deg:g}\N{DEGREE SIGN}"
    marks = []
    if facts["peak_deg"] is not None:
        marks.append(("peak", facts["peak_deg"], facts["peak_db"], "v"))
    if facts["sidelobe_db"] is not None:
        marks.append(
            ("sidelobe", facts["sidelobe_deg"], facts["peak_db"] + facts["sidelobe_db"], "x")
        )
    return _both_ways(scan, title, line, curves, marks)


def angle_map(scan: Scan, row: int, user: int) -> Figure:
    """The levels over both axes, measured beside predicted."""
    assert scan.azimuths_deg is not None
    assert scan.elevations_deg is not None
    maps_db = {"measured": scan.level_db[row, user]}
    if scan.predicted_db is not None and user == 0:
        maps_db["predicted"] = scan.predicted_db[row]
    across, up = scan.azimuths_deg.argsort(), scan.elevations_deg.argsort()
    figure = Figure(figsize=(1.4 + 3.8 * len(maps_db), 3.2))
    for index, (kind, level_db) in enumerate(maps_db.items(), 1):
        axes = figure.add_subplot(
            1, len(maps_db), index, title=f"{_title(scan, row, user)}: {kind}"
        )
        axes.set(xlabel="azimuth, degrees", ylabel="elevation, degrees")
        angles_deg = scan.azimuths_deg[across], scan.elevations_deg[up]
        mesh = _mesh(axes, *angles_deg, level_db[np.ix_(up, across)], maps_db["measured"].max())
    figure.colorbar(mesh, ax=figure.axes, label=scan.experiment.level_label)
    return figure


def _both_ways(
    scan: Scan,
    title: str,
    line: Line,
    curves: list[_Curve],
    marks: Sequence[tuple[str, float, float, str]] = (),
) -> Figure:
    """The curves on rectangular axes, and on polar ones with broadside at the top."""
    figure = Figure(figsize=(WIDTH_IN, 3.8))
    cells = figure.add_gridspec(1, 2, width_ratios=(1.15, 1))
    flat = figure.add_subplot(cells[0], title=title, xlabel=f"{line.axis}, degrees")
    polar = cast(
        PolarAxes, figure.add_subplot(cells[1], projection="polar", label=f"{title}, polar")
    )
    levels_db = np.concatenate([level_db for _, level_db, _ in curves])
    top_db = 5 * np.ceil((np.nanmax(levels_db) + 1) / 5)
    floor_db = top_db - _RANGE_DB
    for label, level_db, style in curves:
        flat.plot(line.angles_deg, level_db, label=label, **style)
        # A polar plot breaks a line that goes under its centre, so deep nulls rest there.
        rested = np.radians(line.angles_deg), np.maximum(level_db, floor_db)
        polar.plot(*rested, label=f"{label}, no lower than {floor_db:g} dB", **style)
    for label, angle_deg, mark_db, marker in marks:
        flat.plot([angle_deg], [mark_db], marker, color="black", ms=5, label=label)
    flat.set(ylabel=scan.experiment.level_label, ylim=(floor_db, top_db))
    flat.margins(x=0)
    flat.grid(alpha=0.3)
    polar.set_theta_zero_location("N")
    polar.set_theta_direction(-1)
    reach_deg = 90 if np.abs(line.angles_deg).max() <= 90 else 180
    polar.set_thetalim(np.radians(-reach_deg), np.radians(reach_deg))
    polar.set_xticks(np.radians(np.arange(-90 if reach_deg == 90 else -150, reach_deg + 1, 30)))
    polar.set(ylim=(floor_db, top_db), yticks=np.arange(floor_db + 10, top_db + 1, 10))
    polar.set_rlabel_position(-165)  # On a whole circle, this is clear of the beams and the angles.
    polar.tick_params(labelsize=8)
    polar.tick_params(axis="y", labelsize=7)  # so that they stay apart at a page's width
    polar.grid(alpha=0.4)
    # Below the plots, so that the polar one gets its share of a page's width.
    return _with_legend(figure, flat, "outside lower center", columns=4)


def _mesh(axes: Axes, across: FloatArray, up: Any, level_db: FloatArray, top_db: float) -> Any:
    limits: dict[str, Any] = {"vmin": top_db - _RANGE_DB, "vmax": top_db}
    return axes.pcolormesh(across, up, level_db, shading="nearest", rasterized=True, **limits)


def _one_plot(y_label: str, height_in: float = 3.0) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(WIDTH_IN, height_in))
    return figure, figure.add_subplot(ylabel=y_label)


def _with_legend(
    figure: Figure, axes: Axes, place: Any = "outside right center", columns: int = 1
) -> Figure:
    labels = [str(line.get_label()) for line in axes.lines]
    figure.legend(axes.lines, labels, loc=place, ncols=columns, frameon=False)
    return figure


def _title(scan: Scan, row: int, user: int) -> str:
    users = scan.experiment.users
    return _short(scan.names[row]) + f" at {_short(users[user].name)}" * (len(users) > 1)


def _short(name: str) -> str:
    return name if len(name) <= 28 else f"{name[:25]}..."
