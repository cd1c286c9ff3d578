"""What the public faces of both kinds of model share."""

import copy
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from harvestopt.api.solution import Solution
from harvestopt.errors import HarvestWarning
from harvestopt.modeling import settings
from harvestopt.modeling.declare import Basics
from harvestopt.modeling.records import Spec
from harvestopt.optimization.record import SolutionRecord
from harvestopt.solvers.ipopt import Settings

if TYPE_CHECKING:
    from harvestopt.published.result import Reproduction
    from harvestopt.sweeps.result import Sweep


class Common(Basics):
    _settings = Settings()
    _compiled: dict[Any, Any] | None = None
    """Shared by the copies that one call makes for its own use."""
    _original: Spec | None = None
    """The model that this one is a changed copy of."""

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self._spec.name}: regimes {', '.join(self._spec.regimes) or 'none'}>"

    def _repr_markdown_(self) -> str:
        from harvestopt.description.statement import model_markdown

        return model_markdown(self._spec)

    def _repr_latex_(self) -> str | None:
        from harvestopt.description.statement import model_latex

        return model_latex(self._spec)

    def _with(self, spec: Spec) -> Self:
        twin = copy.copy(self)
        twin._spec, twin._original = spec, self._original or self._spec
        return twin

    def require(self, capability: str) -> None:
        """Refuse, before anything is solved, what has no meaning for this kind of model.

        Parameters
        ----------
        capability : str
            A method of a model or of its solutions, such as ``"compare"`` or ``"explain"``.

        Raises
        ------
        InputError
            If this kind of model lacks it. A yearly model has them all.
        """
        self._spec.kind.require(self._spec, capability)

    def with_parameters(self, source: Mapping[str, Any] | str | Path | None = None, /, **values: Any) -> Self:
        """A copy with other parameter values: numbers or lists by year, by name or from a table's path."""
        if isinstance(source, str | Path):
            return self._with(settings.with_parameter_table(self._spec, source)).with_parameters(**values)
        return self._with(settings.with_parameters(self._spec, {**dict(() if source is None else source), **values}))

    def with_solver(
        self, route: str = "bundled", *, options: Mapping[str, Any] | None = None, log: bool = False
    ) -> Self:
        """A copy that reaches IPOPT by another route, with other IPOPT options, or with its log shown."""
        twin = copy.copy(self)
        twin._settings = Settings(route, dict(options or {}), log)
        return twin

    def _sweep(
        self, regime: str | None, vary: Any, more: Any, scenarios: Any, workers: int, scheduler: Any, **options: Any
    ) -> "Sweep":
        from harvestopt.sweeps.executor import Executor
        from harvestopt.sweeps.result import swept

        return swept(self, regime, vary, more, scenarios, Executor(workers, scheduler), **options)

    def reproduce(self, *regimes: str, table: str | Path | None = None) -> "Reproduction":
        """Hold a paper's published figures against computed ones.

        Parameters
        ----------
        *regimes : str
            Take only the figures of these. The default is all.
        table : str or path, optional
            The table of figures. The default is the one that the model file names with `published`.

        Returns
        -------
        Reproduction
            True if each figure matches, or differs for a recorded reason that is borne out.
        """
        from harvestopt.published.reading import table_of
        from harvestopt.published.result import Reproduction
        from harvestopt.published.verdicts import judge_table

        twin = self._with(self._spec)
        twin._compiled = {}
        return Reproduction(*judge_table(twin, table_of(self._spec, table), regimes))


def announced(result: SolutionRecord) -> Solution:
    for message in result.warnings:
        warnings.warn(f"{result.regime}: {message}", HarvestWarning, stacklevel=3)
    return Solution(result)
