"""Each player's best reply to the others' controls, by the global search. An equilibrium has no better one."""

from dataclasses import dataclass

import numpy as np

from harvestopt.dynamics.trajectory import Trajectory
from harvestopt.dynamics.transition import Transition
from harvestopt.model.players import best_reply, with_gains
from harvestopt.model.problem import lasting
from harvestopt.model.records import Player, Problem
from harvestopt.numerics.compiled import Array
from harvestopt.numerics.kkt.newton import linearised
from harvestopt.numerics.solvers.ipopt import Settings
from harvestopt.paths.optimization.global_search import Candidate, GlobalSearch
from harvestopt.paths.optimization.local_solve import Optimum
from harvestopt.paths.optimization.prices import settle
from harvestopt.paths.optimization.study import Study
from harvestopt.paths.optimization.terminal import Plan
from harvestopt.paths.optimization.tolerances import STILL

TOLERANCE = 1e-5
"""A player gains alone if a reply is worth this share more."""


@dataclass(frozen=True, eq=False)
class Reply:
    """One player's best reply."""

    player: Player
    own: float
    """What the player has without it: a present value, or with no discounting the long run's yearly gain."""
    best: Candidate
    excess: float
    """By what share it is better. It is 0 if it is not."""
    controls: Array
    """Those of all players, by year."""

    @property
    def is_tested(self) -> bool:
        """False if no simulated reply obeyed the constraints and could be valued."""
        return bool(np.isfinite(self.best.worth + self.own))

    @property
    def words(self) -> str:
        """What the player gains, for a message."""
        return f"{self.player.name} gets {self.best.worth:,.7g} by {self.best.source}, against {self.own:,.7g}"


def played(plan: Plan, n: int) -> Trajectory:
    """A plan's first `n` stocks and its controls. An endless one goes on in its long run."""
    own = settle(plan.optimum)[0].trajectory
    if plan.optimum.instance.frame.cyclic:
        own = own.rows(list(range(len(own.controls))) * (300 if len(own.controls) > 1 else 2))
        return Trajectory(own.stocks[:, :n], own.controls[:-1])
    if not plan.terminal:
        return Trajectory(own.stocks[:, :n], own.controls)
    later = plan.terminal.cycle.rows(
        plan.terminal.rows(plan.years + np.arange(1 if plan.terminal.period == 1 else 300)).tolist()
    )
    stocks = np.vstack([own.stocks, later.stocks[1:], later.stocks[-1:]])
    return Trajectory(stocks[:, :n], np.vstack([own.controls, later.controls]))


def best_replies(
    game: Problem,
    settings: Settings,
    play: Trajectory,
    years: int | None = None,
    final: int | None = None,
    seed: int = 0,
) -> list[Reply]:
    """To a `play` of a `game`, whose last controls hold for ever unless it ends after some `years`."""
    year, count, rho = Transition(with_gains(game)), len(play.controls), game.rho
    values = np.array([year.values(play.stocks[t], play.controls[t], t) for t in range(count)])
    replies = []
    for player, gains in zip(game.regime.players, values.T[-len(game.regime.players) :], strict=True):
        mine = np.isin(game.choices, player.controls)
        if not mine.any():
            continue
        own = float(gains @ rho ** np.arange(count))
        if not years:
            own = (
                own + rho**count * gains[-1] / (1 - rho)
                if game.delta
                else float(gains[-1] if count < 300 else gains[-240:].mean())
            )
        given = np.hstack([play.controls[:, ~mine], values[:, [year.names.index(name) for name in game.regime.given]]])
        moving = (np.abs(given - given[-1]) > STILL * np.abs(given).max(axis=0)).any(axis=1)
        given = given[: np.flatnonzero(moving).max(initial=-1) + 2]
        search = GlobalSearch(Study(best_reply(game, player), settings), [play.stocks], years, final, given, seed)
        plan = search.followed(play.controls[:, mine], 0).trajectory
        rivals = [*search.dynamic_programming(), *search.simple_policies(1), search.improved(plan)]
        best = max(filter(None, rivals), key=lambda rival: rival.worth)
        size = abs(own) + 0.1 * np.abs(gains).max() + 1e-3 * np.abs(values[:, -len(game.regime.players) :]).max()
        # A constant in the gain must not hide what a reply adds.
        years_worth = float(np.sum(rho ** np.arange(years or 10_000))) if years or game.delta else 1.0
        size = np.clip(search.spread * years_worth, 1e-3 * size, size)
        controls = play.controls.take(range(len(best.trajectory.controls)), axis=0, mode="clip")
        controls[:, mine] = best.trajectory.controls
        replies.append(Reply(player, own, best, float(np.fmax(best.worth - own, 0) / (size or 1)), controls))
    return replies


def replies_to(study: Study, plan: Plan, seed: int = 0) -> list[Reply]:
    """To a path of an open-loop game; or to a steady state or a cycle, from its own stocks."""
    game, frame = study.problem.game, plan.optimum.instance.frame
    assert game
    play = played(plan, len(game.spec.stocks))
    if frame.cyclic:
        return best_replies(lasting(game, play.stocks[0]), study.settings, play, seed=seed)
    return best_replies(game, study.settings, play, frame.years if frame.end == "free" else None, frame.final, seed)


def deviation(study: Study, plan: Plan) -> Reply | None:
    """The reply that gains most, if one does. The search of each plan is kept."""
    if (key := ("replies", plan.optimum)) not in study.found:
        study.found[key] = replies_to(study, plan)
    found = max(study.found[key], key=lambda reply: reply.excess, default=None)
    return found if found and found.excess > TOLERANCE else None


def is_isolated(optimum: Optimum) -> bool:
    """Whether no direction of the controls keeps all the conditions of an equilibrium. A large system is not tested."""
    state = optimum.state
    if state.pattern.size > 1500:
        return True
    pinned = (np.logical_or(*state.active) == state.is_variable) | state.idle
    matrix = state.pattern.dense(linearised(state, pinned, 0.0))[0] * state.z_scale
    _, singular, directions = np.linalg.svd(matrix / np.abs(matrix).max(axis=1, keepdims=True).clip(1e-300))
    return not (np.abs(directions[singular < 1e-10][:, optimum.instance.controls.ravel()]) > 1e-4).any()
