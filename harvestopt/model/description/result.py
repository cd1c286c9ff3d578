"""What a model says: as data, in words, and as a parameter table. Nothing is solved."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from copy import deepcopy
from typing import Any

from harvestopt.io.output.blocks import Block, Equations, Glossary, Heading, Paragraph
from harvestopt.io.output.notation import described, exact
from harvestopt.io.output.result import Result
from harvestopt.io.output.spreadsheet import Cell
from harvestopt.model import shocks
from harvestopt.model.expressions import rule_text, text
from harvestopt.model.players import described_players, open_loop, refuse_game
from harvestopt.model.records import Bounds, Declared, Problem, Spec

_LEGEND = (
    "A prime, or t + 1, marks next year, and ρ = 1/(1 + δ). Each ∂L/∂h is at most 0 where h is at its lower bound, "
    "0 inside, and at least 0 at its upper bound. A stock's equation holds off its own bounds. "
    "An inequality's price is at least 0, and is 0 where the rule is slack."
)
_GROUPS = {"papers": "From papers", "examples": "Examples", "gallery": "The gallery of classics"}
Record = Mapping[str, Any]


class Description(Result):
    """A model's parameters, equations, rules and regimes. As CSV, it is the parameter table alone."""

    def __init__(self, problems: Sequence[Problem]) -> None:
        self._model = describe(problems)

    def _blocks(self) -> Iterable[Block]:
        return description_blocks(self._model)

    def _rows(self) -> Iterable[Iterable[Cell]]:
        yield ["name", "value", "unit", "doc", "source", "min", "max"]
        for name, p in self._model["parameters"].items():
            value = _value(p) if isinstance(p["value"], list) else p["value"]
            yield [name, p["formula"] or value, p["unit"], p["doc"], p["source"], *p["bounds"]]

    def _document(self) -> dict[str, Any]:
        return self._model


class OptimalityConditions(Result):
    """A model's equations, with its Lagrangian and first-order conditions. Its JSON document lists the equations."""

    def __init__(self, problems: Sequence[Problem]) -> None:
        for problem in problems:
            if problem.regime.is_feedback_game:
                refuse_game(
                    problem, "A Lagrangian", "Its players each have a Bellman equation. Take the open-loop game."
                )
        self._problems = [open_loop(problem) if problem.regime.players else problem for problem in problems]

    def _blocks(self) -> Iterator[Block]:
        from harvestopt.model.description.mathematics import equation_latex, equation_text, sections

        for problem in self._problems:
            given = f", with {', '.join(problem.regime.given)} taken as given" if problem.regime.given else ""
            yield Heading(f"{problem.spec.name}, regime {problem.regime.name}{given}")
            for title, equations in sections(problem).items():
                yield Equations(
                    title, [(equation_text(each), equation_latex(each, "&", problem)) for each in equations]
                )
        yield Paragraph(_LEGEND)
        if any(problem.spec.shocks for problem in self._problems):
            yield Paragraph("Under the shocks, the conditions hold in expectation over the year's draws.")

    def _rows(self) -> Iterable[Iterable[Cell]]:
        return [("regime", "section", "text", "latex"), *(row.values() for row in self._document())]

    def _document(self) -> list[dict[str, str]]:
        from harvestopt.model.description.mathematics import equation_latex, equation_text, sections

        return [
            {
                "regime": problem.regime.name,
                "section": title,
                "text": equation_text(e),
                "latex": equation_latex(e, "", problem),
            }
            for problem in self._problems
            for title, equations in sections(problem).items()
            for e in equations
        ]


class ModelList(Result):
    """Models, each with its first paragraph and its regimes. Its JSON document is a list."""

    def __init__(self, specs: Sequence[tuple[str, Spec]]) -> None:
        """Each of the `specs` comes after its group."""
        self._models: list[dict[str, Any]] = [
            {
                "model": s.name,
                "doc": " ".join(s.doc.split("\n\n")[0].split()),
                "regimes": list(s.regimes),
                "group": group,
            }
            for group, s in specs
        ]

    def _blocks(self) -> Iterator[Block]:
        for group, title in _GROUPS.items():
            own = [each for each in self._models if each["group"] == group]
            yield Glossary(title, [(m["model"], f"{m['doc']} Regimes: {', '.join(m['regimes'])}.") for m in own])

    def _rows(self) -> Iterable[Iterable[Cell]]:
        rows = ((m["model"], m["doc"], " ".join(m["regimes"]), m["group"]) for m in self._models)
        return [("model", "doc", "regimes", "group"), *rows]

    def _document(self) -> list[dict[str, Any]]:
        return deepcopy(self._models)


