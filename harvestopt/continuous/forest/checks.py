"""Test a forest's result against the conditions of Pontryagin's maximum principle, and against finer solves.

With the shadow prices λ of the stands' stocks x, the Hamiltonian in current value is H = the herd's income + λ·dx/dt.

- Between cuts, ∂H/∂herd = 0 and dλ/dt = δλ − ∂H/∂x.
- Just before a cut, that stand's prices are the derivatives of its revenue. The other stands' prices do not jump.
- If the time of a cut is free, H(before) − H(after) = δ·revenue.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.interpolate import make_interp_spline

from harvestopt.analysis.checks.analytic import Pair
from harvestopt.analysis.checks.findings import Finding, SolutionChecks
from harvestopt.continuous.forest.cuts import Stretch
from harvestopt.continuous.forest.records import long_run_value, woods_of
from harvestopt.continuous.forest.rotation import refined
from harvestopt.continuous.forest.schedule import YEARS, Planner
from harvestopt.io.output.entry import Entry
from harvestopt.numerics.compiled import Array
from harvestopt.paths.optimization.record import SolutionRecord

TOLERANCE = 1e-3
"""The relative tolerance. The conditions are those of continuous time, and the solution is on a mesh."""
Gap = tuple[float, str, float]
"""By how much a condition fails, with the name and the time at which it does."""


@dataclass(frozen=True)
class CutEvent:
    """A moment at which some `stands` are cut, between two stretches of the trajectory."""

    before: Stretch
    after: Stretch
    stands: list[int]


class MaximumPrinciple:
    """The optimality conditions of the problem that a `planner` solved. Each method gives the worst relative gap."""

    def __init__(self, planner: Planner) -> None:
        self.planner = planner
        self.spec = planner.problem.spec
        self.delta = planner.problem.delta
        self.count = len(planner.stands)

    def at(self, what: str, stretch: Stretch) -> Array:
        """One of the functions of `Instant`, at each time of a `stretch`."""
        return self.planner.cache.instant(self.count)(what, self.planner.inputs, *stretch[1:])

    def names(self, field: str) -> list[str]:
        """The names under which a plan reports the stands' stocks (`field` "name") or their prices ("price")."""
        return [f"{getattr(stock, field)}_{k + 1}" for k in range(self.count) for stock in self.spec.stocks.values()]

    def _worst(self, gaps: Array, levels: Array, field: str, t: Array) -> Gap:
        """The largest of some `gaps` by time and stock, each relative to the largest of that stock's `levels`."""
        gaps = np.abs(gaps) / (np.abs(levels).max(axis=0) + 1e-300)
        row, column = np.unravel_index(gaps.argmax(), gaps.shape)
        name = self.names(field)[column]
        if self.count == 1:
            name = name.removesuffix("_1")
        return gaps.max(), name, float(t[row])

    def _slopes(self, stretch: Stretch) -> Array:
        """The derivatives of H by time, term and stock. The herd comes after the stocks."""
        return self.at("slopes", stretch).reshape(len(stretch.t), stretch.stocks.shape[1] + 1, -1)

    def price_changes(self, stretch: Stretch) -> Array:
        """The change in the prices since the start of a `stretch`, by the costate equations."""
        return _integral(stretch.t, self.delta * stretch.prices - self._slopes(stretch).sum(axis=1)[:, :-1])

    def motion(self, stretch: Stretch) -> Gap:
        """The stocks follow their equations."""
        t, stocks, *_ = stretch
        return self._worst(stocks - stocks[0] - _integral(t, self.at("rates", stretch)), stocks, "name", t)

    def costates(self, stretch: Stretch) -> Gap:
        """The prices follow the costate equations."""
        t, *_, prices = stretch
        return self._worst(prices - prices[0] - self.price_changes(stretch), prices, "price", t)

    def herd(self, stretch: Stretch, price: Array) -> Gap:
        """The herd maximises H, and its reported `price` is what an animal is worth when it is shot."""
        woods = woods_of(self.spec)
        value = long_run_value(self.planner.problem, woods.herd_value)
        terms = self._slopes(stretch)[..., -1]
        gaps = np.abs(terms.sum(axis=1)) / (np.abs(terms).sum(axis=1) + self.delta * abs(value))
        return gaps.max() + np.abs(price / value - 1).max(), woods.herd, stretch.t[gaps.argmax()]

    def jumps(self, event: CutEvent) -> tuple[Gap, Gap]:
        """The stocks and the prices at a cut.

        A stand that is cut is planted, and its stocks were worth what they add to the revenue. The others go on.
        """
        before = event.before
        after = event.after
        is_cut = np.repeat(np.isin(range(self.count), event.stands), len(self.spec.stocks))
        stocks = after.stocks[:1] - np.where(is_cut, self.at("planted", before)[-1], before.stocks[-1])
        slopes = self.at("revenue_slopes", before)[-1].reshape(self.count, -1)[event.stands].sum(axis=0)
        prices = before.prices[-1:] - slopes - np.where(is_cut, 0, after.prices[0])
        return (
            self._worst(stocks, np.vstack([before.stocks, after.stocks]), "name", before.t[-1:]),
            self._worst(prices, np.vstack([before.prices, after.prices]), "price", before.t[-1:]),
        )

    def delay(self, event: CutEvent) -> Array:
        """The gain from putting a cut off by a year, H(before) − H(after) − δ·revenue, and the size of its terms."""
        interest = self.delta * self.at("revenue", event.before)[-1, event.stands].sum()
        change = self.at("terms", event.before)[-1] - self.at("terms", event.after)[0]
        return np.array([change.sum() - interest, np.abs(change).sum() + abs(interest)])

    def timing(self, event: CutEvent) -> Gap:
        """Nothing is gained by moving a free cut."""
        gain, size = self.delay(event)
        return abs(gain) / size, "cut", event.before.t[-1]

    def common_timing(self) -> Gap:
        """Nothing is gained by changing the one rotation of all stands.

        A year more puts off each cut of round r by r years, and the discounted gains from that add up to 0.
        """
        found = self.planner.schedule.first
        total = np.zeros(2)
        rounds = np.zeros(self.count)
        for first, following in pairwise(np.flatnonzero(~found.joint).tolist()):
            if found.prescribed[first]:
                continue
            stands = found.order[first:following].tolist()
            rounds[stands] += 1
            if not any(map(found.is_last, range(first, following))):
                event = CutEvent(found.stretches[first], found.stretches[following], stands)
                total += rounds[stands[0]] * np.exp(-self.delta * found.times[first]) * self.delay(event)
        return abs(total[0]) / total[1], "rotation", found.age(-1)

    def findings(
        self, result: SolutionRecord, stretches: Sequence[Stretch], events: Sequence[CutEvent]
    ) -> list[Finding]:
        """The findings on a `result` along its `stretches` and at its `events`, but for the times of the cuts."""
        price = result.prices[woods_of(self.spec).herd_price]
        jumps = list(map(self.jumps, events))
        return [
            _finding("Feasible", [*map(self.motion, stretches), *(stocks for stocks, _ in jumps)]),
            _finding("The herd", [self.herd(stretch, price) for stretch in stretches]),
            _finding("Costate equations", list(map(self.costates, stretches))),
            _finding("Before a cut", [prices for _, prices in jumps]),
        ]

    def reported(self, result: SolutionRecord) -> list[Stretch]:
        """The series of a plan's `result`, split at the cuts. The last stretch is the moment after the last cut."""
        t = result.values["t"]
        stocks = np.column_stack([result.values[name] for name in self.names("name")])
        prices = np.column_stack([result.prices[name] for name in self.names("price")])
        whole = Stretch(t, stocks, result.values[woods_of(self.spec).herd], prices)
        return whole.split(np.flatnonzero(np.diff(t) == 0) + 1)


