"""The `Solution`: the numbers of an optimum, and the methods that need its model."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from harvestopt.analysis.checks.result import Checks, check_solution
from harvestopt.continuous.forest.result import ForestPlan
from harvestopt.errors import HarvestWarning, SolveError
from harvestopt.paths.optimization.record import SolutionRecord
from harvestopt.paths.solutions.result import BaseSolution

if TYPE_CHECKING:
    from harvestopt.analysis.explanation.result import Explanation
    from harvestopt.analysis.sensitivity.result import Sensitivities

_SAME_OPTIMUM = 1e-6
"""The relative gap between two objectives, beyond which a second solve has found another optimum."""


class Solution(BaseSolution):
    """A steady state, a cycle or a path, with its shadow prices in current value.

    It comes from `Model.steady_state`, `Model.path`, `solve` or `load_solution`, and prints as tables. Every
    attribute gives a copy, so a solution never changes.

    Attributes
    ----------
    values, shadow_prices : pandas.Series or pandas.DataFrame
        By name for a steady state, and otherwise by year and name.
    objective, present_value : float
        The gain of the reported years, and that of the whole plan.
    warnings, notices : list
        What its reader must know: as sentences, and with codes.

    Notes
    -----
    A solution pickles with its model, but without the solver's compiled objects. So an unpickled one solves its
    problem once more, the first time that `check`, `explain` or `sensitivities` is called.
    """

    _solve_again: Callable[[], Solution] | None = None

    @property
    def search(self) -> dict[str, Any]:
        """How the optimum was found: the ``method``, and the figures that say how far to trust the search."""
        return self.to_dict()["search"]

    def check(self) -> Checks:
        """Hold the values and the prices against the optimality conditions, and against finite differences.

        Returns
        -------
        Checks
            True if no check failed. Its ``assert_passed()`` suits a test.

        Raises
        ------
        InputError
            If the solution was loaded from a file or solved from a ConcreteModel, and so has no model.
        """
        result = self._with_evidence()
        return Checks([check_solution(result)], [result])

    def explain(self, year: float = 0) -> Explanation:
        """Split each shadow price into its parts, and set each control's gain beside its cost.

        Parameters
        ----------
        year : int or float
            The year of a path or a cycle. In continuous time it is any time before the final one, and the parts of a
            price λ are flows that add up to the interest on it: δλ = marginal gain + growth + capital gain.

        Returns
        -------
        Explanation
            Print it, plot it, or read its ``table``.
        """
        from harvestopt.analysis.explanation.result import Explanation

        return Explanation(self._with_evidence(), year)

    def sensitivities(self, *parameters: str) -> Sensitivities:
        """Find the comparative statics: exact derivatives and elasticities, from the optimality conditions.

        Parameters
        ----------
        *parameters : str
            The parameters to differentiate by. The default is all.

        Returns
        -------
        Sensitivities
            For the objective, the values and the prices: ``derivatives``, ``elasticities`` and ``table``.
        """
        from harvestopt.analysis.sensitivity.result import Sensitivities

        return Sensitivities(self._with_evidence(), parameters)

    def _with_evidence(self) -> SolutionRecord:
        """The record with the solver's objects. An unpickled solution gets them back by solving its problem again."""
        if self._result.evidence is None and self._solve_again:
            with warnings.catch_warnings(action="ignore", category=HarvestWarning):
                again = self._solve_again()
            if not math.isclose(again.objective, self.objective, rel_tol=_SAME_OPTIMUM, abs_tol=_SAME_OPTIMUM):
                raise SolveError(
                    f"This solution was unpickled, and solving it again gave the objective {again.objective:.10g}, not "
                    f"{self.objective:.10g}. Check or explain it in the process that solves it."
                )
            self._result = replace(self._result, evidence=again._result.evidence)
        return self._result


class ForestSolution(ForestPlan, Solution):
    """The `Solution` that `Forest.path` gives: `cuts` has its times, and `values` runs over continuous time."""


CLASSES: dict[str, type[Solution]] = {"steady": Solution, "cycle": Solution, "path": Solution, "cuts": ForestSolution}
"""The class of solution for each kind of record."""


def load_solution(path: str | os.PathLike[str], regime: str | None = None) -> Solution:
    """Read a solution that `Solution.save` or ``--format json`` wrote, in this release or an earlier one.

    Parameters
    ----------
    path : str or path
        The JSON file.
    regime : str, optional
        Picks one solution from a saved comparison.

    Returns
    -------
    Solution
        The solution, with every digit. It has no model, and so refuses `check`, `explain` and `sensitivities`.

    Raises
    ------
    InputError
        If the file is damaged, comes from another program, or has a newer format.
    """
    from harvestopt.paths.solutions.saved import read_solution

    return read_solution(Path(path), regime, CLASSES)
