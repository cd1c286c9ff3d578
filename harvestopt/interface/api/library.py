"""The public functions, which load, list and write models, or answer without a loaded one."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from harvestopt.errors import InputError
from harvestopt.files import write_all
from harvestopt.interface.api.common import ByName, Common, FilePath
from harvestopt.interface.api.model import Model
from harvestopt.interface.api.solution import Solution
from harvestopt.io.output.result import announced
from harvestopt.model.description.result import ModelList
from harvestopt.model.load import load_file
from harvestopt.model.places import GALLERY, READY, bundled_models
from harvestopt.model.records import Spec
from harvestopt.notices import Option
from harvestopt.numerics.solvers.ipopt import Settings
from harvestopt.paths.optimization.pyomo_export import solve_edited

if TYPE_CHECKING:
    from harvestopt.analysis.published.result import Reproductions
    from harvestopt.fitting.proposal import Proposal
    from harvestopt.fitting.survey import Survey
    from harvestopt.management.advice.result import Advice


class NewModel(NamedTuple):
    """The files that were written, with the model file first; and what a projection matrix implies."""

    files: list[Path]
    remarks: list[str]


def load(model: FilePath, *, from_mapping: bool = False) -> Any:
    """Read a model.

    Parameters
    ----------
    model : str or path
        A model file, which is run as Python; or a name from `list_models`, such as ``"moose"``.
    from_mapping : bool
        Whether `model` is instead a mapping for `advise`, whose key ``model`` names it. Its other keys are not applied.

    Returns
    -------
    Model or Forest
        The model that the file builds.

    Raises
    ------
    InputError
        If there is no such model, or if it or one of its tables is wrong. The message names the place.
    """
    if from_mapping:
        from harvestopt.management.advice.request import model_of

        model = model_of(model)
    return load_file(model)


def solve(concrete: Any, *, solver: str = "bundled", options: ByName = None, log: bool = False) -> Solution:
    """Solve a ConcreteModel from `Model.to_pyomo`, edited or not, and load the answer into it.

    Parameters
    ----------
    concrete : pyomo.environ.ConcreteModel
        A constraint ``NAME`` that was added to it gets the shadow price ``price_NAME``.
    solver : {"bundled", "cyipopt", "executable"}
        The route to IPOPT.
    options : dict, optional
        IPOPT's own options.
    log : bool
        Whether to show IPOPT's log.

    Returns
    -------
    Solution
        No model file states its conditions, so it refuses `check`, `explain` and `sensitivities`.

    Raises
    ------
    SolveError
        If no optimum is found. `InfeasibleError` and `UnboundedError` are the two common causes.
    """
    result = solve_edited(concrete, Settings(solver, dict(options or {}), log))
    return announced(Solution(result), result.regime)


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
    """The heading under which a bundled model is listed."""
    if spec.file and spec.file.parent == GALLERY:
        return "gallery"
    if spec.file and spec.file.parent == READY:
        return "ready"
    return "papers" if spec.published else "examples"


def new_model(
    path: str | os.PathLike[str],
    *,
    source: FilePath | None = None,
    matrix: FilePath | None = None,
    births: Sequence[str | int] = (),
    records: FilePath | Sequence[FilePath] | None = None,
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
    records : str, path or list, optional
        One or more tables of records. The file is then a mapping, ``.toml``, for the model `source` or else for the
        ready model that suits their headers. Where the model names its measures, the columns are matched with them.

    Returns
    -------
    files : list of pathlib.Path
        The model file, and then its tables.
    remarks : list of str
        The matrix's rows of births and what its growth rate means for the harvest; or how the records are laid out.
    """
    from harvestopt.fitting.template import mapping_template
    from harvestopt.model.copy import copy_model
    from harvestopt.model.matrix import model_texts, read_projection

    name = os.fspath(path)
    if records is not None and matrix is not None:
        raise InputError("A mapping is for a model that exists. Write the matrix's model first, and give it as source.")
    if records is None and (source is None) == (matrix is None):
        raise InputError("A new model is a copy, or comes from a projection matrix. Give either source or matrix.")
    if births and not matrix:
        raise InputError("{births} is for a projection matrix. Leave it out.", births=Option("births", "--births"))
    if Path(name).name.strip() in ("", "..", ".py", ".toml") or name.endswith("/"):
        raise InputError(f"{name!r} cannot name a model file. Give a name such as my_herd.")
    suffix = ".py" if records is None else ".toml"
    target = Path(name.removesuffix(suffix) + suffix)
    texts: Mapping[Path, str | bytes]
    if records is not None:
        tables = [records] if isinstance(records, str | os.PathLike) else list(records)
        if not tables:
            raise InputError("records is empty. Name a table of records.")
        text, remarks = mapping_template(tables, source, target)
        texts = {target: text}
    elif matrix:
        projection = read_projection(matrix, births)
        texts = model_texts(projection, target)
        remarks = projection.remarks
    else:
        texts = copy_model(source or "", target)
        remarks = []
    write_all(texts)
    return NewModel(list(texts), remarks)


def propose(surveys: Sequence["Survey"], model: Model | None = None) -> "Proposal":
    """Guess what each column of some tables measures, from its header.

    Parameters
    ----------
    surveys : list of Survey
        The tables.
    model : Model, optional
        The model whose measures and tallies are the roles. The default is the ready model that matches most columns.

    Returns
    -------
    model : str or None
        The model's name. It is None if no ready model finds a kill among the columns.
    roles : list of dict
        For each table, the role of each column that has one, for `Model.columns`.
    """
    from harvestopt.fitting.proposal import Proposal, proposal, proposed_roles

    if model is None:
        return proposal(surveys)
    return Proposal(model._spec.name, proposed_roles(model._spec, surveys))


def advise(mapping: FilePath | Mapping[str, Any], regime: str | None = None, **options: Any) -> "Advice":
    """Advise on next season's quota with the model that a mapping names, as the command ``advise`` does.

    Parameters
    ----------
    mapping : str, path or dict
        Its key ``model`` is a bundled model's name, or a path relative to the file.
    regime, **options
        These go to `Model.advise`.

    Returns
    -------
    Advice
        The quota with its risks, as `Model.advise` gives it.
    """
    from harvestopt.management.advice.request import model_of

    return load(model_of(mapping)).advise(mapping, regime, **options)


def reproduce(
    model: Common | FilePath | None = None, /, *regimes: str, table: FilePath | None = None
) -> "Reproductions":
    """Hold published figures against computed ones, as the command ``reproduce`` does.

    Parameters
    ----------
    model : Model, Forest, str or path, optional
        A name or a path is loaded. The default is every bundled model that has a table of published figures. An empty
        ``Model().with_solver(...)`` means the same, with that solver.
    *regimes, table
        These go to `Model.reproduce`, and so need a model.

    Returns
    -------
    Reproduction
        The same as `Model.reproduce` gives, except that ``to_dict()`` is a list with one document for each model.
    """
    from harvestopt.analysis.published.result import Reproductions

    if model is None:
        model = Model()
    elif isinstance(model, str | os.PathLike):
        model = load(model)
    if not isinstance(model, Common):
        raise InputError(f"{model!r} is no model. Give a model, its file, or the name of a bundled one.")
    if model._spec.file or model._spec.stocks:
        return Reproductions([model.reproduce(*regimes, table=table)])
    if regimes or table:
        raise InputError("A table and regimes need a model. Name one, or leave them out.")
    reproductions = []
    for bundled in map(load, bundled_models(gallery=False).values()):
        if bundled._spec.published:
            bundled._settings = model._settings
            reproductions.append(bundled.reproduce())
    return Reproductions(reproductions)
