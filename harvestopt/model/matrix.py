"""Write a model file for a stage-structured species from its projection matrix."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from harvestopt.errors import InputError
from harvestopt.io.output.spreadsheet import Cell, csv_text
from harvestopt.io.tables.grid import CellGrid, read_grid
from harvestopt.io.tables.numbers import is_number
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
    """A checked projection matrix, with the names of its stages."""

    stages: tuple[str, ...]
    matrix: NDArray[np.float64]
    """Entry (i, j) is next year's animals in stage i for each one in stage j."""
    births: tuple[int, ...]
    """The rows that hold births, from 0."""

    @property
    def growth(self) -> float:
        """The herd's yearly growth factor in the long run: the dominant eigenvalue."""
        return float(np.abs(np.linalg.eigvals(self.matrix)).max())

    @property
    def remarks(self) -> list[str]:
        """What to tell the user about the births and the growth rate."""
        born = listed([f"{self.stages[i]} (row {i + 1})" for i in self.births])
        remarks = [
            f"The matrix has {len(self.stages)} stages, and the growth rate {self.growth:.4f} with no crowding.",
            f"Crowding thins the births, which go to {born}. If that is wrong, name each with --births STAGE.",
        ]
        if too_many := [self.stages[j] for j in np.flatnonzero(overfull(self.matrix, self.births))]:
            remarks.append(f"The other rows give {listed(too_many)} a survival above 1. Check for more births.")
        if self.growth <= 1:
            return [*remarks, "The herd does not grow even unhunted, so that no harvest can be sustained."]
        return [*remarks, f"At a discount rate above {self.growth - 1:.4f}, it can pay to shoot the herd out."]


def read_projection(path: str | Path, births: Sequence[str | int] = ()) -> Projection:
    """The matrix in a table. `births` has the stages that are born, by label or by number from 1."""
    grid = read_grid(path)
    top, left = _label_counts(grid)
    cells = grid.cells
    heads = cells[0][left:]
    sides = tuple(row[0] for row in cells[top:])
    if top and left and sorted(heads) == sorted(sides) and heads != sides:
        raise grid.source.error("The rows and the columns list the stages in different orders. Use one order.")
    size = len(heads)
    matrix = np.array([[_entry(grid, top + i, left + j) for j in range(size)] for i in range(size)])
    matrix = _oriented(grid, matrix, cells[0][0] if top and left else "")
    labels: Sequence[str] = [""] * size
    if left:
        labels = sides
    elif top:
        labels = heads
    stages = tuple(" ".join(label.split()) or f"stage {i}" for i, label in enumerate(labels, 1))
    if isinstance(births, str | int):
        births = [births]
    return Projection(stages, matrix, birth_rows(matrix, stages, births))


def _label_counts(grid: CellGrid) -> tuple[int, int]:
    """How many rows and how many columns of labels surround the matrix: 0 or 1 of each."""
    height = len(grid.cells)
    width = len(grid.cells[0])
    # Labels may be numbers, such as ages. Then the shape, or a corner that is no number, gives them away.
    has_corner = not is_number(grid.cells[0][0])
    if height == width:
        top = left = int(has_corner)
    else:
        top = int(height > width)
        left = 1 - top
    size = height - top
    if size != width - left or not 1 <= size <= MAX_STAGES:
        raise grid.source.error(
            f"The table has {height} rows and {width} columns. A projection matrix is square, with up to "
            f"{MAX_STAGES} stages and at most one row and one column of labels. Delete what else is there."
        )
    if top != left and not has_corner:
        raise grid.source.error("The matrix is not square. Add the missing row or column, or label the stages.")
    return top, left


def _entry(grid: CellGrid, row: int, column: int) -> float:
    number = grid.number(row, column)
    if number is None or not 0 <= number < np.inf:
        raise InputError(f"{grid.place(row, column)}: Each entry must be a number, 0 or more. Write 0 for no flow.")
    return number


