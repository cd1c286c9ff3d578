"""The public face of a model. Each method only delegates."""

from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from harvestopt.analysis.checks.result import Checks
from harvestopt.analysis.diagnosis.failures import explained
from harvestopt.analysis.sweeps.executor import Executor
from harvestopt.analysis.sweeps.result import Sweep
from harvestopt.errors import InputError, SolveError
from harvestopt.feedback.games.regimes import solved
from harvestopt.interface.api.common import Common
from harvestopt.interface.api.solution import Solution
from harvestopt.interface.api.yearly import YearlyKind
from harvestopt.io.output.result import announced
from harvestopt.model import settings, shocks
from harvestopt.model.declare_yearly import Declarations
from harvestopt.model.load import load_file
from harvestopt.model.players import refuse_game
from harvestopt.model.problem import pose
from harvestopt.model.records import Expr, Rule, Spec
from harvestopt.notices import Option
from harvestopt.numerics.solvers.ipopt import Settings
from harvestopt.paths.optimization import certify as certifying
from harvestopt.paths.optimization import solve as solving
from harvestopt.paths.optimization.pyomo_export import solve_edited, to_pyomo
from harvestopt.paths.optimization.study import Study
from harvestopt.paths.optimization.user_start import read_start
from harvestopt.paths.solutions.result import Comparison
from harvestopt.progress import step

if TYPE_CHECKING:
    from harvestopt.analysis.diagnosis.result import Diagnostics
    from harvestopt.feedback.games.result import FeedbackEquilibrium
    from harvestopt.feedback.incentives.result import Incentives
    from harvestopt.feedback.policy.result import BaseRule
    from harvestopt.fitting.result import Fit
    from harvestopt.interface.report.base import ReportChecks
    from harvestopt.management.advice.result import Advice
    from harvestopt.management.quotas.result import QuotaPlan, Simulation
    from harvestopt.management.risk.result import Risk


