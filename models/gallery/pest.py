"""An invasive pest: eradicate it while it is rare, or live with it.

After Olson and Roy (2002). Damage and cost are linear and growth is concave, so that no middle way pays. The pest's
shadow price is negative. The parameters are illustrative.
"""

from harvestopt import Model

model = Model()

r = model.parameter("r", 0.5, bounds=(0, None), doc="growth rate of a small population")
K = model.parameter("K", 1000, bounds=(0, None), unit="animals", doc="carrying capacity")
d = model.parameter("d", 10, bounds=(0, None), unit="EUR/animal", doc="yearly damage")
c = model.parameter("c", 400, bounds=(0, None), unit="EUR/animal", doc="cost of removal")
model.discount(model.parameter("delta", 0.05, bounds=(0, None), doc="discount rate"))

X = model.stock("X", initial=100, shadow_price="lambda", unit="animals", doc="the pest")
h = model.control("h", bounds=(0, 1), doc="share removed")
H = model.define("H", h * X, unit="animals", doc="removed")
S = model.define("S", X - H, unit="animals", doc="survivors")
model.next(X, (1 + r) * S / (1 + r * S / K))

gain = -d * X - c * H
model.regime("agency", maximize=gain, unit="EUR/year", doc="the least damage and cost")
model.regime("no_control", maximize=gain, fix={"h": 0}, unit="EUR/year", doc="the pest is left alone")

# Removal pays if it costs less than a survivor and its offspring will.
lam, rho = model.price("lambda"), model.rho
left = rho * lam.next * (1 + r) / (1 + r * S / K) ** 2
model.condition("removal", h, -c - left, regimes="agency")
model.condition("pest", lam, -d - h * c + (1 - h) * left, regimes="agency")
