"""The findings of the checks, for people and for machines."""

from collections.abc import Sequence
from typing import Any

from harvestopt.checks.findings import Audit, Finding
from harvestopt.output.layout import Row, page, paragraph, table
from harvestopt.output.spreadsheet import Cell
from harvestopt.solutions.document import strict
from harvestopt.solutions.grids import Grid

_KINDS = {"steady": "steady state"}
COLUMNS = ("regime", "kind", "check", "verdict", "residual", "tolerance", "name", "year", "notes")


def check_rows(audits: Sequence[Audit]) -> list[list[Cell]]:
    return [
        [a.regime, a.kind, f.check, f.verdict, f.residual, f.tolerance, f.name, f.year, " ".join(f.notes)]
        for a in audits
        for f in a.findings
    ]


def checks_document(audits: Sequence[Audit]) -> dict[str, Any]:
    checks = [dict(zip(COLUMNS, row, strict=True)) for row in check_rows(audits)]
    return dict(strict({"model": audits[0].model, "passed": all(a.passed for a in audits), "checks": checks}))


def checks_text(audits: Sequence[Audit]) -> str:
    return page([*map(_audit, audits), verdict(audits)])


def verdict(audits: Sequence[Audit]) -> str:
    verdicts = [finding.verdict for audit in audits for finding in audit.findings]
    made, failed = len(verdicts) - verdicts.count("skipped"), verdicts.count("fail")
    return f"{failed} of {made} checks FAILED." if failed else f"All {made} checks passed."


def audit_grid(audit: Audit) -> Grid:
    rows = []
    for finding in audit.findings:
        figures = ["" if x is None else f"{x:.0e}" if x else "0" for x in (finding.residual, finding.tolerance)]
        shown = {"fail": "FAIL", "skipped": "n/a"}.get(finding.verdict, finding.verdict)
        where = _where(finding)
        rows.append(Row(finding.check, [shown, *figures], note=where and f"worst at {where}"))
    title = f"Checks of regime {audit.regime}: {_KINDS.get(audit.kind, audit.kind)}"
    notes = [note for finding in audit.findings for note in finding.notes]
    return Grid(title, ["", "verdict", "residual", "tolerance"], rows, notes=notes)


def _audit(audit: Audit) -> str:
    grid = audit_grid(audit)
    rows = [Row("", grid.head[1:], note="worst at")]
    rows += [Row(f"  {row.key}", row.cells, note=_where(f)) for row, f in zip(grid.rows, audit.findings, strict=True)]
    title = paragraph(f"{audit.model}, regime {audit.regime}: {_KINDS.get(audit.kind, audit.kind)}")
    return "\n".join([title, table(rows), *(paragraph(note, "  - ", "    ") for note in grid.notes)])


def _where(finding: Finding) -> str:
    return finding.name + ("" if finding.year is None else f", year {finding.year:g}")
