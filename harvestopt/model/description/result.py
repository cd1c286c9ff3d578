"""What a model says: as data, in words, and as a parameter table. Nothing is solved."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from copy import deepcopy
from itertools import chain, repeat
from typing import Any

from harvestopt.io.output.blocks import Block, Equations, Glossary, Heading, Paragraph
from harvestopt.io.output.notation import described, exact, exact_by_year
from harvestopt.io.output.result import Result
from harvestopt.io.output.spreadsheet import Cell
from harvestopt.model import discrete, shocks
from harvestopt.model.expressions import rule_text, text
from harvestopt.model.open_loop import open_loop
from harvestopt.model.players import described_players, refuse_game
from harvestopt.model.records import Declared, Expr, Parameter, Problem, Spec

_LEGEND = (
    "A prime, or t + 1, marks next year, and ρ = 1/(1 + δ). Each ∂L/∂h is at most 0 where h is at its lower bound, "
    "0 inside, and at least 0 at its upper bound. A stock's equation holds off its own bounds. "
    "An inequality's price is at least 0, and is 0 where the rule is slack."
)
_IN_TIME = (
    "The Hamiltonian and the prices are in current value. The Hamiltonian's derivative by a control is at most 0 "
    "where that is at its lower bound, 0 inside, and at least 0 at its upper bound. A costate equation holds off the "
    "stock's own bounds. An inequality's price is at least 0, and is 0 where the rule is slack."
)
_GROUPS = {
    "papers": "From papers",
    "examples": "Examples",
    "gallery": "The gallery of classics",
    "ready": "Ready for your own records, with fit and advise",
}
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
        self._problems = []
        for problem in problems:
            discrete.refuse_discrete(problem, "A Lagrangian", "Use explain, which splits each price into its parts.")
            if problem.regime.is_feedback_game:
                refuse_game(
                    problem, "A Lagrangian", "Its players each have a Bellman equation. Take the open-loop game."
                )
            if problem.regime.players:
                problem = open_loop(problem)
            self._problems.append(problem)

    def _blocks(self) -> Iterator[Block]:
        from harvestopt.model.description.mathematics import equation_latex, equation_text, sections

        for problem in self._problems:
            title = problem.title
            if problem.regime.given:
                title += f", with {', '.join(problem.regime.given)} taken as given"
            yield Heading(title)
            for title, equations in sections(problem).items():
                yield Equations(
                    title, [(equation_text(each), equation_latex(each, "&", problem)) for each in equations]
                )
        yield Paragraph(_IN_TIME if self._problems[0].spec.is_continuous else _LEGEND)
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
        """`specs` has pairs of a group's name and a model."""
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
            yield Glossary(
                title, [(m["model"], f"{m['doc']} Regimes: {', '.join(m['regimes']) or 'none'}.") for m in own]
            )

    def _rows(self) -> Iterable[Iterable[Cell]]:
        rows = ((m["model"], m["doc"], " ".join(m["regimes"]), m["group"]) for m in self._models)
        return [("model", "doc", "regimes", "group"), *rows]

    def _document(self) -> list[dict[str, Any]]:
        return deepcopy(self._models)


