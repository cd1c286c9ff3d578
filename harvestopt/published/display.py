"""Published figures beside computed ones: a summary to read, and every figure as data."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from harvestopt.output.layout import Row, page, paragraph, table
from harvestopt.output.spreadsheet import Cell
from harvestopt.published import table as published
from harvestopt.published.reproduce import Outcome, Report
from harvestopt.solutions.document import strict

COLUMNS = ("model", *published.COLUMNS, "computed", "verdict", "finding")
VERDICTS = ("matched", "differs", "held", "failed")


def figure_rows(report: Report) -> list[list[Cell]]:
    rows: list[list[Cell]] = []
    for outcome in report.outcomes:
        f, case = outcome.figure, outcome.figure.case
        asked = [case.regime, published.written(case.parameters), "; ".join(case.without), case.call]
        rows.append(
            [
                *(report.model, f.source, *asked, published.written(case.options), f.year, f.quantity),
                *(f.printed, f.digit or None, f.correct, f.reason, f.evidence, f.note),
                *(outcome.computed, outcome.verdict, outcome.finding),
            ]
        )
    return rows


def report_document(report: Report) -> dict[str, Any]:
    counts = Counter(outcome.verdict for outcome in report.outcomes)
    document = {
        "model": report.model,
        "passed": report.passed,
        "counts": dict.fromkeys(VERDICTS, 0) | dict(counts),
        "figures": [dict(zip(COLUMNS, row, strict=True)) for row in figure_rows(report)],
        "warnings": report.warnings,
    }
    return dict(strict(document))


def reports_text(reports: Sequence[Report]) -> str:
    parts = []
    for report in reports:
        parts += [_summary(report), *_details(report, "differs"), *_details(report, "failed")]
    return page([*parts, overall([outcome for report in reports for outcome in report.outcomes])])


def _summary(report: Report) -> str:
    counts: Counter[tuple[str, str]] = Counter((o.figure.source, o.verdict) for o in report.outcomes)
    shown = [verdict for verdict in VERDICTS if verdict != "held" or any(key[1] == verdict for key in counts)]
    sources = dict.fromkeys(source for source, _ in counts)
    rows = [Row(paragraph(source, "  "), [str(counts[source, verdict]) for verdict in shown]) for source in sources]
    return table([Row(report.model, shown), *rows])


def _details(report: Report, verdict: str) -> list[str]:
    """One block for the figures of a case that share their reason."""
    groups: dict[tuple[str, ...], list[Outcome]] = {}
    for outcome in report.outcomes:
        if outcome.verdict == verdict:
            figure = outcome.figure
            why = "FAILED" if verdict == "failed" else figure.reason
            groups.setdefault((f"{figure.source}, {figure.case}: {why}", outcome.finding), []).append(outcome)
    return [_block(title, finding, outcomes) for (title, finding), outcomes in groups.items()]


def _block(title: str, finding: str, outcomes: Sequence[Outcome]) -> str:
    failed = outcomes[0].verdict == "failed"
    recorded = failed and any(outcome.figure.correct is not None for outcome in outcomes)
    rows = [Row("", ["printed", "computed", "correct"][: 2 + recorded])]
    for outcome in outcomes:
        f = outcome.figure
        name = f.quantity + ("" if f.year is None else f", year {f.year}")
        cells = ["" if f.printed is None else f"{f.printed:,.12g}", _shown(outcome.computed), _shown(f.correct)]
        rows.append(Row(paragraph(name, "    "), cells[: 2 + recorded]))
    notes = [] if failed else dict.fromkeys(outcome.figure.note for outcome in outcomes)
    words = [paragraph(text, "  ", "  ") for text in (*notes, finding) if text]
    return "\n".join([paragraph(title, "", "  "), *words, table(rows)])


def _shown(value: float | None) -> str:
    if value is None or value != value:
        return ""
    return f"{value:,.0f}" if 1e5 <= abs(value) < 1e15 else f"{value:,.6g}"


def overall(outcomes: Sequence[Outcome]) -> str:
    counts = Counter(outcome.verdict for outcome in outcomes)
    text = f"Of {len(outcomes):,} figures: {counts['matched']:,} matched, {counts['differs']:,} differing as recorded, "
    if counts["held"]:
        text += f"{counts['held']:,} held to a value that is not printed, "
    return paragraph(text + (f"{counts['failed']:,} FAILED." if counts["failed"] else "none failed."))
