"""Find the log, root, power or division that cannot be evaluated, and the equation that holds it."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import islice

import numpy as np

from harvestopt.dynamics.simulator import NO_CHOICE, simulate
from harvestopt.dynamics.trajectory import Trajectory
from harvestopt.model.expressions import evaluate, kind_of, leaves, text
from harvestopt.model.problem import in_order
from harvestopt.model.records import Expr, Problem, Rule
from harvestopt.model.switches import switches
from harvestopt.numerics.solvers.request import Attempt
from harvestopt.paths.optimization.local_solve import solve_locally
from harvestopt.paths.optimization.starts import path_starts, steady_starts
from harvestopt.paths.optimization.study import Study
from harvestopt.wording import amount, listed, paragraph

Values = Mapping[str, float]
_LONGEST = 200
_NEAR = 1e-6
"""An argument is at the edge of its domain when it has fallen to this share of its terms."""
_REMEDY = "Change the equation or its numbers, or add a bound or a rule that keeps it defined."


@dataclass(frozen=True, eq=False)
class Part:
    """An operation that is not defined for every argument."""

    node: Expr
    equation: str
    place: str
    rule: Rule | None = None
    final: bool = False
    """Whether it is evaluated on the final stocks."""

    @property
    def argument(self) -> Expr:
        return self.node.args[kind_of(self.node.__class__) == "/"]

    @property
    def needs_sign(self) -> bool:
        return self.node.getname() in ("log", "log10", "sqrt", "pow")

    def applies(self, year: int | None, final: bool) -> bool:
        if self.final or final:
            return self.final == final
        return self.rule is None or (self.rule.lasting if year is None else self.rule.holds_in(year))


def parts(problem: Problem, *, salvage: bool) -> list[Part]:
    """The risky operations that the regime uses, each after those inside it."""
    spec, regime = problem.spec, problem.regime
    found: list[Part] = []
    seen: set[tuple[str, Rule | None, bool]] = set()

    def walk(node: Expr, equation: str, place: str, rule: Rule | None = None, final: bool = False) -> None:
        kind = kind_of(node.__class__)
        if kind == "symbol":
            name = node.local_name
            if name in spec.quantities and (name, rule, final) not in seen:
                seen.add((name, rule, final))
                walk(node.expr, f"the quantity {name}", spec.quantities[name].place, rule, final)
        elif kind != "number" and not _is_switched_off(problem, node):
            for argument in node.args:
                walk(argument, equation, place, rule, final)
            if kind in ("/", "**", "function"):
                found.append(Part(node, equation, place, rule, final))

    for name in in_order(regime.fix, "The fixed policies"):
        walk(regime.fix[name], f"the fixed policy for {name}", "")
    for name, stock in spec.stocks.items():
        walk(stock.next, f"the equation for next year's {name}", f"{name} is declared at {stock.place}")
    walk(regime.maximize, f"the gain of regime {regime.name}", regime.place)
    if salvage and regime.salvage is not None:
        walk(regime.salvage, f"the salvage value of regime {regime.name}", regime.place, None, True)
    for rule in problem.rules:
        for side in (rule.left, rule.right):
            walk(side, f"the rule {rule.name}", rule.place, rule, rule.years == "end")
    return found


def _is_switched_off(problem: Problem, node: Expr) -> bool:
    """Whether a parameter that is 0 in every year makes a product, a root or a power constant."""

    def is_zero(part: Expr) -> bool:
        kind = kind_of(part.__class__)
        if leaves(part) <= problem.values.keys():
            return all(evaluate(part, problem.parameters_in(t)) == 0 for t in range(problem.last_change + 1))
        if kind == "symbol":
            return part.local_name in problem.spec.quantities and is_zero(part.expr)
        if kind == "*":
            return any(map(is_zero, part.args))
        if kind == "**":
            return is_zero(part.args[0]) and evaluate_exponent(part.args[1]) > 0
        return (kind in ("/", "-") or part.getname() == "sqrt") and is_zero(part.args[0])

    def evaluate_exponent(part: Expr) -> float:
        return evaluate(part, problem.parameters_in(None)) if leaves(part) <= problem.values.keys() else math.nan

    if not switches(problem) or leaves(node) <= problem.values.keys():
        return False
    return is_zero(node) or (kind_of(node.__class__) == "**" and is_zero(node.args[1]))


class Domains:
    """Looks for undefined parts, in a steady state (no `years`) or on a path."""

    def __init__(self, study: Study, years: int | None, end: str) -> None:
        self.study, self.problem, self.years = study, study.problem, years
        self.parts = parts(study.problem, salvage=years is not None and end == "free")
        self.length = min(years, _LONGEST) if years and end == "free" else _LONGEST // 2

    def at_start(self, *, strict: bool = False) -> str | None:
        """A fault in the parameters or the initial stocks.

        A `strict` one is a log, root or power of a negative number. Any other may vanish, as in exp(−1/0).
        """
        problem, first = self.problem, 0 if self.years else None
        parameters = problem.parameters_in(first)
        starting = [(self._fixed({**parameters, **problem.initial}), " at the initial stocks")] if self.years else []
        for values, when in [(parameters, ""), *starting]:
            known = self._known(first, values)
            if strict:
                known = [part for part in known if part.needs_sign and evaluate(part.argument, values) < 0]
            if fault := _first_fault(known, values, when):
                return _message(fault)
        return None

    def _known(self, year: int | None, values: Values) -> list[Part]:
        return [part for part in self.parts if part.applies(year, False) and leaves(part.node) <= values.keys()]

    @np.errstate(all="ignore")
    def certain(self) -> str | None:
        """A fault that no choice can avoid: in the parameters, the initial stocks or a fixed policy's trajectory."""
        problem, year = self.problem, self.study.transition
        if fault := self.at_start():
            return fault
        for t in range(1, min(problem.last_change + 1, self.length) if self.years else 0):
            values = problem.parameters_in(t)
            if fault := _first_fault(self._known(t, values), values, f" in year {t}"):
                return _message(fault)
        if not year.k:
            trajectory = simulate(year, NO_CHOICE, year.initial, self.length)
            low, high = year.bounds()
            outside = np.flatnonzero(((trajectory.stocks < low) | (trajectory.stocks > high)).any(axis=1))
            fault = self._along(trajectory.rows(slice(outside[0] if len(outside) else None)), dated=True)
            return fault and _message(fault)
        return None

    @np.errstate(all="ignore")
    def likely(self) -> str | None:
        """A fault at the points where IPOPT stops, which are the starts if it cannot leave them."""
        study, year = self.study, self.study.transition
        if not self.parts or not year.k:
            return None
        starts: Iterator[Trajectory]
        if self.years:
            final = self.years if self.years <= self.length else None
            instance = study.path(self.length, "free", final)
            starts = islice(path_starts(year, study.sizes, self.length), 2)
        else:
            instance, starts = study.cycle(1), steady_starts(year, study.sizes, 3)
        faults = []
        for start in starts:
            outcome = solve_locally(instance, start, study.sizes, instance.p, patient=False)
            if not isinstance(outcome, Attempt):
                return None
            trajectory = instance.trajectory(np.concatenate([outcome.x, np.zeros(instance.program.m)]))
            faults.append(self._along(trajectory, dated=bool(self.years), near=True))
        fault = next(filter(None, faults), None)
        return fault and _message(fault, "That is where the search stopped, so it is the likely cause. ")

    def _fixed(self, values: dict[str, float]) -> dict[str, float]:
        """With the fixed controls that these values determine."""
        fix = self.problem.regime.fix
        for name in in_order(fix, "The fixed policies"):
            if leaves(fix[name]) <= values.keys():
                values[name] = evaluate(fix[name], values)
        return values

    def _along(self, trajectory: Trajectory, *, dated: bool, near: bool = False) -> str | None:
        problem = self.problem
        for edge in (False, True) if near else (False,):
            for t, stocks in enumerate(trajectory.stocks.tolist()):
                values = problem.parameters_in(t if dated else None) | dict(zip(problem.initial, stocks, strict=True))
                here = [part for part in self.parts if t == self.years and part.final]
                if t < len(trajectory.controls):
                    values = self._fixed(
                        values | dict(zip(problem.choices, trajectory.controls[t].tolist(), strict=True))
                    )
                    here += [part for part in self.parts if part.applies(t if self.years else None, False)]
                if fault := _first_fault(here, values, f" in year {t}" if dated else "", near=edge):
                    return fault
        return None


