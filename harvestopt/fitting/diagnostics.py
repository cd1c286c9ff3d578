"""The four usual tests of a stock assessment, on a posterior.

- The runs test (Wald and Wolfowitz): do the signs of a column's residuals change too seldom?
- Priors against posteriors: do the records pull an estimate out of its prior?
- The retrospective: does each new year revise the estimates the same way? Mohn's rho is the mean, over the peels, of
  the peel's estimate of its last year ÷ the whole fit's, less 1.
- The hindcast: does the model forecast a record better than "the same as last time"? MASE is the ratio of the two
  mean absolute errors.
"""

from collections.abc import Iterator, Mapping
from math import comb
from typing import Any, NamedTuple

import numpy as np

from harvestopt.fitting.columns import ObservedColumn
from harvestopt.fitting.posterior import Posterior
from harvestopt.language import say
from harvestopt.notices import Notice
from harvestopt.numerics.compiled import Array, call
from harvestopt.wording import listed

Diagnostics = Mapping[str, Mapping[str, Mapping[str, Any]]]
"""By test and then by name: the test's figure, and whether it ``passed``."""
FIGURES = {"runs": "p", "prior": "z", "retrospective": "rho", "hindcast": "mase"}
"""The name of each test's figure."""
_SIGNIFICANCE = 0.05
CENTRAL = 2.5758293035489
"""The normal score within which a prior has 99 %."""
_FEWEST_FORECASTS = 3
"""With fewer, a MASE is mostly chance, and the column gets no hindcast test."""
_RHO = (-0.22, 0.30)
"""The usual limits of Mohn's rho for short-lived species."""


class Hindcast(NamedTuple):
    """The records of a column that the peels forecast one year ahead."""

    years: list[int]
    forecasts: list[float]


def diagnose(posterior: Posterior) -> Diagnostics:
    """The tests of a `posterior`. One whose draws mean nothing gets none."""
    found: dict[str, dict[str, dict[str, Any]]] = {test: {} for test in FIGURES}
    peels = posterior.peels
    if not peels:
        return found
    mapping = posterior.mapping
    for column in mapping.inexact_columns:
        p = runs_test(np.median(posterior.residuals(column), axis=0))
        found["runs"][column.name] = {"p": p, "passed": p >= _SIGNIFICANCE}
        if len(hindcast(posterior, column).years) >= _FEWEST_FORECASTS:
            found["hindcast"][column.name] = _hindcast_test(posterior, column)
    for name, scores in priors_of(posterior).items():
        z = float(np.median(scores))
        found["prior"][name] = {"z": z, "passed": abs(z) <= CENTRAL}
    numbers = np.arange(1, len(peels))
    last = len(mapping.years) - 1 - numbers
    for name in dict.fromkeys([*mapping.reported, *mapping.spec.stocks]):
        whole = peels.values[name][0, last]
        if whole.any():
            rho = float(np.mean(peels.values[name][numbers, last][whole != 0] / whole[whole != 0]) - 1)
            found["retrospective"][name] = {"rho": rho, "passed": _RHO[0] <= rho <= _RHO[1]}
    return found


def runs_test(residuals: Array) -> float:
    """The exact chance of so few runs of one sign as some `residuals` have, if their order is random."""
    signs = residuals > 0
    above = int(signs.sum())
    below = len(signs) - above
    if not (above and below):
        # The order then tells nothing, but errors with a median of 0 would seldom all have one sign.
        return 0.5 ** (len(signs) - 1)
    ways = 0
    for runs in range(2, 2 + int(np.count_nonzero(np.diff(signs)))):
        fewer = runs // 2 - 1
        more = (runs - 1) // 2
        ways += comb(above - 1, fewer) * comb(below - 1, more) + comb(above - 1, more) * comb(below - 1, fewer)
    return ways / comb(len(signs), above)


