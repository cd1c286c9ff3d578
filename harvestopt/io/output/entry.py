"""What the names of a result stand for."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Entry:
    """What one of a result's names stands for."""

    role: Literal["stock", "control", "quantity", "price", "parameter"]
    unit: str = ""
    label: str = ""
    doc: str = ""
    of: str = ""
    """For a price: the stock or the rule that it prices."""
