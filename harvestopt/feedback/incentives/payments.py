"""The constant payments that lead a regime to the steady state of another, in the manner of a Pigouvian tax.

1. The payments that meet the regime's first-order conditions at the target are derived, in `derivation`.
2. The regime is solved again under them, by the whole search. If it chooses the target, they are the answer.
3. In a feedback game the conditions hold the slopes of the strategies, which change with the payments. Steps 1 and 2
   are then repeated with Anderson's acceleration, until the target is reached or `_ROUNDS` rounds have passed.
4. If the target is not reached, Nelder and Mead's method seeks the second best: the payments whose steady state has
   the highest welfare, W = gain(x, u) − (1 − ρ)·λ·x, with the target's gain and the target's prices λ.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import minimize

from harvestopt.dynamics.sizes import typical_sizes
from harvestopt.dynamics.transition import Transition
from harvestopt.errors import InputError, SolveError
from harvestopt.feedback.games.regimes import solved
from harvestopt.feedback.games.solve import FeedbackEvidence
from harvestopt.feedback.incentives.derivation import Derivation, SteadyProgram
from harvestopt.feedback.incentives.instruments import PaidRegime, paid_regime
from harvestopt.model.discrete import refuse_discrete
from harvestopt.model.expressions import evaluate
from harvestopt.model.problem import lasting, pose
from harvestopt.model.records import Problem, Spec
from harvestopt.numerics.compiled import Array
from harvestopt.numerics.solvers.ipopt import Settings
from harvestopt.paths.optimization.cache import Cache
from harvestopt.paths.optimization.nearby import Branch
from harvestopt.paths.optimization.record import SolutionRecord
from harvestopt.paths.optimization.solve import best_plan
from harvestopt.paths.optimization.study import Study

_SAME = 1e-5
"""The relative gap up to which a steady state is the target."""
_SAME_ON_A_GRID = 1e-3
"""That gap where either regime is a feedback game."""
_NOT_CHOSEN = ("not_reached", "better_cycle", "not_a_maximum")
"""A steady state with one of these notices meets the first-order conditions, but is not what the regime chooses."""
_ROUNDS = 8
_STEP = 1e-3
"""The relative step of the central differences that give the strategies' slopes."""
_WORTHWHILE = 1e-3
"""The share of the loss that a second best must recover."""


@dataclass(frozen=True, eq=False)
class SteadyOutcome:
    """The steady state that a regime chooses under some payments."""

    payments: Array
    result: SolutionRecord
    values: dict[str, float]
    """Every stock, control and quantity, with the parameters of the long run."""


@dataclass(frozen=True, eq=False)
class IncentivesRecord:
    """The steady states before and after the payments, and how near they come to the target."""

    unpaid: Problem
    toward: Problem
    paid: PaidRegime
    before: SteadyOutcome
    after: SteadyOutcome
    target: SteadyOutcome
    obstacle: str
    """Why the target is not reached. It is empty if it is reached."""
    is_unique: bool
    loss: float
    """The welfare of the target, less that without payments."""
    recovered: float
    """The share of the `loss` that the payments recover."""


def incentives(spec: Spec, settings: Settings, regime: str | None, toward: str, on: Any) -> IncentivesRecord:
    """Find the payments on the formulas `on` that lead `regime` to the steady state of the regime `toward`."""
    unpaid = pose(spec, regime)
    aim = pose(spec, toward)
    for problem in (unpaid, aim):
        refuse_discrete(problem, "incentives")
    if unpaid.regime.name == toward:
        raise InputError(f"The regime and its target are both {toward}. Name the one that is to be paid as the regime.")
    if not unpaid.choices:
        raise InputError(f"The regime {unpaid.regime.name} fixes every control, so that no payment can change it.")
    return _PaymentSearch(unpaid, aim, paid_regime(unpaid, on), settings).run()


