"""What a model still shares with the bundled model that it is, or that it was copied from."""

from functools import cache

from harvestopt.model.expressions import text
from harvestopt.model.load import load_file
from harvestopt.model.places import bundled_models
from harvestopt.model.records import Parameter, Spec


def bundled_origin(spec: Spec) -> Spec | None:
    """The unchanged bundled model that `spec` names as its origin, or None if it names none."""
    return _loaded(spec.origin) if spec.origin else None


def bundled_parameters(spec: Spec) -> list[str]:
    """The names of the parameters that still have the value or the formula that they have in the `bundled_origin`."""
    origin = bundled_origin(spec)
    if not origin:
        return []
    before = {name: _by_year(parameter) for name, parameter in origin.parameters.items()}
    return [name for name, parameter in spec.parameters.items() if before.get(name) == _by_year(parameter)]


@cache
def _loaded(name: str) -> Spec:
    return load_file(bundled_models()[name])._spec


def _by_year(parameter: Parameter) -> list[str]:
    """A parameter's values or formula as text. A series of equal values counts as one value."""
    if not isinstance(parameter.value, tuple):
        return [text(parameter.value)]
    values = list(map(text, parameter.value))
    if len(set(values)) == 1:
        return values[:1]
    return values
