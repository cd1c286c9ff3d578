"""Carp in a pond, whose growth is random."""

from harvestopt import Model

model = Model()
r = model.parameter("r", 1.0, bounds=(0, None), doc="growth rate of a small stock")
K = model.parameter("K", 1000, bounds=(0, None), unit="animals", doc="carrying capacity")
z = model.parameter("z", 1.0, bounds=(0, None), doc="the year's luck")
s = model.parameter("s", 0.95, bounds=(0, 1), doc="winter survival")
model.shock(z, "lognormal", sd=0.1)
model.shocks("frosts.csv")
model.discount(model.parameter("delta", 0.05))

X = model.stock("X", initial=600, shadow_price="lambda", unit="animals", doc="carp")
h = model.control("h", bounds=(0, 1), doc="share caught")
H = model.define("H", h * X, unit="animals", doc="catch")
S = model.define("S", X - H, unit="animals", doc="escapement")
model.next(X, z * s * (1 + r) * S / (1 + r * S / K))

model.regime("owner", maximize=H - H**2 / 2000)
model.regime("custom", maximize=H - H**2 / 2000, fix={"h": 0.2})
