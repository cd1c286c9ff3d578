"""Two moose estates: the upland hunts a herd that spends its winters browsing the valley's forest.

Each estate has a herd like that of the model moose, on half of the land, and the same parameters. A herd is hunted
where it spends the summer. The shares that migrate and disperse are illustrative.
"""

from pyomo.core import exp

from harvestopt import Model

model = Model()
p = model.parameters("../data/moose.csv")
model.discount(p.delta)

STAGES = {"c": "calves", "y": "yearlings", "f": "adult females", "m": "adult males"}
AREAS = {"upland": "valley", "valley": "upland"}
HEAD, MONEY = "animals", "NOK/year"
SHARE = {"bounds": (0, 1), "source": "illustrative"}
migrating = model.parameter("migrating", 0.7, doc="share of the upland's herd that winters in the valley", **SHARE)
dispersing = model.parameter("dispersing", 0.2, doc="share of the yearlings that settle on the other estate", **SHARE)

X, L, meat, controls = {}, {}, {}, {}
for a in AREAS:
    X[a] = {
        i: model.stock(f"X_{i}_{a}", initial=15_000, shadow_price=f"{price}_{a}", unit=HEAD, doc=f"{STAGES[i]}, {a}")
        for i, price in {"y": "eta", "f": "lambda", "m": "mu"}.items()
    }
    # On half of the land, a herd is as crowded as one of twice its size on all of it.
    births = p.r * (1 - exp(-2 * p.a * X[a]["m"])) * X[a]["f"] / (1 + (2 * X[a]["f"] / p.K) ** p.b)
    X[a]["c"] = model.define(f"X_c_{a}", births, unit=HEAD, doc=f"calves, {a}")
    h = {i: model.control(f"h_{i}_{a}", doc=f"share of {STAGES[i]} shot, {a}") for i in STAGES}
    H = {i: model.define(f"H_{i}_{a}", h[i] * X[a][i], unit=HEAD, doc=f"{STAGES[i]} shot, {a}") for i in STAGES}
    L[a], controls[a] = {i: (1 - h[i]) * X[a][i] for i in STAGES}, list(h.values())
    model.rule(f"female_calf_{a}", H["f"] <= H["c"], shadow_price=f"omega_{a}", unit=HEAD, doc="no calf is orphaned")
    value = sum(p.p * p[f"w_{i}"] * H[i] - p.v / p[f"q_{i}"] * h[i] / 2 for i in STAGES)
    meat[a] = model.define(f"Q_{a}", value, unit=MONEY, doc=f"meat less hunting effort, {a}")

for a, other in AREAS.items():
    recruits = 0.5 * p.s_y * ((1 - dispersing) * L[a]["y"] + dispersing * L[other]["y"])
    model.next(X[a]["y"], p.s_c * L[a]["c"])
    model.next(X[a]["f"], recruits + p.s * L[a]["f"])
    model.next(X[a]["m"], recruits + p.s * L[a]["m"])
    model.define(f"E_{a}", dispersing * L[a]["y"], unit=HEAD, doc=f"yearlings that leave the {a}")

# Browsing is done where the animals winter.
wintering = {
    "upland": {i: (1 - migrating) * L["upland"][i] for i in STAGES},
    "valley": {i: L["valley"][i] + migrating * L["upland"][i] for i in STAGES},
}
estates = []
for a, herd in wintering.items():
    damage = sum(p[f"d_{i}"] * herd[i] + p[f"sigma_{i}"] * herd[i] ** 2 for i in STAGES)
    browsing = model.define(f"D_{a}", damage, unit=MONEY, doc=f"browsing damage, {a}")
    estates.append(model.player(a, controls[a], meat[a] - browsing))
exported = migrating * sum(p[f"d_{i}"] * L["upland"][i] for i in STAGES)
model.define("D_exported", exported, unit=MONEY, doc="linear browsing damage in the valley by the upland's herd")
traffic = sum(p[f"t_{i}"] * L[a][i] for a in AREAS for i in STAGES)
T = model.define("T", traffic, unit=MONEY, doc="traffic damage")

both = sum(estate.maximize for estate in estates)
model.regime("joint", maximize=both, unit=MONEY, doc="the estates together: meat less browsing damage")
model.regime("open_loop", players=estates, unit=MONEY, doc="each estate for itself")
model.regime("OM", maximize=both - T, unit=MONEY, doc="overall management: meat less all damage")
