"""Figures of the panel, seen from the front. Each is None if the result lacks what it shows."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from trtc_hw.app.report.layout import MOST_PANELS, WIDTH_IN, grid_of, user_labels
from trtc_hw.app.results.result import Result
from trtc_hw.app.results.summary import diagnosis_of
from trtc_hw.arrays import ComplexArray
from trtc_hw.beam import far_field
from trtc_hw.calibration import channels_of
from trtc_hw.geometry import direction_of, spherical_wave
from trtc_hw.mapping import harmonic
from trtc_hw.units import power_db

RANGE_DB = 25.0
_HEALTH = {"working": "#d9e6dc", "suspect": "#56b4e9", "weak": "#e69f00", "stuck": "#b2182b"}


def responses(result: Result) -> Figure | None:
    if result.calibration is None:
        return None
    channels = channels_of(result.calibration, result.cell)
    label = "over the noise, dB-Hz" if result.experiment.radio else "response, dB"
    return _level_and_phase(result, channels, user_labels(result), label)


def weights(result: Result) -> Figure | None:
    if result.beams is None or result.problem is None:
        return None
    by_group = result.beams.weights.T[:MOST_PANELS] / np.sqrt(result.problem.power_w.max() or 1)
    titles = [f"group {group}" for group in range(len(by_group))]
    return _level_and_phase(result, by_group, titles, "dB of the limit")


def health(result: Result) -> Figure | None:
    diagnosis = diagnosis_of(result)
    if diagnosis is None:
        return None
    verdicts = np.select([diagnosis.stuck, diagnosis.weak, diagnosis.suspect], [3, 2, 1])
    if not verdicts.any():
        return None
    figure = Figure(figsize=(4.6, 3.4))
    colours = ListedColormap(list(_HEALTH.values()))
    image = _draw_panel(figure.add_subplot(), result, verdicts, cmap=colours, vmin=-0.5, vmax=3.5)
    image.set_label(", ".join(f"{number} {word}" for number, word in enumerate(_HEALTH)))
    patches = [Patch(color=colour, label=word) for word, colour in _HEALTH.items()]
    figure.legend(handles=patches, loc="outside right center", frameon=False)
    return figure


def beams(result: Result) -> Figure | None:
    """Each group's far field from the codes, calculated from geometry for isotropic cells."""
    experiment, codes = result.experiment, result.codes
    panel, frequency_hz = experiment.panel, experiment.frequency_hz
    if codes is None or panel is None or panel.feed_position_m is None or frequency_hz is None:
        return None
    cells = codes.cell.transmission[codes.states]
    by_frame = cells[:, :, 0] if codes.static else harmonic(cells)
    by_group = np.linalg.lstsq(codes.symbols.T, by_frame, rcond=None)[0][:MOST_PANELS, result.tiles]
    elements_m = panel.elements_m(frequency_hz)
    apertures = by_group * spherical_wave(elements_m, panel.feed_position_m, frequency_hz)
    azimuths_deg, elevations_deg = np.linspace(-90, 90, 181), np.linspace(-60, 60, 121)
    fields = far_field(apertures, elements_m, frequency_hz, azimuths_deg, elevations_deg[:, None])
    levels_db = power_db(np.abs(fields) ** 2)
    figure, plots = grid_of(len(by_group), across=2, height_in=2.9)
    for group, axes in enumerate(plots):
        image = axes.imshow(
            levels_db[group] - levels_db.max(),
            extent=(-90.5, 90.5, -60.5, 60.5),
            origin="lower",
            vmin=-RANGE_DB,
            vmax=0,
        )
        axes.set(title=f"group {group}", xlabel="azimuth, degrees", ylabel="elevation, degrees")
        axes.set_xticks(range(-90, 91, 30))
        for user in experiment.users:
            if user.position_m is not None:
                right_deg, up_deg = direction_of(user.position_m)
                marker = "o" if user.group == group else "X"
                dot = axes.scatter(right_deg, up_deg, 45, "white", marker=marker, edgecolors="k")
                dot.set_label(user.name)
        axes.set(xlim=(-90, 90), ylim=(-60, 60))
    figure.colorbar(image, ax=plots, label="dB below the peak", shrink=0.8)
    return figure


