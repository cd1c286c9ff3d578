"""The recipes in the map of the code work as they are printed."""

import json
import re
from pathlib import Path

import click
from click.testing import CliRunner
from pyomo.environ import log
from pytest import approx

from harvestopt import Model
from harvestopt.bellman.collocation import Collocation
from harvestopt.interface.cli.loading import model_options
from harvestopt.interface.cli.options import regime_option
from harvestopt.interface.cli.output import output_options
from harvestopt.io.output.result import announced
from harvestopt.model.problem import pose

PAGE = (Path(__file__).parents[2] / "docs" / "code.md").read_text(encoding="utf-8")


def recipe(heading):
    section = PAGE.partition(f"## {heading}\n")[2].partition("\n## ")[0]
    return re.findall(r"```python\n(.*?)```", section, re.DOTALL)


def test_one_file_gives_another_approximation_of_the_value_function(monkeypatch):
    """With the gain log(catch) and the growth z·left^0.4, the share 1 − 0.4ρ is taken whatever the shock."""
    names = {}
    exec(*recipe("Add an approximation of V"), names)
    monkeypatch.setattr(Collocation, "approximation", staticmethod(names["chebyshev"]))
    model = Model()
    model.discount(0.1)
    z, x, h = model.parameter("z", 1), model.stock("x", initial=0.5), model.control("h")
    model.shock(z, "uniform", sd=0.1)
    model.next(x, z * ((1 - h) * x) ** 0.4)
    model.regime("owner", maximize=log(h * x))
    rule = model.policy()
    assert isinstance(rule._rule.function.operator.approximation, names["Chebyshev"])
    assert rule.values["h"] == approx(1 - 0.4 / 1.1) and rule.check().passed and not rule.warnings
    assert rule.shadow_prices["price_x"] == approx(2 / (1 - 0.4 / 1.1))


def test_one_package_one_method_and_one_command_give_every_format(monkeypatch):
    package, method, command = recipe("Add a result")
    names = {"click": click, "main": click.Group(), "regime_option": regime_option, "output_options": output_options}
    names |= {"model_options": model_options, "announced": announced, "pose": pose}
    exec(package + method, names)
    monkeypatch.setattr(Model, "recovery", names["recovery"], raising=False)
    exec(command, names)

    def run(form):
        return CliRunner().invoke(names["recovery"], ["fishery", "--years", "1", "--format", form]).stdout

    assert json.loads(run("json"))["values"] == {"X": [0.2, 0.28]}
    assert all("0.28" in run(form) for form in ("table", "csv", "latex"))
