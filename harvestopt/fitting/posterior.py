"""Draws from the posterior of a fit, and how far they can be trusted."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from math import ceil
from typing import TypeAlias

import numpy as np

from harvestopt.dynamics.shocks import check_seed
from harvestopt.errors import SolveError
from harvestopt.fitting.density import Density
from harvestopt.fitting.estimator import Estimator, FitPoint
from harvestopt.fitting.mapping import FitMapping
from harvestopt.fitting.sampler import CHAINS, diagnostics, modes, run_chains
from harvestopt.model.checks import check_whole, controls_in
from harvestopt.notices import Notice, Option
from harvestopt.numerics.compiled import Array, call
from harvestopt.wording import listed

Progress: TypeAlias = Callable[[str, int, int], object]
"""Takes what is being done, how much of it is done, and how much there is."""
MAX_DRAWS = 100_000
_MAX_VALUES = 50_000_000
"""Draws, times years, times names."""
_MIXED = 1.01
"""The largest R-hat of chains that agree (Vehtari and others, 2021)."""
_DIVERGENT = 0.01
_TAIL = 0.005
"""A posterior has no end if a larger share of it is in the last decade of its range."""
_LONGER = 6
"""Chains that fail their diagnostics are run again, at most so many times as long."""


@dataclass(frozen=True, eq=False)
class Posterior:
    """The arrays have a row for each draw."""

    mapping: FitMapping
    estimates: Array
    values: Mapping[str, Array]
    """Each stock, control and quantity by year, up to the present, where what depends on a control is NaN."""
    fitted: Array
    """Each column's formula, by year and column."""
    effective: float
    """The smallest effective sample size among the `targets`."""
    r_hat: float
    divergent: float
    """A share of the draws."""
    endless: Mapping[str, str]
    """The estimates that nothing limits, each with the side: "lower" or "upper"."""
    bounded: Mapping[str, str]
    """Likewise, those with no prior whose interval ends at a bound."""
    assumes_last_kill: bool
    notices: Sequence[Notice]

    def __len__(self) -> int:
        return len(self.estimates)

    @property
    def targets(self) -> dict[str, Array]:
        """The estimates, and the present or last value of each stock and reported name."""
        return _targets(self.mapping, self.estimates, self.values)

    def year_of(self, name: str) -> int:
        """That of a target: the present, or the last year if it depends on a control."""
        return self.mapping.years.stop - int(np.isnan(self.values[name][0, -1]))

    @property
    def stocks(self) -> Array:
        """By draw, year and stock."""
        return np.stack([self.values[name] for name in self.mapping.original.stocks], axis=2)

    @property
    def summary(self) -> dict[str, dict[str, float]]:
        """The `band` of each target."""
        return {name: {key: float(v) for key, v in band(values).items()} for name, values in self.targets.items()}

    @property
    def diagnostics(self) -> dict[str, float]:
        """The figures that say whether the chains have converged."""
        figures = {"effective_draws": self.effective, "r_hat": self.r_hat, "divergent_share": self.divergent}
        return {"draws": len(self), "chains": CHAINS, **figures}


def band(values: Array) -> dict[str, Array]:
    """The median over the draws, and the ends of the central 95 % of them."""
    return dict(zip(("median", "low", "high"), np.quantile(values, [0.5, 0.025, 0.975], axis=0), strict=True))


