"""A model that holds its equations once, as text, which both a model file and NumPy evaluate.

K is the unit of the stocks, and p that of money.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np


@dataclass(frozen=True)
class Stock:
    """A stock X, of which the harvest HX is taken and SX is left."""

    name: str
    initial: float
    """In units of K."""
    growth: str
    """Next year's stock."""
    control: str | None = "rate"
    """Whether the "rate" hX or the "count" HX is chosen, or one "fleet" takes from several stocks at the rate u·cap.
    With None the stock is not harvested."""
    cap: float = 1.0
    """The largest share that can be taken."""
    floor: float = 0.0
    """The level that a rule keeps the stock at or above, in units of K."""


@dataclass(frozen=True)
class Shock:
    """The parameter w, which is drawn anew each year."""

    declaration: str
    """Its lines in the model file."""
    outcomes: tuple[float, ...]
    probabilities: tuple[float, ...]
    """Those of a table, or of a fine trapezoidal rule."""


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
    shock: Shock | None = None

    @property
    def parts(self):
        """The independent models, whose optima sum to that of the whole. The first is one that is not concave."""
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
        if self.shock:
            lines.append(self.shock.declaration)
        if self.has_fleet:
            lines.append('u = model.control("u", bounds=(0, 1))')
        for stock in stocks:
            x = stock.name
            lines.append(f'{x} = model.stock("{x}", initial={stock.initial}*K)')
            if stock.control == "rate":
                lines.append(f'h{x} = model.control("h{x}", bounds=(0, {stock.cap}))')
                lines.append(f'H{x} = model.define("H{x}", h{x}*{x})')
            elif stock.control == "count":
                lines.append(f'H{x} = model.control("H{x}", bounds=(0, None))')
                lines.append(f'model.rule("cap_{x}", H{x} <= {stock.cap}*{x})')
            elif stock.control == "fleet":
                lines.append(f"h{x} = {stock.cap}*u")
                lines.append(f'H{x} = model.define("H{x}", h{x}*{x})')
            if stock.floor:
                lines.append(f'model.rule("floor_{x}", {x} >= {stock.floor}*K)')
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
    def floors(self):
        return [stock.floor * self.unit for stock in self.stocks]

    @property
    def has_fleet(self):
        return any(stock.control == "fleet" for stock in self.stocks)

    @property
    def caps(self):
        return [1.0] if self.has_fleet else [stock.cap for stock in self.stocks if stock.control]

    def year(self, stocks, shares, w=None, library=np):
        """Next year's stocks and this year's gain when these shares are taken, without the neighbours."""
        if self.has_fleet:
            shares = [stock.cap * shares[0] for stock in self.stocks if stock.control]
        names, shares = {"K": self.unit, "w": w, "exp": library.exp, "log": library.log}, iter(shares)
        for stock, size in zip(self.stocks, stocks, strict=True):
            x, share = stock.name, next(shares) if stock.control else 0.0
            taken = share * size
            names |= {x: size, f"h{x}": share, f"H{x}": taken, f"S{x}": size - taken}
        *following, gain = eval(self._equations, names)
        return following, self.price * gain

    @cached_property
    def _equations(self):
        return compile(", ".join([*(stock.growth for stock in self.stocks), self.gain]), self.kind, "eval")

    def is_viable(self, stocks):
        """Whether these stocks keep their floors for 1,000 years, with each control fixed at one of its bounds."""
        corners = np.array(list(product(*((0, cap) for cap in self.caps)))).T
        kept = True
        for _ in range(1000):
            for size, floor in zip(stocks, self.floors, strict=True):
                kept = kept & (size >= floor)
            stocks, _ = self.year(stocks, corners)
        return kept.any()

    def shortfall(self, value, bounds):
        """How far a present value is below the sum of the parts' lower bounds.

        It is relative to the first part's alone, so that the neighbours hide no loss, and a value near 0 counts as a
        thousandth of the worth of K.
        """
        return (sum(bounds) - value) / max(abs(bounds[0]), 1e-3 * self.price * self.unit)
