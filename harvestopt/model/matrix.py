"""Write a model file for a stage-structured species from its projection matrix."""

import csv
import io
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from harvestopt.errors import InputError
from harvestopt.io.tables.table import CellGrid, read_grid
from harvestopt.model.births import birth_rows, overfull
from harvestopt.wording import listed

MAX_STAGES = 200

_FILE = '''"""A stage-structured herd, from its projection matrix.

Each year the herd is counted and hunted, and those that are left survive and breed by the matrix. The
table beside this file holds the matrix. Its other numbers are placeholders: fill in your own.
"""

from harvestopt import Model

model = Model()
p = model.parameters({table!r})
model.discount(p.delta)

STAGES = {{
{stages}}}
HEAD, MONEY = "animals", "money/year"

# The hunt: a share h of each stage is shot (H), and the rest are left (L).
X = {{i: model.stock(f"X_{{i}}", initial=p[f"start_{{i}}"], unit=HEAD, doc=name) for i, name in STAGES.items()}}
h = {{i: model.control(f"h_{{i}}", bounds=(0, 1), doc=f"share shot: {{name}}") for i, name in STAGES.items()}}
H = {{i: model.define(f"H_{{i}}", h[i] * X[i], unit=HEAD, doc=f"shot: {{name}}") for i, name in STAGES.items()}}
L = {{i: (1 - h[i]) * X[i] for i in STAGES}}
model.define("X", sum(X.values()), unit=HEAD, doc="whole herd")
model.define("H", sum(H.values()), unit=HEAD, doc="all animals shot")

# The matrix: a_i_j is next year's animals in stage i for each one left in stage j.
# Crowding thins all the young alike, so that there are never more than K of them.
{equations}

# The money.
income = model.define("income", sum(p[f"value_{{i}}"] * H[i] for i in STAGES), unit=MONEY, doc="from the hunt")
costs = model.define("costs", sum(p[f"cost_{{i}}"] * L[i] for i in STAGES), unit=MONEY, doc="of those left")
model.regime("owner", maximize=income - costs, unit=MONEY, doc="income less costs")
'''


@dataclass(frozen=True, eq=False)
class Projection:
    stages: tuple[str, ...]
    matrix: NDArray[np.float64]
    """Row: to; column: from."""
    births: tuple[int, ...]
    """The rows that hold births, from 0."""

    @property
    def growth(self) -> float:
        return float(np.abs(np.linalg.eigvals(self.matrix)).max())

    @property
    def remarks(self) -> list[str]:
        remarks = [f"The matrix has {len(self.stages)} stages, and the growth rate {self.growth:.4f} with no crowding."]
        born = listed([f"{self.stages[i]} (row {i + 1})" for i in self.births])
        remarks.append(
            f"Crowding thins the births, which go to {born}. If that is wrong, name each with --births STAGE."
        )
        if too_many := [self.stages[j] for j in np.flatnonzero(overfull(self.matrix, self.births))]:
            remarks.append(f"The other rows give {listed(too_many)} a survival above 1. Check for more births.")
        if self.growth <= 1:
            return [*remarks, "The herd does not grow even unhunted, so that no harvest can be sustained."]
        return [*remarks, f"At a discount rate above {self.growth - 1:.4f}, it can pay to shoot the herd out."]


def read_projection(path: str | Path, births: Sequence[str | int] = ()) -> Projection:
    """The matrix in a table. `births` has the stages that are born, by label or by number from 1."""
    grid = read_grid(path)
    cells, (height, width) = grid.cells, (len(grid.cells), len(grid.cells[0]))
    # Labels may be numbers, such as ages. Then the shape, or a corner that is no number, gives them away.
    top, left = int(height == width + 1), int(width == height + 1)
    if height == width and not grid.is_number(0, 0):
        top = left = 1
    size = height - top
    if size != width - left or not 1 <= size <= MAX_STAGES:
        raise InputError(
            f"{grid.file}: The table has {height} rows and {width} columns. A projection matrix is square, with up to "
            f"{MAX_STAGES} stages and at most one row and one column of labels. Delete what else is there."
        )
    if (top and not left and grid.is_number(0, 0)) or (left and not top and grid.is_number(0, 0)):
        raise InputError(f"{grid.file}: The matrix is not square. Add the missing row or column, or label the stages.")
    heads, sides = cells[0][left:], tuple(row[0] for row in cells[top:])
    if top and left and sorted(heads) == sorted(sides) and heads != sides:
        raise InputError(f"{grid.file}: The rows and the columns list the stages in different orders. Use one order.")
    matrix = np.array([[_entry(grid, i, j) for j in range(left, width)] for i in range(top, height)])
    labels = sides if left else heads if top else [""] * size
    stages = tuple(" ".join(label.split()) or f"stage {i}" for i, label in enumerate(labels, 1))
    matrix = _oriented(grid, matrix, cells[0][0] if top and left else "")
    return Projection(stages, matrix, birth_rows(matrix, stages, [births] if isinstance(births, str | int) else births))


