"""Whether the prices and costs of a bundled model suit the herd that it is applied to.

The user's herd and the bundled one are hunted at the same rates, and the marginal gains of one more animal taken are
compared. A gain that is linear in the animals suits every scale.
"""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace

import numpy as np

from harvestopt.dynamics.simulator import simulate
from harvestopt.dynamics.transition import Transition
from harvestopt.management.quotas.counts import counts_of, names_in_dynamics
from harvestopt.model.bundled import bundled_origin
from harvestopt.model.checks import names_used
from harvestopt.model.expressions import text
from harvestopt.model.problem import pose
from harvestopt.model.records import Problem
from harvestopt.notices import Notice, Option
from harvestopt.numerics.compiled import Array
from harvestopt.wording import amount, significant

_RATE = 0.2
"""The share of each stage that is taken in the comparison."""
_YEARS = 50
"""The years in which a depleted herd may recover before the comparison."""
_FACTOR = 2.0
"""The factor by which the marginal gain may differ from the bundled herd's."""
_UNTOUCHED = 0.25
"""If the user's own prices move that difference by less than this share, they have left the scale as it was."""


def scale_notices(problem: Problem) -> Iterator[Notice]:
    """Warn if a `problem` still has a bundled model's gain, and values one more animal quite unlike that model."""
    origin = bundled_origin(problem.spec)
    if not origin or problem.regime.name not in origin.regimes or origin.symbols.keys() - problem.spec.symbols.keys():
        return
    bundled = pose(origin, problem.regime.name)
    formulas, prices = _economics(bundled)
    if _economics(problem)[0] != formulas:
        return
    counts = counts_of(Transition(bundled, all_controls=True), {}).values()
    herds = {each: _usual_herd(each, bundled) for each in (problem, bundled)}

    def marginal_gains(source: Problem) -> list[float]:
        """In the user's herd and in the bundled one, at the prices of the `source`."""
        values = {name: source.values[name] for name in prices}
        return [_marginal_gain(_first_year(each, values), herd, counts) for each, herd in herds.items()]

    here, there = marginal_gains(bundled)
    if not (here < there / _FACTOR or here > there * _FACTOR):
        return
    here_now, there_now = marginal_gains(problem)
    if abs((here_now - there_now) - (here - there)) <= _UNTOUCHED * abs(here - there):
        yield Notice(
            "unsuited_scale",
            "The prices and costs of the bundled model {model} were made for stocks of about {bundled_herd}, and do "
            "not suit these of about {herd}: at the same harvest rates, one more taken gains {gain} here, against "
            "{bundled_gain} there. Do not rely on this quota. Put in your own, in a copy from {copy}.",
            model=origin.name,
            herd=three_digits(herds[problem].sum()),
            bundled_herd=three_digits(herds[bundled].sum()),
            gain=three_digits(here_now),
            bundled_gain=three_digits(there_now),
            copy=Option(f'new_model(NAME, source="{origin.name}")', f"harvestopt new NAME --from {origin.name}"),
        )


def three_digits(value: float) -> str:
    """An amount, rounded to three significant digits."""
    return amount(significant(value, 3))


def _economics(problem: Problem) -> tuple[dict[str, str], set[str]]:
    """The formulas and the parameters that the gain uses, and the dynamics do not."""
    spec = problem.spec
    gain = problem.regime.maximize
    names = names_used(spec, [gain]) - names_in_dynamics(spec)
    formulas = {name: text(spec.quantities[name].symbol.expr) for name in names & spec.quantities.keys()}
    return formulas | {"": text(gain)}, names & spec.parameters.keys()


def _first_year(problem: Problem, prices: Mapping[str, tuple[float, ...]]) -> Transition:
    """The transition in which the first year's parameters hold for ever, with some other `prices`."""
    values = {name: series[:1] for name, series in {**problem.values, **prices}.items()}
    return Transition(replace(problem, values=values), all_controls=True)


def _hunt(transition: Transition, herd: Array) -> Array:
    """The controls of the comparison. One with no upper bound is a number of animals, and not a rate."""
    return _RATE * np.where(np.isinf(transition.control_bounds()[1]), herd.sum(), 1)


@np.errstate(all="ignore")
def _usual_herd(problem: Problem, bundled: Problem) -> Array:
    """The present herd, or the one that it grows to under the hunt: a depleted herd says little about the scale."""
    transition = _first_year(problem, {})
    # From too few animals it might never recover.
    start = np.array([max(level, bundled.initial.get(name, level)) for name, level in problem.initial.items()])
    grown = simulate(transition, lambda _, herd: _hunt(transition, herd), start, _YEARS).stocks[-1]
    return grown if grown.sum() > transition.initial.sum() else transition.initial


def _marginal_gain(transition: Transition, herd: Array, counts: Collection[str]) -> float:
    """The gain for each animal that slightly higher rates take. NaN if they take none."""
    controls = np.outer([0.99, 1.01], _hunt(transition, herd))
    gains = transition.step(herd, controls).gain
    values = transition.by_name(herd, controls, 0)
    animals = sum(values[name][1] - values[name][0] for name in counts)
    return (gains[1] - gains[0]) / animals if animals else np.nan
