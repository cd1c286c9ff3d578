"""Each player's best reply to the others' controls, by the global search. An equilibrium has no better one."""

from dataclasses import dataclass

import numpy as np

from harvestopt.dynamics.trajectory import Trajectory
from harvestopt.dynamics.transition import Transition
from harvestopt.model.players import best_reply, with_gains
from harvestopt.model.problem import lasting
from harvestopt.model.records import Player, Problem
from harvestopt.numerics.compiled import Array, Indices
from harvestopt.numerics.kkt.newton import linearised
from harvestopt.numerics.solvers.ipopt import Settings
from harvestopt.paths.optimization.candidates import Candidate
from harvestopt.paths.optimization.global_search import GlobalSearch
from harvestopt.paths.optimization.local_solve import Optimum
from harvestopt.paths.optimization.prices import settle
from harvestopt.paths.optimization.study import Study
from harvestopt.paths.optimization.terminal import Plan
from harvestopt.paths.optimization.tolerances import STILL

TOLERANCE = 1e-5
"""A player gains alone if a reply is worth this share more."""
_CYCLE_YEARS = 300
"""A cycle is played for at least this many years, of which the last `_MEAN_YEARS` give its mean gain."""
_MEAN_YEARS = 240
_LARGEST_TESTED = 1500
"""The most unknowns for which a dense singular value decomposition is made."""


@dataclass(frozen=True, eq=False)
class Reply:
    """One player's best reply."""

    player: Player
    own: float
    """What the player has without it: a present value, or with no discounting the long run's yearly gain."""
    best: Candidate
    """The best plan that the search found for the player."""
    excess: float
    """The share by which the reply is better, or 0."""
    controls: Array
    """The controls of all players by year, with this reply in place."""

    @property
    def is_tested(self) -> bool:
        """False if no simulated reply obeyed the constraints and could be valued."""
        return bool(np.isfinite(self.best.worth + self.own))

    @property
    def words(self) -> str:
        """What the player gains, for a message."""
        return f"{self.player.name} gets {self.best.worth:,.7g} by {self.best.source}, against {self.own:,.7g}"


def until_constant(series: Array) -> Array:
    """The rows of a `series` by year, up to the first from which it no longer changes."""
    moving = (np.abs(series - series[-1]) > STILL * np.abs(series).max(axis=0)).any(axis=1)
    return series[: np.flatnonzero(moving).max(initial=-1) + 2]


def _played(plan: Plan, n: int) -> Trajectory:
    """A `plan`'s first `n` stocks and its controls. An endless one goes on in its long run."""
    own = settle(plan.optimum)[0].trajectory
    stocks = own.stocks
    controls = own.controls
    if plan.optimum.frame.cyclic:
        repeats = (2 if plan.years == 1 else _CYCLE_YEARS, 1)
        stocks = np.tile(stocks, repeats)
        controls = np.tile(controls, repeats)[:-1]
    elif plan.terminal:
        later = plan.terminal.rows(plan.years + np.arange(1 if plan.terminal.period == 1 else _CYCLE_YEARS))
        stocks = np.vstack([stocks, plan.terminal.cycle.stocks[[*later[1:], later[-1]]]])
        controls = np.vstack([controls, plan.terminal.cycle.controls[later]])
    return Trajectory(stocks[:, :n], controls)


def _worth(game: Problem, gains: Array, is_endless: bool) -> float:
    """The present value of some yearly `gains`; or for ever and with no discounting, their long-run mean."""
    if not is_endless:
        return game.discounting.present_value(gains)
    if game.delta:
        return game.discounting.present_value(gains, gains[-1] / (1 - game.rho))
    if len(gains) < _CYCLE_YEARS:
        return gains[-1]
    return gains[-_MEAN_YEARS:].mean()


def best_replies(
    game: Problem,
    settings: Settings,
    play: Trajectory,
    years: int | None = None,
    final: int | None = None,
    seed: int = 0,
) -> list[Reply]:
    """Each player's best reply to a `play` of a `game`.

    The last controls hold for ever, unless the game ends after some `years`. The rules on the final stocks hold in the
    year `final`, and `seed` is that of the search's random policies.
    """
    year = Transition(with_gains(game))
    values = np.array([year.values(play.stocks[t], controls, t) for t, controls in enumerate(play.controls)])
    all_gains = values.T[-len(game.regime.players) :]
    held = values[:, [year.names.index(name) for name in game.regime.given]]
    # This is what a gain of 1 in every year would be worth.
    annuity = 1.0
    if years or game.delta:
        annuity = game.discounting.present_value(np.ones(years or 10_000))
    replies = []
    for player, gains in zip(game.regime.players, all_gains, strict=True):
        mine = np.isin(game.choices, player.controls)
        if not mine.any():
            continue
        given = until_constant(np.hstack([play.controls[:, ~mine], held]))
        search = GlobalSearch(Study(best_reply(game, player), settings), [play.stocks], years, final, given, seed)
        plan = search.followed(play.controls[:, mine]).trajectory
        rivals = [*search.dynamic_programming(), *search.simple_policies(1), *search.moved(plan)]
        best = max(rivals, key=lambda rival: rival.worth)
        own = float(_worth(game, gains, not years))
        size = abs(own) + 0.1 * np.abs(gains).max() + 1e-3 * np.abs(all_gains).max()
        # A constant in the gain must not hide what a reply adds.
        size = np.clip(search.spread * annuity, 1e-3 * size, size)
        controls = play.controls.take(range(len(best.trajectory.controls)), axis=0, mode="clip")
        controls[:, mine] = best.trajectory.controls
        replies.append(Reply(player, own, best, float(np.fmax(best.worth - own, 0) / (size or 1)), controls))
    return replies


def replies_to(study: Study, plan: Plan, seed: int = 0) -> list[Reply]:
    """The best replies to a path of an open-loop game; or to a steady state or a cycle, from its own stocks."""
    game = study.problem.game
    assert game
    play = _played(plan, len(game.spec.stocks))
    if plan.optimum.frame.cyclic:
        game = lasting(game, play.stocks[0])
    return best_replies(game, study.settings, play, plan.free_end, plan.optimum.frame.final, seed)


def deviation(study: Study, plan: Plan) -> Reply | None:
    """The reply to a `plan` that gains most, if one does. The study keeps the replies to each plan."""
    if (key := ("replies", plan.optimum)) not in study.found:
        study.found[key] = replies_to(study, plan)
    gaining = [reply for reply in study.found[key] if reply.excess > TOLERANCE]
    return max(gaining, key=lambda reply: reply.excess, default=None)


def is_isolated(optimum: Optimum, places: Indices | None = None) -> bool:
    """Whether no change of the controls, or of the variables at other `places`, keeps the conditions of an `optimum`.

    A large system is not tested.
    """
    if places is None:
        places = optimum.instance.controls
    state = optimum.state
    if state.pattern.size > _LARGEST_TESTED:
        return True
    pinned = (np.logical_or(*state.active) == state.is_variable) | state.idle
    matrix = state.pattern.dense(linearised(state, pinned, 0.0))[0] * state.z_scale
    _, singular, directions = np.linalg.svd(matrix / np.abs(matrix).max(axis=1, keepdims=True).clip(1e-300))
    return not (np.abs(directions[singular < 1e-10][:, places.ravel()]) > 1e-4).any()
