"""How many animals of each age and sex to hunt, and what each living animal is worth.

The names in `__all__` are the public interface. The subpackages are private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from harvestopt.errors import HarvestoptError, HarvestWarning, InfeasibleError, InputError, SolveError, UnboundedError
from harvestopt.numerics.solvers import plugin as _plugin  # noqa: F401  (registers SolverFactory("harvestopt"))
from harvestopt.version import __version__

if TYPE_CHECKING:
    from harvestopt.interface.api.forest import Forest
    from harvestopt.interface.api.library import advise, list_models, new_model, reproduce
    from harvestopt.interface.api.model import Model, load, solve
    from harvestopt.interface.api.solution import Solution, load_solution
    from harvestopt.model.smooth import smooth_max, smooth_min

__all__ = [
    "Forest",
    "HarvestWarning",
    "HarvestoptError",
    "InfeasibleError",
    "InputError",
    "Model",
    "Solution",
    "SolveError",
    "UnboundedError",
    "__version__",
    "advise",
    "list_models",
    "load",
    "load_solution",
    "new_model",
    "reproduce",
    "smooth_max",
    "smooth_min",
    "solve",
]

# Imported on first use, so that `harvestopt --help` does not wait for the numerical libraries.
_HOMES = ("model.smooth", *(f"interface.api.{name}" for name in ("solution", "model", "library", "forest")))


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'harvestopt' has no attribute {name!r}")
    modules = (import_module(f"harvestopt.{home}") for home in _HOMES)
    return next(getattr(module, name) for module in modules if hasattr(module, name))


def __dir__() -> list[str]:
    return __all__