class Model(Declarations, Common):
    """One year of a herd and its economics.

    A model file builds it up by declarations, such as `parameter`, `stock`, `control`, `next`, `rule` and `regime`, and
    `load` reads the file. The `with_…` methods and `without` return changed copies. `steady_state`, `path` and
    `compare` solve it, and `describe` states it.

    Parameters
    ----------
    name : str, optional
        The default is the name of the model file.

    Examples
    --------
    >>> moose = harvestopt.load("moose")
    >>> moose.with_parameters(p=80).steady_state("OM").shadow_prices
    """

    _blank = Spec(kind=YearlyKind())

    def _study(self, regime: str | None) -> Study:
        return Study(pose(self._spec, regime), self._settings, self._compiled)

    def with_initial(self, stocks: Mapping[str, Any] | None = None, /, **values: Any) -> Self:
        """Change the stocks of year 0.

        Parameters
        ----------
        stocks : dict, optional
            Values by name.
        **values
            More of them.

        Returns
        -------
        Model
            A copy. This model stays as it is.
        """
        return self._with(settings.with_initial(self._spec, {**dict(() if stocks is None else stocks), **values}))

    def with_fixed(self, controls: Mapping[str, Any] | None = None, /, **policies: Any) -> Self:
        """Let controls follow a given policy, in every regime.

        Parameters
        ----------
        controls : dict, optional
            For each name, a number or an expression, which can be text such as ``"0.2*X"``.
        **policies
            More of them.

        Returns
        -------
        Model
            A copy. This model stays as it is.
        """
        return self._with(settings.with_fixed(self._spec, {**dict(() if controls is None else controls), **policies}))

    def without(self, *rules: Rule | str) -> Self:
        """Drop rules from every regime.

        Parameters
        ----------
        *rules : str
            Their names, or what `rule` returned.

        Returns
        -------
        Model
            A copy. This model stays as it is.
        """
        return self._with(settings.without(self._spec, rules))

    def with_rule(self, name: str, relation: Expr, **details: Any) -> Self:
        """Add a rule to every regime.

        Parameters
        ----------
        name : str
            Its shadow price is ``price_<name>``.
        relation : str or expression
            Such as ``"X_m >= 0.3*X_f"``, or from year 5 on ``"X <= 900 @ 5:"``. ``model["X"]`` gives a symbol.
        **details
            Those of `rule`.

        Returns
        -------
        Model
            A copy. This model stays as it is.
        """
        return self._with(settings.with_rule(self._spec, name, relation, **details))

    def with_shock(self, parameter: Expr | str, distribution: str, sd: Any) -> Self:
        """Draw a parameter anew each year, in place of any shock that it has. `policy` and `risk` take it in.

        Parameters
        ----------
        parameter : str or symbol
            Its value is the mean.
        distribution : {"normal", "lognormal", "uniform", "gamma", "beta"}
            A beta distribution spans the parameter's bounds if it has both, and otherwise 0 to 1.
        sd : float, expression or str
            The standard deviation of the parameter itself, such as ``0.05`` or ``"0.2*r"``.

        Returns
        -------
        Model
            A copy. This model stays as it is.
        """
        return self._with(shocks.with_shock(self._spec, parameter, distribution, sd))

    def with_shocks(self, table: Any) -> Self:
        """Draw parameters together from a table of joint outcomes, in place of any shocks that they have.

        Parameters
        ----------
        table : str, path, dict or DataFrame
            A column for each parameter, and a row for each outcome. The rows are equally likely, unless there is a
            column ``probability``. Each parameter takes its mean as its value.

        Returns
        -------
        Model
            A copy. This model stays as it is.
        """
        return self._with(shocks.with_joint_shock(self._spec, table))

    def steady_state(
        self,
        regime: str | None = None,
        *,
        period: int = 1,
        certify: bool = False,
        time_limit: float | None = None,
        box: float | None = None,
    ) -> Solution:
        """Find a regime's optimal steady state: the golden rule, modified by the discount rate.

        Parameters
        ----------
        regime : str, optional
            The default is the model's first.
        period : int
            Above 1, find the best cycle of this many years.
        certify : bool
            Prove with SCIP that no undiscounted steady state in a box gains more.
        time_limit : float, optional
            Seconds for the proof. The default is 60.
        box : float, optional
            The proof covers stocks up to this many times their typical size. The default is 10.

        Returns
        -------
        Solution
            The best of several starts. Each of its warnings is also issued as a `HarvestWarning`.

        Raises
        ------
        SolveError
            If no optimum is found. `InfeasibleError` and `UnboundedError` are the two common causes.
        """
        problem = pose(self._spec, regime)
        if certify and len(problem.regime.players) > 1:
            refuse_game(problem, "A proof of the optimum", "Use check, which tests that no player gains alone.")
        if period != 1 and len(problem.regime.players) > 1:
            refuse_game(
                problem, "The best cycle", "Leave the period out: a path shows a cycle that the players end in."
            )
        if problem.regime.is_feedback_game:
            result = solved(problem, self._settings)
        else:
            study = self._study(regime)
            with explained(study):
                result = certifying.steady_state(study, period, certify, time_limit, box)
        return self._solution(result, "steady_state", period=period, certify=certify, time_limit=time_limit, box=box)

    def compare(self, *regimes: str, years: int | None = None, end: str | None = None) -> Comparison[Solution]:
        """Find the steady state of each regime, or its path.

        Parameters
        ----------
        *regimes : str
            The default is all that are not declared with ``compare=False``.
        years : int, optional
            Compare the paths of so many years, with their present values.
        end : {"infinite", "free"}, optional
            As for `path`.

        Returns
        -------
        Comparison
            A list of `Solution`, which prints and plots them side by side.

        Raises
        ------
        SolveError
            If a regime has no optimum. It is named.
        """
        if years is None and end is not None:
            raise InputError("end is for a comparison of paths. Give {years} too.", years=Option("years", "--years"))
        names = regimes or [name for name, regime in self._spec.regimes.items() if regime.compare]
        for name in names:
            pose(self._spec, name)  # A wrong name is refused before the first solve.
        comparison: Comparison[Solution] = Comparison()
        for name in names:
            try:
                with step(f"regime {name}"):
                    comparison.append(
                        self.steady_state(name) if years is None else self.path(name, years, end=end or "infinite")
                    )
            except SolveError as error:
                words = "The comparison stopped at regime {name}.\n{cause}"
                raise type(error)(words, name=name, cause=error.notice) from error
        return comparison

    def path(self, regime: str | None = None, years: int = 30, *, end: str = "infinite", start: Any = None) -> Solution:
        """Find the best plan, year by year, from the initial stocks.

        Parameters
        ----------
        regime : str, optional
            The default is the model's first.
        years : int
            Years 0 to ``years - 1`` are reported.
        end : {"infinite", "free"}
            The plan never ends; or it ends after these years, and only a salvage value counts after them.
        start : str, path, dict or DataFrame, optional
            A plan of your own to add to the starts: every free control by year, of which the last holds for ever. The
            answer is at least as good. A table's file needs a column ``year``.

        Returns
        -------
        Solution
            By year, with the stocks and prices that follow the last one.

        Raises
        ------
        SolveError
            If no optimum is found. `InfeasibleError` and `UnboundedError` are the two common causes.
        """
        if (problem := pose(self._spec, regime)).regime.is_feedback_game:
            if start is not None:
                refuse_game(
                    problem, "A start of your own", "Its strategies come from backward induction. Leave it out."
                )
            return self._solution(solved(problem, self._settings, None, years, end), "path", years=years, end=end)
        study = self._study(regime)
        controls = read_start(study, start)
        with explained(study, years, end):
            result = solving.path(study, years, end, controls)
        own = None if controls is None else dict(zip(study.problem.choices, controls.T, strict=True))
        return self._solution(result, "path", years=years, end=end, start=own)

    def policy(
        self,
        regime: str | None = None,
        over: Mapping[str, Any] | Sequence[tuple[str, Any]] | None = None,
        *,
        seed: int = 0,
    ) -> "BaseRule | FeedbackEquilibrium":
        """Find the optimal feedback rule: the controls, the value and the prices as functions of the stocks.

        Parameters
        ----------
        regime : str, optional
            The default is the model's first.
        over : dict, optional
            Levels by stock, each a list or text such as ``"0:100:11"``. The result has a row for each combination, in
            which the other stocks keep their initial values.
        seed : int
            Under shocks: that of the futures which choose the grid and check the rule.

        Returns
        -------
        FeedbackRule, StochasticRule or FeedbackEquilibrium
            With its Skiba points, long runs and accuracy. Call it with stocks to get the controls. Under shocks it
            maximises the expected value, and also has `without_shocks` and `check`. For a game with feedback strategies
            it has each player's.

        Raises
        ------
        InputError
            For more than four stocks, a regime that takes something as given, or a rule that depends on a shock.
        SolveError
            If there is no best path from the initial stocks.
        """
        from harvestopt.feedback.games.result import FeedbackEquilibrium
        from harvestopt.feedback.stochastic.result import best_rule

        problem = pose(shocks.with_means(self._spec), regime)
        if problem.regime.is_feedback_game:
            return announced(FeedbackEquilibrium(problem, over))
        if len(problem.regime.players) > 1:
            raise InputError(
                f"policy has no meaning for {problem.regime.name}: its players commit to paths, and not to rules. "
                'Use path, or declare the game with strategies="feedback".'
            )
        return announced(best_rule(self._spec, self._settings, regime, over, seed))

    def risk(
        self,
        regime: str | None = None,
        years: int = 30,
        *,
        draws: int = 1000,
        policies: Sequence[str] | str = (),
        limits: Sequence[str] | str = (),
        tune: Mapping[str, Any] | None = None,
        observe: Mapping[str, Any] | None = None,
        implement: Mapping[str, Any] | None = None,
        seed: int = 0,
        workers: int = 1,
        scheduler: str | None = None,
    ) -> "Risk":
        """Run several policies on the same random futures: a management strategy evaluation.

        Parameters
        ----------
        regime : str, optional
            Gives the gain and the rules. The default is the model's first.
        years : int
            Years 0 to ``years - 1`` are run, and nothing counts after them.
        draws : int
            The number of futures.
        policies : list of str
            Each is ``"optimal"``, the rule of `policy`; ``"replan"``, each year's optimum without shocks; a regime
            with a fixed policy; or a harvest control rule, as ``"h=max(0, 1 - S/x); g=0.1"``. The default is the
            regime's own fixed policy, or else ``"optimal"``, or ``"replan"`` where `policy` does not apply.
        limits : list of str
            Relations such as ``"X >= 250"``, for the chance that each is broken in some year.
        tune : dict, optional
            The rules' coefficients to optimise, with the values to start from, as ``{"S": 30}``.
        observe, implement : dict, optional
            The errors in the count of a stock, and in carrying out a control, as ``{"X": "15%"}`` or ``{"X": 0.15}``.
            Each is the standard deviation of a lognormal factor with a mean of 1.
        seed : int
            Another seed gives other futures.
        workers, scheduler
            As for `sweep`. They do not change the result.

        Returns
        -------
        Risk
            With an entry in `policies` and a row in `table` for each policy, and their `values` by year.
        """
        from harvestopt.management.risk.request import request_of
        from harvestopt.management.risk.result import Risk

        problem, executor = pose(shocks.with_means(self._spec), regime), Executor(workers, scheduler)
        refuse_game(problem, "risk", "With feedback strategies, policy gives them under shocks.")
        request = request_of(problem, years, draws, seed, limits, observe, implement)
        return announced(Risk(request, self._settings, policies, tune, executor))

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
    ) -> Sweep:
        """Find the steady state, or a path, at each point of a grid or a table of scenarios.

        Parameters
        ----------
        regime : str, optional
            The default is the model's first.
        vary : dict, optional
            For each parameter its values: numbers, or text such as ``"40:400:1000"`` (from:to:count) or ``"50,75"``.
            Several parameters give every combination, with the last changing fastest.
        scenarios : path or pandas.DataFrame, optional
            In place of `vary`: a column for each parameter, and a row for each point.
        years : int, optional
            Solve a path of so many years at each point.
        end : str, optional
            That path's terminal condition, as for `path`.
        workers : int
            The number of processes on this machine. More than one needs Dask.
        scheduler : str, optional
            The address of a Dask cluster, in place of `workers`.
        **parameters
            More of `vary`, as in ``sweep(p=[50, 75])``.

        Returns
        -------
        Sweep
            A row for each point in `table`. A point without an optimum is a row too, and raises no error.

        See Also
        --------
        write_sweep : For a sweep that is too large for memory, or that may have to be resumed.
        """
        return self._sweep(regime, vary, parameters, scenarios, workers, scheduler, years=years, end=end)

    def fit(
        self,
        mapping: str | Path | Mapping[str, Any],
        *,
        keep: Collection[str] = (),
        draws: int | None = None,
        seed: int = 0,
        progress: Callable[[str, int, int], object] = lambda task, done, total: None,
    ) -> "Fit":
        """Estimate parameters and the unseen herd from yearly records and priors.

        Parameters
        ----------
        mapping : str, path or dict
            A TOML file that says what to estimate, and what each column of the records measures with which error;
            or its keys as a dict, whose paths are then relative to the working folder.
        keep : collection of str
            Parameters to which the mapping may give no value. Without this, its values replace the model's.
        draws : int, optional
            Also sample the posterior, so many times.
        seed : int
            Another seed gives other draws.
        progress : callable, optional
            Called now and then with what is being done, how much of it is done, and how much there is.

        Returns
        -------
        Fit
            The `estimates` with 95 % profile-likelihood intervals, any `posterior`, and the fitted `model`.
        """
        from harvestopt.fitting.result import fit_model

        return fit_model(self, mapping, [keep] if isinstance(keep, str) else keep, draws, seed, progress)

    def advise(
        self,
        mapping: str | Path | Mapping[str, Any],
        regime: str | None = None,
        *,
        tried: Mapping[str, Any] | None = None,
        keep: Collection[str] = (),
        draws: int = 2000,
        seed: int = 0,
        progress: Callable[[str, int, int], object] = lambda task, done, total: None,
    ) -> "Advice":
        """Fit the records, and choose next season's quota for the best expected value within the stated risks.

        Parameters
        ----------
        mapping : str, path or dict
            As for `fit`, with a ``plan``. This model takes the place of the one that it names.
        regime : str, optional
            In place of the plan's.
        tried : dict, optional
            A quota to describe in place of the recommended one, by category. The others stay as recommended.
        keep, draws, seed, progress
            As for `fit`.

        Returns
        -------
        Advice
            The `quota`, its `chances`, its `alternatives` and a `forecast`. Its `report` is a page for a board.

        Raises
        ------
        SolveError
            If the records and priors leave an estimate without end, or if the risks contradict each other.
        """
        from harvestopt.management.advice.advise import advise
        from harvestopt.management.advice.request import read_request
        from harvestopt.management.advice.result import Advice

        request = read_request(self._spec, mapping, regime, tried, [keep] if isinstance(keep, str) else keep)
        return announced(Advice(advise(request, self._settings, draws, seed, progress)))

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
        """Run a given policy from the initial stocks, and find what it loses against the optimum.

        Every control needs a value, from `fix`, `take`, `table` or the regime. The last number of a list or a column
        holds for ever. A quota that exceeds the herd takes all there are; other rules are reported, not enforced.

        Parameters
        ----------
        regime : str, optional
            Gives the gain, the rules, and the controls that are not set here. The default is the model's first.
        years : int, optional
            How many years to run. The default is the length of `table`.
        fix : dict, optional
            By control: a number, a formula or a list by year, as ``{"h": [0.1, 0.2]}``.
        take : dict, optional
            By count: a number of animals or a list by year, as ``{"H": [3000, 2800]}``.
        table : str or path, optional
            A file with a column ``year``, and columns of controls, counts and parameters.
        count : dict, optional
            By control, the quantity or formula that counts its animals, or None if it takes none. Needed only where
            the model leaves that unclear.
        start_year : int, optional
            The label of the first year. The default is the first year of `table`, or 0.

        Returns
        -------
        Simulation
            The `values` by year, the `loss`, the `shortfalls` and the `broken_rules`.
        """
        from harvestopt.management.quotas.simulate import simulate

        return simulate(self._spec, self._settings, regime, years, fix, take, table, count, start_year)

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
        """Find the quota for the next years: the start of the best endless plan, in whole animals.

        Parameters
        ----------
        regime : str, optional
            The default is the model's first.
        years : int
            How many years to give a quota for, at most 200.
        targets : list of str
            Further rules, as ``"X >= 900 @ 5:"``. One with no years holds from the end of the plan on.
        max_change : str, number or dict, optional
            The most that a quota may change in a year: ``"20%"``, ``10`` or ``"20%+2"``. A dict gives limits by
            count, where the key ``""`` stands for all the others.
        now : dict or str, optional
            Last year's numbers or rates by name, or a regime with a fixed policy. `max_change` counts from it, and
            the plan's `gain` is measured against carrying on with it.
        count : dict, optional
            By control, the quantity or formula that counts its animals, or None if it takes none. Needed only where
            the model leaves that unclear.
        whole : bool, optional
            Whether to round. The default is to round a quota that is in animals.
        start_year : int, optional
            The label of the first year. With it, targets may name calendar years.

        Returns
        -------
        QuotaPlan
            The `quota`, the herd under it, its `gain` and `rounding_cost`, and the prices of the `limits`.
        """
        from harvestopt.management.quotas.plan import plan

        return plan(self._spec, self._settings, regime, years, targets, max_change, now, count, whole, start_year)

    def incentives(self, regime: str | None = None, *, toward: str, on: Sequence[str] | str) -> "Incentives":
        """Find the constant payments under which a regime, or a game, chooses the steady state of another.

        Parameters
        ----------
        regime : str, optional
            The one that is paid. The default is the model's first.
        toward : str
            The regime whose steady state is the target.
        on : list of str
            The quantities or formulas that are paid for. In a game each starts with its player, as ``"north=left"``.

        Returns
        -------
        Incentives
            The `payments`, proved by solving again. Where none `reached` the target, they are the best that were found.
        """
        from harvestopt.feedback.incentives.payments import incentives
        from harvestopt.feedback.incentives.result import Incentives

        return announced(Incentives(incentives(self._spec, self._settings, regime, toward, on), self))

    def check(self, *regimes: str, years: int = 30, end: str = "infinite") -> Checks:
        """Hold the steady state and a path of each regime against the optimality conditions.

        Under shocks, each regime's feedback rule is held against them too, in expectation.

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
        from harvestopt.interface.api.yearly import check_model

        return check_model(self._spec, self._settings, self._compiled, regimes, years, end)

    def report(
        self,
        path: str | Path,
        regime: str | None = None,
        *,
        years: int = 30,
        end: str = "infinite",
        overwrite: bool = False,
        command: str | None = None,
    ) -> "ReportChecks":
        """Write one HTML file with the recommendation and its evidence.

        Parameters
        ----------
        path : str or path
            The file to write.
        regime : str, optional
            The default is the model's first.
        years : int
            The length of the path.
        end : {"infinite", "free"}
            The plan never ends; or it ends after these years, and only a salvage value counts after them.
        overwrite : bool
            Whether to replace a file that exists.
        command : str, optional
            What the file shows as the way to repeat the run. The default is this call.

        Returns
        -------
        Checks
            The checks that the file shows, with its `warnings`, and with a sentence for each of its `failures`.

        Raises
        ------
        SolveError
            If the regime has no optimum. The file is still written, and says so; the error has its ``checks``.
        """
        from harvestopt.interface.report.yearly import YearlyReport

        refuse_game(pose(self._spec, regime), "report", "Use compare and check.")
        report = YearlyReport(pose(self._spec, regime), self._original, self._settings, years=years, end=end)
        return report.write(path, overwrite, command)

    def doctor(self, regime: str | None = None) -> "Diagnostics":
        """Try each route to IPOPT, and examine a regime's steady state. On an empty ``Model()``, do only the first.

        Parameters
        ----------
        regime : str, optional
            The default is the model's first.

        Returns
        -------
        Diagnostics
            With IDAES's statistics. True if no route gives a wrong answer, and the model has an optimum.
        """
        from harvestopt.analysis.diagnosis.doctor import diagnose, versions
        from harvestopt.analysis.diagnosis.result import Diagnostics
        from harvestopt.numerics.solvers.probe import probe_routes

        if not self._spec.regimes:
            return Diagnostics(versions(), probe_routes(self._settings.options, self._settings.log), None)
        refuse_game(pose(self._spec, regime), "doctor", "Choose a regime without players.")
        diagnosis = diagnose(self._study(regime))
        return Diagnostics(versions(), probe_routes({}), diagnosis)

    def to_pyomo(self, regime: str | None = None, years: int | None = None, *, end: str = "infinite") -> Any:
        """Export a regime to Pyomo, for edits that a rule cannot state. Solve it with `harvestopt.solve`.

        Parameters
        ----------
        regime : str, optional
            The default is the model's first.
        years : int, optional
            The length of the path. Without it, the model is of the steady state.
        end : {"infinite", "free"}
            The plan never ends; or it ends after these years, and only a salvage value counts after them.

        Returns
        -------
        pyomo.environ.ConcreteModel
            With the model file's names. Its variables start at the optimum, where one is found.
        """
        refuse_game(problem := pose(self._spec, regime), "to_pyomo", "Choose a regime without players.")
        # The model is the user's to change, and so is none of those that this one's copies share.
        return to_pyomo(Study(problem, self._settings), years, end)


def load(model: str | Path, *, from_mapping: bool = False) -> Any:
    """Read a model.

    Parameters
    ----------
    model : str or path
        A model file, which is run as Python; or a name from `list_models`, such as ``"moose"``.
    from_mapping : bool
        Whether `model` is instead a mapping for `advise`, whose key ``model`` names it. Its other keys are not applied.

    Returns
    -------
    Model or Forest
        Whichever the file builds.

    Raises
    ------
    InputError
        If there is no such model, or if it or one of its tables is wrong. The message names the place.
    """
    if from_mapping:
        from harvestopt.management.advice.request import model_of

        return load_file(model_of(model))
    return load_file(model)


def solve(
    concrete: Any, *, solver: str = "bundled", options: Mapping[str, Any] | None = None, log: bool = False
) -> Solution:
    """Solve a ConcreteModel from `Model.to_pyomo`, edited or not, and load the answer into it.

    Parameters
    ----------
    concrete : pyomo.environ.ConcreteModel
        A constraint ``NAME`` that was added to it gets the shadow price ``price_NAME``.
    solver : {"bundled", "cyipopt", "executable"}
        The route to IPOPT.
    options : dict, optional
        IPOPT's own options.
    log : bool
        Whether to show IPOPT's log.

    Returns
    -------
    Solution
        No model file states its conditions, so it refuses `check`, `explain` and `sensitivities`.

    Raises
    ------
    SolveError
        If no optimum is found. `InfeasibleError` and `UnboundedError` are the two common causes.
    """
    result = solve_edited(concrete, Settings(solver, dict(options or {}), log))
    return announced(Solution(result), result.regime)
