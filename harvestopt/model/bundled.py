"""What a model still has from the bundled one that it was made from."""

from functools import cache
from pathlib import Path

from harvestopt.model.expressions import text
from harvestopt.model.load import GALLERY, bundled_models, load_file
from harvestopt.model.records import Parameter, Spec


def bundled_origin(spec: Spec) -> Spec | None:
    """The bundled model, unchanged, that `spec` was loaded or copied from. A copy is known by having all its names."""
    files = list(bundled_models().values())
    origins = map(_loaded, [spec.file] if spec.file in files else files)
    return next((origin for origin in origins if _is_copy(spec, origin)), None)


def _is_copy(spec: Spec, origin: Spec) -> bool:
    if not origin.symbols.keys() <= spec.symbols.keys():
        return False
    # The gallery's names are those that anyone would choose, so that most of its words must be there too.
    docs = [name in spec.parameters and spec.parameters[name].doc == p.doc for name, p in origin.parameters.items()]
    return not (origin.file and origin.file.parent == GALLERY) or 2 * sum(docs) > len(docs)


def bundled_parameters(spec: Spec) -> list[str]:
    """The parameters that still have the value or the formula of the `bundled_origin`. Empty if there is none."""
    origin = bundled_origin(spec)
    before = {name: _by_year(parameter) for name, parameter in origin.parameters.items()} if origin else {}
    return [name for name, parameter in spec.parameters.items() if before.get(name) == _by_year(parameter)]


@cache
def _loaded(file: Path) -> Spec:
    return load_file(file)._spec


def _by_year(parameter: Parameter) -> list[str]:
    values = [text(each) for each in (parameter.value if isinstance(parameter.value, tuple) else [parameter.value])]
    return values[:1] if len(set(values)) == 1 else values
