"""The checks of a feedback equilibrium."""

import numpy as np

from harvestopt.analysis.checks.better_plan import ALONE
from harvestopt.analysis.checks.findings import Finding
from harvestopt.feedback.games.feedback import Strategies
from harvestopt.feedback.games.refinement import ACCURATE, Equilibrium
from harvestopt.numerics.compiled import Array

FINER = "A finer grid"
TOLERANCE = 1e-4
_SCANNED = 41
_NEAR = np.array([-0.1, -0.03, -0.01, 0.01, 0.03, 0.1])
"""Small deviations, as shares of a control's range."""
_DATES = (0, 1, 2, 4, 8, 16)


def _worth(strategies: Strategies, stocks: Array, controls: Array, year: int) -> Array:
    """By row and player. Next year is played out where it falls, so that the grid's value counts only after it."""
    stage = strategies.stage
    after, gains = stage.step(stocks, controls, year)
    if year + 1 == stage.feasible.years:
        return gains
    after = np.nan_to_num(after)
    play, inside = strategies.play(after, year + 1), (after >= strategies.grid.low).all(axis=1)
    later = np.where((play.solved & inside)[:, None], play.worth, strategies.of(year + 1)(after))
    return np.asarray(gains + stage.game.rho * stage.mean(later, year))


@np.errstate(all="ignore")
def one_year_deviations(strategies: Strategies, visited: list[tuple[int, Array]]) -> Finding:
    """Each player's deviations for one year, near and far, at some `visited` years and rows of stocks.

    A player who gains by no such deviation gains by no other strategy. Backward induction tests the nodes.
    """
    stage, worst, notes = strategies.stage, (0.0, "", 0), list[str]()
    for year, stocks in visited:
        play = strategies.play(stocks, year)
        own, gains = _worth(strategies, stocks, play.controls, year), stage.step(stocks, play.controls, year)[1]
        for i in np.flatnonzero(stage.owns.any(axis=1)).tolist():
            far = stage.deviations(stocks, play.controls, i, year, _SCANNED)[0]
            steps = (np.eye(stage.transition.k)[stage.owns[i], None] * _NEAR[:, None]).reshape(-1, stage.transition.k)
            near = play.controls[:, None] + stage.feasible.spans(stocks, year)[..., None, :] * steps
            trials = np.hstack([far, near.clip(*stage.transition.control_bounds(year))])
            rows, trials = np.arange(len(stocks)).repeat(trials.shape[1]), trials.reshape(-1, trials.shape[2])
            allowed = stage.allows(stocks[rows], trials, i, year)
            if not allowed.any():
                continue
            rows, trials = rows[allowed], trials[allowed]
            more = _worth(strategies, stocks[rows], trials, year)[:, i] - own[rows, i]
            size = np.abs(own[rows, i]) + (0.1 if stage.game.delta else 20) * np.abs(gains[rows]).max(axis=1)
            excess = np.nan_to_num(more / size, nan=0, neginf=0)
            if excess.max() > worst[0]:
                worst, j = (float(excess.max()), stage.players[i].name, year), int(excess.argmax())
                chosen = zip(stage.transition.controls, trials[j], stage.owns[i], strict=True)
                words = ", ".join(f"{name} = {value:.4g}" for name, value, mine in chosen if mine)
                notes = [f"Alone, {worst[1]} gains {more[j]:,.4g} by {words} in year {year}."]
    return Finding(
        ALONE, worst[0], TOLERANCE, worst[1], worst[2] if worst[1] else None, tuple(notes) * (worst[0] > TOLERANCE)
    )


def findings_on(found: Equilibrium, rows: Array | None = None) -> tuple[Finding, ...]:
    """Along the way from the initial stocks, and at any further `rows` of stocks in year 0."""
    run, strategies = found.run, found.strategies
    years = len(run.controls)
    change = strategies.stage.feasible.last_change
    dates = {*_DATES, change - 1, change, years - 3, years - 2, years - 1}
    visited = [(t, run.stocks[t]) for t in sorted(dates) if 0 <= t < years]
    if rows is not None and len(rows) and len(rows := rows[strategies.reaches(rows, strategies.play(rows))]):
        visited.append((0, rows[:: max(len(rows) // 20, 1)]))
    unsolved = np.flatnonzero(~run.solved[:, 0])
    words = ("The players' first-order conditions could not be met in that year.",) * bool(len(unsolved))
    return (
        Finding(
            "Derived conditions",
            np.inf if len(unsolved) else 0.0,
            TOLERANCE,
            year=int(unsolved[0]) if len(unsolved) else None,
            notes=words,
        ),
        Finding(FINER, found.error, ACCURATE),
        one_year_deviations(strategies, visited),
    )
