"""Print data/example/records.csv: simulated records of a moose herd that grows after its kill was cut."""

import numpy as np

FIRST, LAST, COUNTED = 2014, 2025, (2016, 2020, 2024)
SEEN = 1e-4
"""Moose seen per hour, for each moose in the herd."""


def simulate(seed=1):
    """The table's text, and the true herd at the start of the year after it."""
    rng = np.random.default_rng(seed)
    bulls, cows, fertility = 190, 300, 0.7
    lines = ["season,bulls,cows,calves,seen per hour,calves per cow,bull share,count"]
    for year in range(FIRST, LAST + 1):
        there = np.array([bulls, cows, fertility * cows])
        shot = np.round(there * [0.28, 0.2 if year < 2019 else 0.11, 0.28] * rng.lognormal(0, 0.12, 3))
        true = np.array([SEEN * there.sum(), fertility, bulls / (bulls + cows), there.sum()])
        seen, calves, share, count = true * rng.lognormal(0, [0.1, 0.1, 0.1, 0.15])
        cells = [f"{year}/{year + 1}", *(f"{number:.0f}" for number in shot), f"{seen:.4f}", f"{calves:.2f}"]
        lines.append(",".join([*cells, f"{share:.0%}", f"{count:.0f}" if year in COUNTED else ""]))
        survivors = (there - shot) * [0.92, 0.92, 0.88]
        bulls, cows = (survivors[:2] + survivors[2] / 2) * rng.lognormal(0, 0.04, 2)
        fertility = fertility**0.85 * 0.7**0.15 * rng.lognormal(0, 0.05)
    return "\n".join(lines) + "\n", bulls + cows + fertility * cows


if __name__ == "__main__":
    print(simulate()[0], end="")