def _oriented(grid: CellGrid, matrix: NDArray[np.float64], corner: str) -> NDArray[np.float64]:
    """The matrix with the stages that animals go to as its rows, by what its `corner` cell says.

    If that says nothing, a matrix that looks transposed is refused: it has the same growth rate, so that nothing
    later would show the mistake.
    """
    words = [word for word in re.findall(r"[a-z]+", corner.lower()) if word in ("to", "from")]
    if words == ["from", "to"]:
        return matrix.T
    flows = matrix > 0
    # Ageing fills the diagonal below the main one, and births fill the first row.
    as_given = np.diag(flows, -1).sum() + flows[0, 2:].sum()
    as_transposed = np.diag(flows, 1).sum() + flows[2:, 0].sum()
    if words != ["to", "from"] and as_transposed > as_given:
        raise grid.source.error(
            "The rows seem to be the stages that animals come from, not those they go to. Label the "
            r"stages, and write from\to in the corner if that is so, or else to\from."
        )
    return matrix


def model_texts(projection: Projection, target: Path) -> dict[Path, str]:
    """The model file and its parameter table, by path. Nothing is written."""
    table = target.with_suffix(".csv")
    matrix = projection.matrix
    stages = dict(enumerate(projection.stages, 1))
    flows = {i: _summed([f"p.a_{i}_{j} * L[{j}]" for j in stages if matrix[i - 1, j - 1]]) for i in stages}
    young = {row + 1: f"young_{row + 1}" for row in projection.births}
    equations = [f"{name} = {flows[i]}" for i, name in young.items()]
    equations += [f"young = {_summed(list(young.values()))}", "crowding = 1 + young / p.K"]
    flows |= {i: f"{name} / crowding" for i, name in young.items()}
    equations += [f"model.next(X[{i}], {flow})" for i, flow in flows.items()]
    labels = "".join(f"    {i}: {name!r},\n" for i, name in stages.items())
    code = _FILE.format(table=table.name, stages=labels, equations="\n".join(equations))
    return {target: code, table: _table(projection, stages)}


def _summed(terms: list[str]) -> str:
    """The code of a sum. A long one has a line for each term."""
    if len(terms) > 4:
        return "(\n    " + "\n    + ".join(terms) + "\n)"
    return " + ".join(terms) or "0"


def _table(projection: Projection, stages: dict[int, str]) -> str:
    """The parameter table as CSV. The herd starts with 1,000 animals in the stable stage distribution."""
    matrix = projection.matrix
    surplus = max(projection.growth - 1, 0)
    roots, vectors = np.linalg.eig(matrix)
    shares = np.abs(vectors[:, roots.real.argmax()])
    # Keeping an animal costs a tenth of what it adds. With no cost, a stage that never dies would pile up.
    cost = float(f"{surplus / 10:.1g}")
    rows: list[tuple[Cell, ...]] = [
        ("name", "value", "unit", "doc", "source", "min", "max"),
        ("delta", min(cost * 2, 0.02), "1/year", "discount rate", "placeholder", 0, ""),
        ("K", 1000, "animals", "most young that the range can raise", "placeholder", 1e-9, ""),
    ]
    starts = np.ceil(1000 * shares / shares.sum()).astype(int).tolist()
    for i, stage in stages.items():
        rows.append((f"value_{i}", 1, "money/animal", f"worth of one shot: {stage}", "placeholder", "", ""))
    for i, stage in stages.items():
        rows.append((f"cost_{i}", cost, "money/year", f"cost of one left: {stage}", "placeholder", "", ""))
    for i, stage in stages.items():
        rows.append((f"start_{i}", starts[i - 1], "animals", f"number now: {stage}", "placeholder", 0, ""))
    for i, j in np.argwhere(matrix).tolist():
        doc = f"from {stages[j + 1]} to {stages[i + 1]}"
        rows.append((f"a_{i + 1}_{j + 1}", float(matrix[i, j]), "", doc, "the projection matrix", 0, ""))
    return csv_text(rows)
