"""The best path without chance, from which the rule for many stocks starts."""

from typing import NamedTuple

import numpy as np

from harvestopt.analysis.diagnosis.failures import explained
from harvestopt.model.discrete import by_year, foreseen
from harvestopt.model.records import Problem
from harvestopt.numerics.compiled import Array
from harvestopt.numerics.solvers.ipopt import Settings
from harvestopt.paths.optimization.long_run import best_first_stage
from harvestopt.paths.optimization.study import Study
from harvestopt.paths.optimization.summary import series

_YEARS = 75
"""The most years that are kept, beyond the problem's last change."""
_NEAR = 0.1
"""Stocks within this share of their range in the last years have come near their long run."""


class PricedPath(NamedTuple):
    """The stocks and the controls of a path by year, and the mean prices of its stocks in its last third."""

    stocks: Array
    controls: Array
    prices: Array

    @property
    def approach(self) -> int:
        """The number of years until the stocks stay near those of the last third."""
        late = self.stocks[len(self.stocks) * 2 // 3 :]
        # A stock that changes its sign has no size of its own in the long run.
        weight = np.where((self.stocks < 0).any(axis=0), 3, 0.1)
        margin = _NEAR * (np.abs(late).max(axis=0) + weight * np.abs(self.stocks).max(axis=0))
        is_far = ((self.stocks < late.min(axis=0) - margin) | (self.stocks > late.max(axis=0) + margin)).any(axis=1)
        return int(np.flatnonzero(is_far).max(initial=-1)) + 1


def priced_path(problem: Problem, study: Study | None, settings: Settings) -> PricedPath:
    """The best path of a `problem` without chance, from its `study` or with IPOPT's `settings`.

    Without a `study`, no event happens, each state stays as it starts, and any number between two options is allowed.
    """
    staying = {f"{name}.next": [problem.initial[name]] for name in problem.spec.states}
    study = study or Study(by_year(foreseen(problem), staying), settings)
    with explained(study, 1):
        optimum = best_first_stage(study).optimum
    years = min(optimum.years * 2 // 3, problem.last_change + _YEARS)
    columns = series(optimum, years)
    prices = np.array([columns[stock.price][years * 2 // 3 :].mean() for stock in problem.spec.stocks.values()])
    path = optimum.trajectory
    return PricedPath(path.stocks[:years], path.controls[:years], np.nan_to_num(prices, posinf=0, neginf=0))
