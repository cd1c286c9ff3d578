"""Hold the paths and rules of random non-concave models against an independent oracle.

Each case runs in a process of its own, so this needs Linux or macOS. It measures whichever harvestopt Python finds, and
exits with 1 unless every case is good or warned of.
"""

import hashlib
import json
import multiprocessing
import signal
import sys
import time
import warnings
from collections import Counter
from multiprocessing.connection import wait
from pathlib import Path
from statistics import median

import click

import harvestopt

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from paths import multistart, oracle
from paths.nonconcave import FAMILIES, Case, Stock
from paths.verdicts import VERDICTS, judge


def work(pipe, case, bounds, check, limit):
    """Send the oracle's bounds and the latest outcome. The timer ends the process, even inside a solver."""
    bounds = bounds or oracle.lower_bounds(case)
    pipe.send((bounds, ("out of time", "", limit)))
    signal.setitimer(signal.ITIMER_PROF, limit)
    started = time.process_time()
    try:
        for outcome in judge(case, bounds, check):
            pipe.send((bounds, outcome))
    except Exception as error:
        pipe.send((bounds, ("crashed", repr(error), time.process_time() - started)))


def outcomes(cases, known, check, limit, workers):
    """Yield each seed with its bounds and outcome, as it ends."""
    context, waiting, running, latest = multiprocessing.get_context("fork"), list(cases), {}, {}
    while waiting or running:
        while waiting and len(running) < workers:
            seed, (reader, writer) = waiting.pop(0), context.Pipe(duplex=False)
            process = context.Process(target=work, args=(writer, cases[seed], known[seed], check, limit))
            process.start()
            writer.close()
            running[reader], latest[seed] = (seed, process), (None, None)
        for reader in wait(list(running)):
            seed, process = running[reader]
            try:
                latest[seed] = reader.recv()
            except EOFError:
                del running[reader]
                process.join()
                bounds, outcome = latest[seed]
                if process.exitcode not in (0, -signal.SIGPROF):
                    outcome = "crashed", f"exit status {process.exitcode}", 0.0
                yield seed, bounds, outcome


def warm_up(check):
    """Import what a solve needs, so that no case is charged for it."""
    plain = Case("plain", (Stock("X", 0.5, "SX + 0.5*SX*(1 - SX/K)"),), "HX - 0.5*HX**2/K", 0.1)
    solution = plain.model().path(years=3)
    if check:
        solution.check()


def fingerprint(case):
    """A key that changes with the model and with the oracle."""
    code = [Path(module.__file__).read_text() for module in (oracle, multistart)]
    return hashlib.sha256("".join([case.source, str(case.shock or ""), *code]).encode()).hexdigest()[:16]


def read_seeds(text):
    ranges = [[int(end) for end in part.split("-")] for part in text.split(",")]
    return [seed for ends in ranges for seed in range(ends[0], ends[-1] + 1)]


@click.command(help=__doc__)
@click.argument("family", type=click.Choice(list(FAMILIES)))
@click.option("--seeds", type=read_seeds, default="0-19", metavar="LIST", help="Such as 0-499 or 3,17,40-45.")
@click.option("--check", is_flag=True, help="Also check each answer.")
@click.option("--workers", type=click.IntRange(1), default=1, help="Cases to run at once.")
@click.option("--limit", type=click.FloatRange(0, min_open=True), default=60, help="Processor seconds for each case.")
@click.option("--cache", type=click.Path(dir_okay=False, path_type=Path), help="A file that keeps the oracle's values.")
@click.option("--show", is_flag=True, help="Print the model files, and solve nothing.")
def main(family, seeds, check, workers, limit, cache, show):
    cases = {seed: FAMILIES[family](seed) for seed in seeds}
    if show:
        click.echo("\n".join(case.source for case in cases.values()), nl=False)
        return
    warnings.simplefilter("ignore", harvestopt.HarvestWarning)
    warm_up(check)
    kept = dict(map(json.loads, cache.read_text().splitlines())) if cache and cache.exists() else {}
    known = {seed: kept.get(fingerprint(case)) for seed, case in cases.items()}
    counts, times = Counter(), []
    for seed, bounds, (verdict, details, seconds) in outcomes(cases, known, check, limit, workers):
        if cache and bounds and not known[seed]:
            with cache.open("a") as file:
                print(json.dumps([fingerprint(cases[seed]), bounds]), file=file)
        counts[verdict] += 1
        times.append(seconds)
        details = " ".join(details.split())
        click.echo(f"{family} {seed:<4} {verdict:<14} {seconds:5.1f} s  {details}  [{cases[seed].description}]")
    click.echo(f"\nharvestopt {harvestopt.__version__}, {len(cases)} cases")
    for verdict in VERDICTS:
        click.echo(f"{verdict:<14} {counts[verdict]:4} {counts[verdict] / len(cases):7.1%}")
    click.echo(f"Processor time of a solve: median {median(times):.1f} s, longest {max(times):.1f} s")
    sys.exit(counts["good"] + counts["worse, warned"] < len(cases))


if __name__ == "__main__":
    main()
