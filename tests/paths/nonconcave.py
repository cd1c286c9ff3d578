"""Seeded random models that are not concave.

Their equations are smooth wherever the bounds and the caps allow, also at a stock of 0, and no plan takes a stock
below 0.
"""

import math
from dataclasses import replace
from random import Random

import numpy as np
from paths.case import Case, Shock, Stock

TOLERANCE = 1e-4
"""The shortfall beyond which a plan counts as worse."""


class _Draws(Random):
    """Numbers of three digits. They rest on `random` alone, whose sequence no version of Python changes."""

    def between(self, low, high):
        return float(f"{low + (high - low) * self.random():.3g}")

    def spread(self, low, high):
        return float(f"{low * math.exp(math.log(high / low) * self.random()):.3g}")

    def among(self, *options):
        return options[int(len(options) * self.random())]

    def initial(self):
        return self.among(self.spread(0.01, 0.2), self.between(0.2, 0.7), self.between(0.7, 1.2))

    def control(self):
        return self.among("rate", "rate", "count"), self.among(1.0, 1.0, 1.0, self.between(0.4, 0.95))


_COMPENSATORY = ("logistic", "Ricker", "Beverton-Holt")
_GROWTH = (*_COMPENSATORY, "Allee", "Ricker-Allee", "depensatory")


def _growth(draw, law, s, crowd=None):
    """What the escapement `s` grows to. Without competitors in `crowd`, it settles at K."""
    z, a = f"{crowd or s}/K", draw.between(0.05, 0.45)
    if law == "logistic":
        return f"{s} + {draw.between(0.1, 0.7 if crowd else 1.2)}*{s}*(1 - {z})"
    if law == "Ricker":
        return f"{s}*exp({draw.between(0.1, 1.8)}*(1 - {z}))"
    if law == "Beverton-Holt":
        r = draw.between(0.15, 2)
        return f"(1 + {r})*{s}/(1 + {r}*{z})"
    if law == "Allee":
        return f"{s} + {draw.between(0.3, 1.5)}*{s}*({s}/K - {a})*(1 - {z})"
    if law == "Ricker-Allee":
        return f"{s}*exp({draw.between(0.3, 1.8)}*({s}/K - {a})*(1 - {z}))"
    r = draw.between(0.15, 0.7)
    return f"(1 - {r})*{s} + {r}*K*(1 + {a}**2)*({s}/K)**2/({a}**2 + ({z})**2)"


def _gain(draw, stocks, weights):
    """The words for a gain from these stocks, its formula, and whether it is concave in harvest and escapement."""
    pairs = list(zip(stocks, weights, strict=True))

    def total(prefix, pairs):
        terms = [f"{'' if weight == 1 else f'{weight}*'}{prefix}{stock.name}" for stock, weight in pairs]
        return terms[0] if len(terms) == 1 and "*" not in terms[0] else f"({' + '.join(terms)})"

    taken = [(stock, weight) for stock, weight in pairs if stock.control]
    harvest, left = total("H", taken), total("S", pairs)

    def effort(power):
        # A count's rate is not defined at a stock of 0, so its denominator is kept from 0.
        rates = [f"h{s.name}" if s.control != "count" else f"(H{s.name}/({s.name} + 0.05*K))" for s, _ in taken]
        return " + ".join(f"{draw.between(0.05, 0.6) / len(taken):.3g}*K*{rate}{power}" for rate in rates)

    if draw.random() < 0.2:
        damage = draw.among("linear", "convex")
        harm = f"{draw.spread(0.01, 0.5)}*{left}" + ("**2/K" if damage == "convex" else "")
        removal = " + ".join(f"h{s.name}**2*{s.name}" if s.control != "count" else f"H{s.name}**2/K" for s, _ in taken)
        costs = {
            "effort": effort(""),
            "squared effort": effort("**2"),
            "removal": f"{draw.spread(0.3, 10)}*({removal})",
        }
        cost = draw.among(*costs)
        return f"pest with {damage} damage, cost of {cost}", f"-{harm} - ({costs[cost]})", False

    half = draw.between(0.05, 0.4)
    revenues = {
        "linear gain": harvest,
        "quadratic gain": f"{harvest} - {draw.between(0.1, 1)}*{harvest}**2/K",
        "logarithmic gain": f"{half}*K*log(1 + {harvest}/({half}*K))",
        "cost of effort": f"{harvest} - ({effort('')})",
        "cost of squared effort": f"{harvest} - ({effort('**2')})",
        "S-shaped revenue": f"{2 * half}*K*{harvest}**2/(({half}*K)**2 + {harvest}**2)",
        "bulk revenue": f"{harvest} + {draw.between(0.1, 2)}*{harvest}**2/K",
    }
    effects = {
        "": "",
        ", amenity": f" + {draw.spread(0.005, 0.15)}*K*log(1 + 5*{left}/K)",
        ", linear damage": f" - {draw.spread(0.02, 0.4)}*{left}",
        ", convex damage": f" - {draw.spread(0.05, 0.6)}*{left}**2/K",
    }
    revenue, effect = draw.among(*revenues, "cost of effort"), draw.among(*effects, "")
    return revenue + effect, revenues[revenue] + effects[effect], revenue.endswith("gain") and "damage" not in effect


