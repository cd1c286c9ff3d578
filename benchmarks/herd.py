"""A simulated herd of 30 ages in any number of size classes, crowded by its total.

`python herd.py STOCKS YEARS` solves its path, and prints the objective.
"""

import sys

from harvestopt import Model

AGES = range(30)
SURVIVAL = 0.9


def herd(classes):
    """The classes share the young equally, and their weights lie within 10% of the mean."""
    model = Model("herd")
    model.discount(model.parameter("delta", 0.05))
    crowding = model.parameter("K", 5000.0)
    stages = [(c, a) for c in range(classes) for a in AGES]
    x = {(c, a): model.stock(f"X_{c}_{a}", initial=1000 / classes * SURVIVAL**a) for c, a in stages}
    h = {(c, a): model.control(f"h_{c}_{a}", bounds=(0, 1)) for c, a in stages}
    left = {i: (1 - h[i]) * x[i] for i in stages}
    total = model.define("X", sum(x.values()))
    young = model.define("young", sum(0.8 * left[c, a] for c, a in stages if a >= 2) / (1 + total / crowding))
    for c, a in stages:
        model.next(x[c, a], SURVIVAL * left[c, a - 1] if a else young / classes)
    weight = {(c, a): (90 + 20 * (c + 0.5) / classes) * (1 - 0.85 ** (1 + a)) ** 3 for c, a in stages}
    model.regime("owner", maximize=sum(weight[i] * h[i] * x[i] * (1 - h[i] / 2) for i in stages))
    return model


if __name__ == "__main__":
    print(herd(int(sys.argv[1]) // len(AGES)).path(years=int(sys.argv[2])).objective)
