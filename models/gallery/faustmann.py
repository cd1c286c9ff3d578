"""Faustmann's rotation: a plantation in age classes, replanted as soon as it is cut.

After Faustmann (1849), and Mitra and Wan (1985). Each stand is cut at the age T with the highest land value,
(p·volume(T) − c)/((1 + δ)^T − 1). The parameters are illustrative, for a tree that grows as fast as eucalyptus.
"""

from pyomo.environ import exp

from harvestopt import Model

OLDEST = 8
model = Model()

p = model.parameter("p", 30, bounds=(0, None), unit="EUR/m3", doc="price of standing timber")
c = model.parameter("c", 1000, bounds=(0, None), unit="EUR/ha", doc="cost of replanting")
V = model.parameter("V", 250, bounds=(0, None), unit="m3/ha", doc="volume of an old stand")
k = model.parameter("k", 0.45, bounds=(0, None), doc="speed of growth")
model.discount(model.parameter("delta", 0.05, bounds=(0, None), doc="discount rate"))

ages = range(1, OLDEST + 1)
X = {a: model.stock(f"X_{a}", 10, shadow_price=f"lambda_{a}", unit="ha", doc=f"area aged {a}") for a in ages}
h = {a: model.control(f"h_{a}", bounds=(0, 1), doc=f"share cut at age {a}") for a in ages[:-1]}
share = {**h, OLDEST: 1}
net = {a: p * V * (1 - exp(-k * a)) ** 4 - c for a in ages}

model.next(X[1], model.define("cut", sum(share[a] * X[a] for a in ages), unit="ha", doc="area cut"))
for a in h:
    model.next(X[a + 1], (1 - h[a]) * X[a])

model.regime("owner", maximize=sum(net[a] * share[a] * X[a] for a in ages), unit="EUR/year", doc="a price taker")

# A hectare that is cut gives its timber and a new stand. One that is left is a year older.
lam, rho = {a: model.price(X[a]) for a in ages}, model.rho
felled = {a: net[a] + rho * lam[1].next for a in ages}
for a in h:
    model.condition(f"cut {a}", h[a], felled[a] - rho * lam[a + 1].next, regimes="owner")
    model.condition(f"age {a}", lam[a], h[a] * felled[a] + (1 - h[a]) * rho * lam[a + 1].next, regimes="owner")
model.condition("oldest", lam[OLDEST], felled[OLDEST], regimes="owner")
