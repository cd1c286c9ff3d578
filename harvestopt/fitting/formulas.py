"""What a column measures: a formula in the model's names, and in other columns of its table, such as effort."""

import ast
import math
from collections.abc import Mapping

from harvestopt.errors import InputError
from harvestopt.io.tables.source import folded
from harvestopt.io.tables.table import InputTable
from harvestopt.model.checks import check_expression, declared
from harvestopt.model.expressions import evaluate, leaves, substitute
from harvestopt.model.parse import parse_expression, syntax_tree, unescaped
from harvestopt.model.records import Expr, Spec
from harvestopt.model.settings import with_constants


class Formula:
    """A parsed formula, in which the name of another column stands for a parameter.

    Parameters
    ----------
    spec : Spec
        The model. Its names come first.
    text : str
        The formula as the user wrote it.
    table : InputTable
        A name that is neither the model's nor an alias is looked for among this table's headers.
    aliases : dict
        The header that each of the user's own names stands for.
    """

    def __init__(self, spec: Spec, text: str, table: InputTable, aliases: Mapping[str, str]) -> None:
        self.spec = spec
        self.text = text
        self.headers = {}
        """The header of each column that the formula uses, by its name in the formula."""
        lacking = []
        for name in _undeclared_names(spec, text):
            if name in aliases or folded(name) in map(folded, table.titles):
                self.headers[name] = table.find(aliases.get(name, name))
            else:
                lacking.append(name)
        wider = with_constants(spec, dict.fromkeys(self.headers, 1.0))
        try:
            expr = parse_expression(wider, text)
        except InputError as error:
            if lacking:
                words = '{cause} If a column is meant, write names = {{ {name} = "its header" }} in the [[table]].'
                raise InputError(words, cause=error.notice, name=lacking[0]) from error
            raise
        self.expr = check_expression(wider, expr, "The formula")
        # The formula's shape is probed at arbitrary values, of which no two are equal.
        names = [*spec.parameters, *spec.stocks, *spec.controls, *self.headers]
        self._point = {name: 0.1 + 0.3 * math.sin(count) ** 2 for count, name in enumerate(names, 1)}

    def given(self, cells: dict[str, float]) -> Expr:
        """The formula in the model's names alone, with one year's `cells` in place of the columns."""
        try:
            expr = substitute(self.expr, (self.spec.symbols | cells).__getitem__)
        except (ArithmeticError, ValueError, TypeError) as error:
            raise InputError(
                "This leaves the formula undefined, as by a division by 0. Correct or empty the cell."
            ) from error
        return check_expression(self.spec, expr, "The formula")

    def vanishes(self, cells: dict[str, float]) -> bool:
        """Whether these `cells` make the formula 0 whatever the herd, as an effort of 0 does."""
        return self._probe(cells) == 0 and self._probe({}) != 0

    @property
    def is_ratio(self) -> bool:
        """Whether the formula keeps its value when the herd and the cells double.

        The controls are tried both as rates, which stay the same, and as numbers of animals, which double.
        """
        sizes = {*self.spec.stocks, *self.headers}
        if not leaves(self.expr) & sizes:
            return False
        return any(
            math.isclose(self._probe({}), self._probe({name: 2 * self._point[name] for name in doubled}))
            for doubled in (sizes, sizes | self.spec.controls.keys())
        )

    def _probe(self, values: dict[str, float]) -> float:
        """The formula's value at `values`, with arbitrary ones for the other names."""
        return evaluate(self.expr, self._point | values)


def _undeclared_names(spec: Spec, text: str) -> list[str]:
    """The names in a formula that are neither functions nor the model's."""
    try:
        nodes = list(ast.walk(syntax_tree(text)))
    except InputError:
        # Parsing the formula raises the same error, and quotes the text.
        return []
    functions = {node.func for node in nodes if isinstance(node, ast.Call)}
    names = [unescaped(node.id) for node in nodes if isinstance(node, ast.Name) and node not in functions]
    return [name for name in names if not declared(spec, name)]
