"""Two exhaustible deposits and a backstop.

After Hotelling (1931) and Herfindahl (1967). Each rent rises at the discount rate, and the cheaper deposit goes first.
The parameters are illustrative.
"""

from harvestopt import Model

model = Model()

a = model.parameter("a", 100, bounds=(0, None), unit="EUR/t", doc="price at which demand ends")
b = model.parameter("b", 5, bounds=(0, None), doc="slope of the demand curve")
c_z = model.parameter("c_z", 70, bounds=(0, None), unit="EUR/t", doc="cost of the backstop")
model.discount(model.parameter("delta", 0.08, bounds=(0, None), doc="discount rate"))

c, X, q = {}, {}, {}
for i, (cost, size) in {1: (10, 80), 2: (30, 90)}.items():
    c[i] = model.parameter(f"c_{i}", cost, bounds=(0, None), unit="EUR/t", doc=f"cost in deposit {i}")
    X[i] = model.stock(f"X_{i}", initial=size, shadow_price=f"lambda_{i}", unit="t", doc=f"left in deposit {i}")
    q[i] = model.control(f"q_{i}", bounds=(0, None), unit="t", doc=f"taken from deposit {i}")
    model.next(X[i], X[i] - q[i])
z = model.control("z", bounds=(0, None), unit="t", doc="supplied by the backstop")
Q = model.define("Q", sum(q.values()) + z, unit="t", doc="whole supply")
P = model.define("P", a - b * Q, unit="EUR/t", doc="market price")

surplus = a * Q - b * Q**2 / 2 - sum(c[i] * q[i] for i in q) - c_z * z
model.regime("market", maximize=surplus, unit="EUR/year", doc="a competitive market, or a planner")

# The price covers the cost and the rent of whatever is in use.
for i in X:
    lam = model.price(X[i])
    model.condition(f"extraction {i}", q[i], P - c[i] - model.rho * lam.next, regimes="market")
    model.condition(f"Hotelling {i}", lam, model.rho * lam.next, regimes="market")
model.condition("backstop", z, P - c_z, regimes="market")
