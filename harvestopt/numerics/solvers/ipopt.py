"""One run of IPOPT on a compiled program."""

import io
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from harvestopt.errors import InputError, unknown
from harvestopt.numerics.compiled import Array, call
from harvestopt.numerics.solvers.availability import ROUTES, missing
from harvestopt.numerics.solvers.options import RefusedError, as_texts, options_file, refusal
from harvestopt.numerics.solvers.program import Program
from harvestopt.numerics.solvers.request import Attempt, Request, Scales
from harvestopt.numerics.solvers.routes import Bundled, Cyipopt

_DEFAULTS = {
    "sb": "yes",
    # The default oversteps bounds by 1e-8, which breaks h**1.5 and log.
    "bound_relax_factor": 0.0,
    # "Solved to acceptable level" is not an optimum.
    "acceptable_iter": 0,
}
_ONE_AT_A_TIME = threading.RLock()
"""Threads that share a solver crash the process, and standard output belongs to all of them."""


@dataclass(frozen=True)
class Settings:
    """The user's choice of a route to IPOPT, its options, and whether its log is shown."""

    route: str = "bundled"
    options: Mapping[str, Any] = field(default_factory=dict)
    log: bool = False

    def __post_init__(self) -> None:
        if self.route not in ROUTES:
            raise InputError(unknown("solver", self.route, ROUTES))
        if advice := missing(self.route):
            raise InputError(f"The solver {self.route} is missing. {advice} The solver bundled needs nothing more.")
        object.__setattr__(self, "options", as_texts(self.options))


@dataclass(eq=False)
class Ipopt:
    """Runs IPOPT on one program, by the route that the `settings` name."""

    program: Program
    settings: Settings

    @cached_property
    def _route(self) -> Callable[[Request], Attempt]:
        """The route is set up late, since Newton's method alone solves many programs. It writes to sys.stdout."""
        if self.settings.route == "executable":
            # Pyomo's writer and reader are slow to import.
            from harvestopt.numerics.solvers.executable import Executable

            return Executable(self.program)
        if self.settings.route == "cyipopt":
            return Cyipopt(self.program)
        return Bundled(self.program)

    def run(
        self,
        x: Array,
        p: Array,
        bounds: tuple[Array, Array] | None = None,
        scales: Scales | None = None,
        **options: Any,
    ) -> Attempt:
        """Solve from the start `x`, at the parameters `p`.

        `bounds` replace the program's own, and `scales` replace IPOPT's scaling. The user's options win over `options`.
        """
        program = self.program
        low, high = bounds or call(program.bounds, p)
        size = program.n + program.m
        if (low > high).any():
            return Attempt("infeasible", "a lower bound is above its upper bound", x, np.zeros(size))
        if scales:
            options["nlp_scaling_method"] = "none"
        users = dict(self.settings.options)
        if "linear_solver" in users:  # casadi sets one, which a file cannot override.
            options["linear_solver"] = users.pop("linear_solver")
        options = {**_DEFAULTS, "print_level": 5 if self.settings.log else 0, **options}
        options = {name: value for name, value in options.items() if name not in users}
        said = _Transcript(shown=self.settings.log or users.get("print_level", "0") != "0")
        with _ONE_AT_A_TIME, _interruptible() as interrupted, options_file(users) as file, redirect_stdout(said):
            request = Request(x, p, low, high, scales or Scales(np.ones(size)), options, file, interrupted)
            try:
                return self._route(request)
            except RefusedError:
                raise refusal(self.settings.options or options, said.getvalue()) from None


class _Transcript(io.StringIO):
    """Keeps what IPOPT says, and passes it on to standard error if it is to be `shown`."""

    def __init__(self, shown: bool) -> None:
        super().__init__()
        self.shown = shown

    def write(self, text: str) -> int:
        if self.shown:
            print(text, end="", file=sys.stderr, flush=True)
        return super().write(text)


@contextmanager
def _interruptible() -> Iterator[threading.Event]:
    """Raise a Ctrl-C that the solver's callbacks have swallowed. The event is set once it has been pressed."""
    pressed = threading.Event()
    if threading.current_thread() is not threading.main_thread() or not callable(signal.getsignal(signal.SIGINT)):
        yield pressed
        return

    def handler(*_: object) -> None:
        pressed.set()
        raise KeyboardInterrupt

    previous = signal.signal(signal.SIGINT, handler)
    try:
        yield pressed
    finally:
        signal.signal(signal.SIGINT, previous)
        if pressed.is_set():
            raise KeyboardInterrupt from None
