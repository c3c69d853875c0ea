"""Progress in a notebook. It needs no widgets, so it shows in any front end."""

import html
import sys
import time
from typing import Any

from trtc_hw.terminal import printable

_REDRAW_S = 0.25


class _Stages:
    """The stages of one cell, drawn in one output that is replaced as they go on."""

    def __init__(self, cell: object) -> None:
        self.cell = cell
        self._steps: dict[str, tuple[int, int]] = {}
        self._output: Any = None
        self._drawn_s = 0.0

    def show(self, stage: str, done: int, total: int) -> None:
        is_news = stage not in self._steps or done == total
        self._steps[stage] = done, total
        if not is_news and time.monotonic() < self._drawn_s + _REDRAW_S:
            return
        self._drawn_s = time.monotonic()
        lines, rows = [], []
        for name, (steps, of) in self._steps.items():
            count = f"{steps}/{of}" if of else ""
            bar = f'<progress value="{steps}" max="{of}"></progress>' if of else ""
            lines.append(f"{printable(name)} {count}".strip())
            rows.append(f"<tr><td>{html.escape(name)}</td><td>{bar}</td><td>{count}</td></tr>")
        forms = {"text/plain": "\n".join(lines), "text/html": f"<table>{''.join(rows)}</table>"}
        if self._output is None:
            display = sys.modules["IPython.display"].display
            self._output = display(forms, raw=True, display_id=True)
        else:
            self._output.update(forms, raw=True)


_stages = _Stages(None)


def _shell() -> Any:
    return sys.modules["IPython"].get_ipython() if "IPython.display" in sys.modules else None


def in_a_notebook() -> bool:
    return hasattr(_shell(), "kernel")


def progress_in_a_notebook(stage: str, done: int, total: int) -> None:
    """Show a stage's steps under the cell that is running. Outside a notebook, show nothing."""
    global _stages
    if not in_a_notebook() or stage == "prompt":
        return
    if _stages.cell != (cell := _shell().execution_count):
        _stages = _Stages(cell)
    _stages.show(stage, done, total)
