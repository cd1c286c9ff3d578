"""Norway's moose: meat against browsing and traffic damage.

After Olaussen and Skonhoft (2011), "A cost-benefit analysis of moose harvesting in Scandinavia.
A stage structured modelling approach". A year runs from the spring count, through the autumn hunt,
to the winter's natural deaths.
"""

from pyomo.core import exp

from harvestopt import Model

model = Model()
p = model.parameters("herd.csv")
model.published("herd_published.csv")
model.discount(p.delta)

STAGES = {"c": "calves", "y": "yearlings", "f": "adult females", "m": "adult males"}
HEAD, MONEY = "animals", "NOK/year"

# The herd in spring. Calves are born to it, so they are no stock of their own.
X = {
    i: model.stock(f"X_{i}", initial=30_000, shadow_price=price, unit=HEAD, doc=STAGES[i])
    for i, price in {"y": "eta", "f": "lambda", "m": "mu"}.items()
}
births = p.r * (1 - exp(-p.a * X["m"])) * X["f"] / (1 + (X["f"] / p.K) ** p.b)
X["c"] = model.define("X_c", births, unit=HEAD, doc="calves")
model.define("X", sum(X[i] for i in STAGES), unit=HEAD, doc="whole herd")

# The hunt: a share h of each stage is shot (H), and the rest are left (L).
h = {i: model.control(f"h_{i}", bounds=(0, 1), doc=f"share of {STAGES[i]} shot") for i in STAGES}
H = {i: model.define(f"H_{i}", h[i] * X[i], unit=HEAD, doc=f"{STAGES[i]} shot") for i in STAGES}
L = {i: (1 - h[i]) * X[i] for i in STAGES}
model.define("H", sum(H.values()), unit=HEAD, doc="all animals shot")

# The winter. Half of the yearlings are female.
model.next(X["y"], p.s_c * L["c"])
model.next(X["f"], 0.5 * p.s_y * L["y"] + p.s * L["f"])
model.next(X["m"], 0.5 * p.s_y * L["y"] + p.s * L["m"])

model.rule("female_calf", H["f"] <= H["c"], shadow_price="omega", unit=HEAD, doc="no calf is left motherless")

# The money.
meat = sum(p.p * p[f"w_{i}"] * H[i] - p.v / p[f"q_{i}"] * h[i] for i in STAGES)
browsing = sum(p[f"d_{i}"] * L[i] + p[f"sigma_{i}"] / 2 * L[i] ** 2 for i in STAGES)
traffic = sum(p[f"t_{i}"] * L[i] for i in STAGES)
Q = model.define("Q", meat, unit=MONEY, doc="meat less hunting effort")
D = model.define("D", browsing, unit=MONEY, doc="browsing damage")
T = model.define("T", traffic, unit=MONEY, doc="traffic damage")
net = model.define("net", Q - D - T, unit=MONEY, doc="net gain to society")

GAINS = {
    "OM": (net, "overall management: meat less all damage"),
    "LOF": (Q - D, "landowners: meat less browsing damage"),
    "LO": (Q, "landowners: meat only"),
}
for name, (gain, doc) in GAINS.items():
    model.regime(name, maximize=gain, unit=MONEY, doc=doc)

rates = {"h_c": 0.186, "h_y": 0.281, "h_f": 0.126, "h_m": 0.600}
model.regime("Current", maximize=net, fix=rates, rules=[], unit=MONEY, doc="Norway's rates around 2008")

one_rate = {f"h_{i}": h["c"] for i in "yfm"}
for name, (gain, _) in GAINS.items():
    doc = f"{name} with one rate for all stages"
    model.regime(f"{name}_uniform", maximize=gain, fix=one_rate, compare=False, unit=MONEY, doc=doc)

# The first-order conditions, numbered as in the paper. Its (16) and (17) leave the calf's damage out of C.
eta, lam, mu, omega = map(model.price, ("eta", "lambda", "mu", "omega"))
rho, d = model.rho, model.derivative
value = {i: p.p * p[f"w_{i}"] for i in STAGES}
effort = {i: p.v / p[f"q_{i}"] for i in STAGES}
# Next year's worth of an animal that is left.
left = {
    "c": rho * eta.next * p.s_c,
    "y": rho * 0.5 * p.s_y * (lam.next + mu.next),
    "f": rho * lam.next * p.s,
    "m": rho * mu.next * p.s,
}
# The marginal damage that each regime counts.
forest = {i: p[f"d_{i}"] + p[f"sigma_{i}"] * L[i] for i in STAGES}
counted = {"LO": dict.fromkeys(STAGES, 0), "LOF": forest, "OM": {i: forest[i] + p[f"t_{i}"] for i in STAGES}}
for name, k in counted.items():
    worth = {i: value[i] * h[i] + (left[i] - k[i]) * (1 - h[i]) for i in STAGES}
    C = worth["c"] + omega * h["c"]
    for label, of, condition in (
        ("(11)", h["c"], X["c"] * (value["c"] + k["c"] - left["c"] + omega) - effort["c"]),
        ("(12)", h["y"], X["y"] * (value["y"] + k["y"] - left["y"]) - effort["y"]),
        ("(13)", h["f"], X["f"] * (value["f"] + k["f"] - left["f"] - omega) - effort["f"]),
        ("(14)", h["m"], X["m"] * (value["m"] + k["m"] - left["m"]) - effort["m"]),
        ("(15)", eta, worth["y"]),
        ("(16)", lam, C * d(X["c"], X["f"]) + worth["f"] - omega * h["f"]),
        ("(17)", mu, C * d(X["c"], X["m"]) + worth["m"]),
    ):
        model.condition(label, of, condition, regimes=[name, f"{name}_uniform"])
