"""Solve the cases of a table of published figures, each once, through a model's public methods."""

import inspect
import math
import warnings
from collections.abc import Mapping
from typing import Any

from harvestopt.errors import HarvestWarning, InputError, SolveError, unknown
from harvestopt.modeling.checks import at
from harvestopt.published.readout import read_out
from harvestopt.published.table import CALLS, Case, Figure

Document = Mapping[str, Any]
SHARE, OF_DIGIT, TIGHT = 0.006, 0.6, 1e-5


class Cases:
    def __init__(self, model: Any) -> None:
        self.model = model
        self.solved: dict[Case, Document | SolveError] = {}

    def check(self, figure: Figure) -> None:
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
        if case not in self.solved:
            model = self.model.with_parameters(dict(case.parameters))
            model = model.without(*case.without) if case.without else model
            for count, relation in enumerate(case.relations, start=1):
                model = model.with_rule(f"printed_plan_{count}", relation)
            try:
                with warnings.catch_warnings():
                    # The documents keep them.
                    warnings.simplefilter("ignore", HarvestWarning)
                    self.solved[case] = getattr(model, CALLS[case.call])(case.regime, **dict(case.options)).to_dict()
            except SolveError as error:
                self.solved[case] = error
        outcome = self.solved[case]
        if isinstance(outcome, SolveError):
            raise outcome
        return outcome


def computed(figure: Figure, document: Document) -> float:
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


def matches(figure: Figure, value: float) -> bool:
    printed = figure.printed
    return printed is not None and abs(value - printed) <= max(SHARE * abs(printed), OF_DIGIT * figure.digit)


def is_correct(figure: Figure, value: float) -> bool:
    """A correct value of 0 has no size of its own, so it borrows that of the last printed digit."""
    correct = figure.correct
    return correct is not None and abs(value - correct) <= TIGHT * (abs(correct) or figure.digit or TIGHT)
