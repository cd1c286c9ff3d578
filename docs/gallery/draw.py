"""Draw the gallery's figures into this folder."""

import warnings
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

import harvestopt

RULES = {"depensation": 1000, "pest": 1100, "shallow_lake": 2.5, "reed": None, "regime_shift": None, "ducks": None}
"""With the largest stock to show."""
PATHS = {
    "whale": (30, "X", "H"),
    "pulse_fishing": (16, "B", "h"),
    "faustmann": (16, "cut", "X_5"),
    "uneven_forest": (16, "timber", "stocks"),
    "deposits": (25, "controls", "P"),
    "disease": (40, "stocks", "prices"),
    "predator_prey": (15, "stocks", "controls"),
    "reef_fish": (30, "X", "prices"),
}


def draw(name: str, result: Any, panels: list[str], largest: float | None = None) -> None:
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    for what, ax in zip(panels, figure.subplots(1, 2), strict=True):
        result.plot(what, ax=ax)
        if largest:
            ax.set_xlim(-0.02 * largest, largest)
    figure.savefig(Path(__file__).with_name(f"{name}.png"), dpi=85)


warnings.simplefilter("ignore", harvestopt.HarvestWarning)
for name, largest in RULES.items():
    draw(name, harvestopt.load(name).policy(), ["rule", "prices"], largest)
for name, (years, *panels) in PATHS.items():
    draw(name, harvestopt.load(name).path(years=years), panels)
draw("fish_war", harvestopt.load("fish_war").compare(years=10), ["X", "c_north"])
draw("clark", harvestopt.load("clark").path(years=20, step=0.02), ["X", "F"])
draw("hotelling", harvestopt.load("hotelling").compare(years=50), ["q", "P"])
draw("walleye", harvestopt.load("walleye").policy(), ["stocks", "prices"])
