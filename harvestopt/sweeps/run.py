"""Start a sweep, and gather its rows in memory."""

from collections.abc import Mapping, Sequence
from contextlib import closing
from typing import Any

import numpy as np

from harvestopt.errors import InputError
from harvestopt.modeling.problem import pose
from harvestopt.modeling.records import Spec
from harvestopt.output.result import announced
from harvestopt.solvers.ipopt import Settings
from harvestopt.sweeps.designs import design_of
from harvestopt.sweeps.executor import Executor, chunks
from harvestopt.sweeps.layout import Layout
from harvestopt.sweeps.records import Rows, SweepRequest
from harvestopt.sweeps.result import Sweep
from harvestopt.sweeps.totals import Totals

MAX_CELLS = 250_000_000


def request_of(
    spec: Spec, settings: Settings, regime: str | None, vary: Any, scenarios: Any, keywords: Mapping[str, Any]
) -> SweepRequest:
    """Check a call. Each of the `keywords` is an option of this kind of model's paths, or else a parameter."""
    pairs = list(vary.items()) if isinstance(vary, Mapping) else [] if vary is None else vary
    if not isinstance(pairs, Sequence) or not all(isinstance(pair, tuple) and len(pair) == 2 for pair in pairs):
        raise InputError('vary must map parameters to their values, as vary={"p": "40:400:10"}.')
    own = spec.kind.sweep_options
    options = {name: value for name, value in keywords.items() if name in own and value is not None}
    design = design_of(spec, [*pairs, *(pair for pair in keywords.items() if pair[0] not in own)], scenarios)
    return SweepRequest(spec, settings, pose(spec, regime).regime.name, design, options)


def swept(request: SweepRequest, executor: Executor) -> Sweep:
    sweeper = request.sweeper()
    layout, count = Layout.of(request, sweeper), len(request.design)
    if count * len(layout.headers) > MAX_CELLS:
        raise InputError(f"The table would have more than {MAX_CELLS:,} cells. Take fewer points, or use write_sweep.")
    totals, numbers = Totals(), np.empty((len(layout.columns), count))
    status, pattern, reason = list[str](), list[str](), list[str]()
    with closing(chunks(request, sweeper, executor, _as_they_are)) as stream:
        for start, rows in stream:
            numbers[:, start : start + len(rows.status)] = rows.numbers.T + 0.0
            status += rows.status
            pattern += rows.pattern
            reason += rows.reason
            totals.add(Totals.of_chunk(layout.kept, start, rows))
    columns = [*request.design.points(np.arange(count)).T, status, *numbers, pattern, reason, request.design.labels]
    return announced(Sweep(layout, totals, dict(zip(layout.headers, columns, strict=False))), layout.regime)


def _as_they_are(start: int, rows: Rows) -> tuple[int, Rows]:
    return start, rows
