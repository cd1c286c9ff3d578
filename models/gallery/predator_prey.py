"""A predator and its prey, both harvested.

After Hannesson (1983), and Ragozin and Brown (1985). Each species is left where its own growth, and what it does to the
other at that one's price, together earn the discount rate. The parameters are illustrative.
"""

from harvestopt import Model

model = Model()

r = model.parameter("r", 0.8, bounds=(0, None), doc="growth rate of the prey")
K = model.parameter("K", 1000, bounds=(0, None), unit="kt", doc="carrying capacity of the prey")
s = model.parameter("s", 0.3, bounds=(0, None), doc="growth rate of the predator on other food")
L = model.parameter("L", 200, bounds=(0, None), unit="kt", doc="carrying capacity of the predator on other food")
a = model.parameter("a", 0.002, bounds=(0, None), unit="1/kt", doc="attack rate")
e = model.parameter("e", 0.1, bounds=(0, 1), doc="share of the prey eaten that becomes predator")
p = model.parameter("p", 1, bounds=(0, None), unit="EUR/kg", doc="price of the prey")
q = model.parameter("q", 6, bounds=(0, None), unit="EUR/kg", doc="price of the predator")
model.discount(model.parameter("delta", 0.05, bounds=(0, None), doc="discount rate"))

X = model.stock("X", initial=150, shadow_price="lambda", unit="kt", doc="prey")
Y = model.stock("Y", initial=20, shadow_price="mu", unit="kt", doc="predator")
u = model.control("u", bounds=(0, 1), doc="share of the prey caught")
v = model.control("v", bounds=(0, 1), doc="share of the predator caught")
x = model.define("x", (1 - u) * X, unit="kt", doc="prey left")
y = model.define("y", (1 - v) * Y, unit="kt", doc="predator left")
model.next(X, x + r * x * (1 - x / K) - a * x * y)
model.next(Y, y + s * y * (1 - y / L) + e * a * x * y)

model.regime("owner", maximize=p * u * X + q * v * Y, unit="M EUR/year", doc="one owner of both")

# What one more unit of each is worth if it is left in the sea.
lam, mu, rho = model.price(X), model.price(Y), model.rho
prey = rho * (lam.next * (1 + r * (1 - 2 * x / K) - a * y) + mu.next * e * a * y)
predator = rho * (mu.next * (1 + s * (1 - 2 * y / L) + e * a * x) - lam.next * a * x)
model.condition("catch of prey", u, p - prey, regimes="owner")
model.condition("catch of predator", v, q - predator, regimes="owner")
model.condition("prey", lam, u * p + (1 - u) * prey, regimes="owner")
model.condition("predator", mu, v * q + (1 - v) * predator, regimes="owner")