def _message(fault: str, doubt: str = "") -> str:
    return f"{fault}\n{paragraph(doubt + _REMEDY)}"


def _first_fault(parts: list[Part], values: Values, when: str, *, near: bool = False) -> str | None:
    for part in parts:
        if verdict := _verdict(part, values, near):
            place = f" ({part.place})" if part.place else ""
            names = sorted(leaves(part.node, through=False))
            symbols = {symbol.local_name: symbol for symbol in _symbols(part.node)}
            shown = {text(part.argument): part.argument} if leaves(part.argument) else {}
            shown |= {name: symbols[name] for name in names}
            numbers = listed([f"{name} = {amount(evaluate(expr, values))}" for name, expr in shown.items()])
            found = f"{text(part.node)} {verdict}{when}, where {numbers}."
            return f"In {part.equation}{place}:\n{paragraph(found, '  ')}"
    return None


def _symbols(node: Expr) -> Iterator[Expr]:
    kind = kind_of(node.__class__)
    if kind == "symbol":
        yield node
    elif kind != "number":
        for argument in node.args:
            yield from _symbols(argument)


def _verdict(part: Part, values: Values, near: bool) -> str | None:
    node, kind = part.node, kind_of(part.node.__class__)
    arguments = [evaluate(argument, values) for argument in node.args]
    if not all(map(math.isfinite, arguments)):
        return None
    if not math.isfinite(evaluate(node, values)):
        return "cannot be evaluated"
    name = node.getname() if kind == "function" else kind
    root = name == "sqrt" or (name == "**" and arguments[1] % 1 != 0)
    moving = any(not symbol.is_parameter_type() for symbol in _symbols(part.argument))
    argument = evaluate(part.argument, values)
    if root and moving and argument == 0 and (name == "sqrt" or arguments[1] < 2):
        return "has no finite slope or curvature"
    if near and moving and (root or name in ("/", "log", "log10")):
        names = leaves(part.argument)
        terms = sum(abs(evaluate(part.argument, {**values, x: values[x] * 1.01}) - argument) for x in names) * 100
        if abs(argument) < _NEAR * terms or abs(argument) < 1e-10:
            return "is at the edge of where it is defined"
    return None
