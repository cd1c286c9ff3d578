"""The checks of a path in continuous time that solve it again: from other stocks, on other meshes and anew."""

from collections.abc import Iterator

import numpy as np

from harvestopt.analysis.checks.findings import Finding, worst
from harvestopt.continuous import replies
from harvestopt.continuous.dynamics import Dynamics
from harvestopt.continuous.local_solve import confirmed, solved_on
from harvestopt.continuous.mesh import first_mesh, halved
from harvestopt.continuous.plan import MeshPlan
from harvestopt.continuous.refinement import AIM, Refined, aligned, movement, on_mesh
from harvestopt.continuous.search import PathSearch, beyond
from harvestopt.continuous.solve import TimeEvidence
from harvestopt.paths.optimization.record import SolutionRecord

TOLERANCE = 1e-4
_NUDGE = 1e-6
"""The share of its level by which an initial stock is moved."""


def findings(result: SolutionRecord) -> Iterator[Finding]:
    """The findings on a path's `result`."""
    evidence: TimeEvidence = result.evidence
    solution = evidence.solution
    assert solution
    plan = solution.plan
    yield _slopes(result, plan)
    finer = on_mesh(solution, halved(plan.edges))
    yield _moved("The mesh", solution, finer and aligned(finer))
    if plan.task.is_endless:
        yield _moved("The horizon", solution, _lengthened(plan))
    yield _no_better_plan(evidence, plan)


def _slopes(result: SolutionRecord, plan: MeshPlan) -> Finding:
    """Each first price of a `result` is the slope of its `plan`'s value. What is taken as given stays as it is."""
    optimum = plan.optimum
    instance = optimum.instance
    residuals = {}
    for j, stock in enumerate(plan.task.problem.spec.stocks.values()):
        price = result.prices[stock.price][0]
        nudge = _NUDGE * plan.levels.stocks[0, j]
        for side in (1, -1):
            nudged = instance.nudged(instance.equations[0, j], side * nudge)
            moved = confirmed(nudged, optimum.z, optimum.p, optimum.scales)
            if moved and np.isfinite(price):
                slope = side * (moved.value - optimum.value) / nudge
                # The slope over the nudge differs from that at its start by less than the two duals do.
                bend = abs((moved.z - optimum.z)[instance.equations[0, j]])
                unit = plan.levels.capital[0, j] / plan.levels.stocks[0, j]
                residuals[stock.price] = max(abs(slope - price) - bend, 0) / (abs(price) + unit)
                break
    if not residuals:
        return Finding(
            "Solved again", notes=("No plan from other initial stocks could be solved, or none has a price.",)
        )
    return worst("Solved again", TOLERANCE, residuals)


def _moved(check: str, solution: Refined, other: Refined | None) -> Finding:
    """The finding of a `check` that an `other` solve leaves a `solution` within ten times the aim of its refinement."""
    if not other:
        return Finding(check, notes=(f"{check} could not be tested: IPOPT did not solve the plan again.",))
    aims = AIM._replace(switches=AIM.switches * solution.plan.task.pace)
    moves = {
        name: move * AIM.stocks / aim
        for name, move, aim in zip(AIM._fields, movement(solution, other), aims, strict=True)
    }
    found = worst(check, TOLERANCE, moves)
    return Finding(check, found.residual, TOLERANCE, found.name and f"the {found.name}")


def _lengthened(plan: MeshPlan) -> Refined | None:
    """A `plan` solved again with a tail that is twice as long."""
    task = plan.task
    end = plan.edges[-1]
    start = beyond(plan)
    later = first_mesh(task, 2 * end - task.breaks[-1], start)
    found = solved_on(task, np.append(plan.edges, later[later > 1.01 * end]), start, plan.terminal, 1e-6)
    return aligned(Refined(found)) if isinstance(found, MeshPlan) else None


def _no_better_plan(evidence: TimeEvidence, plan: MeshPlan) -> Finding:
    """A second global search, on shorter steps, finds no plan that beats a `plan`; or no player has a better reply."""
    check = "No better plan"
    task = plan.task
    if not task.problem.choices:
        return Finding(check, notes=("A fixed policy leaves no choice.",))
    step = evidence.dynamics.step / 2
    dynamics = Dynamics(task.asked, task.settings, task.compiled, None if task.is_endless else task.years, step)
    if task.problem.regime.given:
        return Finding(check, replies.better_reply(dynamics, dynamics.study, plan)[0], replies.TOLERANCE)
    other = PathSearch(dynamics, task.years, task.is_endless).explore().best().plan
    gain = other.value - plan.value
    if plan.terminal and other.terminal and not plan.has_value:
        gain += (other.terminal.value - plan.terminal.value) * plan.edges[-1]
    return Finding(check, max(gain, 0) / plan.stake, TOLERANCE)
