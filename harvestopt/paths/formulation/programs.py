"""A ConcreteModel becomes a program: whole, or by repeating the model of one year."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.core import Constraint, Expression, Param, Var

from harvestopt.model.records import OWN_BLOCK, Problem, Rule
from harvestopt.model.switches import switches
from harvestopt.numerics.solvers.program import Stage, WholeProgram
from harvestopt.numerics.solvers.stages import Keys, StagedProgram
from harvestopt.paths.formulation.concrete import Frame, OwnBlock, formulate

_PER_COMPONENT = 2**44
"""The gap between the keys of two components, which leaves room for every entry and date."""
_PER_SERIES = 2**24
"""The gap between the keys of two series of one component."""


def reported(problem: Problem) -> list[str]:
    """The names that a program reports for each year.

    The year's gain follows them. After the last year come the last date's stocks, and their value.
    """
    return [*problem.spec.stocks, *problem.spec.controls, *problem.spec.quantities]


def _entries(own: OwnBlock, names: Any, dates: Any) -> list[Any]:
    """The entries of the model's components with these `names`, date by date."""
    components = list(map(own.parent_block().component, names))
    return [component[t] for t in dates for component in components]


def _yearly_outputs(own: OwnBlock, year: int) -> list[Any]:
    return [*_entries(own, reported(own.frame.problem), [year]), own.gain[year]]


def _last_outputs(own: OwnBlock) -> list[Any]:
    return [*_entries(own, own.stock, [own.date.last()]), 0.0 if own.frame.cyclic else own.end_value]


def _variables(own: OwnBlock, dates: Any) -> list[Any]:
    """The stocks of some `dates`, and then every year's controls and wide sums."""
    controls = _entries(own, own.frame.problem.choices, range(own.frame.years))
    return [*_entries(own, own.stock, dates), *controls, *(each for total, _ in own.sums for each in total.values())]


def whole_program(model: Any) -> WholeProgram:
    """The program of a `model` that `formulate` gave, whatever has been edited since."""
    own = model.component(OWN_BLOCK)
    frame = own.frame
    return WholeProgram(
        model,
        variables=[variable for variable in _variables(own, own.date) if not variable.fixed],
        parameters=[] if frame.cyclic else own.discount_factor.values(),
        outputs=[*(output for t in model.year for output in _yearly_outputs(own, t)), *_last_outputs(own)],
        fixed_points=own.fixed_points(),
        switches=switches(frame.problem) | frame.switches,
    )


class OneYear:
    """The stages of a path of one year in which every rule holds. Repeated, they make a path of any length.

    Parameters
    ----------
    frame : Frame
        Any of those paths. Its regime must take nothing as given.
    """

    def __init__(self, frame: Frame) -> None:
        problem = frame.problem
        rules = tuple(rule if rule.years == "end" else replace(rule, years=(0, None)) for rule in problem.rules)
        if frame.final is not None:
            frame = replace(frame, final=1)
        self.model = model = formulate(replace(frame, problem=replace(problem, rules=rules), years=1))
        own = model.component(OWN_BLOCK)
        factors = list(own.discount_factor.values())
        switching = switches(problem) | frame.switches
        unstaged = {id(each): each for each in model.component_data_objects(Constraint, active=True)}

        def stage(
            objective: Any, constraints: Any, outputs: Sequence[Any] = (), variables: Sequence[Any] = ()
        ) -> Stage:
            taken = [unstaged.pop(id(each)) for each in constraints]
            return Stage(objective, taken, outputs, variables, factors, switching)

        by_span: dict[Any, list[Rule]] = defaultdict(list)
        for rule in problem.rules:
            if rule.years != (0, None) and model.component(rule.name) is not None:
                by_span[rule.years].append(rule)
        self._rules = {
            stage(0, [entry for rule in alike for entry in model.component(rule.name).values()]): alike[0]
            for alike in by_span.values()
        }
        """A stage for each span of years in which some rules hold, with one of those rules."""
        self._start = stage(0, own.initial.values(), variables=_entries(own, own.stock, [0]))
        self._end = stage(factors[1] * own.end_value, getattr(own, "rest", {}).values(), _last_outputs(own))
        gain = factors[0] * own.gain[0]
        self._year = stage(gain, list(unstaged.values()), _yearly_outputs(own, 0), _variables(own, [1]))
        self._keys = _keys(own)

    def program(self, frame: Frame) -> StagedProgram:
        """The program of a `frame`, which may differ from the first in its horizon and its numbers."""
        years = np.arange(frame.years)
        stages = {self._start: years[:1], self._year: years, self._end: years[-1:]}
        for stage, rule in self._rules.items():
            if rule.years == "end":
                stages[stage] = np.array([frame.final]) - 1
            elif holding := list(filter(rule.holds_in, range(frame.years))):
                stages[stage] = years[holding]
        return StagedProgram(self.model, stages, self._keys)


def _keys(own: OwnBlock) -> Keys:
    """The keys that number a repeated year's variables and constraints just as `whole_program` does."""
    model = own.parent_block()
    keys = {}
    for number, component in enumerate(model.component_objects((Var, Constraint, Param, Expression)), 2):
        is_dated = own.is_dated(component)
        for i, entry in enumerate(component.values()):
            if component is own.limit:
                keys[id(entry)] = (number * _PER_COMPONENT + i * _PER_SERIES, 1)
            else:
                keys[id(entry)] = (number * _PER_COMPONENT + i, int(is_dated))
    # The stocks come first, date by date, and then the controls.
    for number, (names, dates) in enumerate([(own.stock, own.date), (own.frame.problem.choices, model.year)]):
        for i, entry in enumerate(_entries(own, names, dates)):
            keys[id(entry)] = (number * _PER_COMPONENT + i, len(names))
    return keys
