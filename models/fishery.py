"""A logistic fishery whose price falls with the catch."""

from harvestopt import Model

model = Model()

r = model.parameter("r", 0.5, bounds=(0, None), unit="1/year", doc="intrinsic growth rate")
K = model.parameter("K", 1.0, bounds=(0, None), unit="Mt", doc="carrying capacity")
delta = model.parameter("delta", 0.1, bounds=(0, None), unit="1/year", doc="discount rate")
model.discount(delta)

X = model.stock("X", initial=0.2, shadow_price="lambda", unit="Mt", doc="fish in the sea")
Y = model.control("Y", bounds=(0, None), unit="Mt", doc="catch")
growth = model.define("growth", r * X * (1 - X / K), unit="Mt", doc="natural growth")
model.next(X, X + growth - Y)

model.rule("available", Y <= X, shadow_price="omega", unit="Mt", doc="the catch cannot exceed the stock")

benefit = model.define("benefit", 10 * Y - Y**2 / 2, doc="area under the demand curve")
model.regime("owner", maximize=benefit, doc="a sole owner chooses the catch")
model.regime("custom", maximize=benefit, fix={"Y": 0.2 * X}, doc="a fifth of the stock is caught each year")
