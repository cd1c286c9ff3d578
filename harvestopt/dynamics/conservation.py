"""What no choice can undo: the totals that the equations conserve, and the stocks that only accumulate.

Both are read from a sample of one year's changes, with the long run's parameters and the regime's fixed policies.
"""

from collections.abc import Sequence

import numpy as np

from harvestopt.dynamics.simulator import simulate
from harvestopt.dynamics.sizes import Sizes
from harvestopt.dynamics.transition import ROUNDING, Transition
from harvestopt.model.totals import Total
from harvestopt.numerics.compiled import Array, Mask

_NOISE = 1e-9
"""A share of a computed weight or total that is put down to rounding."""


def _controls(transition: Transition, sizes: Sizes, shares: Array, year: int | None = None) -> Array:
    """Controls within their bounds, at `shares` of the way across their typical range."""
    idle = transition.idle(year)
    low, high = np.clip([idle - sizes.controls, idle + sizes.controls], *transition.control_bounds(year))
    return low + shares * (high - low)


@np.errstate(all="ignore")
def _changes(transition: Transition, sizes: Sizes) -> Array:
    """Rows of each stock's change as a share of its size, and then the excess of each rule that is an equation."""
    rng = np.random.default_rng(0)
    low, high = transition.stock_bounds()
    count = 2 * (transition.n + len(transition.equalities)) + 200
    low = np.maximum(low, -2 * sizes.stocks)
    high = np.minimum(high, np.maximum(low, 0) + 2 * sizes.stocks)
    stocks = low + (high - low) * rng.random((count, transition.n)) * 10 ** rng.uniform(-2, 0, (count, 1))
    after, _, excess = transition.step(stocks, _controls(transition, sizes, rng.random((count, transition.k)) ** 3))
    lasting = np.array([rule.lasting for rule in transition.problem.rules], dtype=bool)
    rows = np.column_stack([(after - stocks) / sizes.stocks, excess[:, transition.equalities & lasting]])
    rows = rows[np.isfinite(rows).all(axis=1)]
    # An equation that always holds is left as rounding noise, and not blown up.
    rows[:, transition.n :] /= np.abs(rows[:, transition.n :]).max(axis=0, initial=0) + 1e-300
    return rows / np.abs(rows).max(axis=1, initial=1, keepdims=True)


def conserved_totals(transition: Transition, sizes: Sizes) -> tuple[Total, ...]:
    """A basis of the weights w with w·next(x, u) = w·x, wherever the rules that are equations hold."""
    changes = _changes(transition, sizes)
    names = list(transition.problem.spec.stocks)
    if len(changes) <= changes.shape[1]:
        return ()
    _, singular, directions = np.linalg.svd(changes, full_matrices=False)
    basis = _echelon(directions[singular < ROUNDING, : transition.n]) / sizes.stocks
    if not len(basis):
        return ()
    history = _first_years(transition, sizes)
    totals = []
    for row in basis:
        used = np.flatnonzero(row)
        weights = np.array([_rounded(weight) for weight in row[used] / row[used[0]]])
        amounts = history[..., used] @ weights
        margin = _NOISE * (np.abs(history[-1][:, used]) @ np.abs(weights)).max()
        alike = np.abs(amounts - amounts[-1, 0]) <= margin
        by_name = {names[j]: float(weight) for j, weight in zip(used, weights, strict=True)}
        amount = float(amounts[-1, 0]) if alike[-1].all() else np.nan
        totals.append(Total(names[used[0]], by_name, amount, bool(alike.all())))
    return tuple(totals)


@np.errstate(all="ignore")
def _first_years(transition: Transition, sizes: Sizes) -> Array:
    """The stocks by year and run, under a few light policies, until the parameters and the rules stop changing."""
    rng = np.random.default_rng(0)
    runs = 4
    problem = transition.problem

    def policy(year: int, stocks: Array) -> Array:
        controls = _controls(transition, sizes, rng.random((runs, transition.k)), year)
        controls = transition.idle(year) + 0.01 * (controls - transition.idle(year))
        equations = transition.equalities & transition.holding(year)
        if equations.any() and transition.k:
            for run in range(runs):
                controls[run] = _obeying(transition, sizes, stocks[run], controls[run], year, equations)
        return controls

    return simulate(transition, policy, np.tile(transition.initial, (runs, 1)), problem.last_change).stocks


def _obeying(transition: Transition, sizes: Sizes, stocks: Array, controls: Array, year: int, rules: Mask) -> Array:
    """Nearby controls at which some `rules` hold as equations, by Gauss–Newton steps."""
    steps = 1e-4 * np.vstack([np.zeros(transition.k), np.diag(sizes.controls)])
    for _ in range(4):
        excess = np.nan_to_num(transition.step(stocks, controls + steps, year).excess[:, rules], posinf=0, neginf=0)
        controls = controls - np.linalg.lstsq((excess[1:] - excess[0]).T, excess[0])[0] @ steps[1:]
    return controls


def _echelon(rows: Array) -> Array:
    """The reduced row echelon form of rows of length at most 1, without its empty rows."""
    rows = rows.copy()
    done = 0
    for column in rows.T:
        if np.abs(column[done:]).max(initial=0) > _NOISE:
            best = done + int(np.abs(column[done:]).argmax())
            rows[[done, best]] = rows[[best, done]]
            pivot = rows[done] / column[done]
            rows -= np.outer(column, pivot)
            rows[done] = pivot
            done += 1
    return np.where(np.abs(rows[:done]) > _NOISE, rows[:done], 0)


def _rounded(weight: float) -> float:
    short = float(f"{weight:.6g}")
    return short if abs(short - weight) <= ROUNDING * abs(weight) else weight


def onto_totals(stocks: Array, names: Sequence[str], totals: Sequence[Total]) -> Array:
    """Rows of `stocks`, each changed in proportion to itself so that the `totals` hold."""
    if not totals:
        return stocks
    weights = np.array([[total.weights.get(name, 0.0) for name in names] for total in totals])
    amounts = np.array([total.amount for total in totals])
    moved = np.nan_to_num(stocks)
    for row in moved:
        spread = np.abs(row) * weights
        row -= np.linalg.lstsq(spread @ weights.T, weights @ row - amounts)[0] @ spread
    return moved


def accumulating(transition: Transition, sizes: Sizes) -> Mask:
    """The stocks that move one way only, with no bound on that side. They rest only where nothing feeds them."""
    changes = _changes(transition, sizes)[:, : transition.n]
    low, high = transition.stock_bounds()
    rises = (changes > ROUNDING).any(axis=0)
    falls = (changes < -ROUNDING).any(axis=0)
    return (rises & ~falls & np.isinf(high)) | (falls & ~rises & np.isinf(low))
