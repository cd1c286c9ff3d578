"""What differs between kinds of model. Other packages ask `spec.kind`, and never test which kind it is."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Protocol

if TYPE_CHECKING:
    from harvestopt.checks.analytic import Pair
    from harvestopt.checks.findings import SolutionChecks
    from harvestopt.modeling.records import Expr, Regime, Spec
    from harvestopt.optimization.record import SolutionRecord
    from harvestopt.sweeps.records import Sweeper, SweepRequest


class ModelKind(Protocol):
    """The yearly model and the forest implement it. It holds no state, and imports what it needs late."""

    sweep_options: tuple[str, ...]
    """The arguments of `path` that a sweep takes."""

    def require(self, spec: Spec, capability: str) -> None:
        """Raise an InputError if the capability, named by its public method, has no meaning for this kind."""

    def states(self, spec: Spec) -> list[str]:
        """The variables that have an equation of motion."""

    def equations(self, spec: Spec) -> dict[str, dict[str, Expr | None]]:
        """Right sides by their left sides, under headings. None where a half-written model lacks one."""

    def gain(self, regime: Regime) -> Expr | None:
        """What a regime maximizes, if the model file states it."""

    def description(self, spec: Spec) -> dict[str, Any]:
        """The sections of `describe` that this kind words in its own way."""

    def check(self, result: SolutionRecord) -> SolutionChecks:
        """Hold a result against its optimality conditions."""

    def pairs(self, result: SolutionRecord) -> list[Pair]:
        """Each of a result's duals, beside the value that those conditions give for it."""

    def sweeper(self, request: SweepRequest, sample: Any) -> Sweeper:
        """What computes a sweep's rows. `sample` is that of another sweeper of the same request, or None."""
