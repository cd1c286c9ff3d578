"""The user's limit on the time of a search. Each long step asks here whether it may begin, and for how long."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from math import inf
from numbers import Real
from time import monotonic

from harvestopt.errors import InputError


@dataclass
class _Deadline:
    end: float = inf
    has_cut: bool = False


_deadline: ContextVar[_Deadline] = ContextVar("deadline", default=_Deadline())  # noqa: B039


def checked_seconds(seconds: object) -> float:
    """Accept a time limit of so many `seconds`."""
    if isinstance(seconds, bool) or not isinstance(seconds, Real) or not 0 < float(seconds) < inf:
        raise InputError(f"The time limit must be a number of seconds above 0, not {seconds!r}.")
    return float(seconds)


@contextmanager
def limited_to(seconds: float | None) -> Iterator[None]:
    """Give the searches in the body of a `with` so many `seconds`. With None they have no limit."""
    token = _deadline.set(_Deadline() if seconds is None else _Deadline(monotonic() + checked_seconds(seconds)))
    try:
        yield
    finally:
        _deadline.reset(token)


def seconds_left() -> float:
    """The time until the limit, which is infinite without one."""
    return _deadline.get().end - monotonic()


def is_late() -> bool:
    """Whether the time is up. The caller then leaves out some work, which `was_cut` remembers."""
    if seconds_left() <= 0:
        _deadline.get().has_cut = True
    return was_cut()


def was_cut() -> bool:
    """Whether any work has been left out for lack of time."""
    return _deadline.get().has_cut
