"""A problem's shocks as numbers: the outcomes of its random parameters in each year."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from itertools import product
from math import prod
from typing import Any

import casadi as ca
import numpy as np

from harvestopt.errors import InputError
from harvestopt.model.checks import at, check_number, check_whole, check_within
from harvestopt.model.expressions import evaluate, leaves
from harvestopt.model.records import JointShock, Problem, Shock
from harvestopt.model.settings import check_means
from harvestopt.model.shocks import random_parameters, shocked
from harvestopt.numerics.compiled import Array, call
from harvestopt.numerics.distributions import Continuous, Discrete, Distribution, Outcomes, with_moments
from harvestopt.numerics.solvers.translate import lows_and_highs, translate
from harvestopt.wording import listed

Sampler = Callable[[str, Callable[[np.random.Generator, int], Array]], Array]
"""Makes draws from the random stream of a name, with a function of a generator and a count."""

INTEGRANDS = 32
"""The number of integrands that a quadrature is adapted to."""
_UNLIKELY = 1e-14
"""A node of the quadrature with a smaller probability is left out."""


class Shocks:
    """The parameters that are drawn each year, and those whose formulas follow them.

    Outcomes have a column for each of `names`.

    Parameters
    ----------
    problem : Problem
        Its parameters' values are the means.
    """

    def __init__(self, problem: Problem) -> None:
        spec = problem.spec
        check_means(spec, spec.parameters)
        random = random_parameters(spec)
        if discounting := sorted(random & leaves(spec.discount)):
            raise InputError(
                f"The discount rate depends on {listed(discounting)}, and cannot be random. Drop that shock."
            )
        self.problem = problem
        self._drawn = drawn = shocked(spec)
        for name in drawn:
            value = spec.parameters[name].value
            if not isinstance(value, tuple) and (inner := sorted(random & leaves(value))):
                raise InputError(
                    f"{name} has a shock, and is also a formula in {listed(inner)}, which is random too. Give {name} "
                    "a number, or put its shock on a factor of its own in that formula."
                )
        self.names = [*drawn, *(name for name in spec.parameters if name in random and name not in drawn)]
        self.columns = [list(spec.parameters).index(name) for name in self.names]
        """The places of those `names` among all parameters."""
        self._low, self._high = np.array(lows_and_highs(spec.parameters[name].bounds for name in self.names))
        self.last_change = problem.parameter_years - 1
        self._means = [np.array(list(problem.parameters_in(t).values())) for t in range(self.last_change + 1)]
        self._compile(drawn)
        self._distributions = [
            [self._distribution(shock, year) for shock in spec.shocks] for year in range(self.last_change + 1)
        ]
        self._extremes: dict[int, Array] = {}
        for year in range(self.last_change + 1):
            self._refuse_jointly_outside(year)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.problem,)

    def _compile(self, drawn: Sequence[str]) -> None:
        parameters = self.problem.spec.parameters
        certain = [record.symbol for name, record in parameters.items() if name not in self.names]
        translated = translate(
            [[parameters[name].symbol for name in self.names]],
            (),
            [*(parameters[name].symbol for name in drawn), *certain],
            [(parameters[name].symbol, parameters[name].value) for name in self.names[len(drawn) :]],
        )
        arguments = ca.vertsplit(translated.p, [0, len(drawn), translated.p.numel()])
        self._following = ca.Function("following", arguments, [ca.densify(translated.parts[0])])

    def _completed(self, drawn: Array, year: int) -> Array:
        """Rows of the `drawn` parameters, with those that follow them."""
        if drawn.shape[1] == len(self.names):
            return drawn
        return call(self._following, drawn, np.delete(self.means(year), self.columns))[0]

    def _distribution(self, shock: Shock | JointShock, year: int) -> Distribution:
        if isinstance(shock, JointShock):
            made: Distribution = Discrete(
                Outcomes(np.column_stack(list(shock.outcomes.values())), np.array(shock.probabilities))
            )
        place = f"The shock to {listed(shock.names)}"
        if self.last_change:
            place += f" in year {year}"
        with at(f"{shock.place}: {place}" if shock.place else place):
            if isinstance(shock, Shock):
                values = self.problem.parameters_in(year)
                sd = check_number(evaluate(shock.sd, values), "The standard deviation")
                check_within(sd, 0, None, "The standard deviation")
                bounds = self.problem.spec.parameters[shock.name].bounds
                made = with_moments(shock.distribution, values[shock.name], sd, bounds)
            self._refuse_outside(shock, made.extremes(), year)
        return made

    def _refuse_outside(self, shock: Shock | JointShock, extremes: Array, year: int) -> None:
        drawn = np.tile(self.means(year)[self.columns[: len(self._drawn)]], (len(extremes), 1))
        drawn[:, [self.names.index(name) for name in shock.names]] = extremes
        values = self._completed(drawn, year)
        slack = 1e-12 * np.abs(values)
        for row, j in np.argwhere(~((values >= self._low - slack) & (values <= self._high + slack)))[:1]:
            name = self.names[j]
            low = self._low[j]
            high = self._high[j]
            remedy = "Give it a smaller spread"
            if name in shock.names and np.isfinite(high - low):
                remedy += ", or use a beta distribution, which stays within them"
            elif name in shock.names and low == 0:
                remedy += ", or use a lognormal or a gamma distribution, which stay above 0"
            raise InputError(f"{name} reaches {values[row, j]:.4g}, outside its bounds, {low:g} to {high:g}. {remedy}.")

    def _refuse_jointly_outside(self, year: int) -> None:
        """A formula can stay within its bounds under each shock alone, and pass them under several."""
        drawn = self._drawn
        if len(drawn) == len(self.names) or len(self.problem.spec.shocks) < 2:
            return
        rng = np.random.default_rng(0)
        values = self._completed(np.hstack([each.sample(rng, 10_000) for each in self._of(year)]), year)
        for row, j in np.argwhere(~((values >= self._low) & (values <= self._high))[:, len(drawn) :])[:1]:
            j += len(drawn)
            raise InputError(
                f"Under several shocks together, {self.names[j]} reaches {values[row, j]:.4g}, outside its bounds, "
                f"{self._low[j]:g} to {self._high[j]:g}. Give them smaller spreads."
            )

    def means(self, year: int) -> Array:
        """Every parameter's value in a `year`."""
        return self._means[min(year, self.last_change)]

    def _of(self, year: int) -> list[Distribution]:
        return self._distributions[min(year, self.last_change)]

    @property
    def are_certain(self) -> bool:
        """Whether no shock has any spread."""
        return not any(np.ptp(each.extremes(), axis=0).any() for year in self._distributions for each in year)

    def count(self, order: int) -> int:
        """The most outcomes in a year's `quadrature`."""
        return max(prod(len(each.quadrature(order).values) for each in year) for year in self._distributions)

    def quadrature(self, year: int, order: int) -> Outcomes:
        """Every combination of the rows of the tables and of `order` nodes of each distribution."""
        return self._product(year, [each.quadrature(order) for each in self._of(year)])

    def adapted(
        self, year: int, integrands: Callable[[Array], Array], tolerance: float, order: int, most: float
    ) -> Outcomes:
        """The `quadrature` of a `year` and an `order`, with more nodes where `integrands` need them.

        `integrands` takes rows of outcomes, with an equal run of rows for each integrand. Each distribution is tried
        alone, beside random draws of the others. The aim is an error within the `tolerance`, with the `most` outcomes.
        """
        distributions = self._of(year)
        parts = [each.quadrature(order) for each in distributions]
        rng = np.random.default_rng(0)
        draws = [each.sample(rng, INTEGRANDS)[:, None] for each in distributions]
        continuous = {i: each for i, each in enumerate(distributions) if isinstance(each, Continuous)}

        def along(i: int, values: Array) -> Array:
            columns = [*draws[:i], values[None], *draws[i + 1 :]]
            drawn = np.dstack([np.broadcast_to(each, (INTEGRANDS, len(values), each.shape[2])) for each in columns])
            return integrands(self._completed(np.concatenate(drawn), year)).reshape(INTEGRANDS, -1)

        for i, each in continuous.items():
            others = prod(len(part.values) for part in parts) / len(parts[i].values)
            share = tolerance / len(continuous)
            parts[i] = each.adapted(partial(along, i), share, order, int(most / others))
        return self._product(year, parts)

    def _product(self, year: int, parts: Sequence[Outcomes]) -> Outcomes:
        probabilities = reduce(np.multiply.outer, [part.probabilities for part in parts], np.ones(1)).ravel()
        likely = probabilities >= _UNLIKELY
        values = self._completed(_combinations([part.values for part in parts])[likely], year)
        return Outcomes(values.clip(self._low, self._high), probabilities[likely] / probabilities[likely].sum())

    def extremes(self, year: int) -> Array:
        """Every combination of the shocks' extremes. All years have the same number of them."""
        year = min(year, self.last_change)
        if year not in self._extremes:
            self._extremes[year] = self._completed(_combinations([each.extremes() for each in self._of(year)]), year)
        return self._extremes[year]

    def draw(self, year: int, sampler: Sampler) -> Array:
        """Random outcomes of a `year`. Without shocks, it is one row with no columns."""
        shocks = zip(self.problem.spec.shocks, self._of(year), strict=True)
        drawn = [sampler(shock.names[0], each.sample) for shock, each in shocks]
        if not drawn:
            return np.empty((1, 0))
        return self._completed(np.hstack(drawn), year).clip(self._low, self._high)

    def parameters(self, year: int, outcomes: Array) -> Array:
        """Every parameter of a `year`, with a row for each of some `outcomes`; or without shocks, the one row."""
        if not self.names:
            return self.means(year)
        rows = np.empty((len(outcomes), len(self.means(year))), order="F")
        rows[:] = self.means(year)
        rows[:, self.columns] = outcomes
        return rows

    def symbolic(self, parameters: ca.SX, outcome: ca.SX) -> ca.SX:
        """The symbols of the `parameters`, with those of one `outcome` in the places of the random ones."""
        mixed = ca.SX(parameters)
        for j, column in enumerate(self.columns):
            mixed[column] = outcome[j]
        return mixed


