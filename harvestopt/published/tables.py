"""Published figures beside computed ones, as rounded tables: the counts, and each figure that does not match."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeVar

from harvestopt.output.blocks import Block, Heading, Paragraph, Row, Table
from harvestopt.published.verdicts import JudgedFigure, counted

Key = TypeVar("Key")


def reproduction_blocks(outcomes: Sequence[JudgedFigure]) -> Iterator[Block]:
    """For each model the counts by source, then the differences, then the failures. Last comes the total."""
    for model, own in _grouped(outcomes, lambda outcome: outcome.model).items():
        yield Heading(model, "published figures")
        verdicts = [verdict for verdict, count in counted(own).items() if count or verdict != "held"]
        sources = _grouped(own, lambda outcome: outcome.figure.source)
        rows = [Row(source, [str(counted(part)[verdict]) for verdict in verdicts]) for source, part in sources.items()]
        yield Table("", ["", *verdicts], rows)
        for verdict in ("differs", "failed"):
            groups = _grouped((o for o in own if o.verdict == verdict), lambda o: (_title(o), o.finding))
            yield from map(_differences, groups.values())
    counts = counted(outcomes)
    parts = [f"{counts['matched']:,} matched", f"{counts['differs']:,} differing as recorded"]
    if counts["held"]:
        parts.append(f"{counts['held']:,} held to a value that is not printed")
    parts.append(f"{counts['failed']:,} FAILED" if counts["failed"] else "none failed")
    yield Paragraph(f"Of {len(outcomes):,} figures: {', '.join(parts)}.")


def _grouped(outcomes: Iterable[JudgedFigure], key: Callable[[JudgedFigure], Key]) -> dict[Key, list[JudgedFigure]]:
    groups: dict[Key, list[JudgedFigure]] = {}
    for outcome in outcomes:
        groups.setdefault(key(outcome), []).append(outcome)
    return groups


def _title(outcome: JudgedFigure) -> str:
    figure = outcome.figure
    return f"{figure.source}, {figure.case}: {'FAILED' if outcome.verdict == 'failed' else figure.reason}"


def _differences(outcomes: Sequence[JudgedFigure]) -> Table:
    """The figures of one case that share their reason and their finding."""
    first, rows = outcomes[0], []
    failed = first.verdict == "failed"
    width = 3 if failed and any(outcome.figure.correct is not None for outcome in outcomes) else 2
    for outcome in outcomes:
        f = outcome.figure
        cells = ["" if f.printed is None else f"{f.printed:,.12g}", _shown(outcome.computed), _shown(f.correct)]
        rows.append(Row(f.quantity if f.year is None else f"{f.quantity}, year {f.year}", cells[:width]))
    notes = [] if failed else list(dict.fromkeys(outcome.figure.note for outcome in outcomes))
    return Table(_title(first), ["", *["printed", "computed", "correct"][:width]], rows, notes=[*notes, first.finding])


def _shown(value: float | None) -> str:
    if value is None or math.isnan(value):
        return ""
    return f"{value:,.0f}" if 1e5 <= abs(value) < 1e15 else f"{value:,.6g}"
