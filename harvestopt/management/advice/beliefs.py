"""What will be known of each future herd, from simulated records: an ensemble Kalman filter across the futures.

Each future has one estimate of its stocks and parameters. A year moves it on by the model and the kill. The futures'
errors are then regressed on the gaps between their new records and what their estimates expected, and each estimate is
corrected by that regression. So it uses its own records, and of the truth only how errors are distributed.
"""

from dataclasses import replace

import numpy as np

from harvestopt.fitting.columns import ObservedColumn
from harvestopt.fitting.histories import Histories
from harvestopt.management.advice.draws import Draws
from harvestopt.management.advice.season import Herds, Hunt, Season
from harvestopt.numerics.compiled import Array, Indices

_LINEAR = 0.05
"""Numbers are compared by their logarithm, but linearly below this share of their usual size."""
_RECENT = 10
"""How often a column is recorded is read from at most so many of its last records."""


def compressed(values: Array, usual: Array) -> Array:
    """Some `values` on a scale on which their errors are about normal. It takes zeros and negative numbers too."""
    return np.arcsinh(values / (_LINEAR * usual))


def expanded(scaled: Array, usual: Array) -> Array:
    """The values that were `compressed` to `scaled`."""
    return np.sinh(scaled) * _LINEAR * usual


def usual_size(values: Array) -> Array:
    """The median size of each column of some `values`, or 1 if that is 0."""
    size = np.median(np.abs(values), axis=0)
    return np.where(size > 0, size, 1)


def is_due(column: ObservedColumn, year: int, present: int) -> bool:
    """Whether a `column` will be recorded in a calendar `year`, if it goes on as often as up to the `present`."""
    years = list(column.observed)[-_RECENT:]
    if len(years) < 2:
        return False
    interval = round(np.median(np.diff(years)))
    has_ended = present - years[-1] > 2 * interval
    return not has_ended and (year - years[-1]) % interval == 0


class FutureRecords:
    """The records that are still to come, for some `rows` of a `posterior` and the hunts of a `season`."""

    def __init__(self, season: Season, posterior: Histories, rows: Indices) -> None:
        self._season = season
        self._columns = posterior.mapping.inexact_columns
        self._formulas = season.year.function([column.expr_near(season.request.year) for column in self._columns])
        recent = [np.median(posterior.errors_of(column)[rows, -3:], axis=1) for column in self._columns]
        self._errors = np.reshape(recent, (-1, len(rows))).T
        self._is_relative = np.array([column.kind == "relative" for column in self._columns], dtype=bool)
        self._is_early = np.array([season.request.year in column.observed for column in self._columns], dtype=bool)
        """Which columns are recorded before the year's quota is set."""
        self._least = np.array([1e-3 * column.size for column in self._columns])

    def _expected(self, herds: Draws, hunt: Hunt) -> Array:
        (values,) = self._season.during(self._formulas, herds, hunt)
        if self._is_early.any():
            values = np.where(self._is_early, self._season.after(self._formulas, herds, hunt)[0], values)
        return np.where(self._is_relative, np.log(np.fmax(values, self._least)), values)

    def surprises(self, true: tuple[Draws, Hunt], believed: tuple[Draws, Hunt], rng: np.random.Generator) -> Array:
        """The year's records of the `true` herds and hunts, less those expected of the `believed` ones, by column."""
        present = self._season.request.year
        years = present + true[0].year + self._is_early
        due = np.array([is_due(*pair, present) for pair in zip(self._columns, years, strict=True)], dtype=bool)
        records = self._expected(*true) + self._errors * rng.normal(size=self._errors.shape)
        return np.nan_to_num(records - self._expected(*believed), posinf=0, neginf=0)[:, due]


class Beliefs:
    """The estimate in each of some futures. All start at the centre of the `first` year's draws.

    Parameters
    ----------
    season : Season
        The hunt.
    first : Draws
        The futures in the quota's year.
    records : FutureRecords
        What will be recorded in them.
    seed : int
        It gives the errors of the records.
    """

    def __init__(self, season: Season, first: Draws, records: FutureRecords, seed: int) -> None:
        self._season = season
        self._records = records
        self._rng = np.random.default_rng([seed, 3])
        self._blank = first.median[np.zeros(len(first), dtype=np.intp)]
        self._range = first.estimates.min(axis=0), first.estimates.max(axis=0)
        truth = np.hstack([first.stocks, first.estimates])
        self._usual = usual_size(truth)
        self.herds = self._believed(np.tile(compressed(truth, self._usual).mean(axis=0), (len(first), 1)), 0)
        """The herds as they are believed to be, in the year of the next quota."""

    def _believed(self, state: Array, year: int) -> Herds:
        stocks, estimates = np.hsplit(expanded(state, self._usual), [self._blank.stocks.shape[1]])
        stocks = np.where(self._season.living, np.maximum(stocks, 0), stocks)
        return self._season.herds(
            replace(self._blank, year=year, stocks=stocks, estimates=estimates.clip(*self._range))
        )

    @np.errstate(all="ignore")
    def learn(self, true: Draws, hunt: Hunt, following: Array) -> None:
        """Move on by a year, in which a `hunt` in the `true` herds has led to the `following` stocks."""
        believed = self.herds
        expected = self._season.hunt(believed, hunt.kill)
        prior = np.nan_to_num(compressed(np.hstack([expected.after, believed.estimates]), self._usual))
        errors = np.nan_to_num(compressed(np.hstack([following, true.estimates]), self._usual) - prior)
        surprises = self._records.surprises((true, hunt), (believed, expected), self._rng)
        design = np.column_stack([np.ones(len(prior)), surprises / usual_size(surprises)])
        self.herds = self._believed(prior + design @ np.linalg.lstsq(design, errors, rcond=None)[0], true.year + 1)
