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

from harvestopt.errors import HarvestoptError, HarvestWarning, InputError
from harvestopt.interface.cli.output import tell
from harvestopt.version import __version__

_DEBUG = "harvestopt.debug"


def _remember_debug(ctx: click.Context, _: click.Parameter, value: bool) -> None:
    ctx.meta[_DEBUG] = ctx.meta.get(_DEBUG) or value


_debug_option = click.option(
    "--debug", is_flag=True, expose_value=False, callback=_remember_debug, help="Show an error's traceback."
)


class _Group(click.Group):
    """Each of its commands takes --debug too."""

    def add_command(self, cmd: click.Command, name: str | None = None) -> None:
        super().add_command(_debug_option(cmd), name)

    def invoke(self, ctx: click.Context) -> Any:
        # Python's last search for garbage, among all that Pyomo imports, would take a tenth of a second.
        atexit.register(gc.freeze)
        try:
            with warnings.catch_warnings(), _stopping_at_once():
                # Commands print a result's warnings themselves.
                warnings.simplefilter("ignore", HarvestWarning)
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
            status, message = _outcome(error)
            tell(message)
            ctx.exit(status)


@contextmanager
def _stopping_at_once() -> Iterator[None]:
    """Python notices Ctrl-C only between calls, and one call into a solver can take a minute."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    ear, bell = socket.socketpair()
    bell.setblocking(False)
    finished = threading.Event()

    def watch() -> None:
        with ear:
            while heard := ear.recv(1):
                if heard[0] == signal.SIGINT and not finished.wait(1):
                    os.write(2, b"Interrupted.\n")
                    os._exit(130)

    previous = signal.set_wakeup_fd(bell.fileno())
    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        finished.set()
        signal.set_wakeup_fd(previous)
        bell.close()


def _outcome(error: BaseException) -> tuple[int, str]:
    if isinstance(error, KeyboardInterrupt):
        return 130, "Interrupted."
    if isinstance(error, HarvestoptError):
        return (2 if isinstance(error, InputError) else 1), f"Error: {error.notice.words(terminal=True)}"
    return 1, (
        f"Error: harvestopt failed unexpectedly ({type(error).__name__}: {error}). "
        "Run it again with --debug to see where."
    )


@click.group(cls=_Group, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="harvestopt")
@_debug_option
def main() -> None:
    """How many animals of each age and sex to hunt, and what each living animal is worth.

    MODEL is a model file, or one of the names that `harvestopt models` lists.
    """
