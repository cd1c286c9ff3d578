"""The public face of a forest. Each method only delegates."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from harvestopt.api.common import Common, announced
from harvestopt.api.model import Model
from harvestopt.api.solution import Solution
from harvestopt.checks.result import Checks
from harvestopt.errors import InputError
from harvestopt.forest import solve as forest
from harvestopt.forest.declare import ForestDeclarations
from harvestopt.forest.kind import meaningless
from harvestopt.forest.rotation import ModelCache
from harvestopt.modeling.problem import pose

if TYPE_CHECKING:
    from harvestopt.sweeps.result import Sweep


class _Meaningless(InputError, AttributeError):
    pass


class Forest(ForestDeclarations, Common):
    """Stands that grow in continuous time and are cut at chosen times, with a herd that lives on them."""

    def __getattr__(self, name: str) -> NoReturn:
        if name not in vars(Model):
            raise AttributeError(f"A Forest has no {name!r}.", name=name, obj=self)
        what = "This" if name.startswith("_") else _OPTIONS.get(name, name)
        raise _Meaningless(meaningless(self._spec, what))

    def _cache(self) -> ModelCache:
        """Copies with other parameter values share the compiled models."""
        self._validate()
        spec = self._spec
        key = (
            id(spec.woods),
            id(spec.stocks),
            id(spec.quantities),
            id(spec.discount),
            *spec.parameters,
            id(self._settings),
        )
        if key not in self._caches:
            self._caches.clear()
            self._caches[key] = ModelCache(spec, self._settings)
        return self._caches[key]

    def __init__(self, name: str | None = None) -> None:
        super().__init__(name)
        self._caches: dict[tuple[Any, ...], ModelCache] = {}

    def steady_state(self, regime: str | None = None) -> Solution:
        """One even-aged forest for ever: its rotation and its land value."""
        return announced(forest.steady_state(self._cache(), pose(self._spec, regime)))

    def path(
        self, regime: str | None = None, *, rounds: int = 2, stands: Iterable[Any] | str | None = None
    ) -> Solution:
        """The first rounds of the best endless plan. A stand is (first cut, share), or has its own parameters too."""
        return announced(forest.path(self._cache(), pose(self._spec, regime), rounds, stands))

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
    ) -> "Sweep":
        """The best plan at each point of a grid or a table of scenarios, which are given as for a `Model`."""
        stands = stands if stands is None or isinstance(stands, str) else list(stands)
        return self._sweep(regime, vary, parameters, scenarios, workers, scheduler, rounds=rounds, stands=stands)

    def check(self, *regimes: str, rounds: int = 2, stands: Iterable[Any] | str | None = None) -> Checks:
        """Check the even-aged forest, and a path of these regimes or of both."""
        from harvestopt.forest.checks import audit_forest

        cache, problems = self._cache(), [pose(self._spec, name) for name in regimes or self._spec.regimes]
        stands = stands if stands is None or isinstance(stands, str) else list(stands)
        results = [forest.steady_state(cache, problems[0]), *(forest.path(cache, p, rounds, stands) for p in problems)]
        return Checks([audit_forest(result) for result in results], lambda: results)

    def report(
        self,
        path: str | Path,
        regime: str | None = None,
        *,
        rounds: int = 2,
        stands: Iterable[Any] | str | None = None,
        overwrite: bool = False,
    ) -> Checks:
        """Write one HTML file with the recommendation and its evidence. Gives the checks that it shows."""
        from harvestopt.report.build import report

        return report(self, path, overwrite, regime, rounds=rounds, stands=stands)


_OPTIONS = {"with_initial": "--initial", "with_fixed": "--fix", "with_rule": "--rule", "without": "--without"}
