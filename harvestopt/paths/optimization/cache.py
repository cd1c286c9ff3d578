"""The compiled models that a model and its copies share, so that other numbers need no new ones."""

from collections import OrderedDict
from collections.abc import Hashable
from threading import Lock
from typing import Any

from pyomo.common.gc_manager import PauseGC

from harvestopt.numerics.solvers.ipopt import Settings
from harvestopt.paths.formulation.concrete import Frame, formulate
from harvestopt.paths.formulation.programs import OneYear
from harvestopt.paths.optimization.instance import Instance
from harvestopt.progress import report

_MOST_INSTANCES = 100
_MOST_KINDS = 16
"""The most models of one year that are kept."""
_MOST_VARIABLES = 50_000
"""The most variables in all the instances that are kept. Built whole, they take about 200 MB."""


class Cache:
    """Keeps the models that were used last. A copy or a pickle of it is empty."""

    def __init__(self) -> None:
        self._kept: OrderedDict[Hashable, Instance] = OrderedDict()
        self._years: OrderedDict[Hashable, OneYear] = OrderedDict()
        self._lock = Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ()

    def instance(self, kind: Hashable, frame: Frame, settings: Settings) -> Instance:
        """A `frame`, compiled for the solver's `settings`. Frames of one `kind` differ in horizon and numbers alone."""
        key = kind, frame.years, frame.final
        with self._lock:
            if key in self._kept:
                self._kept.move_to_end(key)
                return self._kept[key].retuned(frame.problem, frame.totals)
            self._make_room(frame)
        report(f"compiling {frame.years:,} year{'s' if frame.years > 1 else ''}")
        # Collecting garbage would take a third of the time, and find none.
        with PauseGC():
            instance = self._compiled(kind, frame, settings)
        with self._lock:
            self._kept[key] = instance
        return instance

    def _compiled(self, kind: Hashable, frame: Frame, settings: Settings) -> Instance:
        # Fixed-point parameters need the whole ConcreteModel, and so does the ipopt program.
        if frame.cyclic or frame.problem.regime.given or settings.route == "executable":
            return Instance.of(formulate(frame), settings)
        with self._lock:
            year = self._years.pop(kind, None) or OneYear(frame)
            self._years[kind] = year
            if len(self._years) > _MOST_KINDS:
                self._years.popitem(last=False)
        return Instance(year.program(frame), frame, settings).retuned(frame.problem, frame.totals)

    def _make_room(self, frame: Frame) -> None:
        """Drop the instances that were used longest ago, until there is room for that of a `frame`."""
        total = _size(frame) + sum(_size(each.frame) for each in self._kept.values())
        while self._kept and (total > _MOST_VARIABLES or len(self._kept) >= _MOST_INSTANCES):
            total -= _size(self._kept.popitem(last=False)[1].frame)


def _size(frame: Frame) -> int:
    return frame.years * (len(frame.problem.spec.stocks) + len(frame.problem.choices))
