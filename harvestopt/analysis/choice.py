"""Choose parameters once and for all: the values within some ranges whose best plan is worth most.

That worth is a maximum over plans, and so may have several peaks, kinks and gaps. The ranges are therefore scanned on a
grid. A peak lies beside each node from which the slopes lead only to lower nodes, and each such peak is climbed: by a
quasi-Newton method on the exact slopes, and where those do not vanish, as at a kink, by Nelder and Mead's method.

Nothing here knows how a model is solved.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from harvestopt.errors import InfeasibleError, InputError, SolveError
from harvestopt.model.checks import at
from harvestopt.model.expressions import leaves
from harvestopt.model.records import Spec
from harvestopt.model.settings import check_means, with_settings
from harvestopt.model.shocks import following
from harvestopt.notices import Notice, Option
from harvestopt.numerics.compiled import Array
from harvestopt.paths.optimization.record import SolutionRecord
from harvestopt.progress import step
from harvestopt.wording import amount, listed

Ranges: TypeAlias = Mapping[str, Any] | Sequence[tuple[str, Any]] | None
"""The two ends of each parameter's range, as a pair of numbers or as text such as "1:4"."""
Solver: TypeAlias = Callable[[Spec], SolutionRecord]
"""Gives a model's best plan. Its worth is its `present_value`, or else its `objective`, which must be a mean gain."""
Slopes: TypeAlias = Callable[[SolutionRecord, Sequence[str]], Array]
"""Gives the derivatives of such a plan's worth by some parameters, with NaN where they are not known."""

CHOOSE = Option("choose", "--choose")
_MOST_PARAMETERS = 4
_NODES = 130
_MOST_ALONG = 33
"""The scan has about so many nodes in all, and at most so many at equal steps along one parameter."""
_CLOSE = 1e-6
"""A peak is located to this share of a cell of the scan."""
_EQUAL = 1e-11
"""Worths that differ by less than this share are equal."""


@dataclass(frozen=True, eq=False)
class ChosenParameters:
    """The best `values` within some `ranges`, and the model `spec` that has them."""

    spec: Spec
    values: dict[str, float]
    ranges: dict[str, list[float]]
    notices: tuple[Notice, ...]

    def marked(self, record: SolutionRecord) -> SolutionRecord:
        """A `record` of that model, which now says what was chosen."""
        inputs = {**record.inputs, "choose": self.ranges}
        return replace(record, chosen=self.values, inputs=inputs, notices=(*record.notices, *self.notices))


def choose(spec: Spec, ranges: Ranges, solve: Solver, slopes: Slopes) -> ChosenParameters:
    """The parameters of a `spec`, within their `ranges`, whose plan by `solve` is worth most. It has these `slopes`.

    Values that leave no feasible plan are passed over. Any other failure is raised, since it may hide the best value.
    """
    with at(CHOOSE):
        ends = _checked(spec, ranges)
    search = _Search(spec, ends, solve, slopes)
    starts = list(search.starts())
    if not starts:
        raise InfeasibleError(
            f"{spec.name}: none of the {len(search.trials)} values of {listed(list(ends))} that were tried leaves a "
            "feasible plan. Choose within another range, or loosen a rule."
        )
    best = max((search.climbed(*start) for start in starts), key=search.worth)
    # A climb may have passed over the flank of a higher peak.
    highest = max(map(np.array, search.trials), key=search.worth)
    if search.worth(highest) - search.worth(best) > _EQUAL * abs(search.worth(best)):
        best = search.climbed(highest, starts[0][1] / 4)
    values = search.named(best)
    return ChosenParameters(with_settings(spec, values), values, ends, tuple(search.notices(best)))


