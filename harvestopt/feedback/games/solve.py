"""The steady state and the path of a game with feedback strategies, as the records of any other regime."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from harvestopt.analysis.checks.findings import Finding, SolutionChecks
from harvestopt.bellman.first_order import YearDerivatives
from harvestopt.errors import SolveError
from harvestopt.feedback.games.checks import FINER, findings_on, one_year_deviations
from harvestopt.feedback.games.refinement import Equilibrium, equilibrium
from harvestopt.feedback.games.strategies import nash_of, played, stage_game, stock_prices
from harvestopt.feedback.policy.rule import ROUGHEST
from harvestopt.io.output.entry import Entry
from harvestopt.model.checks import check_whole
from harvestopt.model.players import prices_by_player, with_gains
from harvestopt.model.records import MAX_YEARS, Problem
from harvestopt.notices import Notice
from harvestopt.numerics.compiled import Array
from harvestopt.paths.optimization import summary
from harvestopt.paths.optimization.record import Alternative, SearchSummary, SolutionRecord
from harvestopt.paths.optimization.solve import check_end
from harvestopt.paths.optimization.tolerances import NEAR, WIPED_OUT


@dataclass(frozen=True, eq=False)
class FeedbackEvidence:
    """What a result was made from."""

    problem: Problem
    equilibrium: Equilibrium
    findings: tuple[Finding, ...]


def confirmed(game: Problem, stage: YearDerivatives, wanted: Array | None = None) -> FeedbackEvidence:
    """The equilibrium of a `game` with this `stage`, also at some `wanted` stocks. No player may gain alone."""
    found = equilibrium(stage, wanted)
    findings = findings_on(found, wanted)
    for finding in findings:
        if finding.verdict == "fail" and finding.check != FINER:
            raise SolveError(
                f"{game.title}: backward induction gave strategies that are no equilibrium. {finding.text} "
                "The game may have none in pure strategies, or one with jumps that the grid cannot hold. "
                "Try open-loop ones."
            )
    if not found.change <= ROUGHEST:
        raise SolveError(
            f"{game.title}: no two grids agree on the strategies to {100 * ROUGHEST:g} %, so that none can be trusted. "
            "The players' values may have kinks or jumps. Try a path with a free end, or open-loop strategies."
        )
    return FeedbackEvidence(game, found, findings)


def equilibrium_notices(found: Equilibrium) -> Iterator[Notice]:
    """The warnings on an equilibrium whose years have other equilibria too, or on which no two grids agree."""
    strategies = found.function
    corners = np.outer([0, 1], np.ones(strategies.feasible.transition.k))
    for year in {0, len(found.play.controls) - 1}:
        stocks = found.play.stocks[year].repeat(2, axis=0)
        others = nash_of(strategies).equilibrium(stocks, year, strategies.of(year + 1), corners)
        apart = np.abs(others.controls - found.play.controls[year]) > NEAR * strategies.feasible.sizes.controls
        if apart[others.exact].any():
            words = "In one and the same year the players have several equilibria. This is only one of them."
            yield Notice("several_equilibria", words)
            break
    if not found.is_accurate:
        words = "This equilibrium is rough: the answers on two grids differ by {gap:.2g} %. Its values may have kinks."
        yield Notice("rough_equilibrium", words, gap=100 * found.change)


def named_prices(stage: YearDerivatives, prices: Array, multipliers: Array, years: Iterable[int]) -> dict[str, Array]:
    """A `stage` game's `prices` by row, player and stock, and its `multipliers` by row, as columns PRICE.PLAYER.

    The multipliers of the rules on the stocks come from the decisions of some `years`: one for each row, or for all.
    """
    game = stage.feasible.problem
    names = [player.name for player in game.regime.players]
    # A rule on the stocks alone limits the year before.
    rho = [[game.discounting.in_year(year)] for year in years]
    multipliers = multipliers[:, : len(game.rules)] / np.where(stage.feasible.constraints.on_stocks, rho, 1)
    found: dict[str, Array] = {}
    for i, name in enumerate(names):
        found |= {f"{stock.price}.{name}": prices[:, i, j] for j, stock in enumerate(game.spec.stocks.values())}
    for i, name in enumerate(names):
        found |= {f"{rule.price}.{name}": multipliers[:, j] for j, rule in enumerate(game.rules) if stage.obeys[j, i]}
    return found


def entries_of(game: Problem) -> dict[str, Entry]:
    """What each value and price of a `game` stands for."""
    return summary.entries(with_gains(game), prices_by_player(game))


def _record(
    evidence: FeedbackEvidence,
    values: dict[str, Array],
    prices: dict[str, Array],
    call: dict[str, Any],
    notices: Sequence[Notice] = (),
    **more: Any,
) -> SolutionRecord:
    game = evidence.problem
    gains = summary.players_gains(game, values, call["command"] == "path")
    return SolutionRecord(
        kind=call["command"],
        model=game.spec.name,
        regime=game.regime.name,
        objective=sum(gains.values()),
        unit=summary.gain_unit(game),
        values=values,
        prices=prices,
        entries={name: entry for name, entry in entries_of(game).items() if name in values or name in prices},
        search=SearchSummary(method="dynamic programming", starts=1, grid=evidence.equilibrium.function.lattice.shape),
        notices=(
            *notices,
            *equilibrium_notices(evidence.equilibrium),
            *summary.emptied(game, values, more.get("final_stocks", {})),
            *summary.caveats(game),
        ),
        inputs={**call, **summary.inputs(game)},
        gains=gains,
        evidence=evidence,
        **more,
    )


def steady_state(game: Problem) -> SolutionRecord:
    """Where the equilibrium of a `game` leads from the initial stocks. Any other such state on its grid is listed."""
    stage = stage_game(game)
    evidence = confirmed(game, stage)
    strategies = evidence.equilibrium.function
    play = evidence.equilibrium.play
    year = stage.feasible.last_change
    sizes = stage.feasible.sizes.stocks
    if not play.rests[0]:
        raise SolveError(
            f"{game.title}: in {len(play.controls)} years the stocks settle in no steady state. See the path."
        )
    stocks = np.where(np.abs(play.stocks[-1]) < WIPED_OUT * sizes, 0, play.stocks[-1])
    prices = named_prices(stage, stock_prices(strategies, stocks, year), play.multipliers[-1], [year])
    lapsed = {rule.price for rule in game.rules if not rule.lasting}

    others = []
    known = stocks
    box = strategies.box
    elsewhere = played(strategies, box.low + np.outer([0.03, 0.2, 0.95], box.width), year + 300)
    for row in np.flatnonzero(elsewhere.rests & box.covers(elsewhere.stocks[-1]) & elsewhere.exact[-1]):
        end = elsewhere.stocks[-1, [row]]
        is_new = np.any(np.abs(end - known) > NEAR * sizes, axis=1).all()
        if is_new and one_year_deviations(strategies, [(year, end)]).verdict != "fail":
            known = np.vstack([known, end])
            values = stage.feasible.transition.by_name(end, elsewhere.controls[-1, [row]])
            others.append(Alternative(sum(summary.players_gains(game, values, False).values()), values))
    notices = []
    if others:
        words = "From other initial stocks the same strategies lead to other steady states, which are listed."
        notices.append(Notice("several_equilibria", words))
    return _record(
        evidence,
        stage.feasible.transition.by_name(stocks, play.controls[-1]),
        {name: price for name, price in prices.items() if name.partition(".")[0] not in lapsed},
        {"command": "steady"},
        notices,
        others=tuple(others),
    )


def path(game: Problem, years: Any, end: str) -> SolutionRecord:
    """The strategies of a `game`, carried out from the initial stocks for some `years`, with that kind of `end`."""
    years = check_whole(years, 1, MAX_YEARS, "years")
    is_free = check_end(end) == "free"
    final = years if game.final_rules else None
    stage = stage_game(game, years if is_free else None, final)
    evidence = confirmed(game, stage)
    strategies = evidence.equilibrium.function
    play = evidence.equilibrium.play
    if len(play.controls) < years:
        play = played(strategies, play.stocks[0], years, years)
    dates = np.arange(len(play.controls))
    parameters = np.array([stage.feasible.transition.parameters(t) for t in dates.tolist()])
    values = stage.feasible.transition.by_name(play.stocks[:-1, 0], play.controls[:, 0], parameters)

    # The years that are all alike get their prices in one batch.
    differing = min(years, len(strategies.by_year) - 1)
    slopes = [stock_prices(strategies, play.stocks[t], t) for t in range(differing)]
    if is_free:
        # The stocks are worth nothing after a free end. Under a rule on them, their price is not known.
        slopes.append(np.full_like(slopes[0], 0 if final is None else np.nan))
    else:
        slopes.append(stock_prices(strategies, play.stocks[differing : years + 1, 0], differing))
    multipliers = np.pad(play.multipliers[:years, 0, : len(game.rules)], [(1, 1), (0, 0)])
    multipliers = np.where(stage.feasible.constraints.on_stocks, multipliers[:-1], multipliers[1:])
    for j, rule in enumerate(game.rules):
        holds = np.array([*map(rule.holds_in, range(years)), rule.years == "end"])
        multipliers[~holds, j] = np.nan
    prices = named_prices(stage, np.concatenate(slopes), multipliers, [0, *range(years)])

    gains = np.sum(list(values.values())[-len(game.regime.players) :], axis=0)
    later = 0.0
    if game.delta and not is_free:
        later = gains[-1] / (1 - game.rho) if play.rests[0] else strategies(play.stocks[-1], len(dates)).sum()
    worth = game.discounting.present_value(gains, later)
    return _record(
        evidence,
        {name: series[:years] for name, series in values.items()},
        {name: price[:years] for name, price in prices.items() if np.isfinite(price[:years]).any()},
        {"command": "path", "years": years, "end": end},
        present_value=float(worth) if is_free or game.delta else None,
        final_stocks=dict(zip(game.spec.stocks, play.stocks[years, 0].tolist(), strict=True)),
        final_prices={name: float(price[years]) for name, price in prices.items() if np.isfinite(price[years])},
    )


def check(result: SolutionRecord) -> SolutionChecks:
    """The findings by which a `result` was confirmed."""
    return SolutionChecks(result.model, result.regime, result.kind, result.evidence.findings)
