"""The first years of many endless plans of one model, which differ in their initial stocks or in their parameters.

Each plan is continued from a start (see `continuation.py`), over a horizon that grows until its end no longer moves the
first year (see `horizon.py`). A feedback rule needs this at many stocks, and advice at each draw of a posterior.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from harvestopt.dynamics.trajectory import Trajectory
from harvestopt.errors import SolveError
from harvestopt.model.records import Problem
from harvestopt.numerics.compiled import Array, Indices
from harvestopt.paths.optimization.continuation import from_starts
from harvestopt.paths.optimization.edge import best_resting, plan_to_rest
from harvestopt.paths.optimization.horizon import CONTROLS, VALUE, Accuracy, horizons, is_long_enough, price_growth
from harvestopt.paths.optimization.instance import Instance
from harvestopt.paths.optimization.solve import best_plan
from harvestopt.paths.optimization.study import Study
from harvestopt.paths.optimization.terminal import Plan, TerminalCondition, extended, parameters
from harvestopt.paths.optimization.tolerances import BETTER, LEANING, NEGLIGIBLE

_LONGEST_TAIL = 3500
"""The most years that `polished` solves after the last change of a parameter or a rule."""
_VARIANT_TAILS = (20, 540)
"""The fewest and the most such years for a variant."""
_BATCH = 64

Start = tuple[Trajectory, TerminalCondition | None]
"""A guess at a plan, and the long run in which the plan must end. With None, its end is free."""


def polished(study: Study, stocks: Array, starts: Sequence[Start], accuracy: Accuracy = CONTROLS) -> list[Plan | None]:
    """The local optimum from each row of `stocks`, near its one of the `starts`, which all have the same length.

    The plan is None where no optimum is found, or no horizon gives its first year the `accuracy`.
    """
    if not starts:
        return []
    lead = study.problem.last_change
    tail = max(len(starts[0][0].controls) - lead, 1)
    lengths = horizons(lead, tail, _LONGEST_TAIL, study.problem.years_until(NEGLIGIBLE))
    priced = [row for row, (_, end) in enumerate(starts) if not end or end.optimum.slopes is None]
    found, too_short = _continued(study, stocks[priced], [starts[row] for row in priced], lengths, accuracy)
    plans: list[Plan | None] = [None] * len(starts)
    for i, row in enumerate(priced):
        if i not in too_short:
            plans[row] = found[i]
    for row, (plan, (guess, end)) in enumerate(zip(plans, starts, strict=True)):
        if row not in priced or (study.may_have_edge and (not plan or price_growth(plan) > LEANING)):
            own = study.of(study.problem.starting_at(stocks[row]))
            resting = best_resting(own, [plan_to_rest(own, guess, longest=0)])
            plans[row] = resting and replace(resting, terminal=None if row in priced else end)
    return plans


def _continued(
    study: Study,
    stocks: Array,
    starts: Sequence[Start],
    lengths: Sequence[int],
    accuracy: Accuracy,
    variants: Array | None = None,
    leeway: Array | None = None,
) -> tuple[list[Plan | None], list[int]]:
    """Each row's plan over the first of the `lengths` that is long enough, and the rows for which none is.

    `variants` has other parameters for each row, by year and name. The starts are then only rough. With a `leeway`,
    the plans end in a steady state of their own.
    """
    plans: list[Plan | None] = [None] * len(starts)
    waiting = dict(enumerate(starts))
    for years in lengths:
        if not waiting:
            break
        rows = list(waiting)
        instance = study.path(years, "valued", None, leeway)
        p = np.array([parameters(instance, terminal) for _, terminal in waiting.values()])
        p[:, instance.initial] = stocks[rows]
        if variants is not None:
            p = _with_values(instance, p, variants[rows])
        guesses = [_resized(study, start, stocks[row], years) for row, start in waiting.items()]
        optima = from_starts(study, instance, p, guesses, rough=variants is not None)
        for row, optimum in zip(rows, optima, strict=True):
            _, terminal = waiting.pop(row)
            plan = plans[row] = Plan(optimum, terminal) if optimum else None
            if plan and not is_long_enough(study, plan, accuracy):
                waiting[row] = plan.optimum.trajectory, terminal
    return plans, list(waiting)


def _resized(study: Study, start: Start, stocks: Array, years: int) -> Trajectory:
    """A `start` that has so many `years`, and begins at the `stocks`."""
    guess, terminal = start
    if len(guess.controls) != years:
        late = (study.problem.last_change + 2 * len(guess.controls)) // 3
        guess = extended(guess, min(years, late), years, terminal)
    return replace(guess, stocks=np.vstack([stocks, guess.stocks[1:]]))


def _with_values(instance: Instance, p: Array, variants: Array) -> Array:
    """Rows `p` of an instance's parameters, with the model's own taken from `variants`, by row, year and name."""
    # The added column takes the values of the parameters that the program does not use, whose slot is −1.
    p = np.pad(p, ((0, 0), (0, 1)))
    for j, name in enumerate(instance.frame.problem.values):
        slots = instance.slots[name]
        p[:, slots] = variants[:, :, j].take(range(len(slots)), axis=1, mode="clip")
    return p[:, :-1]


class FirstYears(NamedTuple):
    """The first years of many plans. Each array has a row for each plan, which is NaN where none was found."""

    value: Array
    """The present value. With no discounting it is the sum of all gains, each less the long run's."""
    prices: Array
    """The shadow prices of the initial stocks."""
    values: Array
    """Every stock, control and quantity, by year."""

    @classmethod
    def blank(cls, study: Study, rows: int, years: int) -> "FirstYears":
        """With no plan in any of so many `rows`, and room for so many `years`."""
        shapes = ((), (study.transition.n,), (years, len(study.transition.names)))
        return cls(*(np.full((rows, *shape), np.nan) for shape in shapes))

    def put(self, row: int, plan: Plan) -> None:
        """Fill a `row` from a `plan`."""
        optimum = plan.optimum
        self.value[row] = plan.total
        self.prices[row] = optimum.z[optimum.instance.equations[0]]
        table = optimum.instance.table(optimum.x, optimum.p)[0][: plan.late_years[1] + 1, :-1]
        self.values[row] = table.take(range(self.values.shape[1]), axis=0, mode="clip")


