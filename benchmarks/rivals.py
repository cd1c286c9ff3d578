"""The moose steady state under LOF, swept over the meat price without harvestopt.

`python rivals.py pyomo|casadi POINTS` prints a row for each price from 40 to 400: price, gain, adult females.
Each builds its model once, scales it, and starts every solve from the last answer.
"""

import sys

STAGES = "cyfm"
WEIGHT = dict(zip(STAGES, (65, 135, 150, 170), strict=True))
DAMAGE = dict(zip(STAGES, (250, 500, 750, 750), strict=True))
K, MONEY = 80_000, 1e8


def year(stocks, rates, price, exp):
    """The gain, next year's stocks and the rule's excess. Stocks are in units of K, and money in units of MONEY."""
    x, h = dict(zip("yfm", stocks, strict=True)), dict(zip(STAGES, rates, strict=True))
    x["c"] = 1.15 * (1 - exp(-19.2 * x["m"])) * x["f"] / (1 + x["f"] ** 2)
    left = {i: (1 - h[i]) * x[i] for i in STAGES}
    gain = sum(price * WEIGHT[i] * h[i] * x[i] - DAMAGE[i] * left[i] for i in STAGES) * K / MONEY
    after = [0.9 * left["c"], *(0.475 * left["y"] + 0.95 * left[i] for i in "fm")]
    return gain, after, h["f"] * x["f"] - h["c"] * x["c"]


def with_pyomo(prices):
    import pyomo.environ as pyo

    model = pyo.ConcreteModel()
    model.price = pyo.Param(initialize=prices[0], mutable=True)
    model.x = pyo.Var(range(3), bounds=(0, None), initialize=0.5)
    model.h = pyo.Var(range(4), bounds=(0, 1), initialize=0.3)
    gain, after, excess = year(model.x.values(), model.h.values(), model.price, pyo.exp)
    model.gain = pyo.Objective(expr=gain, sense=pyo.maximize)
    model.steady = pyo.Constraint(range(3), rule=lambda _, i: model.x[i] == after[i])
    model.rule = pyo.Constraint(expr=excess <= 0)
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solver = pyo.SolverFactory("ipopt")
    for price in prices:
        model.price = price
        pyo.assert_optimal_termination(solver.solve(model))
        yield price, pyo.value(model.gain), model.x[1].value


def with_casadi(prices):
    import casadi as ca

    x, h, price = ca.SX.sym("x", 3), ca.SX.sym("h", 4), ca.SX.sym("price")
    gain, after, excess = year(ca.vertsplit(x), ca.vertsplit(h), price, ca.exp)
    problem = {"x": ca.vertcat(x, h), "p": price, "f": -gain, "g": ca.vertcat(x - ca.vertcat(*after), excess)}
    quiet = {"print_level": 0, "sb": "yes"}
    warm = {"warm_start_init_point": "yes", "mu_init": 1e-9}
    warm |= {"warm_start_bound_push": 1e-9, "warm_start_mult_bound_push": 1e-9, "warm_start_slack_bound_push": 1e-9}
    solver, later = (
        ca.nlpsol("solver", "ipopt", problem, {"print_time": False, "error_on_fail": True, "ipopt": options})
        for options in (quiet, quiet | warm)
    )
    limits = {"lbx": 0, "ubx": ca.DM([ca.inf] * 3 + [1] * 4), "lbg": ca.DM([0, 0, 0, -ca.inf]), "ubg": 0}
    start = {"x0": [0.5] * 3 + [0.3] * 4}
    for value in prices:
        found = solver(p=value, **start, **limits)
        solver, start = later, {"x0": found["x"], "lam_x0": found["lam_x"], "lam_g0": found["lam_g"]}
        yield value, -float(found["f"]), float(found["x"][1])


if __name__ == "__main__":
    tool, count = {"pyomo": with_pyomo, "casadi": with_casadi}[sys.argv[1]], int(sys.argv[2])
    for price, gain, females in tool([40 + 360 * i / (count - 1) for i in range(count)]):
        print(price, gain * MONEY, females * K)
