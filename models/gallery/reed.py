"""Reed's fishery, whose growth is random.

After Reed (1979). The best rule leaves a constant escapement. While no bad year takes the stock below it, it is that of
the model without shocks: G′(S) = 1 + δ. The parameters are illustrative.
"""

from harvestopt import Model

model = Model()

r = model.parameter("r", 1.0, bounds=(0, None), doc="growth rate of a small stock")
K = model.parameter("K", 100, bounds=(0, None), unit="kt", doc="carrying capacity")
p = model.parameter("p", 1, bounds=(0, None), unit="EUR/kg", doc="price, net of costs")
z = model.parameter("z", 1, bounds=(0, None), doc="the year's luck")
model.shock(z, "uniform", sd=0.1)
model.discount(model.parameter("delta", 0.05, bounds=(0, None), doc="discount rate"))

X = model.stock("X", initial=80, shadow_price="lambda", unit="kt", doc="stock before the catch")
h = model.control("h", bounds=(0, 1), doc="share caught")
H = model.define("H", h * X, unit="kt", doc="catch")
S = model.define("S", X - H, unit="kt", doc="escapement")
model.next(X, z * (1 + r) * S / (1 + r * S / K))

model.regime("owner", maximize=p * H, unit="M EUR/year", doc="a sole owner")

# These hold in expectation over z.
lam, rho = model.price("lambda"), model.rho
left = rho * lam.next * z * (1 + r) / (1 + r * S / K) ** 2
model.condition("catch", h, p - left, regimes="owner")
model.condition("stock", lam, h * p + (1 - h) * left, regimes="owner")
