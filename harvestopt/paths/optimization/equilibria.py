"""The paths that are open-loop Nash equilibria: they meet all players' conditions, and no player gains alone.

The players' conditions are solved together from each start. Every player's best reply to the result is then sought by
the global search. A path that is refuted so is dropped, and the reply becomes a new start.
"""

from dataclasses import replace
from itertools import islice

import numpy as np

from harvestopt.dynamics.simulator import simulate
from harvestopt.dynamics.trajectory import Trajectory
from harvestopt.errors import SolveError
from harvestopt.numerics.compiled import Array
from harvestopt.paths.optimization.incumbents import Incumbents
from harvestopt.paths.optimization.instance import Instance
from harvestopt.paths.optimization.local_solve import refine_start
from harvestopt.paths.optimization.multistart import is_extinct
from harvestopt.paths.optimization.record import SearchSummary
from harvestopt.paths.optimization.replies import Reply, best_replies, deviation
from harvestopt.paths.optimization.starts import path_starts
from harvestopt.paths.optimization.steady import for_all_players
from harvestopt.paths.optimization.terminal import Plan, TerminalCondition, parameters

_REPLIES = 6
"""The most paths that are refuted, and whose best reply is then a new start."""


class EquilibriumSearch(Incumbents):
    """The multistart of a game's path. Each player's own search replaces the global search of the sum of the gains."""

    refutations: tuple[Reply, ...] = ()
    """The better replies to the paths that have been dropped."""

    def solve(self, instance: Instance, *, is_last: bool = True) -> None:
        super().solve(instance, is_last=is_last)
        terminals = self.turnpikes.terminals
        extinct = [each for each in terminals if is_extinct(self.study, each.optimum)]
        living = [each for each in terminals if each not in extinct]
        for terminal in living:
            self._towards(terminal)
        self._confirm()
        if self.plans:
            return
        for terminal in extinct:
            self._towards(terminal)
        for terminal in living[:2]:
            self._from_replies(terminal)
        plain = self.study.plain
        for start in islice(path_starts(plain.transition, plain.sizes, instance.frame.years), 3):
            self._from_controls(start.controls, start.stocks)
        self._confirm()

    def add_start(self, controls: Array) -> None:
        self._from_controls(controls)
        self._confirm()

    def _towards(self, terminal: TerminalCondition) -> None:
        """Solve towards a long run. Newton's method comes first, since it meets all players' conditions at once."""
        instance = self.instance
        start = terminal.approach(self.study.transition.initial, instance.frame.years)
        end = None if self.years else terminal
        stay = replace(terminal.stay(instance.frame.years), stocks=start.stocks)
        if found := refine_start(instance, stay, self.study.sizes, parameters(instance, end)):
            self.starts += 1
            self.keep(found, end)
        else:
            self.polish(start, end, 1e-3)

    def _from_replies(self, terminal: TerminalCondition) -> None:
        """The initial stocks may lead to another long run. A player's best reply to this one shows where."""
        game = self.study.problem.game
        assert game
        play = Trajectory(np.tile(self.study.plain.transition.initial, (2, 1)), terminal.cycle.controls[:1])
        for reply in best_replies(game, self.study.settings, play, self.years, self.final)[:2]:
            self._from_controls(reply.controls, reply.best.trajectory.stocks)

    def _from_controls(self, controls: Array, stocks: Array | None = None) -> None:
        """Solve from some `controls` by year, and the `stocks` that they lead to. The last rows hold to the end."""
        years = self.instance.frame.years
        controls = controls.take(range(years), axis=0, mode="clip")
        if stocks is None:
            transition = self.study.plain.transition
            stocks = simulate(transition, lambda year, _: controls[year], transition.initial, years).stocks
        start = for_all_players(self.study, Trajectory(stocks.take(range(years + 1), axis=0, mode="clip"), controls))
        if np.isfinite(start.stocks).all():
            self.polish(start, self.terminal_for(start), 1e-3)

    def _confirm(self) -> None:
        """Drop the plans against which a player gains alone. One that has not settled is left to any longer horizon."""
        while True:
            plans = self.ranked()
            if plans and not (self.is_last or any(plan.settles for plan in plans)):
                return
            replies = {plan: deviation(self.study, plan) for plan in plans if plan.settles or self.is_last}
            self.plans = [plan for plan, reply in replies.items() if not reply]
            better = [reply for reply in replies.values() if reply]
            self.refutations += tuple(better)
            if self.plans or not better or len(self.refutations) > _REPLIES:
                return
            self._from_controls(better[0].controls, better[0].best.trajectory.stocks)

    def answer(self) -> Plan:
        if not self.plans and self.refutations:
            raise SolveError(
                f"{self.study.title}: no equilibrium was found. On each path that meets the players' conditions, one "
                f"gains alone: {self.refutations[0].words}. There may be none in pure strategies."
            )
        if not self.plans and not any(each.status in ("infeasible", "unbounded") for each in self.failures):
            raise SolveError(
                f"{self.study.title}: the search for an equilibrium did not converge from {self.starts} starts. "
                "There may be none. Check that each player's gain has a maximum, whatever the others do."
            )
        return super().answer()

    def summary(self, best: Plan) -> SearchSummary:
        return SearchSummary(method="multistart", starts=self.starts, optima=len(self.ranked()))
