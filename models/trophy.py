"""Moose bulls sold as trophies, by a monopolist or by price takers.

After Nævdal, Olaussen and Skonhoft, "A bioeconomic model of trophy hunting".
"""

from pyomo.core import exp

from harvestopt import Model

model = Model()
p = model.parameters("../data/trophy.csv")
model.published("../data/trophy_published.csv")
model.discount(p.delta)

STAGES = {"c": "calves", "y": "yearlings", "f": "adult females", "m": "adult males"}
HEAD, MONEY = "animals", "NOK/year"

X = {
    i: model.stock(f"X_{i}", initial=initial, shadow_price=price, unit=HEAD, doc=STAGES[i])
    for i, initial, price in (("y", 800, "eta"), ("f", 600, "lambda"), ("m", 600, "mu"))
}
pressure = model.stock("pressure", initial=0, bounds=(None, None), shadow_price="nu", doc="last year's summed rates")
mated = 1 - exp(-p.a * X["m"] / X["f"] ** p.kappa)
crowding = 1 + (exp(p.theta * pressure) * X["f"] / p.K) ** p.b
X["c"] = model.define("X_c", p.r * mated * X["f"] / crowding, unit=HEAD, doc=STAGES["c"])
model.define("X", sum(X[i] for i in STAGES), unit=HEAD, doc="whole herd")

# The hunt, and then the winter. Half of the yearlings are female.
h = {i: model.control(f"h_{i}", bounds=(0, 1), doc=f"share of {STAGES[i]} shot") for i in STAGES}
H = {i: model.define(f"H_{i}", h[i] * X[i], unit=HEAD, doc=f"{STAGES[i]} shot") for i in STAGES}
survivors = {i: p[f"s_{i}"] * (1 - h[i]) * X[i] for i in STAGES}
model.next(X["y"], survivors["c"])
model.next(X["f"], 0.5 * survivors["y"] + survivors["f"])
model.next(X["m"], 0.5 * survivors["y"] + survivors["m"])
model.next(pressure, sum(h.values()))

# The market. More bulls make the hunt worth more.
choke = model.define("choke", p.alpha * exp(p.gamma * X["m"]), unit="NOK", doc="price at which no licence sells")
q = model.define("q", choke - p.beta * H["m"], unit="NOK", doc="licence price")
meat = model.define("meat", p.p * sum(p[f"w_{i}"] * H[i] for i in "cyf"), unit=MONEY, doc="meat of the other stages")
profit = model.define("profit", meat + (q - p.c) * H["m"] - p.c_0, unit=MONEY, doc="landowners' profit")
surplus = meat + choke * H["m"] - p.beta * H["m"] ** 2 / 2 - p.c * H["m"] - p.c_0

model.regime("MB", maximize=profit, unit=MONEY, doc="a monopolist")
model.regime("PT", maximize=surplus, unit=MONEY, doc="the area under demand, less costs")
model.regime("competitive", maximize=surplus, given=[choke], unit=MONEY, doc="PT, with choke taken as given")
model.regime("no_hunting", maximize=profit, fix={f"h_{i}": 0 for i in STAGES}, unit=MONEY, doc="no animal is shot")

# The first-order conditions, numbered as in the paper. It states them for theta = 0, where nu is 0.
eta, lam, mu, nu = map(model.price, ("eta", "lambda", "mu", "nu"))
rho, d = model.rho, model.derivative
left = {
    "c": rho * eta.next * p.s_c,
    "y": rho * 0.5 * p.s_y * (lam.next + mu.next),
    "f": rho * lam.next * p.s_f,
    "m": rho * mu.next * p.s_m,
}
display = p.gamma * choke * H["m"]
# What one more licence brings in, and what a bull adds to the price of all the others.
for regime, mark, licence, sight in (
    ("MB", "", q - p.beta * H["m"] - p.c, display),
    ("PT", "′", q - p.c, display),
    ("competitive", "′", q - p.c, 0),
):
    value = {**{i: p.p * p[f"w_{i}"] for i in "cyf"}, "m": licence}
    worth = {i: value[i] * h[i] + left[i] * (1 - h[i]) for i in STAGES}
    for label, i in zip(("(8)", "(9)", "(10)", f"(11{mark})"), STAGES, strict=True):
        model.condition(label, h[i], X[i] * (value[i] - left[i]) + rho * nu.next, regimes=regime)
    for label, price, condition in (
        ("(12)", eta, worth["y"]),
        ("(13)", lam, worth["c"] * d(X["c"], X["f"]) + worth["f"]),
        (f"(14{mark})", mu, worth["c"] * d(X["c"], X["m"]) + worth["m"] + sight),
        ("pressure", nu, worth["c"] * d(X["c"], pressure)),
    ):
        model.condition(label, price, condition, regimes=regime)
