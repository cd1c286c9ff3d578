"""The results of `simulate` and `plan`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, ClassVar

import numpy as np

from harvestopt.io.output.blocks import Block, FigureSheet, Heading, Name, Paragraph, Row, Table, by_year
from harvestopt.io.output.frames import pd
from harvestopt.io.output.notation import described, number, numbers
from harvestopt.io.output.spreadsheet import Cell
from harvestopt.management.quotas.baseline import Baseline
from harvestopt.management.quotas.limit_prices import LimitPrice
from harvestopt.management.quotas.rollout import BrokenRule, Rollout, Shortfall, years_text
from harvestopt.management.quotas.valuation import Difference, discounted
from harvestopt.model.records import Problem
from harvestopt.notices import Notice, Option
from harvestopt.paths.optimization.record import SolutionRecord
from harvestopt.paths.optimization.summary import entries, gain_unit, inputs
from harvestopt.paths.solutions.result import RecordedResult
from harvestopt.version import document_head


def recorded(
    problem: Problem, rollout: Rollout, call: dict[str, Any], notices: Sequence[Notice], present_value: float | None
) -> SolutionRecord:
    """A `rollout` as a path's record, with the `call` that made it. Names that the `problem` lacks are left out."""
    about = entries(problem, {})
    return SolutionRecord(
        kind="path",
        model=problem.spec.name,
        regime=problem.regime.name,
        objective=discounted(problem, rollout.gains),
        present_value=present_value,
        unit=gain_unit(problem),
        values={name: rollout.values[name] for name in about},
        prices={},
        entries=about,
        final_stocks={name: rollout.final_stocks[name] for name in problem.spec.stocks},
        inputs=call | inputs(problem),
        notices=tuple(notices),
    )


@dataclass(eq=False, repr=False)
class _ByYear(RecordedResult):
    """What a simulation and a plan share. In the fields, years count from 0."""

    _result: SolutionRecord
    _start: int
    """The label of year 0."""
    _counts: Mapping[str, str]
    """For each control that takes animals, the name that counts them."""
    _subject: ClassVar[str]
    """What the result is, in headings."""
    _taken: ClassVar[str]
    """The heading of the counts."""

    @property
    def _years(self) -> range:
        return range(self._start, self._start + self._result.inputs["years"])

    @property
    def _stocks(self) -> dict[str, Any]:
        """The stocks by year, with the final ones."""
        return {name: np.append(self._result.values[name], last) for name, last in self._result.final_stocks.items()}

    @property
    def _measure(self) -> str:
        return "present value" if self._result.inputs["discount_rate"] else "sum over all years, not discounted"

    def _frame(self, series: Mapping[str, Any]) -> pd.DataFrame:
        return pd.DataFrame(dict(series), index=pd.Index(self._years, name="year"), copy=True)

    def _listing(self, key: str, columns: str) -> pd.DataFrame:
        return pd.DataFrame(self.to_dict()[key], columns=columns.split())

    def _trajectory_blocks(self, counts_title: str) -> Iterator[Block]:
        record = self._result
        yield Heading(record.title, f"{self._subject} for {years_text(self._years)}")
        yield from self._by_year(counts_title, {name: record.values[name] for name in self._counts.values()})
        yield from self._by_year("Stocks at the start of the year", self._stocks)
        yield from self._by_year("Controls", self._uncounted("control"))

    def _uncounted(self, role: str) -> dict[str, Any]:
        """The series of the controls or of the quantities, without those that count the animals taken."""
        return {
            name: series
            for name, series in self._result.values.items()
            if self._result.entries[name].role == role and name not in self._counts.values()
        }

    def _by_year(self, title: str, series: Mapping[str, Any]) -> Iterator[Table]:
        if series:
            about = {Name(name): self._result.entries[name] for name in series}
            legend = [(name, described(entry.label or entry.doc, entry.unit)) for name, entry in about.items()]
            yield replace(by_year(title, self._start, series), legend=legend)

    def _objective_row(self) -> Row:
        return Row("discounted gain of these years", [number(self.objective)], self._result.money)

    def _difference_table(self, title: str, amounts: Difference, note: str) -> Table:
        keys = ("in these years", "later, from the herd that is left", "in all")
        cells = zip(keys, numbers([amounts.during, amounts.after, amounts.total]), strict=True)
        rows = [Row(key, [cell or "unknown"], self._result.money if cell else "") for key, cell in cells]
        return Table(f"{title} ({self._measure})", [], rows, notes=[note])

    def _rows(self) -> list[list[Cell]]:
        columns = {name: values.tolist() for name, values in {**self._result.values, **self._result.prices}.items()}
        return [["year", *columns], *map(list, zip(self._years, *columns.values(), strict=True))]

    def _dated(self, item: Any, key: str = "year") -> dict[str, Any]:
        """The fields of a record, with the year under a `key` as it is labelled."""
        fields = asdict(item)
        if fields[key] is not None:
            fields[key] += self._start
        return fields

    def _document_with(self, kind: str, **own: Any) -> dict[str, Any]:
        record = self._result
        return {
            **document_head(kind),
            "model": record.model,
            "regime": record.regime,
            "years": list(self._years),
            "objective": record.objective,
            "present_value": record.present_value,
            "unit": record.unit,
            **own,
            "counts": self._counts,
            "values": record.values,
            "final_stocks": record.final_stocks,
            "entries": record.entries,
            "inputs": record.inputs,
        }

    def _sheet(self) -> FigureSheet:
        """The counts, the stocks up to the final ones, and the other controls."""
        from harvestopt.io.output.marks import by_unit
        from harvestopt.paths.solutions.figure import entries_of, grouped, over_years

        record = self._result
        panel = over_years(replace(record, values={**record.values, **self._stocks}), self._start)
        about = entries_of(record)
        panels = grouped(about, panel)
        panels["quota"] = [panel(self._taken, names) for names in by_unit(list(self._counts.values()), about)]
        usual = ["quota", "stocks"]
        if self._uncounted("control"):
            usual.append("controls")
        return FigureSheet(f"{record.title}: {self._subject}", panels, usual)


