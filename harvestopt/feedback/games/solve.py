"""The steady state and the path of a game with feedback strategies, as the records of any other regime."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from harvestopt.analysis.checks.findings import Finding, SolutionChecks
from harvestopt.errors import InputError, SolveError, unknown
from harvestopt.feedback.games.checks import FINER, findings_on, one_year_deviations
from harvestopt.feedback.games.feedback import Run, title_of
from harvestopt.feedback.games.refinement import ACCURATE, Equilibrium, solve
from harvestopt.feedback.games.stage import StageGame
from harvestopt.io.output.entry import Entry
from harvestopt.model.checks import check_whole
from harvestopt.model.players import prices_by_player, with_gains
from harvestopt.model.records import MAX_YEARS, Problem
from harvestopt.notices import Notice
from harvestopt.numerics.compiled import Array
from harvestopt.paths.optimization import summary
from harvestopt.paths.optimization.record import Alternative, SearchSummary, SolutionRecord
from harvestopt.paths.optimization.solve import ENDS
from harvestopt.paths.optimization.tolerances import NEAR, WIPED_OUT


@dataclass(frozen=True, eq=False)
class FeedbackEvidence:
    """What a result was made from."""

    problem: Problem
    equilibrium: Equilibrium
    findings: tuple[Finding, ...]


def confirmed(stage: StageGame, wanted: Array | None = None) -> FeedbackEvidence:
    """The equilibrium. It is an error if a player gains alone."""
    found = solve(stage, wanted)
    findings = findings_on(found, wanted)
    for finding in findings:
        if finding.verdict == "fail" and finding.check != FINER:
            raise SolveError(
                f"{title_of(stage.game)}: backward induction gave strategies that are no equilibrium. {finding.text} "
                "The game may have none in pure strategies, or one with jumps that the grid cannot hold. "
                "Try open-loop ones."
            )
    return FeedbackEvidence(stage.game, found, findings)


def doubts(found: Equilibrium) -> Iterator[Notice]:
    """For an equilibrium on which no two grids agree, or whose years have other equilibria too."""
    stage, run = found.strategies.stage, found.run
    for year in {0, len(run.controls) - 1}:
        stocks = run.stocks[year].repeat(2, axis=0)
        starts = stage.feasible.controls(stocks, np.outer([0, 1], np.ones(stage.transition.k)), year)
        others = stage.solve(stocks, found.strategies.of(year + 1), year, starts)
        apart = np.abs(others.controls - run.controls[year]) > NEAR * stage.sizes.controls
        if (apart.any(axis=1) & others.solved).any():
            words = "In one and the same year the players have several equilibria. This is only one of them."
            yield Notice("several_equilibria", words)
            break
    if not found.error < ACCURATE:
        much = (
            f"differ by {float(f'{100 * found.error:.2g}'):,g} %"
            if np.isfinite(found.error)
            else "could not be compared"
        )
        words = "This equilibrium is rough: the answers on two grids {much}. Its value functions may have kinks."
        yield Notice("rough_equilibrium", words, much=much)


def named_prices(stage: StageGame, prices: Array, multipliers: Array) -> dict[str, Array]:
    """`prices` by row, player and stock, and the rules' `multipliers` by row, as columns called PRICE.PLAYER."""
    found: dict[str, Array] = {}
    # A rule on the stocks alone limits the year before.
    multipliers = multipliers / np.where(stage.feasible.constraints.on_stocks, stage.game.rho, 1)
    for i, player in enumerate(stage.players):
        found |= {f"{s.price}.{player.name}": prices[:, i, j] for j, s in enumerate(stage.game.spec.stocks.values())}
    for i, player in enumerate(stage.players):
        rules = enumerate(stage.game.rules)
        found |= {f"{rule.price}.{player.name}": multipliers[:, j] for j, rule in rules if stage.holders[j, i]}
    return found


def entries_of(stage: StageGame) -> dict[str, Entry]:
    """What each value and price stands for."""
    return summary.entries(with_gains(stage.game), prices_by_player(stage.game))


def _record(
    evidence: FeedbackEvidence, values: dict[str, Array], prices: dict[str, Array], call: dict[str, Any], **more: Any
) -> SolutionRecord:
    game, strategies = evidence.problem, evidence.equilibrium.strategies
    gains = summary.players_gains(game, values, more["kind"] == "path")
    notices = [*more.pop("notices", ()), *doubts(evidence.equilibrium)]
    notices += [*summary.emptied(game, values, more.get("final_stocks", {})), *summary.caveats(game)]
    return SolutionRecord(
        model=game.spec.name,
        regime=game.regime.name,
        objective=sum(gains.values()),
        unit=summary.gain_unit(game),
        values=values,
        prices=prices,
        entries={name: e for name, e in entries_of(strategies.stage).items() if name in values or name in prices},
        search=SearchSummary(method="dynamic programming", starts=1, grid=strategies.grid.shape),
        notices=tuple(notices),
        inputs={**call, **summary.inputs(game)},
        gains=gains,
        evidence=evidence,
        **more,
    )


def _values(stage: StageGame, stocks: Array, controls: Array, year: int | None) -> dict[str, Array]:
    return dict(zip(stage.transition.names, stage.transition.values(stocks, controls, year).T, strict=True))


