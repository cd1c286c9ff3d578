"""Do the intervals and risks of `advise` come true? Simulated herds are drawn from the priors, and each gets advice.

python benchmarks/calibration.py [logistic|moose] [HERDS]
"""

import sys
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

import harvestopt
from harvestopt.model.expressions import evaluate
from harvestopt.model.parse import parse_expression
from harvestopt.model.problem import pose


def logistic():
    """Steep discounting makes the owner want a smaller herd than the risk allows, so that the risk binds."""
    model = harvestopt.Model()
    r, K = model.parameter("r", 0.35, bounds=(0, 2)), model.parameter("K", 1000, bounds=(0, None))
    X, h = model.stock("X", initial=500), model.control("h", bounds=(0, 1))
    left = X - model.define("H", h * X)
    model.next(X, left * (1 + r) / (1 + r * left / K))
    model.discount(0.15)
    model.regime("owner", maximize=model["H"])
    return {
        "model": model,
        "priors": {"r": (0.35, 0.25), "K": (1000, 0.4)},
        "first": {"X": 0.8},
        "process": {"X": 0.07},
        "kills": {"H": 0.1},
        "indices": {"k*X": 0.15},
        "limit": 0.5,
    }


def moose():
    return {
        "model": harvestopt.load("moose").with_parameters(delta=0.05),
        "priors": {"K": (300, 0.4)},
        "first": {"X_y": 0.3, "X_f": 0.75, "X_m": 0.4},
        "process": {"X_y": 0.1, "X_f": 0.03, "X_m": 0.03},
        "kills": {"H_c": 0.06, "H_y": 0.025, "H_f": 0.04, "H_m": 0.04},
        "indices": {"k*X": 0.15, "X_c/X_f": 0.15},
        "limit": 1.6,
    }


def filtered(rows, rng, count=60_000):
    """The logistic herd's 95 % interval by a particle filter, which shares no code with the sampler."""
    r, K, k = (centre * rng.lognormal(0, error, count) for centre, error in ((0.35, 0.25), (1000, 0.4), (0.001, 0.3)))
    X = 0.8 * K * rng.lognormal(0, 0.2, count)
    for row in rows:
        weights = np.exp(-((np.log(row["k*X"] / k / X) / 0.15) ** 2) / 2) * (row["H"] <= X)
        kept = np.searchsorted(np.cumsum(weights) / weights.sum(), (np.arange(count) + 0.5) / count)
        r, K, k, left = r[kept], K[kept], k[kept], X[kept] - row["H"]
        X = left * (1 + r) / (1 + r * left / K) * rng.lognormal(0, 0.07, count)
    return np.quantile(X, [0.025, 0.975])


def trial(case, seed, folder, years=10):
    """A row for one herd: see `calibrate`."""
    rng, priors = np.random.default_rng(seed), case["priors"]
    truth = {name: centre * rng.lognormal(0, error) for name, (centre, error) in priors.items()}
    problem = pose(case["model"].with_parameters(truth)._spec)
    spec, known, k = problem.spec, problem.parameters_in(0), 0.001 * rng.lognormal(0, 0.3)
    stocks = {name: share * truth["K"] * rng.lognormal(0, 0.2) for name, share in case["first"].items()}

    def value(formula):
        return evaluate(parse_expression(spec, formula.removeprefix("k*")), known | stocks) * (
            k if "k" in formula else 1
        )

    def after(kills):
        controls = {f"h{name[1:]}": min(number / value(f"X{name[1:]}"), 1) for name, number in kills.items()}
        noise = {name: rng.lognormal(0, error) for name, error in case["process"].items()}
        return {name: evaluate(s.next, known | stocks | controls) * noise[name] for name, s in spec.stocks.items()}

    rows = []
    for year in range(2016, 2016 + years):
        seen = {formula: value(formula) * rng.lognormal(0, error) for formula, error in case["indices"].items()}
        # The hunters go by what they saw, and not by the true herd, which would tell the fit more than it knows.
        kills = {name: round(share * seen["k*X"] / 0.001) for name, share in case["kills"].items()}
        kills = {name: min(number, int(value(f"X{name[1:]}"))) for name, number in kills.items()}
        rows.append({"year": year, **kills, **seen})
        stocks = after(kills)
    pd.DataFrame(rows).to_csv(folder / "records.csv", index=False)
    columns = {name: {"is": name, "error": "exact"} for name in case["kills"]}
    columns |= {formula: {"is": formula, "error": f"{100 * e:g}%"} for formula, e in case["indices"].items()}
    risk = f"X >= {case['limit']}*K"
    mapping = {
        "report": ["X"],
        "parameters": {name: {"value": centre, "error": f"{100 * e:g}%"} for name, (centre, e) in priors.items()},
        "constants": {"k": {"value": 0.001, "error": "30%"}},
        "first_year": {name: {"is": f"{share}*K", "error": "20%"} for name, share in case["first"].items()},
        "process": {name: f"{100 * error:g}%" for name, error in case["process"].items()},
        "table": {"file": str(folder / "records.csv"), "year": "year", "columns": columns},
        "plan": {"regime": next(iter(spec.regimes)), "max_change": "none", "years": 1, "risks": {risk: "10%"}},
    }
    advice = case["model"].advise(mapping, draws=500, seed=seed)
    covered = advice.posterior.low["X"] <= value("X") <= advice.posterior.high["X"]
    low, high = filtered(rows, np.random.default_rng(seed + 10**6)) if len(stocks) == 1 else (np.nan, np.nan)
    by_filter = low <= value("X") <= high
    stocks = after(advice.quota)
    return (
        covered,
        by_filter,
        advice.chances[risk],
        value("X") < case["limit"] * truth["K"],
        [n["code"] for n in advice.notices],
    )


def calibrate(case, herds):
    """A row for each herd."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        rows = []
        for seed in range(herds):
            rows.append(trial(case, seed, Path(folder)))
            print(seed, *rows[-1], file=sys.stderr)
    return pd.DataFrame(rows, columns=["covered", "by_filter", "stated", "broken", "codes"])


if __name__ == "__main__":
    name, herds = [*sys.argv[1:], *["logistic", "100"][len(sys.argv) - 1 :]]
    found = calibrate({"logistic": logistic, "moose": moose}[name](), int(herds))
    kept = found[found.stated <= 0.1]
    print(f"The 95 % interval held the present herd {found.covered.sum()} times in {len(found)}.")
    if name == "logistic":
        print(f"That of a particle filter held it {found.by_filter.sum()} times.")
    print(f"A risk of at most 10 % was stated {len(kept)} times, and came true {kept.broken.sum()} times.")
    print(f"The stated risks add up to {kept.stated.sum():.1f} there, and to {found.stated.sum():.1f} in all,")
    print(f"of which {found.broken.sum()} came true. Warnings: {dict(Counter(found.codes.sum()))}")
