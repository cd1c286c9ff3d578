"""A stage-structured herd, from its projection matrix.

Each year the herd is counted and hunted, and those that are left survive and breed by the matrix. The
table beside this file holds the matrix. Its other numbers are placeholders: fill in your own.
"""

from harvestopt import Model

model = Model()
p = model.parameters('deer.csv')
model.discount(p.delta)

STAGES = {
    1: 'calf',
    2: 'yearling',
    3: 'adult',
}
HEAD, MONEY = "animals", "money/year"

# The hunt: a share h of each stage is shot (H), and the rest are left (L).
X = {i: model.stock(f"X_{i}", initial=p[f"start_{i}"], unit=HEAD, doc=name) for i, name in STAGES.items()}
h = {i: model.control(f"h_{i}", bounds=(0, 1), doc=f"share shot: {name}") for i, name in STAGES.items()}
H = {i: model.define(f"H_{i}", h[i] * X[i], unit=HEAD, doc=f"shot: {name}") for i, name in STAGES.items()}
L = {i: (1 - h[i]) * X[i] for i in STAGES}
model.define("X", sum(X.values()), unit=HEAD, doc="whole herd")
model.define("H", sum(H.values()), unit=HEAD, doc="all animals shot")

# The matrix: a_i_j is next year's animals in stage i for each one left in stage j.
# Crowding thins all the young alike, so that there are never more than K of them.
young_1 = p.a_1_2 * L[2] + p.a_1_3 * L[3]
young = young_1
crowding = 1 + young / p.K
model.next(X[1], young_1 / crowding)
model.next(X[2], p.a_2_1 * L[1])
model.next(X[3], p.a_3_2 * L[2] + p.a_3_3 * L[3])

# The money.
income = model.define("income", sum(p[f"value_{i}"] * H[i] for i in STAGES), unit=MONEY, doc="from the hunt")
costs = model.define("costs", sum(p[f"cost_{i}"] * L[i] for i in STAGES), unit=MONEY, doc="of those left")
model.regime("owner", maximize=income - costs, unit=MONEY, doc="income less costs")
