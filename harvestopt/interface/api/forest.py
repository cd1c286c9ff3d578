"""The public face of a forest. Each method only delegates."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from harvestopt.analysis.checks.result import Checks, check_solution
from harvestopt.analysis.sweeps.result import Sweep
from harvestopt.continuous import solve as forest
from harvestopt.continuous.declare import ForestDeclarations
from harvestopt.continuous.kind import meaningless
from harvestopt.continuous.rotation import ModelCache
from harvestopt.errors import InputError
from harvestopt.interface.api.common import Common
from harvestopt.interface.api.model import Model
from harvestopt.interface.api.solution import Solution
from harvestopt.model.problem import pose
from harvestopt.notices import Option

if TYPE_CHECKING:
    from harvestopt.interface.report.base import ReportChecks

_OPTIONS = {
    "with_initial": "--initial",
    "with_fixed": "--fix",
    "with_rule": "--rule",
    "without": "--without",
    "with_shock": "--shock",
    "with_shocks": "--shocks",
}


class _Meaningless(InputError, AttributeError):
    pass


class Forest(ForestDeclarations, Common):
    """Stands that grow in continuous time and are cut at chosen times, with a herd that lives on them.

    A model file builds it up by declarations. The `with_…` methods return changed copies.

    Parameters
    ----------
    name : str, optional
        The default is the name of the model file.
    """

    def __init__(self, name: str | None = None) -> None:
        super().__init__(name)
        self._caches: dict[tuple[Any, ...], ModelCache] = {}

    def __getattr__(self, name: str) -> NoReturn:
        if name not in vars(Model):
            raise AttributeError(f"A Forest has no {name!r}.", name=name, obj=self)
        what = "This" if name.startswith("_") else Option(name, _OPTIONS.get(name, name))
        raise _Meaningless("{refusal}", refusal=meaningless(self._spec, what))

    def _cache(self) -> ModelCache:
        """Copies with other parameter values share the compiled models."""
        self._validate()
        spec = self._spec
        shared = (spec.woods, spec.stocks, spec.quantities, spec.discount, self._settings)
        key = (*map(id, shared), *spec.parameters)
        if key not in self._caches:
            self._caches.clear()
            self._caches[key] = ModelCache(spec, self._settings)
        return self._caches[key]

    def steady_state(self, regime: str | None = None) -> Solution:
        """Find the Faustmann rotation of one even-aged forest, with the herd's income counted.

        Parameters
        ----------
        regime : {"free", "fixed"}, optional
            With one stand, both give the same answer.

        Returns
        -------
        Solution
            Its values are ``rotation``, ``land_value`` and the stocks at the cut. Its prices are those just after it.

        Raises
        ------
        SolveError
            If it pays to cut at once or never, or if the herd or a stock turns negative.
        """
        return self._solution(forest.steady_state(self._cache(), pose(self._spec, regime)), "steady_state")

    def path(
        self, regime: str | None = None, *, rounds: int = 2, stands: Iterable[Any] | str | None = None
    ) -> Solution:
        """Find the first rounds of the best endless plan of cuts.

        Parameters
        ----------
        regime : {"free", "fixed"}, optional
            Every cutting time is chosen (the default), or one rotation holds for all stands and rounds.
        rounds : int
            The cuts of each stand to report, after its prescribed first one.
        stands : list or str, optional
            Each is ``(first cut, share of the area)``, or ``(3, 0.3, {"r_p": 0.04})`` with parameters of its own, or
            text such as ``"3:0.3:r_p=0.04"``. The default is the model file's stands.

        Returns
        -------
        Solution
            `cuts` has the times by round and stand. Values and prices run over time, where a cut comes twice: just
            before it, and just after.

        Raises
        ------
        SolveError
            If no optimal cuts are found.
        """
        stands = _listed(stands)
        result = forest.path(self._cache(), pose(self._spec, regime), rounds, stands)
        return self._solution(result, "path", rounds=rounds, stands=stands)

    def sweep(
        self,
        regime: str | None = None,
        vary: Mapping[str, Any] | None = None,
        *,
        scenarios: Any = None,
        rounds: int | None = None,
        stands: Iterable[Any] | str | None = None,
        workers: int = 1,
        scheduler: str | None = None,
        **parameters: Any,
    ) -> Sweep:
        """Find the best plan at each point of a grid or of a table of scenarios: comparative statics.

        Parameters
        ----------
        regime : {"free", "fixed"}, optional
            Every cutting time is chosen (the default), or one rotation holds for all stands and rounds.
        vary : dict, optional
            For each parameter, numbers or text such as ``"0:20:11"`` (from:to:count). Every combination is solved.
        scenarios : str, path or pandas.DataFrame, optional
            In place of `vary`, a table with one column for each parameter and one row for each point.
        rounds : int, optional
            The cuts of each stand to report. The default is 1.
        stands : list or str, optional
            As for `path`.
        workers : int
            The number of processes.
        scheduler : str, optional
            The address of a Dask scheduler whose workers solve the points.
        **parameters
            More entries of `vary`.

        Returns
        -------
        Sweep
            One row for each point, with the cuts, the rotation and the land value. A point that fails is a row too.
        """
        stands = _listed(stands)
        return self._sweep(regime, vary, parameters, scenarios, workers, scheduler, rounds=rounds, stands=stands)

    def check(self, *regimes: str, rounds: int = 2, stands: Iterable[Any] | str | None = None) -> Checks:
        """Hold the even-aged forest and each regime's plan against the maximum principle, and against finer solves.

        Parameters
        ----------
        *regimes : str
            The default is both.
        rounds : int
            The cuts of each stand to report, after its prescribed first one.
        stands : list or str, optional
            As for `path`.

        Returns
        -------
        Checks
            True if none failed.
        """
        cache, problems = self._cache(), [pose(self._spec, name) for name in regimes or self._spec.regimes]
        stands = _listed(stands)
        results = [forest.steady_state(cache, problems[0]), *(forest.path(cache, p, rounds, stands) for p in problems)]
        return Checks([check_solution(result) for result in results], results)

    def report(
        self,
        path: str | Path,
        regime: str | None = None,
        *,
        rounds: int = 2,
        stands: Iterable[Any] | str | None = None,
        overwrite: bool = False,
        command: str | None = None,
    ) -> "ReportChecks":
        """Write one HTML file with the recommendation and its evidence.

        Parameters
        ----------
        path : str or path
            The file to write.
        regime : {"free", "fixed"}, optional
            Every cutting time is chosen (the default), or one rotation holds for all stands and rounds.
        rounds : int
            The cuts of each stand to report, after its prescribed first one.
        stands : list or str, optional
            As for `path`.
        overwrite : bool
            Whether to replace a file that exists.
        command : str, optional
            What the file shows as the way to repeat the run. The default is this call.

        Returns
        -------
        Checks
            The checks that the file shows, with its `warnings`, and with a sentence for each of its `failures`.

        Raises
        ------
        SolveError
            If the regime has no optimum. The file is still written, and says so; the error has its ``checks``.
        """
        from harvestopt.interface.report.forest import ForestReport

        stands = _listed(stands)
        report = ForestReport(pose(self._spec, regime), self._original, self._cache(), rounds=rounds, stands=stands)
        return report.write(path, overwrite, command)


def _listed(stands: Iterable[Any] | str | None) -> list[Any] | str | None:
    """An iterator could be read only once."""
    return stands if stands is None or isinstance(stands, str) else list(stands)
