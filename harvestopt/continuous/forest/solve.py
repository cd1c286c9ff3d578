"""The two questions that can be put to a forest, its steady state and its path, and the records of their answers."""

from collections.abc import Iterable, Iterator
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from harvestopt.continuous.forest.cuts import Rotation, Stretch
from harvestopt.continuous.forest.instant import WHOLE
from harvestopt.continuous.forest.records import long_run_value, rates_of, woods_of
from harvestopt.continuous.forest.rotation import ModelCache
from harvestopt.continuous.forest.schedule import YEARS, Planner
from harvestopt.continuous.forest.stands import Stand, check_problem, check_rounds, stands_of
from harvestopt.errors import InputError, SolveError
from harvestopt.io.output.entry import Entry
from harvestopt.model.expressions import text
from harvestopt.model.records import Problem, Spec
from harvestopt.notices import Notice
from harvestopt.numerics.compiled import Array
from harvestopt.paths.optimization.record import Alternative, SearchSummary, SolutionRecord

_ROUGHEST = 0.01
"""A plan is refused if a longer horizon moves a cut by more than this share of a rotation."""


def steady_state(cache: ModelCache, problem: Problem) -> SolutionRecord:
    """The Faustmann rotation of one even-aged forest, with the herd's income counted in its land value."""
    check_problem(problem)
    stocks = problem.spec.stocks
    woods = woods_of(problem.spec)
    herd = problem.spec.controls[woods.herd]
    stand = Stand(0, 1, {})
    (best, *others), starts = cache.rotations(problem, stand)
    entries = {
        "rotation": Entry("control", "years", doc="age at the cut"),
        "land_value": Entry("quantity", woods.unit, doc="worth of bare land, beyond a mature forest's hunting"),
        **{f"{name}_at_cut": Entry("stock", s.unit, doc=f"{s.doc or name} at the cut") for name, s in stocks.items()},
        f"{herd.name}_after_cut": Entry("stock", herd.unit, doc=f"{herd.doc or herd.name} just after the cut"),
    }
    price_entries = {
        woods.herd_price: Entry("price", of=herd.name),
        **{stock.price: Entry("price", of=f"{name} just after the cut") for name, stock in stocks.items()},
    }

    def series(names: Iterable[str], *numbers: float) -> dict[str, Array]:
        return dict(zip(names, np.vstack(numbers), strict=True))

    def values(rotation: Rotation) -> dict[str, Array]:
        stretch = rotation.stretch
        return series(entries, rotation.years, rotation.land_value, *stretch.stocks[-1], stretch.herd[0])

    return SolutionRecord(
        kind="steady",
        objective=best.land_value,
        values=values(best),
        prices=series(price_entries, long_run_value(problem, woods.herd_value), *best.stretch.prices[0]),
        entries={"objective": Entry("quantity", woods.unit, doc="the land value"), **entries, **price_entries},
        others=tuple(Alternative(other.land_value, values(other)) for other in others),
        **_common_fields(Planner(cache, problem, [stand]), starts, command="steady"),
    )


def path(cache: ModelCache, problem: Problem, rounds: object, stands: Iterable[Any] | str | None) -> SolutionRecord:
    """The first `rounds` of the best endless plan of cuts. `stands` are the user's, or None for the model file's."""
    check_problem(problem)
    planner = Planner(cache, problem, stands_of(problem, stands), check_rounds(rounds))
    woods = woods_of(problem.spec)
    first = planner.schedule.first
    # The solve counts the herd's income beyond that of a mature forest, and net of the interest on the herd.
    herd = long_run_value(problem, woods.herd_value * woods.herd_initial)
    value = first.value + herd + first.base_income / problem.delta
    asked = {"command": "path", "rounds": planner.rounds, "stands": list(map(asdict, planner.stands))}
    return SolutionRecord(
        kind="cuts",
        objective=value,
        present_value=value,
        cuts=planner.rounds_of_cuts,
        rotation=float(first.age(-1)) if planner.fixed else None,
        notices=tuple(_short_horizon(planner)),
        **_series(planner),
        **_common_fields(planner, planner.schedule.starts, **asked),
    )


def _short_horizon(planner: Planner) -> Iterator[Notice]:
    """Where the discounting is too weak to hide the end of the horizon, try a longer one. Refuse cuts that move far."""
    if not planner.has_short_tail:
        return
    moved = np.abs(np.subtract(replace(planner, farness=1.4).rounds_of_cuts, planner.rounds_of_cuts)).max()
    words = "At so low a discount rate, a longer horizon still moves a cut by {years:.2g} years."
    if moved > _ROUGHEST * planner.years.min():
        raise SolveError(words + " Raise the rate, or ask for the steady state.", years=moved)
    if moved > YEARS:
        yield Notice("short_horizon", words, years=moved)


def _series(planner: Planner) -> dict[str, Any]:
    """The values and the prices of a plan over time, with their entries. A stand's names end in its number."""
    spec = planner.problem.spec
    woods = woods_of(spec)
    herd = spec.controls[woods.herd]
    count = len(planner.stands)
    whole = Stretch.joined(planner.schedule.stretches)
    values = {"t": whole.t, herd.name: whole.herd}
    prices = {woods.herd_price: np.full(len(whole.t), long_run_value(planner.problem, woods.herd_value))}
    entries = {
        "t": Entry("quantity", "years", doc="time"),
        herd.name: Entry("stock", herd.unit, herd.label, herd.doc),
        woods.herd_price: Entry("price", of=herd.name),
    }
    for j, stock in enumerate(spec.stocks.values()):
        for k in range(count):
            name = f"{stock.name}_{k + 1}"
            price = f"{stock.price}_{k + 1}"
            column = k * len(spec.stocks) + j
            values[name] = whole.stocks[:, column]
            prices[price] = whole.prices[:, column]
            entries[name] = Entry("stock", stock.unit, doc=f"{stock.doc or stock.name}, stand {k + 1}")
            entries[price] = Entry("price", of=name)
    instant = planner.cache.instant(count)
    table = instant("quantities", planner.inputs, whole.stocks, whole.herd)
    for (name, k), numbers in zip(instant.quantities, table.T, strict=True):
        quantity = spec.quantities[name]
        doc = quantity.doc
        if k != WHOLE:
            name += f"_{k + 1}"
            doc += f", stand {k + 1}"
        if name in entries:
            raise InputError(
                f"{quantity.place}: The name {name} is taken by a result's own column. Rename {quantity.name}."
            )
        values[name] = numbers
        entries[name] = Entry("quantity", quantity.unit, doc=doc)
    return {"values": values, "prices": prices, "entries": entries}


def equations(spec: Spec) -> dict[str, Any]:
    """The equations of the forest `spec` as text, for a document's inputs."""
    return {
        "change": {name: text(rate) for name, rate in rates_of(spec).items()},
        "revenue": text(woods_of(spec).revenue),
        "quantities": {name: text(quantity.symbol.expr) for name, quantity in spec.quantities.items()},
    }


def _common_fields(planner: Planner, starts: int, **asked: Any) -> dict[str, Any]:
    """The fields that both records have. `asked` has the arguments of the call."""
    problem = planner.problem
    return {
        "model": problem.spec.name,
        "regime": problem.regime.name,
        "unit": woods_of(problem.spec).unit,
        "search": SearchSummary(method="multistart", starts=starts),
        "evidence": planner,
        "inputs": {
            **asked,
            "solver": planner.cache.settings.route,
            "parameters": problem.parameters_in(None),
            "discount_rate": problem.delta,
            **equations(problem.spec),
        },
    }
