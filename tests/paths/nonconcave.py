"""Seeded random models that are not concave, of one or two stocks.

A case holds its equations once, as text, which both a model file and NumPy evaluate. They are smooth wherever the
bounds and the caps allow, also at a stock of 0, and no plan takes a stock below 0. K is the unit of the stocks, and p
that of money.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from random import Random

import numpy as np

TOLERANCE = 1e-4
"""The shortfall beyond which a plan counts as worse."""


@dataclass(frozen=True)
class Stock:
    """A stock X, of which the harvest HX is taken and SX is left."""

    name: str
    initial: float
    """In units of K."""
    growth: str
    """Next year's stock."""
    control: str | None = "rate"
    """Whether the "rate" hX or the "count" HX is chosen. With None the stock is not harvested."""
    cap: float = 1.0
    """The largest share that can be taken."""


@dataclass(frozen=True)
class Case:
    """A model with an endless horizon. Its methods with arrays take one entry for each stock or control."""

    kind: str
    stocks: tuple[Stock, ...]
    gain: str
    """In units of p."""
    delta: float
    unit: float = 1.0
    price: float = 1.0
    neighbours: tuple["Case", ...] = ()
    """Independent models that are solved together with this one."""

    @property
    def parts(self):
        """The independent models, whose optima sum to that of the whole. The first is the one that is not concave."""
        return (replace(self, neighbours=()), *self.neighbours)

    @property
    def description(self):
        beside = f"; beside {len(self.neighbours)} plain stocks" if self.neighbours else ""
        return f"{self.kind}; delta={self.delta:g}, K={self.unit:g}{beside}"

    @property
    def source(self):
        """The model file."""
        stocks = [stock for part in self.parts for stock in part.stocks]
        lines = [
            f'"""{self.description}"""',
            "from pyomo.environ import exp, log",
            "from harvestopt import Model",
            "model = Model()",
            f'K, p = model.parameter("K", {self.unit}), model.parameter("p", {self.price})',
            f'model.discount(model.parameter("delta", {self.delta}))',
        ]
        for stock in stocks:
            x = stock.name
            lines.append(f'{x} = model.stock("{x}", initial={stock.initial}*K)')
            if stock.control == "rate":
                lines.append(f'h{x} = model.control("h{x}", bounds=(0, {stock.cap}))')
                lines.append(f'H{x} = model.define("H{x}", h{x}*{x})')
            elif stock.control == "count":
                lines.append(f'H{x} = model.control("H{x}", bounds=(0, None))')
                lines.append(f'model.rule("cap_{x}", H{x} <= {stock.cap}*{x})')
            lines.append(f"S{x} = {x} - H{x}" if stock.control else f"S{x} = {x}")
        lines += [f"model.next({stock.name}, {stock.growth})" for stock in stocks]
        lines.append(f'model.regime("owner", maximize=p*({" + ".join(part.gain for part in self.parts)}))')
        return "\n".join(lines) + "\n"

    def model(self):
        names = {}
        exec(self.source, names)
        return names["model"]

    @property
    def initial(self):
        return [stock.initial * self.unit for stock in self.stocks]

    @property
    def caps(self):
        return [stock.cap for stock in self.stocks if stock.control]

    def year(self, stocks, shares):
        """Next year's stocks and this year's gain when these shares are taken, without the neighbours."""
        names, shares = {"K": self.unit, "exp": np.exp, "log": np.log}, iter(shares)
        for stock, size in zip(self.stocks, stocks, strict=True):
            x, share = stock.name, next(shares) if stock.control else 0.0
            taken = share * size
            names |= {x: size, f"h{x}": share, f"H{x}": taken, f"S{x}": size - taken}
        *following, gain = eval(self._equations, names)
        return following, self.price * gain

    @cached_property
    def _equations(self):
        return compile(", ".join([*(stock.growth for stock in self.stocks), self.gain]), self.kind, "eval")

    def shortfall(self, value, bounds):
        """How far a present value is below the sum of the parts' lower bounds.

        It is relative to the first part's alone, so that the neighbours hide no loss, and a value near 0 counts as a
        thousandth of the worth of K.
        """
        return (sum(bounds) - value) / max(abs(bounds[0]), 1e-3 * self.price * self.unit)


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
        rates = [f"h{s.name}" if s.control == "rate" else f"(H{s.name}/({s.name} + 0.05*K))" for s, _ in taken]
        return " + ".join(f"{draw.between(0.05, 0.6) / len(taken):.3g}*K*{rate}{power}" for rate in rates)

    if draw.random() < 0.2:
        damage = draw.among("linear", "convex")
        harm = f"{draw.spread(0.01, 0.5)}*{left}" + ("**2/K" if damage == "convex" else "")
        removal = " + ".join(f"h{s.name}**2*{s.name}" if s.control == "rate" else f"H{s.name}**2/K" for s, _ in taken)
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


def _one_stock(draw):
    law = draw.among(*_GROWTH)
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


def case(stocks, seed):
    """The model of one or two stocks that has this seed."""
    draw = _Draws(f"{stocks} {seed}")
    while True:
        biology = {1: _one_stock, 2: draw.among(_stages, _stages, _competitors, _predation)}[stocks]
        words, drawn, weights = biology(draw)
        economy, gain, is_concave = _gain(draw, drawn, weights)
        if not (is_concave and words.removeprefix("young and adults, ") in _COMPENSATORY):
            break
    last = drawn[-1] if drawn[-1].control else drawn[0]
    kind = f"{words}; {economy}; {last.control} up to {last.cap:g}"
    unit, price = draw.among(1.0, 100.0, 1e4, 1e6), draw.among(1.0, 1.0, 20.0, 1000.0)
    return Case(kind, tuple(drawn), gain, draw.spread(0.02, 0.2), unit, price)


def beside(stocks, seed):
    """The same model, beside five independent logistic stocks with concave gains."""
    hard, draw = case(stocks, seed), _Draws(f"plain {seed}")

    def plain(x):
        stock = Stock(x, draw.between(0.2, 1), f"S{x} + {draw.between(0.4, 0.9)}*S{x}*(1 - S{x}/K)")
        return replace(hard, kind="plain", stocks=(stock,), gain=f"H{x} - {draw.between(0.3, 1)}*H{x}**2/K")

    return replace(hard, neighbours=tuple(plain(f"P{i}") for i in range(1, 6)))


FAMILIES = {
    "one": lambda seed: case(1, seed),
    "two": lambda seed: case(2, seed),
    "beside": lambda seed: beside(2 if seed % 4 == 3 else 1, seed),
}