def _one_stock(draw, laws=_GROWTH):
    law = draw.among(*laws)
    return law, [Stock("X", draw.initial(), _growth(draw, law, "SX"), *draw.control())], [1]


def _stages(draw):
    """Young and adults. Unharvested, the adults settle at K."""
    law = draw.among("Ricker", "Beverton-Holt", "Allee", "depensatory")
    deaths, survival = draw.between(0.1, 0.5), draw.between(0.5, 0.9)
    b, a = draw.between(0.5, 2), draw.between(0.15, 0.45)
    recruits = {
        "Ricker": f"SA*exp({b}*(1 - SA/K))",
        "Beverton-Holt": f"(1 + {b})*SA/(1 + {b}*SA/K)",
        "Allee": f"SA*exp({2 * b}*(SA/K - {a})*(1 - SA/K))",
        "depensatory": f"K*(1 + {a}**2)*SA**2/(({a}*K)**2 + SA**2)",
    }[law]
    control, cap = draw.control()
    start = round(draw.initial() * deaths / survival, 4)
    young = Stock("J", start, f"{deaths}/{survival}*{recruits}", draw.among(control, control, None), cap)
    adults = Stock("A", draw.initial(), f"{survival}*SJ + (1 - {deaths})*SA", control, cap)
    return f"young and adults, {law}", [young, adults], [draw.between(0.2, 0.9), 1]


def _competitors(draw):
    laws = [draw.among(*_COMPENSATORY, "depensatory") for _ in range(2)]
    control, cap = draw.control()
    stocks = [
        Stock(x, draw.initial(), _growth(draw, law, f"S{x}", f"(S{x} + {draw.between(0.2, 1)}*S{y})"), control, cap)
        for x, y, law in zip("XY", "YX", laws, strict=True)
    ]
    return f"competitors, {' and '.join(laws)}", stocks, [1, draw.between(0.1, 1)]


def _predation(draw):
    law, (control, cap) = draw.among(*_GROWTH), draw.control()
    prey = f"({_growth(draw, law, 'SX')})*exp(-{draw.between(0.1, 0.8)}*SY/K)"
    deaths = draw.between(0.1, 0.4)
    predator = f"SY*(1 - {deaths} + {deaths}*{draw.between(1.5, 4)}*SX/K)/(1 + {draw.between(0.3, 1)}*SY/K)"
    stocks = [
        Stock("X", draw.initial(), prey, control, cap),
        Stock("Y", round(draw.initial() / 2, 4), predator, draw.among(control, control, None), cap),
    ]
    return f"predator and prey, {law}", stocks, [1, draw.between(0.1, 1.5)]


def _two_stocks(draw):
    return draw.among(_stages, _stages, _competitors, _predation)(draw)


