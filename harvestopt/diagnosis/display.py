"""The doctor's report as text, JSON data and CSV."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from harvestopt.output.layout import glossary, page, paragraph
from harvestopt.output.spreadsheet import Cell, csv_text
from harvestopt.solvers.probe import DUAL, PROBLEM, Probe

if TYPE_CHECKING:
    from harvestopt.diagnosis.doctor import Diagnosis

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


def doctor_text(versions: Mapping[str, str], probes: Sequence[Probe], diagnosis: Diagnosis | None) -> str:
    def said(probe: Probe) -> str:
        parts = [probe.status, f"dual {probe.dual:.6g}" if probe.status == "ok" else "", probe.version]
        return f"{', '.join(filter(None, parts))}. {probe.note}"

    parts = [
        paragraph(", ".join(f"{name} {version}" for name, version in versions.items())),
        paragraph(f"Routes to IPOPT, on {PROBLEM}, whose dual is {DUAL}:")
        + "\n"
        + glossary([(probe.route, said(probe)) for probe in probes]),
    ]
    return page([*parts, *(_model_text(diagnosis) if diagnosis else ())])


def _model_text(diagnosis: Diagnosis) -> Iterator[str]:
    counts = [(name.replace("_", " "), f"{count:,}") for name, count in diagnosis.statistics.items()]
    yield paragraph(f"{diagnosis.model}, regime {diagnosis.regime}, steady state:") + "\n" + glossary(counts)
    if diagnosis.failure:
        yield "\n".join(map(paragraph, f"Not solved. {diagnosis.failure}".splitlines()))
    where = "at the last point tried" if diagnosis.failure else "at the optimum"
    yield f"Diagnostics {where}{':' if diagnosis.findings else ' find nothing.'}"
    for kind, heading in _HEADINGS.items():
        if found := [(finding.name, finding.detail) for finding in diagnosis.findings if finding.kind == kind]:
            yield f"{paragraph(heading)}\n{glossary(found)}"


def doctor_data(versions: Mapping[str, str], probes: Sequence[Probe], diagnosis: Diagnosis | None) -> dict[str, Any]:
    model = diagnosis and {**asdict(diagnosis), "status": "failed" if diagnosis.failure else "optimal"}
    return {"versions": versions, "routes": [asdict(probe) for probe in probes], "model": model}


def doctor_csv(versions: Mapping[str, str], probes: Sequence[Probe], diagnosis: Diagnosis | None) -> str:
    rows: list[tuple[Cell, ...]] = [("kind", "name", "value", "detail")]
    rows += [("version", name, version, "") for name, version in versions.items()]
    rows += [("route", probe.route, probe.status, probe.note or probe.version) for probe in probes]
    if diagnosis:
        rows.append(("regime", diagnosis.regime, "failed" if diagnosis.failure else "optimal", diagnosis.failure))
        rows += [("statistic", name, count, "") for name, count in diagnosis.statistics.items()]
        rows += [(finding.kind, finding.name, None, finding.detail) for finding in diagnosis.findings]
    return csv_text(rows)
