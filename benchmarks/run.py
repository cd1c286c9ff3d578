"""Measure sweeps and long or wide paths, as whole processes on one core. Needs Linux or macOS.

It exits with 1 if the answers disagree or a process fails. A missed target is only reported.
"""

import compileall
import csv
import json
import os
import shutil
import subprocess
import sys
import time
from collections import defaultdict
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import click

HERE = Path(__file__).resolve().parent
HARVESTOPT = ("-m", "harvestopt")
SWEEP = (*HARVESTOPT, "sweep", "moose", "--regime", "LOF")
DISCOUNTED = ("moose", "--set", "delta=0.05")
RELEASE_1 = "dd1cfcf"
POINTS = 10_000
ROUNDS = 5
RIVALS = {"pyomo": (304, 100), "casadi": (POINTS, 5)}
"""The points that each solves, all of which are among the sweep's, and how much faster the sweep should be."""
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


@dataclass(frozen=True)
class Run:
    seconds: float
    """Processor time with that of any children, which other work on the machine disturbs less than the clock."""
    megabytes: float
    output: str


def measure(label, *arguments, source=None):
    """`source` is a folder with another version of harvestopt."""
    start = time.perf_counter()
    command, environment = [sys.executable, *map(str, arguments)], os.environ | ONE_THREAD
    environment |= {"PYTHONPATH": str(source)} if source else {}
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment, cwd=source) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise click.ClickException(f"{label} failed: {' '.join(command)}")
    run = Run(usage.ru_utime + usage.ru_stime, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3), output)
    clock = time.perf_counter() - start
    click.echo(f"{label:<34}{run.seconds:8.2f} s CPU{clock:8.2f} s clock{run.megabytes:7.0f} MB")
    return run


def judge(what, figure, *, least=None, most=None):
    met, target = (figure >= least, f"at least {least}") if most is None else (figure <= most, f"at most {most}")
    click.echo(f"  {what}: {figure:.3g} ({target}: {'met' if met else 'MISSED'})")


def agree(what, pairs, tolerance):
    gap = max(abs(one / other - 1) for one, other in pairs)
    click.echo(f"  {what} within {gap:.0e}")
    if not gap <= tolerance:
        raise click.ClickException(f"The answers differ by more than {tolerance}.")


def optimal_rows(file, count):
    """The rows of a sweep, one at a time. All must be there and solved."""
    with open(file, newline="", encoding="utf-8") as source:
        for row in csv.DictReader(source):
            count -= row["status"] == "optimal"
            yield row
    if count:
        raise click.ClickException(f"{count} points of {file.name} are missing or failed.")


