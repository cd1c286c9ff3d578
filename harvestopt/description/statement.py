"""A model for notebooks: its equations as mathematics, in Markdown. It may be half written."""

import re
from collections.abc import Iterable
from typing import Any

import sympy as sp
from sympy.core.parameters import distribute

from harvestopt.conditions.algebra import formula
from harvestopt.description.describe import rule_years
from harvestopt.description.mathematics import Equation, equation_latex
from harvestopt.modeling.expressions import text
from harvestopt.modeling.records import Expr, Regime, Rule, Spec
from harvestopt.output.latex import symbol_latex


def model_markdown(spec: Spec) -> str:
    parts = [f"**{_plain(spec.name)}**", _plain(spec.doc.split("\n\n")[0])]
    for title, lines in _sections(spec):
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
    return "\n".join(f"$${_aligned(lines)}$$" for _, lines in _sections(spec) if lines) or None


@distribute(False)
def _sections(spec: Spec) -> list[tuple[str, list[str]]]:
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
