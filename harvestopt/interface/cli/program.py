"""The group of commands. It turns whatever ends one into a short message and an exit status."""

import atexit
import gc
import os
import signal
import socket
import sys
import threading
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click

from harvestopt.errors import HarvestoptError, HarvestWarning, InputError, TableWarning
from harvestopt.interface.cli.output import tell
from harvestopt.version import __version__

_DEBUG = "harvestopt.debug"
_INTERRUPTED = 130
"""The shell's exit status for Ctrl-C."""


def _remember_debug(ctx: click.Context, _: click.Parameter, value: bool) -> None:
    ctx.meta[_DEBUG] = ctx.meta.get(_DEBUG) or value


_debug_option = click.option(
    "--debug",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_remember_debug,
    help="Show an error's traceback.",
)


class _Group(click.Group):
    """The group gives each of its commands --debug, and reports their errors."""

    def add_command(self, cmd: click.Command, name: str | None = None) -> None:
        super().add_command(_debug_option(cmd), name)

    def invoke(self, ctx: click.Context) -> Any:
        # Python's last search for garbage, among all that Pyomo imports, would take a tenth of a second.
        atexit.register(gc.freeze)
        try:
            with warnings.catch_warnings(), _stopping_at_once():
                # Commands print a result's warnings themselves.
                warnings.simplefilter("ignore", HarvestWarning)
                warnings.simplefilter("default", TableWarning)
                warnings.showwarning = lambda message, *_, **__: tell(f"Warning: {message}")
                return super().invoke(ctx)
        except (click.ClickException, click.exceptions.Exit):
            raise
        except BrokenPipeError:
            # Python flushes standard output again on its way out, and would complain.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            ctx.exit(0)
        except (Exception, KeyboardInterrupt) as error:
            if ctx.meta.get(_DEBUG):
                tell(traceback.format_exc())
            ctx.exit(_report(error))


@contextmanager
def _stopping_at_once() -> Iterator[None]:
    """End the process within a second of Ctrl-C.

    Python acts on a signal only between calls, and one call into a solver can take a minute. But it writes the signal's
    number to a socket at once. A thread reads that, and ends the process if the command does not stop by itself.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    finished = threading.Event()

    def watch() -> None:
        with reader:
            while received := reader.recv(1):
                if received[0] == signal.SIGINT and not finished.wait(1):
                    os.write(2, b"Interrupted.\n")
                    os._exit(_INTERRUPTED)

    previous = signal.set_wakeup_fd(writer.fileno())
    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        finished.set()
        signal.set_wakeup_fd(previous)
        writer.close()


def _report(error: BaseException) -> int:
    """Tell the user what ended a command, and give the exit status."""
    if isinstance(error, KeyboardInterrupt):
        tell("Interrupted.")
        return _INTERRUPTED
    if isinstance(error, HarvestoptError):
        tell(f"Error: {error.notice.words(terminal=True)}")
        return 2 if isinstance(error, InputError) else 1
    cause = f"{type(error).__name__}: {error}"
    tell(f"Error: harvestopt failed unexpectedly ({cause}). Run it again with --debug to see where.")
    return 1


@click.group(cls=_Group, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="harvestopt")
@_debug_option
def main() -> None:
    """How many animals of each age and sex to hunt, and what each living animal is worth.

    MODEL is a model file, or one of the names that `harvestopt models` lists.
    """
