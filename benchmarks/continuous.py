"""Time `path` in continuous time beside Pyomo.DAE with the `ipopt` program, at equal accuracy of value and costates.

The problems are Clark's fishery and Sager's Lotka-Volterra fishing problem. Each has a singular arc. Pyomo.DAE gets
Radau collocation with three nodes on a uniform mesh, which is doubled until it is accurate enough, and only that last
solve is timed. Times are processor times after the imports, with those of `ipopt`, on one thread.
"""

import os
import shutil
import time
import warnings
from collections.abc import Callable
from statistics import median
from typing import NamedTuple

import click
import numpy as np
import pyomo.environ as pyo
import sympy as sp
from pyomo import dae
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve

import harvestopt

K = 400_000
"""Clark's carrying capacity. His stock and his money are in these units, so that both programs get a scaled model."""


class Problem(NamedTuple):
    """One control from 0 to `most`. `flows` gives the gain and the rates of change from the stocks and the control."""

    flows: Callable
    initial: tuple[float, ...]
    most: float
    delta: float
    years: int
    after: Callable | None = None
    """For an endless plan, the worth of the final stocks. Only Pyomo.DAE is given it."""


GOLDEN = max(np.roots([2 * 0.08, 0.05 - 0.08 - 0.08 * 0.1, -0.05 * 0.1]))
PRICE = 1 - 0.1 / GOLDEN
WORTH = PRICE * 0.08 * GOLDEN * (1 - GOLDEN) / 0.05
CLARK = Problem(
    lambda x, u: (u * (x - 0.1), [0.08 * x * (1 - x) - u * x]),
    initial=(70_000 / K,),
    most=0.3,
    delta=0.05,
    years=30,
    after=lambda x: WORTH + PRICE * (x - GOLDEN),
)
LOTKA = Problem(
    lambda x, y, u: (-((x - 1) ** 2) - (y - 1) ** 2, [x - x * y - 0.4 * x * u, -y + x * y - 0.2 * y * u]),
    initial=(0.5, 0.7),
    most=1,
    delta=0,
    years=12,
)


def clark_exactly():
    """The value, and the costate at each whole year, in closed form. The stock is left to grow to its golden rule."""
    odds = 1 / CLARK.initial[0] - 1
    wait = np.log(odds / (1 / GOLDEN - 1)) / 0.08
    times = np.minimum(np.arange(CLARK.years), wait)
    x = 1 / (1 + odds * np.exp(-0.08 * times))
    return np.exp(-0.05 * wait) * WORTH, (np.exp(-0.05 * (wait - times)) * 0.05 * WORTH / (0.08 * x * (1 - x)))[:, None]


def lotka_exactly():
    """The same, by shooting on Pontryagin's conditions along three arcs: no fishing, full fishing, and singular."""
    x, y, p, q, _ = z = sp.symbols("x y p q value")
    u = sp.Symbol("u")
    gain, rates = LOTKA.flows(x, y, u)
    hamiltonian = sp.nsimplify(gain + p * rates[0] + q * rates[1])
    field = sp.Matrix([*(hamiltonian.diff(each) for each in (p, q)), -hamiltonian.diff(x), -hamiltonian.diff(y), gain])
    switching = [hamiltonian.diff(u)]
    for _ in range(2):
        switching.append(sp.expand((sp.Matrix(switching[-1:]).jacobian(z) * field)[0]))
    singular = -switching[2].subs(u, 0) / switching[2].diff(u)
    fields = [sp.lambdify([sp.Symbol("t"), z], list(field.subs(u, each))) for each in (0, 1, singular)]
    switch = sp.lambdify([z], switching[:2])

    def shot(unknowns):
        """The arcs from the first costates and the two switching times."""
        edges, arcs = [0, *unknowns[2:], LOTKA.years], []
        for i, each in enumerate(fields):
            start = arcs[-1].y[:, -1] if arcs else [*LOTKA.initial, *unknowns[:2], 0]
            arcs.append(solve_ivp(each, edges[i : i + 2], start, "DOP853", dense_output=True, rtol=1e-13, atol=1e-14))
        return arcs

    def misses(unknowns):
        first, second, last = (arc.y[:, -1] for arc in shot(unknowns))
        return [switch(first)[0], *switch(second), last[2]]

    unknowns = fsolve(misses, [5.839, 1.531, 2.437, 3.942], xtol=1e-12)
    assert np.abs(misses(unknowns)).max() < 1e-8
    arcs = shot(unknowns)
    return arcs[-1].y[4, -1], np.array([arcs[np.searchsorted(unknowns[2:], t)].sol(t)[2:4] for t in range(LOTKA.years)])


