"""The result of `doctor`."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from typing import Any

from harvestopt.analysis.diagnosis.doctor import Diagnosis
from harvestopt.io.output.blocks import Block, Glossary, Paragraph
from harvestopt.io.output.result import Result
from harvestopt.io.output.spreadsheet import Cell
from harvestopt.numerics.solvers.probe import DUAL, PROBLEM, Probe

_HEADINGS = {
    "undefined": "Undefined. Keep what is under a log, root or division away from 0:",
    "broken": "Not met. Loosen a rule or a bound that conflicts with these:",
    "overdetermined": "More equalities than choices. Drop a rule, or make it an inequality:",
    "evaluation_risk": "May be undefined somewhere within the bounds. This is harmless if the optimum lies elsewhere:",
    "unused": "Without effect:",
    "extreme_value": "Extreme values. If they are meant, other units would make them easier to read:",
    "mismatched_terms": "Terms of very different size, of which the smaller hardly counts. Check their units:",
    "at_bound": "At a bound, which is no fault:",
}


class Diagnostics(Result):
    """What is installed, whether each route to IPOPT works, and what is amiss in a model. True if nothing failed."""

    def __init__(self, versions: Mapping[str, str], probes: Sequence[Probe], diagnosis: Diagnosis | None) -> None:
        """Keep the `versions` of the packages, the `probes` of the routes, and the `diagnosis` of a model, if any."""
        self._versions = versions
        self._probes = probes
        self._diagnosis = diagnosis

    @property
    def passed(self) -> bool:
        """False if a route gives a wrong answer, or if the model has no optimum. A missing route is no failure."""
        is_solved = not (self._diagnosis and self._diagnosis.failure)
        return is_solved and all(probe.status != "failed" for probe in self._probes)

    def __bool__(self) -> bool:
        return self.passed

    def _blocks(self) -> Iterator[Block]:
        yield Paragraph(", ".join(f"{name} {version}" for name, version in self._versions.items()))
        routes = [(probe.route, _outcome(probe)) for probe in self._probes]
        yield Glossary(f"Routes to IPOPT, on {PROBLEM}, whose dual is {DUAL}:", routes)
        diagnosis = self._diagnosis
        if not diagnosis:
            return
        yield Paragraph(f"{diagnosis.model}, regime {diagnosis.regime}, steady state:")
        yield Glossary("", [(name.replace("_", " "), f"{count:,}") for name, count in diagnosis.statistics.items()])
        where = "at the optimum"
        if diagnosis.failure:
            where = "at the last point tried"
            yield from map(Paragraph, f"Not solved. {diagnosis.failure}".splitlines())
        if not diagnosis.findings:
            yield Paragraph(f"Diagnostics {where} find nothing.")
            return
        yield Paragraph(f"Diagnostics {where}:")
        for kind, heading in _HEADINGS.items():
            yield Glossary(heading, [(each.name, each.detail) for each in diagnosis.findings if each.kind == kind])

    def _rows(self) -> Iterator[tuple[Cell, ...]]:
        yield "kind", "name", "value", "detail"
        yield from (("version", name, version, "") for name, version in self._versions.items())
        yield from (("route", probe.route, probe.status, probe.note or probe.version) for probe in self._probes)
        if diagnosis := self._diagnosis:
            yield "regime", diagnosis.regime, diagnosis.status, diagnosis.failure
            yield from (("statistic", name, count, "") for name, count in diagnosis.statistics.items())
            yield from ((finding.kind, finding.name, None, finding.detail) for finding in diagnosis.findings)

    def _document(self) -> dict[str, Any]:
        diagnosis = self._diagnosis
        model = diagnosis and {**asdict(diagnosis), "status": diagnosis.status}
        return {"versions": self._versions, "routes": self._probes, "model": model}


def _outcome(probe: Probe) -> str:
    outcome: str = probe.status
    if probe.status == "ok":
        outcome += f", dual {probe.dual:.6g}"
    if probe.version:
        outcome += f", {probe.version}"
    return f"{outcome}. {probe.note}"
