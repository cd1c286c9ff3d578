"""Feasible plans by local solves from many starts, where a grid is too coarse or too large.

The solvers only choose the harvests. What a plan is worth comes from the case's own equations in NumPy.
"""

import math
from contextlib import suppress

import casadi as ca
import numpy as np
from scipy.optimize import minimize

LAST_WEIGHT = 1e-5
"""The discount factor of the last year that is solved."""


def discount_factors(case, last=LAST_WEIGHT):
    return (1 + case.delta) ** -np.arange(math.ceil(-math.log(last) / math.log(1 + case.delta)))


def symbolic_year(case):
    """The function from stocks and shares to next year's stocks and the gain, in units of K and of its worth."""
    stocks, shares = ca.SX.sym("stocks", len(case.stocks)), ca.SX.sym("shares", len(case.caps))
    following, gain = case.year(ca.vertsplit(case.unit * stocks), ca.vertsplit(shares), library=ca)
    return ca.Function("year", [stocks, shares], [ca.vertcat(*following) / case.unit, gain / (case.unit * case.price)])


def earned(case, plans):
    """The present value of each of some plans, which hold shares by year and control. Their last third repeats."""
    plans = np.moveaxis(plans, 0, -1)
    stocks, worth, third = case.initial, 0.0, len(plans) // 3
    for year, weight in enumerate(discount_factors(case, 1e-10)):
        stocks, gain = case.year(stocks, plans[year if year < len(plans) else -1 - (len(plans) - 1 - year) % third])
        worth = worth + weight * gain
    return worth


def best_shot(case):
    """The most that is earned by periodic or brief harvests, and by L-BFGS-B from the best of each kind and noise."""
    weights, caps, random = discount_factors(case), np.array(case.caps), np.random.default_rng(0)
    years = np.arange(len(weights))[:, None]
    levels = np.array([0, 0.03, 0.1, 0.2, 0.35, 0.6, 1])
    starts = [caps * random.random((len(years), len(caps))) ** power for power in (1, 4)]
    periods = (*range(1, 13), 16, 24)
    kinds = [[(years >= wait) & ((years - wait) % period == 0) for wait in range(30)] for period in periods]
    kinds.append([years < count for count in range(1, 25)])
    kinds.append([years % period < length for period in (12, 18, 24, 36, 48) for length in (2, 3, 5, 8)])
    for seasons in kinds:
        plans = [level * caps * is_open for level in levels for is_open in seasons]
        starts.append(plans[earned(case, plans).argmax()])

    # In these units all years have about the same curvature.
    scale = np.sqrt(weights).repeat(len(caps))
    scaled = ca.MX.sym("scaled", len(scale))
    shares = ca.reshape(scaled / scale, len(caps), -1)
    _, gains = symbolic_year(case).mapaccum(len(years))(np.divide(case.initial, case.unit), shares)
    loss = ca.Function("loss", [scaled], [-gains @ weights, ca.gradient(-gains @ weights, scaled)])
    bounds = [(0, high) for high in scale * np.tile(caps, len(years))]

    def improved(start, evaluations):
        options = {"maxfun": evaluations, "ftol": 1e-12, "gtol": 1e-8}
        found = minimize(
            lambda x: [each.full().ravel() for each in loss(x)],
            start.ravel() * scale,
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            options=options,
        )
        return np.clip((found.x / scale).reshape(start.shape), 0, caps)

    plans = [improved(start, 40) for start in starts]
    plans += [improved(plans[number], 300) for number in np.argsort(-earned(case, plans))[:2]]
    return float(earned(case, starts + plans).max())


def resting_value(case, start):
    """The present value of IPOPT's plan from these shares, which keeps the floors and ends in a steady state; or −∞.

    A plan on an unstable edge cannot be run forward, so each year is held to the equations by itself, to 1e-9 of K.
    """
    weights = discount_factors(case)
    weights[-1] *= 1 + 1 / case.delta
    years, initial = len(weights), np.divide(case.initial, case.unit)
    year, start = symbolic_year(case), start[:years].T
    program = ca.Opti()
    later, shares = program.variable(len(initial), years - 1), program.variable(*start.shape)
    stocks = ca.horzcat(initial, later)
    following, gains = year.map(years)(stocks, shares)
    program.minimize(-100 * gains @ weights)
    program.subject_to(ca.vec(following - ca.horzcat(later, later[:, -1])) == 0)
    program.subject_to(ca.vec(later) >= np.tile(case.floors, years - 1) / case.unit)
    program.subject_to(program.bounded(0, ca.vec(shares), np.tile(case.caps, years)))
    program.set_initial(shares, start)
    program.set_initial(later, year.mapaccum(years)(initial, start)[0][:, :-1])
    quiet = {"print_level": 0, "sb": "yes"}
    exact = {"mu_init": 1e-5, "bound_push": 1e-5, "bound_relax_factor": 0, "constr_viol_tol": 1e-10, "max_iter": 150}
    program.solver("ipopt", {"print_time": False, "expand": True, "detect_simple_bounds": True}, quiet | exact)
    with suppress(RuntimeError):
        program.solve()
    stocks, shares = (np.atleast_2d(program.debug.value(each)) for each in (case.unit * stocks, shares))
    following, gains = case.year(stocks, shares)
    miss = np.abs(following - np.hstack([stocks[:, 1:], stocks[:, -1:]])).max()
    return float(gains @ weights) if miss <= 1e-9 * case.unit else -np.inf
