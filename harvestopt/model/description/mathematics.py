"""A model and its derived conditions as equations, in text and in LaTeX."""

import re
from collections import Counter
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import sympy as sp
from sympy.core.parameters import distribute
from sympy.printing.latex import LatexPrinter

from harvestopt.io.output.latex import symbol_latex
from harvestopt.model.conditions.algebra import Formula, formula, written
from harvestopt.model.conditions.lagrangian import Lagrangian
from harvestopt.model.records import Problem, Spec
from harvestopt.model.shocks import random_parameters
from harvestopt.model.symbols import RHO

_SIGNS = {"<=": r"\le", ">=": r"\ge", "==": "=", "=": "="}
_WORDS = {
    False: ("Lagrangian", "Next year", "{}'", "{}", "Stocks"),
    True: ("Hamiltonian", "Rates of change", "d{}/dt", "d{}/dt", "Costate equations"),
}
"""For yearly and for continuous time: the headings, and the left sides of a stock's equation and of its price's."""


class Equation(NamedTuple):
    """An equation or an inequality, with its sides in SymPy."""

    left: Formula
    sign: str
    right: Formula


@distribute(False)
def sections(problem: Problem) -> dict[str, list[Equation]]:
    """A regime's equations, Lagrangian and first-order conditions, under their headings."""
    spec = problem.spec
    regime = problem.regime
    lagrangian = Lagrangian(problem)

    def equal(name: str, right: Formula) -> Equation:
        return Equation(sp.Symbol(name), "=", right)

    heading, motion, moved, priced, costates = _WORDS[spec.is_continuous]
    # H is also a common name for the harvest.
    letter = "ℋ" if spec.is_continuous and "H" in spec.symbols else heading[0]
    controls = [equal(f"∂{letter}/∂{name}", lagrangian.tidied(name)) for name in problem.choices]
    stocks = [equal(priced.format(stock.price), lagrangian.tidied(name)) for name, stock in spec.stocks.items()]
    terms = [sp.Mul(piece.weight, piece.body) for piece in lagrangian.pieces if piece.kind != "gain"]
    found = {
        "Quantities": [
            equal(name, lagrangian.definitions[sp.Symbol(name)]) for name in (*spec.quantities, *regime.fix)
        ],
        motion: [equal(moved.format(name), formula(stock.next)) for name, stock in spec.stocks.items()],
        "Rules": [Equation(formula(rule.left), rule.sense, formula(rule.right)) for rule in problem.rules],
        heading: [equal(letter, formula(regime.maximize) + sp.Add(*terms))],
        "Controls": controls,
        costates: stocks,
        "Derivatives": [Equation(slope, "=", lagrangian.definitions[slope]) for slope in lagrangian.slopes],
    }
    return {title: equations for title, equations in found.items() if equations}


def equation_text(equation: Equation) -> str:
    """An equation as plain text."""
    left = written(equation.left)
    if equation.left.is_Symbol:
        left = left.strip("()")
    return f"{left} {equation.sign} {written(equation.right)}"


def equation_latex(equation: Equation, tab: str = "&", problem: Problem | None = None) -> str:
    """An equation in LaTeX. With a `tab` it is for an aligned environment, and long sums are broken.

    If its `problem` is given, all that changes over the years has a time subscript.
    """
    printer = _DatedLatex(problem) if problem else _Latex()
    right = printer.doprint(equation.right)
    if tab:
        right = " \\\\\n  &\\quad ".join(_broken(right))
    return f"{printer.doprint(equation.left)} {tab}{_SIGNS[equation.sign]} {right}"


def _broken(latex: str, room: int = 56) -> Iterator[str]:
    """Break before a + or − that is in no braces, as late as the line's printed length allows.

    Brackets are broken only if they are long.
    """
    line = ""
    part = ""
    for piece in re.split(r"(?= [+-] )", latex):
        part += piece
        in_short_bracket = re.search(r"\([^()]{0,12}$", part)
        if part.count("{") == part.count("}") and not in_short_bracket:
            if line and _printed_length(line + part) > room:
                yield line
                line = ""
            line += part
            part = ""
    yield line + part


def _printed_length(latex: str) -> int:
    """Roughly how many characters a formula prints as. A command counts as one."""
    return len(re.findall(r"\\[a-zA-Z]+|[^{}_^ ]", latex))


def _price_letters(spec: Spec) -> dict[str, str]:
    """A price with no name of its own is λ for a stock and ω for a rule, unless the model uses that name."""
    taken = {*spec.symbols, *(record.price for record in spec.priced)}
    letters = {}
    for letter, records in (("lambda", spec.stocks), ("omega", spec.rules)):
        for name, record in records.items():
            # In a game, the names end in a dot and the player's name.
            is_default = record.price.partition(".")[0] == f"price_{name.partition('.')[0]}"
            lettered = record.price.replace("price", letter, 1)
            if is_default and lettered not in taken:
                letters[record.price] = lettered
    return letters


@lru_cache(maxsize=1)
def _alike(names: tuple[str, ...]) -> set[str]:
    """The `names` that would look the same as mathematics, as h1 and h_1 do."""
    looks = Counter(map(symbol_latex, set(names)))
    return {name for name in names if looks[symbol_latex(name)] > 1}


class _Latex(LatexPrinter):
    """SymPy's printer, with the model's names set as mathematics."""

    def _symbol(self, name: str) -> str:
        return symbol_latex(name)

    def doprint(self, expr: Any) -> str:
        # Plain brackets can span lines.
        return re.sub(r"\\left(?=\()|\\right(?=\))", "", super().doprint(expr))

    def _print_Float(self, number: Formula) -> str:
        mantissa, _, exponent = f"{float(number):.12g}".partition("e")
        if exponent:
            return rf"{mantissa} \cdot 10^{{{int(exponent)}}}"
        return mantissa

    def _print_Symbol(self, symbol: Formula, style: str = "plain") -> str:
        if symbol.name.endswith("/dt"):
            return rf"\frac{{d {self._symbol(symbol.name[1:-3])}}}{{dt}}"
        if "/" in symbol.name:
            above, below = (self._symbol(part[1:]) for part in symbol.name.split("/"))
            return rf"\frac{{\partial {above}}}{{\partial {below}}}"
        if symbol.name == RHO:
            return r"\rho"
        return self._symbol(symbol.name)


class _DatedLatex(_Latex):
    """A printer that gives a time subscript to all that changes over the years, and Greek letters to prices."""

    def __init__(self, problem: Problem) -> None:
        super().__init__()
        spec = problem.spec
        self.special = {"ℋ": r"\mathcal{H}_{t}", spec.time: "t"}
        self.letters = _price_letters(spec)
        self.constants = {name for name, values in problem.values.items() if len(values) == 1} - random_parameters(spec)
        self.alike = _alike((*spec.symbols, *(record.price for record in spec.priced)))

    def _symbol(self, name: str) -> str:
        if name in self.special:
            return self.special[name]
        plain = name.removesuffix("'")
        lettered = self.letters.get(plain, plain) + name[len(plain) :]
        return symbol_latex(lettered, "" if plain in self.constants else "t", whole=plain in self.alike)