def describe(problems: Sequence[Problem]) -> dict[str, Any]:
    """JSON data for some regimes of one model."""
    first = problems[0]
    spec = first.spec
    parameters = {name: _parameter_data(parameter, first.values[name]) for name, parameter in spec.parameters.items()}
    stocks = {
        name: about(
            stock,
            initial=first.initial[name],
            bounds=list(map(_text_or_none, stock.bounds)),
            shadow_price=stock.price,
            **{"change" if spec.is_continuous else "next": text(stock.next)},
        )
        for name, stock in spec.stocks.items()
    }
    description: dict[str, Any] = {
        "model": spec.name,
        "doc": spec.doc,
        "discount_rate": first.stated_rate,
        "parameters": parameters,
        "stocks": stocks,
        "controls": {n: about(c, bounds=list(map(_text_or_none, c.bounds))) for n, c in spec.controls.items()},
        "quantities": {n: about(q, equation=text(q.symbol.expr)) for n, q in spec.quantities.items()},
        "rules": {
            n: about(r, relation=rule_text(r), years=r.years, shadow_price=r.price) for n, r in spec.rules.items()
        },
        "regimes": {problem.regime.name: _regime_data(problem) for problem in problems if spec.regimes},
        "shocks": shocks.described(spec),
        "measures": {
            n: about(m, equation=text(m.expr), error=m.error, factor=m.factor, ratio=list(m.ratio))
            for n, m in spec.measures.items()
        },
        "tallies": {n: about(tally) for n, tally in spec.tallies.items()},
        "defaults": spec.defaults,
    }
    for name, control in spec.controls.items():
        if control.options:
            description["controls"][name]["options"] = list(control.options)
    internal = discrete.hidden_names(spec) | spec.draws.keys() | spec.states.keys() | {spec.time}
    for key in ("parameters", "stocks", "quantities"):
        description[key] = {name: each for name, each in description[key].items() if name not in internal}
    return description | discrete.described(spec) | spec.kind.description(spec)


def _parameter_data(parameter: Parameter, values: tuple[float, ...]) -> dict[str, Any]:
    formula = None
    if parameter.is_formula:
        formula = text(parameter.value)
    value = list(values) if len(values) > 1 else values[0]
    return about(parameter, value=value, formula=formula, bounds=list(parameter.bounds), source=parameter.source)


def _regime_data(problem: Problem) -> dict[str, Any]:
    regime = problem.regime
    return about(
        regime,
        maximize=text(regime.maximize),
        rules=[rule.name for rule in problem.rules],
        fix={name: text(policy) for name, policy in regime.fix.items()},
        given=list(regime.given),
        salvage=_text_or_none(regime.salvage),
        compare=regime.compare,
        **(described_players(problem) if regime.players else {}),
    )


def description_blocks(model: Record) -> Iterator[Block]:
    """The data from `describe`, in words."""
    sources = list(dict.fromkeys(p["source"] for p in model["parameters"].values() if p["source"]))
    sections: dict[str, Callable[[Record], list[str]]] = {
        "parameters": lambda parameter: _parameter(parameter, sources),
        "stocks": _stock,
        "states": _state,
        "events": lambda event: [_meaning(event), f"chance: {event['chance']}"],
        "controls": _control,
        "quantities": _quantity,
        "rules": rule_lines,
        "regimes": _regime,
        "measures": _quantity,
    }
    yield Heading(model["model"])
    yield from (Paragraph(words.strip()) for words in model["doc"].split("\n\n"))
    yield Paragraph(f"Discount rate: {exact_by_year(model['discount_rate'])}")
    for key, lines_of in sections.items():
        items: list[tuple[str, str]] = []
        for name, record in model.get(key, {}).items():
            # A kind of model may word a record itself.
            if "lines" in record:
                lines = [_meaning(record), *record["lines"]]
            else:
                lines = lines_of(record)
            # Only the first line has the name beside it.
            items += zip(chain([name], repeat("")), filter(None, lines), strict=False)
        yield Glossary(key.capitalize(), items)
        if key == "parameters":
            yield Glossary("Sources", [(str(n), source) for n, source in enumerate(sources, 1)])
            yield Glossary("Shocks", [shocks.in_words(shock) for shock in model["shocks"]])
    yield Glossary("Priors, unless a mapping gives others", list(_priors(model["defaults"])))


def _priors(defaults: Record) -> Iterator[tuple[str, str]]:
    """Each prior among the `defaults` of a model's mappings, with its source."""
    for key, label in {"parameters": "{}", "first_year": "first {}", "process": "process.{}"}.items():
        for name, prior in defaults.get(key, {}).items():
            if not isinstance(prior, Mapping):
                yield label.format(name), str(prior)
                continue
            centre = prior.get("value", prior.get("is", "its value"))
            scale = " times the largest kill" if prior.get("per_kill") else ""
            words = f"{centre}{scale}, error {prior.get('error', 'none')}"
            yield label.format(name), joined(words, prior.get("source", ""))


