"""One run of IPOPT on a compiled program."""

import signal
import sys
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass, field
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np

from harvestopt.errors import InputError, unknown
from harvestopt.solvers.compiled import Array, call
from harvestopt.solvers.program import Program

Status: TypeAlias = Literal["optimal", "infeasible", "unbounded", "failed"]
ROUTES = ("bundled",)

_DEFAULTS = {
    "sb": "yes",
    # A stray ipopt.opt in the working folder would change results.
    "option_file_name": "",
    # The default oversteps bounds by 1e-8, which breaks h**1.5 and log.
    "bound_relax_factor": 0.0,
    # "Solved to acceptable level" is not an optimum.
    "acceptable_iter": 0,
}


@dataclass(frozen=True)
class Settings:
    route: str = "bundled"
    options: Mapping[str, Any] = field(default_factory=dict)
    log: bool = False

    def __post_init__(self) -> None:
        if self.route not in ROUTES:
            raise InputError(unknown("solver", self.route, ROUTES))


@dataclass(frozen=True, eq=False)
class Scales:
    """Typical sizes of the variables and then the constraints, and of the objective."""

    levels: Array
    gain: Any = 1.0


@dataclass(frozen=True, eq=False)
class Request:
    x: Array
    p: Array
    low: Array
    high: Array
    scales: Scales
    options: Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Attempt:
    status: Status
    message: str
    x: Array
    duals: Array


class Route(Protocol):
    def __call__(self, request: Request) -> Attempt: ...


class Ipopt:
    def __init__(self, program: Program, settings: Settings) -> None:
        from harvestopt.solvers.routes import Bundled

        self.program, self.settings = program, settings
        self.route: Route = Bundled(program)

    def run(
        self,
        x: Array,
        p: Array,
        bounds: tuple[Array, Array] | None = None,
        scales: Scales | None = None,
        **options: Any,
    ) -> Attempt:
        program = self.program
        low, high = bounds or call(program.bounds, p)
        size = program.n + program.m
        if (low > high).any():
            return Attempt("infeasible", "a lower bound is above its upper bound", x, np.zeros(size))
        if scales:
            options["nlp_scaling_method"] = "none"
        options = {**_DEFAULTS, "print_level": 5 * self.settings.log, **options, **self.settings.options}
        with _interruptible(), redirect_stdout(sys.stderr):
            return self.route(Request(x, p, low, high, scales or Scales(np.ones(size)), options))


@contextmanager
def _interruptible() -> Iterator[None]:
    """Raise a Ctrl-C that the solver's callbacks swallow."""
    if threading.current_thread() is not threading.main_thread() or not callable(signal.getsignal(signal.SIGINT)):
        yield
        return
    pressed = []

    def handler(*_: object) -> None:
        pressed.append(True)
        raise KeyboardInterrupt

    previous = signal.signal(signal.SIGINT, handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
        if pressed:
            raise KeyboardInterrupt from None
