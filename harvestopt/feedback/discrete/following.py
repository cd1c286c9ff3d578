"""Paths and long runs under chance: where the optimal rule leads while no event happens.

States and events have no mean to take as certain. So the rule is followed through the likeliest levels, with every
ordinary shock at its mean. The prices and the present value are the rule's, in expectation.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from harvestopt.analysis.checks.findings import SolutionChecks
from harvestopt.analysis.explanation.marginal_values import MarginalValue, Term, verdict_on
from harvestopt.dynamics.chances import Likeliest
from harvestopt.dynamics.simulator import System, simulate
from harvestopt.dynamics.trajectory import Run
from harvestopt.errors import InputError, SolveError
from harvestopt.feedback.discrete.records import LONGEST_CYCLE, no_long_run, period_of, record_of
from harvestopt.feedback.policy.rule import VALUE, Survey
from harvestopt.feedback.policy.shocks.rule import GreedyRule
from harvestopt.model.checks import check_whole
from harvestopt.model.records import Problem
from harvestopt.notices import Notice
from harvestopt.numerics.compiled import Array, call
from harvestopt.paths.optimization.record import SearchSummary, SolutionRecord

_WIDENINGS = 2
"""The most times that a rule is widened for one run."""
_STAGE = 3 * LONGEST_CYCLE
_STAGES = 12
"""The long run is sought in stages of so many years, up to so many times."""


@dataclass(frozen=True, eq=False)
class Followed:
    """The evidence for a result that follows a `rule` with its `survey`, through some rows of `stocks`."""

    problem: Problem
    rule: GreedyRule
    survey: Survey
    stocks: Array
    first_year: int

    def checks(self) -> SolutionChecks:
        """The findings on the rule."""
        return SolutionChecks(
            self.problem.spec.name, self.problem.regime.name, "rule under chance", self.survey.findings
        )

    @cached_property
    def _slopes(self) -> ca.Function:
        """From one outcome to the slopes of the gain, of the likelihood ratio and of each of next year's stocks."""
        feasible = self.rule.feasible
        arguments, _ = feasible.constraints.in_outcome()
        after, gain = feasible.constraints.outcome(*arguments)
        parts = ca.vertcat(gain, feasible.constraints.ratio(*arguments), after)
        return ca.Function("slopes", arguments, [ca.densify(ca.jacobian(parts, ca.vertcat(*arguments[:2])).T)])

    @np.errstate(all="ignore")
    def marginal_values(self, result: SolutionRecord, year: int) -> tuple[list[MarginalValue], list[MarginalValue]]:
        """The marginal values of the stocks and of the controls in one `year` of a `result`, in expectation."""
        check_whole(year, 0, result.length - 1, "The year to explain")
        function = self.rule.function
        transition = self.rule.feasible.transition
        spec = self.problem.spec
        stocks = self.stocks[[year]]
        date = self.first_year + year
        decision = function.decide(stocks, date)
        programs = self.rule.newton.programs(stocks, date, function.of(date + 1))
        arguments = programs.in_outcomes(slice(None), decision.controls)
        after, gains = call(self.rule.feasible.constraints.outcome, *arguments)
        ratios = call(self.rule.feasible.constraints.ratio, *arguments)[0]
        worth = gains + programs.rho * function(after, date + 1)[:, None]
        # The weight of each slope: the chance for the gain, the worth for the chance, and its price for a stock.
        weights = np.hstack([ratios, worth - programs.mean(ratios * worth), ratios * programs.tangents(arguments)[0]])
        slopes = call(self._slopes, *arguments)[0].reshape(len(after), transition.n + 2, -1)
        gain, safety, *following = programs.mean(np.where(weights[:, :, None] != 0, weights[:, :, None] * slopes, 0))[0]
        costs = programs.costs(decision.controls, decision.multipliers)[0]

        def parts(j: int) -> list[Term]:
            found = [Term("gain", "gain", gain[j], "its effect on this year's expected gain")]
            for name, effect in zip(spec.stocks, following, strict=True):
                found.append(Term(f"next_{name}", "next", effect[j], f"next year's {name}, at its expected price"))
            found.append(Term("safety", "chance", safety[j], "the value of safety: its effect on the chances"))
            found.append(Term("rules", "rule", -costs[j], "its effect on the rules and the bounds"))
            return [term for term in found if term.value]

        of_stocks = [
            MarginalValue(
                name, stock.label or stock.doc, parts(j), price=stock.price, unit=result.entries[stock.price].unit
            )
            for j, (name, stock) in enumerate(spec.stocks.items())
            if name not in spec.states
        ]
        of_controls = []
        for j, (name, low, high) in enumerate(zip(transition.controls, *transition.control_bounds(date), strict=True)):
            control = spec.controls[name]
            level = float(decision.controls[0, j])
            own = [] if control.options else parts(transition.n + j)
            of_controls.append(
                MarginalValue(
                    name, control.label or control.doc, own, level, verdict_on(control, own, level, low, high)
                )
            )
        return of_stocks, of_controls


