"""The payments from start to end: derived, proved by solving again, or else the best that the instruments can do."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import minimize

from harvestopt.dynamics.sizes import typical_sizes
from harvestopt.dynamics.transition import Transition
from harvestopt.errors import InputError, SolveError
from harvestopt.feedback.games.regimes import solved
from harvestopt.feedback.incentives.derivation import Derivation, SteadyProgram
from harvestopt.feedback.incentives.instruments import PaidRegime, paid_regime
from harvestopt.model.expressions import evaluate
from harvestopt.model.problem import lasting, pose
from harvestopt.model.records import Problem, Spec
from harvestopt.notices import Notice
from harvestopt.numerics.compiled import Array
from harvestopt.numerics.solvers.ipopt import Settings
from harvestopt.paths.optimization.cache import Cache
from harvestopt.paths.optimization.nearby import Branch
from harvestopt.paths.optimization.record import SolutionRecord
from harvestopt.paths.optimization.solve import best_plan
from harvestopt.paths.optimization.study import Study

_SAME = 1e-5
_SAME_ON_A_GRID = 1e-3
"""The gaps up to which a steady state is the target's."""
_NOT_CHOSEN = ("not_reached", "better_cycle", "not_a_maximum")
"""A steady state with one of these notices only meets the conditions."""
_ROUNDS = 8
"""In a feedback game the payments change the strategies, whose slopes change the payments. So many turns are taken."""
_NUDGE = 1e-3


@dataclass(frozen=True, eq=False, kw_only=True)
class IncentivesRecord:
    """All that `incentives` found."""

    paid: PaidRegime
    payments: Array
    unpaid: Problem
    toward: Problem
    before: SolutionRecord
    after: SolutionRecord
    """Solved again, under the payments."""
    target: SolutionRecord
    obstacle: str
    """Why the target is not reached. Empty if it is."""
    is_unique: bool
    loss: float
    recovered: float
    """The share of the yearly `loss`."""
    notices: Sequence[Notice]


def numbers_of(result: SolutionRecord, problem: Problem) -> dict[str, float]:
    """A steady state's values, with the parameters of the long run."""
    return problem.parameters_in(None) | {name: float(values[0]) for name, values in result.values.items()}


