"""The results that describe models, and solve nothing."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from harvestopt.description.describe import describe, description_blocks, parameter_rows
from harvestopt.modeling.records import Problem, Spec
from harvestopt.output.blocks import Block, Equations, Glossary, Heading, Paragraph
from harvestopt.output.result import Result
from harvestopt.output.spreadsheet import Cell

_LEGEND = (
    "A prime marks next year, and ρ = 1/(1 + δ). Each ∂L/∂h is at most 0 where h is at its lower bound, 0 inside, "
    "and at least 0 at its upper bound. A stock's equation holds off its own bounds. "
    "An inequality's price is at least 0, and is 0 where the rule is slack."
)


class Description(Result):
    """A model's parameters, equations, rules and regimes. As CSV, it is the parameter table alone."""

    def __init__(self, problems: Sequence[Problem]) -> None:
        self._model = describe(problems)

    def _blocks(self) -> Iterable[Block]:
        return description_blocks(self._model)

    def _rows(self) -> Iterable[Iterable[Cell]]:
        return parameter_rows(self._model)

    def _document(self) -> dict[str, Any]:
        return self._model


class OptimalityConditions(Result):
    """A model's equations, with its Lagrangian and first-order conditions. Its JSON document lists the equations."""

    def __init__(self, problems: Sequence[Problem]) -> None:
        self._problems = problems

    def _blocks(self) -> Iterator[Block]:
        from harvestopt.description.mathematics import equation_latex, equation_text, sections

        for problem in self._problems:
            given = f", with {', '.join(problem.regime.given)} taken as given" if problem.regime.given else ""
            yield Heading(f"{problem.spec.name}, regime {problem.regime.name}{given}")
            for title, equations in sections(problem).items():
                yield Equations(title, [(equation_text(each), equation_latex(each)) for each in equations])
        yield Paragraph(_LEGEND)

    def _rows(self) -> Iterable[Iterable[Cell]]:
        return [("regime", "section", "text", "latex"), *(row.values() for row in self._document())]

    def _document(self) -> list[dict[str, str]]:
        from harvestopt.description.mathematics import equation_latex, equation_text, sections

        return [
            {"regime": problem.regime.name, "section": title, "text": equation_text(e), "latex": equation_latex(e, "")}
            for problem in self._problems
            for title, equations in sections(problem).items()
            for e in equations
        ]


class ModelList(Result):
    """Models, each with its first paragraph and its regimes. Its JSON document is a list."""

    def __init__(self, specs: Mapping[str, Spec]) -> None:
        self._models = [(name, " ".join(s.doc.split("\n\n")[0].split()), list(s.regimes)) for name, s in specs.items()]

    def _blocks(self) -> Iterator[Block]:
        yield Glossary("", [(name, f"{doc} Regimes: {', '.join(regimes)}.") for name, doc, regimes in self._models])

    def _rows(self) -> Iterable[Iterable[Cell]]:
        return [("model", "doc", "regimes"), *((name, doc, " ".join(regimes)) for name, doc, regimes in self._models)]

    def _document(self) -> list[dict[str, Any]]:
        return [{"model": name, "doc": doc, "regimes": regimes} for name, doc, regimes in self._models]
