"""A study's plot. Colour and marker show the method, and line style shows the series."""

import io
import warnings
from collections.abc import Sequence
from pathlib import Path
from textwrap import fill
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter

from trtc_hw.app.report.layout import Report
from trtc_hw.app.report.printing import figure_files
from trtc_hw.app.studies import store
from trtc_hw.app.studies.schema import AXIS_LABELS, Study
from trtc_hw.app.studies.tables import Row, convergence_rows, shown_rates, summary_rows

# Okabe and Ito's colours, which colour-blind readers can tell apart.
_METHODS = {  # label, colour, marker, and its size
    "penalty": ("Penalty", "#CC79A7", "^", 9),  # large, since its curve often lies under Fast's
    "socp": ("SOCP", "#0072B2", "s", 4.5),
    "mm": ("MM", "#009E73", "v", 4.5),
    "fast": ("Fast", "#D55E00", "o", 4),
    "matched_filter": ("Matched filter", "#E69F00", "D", 4.5),
    "zero_forcing": ("Zero forcing", "#56B4E9", "X", 4.5),
}
_DASHES: Sequence[Any] = ("-", "--", "-.", (0, (8, 2)), (0, (4, 1, 1, 1, 1, 1)), (0, (2, 3)))
_SERIES_LABELS = {"elements": "N = {}", "groups": "G = {}", "cell_bits": "{}-bit cells"}
_GREY = "#555555"
_STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "grid.color": "#e4e4e4",
    "lines.linewidth": 1.3,
    "lines.markerfacecolor": "none",
    "legend.frameon": False,
    "text.parse_math": False,  # Dollar signs in a title are plain text.
    "text.usetex": False,
}
_RATE_LABELS = {
    "carried_rate": "Carried rate (bit/s/Hz)",
    "lowest_carried_rate": "Lowest carried rate (bit/s/Hz)",
    "sum_rate": "Sum rate{} (bit/s/Hz)",
    "lowest_rate": "Lowest rate{} (bit/s/Hz)",
}


def render(study: Study, rows: list[Row], convergence: list[Row]) -> tuple[bytes, bytes, bytes]:
    """The plot as PNG, as PDF and as SVG."""
    note, png = f"Simulated by trtc-hw; study format {store.FORMAT_VERSION}", io.BytesIO()
    report = _report(study, rows, convergence)
    with warnings.catch_warnings():
        warnings.simplefilter("once")  # such as of a glyph that the font lacks
        with matplotlib.rc_context(_STYLE):
            figure = draw(study, rows, convergence)
            figure.savefig(png, format="png", dpi=200, metadata={"Description": note})
        files = figure_files(report)
    return png.getvalue(), files["plot.pdf"], files["plot.svg"]


def stored_study_report(folder: Path) -> Report:
    study, trials = store.read_finished(folder)
    return _report(study, summary_rows(study, trials), convergence_rows(study, trials))


def _report(study: Study, rows: list[Row], convergence: list[Row]) -> Report:
    return Report(lambda: {"plot": draw(study, rows, convergence)}, None, True, _STYLE)


def draw(study: Study, rows: list[Row], convergence: list[Row]) -> Figure:
    quantities = ["cpu_s"] if study.plot == "runtime" else shown_rates(study, rows)
    panels = len(study.points()) if study.plot == "convergence" else len(quantities)
    figure = Figure(figsize=(5.2, 1.9 + 1.8 * panels), layout="constrained")
    axes = figure.subplots(panels, sharex=True, squeeze=False)[:, 0]
    keys = [
        Line2D([], [], label=label, color=colour, marker=marker, ms=size)
        for label, colour, marker, size in (_METHODS[method] for method in study.methods)
    ]
    if study.plot == "convergence":
        _draw_convergence(list(axes), study, convergence)
    else:
        for panel, quantity in zip(axes, quantities, strict=True):
            line_keys = _draw_sweep(panel, study, rows, quantity)
            panel.label_outer()
        keys += line_keys
    figure.legend(handles=keys, loc="outside right center", handlelength=2.6)
    if study.title:
        figure.suptitle(fill(study.title, 64), fontsize=10)
    figure.supxlabel(_caption(study, rows), fontsize=7, color=_GREY)
    return figure


