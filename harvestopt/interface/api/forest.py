"""The `Forest`, a model in continuous time. Each method checks the call and delegates."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NoReturn

from harvestopt.analysis.checks.result import Checks, check_solution
from harvestopt.analysis.sweeps.executor import Executor
from harvestopt.analysis.sweeps.result import Sweep
from harvestopt.analysis.sweeps.run import request_of, swept
from harvestopt.continuous.forest import solve as forest
from harvestopt.continuous.forest.declare import ForestDeclarations
from harvestopt.continuous.forest.kind import meaningless
from harvestopt.continuous.forest.rotation import ModelCache
from harvestopt.errors import InputError
from harvestopt.interface.api.common import ByName, Common, FilePath
from harvestopt.interface.api.model import Model
from harvestopt.interface.api.solution import Solution
from harvestopt.model.declare_yearly import Declarations
from harvestopt.model.problem import pose
from harvestopt.notices import Option

if TYPE_CHECKING:
    from harvestopt.interface.report.base import ReportChecks

Stands = Iterable[Any] | str | None

_FLAGS = {
    "with_initial": "--initial",
    "with_fixed": "--fix",
    "with_rule": "--rule",
    "without": "--without",
    "with_shock": "--shock",
    "with_shocks": "--shocks",
}
"""The command line's flag for each method that only a yearly model has."""


class _YearlyOnlyError(InputError, AttributeError):
    """A forest was asked for a method of the yearly model. It is an AttributeError too, so that `hasattr` works."""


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
        if name.startswith("_") or not hasattr(Model, name) or hasattr(Declarations, name):
            raise AttributeError(f"A Forest has no {name!r}.", name=name, obj=self)
        raise _YearlyOnlyError("{refusal}", refusal=meaningless(self._spec, Option(name, _FLAGS.get(name, name))))

    def _cache(self) -> ModelCache:
        """The compiled models, which copies with other parameter values share."""
        self._validate()
        spec = self._spec
        # The records are frozen, so a declaration or another solver puts a new object in one of these places.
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

    def path(self, regime: str | None = None, *, rounds: int = 2, stands: Stands = None) -> Solution:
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
        vary: ByName = None,
        *,
        scenarios: Any = None,
        rounds: int | None = None,
        stands: Stands = None,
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
            The stands, in any form that `path` takes.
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
        keywords = parameters | {"rounds": rounds, "stands": _listed(stands)}
        request = request_of(self._spec, self._settings, regime, vary, scenarios, keywords)
        return swept(request, Executor(workers, scheduler))

    def check(self, *regimes: str, rounds: int = 2, stands: Stands = None) -> Checks:
        """Hold the even-aged forest and each regime's plan against the maximum principle, and against finer solves.

        Parameters
        ----------
        *regimes : str
            The regimes to check. The default is both.
        rounds : int
            The cuts of each stand to report, after its prescribed first one.
        stands : list or str, optional
            The stands, in any form that `path` takes.

        Returns
        -------
        Checks
            True if no check failed.
        """
        cache = self._cache()
        problems = self._problems(regimes)
        stands = _listed(stands)
        results = [forest.steady_state(cache, problems[0])]
        results += [forest.path(cache, problem, rounds, stands) for problem in problems]
        return Checks([check_solution(result) for result in results], results)

    def report(
        self,
        path: FilePath,
        regime: str | None = None,
        *,
        rounds: int = 2,
        stands: Stands = None,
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
            The stands, in any form that `path` takes.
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


def _listed(stands: Stands) -> list[Any] | str | None:
    """The stands in a form that can be read more than once, as an iterator cannot."""
    if stands is None or isinstance(stands, str):
        return stands
    return list(stands)
