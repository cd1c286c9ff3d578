"""What a problem is apart from its numbers. Problems of one structure can share all that is compiled."""

from dataclasses import dataclass, field
from typing import Any

from harvestopt.model.records import Expr, Problem


@dataclass(frozen=True)
class Structure:
    """Equal for problems that differ only in their parameters' values and their initial stocks."""

    key: tuple[Any, ...]
    problem: Problem = field(compare=False)
    """One problem that has this structure."""
    definitions: tuple[Expr, ...] = field(compare=False)
    """The definitions of its quantities, which Pyomo lets a user replace.

    The key holds ids. This field and `problem` keep their objects alive, so that Python cannot reuse an id.
    """

    @classmethod
    def of(cls, problem: Problem) -> "Structure":
        """The structure of a `problem`."""
        spec = problem.spec
        stocks = [(id(s.symbol), s.price, *map(_identity, (s.next, *s.bounds))) for s in spec.stocks.values()]
        rules = [(r.name, r.price, r.sense, r.years, _identity(r.left), _identity(r.right)) for r in problem.rules]
        parameters = tuple(id(each.symbol) for each in spec.parameters.values())
        whole = (
            id(spec.controls),
            tuple(spec.draws.values()),
            id(spec.quantities),
            problem.regime,
            _identity(spec.discount),
            parameters,
        )
        definitions = tuple(each.symbol.expr for each in spec.quantities.values())
        return cls((*whole, tuple(stocks), tuple(rules), *map(_identity, definitions)), problem, definitions)


def _identity(expr: Expr | None) -> tuple[str, float | None]:
    """A key that compares numbers by value, and expressions by identity."""
    if expr is None or isinstance(expr, int | float):
        return "number", expr
    return "id", id(expr)