def describe(problems: Sequence[Problem]) -> dict[str, Any]:
    """JSON data for some regimes of one model."""
    first, spec = problems[0], problems[0].spec
    parameters = {
        name: about(
            parameter,
            value=list(first.values[name]) if len(first.values[name]) > 1 else first.values[name][0],
            formula=None if isinstance(parameter.value, int | float | tuple) else text(parameter.value),
            bounds=list(parameter.bounds),
            source=parameter.source,
        )
        for name, parameter in spec.parameters.items()
    }
    stocks = {
        name: about(
            stock,
            initial=first.initial[name],
            bounds=_texts(stock.bounds),
            shadow_price=stock.price,
            next=text(stock.next),
        )
        for name, stock in spec.stocks.items()
    }
    regimes = {
        problem.regime.name: about(
            problem.regime,
            maximize=text(problem.regime.maximize),
            rules=[rule.name for rule in problem.rules],
            fix={name: text(policy) for name, policy in problem.regime.fix.items()},
            given=list(problem.regime.given),
            salvage=None if problem.regime.salvage is None else text(problem.regime.salvage),
            compare=problem.regime.compare,
            **(described_players(problem) if problem.regime.players else {}),
        )
        for problem in problems
    }
    description = {
        "model": spec.name,
        "doc": spec.doc,
        "discount_rate": first.delta,
        "parameters": parameters,
        "stocks": stocks,
        "controls": {n: about(c, bounds=_texts(c.bounds)) for n, c in spec.controls.items()},
        "quantities": {n: about(q, equation=text(q.symbol.expr)) for n, q in spec.quantities.items()},
        "rules": {
            n: about(r, relation=rule_text(r), years=r.years, shadow_price=r.price) for n, r in spec.rules.items()
        },
        "regimes": regimes,
        "shocks": shocks.described(spec),
    }
    return description | spec.kind.description(spec)


def description_blocks(model: Record) -> Iterator[Block]:
    """The data from `describe`, in words."""
    sources = list(dict.fromkeys(p["source"] for p in model["parameters"].values() if p["source"]))
    sections: dict[str, Callable[[Record], list[str]]] = {
        "parameters": lambda parameter: _parameter(parameter, sources),
        "stocks": _stock,
        "controls": _control,
        "quantities": _quantity,
        "rules": rule_lines,
        "regimes": _regime,
    }
    yield Heading(model["model"])
    yield from (Paragraph(words.strip()) for words in model["doc"].split("\n\n"))
    yield Paragraph(f"Discount rate: {exact(model['discount_rate'])}")
    for key, lines_of in sections.items():
        items = []
        for name, record in model[key].items():
            lines = [_meaning(record), *record["lines"]] if "lines" in record else lines_of(record)
            lines = [line for line in lines if line]
            items += [("" if index else name, line) for index, line in enumerate(lines)]
        yield Glossary(key.capitalize(), items)
        if key == "parameters":
            yield Glossary("Sources", [(str(n), source) for n, source in enumerate(sources, 1)])
            yield Glossary("Shocks", [shocks.in_words(shock) for shock in model["shocks"]])


def about(record: Declared, **more: Any) -> dict[str, Any]:
    """A declaration's entry in `describe`."""
    return {**more, "unit": record.unit, "label": record.label, "doc": record.doc}


def _texts(bounds: Bounds) -> list[str | None]:
    return [None if bound is None else text(bound) for bound in bounds]


def _meaning(record: Record) -> str:
    return described(record["doc"] or record["label"], record["unit"])


def _between(low: str | None, high: str | None) -> str:
    if low is None:
        return "" if high is None else f"at most {high}"
    return f"at least {low}" if high is None else f"from {low} to {high}"


def _joined(*phrases: str) -> str:
    return "; ".join(phrase for phrase in phrases if phrase)


def _value(parameter: Record) -> str:
    value = parameter["value"]
    return ", ".join(map(exact, value)) if isinstance(value, list) else exact(value)


def _parameter(p: Record, sources: list[str]) -> list[str]:
    value = f"{_value(p)} {p['unit']}".strip() + (" by year" if isinstance(p["value"], list) else "")
    formula = f"{p['formula']} = " if p["formula"] else ""
    valid = _between(*(None if bound is None else exact(bound) for bound in p["bounds"]))
    aside = _joined(valid, f"source {sources.index(p['source']) + 1}" if p["source"] else "")
    return [_joined(formula + value, p["doc"] or p["label"]) + (f" ({aside})" if aside else "")]


def _stock(stock: Record) -> list[str]:
    start, price = f"starts at {stock['initial']:,.8g}", f"shadow price {stock['shadow_price']}"
    return [_meaning(stock), _joined(start, _between(*stock["bounds"]), price), f"next year: {stock['next']}"]


def _control(control: Record) -> list[str]:
    return [_joined(_meaning(control), _between(*control["bounds"]) or "no bounds")]


def _quantity(quantity: Record) -> list[str]:
    return [_meaning(quantity), f"= {quantity['equation']}"]


def rule_lines(rule: Record) -> list[str]:
    """A rule's meaning, its relation, and its years with its price."""
    return [_meaning(rule), rule["relation"], f"{rule_years(rule['years'])}; shadow price {rule['shadow_price']}"]


def rule_years(years: Any) -> str:
    """When a rule holds, in words."""
    if years == "end":
        return "on the final stocks"
    if years[1] is None:
        return f"from year {years[0]}" if years[0] else "every year"
    return "in years {} to {}".format(*years)


def _regime(regime: Record) -> list[str]:
    return [
        _meaning(regime),
        f"a game with {regime['strategies']} strategies" if "players" in regime else f"maximize {regime['maximize']}",
        *(
            f"{n} chooses {', '.join(p['controls'])} to maximize {p['maximize']}"
            + f", under {', '.join(p['rules'])}" * bool(p["rules"])
            for n, p in regime.get("players", {}).items()
        ),
        f"rules: {', '.join(regime['rules']) or 'none'}",
        *(f"fix {name} = {policy}" for name, policy in regime["fix"].items()),
        f"takes as given: {', '.join(regime['given'])}" if regime["given"] else "",
        f"salvage: {regime['salvage']}" if regime["salvage"] else "",
        "" if regime["compare"] else "left out of compare unless asked for",
    ]