def _integral(t: Array, rates: Array) -> Array:
    """The integral of some `rates` from the first time on. It uses a spline, and so owes nothing to the collocation."""
    return make_interp_spline(t, rates).antiderivative()(t)


def _finding(check: str, gaps: Sequence[Gap], tolerance: float = TOLERANCE) -> Finding:
    """The finding of a `check`, from the worst of its `gaps`. With none, the check does not apply."""
    if not gaps:
        return Finding(check)
    gap, name, t = max((np.nan_to_num(gap, nan=np.inf), name, t) for gap, name, t in gaps)
    return Finding(check, float(gap), tolerance, name, round(float(t), 2))


def check_forest(result: SolutionRecord) -> SolutionChecks:
    """The findings on a forest's steady state or plan."""
    rules = MaximumPrinciple(result.evidence)
    if result.kind == "steady":
        return SolutionChecks(result.model, result.regime, "steady", tuple(_steady_findings(result, rules)))
    return SolutionChecks(result.model, result.regime, "path", tuple(_plan_findings(result, rules)))


def _steady_findings(result: SolutionRecord, rules: MaximumPrinciple) -> Iterable[Finding]:
    """The solved trajectory is given the reported rotation and first prices, so that those are what is tested."""
    (best,) = rules.planner.sites
    (years,) = result.values["rotation"]
    t, stocks, herd, prices = best.stretch
    first = np.hstack([result.prices[stock.price] for stock in rules.spec.stocks.values()])
    stretch = Stretch(t * years / best.years, stocks, herd, np.vstack([first, prices[1:]]))
    event = CutEvent(stretch, stretch, [0])
    yield from rules.findings(result, [stretch], [event])
    yield _finding("When to cut", [rules.timing(event)])
    moved = abs(refined(rules.planner.cache, best).years - years)
    yield _finding("The mesh (years)", [(moved, "rotation", years)], YEARS)


