"""How results show themselves: a few lines at a prompt, and a table in a notebook."""

import html
from collections.abc import Callable, Sequence
from dataclasses import dataclass, is_dataclass
from functools import singledispatch
from typing import Any, TypeVar

import numpy as np

from trtc_hw.terminal import printable, wrapped

Class = TypeVar("Class", bound=type)
Rows = Sequence[Sequence[str]]

_MOST_VALUES = 8  # of an array that is written out
_MOST_ROWS = 16
_MOST_NOTES = 6
_WIDTH = 80


@dataclass(frozen=True)
class Card:
    """What is shown. Each table's first row has its headings."""

    title: str
    facts: Sequence[tuple[str, str]] = ()
    tables: Sequence[Rows] = ()
    notes: Sequence[str] = ()
    simulated: bool = False

    def text(self) -> str:
        lines = [self.title + " (SIMULATED)" * self.simulated]
        lines += [_filled(f"{name}: {value}", "  ") for name, value in self.facts]
        for rows in map(_shortened, self.tables):
            widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
            for first, *rest in rows:
                cells = first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])
                lines.append("  " + "  ".join(cells).rstrip())
        return printable("\n".join(lines + [_filled(note, "  * ") for note in self._notes()]))

    def html(self) -> str:
        mark = " <mark>SIMULATED</mark>" * self.simulated
        parts = [f"<p><b>{html.escape(self.title)}</b>{mark}</p>"]
        left = 'style="text-align: left"'
        facts = (f"<tr>{_tag('th', a, left)}{_tag('td', b, left)}</tr>" for a, b in self.facts)
        parts.append(f"<table>{''.join(facts)}</table>")
        for rows in map(_shortened, self.tables):
            cells = ([_tag("td" if i else "th", cell) for cell in r] for i, r in enumerate(rows))
            parts.append(f"<table>{''.join('<tr>' + ''.join(c) + '</tr>' for c in cells)}</table>")
        if self.notes:
            parts.append(f"<ul>{''.join(_tag('li', note) for note in self._notes())}</ul>")
        return f"<div>{''.join(parts)}</div>"

    def _notes(self) -> list[str]:
        more = len(self.notes) - _MOST_NOTES
        return [*self.notes[:_MOST_NOTES], *[f"There are {more} more findings."] * (more > 0)]


def shown(*attributes: str) -> Callable[[Class], Class]:
    """Make a class show these attributes, or else the card that `card_of.register` gives it."""

    def decorate(kind: Any) -> Any:
        kind._shown = attributes
        kind.__repr__ = lambda self: card_of(self).text()
        kind._repr_html_ = lambda self: card_of(self).html()
        return kind

    return decorate


@singledispatch
def card_of(result: Any) -> Card:
    values = ((name, getattr(result, name)) for name in result._shown)
    return Card(
        type(result).__name__,
        [(name, brief(value)) for name, value in values if _says_something(value)],
        notes=getattr(result, "findings", ()),
        simulated=getattr(result, "simulated", False),
    )


def brief(value: Any) -> str:
    """A number to four figures, a short list in full, and a larger array by its shape."""
    if isinstance(value, np.ndarray) and (value.ndim > 1 or value.size > _MOST_VALUES):
        return f"array of {' x '.join(map(str, value.shape))}, {value.dtype}"
    if isinstance(value, np.ndarray) and not value.ndim:
        return brief(value.item())
    if isinstance(value, np.ndarray | tuple | list):
        more = ["..."] * (len(value) > _MOST_VALUES)
        return ", ".join([*map(brief, value[:_MOST_VALUES]), *more])
    if is_dataclass(value):
        given = (f"{k}={brief(v)}" for k, v in vars(value).items() if _says_something(v))
        return f"({', '.join(given)})"
    return f"{value:.4g}" if isinstance(value, float | complex) else str(value)


def _says_something(value: object) -> bool:
    return value is not None and not (isinstance(value, tuple | str) and not value)


def _shortened(rows: Rows) -> Rows:
    if len(rows) <= _MOST_ROWS + 2:
        return rows
    last = f"and {len(rows) - _MOST_ROWS - 1} more", *[""] * (len(rows[0]) - 1)
    return [*rows[: _MOST_ROWS + 1], last]


def _filled(text: str, start: str) -> str:
    return start + wrapped(text, _WIDTH - 4).replace("\n", "\n    ")


def _tag(name: str, text: str, style: str = "") -> str:
    return f"<{f'{name} {style}'.strip()}>{html.escape(printable(text))}</{name}>"
