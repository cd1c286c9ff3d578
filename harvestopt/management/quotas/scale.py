"""Whether the prices and costs of a bundled model suit the herd that it is applied to."""

from collections.abc import Iterator, Mapping, Sequence

from harvestopt.dynamics.transition import Transition
from harvestopt.management.quotas.counts import counts_of, names_used
from harvestopt.model.bundled import bundled_origin
from harvestopt.model.expressions import evaluate, text
from harvestopt.model.problem import pose
from harvestopt.model.records import Problem
from harvestopt.notices import Notice, Option
from harvestopt.wording import amount

_RATE = 0.2
"""The share of each stage that is taken in the comparison."""
_YEARS = 50
_FACTOR = 2.0
"""By which the marginal gain may differ from the bundled herd's."""
_UNTOUCHED = 0.25
"""A change of prices that moves that difference by less than this share has left the scale as it was."""


def scale_notices(problem: Problem) -> Iterator[Notice]:
    """Warn if the gain is still a bundled model's, and values one more animal taken quite unlike in that model.

    Both herds are hunted at the same rates. A gain that is linear in the animals suits every scale.
    """
    origin = bundled_origin(problem.spec)
    if not origin or problem.regime.name not in origin.regimes or origin.symbols.keys() - problem.spec.symbols.keys():
        return
    bundled = pose(origin, problem.regime.name)
    formulas, prices = _economics(bundled)
    if _economics(problem)[0] != formulas:
        return
    counts = list(counts_of(Transition(bundled, all_controls=True), {}, strict=False).values())
    sides = [(each, _usual_herd(each, bundled)) for each in (problem, bundled)]
    (here, there), (here_now, there_now) = (
        [_marginal_gain(each, herd, counts, {name: source.values[name][0] for name in prices}) for each, herd in sides]
        for source in (bundled, problem)
    )
    unsuited = here < there / _FACTOR or here > there * _FACTOR
    if unsuited and abs((here_now - there_now) - (here - there)) <= _UNTOUCHED * abs(here - there):
        own, theirs = (_rounded(sum(herd.values())) for _, herd in sides)
        yield Notice(
            "unsuited_scale",
            "The prices and costs of the bundled model {model} were made for stocks of about {bundled_herd}, and do "
            "not suit these of about {herd}: at the same harvest rates, one more taken gains {gain} here, against "
            "{bundled_gain} there. Do not rely on this quota. Put in your own, in a copy from {copy}.",
            model=origin.name,
            herd=own,
            bundled_herd=theirs,
            gain=_rounded(here_now),
            bundled_gain=_rounded(there_now),
            copy=Option(f'new_model(NAME, source="{origin.name}")', f"harvestopt new NAME --from {origin.name}"),
        )


def _economics(problem: Problem) -> tuple[dict[str, str], set[str]]:
    """The formulas and the parameters that the gain uses, and the dynamics do not."""
    spec, gain = problem.spec, problem.regime.maximize
    own = names_used(spec, [gain]) - names_used(spec, [stock.next for stock in spec.stocks.values()])
    formulas = {name: text(spec.quantities[name].symbol.expr) for name in own & spec.quantities.keys()}
    return formulas | {"": text(gain)}, own & spec.parameters.keys()


def _hunted(problem: Problem, herd: Mapping[str, float], rate: float) -> dict[str, float]:
    """The parameters, stocks and controls of a year. A control with no upper bound is a number, and not a rate."""
    controls = {
        name: rate * (sum(herd.values()) if control.bounds[1] is None else 1)
        for name, control in problem.spec.controls.items()
    }
    return {**problem.parameters_in(0), **herd, **controls}


def _usual_herd(problem: Problem, bundled: Problem) -> Mapping[str, float]:
    """The present herd, or the one that it grows to under the hunt: a depleted herd says little about the scale."""
    # From too few animals it might never recover.
    herd = {name: max(level, bundled.initial.get(name, level)) for name, level in problem.initial.items()}
    for _ in range(_YEARS):
        values = _hunted(problem, herd, _RATE)
        herd = {name: evaluate(stock.next, values) for name, stock in problem.spec.stocks.items()}
    return herd if sum(herd.values()) > sum(problem.initial.values()) else problem.initial


def _marginal_gain(
    problem: Problem, herd: Mapping[str, float], counts: Sequence[str], prices: Mapping[str, float]
) -> float:
    """For each animal that slightly higher rates take. NaN if they take none."""
    less, more = ({**_hunted(problem, herd, _RATE * factor), **prices} for factor in (0.99, 1.01))
    taken = sum(problem.spec.symbols[name] for name in counts)
    gain, animals = (evaluate(expr, more) - evaluate(expr, less) for expr in (problem.regime.maximize, taken))
    return gain / animals if animals else float("nan")


def _rounded(value: float) -> str:
    return amount(float(f"{value:.3g}"))
