"""The seeded random problems of `nonconcave`, written in other ways that leave their answer as it is."""

from dataclasses import dataclass, field, replace
from random import Random

import numpy as np
import pytest
from paths.nonconcave import FAMILIES, Case


@dataclass(frozen=True)
class Writing:
    """One way to write a case. The defaults write it as it was drawn."""

    case: Case
    shock: str = ""
    """The declaration of a shock to z, the share of each of next year's stocks that survives."""
    rules: tuple[str, ...] = ()
    """Further rules, in the case's own names and units."""
    swapped: bool = False
    """Whether a count is chosen in place of a rate, and a rate in place of a count."""
    cap_as_rule: bool = False
    """Whether the cap on a rate is a rule in place of a bound."""
    units: dict[str, float] = field(default_factory=dict)
    """The number by which each stock or control, and the `money`, is multiplied."""
    constant: float = 0.0
    """What is added to each year's gain, in the case's own money."""
    idle: str = ""
    """Next year's value of a stock W on which nothing depends."""
    copies: int = 1
    """The number of independent copies whose gains are added."""

    @property
    def source(self):
        """The model file."""
        case = self.case
        lines = [
            "from pyomo.environ import exp, log",
            "from harvestopt import Model",
            "model = Model()",
            f'K = model.parameter("K", {case.unit})',
            f'z = model.parameter("z", {0.9 if self.shock else 1}, bounds=(0, 1))',
            f"model.discount({case.delta})",
            self.shock,
            f"gain = {self.constant}",
        ]
        for copy in range(self.copies):
            for stock in case.stocks:
                lines += self._declared(stock, copy)
            for stock in case.stocks:
                lines.append(f'model.next(model["{stock.name}{copy}"], {self.unit(stock.name)}*z*({stock.growth}))')
            lines += [f'model.rule("rule{copy}_{i}", {rule})' for i, rule in enumerate(self.rules)]
            lines.append(f"gain = gain + {case.price}*({case.gain})")
        if self.idle:
            lines += ['W = model.stock("W", initial=3)', f"model.next(W, {self.idle})"]
        lines.append(f'model.regime("owner", maximize={self.unit("money")}*gain)')
        return "\n".join(lines) + "\n"

    def _declared(self, stock, copy):
        """The lines that give X, its harvest HX and its escapement SX, in the case's own units."""
        x = stock.name
        yield f'{x} = model.stock("{x}{copy}", initial={stock.initial * self.unit(x)}*K)/{self.unit(x)}'
        if not stock.control:
            yield f"S{x} = {x}"
            return
        unit = self.unit(f"u{x}")
        cap = f'model.rule("cap_{x}{copy}", H{x} <= {stock.cap}*{x})'
        # A gain that holds the rate would be undefined at an empty stock if it were written with the count.
        if (stock.control == "count") != self.swapped and f"h{x}" not in self.case.gain:
            yield f'H{x} = model.control("u{x}{copy}", bounds=(0, None))/{unit}'
            yield cap
        else:
            most = 1 if self.cap_as_rule else stock.cap
            yield f'h{x} = model.control("u{x}{copy}", bounds=(0, {most * unit}))/{unit}'
            yield f"H{x} = h{x}*{x}"
            if self.cap_as_rule:
                yield cap
        yield f'model.define("H{x}{copy}", H{x})'
        yield f"S{x} = {x} - H{x}"

    def unit(self, name):
        return self.units.get(name, 1)

    def model(self):
        names = {}
        exec(self.source, names)
        return names["model"]

    def gain(self, reported):
        """A yearly gain, for one copy in the case's own money."""
        return (reported / self.unit("money") - self.constant) / self.copies

    def worth(self, result):
        """The present value of a result, for one copy in the case's own money."""
        years = 1 + 1 / self.case.delta
        return years * self.gain(result.present_value / years)

    def harvests(self, values):
        """The harvests in one year's `values`, in units of K, with a row for each copy."""
        names = [stock.name for stock in self.case.stocks if stock.control]
        return np.array([[values[f"H{x}{copy}"] for x in names] for copy in range(self.copies)]) / self.case.unit

    def margin(self, worth, share):
        """A `share` of a present value. A value near 0 counts as a thousandth of the worth of K."""
        return share * max(abs(worth), 1e-3 * self.case.price * self.case.unit)


