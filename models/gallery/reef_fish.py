"""Reef fish of the Gulf of Mexico as natural capital, under a fleet that does not optimise. In continuous time.

The equations and the parameters are those of Fenichel and Abbott (2014), as the manual of the R package capn gives
them. Effort follows the stock by a fixed rule, so that the shadow price is the accounting price of a pound of fish in
the sea. The initial stock is illustrative.
"""

from harvestopt import Model

model = Model()

published = {"bounds": (0, None), "source": "Fenichel and Abbott (2014)"}
r = model.parameter("r", 0.3847, unit="1/year", doc="growth rate", **published)
K = model.parameter("K", 359_016_000, unit="lb", doc="carrying capacity", **published)
q = model.parameter("q", 0.00031729344157311126, doc="catchability", **published)
alpha = model.parameter("alpha", 0.5436459179063678, doc="elasticity of the catch to effort", **published)
y = model.parameter("y", 0.15745573410462155, doc="scale of the fleet's effort", **published)
gamma = model.parameter("gamma", 0.7882, doc="elasticity of effort to the stock", **published)
p = model.parameter("p", 2.70, unit="USD/lb", doc="price", **published)
c = model.parameter("c", 153, unit="USD", doc="cost of a unit of effort", **published)
delta = model.parameter("delta", 0.02, doc="continuous discount rate", **published)
model.discount(delta)

X = model.stock("X", initial=20_000_000, shadow_price="lambda", unit="lb", doc="biomass")
E = model.control("E", bounds=(0, None), doc="effort")
H = model.define("H", q * E**alpha * X, unit="lb/year", doc="catch")
W = model.define("W", p * H - c * E, unit="USD/year", doc="profit")
model.change(X, r * X * (1 - X / K) - H)

model.regime("fleet", maximize=W, fix={"E": y * X**gamma}, unit="USD/year", doc="the fleet before individual quotas")

# dλ/dt. One more fish adds to the growth and to the catch, and draws more effort.
lam = model.price("lambda")
growth, catch, effort = r * (1 - 2 * X / K), (1 + alpha * gamma) * H / X, gamma * E / X
model.condition("accounting price", lam, (delta - growth + catch) * lam - (p * catch - c * effort), regimes="fleet")
