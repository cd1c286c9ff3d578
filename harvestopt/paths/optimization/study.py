"""What the searches of one problem share: its year, its sizes and its compiled models."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from harvestopt.dynamics.conservation import conserved_totals
from harvestopt.dynamics.sizes import Sizes, typical_sizes
from harvestopt.dynamics.transition import transition_of
from harvestopt.errors import InfeasibleError, InputError, SolveError, UnboundedError
from harvestopt.model.open_loop import open_loop
from harvestopt.model.players import alone
from harvestopt.model.records import MAX_CELLS, MAX_YEARS, Problem
from harvestopt.model.structure import Structure
from harvestopt.model.switches import switches
from harvestopt.model.totals import Total
from harvestopt.numerics.compiled import Array, Mask
from harvestopt.numerics.solvers.ipopt import Settings
from harvestopt.numerics.solvers.request import Attempt
from harvestopt.paths.formulation.concrete import Frame
from harvestopt.paths.formulation.totals import places
from harvestopt.paths.optimization.cache import Cache
from harvestopt.paths.optimization.instance import Instance
from harvestopt.paths.optimization.tolerances import EMPTY


class Study:
    def __init__(self, problem: Problem, settings: Settings, compiled: Cache | None = None) -> None:
        """Studies of problems with one structure can share what is `compiled`."""
        if problem.regime.is_feedback_game:
            raise InputError(
                f"This has no meaning for {problem.regime.name}, a game with feedback strategies. It has steady, path, "
                "compare, policy, sweep, check and incentives."
            )
        self._compiled, self._structure = compiled or Cache(), Structure.of(problem)
        problem = open_loop(problem) if problem.regime.players else problem
        self.problem, self.settings = problem, settings
        self.transition = transition_of(problem, replace(self._structure, problem=problem))
        self.found: dict[Any, Any] = {}
        """The searches made so far, which a steady state and a path share."""
        self._cycles: dict[int, Instance] = {}

    def of(self, problem: Problem) -> "Study":
        """The study of a `problem` with other numbers or rules, which shares what is compiled."""
        return Study(problem, self.settings, self._compiled)

    @cached_property
    def plain(self) -> "Study":
        """Of a game: the same herd under one decision maker, with one copy of the stocks."""
        game = self.problem.game
        return Study(alone(game), self.settings) if game else self

    @cached_property
    def sizes(self) -> Sizes:
        return typical_sizes(self.transition)

    @cached_property
    def conserved(self) -> tuple[Total, ...]:
        """The totals that the equations conserve in the long run."""
        return conserved_totals(self.transition, self.sizes)

    @property
    def totals(self) -> tuple[Total, ...]:
        """Those of them that the initial stocks decide."""
        return tuple(total for total in self.conserved if not np.isnan(total.amount))

    @property
    def title(self) -> str:
        return f"{self.problem.spec.name}, regime {self.problem.regime.name}"

    @property
    def width(self) -> int:
        """The number of variables in one year."""
        return self.transition.n + self.transition.k

    def cycle(self, period: int) -> Instance:
        if period not in self._cycles:
            self._cycles[period] = self._instance(Frame(self.problem, period, "cycle", totals=self.totals))
        return self._cycles[period]

    def path(self, years: int, end: Literal["free", "valued"], final: int | None) -> Instance:
        totals = self.conserved if end == "valued" and not self.problem.delta else ()
        for total in totals:
            if not total.always:
                raise SolveError(
                    f"{self.title}: {total.text} changes in the first years and is conserved after them, so that "
                    "without discounting the endless path has no prices. Use a discount rate above 0. "
                    "The command path can also solve for a free end."
                )
        return self._instance(Frame(self.problem, years, end, final, totals))

    def _instance(self, frame: Frame) -> Instance:
        shape = (frame.end, frame.final is None, places(frame.totals), *map(len, self.problem.values.values()))
        solver = (self.settings.route, self.settings.log, *self.settings.options.items())
        return self._compiled.instance((self._structure, switches(self.problem), shape, solver), frame, self.settings)

    def distance(self, stocks: Array, others: Array) -> float:
        """The largest gap between two sets of stocks, relative to the larger, or to a small typical stock."""
        size = np.maximum(np.abs(stocks), np.abs(others))
        largest = np.max(size / self.sizes.stocks)
        return float(np.max(np.abs(stocks - others) / (size + np.clip(0.1 * largest, 1e-3, 0.1) * self.sizes.stocks)))

    def is_extinct(self, stocks: Array, share: float = EMPTY) -> bool:
        """Whether every row of `stocks` is empty, or below some `share` of the typical and the initial stocks."""
        return bool(self.are_empty(stocks, self.sizes.stocks, share).all())

    def are_empty(self, stocks: Array, sizes: Array, share: float = EMPTY) -> Mask:
        """The rows of `stocks` that are nothing beside both their typical `sizes` and the initial stocks."""
        living = self.transition.stock_bounds()[0] == 0
        empty = stocks < share * np.minimum(sizes, np.abs(self.transition.initial).max() or np.inf)
        return np.asarray(living.any() & empty[:, living].all(axis=1))

    def cut_short(self, attempt: Attempt | None) -> list[Attempt]:
        """An `attempt` that the user's limit ended. It counts as a failure even if Newton's method then converged."""
        return [attempt] if attempt and attempt.status == "limit" and self.own_limits else []

    def refuse_if_cut_short(self, failures: Sequence[Attempt], starts: int) -> int:
        """How many `failures` ended at a solver limit. If the user's limit ended half of the `starts`, none counts."""
        count = sum(failure.status == "limit" for failure in failures)
        if self.own_limits and 2 * count >= max(starts, 1):
            raise SolveError(
                f"{self.title}: {count} of {starts} starts were cut short by IPOPT's {self.own_limits}, so that the "
                "best optimum may have been missed. Raise that limit, or leave it out."
            )
        return count

    @property
    def own_limits(self) -> str:
        """The limits on iterations and time that the user has set, in words."""
        limits = {"max_iter", "max_cpu_time", "max_wall_time"}
        return " and ".join(f"{name}={value}" for name, value in self.settings.options.items() if name in limits)

    def check_years(self, years: object, what: str = "years", limit: int = MAX_YEARS) -> int:
        if isinstance(years, bool) or not isinstance(years, int | np.integer) or not 1 <= years <= limit:
            raise InputError(f"{what} must be a whole number from 1 to {limit:,}, not {years!r}.")
        if years * self.width > MAX_CELLS:
            raise InputError(
                f"{years:,} years of {self.width:,} stocks and controls is past the limit of {MAX_CELLS:,} "
                f"variables. Ask for at most {MAX_CELLS // self.width:,} years."
            )
        return int(years)

    def unbounded(self, what: str) -> UnboundedError:
        return UnboundedError(
            f"{self.title}: the problem is unbounded, so that there is no best {what}: the gain keeps "
            "growing with the stocks or the controls. Add the crowding, cost, bound or rule that limits it."
        )

    def _rests_unhunted(self) -> bool:
        """Whether the stocks settle with no harvest, and nothing forbids that."""
        low, high = self.transition.stock_bounds()
        is_free = not self.problem.rules and not self.problem.regime.fix and (low <= 0).all() and np.isinf(high).all()
        return bool(is_free and self.sizes.settled and not self.transition.idle().any())

    def failure(self, what: str, attempts: Sequence[Attempt]) -> SolveError:
        """The error for a search for a `what` in which every start failed."""
        statuses = [attempt.status for attempt in attempts]
        self.refuse_if_cut_short(attempts, len(attempts))
        if what == "steady state" and (refuted := self.found.get("refuted")):
            return SolveError(
                f"{self.title}: no steady state is an equilibrium. In each that meets the players' conditions, one "
                f"gains alone: {refuted[0]}. Try a path."
            )
        if "unbounded" in statuses:
            return self.unbounded(what)
        # Where most starts ran out of iterations, the few that ended infeasible may only have been lost.
        is_lost = statuses.count("limit") > 3 * statuses.count("infeasible")
        if "infeasible" in statuses and not is_lost and not (what == "steady state" and self._rests_unhunted()):
            return InfeasibleError(
                f"{self.title}: the problem is infeasible. From {len(attempts)} starts, no {what} was found that "
                "obeys the state equations, the bounds and the rules together. Loosen or drop a rule."
            )
        reason = attempts[0].message if attempts else "no start could be evaluated"
        return SolveError(
            f"{self.title}: IPOPT found no optimal {what} from {len(attempts)} starts ({reason}). "
            "Check that each equation is smooth and defined wherever the bounds allow, and widen any rounded corner."
        )
