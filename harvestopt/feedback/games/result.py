"""The strategies of a feedback equilibrium as a result."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from harvestopt.analysis.checks.findings import SolutionChecks
from harvestopt.analysis.checks.result import Checks
from harvestopt.dynamics.shocks import Shocks
from harvestopt.errors import InputError
from harvestopt.feedback.games.solve import confirmed, entries_of, equilibrium_notices, named_prices
from harvestopt.feedback.games.strategies import nash_of, stage_game, stays_on_grid, stock_prices
from harvestopt.feedback.policy.points import called_points, over_points
from harvestopt.io.output.blocks import Block, FigureSheet, Heading, Name, Panel, Row, Table, of_columns
from harvestopt.io.output.frames import pd
from harvestopt.io.output.notation import number, numbers
from harvestopt.io.output.result import Result
from harvestopt.io.output.spreadsheet import Cell
from harvestopt.model.records import Problem
from harvestopt.model.shocks import replaced_values
from harvestopt.notices import Notice
from harvestopt.numerics.compiled import Array
from harvestopt.paths.optimization import summary
from harvestopt.paths.solutions.tables import meaning
from harvestopt.version import document_head

_DRAWN = 60


class FeedbackEquilibrium(Result):
    """Each player's controls, value and prices as functions of the stocks. `Model.policy` makes it for a game.

    Call it for the controls. Under shocks the values are expected ones.
    """

    def __init__(self, game: Problem, over: Any) -> None:
        stage = stage_game(game, random=not Shocks(game).are_certain)
        self._game = game
        self._varied, rows = over_points(stage.feasible.transition, over)
        evidence = confirmed(game, stage, rows)
        found = evidence.equilibrium
        self._strategies = strategies = found.function
        self._findings = evidence.findings
        self._entries = entries_of(game)
        self._warnings = [*equilibrium_notices(found), *summary.guessed(game), *replaced_values(game.spec)]
        self._accuracy = {
            "grid": list(strategies.lattice.shape),
            "years": strategies.rounds + len(strategies.by_year) - 1,
            "error": found.change,
        }
        self._first = self._columns(stage.feasible.transition.initial[None])
        self._table = self._columns(rows) if len(rows) else {}
        if self._table and (blank := int(np.isnan(self._table["values"][next(iter(game.spec.controls))]).sum())):
            words = "{count} rows are blank: from there the stocks leave the grid, or no equilibrium was found."
            self._warnings.append(Notice("rows_unknown", words, count=blank))

    def _columns(self, stocks: Array) -> dict[str, dict[str, Array]]:
        """The values, each player's present value and the prices, at rows of `stocks`."""
        strategies = self._strategies
        transition = strategies.feasible.transition
        decision = strategies.decide(stocks)
        # The initial stocks have passed the checks, even if they are emptied.
        known = stays_on_grid(strategies, stocks, decision) | (stocks == transition.initial).all(axis=1)
        values = strategies.operator.mean_values(stocks, decision.controls, 0)
        values[~known, transition.n :] = np.nan
        worth = np.where(known[:, None] & bool(self._game.delta), decision.value, np.nan)
        prices = named_prices(
            nash_of(strategies).functions, stock_prices(strategies, stocks), decision.multipliers, [0]
        )
        return {
            "values": dict(zip(transition.names, values.T, strict=True)),
            "present_values": {player.name: worth[:, i] for i, player in enumerate(self._game.regime.players)},
            "shadow_prices": {name: np.where(known, price, np.nan) for name, price in prices.items()},
        }

    def __call__(self, *stocks: Any, **named: Any) -> pd.Series | pd.DataFrame:
        """Give all players' controls in year 0.

        Parameters
        ----------
        *stocks, **named
            Levels in the model's order, or by name. Stocks that are left out keep their initial values.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            By control; with a row for each level if they are lists.
        """
        rows, is_single = called_points(self._strategies.feasible.transition, stocks, named)
        values = self._columns(rows)["values"]
        frame = pd.DataFrame({name: values[name] for name in self._game.spec.controls})
        if frame.isna().any(axis=None):
            ends = zip(self._game.spec.stocks, *self._strategies.box, strict=True)
            reach = ", ".join(f"{name} from {low:.4g} to {high:.4g}" for name, low, high in ends)
            raise InputError(
                f"These strategies are known where they lead to {reach}. Give policy other levels in over."
            )
        return frame.iloc[0].rename(None) if is_single else frame

    @property
    def values(self) -> pd.Series:
        """Stocks, controls and quantities, at the initial stocks."""
        return pd.Series(_row(self._first, 0)["values"])

    @property
    def present_values(self) -> pd.Series:
        """Each player's present value at the initial stocks. It is NaN with no discounting."""
        return pd.Series(_row(self._first, 0)["present_values"])

    @property
    def shadow_prices(self) -> pd.Series:
        """Each player's prices at the initial stocks."""
        return pd.Series(_row(self._first, 0)["shadow_prices"])

    @property
    def table(self) -> pd.DataFrame:
        """A row for each point of `over`, or else for the initial stocks."""
        return self._rows_frame()

    def check(self) -> Checks:
        """Give the checks that were made of the strategies.

        Returns
        -------
        Checks
            True if no check failed.
        """
        return Checks([SolutionChecks(self._game.spec.name, self._game.regime.name, "strategies", self._findings)])

    def _flat(self, columns: dict[str, dict[str, Array]]) -> dict[str, Array]:
        worth = {f"present_value.{name}": each for name, each in columns["present_values"].items()}
        return columns["values"] | (worth if self._game.delta else {}) | columns["shadow_prices"]

    def _blocks(self) -> Iterator[Block]:
        game = self._game
        kind = "feedback Nash equilibrium"
        yield Heading(game.title, f"{kind} under shocks" if self._strategies.feasible.shocks else kind)
        about = {name: (entry.unit, meaning(entry)) for name, entry in self._entries.items()}
        rows = [Row(Name(n), [number(v[0])], *about.get(n, ())) for n, v in self._flat(self._first).items()]
        yield Table("At the initial stocks", (), rows)
        if self._table:
            flat = self._flat(self._table)
            names = [*self._varied, *game.spec.controls, *(name for name in flat if name not in self._table["values"])]
            yield of_columns("The strategies", [[Name(name), *numbers(flat[name])] for name in names])

    def _rows(self) -> list[list[Cell]]:
        flat = self._flat(self._table or self._first)
        return [list(flat), *np.column_stack(list(flat.values())).tolist()]

    def _document(self) -> dict[str, Any]:
        count = len(next(iter(self._table["values"].values()))) if self._table else 0
        return {
            **document_head("strategies"),
            "model": self._game.spec.name,
            "regime": self._game.regime.name,
            **_row(self._first, 0),
            "rows": [_row(self._table, i) for i in range(count)],
            "accuracy": self._accuracy,
            "checks": self.check().to_dict()["checks"],
            "inputs": summary.inputs(self._game),
        }

    def _notices(self) -> Sequence[Notice]:
        return self._warnings

    def _sheet(self) -> FigureSheet:
        from harvestopt.io.output import marks

        def along(j: int, stock: str) -> Panel:
            def draw(ax: Any) -> None:
                stocks = np.tile(self._strategies.feasible.transition.initial, (_DRAWN, 1))
                levels = self._table["values"][stock] if stock in self._varied else self._strategies.lattice.axes[j]
                stocks[:, j] = np.linspace(min(levels), max(levels), _DRAWN)
                values = self._columns(stocks)["values"]
                series = [marks.Plotted(marks.named(n, self._entries[n]), values[n]) for n in self._game.spec.controls]
                marks.measure(ax.xaxis, marks.named(stock, self._entries[stock]))
                marks.legend(ax, marks.lines(ax, stocks[:, j], series, ""))

            return Panel(f"The controls, by {stock}", draw)

        panels = {stock: [along(j, stock)] for j, stock in enumerate(self._game.spec.stocks)}
        return FigureSheet(self._game.title, panels, list(panels))


def _row(columns: dict[str, dict[str, Array]], i: int) -> dict[str, Any]:
    row: dict[str, Any] = {key: {name: float(each[i]) for name, each in part.items()} for key, part in columns.items()}
    return {"present_value": sum(row["present_values"].values()), **row}
