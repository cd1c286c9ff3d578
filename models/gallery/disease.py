"""A wildlife disease that spreads with density, in a herd whose sick cannot be told from the healthy.

After Anderson and May (1979), and Horan and Wolf (2005). The disease persists only where enough healthy animals are
left, so that a thinner herd is a healthier one. The parameters are illustrative.
"""

from pyomo.environ import exp

from harvestopt import Model

model = Model()

r = model.parameter("r", 0.4, bounds=(0, None), doc="growth rate of a small herd")
K = model.parameter("K", 1000, bounds=(0, None), unit="animals", doc="carrying capacity")
beta = model.parameter("beta", 0.002, bounds=(0, None), unit="1/animal", doc="transmission")
alpha = model.parameter("alpha", 0.3, bounds=(0, 1), doc="share of the infected that die in a year")
p = model.parameter("p", 100, bounds=(0, None), unit="EUR/animal", doc="value of a healthy animal shot")
c = model.parameter("c", 1, bounds=(0, None), doc="the hunt costs c·H²/2")
d = model.parameter("d", 20, bounds=(0, None), unit="EUR/animal", doc="yearly damage to livestock by the infected")
model.discount(model.parameter("delta", 0.05, bounds=(0, None), doc="discount rate"))

X = model.stock("X", initial=500, shadow_price="lambda", unit="animals", doc="healthy")
Y = model.stock("Y", initial=50, shadow_price="mu", unit="animals", doc="infected")
h = model.control("h", bounds=(0, 1), doc="share shot, of both")
H = model.define("H", h * (X + Y), unit="animals", doc="shot")
x, y = (1 - h) * X, (1 - h) * Y
cases = model.define("cases", x * (1 - exp(-beta * y)), unit="animals", doc="new infections")
growth = model.define("growth", r * x * (1 - (x + y) / K), unit="animals", doc="net growth of the healthy")
model.next(X, x + growth - cases)
model.next(Y, (1 - alpha) * y + cases)

gain = p * h * X - c * H**2 / 2 - d * Y
model.regime("manager", maximize=gain, unit="EUR/year", doc="hunting less damage")
model.regime("no_hunting", maximize=gain, fix={"h": 0}, unit="EUR/year", doc="the disease is left alone")

# Each new case turns an animal worth λ into one worth μ.
lam, mu, rho, by = model.price(X), model.price(Y), model.rho, model.derivative
via = {v.name: lam.next * by(growth, v) + (mu.next - lam.next) * by(cases, v) for v in (X, Y, h)}
spared = lam.next * X + mu.next * (1 - alpha) * Y
model.condition("hunt", h, p * X - c * H * (X + Y) + rho * (via["h"] - spared), regimes="manager")
model.condition("healthy", lam, (p - c * H) * h + rho * (via["X"] + lam.next * (1 - h)), regimes="manager")
model.condition("infected", mu, -d - c * H * h + rho * (via["Y"] + mu.next * (1 - alpha) * (1 - h)), regimes="manager")
