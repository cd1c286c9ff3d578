"""A model and its derived conditions as equations, in text and in LaTeX."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import sympy as sp
from sympy.core.parameters import distribute
from sympy.printing.latex import LatexPrinter

from harvestopt.conditions.algebra import Formula, formula, written
from harvestopt.conditions.lagrangian import Lagrangian
from harvestopt.modeling.records import Problem
from harvestopt.modeling.symbols import RHO
from harvestopt.output.latex import symbol_latex

_SIGNS = {"<=": r"\le", ">=": r"\ge", "==": "=", "=": "="}


@dataclass(frozen=True)
class Equation:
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


def equation_latex(equation: Equation, tab: str = "&") -> str:
    """With a `tab`, for an aligned environment, in which long sums are broken."""
    printer = _Latex()
    right = printer.doprint(equation.right)
    right = " \\\\\n  &\\quad ".join(_broken(right)) if tab else right
    return f"{printer.doprint(equation.left)} {tab}{_SIGNS[equation.sign]} {right}"


def _broken(latex: str, room: int = 56) -> Iterator[str]:
    """Break before a + or − that is in no braces, as late as the line's printed length allows."""
    line, part = "", ""
    for piece in re.split(r"(?= [+-] )", latex):
        part += piece
        if part.count("{") == part.count("}"):
            if line and len(re.sub(r"\\[a-zA-Z]+|[{}_^ ]", lambda m: "x" * (len(m[0]) > 1), line + part)) > room:
                yield line
                line = ""
            line, part = line + part, ""
    yield line + part


class _Latex(LatexPrinter):
    def doprint(self, expr: Any) -> str:
        # Plain brackets can span lines.
        return re.sub(r"\\left(?=\()|\\right(?=\))", "", super().doprint(expr))

    def _print_Float(self, number: Formula) -> str:
        mantissa, _, exponent = f"{float(number):.12g}".partition("e")
        return rf"{mantissa} \cdot 10^{{{int(exponent)}}}" if exponent else mantissa

    def _print_Symbol(self, symbol: Formula, style: str = "plain") -> str:
        if "/" in symbol.name:
            above, below = (symbol_latex(part[1:]) for part in symbol.name.split("/"))
            return rf"\frac{{\partial {above}}}{{\partial {below}}}"
        return r"\rho" if symbol.name == RHO else symbol_latex(symbol.name)
