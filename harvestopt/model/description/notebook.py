"""A model as a notebook shows it: its equations and symbols in Markdown, or its equations alone in LaTeX."""

import re
from collections.abc import Iterable

import sympy as sp
from sympy.core.parameters import distribute

from harvestopt.io.output.latex import symbol_latex
from harvestopt.model.conditions.algebra import formula
from harvestopt.model.description.mathematics import Equation, equation_latex
from harvestopt.model.description.result import rule_years
from harvestopt.model.expressions import text
from harvestopt.model.records import Declared, Expr, Regime, Rule, Spec


def model_markdown(spec: Spec) -> str:
    """A model's equations and a table of its symbols. The model may be half written."""
    parts = [f"**{_plain(spec.name)}**", _plain(spec.doc.split("\n\n")[0])]
    for title, lines in _stated(spec):
        parts.append(title)
        if lines:
            parts.append(f"$$\n{_aligned(lines)}\n$$")
    states = spec.kind.states(spec)
    rows: list[tuple[Declared, str]] = [
        (r, "stock" if r.name in states else "control") for r in spec.variables.values()
    ]
    rows += [(p, _value(p.value)) for p in spec.parameters.values()]
    table = [
        f"| ${symbol_latex(r.name)}$ | {_plain(what)} | {_plain(r.unit)} | {_plain(r.label or r.doc)} |"
        for r, what in rows
    ]
    if table:
        parts.append("\n".join(["| Symbol | Role or value | Unit | Meaning |", "|---|---|---|---|", *table]))
    return "\n\n".join(filter(None, parts))


def model_latex(spec: Spec) -> str | None:
    """The equations alone, for a notebook that is exported through LaTeX."""
    return "\n".join(f"$${_aligned(lines)}$$" for _, lines in _stated(spec) if lines) or None


@distribute(False)
def _stated(spec: Spec) -> list[tuple[str, list[str]]]:
    """What the model file states: headings in Markdown, each with its lines of LaTeX."""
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
    if regime.rules is not None:
        facts.append(f"rules: {', '.join(regime.rules) or 'none'}")
    if regime.given:
        facts.append(f"takes as given: {', '.join(regime.given)}")
    title = f"Regime **{_plain(regime.name)}**: {_plain('; '.join(filter(None, facts)))}".removesuffix(": ")
    if regime.players:
        return title, [_line(f"g_{player.name}", player.maximize) for player in regime.players]
    maximize = spec.kind.gain(regime)
    if maximize is None:
        return title, []
    lines = [_line("g", maximize).replace("g &=", r"\text{maximize} &\;", 1)]
    lines += [_line(name, policy) for name, policy in regime.fix.items()]
    if regime.salvage is not None:
        lines.append(_line("salvage", regime.salvage))
    return title, lines


def _line(left: str, right: Expr) -> str:
    return equation_latex(Equation(sp.Symbol(left), "=", formula(right)))


def _aligned(lines: Iterable[str]) -> str:
    return "\\begin{aligned}\n" + " \\\\\n".join(map(_with_tall_brackets, lines)) + "\n\\end{aligned}"


def _with_tall_brackets(equation: str) -> str:
    """Let brackets grow with what they hold. They cannot in an equation that is broken over lines."""
    if "\n" in equation:
        return equation
    return equation.replace("(", r"\left(").replace(")", r"\right)")


def _value(value: Expr) -> str:
    if isinstance(value, tuple):
        return ", ".join(map(text, value)) + " by year"
    return text(value)


def _plain(words: str) -> str:
    """A user's text, with nothing in it that Markdown or MathJax would obey."""

    def entity(found: re.Match[str]) -> str:
        # Markdown ignores an entity. MathJax ignores a delimiter only if it is in an element of its own.
        code = f"&#{ord(found[0])};"
        if found[0] in "$\\":
            return f"<span>{code}</span>"
        return code

    return re.sub(r"[$\\`*_\[\]<>&|#~!]|^[-+=]|(?<=\d)[.)](?= )", entity, " ".join(words.split()))
