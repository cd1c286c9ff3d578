"""The result of `incentives`."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

from harvestopt.feedback.incentives.instruments import gains_of
from harvestopt.feedback.incentives.payments import IncentivesRecord
from harvestopt.io.output.blocks import Block, FigureSheet, Heading, Name, Panel, Paragraph, Row, Table
from harvestopt.io.output.frames import pd
from harvestopt.io.output.notation import number, numbers
from harvestopt.io.output.result import Result
from harvestopt.model.expressions import evaluate
from harvestopt.model.protocol import PublicModel
from harvestopt.notices import Notice
from harvestopt.paths.optimization import summary
from harvestopt.paths.solutions.tables import meaning
from harvestopt.version import document_head


class _Payment(NamedTuple):
    """One instrument's line in the result. The fields are the columns of the CSV."""

    on: str
    player: str
    payment: float
    yearly_amount: float


class Incentives(Result):
    """Constant payments that lead a regime to another one's steady state, or as near as they can."""

    def __init__(self, record: IncentivesRecord, model: PublicModel) -> None:
        self._record = record
        self._model = model
        self._regime = record.unpaid.regime.name
        self._toward = record.toward.regime.name
        # Adding 0 turns an amount of -0 into 0.
        self._payments = [
            _Payment(each.key, each.player, payment, payment * evaluate(each.expr, record.after.values) + 0.0)
            for each, payment in zip(record.paid.instruments, record.after.payments.tolist(), strict=True)
        ]

    @property
    def payments(self) -> dict[str, float]:
        """What the decision maker gets for each unit of each quantity. A tax is negative."""
        return {line.on: line.payment for line in self._payments}

    @property
    def reached(self) -> bool:
        """Whether the regime, solved again under the payments, chooses the target's steady state."""
        return not self._record.obstacle

    @property
    def recovered(self) -> float:
        """The share of the loss that the payments recover."""
        return self._record.recovered

    @property
    def cost(self) -> float:
        """What the payer pays out in a year of the steady state. It is negative for a tax."""
        return float(sum(line.yearly_amount for line in self._payments))

    @property
    def gains(self) -> pd.DataFrame:
        """By decision maker, in a year: ``before``, ``after`` without the payments, ``paid``, and ``change``."""
        return pd.DataFrame(self._gains()).T

    @property
    def model(self) -> PublicModel:
        """A copy of the model in which the regime gets the payments, as parameters ``payment_1``, …."""
        return self._model._with(self._record.paid.spec_at(self._record.after.payments))

    def _gains(self) -> dict[str, dict[str, float]]:
        record = self._record
        gains = {}
        for player, gain in gains_of(record.unpaid.regime).items():
            before = evaluate(gain, record.before.values)
            after = evaluate(gain, record.after.values)
            paid = sum(line.yearly_amount for line in self._payments if line.player == player)
            change = after + paid - before
            gains[player or self._regime] = {"before": before, "after": after, "paid": paid, "change": change}
        return gains

    def _states(self) -> dict[str, dict[str, float]]:
        """The target's gain, the stocks and the controls, in each of the three steady states."""
        record = self._record
        names = record.unpaid.spec.variables
        states = {}
        for key in ("before", "after", "target"):
            values = getattr(record, key).values
            states[key] = {"objective": evaluate(record.toward.regime.maximize, values)}
            states[key] |= {name: values[name] for name in names}
        return states

    def _blocks(self) -> Iterator[Block]:
        unpaid = self._record.unpaid
        entries = summary.entries(unpaid, {})
        unit = summary.gain_unit(unpaid)
        target = f"the steady state of {self._toward}"
        if self.reached:
            direction = "to"
            proof = f"Solved again under these payments, {self._regime} chooses {target}."
        else:
            direction = "toward"
            proof = f"Solved again, they recover {100 * self.recovered:.3g} % of the loss."
        yield Heading(unpaid.spec.name, f"payments that lead {self._regime} {direction} {target}")

        rows = []
        for on, player, *figures in self._payments:
            notes = [player and f"to {player}"]
            if on in entries:
                on = Name(on)
                notes.insert(0, meaning(entries[on]))
            rows.append(Row(on, [*map(number, figures)], note="; ".join(filter(None, notes))))
        rows.append(Row("cost to the payer", ["", number(self.cost)], unit))
        yield Table("", ["", "for each unit", "in a year"], rows, notes=["A negative payment is a tax."])
        yield Paragraph(proof)

        rows = [Row(player, numbers(gains.values()), unit) for player, gains in self._gains().items()]
        yield Table("Yearly gains", ["", "before", "after", "paid", "change"], rows)

        states = self._states()
        cells = {name: numbers(state[name] for state in states.values()) for name in states["before"]}
        rows = [Row(f"gain of {self._toward}", cells.pop("objective"), summary.gain_unit(self._record.toward))]
        rows += [Row(Name(name), cells[name], entries[name].unit) for name in cells]
        yield Table("Steady states", ["", "before", "after", self._toward], rows)

    def _rows(self) -> list[Any]:
        return [_Payment._fields, *self._payments]

    def _document(self) -> dict[str, Any]:
        record = self._record
        return {
            **document_head("incentives"),
            "model": record.unpaid.spec.name,
            "regime": self._regime,
            "toward": self._toward,
            "payments": self.payments,
            "reached": self.reached,
            "unique": record.is_unique if self.reached else None,
            "reason": record.obstacle or None,
            "loss": record.loss,
            "recovered": self.recovered,
            "cost": self.cost,
            "gains": self._gains(),
            **self._states(),
            "inputs": summary.inputs(record.unpaid),
        }

    def _notices(self) -> list[Notice]:
        record = self._record
        notices = []
        if not self.reached:
            words = "These instruments cannot make {regime} choose the steady state of {toward}: {obstacle}. "
            if record.after.payments.any():
                words += "The best that were found recover {share:.3g} % of the loss."
            else:
                words += "None was found to recover any of the loss."
            data = {"regime": self._regime, "toward": self._toward, "obstacle": record.obstacle}
            notices.append(Notice("target_not_reached", words, share=100 * self.recovered, **data))
            if not record.loss > 0:
                words = "By its own measure, {toward} is no better off than under {regime}. The share means nothing."
                notices.append(Notice("no_loss", words, **data))
        elif not record.is_unique:
            words = "Several sets of payments work. These are the smallest, by the sum of their squares."
            notices.append(Notice("payments_not_unique", words))

        # A warning that several of the steady states share is given once.
        quoted: dict[str, Notice] = {}
        outcomes = {
            "with the payments": record.after,
            f"regime {self._toward}": record.target,
            "with no payments": record.before,
        }
        for label, outcome in outcomes.items():
            for notice in outcome.result.notices:
                quoted.setdefault(notice.message, Notice(notice.code, "{label}: {notice}", label=label, notice=notice))
        return [*notices, *quoted.values()]

    def _sheet(self) -> FigureSheet:
        from harvestopt.io.output import marks

        def bars(title: str, table: Any) -> list[Panel]:
            """A group of bars for each row of a DataFrame, with a bar for each column."""
            rows = list(table.index)
            series = [marks.Plotted(label, list(table[label])) for label in table]
            return [
                Panel(title, lambda ax: marks.bars(ax, rows, series, ""), marks.bars_height(len(rows), list(table)))
            ]

        spec = self._record.unpaid.spec
        gains = self.gains
        gains["with the payments"] = gains["after"] + gains["paid"]
        panels = {
            "payments": bars("Payments, for each unit", pd.DataFrame({"": self.payments})),
            "gains": bars("Yearly gains", gains[["before", "with the payments"]]),
            "stocks": bars("Stocks", pd.DataFrame(self._states()).loc[list(spec.stocks)]),
        }
        return FigureSheet(f"{spec.name}: {self._regime} toward {self._toward}", panels, list(panels))
