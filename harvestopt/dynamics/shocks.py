"""A problem's shocks as numbers: the outcomes of its random parameters in each year."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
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
from harvestopt.numerics.distributions import Continuous, Discrete, Distribution, Outcomes, merged, with_moments
from harvestopt.numerics.solvers.translate import lows_and_highs, translate
from harvestopt.wording import listed

Sampler = Callable[[str, Callable[[np.random.Generator, int], Array]], Array]
"""Makes draws from the random stream of a name, with a function of a generator and a count."""

INTEGRANDS = 32
"""The number of integrands that a quadrature is adapted to."""
_MOST_EXTREMES = 128
_UNLIKELY = 1e-14
"""A node of the quadrature with a smaller probability is left out."""


class Shocks:
    """The parameters that are drawn each year, and those whose formulas follow them.

    Outcomes have a column for each of `names`. In a quadrature, the values of each event and move count as equally
    likely. The transition's likelihood ratio corrects that, since their chances may depend on the stocks.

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
        self._drawn = drawn = [*shocked(spec), *spec.draws]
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
        counts = [len(draw.chances) for draw in spec.draws.values()]
        self._even = [Outcomes(np.arange(float(count))[:, None], np.full(count, 1 / count)) for count in counts]
        self._distributions = [
            [*(self._distribution(shock, year) for shock in spec.shocks), *map(Discrete, self._even)]
            for year in range(self.last_change + 1)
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

    def merged(self, year: int, outcomes: Outcomes, most: int) -> Outcomes:
        """At `most` so many `outcomes` of a `year`'s shocks, each with every value of the events and moves."""
        if not self._even:
            return merged(outcomes, most)
        count = prod(len(each.values) for each in self._even)
        values = outcomes.values[::count, : len(self._drawn) - len(self._even)]
        return self._product(
            year, [merged(Outcomes(values, count * outcomes.probabilities[::count]), most), *self._even]
        )

    def stratified(self, year: int, rng: np.random.Generator, rows: int, count: int) -> Array:
        """By row, a Latin hypercube of a `count` of a `year`'s shocks, each with every value of the events and moves.

        The outcomes of a row are equally likely, and their mean is an unbiased estimate of an expectation.
        """
        columns = [np.empty((rows * count, 0))]
        for each in self._of(year)[: len(self.problem.spec.shocks)]:
            strata = rng.permuted(np.tile(np.arange(count), (rows, 1)), axis=1)
            columns.append(each.at(((strata + rng.random(strata.shape)) / count).ravel()))
        drawn = _combinations([np.hstack(columns), *(each.values for each in self._even)])
        return self._completed(drawn, year).clip(self._low, self._high)

    def matched(self, year: int, count: int) -> Outcomes:
        """A `count` of equally likely outcomes of a `year`'s shocks, each with every value of the events and moves.

        Unlike a quadrature's, their number does not grow with a power of the number of shocks. They are a centred Latin
        hypercube, moved to have exactly the shocks' means and covariances, as far as the shocks' ranges allow.
        """
        from scipy.linalg import block_diag, sqrtm

        rng = np.random.default_rng(0)
        distributions = self._of(year)[: len(self.problem.spec.shocks)]
        exact = [each.quadrature(9) for each in distributions]
        mean = np.concatenate([chances @ values for values, chances in exact])
        wanted = block_diag(*(np.cov(values.T, aweights=chances, bias=True) for values, chances in exact))
        sizes = np.sqrt(np.diag(wanted)) + 1e-300
        scores = np.hstack([each.at((rng.permutation(count) + 0.5) / count) for each in distributions])
        scores = (scores - scores.mean(axis=0)) / sizes
        whitening = np.linalg.pinv(sqrtm(scores.T @ scores / count).real, 1e-6)
        values = mean + scores @ whitening @ sqrtm(wanted / sizes / sizes[:, None]).real * sizes
        low, high = (
            np.concatenate([end(each.extremes(), axis=0) for each in distributions]) for end in (np.min, np.max)
        )
        # A uniform shock may pass its ends a little, which keeps its variance. No shock changes its sign.
        values = values.clip(
            np.where(low >= 0, np.maximum(low - sizes / 2, low / 2), low - sizes / 2), high + sizes / 2
        )
        return self._product(year, [Outcomes(values, np.full(count, 1 / count)), *self._even])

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
        """Every combination of the shocks' extremes. All years have the same number of them.

        Of many shocks it gives a few combinations: all low, all high, and the rows of an orthogonal array.
        """
        year = min(year, self.last_change)
        if year not in self._extremes:
            parts = [each.extremes() for each in self._of(year)]
            if prod(map(len, parts)) <= _MOST_EXTREMES or len(parts) == 1:
                drawn = _combinations(parts)
            else:
                drawn = _orthogonal(parts)
            self._extremes[year] = self._completed(drawn, year)
        return self._extremes[year]

    def draw(self, year: int, sampler: Sampler, chances: Callable[[Array], list[Array]] | None = None) -> Array:
        """Random outcomes of a `year`. Without shocks, it is one row with no columns.

        `chances` gives those of each event and move from rows of parameters. Without it, each is left at 0.
        """
        spec = self.problem.spec
        parts = [sampler(shock.names[0], each.sample) for shock, each in zip(spec.shocks, self._of(year), strict=False)]
        parts += [sampler(name, lambda rng, count: rng.random((count, 1))) for name in spec.draws]
        if not parts:
            return np.empty((1, 0))
        drawn = np.hstack(parts)
        first = drawn.shape[1] - len(spec.draws)
        uniform = drawn[:, first:].copy()
        drawn[:, first:] = 0
        # A chance may depend on the shocks, and on the events that were declared before it.
        for j in range(len(spec.draws)) if chances else ():
            assert chances
            ends = chances(self.parameters(year, self._completed(drawn, year)))[j].clip(0).cumsum(axis=1)
            drawn[:, first + j] = (uniform[:, [j]] * ends[:, -1:] >= ends[:, :-1]).sum(axis=1)
        return self._completed(drawn, year).clip(self._low, self._high)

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
    shape = tuple(map(len, parts))
    rows = np.indices(shape).reshape(len(parts), prod(shape))
    return np.hstack([np.empty((prod(shape), 0)), *(part[own] for part, own in zip(parts, rows, strict=True))])


def _orthogonal(parts: Sequence[Array]) -> Array:
    """A few combinations of the rows of many `parts`. Every row occurs, and two pairs of ends meet in all ways."""
    from scipy.linalg import hadamard

    signs = hadamard(2 ** len(parts).bit_length())[:, 1:]
    is_high = np.vstack([signs > 0, signs[0] < 0]).astype(int)
    count = max(len(is_high), *map(len, parts))
    picks = (is_high[:, i] if len(part) == 2 else np.arange(len(part)) for i, part in enumerate(parts))
    return np.hstack([part[np.resize(pick, count)] for part, pick in zip(parts, picks, strict=True)])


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
