"""The questions that can be put to a forest, and their results."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from harvestopt.continuous.cutting import Stretch
from harvestopt.continuous.instant import WHOLE
from harvestopt.continuous.records import woods_of
from harvestopt.continuous.rotation import ModelCache, Rotation, best_rotation
from harvestopt.continuous.schedule import Planner, Schedule
from harvestopt.continuous.stands import Stand, check_problem, check_rounds, stands_of
from harvestopt.errors import InputError
from harvestopt.io.output.entry import Entry
from harvestopt.model.expressions import evaluate, text
from harvestopt.model.records import Problem, Spec
from harvestopt.notices import Notice
from harvestopt.numerics.compiled import Array
from harvestopt.paths.optimization.record import Alternative, SearchSummary, SolutionRecord


@dataclass(frozen=True, eq=False)
class RotationEvidence:
    """What a forest's steady state was made from."""

    cache: ModelCache
    problem: Problem
    rotation: Rotation


@dataclass(frozen=True, eq=False)
class ScheduleEvidence:
    """What a forest's plan was made from."""

    planner: Planner
    problem: Problem
    schedule: Schedule


def steady_state(cache: ModelCache, problem: Problem) -> SolutionRecord:
    """The Faustmann rotation of one even-aged forest, with the herd's income counted in its land value."""
    check_problem(problem)
    spec, woods = problem.spec, woods_of(problem.spec)
    best, herd = best_rotation(cache, problem, Stand(0, 1)), spec.controls[woods.herd]
    entries = {
        "objective": Entry("quantity", woods.unit, doc="the land value"),
        "rotation": Entry("control", "years", doc="age at the cut"),
        "land_value": Entry("quantity", woods.unit, doc="worth of bare land, beyond a mature forest's hunting"),
        **{f"{n}_at_cut": Entry("stock", s.unit, doc=f"{s.doc or n} at the cut") for n, s in spec.stocks.items()},
        f"{herd.name}_after_cut": Entry("stock", herd.unit, doc=f"{herd.doc or herd.name} just after the cut"),
        woods.herd_price: Entry("price", of=herd.name),
        **{s.price: Entry("price", of=f"{name} just after the cut") for name, s in spec.stocks.items()},
    }

    def values(rotation: Rotation) -> dict[str, Array]:
        (stretch,) = rotation.cutting.stretches
        numbers = [rotation.years, rotation.land_value, *stretch.stocks[-1, 0], stretch.herd[0]]
        return dict(zip(list(entries)[1:], np.array(numbers)[:, None], strict=False))

    prices = dict(zip((s.price for s in spec.stocks.values()), best.cutting.stretches[0].prices[0].T, strict=True))
    return SolutionRecord(
        kind="steady",
        objective=best.land_value,
        values=values(best),
        prices={woods.herd_price: np.array([number(problem, woods.herd_value)]), **prices},
        entries=entries,
        others=tuple(Alternative(other.land_value, values(other)) for other in best.others),
        search=SearchSummary(method="multistart", starts=best.starts),
        evidence=RotationEvidence(cache, problem, best),
        **_about(cache, problem, command="steady"),
    )


def path(cache: ModelCache, problem: Problem, rounds: object, stands: Iterable[Any] | str | None) -> SolutionRecord:
    check_problem(problem)
    return planned(Planner(cache, problem, stands_of(problem, stands), check_rounds(rounds)))


