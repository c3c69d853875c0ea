"""What the report's pages and figures share."""

import base64
import io
import math
import textwrap
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import jinja2
import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from trtc_hw.app.results.result import Result

WIDTH_IN = 9.0
MOST_PANELS = 16  # of users, groups or frames in one figure
COLOURS = {"ideal": "#8a929b", "predicted": "#0072b2", "measured": "#e69f00"}
GREY = "#56606b"
STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "text.parse_math": False,  # users' names stay text
    "figure.constrained_layout.use": True,
}


@dataclass(frozen=True)
class Report:
    """Any report. Its figures pass through here, into the page or into files of their own."""

    draw: Callable[[], Mapping[str, Figure | None]]  # by name; None if there is nothing to show
    page: Callable[[dict[str, str]], str] | None  # the HTML, from the figures as data URLs
    simulated: bool
    style: Any = None  # matplotlib's settings, in place of `STYLE`
    why_empty: str = "it holds nothing to draw"  # said if figures are asked for, and there are none

    @contextmanager
    def figures(self) -> Iterator[dict[str, Figure]]:
        """The figures. Save them inside the block, since matplotlib reads its settings then too."""
        with matplotlib.rc_context(self.style or STYLE), warnings.catch_warnings():
            # The tables show a name that the plots' font cannot.
            warnings.filterwarnings("ignore", "Glyph .* missing")
            yield {name: figure for name, figure in self.draw().items() if figure is not None}

    def html(self) -> str:
        assert self.page is not None
        with self.figures() as figures:
            urls = {name: data_url(figure) for name, figure in figures.items()}
        return self.page(urls)


def grid_of(count: int, *, across: int = 4, height_in: float = 2.3) -> tuple[Figure, list[Axes]]:
    """A figure of `count` plots, `across` to a row."""
    columns = min(count, across)
    rows = math.ceil(count / columns)
    width_in = 1.2 + (WIDTH_IN - 1.2) * columns / across
    figure = Figure(figsize=(width_in, 0.3 + height_in * rows))
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def constellation_grid(count: int, most_points: int) -> tuple[Figure, list[Axes]]:
    """Square plots, which are larger if there are few, or if their points lie close together."""
    roomy = count <= 2 or (count <= 4 and most_points > 64)
    return grid_of(count, across=2, height_in=3.8) if roomy else grid_of(count)


def user_labels(result: Result) -> list[str]:
    """The names of the users that are drawn, wrapped to fit over a small plot."""
    users = result.experiment.users[:MOST_PANELS]
    return [textwrap.fill(user.name, 20, max_lines=2, placeholder="...") for user in users]


def data_url(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110)
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


def page_template(name: str, package: str = __package__) -> jinja2.Template:
    """The HTML template `name` in `package`. It may include "style.css.jinja"."""
    loaders = [jinja2.PackageLoader(each, "") for each in (package, __package__)]
    environment = jinja2.Environment(
        loader=jinja2.ChoiceLoader(loaders),
        autoescape=True,
        trim_blocks=True,
        undefined=jinja2.StrictUndefined,
    )
    return environment.get_template(name)
