"""The rule without shocks as a whole: its long runs, its Skiba points and its accuracy."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from harvestopt.bellman.approximation import FINE, nodes_along
from harvestopt.bellman.linear import LinearGrid
from harvestopt.feedback.policy.certain.accuracy import accuracy_notices, accuracy_of, gap_of
from harvestopt.feedback.policy.certain.exact import ExactRule
from harvestopt.feedback.policy.certain.grid_rule import GridRule
from harvestopt.feedback.policy.certain.long_runs import BARRED, UNKNOWN, Basins, described
from harvestopt.feedback.policy.certain.thresholds import MOST, thresholds
from harvestopt.feedback.policy.rule import Answers, Portrait, Survey, Threshold, known_stocks
from harvestopt.notices import Notice, Option
from harvestopt.numerics.compiled import Array, Indices
from harvestopt.paths.optimization.record import SolutionRecord
from harvestopt.paths.optimization.study import Study
from harvestopt.wording import listed

_SAMPLED = 6400
"""The budget of stocks from which the rule is run, times the 2ⁿ corners that each interpolation takes."""


class Explored(NamedTuple):
    """A rule that knows all the long runs that it leads to."""

    rule: ExactRule
    basins: Basins
    lattice: LinearGrid
    numbers: Indices
    """The number of the long run that each node of the lattice leads to."""


def with_basins(study: Study, wanted: Array) -> Explored:
    """The rule of a `study`, on a grid that covers its long runs and some `wanted` rows of stocks."""
    n = study.transition.n
    count = nodes_along(_SAMPLED / 2**n, n, 6, 400)
    known = np.vstack([known_stocks(study), wanted])
    for _ in range(2):
        grid = GridRule(study, known)
        basins = Basins(grid)
        lattice = LinearGrid([grid.line(j, count)[:, j] for j in range(n)])
        numbers = basins.of(lattice.nodes)
        found = list(filter(None, basins.long_runs))
        known = np.vstack([known, *(each.trajectory.stocks for each in found)])
        if grid.box.covers(known).all():
            break
    return Explored(ExactRule(grid, found), basins, lattice, numbers)


def surveyed(study: Study, first: SolutionRecord, wanted: Array) -> tuple[ExactRule, Survey]:
    """The rule of a `study` for some `wanted` rows of stocks, and its survey. `first` is year 0 of the best path."""
    rule, basins, lattice, numbers = with_basins(study, wanted)
    plan = first.evidence.plan
    accuracy = accuracy_of(rule, plan)
    rule.follows_path = bool(gap_of(accuracy))
    initial = Answers.of_path(first)
    if gap_of(accuracy) < 0:
        initial = rule.first_year(study.transition.initial[None])
    along = [thresholds(rule, basins, j) for j in range(study.transition.n)]
    found = [threshold for each, _ in along for threshold in each]
    path = plan.optimum.trajectory.stocks[: 2 * rule.years // 3]
    drawn = lattice.nodes if study.transition.n <= FINE else path[:1]
    return rule, Survey(
        initial=initial,
        mean_gain=None if study.problem.delta else plan.worth,
        thresholds=found,
        long_runs=list(described(rule, basins)),
        accuracy=accuracy,
        portrait=Portrait(
            lattice.axes, rule.grid.answers(drawn, rule.years), rule.grid.move(drawn).after, numbers, path
        ),
        notices=(
            *(notice for notice in first.notices if notice.code != "shocks_ignored"),
            *accuracy_notices(accuracy, plan),
            *_gaps(numbers, found, any(more for _, more in along)),
        ),
    )


def _gaps(numbers: Indices, found: Sequence[Threshold], more: bool) -> Iterator[Notice]:
    """What the survey has left open."""
    if unknown := int((numbers == UNKNOWN).sum()):
        words = (
            "From {unknown:,} of {count:,} sampled stocks the rule leads to none of the long runs that are listed. The "
            "stocks may never settle, or have a continuum of steady states. Follow them with {path}."
        )
        path = Option("with_initial(...).path()", "path --initial STOCK=VALUE")
        yield Notice("unknown_long_run", words, unknown=unknown, count=int((numbers != BARRED).sum()), path=path)
    if rough := [f"{each.stock} = {each.value:.4g}" for each in found if not each.exact]:
        words = "These thresholds are only as accurate as the grid: {rough}."
        yield Notice("approximate_threshold", words, rough=listed(rough))
    if more:
        words = (
            "The rule may jump at more levels than are listed. Only the {most} largest jumps along a stock were tried."
        )
        yield Notice("more_thresholds", words, most=MOST)
