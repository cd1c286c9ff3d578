"""A forest's result against the conditions of the maximum principle, and against finer and longer solves.

With the prices λ of the stands' stocks, H is the herd's income plus Σ λ·(the stock's rate of change).
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.interpolate import make_interp_spline

from harvestopt.analysis.checks.analytic import Pair
from harvestopt.analysis.checks.findings import Finding, SolutionChecks
from harvestopt.continuous import solve as forest
from harvestopt.continuous.cutting import Cutting, Stretch
from harvestopt.continuous.instant import Instant
from harvestopt.continuous.records import woods_of
from harvestopt.continuous.rotation import refined
from harvestopt.continuous.schedule import Planner
from harvestopt.continuous.solve import RotationEvidence, ScheduleEvidence
from harvestopt.io.output.entry import Entry
from harvestopt.model.records import Problem
from harvestopt.numerics.compiled import Array
from harvestopt.paths.optimization.record import Series, SolutionRecord

TOLERANCE = 1e-3
"""Relative. The conditions are those of continuous time, and the solution is on a mesh."""
YEARS = 5e-3
Residual = tuple[float, str, float | None]


@dataclass(frozen=True)
class Event:
    """A moment at which some stands are cut."""

    before: Stretch
    after: Stretch
    stands: Sequence[int]
    free: bool


@dataclass(frozen=True)
class MaximumPrinciple:
    problem: Problem
    instant: Instant
    inputs: Array
    count: int

    def at(self, what: str, stretch: Stretch) -> Array:
        stocks, prices = (part.reshape(len(stretch.t), -1) for part in (stretch.stocks, stretch.prices))
        return self.instant(what, self.inputs, stocks, stretch.herd, prices)

    def names(self, field: str) -> list[str]:
        stocks = self.problem.spec.stocks.values()
        return [f"{getattr(s, field)}{f'_{k + 1}' * (self.count > 1)}" for k in range(self.count) for s in stocks]

    def slopes(self, stretch: Stretch) -> Array:
        """By time, term of H, and stock; the herd comes last."""
        return self.at("slopes", stretch).reshape(len(stretch.t), self.instant.size + 1, -1)

    def motion(self, stretch: Stretch) -> Residual:
        return _integrated(stretch.t, stretch.stocks, self.at("rates", stretch), self.names("name"))

    def price_rates(self, stretch: Stretch) -> Array:
        """dλ/dt = δλ − ∂H/∂x."""
        prices = stretch.prices.reshape(len(stretch.t), -1)
        return self.problem.delta * prices - self.slopes(stretch).sum(axis=1)[:, :-1]

    def costates(self, stretch: Stretch) -> Residual:
        return _integrated(stretch.t, stretch.prices, self.price_rates(stretch), self.names("price"))

    def herd(self, stretch: Stretch, price: Array) -> Residual:
        """∂H/∂m = 0, where the income is that of animals at the reported price."""
        woods, terms = woods_of(self.problem.spec), self.slopes(stretch)[:, :, -1]
        value = forest.number(self.problem, woods.herd_value)
        gaps = np.abs(terms.sum(axis=1)) / (np.abs(terms).sum(axis=1) + self.problem.delta * abs(value))
        gaps += np.abs(price / value - 1).max()
        return float(gaps.max()), woods.herd, stretch.t[gaps.argmax()]

    def jump(self, event: Event, prices: bool) -> Residual:
        """A cut stand is planted, and its stocks were worth what they add to the revenue. The others go on."""
        cut = np.repeat(np.isin(np.arange(self.count), event.stands), len(self.problem.spec.stocks))
        before, after = ((s.prices if prices else s.stocks).reshape(len(s.t), -1) for s in (event.before, event.after))
        if prices:
            slopes = self.at("revenue_slopes", event.before)[-1].reshape(self.count, -1)[list(event.stands)].sum(axis=0)
            gaps = before[-1] - slopes - np.where(cut, 0, after[0])
        else:
            gaps = after[0] - np.where(cut, self.at("planted", event.before)[-1], before[-1])
        size = np.maximum(np.abs(before).max(axis=0), np.abs(after).max(axis=0))
        gaps = np.abs(gaps) / (size + 1e-300)
        return float(gaps.max()), self.names("price" if prices else "name")[gaps.argmax()], event.before.t[-1]

    def delay(self, event: Event) -> Array:
        """The gain from putting a cut off by a year, H(before) − H(after) − δ·revenue, and the size of its terms."""
        revenue = self.at("revenue", event.before)[-1, list(event.stands)].sum()
        before, after = self.at("terms", event.before)[-1], self.at("terms", event.after)[0]
        interest = self.problem.delta * revenue
        return np.array([before.sum() - after.sum() - interest, np.abs(before - after).sum() + abs(interest)])


def _integrated(t: Array, levels: Array, rates: Array, names: Sequence[str]) -> Residual:
    """A spline of the rates is integrated, so that the test owes nothing to the collocation."""
    levels = levels.reshape(len(t), -1)
    gaps = levels - levels[0] - make_interp_spline(t, rates, k=3).antiderivative()(t)
    gaps = np.abs(gaps) / (np.abs(levels).max(axis=0) + 1e-300)
    row, column = np.unravel_index(gaps.argmax(), gaps.shape)
    return float(gaps.max()), names[column], float(t[row])


def _finding(check: str, residuals: Sequence[Residual], tolerance: float = TOLERANCE) -> Finding:
    if not residuals:
        return Finding(check)
    residual, name, t = max((float(np.nan_to_num(r, nan=np.inf)), name, t or 0) for r, name, t in residuals)
    return Finding(check, residual, tolerance, name, round(float(t), 2))


def _findings(
    rules: MaximumPrinciple, stretches: Sequence[Stretch], events: Sequence[Event], price: Array
) -> list[Finding]:
    return [
        _finding("Feasible", [*map(rules.motion, stretches), *(rules.jump(event, False) for event in events)]),
        _finding("The herd", [rules.herd(stretch, price) for stretch in stretches]),
        _finding("Costate equations", [*map(rules.costates, stretches)]),
        _finding("Before a cut", [rules.jump(event, True) for event in events]),
    ]


def _timing(rules: MaximumPrinciple, events: Sequence[Event]) -> Finding:
    delays = [(rules.delay(event), event) for event in events if event.free]
    return _finding("When to cut", [(abs(gain) / size, "cut", e.before.t[-1]) for (gain, size), e in delays])


def check_forest(result: SolutionRecord) -> SolutionChecks:
    evidence = result.evidence
    if isinstance(evidence, RotationEvidence):
        return SolutionChecks(result.model, result.regime, "steady", tuple(_steady(result, evidence)))
    return SolutionChecks(result.model, result.regime, "path", tuple(_path(result, evidence)))


def _along_rotation(evidence: RotationEvidence) -> tuple[MaximumPrinciple, Sequence[Stretch]]:
    cutting = evidence.rotation.cutting
    return MaximumPrinciple(evidence.problem, evidence.cache.instant(1), cutting.task.inputs, 1), cutting.stretches


def _along_plan(result: SolutionRecord, evidence: ScheduleEvidence) -> tuple[MaximumPrinciple, Sequence[Stretch]]:
    """The reported series, split at the cuts. The last stretch is the one moment after the last cut."""
    problem, count = evidence.problem, len(evidence.planner.stands)
    rules = MaximumPrinciple(problem, evidence.planner.cache.instant(count), evidence.schedule.first.task.inputs, count)

    def columns(series: Series, field: str) -> Array:
        stocks = problem.spec.stocks.values()
        by_stand = [[series[f"{getattr(stock, field)}_{k + 1}"] for stock in stocks] for k in range(count)]
        return np.array(by_stand).transpose(2, 0, 1)

    t, herd = result.values["t"], result.values[woods_of(problem.spec).herd]
    whole = (t, columns(result.values, "name"), herd, columns(result.prices, "price"))
    cuts = np.flatnonzero(np.diff(t) == 0) + 1
    return rules, [Stretch(*parts) for parts in zip(*(np.split(each, cuts) for each in whole), strict=True)]


def _steady(result: SolutionRecord, evidence: RotationEvidence) -> list[Finding]:
    cache, problem, best = evidence.cache, evidence.problem, evidence.rotation
    rules, (stretch,) = _along_rotation(evidence)
    years, prices = result.values["rotation"][0], stretch.prices.copy()
    prices[0, 0] = [result.prices[stock.price][0] for stock in problem.spec.stocks.values()]
    stretch = replace(stretch, t=stretch.t * years / best.years, prices=prices)
    events = [Event(stretch, stretch, [0], True)]
    mesh = _finding("The mesh (years)", [(abs(refined(cache, best).years - years), "rotation", years)], YEARS)
    price = result.prices[woods_of(problem.spec).herd_price]
    return [*_findings(rules, [stretch], events, price), _timing(rules, events), mesh]


def _path(result: SolutionRecord, evidence: ScheduleEvidence) -> list[Finding]:
    planner, schedule, woods = evidence.planner, evidence.schedule, woods_of(evidence.problem.spec)
    rules, stretches = _along_plan(result, evidence)
    reported = {(k, r): time for r, times in enumerate(result.cuts) for k, time in enumerate(times)}
    cuts, seen = [], defaultdict[int, int](int)
    for cut in schedule.cuts:
        cuts.append((cut.time if cut.prescribed else reported.get((cut.stand, seen[cut.stand]), cut.time), cut))
        seen[cut.stand] += not cut.prescribed
    events = []
    for before, after in pairwise(stretches):
        now = [cut for time, cut in cuts if abs(time - after.t[0]) < 1e-6]
        events.append(Event(before, after, [cut.stand for cut in now], not any(cut.prescribed for cut in now)))
    timing = _common_timing(rules, schedule.first) if planner.fixed else _timing(rules, events)
    return [
        *_findings(rules, stretches[:-1], events, result.prices[woods.herd_price]),
        timing,
        _again("The mesh (years)", result, replace(planner, fineness=2)),
        _again("The horizon (years)", result, replace(planner, farness=1.4)),
    ]


def _common_timing(rules: MaximumPrinciple, found: Cutting) -> Finding:
    """A longer rotation puts off each cut of round r by r years. The discounted gains from that add up to 0."""
    starts, total, rounds = np.flatnonzero(~found.closed), np.zeros(2), np.zeros(rules.count)
    for first, following in pairwise(starts):
        stands = found.task.order[first:following]
        if not found.task.prescribed[first]:
            rounds[stands] += 1
            event = Event(found.stretches[first], found.stretches[following], stands.tolist(), True)
            if not found.task.land_value[first:following].any():
                total += rounds[stands[0]] * np.exp(-rules.problem.delta * found.times[first]) * rules.delay(event)
    return _finding("When to cut", [(abs(total[0]) / total[1], "rotation", found.ages[-1])])


def _again(check: str, result: SolutionRecord, planner: Planner) -> Finding:
    times = np.ravel(result.cuts)
    moved = np.abs(np.ravel(forest.planned(planner).cuts) - times)
    return _finding(check, [(moved.max(), "cut", times[moved.argmax()])], YEARS)


def forest_pairs(result: SolutionRecord) -> list[Pair]:
    """The costate equations, integrated back from each cut. A steady state gives one rotation."""
    evidence = result.evidence
    stocks = evidence.problem.spec.stocks
    if isinstance(evidence, RotationEvidence):
        rules, stretches = _along_rotation(evidence)
        entries = {stock.price: Entry("price", of=f"{name}, over one rotation") for name, stock in stocks.items()}
    else:
        rules, (*stretches, _) = _along_plan(result, evidence)
        names = [f"{stock.price}_{k + 1}" for k in range(rules.count) for stock in stocks.values()]
        entries = {name: result.entries[name] for name in names}
    duals, implied = [stretch.prices.reshape(len(stretch.t), -1) for stretch in stretches], []
    for stretch, dual in zip(stretches, duals, strict=True):
        change = make_interp_spline(stretch.t, rules.price_rates(stretch), k=3).antiderivative()(stretch.t)
        implied.append(dual[-1] + change - change[-1])
    t, axis = np.concatenate([stretch.t for stretch in stretches]), "time (years)"
    return [
        Pair(name, entry, result.regime, "path", t, dual, np.column_stack([dual, dual]), {"derived": value}, axis)
        for (name, entry), dual, value in zip(entries.items(), np.vstack(duals).T, np.vstack(implied).T, strict=True)
    ]