def _combinations(parts: Sequence[Array]) -> Array:
    """Each row of each part, beside each row of every other."""
    rows = np.array(list(product(*(range(len(part)) for part in parts))), dtype=np.intp)
    return np.hstack([np.empty((len(rows), 0)), *(part[rows[:, i]] for i, part in enumerate(parts))])


def check_seed(seed: object) -> int:
    """A user's seed, checked."""
    return check_whole(seed, 0, 2**32 - 1, "The seed")


class RandomStreams:
    """Independent streams of random numbers, by name. A future's numbers do not depend on which others are drawn.

    Parameters
    ----------
    seed : int
        The user's seed.
    purpose : str
        Streams for different purposes are independent.
    first, count : int
        The futures to draw, by their numbers. `first` is a multiple of `BLOCK`.
    """

    BLOCK = 250

    def __init__(self, seed: int, purpose: str, first: int, count: int) -> None:
        self.seed = seed
        self.purpose = purpose
        self.count = count
        self._blocks = range(first // self.BLOCK, -(-(first + count) // self.BLOCK))
        self._generators: dict[str, list[np.random.Generator]] = {}

    def __call__(self, name: str, sample: Callable[[np.random.Generator, int], Array]) -> Array:
        """The next draw of each future from the stream of a `name`."""
        if name not in self._generators:
            key = int.from_bytes(f"{self.purpose} {name}".encode())
            self._generators[name] = [np.random.default_rng([block, self.seed, key]) for block in self._blocks]
        return np.concatenate([sample(rng, self.BLOCK) for rng in self._generators[name]])[: self.count]
