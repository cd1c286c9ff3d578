"""The endless plans of many variants of one problem, which differ in their parameters and initial stocks.

One plan from the global search is followed to all of them, by Newton's method on the whole batch.
"""

from collections.abc import Sequence
from dataclasses import replace
from math import ceil, log
from typing import NamedTuple

import numpy as np

from harvestopt.dynamics.trajectory import Trajectory
from harvestopt.errors import SolveError
from harvestopt.model.records import Problem
from harvestopt.numerics.compiled import Array, Indices
from harvestopt.paths.optimization.continuation import refine_all
from harvestopt.paths.optimization.instance import Instance
from harvestopt.paths.optimization.local_solve import Optimum, solve_locally
from harvestopt.paths.optimization.solve import best_plan
from harvestopt.paths.optimization.study import Study
from harvestopt.paths.optimization.terminal import Plan, TerminalCondition, extended, parameters
from harvestopt.paths.optimization.tolerances import BASIN, BETTER, NEAR, NEGLIGIBLE, SAME, STILL

_HORIZONS = (20, 60, 180, 540)
"""The years after the last change of a parameter or rule. A plan gets more until it has arrived."""
_BATCH = 64
_GIVE_UP = 6
"""After so many variants in a row without a plan, IPOPT tries only one in so many, since a failure is slow."""
_LONGEST = 2500
"""The most years that are solved."""

Start = tuple[Trajectory, TerminalCondition | None]


def polished(study: Study, stocks: Array, starts: Sequence[Start], floor: float = 1.0) -> list[Plan | None]:
    """The local optimum from each row of `stocks`, near its start. All `starts` have the same length.

    The horizon grows until its end no longer moves the first year: see `_is_long_enough`, also for `floor`.
    """
    if not starts:
        return []
    years, problem = len(starts[0][0].controls), study.problem
    plans = _solved(study, study.path(years, "valued", None), stocks, starts)
    short = {i: plan for i, plan in enumerate(plans) if plan and not _is_long_enough(study, plan, floor)}
    enough = ceil(-log(NEGLIGIBLE) / log(1 + problem.delta)) if problem.delta > 1e-9 else _LONGEST
    longer = min(3 * years, problem.last_change + min(enough, _LONGEST))
    again: Sequence[Plan | None] = [None] * len(short)
    if longer > years:
        late = _late(study, years)
        starts = [(extended(p.optimum.trajectory, late, longer, p.terminal), p.terminal) for p in short.values()]
        again = polished(study, stocks[list(short)], starts, floor)
    for i, plan in zip(short, again, strict=True):
        plans[i] = plan
    return plans


def _late(study: Study, years: int) -> int:
    return (study.problem.last_change + 2 * years) // 3


