"""Moose and pine: young stands feed the herd, and the herd damages them.

After Ready, Bergland and Romstad (2001), "Optimal management of a forest/wildlife system with bilateral
externalities". Time is continuous, and everything is per hectare.
"""

from pyomo.core import exp, log, tanh

from harvestopt import Forest

model = Forest()
p = model.parameters("forest.csv")
model.published("forest_published.csv")
model.discount(p.delta)

# Each stand has its own stocks. One herd roams them all.
x = model.stock("x", planted=p.x_0, mature=p.G_p, shadow_price="lambda_x", unit="m3/ha", doc="timber")
d = model.stock("d", planted=1, mature=1, shadow_price="lambda_d", doc="undamaged share")
m = model.herd("m", initial=p.m_0, value=p.j, shadow_price="lambda_m", unit="animals/ha", doc="moose")

# The share within reach is 1/(1 + exp(beta_v x − alpha_v)). Written with tanh, it cannot overflow.
v = model.define("v", (1 - tanh((p.beta_v * x - p.alpha_v) / 2)) / 2, doc="share of the trees within reach")
young = model.total("young", x * v, unit="m3/ha", doc="pine within reach")
f = model.define("f", p.f_0 + young, unit="m3/ha", doc="forage")
b = model.define("b", m * x * v / f, unit="animals/ha", doc="browsing")
model.change(x, p.r_p * x * (1 - x / p.G_p) - p.c * b)
model.change(d, -p.gamma * (m * v / f) ** p.sigma)

# Where log_forage is 0, the log is of 1.
surplus = p.log_forage * (f - p.f_min) + 1 - p.log_forage
model.positive(surplus, "The forage f is at or below f_min, where its log is undefined. Raise f_0, or lower f_min.")
u = (1 - p.log_forage) * f + p.log_forage * log(surplus)
R, G = p.r_0 + p.r_1 * u, p.G_0 + p.G_1 * u
model.positive(G, "The carrying capacity G_0 + G_1 u is not above 0. Raise G_0.")
model.change(m, model.define("g", R * m * (1 - m / G), unit="animals/ha/year", doc="growth of the herd"))

model.revenue(d * (p.a0 + p.a1 / (1 + exp(p.a2 + p.a3 * log(x)))), unit="NOK/ha")

model.stand(first_cut=0, share=0.5)
model.stand(first_cut=p.lag, share=0.5)
