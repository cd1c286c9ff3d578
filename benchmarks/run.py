"""Time sweeps and long or wide paths, as whole processes on one core. Needs Linux or macOS.

Name the PARTS to run, or else all but `grid` are run. The programs of a comparison take turns, and each round gives its
own ratio, so that a slow minute weighs on all alike. It exits with 1 if the answers disagree or a process fails.
"""

import compileall
import csv
import json
import os
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory, TemporaryFile

import click

HERE = Path(__file__).resolve().parent
HARVESTOPT = ("-m", "harvestopt")
SWEEP = (*HARVESTOPT, "sweep", "moose", "--regime", "LOF")
DISCOUNTED = ("moose", "--set", "delta=0.05")
STEADY_STATES = 10_000
PYOMO_POINTS = 304
"""The steady states that plain Pyomo solves. All are among the sweep's."""
PATHS = 2001
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


@dataclass(frozen=True)
class Run:
    """One finished process."""

    seconds: float
    """Processor time with that of any children, which other work on the machine disturbs less than the clock."""
    megabytes: float
    output: str

    @property
    def figures(self):
        """The numbers in each line of the output."""
        return [[float(cell) for cell in line.split()] for line in self.output.splitlines()]

    @property
    def rows(self):
        """The rows of an output in CSV."""
        return list(csv.DictReader(self.output.splitlines()))


def measure(arguments, checkout=HERE.parent):
    """Run Python with some `arguments`, and with the harvestopt of a `checkout`."""
    command = [sys.executable, *map(str, arguments)]
    environment = os.environ | ONE_THREAD | {"PYTHONPATH": str(checkout)}
    with (
        TemporaryFile("w+") as errors,
        subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=errors, text=True, env=environment, cwd=checkout
        ) as job,
    ):
        output = job.stdout.read()
        _, status, usage = os.wait4(job.pid, 0)
        if status:
            errors.seek(0)
            raise click.ClickException(f"This failed in {checkout}: {' '.join(command)}\n{errors.read()}")
    bytes_in_unit = 1 if sys.platform == "darwin" else 1000
    return Run(usage.ru_utime + usage.ru_stime, usage.ru_maxrss * bytes_in_unit / 1e6, output)


@dataclass(frozen=True)
class Bench:
    """How the jobs are run."""

    folder: Path
    """A place for their files."""
    rounds: int
    other: Path | None
    """Another checkout of harvestopt, which runs every job too."""

    def time(self, label, *arguments, rivals=()):
        """Time a job of harvestopt's, in turns with the other checkout and with the jobs of some `rivals`.

        Gives the runs of this checkout, and then those of each rival. The job's files are this checkout's.
        """
        others = []
        ours = []
        theirs = [[] for _ in rivals]
        for _ in range(self.rounds):
            if self.other:
                others.append(measure(arguments, self.other))
            ours.append(measure(arguments))
            for runs, job in zip(theirs, rivals, strict=True):
                runs.append(measure([HERE / "rivals.py", *job]))
        click.echo(f"{label}: {cost(ours)}")
        if self.other:
            compare(f"the other checkout, {cost(others)}", seconds(others), ours)
        return [ours, *theirs]


def seconds(runs):
    return [run.seconds for run in runs]


def cost(runs):
    return f"{median(seconds(runs)):.2f} s, {median(run.megabytes for run in runs):.0f} MB"


def compare(label, times, ours):
    """Show how the `times` of something else compare with `ours`, round by round."""
    ratios = [time / run.seconds for time, run in zip(times, ours, strict=True)]
    click.echo(f"  {label}: {median(ratios):.3g} times as long ({min(ratios):.3g} to {max(ratios):.3g})")


def agree(what, pairs, tolerance):
    """Stop unless the numbers in each of the `pairs` agree within a relative `tolerance`."""
    gap = max(abs(float(one) / float(other) - 1) for one, other in pairs)
    click.echo(f"  {what} agree within {gap:.0e}")
    if not gap <= tolerance:
        raise click.ClickException(f"The answers differ by more than {tolerance}.")


