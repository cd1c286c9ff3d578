"""The published figures of several models at once."""

from pathlib import Path

from harvestopt.api.common import Common
from harvestopt.api.model import Model, load
from harvestopt.errors import InputError
from harvestopt.modeling.load import bundled_models
from harvestopt.published.result import Reproductions


def reproduce(model: Common | None = None, /, *regimes: str, table: str | Path | None = None) -> Reproductions:
    """Hold published figures against computed ones, as the command ``reproduce`` does.

    Parameters
    ----------
    model : Model or Forest, optional
        The default is every bundled model that has a table of published figures. An empty
        ``Model().with_solver(...)`` means the same, with that solver.
    *regimes, table
        As for `Model.reproduce`. They need a model.

    Returns
    -------
    Reproduction
        As from `Model.reproduce`, except that ``to_dict()`` is a list with one document for each model.
    """
    model = model or Model()
    if model._spec.file or model._spec.stocks:
        return Reproductions([model.reproduce(*regimes, table=table)])
    if regimes or table:
        raise InputError("A table and regimes need a model. Name one, or leave them out.")
    solver = model._settings
    bundled = [each for each in map(load, bundled_models().values()) if each._spec.published]
    models = [each.with_solver(solver.route, options=solver.options, log=solver.log) for each in bundled]
    return Reproductions([each.reproduce() for each in models])
