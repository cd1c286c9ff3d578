"""A stand with trees of all sizes. Each visit of the machines has a fixed cost, so that it is cut only now and then.

After Getz and Haight (1989), and Tahvonen and Rämö (2016). A step is five years. Standing trees shade the seedlings and
slow all growth. The parameters are illustrative.
"""

from pyomo.environ import exp

from harvestopt import Model

model = Model()

visit = model.parameter("visit", 400, bounds=(0, None), unit="EUR", doc="fixed cost of a cut, for a hectare")
ingrowth = model.parameter("ingrowth", 110, bounds=(0, None), unit="trees", doc="new trees in the open")
growth = model.parameter("growth", 0.5, bounds=(0, 0.9), doc="share that moves up a class in the open")
survival = model.parameter("survival", 0.96, bounds=(0, 1), doc="share that survives a step")
model.discount(model.parameter("delta", 0.15, bounds=(0, None), doc="discount rate of one step"))

AREA = [0.005, 0.015, 0.03, 0.05, 0.075, 0.105]  # The basal area of a tree of each class, in m².
PRICE = [-1, 1, 6, 16, 28, 40]  # Its net price, in euros.
X = [model.stock(f"X{i}", initial=n, unit="trees") for i, n in enumerate([260, 170, 110, 60, 20, 5], 1)]
cut = model.control("cut", options=[0, 1], doc="whether the machines come")
felled = [cut * model.control(f"h{i + 1}", doc=f"share felled of class {i + 1}") * x for i, x in enumerate(X)]

left = [x - f for x, f in zip(X, felled, strict=True)]
B = model.define("B", sum(a * x for a, x in zip(AREA, left, strict=True)), unit="m²", doc="basal area that is left")
moving = [growth * exp(-B / 50) * x for x in left[:-1]]
for x, staying, arriving, leaving in zip(X, left, [ingrowth * exp(-B / 20), *moving], [*moving, 0], strict=True):
    model.next(x, survival * (staying + arriving - leaving))

timber = model.define("timber", sum(p * f for p, f in zip(PRICE, felled, strict=True)), unit="EUR", doc="net revenue")
model.regime("owner", maximize=timber - visit * cut, unit="EUR", doc="the most money")
