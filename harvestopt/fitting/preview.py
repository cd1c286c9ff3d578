"""What a mapping makes of its tables and of the model's defaults, before any fit."""

from functools import cached_property
from pathlib import Path
from typing import Any

from harvestopt.fitting.columns import ObservedColumn
from harvestopt.fitting.defaults import idle_parameters
from harvestopt.fitting.entries import Uncertainty, read_toml
from harvestopt.fitting.mapping import Source, read_columns, read_mapping
from harvestopt.fitting.oddities import odd_kills
from harvestopt.io.output.frames import pd
from harvestopt.model.expressions import leaves, text
from harvestopt.model.records import Spec


class RecordsPreview:
    """The records that a mapping names, as a fit will get them. `Model.records` makes it.

    Attributes
    ----------
    values : pandas.DataFrame
        Each mapped column by year, with its sums and ratios worked out.
    kills : list of str
        The columns that count the kill exactly.
    measures : dict
        For each column, the name of its measure, or None if it has a formula.
    notices : list of dict
        The ``code``, ``message`` and ``kind`` of each warning on the records.
    """

    def __init__(self, spec: Spec, source: Source) -> None:
        self._spec = spec
        self._source = source
        if isinstance(source, str | Path):
            reader, columns = read_columns(spec, read_toml(Path(source)), Path(source).parent)
        else:
            reader, columns = read_columns(spec, source, Path())
        self.values = pd.DataFrame({each.name: each.observed for each in columns}).sort_index().rename_axis("year")
        self.kills = [each.name for each in columns if each.is_exact_kill(reader.spec)]
        self.measures = {each.name: each.measure.name if each.measure else None for each in columns}
        notices = [*reader.notices, *odd_kills(reader.spec, columns)]
        self.notices = [{"code": each.code, "message": each.message, "kind": each.kind} for each in notices]

    @cached_property
    def assumptions(self) -> dict[str, dict[str, dict[str, Any]]]:
        """Under ``parameters``, ``first_year``, ``process`` and ``columns``: each name's ``value`` and ``error``.

        They are those that `Model.advise` uses. A value with no error is taken as known. Under the last two keys, the
        value is itself an error. This checks the whole mapping, apart from its plan.
        """
        mapping = read_mapping(self._spec, self._source, process="estimate")
        priors = mapping.priors
        used = set(mapping.used) - idle_parameters(mapping.original, {}, [])
        parameters = {}
        for name, parameter in mapping.original.parameters.items():
            if name in priors.parameters:
                parameters[name] = {"value": parameter.value, "error": priors.parameters[name].written}
            elif name in used and isinstance(parameter.value, float | int) and name not in mapping.estimated:
                parameters[name] = {"value": parameter.value, "error": None}
        first_year = {
            name: {"value": text(prior.centre) if leaves(prior.centre) else prior.centre, "error": prior.written}
            for name, prior in priors.first_year.items()
        }
        return {
            "parameters": parameters,
            "first_year": first_year,
            "process": {name: _error_entry(error) for name, error in priors.process.items()},
            "columns": {each.name: _error_entry(each) for each in mapping.columns if _has_one_error(each)},
        }


def _has_one_error(column: ObservedColumn) -> bool:
    return column.kind != "exact" and not column.own_errors


def _error_entry(error: Uncertainty) -> dict[str, Any]:
    return {"value": error.written, "error": f"{100 * error.spread:g}%" if error.spread else None}
