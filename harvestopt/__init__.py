"""How many animals of each age and sex to hunt, and what each living animal is worth.

The names in `__all__` are the public interface. The subpackages are private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from harvestopt.errors import HarvestoptError, HarvestWarning, InfeasibleError, InputError, SolveError, UnboundedError
from harvestopt.numerics.solvers import plugin as _plugin  # noqa: F401  (registers SolverFactory("harvestopt"))
from harvestopt.version import __version__

if TYPE_CHECKING:
    from harvestopt.fitting.survey import Survey
    from harvestopt.interface.api.forest import Forest
    from harvestopt.interface.api.library import advise, list_models, load, new_model, propose, reproduce, solve
    from harvestopt.interface.api.model import Model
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
    "Survey",
    "UnboundedError",
    "__version__",
    "advise",
    "list_models",
    "load",
    "load_solution",
    "new_model",
    "propose",
    "reproduce",
    "smooth_max",
    "smooth_min",
    "solve",
]

# These are imported on first use, so that `harvestopt --help` does not wait for the numerical libraries.
_MODULES = {
    "Forest": "interface.api.forest",
    "Model": "interface.api.model",
    "Solution": "interface.api.solution",
    "Survey": "fitting.survey",
    "advise": "interface.api.library",
    "list_models": "interface.api.library",
    "load": "interface.api.library",
    "load_solution": "interface.api.solution",
    "new_model": "interface.api.library",
    "propose": "interface.api.library",
    "reproduce": "interface.api.library",
    "smooth_max": "model.smooth",
    "smooth_min": "model.smooth",
    "solve": "interface.api.library",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'harvestopt' has no attribute {name!r}")
    return getattr(import_module(f"harvestopt.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
