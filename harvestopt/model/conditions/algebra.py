"""A model's expressions in SymPy, with quantities kept by name. None of this is shared with the solver."""

import math
from collections.abc import Mapping
from fractions import Fraction
from types import SimpleNamespace
from typing import Any, TypeAlias

import numpy as np
import sympy as sp
from sympy.printing.str import StrPrinter

from harvestopt.model.expressions import SMOOTH_FUNCTIONS, substitute
from harvestopt.model.records import Expr
from harvestopt.model.symbols import RHO

Formula: TypeAlias = Any

_FUNCTIONS = SimpleNamespace(
    **{name: getattr(sp, name) for name in SMOOTH_FUNCTIONS - {"log10"}}, log10=lambda x: sp.log(x) / math.log(10)
)

_NUMPY_NAMES = {"Pow": "power", "Abs": "abs"}
"""SymPy's functions that NumPy has under another name."""


def formula(expr: Expr) -> Formula:
    """A Pyomo expression in SymPy.

    Whole numbers and simple fractions become exact, so that terms cancel and x**2 is a polynomial.
    """
    built = sp.sympify(substitute(expr, sp.Symbol, _FUNCTIONS))
    simple = {number: Fraction(float(number)).limit_denominator(4) for number in built.atoms(sp.Float)}
    return built.xreplace({n: sp.Rational(f) for n, f in simple.items() if f == float(n) and abs(f) < 1e12})


class Algebra:
    """Differentiates formulas by the chain rule, through named definitions that it need not write out."""

    def __init__(self, definitions: Mapping[str, Formula], variables: set[str], held: set[str]) -> None:
        """`variables` are the stocks and controls. Names in `held` have a definition, but count as constants."""
        self.definitions = {sp.Symbol(name): body for name, body in definitions.items()}
        self.variables = set(map(sp.Symbol, variables))
        self.held = set(map(sp.Symbol, held))
        self.slopes: dict[Formula, str] = {}
        """Each derivative that is kept by name, with the quantity that it is of."""
        self._uses: dict[Formula, frozenset[Formula]] = {}
        self._known: dict[tuple[Formula, Formula], Formula] = {}

    def uses(self, expr: Formula) -> frozenset[Formula]:
        """The stocks and controls on which a formula depends."""
        if expr not in self._uses:
            parts = expr.args
            if expr in self.definitions and expr not in self.held:
                parts = [self.definitions[expr]]
            self._uses[expr] = frozenset({expr} & self.variables).union(*map(self.uses, parts))
        return self._uses[expr]

    def is_plain(self, symbol: Formula) -> bool:
        """Whether a definition is a polynomial. The derivatives of the others read better by name."""
        definition = self.definitions[symbol]
        nonlinear = list(definition.atoms(sp.Function))
        for power in definition.atoms(sp.Pow):
            if not (power.exp.is_Integer and power.exp > 0):
                nonlinear += power.args
        return not any(map(self.uses, nonlinear))

    def slope(self, symbol: Formula, variable: Formula) -> Formula:
        """The symbol for the derivative of a definition, even of one that is held."""
        name = sp.Symbol(f"∂{symbol}/∂{variable}")
        if name not in self.slopes:
            self.definitions[name] = self.derivative(self.definitions[symbol], variable)
            self.slopes[name] = symbol.name
        return name

    def derivative(self, expr: Formula, variable: Formula) -> Formula:
        """∂expr/∂variable as a sum of terms, in which the model's own brackets are not multiplied out."""
        if variable not in self.uses(expr):
            return sp.S.Zero
        if (expr, variable) not in self._known:
            self._known[expr, variable] = self._derive(expr, variable)
        return self._known[expr, variable]

    def _derive(self, expr: Formula, variable: Formula) -> Formula:
        if expr == variable:
            return sp.S.One
        if expr.is_Symbol:
            if self.is_plain(expr):
                return self.derivative(self.definitions[expr], variable)
            return self.slope(expr, variable)
        terms = []
        for i, argument in enumerate(expr.args):
            if variable in self.uses(argument):
                outer = _partial(expr, i)
                terms += [outer * inner for inner in sp.Add.make_args(self.derivative(argument, variable))]
        return sp.Add(*terms)

    def opened(self, expr: Formula, *, wholly: bool) -> Formula:
        """A formula with its polynomial definitions written out, or with all of them if `wholly` is true."""

        def wanted(symbol: Formula) -> bool:
            kept = symbol in self.slopes or symbol.name == RHO
            return symbol in self.definitions and (wholly or (not kept and self.is_plain(symbol)))

        while inner := {symbol: self.definitions[symbol] for symbol in expr.free_symbols if wanted(symbol)}:
            expr = expr.xreplace(inner)
        return expr


def _partial(expr: Formula, i: int) -> Formula:
    """The derivative of an operation by its argument number `i`."""
    if expr.is_Add:
        return sp.S.One
    if expr.is_Mul:
        return sp.Mul(*expr.args[:i], *expr.args[i + 1 :])
    if expr.is_Pow:
        if i == 1:
            return expr * sp.log(expr.base)
        # SymPy's own b·x**b/x is undefined at x = 0.
        return expr.exp * expr.base ** (expr.exp - 1)
    return expr.fdiff()


class Evaluator:
    """Evaluates formulas at `given` arrays of numbers. A symbol with no number takes that of its definition."""

    def __init__(self, given: Mapping[str, Any], definitions: Mapping[Formula, Formula]) -> None:
        self.given = given
        self.definitions = definitions
        self._known: dict[Formula, tuple[Any, Any]] = {}

    def value(self, expr: Formula) -> Any:
        """A formula's value: an array that is shaped like the given numbers that it uses."""
        return self._both(expr)[0]

    def size(self, expr: Formula) -> Any:
        """What a formula would come to if no terms cancelled. It is the scale against which a residual is judged."""
        return self._both(expr)[1]

    def _both(self, expr: Formula) -> tuple[Any, Any]:
        if expr not in self._known:
            with np.errstate(all="ignore"):
                self._known[expr] = self._compute(expr)
        return self._known[expr]

    def _compute(self, expr: Formula) -> tuple[Any, Any]:
        if expr.is_Symbol and expr.name not in self.given:
            return self._both(self.definitions[expr])
        if expr.is_Atom:
            value = np.asarray(self.given[expr.name] if expr.is_Symbol else float(expr), dtype=float)
            return value, np.abs(value)
        values, sizes = zip(*map(self._both, expr.args), strict=True)
        if expr.is_Add:
            return sum(values), sum(sizes)
        if expr.is_Mul:
            # A factor of 0 switches a term off, even where the rest of it is not finite.
            off = ~np.isfinite(math.prod(sizes)) & (sum(value == 0 for value in values) > 0)
            return np.where(off, 0.0, math.prod(values)), np.where(off, 0.0, math.prod(sizes))
        value = getattr(np, _NUMPY_NAMES.get(expr.func.__name__, expr.func.__name__))(*values)
        return value, np.abs(value)


class _Printer(StrPrinter):
    def _print_Float(self, number: Formula) -> str:
        return f"{float(number):.12g}"

    def _print_Symbol(self, symbol: Formula) -> str:
        if symbol.name == RHO:
            return "ρ"
        if "/" in symbol.name:
            return f"({symbol.name})"
        return str(symbol.name)


def written(expr: Formula) -> str:
    """A formula as plain text, in the model's own names."""
    return str(_Printer().doprint(expr))
