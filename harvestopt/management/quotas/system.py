"""The system in which a hunt is carried out as far as the herd allows.

A policy for this system gives orders: a column for each control, which holds either the control's level or a quota,
the number that the control is to take. Quotas are turned into controls at the true stocks. The controls are then capped
by their bounds, by any rule such as `catch <= stock`, and by the need to leave no stock negative and no equation
undefined. The model's other rules are not enforced.
"""

from collections.abc import Collection, Mapping
from functools import partial

import numpy as np

from harvestopt.dynamics.trajectory import Move
from harvestopt.dynamics.transition import ROUNDING, Step, Transition, When
from harvestopt.errors import InputError
from harvestopt.management.quotas.controls import controls_for, following_regime, nonnegative, positions, reduced
from harvestopt.management.quotas.counts import stages_of, trial_point
from harvestopt.model.checks import controls_in
from harvestopt.model.expressions import leaves
from harvestopt.numerics.compiled import Array, Mask
from harvestopt.wording import listed

SLIGHT = 1e-9
"""A quota or a limit that is missed by less than this share counts as met."""


def setters_of(transition: Transition, names: Collection[str]) -> dict[str, str]:
    """For each control that one of some `names` sets, that name: the control itself, or a quantity that it takes.

    A total over several controls sets the one that nothing else sets. Totals come last.
    """
    problem = transition.problem
    uses = {name: controls_in(problem.spec, problem.spec.symbols[name]) for name in names}
    stocks, light = trial_point(transition)
    setters: dict[str, str] = {}
    for name in sorted(names, key=lambda name: len(uses[name])):
        unset = uses[name]
        if len(unset) > 1:
            unset = unset.difference(setters, problem.regime.fix)
        if len(unset) != 1:
            cause = listed(sorted(unset)) if unset else "no control that is still open"
            raise InputError(
                f"{name} depends on {cause}, so it does not say what to take. Give one number for each control."
            )
        (control,) = unset
        if control in setters:
            raise InputError(f"{setters[control]} and {name} both set {control}. Give one of them.")
        if name != control and problem.spec.controls[control].options:
            raise InputError(f"{control} has options, and so cannot take just any {name}. Give {control} itself.")
        without = np.where(np.isin(transition.controls, control), transition.idle(0), light)
        less, more = transition.by_name(stocks, np.array([without, light]), 0)[name]
        if name != control and not more > less:
            raise InputError(f"{name} does not rise with {control}, so it counts no animals taken. Give {control}.")
        setters[control] = name
    return setters


def unset_controls(transition: Transition, names: Collection[str]) -> list[str]:
    """The controls that neither one of the `names` nor the regime sets."""
    setters = setters_of(transition, names)
    return [name for name in transition.problem.choices if name not in setters]


