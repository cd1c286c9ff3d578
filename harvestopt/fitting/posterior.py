"""Draws from the posterior of a fit, and how far they can be trusted.

The chains start at the modes near the least-squares fits. If their diagnostics fail, they are run once more, for
longer. Draws that pass a bound are dropped, and the rest are thinned to the number that was asked for.
"""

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
from harvestopt.model.checks import check_whole
from harvestopt.notices import Notice, Option
from harvestopt.numerics.compiled import Array, call
from harvestopt.wording import listed

Progress: TypeAlias = Callable[[str, int, int], object]
"""Takes what is being done, how much of it is done, and how much there is."""
MAX_DRAWS = 100_000
_MAX_VALUES = 50_000_000
"""The most draws, times years, times names."""
_MIXED = 1.01
"""The largest R-hat of chains that agree (Vehtari and others, 2021)."""
_DIVERGENT = 0.01
"""The largest share of divergent draws that brings no warning."""
_LONGER = 6
"""Chains that fail their diagnostics are run again, at most so many times as long."""
_NEARLY_AS_GOOD = 12
"""A least-squares fit starts a chain if its χ² is within this of the best."""


@dataclass(frozen=True, eq=False)
class Posterior:
    """The posterior draws of a fit, with their diagnostics. Each array has a row for each draw."""

    mapping: FitMapping
    estimates: Array
    """The estimated parameters."""
    values: Mapping[str, Array]
    """Each stock, control and quantity by year. In the last year, the present, what depends on a control is NaN."""
    targets: Mapping[str, Array]
    """The draws of each of the mapping's targets."""
    fitted: Array
    """Each column's formula, by year and column."""
    effective: float
    """The smallest effective sample size among the targets."""
    r_hat: float
    """The largest R-hat among the targets."""
    divergent: float
    """The share of the draws whose trajectory diverged."""
    improper: bool
    """Whether neither the records nor the priors limit some unknown. The first notice then says which."""
    bounded: Mapping[str, str]
    """The estimates with no prior whose interval ends at a bound, each with that side: "lower" or "upper"."""
    assumes_last_kill: bool
    """Whether a kill of the last year is assumed, for want of a record."""
    notices: Sequence[Notice]

    def __len__(self) -> int:
        return len(self.estimates)

    @property
    def stocks(self) -> Array:
        """The stocks by draw, year and stock."""
        return np.dstack([self.values[name] for name in self.mapping.spec.stocks])

    @property
    def summary(self) -> dict[str, dict[str, float]]:
        """The `band` of each target."""
        return {name: {key: float(v) for key, v in band(values).items()} for name, values in self.targets.items()}

    @property
    def diagnostics(self) -> dict[str, float]:
        """The figures that say whether the chains have converged, for a document."""
        return {
            "draws": len(self),
            "chains": CHAINS,
            "effective_draws": self.effective,
            "r_hat": self.r_hat,
            "divergent_share": self.divergent,
        }


def band(values: Array) -> dict[str, Array]:
    """The median of some `values` over the draws, and the ends of their central 95 %."""
    return dict(zip(("median", "low", "high"), np.quantile(values, [0.5, 0.025, 0.975], axis=0), strict=True))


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
    starts = modes(density)
    rng = np.random.default_rng(seed)

    def attempt(task: str, length: int, acceptance: float) -> Posterior:
        return _posterior(
            density, *run_chains(density, starts, length, acceptance, rng, partial(progress, task)), draws
        )

    length = max(min(draws, 1000), ceil(1.1 * draws / CHAINS))
    found = attempt("Sampling", length, 0.95)
    if found.improper or not any(convergence_notices(found.effective, found.r_hat, found.divergent, draws)):
        return found
    longer = int(np.clip(draws / 2 / found.effective, 2, _LONGER))
    return attempt("Sampling for longer", longer * length, 0.99 if found.divergent > _DIVERGENT else 0.95)


@np.errstate(all="ignore")
def _posterior(density: Density, coordinates: Array, divergent: float, draws: int) -> Posterior:
    """At most so many `draws` from the chains' `coordinates`, of which the share `divergent` diverged."""
    mapping = density.mapping
    estimates, history, fitted, overstep = call(density.implied, coordinates)
    inside = np.flatnonzero(overstep <= 0)
    if len(inside) < 50:
        raise SolveError(
            "Almost no draw keeps the stocks and controls within their bounds: the recorded kill needs a larger herd "
            "than the other records and the priors allow. Check the columns, the priors and the bounds."
        )
    kept = inside[np.linspace(0, len(inside) - 1, min(draws, len(inside))).round().astype(int)]
    by_name = history.reshape(len(history), -1, len(density.names)).transpose(2, 0, 1)
    values = dict(zip(density.names, by_name, strict=True))
    for name, by_year in values.items():
        by_year[:, mapping.latest(name) + 1 :] = np.nan
    # An estimated parameter has one year, the year 0.
    series = values | dict(zip(mapping.estimated, estimates.T[:, :, None], strict=True))
    targets = {name: series[name][:, t] for name, t in mapping.targets.items()}
    sizes, r_hats = np.array([diagnostics(np.nan_to_num(each).reshape(CHAINS, -1)) for each in targets.values()]).T
    effective = min(float(sizes.min()) * len(inside) / len(history), len(kept))
    r_hat = float(r_hats.max())

    unlimited = {}
    bounded = {}
    for name, within in density.ranges.items():
        first = series[name][kept, 0]
        side = within.unlimited_side(first)
        # A stock has a limit below in any case, at 0.
        if side == "upper" or (side and name not in mapping.spec.stocks):
            unlimited[name] = side
        elif name in mapping.estimated.keys() - mapping.priors.parameters and (side := within.bounded_side(first)):
            bounded[name] = side
    notices = [*_improper_notice(mapping, unlimited), *convergence_notices(effective, r_hat, divergent, draws)]
    for name, side in bounded.items():
        words = "The {side} end of {name} comes from its bound, not from the records. Give it a prior, as in {example}."
        notices.append(Notice("bounded_posterior", words, name=name, side=side, example=mapping.prior_example(name)))
    return Posterior(
        mapping=mapping,
        estimates=estimates[kept],
        values={name: by_year[kept] for name, by_year in values.items()},
        targets={name: each[kept] for name, each in targets.items()},
        fitted=fitted[kept].reshape(len(kept), len(mapping.years), -1),
        effective=effective,
        r_hat=r_hat,
        divergent=divergent,
        improper=bool(unlimited),
        bounded=bounded,
        assumes_last_kill=any(mapping.years[-1] in years for years in density.kills.gaps.values()),
        notices=[*notices, *density.kills.assumptions()],
    )


def _improper_notice(mapping: FitMapping, unlimited: Mapping[str, str]) -> Iterator[Notice]:
    """The warning on the unknowns, if any, that are `unlimited` on one side."""
    if not unlimited:
        return
    stocks = mapping.spec.stocks
    phrases = []
    for name, side in unlimited.items():
        label = f"{name} in {mapping.years[0]}" if name in stocks else name
        phrases.append(f"{label} has no {side} limit")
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
