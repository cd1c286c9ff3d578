"""The moose without harvestopt, as a modeller would write it.

`python rivals.py JOB COUNT` prints a row for each solve: the meat price, the objective and the adult females.

| JOB | Solves |
|---|---|
| `pyomo`, `casadi` | The steady state under LOF, at COUNT prices from 40 to 400. |
| `casadi_paths` | 30 years under OM with a free end, at COUNT prices from 60 to 100. The females are the final ones. |
| `casadi_paths_primal` | The same, but each solve starts from the last stocks and rates alone, with IPOPT's defaults. |
| `pyomo_path` | COUNT years of the endless path under OM. The females are those of year 50. |

Each builds its model once, scales it, and starts every solve from the last answer.
"""

import sys

STAGES = "cyfm"
WEIGHT = dict(zip(STAGES, (65, 135, 150, 170), strict=True))
BROWSING = dict(zip(STAGES, (250, 500, 750, 750), strict=True))
DAMAGE = {i: BROWSING[i] + traffic for i, traffic in zip(STAGES, (800, 1700, 1900, 2100), strict=True)}
K = 80_000
MONEY = 1e8
INITIAL = 30_000
RHO = 1 / 1.05
TAIL = 100
"""The years that are solved past the reported ones, in which a free end shoots the herd out."""


def year(stocks, rates, price, exp, damage=BROWSING):
    """The gain, next year's stocks and the rule's excess. Stocks are in units of K, and money in units of MONEY."""
    x = dict(zip("yfm", stocks, strict=True))
    h = dict(zip(STAGES, rates, strict=True))
    x["c"] = 1.15 * (1 - exp(-19.2 * x["m"])) * x["f"] / (1 + x["f"] ** 2)
    left = {i: (1 - h[i]) * x[i] for i in STAGES}
    gain = sum(price * WEIGHT[i] * h[i] * x[i] - damage[i] * left[i] for i in STAGES) * K / MONEY
    after = [0.9 * left["c"], *(0.475 * left["y"] + 0.95 * left[i] for i in "fm")]
    return gain, after, h["f"] * x["f"] - h["c"] * x["c"]


def spaced(first, last, count):
    return [first + (last - first) * i / (count - 1) for i in range(count)]


def pyomo(count):
    import pyomo.environ as pyo

    model = pyo.ConcreteModel()
    model.price = pyo.Param(initialize=40, mutable=True)
    model.x = pyo.Var(range(3), bounds=(0, None), initialize=0.5)
    model.h = pyo.Var(range(4), bounds=(0, 1), initialize=0.3)
    gain, after, excess = year(model.x.values(), model.h.values(), model.price, pyo.exp)
    model.gain = pyo.Objective(expr=gain, sense=pyo.maximize)
    model.steady = pyo.Constraint(range(3), rule=lambda _, i: model.x[i] == after[i])
    model.rule = pyo.Constraint(expr=excess <= 0)
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solver = pyo.SolverFactory("ipopt")
    for price in spaced(40, 400, count):
        model.price = price
        pyo.assert_optimal_termination(solver.solve(model))
        yield price, pyo.value(model.gain), model.x[1].value


def pyomo_path(count, price=75):
    import pyomo.environ as pyo

    model = pyo.ConcreteModel()
    years = count + TAIL
    model.x = pyo.Var(range(years + 1), range(3), bounds=(0, None), initialize=0.5)
    model.h = pyo.Var(range(years), range(4), bounds=(0, 1), initialize=0.3)
    model.rows = pyo.ConstraintList()
    gains = []
    for i in range(3):
        model.rows.add(model.x[0, i] == INITIAL / K)
    for t in range(years):
        gain, after, excess = year(model.x[t, :], model.h[t, :], price, pyo.exp, DAMAGE)
        gains.append(RHO**t * gain)
        for relation in (*(model.x[t + 1, i] == after[i] for i in range(3)), excess <= 0):
            model.rows.add(relation)
    model.value = pyo.Objective(expr=sum(gains), sense=pyo.maximize)
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    pyo.assert_optimal_termination(pyo.SolverFactory("ipopt").solve(model))
    yield price, pyo.value(sum(gains[:count])), model.x[50, 1].value


def warm_started(problem, limits, start, prices, duals=True):
    """Solve a `problem` at each of the `prices`, from the last answer. Yields each price, objective and solution.

    With `duals`, each later solve also gets the last duals, and a barrier that leaves it where it is.
    """
    import casadi as ca

    quiet = {"print_level": 0, "sb": "yes"}
    warm = {"warm_start_init_point": "yes", "mu_init": 1e-9}
    warm |= {"warm_start_bound_push": 1e-9, "warm_start_mult_bound_push": 1e-9, "warm_start_slack_bound_push": 1e-9}
    solver, later = (
        ca.nlpsol("solver", "ipopt", problem, {"print_time": False, "error_on_fail": True, "ipopt": options})
        for options in (quiet, quiet | warm)
    )
    limits = {name: ca.DM(bound) for name, bound in limits.items()}
    start = {"x0": start}
    for price in prices:
        found = solver(p=price, **start, **limits)
        start = {"x0": found["x"]}
        if duals:
            solver = later
            start |= {"lam_x0": found["lam_x"], "lam_g0": found["lam_g"]}
        yield price, -float(found["f"]), found["x"]


def casadi(count):
    import casadi as ca

    x = ca.SX.sym("x", 3)
    h = ca.SX.sym("h", 4)
    price = ca.SX.sym("price")
    gain, after, excess = year(ca.vertsplit(x), ca.vertsplit(h), price, ca.exp)
    problem = {"x": ca.vertcat(x, h), "p": price, "f": -gain, "g": ca.vertcat(x - ca.vertcat(*after), excess)}
    limits = {"lbx": 0, "ubx": [ca.inf] * 3 + [1] * 4, "lbg": [0, 0, 0, -ca.inf], "ubg": 0}
    for value, objective, found in warm_started(problem, limits, [0.5] * 3 + [0.3] * 4, spaced(40, 400, count)):
        yield value, objective, float(found[1])


def casadi_paths(count, years=30, duals=True):
    import casadi as ca

    price = ca.SX.sym("price")
    stocks = [INITIAL / K] * 3
    variables = []
    rows = []
    value = 0
    for t in range(years):
        h = ca.SX.sym("h", 4)
        x = ca.SX.sym("x", 3)
        gain, after, excess = year(stocks, ca.vertsplit(h), price, ca.exp, DAMAGE)
        variables += [h, x]
        rows += [x - ca.vertcat(*after), excess]
        value += RHO**t * gain
        stocks = ca.vertsplit(x)
    problem = {"x": ca.vertcat(*variables), "p": price, "f": -value, "g": ca.vertcat(*rows)}
    limits = {"lbx": 0, "ubx": ([1] * 4 + [ca.inf] * 3) * years, "lbg": [0, 0, 0, -ca.inf] * years, "ubg": 0}
    start = ([0.3] * 4 + [0.5] * 3) * years
    for each, objective, found in warm_started(problem, limits, start, spaced(60, 100, count), duals):
        yield each, objective, float(found[-2])


def casadi_paths_primal(count):
    return casadi_paths(count, duals=False)


if __name__ == "__main__":
    job = {each.__name__: each for each in (pyomo, casadi, pyomo_path, casadi_paths, casadi_paths_primal)}[sys.argv[1]]
    for price, objective, females in job(int(sys.argv[2])):
        print(price, objective * MONEY, females * K)
