"""Progress bars on a terminal, or one line for each stage in a log."""

from rich import progress
from rich.console import Console
from rich.live import Live
from rich.text import Text

from trtc_hw.terminal import printable

PROMPT = "prompt"  # The stage that is reported just before the user is asked something.


class _TimeColumn(progress.ProgressColumn):
    def render(self, task: progress.Task) -> Text:
        text = _clock(task.finished_time or task.elapsed or 0)
        if not task.finished and task.time_remaining is not None:
            text += f", {_clock(task.time_remaining)} left"
        return Text(text, style="progress.elapsed")


def _clock(time_s: float) -> str:
    minutes, seconds = divmod(int(time_s), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"


class ProgressBars:
    """One bar for each stage. They are taken off the screen while the user answers a prompt."""

    def __init__(self, console: Console) -> None:
        self._console = console
        self._live: Live | None = None
        self._tasks: dict[str, progress.TaskID] = {}
        # It only keeps the bars. A `Live` draws them, since a stopped one cannot start cleanly.
        self._bars = progress.Progress(
            progress.TextColumn("{task.description:<10}", markup=False),
            progress.BarColumn(),
            progress.TextColumn("{task.fields[count]}"),
            _TimeColumn(),
            console=console,
            disable=True,
        )

    def show(self, stage: str, done: int, total: int) -> None:
        """Report a stage's steps done, and its steps in all (0 if unknown)."""
        if stage == PROMPT:
            self.stop(erase=True)
            return
        if stage not in self._tasks:
            self.finish_open_ended()
            self._tasks[stage] = self._bars.add_task(printable(stage), total=None, count="")
            if not self._console.is_terminal:
                self._console.print(f"{stage} ...")
        if self._live is None and self._console.is_terminal:
            # The wait at a prompt must not count towards the speed, and so the time left.
            self._bars.reset(self._tasks[stage], completed=done, count="")
            self._live = Live(self._bars, console=self._console, redirect_stdout=False)
            self._live.start()
        if total:
            count = f"{done}/{total}"
            self._bars.update(self._tasks[stage], completed=done, total=total, count=count)

    def finish_open_ended(self) -> None:
        for task in self._bars.tasks:
            if task.total is None:
                self._bars.update(task.id, total=1, completed=1)

    def stop(self, *, erase: bool = False) -> None:
        if self._live is not None:
            self._live.transient = erase
            self._live.stop()
            self._live = None