@dataclass(eq=False, repr=False)
class Simulation(_ByYear):
    """A given policy, run forward and held against the optimum. `Model.simulate` makes it."""

    _loss: Difference
    _shortfalls: Sequence[Shortfall]
    _broken_rules: Sequence[BrokenRule]
    _subject = "a given policy"
    _taken = "Taken"

    @property
    def loss(self) -> float | None:
        """The optimum's present value less `present_value`; with no discounting, the sum of the yearly differences.

        None, with a warning, where it is unknown or has no finite value.
        """
        return self._loss.total

    @property
    def shortfalls(self) -> pd.DataFrame:
        """A row for each quota that could not be taken: ``year``, ``name``, ``asked`` and ``taken``."""
        return self._listing("shortfalls", "year name asked taken")

    @property
    def broken_rules(self) -> pd.DataFrame:
        """A row for each rule and year in which it is broken: ``year``, ``rule``, ``relation`` and ``excess``."""
        return self._listing("broken_rules", "year rule relation excess")

    def _blocks(self) -> Iterator[Block]:
        yield from self._trajectory_blocks("Taken")
        yield from self._by_year("Quantities", self._uncounted("quantity"))
        short = [Row(str(self._start + s.year), [s.name, number(s.asked), number(s.taken)]) for s in self._shortfalls]
        yield Table("Quotas that cannot be met", ["year", "name", "quota", "taken"], short)
        broken = [Row(str(self._start + b.year), [b.rule, number(b.excess)]) for b in self._broken_rules]
        yield Table("Broken rules", ["year", "rule", "by"], broken)
        yield Table("", [], [self._objective_row()])
        yield self._difference_table(
            "Loss against the optimum",
            self._loss,
            "The optimum has this regime's gain and rules, with every control free. It is held against the policy "
            "for these years, followed by the optimal plan from the herd that the policy leaves.",
        )

    def _document(self) -> dict[str, Any]:
        return self._document_with(
            "simulation",
            loss={**asdict(self._loss), "total": self.loss},
            shortfalls=[self._dated(each) for each in self._shortfalls],
            broken_rules=[self._dated(each) for each in self._broken_rules],
        )


