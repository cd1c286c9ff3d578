"""A walleye fishery of twenty ages, in which a rare year class is some twenty times the usual size.

The figures are those of the rl4fisheries project of the Boettiger lab, for Alberta's lakes. The spread of the year
classes is inferred from its results. The manager sees every age exactly, and wants the most catch in the long run.
"""

import math

from harvestopt import Model

model = Model()

s = model.parameter("s", 0.86, bounds=(0, 1), doc="share that survives all but the fishery")
usual = model.parameter("usual", 1.046, bounds=(0, None), doc="size of a usual year class")
large = model.parameter("large", 20, bounds=(0, None), doc="size of a strong year class")
model.shock(usual, "lognormal", sd=0.321)
model.shock(large, "uniform", sd=5.7735)
strong = model.event("strong", model.parameter("chance", 0.04875, bounds=(0, 1)), doc="a strong year class")
model.discount(model.parameter("delta", 0, bounds=(0, None), doc="discount rate"))

AGES = range(1, 21)
WEIGHT = {a: (1 - math.exp(-0.23 * a)) ** 3 for a in AGES}
VULNERABLE = {a: 1 / (1 + math.exp(-2 * (a - 5))) for a in AGES}
MATURE = {a: 1 / (1 + math.exp(-0.5 * (a - 6))) for a in AGES}

N = {a: model.stock(f"N{a}", initial=1.6 * 0.86 ** (a - 1) * 0.87 ** max(a - 5, 0), doc=f"age {a}") for a in AGES}
U = model.control("U", bounds=(0, 1), doc="share caught of the vulnerable fish")
catch = model.define("catch", sum(WEIGHT[a] * U * VULNERABLE[a] * N[a] for a in AGES), doc="catch by weight")
left = {a: s * (1 - U * VULNERABLE[a]) * N[a] for a in AGES}
S = model.define("S", sum(WEIGHT[a] * MATURE[a] * left[a] for a in AGES), doc="weight of the mature survivors")

model.next(N[1], (strong * large + (1 - strong) * usual) * 6 * S / (2.2192 + 5 * S))
for a in AGES[1:]:
    model.next(N[a], left[a - 1] + (left[a] if a == AGES[-1] else 0))

model.regime("manager", maximize=catch, doc="the most catch")
