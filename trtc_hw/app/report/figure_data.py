"""The numbers that a figure shows. They are read back from it, so the two cannot differ."""

import re
from collections.abc import Iterator
from itertools import count
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection, PolyCollection, QuadMesh
from matplotlib.container import BarContainer
from matplotlib.figure import Figure

from trtc_hw.arrays import FloatArray

# A series: its name, x and y, and for a map the name of its values and those values.
_Series = tuple[str, Any, Any, dict[str, Any]]


def figure_rows(figure: Figure, *, simulated: bool) -> Iterator[list[object]]:
    """A header, and a row for each point. Each axis and colour bar has a column, by its label."""
    bars = [each.colorbar for axes in figure.axes for each in _maps(axes) if each.colorbar]
    plots = [axes for axes in figure.axes if all(axes is not bar.ax for bar in bars)]
    parts = []
    for number, axes in enumerate(plots, 1):
        x_label, y_label = _labels(axes, plots)
        for name, x, y, values in _series(axes, bars):
            across = np.degrees(x) if axes.name == "polar" else x
            plot = str(axes.get_label()) or axes.get_title() or f"plot {number}"
            parts.append((plot, name, {x_label: across, y_label: y, **values}))
    labels = list(dict.fromkeys(label for _, _, columns in parts for label in columns))
    yield ["plot", "series", *map(_one_line, labels), "simulated"]
    for plot, name, columns in parts:
        for point in zip(*map(_cells, columns.values()), strict=True):
            row = dict(zip(columns, point, strict=True))
            yield [_one_line(plot), _one_line(name), *map(row.get, labels), int(simulated)]


def _labels(axes: Axes, plots: list[Axes]) -> tuple[str, str]:
    """An axis with no label shares that of another plot, or the figure's."""
    x_label = next(filter(None, (each.get_xlabel() for each in (axes, *plots))), "")
    y_label = next(filter(None, (each.get_ylabel() for each in (axes, *plots))), "y")
    x_label = x_label or axes.figure.get_supxlabel() or "x"
    if axes.name == "polar":
        x_label = "angle, degrees"
    return x_label, y_label if y_label != x_label else f"{y_label} (y)"


def _series(axes: Axes, bars: list[Any]) -> Iterator[_Series]:
    numbers = count(1)

    def name(artist: Artist | BarContainer) -> str:
        return _given_label(artist) or f"series {next(numbers)}"

    for line in axes.lines:
        if line.get_transform() is axes.transData:  # and not a rule across the plot
            x, y = np.transpose(line.get_xydata())
            yield name(line), x, y, {}
    for group in axes.containers:
        if isinstance(group, BarContainer):
            yield name(group), *_bars(axes, group), {}
    for each in axes.collections:
        if isinstance(each, PathCollection):
            x, y = np.transpose(each.get_offsets())
            yield name(each), x, y, {}
        elif isinstance(each, PolyCollection) and each.get_transform() is axes.transData:
            yield from _band(name(each), each)
    for each in _maps(axes):
        # One colour bar may serve several maps.
        own = (
            bar.ax.get_ylabel() or bar.ax.get_xlabel()
            for bar in (each.colorbar, *bars)
            if bar and (bar.cmap, bar.mappable.get_clim()) == (each.cmap, each.get_clim())
        )
        label = next(own, "") or _given_label(each) or "value"
        yield "map", *_centres(each), {label: each.get_array()}


def _given_label(artist: Artist | BarContainer) -> str:
    label = str(artist.get_label() or "")
    return "" if re.fullmatch(r"_(child|container)\d+|_nolegend_", label) else label


def _maps(axes: Axes) -> list[Any]:
    return [*axes.images, *(each for each in axes.collections if isinstance(each, QuadMesh))]


def _centres(image: Any) -> tuple[FloatArray, FloatArray]:
    """The x and y of each pixel of a map."""
    rows, columns = image.get_array().shape
    if isinstance(image, QuadMesh):
        points = np.asarray(image.get_coordinates())
        if len(points) > rows:  # They are the corners.
            points = (points[:-1, :-1] + points[1:, 1:]) / 2
        return points[..., 0], points[..., 1]
    left, right, bottom, top = image.get_extent()
    first, last = (top, bottom) if image.origin == "upper" else (bottom, top)
    x, y = np.meshgrid(
        np.linspace(left, right, 2 * columns + 1)[1::2],
        np.linspace(first, last, 2 * rows + 1)[1::2],
    )
    return x, y


def _bars(axes: Axes, group: BarContainer) -> tuple[Any, Any]:
    """Each bar's length, and the label of the nearest tick if there is one for each bar."""
    upright = group.orientation != "horizontal"
    axis = axes.xaxis if upright else axes.yaxis
    places = np.array([bar.get_center()[0 if upright else 1] for bar in group])
    ticks, texts = axis.get_ticklocs(), np.array([t.get_text() for t in axis.get_ticklabels()])
    if len(ticks) == len(places) > 0:
        places = texts[np.abs(ticks - places[:, None]).argmin(axis=1)]
    return (places, group.datavalues) if upright else (group.datavalues, places)


def _band(name: str, band: PolyCollection) -> Iterator[_Series]:
    corners = np.vstack([np.empty((0, 2)), *(path.vertices for path in band.get_paths())])
    x = np.unique(corners[:, 0])
    for side, edge in ("low", np.min), ("high", np.max):
        yield f"{name}, {side}", x, [edge(corners[corners[:, 0] == at, 1]) for at in x], {}


def _cells(values: Any) -> list[object]:
    """Numbers keep ten figures, and a gap in a curve or a map is left empty."""
    array = np.ma.ravel(values)
    if array.dtype.kind in "UO":
        return [_one_line(str(text)) for text in array.tolist()]
    numbers = np.ma.masked_invalid(array.astype(float)).tolist()
    return [None if each is None else _short(float(f"{each:.10g}")) for each in numbers]


def _short(number: float) -> float:
    return int(number) if number.is_integer() else number


def _one_line(text: str) -> str:
    return " ".join(text.split())
