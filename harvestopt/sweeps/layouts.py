"""What a sweep's columns mean, and what it was asked."""

from collections.abc import Sequence
from typing import Any

from harvestopt.modeling.expressions import text
from harvestopt.modeling.records import Expr, Problem
from harvestopt.optimization import summary
from harvestopt.optimization.record import Entry
from harvestopt.sweeps.records import SweepRequest


def entries_of(request: SweepRequest, problem: Problem, columns: Sequence[str]) -> dict[str, Entry]:
    """For the varied parameters, the objective, and each column that the model declares."""
    spec = request.spec
    varied = {name: spec.parameters[name] for name in request.design.names}
    found = {name: Entry("parameter", p.unit, p.label, p.doc) for name, p in varied.items()}
    if spec.woods:
        return found | {"objective": Entry("quantity", spec.woods.unit)}
    priced: list[Any] = [*spec.stocks.values(), *spec.rules.values()]
    known = summary.entries(problem, {record.price: record.name for record in priced})
    unit = summary.gain_unit(problem)
    known["objective"] = Entry("quantity", unit.removesuffix("/year") if request.options else unit)
    return found | {name: known[name] for name in columns if name in known}


def inputs_of(request: SweepRequest, problem: Problem) -> dict[str, Any]:
    """Formulas stay formulas, since their numbers may change from point to point."""
    spec, woods = request.spec, request.spec.woods
    found = {**request.options, "solver": request.settings.route, "solver_options": dict(request.settings.options)}
    if woods:
        found |= {
            "change": {name: text(stock.next) for name, stock in spec.stocks.items()}
            | {woods.herd: text(woods.growth)},
            "revenue": text(woods.revenue),
            "quantities": {name: text(quantity.symbol.expr) for name, quantity in spec.quantities.items()},
        }
    else:
        found |= summary.inputs(problem) | {"initial": {name: _stated(s.initial) for name, s in spec.stocks.items()}}
    parameters = {name: _stated(p.value) for name, p in spec.parameters.items() if name not in request.design.names}
    return found | {"parameters": parameters, "discount_rate": _stated(spec.discount)}


def _stated(value: Expr) -> Any:
    return value if isinstance(value, float | int | tuple) else text(value)