def resting(stage: StageGame, run: Run) -> Array:
    """The stocks at the end of a `run`, which must have come to rest."""
    if not run.rests[0]:
        raise SolveError(
            f"{title_of(stage.game)}: in {len(run.controls)} years the stocks settle in no steady state. See the path."
        )
    return np.where(np.abs(run.stocks[-1]) < WIPED_OUT * stage.sizes.stocks, 0, run.stocks[-1])


def steady_state(game: Problem) -> SolutionRecord:
    """Where the equilibrium leads from the initial stocks. Any other such state on its grid is listed."""
    evidence = confirmed(stage := StageGame(game))
    strategies, run, year = evidence.equilibrium.strategies, evidence.equilibrium.run, stage.feasible.last_change
    stocks, grid = resting(stage, run), strategies.grid
    prices = named_prices(stage, strategies.prices(stocks, year), run.multipliers[-1])
    lapsed = {rule.price for rule in game.rules if not rule.lasting}
    others, known = [], [stocks[0]]
    elsewhere = strategies.run(grid.low + np.outer([0.03, 0.2, 0.95], grid.high - grid.low), year + 300)
    for row in np.flatnonzero(elsewhere.rests & grid.covers(elsewhere.stocks[-1]) & elsewhere.solved[-1]):
        if all((np.abs(elsewhere.stocks[-1, row] - each) > NEAR * stage.sizes.stocks).any() for each in known):
            if one_year_deviations(strategies, [(year, elsewhere.stocks[-1, [row]])]).verdict == "fail":
                continue
            known.append(elsewhere.stocks[-1, row])
            values = _values(stage, elsewhere.stocks[-1, [row]], elsewhere.controls[-1, [row]], None)
            others.append(Alternative(sum(summary.players_gains(game, values, False).values()), values))
    words = "From other initial stocks the same strategies lead to other steady states, which are listed."
    return _record(
        evidence,
        _values(stage, stocks, run.controls[-1], None),
        {name: price for name, price in prices.items() if name.partition(".")[0] not in lapsed},
        {"command": "steady"},
        kind="steady",
        others=tuple(others),
        notices=[Notice("several_equilibria", words)] * bool(others),
    )


def path(game: Problem, years: Any, end: str) -> SolutionRecord:
    """The strategies, carried out from the initial stocks."""
    years = check_whole(years, 1, MAX_YEARS, "years")
    if end not in ENDS:
        raise InputError(unknown("end", end, ENDS))
    final = years if any(rule.years == "end" for rule in game.rules) else None
    evidence = confirmed(stage := StageGame(game, years if end == "free" else None, final))
    strategies, run = evidence.equilibrium.strategies, evidence.equilibrium.run
    if len(run.controls) < years:
        run = strategies.run(run.stocks[0], years, years)
    by_year = [_values(stage, run.stocks[t], run.controls[t], t) for t in range(len(run.controls))]
    values = {name: np.concatenate([each[name] for each in by_year]) for name in by_year[0]}
    slopes = [strategies.prices(run.stocks[t], t) for t in range(min(years, len(strategies.values) - 1))]
    if len(slopes) < years or end != "free":
        slopes.append(strategies.prices(run.stocks[len(slopes) : years + 1, 0], len(slopes)))
    else:
        slopes.append(slopes[0] * (0 if final is None else np.nan))
    blank = 0 * run.multipliers[0]
    now, before = np.vstack([run.multipliers[:years, 0], blank]), np.vstack([blank, run.multipliers[:years, 0]])
    multipliers = np.where(stage.feasible.constraints.on_stocks, before, now)
    for j, rule in enumerate(game.rules):
        holds = [t == years if rule.years == "end" else t < years and rule.holds_in(t) for t in range(years + 1)]
        multipliers[~np.array(holds), j] = np.nan
    prices = named_prices(stage, np.concatenate(slopes), multipliers)
    total = sum(values[name] for name in stage.transition.names[-len(stage.players) :])
    worth = float(total @ game.rho ** np.arange(len(run.controls)))
    if end != "free" and game.delta:
        worth += game.rho ** len(run.controls) * float(_value_after(evidence.equilibrium, run, total))
    return _record(
        evidence,
        {name: series[:years] for name, series in values.items()},
        {name: price[:years] for name, price in prices.items() if np.isfinite(price[:years]).any()},
        {"command": "path", "years": years, "end": end},
        kind="path",
        present_value=worth if end == "free" or game.delta else None,
        final_stocks=dict(zip(game.spec.stocks, run.stocks[years, 0].tolist(), strict=True)),
        final_prices={name: float(price[years]) for name, price in prices.items() if np.isfinite(price[years])},
    )


def _value_after(found: Equilibrium, run: Run, gains: Any) -> float:
    """The sum of the players' values of the stocks that a `run` with some yearly `gains` ends in."""
    if run.rests[0]:
        return float(gains[-1] / (1 - found.strategies.stage.game.rho))
    return float(found.strategies.of(len(run.controls))(run.stocks[-1]).sum())


def check(result: SolutionRecord) -> SolutionChecks:
    """The findings that the result was confirmed by."""
    return SolutionChecks(result.model, result.regime, result.kind, result.evidence.findings)