def check_draws(mapping: FitMapping, draws: object, seed: object) -> tuple[int, int]:
    """The number of draws and the seed, checked."""
    most = min(MAX_DRAWS, _MAX_VALUES // (len(mapping.problem.spec.symbols) * (len(mapping.years) + 1)))
    return check_whole(draws, 100, most, "The number of draws"), check_seed(seed)


def sample(estimator: Estimator, fits: Sequence[FitPoint], draws: int, seed: int, progress: Progress) -> Posterior:
    """So many `draws`, from chains that start at the least-squares `fits`, of which the best is first."""
    distinct = {round(fit.chi_square, 1): fit for fit in reversed(fits) if fit.chi_square < fits[0].chi_square + 12}
    points = [fits[0], *(fit for fit in distinct.values() if fit is not fits[0])][:CHAINS]
    keys = estimator.formulation.unknowns
    density = Density(estimator.mapping, [dict(zip(keys, point.unknowns.tolist(), strict=True)) for point in points])
    if not density.starts.size:
        raise SolveError("Nothing is uncertain in this mapping, so there is nothing to draw. Estimate a parameter.")
    starts, rng = modes(density.log_density, density.curvature, density.starts), np.random.default_rng(seed)

    def attempt(task: str, length: int, acceptance: float) -> Posterior:
        functions = density.log_density, density.curvature
        chains = run_chains(*functions, starts, length, acceptance, rng, partial(progress, task))
        return _posterior(density, chains.coordinates, float(chains.divergent.mean()), draws)

    length = max(min(draws, 1000), ceil(1.1 * draws / CHAINS))
    found = attempt("Sampling", length, 0.95)
    if found.endless or not any(_doubts(found.effective, found.r_hat, found.divergent, draws)):
        return found
    longer = int(np.clip(draws / 2 / found.effective, 2, _LONGER))
    return attempt("Sampling for longer", longer * length, 0.99 if found.divergent > _DIVERGENT else 0.95)


def _targets(mapping: FitMapping, estimates: Array, values: Mapping[str, Array]) -> dict[str, Array]:
    spec = mapping.problem.spec
    found = dict(zip(mapping.estimated, estimates.T, strict=True))
    for name in (*spec.stocks, *mapping.reported, *mapping.constant_controls):
        found[name] = values[name][:, -2 if controls_in(spec, spec.symbols[name]) else -1]
    return found


@np.errstate(all="ignore")
def _posterior(density: Density, coordinates: Array, divergent: float, draws: int) -> Posterior:
    mapping, spec = density.mapping, density.spec
    estimates, history, fitted, overstep = call(density.implied, coordinates.reshape(-1, coordinates.shape[2]))
    history = history.reshape(len(history), -1, len(density.names))
    values = {name: history[:, :, j] for j, name in enumerate(density.names)}
    inside = np.flatnonzero(overstep[:, 0] <= 0)
    if len(inside) < 50:
        raise SolveError(
            "Almost no draw keeps the stocks and controls within their bounds: the recorded kill needs a larger herd "
            "than the other records and the priors allow. Check the columns, the priors and the bounds."
        )
    targets = _targets(mapping, estimates, values)
    sizes, r_hats = np.array([diagnostics(np.nan_to_num(each).reshape(CHAINS, -1)) for each in targets.values()]).T
    effective, r_hat = min(float(sizes.min()) * len(inside) / len(history), len(inside), draws), float(r_hats.max())
    kept = inside[np.linspace(0, len(inside) - 1, min(draws, len(inside))).round().astype(int)]
    values = {name: by_year[kept] for name, by_year in values.items()}
    for name, by_year in values.items():
        if controls_in(spec, spec.symbols[name]):
            by_year[:, -1] = np.nan

    endless, bounded = {}, {}
    for name, within in density.ranges.items():
        below, above = within.tails(values[name][:, 0] if name in values else targets[name][kept])
        if above > _TAIL or (below > _TAIL and name not in spec.stocks):
            endless[name] = "upper" if above > _TAIL else "lower"
        elif name in mapping.estimated and name not in mapping.priors.parameters:
            lower, upper = within.leans(targets[name][kept])
            if lower or upper:
                bounded[name] = "upper" if upper else "lower"
    notices = [*_without_end(mapping, endless), *_doubts(effective, r_hat, divergent, draws)]
    for name, side in bounded.items():
        words = "The {side} end of {name} comes from its bound, not from the records. Give it a prior, as in {example}."
        notices.append(Notice("bounded_posterior", words, name=name, side=side, example=prior_example(mapping, name)))
    return Posterior(
        mapping=mapping,
        estimates=estimates[kept],
        values=values,
        fitted=fitted[kept].reshape(len(kept), len(mapping.years), -1),
        effective=effective,
        r_hat=r_hat,
        divergent=divergent,
        endless=endless,
        bounded=bounded,
        assumes_last_kill=any(mapping.years[-1] in years for years in density.kills.gaps().values()),
        notices=[*notices, *density.kills.assumptions()],
    )


def prior_example(mapping: FitMapping, name: str) -> str:
    """How a mapping states a prior for a stock or an estimate. The numbers are for the user to know."""
    if name in mapping.original.stocks:
        return f'first_year = {{ {name} = {{ is = NUMBER, error = "50%" }} }}'
    return f'{name} = {{ value = NUMBER, error = "50%" }}'


def _without_end(mapping: FitMapping, endless: Mapping[str, str]) -> Iterator[Notice]:
    if not endless:
        return
    stocks = mapping.original.stocks
    names = [
        f"{f'{name} in {mapping.years[0]}' if name in stocks else name} has no {side} limit"
        for name, side in endless.items()
    ]
    # A limit on the herd often settles the rest.
    name = max(endless, key=lambda name: (endless[name] == "upper", name not in stocks))
    yield Notice(
        "improper_posterior",
        "The records and the priors cannot tell enough: {names}. The draws therefore mean nothing. "
        "Give a prior from what is known elsewhere, as in {example}, or add a count of the herd.",
        names=listed(names),
        example=prior_example(mapping, name),
    )


def _doubts(effective: float, r_hat: float, divergent: float, draws: int) -> Iterator[Notice]:
    remedy = " Give priors or a process error, estimate fewer parameters, or ask for more with {option}."
    option = Option("draws=", "--draws")
    if not r_hat <= _MIXED + 10 / draws:
        words = "The sampler's chains disagree (R-hat {r_hat:.2f}), so that the intervals and risks may be wrong."
        yield Notice("not_converged", words + remedy, r_hat=r_hat, option=option)
    elif effective < draws / 4:
        words = "The {draws:,} draws are worth only {effective:,.0f} independent ones, so that the tails are rough."
        yield Notice("few_effective_draws", words + remedy, draws=draws, effective=effective, option=option)
    if divergent > _DIVERGENT:
        words = (
            "{share:.0f} % of the sampler's steps diverged, so that a part of the posterior may be missing. "
            "Give priors or a process error, or estimate fewer parameters."
        )
        yield Notice("divergent_draws", words, share=100 * divergent)
