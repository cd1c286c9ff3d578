"""A lower bound on the present value of a `Case`, by means that share no code with the package.

Policy iteration on a grid gives an approximate value function. That only chooses the harvests: the bound is what they
earn in the exact equations, so a poor grid can make it weak but never false. Floors and many stocks take
the local solves of `multistart`. Under a shock, `expected_value` is an estimate that is accurate on both sides.
"""

from dataclasses import replace
from itertools import product

import numpy as np
from paths.multistart import best_shot, resting_value
from scipy import sparse
from scipy.optimize import minimize
from scipy.sparse.linalg import aslinearoperator, gmres, spsolve

NODES = {1: 700, 2: 76}
"""On each axis, by the number of stocks."""
SHARES = {1: 161, 2: 15}
"""Tried for each control, by the number of controls."""
POLISHED_YEARS = 60
LAST_WEIGHT = 1e-11
"""The discount factor at which a run ends. Gains are bounded, so the rest is below 1e-9 of the largest."""


def lower_bounds(case):
    """The bound of each independent part."""
    return [lower_bound(part) for part in case.parts]


def lower_bound(case, fineness=1.0):
    """The present value of a feasible endless plan that is close to the best."""
    if case.shock:
        return converged_value(case, fineness)
    if len(case.stocks) not in NODES:
        return best_shot(case)
    # On the grid, a penalty enforces the floors.
    gaps = [f"({stock.floor}*K - {stock.name})" for stock in case.stocks if stock.floor]
    fined = replace(case, gain=case.gain + "".join(f" - 100*({gap} + abs({gap}))" for gap in gaps))
    values = ValueFunction(fined, fineness)
    worth, shares = run(case, values)
    worths = [worth, run(case, values, polished(fined, values, shares[:POLISHED_YEARS]))[0]]
    if gaps:
        worths += [resting_value(case, start) for start in (shares, 0 * shares, 0 * shares + 0.1)]
    assert np.isfinite(max(worths)), "The oracle has found no feasible plan."
    return max(worths)


def converged_value(case, fineness):
    """The expected value on a grid that is doubled until the value moves by less than 10⁻⁵, or four times."""
    value = expected_value(case, fineness / 2)
    for factor in (1, 2, 4, 8):
        before, value = value, expected_value(case, factor * fineness)
        if abs(case.shortfall(before, [value])) < 1e-5:
            break
    return value


