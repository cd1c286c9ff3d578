"""What the chunks of a sweep add up to: counts, switch points, warnings, and the rows for its table and figure."""

from base64 import b64decode, b64encode
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from harvestopt.notices import Notice, Option
from harvestopt.output.document import strict
from harvestopt.solvers.compiled import Array, Indices
from harvestopt.sweeps.records import Design, Rows


@dataclass
class Totals:
    """Its size is bounded, however many points there are. Its fields are JSON data, so that a journal can hold them."""

    done: int = 0
    failed: int = 0
    switches: list[dict[str, Any]] = field(default_factory=list)
    kept: list[list[Any]] = field(default_factory=list)
    """For each kept row: its point's number, status, pattern, and its numbers' bytes in base 64."""
    reasons: dict[str, dict[str, Any]] = field(default_factory=dict)
    """For each code: the count of the rows that have it, and the first one's number, status and words."""

    @classmethod
    def of_chunk(cls, keep: Indices, start: int, rows: Rows) -> "Totals":
        """`start` is the number of the chunk's first point, and `keep` are those of the rows to keep, in order."""
        count = len(rows.status)
        totals = cls(count, count - rows.status.count("optimal"), [strict(asdict(switch)) for switch in rows.switches])
        for i in (keep[(start <= keep) & (keep < start + count)] - start).tolist():
            numbers = b64encode((rows.numbers[i] + 0.0).astype("<f8").tobytes()).decode()
            totals.kept.append([start + i, rows.status[i], rows.pattern[i], numbers])
        for i, notices in enumerate(rows.notices):
            for code in dict.fromkeys(notice.code for notice in notices) if notices else ():
                if code not in totals.reasons:
                    own = [notice for notice in notices if notice.code == code]
                    words = [" ".join(notice.words(terminal=t) for notice in own) for t in (False, True)]
                    totals.reasons[code] = {"count": 0, "first": start + i, "status": rows.status[i], "words": words}
                totals.reasons[code]["count"] += 1
        return totals

    def add(self, chunk: "Totals") -> None:
        self.done += chunk.done
        self.failed += chunk.failed
        self.switches += chunk.switches
        self.kept += chunk.kept
        for code, reason in chunk.reasons.items():
            self.reasons.setdefault(code, reason | {"count": 0})["count"] += reason["count"]

    def rows(self, wanted: Indices) -> tuple[tuple[str, ...], tuple[str, ...], Array]:
        """The statuses, patterns and numbers of some of the kept rows."""
        kept: Mapping[int, Any] = {number: row for number, *row in self.kept}
        statuses, patterns, numbers = zip(*(kept[number] for number in wanted.tolist()), strict=True)
        return statuses, patterns, np.array([np.frombuffer(b64decode(row), "<f8") for row in numbers])

    def notices(self, design: Design) -> Iterator[Notice]:
        """One for the points that failed, and one for each code among the rows' reasons."""
        if self.failed:
            code = "failed_points" if self.failed < self.done else "all_points_failed"
            words = "No optimum at {failed:,} of {points}. See their status and reason."
            yield Notice(code, words, failed=self.failed, points=counted(self.done))
        for code, reason in self.reasons.items():
            where = design.text(design.points(np.array([reason["first"]]))[0])
            words = "At {where}: {reason}" if reason["status"] == "optimal" else "At {where} ({status}): {reason}"
            if reason["count"] > 1:
                words += " A like reason holds at {others}."
            others, quoted = counted(reason["count"] - 1, "more point"), Option(*reason["words"])
            yield Notice(code, words, where=where, status=reason["status"], reason=quoted, others=others)


def counted(count: int, noun: str = "point") -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
