"""An age-structured fishery whose gear cannot spare the young, so that it pays to fish in pulses.

After Hannesson (1975). Recruitment is constant, and fish gain weight fast. The parameters are illustrative.
"""

from harvestopt import Model

model = Model()

R = model.parameter("R", 100, bounds=(0, None), unit="millions", doc="recruits, at age 1")
s = model.parameter("s", 0.8, bounds=(0, 1), doc="natural survival")
w = {
    a: model.parameter(f"w_{a}", weight, bounds=(0, None), unit="kg", doc=f"weight at age {a}")
    for a, weight in {1: 0.1, 2: 0.7, 3: 1.8, 4: 2.0}.items()
}
model.discount(model.parameter("delta", 0.05, bounds=(0, None), doc="discount rate"))

X = {a: model.stock(f"X_{a}", 20, shadow_price=f"lambda_{a}", unit="millions", doc=f"aged {a}") for a in (2, 3, 4)}
N = {1: R, **X}
h = model.control("h", bounds=(0, 1), doc="share caught, of every age")
B = model.define("B", sum(w[a] * N[a] for a in N), unit="kt", doc="biomass")
for a in X:
    model.next(X[a], s * (1 - h) * N[a - 1])

model.regime("owner", maximize=h * B, unit="kt/year", doc="a sole owner seeks the largest discounted catch")

# A fish that is left is a year older, if it survives. None lives past the last age.
lam, rho = {a: model.price(X[a]) for a in X}, model.rho
left = {a: rho * s * lam[a + 1].next if a + 1 in X else 0 for a in N}
model.condition("catch", h, sum((w[a] - left[a]) * N[a] for a in N), regimes="owner")
for a in X:
    model.condition(f"age {a}", lam[a], h * w[a] + (1 - h) * left[a], regimes="owner")