def _draw_sweep(axes: Axes, study: Study, rows: list[Row], quantity: str) -> list[Line2D]:
    """Draw every curve, and return the legend's keys for the line styles."""
    mapped = study.points()[0].slots is not None
    delivered = mapped and quantity == "sum_rate"
    series = [{key: value} for key in study.series for value in study.series[key]] or [{}]
    keys = []
    for line, dashes in zip(series, _DASHES, strict=False):
        if line:
            keys.append(Line2D([], [], label=_label(line), color=_GREY, linestyle=dashes))
        for method in study.methods:
            curve = sorted(_where(rows, line | {"method": method}), key=lambda r: r[study.swept])
            x = _column(curve, study.swept)
            name = ", ".join(filter(None, [_METHODS[method][0], _label(line)]))
            _draw_curve(axes, x, curve, quantity, method, name, linestyle=dashes)
            if delivered:
                before, colour = _column(curve, "mean_weights_rate"), _METHODS[method][1]
                axes.plot(x, before, ":", color=colour, label=f"{name}, weights before mapping")
    if delivered:
        keys.append(Line2D([], [], label="Weights before\nmapping", color=_GREY, linestyle=":"))

    values = study.sweep[study.swept]
    if study.swept == "slots":
        axes.set_xscale("log", base=2)
        axes.minorticks_off()
    if len(values) <= 9 or study.swept == "slots":
        axes.set_xticks(values, [f"{value:g}" for value in values])
    elif isinstance(values[0], int):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set_xlabel(AXIS_LABELS[study.swept])
    if study.plot == "runtime":
        axes.set_ylabel("CPU time of one solve (s)")
        if any(row["mean_cpu_s"] for row in rows):
            axes.set_yscale("log")
            axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
            axes.yaxis.set_minor_formatter(NullFormatter())
    else:
        axes.set_ylabel(_RATE_LABELS[quantity].format(",\nShannon ceiling" * mapped))
        axes.set_ylim(bottom=0 if "carried" in quantity else max(axes.get_ylim()[0], 0))
    return keys


def _draw_convergence(panels: Sequence[Axes], study: Study, rows: list[Row]) -> None:
    last = max([2, *(row["iteration"] for row in rows)])
    for axes, point in zip(panels, study.points(), strict=True):
        labels = {key: getattr(point, key) for key in study.varied}
        for order, method in enumerate(study.methods):
            if curve := _where(rows, labels | {"method": method}):
                curve.append(curve[-1] | {"iteration": last})
                spacing = (0.03 * order, 0.12)  # staggered, so that close curves stay apart
                x = _column(curve, "iteration")
                _draw_curve(
                    axes, x, curve, "sum_rate", method, _METHODS[method][0], markevery=spacing
                )
        axes.set_title(_label(labels))
        axes.set_ylabel(_RATE_LABELS["sum_rate"].format(""))
        axes.set_ylim(bottom=max(axes.get_ylim()[0], 0))
    axes.set_xscale("symlog", linthresh=1, linscale=0.3)
    ticks = [step * 10**power for power in range(7) for step in ((1, 2, 5) if last < 2e3 else (1,))]
    axes.set_xticks([0, *ticks], [str(tick) for tick in (0, *ticks)])
    axes.set_xlim(0, last)
    axes.set_xlabel("Iteration")


def _draw_curve(
    axes: Axes, x: Any, curve: list[Row], quantity: str, method: str, name: str, **style: Any
) -> None:
    _, colour, marker, size = _METHODS[method]
    low, high = (_column(curve, f"{quantity}_ci95_{side}") for side in ("low", "high"))
    mean = _column(curve, f"mean_{quantity}")
    axes.plot(x, mean, color=colour, marker=marker, ms=size, label=name, **style)
    axes.fill_between(x, low, high, color=colour, alpha=0.12, linewidth=0, label=f"{name}, 95%")
    if len(x) == 1:  # A band needs two points.
        axes.vlines(x, low, high, color=colour, alpha=0.4)


def _caption(study: Study, rows: list[Row]) -> str:
    caption = f"Simulated; {study.trials:,} trial{'s' * (study.trials > 1)} a point."
    if study.trials > 1:
        caption += " Bands: 95% confidence interval of the mean."
    if failed := sum(row["failed"] for row in rows):
        caption += f"\n{failed:,} of {study.trials * len(rows):,} runs failed, and are left out."
    return caption


def _label(settings: Row) -> str:
    return ", ".join(
        _SERIES_LABELS.get(key, "{}" if isinstance(value, str) else key + " = {}").format(
            f"{value:g}" if isinstance(value, float) else value
        )
        for key, value in settings.items()
    )


def _where(rows: list[Row], wanted: Row) -> list[Row]:
    return [row for row in rows if wanted.items() <= row.items()]


def _column(rows: list[Row], key: str) -> Any:
    """None becomes NaN, which leaves a gap in a curve."""
    return np.array([row[key] for row in rows], float)
