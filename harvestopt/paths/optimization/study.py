"""What the searches of one problem share: its year, its sizes and its compiled models."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from harvestopt.dynamics.conservation import conserved_totals
from harvestopt.dynamics.sizes import Sizes, typical_sizes
from harvestopt.dynamics.transition import transition_of
from harvestopt.errors import CutShortError, InfeasibleError, InputError, SolveError, UnboundedError
from harvestopt.model.discrete import refuse_discrete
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
    """One problem, with all that its searches share.

    Parameters
    ----------
    problem : Problem
        The regime and its numbers. A game is restated as one problem, with a copy of the stocks for each player.
    settings : Settings
        How IPOPT is run.
    compiled : Cache, optional
        The compiled models, which the studies of problems with one structure can share.
    """

    def __init__(self, problem: Problem, settings: Settings, compiled: Cache | None = None) -> None:
        if problem.regime.is_feedback_game:
            raise InputError(
                f"This has no meaning for {problem.regime.name}, a game with feedback strategies. It has steady, path, "
                "compare, policy, sweep, check and incentives."
            )
        refuse_discrete(problem)
        self._compiled = compiled or Cache()
        self._structure = Structure.of(problem)
        if problem.regime.players:
            problem = open_loop(problem)
        self.problem = problem
        self.settings = settings
        self.transition = transition_of(problem, replace(self._structure, problem=problem))
        self.title = problem.title
        """How messages name the problem."""
        self.width = self.transition.n + self.transition.k
        """The number of variables in one year."""
        self.has_choice = self.transition.k > 0
        """Whether the regime leaves any control free."""
        self.is_discounted = bool(problem.delta)
        """If so, endless plans are ranked by present value. If not, they are ranked by their long run's mean gain."""
        self.found: dict[Any, Any] = {}
        """The searches made so far, which a steady state and a path share."""
        self.may_have_edge = False
        """Whether a simulated endless plan has come to stocks from which it could not keep to the constraints."""
        self.has_endless_plan = False
        """Whether a plan has been seen that is feasible for ever. The problem is then never called infeasible."""
        self._cycles: dict[int, Instance] = {}

    def of(self, problem: Problem) -> "Study":
        """The study of a `problem` with other numbers or rules, which shares what is compiled."""
        return Study(problem, self.settings, self._compiled)

    @cached_property
    def plain(self) -> "Study":
        """The study of a game's stocks under one decision maker, with no copies. Without a game it is this one."""
        if game := self.problem.game:
            return Study(alone(game), self.settings)
        return self

    @cached_property
    def sizes(self) -> Sizes:
        """The typical stocks and controls."""
        return typical_sizes(self.transition)

    @cached_property
    def conserved(self) -> tuple[Total, ...]:
        """The totals that the equations conserve in the long run."""
        return conserved_totals(self.transition, self.sizes)

    @property
    def totals(self) -> tuple[Total, ...]:
        """The conserved totals whose amounts the initial stocks decide."""
        return tuple(total for total in self.conserved if not np.isnan(total.amount))

    def cycle(self, period: int) -> Instance:
        """The compiled model of a cycle. A steady state has the `period` 1."""
        if period not in self._cycles:
            self._cycles[period] = self._instance(Frame(self.problem, period, "cycle", totals=self.totals))
        return self._cycles[period]

    def path(
        self, years: int, end: Literal["free", "valued"], final: int | None, leeway: Array | None = None
    ) -> Instance:
        """The compiled model of a path of some `years`. The rules on the final stocks hold in the year `final`.

        With a `leeway` for each stock, as `Instance` has it, the last year is a steady state.
        """
        totals = self.conserved if end == "valued" and not self.is_discounted else ()
        for total in totals:
            if not total.always:
                raise SolveError(
                    f"{self.title}: {total.text} changes in the first years and is conserved after them, so that "
                    "without discounting the endless path has no prices. Use a discount rate above 0. "
                    "The command path can also solve for a free end."
                )
        if leeway is None:
            return self._instance(Frame(self.problem, years, end, final, totals))
        return self._instance(Frame(self.problem, years, end, final, totals, rests=True)).with_leeway(leeway)

    def _instance(self, frame: Frame) -> Instance:
        shape = (
            frame.end,
            frame.rests,
            frame.rests and self.is_discounted,
            frame.final is None,
            places(frame.totals),
            *map(len, self.problem.values.values()),
        )
        solver = (self.settings.route, self.settings.log, *self.settings.options.items())
        return self._compiled.instance((self._structure, switches(self.problem), shape, solver), frame, self.settings)

    def distance(self, stocks: Array, others: Array) -> float:
        """The largest gap between two sets of stocks, relative to the larger, or to a small typical stock."""
        return float(self.distances(stocks, others, None))

    def distances(self, stocks: Array, others: Array, axis: tuple[int, ...] | None = (1, 2)) -> Array:
        """The `distance` between each pair of many paths, whose stocks are by path, date and stock."""
        size = np.maximum(np.abs(stocks), np.abs(others))
        largest = (size / self.sizes.stocks).max(axis, keepdims=True)
        small = np.minimum(np.maximum(0.1 * largest, 1e-3), 0.1) * self.sizes.stocks
        return (np.abs(stocks - others) / (size + small)).max(axis)

    def is_extinct(self, stocks: Array, share: float = EMPTY) -> bool:
        """Whether every row of `stocks` is empty, or below some `share` of the typical and the initial stocks."""
        return bool(self.are_empty(stocks, self.sizes.stocks, share).all())

    def are_empty(self, stocks: Array, sizes: Array, share: float = EMPTY) -> Mask:
        """The rows of `stocks` that are nothing beside both their typical `sizes` and the initial stocks."""
        living = self.transition.stock_bounds()[0] == 0
        empty = stocks < share * np.minimum(sizes, np.abs(self.transition.initial).max() or np.inf)
        return living.any() & empty[:, living].all(axis=1)

    def cut_short(self, attempt: Attempt | None) -> list[Attempt]:
        """A list with the `attempt` if the user's limit ended it. That is a failure even if Newton then converged."""
        if attempt and attempt.status == "limit" and self.own_limits:
            return [attempt]
        return []

    def refuse_if_cut_short(self, failures: Sequence[Attempt], starts: int) -> int:
        """How many `failures` ended at a solver limit. It raises if the user's limit ended half of the `starts`."""
        count = sum(failure.status == "limit" for failure in failures)
        if self.own_limits and 2 * count >= max(starts, 1):
            raise CutShortError(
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
        """A number of `years` that is valid and not too large to solve. `what` names it in an error."""
        if isinstance(years, bool) or not isinstance(years, int | np.integer) or not 1 <= years <= limit:
            raise InputError(f"{what} must be a whole number from 1 to {limit:,}, not {years!r}.")
        if years * self.width > MAX_CELLS:
            raise InputError(
                f"{years:,} years of {self.width:,} stocks and controls is past the limit of {MAX_CELLS:,} "
                f"variables. Ask for at most {MAX_CELLS // self.width:,} years."
            )
        return int(years)

    def unbounded(self, what: str) -> UnboundedError:
        """The error for a problem whose gain has no limit, so that there is no best `what`."""
        return UnboundedError(
            f"{self.title}: the problem is unbounded, so that there is no best {what}: the gain keeps "
            "growing with the stocks or the controls. Add the crowding, cost, bound or rule that limits it."
        )

    def _settles_without_harvest(self) -> bool:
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
        if (
            "infeasible" in statuses
            and not (is_lost or self.has_endless_plan)
            and not (what == "steady state" and self._settles_without_harvest())
        ):
            return InfeasibleError(
                f"{self.title}: the problem is infeasible. From {len(attempts)} starts, no {what} was found that "
                "obeys the state equations, the bounds and the rules together. Loosen or drop a rule."
            )
        reason = attempts[0].message if attempts else "no start could be evaluated"
        return SolveError(
            f"{self.title}: IPOPT found no optimal {what} from {len(attempts)} starts ({reason}). "
            "Check that each equation is smooth and defined wherever the bounds allow, and widen any rounded corner."
        )
