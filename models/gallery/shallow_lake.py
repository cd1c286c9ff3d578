"""The shallow lake, which tips from clear to turbid when its mud releases phosphorus.

After Mäler, Xepapadeas and de Zeeuw (2003), in yearly steps and without units. There are two optimal long runs, and a
Skiba point between them. The parameters are illustrative.
"""

from pyomo.environ import log

from harvestopt import Model

model = Model()

b = model.parameter("b", 0.65, bounds=(0, 1), doc="share of the phosphorus that settles or flows out")
c = model.parameter("c", 0.5, bounds=(0, None), doc="weight of the damage")
model.discount(model.parameter("delta", 0.03, bounds=(0, None), doc="discount rate"))

P = model.stock("P", initial=0.2, shadow_price="lambda", doc="phosphorus in the water")
a = model.control("a", bounds=(0, None), doc="loading from farms")
model.next(P, (1 - b) * P + a + P**2 / (1 + P**2))

model.regime("planner", maximize=log(a) - c * P**2, doc="the farms' gain less the damage")

# The marginal gain from loading equals the tax, −ρλ′.
lam, rho = model.price("lambda"), model.rho
model.condition("loading", a, 1 / a + rho * lam.next, regimes="planner")
model.condition("phosphorus", lam, -2 * c * P + rho * lam.next * (1 - b + 2 * P / (1 + P**2) ** 2), regimes="planner")
