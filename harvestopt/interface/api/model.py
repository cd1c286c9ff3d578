"""The yearly `Model`, with the methods that solve it. Each method checks the call and delegates."""

from collections.abc import Sequence
from itertools import compress
from typing import TYPE_CHECKING, Any, Self

from harvestopt import progress
from harvestopt.analysis.checks.result import Checks
from harvestopt.analysis.choice import Ranges
from harvestopt.analysis.diagnosis.failures import explained
from harvestopt.analysis.sweeps.executor import Executor
from harvestopt.analysis.sweeps.result import Sweep
from harvestopt.analysis.sweeps.run import request_of, swept
from harvestopt.continuous.declare import ContinuousDeclarations
from harvestopt.deadline import limited_to
from harvestopt.dynamics.shocks import Shocks
from harvestopt.errors import InputError, SolveError
from harvestopt.feedback.games.regimes import solved
from harvestopt.interface.api.choosing import best_parameters, refusal
from harvestopt.interface.api.common import ByName, FilePath
from harvestopt.interface.api.managing import Managing
from harvestopt.interface.api.solution import Solution
from harvestopt.interface.api.variants import Variants
from harvestopt.interface.api.yearly import YearlyKind, check_feedback
from harvestopt.io.output.result import announced
from harvestopt.model.checks import check_number
from harvestopt.model.discrete import refuse_discrete
from harvestopt.model.players import refuse_game
from harvestopt.model.problem import pose, require_autonomous
from harvestopt.model.records import Problem, Spec
from harvestopt.notices import Option
from harvestopt.paths.optimization import certify as certifying
from harvestopt.paths.optimization import solve as solving
from harvestopt.paths.optimization.pyomo_export import to_pyomo
from harvestopt.paths.optimization.record import SolutionRecord
from harvestopt.paths.optimization.study import Study
from harvestopt.paths.optimization.user_start import read_start
from harvestopt.paths.solutions.result import Comparison

if TYPE_CHECKING:
    from harvestopt.analysis.diagnosis.result import Diagnostics
    from harvestopt.feedback.games.result import FeedbackEquilibrium
    from harvestopt.feedback.incentives.result import Incentives
    from harvestopt.feedback.policy.result import FeedbackRule
    from harvestopt.interface.report.base import ReportChecks


