"""Random models of many stocks under shocks, each with its true value from a closed form."""

import numpy as np
from pyomo.environ import log

from harvestopt import Model


def linked_species(seed, n=5):
    """Long and Plosser's economy: each stock grows with powers of all escapements, and the gain is logarithmic."""
    rng = np.random.default_rng(seed)
    powers = rng.dirichlet(np.full(n, 0.5), n) * rng.uniform(0.3, 0.7, (n, 1))
    weights, initial, sds = rng.uniform(0.5, 2, n), rng.uniform(4, 12, n), rng.uniform(0.1, 0.4, n)
    rho = 1 / (1 + (delta := rng.uniform(0.08, 0.2)))
    model = Model("linked")
    model.discount(delta)
    stocks = [model.stock(f"X{i}", initial=initial[i]) for i in range(n)]
    rates = [model.control(f"h{i}") for i in range(n)]
    for i in range(n):
        z = model.parameter(f"z{i}", 4)
        model.shock(z, "lognormal", sd=4 * sds[i])
        for power, x, h in zip(powers[i].tolist(), stocks, rates, strict=True):
            z = z * (x * (1 - h)) ** power
        model.next(stocks[i], z)
    model.regime("owner", maximize=sum(float(w) * log(h * x) for w, h, x in zip(weights, rates, stocks, strict=True)))
    slopes = np.linalg.solve(np.eye(n) - rho * powers.T, weights)
    taken = weights / slopes
    drift = np.log(4) - np.log(1 + sds**2) / 2 + powers @ np.log(1 - taken)
    return model, slopes @ np.log(initial) + (weights @ np.log(taken) + rho * slopes @ drift) / (1 - rho)


def noisy_regulator(seed, n=5, k=2):
    """Linear stocks with quadratic costs, whose controls work unreliably. V follows from a Riccati equation."""
    rng = np.random.default_rng(seed)
    a = rng.normal(size=(n, n))
    a *= rng.uniform(0.5, 0.85) / np.abs(np.linalg.eigvals(a)).max()
    b, initial, sd, noise = rng.normal(0, 0.5, (n, k)), rng.normal(size=n), rng.uniform(0.2, 0.6), rng.normal(0, 0.3, n)
    rho = 1 / (1 + (delta := rng.uniform(0.08, 0.2)))
    model = Model("regulator")
    model.discount(delta)
    effect, push = model.parameter("effect", 1), model.parameter("push", 1)
    model.shock(effect, "normal", sd=sd)
    model.shock(push, "normal", sd=1)
    x = [model.stock(f"X{i}", initial=initial[i], bounds=(None, None)) for i in range(n)]
    u = [model.control(f"u{j}", bounds=(None, None)) for j in range(k)]
    for i in range(n):
        own = sum(float(a[i, j]) * x[j] for j in range(n)) + float(noise[i]) * (push - 1)
        model.next(x[i], own + effect * sum(float(b[i, j]) * u[j] for j in range(k)))
    model.regime("owner", maximize=-sum(each**2 for each in (*x, *u)))
    p = np.eye(n)
    for _ in range(500):
        cross = rho * b.T @ p @ a
        p = (
            np.eye(n)
            + rho * a.T @ p @ a
            - cross.T @ np.linalg.solve(np.eye(k) + rho * (1 + sd**2) * b.T @ p @ b, cross)
        )
    return model, -initial @ p @ initial - rho / (1 - rho) * noise @ p @ noise


def known(seed):
    """A model of one of the two kinds, and its value."""
    return (linked_species, noisy_regulator)[seed % 2](seed)
