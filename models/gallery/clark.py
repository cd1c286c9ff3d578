"""Clark's fishery in continuous time, whose owner takes the most rapid approach to the optimal stock.

After Clark (1973), and Clark and Munro (1975). The rent is linear in the effort, so the fleet lies idle or fishes in
full until the stock is at its golden rule, and then holds it there. The parameters are illustrative.
"""

from harvestopt import Model

model = Model()

r = model.parameter("r", 0.08, bounds=(0, None), unit="1/year", doc="growth rate")
K = model.parameter("K", 400_000, bounds=(0, None), unit="t", doc="carrying capacity")
p = model.parameter("p", 1, bounds=(0, None), unit="kEUR/t", doc="price")
c = model.parameter("c", 40_000, bounds=(0, None), unit="kEUR", doc="cost of a fishing mortality of 1 for a year")
F_max = model.parameter("F_max", 0.3, bounds=(0, None), unit="1/year", doc="fishing mortality of the whole fleet")
delta = model.parameter("delta", 0.05, bounds=(0, None), doc="continuous discount rate")
model.discount(delta)

X = model.stock("X", initial=70_000, shadow_price="lambda", unit="t", doc="biomass")
F = model.control("F", bounds=(0, F_max), unit="1/year", doc="fishing mortality")
H = model.define("H", F * X, unit="t/year", doc="catch")
model.change(X, r * X * (1 - X / K) - H)

model.regime("owner", maximize=p * H - c * F, unit="kEUR/year", doc="a sole owner")

# The switching function, which is 0 on the singular arc; and dλ/dt.
lam = model.price("lambda")
model.condition("effort", F, (p - lam) * X - c, regimes="owner")
model.condition("costate", lam, (delta - r * (1 - 2 * X / K) + F) * lam - p * F, regimes="owner")
