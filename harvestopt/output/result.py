"""What every result shares: a figure."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, overload

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from harvestopt.output.sheet import Sheet


class Shown:
    def _sheet(self) -> Sheet:
        raise NotImplementedError

    @overload
    def plot(self, what: str | None = None, *, ax: None = None) -> Figure: ...

    @overload
    def plot(self, what: str | None = None, *, ax: Axes) -> Axes: ...

    def plot(self, what: str | None = None, *, ax: Axes | None = None) -> Any:
        """Draw the panel `what`, or all the usual ones, on a new Figure. With `ax`, draw one there and return it."""
        from harvestopt.output.sheet import plot

        return plot(self._sheet(), what, ax)
