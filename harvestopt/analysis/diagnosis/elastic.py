"""The elastic problem: break the limits as little as possible.

Each limit c ≤ 0 becomes c ≤ size·(slack + shift), with a slack for each year and one shift for all years. IPOPT
minimises the sum of the slacks, or that of the shifts. The limits can be met if the least sum is 0, and otherwise its
duals tell which limits are in the way. This is elastic programming, as in Chinneck's *Feasibility and Infeasibility in
Optimization* (2008). The problem is compiled once: bounds then choose which limits hold when, and what may give way.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import compress, islice

import numpy as np
from pyomo.core import Param, Var, quicksum

from harvestopt.analysis.diagnosis.limits import Limit
from harvestopt.dynamics.simulator import constant, simulate
from harvestopt.dynamics.trajectory import Trajectory
from harvestopt.errors import SolveError
from harvestopt.model.records import OWN_BLOCK, Problem, Rule
from harvestopt.numerics.compiled import Array, Indices, Mask, call
from harvestopt.numerics.solvers.request import Attempt, Scales
from harvestopt.paths.formulation.concrete import Frame, formulate
from harvestopt.paths.optimization.instance import Instance
from harvestopt.paths.optimization.starts import path_starts, steady_starts
from harvestopt.paths.optimization.study import Study

TOLERANCE = 1e-7
"""A limit is met if it is broken by less than this share of its size."""
MOST_CELLS = 40_000
"""The most stocks and controls, times years, for which a conflict is sought."""
_BINDING = 1e-5
"""The least dual that counts, where breaking a limit by its size costs 1."""
_STEADY_STARTS = 6


@dataclass(frozen=True, eq=False)
class Breach:
    """The plan that breaks some limits least, and what stands in the way of breaking them less."""

    limits: Sequence[Limit]
    horizon: int | None
    """The number of years of the plan. It is None for a steady state."""
    is_met: bool
    """Whether the plan meets the limits after all."""
    shifts: Array
    """By the row of each limit, what had to be added to its right side."""
    years: dict[int, list[int]]
    """By the row of each limit that binds, the years in which it does."""
    initial: list[str]
    """The stocks whose initial size matters."""
    bounds: list[str]
    """The bounds that bind and are no limits, such as "h >= 0"."""


class Elastic:
    """The elastic problem of a steady state, or of a path of one length."""

    def __init__(self, study: Study, limits: Sequence[Limit], years: int | None, final: int | None = None) -> None:
        """Add the `limits` to the bare dynamics in `study`, for some `years` or else for a steady state.

        The rules on the final stocks hold at the start of the year `final`.
        """
        self.study = study
        self.years = years
        self.final = final
        count = years or 1
        if count * study.width > MOST_CELLS:
            raise SolveError("The problem is too large to diagnose.")
        problem = replace(study.problem, rules=tuple(_as_rule(study.problem, limit) for limit in limits))
        if years:
            model = formulate(Frame(problem, years, "free", final))
            # The first start harvests lightly, and the third in pulses.
            starts = list(islice(path_starts(study.transition, study.sizes, years), 3))[::2]
        else:
            model = formulate(Frame(problem, 1, "cycle", totals=study.totals))
            starts = list(steady_starts(study.transition, study.sizes, _STEADY_STARTS))
        # A stock that cannot recover from a low level may survive only with no harvest at all.
        first = study.transition.initial if years else study.sizes.stocks
        with np.errstate(all="ignore"):
            spared = simulate(study.transition, constant(study.transition.idle()), first, count)
        starts.append(Trajectory(spared.stocks[: count + bool(years)], spared.controls))

        # The last index is 0 for giving way upwards, and 1 for downwards, as an equality may.
        own = model.component(OWN_BLOCK)
        every = range(len(limits))
        own.size = Param(every, initialize=0.0, mutable=True)
        own.slack = Var(every, range(count), [0, 1], bounds=(0, None))
        own.shift = Var(every, [0, 1], bounds=(0, None))
        constraints = np.full((len(limits), count), None)
        for i, rule in enumerate(problem.rules):
            for t, constraint in enumerate(getattr(model, rule.name, {}).values()):
                room = own.slack[i, t, 0] - own.slack[i, t, 1] + own.shift[i, 0] - own.shift[i, 1]
                constraint.set_value(constraint.body - own.size[i] * room <= 0)
                constraints[i, t] = constraint
        model.objective.expr = -quicksum([*own.slack.values(), *own.shift.values()])

        self.instance = Instance.of(model, study.settings)
        self.program = program = self.instance.program
        self.rows = program.index(constraints.flat).reshape(-1, count)
        """The place of each limit's constraint in each year. It is −1 where there is none."""
        self.slacks = program.index(own.slack.values()).reshape(-1, count, 2)
        self.shifts = program.index(own.shift.values()).reshape(-1, 2)
        self.starts = [self.instance.point(start)[: program.n] for start in starts]
        self._measure(program.index(own.size.values()))

    def _measure(self, places: Indices) -> None:
        """Give each limit one size for all years, at its `places` in p. One that is far from met gets a larger size."""
        self.p = self.instance.p.copy()
        levels = self.instance.scales(self.study.sizes, self.starts[0], self.p).levels
        excess = np.nan_to_num(abs(call(self.program.values, self.starts[0], self.p)[1]), posinf=0)
        levels[self.program.n :] = np.maximum(levels[self.program.n :], excess / 100)
        self.sizes = np.ones(len(places))
        for i in np.flatnonzero(places >= 0):
            rows = self.rows[i, self.rows[i] >= 0]
            levels[rows] = self.p[places[i]] = self.sizes[i] = np.median(levels[rows])
        self.scales = Scales(levels)

    def _holds(self, limit: Limit) -> Mask:
        """The years in which a `limit` holds."""
        if limit.rule.years == "end":
            return self.rows[limit.row] >= 0
        if self.years:
            return np.array([limit.rule.holds_in(year) for year in range(self.years)])
        return np.array([limit.rule.lasting])

    def _bounds(self, limits: Sequence[Limit], loose: Collection[int]) -> tuple[Array, Array]:
        """The bounds under which only these `limits` hold, and only their slacks or the `loose` rows' shifts move."""
        low, high = call(self.program.bounds, self.p)
        high[self.slacks] = high[self.shifts] = 0
        high[self.rows[self.rows >= 0]] = np.inf
        for limit in limits:
            holds = self._holds(limit)
            rows = self.rows[limit.row, holds]
            high[rows] = limit.sign * limit.shift
            ways = [0]
            if limit.rule.sense == "==":
                low[rows] = limit.shift
                ways = [0, 1]
            if not loose:
                high[self.slacks[limit.row, holds][:, ways]] = np.inf
            elif limit.row in loose and holds.any():
                if len(ways) > 1 and limit.shift:
                    # An equality that has been shifted already goes on in the same direction.
                    ways = [int(limit.shift < 0)]
                high[self.shifts[limit.row, ways]] = np.inf
        return low, high

    def least(self, limits: Sequence[Limit], loose: Collection[int] = ()) -> Breach | None:
        """The plan that breaks some `limits` by the least slack; or by the least shift of the `loose` rows, if given.

        It is None if no start leads to a local optimum.
        """
        low, high = self._bounds(limits, loose)
        margin = TOLERANCE * self.scales.levels
        found: dict[Breach, float] = {}
        for start in self.starts:
            iterations = 50 if found else 300
            attempt = self.instance.ipopt.run(start, self.p, (low, high), self.scales, tol=1e-9, max_iter=iterations)
            levels = np.append(attempt.x, call(self.program.values, attempt.x, self.p)[1])
            if ((low - margin <= levels) & (levels <= high + margin)).all():
                breach = self._breach(attempt, limits, low, high)
                if breach.is_met:
                    return breach
                if attempt.status == "optimal":
                    found[breach] = self.program.objective(attempt.x, self.p)
        return max(found, key=found.__getitem__, default=None)

    def can_meet(self, limits: Sequence[Limit]) -> bool:
        """Whether a plan is found that meets all these `limits`."""
        breach = self.least(limits)
        return breach is not None and breach.is_met

    def _breach(self, attempt: Attempt, limits: Sequence[Limit], low: Array, high: Array) -> Breach:
        """Read from the duals of an `attempt` which `limits`, initial stocks and bounds (`low`, `high`) bind."""
        instance = self.instance
        spec = self.study.problem.spec
        duals = attempt.duals * self.scales.levels
        binds = abs(duals) > _BINDING
        shifts = attempt.x[self.shifts] @ [1, -1]
        shifts *= self.sizes * (abs(shifts) > TOLERANCE)
        years = {}
        for limit in limits:
            shifts[limit.row] *= limit.sign
            dates = np.flatnonzero(self._holds(limit) & binds[self.rows[limit.row]])
            if limit.rule.years == "end":
                dates += self.final or 0
            elif limit.kind == "stock bound":
                dates += 1
            if dates.size:
                years[limit.row] = dates.tolist()
        bounds = []
        columns = [*instance.stocks.T, *instance.controls.T]
        for name, column in zip(spec.variables, columns, strict=True):
            bounds += [f"{name} >= {bound:.12g}" for bound in low[column[duals[column] < -_BINDING]][:1]]
            bounds += [f"{name} <= {bound:.12g}" for bound in high[column[duals[column] > _BINDING]][:1]]
        is_met = attempt.x[np.append(self.slacks, self.shifts)].max(initial=0) < TOLERANCE
        initial = list(compress(spec.stocks, binds[instance.equations[0]]))
        return Breach(limits, self.years, is_met, shifts, years, initial, bounds)


def _as_rule(problem: Problem, limit: Limit) -> Rule:
    """The `limit` as c ≤ 0 in every year. A stock's bound is put on next year's stock, so as to reach the final one."""
    rule = limit.rule
    if limit.kind == "stock bound":
        rule = replace(rule, left=problem.spec.stocks[rule.name].next)
    if rule.years != "end":
        rule = replace(rule, years=(0, None))
    return replace(rule, name=f"limit {limit.row}", left=rule.excess, sense="<=", right=0.0)
