"""Solve the cases of a table of published figures, each once, and compare a figure with a solution."""

import inspect
import math
import warnings
from typing import Any

from harvestopt.analysis.published.reading import CALLS, Case, PublishedFigure
from harvestopt.analysis.published.readout import Document, read_out
from harvestopt.errors import HarvestWarning, InputError, SolveError, unknown
from harvestopt.model.checks import at
from harvestopt.notices import Notice

_SHARE_OF_FIGURE = 0.006
_SHARE_OF_DIGIT = 0.6
TOLERANCE = 1e-5
"""The relative tolerance of a value that is recorded as correct."""


class Cases:
    """A public model, with the solutions that its table has called for so far."""

    def __init__(self, model: Any) -> None:
        self.model = model
        self._solved: dict[Case, Document | SolveError] = {}
        self.notices: dict[str, Notice] = {}
        """The notices of those solutions, each with its case, by their messages."""

    def check(self, figure: PublishedFigure) -> None:
        """Refuse a wrong cell in the case of a `figure`, before anything is solved."""
        case = figure.case
        if case.regime not in self.model._spec.regimes:
            raise InputError(f"{figure.place('regime')}: {unknown('regime', case.regime, self.model._spec.regimes)}")
        with at(figure.place("set")):
            self.model.with_parameters(dict(case.parameters))
        if case.without:
            with at(figure.place("without")):
                self.model.without(*case.without)
        _, *known = inspect.signature(getattr(self.model, CALLS[case.call])).parameters
        for name, _ in case.options:
            if name not in known:
                raise InputError(f"{figure.place('options')}: {unknown(f'{case.call} option', name, known)}")

    def solve(self, case: Case) -> Document:
        """The JSON document of the solution of a `case`. A failure is remembered too, and raised again."""
        if case not in self._solved:
            try:
                self._solved[case] = self._solve(case)
            except SolveError as error:
                self._solved[case] = error
        outcome = self._solved[case]
        if isinstance(outcome, SolveError):
            raise outcome
        return outcome

    def _solve(self, case: Case) -> Document:
        model = self.model.with_parameters(dict(case.parameters))
        if case.without:
            model = model.without(*case.without)
        for count, relation in enumerate(case.added_rules, start=1):
            model = model.with_rule(f"printed_plan_{count}", relation)
        # The reproduction lists the warnings itself.
        with warnings.catch_warnings(action="ignore", category=HarvestWarning):
            solution = getattr(model, CALLS[case.call])(case.regime, **dict(case.options))
        for notice in solution._result.notices:
            quoted = Notice(notice.code, "{case}: {notice}", case=str(case), notice=notice)
            self.notices[quoted.message] = quoted
        return solution.to_dict()


def computed(figure: PublishedFigure, document: Document) -> float:
    """The value of a `figure` in a solution's `document`. Of a price's range, it is the point nearest to the figure."""
    with at(figure.place("quantity")):
        value = read_out(document, figure.quantity, figure.year)
    ends = document.get("shadow_price_ranges", {}).get(figure.quantity)
    if ends is None or math.isnan(value):
        return value
    if figure.year is not None:
        ends = ends[figure.year]
    wanted: Any = figure.printed
    if wanted is None:
        wanted = figure.correct
    # An end at infinity is None in the document.
    low, high = (wanted if end is None else end for end in ends)
    return float(min(max(low, wanted), high))


def matches(figure: PublishedFigure, value: float) -> bool:
    """Whether a `value` is within a share of the printed `figure`, or within a share of its last digit."""
    if figure.printed is None:
        return False
    return abs(value - figure.printed) <= max(_SHARE_OF_FIGURE * abs(figure.printed), _SHARE_OF_DIGIT * figure.digit)
