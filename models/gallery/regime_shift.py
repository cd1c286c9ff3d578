"""A sea that may turn poor for good, and is the likelier to do so the fewer fish are left.

After Polasky, de Zeeuw and Wagener (2011). A shift that the catch cannot prevent leaves the escapement as it is. One
that it can bring about raises the escapement, by the value of safety. The parameters are illustrative.
"""

from pyomo.environ import exp

from harvestopt import Model

model = Model()

r = model.parameter("r", 0.6, bounds=(0, None), doc="growth rate")
K = model.parameter("K", 100, bounds=(0, None), unit="kt", doc="carrying capacity of the rich sea")
loss = model.parameter("loss", 0.6, bounds=(0, 0.99), doc="share of that capacity which the shift takes")
hazard = model.parameter("hazard", 0.3, bounds=(0, 1), doc="yearly chance of the shift, if no fish are left")
safety = model.parameter("safety", 0.04, bounds=(0, None), unit="1/kt", doc="how fast fish lower that chance")
model.discount(model.parameter("delta", 0.05, bounds=(0, None), doc="discount rate"))

X = model.stock("X", initial=80, shadow_price="lambda", unit="kt", doc="stock before the catch")
h = model.control("h", bounds=(0, 1), doc="share caught")
H = model.define("H", h * X, unit="kt", doc="catch")
S = model.define("S", X - H, unit="kt", doc="escapement")

shift = hazard * exp(-safety * S)
sea = model.state("sea", ["rich", "poor"], transition=[[1 - shift, shift], [0, 1]], doc="state of the sea")
model.next(X, S * exp(r * (1 - S / sea.pick(rich=K, poor=(1 - loss) * K))))

model.regime("owner", maximize=H, unit="kt/year", doc="the most catch")
