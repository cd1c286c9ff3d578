"""The public face of a sweep, and the steps that it shares with the command line."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from contextlib import closing
from typing import TYPE_CHECKING, Any

import numpy as np

from harvestopt.errors import HarvestWarning, InputError
from harvestopt.modeling.problem import pose
from harvestopt.output.result import Shown
from harvestopt.solutions.document import strict
from harvestopt.sweeps.designs import design_of
from harvestopt.sweeps.display import Layout, Totals, about, ending, head, note_of, tail, warnings_of
from harvestopt.sweeps.executor import Executor, chunks
from harvestopt.sweeps.layouts import entries_of, inputs_of
from harvestopt.sweeps.records import Rows, Sweeper, SweepRequest

if TYPE_CHECKING:
    import pandas as pd

    from harvestopt.api.common import Common
    from harvestopt.output.sheet import Sheet

MAX_CELLS = 250_000_000


class Sweep(Shown):
    """One row for each point, and the switch points. Every attribute gives a copy."""

    def __init__(self, layout: Layout, columns: Mapping[str, Any], totals: Totals) -> None:
        self._layout = layout
        self._columns = columns
        self._tally = totals

    @property
    def table(self) -> pd.DataFrame:
        """The varied parameters, status, objective, values and prices, pattern and reason."""
        import pandas as pd

        return pd.DataFrame(dict(self._columns), copy=True)

    @property
    def switch_points(self) -> pd.DataFrame:
        """Where the harvest pattern changes or the stocks jump, if one parameter is varied."""
        import pandas as pd

        frame = pd.DataFrame(self._tally.switches, columns=["parameter", "value", "below", "above", "jump"])
        return frame.astype({"value": float, "jump": bool})

    @property
    def warnings(self) -> list[str]:
        return warnings_of(self._layout, self._tally)

    def to_dict(self) -> dict[str, Any]:
        """The JSON document."""
        rows = [dict(zip(self._columns, row, strict=True)) for row in zip(*self._columns.values(), strict=True)]
        return strict({**about(self._layout), "rows": rows, **ending(self._layout, self._tally)})

    def _sheet(self) -> Sheet:
        from harvestopt.sweeps.figure import sweep_sheet
        from harvestopt.sweeps.thinning import picked

        layout, wanted = self._layout, picked(self._layout.design)
        status, *numbers, pattern = list(self._columns.values())[len(layout.design.names) :][: len(layout.columns) + 2]
        cells = np.column_stack([column[wanted] for column in numbers])
        rows = [(status[i], pattern[i], row) for i, row in zip(wanted, cells, strict=True)]
        return sweep_sheet(layout, self._tally.switches, rows)

    def _repr_html_(self) -> str:
        from harvestopt.output.notebook import sweep_html

        return sweep_html(self._layout, self._tally)

    def __repr__(self) -> str:
        text = head(self._layout, "table") + tail(self._layout, "table", self._tally, ".table")
        return text.rstrip()


def prepared(
    model: Common, regime: str | None, vary: Sequence[tuple[Any, Any]], scenarios: Any, options: Mapping[str, Any]
) -> tuple[SweepRequest, Sweeper, Layout]:
    """Check the call, compile the model and run multistart."""
    from harvestopt.sweeps.sweeper import sweeper

    spec = model._spec
    options = {name: value for name, value in options.items() if value is not None}
    design, labels = design_of(spec, vary, scenarios)
    problem = pose(spec, regime)
    request = SweepRequest(spec, model._settings, problem.regime.name, design, options)
    own = sweeper(request)
    own.sample  # noqa: B018  (its warnings must not depend on who computes the rows)
    entries, inputs = entries_of(request, problem, own), inputs_of(request, problem, own)
    layout = Layout(
        spec.name, problem.regime.name, own.kind, design, labels, own.columns, entries, inputs, own.warnings, own.legend
    )
    return request, own, layout


def swept(
    model: Common,
    regime: str | None,
    vary: Any,
    more: Mapping[str, Any],
    scenarios: Any,
    executor: Executor,
    **options: Any,
) -> Sweep:
    if vary is not None and not isinstance(vary, Mapping):
        raise InputError('vary must map parameters to their values, as vary={"p": "40:400:10"}.')
    request, sweeper, layout = prepared(model, regime, [*(vary or {}).items(), *more.items()], scenarios, options)
    count, totals = len(request.design), Totals()
    if count * len(layout.headers) > MAX_CELLS:
        raise InputError(
            f"The table would have more than {MAX_CELLS:,} cells. Take fewer points, or use the command line's "
            "sweep, which streams them to a file."
        )
    numbers = np.empty((len(layout.columns), count))
    status: list[str] = []
    pattern: list[str] = []
    reason: list[str] = []
    with closing(chunks(request, sweeper, executor, _as_they_are)) as stream:
        for start, rows in stream:
            numbers[:, start : start + len(rows.status)] = rows.numbers.T + 0.0
            status += rows.status
            pattern += rows.pattern
            reason += rows.reason
            totals.add(note_of(layout, start, rows))
    columns = [*request.design.points(np.arange(count)).T, status, *numbers, pattern, reason, list(layout.labels)]
    sweep = Sweep(layout, dict(zip(layout.headers, columns, strict=False)), totals)
    for message in sweep.warnings:
        warnings.warn(f"{layout.regime}: {message}", HarvestWarning, stacklevel=4)
    return sweep


def _as_they_are(start: int, rows: Rows) -> tuple[int, Rows]:
    return start, rows
