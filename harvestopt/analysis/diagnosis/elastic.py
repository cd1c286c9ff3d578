"""The elastic problem: break the limits as little as possible.

Each limit becomes excess ≤ size·(slack + shift), with a slack for each year and one shift for all years.
It is compiled once. Bounds then choose which limits hold in which years, and what may give way.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
from pyomo.core import Param, Var, quicksum

from harvestopt.analysis.diagnosis.limits import Limit
from harvestopt.model.records import OWN_BLOCK, Problem, Rule, Years
from harvestopt.numerics.compiled import Array, Mask, call
from harvestopt.numerics.solvers.request import Attempt, Scales
from harvestopt.paths.formulation.concrete import Frame, formulate
from harvestopt.paths.optimization.instance import Instance
from harvestopt.paths.optimization.starts import path_starts, steady_starts
from harvestopt.paths.optimization.study import Study

TOLERANCE = 1e-7
"""A limit is met if it is broken by less than this share of its size."""
_PRESSED = 1e-5
"""The least dual that counts, where breaking a limit by its size costs 1."""


@dataclass(frozen=True, eq=False)
class Breach:
    """The least breaking of some limits that was found, and what stands in the way of less."""

    worst: float
    shifts: Array
    """For each limit, what had to be added to its right side."""
    years: dict[int, list[int]]
    """For each limit that takes part, by its row: the years in which it does."""
    initial: list[str]
    """The stocks whose initial size matters."""
    bounds: list[str]
    """The bounds that are no limits, and that the plan presses against."""

    @property
    def met(self) -> bool:
        return self.worst < TOLERANCE


class Elastic:
    def __init__(self, study: Study, limits: Sequence[Limit], years: int | None, final: int | None) -> None:
        """`study` holds the bare dynamics. No `years` means a steady state."""
        self.study, self.years, self.final, count = study, years, final, years or 1
        problem = replace(study.problem, rules=tuple(_as_rule(study.problem, limit) for limit in limits))
        model = formulate(Frame(problem, count, "free" if years else "cycle", final, () if years else study.totals))
        own, every, sides = model.component(OWN_BLOCK), range(len(limits)), range(2)
        own.size = Param(every, initialize=0.0, mutable=True)
        own.slack = Var(every, range(count), sides, bounds=(0, None))
        own.shift = Var(every, sides, bounds=(0, None))
        rows = []
        for i, rule in enumerate(problem.rules):
            component = model.component(rule.name)
            members = [] if component is None else list(component.values())
            for t, row in enumerate(members):
                room = own.slack[i, t, 0] - own.slack[i, t, 1] + own.shift[i, 0] - own.shift[i, 1]
                row.set_value(row.body - own.size[i] * room <= 0)
            rows += members + [None] * (count - len(members))
        model.objective.expr = -quicksum([*own.slack.values(), *own.shift.values()])
        self.instance = instance = Instance.of(model, study.settings)
        program = instance.program
        self.rows = program.index(rows).reshape(-1, count)
        self.slacks = program.index(own.slack.values()).reshape(-1, count, 2)
        self.shifts = program.index(own.shift.values()).reshape(-1, 2)

        year, sizes = study.transition, study.sizes
        trajectories = islice(path_starts(year, sizes, years), 0, 3, 2) if years else steady_starts(year, sizes, 6)
        self.starts = [instance.point(trajectory)[: program.n] for trajectory in trajectories]
        self.p = instance.p.copy()
        levels = instance.scales(sizes, self.starts[0], self.p).levels
        excess = np.nan_to_num(np.abs(call(program.values, self.starts[0], self.p)[1]), posinf=0)
        levels[program.n :] = np.maximum(levels[program.n :], excess / 100)
        self.sizes = np.array([np.median(levels[row[row >= 0]]) if row[0] >= 0 else 1.0 for row in self.rows])
        for row, size, at in zip(self.rows, self.sizes, program.index(own.size.values()), strict=True):
            if at >= 0:
                levels[row[row >= 0]] = self.p[at] = size
        self.scales = Scales(levels)

    def _active(self, limit: Limit) -> Mask:
        count, rule = self.rows.shape[1], limit.rule
        if rule.years == "end":
            return self.rows[limit.row] >= 0
        return np.array([rule.holds_in(t) for t in range(count)] if self.years else [rule.lasting])

    def least(self, limits: Sequence[Limit], loose: Collection[int] = ()) -> Breach | None:
        """The least total slack; or with `loose` rows, their least total shift. None if no start gives one."""
        program = self.instance.program
        low, high = call(program.bounds, self.p)
        high[self.slacks] = high[self.shifts] = 0
        high[self.rows[self.rows >= 0]] = np.inf
        for limit in limits:
            active, equal = self._active(limit), limit.rule.sense == "=="
            rows = self.rows[limit.row, active]
            high[rows] = limit.sign * limit.shift
            low[rows] = limit.shift if equal else -np.inf
            if not loose:
                high[self.slacks[limit.row, active, : 1 + equal]] = np.inf
            elif limit.row in loose and active.any():
                # An equality that has moved already goes on in the same direction.
                ways = [limit.shift >= 0, limit.shift <= 0] if equal else [True, False]
                high[self.shifts[limit.row, ways]] = np.inf
        best: tuple[float, Breach] | None = None
        for start in self.starts:
            patience = 50 if best else 300
            attempt = self.instance.ipopt.run(start, self.p, (low, high), self.scales, tol=1e-9, max_iter=patience)
            levels = np.concatenate([attempt.x, call(program.values, attempt.x, self.p)[1]])
            margin = TOLERANCE * self.scales.levels
            if not ((low - margin <= levels) & (levels <= high + margin)).all():
                continue
            breach, total = self._breach(attempt, limits, low, high), -program.objective(attempt.x, self.p)
            if breach.met:
                return breach
            if attempt.status == "optimal" and (best is None or total < best[0]):
                best = total, breach
        return best[1] if best else None

    def _breach(self, attempt: Attempt, limits: Sequence[Limit], low: Array, high: Array) -> Breach:
        instance, x, spec = self.instance, attempt.x, self.study.problem.spec
        pressure = attempt.duals * self.scales.levels
        pressed = np.abs(pressure) > _PRESSED
        shifts, years = np.zeros(len(self.rows)), {}
        for limit in limits:
            up, down = x[self.shifts[limit.row]]
            shifts[limit.row] = limit.sign * self.sizes[limit.row] * (up - down) * (abs(up - down) > TOLERANCE)
            dates = np.flatnonzero(self._active(limit) & pressed[self.rows[limit.row]])
            if len(dates):
                offset = (self.final or 0) if limit.rule.years == "end" else limit.kind == "stock bound"
                years[limit.row] = (dates + offset).tolist()
        bounds = []
        for name, column in zip(
            [*spec.stocks, *spec.controls], [*instance.stocks.T, *instance.controls.T], strict=True
        ):
            for sense, sign, bound in ((">=", -1, low), ("<=", 1, high)):
                reached = column[sign * pressure[column] > _PRESSED]
                bounds += [f"{name} {sense} {bound[at]:.12g}" for at in reached[:1]]
        initial = [name for name, row in zip(spec.stocks, instance.equations[0], strict=True) if pressed[row]]
        return Breach(
            float(max(x[self.slacks].max(initial=0), x[self.shifts].max(initial=0))),
            shifts,
            years,
            initial if self.years else [],
            bounds,
        )


def _as_rule(problem: Problem, limit: Limit) -> Rule:
    """A row for every year. A stock's bound is put on next year's stock, so that it reaches the final one."""
    rule = limit.rule
    if limit.kind == "stock bound":
        rule = replace(rule, left=problem.spec.stocks[rule.name].next)
    years: Years = "end" if rule.years == "end" else (0, None)
    return replace(rule, name=f"limit {limit.row}", left=rule.excess, sense="<=", right=0.0, years=years)
