"""The result of `explain`."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

from harvestopt.analysis.explanation.marginal_values import BEST_OPTION, MarginalValue, marginal_values
from harvestopt.io.output.blocks import Block, FigureSheet, Heading, Name, Row, Table
from harvestopt.io.output.frames import pd
from harvestopt.io.output.notation import described, number, numbers
from harvestopt.io.output.result import Result
from harvestopt.notices import Notice
from harvestopt.paths.optimization.record import SolutionRecord

_GAIN = "The gain is this year's, from one more unit of the control."
_FLOW = "The gain is the flow from one more unit of the control, which is a rate."
_COST = "The cost is its effect on the stocks and on the rules, at their shadow prices."


class Explanation(Result):
    """Why each price is what it is, and why each stage is shot or spared.

    Its figure is a waterfall chart of each price. Its warnings are those of the solution.
    """

    def __init__(self, solution: SolutionRecord, year: Any = 0) -> None:
        """Explain that `year` of the `solution`."""
        self._stocks, self._controls = marginal_values(solution, year)
        self._solution = solution
        self._year: float | None = None
        when = "steady state"
        if solution.kind != "steady":
            self._year = int(year) if year == int(year) else year
            when = f"{solution.clock} {year:g}"
        self._subject = f"{solution.title}, {when}"

    @property
    def table(self) -> pd.DataFrame:
        """A row for each ``part`` of each price, and of each control's net gain. The parts of a ``name`` add up.

        In continuous time those of a price are flows, and add up to the discount rate times the price.
        """
        return self._rows_frame()

    def _blocks(self) -> Iterator[Block]:
        yield Heading(self._subject, "what one more unit of each stock brings")
        yield from map(_price_table, self._stocks)
        head = ["", "value", "gain", "cost", "net"]
        note = f"{_FLOW if self._solution.is_continuous else _GAIN} {_COST}"
        yield Table("Why each control is where it is", head, [*map(_control_row, self._controls)], notes=[note])

    def _rows(self) -> Iterator[list[Any]]:
        yield ["name", "part", "kind", "value", "doc"]
        for marginal in (*self._stocks, *self._controls):
            for part in marginal.parts:
                yield [marginal.price or marginal.name, part.name, part.kind, part.value, part.doc]

    def _document(self) -> dict[str, Any]:
        return {
            "model": self._solution.model,
            "regime": self._solution.regime,
            "year": self._year,
            "shadow_prices": {stock.price: _price_document(stock) for stock in self._stocks},
            "controls": {
                control.name: {
                    "value": control.level,
                    "gain": control.gain,
                    "cost": control.cost,
                    "verdict": control.verdict,
                    "parts": control.parts,
                }
                for control in self._controls
            },
        }

    def _sheet(self) -> FigureSheet:
        from harvestopt.analysis.explanation.figure import explanation_sheet

        return explanation_sheet(self._subject, self._stocks, self._controls)

    def _notices(self) -> Sequence[Notice]:
        return self._solution.notices


def _price_document(stock: MarginalValue) -> dict[str, Any]:
    if stock.is_flow:
        return {"stock": stock.name, "value": stock.level, "interest": stock.total, "parts": stock.parts}
    return {"stock": stock.name, "value": stock.total, "parts": stock.parts}


def _price_table(stock: MarginalValue) -> Table:
    *figures, total = numbers([*(part.value for part in stock.parts), stock.total])
    rows = [Row(part.name, [figure], note=part.doc) for part, figure in zip(stock.parts, figures, strict=True)]
    if stock.is_flow:
        meaning = described("in all: the discount rate times the price", stock.total_unit)
        rows.append(Row("interest", [total], note=meaning))
    else:
        rows.append(Row(Name(stock.price), [total], note=described("in all", stock.unit)))
    low, high = stock.ends
    notes = []
    if stock.is_flow and math.isfinite(stock.level):
        price = f"{number(stock.level)} {stock.unit}".strip()
        notes.append(f"At the price {stock.price} = {price}, what one more unit brings just pays the interest on it.")
    if low < high:
        notes.append(f"This is one of the valid prices from {number(low)} to {number(high)}.")
    if math.isnan(stock.total):
        notes.append("There is no finite price to split into parts.")
    return Table(f"The price of {stock.subject}", (), rows, notes=notes)


def _control_row(control: MarginalValue) -> Row:
    why = control.verdict
    if why == BEST_OPTION:
        return Row(Name(control.name), [number(control.level), "", "", ""], note=why)
    if math.isnan(control.total):
        why += ": cannot tell if more would pay, as a price is not finite"
    elif control.total > 0:
        why += ": more would pay"
    elif control.total < 0:
        why += ": more would not pay"
    elif why != "no effect":
        why += ": more breaks even"
    cells = [number(control.level), *numbers([control.gain, control.cost, control.total])]
    return Row(Name(control.name), cells, note=why)
