"""A model and its derived conditions as equations: in text, in LaTeX, and in Markdown for notebooks."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import sympy as sp
from sympy.core.parameters import distribute
from sympy.printing.latex import LatexPrinter

from harvestopt.io.output.latex import symbol_latex
from harvestopt.model.conditions.algebra import Formula, formula, written
from harvestopt.model.conditions.lagrangian import Lagrangian
from harvestopt.model.description.result import rule_years
from harvestopt.model.expressions import text
from harvestopt.model.records import Expr, Problem, Regime, Rule, Spec
from harvestopt.model.shocks import random_parameters
from harvestopt.model.symbols import RHO

_SIGNS = {"<=": r"\le", ">=": r"\ge", "==": "=", "=": "="}


class Equation(NamedTuple):
    left: Formula
    sign: str
    right: Formula


@distribute(False)
def sections(problem: Problem) -> dict[str, list[Equation]]:
    spec, regime, lagrangian = problem.spec, problem.regime, Lagrangian(problem)

    def equal(name: str, right: Formula) -> Equation:
        return Equation(sp.Symbol(name), "=", right)

    controls = [equal(f"∂L/∂{name}", lagrangian.tidied(name)) for name in problem.choices]
    stocks = [equal(stock.price, lagrangian.tidied(name)) for name, stock in spec.stocks.items()]
    terms = [sp.Mul(piece.weight, piece.body) for piece in lagrangian.pieces if piece.kind != "gain"]
    found = {
        "Quantities": [
            equal(name, lagrangian.definitions[sp.Symbol(name)]) for name in (*spec.quantities, *regime.fix)
        ],
        "Next year": [equal(f"{name}'", formula(stock.next)) for name, stock in spec.stocks.items()],
        "Rules": [Equation(formula(rule.left), rule.sense, formula(rule.right)) for rule in problem.rules],
        "Lagrangian": [equal("L", formula(regime.maximize) + sp.Add(*terms))],
        "Controls": controls,
        "Stocks": stocks,
        "Derivatives": [Equation(slope, "=", lagrangian.definitions[slope]) for slope in lagrangian.slopes],
    }
    return {title: equations for title, equations in found.items() if equations}


def equation_text(equation: Equation) -> str:
    left = written(equation.left)
    return f"{left.strip('()') if equation.left.is_Symbol else left} {equation.sign} {written(equation.right)}"


def equation_latex(equation: Equation, tab: str = "&", problem: Problem | None = None) -> str:
    """With a `tab`, for an aligned environment, in which long sums are broken.

    With its `problem`, all that changes over the years has a time subscript.
    """
    printer = _Latex(problem)
    right = printer.doprint(equation.right)
    right = " \\\\\n  &\\quad ".join(_broken(right)) if tab else right
    return f"{printer.doprint(equation.left)} {tab}{_SIGNS[equation.sign]} {right}"


def _broken(latex: str, room: int = 56) -> Iterator[str]:
    """Break before a + or − that is in no braces, as late as the line's printed length allows.

    Brackets are broken only if they are long.
    """
    line, part = "", ""
    for piece in re.split(r"(?= [+-] )", latex):
        part += piece
        in_short_bracket = re.search(r"\([^()]{0,12}$", part)
        if part.count("{") == part.count("}") and not in_short_bracket:
            if line and len(re.sub(r"\\[a-zA-Z]+|[{}_^ ]", lambda m: "x" * (len(m[0]) > 1), line + part)) > room:
                yield line
                line = ""
            line, part = line + part, ""
    yield line + part


def _price_letters(spec: Spec) -> dict[str, str]:
    """A price with no name of its own is λ for a stock and ω for a rule, unless the model uses that name."""
    taken = {*spec.symbols, *(record.price for record in spec.priced)}
    letters = {
        record.price: record.price.replace("price", "lambda" if record.name in spec.stocks else "omega", 1)
        for record in spec.priced
        if record.price.partition(".")[0] == f"price_{record.name.partition('.')[0]}"
    }
    return {price: letter for price, letter in letters.items() if letter not in taken}


@lru_cache(maxsize=1)
def _alike(names: tuple[str, ...]) -> set[str]:
    """The `names` that would look the same as mathematics, as h1 and h_1 do."""
    looks = Counter(map(symbol_latex, set(names)))
    return {name for name in names if looks[symbol_latex(name)] > 1}


class _Latex(LatexPrinter):
    def __init__(self, problem: Problem | None) -> None:
        super().__init__()
        self.problem, self.letters = problem, _price_letters(problem.spec) if problem else {}
        self.shocked = random_parameters(problem.spec) if problem else set()
        self.alike = _alike((*problem.spec.symbols, *(each.price for each in problem.spec.priced))) if problem else ()

    def _symbol(self, name: str) -> str:
        if not self.problem:
            return symbol_latex(name)
        plain = name.removesuffix("'")
        is_constant = len(self.problem.values.get(plain, ())) == 1 and plain not in self.shocked
        lettered = self.letters.get(plain, plain) + name[len(plain) :]
        return symbol_latex(lettered, "" if is_constant else "t", whole=plain in self.alike)

    def doprint(self, expr: Any) -> str:
        # Plain brackets can span lines.
        return re.sub(r"\\left(?=\()|\\right(?=\))", "", super().doprint(expr))

    def _print_Float(self, number: Formula) -> str:
        mantissa, _, exponent = f"{float(number):.12g}".partition("e")
        return rf"{mantissa} \cdot 10^{{{int(exponent)}}}" if exponent else mantissa

    def _print_Symbol(self, symbol: Formula, style: str = "plain") -> str:
        if "/" in symbol.name:
            above, below = (self._symbol(part[1:]) for part in symbol.name.split("/"))
            return rf"\frac{{\partial {above}}}{{\partial {below}}}"
        return r"\rho" if symbol.name == RHO else self._symbol(symbol.name)


def model_markdown(spec: Spec) -> str:
    """The model may be half written."""
    parts = [f"**{_plain(spec.name)}**", _plain(spec.doc.split("\n\n")[0])]
    for title, lines in _stated(spec):
        parts += [title, f"$$\n{_aligned(lines)}\n$$" if lines else ""]
    variables: list[Any] = [*spec.stocks.values(), *spec.controls.values()]
    states = spec.kind.states(spec)
    rows = [(r, "stock" if r.name in states else "control") for r in variables]
    rows += [(p, _value(p.value)) for p in spec.parameters.values()]
    table = [
        f"| ${symbol_latex(r.name)}$ | {_plain(what)} | {_plain(r.unit)} | {_plain(r.label or r.doc)} |"
        for r, what in rows
    ]
    parts += ["\n".join(["| Symbol | Role or value | Unit | Meaning |", "|---|---|---|---|", *table])] * bool(table)
    return "\n\n".join(filter(None, parts))


def model_latex(spec: Spec) -> str | None:
    """The equations alone, for a notebook that is exported through LaTeX."""
    return "\n".join(f"$${_aligned(lines)}$$" for _, lines in _stated(spec) if lines) or None


@distribute(False)
def _stated(spec: Spec) -> list[tuple[str, list[str]]]:
    found = [
        (title, [_line(left, right) for left, right in equations.items() if right is not None])
        for title, equations in spec.kind.equations(spec).items()
    ]
    for rule in spec.rules.values():
        found.append((_rule(rule), [equation_latex(Equation(formula(rule.left), rule.sense, formula(rule.right)))]))
    return [section for section in found if section[1]] + [_regime(spec, regime) for regime in spec.regimes.values()]


def _rule(rule: Rule) -> str:
    return f"Rule **{_plain(rule.name)}**, {rule_years(rule.years)}, with the price ${symbol_latex(rule.price)}$"


def _regime(spec: Spec, regime: Regime) -> tuple[str, list[str]]:
    facts = [regime.label or regime.doc]
    facts += [] if regime.rules is None else [f"rules: {', '.join(regime.rules) or 'none'}"]
    facts += [f"takes as given: {', '.join(regime.given)}"] * bool(regime.given)
    title = f"Regime **{_plain(regime.name)}**: {_plain('; '.join(filter(None, facts)))}".removesuffix(": ")
    if regime.players:
        return title, [_line(f"g_{player.name}", player.maximize) for player in regime.players]
    if (maximize := spec.kind.gain(regime)) is None:
        return title, []
    gain = _line("g", maximize).replace("g &=", r"\text{maximize} &\;", 1)
    salvage = [] if regime.salvage is None else [_line("salvage", regime.salvage)]
    return title, [gain, *(_line(name, policy) for name, policy in regime.fix.items()), *salvage]


def _line(left: str, right: Expr) -> str:
    return equation_latex(Equation(sp.Symbol(left), "=", formula(right)))


def _aligned(lines: Iterable[str]) -> str:
    # Brackets can grow only where an equation is not broken.
    lines = [line if "\n" in line else line.replace("(", r"\left(").replace(")", r"\right)") for line in lines]
    return "\\begin{aligned}\n" + " \\\\\n".join(lines) + "\n\\end{aligned}"


def _value(value: Expr) -> str:
    return ", ".join(map(text, value)) + " by year" if isinstance(value, tuple) else text(value)


def _plain(words: str) -> str:
    """Markdown ignores an entity, and MathJax a delimiter that is in an element of its own."""

    def entity(found: re.Match[str]) -> str:
        return f"<span>&#{ord(found[0])};</span>" if found[0] in "$\\" else f"&#{ord(found[0])};"

    return re.sub(r"[$\\`*_\[\]<>&|#~!]|^[-+=]|(?<=\d)[.)](?= )", entity, " ".join(words.split()))