def planned(planner: Planner) -> SolutionRecord:
    schedule, problem = planner.schedule(), planner.problem
    woods, count = woods_of(problem.spec), len(planner.stands)
    times = [[cut.time for cut in schedule.cuts if cut.stand == k and not cut.prescribed] for k in range(count)]
    herd = number(problem, woods.herd_value * woods.herd_initial)
    value = schedule.first.value + herd + planner.base_income / problem.delta
    doubt = "At so low a discount rate the end of the horizon still moves the times. `check` shows how far."
    stands = [{**asdict(stand), "site": dict(stand.site)} for stand in planner.stands]
    return SolutionRecord(
        kind="cuts",
        objective=value,
        present_value=value,
        cuts=tuple(tuple(float(own[r]) for own in times) for r in range(planner.rounds)),
        rotation=float(schedule.first.ages[-1]) if planner.fixed else None,
        search=SearchSummary(method="multistart", starts=schedule.starts),
        notices=(Notice("short_horizon", doubt),) * planner.is_near_sighted,
        evidence=ScheduleEvidence(planner, problem, schedule),
        **_series(planner, schedule),
        **_about(planner.cache, problem, command="path", rounds=planner.rounds, stands=stands),
    )


def _series(planner: Planner, schedule: Schedule) -> dict[str, Any]:
    """The time of a cut comes twice: just before it, and just after."""
    spec, woods, count = planner.problem.spec, woods_of(planner.problem.spec), len(planner.stands)
    last = Stretch(*(part[:1] for part in vars(schedule.after).values()))
    stretches, now = [], 0.0
    for time, stretch in [*((cut.time, cut.before) for cut in schedule.cuts), (schedule.cuts[-1].time, last)]:
        if stretch:
            stretches.append(replace(stretch, t=np.concatenate([[now], stretch.t[1:-1], [time]])[: len(stretch.t)]))
            now = time
    trajectory = Stretch(*map(np.concatenate, zip(*(vars(each).values() for each in stretches), strict=True)))
    herd = spec.controls[woods.herd]
    values = {"t": trajectory.t, herd.name: trajectory.herd}
    prices = {woods.herd_price: np.full(len(trajectory.t), number(planner.problem, woods.herd_value))}
    entries = {
        "t": Entry("quantity", "years", doc="time"),
        herd.name: Entry("stock", herd.unit, herd.label, herd.doc),
        woods.herd_price: Entry("price", of=herd.name),
    }
    for j, stock in enumerate(spec.stocks.values()):
        for k in range(count):
            name, price = f"{stock.name}_{k + 1}", f"{stock.price}_{k + 1}"
            values[name], prices[price] = trajectory.stocks[:, k, j], trajectory.prices[:, k, j]
            entries[name] = Entry("stock", stock.unit, doc=f"{stock.doc or stock.name}, stand {k + 1}")
            entries[price] = Entry("price", of=name)
    instant = planner.cache.instant(count)
    table = instant(
        "quantities", schedule.first.task.inputs, trajectory.stocks.reshape(len(trajectory.t), -1), trajectory.herd
    )
    for (name, k), column in zip(instant.quantities, table.T, strict=True):
        record, shown = spec.quantities[name], name if k == WHOLE else f"{name}_{k + 1}"
        if shown in entries:
            raise InputError(f"{record.place}: The name {shown} is taken by a result's own column. Rename {name}.")
        values[shown] = column
        entries[shown] = Entry("quantity", record.unit, doc=record.doc + ("" if k == WHOLE else f", stand {k + 1}"))
    return {"values": values, "prices": prices, "entries": entries}


def number(problem: Problem, expr: Any) -> float:
    return evaluate(expr, problem.parameters_in(None))


def equations(spec: Spec) -> dict[str, Any]:
    """The equations as text, for a document's inputs."""
    woods = woods_of(spec)
    return {
        "change": {name: text(stock.next) for name, stock in spec.stocks.items()} | {woods.herd: text(woods.growth)},
        "revenue": text(woods.revenue),
        "quantities": {name: text(quantity.symbol.expr) for name, quantity in spec.quantities.items()},
    }


def _about(cache: ModelCache, problem: Problem, **call: Any) -> dict[str, Any]:
    spec, woods = problem.spec, woods_of(problem.spec)
    inputs = {
        **call,
        "solver": cache.settings.route,
        "parameters": problem.parameters_in(None),
        "discount_rate": problem.delta,
        **equations(spec),
    }
    return {"model": spec.name, "regime": problem.regime.name, "unit": woods.unit, "inputs": inputs}