class QuotaSystem:
    """A system for the simulator, which carries out orders as far as the herd allows. Arrays have a row for each herd.

    Parameters
    ----------
    transition : Transition
        The model's year, with all controls.
    counts : dict
        For each control that takes animals, the name that counts them.
    names : collection of str
        The controls and the quantities that the policy sets. The other controls follow the regime.
    """

    def __init__(self, transition: Transition, counts: Mapping[str, str], names: Collection[str]) -> None:
        spec = transition.problem.spec
        fixed = transition.problem.regime.fix
        self.transition = transition
        self.setters = setters_of(transition, names)
        self.quotas = {control: name for control, name in self.setters.items() if name != control}
        """For each control whose order is a number to take, the name of that number."""
        self.unbounded = [control for control in self.quotas if spec.controls[control].bounds[1] is None]
        """Those of them that have no upper bound."""
        self._is_quota = np.isin(transition.controls, list(self.quotas))
        self._stages = stages_of(transition, counts)
        self._staged = {control: counts[control] for control in self._stages}

        # The quotas that depend on one control each are solved for together, and then each total by itself.
        self._groups: list[dict[str, str]] = []
        for control, name in self.quotas.items():
            if not self._groups or len(controls_in(spec, spec.symbols[name])) > 1:
                self._groups.append({})
            self._groups[-1][control] = name

        followers = [name for name in fixed if name not in self.setters]
        self._followers = positions(followers, transition.controls)
        self._tied = positions([name for name in followers if controls_in(spec, fixed[name])], transition.controls)
        """The followers whose fixed policy uses another control, so that they move with a quota."""

    def orders(self, stocks: Array, given: Array, when: When) -> Array:
        """The orders of a policy that sees these `stocks`, and has `given` a number for each of the `setters`.

        The other controls follow the regime. A number that is too low is raised to its bound, and NaN stays NaN. A
        control with options takes the nearest.
        """
        transition = self.transition
        idle = transition.idle(when)
        columns = positions(self.setters, transition.controls)
        least = np.where(self._is_quota, 0, transition.control_bounds(when)[0])
        orders = np.full((len(stocks), transition.k), idle)
        orders[:, columns] = np.maximum(given, least[..., columns])
        orders = transition.nearest_options(orders)
        if self._followers:
            controls = np.where(self._is_quota | np.isnan(orders), idle, orders)
            controls = following_regime(transition, stocks, controls, when, self._followers)
            orders[:, self._followers] = controls[:, self._followers]
        return orders

    def controls(self, stocks: Array, orders: Array, when: When) -> Array:
        """The controls that the `orders` ask for at these `stocks`, before any cap."""
        transition = self.transition
        controls = np.where(self._is_quota, 0, orders)
        for group in self._groups:
            wanted = orders[:, positions(group, transition.controls)]
            controls = controls_for(transition, stocks, controls, when, group, wanted, self._tied)
        return controls

    def move(self, stocks: Array, orders: Array, year: int, drawn: Array | None = None) -> Move:
        """Run one `year`, with its own parameters or with those that were `drawn` for each herd.

        The move's violation is 1 where less was taken than was ordered, and otherwise 0.
        """
        transition = self.transition
        parameters = transition.parameters(year) if drawn is None else drawn
        wanted = self.controls(stocks, orders, parameters)
        move = self.carry_out(stocks, wanted.clip(*transition.control_bounds(year)), year, parameters)
        short = (wanted - move.controls > SLIGHT * np.abs(wanted)).any(axis=1)
        if self.quotas:
            taken = transition.by_name(stocks, wanted, parameters)
            for control, name in self.quotas.items():
                short |= taken[name] < (1 - SLIGHT) * orders[:, transition.controls.index(control)]
        return move._replace(violation=short.astype(float))

    @np.errstate(all="ignore")
    def known_gains(self, stocks: Array, move: Move, parameters: Array) -> Array:
        """The gains of a `move` from some `stocks`, with NaN where an effort chased a quota that none can take.

        More of that effort would leave the same herd and yet change the gain, which is therefore arbitrary.
        """
        if not (self.unbounded and move.violation.any()):
            return move.gain
        chasing = np.isin(self.transition.controls, self.unbounded) & (move.violation[:, None] > 0)
        after, gain, _ = self.transition.step(stocks, np.where(chasing, 2, 1) * move.controls, parameters)
        is_saturated = (np.abs(after - move.after) <= 1e-6 * np.abs(stocks)).all(axis=1)
        return np.where(is_saturated & (np.abs(gain - move.gain) > 1e-6 * np.abs(gain)), np.nan, move.gain)

    def carry_out(self, stocks: Array, controls: Array, year: int, parameters: Array) -> Move:
        """Run one `year` with `controls` that are within their bounds, but may take more than there is."""
        transition = self.transition
        if self._stages:
            controls = self._within_stages(stocks, controls, parameters)
        step = transition.step(stocks, controls, parameters)
        sizes = np.abs(stocks)
        overdrawn = self.is_overdrawn(stocks, step, year)
        if overdrawn.any():
            # A stock that starts the year empty can still be filled and then taken whole.
            unhunted = transition.step(stocks, transition.idle(year), parameters).after
            sizes = np.fmax(sizes, np.where(overdrawn[:, None], unhunted, 0))
            controls = self._cut_back(stocks, controls, year, parameters)
            step = transition.step(stocks, controls, parameters)
        # What rounding leaves of a stock that is taken whole would grow back.
        emptied = nonnegative(transition, year + 1) & (step.after <= ROUNDING * sizes)
        return Move(controls, np.where(emptied, 0, step.after), step.gain, np.zeros(()))

    def is_overdrawn(self, stocks: Array, step: Step, year: int) -> Mask:
        """Whether a `step` from the `stocks` in a `year` leaves a stock negative, or an equation undefined."""
        return ~np.all(self._margins(stocks, step, year) >= 0, axis=1)

    @np.errstate(all="ignore")
    def _margins(self, stocks: Array, step: Step, year: int, rounding: float = ROUNDING) -> Array:
        """A column for each stock and one for the gain, which is negative or NaN if the `step` takes too much.

        An undefined gain, such as the square root of what is left, also means that more is taken than there is.
        """
        floor = np.where(nonnegative(self.transition, year + 1), -rounding * np.abs(stocks), -np.inf)
        return np.column_stack([step.after - floor, np.where(np.isnan(step.gain), -1, 1)])

    def _within_stages(self, stocks: Array, controls: Array, parameters: Array) -> Array:
        """Cap each control whose count exceeds the stage that its animals come from."""
        transition = self.transition
        values = transition.values(stocks, controls, parameters)
        asked = values[:, positions(self._staged.values(), transition.names)]
        there = values[:, positions(self._stages.values(), transition.names)]
        over = np.zeros(controls.shape, dtype=bool)
        over[:, positions(self._staged, transition.controls)] = asked > there
        if not over.any():
            return controls
        capped = controls_for(transition, stocks, controls, parameters, self._staged, np.minimum(asked, there))
        return np.where(over, capped, controls)

    def _cut_back(self, stocks: Array, controls: Array, year: int, parameters: Array) -> Array:
        """For each stock that is overdrawn, reduce the controls of its equation in proportion until it is just empty.

        The gain comes last, and is treated in the same way until it is defined.
        """
        transition = self.transition
        problem = transition.problem
        parameters = np.broadcast_to(parameters, (len(stocks), parameters.shape[-1]))

        def margin(rows: Mask, column: int, trial: Array) -> Array:
            step = transition.step(stocks[rows], trial, parameters[rows])
            # The tighter tolerance keeps the root clear of the test for an overdrawn stock.
            return self._margins(stocks[rows], step, year, ROUNDING / 1000)[:, column]

        controls = controls.copy()
        margins = self._margins(stocks, transition.step(stocks, controls, parameters), year)
        equations = [*problem.spec.equations, problem.regime.maximize]
        for column, equation in enumerate(equations):
            rows = ~(margins[:, column] >= 0)
            if rows.any():
                used = np.isin(transition.controls, list(leaves(equation)))
                idle = np.where(used, transition.idle(year), controls[rows])
                controls[rows] = reduced(idle, controls[rows], partial(margin, rows, column))
                margins = self._margins(stocks, transition.step(stocks, controls, parameters), year)
        return controls
