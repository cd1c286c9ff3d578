"""Red deer in western Norway: meat and recreation against grazing damage.

After Olaussen, Skonhoft, Veiberg, Mysterud and Meisingset, "Balancing cost and income in red deer
management – a case study from Norway". The paper gives no initial herd.
"""

from harvestopt import Model

model = Model()
p = model.parameters("../data/red_deer.csv")
model.published("../data/red_deer_published.csv")
model.discount(p.delta)

STAGES = {"c": "calves", "yf": "female yearlings", "ym": "male yearlings", "f": "hinds", "m": "stags"}
HEAD, MONEY = "animals", "NOK/year"

# Male yearlings follow from the females, so that eta prices a female yearling with her brothers.
X = {
    i: model.stock(f"X_{i}", initial=initial, shadow_price=price, unit=HEAD, doc=STAGES[i])
    for i, initial, price in (("yf", 400, "eta"), ("f", 1500, "lambda"), ("m", 500, "mu"))
}
brothers = (1 - p.psi) / p.psi
births = sum(p[f"r_{i}"] * X[i] / (1 + (X[i] / p[f"K_{i}"]) ** p[f"b_{i}"]) for i in ("yf", "f"))
X["ym"] = model.define("X_ym", brothers * X["yf"], unit=HEAD, doc=STAGES["ym"])
X["c"] = model.define("X_c", births, unit=HEAD, doc=STAGES["c"])
herd = model.define("X", sum(X[i] for i in STAGES), unit=HEAD, doc="whole herd")

# The hunt, and then the winter.
h = {i: model.control(f"h_{i}", bounds=(0, 1), doc=f"share of {STAGES[i]} shot") for i in STAGES}
H = {i: model.define(f"H_{i}", h[i] * X[i], unit=HEAD, doc=f"{STAGES[i]} shot") for i in STAGES}
shot = model.define("H", sum(H.values()), unit=HEAD, doc="all animals shot")
survivors = {i: p[f"s_{i}"] * (1 - h[i]) * X[i] for i in STAGES}
model.next(X["yf"], p.psi * survivors["c"])
model.next(X["f"], survivors["yf"] + survivors["f"])
model.next(X["m"], survivors["ym"] + survivors["m"])

# The paper's text lacks yearling_calf, but its tables obey it. B pays for hunting rates even on an empty
# range, which would be best without the rule viable.
model.rule("female_calf", H["f"] <= H["c"], shadow_price="omega", unit=HEAD, doc="no calf is left motherless")
model.rule("yearling_calf", H["yf"] <= H["c"], shadow_price="omega_y", unit=HEAD, doc="the same for yearlings")
model.rule("male_cap", h["m"] <= p.h_max, shadow_price="zeta", doc="some stags are spared")
model.rule("yearling_male_cap", h["ym"] <= p.h_max, shadow_price="zeta_y", doc="some male yearlings are spared")
model.rule("sex_ratio", X["m"] >= p.x_min * X["f"], shadow_price="xi", unit=HEAD, doc="enough stags for the hinds")
model.rule("viable", X["f"] >= p.X_viable, unit=HEAD, doc="the herd lives on")

# The money. Damage is done by the herd before the hunt.
n = {i: (p.p_m if i == "m" else p.p) * p[f"w_{i}"] - p[f"q_{i}"] for i in STAGES}
V = model.define("V", sum(n[i] * H[i] for i in STAGES), unit=MONEY, doc="meat less fees")
B = model.define("B", p.z / p.theta * sum(h.values()), unit=MONEY, doc="pleasure of hunting")
D = model.define("D", sum(p[f"d_{i}"] * X[i] for i in STAGES), unit=MONEY, doc="grazing damage")
R = model.define("R", V + B - D, unit=MONEY, doc="net gain")
model.define("R_per_H", R / shot, unit="NOK/animal", doc="net gain for each animal shot")
model.define("R_per_X", R / herd, unit="NOK/animal", doc="net gain for each living animal")

calves, caps = ["female_calf", "yearling_calf", "viable"], ["male_cap", "yearling_male_cap"]
model.regime("case2", maximize=R, rules=calves + caps, unit=MONEY, doc="all gains less damage")
model.regime("case1", maximize=V + B, rules=calves + caps, unit=MONEY, doc="damage is ignored")
model.regime("case3", maximize=R, rules=[*calves, "sex_ratio"], unit=MONEY, doc="case2, with a sex ratio for the caps")

# The first-order conditions, numbered as in the paper, which lacks omega_y and zeta_y.
eta, lam, mu, omega, omega_y, zeta, zeta_y = map(
    model.price, ("eta", "lambda", "mu", "omega", "omega_y", "zeta", "zeta_y")
)
rho, pleasure = model.rho, p.z / p.theta
for label, i, margin, cap in (
    ("(A1)", "c", -rho * eta.next * p.psi * p.s_c + omega + omega_y, 0),
    ("(A2)", "yf", -rho * lam.next * p.s_yf - omega_y, 0),
    ("(A3)", "ym", -rho * mu.next * p.s_ym, zeta_y),
    ("(A4)", "f", -rho * lam.next * p.s_f - omega, 0),
    ("(A5)", "m", -rho * mu.next * p.s_m, zeta),
):
    model.condition(label, h[i], X[i] * (n[i] + margin) + pleasure - cap)
