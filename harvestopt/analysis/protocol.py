"""What the checks and the sweeps need of a kind of model."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Protocol, cast

from harvestopt.model.protocol import ModelKind

if TYPE_CHECKING:
    from harvestopt.analysis.checks.analytic import Pair
    from harvestopt.analysis.checks.findings import SolutionChecks
    from harvestopt.analysis.sweeps.records import Sweeper, SweepRequest
    from harvestopt.model.records import Spec
    from harvestopt.paths.optimization.record import SolutionRecord


class AnalysedKind(ModelKind, Protocol):
    """A kind of model whose results can be checked and swept. The yearly model and the forest implement it."""

    sweep_options: tuple[str, ...]
    """The arguments of `path` that a sweep takes."""

    def check(self, result: SolutionRecord) -> SolutionChecks:
        """Hold a `result` against its optimality conditions."""

    def pairs(self, result: SolutionRecord) -> list[Pair]:
        """Each dual of a `result`, beside the value that those conditions give for it."""

    def sweeper(self, request: SweepRequest, sample: Any) -> Sweeper:
        """What computes a sweep's rows. `sample` is that of another sweeper of the same `request`, or None."""


def analysed_kind(spec: Spec) -> AnalysedKind:
    """The kind of the model `spec`."""
    return cast(AnalysedKind, spec.kind)
