"""Print data/example/records.csv: simulated records of a herd that follows the moose model."""

import numpy as np

import harvestopt
from harvestopt.model.expressions import evaluate
from harvestopt.model.problem import pose

K, SEEN = 400, 1e-4
"""The true K, and moose seen per hour for each moose in the herd."""
FIRST, LAST, COUNTED = 2014, 2025, (2016, 2023)


def simulate(seed=1):
    """The table's text, and the true herd at the start of the year after it."""
    rng = np.random.default_rng(seed)
    problem = pose(harvestopt.load("moose").with_parameters(K=K)._spec)
    spec, stocks = problem.spec, {"X_y": 110, "X_f": 230, "X_m": 100}
    lines = ["season,bulls,cows,calves,seen per hour,calves per cow,bull share,count"]
    for year in range(FIRST, LAST + 1):
        h_c, h_f, h_m = np.array([0.3, 0.24 if year < 2019 else 0.11, 0.3]) * rng.lognormal(0, 0.12, 3)
        known = problem.parameters_in(0) | stocks | {"h_c": h_c, "h_y": (h_f + h_m) / 2, "h_f": h_f, "h_m": h_m}
        v = known | {name: evaluate(quantity.symbol, known) for name, quantity in spec.quantities.items()}
        cows, bulls = v["X_f"] + v["X_y"] / 2, v["X_m"] + v["X_y"] / 2
        shot = v["H_m"] + v["H_y"] / 2, v["H_f"] + v["H_y"] / 2, v["H_c"]
        true = np.array([SEEN * v["X"], v["X_c"] / cows, bulls / (bulls + cows), v["X"]])
        seen, calves, share, count = true * rng.lognormal(0, [0.15, 0.1, 0.1, 0.2])
        cells = [f"{year}/{year + 1}", *(f"{number:.0f}" for number in shot), f"{seen:.4f}", f"{calves:.2f}"]
        lines.append(",".join([*cells, f"{share:.0%}", f"{count:.0f}" if year in COUNTED else ""]))
        stocks = {name: evaluate(stock.next, known) for name, stock in spec.stocks.items()}
    return "\n".join(lines) + "\n", stocks | {"X": evaluate(spec.symbols["X"], known | stocks)}


if __name__ == "__main__":
    print(simulate()[0], end="")
