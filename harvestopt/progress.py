"""Long computations report their steps here, and the command line listens to show them on a terminal."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Listener = Callable[[tuple[str, ...]], None]
"""A function that is called with the steps that are under way, with the outermost first."""

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)
_steps: ContextVar[tuple[str, ...]] = ContextVar("steps", default=())


@contextmanager
def listening(listener: Listener | None) -> Iterator[None]:
    """Tell a `listener` of each step that begins. None silences any outer listener."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def report(what: str) -> None:
    """Say `what` is being done now."""
    if listener := _listener.get():
        listener((*_steps.get(), what))


@contextmanager
def step(what: str) -> Iterator[None]:
    """Say `what` is being done, as the context of whatever is reported within it."""
    report(what)
    token = _steps.set((*_steps.get(), what))
    try:
        yield
    finally:
        _steps.reset(token)