class _Search:
    def __init__(self, unpaid: Problem, toward: Problem, paid: PaidRegime, settings: Settings) -> None:
        self.unpaid, self.toward, self.paid, self.settings = unpaid, toward, paid, settings
        self._compiled = Cache()
        self.before, self.target = self.steady(unpaid), self.steady(toward)
        self.wanted, self.is_feedback = numbers_of(self.target, toward), unpaid.regime.is_feedback_game
        sizes = typical_sizes(Transition(unpaid, all_controls=True))
        self._sizes = np.append(sizes.stocks, sizes.controls)
        prices = self.target.prices.items()
        stocks = unpaid.spec.stocks
        self._prices = {
            name: np.nansum([p for n, p in prices if n.partition(".")[0] == s.price]) for name, s in stocks.items()
        }

    def steady(self, problem: Problem) -> SolutionRecord:
        result = solved(problem, self.settings, self._compiled)
        if result.kind != "steady":
            raise SolveError(f"{problem.spec.name}, regime {problem.regime.name}: the stocks settle in a cycle.")
        return result

    def under(self, payments: Array) -> SolutionRecord | None:
        """The steady state by the whole search. None if it has none."""
        with suppress(SolveError):
            return self.steady(self.paid.at(payments)) if payments.any() else self.before
        return None

    def welfare(self, values: Mapping[str, float]) -> float:
        """The target's gain, less the interest on the stocks at its prices. Its own steady state maximises that."""
        capital = sum(price * values[name] for name, price in self._prices.items())
        return (
            evaluate(self.toward.regime.maximize, self.toward.parameters_in(None) | dict(values))
            - (1 - self.toward.rho) * capital
        )

    def is_target(self, result: SolutionRecord) -> bool:
        """In its stocks and its controls. A control of an empty stock has no effect, and both report it alike."""
        names, found = [*self.unpaid.spec.stocks, *self.unpaid.spec.controls], numbers_of(result, self.unpaid)
        same = _SAME_ON_A_GRID if self.is_feedback or self.toward.regime.is_feedback_game else _SAME
        own, wanted = (np.array([values[name] for name in names]) for values in (found, self.wanted))
        is_chosen = not any(notice.code in _NOT_CHOSEN for notice in result.notices)
        return is_chosen and bool((np.abs(own - wanted) <= same * (np.abs(wanted) + 0.1 * self._sizes)).all())

    def reactions(self, at: Mapping[str, float], result: SolutionRecord | None = None) -> Array:
        """By control and stock, the slopes `at` some stocks: of a `result`'s strategies, or else of the target's."""
        spec, choices = self.unpaid.spec, self.unpaid.choices
        stocks = np.array([at[name] for name in spec.stocks])
        steps = _NUDGE * np.diag(np.abs(stocks) + 1e-3 * np.abs(stocks).max())
        rows = np.vstack([stocks + steps, stocks - steps])
        controls = np.zeros((len(rows), len(choices)))
        if result:
            controls = result.evidence.equilibrium.strategies.play(rows, self.unpaid.last_change).controls
        elif self.toward.choices and not self.toward.regime.players:
            study = Study(lasting(self.toward, stocks), self.settings)
            with suppress(SolveError):
                parameters = np.tile(study.transition.parameters(), (len(rows), 1, 1))
                values = (
                    Branch(study, best_plan(study, 1, "infinite"), parameters).solve(rows, np.arange(len(rows))).values
                )
                controls = values[:, [study.transition.names.index(name) for name in choices]]
        return np.nan_to_num(np.subtract(*np.split(controls, 2)).T / (2 * np.diag(steps)))

    def derived(self) -> tuple[Derivation, SolutionRecord | None]:
        """The payments that meet the conditions, and the steady state under them if they do."""
        reactions, history = self.reactions(self.wanted) if self.is_feedback else None, list[tuple[Array, Array]]()
        for _ in range(_ROUNDS):
            found = SteadyProgram(self.paid, self.settings, reactions).derive(self.wanted)
            after = None if found.obstacle else self.under(found.payments)
            if reactions is None or not after or self.is_target(after):
                break
            # Anderson's acceleration, with a memory of one turn.
            history.append((answer := self.reactions(self.wanted, after), answer - reactions))
            (old, old_miss), (new, miss) = history[-2:][0], history[-1]
            change = miss - old_miss
            reactions = new - (new - old) * (np.sum(miss * change) / np.sum(change**2) if change.any() else 0)
        else:
            found = replace(
                found, obstacle="the payments and the strategies did not converge in turn, though some may exist"
            )
        return found, after

    def _simplex(self, program: SteadyProgram, start: Array, loss: float) -> tuple[Array, float]:
        """The best payments near a `start` along one branch of steady states, with their welfare."""
        units, latest = program.units(self.wanted), program.near(start, numbers_of(self.before, self.unpaid))

        def shortfall(shares: Array) -> float:
            nonlocal latest
            if not (latest and (found := program.near(shares * units, latest))):
                return 1e30
            latest, values = found, program.instance.table(found.x, found.p)[0][0].tolist()
            # Of payments that do equally well, the smallest.
            return (
                1e-5 * float(shares @ shares)
                - self.welfare(dict(zip(program.instance.names, values, strict=False))) / loss
            )

        simplex = start / units + np.vstack([0 * start, 0.05 * np.eye(len(start))])
        options = {"initial_simplex": simplex, "xatol": 1e-5, "fatol": 1e-8, "maxfev": 120 * len(start)}
        found = minimize(shortfall, start / units, method="Nelder-Mead", options=options)
        return found.x * units, -found.fun * loss

    def second_best(self, guess: Array) -> tuple[Array, SolutionRecord]:
        """From no payments and from a `guess`. What the simplex method finds is then solved in full."""
        before = numbers_of(self.before, self.unpaid)
        reactions = self.reactions(before, self.before) if self.is_feedback else None
        program, level = SteadyProgram(self.paid, self.settings, reactions), self.welfare(before)
        best, loss = (0 * guess, self.before), abs(self.welfare(self.wanted) - level) or 1.0
        for start in (0 * guess, 0.5 * guess)[: 1 + bool(guess.any())]:
            payments, promise = self._simplex(program, start, loss)
            after = self.under(payments) if promise > level + 1e-3 * loss else None
            if after and (welfare := self.welfare(numbers_of(after, self.unpaid))) > level + 1e-3 * loss:
                best, level = (payments, after), welfare
        return best


