"""What a sweep's columns mean, and what it was asked."""

from typing import Any

from harvestopt.modeling.expressions import text
from harvestopt.modeling.records import Expr, Problem
from harvestopt.optimization import summary
from harvestopt.optimization.record import Entry
from harvestopt.sweeps.records import Sweeper, SweepRequest


class YearlyColumns:
    """What the sweepers of a yearly model say of their columns."""

    kind: str
    legend = "A pattern lists the controls above their lower bound; * marks the upper bound."

    def entries(self, problem: Problem) -> dict[str, Entry]:
        priced: list[Any] = [*problem.spec.stocks.values(), *problem.spec.rules.values()]
        known = summary.entries(problem, {record.price: record.name for record in priced})
        unit = summary.gain_unit(problem)
        return known | {"objective": Entry("quantity", unit if self.kind == "steady" else unit.removesuffix("/year"))}

    def inputs(self, problem: Problem) -> dict[str, Any]:
        initial = {name: _stated(stock.initial) for name, stock in problem.spec.stocks.items()}
        return summary.inputs(problem) | {"initial": initial}


def entries_of(request: SweepRequest, problem: Problem, sweeper: Sweeper) -> dict[str, Entry]:
    """For the varied parameters, the objective, and each column that the model declares."""
    varied = {name: request.spec.parameters[name] for name in request.design.names}
    found = {name: Entry("parameter", p.unit, p.label, p.doc) for name, p in varied.items()}
    known = sweeper.entries(problem)
    return found | {name: known[name] for name in sweeper.columns if name in known}


def inputs_of(request: SweepRequest, problem: Problem, sweeper: Sweeper) -> dict[str, Any]:
    """Formulas stay formulas, since their numbers may change from point to point."""
    spec = request.spec
    found = {**request.options, "solver": request.settings.route, "solver_options": dict(request.settings.options)}
    found |= sweeper.inputs(problem)
    parameters = {name: _stated(p.value) for name, p in spec.parameters.items() if name not in request.design.names}
    return found | {"parameters": parameters, "discount_rate": _stated(spec.discount)}


def _stated(value: Expr) -> Any:
    return value if isinstance(value, float | int | tuple) else text(value)
