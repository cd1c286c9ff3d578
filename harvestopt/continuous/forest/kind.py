"""How a forest answers what the rest of the package asks of any kind of model."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from harvestopt.analysis.protocol import AnalysedKind
from harvestopt.continuous.forest.records import rates_of, woods_of
from harvestopt.errors import InputError
from harvestopt.model.description.result import about
from harvestopt.model.expressions import text
from harvestopt.notices import Notice, Option

if TYPE_CHECKING:
    from harvestopt.analysis.checks.analytic import Pair
    from harvestopt.analysis.checks.findings import SolutionChecks
    from harvestopt.analysis.sweeps.records import SweepRequest
    from harvestopt.analysis.sweeps.sweeper import Sweeper
    from harvestopt.model.records import Expr, Regime, Spec
    from harvestopt.paths.optimization.record import SolutionRecord

_CAPABILITIES = ("steady_state", "path", "check", "sweep", "reproduce", "report")
_REFUSALS = {
    "explain": "This has no meaning for a forest in continuous time. Its prices are in its path and its check.",
    "sensitivities": "Sensitivities have no meaning for a forest in continuous time. Sweep the parameter instead.",
    "fit": "fit takes a yearly model, and this is a forest.",
}


def meaningless(spec: Spec, what: str | Option) -> Notice:
    """The refusal of `what`, a call or an option for yearly models, by the forest `spec`."""
    return Notice(
        "meaningless",
        "{what} has no meaning for {name}, a forest in continuous time. It is for yearly models. "
        "A forest has {steady}, path, check, sweep, reproduce, report and {show}.",
        what=what,
        name=spec.name,
        steady=Option("steady_state", "steady"),
        show=Option("describe", "show"),
    )


@dataclass(frozen=True)
class ForestKind(AnalysedKind):
    """Stands in continuous time, with a herd that lives on them. `AnalysedKind` describes the methods."""

    sweep_options = ("rounds", "stands")

    def require(self, spec: Spec, capability: str) -> None:
        if capability not in _CAPABILITIES:
            raise InputError("{refusal}", refusal=_REFUSALS.get(capability) or meaningless(spec, capability))

    def states(self, spec: Spec) -> list[str]:
        return [*spec.stocks, *spec.controls]

    def equations(self, spec: Spec) -> dict[str, dict[str, Expr | None]]:
        woods = woods_of(spec)
        defined = {name: quantity.symbol.expr for name, quantity in spec.quantities.items()}
        return {
            "Rates of change, before the hunt": {f"∂{name}/∂t": rate for name, rate in rates_of(spec).items()},
            "Quantities": {name: expr for name, expr in defined.items() if name not in woods.totals},
            "Summed over the stands, by share": {name: defined[name] for name in woods.totals},
            "A cut pays": {"revenue": woods.revenue},
        }

    def gain(self, regime: Regime) -> None:
        return None

    def description(self, spec: Spec) -> dict[str, Any]:
        woods = woods_of(spec)
        stocks = {}
        for name, stock in spec.stocks.items():
            starts = f"{text(stock.initial)} until its first cut, {text(woods.planted[name])} after a cut"
            lines = [f"in each stand; {starts}; shadow price {stock.price}", f"d{name}/dt = {text(stock.next)}"]
            stocks[name] = about(stock, lines=lines)
        herd = f"starts at {text(woods.herd_initial)}; one shot is worth {text(woods.herd_value)}"
        lines = [f"{herd}; shadow price {woods.herd_price}", f"d{woods.herd}/dt = {text(woods.growth)}, less the hunt"]
        stocks[woods.herd] = about(spec.controls[woods.herd], lines=lines)
        quantities = {}
        for name, quantity in spec.quantities.items():
            equation = text(quantity.symbol.expr)
            if name in woods.totals:
                equation = f"the sum over stands of share times {equation}"
            quantities[name] = about(quantity, equation=equation)
        cuts = {"doc": "times of the cuts", "unit": "years", "label": "", "lines": [f"each pays {text(woods.revenue)}"]}
        regimes = {name: about(regime, lines=[]) for name, regime in spec.regimes.items()}
        return {"stocks": stocks, "controls": {"cuts": cuts}, "quantities": quantities, "regimes": regimes}

    def check(self, result: SolutionRecord) -> SolutionChecks:
        from harvestopt.continuous.forest.checks import check_forest

        return check_forest(result)

    def pairs(self, result: SolutionRecord) -> list[Pair]:
        from harvestopt.continuous.forest.checks import forest_pairs

        return forest_pairs(result)

    def sweeper(self, request: SweepRequest, sample: Any) -> Sweeper:
        from harvestopt.continuous.forest.sweep import ForestSweeper

        return ForestSweeper(request)
