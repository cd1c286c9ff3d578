"""The methods that `Model` and `Forest` share."""

import copy
import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from harvestopt.analysis.choice import ChosenParameters
from harvestopt.analysis.sweeps.executor import Executor
from harvestopt.analysis.sweeps.result import SweepSummary
from harvestopt.analysis.sweeps.run import SweepWriter, request_of
from harvestopt.errors import InputError, unknown
from harvestopt.interface.api.solution import CLASSES, Solution
from harvestopt.io.output.result import announced
from harvestopt.model import settings
from harvestopt.model.declare import Basics
from harvestopt.model.description.result import Description, OptimalityConditions
from harvestopt.model.parameter_table import with_parameter_table
from harvestopt.model.problem import pose, without_economics
from harvestopt.model.records import Problem, Spec
from harvestopt.numerics.solvers.ipopt import Settings
from harvestopt.paths.optimization.cache import Cache
from harvestopt.paths.optimization.record import SolutionRecord

if TYPE_CHECKING:
    from harvestopt.analysis.published.result import Reproduction


ByName = Mapping[str, Any] | None
"""An optional argument with a value for each of some names in the model."""
FilePath = str | Path


def no_progress(*status: object) -> None:
    """The default of an argument `progress`, which ignores what it is told."""


class Common(Basics):
    """The base of both kinds of model. It adds the solver's settings to the declarations, and makes changed copies."""

    _settings = Settings()
    _original: Spec | None = None
    """The model as it was before any `with_…` method changed it. A report marks the differences."""
    _chosen: ChosenParameters | None = None
    """The choice that gave this copy its parameters, if one did."""

    def __init__(self, name: str | None = None) -> None:
        super().__init__(name)
        # The copies of this model share the cache, so that other numbers need no new compilation.
        self._compiled = Cache()

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self._spec.name}: regimes {', '.join(self._spec.regimes) or 'none'}>"

    @property
    def file(self) -> Path | None:
        """The model file. None for a model that was built in Python."""
        return self._spec.file

    def _repr_markdown_(self) -> str:
        from harvestopt.model.description.notebook import model_markdown

        return model_markdown(self._spec)

    def _repr_latex_(self) -> str | None:
        from harvestopt.model.description.notebook import model_latex

        return model_latex(self._spec)

    def _with(self, spec: Spec) -> Self:
        """A copy of this model with another specification."""
        changed = copy.copy(self)
        changed._spec = spec
        changed._original = self._original or self._spec
        return changed

    def _problems(self, regimes: Sequence[str]) -> list[Problem]:
        """The problem of each named regime, or of every regime if none is named."""
        # `pose` refuses a model without regimes, and says why.
        return [pose(self._spec, name) for name in regimes or self._spec.regimes] or [pose(self._spec)]

    def _solution(self, result: SolutionRecord, method: str, **arguments: Any) -> Solution:
        """Wrap the `result` of a public `method`, and issue its warnings.

        The solution remembers the call with its `arguments`, so that it can be solved again after it is unpickled.
        """
        if self._chosen:
            result = self._chosen.marked(result)
        solution = CLASSES[result.kind](result)
        solution._solve_again = partial(_call, type(self), self._spec, self._settings, method, result.regime, arguments)
        return announced(solution, result.regime)

    def describe(self, *regimes: str, conditions: bool = False) -> Description | OptimalityConditions:
        """State the model, as the tables of ``harvestopt show`` do. Nothing is solved.

        Parameters
        ----------
        *regimes : str
            The regimes to describe. The default is every regime, or with `conditions` the first.
        conditions : bool
            Give the equations with the Lagrangian and the first-order conditions instead. For a yearly model.

        Returns
        -------
        Description or OptimalityConditions
            It prints the parameters with their units and sources, the equations, the rules and the regimes.
        """
        if conditions:
            self.require("conditions")
            return OptimalityConditions([pose(self._spec, name) for name in regimes or [None]])
        if not (regimes or self._spec.regimes):
            return Description([without_economics(self._spec)])
        return Description(self._problems(regimes))

    def require(self, capability: str) -> None:
        """Refuse, before anything is solved, what this kind of model does not support.

        Parameters
        ----------
        capability : str
            A method of a model or of its solutions, such as ``"compare"`` or ``"explain"``.

        Raises
        ------
        InputError
            If this kind of model lacks it, or if there is no such method. A yearly model has them all.
        """
        from harvestopt.interface.api.model import Model

        known = [name for kind in (Model, type(self), Solution) for name in dir(kind) if not name.startswith("_")]
        if capability not in (*known, "conditions"):
            raise InputError(unknown("method", capability, dict.fromkeys(known)))
        if self._spec.is_continuous or not hasattr(type(self), capability):
            self._spec.kind.require(self._spec, capability)

    def with_parameters(self, source: ByName | FilePath = None, /, **values: Any) -> Self:
        """Change parameters.

        Parameters
        ----------
        source : dict, str or path, optional
            Values by name; or a table with the columns ``name`` and ``value``, which can also set initial stocks.
        **values
            Each a number, a list by year whose last value holds for ever, or a formula in other parameters. They take
            precedence over `source`.

        Returns
        -------
        Model or Forest
            A copy. This model stays as it is.
        """
        if isinstance(source, str | Path):
            return self._with(with_parameter_table(self._spec, source)).with_parameters(**values)
        return self._with(settings.with_settings(self._spec, merged(source, values)))

    def with_solver(
        self, route: str = "bundled", *, options: Mapping[str, Any] | None = None, log: bool = False
    ) -> Self:
        """Change how IPOPT is run.

        Parameters
        ----------
        route : {"bundled", "cyipopt", "executable"}
            The IPOPT to use. ``harvestopt doctor`` tells which are installed.
        options : dict, optional
            IPOPT's own options, such as ``{"max_iter": 500}``.
        log : bool
            Whether to show IPOPT's log.

        Returns
        -------
        Model or Forest
            A copy. This model stays as it is.
        """
        changed = copy.copy(self)
        changed._settings = Settings(route, dict(options or {}), log)
        return changed

    def write_sweep(
        self,
        output: str | os.PathLike[str] | Callable[[Any], object] | None,
        regime: str | None = None,
        vary: ByName | Sequence[tuple[str, Any]] = None,
        *,
        format: str = "csv",
        overwrite: bool = False,
        resume: bool = False,
        terminal: bool = False,
        progress: Callable[[int, int], object] = no_progress,
        scenarios: Any = None,
        workers: int = 1,
        scheduler: str | None = None,
        **more: Any,
    ) -> SweepSummary:
        """Sweep in bounded memory, and write the rows as they are solved.

        If a file was left unfinished, the same call goes on with it, and ends with the same bytes as an unbroken run.

        Parameters
        ----------
        output : str, path, callable or None
            A file; or a function that takes each piece, such as ``sys.stdout.write``; or None to write nothing.
        regime, vary, scenarios, workers, scheduler
            These mean the same as in `sweep`.
        format : {"csv", "json", "xlsx", "table", "latex"}
            The last two give only the rows that printing shows.
        overwrite : bool
            Whether to replace a file that is finished, or that cannot be resumed with these inputs.
        resume : bool
            Whether to refuse an unfinished file that cannot be resumed, even with `overwrite`.
        terminal : bool
            Whether ``"table"`` and ``"latex"`` name the command line's flags, not Python's arguments.
        progress : callable, optional
            Called with the number of points that are written and the number in all: once before the first new
            chunk, and then after each.
        **more
            The other keywords of `sweep`: ``years`` and ``end``, a forest's ``rounds`` and ``stands``, or parameters.

        Returns
        -------
        SweepSummary
            It prints and plots as a sweep does, and has its `switch_points` and `warnings`, but no `table`.
        """
        executor = Executor(workers, scheduler)
        request = request_of(self._spec, self._settings, regime, vary, scenarios, more)
        if isinstance(output, str | os.PathLike):
            output = Path(output)
        writer = SweepWriter(output, format, overwrite, resume, terminal, progress)
        return announced(writer.write(request, executor), request.regime)

    def reproduce(self, *regimes: str, table: FilePath | None = None) -> "Reproduction":
        """Hold a paper's published figures against computed ones.

        Parameters
        ----------
        *regimes : str
            Take only the figures of these regimes. The default is all.
        table : str or path, optional
            The table of figures. The default is the one that the model file names with `published`.

        Returns
        -------
        Reproduction
            True if each figure matches, or differs for a recorded reason that is borne out.
        """
        from harvestopt.analysis.published.result import Reproduction
        from harvestopt.analysis.published.verdicts import judge_table

        return Reproduction(*judge_table(self._with(self._spec), table, regimes))


def merged(mapping: ByName, keywords: dict[str, Any]) -> dict[str, Any]:
    """The values of an optional `mapping`, which may be a pandas Series, with the `keywords` taking precedence."""
    if mapping is None:
        return keywords
    return dict(mapping) | keywords


def _call(kind: type[Common], spec: Spec, solver: Settings, method: str, regime: str, arguments: dict) -> Solution:
    """Rebuild a model from the parts of it that pickle, and call one of its methods."""
    model = kind()
    model._spec = spec
    model._settings = solver
    return getattr(model, method)(regime, **arguments)
