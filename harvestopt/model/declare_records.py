"""The calls with which a model file says what its usual records measure, and what a fit assumes by default."""

import re
from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any

from harvestopt.errors import InputError, unknown
from harvestopt.model import checks
from harvestopt.model.declare import Basics, notes
from harvestopt.model.records import Expr, Measure, Tally

Entries = Mapping[str, Any] | None


class RecordDeclarations(Basics):
    """Measures and priors, which make a model ready for records."""

    def measure(
        self,
        name: str,
        expr: Expr,
        *,
        error: Any = "estimate",
        factor: str = "exact",
        ratio: Sequence[str] = (),
        headers: str = "",
        doc: str = "",
        label: str = "",
    ) -> None:
        """Name what a usual column of records measures, so that a mapping needs no formula for it.

        Parameters
        ----------
        name : str
            A Python identifier that no other measure or tally has.
        expr : expression
            What the column measures.
        error : str, number or dict
            The column's error as a mapping writes it, unless the mapping gives one.
        factor : str
            How well the record's scale is known. It is ``"exact"`` for a count, ``"any"`` for an index with an unknown
            constant, or the error of a constant near 1, such as ``"10%"``. Each column has a constant of its own.
        ratio : (str, str), optional
            Two tallies whose ratio is this measure.
        headers : str, optional
            A regular expression for the whole of such a column's header, in lower case and with spaces for ``_``,
            ``-`` and ``.``. It serves `new_model` to propose a match.
        doc, label : str, optional
            Its meaning, and for a kill the name of its category in a quota.
        """
        self._check_column(name, headers)
        expr = checks.check_expression(self._spec, expr, f"The measure {name}")
        if len(ratio) not in (0, 2):
            raise InputError(f'The ratio of {name} needs two tallies, as in ratio=("seen", "days").')
        for tally in ratio:
            if tally not in self._spec.tallies:
                raise InputError(unknown("tally", tally, self._spec.tallies))
        fields = {"expr": expr, "error": error, "factor": factor, "ratio": tuple(ratio), "headers": headers}
        self._put("measures", Measure(name=name, **fields, **notes("", doc, label)))

    def tally(self, name: str, *, headers: str = "", doc: str = "") -> None:
        """Name a usual column that measures nothing alone, such as effort, for the `ratio` of a `measure`.

        Parameters
        ----------
        name, headers, doc : str
            These mean the same as in `measure`.
        """
        self._check_column(name, headers)
        self._put("tallies", Tally(name=name, headers=headers, **notes("", doc, "")))

    def _check_column(self, name: str, headers: str) -> None:
        checks.check_identifier(name)
        if name in self._spec.measures or name in self._spec.tallies:
            raise InputError(f"The measure or tally {name} is already declared. Rename one.")
        try:
            re.compile(headers)
        except (re.error, TypeError) as error:
            raise InputError(f"The headers of {name} are no regular expression: {error}.") from error

    def fit_defaults(
        self,
        *,
        parameters: Entries = None,
        first_year: Entries = None,
        process: Entries = None,
        report: Sequence[str] = (),
    ) -> None:
        """State what a fit assumes, name by name, unless its mapping or the user's settings say otherwise.

        Parameters
        ----------
        parameters, first_year, process : dict, optional
            Priors, as a mapping writes them under these keys. Each may add a ``source``. With ``per_kill=True``, its
            number is a multiple of the largest yearly kill in the records.
        report : list of str, optional
            The quantities that get an interval. The first is the one that a report leads with.
        """
        defaults: dict[str, Any] = {"report": checks.texts(report, "report")}
        for key, entries in {"parameters": parameters, "first_year": first_year, "process": process}.items():
            if not isinstance(entries, Mapping | None):
                raise InputError(f'{key} must be a dict by name, as in {{"X": {{"value": "5%", "error": "50%"}}}}.')
            defaults[key] = deepcopy(dict(entries or {}))
        self._spec = replace(self._spec, defaults=defaults)