def _entry(grid: CellGrid, row: int, column: int) -> float:
    number = grid.number(row, column)
    if number is None or not 0 <= number < np.inf:
        raise InputError(f"{grid.place(row, column)}: Each entry must be a number, 0 or more. Write 0 for no flow.")
    return number


def _oriented(grid: CellGrid, matrix: NDArray[np.float64], corner: str) -> NDArray[np.float64]:
    """A transposed matrix has the same growth rate, so that nothing later would show the mistake."""
    words = [word for word in re.findall(r"[a-z]+", corner.lower()) if word in ("to", "from")]
    if words == ["from", "to"]:
        return matrix.T
    flows = matrix > 0
    if (
        words != ["to", "from"]
        and np.diag(flows, 1).sum() + flows[2:, 0].sum() > np.diag(flows, -1).sum() + flows[0, 2:].sum()
    ):
        raise InputError(
            f"{grid.file}: The rows seem to be the stages that animals come from, not those they go to. Label the "
            r"stages, and write from\to in the corner if that is so, or else to\from."
        )
    return matrix


def model_texts(projection: Projection, target: Path) -> dict[Path, str]:
    """The model file and its parameter table, by path. Nothing is written."""
    table, matrix = target.with_suffix(".csv"), projection.matrix
    stages = dict(enumerate(projection.stages, 1))
    flows = {i: _summed([f"p.a_{i}_{j} * L[{j}]" for j in stages if matrix[i - 1, j - 1]]) for i in stages}
    young = {row + 1: f"young_{row + 1}" for row in projection.births}
    equations = [f"{name} = {flows[i]}" for i, name in young.items()]
    equations += [f"young = {_summed(list(young.values()))}", "crowding = 1 + young / p.K"]
    equations += [f"model.next(X[{i}], {f'{young[i]} / crowding' if i in young else flows[i]})" for i in stages]
    labels = "".join(f"    {i}: {name!r},\n" for i, name in stages.items())
    code = _FILE.format(table=table.name, stages=labels, equations="\n".join(equations))
    return {target: code, table: _table(projection, stages)}


def _summed(terms: list[str]) -> str:
    return "(\n    " + "\n    + ".join(terms) + "\n)" if len(terms) > 4 else " + ".join(terms) or "0"


def _table(projection: Projection, stages: dict[int, str]) -> str:
    matrix, surplus = projection.matrix, max(projection.growth - 1, 0)
    roots, vectors = np.linalg.eig(matrix)
    shares = np.abs(vectors[:, roots.real.argmax()])
    # Keeping an animal costs a tenth of what it adds. With no cost, a stage that never dies would pile up.
    cost = float(f"{surplus / 10:.1g}")
    rows: list[tuple[object, ...]] = [
        ("name", "value", "unit", "doc", "source", "min", "max"),
        ("delta", min(cost * 2, 0.02), "1/year", "discount rate", "placeholder", 0, ""),
        ("K", 1000, "animals", "most young that the range can raise", "placeholder", 1e-9, ""),
    ]
    for name, unit, doc, numbers in (
        ("value", "money/animal", "worth of one shot", [1] * len(stages)),
        ("cost", "money/year", "cost of one left", [cost] * len(stages)),
        ("start", "animals", "number now", np.ceil(1000 * shares / shares.sum()).astype(int).tolist()),
    ):
        low = 0 if name == "start" else ""
        rows += [
            (f"{name}_{i}", numbers[i - 1], unit, f"{doc}: {s}", "placeholder", low, "") for i, s in stages.items()
        ]
    for i, j in np.argwhere(matrix).tolist():
        doc = f"from {stages[j + 1]} to {stages[i + 1]}"
        rows.append((f"a_{i + 1}_{j + 1}", float(matrix[i, j]), "", doc, "the projection matrix", 0, ""))
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()