@dataclass(eq=False, repr=False)
class QuotaPlan(_ByYear):
    """The quota for the next years, and the herd under it. `Model.plan` makes it."""

    _whole: bool
    _rounding_cost: float | None
    _baseline: Baseline
    _limits: Sequence[LimitPrice]
    _leeway: tuple[float, ...]
    """By year, what is added to a bare percentage."""
    _subject = "quota"
    _taken = "Quota"

    @property
    def quota(self) -> pd.DataFrame:
        """The animals to take, with a row for each year and a column for each count. Integers if it is rounded."""
        return self._frame(self.to_dict()["quota"])

    @property
    def rounding_cost(self) -> float | None:
        """The quota's loss against the unrounded plan, with the herd that is left. None if that is not finite."""
        return self._rounding_cost

    @property
    def gain(self) -> float | None:
        """The gain over carrying on as now, with the herds that are left. None where it is unknown."""
        return self._baseline.gain.total

    @property
    def shadow_prices(self) -> pd.DataFrame:
        """The prices of the stocks and the rules in the plan before rounding, by year and in current value."""
        return self._frame(self._result.prices)

    @property
    def limits(self) -> pd.DataFrame:
        """The gain from loosening each target and limit by one unit, before rounding.

        By name: its ``relation``; the year of its ``first_binding``; the gain in that year (``price_then``), in each
        year of the ``long_run`` and in ``all_years`` at once; and whether the price is ``unique``.
        """
        columns = "name relation first_binding price_then long_run all_years unique"
        return self._listing("limits", columns).astype({"first_binding": "Int64"}).set_index("name")

    def _blocks(self) -> Iterator[Block]:
        yield from self._trajectory_blocks("Quota in whole animals" if self._whole else "Quota, not rounded")
        rows = [self._objective_row()]
        if self._whole:
            cost = number(self.rounding_cost) or "unknown"
            rows.append(Row("cost of rounding, with the herd that is left", [cost], self._result.money))
        yield Table("", [], rows)
        baseline = self._baseline
        if baseline.name:
            note = (
                f"As now means {baseline.name} in these years. Both herds that are left are valued by the "
                "optimal plan from there"
            )
            if baseline.ignores_limits:
                note += ", without the targets and limits"
            yield self._difference_table("Gain over carrying on as now", baseline.gain, f"{note}.")
        else:
            yield Paragraph(self._baseline_advice())
        yield self._limits_table()

    def _baseline_advice(self) -> Notice:
        names = list(self._counts.values())[:2]
        items = ", ".join(f'"{name}": NUMBER' for name in names)
        return Notice(
            "no_baseline",
            "For the gain over carrying on as now, give last year's number or rate for every stage, "
            "as in {numbers}, or a regime with a fixed policy, as in {regime}.",
            numbers=Option(f"now={{{items}}}", " ".join(f"--now {name}=NUMBER" for name in names)),
            regime=Option('now="REGIME"', "--now REGIME"),
        )

    def _limits_table(self) -> Table:
        rows = []
        for each in self._limits:
            first = "never"
            if each.first_binding is not None:
                first = str(self._start + each.first_binding)
            total = number(each.all_years)
            if total and not each.unique:
                total += "+"
            rows.append(Row(each.name, [first, number(each.price_then), number(each.long_run), total or "no end"]))
        unit = f", in {self._result.money}" if self._result.money else ""
        note = (
            f"A price is the gain from loosening by one unit{unit}, before rounding: in the first year that it binds, "
            f"in each year of the long run, and in all years at once ({self._measure})."
        )
        if any(not each.unique and each.all_years is not None for each in self._limits):
            note += " A + marks a price that is not unique: the gain is at least this."
        if self._leeway:
            note += (
                f" The leeway is 0 until year {self._start + len(self._leeway) - 2} and "
                f"{number(self._leeway[-1])} after it, so that the long run can reach a quota of 0."
            )
        head = ["", "binds from", "price then", "long run", "all years"]
        return Table("Prices of targets and limits", head, rows, [(e.name, e.relation) for e in self._limits], [note])

    def _document(self) -> dict[str, Any]:
        record = self._result
        baseline = self._baseline
        return self._document_with(
            "plan",
            whole=self._whole,
            quota={name: record.values[name].astype(int if self._whole else float) for name in self._counts.values()},
            rounding_cost=self.rounding_cost,
            gain={**asdict(baseline.gain), "total": self.gain},
            baseline=baseline.name or None,
            gain_ignores_limits=baseline.ignores_limits,
            leeway=self._leeway,
            limits=[self._dated(each, "first_binding") for each in self._limits],
            shadow_prices=record.prices,
            shadow_price_ranges=record.ranges,
        )