def sweep(folder):
    """The programs take turns, and each round gives its own ratios, so that a slow minute weighs on all alike."""
    if not shutil.which("ipopt"):
        click.echo("Plain Pyomo is left out: there is no ipopt program on PATH.")
    tools = [tool for tool in RIVALS if tool != "pyomo" or shutil.which("ipopt")]
    arguments = (*SWEEP, "--vary", f"p=40:400:{POINTS}", "--force", "--output")
    seconds, answers = defaultdict(list), {}
    for _ in range(ROUNDS):
        seconds["ours"].append(measure(f"harvestopt, {POINTS:,} points", *arguments, folder / "plain.csv").seconds)
        discounted = measure("the same at delta 0.05", *arguments, folder / "delta.csv", "--set", "delta=0.05")
        seconds["delta"].append(discounted.seconds)
        for tool in tools:
            whole, answers[tool] = rival(tool)
            seconds[tool].append(whole)

    def compare(what, name, **target):
        ratios = [theirs / ours for theirs, ours in zip(seconds[name], seconds["ours"], strict=True)]
        click.echo(f"{what}: {1e3 * median(seconds[name]) / POINTS:.3g} ms a point")
        judge_rounds("times harvestopt's", ratios, **target)

    click.echo(f"harvestopt: {1e3 * median(seconds['ours']) / POINTS:.3g} ms a point")
    rows = list(optimal_rows(folder / "plain.csv", POINTS))
    for tool in tools:
        count, target = RIVALS[tool]
        compare(tool, tool, least=target)
        pairs = list(zip(answers[tool], rows[:: (POINTS - 1) // (count - 1)], strict=True))
        agree("gains agree", [(other[1], float(row["objective"])) for other, row in pairs], 1e-6)
        agree("females agree", [(other[2], float(row["X_f"])) for other, row in pairs], 1e-3)
    compare("at delta 0.05", "delta", most=2)
    last = list(optimal_rows(folder / "delta.csv", POINTS))[-1]
    steady = (*HARVESTOPT, "steady", "moose", "--regime", "LOF", "--set", "delta=0.05", "--set", "p=400")
    (alone,) = csv.DictReader(measure("its last point alone", *steady, "--format", "csv").output.splitlines())
    agree("gain and females agree", [(float(alone[name]), float(last[name])) for name in ("objective", "X_f")], 1e-8)


def rival(tool):
    """Its time for all the points, and its rows."""
    count = RIVALS[tool][0]
    run = measure(f"{tool}, {count:,} points", HERE / "rivals.py", tool, count)
    # A short run's start-up is counted once, as it would be over all the points.
    fixed = measure(f"{tool}, 2 points", HERE / "rivals.py", tool, 2).seconds if count < POINTS else 0
    whole = run.seconds + (POINTS - count) * (run.seconds - fixed) / (count - 2)
    return whole, figures(run)


def grid(folder):
    ranges = ("--vary", "p=40:400:1000", "--vary", "K=60000:100000:1000")
    run = measure("a grid of 1,000 by 1,000", *SWEEP, *ranges, "--output", folder / "grid.csv")
    click.echo(f"  rows: {sum(1 for _ in optimal_rows(folder / 'grid.csv', 1000**2)):,}")
    judge("MB", run.megabytes, most=500)


def tenfold(small, large):
    judge("times the time", large.seconds / small.seconds, most=15)
    judge("times the memory", large.megabytes / small.megabytes, most=15)


def years(_):
    path = (*HARVESTOPT, "path", "moose", "--set", "delta=0.05", "--format", "csv", "--years")
    runs = [measure(f"moose, {count:,} years", *path, count) for count in (100, 1000)]
    tenfold(*runs)
    totals = ([float(row["X"]) for row in csv.DictReader(run.output.splitlines())][:100] for run in runs)
    agree("the first 100 years agree", zip(*totals, strict=True), 1e-6)


def stocks(_):
    runs = [measure(f"{count} stocks, 30 years", HERE / "herd.py", count, 30) for count in (30, 300)]
    tenfold(*runs)
    # The two populations differ only in how the weights are spread round their mean.
    agree("their gains agree", [[float(run.output) for run in runs]], 1e-2)


def judge_rounds(what, ratios, **target):
    judge(f"{what}, median of {min(ratios):.3g} to {max(ratios):.3g}", median(ratios), **target)


def figures(run):
    return [[float(cell) for cell in line.split()] for line in run.output.splitlines()]


def paths(folder):
    """A sweep of paths, beside CasADi that starts each solve from the last answer, with its duals or without."""
    count, file = 2001, folder / "paths.csv"
    arguments = (
        *DISCOUNTED,
        "--vary",
        f"p=60:100:{count}",
        "--years",
        30,
        "--end",
        "free",
        "--force",
        "--output",
        file,
    )
    ratios, answers = defaultdict(list), {}
    for _ in range(3):
        ours = measure(f"harvestopt, {count:,} paths", *HARVESTOPT, "sweep", *arguments)
        for job in ("casadi_paths", "casadi_paths_primal"):
            answers[job] = measure(job, HERE / "rivals.py", job, count)
            ratios[job].append(answers[job].seconds / ours.seconds)
    rows = list(optimal_rows(file, count))
    for job, run in answers.items():
        judge_rounds(f"{job}: times harvestopt's", ratios[job], least=2)
        pairs = zip(figures(run), rows, strict=True)
        agree("present values agree", [(other[1], float(row["objective"])) for other, row in pairs], 1e-6)


def path(_):
    """One path beside plain Pyomo, and a second one in the same process."""
    ratios, shares = [], []
    for _ in range(ROUNDS):
        first, second = figures(measure("two paths in one process", HERE / "loop.py"))
        shares.append(second[0] / first[0])
        if shutil.which("ipopt"):
            ours = measure("harvestopt", *HARVESTOPT, "path", *DISCOUNTED, "--years", 200, "--format", "json")
            theirs = measure("pyomo", HERE / "rivals.py", "pyomo_path", 200)
            ratios.append(ours.seconds / theirs.seconds)
    judge_rounds("the second path's share of the first's time", shares, most=0.333)
    if not ratios:
        click.echo("Plain Pyomo is left out: there is no ipopt program on PATH.")
        return
    judge_rounds("times Pyomo's", ratios, most=3)
    plan, ((_, objective, females),) = json.loads(ours.output), figures(theirs)
    agree("value and females agree", [(plan["objective"], objective), (plan["values"]["X_f"][50], females)], 1e-6)


def replan(folder):
    (winters := folder / "winters.csv").write_text("probability,s_c,s\n0.8,0.93,0.96\n0.2,0.78,0.91\n")
    arguments = ("--shocks", winters, "--policy", "replan", "--draws", 200, "--years", 20)
    judge("seconds", measure("200 futures of 20 years", *HARVESTOPT, "risk", *DISCOUNTED, *arguments).seconds, most=30)


def release(folder):
    """Beside release 1, which is taken from this repository's history."""
    subprocess.run(["git", "-C", HERE.parent, "archive", "--output", folder / "old.tar", RELEASE_1], check=True)
    (old := folder / "old").mkdir()
    subprocess.run(["tar", "-xf", folder / "old.tar", "-C", old], check=True)
    compileall.compile_dir(old / "harvestopt", quiet=1)

    def both(label, least, *arguments):
        now, then = measure(label, *arguments), measure("the same in release 1", *arguments, source=old)
        judge("times as fast", then.seconds / now.seconds, least=least)
        return now, then

    runs = both("a sweep over delta", 3, *HARVESTOPT, "sweep", "moose", "--vary", "delta=0:0.3:50", "--format", "csv")
    now, then = ([float(row["objective"]) for row in csv.DictReader(run.output.splitlines())] for run in runs)
    # Release 1 keeps the herd at some rates at which shooting it out is worth more.
    agree("the gains of living herds agree", [pair for pair in zip(now, then, strict=True) if pair[0]], 1e-6)
    both("check moose", 2, *HARVESTOPT, "check", "moose")
    now, then = both("300 stocks, 30 years", 2, HERE / "herd.py", 300, 30)
    judge("share of the memory", now.megabytes / then.megabytes, most=0.5)
    agree("their gains agree", [(float(now.output), float(then.output))], 1e-6)


USUAL = (sweep, paths, path, replan, years, stocks)
PARTS = {part.__name__: part for part in (*USUAL, release, grid)}


@click.command(help=__doc__)
@click.argument("parts", nargs=-1, type=click.Choice(list(PARTS)))
@click.option("--grid", "with_grid", is_flag=True, help="Also sweep a million points.")
def main(parts, with_grid):
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    # pip has compiled the libraries to bytecode, but not an editable install.
    compileall.compile_dir(Path(find_spec("harvestopt").origin).parent, quiet=1)
    with TemporaryDirectory() as folder:
        for name in dict.fromkeys([*(parts or [part.__name__ for part in USUAL]), *["grid"] * with_grid]):
            PARTS[name](Path(folder))


if __name__ == "__main__":
    main()