def optimal_rows(file, count):
    """The rows in the `file` of a sweep, one at a time. So many must be there and solved."""
    with open(file, newline="", encoding="utf-8") as source:
        for row in csv.DictReader(source):
            count -= row["status"] == "optimal"
            yield row
    if count:
        raise click.ClickException(f"{count} points of {file.name} are missing or failed.")


def has_ipopt():
    """Whether plain Pyomo can be run."""
    if not shutil.which("ipopt"):
        click.echo("Plain Pyomo is left out: there is no ipopt program on PATH.")
    return bool(shutil.which("ipopt"))


def sweep(bench):
    """A sweep of steady states, beside CasADi and plain Pyomo, and then with discounting."""
    file = bench.folder / "steady.csv"
    job = (*SWEEP, "--vary", f"p=40:400:{STEADY_STATES}", "--force", "--output", file)
    rivals = [("casadi", STEADY_STATES)]
    if has_ipopt():
        rivals += [("pyomo", PYOMO_POINTS), ("pyomo", 2)]
    ours, casadi, *pyomo = bench.time(f"{STEADY_STATES:,} steady states", *job, rivals=rivals)
    rows = list(optimal_rows(file, STEADY_STATES))
    compare("CasADi", seconds(casadi), ours)
    agree_on_steady_states(casadi[0], rows)
    if pyomo:
        # Pyomo's time is extended to all the points, with its start-up counted once.
        more = (STEADY_STATES - PYOMO_POINTS) / (PYOMO_POINTS - 2)
        times = [some + more * (some - two) for some, two in zip(*map(seconds, pyomo), strict=True)]
        compare("plain Pyomo", times, ours)
        agree_on_steady_states(pyomo[0][0], rows)

    bench.time("the same at delta 0.05", *job, "--set", "delta=0.05")
    *_, last = optimal_rows(file, STEADY_STATES)
    (alone,) = measure(
        [*HARVESTOPT, "steady", *DISCOUNTED, "--regime", "LOF", "--set", "p=400", "--format", "csv"]
    ).rows
    agree("its last row and `steady`", [(alone[name], last[name]) for name in ("objective", "X_f")], 1e-8)