class Model(ContinuousDeclarations, Variants, Managing):
    """One year of a herd and its economics, or one instant of it in continuous time.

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
        """A regime's problem, ready to be solved with this model's settings and cache."""
        return Study(pose(self._spec, regime), self._settings, self._compiled)

    def _with_best(
        self,
        ranges: Ranges,
        regime: str | None,
        time_limit: float | None,
        years: Any = None,
        end: str = "infinite",
    ) -> Self:
        """A copy with the best parameters within some `ranges`, whose results say so. The rest is as for `path`."""
        if time_limit is not None:
            raise InputError("A time limit would leave the choice of parameters unfinished. Leave it out.")
        chosen = best_parameters(self._spec, self._settings, regime, ranges, years, end)
        model = self._with(chosen.spec)
        model._chosen = chosen
        return model

    def _discrete(
        self, problem: Problem, asked: dict[str, bool], time_limit: float | None, *horizon: Any
    ) -> SolutionRecord:
        """The path of a `problem` with states, events or options, or without a `horizon` its long run.

        `asked` tells which arguments were given that have no meaning for it.
        """
        from harvestopt.feedback.discrete import solve

        for what, is_asked in (asked | {"A time limit": time_limit is not None}).items():
            if is_asked:
                refuse_discrete(problem, what, "Leave it out.")
        return solve.solved(problem, self._settings, *horizon)

    def _in_time(self, problem: Problem, time_limit: float | None, *horizon: Any) -> SolutionRecord:
        """The path of a continuous `problem`, or without a `horizon` its steady state."""
        from harvestopt.continuous.solve import solved

        with limited_to(time_limit):
            return solved(problem, self._settings, self._compiled, *horizon)

    def steady_state(
        self,
        regime: str | None = None,
        *,
        period: int = 1,
        certify: bool = False,
        time_limit: float | None = None,
        box: float | None = None,
        choose: Ranges = None,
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
            End the search after about so many seconds, with the best found so far. With `certify` it limits only the
            proof, and the default is 60.
        box : float, optional
            The proof covers stocks up to this many times their typical size. The default is 10.
        choose : dict, optional
            A range for each parameter that is to be chosen, as in `path`.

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
        if len(problem.regime.players) > 1:
            if certify:
                refuse_game(problem, "A proof of the optimum", "Use check, which tests that no player gains alone.")
            if period != 1:
                remedy = "Leave the period out: a path shows a cycle that the players end in."
                refuse_game(problem, "The best cycle", remedy)
        _refuse_time_limit(problem, time_limit)
        if problem.spec.is_continuous:
            for name in compress(("certify", "period"), (certify or box, period != 1)):
                problem.spec.kind.require(problem.spec, name)
            require_autonomous(problem)
        if choose:
            best = self._with_best(choose, regime, None if certify else time_limit)
            return best.steady_state(regime, period=period, certify=certify, time_limit=time_limit, box=box)
        if problem.spec.is_continuous:
            result = self._in_time(problem, time_limit)
        elif problem.discrete:
            asked = {"A proof of the optimum": certify, "A cycle of a given length": period != 1}
            result = self._discrete(problem, asked, time_limit)
        elif problem.regime.is_feedback_game:
            result = solved(problem, self._settings)
        else:
            study = self._study(regime)
            with explained(study):
                result = certifying.steady_state(study, period, certify, time_limit, box)
        return self._solution(result, "steady_state", period=period, certify=certify, time_limit=time_limit, box=box)

    def compare(
        self, *regimes: str, years: float | None = None, end: str | None = None, time_limit: float | None = None
    ) -> Comparison[Solution]:
        """Find the steady state of each regime, or its path.

        Parameters
        ----------
        *regimes : str
            The default is all that are not declared with ``compare=False``.
        years : int, optional
            Compare the paths of so many years, with their present values.
        end : {"infinite", "free"}, optional
            The terminal condition of those paths, as in `path`.
        time_limit : float, optional
            The seconds for each regime's search, as in `path`.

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
        self._problems(names)  # A wrong name is refused before the first solve.
        comparison: Comparison[Solution] = Comparison()
        for name in names:
            try:
                with progress.step(f"regime {name}"):
                    if years is None:
                        comparison.append(self.steady_state(name, time_limit=time_limit))
                    else:
                        comparison.append(self.path(name, years, end=end or "infinite", time_limit=time_limit))
            except SolveError as error:
                words = "The comparison stopped at regime {name}.\n{cause}"
                raise type(error)(words, name=name, cause=error.notice) from error
        return comparison

    def path(
        self,
        regime: str | None = None,
        years: Any = 30,
        *,
        end: str = "infinite",
        step: float | None = None,
        start: Any = None,
        time_limit: float | None = None,
        choose: Ranges = None,
    ) -> Solution:
        """Find the best plan, year by year, from the initial stocks.

        Parameters
        ----------
        regime : str, optional
            The default is the model's first.
        years : int
            Years 0 to ``years - 1`` are reported. In continuous time it can be any length above 0.
        end : {"infinite", "free"}
            The plan never ends; or it ends after these years, and only a salvage value counts after them.
        step : float, optional
            In continuous time, the time from one reported row to the next. The default is 1. No figure depends on it.
        start : str, path, dict or DataFrame, optional
            A plan of your own to add to the starts: every free control by year, of which the last holds for ever. The
            answer is at least as good. A table's file needs a column ``year``.
        time_limit : float, optional
            End the search after about so many seconds, with the best plan so far. Without it, the work is bounded by
            counts, and the answer is the same on every run.
        choose : dict, optional
            A range for each of some parameters, as ``{"K": (1, 4)}``. They take the values whose best plan from the
            initial stocks has the highest present value, or with no discounting the highest mean gain.

        Returns
        -------
        Solution
            The values and prices by year, with the stocks and prices that follow the last year. Its `status` is
            "feasible" if the best plan could not be confirmed as an optimum.

        Raises
        ------
        SolveError
            If no optimum is found. `InfeasibleError` and `UnboundedError` are the two common causes.
        """
        if choose:
            best = self._with_best(choose, regime, time_limit, years, end)
            return best.path(regime, years, end=end, step=step, start=start)
        problem = pose(self._spec, regime)
        _refuse_time_limit(problem, time_limit)
        if problem.spec.is_continuous:
            result = self._in_time(problem, time_limit, check_number(years, "years"), end, step, start)
            return self._solution(result, "path", years=years, end=end, step=step, start=start, time_limit=time_limit)
        if step is not None:
            words = "{step} is for a model in continuous time, and {name} is yearly. Leave it out."
            raise InputError(words, step=Option("step", "--step"), name=problem.spec.name)
        if problem.discrete:
            result = self._discrete(problem, {"A start of your own": start is not None}, time_limit, years, end)
            return self._solution(result, "path", years=years, end=end)
        if problem.regime.is_feedback_game:
            if start is not None:
                remedy = "Its strategies come from backward induction. Leave it out."
                refuse_game(problem, "A start of your own", remedy)
            return self._solution(solved(problem, self._settings, None, years, end), "path", years=years, end=end)
        study = self._study(regime)
        controls = read_start(study, start)
        with explained(study, years, end), limited_to(time_limit):
            result = solving.path(study, years, end, controls)
        if controls is not None:
            # The solution keeps the numbers, since a file may be gone by the time that it is solved again.
            start = dict(zip(study.problem.choices, controls.T, strict=True))
        return self._solution(result, "path", years=years, end=end, start=start, time_limit=time_limit)

    def policy(
        self,
        regime: str | None = None,
        over: ByName | Sequence[tuple[str, Any]] = None,
        *,
        seed: int = 0,
        choose: Ranges = None,
    ) -> "FeedbackRule | FeedbackEquilibrium":
        """Find the optimal feedback rule: the controls, the value and the prices as functions of the stocks.

        Parameters
        ----------
        regime : str, optional
            The default is the model's first.
        over : dict, optional
            Levels by stock, each a list or text such as ``"0:100:11"``. The result has a row for each combination, in
            which the other stocks keep their initial values.
        seed : int
            Under shocks, the seed of the simulated futures that place the grid and check the rule.
        choose : dict, optional
            A range for each parameter that is to be chosen, as in `path`. It is refused under chance.

        Returns
        -------
        FeedbackRule or FeedbackEquilibrium
            The rule, with its Skiba points, long runs and accuracy. Call it with stocks to get the controls. Under
            shocks it maximises the expected value, and `without_shocks` stands beside it. For a game with feedback
            strategies it holds each player's strategy.

        Raises
        ------
        InputError
            For over 60 stocks under chance, a regime that takes something as given, or a rule that depends on a shock.
        SolveError
            If there is no best path from the initial stocks.
        """
        from harvestopt.feedback.games.result import FeedbackEquilibrium
        from harvestopt.feedback.policy.result import FeedbackRule

        problem = pose(self._spec, regime)
        if choose:
            if problem.spec.shocks and not Shocks(problem).are_certain:
                raise refusal(problem.title, "under chance the expected value is too rough to locate its peak")
            return self._with_best(choose, regime, None).policy(regime, over, seed=seed)
        if problem.spec.is_continuous and len(problem.regime.players) < 2:
            from harvestopt.continuous.policy import TimeFeedbackRule

            return announced(TimeFeedbackRule(problem, self._settings, over, seed, self._chosen))
        if problem.regime.is_feedback_game:
            refuse_discrete(problem, "A game", "Choose a regime without players.")
            return announced(FeedbackEquilibrium(problem, over))
        if len(problem.regime.players) > 1:
            raise InputError(
                f"policy has no meaning for {problem.regime.name}: its players commit to paths, and not to rules. "
                'Use path, or declare the game with strategies="feedback".'
            )
        return announced(FeedbackRule(problem, self._settings, over, seed, self._chosen))

    def sweep(
        self,
        regime: str | None = None,
        vary: ByName = None,
        *,
        scenarios: Any = None,
        years: float | None = None,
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
            Further entries of `vary`, as in ``sweep(p=[50, 75])``.

        Returns
        -------
        Sweep
            A row for each point in `table`. A point without an optimum is a row too, and raises no error.

        See Also
        --------
        write_sweep : For a sweep that is too large for memory, or that may have to be resumed.
        """
        keywords = parameters | {"years": years, "end": end}
        request = request_of(self._spec, self._settings, regime, vary, scenarios, keywords)
        return swept(request, Executor(workers, scheduler))

    def incentives(self, regime: str | None = None, *, toward: str, on: Sequence[str] | str) -> "Incentives":
        """Find the constant payments under which a regime, or a game, chooses the steady state of another.

        Parameters
        ----------
        regime : str, optional
            The regime that is paid. The default is the model's first.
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

        self.require("incentives")
        return announced(Incentives(incentives(self._spec, self._settings, regime, toward, on), self))

    def check(self, *regimes: str, years: Any = 30, end: str = "infinite") -> Checks:
        """Hold the steady state and a path of each regime against the optimality conditions.

        Under shocks, each regime's feedback rule is held against them too, in expectation.

        Parameters
        ----------
        *regimes : str
            The regimes to check. The default is all.
        years, end
            The length and the terminal condition of each path, as in `path`.

        Returns
        -------
        Checks
            True if no check failed. Its ``assert_passed()`` suits a test.
        """
        from harvestopt.analysis.checks.yearly import check_regimes

        problems = self._problems(regimes)
        if self._spec.is_continuous:
            from harvestopt.continuous.checks import check_problems

            return check_problems(problems, self._settings, self._compiled, years, end)
        plain = [each for each in problems if not (each.regime.is_feedback_game or each.discrete)]
        studies = [Study(each, self._settings, self._compiled) for each in plain]
        return check_regimes(studies, years, end, list(check_feedback(problems, self._settings, years, end)))

    def report(
        self,
        path: FilePath,
        regime: str | None = None,
        *,
        years: float = 30,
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
        from harvestopt.interface.report.continuous import ContinuousReport
        from harvestopt.interface.report.yearly import YearlyReport

        problem = pose(self._spec, regime)
        refuse_game(problem, "report", "Use compare and check.")
        refuse_discrete(problem, "report")
        kind = ContinuousReport if self._spec.is_continuous else YearlyReport
        report = kind(problem, self._original, self._settings, years=years, end=end)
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
            It holds IDAES's statistics, and is true if no route gives a wrong answer, and the model has an optimum.
        """
        from harvestopt.analysis.diagnosis.doctor import diagnose, versions
        from harvestopt.analysis.diagnosis.result import Diagnostics
        from harvestopt.numerics.solvers.probe import probe_routes

        if not self._spec.stocks:
            return Diagnostics(versions(), probe_routes(self._settings.options, self._settings.log), None)
        self.require("doctor")
        problem = pose(self._spec, regime)
        refuse_game(problem, "doctor", "Choose a regime without players.")
        refuse_discrete(problem, "doctor")
        diagnosis = diagnose(self._study(regime))
        return Diagnostics(versions(), probe_routes({}), diagnosis)

    def to_pyomo(self, regime: str | None = None, years: float | None = None, *, end: str = "infinite") -> Any:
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
            Its components have the model file's names. Its variables start at the optimum, where one is found.

        Notes
        -----
        A path in continuous time is exported on the mesh of its solution, with three Radau points in each element.
        For a stock X and a control E of the ConcreteModel m:

        - ``m.year`` numbers the elements, and not the years. Element i runs from ``m.time[i]`` to ``m.time[i + 1]``.
        - ``m.X[i]`` is the stock at ``m.time[i]``.
        - ``m.component("E.k")[i]`` is the control at point k = 1, 2 or 3 of element i. These lie at 0.155, 0.645 and 1
          of its length. The stocks, the quantities and the rules have such components too.
        - ``m.objective`` is the present value. The mesh of an endless plan goes on past the `years`.

        Solve it with ``SolverFactory("ipopt")`` or ``SolverFactory("harvestopt")``. The mesh does not follow an edit,
        so that `harvestopt.solve` refuses it.
        """
        problem = pose(self._spec, regime)
        refuse_game(problem, "to_pyomo", "Choose a regime without players.")
        if problem.spec.is_continuous:
            from harvestopt.continuous import export

            return export.to_pyomo(problem, self._settings, years, end)
        # The user may edit the ConcreteModel, so it must not come from the cache that this model's copies share.
        return to_pyomo(Study(problem, self._settings), years, end)


def _refuse_time_limit(problem: Problem, time_limit: float | None) -> None:
    if time_limit is not None and len(problem.regime.players) > 1:
        refuse_game(problem, "A time limit", "A search that ends early shows no equilibrium. Leave it out.")
