"""The public face of a model. Each method only delegates."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from harvestopt.api.common import Common, announced
from harvestopt.api.solution import Comparison, Solution
from harvestopt.api.yearly import YearlyKind
from harvestopt.checks.result import Checks
from harvestopt.diagnosis.failures import explained
from harvestopt.modeling import settings
from harvestopt.modeling.declare import Declarations
from harvestopt.modeling.load import load_file
from harvestopt.modeling.problem import pose
from harvestopt.modeling.records import Spec
from harvestopt.optimization import certify as certifying
from harvestopt.optimization import solve as solving
from harvestopt.optimization.study import Study
from harvestopt.solvers.ipopt import Settings

if TYPE_CHECKING:
    from harvestopt.fitting.result import Fit
    from harvestopt.modeling.records import Expr, Rule
    from harvestopt.quotas.result import QuotaPlan, Simulation
    from harvestopt.sweeps.result import Sweep


class Model(Declarations, Common):
    """One year of a herd and its economics.

    A model file builds it up by declarations. The `with_…` methods and `without` return changed copies.
    """

    _blank = Spec(kind=YearlyKind())

    def _study(self, regime: str | None) -> Study:
        return Study(pose(self._spec, regime), self._settings, self._compiled)

    def with_initial(self, stocks: Mapping[str, Any] | None = None, /, **values: Any) -> Self:
        """A copy with other initial stocks."""
        return self._with(settings.with_initial(self._spec, {**dict(() if stocks is None else stocks), **values}))

    def with_fixed(self, controls: Mapping[str, Any] | None = None, /, **policies: Any) -> Self:
        """A copy in which, in every regime, controls follow a number or an expression."""
        return self._with(settings.with_fixed(self._spec, {**dict(() if controls is None else controls), **policies}))

    def without(self, *rules: "Rule | str") -> Self:
        """A copy in which no regime has these rules."""
        return self._with(settings.without(self._spec, rules))

    def with_rule(self, name: str, relation: "Expr", **details: Any) -> Self:
        """A copy in which every regime has one more rule. The details are those of `rule`."""
        return self._with(settings.with_rule(self._spec, name, relation, **details))

    def steady_state(
        self,
        regime: str | None = None,
        *,
        period: int = 1,
        certify: bool = False,
        time_limit: float | None = None,
        box: float | None = None,
    ) -> Solution:
        """A regime's optimal steady state, or its best cycle of `period` years. The first regime is the default.

        With `certify`, SCIP has `time_limit` seconds to prove it the best of all up to `box` times the herd's size.
        """
        study = self._study(regime)
        with explained(study):
            return announced(certifying.steady_state(study, period, certify, time_limit, box))

    def compare(self, *regimes: str) -> Comparison:
        """The steady states of these regimes, or of all that the model offers for comparison."""
        names = regimes or [name for name, regime in self._spec.regimes.items() if regime.compare]
        return Comparison(self.steady_state(name) for name in names)

    def path(self, regime: str | None = None, years: int = 30, *, end: str = "infinite") -> Solution:
        """The first years of the best endless plan; with `end="free"`, the best plan for those years alone."""
        study = self._study(regime)
        with explained(study, years, end):
            return announced(solving.path(study, years, end))

    def sweep(
        self,
        regime: str | None = None,
        vary: Mapping[str, Any] | None = None,
        *,
        scenarios: Any = None,
        years: int | None = None,
        end: str | None = None,
        workers: int = 1,
        scheduler: str | None = None,
        **parameters: Any,
    ) -> "Sweep":
        """The steady state, or with `years` a path, at each point of a grid or a table of scenarios.

        A parameter's values, in `vary` or as a keyword, are numbers or text such as "40:400:1000" (from:to:count).
        """
        return self._sweep(regime, vary, parameters, scenarios, workers, scheduler, years=years, end=end)

    def fit(self, mapping: str | Path | Mapping[str, Any]) -> "Fit":
        """Estimate parameters and the herd from yearly records. The mapping is a TOML file, or its keys as a dict."""
        from harvestopt.fitting.result import fitted

        return fitted(self, mapping)

    def simulate(
        self,
        regime: str | None = None,
        years: int | None = None,
        *,
        fix: Mapping[str, Any] | None = None,
        take: Mapping[str, Any] | None = None,
        table: str | Path | None = None,
        count: Mapping[str, Any] | None = None,
        start_year: int | None = None,
    ) -> "Simulation":
        """Run a policy of rates (`fix`), numbers of animals (`take`) or a table by year, against the optimum."""
        from harvestopt.quotas.result import Simulation
        from harvestopt.quotas.simulate import simulate

        return Simulation(simulate(self._spec, self._settings, regime, years, fix, take, table, count, start_year))

    def plan(
        self,
        regime: str | None = None,
        years: int = 5,
        *,
        targets: Sequence[str] = (),
        max_change: Any = None,
        now: Mapping[str, Any] | str | None = None,
        count: Mapping[str, Any] | None = None,
        whole: bool | None = None,
        start_year: int | None = None,
    ) -> "QuotaPlan":
        """The first years of the best endless plan in whole animals, with targets and limits on change from `now`."""
        from harvestopt.quotas.plan import plan
        from harvestopt.quotas.result import QuotaPlan

        asked = (targets, max_change, now, count, whole, start_year)
        return QuotaPlan(plan(self._spec, self._settings, regime, years, *asked))

    def check(self, *regimes: str, years: int = 30, end: str = "infinite") -> Checks:
        """Hold the steady state and a path of each regime against the optimality conditions.

        Parameters
        ----------
        *regimes : str
            The default is all.
        years, end
            Those of each path, as for `path`.

        Returns
        -------
        Checks
            True if no check failed. Its ``assert_passed()`` suits a test.
        """
        from harvestopt.checks.yearly import check_regimes

        return check_regimes([self._study(name) for name in regimes or self._spec.regimes or [None]], years, end)

    def report(
        self,
        path: str | Path,
        regime: str | None = None,
        *,
        years: int = 30,
        end: str = "infinite",
        overwrite: bool = False,
    ) -> Checks:
        """Write one HTML file with the recommendation and its evidence. Gives the checks that it shows."""
        from harvestopt.report.build import report

        return report(self, path, overwrite, regime, years=years, end=end)

    def to_pyomo(self, regime: str | None = None, years: int | None = None, *, end: str = "infinite") -> Any:
        """A regime as a plain ConcreteModel over some years; with no years, its steady state."""
        from harvestopt.optimization.pyomo_export import to_pyomo

        return to_pyomo(self._study(regime), years, end)


def load(model: str | Path) -> Any:
    """Read a model file, or a bundled model by its name. Gives a Model or a Forest."""
    return load_file(model)


def solve(
    concrete: Any, *, solver: str = "bundled", options: Mapping[str, Any] | None = None, log: bool = False
) -> Solution:
    """Solve a ConcreteModel from `to_pyomo`, edited or not, and load the answer into it."""
    from harvestopt.optimization.pyomo_export import solve_edited

    return announced(solve_edited(concrete, Settings(solver, dict(options or {}), log)))
