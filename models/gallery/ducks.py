"""A duck hunt, whose season is one of four packages. Wet springs bring more young, and tend to follow each other.

After the adaptive harvest management of mid-continent mallards (Johnson and others 1997). The agency sees the ducks
and the ponds, and values the bag less when the population is below its goal. The parameters are illustrative.
"""

from pyomo.environ import exp

from harvestopt import Model

model = Model()

s = model.parameter("s", 0.68, bounds=(0, 1), doc="share that survives all but the hunt")
b = model.parameter("b", 1.25, bounds=(0, None), doc="young for each adult in a wet spring, without crowding")
drought = model.parameter("drought", 0.3, bounds=(0, 1), doc="share of the young that a dry spring costs")
c = model.parameter("c", 0.09, bounds=(0, None), doc="crowding")
goal = model.parameter("goal", 5, bounds=(0, None), unit="million ducks", doc="population goal")
model.shock(s, "normal", sd=0.03)
model.discount(model.parameter("delta", 0.03, bounds=(0, None), doc="discount rate"))

ponds = model.state("ponds", ["wet", "dry"], transition=[[0.75, 0.25], [0.35, 0.65]], doc="the ponds in spring")
N = model.stock("N", initial=7, shadow_price="lambda", unit="million ducks", doc="ducks in spring")
h = model.control("h", options=[0, 0.05, 0.1, 0.15], doc="share shot: closed, restrictive, moderate or liberal")

young = b * ponds.pick(wet=1, dry=1 - drought) / (1 + c * N)
flight = model.define("flight", N * (1 + young), unit="million ducks", doc="ducks in autumn")
bag = model.define("bag", h * flight, unit="million ducks", doc="ducks shot")
model.next(N, s * (flight - bag))

worth = (1 - exp(-bag / 2)) / (1 + exp(goal - N))
model.regime("agency", maximize=worth, doc="a steady bag, which is valued less below the goal")
