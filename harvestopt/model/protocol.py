"""What differs between kinds of model. Other packages ask `spec.kind`, and never test which kind it is."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Protocol, Self

if TYPE_CHECKING:
    from harvestopt.model.records import Expr, Regime, Spec
    from harvestopt.numerics.solvers.ipopt import Settings


class ModelKind(Protocol):
    """The yearly model and the forest implement it. It holds no state, and imports what it needs late."""

    def require(self, spec: Spec, capability: str) -> None:
        """Raise an InputError if the capability, named by its public method, is one that this kind lacks."""

    def states(self, spec: Spec) -> list[str]:
        """The variables that have an equation of motion."""

    def equations(self, spec: Spec) -> dict[str, dict[str, Expr | None]]:
        """Right sides by their left sides, under headings. None where a half-written model lacks one."""

    def gain(self, regime: Regime) -> Expr | None:
        """What a regime maximizes, if the model file states it."""

    def description(self, spec: Spec) -> dict[str, Any]:
        """The sections of `describe` that this kind words in its own way."""


class PublicModel(Protocol):
    """What a result needs of the public `Model` in order to return a changed copy of it."""

    _spec: Spec
    _settings: Settings

    def _with(self, spec: Spec) -> Self:
        """A copy that says what `spec` says."""
