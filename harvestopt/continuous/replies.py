"""Whether a decision maker who takes something as given, such as the other players' controls, has a better plan.

The global search proposes replies on Euler's steps. One that leads elsewhere than the plan is solved on the plan's own
mesh, with all that is given held as it is. Each player moves only their own copy of the stocks there, so that the sum
of the gains rises by what that player gains.
"""

from collections.abc import Iterator
from math import ceil

import numpy as np

from harvestopt.continuous.dynamics import Dynamics
from harvestopt.continuous.local_solve import by_ipopt, sampled
from harvestopt.continuous.piecewise import Start
from harvestopt.continuous.plan import MeshPlan
from harvestopt.dynamics.trajectory import Trajectory
from harvestopt.paths.optimization.global_search import GlobalSearch
from harvestopt.paths.optimization.local_solve import Optimum
from harvestopt.paths.optimization.replies import best_replies, until_constant
from harvestopt.paths.optimization.steady import for_all_players
from harvestopt.paths.optimization.study import Study
from harvestopt.paths.optimization.tolerances import NEAR

TOLERANCE = 1e-4
"""A reply is better if it adds this share of what is at stake."""
_STEPS = 200


def _replies(study: Study, play: Trajectory, years: int | None, final: int | None) -> Iterator[tuple[int, Trajectory]]:
    """Each player's number, and their best replies to a `play` of a `study`'s steps, with one copy of the stocks."""
    if game := study.problem.game:
        own = Trajectory(play.stocks[:, : len(game.initial)], play.controls)
        for reply in best_replies(game, study.settings, own, years, final):
            yield game.regime.players.index(reply.player), Trajectory(reply.best.trajectory.stocks, reply.controls)
        return
    transition = study.transition
    values = np.array([transition.values(play.stocks[t], controls, t) for t, controls in enumerate(play.controls)])
    given = until_constant(values[:, [transition.names.index(name) for name in study.problem.regime.given]])
    search = GlobalSearch(study, [play.stocks], years, final, given)
    for candidate in (*search.dynamic_programming(), *search.simple_policies(1)):
        yield 0, candidate.trajectory


def better_reply(dynamics: Dynamics, study: Study, plan: MeshPlan) -> tuple[float, Start | None]:
    """The largest share that a reply adds to a `plan`, and that reply as a start if it is better.

    The `study` is that of the `dynamics`, from the plan's initial stocks.
    """
    task = plan.task
    steps = ceil(task.years / dynamics.step - 1e-9)
    years = None if task.is_endless else steps
    play = dynamics.in_steps(plan.path, years or min(_STEPS, int(0.6 * plan.edges[-1] / dynamics.step)))
    optimum = plan.optimum
    held = optimum.instance.nudged([], 0)
    best: tuple[float, Start | None] = (0.0, None)
    for player, reply in _replies(study, play, years, steps if task.problem.final_rules else None):
        count = min(len(reply.stocks), len(play.stocks))
        own = player * reply.stocks.shape[1] + np.arange(reply.stocks.shape[1])
        stocks = play.stocks[:count].copy()
        if study.plain.distance(reply.stocks[:count], stocks[:, own]) < 5 * NEAR:
            continue
        stocks[:, own] = reply.stocks[:count]
        start = dynamics.in_time(Trajectory(stocks, reply.controls[: count - 1]))
        z = held.point(sampled(task, plan.edges, start))
        found = by_ipopt(held, z, optimum.p, optimum.scales, plan.levels, 1e-4)
        if isinstance(found, Optimum) and (share := (found.value - optimum.value) / plan.stake) > best[0]:
            best = share, dynamics.in_time(for_all_players(study, reply)) if share > TOLERANCE else None
    return best
