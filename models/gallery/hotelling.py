"""Hotelling's mine in continuous time, which runs out just as the price reaches the end of demand.

After Hotelling (1931). The rent, which is the price less the cost, rises at the discount rate. The parameters are
illustrative.
"""

from harvestopt import Model

model = Model()

a = model.parameter("a", 10, bounds=(0, None), unit="EUR/t", doc="price at which demand ends")
b = model.parameter("b", 1, bounds=(0, None), doc="slope of the demand curve")
c = model.parameter("c", 2, bounds=(0, None), unit="EUR/t", doc="cost of extraction")
delta = model.parameter("delta", 0.05, bounds=(0, None), doc="continuous discount rate")
model.discount(delta)

S = model.stock("S", initial=100, shadow_price="lambda", unit="t", doc="ore left")
q = model.control("q", bounds=(0, None), unit="t/year", doc="extraction")
P = model.define("P", a - b * q, unit="EUR/t", doc="market price")
model.change(S, -q)

model.regime("market", maximize=(a - c) * q - b * q**2 / 2, unit="EUR/year", doc="a competitive market, or a planner")
model.regime("monopoly", maximize=(P - c) * q, unit="EUR/year", doc="one seller")

# The price, or a monopoly's marginal revenue, covers the cost and the rent. Hotelling's rule is dλ/dt = δλ.
lam = model.price("lambda")
model.condition("supply", q, P - c - lam, regimes="market")
model.condition("sales", q, P - b * q - c - lam, regimes="monopoly")
model.condition("Hotelling", lam, delta * lam)
