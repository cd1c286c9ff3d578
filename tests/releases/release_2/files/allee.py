"""Critical depensation: below a threshold the stock shrinks by itself, and extinction can be optimal.

After Clark (1973). A stock that starts too low is taken whole. So is any stock, if the discount rate is above the
steepest slope of the growth curve. The parameters are illustrative.
"""

from harvestopt import Model

model = Model()

r = model.parameter("r", 0.25, bounds=(0, None), doc="strength of growth")
A = model.parameter("A", 200, bounds=(0, None), unit="animals", doc="smallest viable stock")
K = model.parameter("K", 1000, bounds=(0, None), unit="animals", doc="carrying capacity")
p = model.parameter("p", 1, bounds=(0, None), unit="EUR/animal", doc="price, net of costs")
model.discount(model.parameter("delta", 0.1, bounds=(0, None), doc="discount rate"))

X = model.stock("X", initial=400, shadow_price="lambda", unit="animals", doc="stock before the harvest")
h = model.control("h", bounds=(0, 1), doc="share taken")
H = model.define("H", h * X, unit="animals", doc="harvest")
S = model.define("S", X - H, unit="animals", doc="escapement")
model.next(X, S + r * S * (S / A - 1) * (1 - S / K))

model.regime("owner", maximize=p * H, unit="EUR/year", doc="a sole owner")

# An animal that is left is worth next year's price times the slope of next year's stock.
lam, rho = model.price("lambda"), model.rho
left = rho * lam.next * (1 + r * (2 * S / A + 2 * S / K - 3 * S**2 / (A * K) - 1))
model.condition("harvest", h, p - left, regimes="owner")
model.condition("stock", lam, h * p + (1 - h) * left, regimes="owner")