def by_harvestopt(problem):
    model = harvestopt.Model("benchmark")
    model.discount(problem.delta)
    stocks = [model.stock(f"x{j}", initial=each) for j, each in enumerate(problem.initial)]
    gain, rates = problem.flows(*stocks, model.control("u", bounds=(0, problem.most)))
    for stock, rate in zip(stocks, rates, strict=True):
        model.change(stock, rate)
    model.regime("owner", maximize=gain)
    plan = model.path(years=problem.years, end="infinite" if problem.after else "free")
    return plan.present_value, plan.shadow_prices.to_numpy()


def by_pyomo_dae(problem, elements):
    """The value is one more state, since `dae.Integral` has only the trapezoidal rule."""
    n = len(problem.initial)
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, problem.years))
    m.x = pyo.Var(range(n + 1), m.t, initialize=lambda _, j, t: (*problem.initial, 0)[j])
    m.u = pyo.Var(m.t, bounds=(0, problem.most), initialize=problem.most / 2)
    m.dx = dae.DerivativeVar(m.x, wrt=m.t)

    def change(m, j, t):
        gain, rates = problem.flows(*(m.x[i, t] for i in range(n)), m.u[t])
        return m.dx[j, t] == [*rates, pyo.exp(-problem.delta * t) * gain][j] if t else pyo.Constraint.Skip

    m.change = pyo.Constraint(range(n + 1), m.t, rule=change)
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=elements, ncp=3, scheme="LAGRANGE-RADAU")
    m.x[:, 0].fix()
    *final, value = (m.x[j, problem.years] for j in range(n + 1))
    if problem.after:
        value += float(np.exp(-problem.delta * problem.years)) * problem.after(*final)
    m.value = pyo.Objective(expr=-value)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    pyo.assert_optimal_termination(pyo.SolverFactory("ipopt").solve(m, options={"tol": 1e-12, "max_cpu_time": 60}))
    # The slope of the value by the stock at an element's left edge is of order 5. A single node's dual is not.
    times, slopes = list(m.t), m.t.get_discretization_info()["adot"][0][1:]
    nodes = [times[1 + 3 * t * elements // problem.years :][:3] for t in range(problem.years)]
    duals = np.array([[[m.dual[m.dx_disc_eq[j, t]] for t in each] for j in range(n)] for each in nodes])
    current = np.exp(problem.delta * np.arange(problem.years))[:, None]
    return pyo.value(value), -duals @ slopes * elements / problem.years * current


def errors(answer, truth):
    """That of the value as a share of it, and the largest of a costate as a share of that costate's largest size."""
    return abs(answer[0] / truth[0] - 1), (np.abs(answer[1] - truth[1]) / np.abs(truth[1]).max(axis=0)).max()


def timed(work, *arguments):
    start = time.process_time() + sum(os.times()[2:4])
    return work(*arguments), time.process_time() + sum(os.times()[2:4]) - start


def row(name, seconds, missed):
    click.echo(f"  {name:<28}{seconds:7.2f} s   value {missed[0]:.1e}   costates {missed[1]:.1e}")


@click.command()
@click.option("--accuracy", default=1e-5, help="The largest error of the value and the costates that counts as equal.")
@click.option("--most", default=4000, help="The most elements that Pyomo.DAE is given.")
@click.option("--rounds", default=3, help="How often the two programs take turns.")
def main(accuracy, most, rounds):
    if not shutil.which("ipopt"):
        raise click.ClickException("There is no ipopt program on PATH.")
    warnings.simplefilter("ignore", harvestopt.HarvestWarning)
    for name, problem, truth in (("Clark", CLARK, clark_exactly()), ("Lotka", LOTKA, lotka_exactly())):
        click.echo(f"{name}, whose value is {truth[0] * (K if problem is CLARK else 1):.8g}")
        own = errors(by_harvestopt(problem), truth)
        elements = problem.years
        while True:
            answer, seconds = timed(by_pyomo_dae, problem, elements)
            missed = errors(answer, truth)
            row(f"Pyomo.DAE, {elements:,} elements", seconds, missed)
            if max(missed) <= accuracy or 2 * elements > most:
                break
            elements *= 2
        turns = [(timed(by_harvestopt, problem)[1], timed(by_pyomo_dae, problem, elements)[1]) for _ in range(rounds)]
        ours, theirs = map(median, zip(*turns, strict=True))
        ratios = [rival / each for each, rival in turns]
        row("harvestopt", ours, own)
        click.echo(
            f"  The last mesh takes {theirs:.2f} s: {median(ratios):.2f} times harvestopt's, from {min(ratios):.2f} to "
            f"{max(ratios):.2f}. It {'meets' if max(missed) <= accuracy else 'misses'} the accuracy."
        )


if __name__ == "__main__":
    main()