def _plan_findings(result: SolutionRecord, rules: MaximumPrinciple) -> Iterable[Finding]:
    """The plan's cuts are given the reported times, where they have any, so that those are what is tested."""
    planner = rules.planner
    by_stand = np.transpose(result.cuts).tolist()
    cuts = []
    for cut in planner.schedule.cuts:
        if not cut.prescribed and by_stand[cut.stand]:
            cut = replace(cut, time=by_stand[cut.stand].pop(0))
        cuts.append(cut)
    stretches = rules.reported(result)
    events = []
    timing = []
    for before, after in pairwise(stretches):
        now = [cut for cut in cuts if abs(cut.time - after.t[0]) < 1e-6]
        events.append(CutEvent(before, after, [cut.stand for cut in now]))
        if not any(cut.prescribed for cut in now):
            timing.append(rules.timing(events[-1]))
    if planner.fixed:
        timing = [rules.common_timing()]
    yield from rules.findings(result, stretches[:-1], events)
    yield _finding("When to cut", timing)
    times = np.ravel(result.cuts)
    stricter = {"The mesh (years)": replace(planner, fineness=2), "The horizon (years)": replace(planner, farness=1.4)}
    for check, other in stricter.items():
        moved = np.abs(np.ravel(other.rounds_of_cuts) - times)
        yield _finding(check, [(moved.max(), "cut", times[moved.argmax()])], YEARS)


def forest_pairs(result: SolutionRecord) -> list[Pair]:
    """Each price of a `result`, beside the costate equations integrated back from each cut.

    A steady state gives one rotation.
    """
    rules = MaximumPrinciple(result.evidence)
    if result.kind == "steady":
        stretches = [rules.planner.sites[0].stretch]
        entries = {s.price: Entry("price", of=f"{name}, over one rotation") for name, s in rules.spec.stocks.items()}
    else:
        stretches = rules.reported(result)[:-1]
        entries = {name: result.entries[name] for name in rules.names("price")}
    implied = []
    for stretch in stretches:
        change = rules.price_changes(stretch)
        implied.append(stretch.prices[-1] + change - change[-1])
    t, *_, duals = Stretch.joined(stretches)
    return [
        Pair(
            name,
            entry,
            result.regime,
            "path",
            t,
            dual,
            np.column_stack([dual, dual]),
            {"derived": value},
            "time (years)",
        )
        for (name, entry), dual, value in zip(entries.items(), duals.T, np.vstack(implied).T, strict=True)
    ]
