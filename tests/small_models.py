"""Models whose answers are known in closed form."""

import math
from dataclasses import replace

import numpy as np
from pyomo.environ import exp, log, sqrt

from harvestopt import Model
from harvestopt.io.output.entry import Entry
from harvestopt.paths.optimization.record import Alternative, SearchSummary, SolutionRecord

CURVES = {
    "logistic": lambda x, r, k: r * x * (1 - x / k),
    "gompertz": lambda x, r, k: r * x * log(k / x),
    "ricker": lambda x, r, k: x * exp(r * (1 - x / k)) - x,
    "beverton_holt": lambda x, r, k: (1 + r) * x / (1 + r * x / k) - x,
}
GAINS = {"quadratic": lambda y: 10 * y - y**2 / 2, "log": log, "root": sqrt}


def fishery(curve="logistic", gain="quadratic", delta=0.1, animals=1.0, money=1.0, r=0.5, start=0.2):
    """The golden rule holds here: the growth curve's slope equals the discount rate."""
    model = Model("fishery")
    model.discount(model.parameter("delta", delta))
    k = model.parameter("K", animals)
    x = model.stock("X", initial=start * k, shadow_price="lambda")
    y = model.control("Y", bounds=(0, None))
    model.next(x, x + CURVES[curve](x, r, k) - y)
    model.regime("owner", maximize=money * GAINS[gain](y / animals))
    return model


def escapement(price=3.0, delta=0.1, start=0.9, r=0.5):
    """Harvest comes before growth, at a price that does not depend on it (Reed 1979)."""
    model = Model("escapement")
    model.discount(delta)
    p = model.parameter("p", price)
    x = model.stock("X", initial=start, shadow_price="lambda")
    y = model.control("Y", bounds=(0, None))
    left = model.define("S", x - y)
    model.next(x, left + r * left * (1 - left))
    model.rule("available", y <= x, shadow_price="omega")
    model.regime("owner", maximize=p * y)
    return model


def brock_mirman(alpha=0.4, delta=0.1, start=0.05):
    """With log utility and the growth S^alpha, the share 1 − alpha·rho is taken every year."""
    model = Model("brock_mirman")
    model.discount(delta)
    x = model.stock("X", initial=start, shadow_price="lambda")
    h = model.control("h")
    model.next(x, ((1 - h) * x) ** alpha)
    model.regime("owner", maximize=log(h * x))
    return model


def cake(delta=0.1, salvage=None, target=None, size=100.0):
    """A stock that does not grow."""
    model = Model("cake")
    model.discount(delta)
    x = model.stock("X", initial=size, shadow_price="lambda")
    y = model.control("Y", bounds=(0, None))
    model.next(x, x - y)
    if target is not None:
        model.rule("target", x >= target, years="end")
    model.regime("owner", maximize=log(y), salvage=None if salvage is None else salvage * x)
    return model


def age_classes(count=30, delta=0.0):
    """Beverton–Holt recruitment, and a weight that grows with age."""
    model = Model("ages")
    model.discount(delta)
    ages = range(count)
    x = [model.stock(f"X_{a}", initial=1000 * 0.8 ** (30 * a / count)) for a in ages]
    h = [model.control(f"h_{a}") for a in ages]
    left = [(1 - h[a]) * x[a] for a in ages]
    eggs = model.define("eggs", sum(fecundity(a, count) * left[a] for a in ages))
    model.next(x[0], eggs / (1 + eggs / 5000))
    for a in ages[1:]:
        model.next(x[a], survival(count) * left[a - 1])
    model.regime("owner", maximize=sum(weight(a, count) * h[a] * x[a] for a in ages))
    return model


def survival(count):
    return 0.9 ** (30 / count)


def weight(age, count):
    return 100 * (1 - 0.85 ** (1 + 30 * age / count)) ** 3


def fecundity(age, count):
    return 0.8 * 30 / count * (30 * age / count >= 2)


def allee(start, delta=0.1):
    """Below 0.2 the herd shrinks by itself, and a small herd is not worth the wait."""
    model = Model("allee")
    model.discount(delta)
    x = model.stock("X", initial=start, shadow_price="lambda")
    h = model.control("h")
    left = (1 - h) * x
    model.next(x, left + 1.2 * left * (left - 0.2) * (1 - left))
    model.regime("owner", maximize=h * x)
    return model


# Solutions that no model gave, for the tests of showing and saving.
ENTRIES = {
    "X": Entry("stock", "head", "[bold]adults[/bold]"),
    "h": Entry("control"),
    "lambda": Entry("price", "NOK/head", of="X"),
    "omega": Entry("price", "NOK", of="cap"),
}


def arrays(**columns):
    return {name.rstrip("_"): np.array(values, dtype=float) for name, values in columns.items()}