def _checked(spec: Spec, ranges: Any) -> dict[str, list[float]]:
    """The ends of the `ranges` by name. Raises InputError if one makes no sense for the model `spec`."""
    try:
        given = dict(ranges)
    except (TypeError, ValueError):
        raise InputError('Give a range for each name, as in {"K": (1, 4)}.') from None
    if len(given) < len(ranges):
        raise InputError("A parameter has two ranges. Give it one.")
    if len(given) > _MOST_PARAMETERS:
        raise InputError(f"A scan of {len(given)} parameters would be too coarse. Choose at most {_MOST_PARAMETERS}.")
    ends = {}
    for name, span in given.items():
        low = high = math.nan
        with suppress(TypeError, ValueError):
            low, high = map(float, span.split(":") if isinstance(span, str) else span)
        if not -math.inf < low < high < math.inf:
            raise InputError(f"The range of {name} is {span!r}. Give two finite numbers, the lower first, as in 1:4.")
        for end in (low, high):
            with_settings(spec, {name: end})
        if following(spec, {name}) & leaves(spec.discount):
            raise InputError(
                f"{name} sets the discount rate, and values at two rates do not compare. Sweep it instead."
            )
        ends[name] = [low, high]
    check_means(spec, ends, varied=True)
    return ends


def _axis(low: float, high: float, count: int) -> Array:
    """A `count` of nodes at equal steps. Where the first step multiplies `low` many times, it gets further ones."""
    nodes = np.linspace(low, high, count)
    if low <= 0:
        return nodes
    doublings = int(np.clip(np.log2(nodes[1] / low), 1, count // 2))
    return np.append(np.geomspace(low, nodes[1], doublings, endpoint=False), nodes[1:])


class _Trial(NamedTuple):
    """What is kept of one solve. With no feasible plan, the worth is −∞."""

    worth: float
    slopes: Array
    is_confirmed: bool = True


class _NoSlopesError(Exception):
    """The quasi-Newton method has come to a point at which the worth has no slopes."""


class _Search:
    """The trials of one choice. The arguments are those of `choose`, with the `ends` of the ranges by name."""

    def __init__(self, spec: Spec, ends: dict[str, list[float]], solve: Solver, slopes: Slopes) -> None:
        self.spec = spec
        self.names = list(ends)
        self.low, self.high = np.transpose(list(ends.values()))
        self.solve = solve
        self.slopes = slopes
        self.trials: dict[tuple[float, ...], _Trial] = {}

    def named(self, point: Array) -> dict[str, float]:
        """The parameters at a `point`."""
        return dict(zip(self.names, point.tolist(), strict=True))

    def words(self, point: Array) -> str:
        """The parameters at a `point`, for a message."""
        return ", ".join(f"{name} = {amount(value)}" for name, value in self.named(point).items())

    def trial(self, point: Array) -> _Trial:
        """The outcome at a `point`, which is solved only once."""
        if (key := tuple(point)) not in self.trials:
            self.trials[key] = self._solved(point)
        return self.trials[key]

    def worth(self, point: Array) -> float:
        """What the best plan at a `point` is worth."""
        return self.trial(point).worth

    def _solved(self, point: Array) -> _Trial:
        try:
            with step(self.words(point)):
                record = self.solve(with_settings(self.spec, self.named(point)))
        except InfeasibleError:
            return _Trial(-math.inf, np.full(len(point), np.nan))
        except (InputError, SolveError) as error:
            words = "{choose} stopped at {point}. Mend the cause, or leave that out of the range.\n{cause}"
            raise type(error)(words, choose=CHOOSE, point=self.words(point), cause=error.notice) from error
        worth = record.objective if record.present_value is None else record.present_value
        return _Trial(worth, self.slopes(record, self.names), record.status == "optimal")

    def starts(self) -> Iterable[tuple[Array, Array]]:
        """Scan the ranges, and give each node that has a peak beside it, with the widths of its cells."""
        count = min(int(_NODES ** (1 / len(self.names))), _MOST_ALONG)
        axes = [_axis(low, high, count) for low, high in zip(self.low, self.high, strict=True)]
        places = np.array(list(product(*(range(len(axis)) for axis in axes))))
        nodes = np.array(list(product(*axes)))
        trials = list(map(self.trial, nodes))
        # Of neighbours that are worth exactly the same, the first counts as the higher.
        ranks = np.argsort(np.argsort([-each.worth for each in trials], kind="stable"))
        for place, node, trial, rank in zip(places, nodes, trials, ranks, strict=True):
            is_near = np.abs(places - place).max(axis=1) <= 1
            is_ahead = ~((nodes - node) @ trial.slopes < 0)
            if trial.worth > -math.inf and rank == ranks[is_near & is_ahead].min():
                yield node, np.abs(nodes[is_near] - node).max(axis=0)

    def climbed(self, start: Array, cell: Array) -> Array:
        """The peak that is reached from a `start`. The widths of a `cell` are the parameters' units."""
        from scipy.optimize import minimize

        first = self.worth(start)
        # The worth is measured by how much it changes within a cell, since it may hold a large constant.
        near = [each.worth for key, each in self.trials.items() if (np.abs(key - start) <= 1.01 * cell).all()]
        size = np.ptp([worth for worth in near if worth > -math.inf]) or abs(first) or 1.0
        low = (self.low - start) / cell
        high = (self.high - start) / cell

        def point(steps: Array) -> Array:
            return np.select([steps <= low, steps >= high], [self.low, self.high], start + steps * cell)

        def loss(steps: Array) -> float:
            """It rises beyond the ranges, which keeps a simplex within them and yet from collapsing on an end."""
            return (first - self.worth(point(steps))) / size + np.abs(steps - steps.clip(low, high)).sum()

        def gradient(steps: Array) -> Array:
            slopes = self.trial(point(steps)).slopes
            if np.isnan(slopes).any():
                raise _NoSlopesError
            return -slopes * cell / size

        steps = np.zeros(len(start))
        with suppress(_NoSlopesError):
            # The first pass stays within a cell, so that it cannot leap over its own peak to another.
            for reach in (1, np.inf):
                bounds = np.transpose([low, high]).clip(-reach, reach)
                options = {"gtol": _CLOSE, "ftol": 0, "maxfun": 12 * len(start), "maxls": 6}
                steps = minimize(loss, steps, jac=gradient, method="L-BFGS-B", bounds=bounds, options=options).x
                if np.abs((steps - gradient(steps)).clip(low, high) - steps).max() <= 10 * _CLOSE:
                    return point(steps)
                if np.abs(steps).max() < 1:
                    break
        # A simplex can stall on a ridge, and so it starts anew for as long as that gains.
        for side in (0.5, -0.1, 0.1, -0.01, 0.01, -0.001, 0.001):
            before = loss(steps)
            simplex = steps + side * np.eye(len(start) + 1, len(start), -1)
            more = {"initial_simplex": simplex, "xatol": _CLOSE, "fatol": np.inf}
            steps = minimize(loss, steps, method="Nelder-Mead", options=more).x
            if len(start) == 1 or (side != 0.5 and before - loss(steps) <= _CLOSE):
                return point(steps)
        raise SolveError(
            f"{self.spec.name}: the search for the best {listed(self.names)} does not settle near "
            f"{self.words(point(steps))}. Narrow the ranges, or choose one parameter at a time."
        )

    def notices(self, best: Array) -> Iterable[Notice]:
        """What a reader must know of the `best` point."""
        worth = self.worth(best)
        for key, trial in self.trials.items():
            is_apart = (np.abs(key - best) > 1e-2 * (self.high - self.low)).any()
            if is_apart and trial.worth >= worth - _EQUAL * abs(worth):
                yield Notice("choice_not_unique", "{point} is just as good.", point=self.words(np.array(key)))
                break
        for name, value, low, high in zip(self.names, best.tolist(), self.low, self.high, strict=True):
            if value in (low, high):
                words = "The best {name} is at the {end} end of its range, {value:g}. One beyond it may be better."
                yield Notice("choice_at_end", words, name=name, end="lower" if value == low else "upper", value=value)
        if unsure := [np.array(key) for key, trial in self.trials.items() if not trial.is_confirmed]:
            words = (
                "At {point} no plan was confirmed as an optimum, so that this choice may be worth more than it seems."
            )
            yield Notice("local_search", words, point=self.words(unsure[0]))
