"""Families of names that differ only in a number, such as the ages N1 to N20, and their table by that number."""

import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace

from harvestopt.io.output.blocks import Name, Table, of_columns
from harvestopt.io.output.entry import Entry
from harvestopt.io.output.notation import described, numbers

_NUMBERED = re.compile(r"(\D*?)_?(\d+)")
_FEWEST = 5


@dataclass(frozen=True)
class Family:
    """Names of one role and one unit with the same `stem`, by their numbers in rising order."""

    stem: str
    members: Mapping[int, str]
    entry: Entry
    """That of the first member."""


def families_of(entries: Mapping[str, Entry]) -> list[Family]:
    """The families among some `entries`. There are none unless the stocks have one."""
    groups = defaultdict[tuple[str, str, str], dict[int, str]](dict)
    for name, entry in entries.items():
        if match := _NUMBERED.fullmatch(name):
            groups[match[1], entry.role, entry.unit].setdefault(int(match[2]), name)
    found = [
        Family(stem, dict(sorted(members.items())), entries[members[min(members)]])
        for (stem, _, _), members in groups.items()
        if len(members) >= _FEWEST
    ]
    return found if any(each.entry.role == "stock" for each in found) else []


def members_of(families: list[Family]) -> set[str]:
    """All the names in some `families`."""
    return {name for family in families for name in family.members.values()}


def index_of(families: list[Family]) -> str:
    """What the numbers of some `families` are: "age" if a description says so, and otherwise "class"."""
    words = " ".join(f"{each.stem} {each.entry.label} {each.entry.doc}" for each in families)
    return "age" if re.search(r"\baged?\b|\byears? old\b", words, re.IGNORECASE) else "class"


def family_table(families: list[Family], values: Mapping[str, float]) -> Table:
    """The `values` of some `families`, with a column for each and a row for each number."""
    index = index_of(families)
    rows = sorted({number for family in families for number in family.members})
    columns = [[index, *map(str, rows)]]
    legend = []
    for family in families:
        columns.append([Name(family.stem), *numbers(values.get(family.members.get(row, "")) for row in rows)])
        legend.append(
            (Name(family.stem), described(family.entry.role.replace("price", "shadow price"), family.entry.unit))
        )
    return replace(of_columns(f"By {index}", columns), legend=legend)
