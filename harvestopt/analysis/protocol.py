"""What the analyses need of a kind of model, and of a result."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Protocol, cast

from harvestopt.errors import InputError, SolveError
from harvestopt.model.discrete import refuse_discrete
from harvestopt.model.protocol import ModelKind

if TYPE_CHECKING:
    from harvestopt.analysis.checks.analytic import Pair
    from harvestopt.analysis.checks.findings import SolutionChecks
    from harvestopt.analysis.sweeps.records import SweepRequest
    from harvestopt.analysis.sweeps.sweeper import Sweeper
    from harvestopt.model.records import Problem, Spec
    from harvestopt.paths.optimization.record import SolutionRecord
    from harvestopt.paths.optimization.solve import Evidence


class AnalysedKind(ModelKind, Protocol):
    """A kind of model whose results can be checked and swept. The yearly model and the forest implement it."""

    sweep_options: tuple[str, ...]
    """The arguments of `path` that a sweep takes."""

    def check(self, result: SolutionRecord) -> SolutionChecks:
        """Test a `result` against its optimality conditions."""

    def pairs(self, result: SolutionRecord) -> list[Pair]:
        """Each dual of a `result`, beside the value that the optimality conditions give for it."""

    def sweeper(self, request: SweepRequest, sample: Any) -> Sweeper:
        """The object that computes a sweep's rows. `sample` comes from another sweeper of the `request`, or is None."""


def analysed_kind(spec: Spec) -> AnalysedKind:
    """The kind of the model `spec`."""
    return cast(AnalysedKind, spec.kind)


def problem_of(result: SolutionRecord) -> Problem:
    """The problem that a `result` solves, for any kind of model."""
    if result.evidence is None:
        raise InputError(
            "This solution was loaded from a file or a pickle, or comes from an edited ConcreteModel, so that no model "
            "file states its conditions. Solve it from the model, with your edits as with_rule or with_parameters."
        )
    return result.evidence.problem


def evidence_of(result: SolutionRecord, capability: str = "explain") -> Evidence:
    """The solved problem behind a yearly model's `result`. For others, the error names the `capability` they lack."""
    problem = problem_of(result)
    if problem.regime.is_feedback_game:
        raise InputError(
            f"{capability} has no meaning for {result.regime}, a game with feedback strategies: its prices come from "
            "each player's value function, and not from a Lagrangian. Use sweep, or the open-loop game."
        )
    problem.spec.kind.require(problem.spec, capability)
    refuse_discrete(problem, "sensitivity" if capability == "sensitivities" else capability)
    if result.status == "feasible" and capability != "check":
        raise SolveError(
            f"{problem.title}: {capability} rests on the optimality conditions, and this plan is only known to be "
            "feasible. Compare plans with other parameters by sweep, or solve for a free end."
        )
    if capability != "check" and any(notice.code == "edge_of_viability" for notice in result.notices):
        raise SolveError(
            f"{problem.title}: {capability} rests on duals, and a steady state on the edge of what is viable has none. "
            "Ask for a year of the path, or state that edge as a rule."
        )
    return result.evidence