def _is_long_enough(study: Study, plan: Plan, floor: float) -> bool:
    """What is left of the way to the long run in a late year acts back on the first one, and fades as it did forward.

    That effect is measured against the whole way, or against `floor` if the way is shorter.
    """
    late, rho = _late(study, plan.years), study.problem.rho
    if rho**plan.years <= NEGLIGIBLE:
        return True
    left, whole = plan.gap(study, late), max(plan.gap(study, year) for year in (0, late // 2, late))
    return bool(left < STILL / 100 or (left < NEAR and rho**late * left**2 <= SAME * whole * max(whole, floor)))


@np.errstate(all="ignore")
def _solved(study: Study, instance: Instance, stocks: Array, starts: Sequence[Start]) -> list[Plan | None]:
    """Newton's method on the whole batch, and IPOPT where that fails or leaves the start's basin."""
    n, terminals = instance.program.n, [terminal for _, terminal in starts]
    ends = {terminal: parameters(instance, terminal) for terminal in set(terminals)}
    p = np.array([ends[terminal] for terminal in terminals])
    p[:, instance.initial] = stocks
    begun = [
        replace(start, stocks=np.vstack([row, start.stocks[1:]]))
        for row, (start, _) in zip(stocks, starts, strict=True)
    ]
    z = np.array([instance.point(start) for start in begun])
    middle = len(z) // 2
    scales = instance.scales(study.sizes, z[middle, :n], p[middle])
    plans: list[Plan | None] = []
    optima = refine_all([instance] * len(z), p, z, scales)
    for i, (start, terminal, found) in enumerate(zip(begun, terminals, optima, strict=True)):
        for barrier in (1e-5, 1e-9):
            if found and study.distance(found.trajectory.stocks, start.stocks) < BASIN:
                break
            outcome = solve_locally(instance, start, study.sizes, p[i], barrier, patient=False)
            if not isinstance(outcome, Optimum) or (found and abs(Plan(found).shortfall(outcome.value)) < BETTER):
                break
            found = found if found and found.value > outcome.value else outcome
        plans.append(Plan(found, terminal) if found else None)
    return plans


class FirstYears(NamedTuple):
    """A row for each plan. It is NaN where none was found."""

    value: Array
    """The present value. With no discounting: the sum of all gains, each less the long run's."""
    prices: Array
    """Of the initial stocks."""
    values: Array
    """Every stock, control and quantity in year 0."""
    after: Array
    """The stocks of year 1."""

    @classmethod
    def blank(cls, study: Study, rows: int) -> "FirstYears":
        """With no plan in any of so many `rows`."""
        n, names = study.transition.n, len(study.transition.names)
        return cls(*(np.full((rows, *shape), np.nan) for shape in ((), (n,), (names,), (n,))))

    def put(self, row: int, plan: Plan) -> None:
        """Fill a `row` from a `plan`."""
        optimum, undiscounted = plan.optimum, not plan.optimum.instance.frame.problem.delta
        self.value[row] = optimum.value - (plan.worth * plan.years if undiscounted and plan.terminal else 0)
        self.prices[row], self.after[row] = optimum.z[optimum.instance.equations[0]], optimum.trajectory.stocks[1]
        self.values[row] = optimum.instance.table(optimum.x, optimum.p)[0][0, :-1]


def variant(problem: Problem, parameters: Array, stocks: Array) -> Problem:
    """The problem with other `parameters`, by year and name, and other initial `stocks`."""
    values = {name: tuple(parameters[: len(old), j].tolist()) for j, (name, old) in enumerate(problem.values.items())}
    return replace(problem, values=values, initial=dict(zip(problem.initial, stocks.tolist(), strict=True)))


class Branch:
    """The local optima that continue one plan.

    Parameters
    ----------
    study : Study
        The problem of the plan. Its discount rate is that of all variants.
    plan : Plan
        Its best endless plan.
    parameters : array
        By variant, year and parameter. The last year holds for ever.
    """

    def __init__(self, study: Study, plan: Plan, parameters: Array) -> None:
        self.study, self.plan, self.parameters = study, plan, parameters
        self._instances: dict[int, tuple[Instance, Array]] = {}
        self._latest: dict[int, Trajectory] = {}
        self.terminals: list[TerminalCondition | None] = [None] * len(parameters)
        if plan.terminal:
            long_run, rows = plan.terminal.optimum, np.arange(len(parameters))
            starts = [plan.terminal.cycle] * len(rows)
            found = self._optima(long_run.instance, self._filled(long_run.instance), starts, hold=True)
            self.terminals = [TerminalCondition(each, plan.terminal.phase) if each else None for each in found]

    def _filled(self, instance: Instance) -> Array:
        """An instance's parameters, with a row for each variant."""
        p = np.tile(np.append(instance.p, 0), (len(self.parameters), 1))
        for j, name in enumerate(self.study.problem.values):
            slots = instance.slots[name]
            years = [-1] if instance.frame.cyclic else np.minimum(range(len(slots)), self.parameters.shape[1] - 1)
            p[:, slots] = self.parameters[:, years, j]
        return p[:, :-1]

    def _path(self, years: int) -> tuple[Instance, Array]:
        if years not in self._instances:
            instance = self.study.path(years, "valued", None)
            p = self._filled(instance)
            slots = {}
            for row, terminal in enumerate(self.terminals):
                for name, values in terminal.end_values(years).items() if terminal else ():
                    if name not in slots:
                        slots[name] = instance.program.index(instance.own.component(name).values())
                    p[row, slots[name]] = values
            self._instances[years] = instance, p
        return self._instances[years]

    @np.errstate(all="ignore")
    def _optima(self, instance: Instance, p: Array, starts: list[Trajectory], hold: bool) -> list[Optimum | None]:
        """By Newton's method, and by IPOPT where that fails."""
        blank, sizes = instance.point(starts[0]), self.study.sizes
        z = np.array([instance.point(start, blank) for start in starts])
        scales = instance.scales(sizes, z[len(z) // 2, : instance.program.n], p[len(z) // 2])
        refined = refine_all([instance] * len(z), p, z, scales, hold=hold)
        found: list[Optimum | None] = []
        failures, is_extinct = 0, self.study.is_extinct
        for i, (start, optimum) in enumerate(zip(starts, refined, strict=True)):
            # Extinction meets the conditions of most models, and Newton's method may fall into it.
            if optimum and (is_extinct(start.stocks) or not is_extinct(optimum.trajectory.stocks)):
                outcome: object = optimum
            elif failures < _GIVE_UP or not failures % _GIVE_UP:
                outcome = solve_locally(instance, start, sizes, p[i], 1e-4, patient=False)
            else:
                outcome = None
            failures = 0 if isinstance(outcome, Optimum) else failures + 1
            found.append(outcome if isinstance(outcome, Optimum) and np.isfinite(outcome.value) else None)
        return found

    @np.errstate(all="ignore")
    def _start(self, row: int, stocks: Array, years: int) -> Trajectory:
        """The variant's last plan; or at first the branch's own, scaled to the variant's long run."""
        start, terminal = self._latest.get(row), self.terminals[row]
        if start is None:
            start = extended(self.plan.optimum.trajectory, min(years, self.plan.years), years, self.plan.terminal)
            if terminal and self.plan.terminal:
                own, other = self.plan.terminal.cycle, terminal.cycle
                growth = np.nan_to_num(other.stocks.mean(axis=0) / own.stocks.mean(axis=0), nan=1, posinf=1, neginf=1)
                counts = np.isinf(self.study.transition.control_bounds()[1])
                controls = start.controls * np.where(counts, growth.mean(), 1)
                start = replace(start, stocks=start.stocks * growth, controls=controls)
        elif len(start.controls) != years:
            start = extended(start, min(years, len(start.controls) * 2 // 3), years, terminal)
        return replace(start, stocks=np.vstack([stocks, start.stocks[1:]]))

    def solve(self, stocks: Array, rows: Indices) -> FirstYears:
        """The plans of the variants `rows`, each from its row of `stocks`."""
        study, found = self.study, FirstYears.blank(self.study, len(stocks))
        waiting = [i for i, row in enumerate(rows) if self.terminals[row] or not self.plan.terminal]
        for tail in _HORIZONS:
            years = study.problem.last_change + tail
            faded, later = study.problem.rho**tail <= 1e3 * NEGLIGIBLE, []
            if not waiting or not (self.plan.terminal or faded or tail == _HORIZONS[-1]):
                continue
            instance, p = self._path(years)
            for first in range(0, len(waiting), _BATCH):
                some = waiting[first : first + _BATCH]
                own = p[rows[some]]
                own[:, instance.initial] = stocks[some]
                starts = [self._start(rows[i], stocks[i], years) for i in some]
                for i, optimum in zip(some, self._optima(instance, own, starts, hold=False), strict=True):
                    if not optimum:
                        continue
                    plan, self._latest[rows[i]] = Plan(optimum, self.terminals[rows[i]]), optimum.trajectory
                    # What is left of the way acts on the value by its square.
                    late = years - tail // 3
                    if faded or tail == _HORIZONS[-1] or study.problem.rho**late * plan.gap(study, late) ** 2 < NEAR**3:
                        found.put(i, plan)
                    else:
                        later.append(i)
            waiting = later
        return found


class NearbyPlans:
    """The best known plan of each variant.

    Parameters
    ----------
    study : Study
        A variant in the middle of the others. It is searched globally.
    parameters : array
        By variant, year and parameter. The last year holds for ever.
    """

    def __init__(self, study: Study, parameters: Array) -> None:
        self.study, self.parameters = study, parameters
        self.branches = [Branch(study, best_plan(study, 1, "infinite"), parameters)]
        self._spares: list[Branch] = []
        """Only for the variants to which no other branch leads."""

    def solve(self, stocks: Array, rows: Indices) -> FirstYears:
        """The plans of the variants `rows`, each from its row of `stocks`."""
        best, *others = (branch.solve(stocks, rows) for branch in self.branches)
        for other in others:
            better = ~(other.value <= best.value) & np.isfinite(other.value)
            for own, theirs in zip(best, other, strict=True):
                own[better] = theirs[better]
        for spare in self._spares:
            lacking = np.isnan(best.value)
            for own, theirs in zip(best, spare.solve(stocks[lacking], rows[lacking]), strict=True):
                own[lacking] = theirs
        return best

    def search(self, stocks: Array, row: int) -> bool:
        """Search one variant globally from its `stocks`. If that plan is better it is followed too: then true."""
        study = self.study.of(variant(self.study.problem, self.parameters[row], stocks))
        try:
            plan = best_plan(study, 1, "infinite")
        except SolveError:
            return False
        found = FirstYears.blank(study, 1)
        found.put(0, plan)
        gain = found.value[0] - self.solve(stocks[None], np.array([row])).value[0]
        if gain <= 100 * BETTER * (abs(found.value[0]) + plan.optimum.scales.gain):
            return False
        (self._spares if np.isnan(gain) else self.branches).append(Branch(study, plan, self.parameters))
        return True
