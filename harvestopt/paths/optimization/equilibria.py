"""The paths that are open-loop Nash equilibria: they meet all players' conditions, and no player gains alone."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from harvestopt.dynamics.trajectory import Trajectory
from harvestopt.errors import SolveError
from harvestopt.numerics.compiled import Array
from harvestopt.paths.optimization.instance import Instance
from harvestopt.paths.optimization.local_solve import Optimum, refine
from harvestopt.paths.optimization.paths import PathSearch
from harvestopt.paths.optimization.record import SearchSummary
from harvestopt.paths.optimization.replies import Reply, best_replies, deviation
from harvestopt.paths.optimization.starts import path_starts
from harvestopt.paths.optimization.steady import for_all_players, is_extinct
from harvestopt.paths.optimization.study import Study
from harvestopt.paths.optimization.terminal import Plan, TerminalCondition, parameters

_REPLIES = 6
"""The most paths that are refuted, and whose best reply is then a new start."""


class EquilibriumSearch(PathSearch):
    """A search of the sum of the gains would say nothing of a game. Each player's own search takes its place."""

    def __init__(self, study: Study, long_runs: Sequence[Optimum], years: int | None, final: int | None) -> None:
        super().__init__(study, long_runs, years, final)
        self.simulations, self.refutations = None, list[Reply]()

    def solve(self, instance: Instance, own: Array | None, *, is_last: bool = True) -> list[Plan]:
        """The equilibria over an `instance`'s years, with the largest sum first."""
        study, years = self.study, instance.frame.years
        self.instance, self.is_last, self.plans = instance, is_last, []
        terminals = self.turnpikes.terminals
        living = [each for each in terminals if not is_extinct(study, each.optimum)]
        for terminal in living:
            self._towards(terminal)
        if own is not None:
            self._from_controls(own)
        found = self._confirmed()
        if not found:
            for terminal in (each for each in terminals if each not in living):
                self._towards(terminal)
            for terminal in living[:2]:
                self._from_replies(terminal)
            for start in islice(path_starts(study.plain.transition, study.plain.sizes, years), 3):
                self._from_controls(start.controls, start.stocks)
            found = self._confirmed()
        return found

    def _towards(self, terminal: TerminalCondition) -> None:
        """Newton's method solves all players' conditions at once, where IPOPT must take turns with what is given."""
        instance, years = self.instance, self.instance.frame.years
        start = terminal.approach(self.study.transition.initial, years)
        along = terminal.cycle.rows(terminal.rows(np.arange(years + 1)).tolist())
        assert along.rule_prices is not None
        end = None if self.years else terminal
        z = instance.point(replace(start, prices=along.prices, rule_prices=along.rule_prices[:-1]))
        p = parameters(instance, end)
        found = refine(instance, z, p, instance.scales(self.study.sizes, z[: instance.program.n], p))
        self.starts += bool(found)
        self._keep(found, end) if found else self._polish(start, end, 1e-3)

    def _from_replies(self, terminal: TerminalCondition) -> None:
        """The initial stocks may lead to another long run. A player's best reply to this one shows where."""
        study, game = self.study, self.study.problem.game
        assert game
        play = Trajectory(np.tile(study.plain.transition.initial, (2, 1)), terminal.cycle.controls[:1])
        for reply in best_replies(game, study.settings, play, self.years, self.final)[:2]:
            self._from_controls(reply.controls, reply.best.trajectory.stocks)

    def _from_controls(self, controls: Array, stocks: Array | None = None) -> None:
        study, years = self.study, self.instance.frame.years
        controls = controls.take(range(years), axis=0, mode="clip")
        if stocks is None:
            stocks = np.tile(study.plain.transition.initial, (years + 1, 1))
            for t in range(years):
                stocks[t + 1] = study.plain.transition.step(stocks[t], controls[t], t).after
        start = for_all_players(study, Trajectory(stocks.take(range(years + 1), axis=0, mode="clip"), controls))
        if np.isfinite(start.stocks).all():
            self._polish(start, None if self.years else self.turnpikes.for_start(start), 1e-3)

    def _confirmed(self) -> list[Plan]:
        """A plan that has not settled is left to a longer horizon, if there is one."""
        while True:
            plans = self._ranked()
            if plans and not (self.is_last or any(plan.settles for plan in plans)):
                return plans
            replies = {plan: deviation(self.study, plan) for plan in plans if plan.settles or self.is_last}
            self.plans = [plan for plan, reply in replies.items() if not reply]
            better = [reply for reply in replies.values() if reply]
            self.refutations += better
            if self.plans or not better or len(self.refutations) > _REPLIES:
                return self._ranked()
            self._from_controls(better[0].controls, better[0].best.trajectory.stocks)

    def answer(self, plans: list[Plan]) -> Plan:
        """The first of some ranked `plans`, with the others."""
        if not plans and self.refutations:
            raise SolveError(
                f"{self.study.title}: no equilibrium was found. On each path that meets the players' conditions, one "
                f"gains alone: {self.refutations[0].words}. There may be none in pure strategies."
            )
        if not plans and not any(each.status in ("infeasible", "unbounded") for each in self.failures):
            raise SolveError(
                f"{self.study.title}: the search for an equilibrium did not converge from {self.starts} starts. "
                "There may be none. Check that each player's gain has a maximum, whatever the others do."
            )
        return super().answer(plans)

    def _summary(self, plans: list[Plan]) -> SearchSummary:
        return SearchSummary(method="multistart", starts=self.starts, optima=len(plans))