def agree_on_steady_states(rival, rows):
    pairs = list(zip(rival.figures, rows[:: (len(rows) - 1) // (len(rival.figures) - 1)], strict=True))
    agree("the gains", [(gain, row["objective"]) for (_, gain, _), row in pairs], 1e-6)
    agree("the females", [(females, row["X_f"]) for (_, _, females), row in pairs], 1e-3)


def paths(bench):
    """A sweep of paths, beside CasADi that starts each solve from the last answer, with its duals or without."""
    file = bench.folder / "paths.csv"
    job = (*HARVESTOPT, "sweep", *DISCOUNTED, "--vary", f"p=60:100:{PATHS}", "--years", 30, "--end", "free")
    rivals = {"CasADi that reuses its duals": "casadi_paths", "CasADi that does not": "casadi_paths_primal"}
    jobs = [(name, PATHS) for name in rivals.values()]
    ours, *theirs = bench.time(f"{PATHS:,} paths", *job, "--force", "--output", file, rivals=jobs)
    for label, runs in zip(rivals, theirs, strict=True):
        compare(label, seconds(runs), ours)
        pairs = zip(runs[0].figures, optimal_rows(file, PATHS), strict=True)
        agree("the present values", [(value, row["objective"]) for (_, value, _), row in pairs], 1e-6)


def path(bench):
    """One endless path beside plain Pyomo, and two in one process."""
    rivals = [("pyomo_path", 200)] if has_ipopt() else []
    job = (*HARVESTOPT, "path", *DISCOUNTED, "--years", 200, "--format", "json")
    ours, *theirs = bench.time("a path of 200 years", *job, rivals=rivals)
    for runs in theirs:
        compare("plain Pyomo", seconds(runs), ours)
        plan = json.loads(ours[0].output)
        ((_, value, females),) = runs[0].figures
        agree("the value and the females", [(plan["objective"], value), (plan["values"]["X_f"][50], females)], 1e-6)
    (runs,) = bench.time("two paths in one process", HERE / "loop.py")
    share = median(run.figures[1][0] / run.figures[0][0] for run in runs)
    click.echo(f"  the second takes {share:.2f} of the first's time")


def replan(bench):
    """The risks of planning anew each year, under two kinds of winter."""
    winters = bench.folder / "winters.csv"
    winters.write_text("probability,s_c,s\n0.8,0.93,0.96\n0.2,0.78,0.91\n")
    options = ("--shocks", winters, "--policy", "replan", "--draws", 200, "--years", 20)
    bench.time("200 futures of 20 years", *HARVESTOPT, "risk", *DISCOUNTED, *options)


def years(bench):
    """A path of ten times as many years."""
    job = (*HARVESTOPT, "path", *DISCOUNTED, "--format", "csv", "--years")
    short, long = (bench.time(f"the moose, {count:,} years", *job, count)[0][0] for count in (100, 1000))
    agree("the first 100 years", [(one["X"], two["X"]) for one, two in zip(short.rows, long.rows, strict=False)], 1e-6)


def stocks(bench):
    """A path of ten times as many stocks."""
    runs = [bench.time(f"{count} stocks, 30 years", HERE / "herd.py", count, 30)[0][0] for count in (30, 300)]
    # The two populations differ only in how the weights are spread round their mean.
    agree("their gains", [[run.output for run in runs]], 1e-2)


def delta(bench):
    """A sweep over the discount rate, across the jump to extinction. Paths choose the steady states."""
    bench.time("a sweep over delta", *HARVESTOPT, "sweep", "moose", "--vary", "delta=0:0.3:50", "--format", "csv")


def check(bench):
    """Every check of every regime of the moose."""
    bench.time("check moose", *HARVESTOPT, "check", "moose")


def advise(bench):
    """Advice for a moose area by the best expected value, with the fit and its tests."""
    mapping = HERE.parent / "tests/releases/release_2/files/herd.toml"
    bench.time("advice for twelve years of moose", *HARVESTOPT, "advise", mapping, "--regime", "OM")


def grid(bench):
    """A million steady states."""
    file = bench.folder / "grid.csv"
    ranges = ("--vary", "p=40:400:1000", "--vary", "K=60000:100000:1000")
    bench.time("a grid of 1,000 by 1,000", *SWEEP, *ranges, "--force", "--output", file)
    click.echo(f"  rows: {sum(1 for _ in optimal_rows(file, 1000**2)):,}")


USUAL = (sweep, paths, path, replan, years, stocks, delta, check, advise)
PARTS = {part.__name__: part for part in (*USUAL, grid)}


def checkout_of(version, folder):
    """The folder of a `version`, which is a checkout already or else a commit that is unpacked in the `folder`."""
    if (Path(version) / "harvestopt").is_dir():
        return Path(version).resolve()
    archive = folder / "other.zip"
    if subprocess.run(["git", "-C", HERE.parent, "archive", "--output", archive, "--", version]).returncode:
        raise click.BadParameter(f"{version} is neither a checkout of harvestopt nor a commit.", param_hint="--beside")
    shutil.unpack_archive(archive, folder / "other")
    return folder / "other"


@click.command(help=__doc__)
@click.argument("parts", nargs=-1, type=click.Choice(list(PARTS)))
@click.option("--rounds", type=click.IntRange(1), default=3, show_default=True, help="How often each job is run.")
@click.option("--beside", metavar="FOLDER|COMMIT", help="Time every job in another checkout or commit too.")
def main(parts, rounds, beside):
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    with TemporaryDirectory() as folder:
        other = checkout_of(beside, Path(folder)) if beside else None
        # pip has compiled the libraries to bytecode, but not a checkout.
        for checkout in filter(None, (HERE.parent, other)):
            compileall.compile_dir(checkout / "harvestopt", quiet=1)
        for part in [PARTS[name] for name in parts] or USUAL:
            part(Bench(Path(folder), rounds, other))


if __name__ == "__main__":
    main()
