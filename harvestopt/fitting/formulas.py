"""What a column measures: a formula in the model's names, and in other columns of its table, such as effort."""

import ast
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

from harvestopt.errors import InputError
from harvestopt.io.tables.source import folded
from harvestopt.io.tables.table import InputTable
from harvestopt.model import checks
from harvestopt.model.expressions import evaluate, leaves, substitute
from harvestopt.model.parse import parse_expression, syntax_tree, unescaped
from harvestopt.model.records import Expr, Parameter, Spec
from harvestopt.model.symbols import parameter_symbol


@dataclass(frozen=True, eq=False)
class Formula:
    """A parsed formula, in which each name of a column is a parameter."""

    spec: Spec
    expr: Expr
    headers: Mapping[str, str]
    """The columns that it uses, by their names in it."""

    def given(self, cells: Mapping[str, float]) -> Expr:
        """The formula in the model's names alone, with one year's cells."""
        try:
            expr = substitute(self.expr, (self.spec.symbols | dict(cells)).__getitem__)
        except (ArithmeticError, ValueError, TypeError) as error:
            raise InputError(
                "This leaves the formula undefined, as by a division by 0. Correct or empty the cell."
            ) from error
        return checks.check_expression(self.spec, expr, "The formula")

    def vanishes(self, cells: Mapping[str, float]) -> bool:
        """Whether these cells make it 0 whatever the herd, as no effort does."""
        return self._probe(cells) == 0 and self._probe({}) != 0

    def _probe(self, values: Mapping[str, float]) -> float:
        """Its value with these values, and arbitrary ones for the other names."""
        return evaluate(self.expr, self._point() | dict(values))

    @property
    def is_ratio(self) -> bool:
        """Whether it stays the same when the herd and the cells double. A control may be a rate or a number."""
        point, sizes = self._point(), {*self.spec.stocks, *self.headers}
        if not leaves(self.expr) & sizes:
            return False
        return any(
            math.isclose(self._probe({}), self._probe({name: 2 * point[name] for name in doubled}))
            for doubled in (sizes, sizes | self.spec.controls.keys())
        )

    def _point(self) -> dict[str, float]:
        names = [*self.spec.parameters, *self.spec.stocks, *self.spec.controls, *self.headers]
        return {name: 0.1 + 0.3 * math.sin(count) ** 2 for count, name in enumerate(names, 1)}


def read_formula(spec: Spec, text: str, table: InputTable, names: Mapping[str, str]) -> Formula:
    """A name that the model lacks is looked for in `names`, and then among the table's columns."""
    try:
        tree = syntax_tree(text)
    except InputError:
        parse_expression(spec, text)  # It raises the same error, with the text quoted.
        raise
    functions = {node.func for node in ast.walk(tree) if isinstance(node, ast.Call)}
    used = [unescaped(node.id) for node in ast.walk(tree) if isinstance(node, ast.Name) and node not in functions]
    titles = set(map(folded, table.titles))
    own = [name for name in used if not checks.declared(spec, name)]
    headers = {name: table.find(names.get(name, name)) for name in own if name in names or folded(name) in titles}
    cells = {name: Parameter(name=name, symbol=parameter_symbol(name), value=1.0) for name in headers}
    wider = replace(spec, parameters={**spec.parameters, **cells})
    try:
        expr = parse_expression(wider, text)
    except InputError as error:
        if lacking := [name for name in own if name not in headers]:
            words = '{cause} If a column is meant, write names = {{ {name} = "its header" }} in the [[table]].'
            raise InputError(words, cause=error.notice, name=lacking[0]) from error
        raise
    return Formula(spec, checks.check_expression(wider, expr, "The formula"), headers)