def variant(problem: Problem, parameters: Array, stocks: Array) -> Problem:
    """The `problem` with other `parameters`, by year and name, and other initial `stocks`."""
    values = {name: tuple(parameters[: len(old), j].tolist()) for j, (name, old) in enumerate(problem.values.items())}
    return replace(problem.starting_at(stocks), values=values)


class Branch:
    """The local optima that continue one plan to the variants of its problem.

    Parameters
    ----------
    study : Study
        The problem of the plan. All variants have its discount rate.
    plan : Plan
        Its best endless plan.
    parameters : array
        The variants' parameters, by variant, year and name. The last year holds for ever.
    """

    def __init__(self, study: Study, plan: Plan, parameters: Array) -> None:
        if not plan.optimum.confirmed:
            raise SolveError(
                f"{study.title}: the best plan is only known to be feasible, so that it cannot be carried over to "
                "other parameters. See it with path."
            )
        self.study = study
        self.plan = plan
        self.parameters = parameters
        self._lengths = horizons(study.problem.last_change, *_VARIANT_TAILS, study.problem.years_until(NEGLIGIBLE))
        self._starts: dict[int, Start] = {}
        """The next start of each variant. A variant is left out if the plan's long run cannot be continued to it."""
        if plan.terminal:
            self._start_towards(plan.terminal)
        else:
            # With no long run to end in, only discounting makes the end harmless.
            self._lengths = [plan.years] if plan.rests else self._lengths[-1:]
            self._starts = dict.fromkeys(range(len(parameters)), (self._own_start(), None))

    def _own_start(self) -> Trajectory:
        years = self._lengths[0]
        return extended(self.plan.optimum.trajectory, min(years, self.plan.years), years, self.plan.terminal)

    @np.errstate(all="ignore")
    def _start_towards(self, terminal: TerminalCondition) -> None:
        """Continue the plan's long run to each variant. Its first start is the plan, scaled to that long run."""
        instance = terminal.optimum.instance
        p = _with_values(instance, np.tile(instance.p, (len(self.parameters), 1)), self.parameters[:, -1:])
        own = self._own_start()
        is_count = np.isinf(self.study.transition.control_bounds()[1])
        for row, long_run in enumerate(from_starts(self.study, instance, p, [terminal.cycle] * len(p), rough=True)):
            if long_run:
                end = TerminalCondition(long_run, terminal.phase)
                ratios = end.cycle.stocks.mean(axis=0) / terminal.cycle.stocks.mean(axis=0)
                ratios = np.where(np.isfinite(ratios), ratios, 1)
                controls = own.controls * np.where(is_count, ratios.mean(), 1)
                self._starts[row] = replace(own, stocks=own.stocks * ratios, controls=controls), end

    def solve(self, stocks: Array, rows: Indices, years: int = 1) -> FirstYears:
        """The first `years` of the variants `rows`, each from its row of `stocks`. Each is its variant's next start."""
        found = FirstYears.blank(self.study, len(stocks), years)
        wanted = [i for i, row in enumerate(rows) if row in self._starts]
        for first in range(0, len(wanted), _BATCH):
            some = wanted[first : first + _BATCH]
            starts = [self._starts[row] for row in rows[some]]
            variants = self.parameters[rows[some]]
            plans, _ = _continued(self.study, stocks[some], starts, self._lengths, VALUE, variants, self.plan.leeway)
            for i, plan in zip(some, plans, strict=True):
                if plan:
                    found.put(i, plan)
                    self._starts[rows[i]] = plan.optimum.trajectory, plan.terminal
        return found