def codes(result: Result) -> Figure | None:
    if result.codes is None:
        return None
    count = result.cell.state_count
    colours = ListedColormap(colormaps["cividis"](np.linspace(0, 1, count)))
    style: dict[str, Any] = {"cmap": colours, "vmin": -0.5, "vmax": count - 0.5}
    table = result.codes.states[:MOST_PANELS]
    if result.codes.static:
        figure, plots = grid_of(len(table), across=3, height_in=2.8)
        for group, axes in enumerate(plots):
            image = _draw_panel(axes, result, table[group, :, 0], **style)
            axes.set_title(f"group {group}")
    else:
        figure = Figure(figsize=(WIDTH_IN, np.clip(1.2 + len(result.tiles) / 40, 2.6, 8)))
        plots = list(figure.subplots(1, len(table), sharey=True, squeeze=False)[0])
        for frame, axes in enumerate(plots):
            image = axes.imshow(
                table[frame, result.tiles], aspect="auto", interpolation="nearest", **style
            )
            axes.set(title=str(frame), label=f"frame {frame}", xticks=[])
            axes.tick_params(left=frame == 0)
        plots[0].set_ylabel("element")
        plots[0].yaxis.set_major_locator(MaxNLocator(integer=True))
        figure.suptitle("frame", fontsize=9)
        figure.supxlabel(f"slots 0 to {table.shape[2] - 1} of each frame", fontsize=9)
    ticks = MaxNLocator(integer=True)
    figure.colorbar(image, ax=plots, label="state", ticks=ticks, shrink=0.6, aspect=10)
    return figure


def _level_and_phase(
    result: Result, values: ComplexArray, titles: Sequence[str], level_label: str
) -> Figure:
    """A map of level above a map of phase, for each row of `values` that has a title."""
    across = min(len(titles), 4)
    bands = -(-len(titles) // across)
    height_in = 2.0 if result.experiment.panel else 1.35
    width_in = 1.2 + (WIDTH_IN - 1.2) * (across / 4 if result.experiment.panel else 1)
    figure = Figure(figsize=(width_in, 0.3 + 2 * bands * height_in))
    plots = figure.subplots(2 * bands, across, squeeze=False)
    levels_db = power_db(np.abs(values[: len(titles)]) ** 2)
    top_db = levels_db.max()
    for band in range(bands):
        for column in range(across):
            index, (upper, lower) = band * across + column, plots[2 * band : 2 * band + 2, column]
            if index >= len(titles):
                upper.set_axis_off()
                lower.set_axis_off()
                continue
            level = _draw_panel(
                upper, result, levels_db[index], vmin=top_db - RANGE_DB, vmax=top_db
            )
            phase_deg = np.angle(values[index], deg=True)
            phase = _draw_panel(lower, result, phase_deg, cmap="twilight", vmin=-180, vmax=180)
            upper.set(title=titles[index], xlabel="")
            lower.set_label(titles[index])
        figure.colorbar(level, ax=plots[2 * band], label=level_label, aspect=12)
        ticks = [-180, -90, 0, 90, 180]
        figure.colorbar(
            phase, ax=plots[2 * band + 1], label="phase, degrees", ticks=ticks, aspect=12
        )
    return figure


def _draw_panel(axes: Axes, result: Result, by_tile: Any, **style: Any) -> AxesImage:
    """A panel whose shape is unknown is drawn as one row."""
    panel, values = result.experiment.panel, by_tile[result.tiles]
    if panel is None:
        image = axes.imshow(values[None], aspect="auto", interpolation="nearest", **style)
        axes.set(xlabel="element", yticks=[])
    else:
        image = axes.imshow(values.reshape(panel.rows, -1), interpolation="nearest", **style)
        axes.set(xlabel="column", ylabel="row")
        axes.yaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    return image
