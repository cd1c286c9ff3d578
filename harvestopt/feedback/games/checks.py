"""The checks of a feedback equilibrium.

By the one-shot deviation principle, a player who gains by no deviation for one year gains by no other strategy.
"""

from collections.abc import Iterator

import numpy as np

from harvestopt.analysis.checks.better_plan import ALONE
from harvestopt.analysis.checks.findings import Finding
from harvestopt.feedback.games.refinement import ACCURATE, Equilibrium
from harvestopt.feedback.games.strategies import Strategies, nash_of, stays_on_grid
from harvestopt.numerics.compiled import Array

FINER = "A finer grid"
TOLERANCE = 1e-4
_SCANNED = 41
_STEPS = (-0.1, -0.03, -0.01, 0.01, 0.03, 0.1)
"""Small deviations, as shares of a control's range."""
_DATES = (0, 1, 2, 4, 8, 16)


def _best_deviations(strategies: Strategies, year: int, stocks: Array) -> Iterator[Finding]:
    """For each player, the deviation that gains most at some rows of `stocks` in a `year`."""
    nash = nash_of(strategies)
    problem = strategies.feasible.problem
    games = nash.programs(stocks, year, strategies.of(year + 1))

    def later(after: Array) -> Array:
        """Next year is played out where it falls, so that the grid's value counts only after it."""
        if year + 1 == strategies.feasible.years:
            return games.later(after)
        decision = strategies.decide(after, year + 1)
        is_known = decision.exact & (after >= strategies.box.low).all(axis=1)
        return np.where(is_known[:, None], decision.value, games.later(after))

    controls = strategies.decide(stocks, year).controls
    worth = nash.worth(games, slice(None), controls, later)
    # A constant in a player's gain must not hide what a deviation adds.
    sizes = np.clip(np.abs(worth) if problem.delta else np.inf + 0 * worth, 0.1 * nash.stakes, 20 * nash.stakes)
    for i, player in enumerate(problem.regime.players):
        rows, trials = nash.deviations(games, controls, i, _SCANNED, _STEPS)
        if not len(rows):
            continue
        more = (nash.worth(games, rows, trials, later) - worth[rows])[:, i]
        excess = np.nan_to_num(more / sizes[rows, i], nan=0, neginf=0)
        best = excess.argmax()
        notes = []
        if excess[best] > TOLERANCE:
            chosen = zip(problem.choices, trials[best], strict=True)
            words = ", ".join(f"{name} = {value:.4g}" for name, value in chosen if name in player.controls)
            notes.append(f"Alone, {player.name} gains {more[best]:,.4g} by {words} in year {year}.")
        yield Finding(ALONE, float(excess[best]), TOLERANCE, player.name, year, tuple(notes))


@np.errstate(all="ignore")
def one_year_deviations(strategies: Strategies, visited: list[tuple[int, Array]]) -> Finding:
    """The deviation from some `strategies` that gains most, near or far, at some `visited` years and rows of stocks."""
    found = (each for year, stocks in visited for each in _best_deviations(strategies, year, stocks))
    return max([Finding(ALONE, 0.0, TOLERANCE), *found], key=lambda each: each.residual or 0)


def findings_on(found: Equilibrium, rows: Array | None = None) -> tuple[Finding, ...]:
    """Every check of what was `found`: along the way from the initial stocks, and at further `rows` in year 0."""
    strategies = found.function
    years = len(found.play.controls)
    change = strategies.feasible.last_change
    dates = {*_DATES, change - 1, change, years - 3, years - 2, years - 1}
    visited = [(t, found.play.stocks[t]) for t in sorted(dates) if 0 <= t < years]
    if rows is not None and len(rows):
        rows = rows[stays_on_grid(strategies, rows, strategies.decide(rows))]
        if len(rows):
            visited.append((0, rows[:: max(len(rows) // 20, 1)]))
    conditions = Finding("Derived conditions", 0.0, TOLERANCE)
    if not found.play.exact.all():
        note = "The players' first-order conditions could not be met in that year."
        conditions = Finding(conditions.check, np.inf, TOLERANCE, year=int(found.play.exact.argmin()), notes=(note,))
    return conditions, Finding(FINER, found.change, ACCURATE), one_year_deviations(strategies, visited)
