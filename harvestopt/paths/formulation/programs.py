"""A ConcreteModel becomes a program: whole, or by repeating the model of one year."""

from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.core import Constraint

from harvestopt.model.records import OWN_BLOCK, Problem, Rule
from harvestopt.model.switches import switches
from harvestopt.numerics.compiled import Indices
from harvestopt.numerics.solvers.program import Program
from harvestopt.numerics.solvers.stages import Dated, Stage, StagedProgram
from harvestopt.paths.formulation.concrete import Frame, fixed_points, formulate


def reported(problem: Problem) -> list[str]:
    """What a program reports for each year, before that year's gain. The last date's stocks and value follow."""
    return [*problem.spec.stocks, *problem.spec.controls, *problem.spec.quantities]


def _yearly_outputs(model: Any, frame: Frame, year: int) -> list[Any]:
    return [*(model.component(name)[year] for name in reported(frame.problem)), model.component(OWN_BLOCK).gain[year]]


def _last_outputs(model: Any, frame: Frame) -> list[Any]:
    own = model.component(OWN_BLOCK)
    stocks = [model.component(name)[own.date.last()] for name in frame.problem.spec.stocks]
    return [*stocks, 0.0 if frame.cyclic else own.end_value]


def whole_program(model: Any) -> Program:
    """That of a `model` that `formulate` gave, whatever has been edited since."""
    own = model.component(OWN_BLOCK)
    frame, problem = own.frame, own.frame.problem
    stocks = [model.component(name)[t] for t in own.date for name in problem.spec.stocks]
    controls = [model.component(name)[t] for t in model.year for name in problem.choices]
    yearly = [output for t in model.year for output in _yearly_outputs(model, frame, t)]
    return Program(
        model,
        variables=[
            variable for variable in [*stocks, *controls, *(total for total, _ in own.sums)] if not variable.fixed
        ],
        parameters=[] if frame.cyclic else list(own.discount_factor.values()),
        outputs=[*yearly, *_last_outputs(model, frame)],
        fixed_points=fixed_points(model),
        switches=switches(problem) | frame.switches,
    )


class OneYear:
    """The ConcreteModel of a path of one year in which every rule holds. Repeated, it is a path of any length.

    Parameters
    ----------
    frame : Frame
        Any of those paths. Its regime takes nothing as given.
    """

    def __init__(self, frame: Frame) -> None:
        problem = frame.problem
        rules = tuple(rule if rule.years == "end" else replace(rule, years=(0, None)) for rule in problem.rules)
        frame = replace(frame, problem=replace(problem, rules=rules), years=1, final=None if frame.final is None else 1)
        self.model = model = formulate(frame)
        self.own = own = model.component(OWN_BLOCK)
        first, last = ([model.component(name)[date] for name in problem.spec.stocks] for date in (0, 1))
        controls, sums = [model.component(name)[0] for name in problem.choices], [total for total, _ in own.sums]
        constraints = list(model.component_data_objects(Constraint, active=True))
        groups = [first, controls, *([each] for each in [*sums, *constraints])]
        self._ranks = {
            self._dated(each).series: (i, j) for i, group in enumerate(groups) for j, each in enumerate(group)
        }

        def stage(objective: Any, variables: list[Any], constraints: list[Any], outputs: list[Any]) -> Stage:
            factors = list(own.discount_factor.values())
            return Stage(objective, variables, constraints, outputs, factors, switches(problem) | frame.switches)

        spans: dict[Any, list[Rule]] = defaultdict(list)
        for rule in problem.rules:
            if rule.years != (0, None) and model.component(rule.name) is not None:
                spans[rule.years].append(rule)
        self._rules = [
            (alike[0], stage(0, [], [entry for rule in alike for entry in model.component(rule.name).values()], []))
            for alike in spans.values()
        ]
        """A stage for each span of years in which some rules hold, with one of those rules."""
        self._start = stage(0, first, list(own.initial.values()), [])
        self._end = stage(own.discount_factor[1] * own.end_value, [], [], _last_outputs(model, frame))
        apart = {id(each) for other in (self._start, *dict(self._rules).values()) for each in other.members["g"]}
        yearly = [each for each in constraints if id(each) not in apart]
        gain = own.discount_factor[0] * own.gain[0]
        self._year = stage(gain, [*last, *controls, *sums], yearly, _yearly_outputs(model, frame, 0))

    def program(self, frame: Frame) -> StagedProgram:
        """That of a `frame`, which differs from this year's in its horizon and its numbers alone."""
        years = np.arange(frame.years)
        rules = [(stage, shifts) for rule, stage in self._rules if len(shifts := _shifts(frame, rule))]
        stages = [(self._start, years[:1]), (self._year, years), (self._end, years[-1:]), *rules]
        return StagedProgram(self.model, stages, self._dated, self._rank)

    def _dated(self, entry: Any) -> Dated:
        component, index = entry.parent_component(), entry.index()
        if component is self.own.limit:
            return Dated((id(component), index[0]), index[1])
        if component.index_set() is self.model.year or component.index_set() is self.own.date:
            return Dated(id(component), index)
        return Dated(id(entry), None)

    def _rank(self, entry: Any) -> tuple[int, int]:
        return self._ranks.get(self._dated(entry).series, (0, 0))


def _shifts(frame: Frame, rule: Rule) -> Indices:
    """How far a `rule` of the first year is moved, to each year in which it holds."""
    if rule.years == "end":
        return np.array([(frame.final or 0) - 1])
    return np.flatnonzero([rule.holds_in(year) for year in range(frame.years)])
