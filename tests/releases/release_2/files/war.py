"""The great fish war: two countries catch from one stock.

After Levhari and Mirman (1980). Each takes the share (1 − αρ)/(2 − αρ) of the stock, where together they would do best
with (1 − αρ)/2 each. The stock is a share of its carrying capacity. The parameters are illustrative.
"""

from pyomo.environ import log

from harvestopt import Model

model = Model()

alpha = model.parameter("alpha", 0.5, bounds=(0, 1), doc="next year's stock is the escapement to this power")
model.discount(model.parameter("delta", 0.05, bounds=(0, None), doc="discount rate"))

X = model.stock("X", initial=1, shadow_price="lambda", doc="fish")
c = {i: model.control(f"c_{i}", bounds=(0, None), doc=f"catch of the {i}") for i in ("north", "south")}
S = model.define("S", X - sum(c.values()), doc="escapement")
model.next(X, S**alpha)

players = [model.player(i, controls=[c[i]], maximize=log(c[i])) for i in c]
model.regime("treaty", maximize=sum(player.maximize for player in players), doc="the sum of both gains")
model.regime("war", players=players, strategies="feedback", doc="each reacts to the stock")

# In the war, each country has 1/c = ρλ′αS^(α−1) at its own λ, and λ = (1 − ∂c_other/∂X)/c: the other takes a part of
# one more fish. `check` tests a game by the players' best replies. Under the treaty nothing is lost:
lam, rho = model.price("lambda"), model.rho
left = rho * lam.next * alpha * S ** (alpha - 1)
for i in c:
    model.condition(f"catch of the {i}", c[i], 1 / c[i] - left, regimes="treaty")
model.condition("stock", lam, left, regimes="treaty")
