"""The manual lists every public attribute, since each is a promise."""

import re
from pathlib import Path

import pytest

import harvestopt
from harvestopt import Forest, Model, Solution
from harvestopt.analysis.checks.result import Checks
from harvestopt.analysis.diagnosis.result import Diagnostics
from harvestopt.analysis.explanation.result import Explanation
from harvestopt.analysis.published.result import Reproduction
from harvestopt.analysis.sensitivity.result import Sensitivities
from harvestopt.analysis.sweeps.result import Sweep
from harvestopt.feedback.incentives.result import Incentives
from harvestopt.feedback.policy.result import FeedbackRule
from harvestopt.fitting.result import Fit
from harvestopt.io.output.result import Result
from harvestopt.management.advice.result import Advice
from harvestopt.management.quotas.result import QuotaPlan, Simulation
from harvestopt.management.risk.result import Risk
from harvestopt.model.description.result import Description

DOCS = Path(__file__).parents[2] / "docs"
PYTHON = (DOCS / "python.md").read_text(encoding="utf-8")
RESULTS = {
    "check": Checks,
    "explain": Explanation,
    "sensitivities": Sensitivities,
    "sweep": Sweep,
    "policy": FeedbackRule,
    "risk": Risk,
    "fit": Fit,
    "incentives": Incentives,
    "advise": Advice,
    "simulate": Simulation,
    "plan": QuotaPlan,
    "reproduce": Reproduction,
    "describe": Description,
    "doctor": Diagnostics,
}


def public(kind):
    return {name for name in dir(kind) if not name.startswith("_")}


def named(text):
    return set(re.findall(r"`(\w+)[`(]", text))


@pytest.mark.parametrize(("kind", "pages"), [(Solution, []), (Model, ["models.md"]), (Forest, ["forests.md"])])
def test_the_classes_are_listed(kind, pages):
    assert public(kind) <= named(PYTHON + "".join((DOCS / page).read_text(encoding="utf-8") for page in pages))


@pytest.mark.parametrize("method", RESULTS)
def test_the_other_results_are_listed(method):
    row = re.search(rf"^\| `{method}`.*?\|(.*)", PYTHON.partition("## Other results")[2], re.MULTILINE)
    assert public(RESULTS[method]) == named(row[1]) | public(Result)


def test_what_every_result_has_is_listed():
    assert public(Result) <= named(PYTHON.partition("## Every result")[2].partition("\n## ")[0])


def test_the_package_is_listed():
    assert set(harvestopt.__all__) - {"__version__"} <= set(re.findall(r"[`.](\w+)[`(]", PYTHON))
