"""The result of `incentives`."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

from harvestopt.feedback.incentives.payments import IncentivesRecord, numbers_of
from harvestopt.io.output.blocks import Block, FigureSheet, Heading, Name, Panel, Paragraph, Row, Table
from harvestopt.io.output.frames import pd
from harvestopt.io.output.notation import number, numbers
from harvestopt.io.output.result import Result
from harvestopt.io.output.spreadsheet import Cell
from harvestopt.model.expressions import evaluate
from harvestopt.notices import Notice
from harvestopt.paths.optimization import summary
from harvestopt.paths.solutions.tables import meaning
from harvestopt.version import document_head

if TYPE_CHECKING:
    from harvestopt.model.protocol import PublicModel


class Incentives(Result):
    """Constant payments that lead a regime to another one's steady state, or as near as they can."""

    def __init__(self, record: IncentivesRecord, model: PublicModel) -> None:
        self._record, self._model = record, model

    @property
    def payments(self) -> dict[str, float]:
        """What the decision maker gets for each unit of each quantity. A tax is negative."""
        return dict(
            zip((each.key for each in self._record.paid.instruments), self._record.payments.tolist(), strict=True)
        )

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
        return float(sum(self._amounts()))

    @property
    def gains(self) -> pd.DataFrame:
        """By decision maker, in a year: ``before``, ``after`` without the payments, ``paid``, and ``change``."""
        return pd.DataFrame(self._gains()).T

    @property
    def model(self) -> PublicModel:
        """A copy of the model in which the regime gets the payments, as parameters ``payment_1``, …."""
        return self._model._with(self._record.paid.spec_at(self._record.payments))

    def _amounts(self) -> list[float]:
        found = self._record
        after = numbers_of(found.after, found.unpaid)
        return [
            payment * evaluate(each.expr, after) + 0.0
            for each, payment in zip(found.paid.instruments, found.payments.tolist(), strict=True)
        ]

    def _gains(self) -> dict[str, dict[str, float]]:
        found, regime, gains = self._record, self._record.unpaid.regime, {}
        for who, gain in [(player.name, player.maximize) for player in regime.players] or [("", regime.maximize)]:
            before, after = (evaluate(gain, numbers_of(each, found.unpaid)) for each in (found.before, found.after))
            paid = sum(
                amount
                for each, amount in zip(found.paid.instruments, self._amounts(), strict=True)
                if each.player == who
            )
            gains[who or regime.name] = {
                "before": before,
                "after": after,
                "paid": paid,
                "change": after + paid - before,
            }
        return gains

    def _states(self) -> dict[str, dict[str, float]]:
        """The stocks and the controls, and the target's gain in each of the three steady states."""
        found, spec = self._record, self._record.unpaid.spec
        states = {key: numbers_of(getattr(found, key), found.unpaid) for key in ("before", "after", "target")}
        return {
            key: {
                "objective": evaluate(found.toward.regime.maximize, values),
                **{n: values[n] for n in (*spec.stocks, *spec.controls)},
            }
            for key, values in states.items()
        }

    def _blocks(self) -> Iterator[Block]:
        found, regime, toward = self._record, self._record.unpaid.regime.name, self._record.toward.regime.name
        entries, unit = summary.entries(found.unpaid, {}), summary.gain_unit(found.unpaid)
        yield Heading(
            found.unpaid.spec.name,
            f"payments that lead {regime} {'to' if self.reached else 'toward'} the steady state of {toward}",
        )
        rows = []
        for each, payment, amount in zip(found.paid.instruments, found.payments.tolist(), self._amounts(), strict=True):
            note = [meaning(entries[each.key])] if each.key in entries else []
            rows.append(
                Row(
                    Name(each.key) if note else each.key,
                    [number(payment), number(amount)],
                    note="; ".join(filter(None, [*note, each.player and f"to {each.player}"])),
                )
            )
        rows.append(Row("cost to the payer", ["", number(self.cost)], unit))
        yield Table("", ["", "for each unit", "in a year"], rows, notes=["A negative payment is a tax."])
        proof = f"Solved again under these payments, {regime} chooses the steady state of {toward}."
        yield Paragraph(
            proof if self.reached else f"Solved again, they recover {100 * self.recovered:.3g} % of the loss."
        )
        rows = [Row(who, numbers(figures.values()), unit) for who, figures in self._gains().items()]
        yield Table("Yearly gains", ["", "before", "after", "paid", "change"], rows)
        states = self._states()
        rows = [
            Row(
                f"gain of {toward}",
                numbers(each.pop("objective") for each in states.values()),
                summary.gain_unit(found.toward),
            )
        ]
        rows += [
            Row(Name(name), numbers(each[name] for each in states.values()), entries[name].unit)
            for name in states["before"]
        ]
        yield Table("Steady states", ["", "before", "after", toward], rows)

    def _rows(self) -> Iterator[list[Cell]]:
        yield ["on", "player", "payment", "yearly_amount"]
        for each, payment, amount in zip(
            self._record.paid.instruments, self.payments.values(), self._amounts(), strict=True
        ):
            yield [each.key, each.player, payment, amount]

    def _document(self) -> dict[str, Any]:
        found = self._record
        return {
            **document_head("incentives"),
            "model": found.unpaid.spec.name,
            "regime": found.unpaid.regime.name,
            "toward": found.toward.regime.name,
            "payments": self.payments,
            "reached": self.reached,
            "unique": found.is_unique if self.reached else None,
            "reason": found.obstacle or None,
            "loss": found.loss,
            "recovered": self.recovered,
            "cost": self.cost,
            "gains": self._gains(),
            **self._states(),
            "inputs": summary.inputs(found.unpaid),
        }

    def _notices(self) -> Sequence[Notice]:
        return self._record.notices

    def _sheet(self) -> FigureSheet:
        from harvestopt.io.output import marks

        def bars(title: str, rows: list[str], series: dict[str, Any]) -> list[Panel]:
            plotted = [marks.Plotted(label, values) for label, values in series.items()]
            return [
                Panel(title, lambda ax: marks.bars(ax, rows, plotted, ""), marks.bars_height(len(rows), list(series)))
            ]

        found, gains, states = self._record, self._gains(), self._states()
        stocks = list(found.unpaid.spec.stocks)
        with_payments = [each["after"] + each["paid"] for each in gains.values()]
        panels = {
            "payments": bars("Payments, for each unit", list(self.payments), {"": list(self.payments.values())}),
            "gains": bars(
                "Yearly gains",
                list(gains),
                {"before": [each["before"] for each in gains.values()], "with the payments": with_payments},
            ),
            "stocks": bars(
                "Stocks", stocks, {key: [values[name] for name in stocks] for key, values in states.items()}
            ),
        }
        return FigureSheet(
            f"{found.unpaid.spec.name}: {found.unpaid.regime.name} toward {found.toward.regime.name}",
            panels,
            list(panels),
        )
