"""Sections of results' blocks and figures, as one HTML page that runs and loads nothing."""

import base64
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

from matplotlib.figure import Figure

from harvestopt.io.output import html
from harvestopt.io.output.blocks import Block, FigureSheet, Panel
from harvestopt.io.output.sheet import draw, file_bytes
from harvestopt.language import language

_MOST_PANELS = 8


@dataclass(frozen=True)
class Passage:
    """Text that stands out from a plain paragraph."""

    style: Literal["lead", "note", "verdict", "code"]
    text: str
    title: str = ""


@dataclass(frozen=True)
class Bullets:
    """A list under a title. Without items it is not shown."""

    style: Literal["alarm", "caution", "numbered", "plain"]
    title: str
    items: Sequence[str]


@dataclass(frozen=True)
class Illustration:
    """Some panels of a result's figure. The default is its usual ones."""

    caption: str
    sheet: FigureSheet
    what: str | None = None

    @property
    def panels(self) -> list[Panel]:
        """The panels that are asked for."""
        return self.sheet.chosen(self.what)

    def images(self) -> list[tuple[str, str]]:
        """Each panel's title, and its SVG in base 64.

        Separate images wrap on a phone and between pages, and can neither run anything nor clash in their ids.
        """
        images = []
        width = 5.6 if len(self.panels) == 1 else 4.8
        for panel in self.panels[:_MOST_PANELS]:
            figure = Figure(figsize=(width, panel.height), layout="constrained")
            draw(panel, figure.add_subplot())
            images.append((panel.title, base64.b64encode(file_bytes(figure, "svg")).decode()))
        return images


PagePart: TypeAlias = Block | Passage | Bullets | Illustration


def render(title: str, about: Sequence[str], sections: Mapping[str, Iterable[PagePart]]) -> str:
    """A page with a `title`, some lines `about` it, and its `sections` by heading.

    Links to the other sections follow the first, and an empty section is left out.
    """
    filled = {name: listed for name, parts in sections.items() if (listed := list(parts))}
    template = html.environment().get_template("page.html")
    return template.render(
        title=title, about=about, sections=filled, styled=html.styled, language=language.get()
    ).lstrip()
