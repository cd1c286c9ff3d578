"""Progress on standard error, where that is a terminal."""

import re
import shutil
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from harvestopt.progress import listening

_QUIET = 2.0
"""The seconds for which a command shows no progress."""


class _StatusLine:
    """One line that is written over, and wiped before any other output."""

    def __init__(self) -> None:
        self.started = 0.0
        self.width = 0

    def show(self, steps: tuple[str, ...]) -> None:
        seconds = time.monotonic() - self.started
        if seconds >= _QUIET:
            # Only printable ASCII is sure to take one column for each character.
            text = re.sub("[^ -~]", "?", ": ".join(steps))
            self._write(f"[{seconds:.0f} s] {text}"[: shutil.get_terminal_size().columns - 1])

    def wipe(self) -> None:
        if self.width:
            self._write("")

    def _write(self, text: str) -> None:
        print(f"\r{text:<{self.width}}", end="\r", file=sys.stderr, flush=True)
        self.width = len(text)


status_line = _StatusLine()


@contextmanager
def steps_shown(shown: bool) -> Iterator[None]:
    """Say what a job is doing, once it has taken a while."""
    status_line.started = time.monotonic()
    try:
        with listening(status_line.show if shown and sys.stderr.isatty() else None):
            yield
    finally:
        status_line.wipe()


@contextmanager
def progress_bar(shown: bool = True) -> Iterator[Callable[[str, int, int], None]]:
    """Give a function that draws a bar, from the task, how much of it is done, and how much there is.

    The bar takes the place of the status line.
    """
    if not (shown and sys.stderr.isatty()):
        with listening(None):
            yield lambda task, done, total: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

    columns = BarColumn(), MofNCompleteColumn(), TimeRemainingColumn()
    bar = Progress("{task.description}", *columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
    line = bar.add_task("", total=None)

    def show(task: str, done: int, total: int) -> None:
        if task != bar.tasks[0].description:
            bar.reset(line, description=task, total=total, completed=done)
            bar.start()
            # A kill would leave the cursor hidden.
            bar.console.show_cursor(True)
        bar.update(line, completed=done, total=total)

    try:
        with listening(None):
            yield show
    finally:
        bar.stop()
