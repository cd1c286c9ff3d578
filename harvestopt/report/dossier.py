"""All that a report says, as records."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from harvestopt.checks.findings import SolutionChecks
from harvestopt.explanation.result import Explanation
from harvestopt.modeling.records import Problem, Spec
from harvestopt.optimization.record import SolutionRecord
from harvestopt.sensitivity.result import Sensitivities


@dataclass(frozen=True, eq=False)
class Benchmark:
    """A fixed policy, measured by the main regime's objective."""

    problem: Problem
    gain: float
    """In a year of its long run."""
    present_value: float | None


@dataclass(eq=False, kw_only=True)
class Dossier:
    """It is filled as the answers come. One that could not be found stays None, and `gaps` says why."""

    problem: Problem
    original: Spec
    """The model before any `with_…`."""
    path: SolutionRecord | None = None
    long_run: SolutionRecord | None = None
    """The best steady state, or the cycle that the path ends in."""
    reached: bool = False
    """Whether the path leads to the long run."""
    regimes: list[SolutionRecord] = field(default_factory=list)
    """Steady states, or a forest's plans."""
    failed: list[str] = field(default_factory=list)
    """The regimes that are missing from them."""
    benchmarks: list[Benchmark] = field(default_factory=list)
    counts: Mapping[str, str] = field(default_factory=dict)
    """The name that counts what each control takes, where that is clear."""
    explanation: Explanation | None = None
    sensitivities: Sensitivities | None = None
    audits: list[SolutionChecks] = field(default_factory=list)
    failure: str = ""
    """Why the main regime has no optimum."""
    gaps: list[str] = field(default_factory=list)
    call: str = ""
    provenance: Sequence[tuple[str, str]] = ()

    @property
    def results(self) -> list[SolutionRecord]:
        return list(dict.fromkeys(result for result in (self.path, self.long_run, *self.regimes) if result))

    @property
    def warnings(self) -> list[str]:
        kinds = {"steady": "steady state", "cuts": "plan"}
        said = [f"Regime {r.regime}, {kinds.get(r.kind, r.kind)}: {text}" for r in self.results for text in r.warnings]
        return [*said, *dict.fromkeys(self.gaps)]

    @property
    def failed_checks(self) -> list[str]:
        return [
            " ".join([f"The check “{f.check}” failed for regime {audit.regime} ({audit.kind}).", f.text]).strip()
            for audit in self.audits
            for f in audit.findings
            if f.verdict == "fail"
        ]
