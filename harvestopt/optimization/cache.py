"""The compiled models that a model and its copies share, so that other numbers need no new ones."""

from collections import OrderedDict
from collections.abc import Hashable
from threading import Lock
from typing import Any

from pyomo.common.gc_manager import PauseGC

from harvestopt.formulation.concrete import Frame, formulate
from harvestopt.optimization.instance import Instance
from harvestopt.progress import report
from harvestopt.solvers.ipopt import Settings

_MOST = 100
_MOST_VARIABLES = 50_000
"""In all that is kept. They take about 200 MB."""


class Cache:
    """Keeps the models that were used last. A copy or a pickle of it is empty."""

    def __init__(self) -> None:
        self._kept: OrderedDict[Hashable, tuple[Instance, int]] = OrderedDict()
        self._lock = Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ()

    def get(self, key: Hashable) -> Instance | None:
        """The model that is known by a `key`, with the numbers that it was compiled for."""
        with self._lock:
            if key not in self._kept:
                return None
            self._kept.move_to_end(key)
            return self._kept[key][0]

    def add(self, key: Hashable, frame: Frame, settings: Settings) -> Instance:
        """Compile a `frame` for the solver's `settings`, and keep it by a `key`."""
        variables = frame.years * (len(frame.problem.spec.stocks) + len(frame.problem.choices))
        with self._lock:
            self._make_room(variables)
        report(f"compiling {frame.years:,} year{'s' * (frame.years > 1)}")
        # Collecting garbage would take a third of the time, and find none.
        with PauseGC():
            instance = Instance(formulate(frame), settings, staged=True)
        with self._lock:
            self._kept[key] = instance, variables
        return instance

    def _make_room(self, variables: int) -> None:
        total = variables + sum(size for _, size in self._kept.values())
        while self._kept and (total > _MOST_VARIABLES or len(self._kept) >= _MOST):
            total -= self._kept.popitem(last=False)[1][1]
