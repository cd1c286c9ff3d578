"""What a route to IPOPT is asked, and what it answers."""

import threading
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np

from harvestopt.numerics.compiled import Array
from harvestopt.numerics.solvers.options import RefusedError

Status: TypeAlias = Literal["optimal", "infeasible", "unbounded", "runaway", "limit", "unconfirmed", "failed"]

_STALLED = "search direction becomes too small"
_RETURNS = {
    "solve succeeded": (0, 0),
    "solved to acceptable level": (1, 1),
    "infeasible problem detected": (2, 200),
    _STALLED: (3, 500),
    "diverging iterates": (4, 300),
    "user requested stop": (5, None),
    "feasible point found": (6, 2),
    "maximum iterations exceeded": (-1, 400),
    "restoration failed": (-2, 501),
    "error in step computation": (-3, 502),
    "maximum cputime exceeded": (-4, 401),
    "maximum walltime exceeded": (-5, 402),
    "not enough degrees of freedom": (-10, 504),
    "invalid problem definition": (-11, None),
    "invalid option": (-12, None),
    "invalid number detected": (-13, 550),
}
"""IPOPT's return statuses, with the codes that its library and its program give for them."""
LIBRARY_CODES = {code: words for words, (code, _) in _RETURNS.items()}
PROGRAM_CODES = {code: words for words, (_, code) in _RETURNS.items()}
_STATUSES: dict[str, Status] = {
    "solve succeeded": "optimal",
    "feasible point found": "optimal",
    "infeasible problem detected": "infeasible",
    "diverging iterates": "unbounded",
    "maximum iterations exceeded": "limit",
    "maximum cputime exceeded": "limit",
    "maximum walltime exceeded": "limit",
}


@dataclass(frozen=True, eq=False)
class Scales:
    """The typical sizes of a program's numbers."""

    levels: Array
    """The sizes of the variables and then of the constraints."""
    gain: Any = 1.0
    """The size of the objective."""
    stakes: Any = 1.0
    """For each level, the share of the gain that is at stake in it. It is below 1 for what acts on a decaying stock."""
    curvature: float = 1.0
    """The share of its typical size that the curvature can have in a variable that is determined all the same."""

    @property
    def duals(self) -> Array:
        """The typical size of each level's dual."""
        return self.gain * self.stakes / self.levels


@dataclass(frozen=True, eq=False)
class Attempt:
    """How one run of IPOPT ended, with its last point and the duals of all levels."""

    status: Status
    message: str
    x: Array
    duals: Array

    @property
    def has_stalled(self) -> bool:
        """Whether IPOPT's steps were lost in rounding, as they often are next to an optimum."""
        return self.message == _STALLED


@dataclass(frozen=True, eq=False)
class Request:
    """One run of IPOPT: its start x, its parameters p, and the bounds of the levels, all unscaled."""

    x: Array
    p: Array
    low: Array
    high: Array
    scales: Scales
    options: Mapping[str, Any]
    options_file: str
    """The file with the user's options, which are the same in every request to one route."""
    interrupted: threading.Event

    def answer(self, message: str, z: Array, duals: Array) -> Attempt:
        """The attempt, from IPOPT's return status in words and the scaled point and duals."""
        if message == "invalid option":
            raise RefusedError
        n = len(self.x)
        levels = self.scales.levels
        x = np.clip(z * levels[:n], self.low[:n], self.high[:n])
        return Attempt(_STATUSES.get(message, "failed"), message, x, duals * self.scales.gain / levels)
