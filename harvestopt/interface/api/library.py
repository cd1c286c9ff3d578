"""The bundled models, their published figures, and new model files to edit."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from harvestopt.analysis.published.result import Reproductions
from harvestopt.errors import InputError
from harvestopt.files import write_all
from harvestopt.fitting.template import mapping_template
from harvestopt.interface.api.common import Common
from harvestopt.interface.api.model import Model, load
from harvestopt.model.copy import copy_model
from harvestopt.model.description.result import ModelList
from harvestopt.model.load import load_file
from harvestopt.model.matrix import model_texts, read_projection
from harvestopt.model.places import GALLERY, bundled_models
from harvestopt.model.records import Spec
from harvestopt.notices import Option

if TYPE_CHECKING:
    from harvestopt.management.advice.result import Advice


class NewModel(NamedTuple):
    """The files that were written, with the model file first; and what a projection matrix implies."""

    files: list[Path]
    remarks: list[str]


def list_models() -> ModelList:
    """List the bundled models, which `load` takes by name.

    Returns
    -------
    ModelList
        It prints each model with its regimes. ``to_dict()`` gives ``model``, ``doc``, ``regimes`` and ``group``.
    """
    specs = [load_file(file)._spec for file in bundled_models().values()]
    return ModelList([(_group(spec), spec) for spec in specs])


def _group(spec: Spec) -> str:
    return "gallery" if spec.file and spec.file.parent == GALLERY else "papers" if spec.published else "examples"


def new_model(
    path: str | os.PathLike[str],
    *,
    source: str | Path | None = None,
    matrix: str | Path | None = None,
    births: Sequence[str | int] = (),
    records: str | Path | None = None,
) -> NewModel:
    """Write a model file to edit, with its tables; or a mapping for a table of records. Nothing is ever overwritten.

    Parameters
    ----------
    path : str or path
        The model file, with or without its ``.py``.
    source : str or path, optional
        The model to copy: a file, or a bundled model's name.
    matrix : str or path, optional
        In place of `source`, a table that holds a projection matrix (row: to; column: from).
    births : list of str or int, optional
        The stages of the `matrix` that are born, by label or by number from 1. The default is to infer them.
    records : str or path, optional
        A table of records. The file is then a mapping to fill in, ``.toml``, for the model `source` if that is given.

    Returns
    -------
    files : list of pathlib.Path
        The model file, and then its tables.
    remarks : list of str
        The matrix's rows of births and what its growth rate means for the harvest; or how the records are laid out.
    """
    name = os.fspath(path)
    if records is not None and matrix is not None:
        raise InputError("A mapping is for a model that exists. Write the matrix's model first, and give it as source.")
    if records is None and (source is None) == (matrix is None):
        raise InputError("A new model is a copy, or comes from a projection matrix. Give either source or matrix.")
    if births and not matrix:
        raise InputError("{births} is for a projection matrix. Leave it out.", births=Option("births", "--births"))
    if Path(name).name.strip() in ("", "..", ".py", ".toml") or name.endswith("/"):
        raise InputError(f"{name!r} cannot name a model file. Give a name such as my_herd.")
    if records is not None:
        target = Path(name if name.endswith(".toml") else f"{name}.toml")
        text, remarks = mapping_template(records, source, target)
        write_all({target: text})
        return NewModel([target], remarks)
    target = Path(name if name.endswith(".py") else f"{name}.py")
    projection = read_projection(matrix, births) if matrix else None
    texts = model_texts(projection, target) if projection else copy_model(source or "", target)
    write_all(texts)
    return NewModel(list(texts), projection.remarks if projection else [])


def advise(mapping: str | Path | Mapping[str, Any], regime: str | None = None, **options: Any) -> "Advice":
    """Advise on next season's quota with the model that a mapping names, as the command ``advise`` does.

    Parameters
    ----------
    mapping : str, path or dict
        Its key ``model`` is a bundled model's name, or a path relative to the file.
    regime, **options
        As for `Model.advise`.

    Returns
    -------
    Advice
        As from `Model.advise`.
    """
    from harvestopt.management.advice.request import model_of

    model = load(model_of(mapping))
    model.require("advise")
    return model.advise(mapping, regime, **options)


def reproduce(
    model: Common | str | Path | None = None, /, *regimes: str, table: str | Path | None = None
) -> Reproductions:
    """Hold published figures against computed ones, as the command ``reproduce`` does.

    Parameters
    ----------
    model : Model, Forest, str or path, optional
        A name or a path is loaded. The default is every bundled model that has a table of published figures. An empty
        ``Model().with_solver(...)`` means the same, with that solver.
    *regimes, table
        As for `Model.reproduce`. They need a model.

    Returns
    -------
    Reproduction
        As from `Model.reproduce`, except that ``to_dict()`` is a list with one document for each model.
    """
    model = load(model) if isinstance(model, str | os.PathLike) else Model() if model is None else model
    if not isinstance(model, Common):
        raise InputError(f"{model!r} is no model. Give a model, its file, or the name of a bundled one.")
    if model._spec.file or model._spec.stocks:
        return Reproductions([model.reproduce(*regimes, table=table)])
    if regimes or table:
        raise InputError("A table and regimes need a model. Name one, or leave them out.")
    solver = model._settings
    bundled = [each for each in map(load, bundled_models(gallery=False).values()) if each._spec.published]
    models = [each.with_solver(solver.route, options=solver.options, log=solver.log) for each in bundled]
    return Reproductions([each.reproduce() for each in models])