def _run(rule: GreedyRule, system: System, stocks: Array, first: int, years: int) -> tuple[GreedyRule, Run]:
    """The run of a `rule` from a row of `stocks`. The rule is widened if the run leaves what it covers."""
    for widenings in range(_WIDENINGS + 1):
        run = simulate(system, rule.policy, stocks, years, first)
        if all(rule.covers(rows, year).all() for year, rows in enumerate(run.stocks, first)):
            return rule, run
        if widenings < _WIDENINGS:
            rule = rule.widened(run.visited)
    raise SolveError(
        f"{rule.feasible.problem.title}: with no event, the stocks go far from those that chance leads to, and the "
        "rule is not known there. Use policy or risk."
    )


def _recorded(
    problem: Problem, rule: GreedyRule, survey: Survey, run: Run, first: int, call: dict[str, Any], notice: Notice
) -> SolutionRecord:
    """The record of a `run` of a `rule` from the year `first`. `call` is what was asked, and the `notice` leads."""
    transition = rule.feasible.transition
    stocks = run.stocks[:, 0]
    late = max(rule.feasible.last_change - first, 0)
    parts = [rule.first_year(stocks[[t]], year=first + t) for t in range(min(late, len(stocks)))]
    if late < len(stocks):
        parts.append(rule.first_year(stocks[late:], year=first + late))
    columns = {name: np.concatenate([part[name] for part in parts]) for part in parts for name in part.columns}
    controls = np.column_stack([np.empty((len(stocks), 0)), *(columns[name] for name in transition.controls)])
    values = np.array([transition.values(stocks[t], controls[t], first + t) for t in range(len(stocks))])
    prices = {each.price: columns[each.price] for each in problem.spec.priced if each.price in columns}
    return record_of(
        problem,
        dict(zip(transition.names, values.T, strict=True)),
        prices,
        run.gains[:, 0],
        call,
        (notice, *(each for each in survey.notices if each.code != "extinction")),
        present_value=float(columns[VALUE][0]) if VALUE in columns and call["command"] == "path" else None,
        search=SearchSummary(method="dynamic programming", starts=1),
        evidence=Followed(problem, rule, survey, stocks, first),
    )


def path(problem: Problem, rule: GreedyRule, survey: Survey, years: int) -> SolutionRecord:
    """The first `years` of a `problem` under its `rule`, which has this `survey`."""
    rule, run = _run(
        rule, Likeliest(rule.feasible, rule.feasible.transition), rule.feasible.transition.initial[None], 0, years
    )
    words = (
        "This path follows the optimal rule while no event happens, through the likeliest levels and with any shock at "
        "its mean. The prices and the present value are expected ones, with all that could happen. See risk for that."
    )
    return _recorded(
        problem,
        rule,
        survey,
        run,
        0,
        {"command": "path", "years": years, "end": "infinite"},
        Notice("likeliest", words),
    )


def _refuse_impossible(rule: GreedyRule, run: Run) -> None:
    """Refuse the long `run` of a `rule` if it leaves out an event or a move that is sure to come."""
    transition = rule.feasible.transition
    problem = transition.problem
    if not problem.spec.draws:
        return
    parameters = transition.parameters(rule.feasible.last_change)
    chances = transition.chances_at(run.stocks[:-1, 0], run.controls[:, 0])(parameters)
    for draw, table in zip(problem.spec.draws.values(), chances, strict=True):
        if (table[:, 0] <= 0).any():
            sure = f"{draw.of} is sure to {'happen' if draw.of == draw.name else 'move on'}"
            raise InputError(f"{problem.title}: {sure}, so that there is no steady state without that. Use risk.")


def long_run(problem: Problem, rule: GreedyRule, survey: Survey) -> SolutionRecord:
    """The steady state or the cycle to which a `problem`'s `rule` leads, while its states stay as they start."""
    feasible = rule.feasible
    for visited, first in rule.stages(feasible.transition.initial[None], _STAGE, _STAGES):  # noqa: B007
        if period := period_of(visited[:, 0], feasible.sizes.stocks):
            break
    else:
        raise no_long_run(problem)
    # The table of the controls is a little off the rule itself, which now has the last word.
    rule, run = _run(rule, feasible, visited[-1], first, period * max(40 // period, 2))
    stocks = np.where(np.abs(run.stocks[-1]) < 1e-9 * feasible.sizes.stocks, 0, run.stocks[-1])
    run = simulate(feasible, rule.policy, stocks, period, first)
    _refuse_impossible(rule, run)
    words = (
        "This is where the optimal rule leads while no event happens and each state that can stay does so, with any "
        "shock at its mean. The prices are expected ones, with all that could happen."
    )
    return _recorded(problem, rule, survey, run, first, {"command": "steady"}, Notice("likeliest", words))
