"""Solve the cases of a table of published figures, each once."""

import inspect
import math
import warnings
from collections.abc import Mapping
from typing import Any

from harvestopt.analysis.published.reading import CALLS, Case, PublishedFigure
from harvestopt.analysis.published.readout import read_out
from harvestopt.errors import HarvestWarning, InputError, SolveError, unknown
from harvestopt.model.checks import at
from harvestopt.notices import Notice

Document = Mapping[str, Any]
SHARE, OF_DIGIT, TIGHT = 0.006, 0.6, 1e-5


class Cases:
    """A model, with the solutions that its table has called for so far."""

    def __init__(self, model: Any) -> None:
        self.model = model
        self.solved: dict[Case, Document | SolveError] = {}
        self.notices: dict[str, Notice] = {}

    def check(self, figure: PublishedFigure) -> None:
        """Refuse a wrong cell before anything is solved."""
        case = figure.case
        with at(figure.place("set")):
            self.model.with_parameters(dict(case.parameters))
        with at(figure.place("without")):
            if case.without:
                self.model.without(*case.without)
        _, *known = inspect.signature(getattr(self.model, CALLS[case.call])).parameters
        for name, _ in case.options:
            if name not in known:
                raise InputError(f"{figure.place('options')}: {unknown(f'{case.call} option', name, known)}")

    def solve(self, case: Case) -> Document:
        """The solution's JSON document. A failure is remembered too, and raised again."""
        if case not in self.solved:
            model = self.model.with_parameters(dict(case.parameters))
            model = model.without(*case.without) if case.without else model
            for count, relation in enumerate(case.relations, start=1):
                model = model.with_rule(f"printed_plan_{count}", relation)
            try:
                with warnings.catch_warnings():
                    # The reproduction lists them.
                    warnings.simplefilter("ignore", HarvestWarning)
                    solution = getattr(model, CALLS[case.call])(case.regime, **dict(case.options))
                self.solved[case] = solution.to_dict()
                for notice in solution._result.notices:
                    quoted = Notice(notice.code, "{case}: {notice}", case=str(case), notice=notice)
                    self.notices[quoted.message] = quoted
            except SolveError as error:
                self.solved[case] = error
        outcome = self.solved[case]
        if isinstance(outcome, SolveError):
            raise outcome
        return outcome


def computed(figure: PublishedFigure, document: Document) -> float:
    """For a price that is not unique, the valid price nearest to the printed one."""
    with at(figure.place("quantity")):
        value = read_out(document, figure.quantity, figure.year)
    ends = document.get("shadow_price_ranges", {}).get(figure.quantity)
    if ends is None:
        return value
    low, high = ends if figure.year is None else ends[figure.year]
    wanted = figure.correct if figure.printed is None else figure.printed
    if wanted is None or math.isnan(value):
        return value
    return float(min(max(wanted, wanted if low is None else low), wanted if high is None else high))


def matches(figure: PublishedFigure, value: float) -> bool:
    """Within a share of the printed figure, or of its last digit."""
    printed = figure.printed
    return printed is not None and abs(value - printed) <= max(SHARE * abs(printed), OF_DIGIT * figure.digit)


def is_correct(figure: PublishedFigure, value: float) -> bool:
    """A correct value of 0 has no size of its own, so it borrows that of the last printed digit."""
    correct = figure.correct
    return correct is not None and abs(value - correct) <= TIGHT * (abs(correct) or figure.digit or TIGHT)