STEADY = SolutionRecord(
    kind="steady",
    model="herd",
    regime="owner",
    objective=132146260.4,
    unit="NOK",
    values=arrays(X=[48525.7], h=[0]),
    prices=arrays(lambda_=[10733.2], omega=[3750]),
    ranges=arrays(omega=[[3750, 4237.5]]),
    entries=ENTRIES,
    others=(Alternative(1.2e8, arrays(X=[700], h=[0.25])),),
    search=SearchSummary(method="multistart", starts=12),
)
CUSTOM = replace(STEADY, regime="custom", prices=arrays(lambda_=[-2905]), ranges={}, others=(), search=SearchSummary())
PATH = replace(
    STEADY,
    kind="path",
    values=arrays(X=[100, 120.5], h=[0, 0.25]),
    prices=arrays(lambda_=[9, 8], omega=[math.nan, 2]),
    ranges=arrays(omega=[[math.nan, math.nan], [2, math.inf]]),
    others=(),
    present_value=5e8,
    final_stocks={"X": 131.0},
    final_prices={"lambda": 7.0},
)


def reed(sd=0.0577, distribution="uniform", delta=0.05, start=100):
    """Random growth after a hunt with a linear gain. While the stock stays above it, the escapement is 50(1 − δ)."""
    model = Model("reed")
    model.discount(model.parameter("delta", delta))
    z = model.parameter("z", 1, bounds=(0, None))
    if sd is not None:
        model.shock(z, distribution, sd=sd)
    x = model.stock("x", initial=start, shadow_price="lambda")
    h = model.control("h")
    taken, left = model.define("H", h * x), model.define("left", (1 - h) * x)
    model.next(x, z * (left + left * (1 - left / 100)))
    model.regime("owner", maximize=taken)
    model.regime("half", maximize=taken, fix={"h": 0.5})
    return model


def deer(delta=0.05, rate=True):
    """Beverton–Holt growth after the hunt, and a gain of 1 for each animal shot: a constant escapement is best."""
    model = Model("deer")
    r, k = model.parameter("r", 0.4, bounds=(0, 2)), model.parameter("K", 1000, bounds=(0, None))
    model.discount(model.parameter("delta", delta))
    x = model.stock("X", initial=500, unit="animals", doc="whole herd")
    share = model.control("h", bounds=(0, 1)) if rate else 1 - exp(-model.control("F", bounds=(0, None)))
    shot = model.define("H", share * x, unit="animals")
    model.next(x, (x - shot) * (1 + r) / (1 + r * (x - shot) / k))
    model.regime("owner", maximize=shot)
    return model


def deer_mapping(folder, **plan):
    """Six years of simulated records for `deer`, with priors."""
    rows = zip(range(2020, 2026), (60, 70, 80, 70, 60, 70), (760, 700, 810, 690, 780, 740), strict=True)
    (folder / "deer.csv").write_text("year,shot,count\n" + "".join(f"{y},{h},{x}\n" for y, h, x in rows))
    columns = {"shot": {"is": "H", "error": "exact"}, "count": {"is": "X", "error": "15%"}}
    return {
        "title": "Deer <wood>",
        "parameters": {"r": {"error": "20%"}, "K": {"error": "20%"}},
        "process": {"X": "5%"},
        "table": {"file": str(folder / "deer.csv"), "year": "year", "columns": columns},
        "plan": plan,
    }


def fish_war(alpha=0.5, weights=(0, 0), rates=False, rho=0.95):
    """Levhari and Mirman (1980). Each country gains the log of its catch, and its weight times the log of the stock."""
    model = Model("fish_war")
    model.discount(1 / rho - 1)
    power, luck = model.parameter("alpha", alpha), model.parameter("luck", 1.0, bounds=(0, None))
    x = model.stock("x", initial=1, shadow_price="lambda")
    controls = [model.control(f"c{i}", bounds=(0, 1 if rates else None)) for i in range(len(weights))]
    catches = [control * x if rates else control for control in controls]
    model.next(x, luck * (x - sum(catches)) ** power)
    gains = [
        log(catch) + weight * log(x) if weight else log(catch) for catch, weight in zip(catches, weights, strict=True)
    ]
    players = [model.player(f"p{i}", [controls[i]], gain) for i, gain in enumerate(gains)]
    model.regime("joint", maximize=sum(gains))
    model.regime("saver", maximize=sum(gains) + 2 * x)
    model.regime("open_loop", players=players)
    model.regime("feedback", players=players, strategies="feedback")
    return model


def estates(stay=(0.8, 0.9), r=(0.8, 0.6), size=(100, 150), price=(1, 1.2)):
    """Two estates with linear gains. Part of what each leaves and breeds wanders to the other."""
    model = Model("estates")
    model.discount(model.parameter("delta", 0.05))
    x, grown, players = [model.stock(f"x{i}", initial=60) for i in (0, 1)], [], []
    for i in (0, 1):
        h = model.control(f"h{i}")
        shot, left = model.define(f"shot{i}", h * x[i]), model.define(f"left{i}", (1 - h) * x[i])
        grown.append(left + r[i] * left * (1 - left / size[i]))
        players.append(model.player(f"p{i}", [h], price[i] * shot))
    for i in (0, 1):
        model.next(x[i], stay[i] * grown[i] + (1 - stay[1 - i]) * grown[1 - i])
    model.regime("joint", maximize=sum(player.maximize for player in players))
    model.regime("open_loop", players=players)
    model.regime("feedback", players=players, strategies="feedback")
    return model