def about(record: Declared, **more: Any) -> dict[str, Any]:
    """A declaration's entry in `describe`."""
    return {**more, "unit": record.unit, "label": record.label, "doc": record.doc}


def _text_or_none(expr: Expr | None) -> str | None:
    return None if expr is None else text(expr)


def _meaning(record: Record) -> str:
    return described(record["doc"] or record["label"], record["unit"])


def _between(low: str | None, high: str | None) -> str:
    """Bounds in words. Empty if there are none."""
    if low and high:
        return f"from {low} to {high}"
    if low:
        return f"at least {low}"
    return f"at most {high}" if high else ""


def joined(*phrases: str) -> str:
    """Those of some `phrases` that are not empty, with semicolons between."""
    return "; ".join(filter(None, phrases))


def _value(parameter: Record) -> str:
    value = parameter["value"]
    if isinstance(value, list):
        return ", ".join(map(exact, value))
    return exact(value)


def _parameter(parameter: Record, sources: list[str]) -> list[str]:
    value = f"{_value(parameter)} {parameter['unit']}".strip()
    if isinstance(parameter["value"], list):
        value += " by year"
    if parameter["formula"]:
        value = f"{parameter['formula']} = {value}"
    aside = _between(*(None if bound is None else exact(bound) for bound in parameter["bounds"]))
    if parameter["source"]:
        aside = joined(aside, f"source {sources.index(parameter['source']) + 1}")
    line = joined(value, parameter["doc"] or parameter["label"])
    if aside:
        line += f" ({aside})"
    return [line]


def _stock(stock: Record) -> list[str]:
    start = f"starts at {stock['initial']:,.8g}"
    price = f"shadow price {stock['shadow_price']}"
    equation = f"rate of change: {stock['change']}" if "change" in stock else f"next year: {stock['next']}"
    return [_meaning(stock), joined(start, _between(*stock["bounds"]), price), equation]


def _state(state: Record) -> list[str]:
    lines = [_meaning(state), f"starts as {state['initial']}"]
    for level, row in zip(state["levels"], state["transition"], strict=True):
        moves = (f"to {to}: {chance}" for to, chance in zip(state["levels"], row, strict=True) if chance)
        lines.append(f"from {level} {'; '.join(moves)}")
    return lines


def _control(control: Record) -> list[str]:
    if control.get("options"):
        return [joined(_meaning(control), f"one of {', '.join(map(exact, control['options']))}")]
    return [joined(_meaning(control), _between(*control["bounds"]) or "no bounds")]


def _quantity(quantity: Record) -> list[str]:
    return [_meaning(quantity), f"= {quantity['equation']}"]


def rule_lines(rule: Record) -> list[str]:
    """A rule's meaning, its relation, and its years with its price."""
    return [_meaning(rule), rule["relation"], f"{rule_years(rule['years'])}; shadow price {rule['shadow_price']}"]


def rule_years(years: Any) -> str:
    """When a rule holds, in words."""
    if years == "end":
        return "on the final stocks"
    first, last = years
    if last is not None:
        return f"in years {first} to {last}"
    if first:
        return f"from year {first}"
    return "every year"


def _regime(regime: Record) -> list[str]:
    lines = [_meaning(regime)]
    if "players" in regime:
        lines.append(f"a game with {regime['strategies']} strategies")
        for name, player in regime["players"].items():
            lines.append(f"{name} chooses {', '.join(player['controls'])} to maximize {player['maximize']}")
            if player["rules"]:
                lines[-1] += f", under {', '.join(player['rules'])}"
    else:
        lines.append(f"maximize {regime['maximize']}")
    lines.append(f"rules: {', '.join(regime['rules']) or 'none'}")
    lines += [f"fix {name} = {policy}" for name, policy in regime["fix"].items()]
    if regime["given"]:
        lines.append(f"takes as given: {', '.join(regime['given'])}")
    if regime["salvage"]:
        lines.append(f"salvage: {regime['salvage']}")
    if not regime["compare"]:
        lines.append("left out of compare unless asked for")
    return lines