def incentives(spec: Spec, settings: Settings, regime: str | None, toward: str, on: Any) -> IncentivesRecord:
    """See `Model.incentives`."""
    unpaid, aim = pose(spec, regime), pose(spec, toward)
    if unpaid.regime.name == aim.regime.name:
        raise InputError(f"The regime and its target are both {toward}. Name the one that is to be paid as the regime.")
    if not unpaid.choices:
        raise InputError(f"The regime {unpaid.regime.name} fixes every control, so that no payment can change it.")
    search = _Search(unpaid, aim, paid := paid_regime(unpaid, on), settings)
    none = np.zeros(len(paid.instruments))
    found, after = (Derivation(none, "", True), search.before) if search.is_target(search.before) else search.derived()
    payments, obstacle, notices = found.payments, found.obstacle, []
    before = search.welfare(numbers_of(search.before, unpaid))
    loss = search.welfare(search.wanted) - before
    if not (after and search.is_target(after)):
        obstacle = obstacle or (
            "the payments that meet its first-order conditions there were tried, and it then chooses "
            + ("another state" if after else "no steady state")
        )
        candidates = [search.second_best(payments), *([(payments, after)] if after else [])]
        payments, after = max(candidates, key=lambda each: search.welfare(numbers_of(each[1], unpaid)))
        obstacle = "" if search.is_target(after) else obstacle
    assert after
    recovered = (search.welfare(numbers_of(after, unpaid)) - before) / (loss or np.inf) if obstacle else 1.0
    if obstacle:
        words = "These instruments cannot make {regime} choose the steady state of {toward}: {obstacle}. "
        words += (
            "The best that were found recover {share:.3g} % of the loss."
            if payments.any()
            else "None was found to recover any of the loss."
        )
        data = {"regime": unpaid.regime.name, "toward": toward, "obstacle": obstacle, "share": 100 * recovered}
        notices.append(Notice("target_not_reached", words, **data))
    elif not found.is_unique:
        words = "Several sets of payments work. These are the smallest, by the sum of their squares."
        notices.append(Notice("payments_not_unique", words))
    if obstacle and not loss > 0:
        words = "By its own measure, {toward} is no better off than under {regime}. The share means nothing."
        notices.append(Notice("no_loss", words, toward=toward, regime=unpaid.regime.name))
    said: set[str] = set()
    for label, result in (
        ("with the payments", after),
        (f"regime {toward}", search.target),
        ("with no payments", search.before),
    ):
        notices += [
            Notice(n.code, "{label}: {notice}", label=label, notice=n) for n in result.notices if n.message not in said
        ]
        said |= {notice.message for notice in result.notices}
    return IncentivesRecord(
        paid=paid,
        payments=payments,
        unpaid=unpaid,
        toward=aim,
        before=search.before,
        after=after,
        target=search.target,
        obstacle=obstacle,
        is_unique=found.is_unique,
        loss=loss,
        recovered=recovered,
        notices=notices,
    )
