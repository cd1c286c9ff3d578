"""Follow the advice for eight years in simulated herds, with a new fit each year, beside repeating the last kill.

Each herd has ten years of records first. Its goal is 0.75 or 1.3 times its true size then, and the board accepts a 10 %
risk of a herd below 0.85 times the lesser of that size and the goal. Both policies meet the same winters.
"""

import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import click
import numpy as np
import pandas as pd

import harvestopt

PAST, AHEAD, FIRST = 10, 8, 2010


class TwoSexes:
    """The model two_sex_herd, with parameters near its priors. The herd is counted every fourth year."""

    model, headline = "two_sex_herd", "herd"
    columns = {"bulls": "bulls_shot", "cows": "cows_shot", "calves": "calves_shot", "count": "count"}  # noqa: RUF012
    columns |= {name: name for name in ("seen_per_day", "calves_per_cow", "bull_share")}

    def __init__(self, rng):
        self.usual, self.fertility = 2 * [0.65 * rng.lognormal(0, 0.15)]
        self.survival = 1 - np.array([0.08, 0.08, 0.12]) * rng.lognormal(0, 0.3, 3)
        self.adults = np.array([0.6, 1]) * 400 * rng.lognormal(0, 0.5)

    def there(self):
        """Bulls, cows and calves."""
        return np.append(self.adults, self.fertility * self.adults[1])

    def usual_kill(self):
        """About the kill that would keep the herd as it is."""
        bulls, cows, calves = self.there()
        recruits = 0.5 * 0.88 * 0.7 * calves
        return np.array([recruits - 0.08 * bulls, recruits - 0.08 * cows, 0.3 * calves]).clip(0) * [1.08, 1.08, 1]

    def records(self, year, rng):
        bulls, cows, calves = there = self.there()
        true = [1e-3 * there.sum(), calves / cows, bulls / (bulls + cows), there.sum()]
        seen = true * rng.lognormal(0, [0.12, 0.12, 0.12, 0.15])
        seen[-1] = seen[-1] if year % 4 == 0 else np.nan
        return dict(zip(("seen_per_day", "calves_per_cow", "bull_share", "count"), seen, strict=True))

    def hunt(self, quota, rng):
        """Take a quota, live through a year, and give the kill."""
        kill = np.minimum(quota, np.floor(0.9 * self.there()))
        bulls, cows, calves = self.survival * (self.there() - kill)
        self.adults = (np.array([bulls, cows]) + calves * np.array([0.51, 0.49])) * rng.lognormal(0, 0.04, 2)
        self.fertility = self.fertility**0.85 * self.usual**0.15 * rng.lognormal(0, 0.07)
        return kill


class Ages(TwoSexes):
    """Not the model: yearlings bear no calves, crowding lowers the fertility, and one winter in eight is hard."""

    def __init__(self, rng):
        super().__init__(rng)
        self.yearlings, self.capacity = 0.22 * self.adults[1], 1.6 * self.adults[1]

    def there(self):
        mature = self.adults[1] - self.yearlings
        return np.append(self.adults, 1.6 * self.usual * mature / (1 + (mature / self.capacity) ** 2))

    def hunt(self, quota, rng):
        kill = np.minimum(quota, np.floor(0.9 * self.there()))
        winter = np.array([0.93, 0.95, 0.55]) if rng.random() < 1 / 8 else 1
        bulls, cows, calves = winter * self.survival * (self.there() - kill)
        self.yearlings = calves / 2
        self.adults = np.array([bulls, cows]) * rng.lognormal(0, 0.02, 2) + calves / 2
        return kill


class Crowded:
    """Not the model, which is counted_herd with no crowding: Beverton–Holt growth, and 80 to 100 % of a quota taken."""

    model, headline = "counted_herd", "X"
    columns = {"animals": "shot", "count": "count"}  # noqa: RUF012

    def __init__(self, rng):
        self.herd = 300 * rng.lognormal(0, 0.5)
        self.growth, self.capacity = 0.4 * rng.lognormal(0, 0.2), 2.2 * self.herd

    def there(self):
        return np.array([self.herd])

    def usual_kill(self):
        return 0.17 * self.there()

    def records(self, year, rng):
        return {"count": self.herd * rng.lognormal(0, 0.12)}

    def hunt(self, quota, rng):
        kill = np.minimum(np.round(quota * rng.uniform(0.8, 1)), np.floor(0.9 * self.there()))
        left = self.herd - kill[0]
        self.herd = left * (1 + self.growth) / (1 + self.growth * left / self.capacity) * rng.lognormal(0, 0.07)
        return kill


TRUTHS = (TwoSexes, Ages, Crowded)


def follow(seed, advised, draws=500, years=AHEAD):
    """A row for each year of one herd, under the advice or else under the last recorded kill."""
    rng = np.random.default_rng(seed)
    truth = TRUTHS[seed % len(TRUTHS)](rng)
    categories = list(truth.columns)[: len(truth.there())]
    rows, outcomes = [], []

    def live(year, quota):
        records = truth.records(year, rng)
        rows.append({"year": year, **dict(zip(categories, truth.hunt(quota, rng), strict=True)), **records})

    for year in range(FIRST, FIRST + PAST):
        # The hunters know the herd only roughly.
        quota = np.round(truth.usual_kill() * rng.lognormal(0, 0.2))
        live(year, quota)
    start = truth.there().sum()
    goal = round(start * (0.75, 1.3)[seed % 2])
    limit = round(0.85 * min(start, goal))
    risk = f"{truth.headline} >= {limit}"
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        table = {"file": str(Path(folder) / "records.csv"), "year": "year", "columns": truth.columns}
        for step in range(years):
            stated = np.nan
            if advised:
                pd.DataFrame(rows).to_csv(table["file"], index=False)
                plan = {"goal": {truth.headline: goal}, "risks": {risk: "10%"}, "years": 1}
                try:
                    advice = harvestopt.advise({"model": truth.model, "table": table, "plan": plan}, draws=draws)
                    quota, stated = np.array([advice.quota[name] for name in categories]), advice.chances[risk]
                except harvestopt.SolveError:
                    pass  # With no advice, the board repeats its last quota.
            live(FIRST + PAST + step, quota)
            size = truth.there().sum()
            policy = "advice" if advised else "last kill"
            outcomes.append((type(truth).__name__, policy, seed, step, size / goal - 1, stated, size < limit))
    return pd.DataFrame(outcomes, columns=["truth", "policy", "herd", "step", "gap", "stated", "broken"])


def summary(own):
    last = own.gap[own.step == own.step.max()].abs()
    figures = {"herds": len(last), "median gap": last.median(), "worst gap": last.max(), "years": len(own)}
    figures |= {"with advice": own.stated.count(), "stated risks": own.stated.sum(), "came true": own.broken.sum()}
    return pd.Series(figures)


@click.command(help=__doc__)
@click.option("--herds", default=24)
@click.option("--workers", default=1)
def main(herds, workers):
    with ProcessPoolExecutor(workers) as pool:
        found = pd.concat(pool.map(follow, [*range(herds)] * 2, [True] * herds + [False] * herds))
    for keys in (["policy", "truth"], ["policy"]):
        click.echo(found.groupby(keys)[["step", "gap", "stated", "broken"]].apply(summary).round(3).to_string())
    bins = pd.cut(found.stated, [-1, 0.02, 0.08, 0.1001, 1])
    click.echo(
        found.groupby(bins, observed=True).agg(
            years=("broken", "size"), stated=("stated", "sum"), true=("broken", "sum")
        )
    )


if __name__ == "__main__":
    main()
