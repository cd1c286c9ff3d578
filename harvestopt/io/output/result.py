"""The base of every result."""

from __future__ import annotations

import inspect
import io
import os
import pickle
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar, overload

from harvestopt.errors import HarvestWarning, InputError, unknown
from harvestopt.files import REMEDY, write_text
from harvestopt.io.output import latex, text
from harvestopt.io.output.blocks import Block, FigureSheet, worded
from harvestopt.io.output.document import json_text, strict
from harvestopt.io.output.frames import pd
from harvestopt.io.output.spreadsheet import Cell, csv_text
from harvestopt.io.output.workbook import workbook_bytes
from harvestopt.io.pickling import pickled
from harvestopt.notices import LABELS, Notice

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


FORMATS = ("table", "html", "latex", "json", "csv", "warnings", "xlsx", "png", "svg", "pdf")
AnyResult = TypeVar("AnyResult", bound="Result")


class Result:
    """An answer that prints as tables, and can be exported, drawn, saved and pickled.

    Notes
    -----
    A subclass says what it holds, and knows no format:

    ``_blocks()``
        Headings, tables and paragraphs from `harvestopt.io.output.blocks`, for text, HTML and LaTeX alike.
    ``_rows()``
        The header and then the unrounded rows, for CSV and xlsx.
    ``_document()``
        The JSON document, in which arrays, dataclasses and NaN may stand. The base adds ``warnings`` and
        ``notices``. A result that is a list of results gives the list of their ``to_dict()``.
    ``_sheet()``
        The panels of its figure. Import the module that draws them inside the method.
    ``_notices()``
        Its warnings, if it can have any. The method that computes it returns ``announced(result)``.
    ``_state()``
        The attributes to pickle, if not all. Models, their records and their expressions pickle as they are, and a
        `SolutionRecord` does so without its evidence. Leave out functions and compiled objects, or put what they
        compute in their place: an unpickled result must still print, plot and save.
    """

    def _blocks(self) -> Iterable[Block]:
        raise NotImplementedError

    def _rows(self) -> Iterable[Iterable[Cell]]:
        raise NotImplementedError

    def _document(self) -> Mapping[str, Any] | list[Any]:
        raise NotImplementedError

    def _sheet(self) -> FigureSheet:
        raise InputError("This result has no figure. Print it instead.")

    def _notices(self) -> Sequence[Notice]:
        return ()

    def _state(self) -> dict[str, Any]:
        return vars(self)

    def _named_rows(self) -> list[dict[Any, Cell]]:
        """Each of `_rows` by the header's names, for a document."""
        header, *rows = self._rows()
        return [dict(zip(header, row, strict=True)) for row in rows]

    def _rows_frame(self) -> pd.DataFrame:
        """`_rows` as a DataFrame."""
        header, *rows = self._rows()
        return pd.DataFrame(rows, columns=list(header))

    @property
    def warnings(self) -> list[str]:
        """What the reader of this result must know, as sentences."""
        return [notice.message for notice in self._notices()]

    @property
    def notices(self) -> list[dict[str, str]]:
        """For each of `warnings`, a stable ``code`` to test for, the ``message``, and the ``kind``.

        That is ``"doubt"`` for one about the answer, and ``"remark"`` for one on a plan that is not in doubt.
        """
        return [{"code": notice.code, "message": notice.message, "kind": notice.kind} for notice in self._notices()]

    def _said(self, terminal: bool = False) -> list[tuple[str, str]]:
        """The label and the words of each warning, with the doubts first."""
        notices = sorted(self._notices(), key=lambda notice: notice.kind)
        return [(LABELS[notice.kind], notice.words(terminal=terminal)) for notice in notices]

    def to_dict(self) -> Any:
        """Give the JSON document, which `save` writes and ``--format json`` prints.

        Returns
        -------
        dict
            Unrounded, in JSON's own types, with None for a missing number. A list of results gives a list of these.
        """
        document = self._document()
        if isinstance(document, Mapping):
            document = {**document, "warnings": self.warnings, "notices": self.notices}
        return strict(document)

    def to_latex(self) -> str:
        """Give the tables that printing gives, with the warnings.

        Returns
        -------
        str
            LaTeX for a document that loads the packages named in its first line.
        """
        return self.render("latex")

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write the JSON document, whole or not at all. `load_solution` reads a solution back exactly.

        Parameters
        ----------
        path : str or path
            The file. It is JSON whatever its suffix.
        overwrite : bool
            Whether to replace a file that exists.
        """
        write_text(Path(path), self.render("json"), overwrite=overwrite, remedy=REMEDY)

    def render(self, format: str = "table", *, terminal: bool = False, encoding: str = "utf-8") -> Any:
        """Give the result in any format.

        Parameters
        ----------
        format : str
            ``"table"``, ``"html"`` or ``"latex"`` for the rounded tables; ``"json"``, ``"csv"`` or ``"xlsx"`` for
            every digit; ``"png"``, ``"svg"`` or ``"pdf"`` for the figure; ``"warnings"`` for a line for each warning.
        terminal : bool
            Whether advice names the command line's flags, not Python's arguments. JSON always names the arguments.
        encoding : str
            The encoding of the stream that a ``"table"`` is for. A Greek letter is shown only if it can be written.

        Returns
        -------
        str or bytes
            Bytes for xlsx and for figures.
        """
        said = self._said(terminal)
        match format:
            case "table":
                return text.render(worded(self._blocks(), terminal=terminal), encoding)
            case "html":
                from harvestopt.io.output import html

                return html.render(worded(self._blocks(), terminal=terminal), said)
            case "latex":
                return latex.render(worded(self._blocks(), terminal=terminal), said)
            case "json":
                return json_text(self.to_dict())
            case "csv":
                return csv_text(self._rows())
            case "warnings":
                return "".join(f"{label}: {words}\n" for label, words in said)
            case "xlsx":
                return workbook_bytes(io.StringIO(self.render("csv"), newline=""))
            case "png" | "svg" | "pdf":
                from harvestopt.io.output.sheet import file_bytes

                return file_bytes(self.plot(), format)
        raise InputError(unknown("format", format, FORMATS))

    @overload
    def plot(self, what: str | None = None, *, ax: None = None) -> Figure: ...

    @overload
    def plot(self, what: str | None = None, *, ax: Axes) -> Axes: ...

    def plot(self, what: str | None = None, *, ax: Axes | None = None) -> Any:
        """Draw the result.

        Parameters
        ----------
        what : str, optional
            One panel, or one group of them, by name. The default is all the usual ones.
        ax : matplotlib.axes.Axes, optional
            Draw one panel here.

        Returns
        -------
        matplotlib.figure.Figure or matplotlib.axes.Axes
            A new figure that pyplot does not know of; or `ax`, if it was given.
        """
        from harvestopt.io.output.sheet import plot

        return plot(self._sheet(), what, ax)

    def __repr__(self) -> str:
        return self.render("table")

    def _repr_html_(self) -> str | None:
        from harvestopt.io.output import html

        return html.render(map(html.abridged, worded(self._blocks())), self._said())

    def __getstate__(self) -> bytes:
        return pickled(self._state())

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(pickle.loads(state))


def announced(result: AnyResult, about: str = "") -> AnyResult:
    """Issue each of a result's notices as a HarvestWarning, at the user's own line. `about` goes before each."""
    level = 1
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith("harvestopt."):
        level += 1
        frame = frame.f_back
    for message in result.warnings:
        if about:
            message = f"{about}: {message}"
        warnings.warn(message, HarvestWarning, stacklevel=level)
    return result
