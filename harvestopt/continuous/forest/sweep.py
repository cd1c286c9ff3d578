"""A sweep of a forest: at each point, the best cuts and the Faustmann rotation."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from harvestopt.analysis.sweeps.records import SweepRequest
from harvestopt.analysis.sweeps.sweeper import Sweeper
from harvestopt.continuous.forest import solve
from harvestopt.continuous.forest.records import woods_of
from harvestopt.continuous.forest.rotation import ModelCache
from harvestopt.continuous.forest.stands import check_rounds, stands_of
from harvestopt.io.output.entry import Entry
from harvestopt.model.records import Problem
from harvestopt.paths.optimization.record import SolutionRecord


class ForestSweeper(Sweeper):
    """Solves each point of a forest's sweep by itself, with compiled models that all points share."""

    kind = "cuts"
    legend = "The pattern tells whether the stands' first cuts fall together."

    def __init__(self, request: SweepRequest) -> None:
        super().__init__(request)
        self.cache = ModelCache(request.spec, request.settings)
        self.rounds = check_rounds(request.options.get("rounds", 1))
        count = len(stands_of(self.problem, request.options.get("stands")))
        self.cuts = [f"cut_{r + 1}_{k + 1}" for r in range(self.rounds) for k in range(count)]
        lag = ["next_lag"] if count > 1 else []
        self.columns = ("objective", *lag, *self.cuts, "rotation", "land_value")

    def entries(self, problem: Problem) -> dict[str, Entry]:
        return {"objective": Entry("quantity", woods_of(problem.spec).unit)}

    def inputs(self, problem: Problem) -> dict[str, Any]:
        return solve.equations(problem.spec)

    def solved(self, problem: Problem) -> tuple[SolutionRecord, Mapping[str, Any], str]:
        result = solve.path(self.cache, problem, self.rounds, self.request.options.get("stands"))
        figures = {name: values[0] for name, values in solve.steady_state(self.cache, problem).values.items()}
        figures |= dict(zip(self.cuts, np.ravel(result.cuts), strict=True))
        figures["rotation"] = result.rotation or figures["rotation"]
        first, *others = result.cuts[0]
        if others:
            figures["next_lag"] = others[0] - first
        return result, figures, "together" if set(others) <= {first} else "apart"
