"""A whale whose calves join the adults only after a delay.

After Clark (1976). The best escapement obeys s + R′(S)/(1 + δ)^delay = 1 + δ, so that the delay works like a higher
discount rate. The parameters are illustrative.
"""

from harvestopt import Model

DELAY = 5
model = Model()

s = model.parameter("s", 0.96, bounds=(0, 1), doc="survival of adults")
r = model.parameter("r", 0.12, bounds=(0, None), doc="recruits for each adult, in a small stock")
K = model.parameter("K", 600, bounds=(0, None), unit="thousands", doc="stock at which recruitment ends")
p = model.parameter("p", 1, bounds=(0, None), doc="price, net of costs")
model.discount(model.parameter("delta", 0.03, bounds=(0, None), doc="discount rate"))

X = model.stock("X", initial=70, shadow_price="lambda", unit="thousands", doc="adults")
ages = range(1, DELAY + 1)
J = {a: model.stock(f"J_{a}", 7, shadow_price=f"mu_{a}", unit="thousands", doc=f"recruits aged {a}") for a in ages}
H = model.control("H", bounds=(0, None), unit="thousands", doc="catch")
S = model.define("S", X - H, unit="thousands", doc="escapement")

model.next(X, s * S + J[DELAY])
model.next(J[1], r * S * (1 - S / K))
for a in ages[1:]:
    model.next(J[a], J[a - 1])
model.rule("available", H <= X, shadow_price="omega", unit="thousands", doc="the catch cannot exceed the stock")

model.regime("owner", maximize=p * H, doc="a sole owner")

# An adult that is left survives and breeds. A recruit is worth what it will be in a year.
lam, omega, rho, mu = model.price(X), model.price("omega"), model.rho, {a: model.price(J[a]) for a in ages}
left = rho * (lam.next * s + mu[1].next * r * (1 - 2 * S / K))
model.condition("catch", H, p - left - omega, regimes="owner")
model.condition("adults", lam, left + omega, regimes="owner")
for a in ages:
    model.condition(f"age {a}", mu[a], rho * mu.get(a + 1, lam).next, regimes="owner")