def _age_classes(draw):
    """Five to twelve ages, the last a plus group. Unharvested, their biomass settles at K.

    Either one fleet takes all ages that its gear selects, or each age from some age on has a rate of its own.
    """
    ages = np.arange(1, draw.among(*range(5, 13)) + 1)
    survival = draw.between(0.6, 0.9)
    weights = ((1 - np.exp(-draw.between(1.5, 4) * ages / len(ages))) ** 3).round(4)
    numbers = survival ** (ages - 1.0)
    numbers[-1] /= 1 - survival
    numbers /= numbers @ weights
    mature = ages > draw.between(0.2, 0.5) * len(ages)
    spawners = " + ".join(f"{weights[a - 1]}*SN{a}" for a in ages[mature])
    z = f"(({spawners})/({(numbers @ (weights * mature)):.4g}*K))"
    steepness, half = draw.between(2, 10), draw.between(0.1, 0.4)
    laws = {
        "Beverton-Holt": f"{steepness}*{z}/(1 + ({steepness} - 1)*{z})",
        "Ricker": f"{z}*exp({math.log(steepness):.3g}*(1 - {z}))",
        "depensatory": f"(1 + {half}**2)*{z}**2/({half}**2 + {z}**2)",
    }
    law = draw.among(*laws, "Beverton-Holt")
    growth = [f"{numbers[0]:.4g}*K*{laws[law]}", *(f"{survival}*SN{a}" for a in ages[:-1])]
    growth[-1] += f" + {survival}*SN{ages[-1]}"
    control = draw.among("fleet", "fleet", "rate")
    selected = 1 / (1 + np.exp(draw.between(0.7, 3) * (draw.between(0.1, 0.5) * len(ages) - ages)))
    caps = draw.among(1.0, draw.between(0.4, 0.95)) * (selected if control == "fleet" else selected > 0.5)
    initial = draw.initial() * numbers * [draw.between(0.5, 1.5) for _ in ages]
    stocks = [
        Stock(f"N{a}", float(f"{size:.3g}"), formula, control if cap > 1e-3 else None, round(float(cap), 3))
        for a, size, formula, cap in zip(ages, initial, growth, caps, strict=True)
    ]
    return f"{len(ages)} ages, {law}", stocks, weights.tolist()


def _with_economy(draw, words, stocks, economy, gain):
    """The case of a biology and a gain, each with its words, in units and at a discount rate that are drawn."""
    last = stocks[-1] if stocks[-1].control else stocks[0]
    kind = f"{words}; {economy}; {last.control} up to {last.cap:g}"
    unit, price = draw.among(1.0, 100.0, 1e4, 1e6), draw.among(1.0, 1.0, 20.0, 1000.0)
    return Case(kind, tuple(stocks), gain, draw.spread(0.02, 0.2), unit, price)


def _drawn(draw, words, stocks, weights):
    """The case of a biology, with any gain."""
    return _with_economy(draw, words, stocks, *_gain(draw, stocks, weights)[:2])


def case(stocks, seed):
    """The model of one or two stocks that has this seed."""
    draw = _Draws(f"{stocks} {seed}")
    while True:
        biology = {1: _one_stock, 2: draw.among(_stages, _stages, _competitors, _predation)}[stocks]
        words, drawn, weights = biology(draw)
        economy, gain, is_concave = _gain(draw, drawn, weights)
        if not (is_concave and words.removeprefix("young and adults, ") in _COMPENSATORY):
            return _with_economy(draw, words, drawn, economy, gain)


def _beside_plain(draw, hard, count):
    """A case beside so many independent logistic stocks with concave gains."""

    def plain(x):
        stock = Stock(x, draw.between(0.2, 1), f"S{x} + {draw.between(0.4, 0.9)}*S{x}*(1 - S{x}/K)")
        return replace(hard, kind="plain", stocks=(stock,), gain=f"H{x} - {draw.between(0.3, 1)}*H{x}**2/K")

    return replace(hard, neighbours=tuple(plain(f"P{i + 1}") for i in range(count)))


def beside(stocks, seed):
    """The same model, beside five plain stocks."""
    return _beside_plain(_Draws(f"plain {seed}"), case(stocks, seed), 5)


def floor(seed):
    """One stock, or in a quarter of the seeds two, with a floor that the initial stocks can keep for ever."""
    draw = _Draws(f"floor {seed}")
    while True:
        biology = _two_stocks(draw) if seed % 4 == 3 else _one_stock(draw, (*_GROWTH, "Allee", "Ricker-Allee"))
        free = _drawn(draw, *biology)
        *others, last = free.stocks
        level = draw.among(draw.between(0.02, 0.2), draw.between(0.1, 0.7))
        stocks = (*others, replace(last, floor=level))
        found = replace(free, kind=f"{free.kind}; {last.name} >= {level} K", stocks=stocks)
        if found.is_viable(found.initial):
            return found