def expected_value(case, fineness):
    """The highest expected present value of one stock under a shock, by policy iteration.

    V is linear between nodes, and so is its expectation as a function of the escapement. The shares are chosen on a
    grid, and then twice on a finer one round the best.
    """
    count = round(5000 * fineness)
    levels = np.union1d(2.5 * np.linspace(0, 1, count) ** 2, np.geomspace(1e-9, 0.01, count // 7))
    nodes = np.union1d(case.unit * levels, case.initial)
    rho, (cap,) = 1 / (1 + case.delta), case.caps

    def interpolation(sizes, probabilities):
        """The matrix that takes values at the nodes to their mean over each row of these sizes."""
        place = np.interp(sizes, nodes, np.arange(len(nodes)))
        rows, below = np.indices(sizes.shape)[0], np.minimum(place.astype(int), len(nodes) - 2)
        weights = np.array([below + 1 - place, place - below]) * probabilities
        places = np.ravel([rows, rows]), np.ravel([below, below + 1])
        return sparse.csr_matrix((weights.ravel(), places), shape=(len(nodes), len(nodes)))

    stocks = nodes[:, None]
    (following,), _ = case.year([stocks], [0.0], np.array(case.shock.outcomes))
    expectation = rho * interpolation(following, case.shock.probabilities)
    identity = aslinearoperator(sparse.identity(len(nodes)))
    values = np.zeros(len(nodes))
    for _ in range(100):
        best, later = np.full_like(stocks, cap / 2), expectation @ values
        for width, choices in ((cap / 2, 201), (cap / 200, 21), (cap / 2000, 21)):
            shares = np.clip(best + np.linspace(-width, width, choices), 0, cap)
            worth = case.year([stocks], [shares], 1.0)[1] + np.interp(stocks * (1 - shares), nodes, later)
            best = np.take_along_axis(shares, worth.argmax(axis=1)[:, None], axis=1)
        if np.abs(worth.max(axis=1) - values).max() <= 1e-8 * np.abs(values).max():
            return float(np.interp(case.initial[0], nodes, values))
        moves = aslinearoperator(interpolation(stocks * (1 - best), 1)) @ aslinearoperator(expectation)
        gains = case.year([stocks], [best], 1.0)[1][:, 0]
        values, _ = gmres(identity - moves, gains, values, rtol=1e-10, restart=100, maxiter=3)
    raise AssertionError("Policy iteration did not converge.")


def mesh(axes):
    """All combinations, with a row for each axis."""
    return np.array([each.ravel() for each in np.meshgrid(*axes, indexing="ij")])


def reach(case):
    """The largest stocks met under random harvests, from none to frequent."""
    random, runs = np.random.default_rng(0), 200
    stocks, top = [np.full(runs, size) for size in case.initial], np.array(case.initial)
    frequency = random.random((len(case.caps), runs)) ** 3
    for _ in range(150):
        shares = np.array(case.caps)[:, None] * np.minimum(1, 1.5 * random.random(frequency.shape))
        stocks, _ = case.year(stocks, shares * (random.random(frequency.shape) < frequency))
        top = np.maximum(top, np.max(stocks, axis=1))
    return top


class ValueFunction:
    """Multilinear between nodes that lie closest near 0, and constant beyond them."""

    def __init__(self, case, fineness):
        self.case, self.rho = case, 1 / (1 + case.delta)
        count = round(fineness * NODES[len(case.stocks)])
        spacing = np.linspace(0, 1, count - count // 8) ** 2
        spacing = np.union1d(spacing, np.geomspace(1e-8, spacing[2], count // 8, endpoint=False))
        self.axes = [1.02 * top * spacing for top in reach(case)]
        count = round(fineness * SHARES[len(case.caps)])
        self.shares = mesh([np.linspace(0, cap, count) for cap in case.caps])
        self.caps = np.array(case.caps)[:, None]
        self.offsets = self.caps / (count - 1) * mesh([np.linspace(-1, 1, 2 * (count // 2) + 1)] * len(case.caps))
        self.values = self._policy_iteration()

    def __call__(self, stocks):
        if len(stocks) == 1:
            return np.interp(stocks[0], self.axes[0], self.values)
        return sum(weight * self.values[node] for node, weight in self._corners(stocks))

    def best_shares(self, stocks, refine):
        """The shares with the most gain and discounted value, on their grid and then on a finer one round the best."""
        best = self._best_of(stocks, self.shares)
        return self._best_of(stocks, np.clip(best[:, None] + self.offsets, 0, self.caps)) if refine else best

    def _best_of(self, stocks, shares):
        following, gain = self.case.year(stocks, shares)
        return shares[:, np.argmax(gain + self.rho * self(following))]

    def _corners(self, stocks):
        """The index and weight of each node round these stocks."""
        sides = []
        for axis, size in zip(self.axes, stocks, strict=True):
            place = np.interp(size, axis, np.arange(len(axis)))
            below = np.minimum(place.astype(np.int32), len(axis) - 2)
            sides.append([(below, below + 1 - place), (below + 1, place - below)])
        if len(sides) == 1:
            return sides[0]
        return [(i * len(self.axes[1]) + j, v * w) for (i, v), (j, w) in product(*sides)]

    def _policy_iteration(self):
        following, gains = self.case.year(mesh(self.axes)[:, :, None], self.shares[:, None, :])
        nodes, choices = gains.shape
        corners = self._corners([np.broadcast_to(size, gains.shape).ravel() for size in following])
        columns, weights = (np.stack(each, axis=1).ravel() for each in zip(*corners, strict=True))
        starts = np.arange(0, len(columns) + 1, len(corners), dtype=np.int32)
        moves = sparse.csr_matrix((self.rho * weights, columns, starts), shape=(gains.size, nodes))
        values, gains = np.zeros(nodes), gains.ravel()
        for _ in range(60):
            rows = choices * np.arange(nodes) + (gains + moves @ values).reshape(nodes, choices).argmax(axis=1)
            before, values = values, spsolve(sparse.identity(nodes, format="csr") - moves[rows], gains[rows])
            if np.abs(values - before).max() <= 1e-7 * np.abs(values).max():
                break
        return values


def run(case, values, opening=()):
    """The present value of taking these shares and then following the value function, and all years' shares.

    The value is −∞ if the plan breaks a floor, or cannot keep it after the run.
    """
    stocks, worth, weight, plan = case.initial, 0.0, 1.0, []
    while weight > LAST_WEIGHT or len(plan) < POLISHED_YEARS:
        year = len(plan)
        shares = opening[year] if year < len(opening) else values.best_shares(stocks, refine=weight > 1e-4)
        stocks, gain = case.year(stocks, shares)
        assert min(stocks) >= 0 and all(0 <= share <= cap for share, cap in zip(shares, case.caps, strict=True))
        worth, weight = worth + weight * gain, weight * values.rho
        if np.less(stocks, case.floors).any():
            worth = -np.inf
        plan.append(shares)
    if any(case.floors) and not case.is_viable(stocks):
        worth = -np.inf
    return float(worth), np.array(plan)


def polished(case, values, shares):
    """These years' shares, improved by L-BFGS-B with the value function at their end."""
    # In these units all years have about the same curvature.
    scale = np.broadcast_to(values.rho ** (np.arange(len(shares))[:, None] / 2), shares.shape).ravel()
    caps, step = np.broadcast_to(case.caps, shares.shape).ravel(), 1e-6
    steps = step * np.hstack([np.zeros((shares.size, 1)), np.eye(shares.size), -np.eye(shares.size)])

    def loss(scaled):
        stocks, worth = case.initial, 0.0
        trials = np.clip((scaled / scale)[:, None] + steps, 0, caps[:, None])
        for year, taken in enumerate(trials.reshape(*shares.shape, -1)):
            stocks, gain = case.year(stocks, taken)
            worth = worth + values.rho**year * gain
        losses = -(worth + values.rho ** len(shares) * values(stocks)) / (case.price * case.unit)
        up, down = np.split(losses[1:], 2)
        return losses[0], (up - down) / np.ptp(trials, axis=1) / scale

    bounds, options = [(0, high) for high in caps * scale], {"maxfun": 30, "ftol": 1e-10, "gtol": 1e-7}
    found = minimize(loss, shares.ravel() * scale, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return np.clip(found.x / scale, 0, caps).reshape(shares.shape)
