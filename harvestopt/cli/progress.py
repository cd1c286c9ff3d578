"""A progress bar on standard error, where that is a terminal."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(shown: bool = True) -> Iterator[Callable[[str, int, int], None]]:
    """Gives a function of what is being done, how much of it is done, and how much there is."""
    if not (shown and sys.stderr.isatty()):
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
        yield show
    finally:
        bar.stop()
