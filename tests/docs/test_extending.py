"""The recipe for a new result works as it is printed."""

import json
import re
from pathlib import Path

import click
from click.testing import CliRunner

from harvestopt import Model
from harvestopt.interface.cli.loading import model_options
from harvestopt.interface.cli.options import regime_option
from harvestopt.interface.cli.output import output_options
from harvestopt.io.output.result import announced
from harvestopt.model.problem import pose

PAGE = (Path(__file__).parents[2] / "docs" / "code.md").read_text(encoding="utf-8")


def test_one_package_one_method_and_one_command_give_every_format(monkeypatch):
    package, method, command = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)
    names = {"click": click, "main": click.Group(), "regime_option": regime_option, "output_options": output_options}
    names |= {"model_options": model_options, "announced": announced, "pose": pose}
    exec(package + method, names)
    monkeypatch.setattr(Model, "recovery", names["recovery"], raising=False)
    exec(command, names)

    def run(form):
        return CliRunner().invoke(names["recovery"], ["fishery", "--years", "1", "--format", form]).stdout

    assert json.loads(run("json"))["values"] == {"X": [0.2, 0.28]}
    assert all("0.28" in run(form) for form in ("table", "csv", "latex"))