def _units(plain, draw):
    names = ["money", *(prefix + stock.name for stock in plain.case.stocks for prefix in ("", "u"))]
    return replace(plain, units={name: _among(draw, 1e-4, 0.01, 100.0, 1e4) for name in names})


def _constant(plain, draw):
    return replace(plain, constant=_among(draw, -100, -1, 1, 100) * plain.case.price * plain.case.unit)


def _idle(plain, draw):
    """The idle stock stays as it is, decays, settles, or is a running mean of a real stock."""
    mean = f"0.7*W + {plain.case.stocks[0].name}/K"
    return replace(plain, idle=_among(draw, "W", "0.8*W", "2*W/(1 + W/10)", mean))


def _together(plain, draw):
    return _constant(_units(replace(plain, swapped=draw.random() < 0.5, cap_as_rule=True), draw), draw)


WAYS = {
    "count": lambda plain, draw: replace(plain, swapped=True),
    "rule": lambda plain, draw: replace(plain, swapped=plain.case.stocks[-1].control == "count", cap_as_rule=True),
    "units": _units,
    "constant": _constant,
    "together": _together,
    "idle": _idle,
    "copies": lambda plain, draw: replace(plain, copies=2),
}
_SHOCKS = (
    'model.shock(z, "uniform", sd=0.05)',
    'model.shock(z, "beta", sd=0.08)',
    'model.shocks({"z": [0.8, 1]})',
    'model.shocks({"z": [0.41, 0.91], "probability": [0.02, 0.98]})',
)


def _among(draw, *options):
    return options[int(len(options) * draw.random())]


def written(family, seed, way=None, shocks=False):
    """The problem with this seed: as it was drawn, or in one of the `WAYS`."""
    plain = Writing(FAMILIES[family](seed), _SHOCKS[seed % len(_SHOCKS)] if shocks else "")
    return WAYS[way](plain, Random(f"{family} {seed} {way}")) if way else plain


def ruled(plain, seed):
    """The problem under a strict rule, and under a looser one. No harvest at all obeys both.

    The rule is a floor under the last stock for even seeds, if that stock lasts and its worst year is known. Otherwise
    it is a quota.
    """
    case = plain.case
    x = case.stocks[-1].name
    worst = 0.41 if "0.41" in plain.shock else 0.8 if plain.shock else 1
    stocks = case.initial
    lowest = stocks[-1]
    for _ in range(500):
        stocks = [worst * size for size in case.year(stocks, [0] * len(case.caps))[0]]
        lowest = min(lowest, stocks[-1])
    if seed % 2 == 0 and lowest > 0.01 * case.unit and "beta" not in plain.shock:
        rules = [f"{x} >= {share * lowest / case.unit:.3g}*K" for share in (0.9, 0.5)]
    else:
        harvest = " + ".join(f"H{stock.name}" for stock in case.stocks if stock.control)
        rules = [f"{harvest} <= {share}*K" for share in (0.03, 0.15)]
    return [replace(plain, rules=(rule,)) for rule in rules]


def tiers(everyday, slow, exhaustive):
    """The cases of a test, each with the mark of its tier. Any case that has ever failed belongs with the slow ones."""
    return [
        *everyday,
        *(pytest.param(*case, marks=pytest.mark.slow) for case in slow),
        *(pytest.param(*case, marks=pytest.mark.exhaustive) for case in exhaustive),
    ]


def doubts(result):
    """The codes of a result's warnings that cast doubt on it."""
    return {notice["code"] for notice in result.notices if notice["kind"] == "doubt"}