def fixed(seed):
    """One stock, or in a fifth of the seeds two, with a smoothed fixed cost of harvesting at all."""
    draw = _Draws(f"fixed {seed}")
    biology = _two_stocks(draw) if seed % 5 == 4 else _one_stock(draw, (*_GROWTH, *_COMPENSATORY))
    free = _drawn(draw, *biology)
    harvest = " + ".join(f"H{stock.name}" for stock in free.stocks if stock.control)
    cost, width = draw.spread(0.01, 0.2), draw.spread(0.003, 0.03)
    z = f"(({harvest})/({width}*K))"
    step = draw.among(f"(1 - exp(-{z}))", f"{z}/(1 + {z})", f"{z}**2/(1 + {z}**2)")
    return replace(free, kind=f"{free.kind}; fixed cost {cost} K", gain=f"{free.gain} - {cost}*K*{step}")


def _disaster(draw, left):
    """The words for a table with a rare outcome that leaves this share, its shock, and the formula of the share."""
    chance, spread = draw.spread(0.001, 0.05), draw.among(0, draw.between(0.03, 0.15))
    usual = sorted({round(1 - spread, 4), 1, round(1 + spread, 4)})
    outcomes = (left, *usual)
    probabilities = (chance, *[(1 - chance) / len(usual)] * len(usual))
    table = {"w": outcomes, "probability": probabilities}
    lines = f'w = model.parameter("w", {float(np.dot(outcomes, probabilities))})\nmodel.shocks({table})'
    return f"a chance of {chance}", Shock(lines, outcomes, probabilities), "w"


def _tail(draw, left):
    """The same for weather, which leaves this share when it passes a threshold far out in its tail."""
    distribution, sd = draw.among("normal", "lognormal"), draw.between(0.1, 0.3)
    scores = np.linspace(-4.75, 4.75, 601)
    log_sd = math.sqrt(math.log(1 + sd**2))

    def weather(scores):
        return 1 + sd * scores if distribution == "normal" else np.exp(log_sd * scores - log_sd**2 / 2)

    score = draw.between(1.8, 3.3)
    threshold, width = np.interp(score, scores, weather(scores)), sd * draw.spread(0.03, 0.3)
    # A kink of V makes the trapezoidal rule inexact where the loss sets in, so that its steps shrink smoothly there.
    fine = np.linspace(-4.75, 4.75, 200_001)
    crowding = 1 + 10 / np.cosh((weather(fine) - threshold) / (4 * width))
    places = np.cumsum(crowding) - crowding / 2
    scores = np.interp(np.linspace(*places[[0, -1]], int(601 * crowding.mean())), places, fine)
    outcomes = weather(scores)
    density = np.exp(-(scores**2) / 2) / np.interp(scores, fine, crowding)
    # Each end stands for the tail beyond it too.
    density[[0, -1]] += density.sum() * math.erfc(4.75 / math.sqrt(2)) / 2
    share = f"(1 - {1 - left:.3g}/(1 + exp(({threshold:.4g} - w)/{width:.3g})))"
    share += draw.among("", f"*exp({draw.between(0.01, 0.05) / sd:.3g}*(1 - w))")
    lines = f'w = model.parameter("w", 1)\nmodel.shock(w, "{distribution}", sd={sd})'
    shock = Shock(lines, tuple(outcomes), tuple(density / density.sum()))
    return f"a {distribution} tail past {score} sd", shock, share


def catastrophe(seed):
    """One stock with a rare, sharp loss: an outcome of a table in the even seeds, and a tail in the odd ones."""
    draw = _Draws(f"catastrophe {seed}")
    calm = _drawn(draw, *_one_stock(draw))
    left = draw.between(0.05, 0.6)
    words, shock, share = (_tail if seed % 2 else _disaster)(draw, left)
    (stock,) = calm.stocks
    growth = draw.among(f"{share}*({stock.growth})", stock.growth.replace("SX", f"({share}*SX)"))
    kind = f"{calm.kind}; {words} leaves {left}"
    return replace(calm, kind=kind, stocks=(replace(stock, growth=growth),), shock=shock)


def many(seed):
    """Five to twelve stocks: age classes in the even seeds, and a hard part beside plain stocks in the odd ones."""
    draw = _Draws(f"many {seed}")
    if seed % 2 == 0:
        return _drawn(draw, *_age_classes(draw))
    hard = case(draw.among(1, 1, 2), f"many {seed}")
    return _beside_plain(draw, hard, draw.among(*range(5, 13)) - len(hard.stocks))


FAMILIES = {
    "one": lambda seed: case(1, seed),
    "two": lambda seed: case(2, seed),
    "beside": lambda seed: beside(2 if seed % 4 == 3 else 1, seed),
    "floor": floor,
    "fixed": fixed,
    "catastrophe": catastrophe,
    "many": many,
}
