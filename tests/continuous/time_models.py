"""Small models in continuous time, most of which have closed forms."""

import numpy as np
from pyomo.environ import exp, log

from harvestopt import Model

R, K, COST, DELTA = 0.5, 100, 20, 0.05


def fishery(initial=100, most=1):
    """Gordon and Schaefer's."""
    model = Model("fishery")
    model.discount(model.parameter("delta", DELTA))
    X = model.stock("X", initial, shadow_price="lam")
    F = model.control("F", (0, most))
    model.change(X, R * X * (1 - X / K) - F * X)
    model.regime("owner", maximize=F * (X - model.parameter("cost", COST)))
    return model


def golden_stock(delta=DELTA, cost=COST):
    """The root of the fishery's golden rule (Clark, 1976)."""
    half = cost / K + 1 - delta / R
    return K / 4 * (half + np.sqrt(half**2 + 8 * cost * delta / (R * K)))


def mine(gain=lambda q: 8 * q - q**2 / 2, most=None):
    """Hotelling's."""
    model = Model("mine")
    model.discount(DELTA)
    S = model.stock("S", 100, shadow_price="lam")
    q = model.control("q", (0, most))
    model.change(S, -q)
    model.regime("owner", maximize=gain(q))
    return model


def pollution(spill=lambda time: 0, step=None):
    """Linear and quadratic, with a `spill` by time. With a `step`, one year of a yearly model stands for so long."""
    model = Model("pollution")
    S = model.stock("S", 50, shadow_price="lam")
    e = model.control("e", (0, None))
    if step:
        model.discount(DELTA * step)
        model.next(S, S + step * (e - 0.1 * S))
    else:
        model.discount(DELTA)
        model.change(S, e - 0.1 * S + spill(model.time))
    model.regime("planner", maximize=(step or 1) * (10 * e - e**2 / 2 - 0.01 * S**2))
    return model


def cohort():
    """One year class of Beverton and Holt's, whose fish grow with the time."""
    model = Model("cohort")
    model.discount(DELTA)
    N = model.stock("N", 1000, shadow_price="lam")
    F = model.control("F", (0, 2))
    model.change(N, -(0.2 + F) * N)
    model.regime("owner", maximize=F * N * 10 * (1 - exp(-0.2 * model.time)) ** 3)
    return model


def lake(initial):
    """The shallow lake, which has a Skiba point."""
    model = Model("lake")
    model.discount(0.03)
    P = model.stock("P", initial, shadow_price="lam")
    u = model.control("u", (0, None))
    model.change(P, u - 0.65 * P + P**2 / (1 + P**2))
    model.regime("planner", maximize=log(u) - 0.5 * P**2)
    return model
