"""What a result shows, in no format: tables of rounded numbers, the words around them, and a figure's panels."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, TypeAlias

from harvestopt.io.output.notation import numbers
from harvestopt.notices import Notice

Words: TypeAlias = str | Notice
"""Plain text. Text that names an `Option` is a `Notice`, so that the terminal can spell it as a flag."""


class Name(str):
    """A symbol of the model. It is set as mathematics, or given its Greek letter."""


@dataclass(frozen=True)
class Row:
    """One row of a table. A row with only a key heads a group; a key that starts with a space is part of the last."""

    key: str = ""
    cells: Sequence[str] = ()
    unit: str = ""
    note: str = ""


@dataclass(frozen=True)
class Table:
    """A table without rows is not shown."""

    title: str
    """The title can be empty, as for a table that the heading above it names."""
    head: Sequence[str]
    """The heading of the keys, and then that of each column of cells. A table may have no head."""
    rows: Sequence[Row]
    legend: Sequence[tuple[str, str]] = ()
    """What the names in the head stand for."""
    notes: Sequence[Words] = ()

    @property
    def lines(self) -> list[Row]:
        """The head and the rows that have cells, which together set the widths of the columns."""
        lines = [row for row in self.rows if row.cells]
        if self.head:
            lines.insert(0, Row(self.head[0], self.head[1:]))
        return lines


@dataclass(frozen=True)
class Heading:
    """Reads "subject: detail". In LaTeX, the subject also starts the caption of each table that follows."""

    subject: str
    detail: str = ""

    @property
    def text(self) -> str:
        """The whole line."""
        if self.detail:
            return f"{self.subject}: {self.detail}"
        return self.subject


@dataclass(frozen=True)
class Paragraph:
    """Running text. An empty one is not shown."""

    text: Words
    indented: bool = False
    """Whether plain text indents it, as for something to type."""


@dataclass(frozen=True)
class Glossary:
    """Names, each with its text; an empty name carries on the one above. Without items it is not shown."""

    title: str
    items: Sequence[tuple[str, str]]


@dataclass(frozen=True)
class Equations:
    """Equations under a title. Each is given as plain text, and as a line of an aligned LaTeX environment."""

    title: str
    lines: Sequence[tuple[str, str]]


Block: TypeAlias = Heading | Paragraph | Table | Glossary | Equations


@dataclass(frozen=True)
class Panel:
    """One part of a figure. `draw` takes the matplotlib Axes."""

    title: str
    draw: Callable[[Any], object]
    height: float = 3.2
    """The height in inches."""


@dataclass(frozen=True)
class FigureSheet:
    """All the panels that a result can draw."""

    title: str
    panels: Mapping[str, Sequence[Panel]]
    """The panels for each name that `plot` can be asked for. A group, such as the stocks, has one for each unit."""
    usual: Sequence[str]
    """The names that are drawn if none is asked for."""

    def chosen(self, what: str | None) -> list[Panel]:
        """The panels that are called `what`, or else the usual ones."""
        names = [what] if what else self.usual
        return [panel for name in names for panel in self.panels.get(name, ())]


def worded(blocks: Iterable[Block], *, terminal: bool = False) -> list[Block]:
    """The blocks that have something to show, with all their words as plain text. Renderers take these."""

    def plain(words: Words) -> str:
        if isinstance(words, Notice):
            return words.words(terminal=terminal)
        return words

    shown: list[Block] = []
    for block in blocks:
        match block:
            case Table(rows=[]) | Glossary(items=[]) | Paragraph(text=""):
                pass
            case Table():
                legend = [item for item in block.legend if item[1]]
                shown.append(replace(block, legend=legend, notes=[plain(note) for note in block.notes if note]))
            case Paragraph():
                shown.append(replace(block, text=plain(block.text)))
            case _:
                shown.append(block)
    return shown


def split_columns(widths: Sequence[int], room: int) -> list[range]:
    """Runs of columns that each fit the room. A column that is too wide stands alone."""
    starts = [0]
    used = 0
    for index, width in enumerate(widths):
        used += width
        if used > room and index > starts[-1]:
            starts.append(index)
            used = width
    return [range(*ends) for ends in pairwise([*starts, len(widths)])]


def of_columns(title: str, columns: Sequence[Sequence[str]]) -> Table:
    """A table from columns that each start with their head. The first holds the keys."""
    head, *rows = zip(*columns, strict=True)
    return Table(title, head, [Row(key, cells) for key, *cells in rows])


def by_year(title: str, start: int, series: Mapping[str, Any]) -> Table:
    """A table with one column for each series, and one row for each year from `start`."""
    columns = [[Name(name), *numbers(values)] for name, values in series.items()]
    return of_columns(title, [["year", *(str(start + t) for t in range(len(columns[0]) - 1))], *columns])