class _PaymentSearch:
    """The steps above, for one regime, its target and its instruments."""

    def __init__(self, unpaid: Problem, toward: Problem, paid: PaidRegime, settings: Settings) -> None:
        self.unpaid = unpaid
        self.toward = toward
        self.paid = paid
        self.settings = settings
        self.compiled = Cache()
        none = np.zeros(len(paid.instruments))
        self.before = self.steady(unpaid, none)
        self.target = self.steady(toward, none)
        sizes = typical_sizes(Transition(unpaid, all_controls=True))
        self.sizes = np.append(sizes.stocks, sizes.controls)
        # Where the target is a game, a stock's price is the sum of the players' prices.
        prices = self.target.result.prices
        self.prices = {
            name: np.nansum([prices[key] for key in prices if key.partition(".")[0] == stock.price])
            for name, stock in unpaid.spec.stocks.items()
        }
        self.baseline = self.welfare(self.before.values)
        self.loss = self.welfare(self.target.values) - self.baseline

    def run(self) -> IncentivesRecord:
        """Derive the payments, and seek the second best if they do not reach the target."""
        found, after = self.first_best()
        obstacle = found.obstacle
        if not (after and self.is_target(after)):
            chosen = "another state" if after else "no steady state"
            tried = f"the payments that meet its first-order conditions there were tried, and it then chooses {chosen}"
            obstacle = obstacle or tried
            second = self.second_best(found.payments)
            if not after or self.welfare(second.values) >= self.welfare(after.values):
                after = second
        recovered = (self.welfare(after.values) - self.baseline) / (self.loss or np.inf)
        if self.is_target(after):
            obstacle = ""
            recovered = 1.0
        outcomes = self.before, after, self.target
        return IncentivesRecord(
            self.unpaid, self.toward, self.paid, *outcomes, obstacle, found.is_unique, self.loss, recovered
        )

    def steady(self, problem: Problem, payments: Array) -> SteadyOutcome:
        """The steady state of a `problem` that holds these `payments`, by the whole search."""
        result = solved(problem, self.settings, self.compiled)
        if result.kind != "steady":
            raise SolveError(f"{problem.title}: the stocks settle in a cycle.")
        values = {name: float(years[0]) for name, years in result.values.items()}
        return SteadyOutcome(payments, result, problem.parameters_in(None) | values)

    def under(self, payments: Array) -> SteadyOutcome | None:
        """The regime's steady state under some `payments`, or None if it has none."""
        if not payments.any():
            return self.before
        try:
            return self.steady(pose(self.paid.spec_at(payments), self.paid.regime), payments)
        except SolveError:
            return None

    def welfare(self, values: Mapping[str, float]) -> float:
        """The target's gain, less the interest on the stocks at its prices. The target maximises that."""
        capital = sum(price * values[name] for name, price in self.prices.items())
        return evaluate(self.toward.regime.maximize, values) - (1 - self.toward.rho) * capital

    def is_target(self, outcome: SteadyOutcome) -> bool:
        """Whether the stocks and the controls are the target's. Both report a control of an empty stock alike."""
        if any(notice.code in _NOT_CHOSEN for notice in outcome.result.notices):
            return False
        same = _SAME
        if self.unpaid.regime.is_feedback_game or self.toward.regime.is_feedback_game:
            same = _SAME_ON_A_GRID
        names = self.unpaid.spec.variables
        found = [outcome.values[name] for name in names]
        wanted = [self.target.values[name] for name in names]
        return np.allclose(found, wanted, rtol=same, atol=0.1 * same * self.sizes)

    def slopes(self, state: SteadyOutcome, strategies: SteadyOutcome | None = None) -> Any:
        """The derivative of each control by each stock at a `state`, or None if the regime is no feedback game.

        They are those of the players' `strategies`, or without them those of the target's optimal rule.
        """
        if not self.unpaid.regime.is_feedback_game:
            return None
        choices = self.unpaid.choices
        stocks = np.array([state.values[name] for name in self.unpaid.spec.stocks])
        steps = _STEP * (np.abs(stocks) + 1e-3 * np.abs(stocks).max())
        rows = np.vstack([stocks + np.diag(steps), stocks - np.diag(steps)])
        controls = np.zeros((len(rows), len(choices)))
        if strategies:
            evidence: FeedbackEvidence = strategies.result.evidence
            controls = evidence.equilibrium.function.decide(rows, self.unpaid.last_change).controls
        elif self.toward.choices and not self.toward.regime.players:
            study = Study(lasting(self.toward, stocks), self.settings)
            parameters = np.tile(study.transition.parameters(), (len(rows), 1, 1))
            with suppress(SolveError):
                branch = Branch(study, best_plan(study, 1, "infinite"), parameters)
                values = branch.solve(rows, np.arange(len(rows))).values[:, 0]
                controls = values[:, [study.transition.names.index(name) for name in choices]]
        above, below = np.split(controls, 2)
        return np.nan_to_num((above - below).T / (2 * steps))

    def first_best(self) -> tuple[Derivation, SteadyOutcome | None]:
        """The payments that meet the conditions at the target, and the steady state under them if they do."""
        if self.is_target(self.before):
            return Derivation(self.before.payments), self.before
        slopes = self.slopes(self.target)
        last_round = None
        for _ in range(_ROUNDS):
            found = SteadyProgram(self.paid, self.settings, self.target.values, slopes).derive()
            after = None if found.obstacle else self.under(found.payments)
            if slopes is None or not after or self.is_target(after):
                return found, after
            new = self.slopes(self.target, after)
            residual = new - slopes
            # Anderson's acceleration, with a memory of one round.
            old, old_residual = last_round or (new, residual)
            change = residual - old_residual
            slopes = new - (new - old) * np.sum(residual * change) / (np.sum(change**2) or 1.0)
            last_round = new, residual
        obstacle = "the payments and the strategies did not converge in turn, though some may exist"
        return replace(found, obstacle=obstacle), after

    def second_best(self, guess: Array) -> SteadyOutcome:
        """Search from no payments and from half of a `guess`. What the search finds is then solved in full."""
        program = SteadyProgram(self.paid, self.settings, self.target.values, self.slopes(self.before, self.before))
        scale = abs(self.loss) or 1.0
        best = self.before
        starts = [best.payments]
        if guess.any():
            starts.append(guess / 2)
        for start in starts:
            to_beat = self.welfare(best.values) + _WORTHWHILE * scale
            payments, welfare = self._nelder_mead(program, start, scale)
            if welfare > to_beat:
                after = self.under(payments)
                if after and self.welfare(after.values) > to_beat:
                    best = after
        return best

    def _nelder_mead(self, program: SteadyProgram, start: Array, scale: float) -> tuple[Array, float]:
        """The best payments near a `start` along one branch of steady states, and their welfare."""
        instance = program.instance
        latest = program.continued(start, program.trajectory(self.before.values))

        def objective(shares: Array) -> float:
            nonlocal latest
            found = latest and program.continued(shares * program.units, latest.trajectory)
            if not found:
                return 1e30
            latest = found
            values = dict(zip(instance.names, instance.table(found.x, found.p)[0][0].tolist(), strict=False))
            # The small penalty picks the smallest of the payments that do equally well.
            return 1e-5 * float(shares @ shares) - self.welfare(self.before.values | values) / scale

        first = start / program.units
        simplex = np.vstack([first, first + 0.05 * np.eye(len(first))])
        options = {"initial_simplex": simplex, "xatol": 1e-5, "fatol": 1e-8, "maxfev": 120 * len(first)}
        best = minimize(objective, first, method="Nelder-Mead", options=options)
        return best.x * program.units, -best.fun * scale