@np.errstate(all="ignore")
def priors_of(posterior: Posterior) -> dict[str, Array]:
    """The draws of a `posterior` as normal scores of each prior. That of the first year's X is ``first_year.X``."""
    mapping = posterior.mapping
    priors = mapping.priors
    scores = {}
    for name, prior in priors.parameters.items():
        scores[name] = prior.gap(posterior.targets[name], prior.centre) / prior.error
    for name, prior in priors.first_year.items():
        if prior.kind != "exact":
            centres = call(posterior.year.function([prior.centre]), *posterior.point(0))[0][:, 0]
            scores[f"first_year.{name}"] = prior.gap(posterior.values[name][:, 0], centres) / prior.error
    for name, stated in mapping.errors.items():
        scores[name] = np.log(posterior.targets[name] / stated.error) / stated.spread
    return scores


def hindcast(posterior: Posterior, column: ObservedColumn) -> Hindcast:
    """The forecasts of a `column` by the peels of a `posterior`. A column that gives the kill has none."""
    assert posterior.peels
    mapping = posterior.mapping
    found = Hindcast([], [])
    for peel in reversed(range(1, len(posterior.peels))):
        year = mapping.years.stop - peel
        if year in column.observed and year > min(column.observed) and column not in posterior.kills.by_year[year][0]:
            found.years.append(year)
            found.forecasts.append(posterior.peels.fitted[peel, year - mapping.years[0], mapping.columns.index(column)])
    return found


@np.errstate(all="ignore")
def _hindcast_test(posterior: Posterior, column: ObservedColumn) -> dict[str, Any]:
    """The MASE of a `column`. It passes if that is at most 1, or if the forecasts err no more than the records do."""
    years, forecasts = hindcast(posterior, column)
    places = np.searchsorted(list(column.observed), years)
    records = np.array(list(column.observed.values()))
    errors = np.median(posterior.errors_of(column), axis=0)[places]
    numbers = np.array([records[places], records[places - 1], forecasts])
    if (numbers > 0).all():
        numbers = np.log(numbers)
        errors = errors / (1 if column.kind == "relative" else records[places])
    naive, own = np.abs(numbers[1:] - numbers[0]).mean(axis=1)
    mase = float(own / naive)
    return {"mase": mase, "passed": bool(mase <= 1 or own <= errors.mean())}


def failed_names(diagnostics: Diagnostics) -> dict[str, list[str]]:
    """For each test that these `diagnostics` have made, the names that fail it."""
    made = {test: by_name for test, by_name in diagnostics.items() if by_name}
    return {test: [name for name, each in by_name.items() if not each["passed"]] for test, by_name in made.items()}


def failures(diagnostics: Diagnostics) -> Iterator[Notice]:
    """A warning for each kind of test that some names fail in these `diagnostics`, with what to do about it."""
    for test, names in failed_names(diagnostics).items():
        if names:
            yield Notice(f"failed_{test}", "{verdict} {remedy}", verdict=verdict(test, names), remedy=remedy(test))


def verdict(test: str, failed: list[str]) -> str:
    """What a `test` has found, in plain words. `failed` has the names that fail it."""
    if not failed:
        return {
            "runs": say("The records scatter round the fitted population as chance would have them."),
            "prior": say("The records agree with what was assumed beforehand."),
            "retrospective": say("The estimates hold when the last years are left out."),
            "hindcast": say("The model forecasts the next year's records as well as can be expected."),
        }[test]
    names = listed(failed)
    return {
        "runs": say("The model does not follow {names}: the records stay on one side of it for years.", names=names),
        "prior": say("The records contradict what was assumed beforehand about {names}.", names=names),
        "retrospective": say("Each new year has revised the estimates of {names} in the same direction.", names=names),
        "hindcast": say("The model forecasts {names} worse than last year's record does.", names=names),
    }[test]


def remedy(test: str) -> str:
    """What to do if a `test` fails."""
    return {
        "runs": say("Check whether the way of counting has changed, or whether two series contradict each other."),
        "prior": say("Check that prior and the records' units, or whether the model suits this herd."),
        "retrospective": say("Expect next year's estimate to move that way too, and leave a margin for it."),
        "hindcast": say("Trust the forecast less, and change the quota in small steps."),
    }[test]
