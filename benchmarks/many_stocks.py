"""Measure the fitted rule under chance: its cost by the number of stocks, its bound's coverage, and the walleye."""

import math
import multiprocessing
import resource
import sys
import time
import warnings
from pathlib import Path

import click

import harvestopt

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from feedback.known_values import known

warnings.simplefilter("ignore", harvestopt.HarvestWarning)


def ages(n):
    """A fishery of `n` ages with uneven recruitment, whose owner dislikes lean years."""
    model = harvestopt.Model("ages")
    model.discount(0.05)
    z = model.parameter("z", 1)
    model.shock(z, "lognormal", sd=0.4)
    survival = math.exp(-2.5 / n)
    stocks = [model.stock(f"N{a}", initial=100 / n * (0.9 * survival) ** a) for a in range(n)]
    h = model.control("h", bounds=(0, 0.9))
    weights = [(1 - math.exp(-4 * (a + 1) / n)) ** 3 for a in range(n)]
    left = [x * (1 - h / (1 + math.exp(3 - 12 * a / n))) for a, x in enumerate(stocks)]
    spawners = model.define("spawners", sum(w * x for w, x in zip(weights, left, strict=True)))
    catch = model.define("catch", sum(w * x for w, x in zip(weights, stocks, strict=True)) - spawners)
    model.next(stocks[0], z * 120 / n * spawners / (2 + spawners))
    for a in range(1, n):
        model.next(stocks[a], survival * (left[a - 1] + (left[a] if a == n - 1 else 0)))
    model.regime("owner", maximize=(catch + 0.01) ** 0.5)
    return model


def measured(n):
    accuracy = ages(n).policy().accuracy
    return time.process_time(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024, accuracy["loss_bound"]


@click.group(help=__doc__)
def main():
    pass


@main.command()
@click.argument("sizes", nargs=-1, type=int)
def sizes(sizes):
    """Time `policy` for so many stocks, each in a process of its own."""
    first = None
    for n in sizes or (5, 10, 20, 30):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            seconds, memory, bound = pool.apply(measured, (n,))
        first = first or seconds
        print(f"{n} stocks: {seconds:.0f} s ({seconds / first:.1f} times), {memory:.0f} MB, {bound:.3%}", flush=True)


@main.command()
@click.option("--count", default=50)
def coverage(count):
    """Hold the value and the bound against the truth, on seeded models."""
    above = below = tight = 0
    for seed in range(count):
        model, truth = known(seed)
        accuracy = model.policy().accuracy
        value = accuracy["present_value"]
        above += truth > accuracy["upper_bound"]
        below += truth < value - accuracy["change"] * abs(value)
        tight += accuracy["bound_is_tight"]
        print(seed, f"{value:.6g} {truth:.6g} {accuracy['upper_bound']:.6g} {accuracy['loss']:.1e}", flush=True)
    print(f"Of {count}, the truth is above the bound in {above}, and below the value less its error in {below}.")
    print(f"The aim is met in {tight}.")


@main.command()
def walleye():
    """Give the gain of the optimal rule over the best constant rate."""
    model = harvestopt.load("walleye")
    rates = [f"U={rate / 1000}" for rate in range(116, 149, 8)]
    long, short = (model.risk(policies=rates, years=years, draws=4000).to_dict()["policies"] for years in (400, 100))
    means = [(a["present_value"]["mean"] - b["present_value"]["mean"]) / 300 for a, b in zip(long, short, strict=True)]
    constant, rate = max(zip(means, rates, strict=True))
    start = time.process_time()
    rule = model.policy()
    print(f"{rate} yields {constant:.4f}, and the rule {rule.mean_gain:.4f}: {rule.mean_gain / constant - 1:.1%} more.")
    print(f"No rule yields over {rule.accuracy['upper_bound']:.4f}. It took {time.process_time() - start:.0f} s.")
    print("The published gain is 6.5 %, by a rule with noisy surveys. This rule sees the stock exactly.", rule.warnings)


if __name__ == "__main__":
    main()
