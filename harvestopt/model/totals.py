"""Conserved totals: the weighted sums of stocks that no choice changes."""

from collections.abc import Mapping
from dataclasses import dataclass


@dataclass(frozen=True, eq=False)
class Total:
    """A weighted sum of stocks that no choice changes in the long run."""

    stock: str
    """The first of its stocks. It has the weight 1 here, and is in no other total."""
    weights: Mapping[str, float]
    amount: float
    """The value of the sum, or NaN if the choices of the first years decide it."""
    always: bool = True
    """Whether it has that amount in the first years too."""

    @property
    def text(self) -> str:
        """The sum, as one would type it."""
        terms = []
        for name, weight in self.weights.items():
            sign = "-" if weight < 0 else "+"
            terms += [sign, name if abs(weight) == 1 else f"{abs(weight):.6g}*{name}"]
        return " ".join(terms).removeprefix("+ ")
