"""Read a file as a rectangle of cells with no header, such as a matrix."""

from dataclasses import dataclass, field
from pathlib import Path

from harvestopt.io.tables import layout
from harvestopt.io.tables.numbers import Numbers, is_number
from harvestopt.io.tables.source import Line, Source, source_of


@dataclass(frozen=True)
class CellGrid:
    """A rectangle of cells. Its rows and columns count from 0, and are swapped if the source is transposed."""

    source: Source
    cells: tuple[tuple[str, ...], ...]
    _positions: tuple[int, ...] = field(repr=False)
    """The file's columns that are not empty."""
    _numbers: Numbers = field(repr=False)

    def place(self, row: int, column: int) -> str:
        """Where a cell stands in the file."""
        return self.source.place(*self._origin(row, column))

    def _origin(self, row: int, column: int) -> tuple[int, int]:
        """A cell's row and column in the file, from 1."""
        if self.source.transposed:
            row, column = column, row
        return self._numbers.lines[row].number, self._positions[column] + 1

    def number(self, row: int, column: int) -> float | None:
        """A cell's number, or None if it is missing."""
        line, count = self._origin(row, column)
        number = self._numbers.read(self.cells[row][column], line, count - 1, count)
        return None if number is None else float(number)


def read_grid(path: str | Path) -> CellGrid:
    """Read a matrix, whose labels may be absent or repeat. Titles and empty rows and columns are dropped."""
    sheet = layout.open_sheet(source_of(path), set())
    source = sheet.source
    if "where" in source.settings:
        raise source.error("A matrix has no named columns. Pick its rows with the setting rows.")
    lines = [line for line in sheet.lines if line.number >= int(source.settings.get("header", 1))]
    lines = layout.body_of(source, lines, max((len(line.cells) for line in lines), default=0))
    if not lines:
        raise source.error("The settings leave no row. Check them.")
    if any(len(line.filled) > 1 for line in lines):
        while len(lines[0].filled) == 1 and not is_number(lines[0].filled[0]):
            del lines[0]
    layout.check_merged(sheet, lines)
    width = max(line.width for line in lines)
    first = lines[0].cells
    if len(first) == width - 1 and first[0] and not any(map(is_number, first)):
        # R writes no cell above the rows' labels.
        lines[0] = Line(lines[0].number, ("", *first))
    for line in lines:
        if len(line.cells) < width:
            longest = max(lines, key=lambda other: len(other.cells))
            raise source.error(
                f"The row has {len(line.cells)} cells, but row {longest.number} has {width}. "
                f"Give every row the same number, or leave it out with {source.remedy(skip=line.number)}.",
                line.number,
            )
    positions = tuple(at for at in range(width) if any(line.cells[at] for line in lines))
    cells = tuple(tuple(line.cells[at] for at in positions) for line in lines)
    if source.transposed:
        cells = tuple(zip(*cells, strict=True))
    return CellGrid(source, cells, positions, Numbers(sheet, lines))