class NearbyPlans:
    """The best known plan of each variant of a problem.

    Parameters
    ----------
    study : Study
        A variant in the middle of the others. It is searched globally.
    parameters : array
        The variants' parameters, by variant, year and name. The last year holds for ever.
    years : int
        How many years of each plan to give.
    """

    def __init__(self, study: Study, parameters: Array, years: int = 1) -> None:
        self.years = years
        self.study = study
        self.parameters = parameters
        self.branches = [Branch(study, best_plan(study, 1, "infinite"), parameters)]
        self._spares: list[Branch] = []
        """Branches that are tried only for the variants to which no other leads."""

    def solve(self, stocks: Array, rows: Indices) -> FirstYears:
        """The plans of the variants `rows`, each from its row of `stocks`."""
        best, *others = (branch.solve(stocks, rows, self.years) for branch in self.branches)
        for other in others:
            better = ~(other.value <= best.value) & np.isfinite(other.value)
            for own, theirs in zip(best, other, strict=True):
                own[better] = theirs[better]
        for spare in self._spares:
            lacking = np.isnan(best.value)
            for own, theirs in zip(best, spare.solve(stocks[lacking], rows[lacking], self.years), strict=True):
                own[lacking] = theirs
        return best

    def search(self, stocks: Array, row: int) -> bool:
        """Search the variant `row` globally from its `stocks`. Tells whether that gave a better branch to follow."""
        study = self.study.of(variant(self.study.problem, self.parameters[row], stocks))
        try:
            plan = best_plan(study, 1, "infinite")
        except SolveError:
            return False
        if not plan.optimum.confirmed:
            return False
        found = FirstYears.blank(study, 1, 1)
        found.put(0, plan)
        gain = found.value[0] - self.solve(stocks[None], np.array([row])).value[0]
        if gain <= 100 * BETTER * (abs(found.value[0]) + plan.optimum.scales.gain):
            return False
        kept = self._spares if np.isnan(gain) else self.branches
        kept.append(Branch(study, plan, self.parameters))
        return True
