"""Draws from the posterior of a fit, and how far they can be trusted.

The chains start at the modes near the least-squares fits. If their diagnostics fail, they are run once more, for
longer. Draws that pass a bound are dropped, and the rest are thinned to the number that was asked for.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import ceil
from typing import TypeAlias

import numpy as np

from harvestopt.dynamics.shocks import check_seed
from harvestopt.errors import SolveError
from harvestopt.fitting.density import Density
from harvestopt.fitting.estimator import Estimator, FitPoint
from harvestopt.fitting.histories import ARRAYS, Histories
from harvestopt.fitting.kills import KillRecords
from harvestopt.fitting.laplace import marginal_modes
from harvestopt.fitting.mapping import FitMapping
from harvestopt.fitting.peels import peels_of
from harvestopt.fitting.sampler import Chains, diagnostics, run_chains
from harvestopt.language import say
from harvestopt.model.checks import check_whole
from harvestopt.notices import Notice, Option
from harvestopt.numerics.compiled import Array
from harvestopt.wording import listed, significant

Progress: TypeAlias = Callable[[str, int, int], object]
"""Takes what is being done, how much of it is done, and how much there is."""
DRAWS = 2000
"""The number of draws, where they are needed and the user has named none."""
MAX_DRAWS = 100_000
CHAINS = 4
_MAX_VALUES = 50_000_000
"""The most draws, times years, times names."""
_MIXED = 1.01
"""The largest R-hat of chains that agree (Vehtari and others, 2021)."""
_DIVERGENT = 0.01
"""The largest share of divergent draws that brings no warning."""
_LOST = 0.1
"""Chains with a larger share of divergent draws have not converged."""
_LONGER = 6
"""Chains that fail their diagnostics are run again, at most so many times as long."""
_NEARLY_AS_GOOD = 12
"""A least-squares fit starts a chain if its χ² is within this of the best."""
_VAGUE = 10
"""The present size is unknown if its 95 % interval reaches so many times the largest median of any year."""
_VAGUE_BY_KILL = 3
"""The same where only the kill is recorded, so that nothing checks the growth that the priors assume."""


@dataclass(frozen=True, eq=False)
class Posterior(Histories):
    """The posterior draws of a fit, with the diagnostics of their sampler."""

    seed: int
    effective: float
    """The smallest effective sample size among the targets."""
    r_hat: float
    """The largest R-hat among the targets."""
    divergent: float
    """The share of the draws whose trajectory diverged."""
    unlimited: Mapping[str, str]
    """The unknowns that neither the records nor the priors limit, each with that side: "lower" or "upper"."""
    bounded: Mapping[str, str]
    """The estimates with no prior whose interval ends at a bound, each with that side."""
    peels: Histories | None = None
    """The fit to all records, and those without the last 1, 2, … years. Draws with a `fault` have none."""

    @cached_property
    def kills(self) -> KillRecords:
        """Which records determine the controls."""
        stocks = np.median(self.stocks, axis=0).max(axis=0)
        controls = np.abs(np.median(self.controls, axis=0)).max(axis=0)
        point = [stocks * np.linspace(0.9, 1, len(stocks)), 0.3 * np.where(controls > 0, controls, 1)]
        return KillRecords(self.mapping, self.year, [*point, np.median(self.estimates, axis=0), self.year.given_in(0)])

    @property
    def doubts(self) -> list[Notice]:
        """The warnings on the chains."""
        return list(convergence_notices(self.effective, self.r_hat, self.divergent, len(self)))

    @property
    def fault(self) -> Notice | None:
        """The reason why the draws mean nothing, if there is one."""
        faults = [each for each in self.doubts if each.code == "not_converged"]
        return next(_improper_notice(self.mapping, self.unlimited), next(iter(faults), None))

    @property
    def unknown_size(self) -> Notice | None:
        """The warning, if it is due, that the draws do not tell how large the population is now."""
        spec = self.mapping.spec
        stocks = [stock for stock in spec.stocks.values() if stock.bounds[0] is not None]
        if not stocks or self.fault:
            return None
        size = band(np.sum([self.values[each.name] for each in stocks if each.unit == stocks[0].unit], axis=0), 0.95)
        has_only_kills = all(column.is_exact_kill(spec) for column in self.mapping.columns)
        if not size["high"][-1] > (_VAGUE_BY_KILL if has_only_kills else _VAGUE) * size["median"].max() > 0:
            return None
        low, high = (significant(size[end][-1], 2) for end in ("low", "high"))
        words = (
            "The records cannot tell how large the population is now: it may be anything from {low:,.12g} to "
            "{high:,.12g}. Add a count from a recent year."
        )
        return Notice("unknown_size", words, low=low, high=high)

    @property
    def notices(self) -> list[Notice]:
        """The warnings on the draws, and on what they assume."""
        notices = [*_improper_notice(self.mapping, self.unlimited), *self.doubts, *filter(None, [self.unknown_size])]
        for name, side in self.bounded.items():
            words = (
                "The {side} end of {name} comes from its bound, not from the records. Give it a prior, as in {example}."
            )
            example = self.mapping.prior_example(name)
            notices.append(Notice("bounded_posterior", words, name=name, side=say(side), example=example))
        return [*notices, *self.kills.assumptions()]

    @property
    def summary(self) -> dict[str, dict[str, float]]:
        """The `band` of each target."""
        bands = {name: band(values, self.mapping.level) for name, values in self.targets.items()}
        return {name: {key: float(value) for key, value in each.items()} for name, each in bands.items()}

    @property
    def sampler(self) -> dict[str, float]:
        """The figures that say whether the chains have converged, for a document."""
        return {
            "draws": len(self),
            "chains": CHAINS,
            "effective_draws": self.effective,
            "r_hat": self.r_hat,
            "divergent_share": self.divergent,
        }


def band(values: Array, level: float) -> dict[str, Array]:
    """The median of some `values` over the draws, and the ends of their central interval of a probability `level`."""
    quantiles = np.quantile(values, [0.5, (1 - level) / 2, (1 + level) / 2], axis=0)
    return dict(zip(("median", "low", "high"), quantiles, strict=True))


def check_draws(mapping: FitMapping, draws: object, seed: object) -> tuple[int, int]:
    """Check the user's number of `draws` and `seed`. A large `mapping` allows fewer draws."""
    most = min(MAX_DRAWS, _MAX_VALUES // (len(mapping.spec.symbols) * (len(mapping.years) + 1)))
    return check_whole(draws, 100, most, "The number of draws"), check_seed(seed)


def sample(estimator: Estimator, fits: Sequence[FitPoint], draws: int, seed: int, progress: Progress) -> Posterior:
    """Make so many `draws` from a `seed`, and report to `progress`.

    `fits` are local least-squares fits of the `estimator`, with the best first.
    """
    best = fits[0]
    near = [fit for fit in fits if fit.chi_square < best.chi_square + _NEARLY_AS_GOOD]
    distinct = {round(fit.chi_square, 1): fit for fit in reversed(near)}
    points = [best, *(fit for fit in distinct.values() if fit is not best)][:CHAINS]
    unknowns = [dict(zip(estimator.keys, point.unknowns.tolist(), strict=True)) for point in points]
    density = Density(estimator.mapping, unknowns)
    starts = marginal_modes(density)
    rng = np.random.default_rng(seed)

    chains = Chains(max(min(draws, 1000), ceil(1.1 * draws / CHAINS)), CHAINS)
    coordinates, divergent = run_chains(density, starts, chains, rng, partial(progress, "Sampling"))
    found = _posterior(density, coordinates, divergent, draws, seed)
    if found.doubts and not found.unlimited:
        longer = int(np.clip(draws / 2 / found.effective, 2, _LONGER))
        chains = Chains(longer * chains.length, CHAINS, 0.99 if divergent > _DIVERGENT else 0.95)
        coordinates, divergent = run_chains(density, starts, chains, rng, partial(progress, "Sampling for longer"))
        found = _posterior(density, coordinates, divergent, draws, seed)
    if found.fault:
        return found
    centre = np.median(coordinates, axis=0)
    centre[len(found.mapping.errors) :] = starts[0][len(found.mapping.errors) :]
    return replace(found, peels=peels_of(density, found, centre, rng, partial(progress, "Testing the fit")))


@np.errstate(all="ignore")
def _posterior(density: Density, coordinates: Array, divergent: float, draws: int, seed: int) -> Posterior:
    """At most so many `draws` from the chains' `coordinates`, of which the share `divergent` diverged."""
    mapping = density.mapping
    every, overstep = density.histories(coordinates, np.random.default_rng([seed, 2]))
    inside = np.flatnonzero(overstep <= 0)
    if len(inside) < 50:
        raise SolveError(
            "Almost no draw keeps the stocks and controls within their bounds: the recorded kill needs a larger herd "
            "than the other records and the priors allow. Check the columns, the priors and the bounds."
        )
    rows = inside[np.linspace(0, len(inside) - 1, min(draws, len(inside))).round().astype(int)]
    by_chain = [np.nan_to_num(each).reshape(CHAINS, -1) for each in every.targets.values()]
    sizes, r_hats = np.array(list(map(diagnostics, by_chain))).T

    unlimited = {}
    bounded = {}
    for name, within in density.ranges.items():
        first = every.targets[name][rows] if name in mapping.estimated else every.values[name][rows, 0]
        side = within.unlimited_side(first)
        # A stock has a limit below in any case, at 0.
        if side == "upper" or (side and name not in mapping.spec.stocks):
            unlimited[name] = side
        elif name in mapping.estimated.keys() - mapping.priors.parameters and (side := within.bounded_side(first)):
            bounded[name] = side
    return Posterior(
        mapping,
        **{name: getattr(every, name)[rows] for name in ARRAYS},
        seed=seed,
        effective=min(float(sizes.min()) * len(inside) / len(every), len(rows)),
        r_hat=float(r_hats.max()),
        divergent=divergent,
        unlimited=unlimited,
        bounded=bounded,
    )


def _improper_notice(mapping: FitMapping, unlimited: Mapping[str, str]) -> Iterator[Notice]:
    """The warning on the unknowns, if any, that are `unlimited` on one side."""
    if not unlimited:
        return
    stocks = mapping.spec.stocks
    phrases = []
    for name, side in unlimited.items():
        label = say("{name} in {year}", name=name, year=mapping.years[0]) if name in stocks else name
        phrases.append(say("{name} has no {side} limit", name=label, side=say(side)))
    # An upper limit, and best one on a parameter such as the capacity, often settles the rest.
    name = max(unlimited, key=lambda name: (unlimited[name] == "upper", name not in stocks))
    yield Notice(
        "improper_posterior",
        "The records and the priors cannot tell enough: {names}. The draws therefore mean nothing. "
        "Give a prior from what is known elsewhere, as in {example}, or add a count of the herd.",
        names=listed(phrases),
        example=mapping.prior_example(name),
    )


def convergence_notices(effective: float, r_hat: float, divergent: float, draws: int) -> Iterator[Notice]:
    """The warnings on chains that give so many `draws`. The other arguments are as in `Posterior`."""
    remedy = say("Give priors or a process error, or estimate fewer parameters.")
    if not r_hat <= _MIXED + 10 / draws or divergent > _LOST:
        words = (
            "The sampler did not converge (R-hat {r_hat:.2f}; {share:.0f} % of its steps diverged), so that its draws "
            "mean nothing. {remedy}"
        )
        yield Notice("not_converged", words, r_hat=r_hat, share=100 * divergent, remedy=remedy)
        return
    if effective < draws / 4:
        words = (
            "The {draws:,} draws are worth only {effective:,.0f} independent ones, so that the tails are rough. "
            "Ask for more with {option}."
        )
        yield Notice("few_effective_draws", words, draws=draws, effective=effective, option=Option("draws=", "--draws"))
    if divergent > _DIVERGENT:
        words = (
            "{share:.0f} % of the sampler's steps diverged, so that a part of the posterior may be missing. {remedy}"
        )
        yield Notice("divergent_draws", words, share=100 * divergent, remedy=remedy)
