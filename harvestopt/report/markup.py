"""HTML in which every string is text, unless it is marked as `Html`."""

import base64
import re
from html import escape

from matplotlib.figure import Figure

from harvestopt.output.layout import Row
from harvestopt.output.notation import with_letter
from harvestopt.output.sheet import Sheet, file_bytes, plot
from harvestopt.solutions.grids import Grid, Name

_PRINTED_WIDTH = 108
"""The digits that fit across a page of A4. Paper cannot scroll."""
_PADDING = 2
_MOST_PANELS = 8
_SHORT = 16
"""A table of no more rows is kept on one page."""


class Html(str):
    pass


def tag(name: str, /, *children: str, **attributes: str) -> Html:
    inner = "".join(child if isinstance(child, Html) else escape(child, quote=False) for child in children)
    more = "".join(f' {key.rstrip("_")}="{escape(value)}"' for key, value in attributes.items())
    end = "" if name in ("img", "meta") else f"{inner}</{name}>"
    return Html(f"<{name}{more}>{end}" + "\n" * (name not in ("a", "b", "td", "th")))


def picture(sheet: Sheet, what: str | None, caption: str) -> Html:
    """Each panel is an image of its own, so that they wrap on a phone and between pages.

    As an image, an SVG can neither run anything nor clash with the ids of another.
    """
    panels = [panel for name in ([what] if what else sheet.usual) for panel in sheet.panels.get(name, ())]
    images = []
    for panel in panels[:_MOST_PANELS]:
        figure = Figure(figsize=(5.6 if len(panels) == 1 else 4.8, panel.height), layout="constrained")
        plot(Sheet("", {"one": [panel]}, ["one"]), ax=figure.add_subplot())
        svg = base64.b64encode(file_bytes(figure, "svg")).decode()
        images.append(tag("img", src=f"data:image/svg+xml;base64,{svg}", alt=f"{caption} {panel.title}"))
    caption += f" These are the first {len(images)} of {len(panels)} panels." * (len(images) < len(panels))
    return tag("figure", tag("figcaption", caption), *images) if images else Html()


def table(grid: Grid) -> Html:
    rows = [Row(grid.head[0], grid.head[1:]), *(row for row in grid.rows if row.cells)]
    units, notes = any(row.unit for row in rows), any(row.note for row in rows)
    room = _PRINTED_WIDTH - min(24, max(len(row.key) for row in rows)) - 10 * units - 16 * notes
    blocks: list[list[int]] = [[]]
    used = 0
    for index, column in enumerate(zip(*(row.cells for row in rows), strict=True)):
        width = max(len(_shown(cell)) for cell in column) + _PADDING
        if blocks[-1] and used + width > room:
            blocks.append([])
            used = 0
        blocks[-1].append(index)
        used += width

    def line(row: Row, block: list[int], kind: str = "td") -> Html:
        if not row.cells:
            return tag("tr", tag("th", row.key, colspan=str(1 + len(block) + units + notes)), class_="group")
        key = tag("th", _shown(row.key), class_="part" if row.key.startswith(" ") else "key")
        cells = [tag(kind, _shown(row.cells[i]), class_="bad" if row.cells[i] == "FAIL" else "n") for i in block]
        about = [tag(kind, row.unit, class_="unit")] * units + [tag(kind, row.note, class_="about")] * notes
        return tag("tr", key, *cells, *about)

    parts = [tag("h3", grid.title[:1].upper() + grid.title[1:])] if grid.title else []
    if grid.legend:
        items = (tag("li", tag("b", _shown(name)), f" {text}") for name, text in grid.legend)
        parts.append(tag("ul", *items, class_="legend"))
    for block in blocks:
        head = tag("thead", line(Row(grid.head[0], grid.head[1:], "unit", ""), block, "th"))
        body = tag("tbody", *(line(row, block) for row in grid.rows))
        parts.append(tag("div", tag("table", head, body), class_="scroll", tabindex="0"))
    parts += [tag("p", " ".join(grid.notes), class_="note")] if grid.notes else []
    return tag("div", *parts, class_="short" if len(rows) * len(blocks) <= _SHORT else "long")


def _shown(text: str) -> str:
    return with_letter(text) if isinstance(text, Name) else re.sub(r"(^| )-(?=\d)", r"\1−", text.strip())
