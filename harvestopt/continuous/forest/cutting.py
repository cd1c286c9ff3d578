"""Solve for the times of cuts in a given order by IPOPT, and read the shadow prices from its duals."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.core import Constraint, Param, Var

from harvestopt.continuous.forest.collocation import collocate, grid
from harvestopt.continuous.forest.cuts import LEAST_GAP, CutSequence, Stretch
from harvestopt.continuous.radau import NODES, ORDER, TO_EDGE, WEIGHTS
from harvestopt.errors import SolveError
from harvestopt.model.records import Spec
from harvestopt.numerics.compiled import Array
from harvestopt.numerics.solvers.ipopt import Ipopt, Settings
from harvestopt.numerics.solvers.program import WholeProgram
from harvestopt.numerics.solvers.request import Attempt, Scales

_CORRECTION = np.polyval(np.poly(1 - NODES), NODES) / NODES.prod()
"""At each node, the share of the jump in a price at the element's right edge that is added to the price."""
_OPTIONS = {"mu_init": 1e-4, "bound_push": 1e-4, "max_iter": 150, "mumps_permuting_scaling": 0}


class CutSolver:
    """The compiled collocation of the forest `spec`, for `count` stands and intervals with `meshes` elements."""

    def __init__(self, spec: Spec, count: int, meshes: Sequence[int], settings: Settings) -> None:
        with PauseGC():
            equations = collocate(spec, count, meshes)
            self.program = WholeProgram(equations.model, parameters=equations.inputs)
        self.name = spec.name
        self.ipopt = Ipopt(self.program, settings)
        self.meshes = np.array(meshes)
        components = equations.model.component_objects((Var, Param, Constraint))
        self.places = {each.local_name: self.program.index(each.values()) for each in components}
        """Where each component of the model is in the program's vectors. An entry that is not used is at −1."""
        self.interval = np.repeat(range(len(meshes)), ORDER * self.meshes + 1)
        """The interval of each point."""
        self.points = np.concatenate([grid(elements)[0] for elements in meshes])
        """The place of each point within its interval, from 0 to 1."""
        self.is_node = self.points > 0

    def solve(self, cuts: CutSequence) -> CutSequence:
        """The locally best times for some `cuts`, with their value and their trajectory."""
        x = self._start(cuts)
        p = self._parameters(cuts)
        scales = self._scales(cuts)

        def run(*stages: tuple[CutSequence, float, float]) -> Attempt:
            """Each stage has its own cuts, least gap and tolerance, and starts from the last that succeeded."""
            start = x
            for stage, gap, tolerance in (*stages, (cuts, LEAST_GAP, 1e-10)):
                attempt = self.ipopt.run(start, p, self._bounds(stage, gap), scales, tol=tolerance, **_OPTIONS)
                if attempt.status == "optimal":
                    start = attempt.x
            return attempt

        if len(cuts.order) == 1:
            attempt = run()
        else:
            # As a gap closes, its herd loses all weight. So the herd is put right first, with every time held.
            held = replace(cuts, prescribed=np.ones_like(cuts.prescribed)), LEAST_GAP, 1e-5
            attempt = run(held)
            if attempt.status != "optimal" and cuts.rotation is None:
                attempt = run(held, *((cuts, gap, 1e-7) for gap in (0.3, 0.03, 0.003)))
        if attempt.status != "optimal":
            raise SolveError(
                f"{self.name}: IPOPT found no optimal cuts ({attempt.message}). Check that each equation is "
                "smooth, and that the herd pays to keep."
            )
        cuts = replace(cuts, times=attempt.x[self.places["time"]])
        return replace(cuts, value=self.program.objective(attempt.x, p), stretches=self._stretches(cuts, attempt))

    def _vector(self, size: int, default: float, **parts: Any) -> Array:
        """A vector of the program, from the values of some `parts` of the model and a `default` for the rest."""
        vector = np.full(size + 1, default)  # The extra entry takes whatever is not used.
        for name, values in parts.items():
            vector[self.places[name]] = np.ravel(values)
        return vector[:-1]

    def _parameters(self, cuts: CutSequence) -> Array:
        taken = np.eye(len(cuts.sites))[cuts.order]
        restart = np.array([cuts.sites[k].planted for k in cuts.order])
        land_value = np.zeros(len(taken))
        for i, k in enumerate(cuts.order):
            if cuts.is_last(i):
                restart[i] = cuts.sites[k].mature
                land_value[i] = cuts.shares[k] * cuts.sites[k].land_value
        p = self._vector(
            len(self.program.parameters),
            0.0,
            taken=taken,
            restart=taken[..., None] * restart[:, None],
            land_value=land_value,
            first_stock=cuts.first_stocks,
            first_age=np.nan_to_num(cuts.first_ages, posinf=0),
            base_income=cuts.base_income,
        )
        p[: len(cuts.inputs)] = cuts.inputs
        return p

    def _bounds(self, cuts: CutSequence, least_gap: float) -> tuple[Array, Array]:
        """The herd and the stocks get no bounds. In a closed gap the barrier would move them and fake a joint cut."""
        free = [-np.inf, np.inf]
        bounds = np.zeros((self.program.n + self.program.m, 2))
        bounds[: self.program.n] = free
        gap, rotation, age = (self.places[name] for name in ("gap", "rotation", "age_at_cut"))
        if cuts.rotation is None:
            bounds[gap, 0] = least_gap
            bounds[rotation] = 0
            bounds[age] = cuts.bands
        else:
            bounds[rotation] = cuts.rotation
        bounds[gap[cuts.prescribed]] = cuts.gaps[cuts.prescribed, None]
        bounds[age[cuts.prescribed]] = free
        return bounds[:, 0], bounds[:, 1]

    def _start(self, cuts: CutSequence) -> Array:
        """Each stand starts with the stocks that an even-aged forest has at its age."""
        ages = cuts.starting_ages[self.interval].T + self.points * cuts.gaps[self.interval]
        stocks = np.hstack([site.stocks_at(own) for site, own in zip(cuts.sites, ages, strict=True)])
        rotation = 0 if cuts.rotation is None else cuts.age(-1)
        herd = cuts.sites[0].herd
        return self._vector(self.program.n, herd, stock=stocks, gap=cuts.gaps, time=cuts.times, rotation=rotation)

    def _scales(self, cuts: CutSequence) -> Scales:
        """Late intervals weigh little, so they are measured in units that grow by the root of the discounting."""
        *stocks, herd, span, money = np.max([site.sizes for site in cuts.sites], axis=0)
        growth = np.exp(cuts.sites[0].delta * cuts.begun / 2)
        levels = np.outer(growth, stocks * len(cuts.sites))
        scales = self._vector(
            self.program.n + self.program.m,
            span,
            stock=levels[self.interval],
            start=levels,
            change=levels[self.interval[self.is_node]],
            herd=herd * growth[self.interval],
            **dict.fromkeys(("gap", "time", "clock", "age_at_cut"), span * growth),
        )
        return Scales(scales, money)

    def _stretches(self, cuts: CutSequence, attempt: Attempt) -> list[Stretch]:
        """The trajectory of solved `cuts`, interval by interval."""
        t = cuts.begun[self.interval] + self.points * cuts.gaps[self.interval]
        stocks = attempt.x[self.places["stock"]].reshape(len(t), -1)
        prices = self._present_prices(cuts, attempt.duals) * np.exp(cuts.sites[0].delta * t)[:, None]
        herd = attempt.x[self.places["herd"]]
        firsts = np.flatnonzero(~self.is_node)
        # The herd is chosen at the nodes only, and so is extrapolated to the start of each interval that has any.
        for first in firsts[self.meshes > 0]:
            herd[first] = herd[first + 1 :][:ORDER] @ TO_EDGE
        return Stretch(t, stocks, herd, prices).split(firsts[1:])

    def _present_prices(self, cuts: CutSequence, duals: Array) -> Array:
        """The stocks' prices at each point, in present value. At a node that is its dual over its quadrature weight."""
        # The axes are the element, the stand, the stock and the node.
        at_nodes = duals[self.places["change"]].reshape(self.meshes.sum(), ORDER, len(cuts.sites), -1)
        at_nodes = np.moveaxis(at_nodes, 1, -1) / WEIGHTS
        # An element's prices are far more exact at its left edge, so the next element's left edge corrects them.
        jumps = np.roll(at_nodes @ TO_EDGE, -1, axis=0) - at_nodes[..., -1]
        # There is no next element for a stand that is cut, nor at the very end.
        jumps[np.cumsum(self.meshes) - 1, cuts.order] = jumps[-1] = 0
        at_nodes += jumps[..., None] * _CORRECTION
        prices = np.empty((len(self.points), cuts.first_stocks.size))
        prices[self.is_node] = np.moveaxis(at_nodes, -1, 1).reshape(-1, prices.shape[1])
        prices[~self.is_node] = duals[self.places["start"]].reshape(-1, prices.shape[1])
        return prices
