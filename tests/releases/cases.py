"""The commands by which each release is held, and the accuracy to which their numbers must come out again."""

import json
from dataclasses import dataclass, field
from pathlib import Path

from pytest import approx


def within(relative, absolute=1e-9):
    """Real numbers agree to this accuracy, and all else exactly. A sentence may be reworded."""

    def agrees(old, new):
        if isinstance(old, str) and " " in old:
            return isinstance(new, str)
        if isinstance(old, float):
            return new == approx(old, rel=relative, abs=absolute)
        return new == old

    return agrees


def same_type(old, new):
    return type(new) is type(old)


def any_value(old, new):
    """The key stays, but what it holds tells how an answer was found and is no part of it."""
    return True


# An accuracy maps patterns of dotted keys to a comparison. The first pattern that matches counts.
EXACT = {"*package_version": same_type, "*seconds": same_type, "*starts": same_type, "*": within(1e-6)}
METHOD = {
    "*search.*": any_value,
    "accuracy.*": any_value,
    "checks.*.residual": any_value,
    "checks.*.tolerance": any_value,
    "checks.*.name": any_value,
    "checks.*.year": any_value,
    "checks.*.notes": same_type,
    "sampler.*": any_value,
    "*package_version": same_type,
    "*starts": same_type,
    "inputs.*": within(1e-6),
}
SOLVED = METHOD | EXACT

# docs/policy.md: rows are exact to 1e-6, and eigenvalues come from one-sided differences.
RULE = METHOD | {"*.eigenvalues.*": within(1e-3, 1e-3)} | EXACT

# docs/shocks.md, for one stock: each of the two values is good to 1e-5, the optimality conditions hold to 1e-3, and
# eigenvalues have two digits.
RULE_UNDER_SHOCKS = METHOD | {
    "without_shocks.*": within(1e-6),
    "*present_value": within(2e-5),
    "mean_gain": within(2e-5),
    "*.eigenvalues.*": within(1e-2, 1e-2),
    "*": within(1e-3, 1e-6),
}

# docs/games.md: two grids agree on a feedback equilibrium to 0.1 %.
FEEDBACK_GAME = METHOD | {"*": within(1e-3, 1e-6)}

# docs/games.md: the target is reached to 1e-5.
INCENTIVES = METHOD | {"*": within(1e-5)}

# CHANGELOG.md: the difference between policies has come to count the later years too.
RISK = {"*.difference.*": same_type} | SOLVED

# docs/risk.md: a seed gives the same futures, so only the rules differ, by as much as a rule under shocks may.
RISK_OF_RULES = METHOD | {"*.difference.*": same_type, "*": within(1e-3, 1e-3)}

# A sampler's draws differ between machines. These are four standard errors of the difference between two runs of
# 1,000 draws. The gains over the advice are good to 1 % of its value.
POSTERIOR = METHOD | {"posterior.*": within(0.07)} | EXACT
ADVICE = METHOD | {
    "*chances.*": within(0, 0.07),
    "*shortfalls.*": within(0, 0.01),
    "*quota.*": lambda old, new: isinstance(new, int) and new == approx(old, rel=0.15),
    "alternatives.*.gain": within(0, 33),
    "value": within(0.03),
    "alternatives.*.value": within(0.03),
    "forecast.*.0": within(0.25),
    "forecast.values.X.*.1": within(0.25),
    # CHANGELOG.md: the later quotas have come to be set from simulated records.
    "forecast.values.*": same_type,
    "forecast.kill.*": same_type,
    **POSTERIOR,
}

# CHANGELOG.md: the draws have come to include the model's shocks, and a quota changes gently by default. With the steps
# that it gives, the two accuracies above hold.
WITH_SHOCKS = dict.fromkeys(("warnings.*", "notices.*"), any_value) | METHOD | {"posterior.*": same_type} | EXACT
GENTLE = dict.fromkeys(ADVICE.keys() - POSTERIOR.keys(), any_value) | {"*within_*": same_type} | WITH_SHOCKS


@dataclass(frozen=True)
class Release:
    """A folder with surface.json and files/, which that release wrote. Its commands run in files/."""

    name: str
    copies: list[str]
    """The arguments of each `harvestopt new` whose files are kept."""
    tables: dict[str, str]
    """For each table that is kept, the name of the command that wrote it."""
    saved: dict[str, str]
    """The commands whose documents are kept, in files/NAME.json."""
    others: dict[str, str]
    """The commands of which only the JSON keys and the CSV columns are kept."""
    accuracy: dict[str, dict]
    """The accuracy of each saved document."""
    everyday: set[str]
    """The commands that the everyday tests run for JSON."""
    everyday_as_csv: set[str]
    unfinished: dict[str, str] = field(default_factory=dict)
    """For each file of a sweep that was stopped, the command that writes it."""

    @property
    def folder(self):
        return Path(__file__).parent / self.name

    @property
    def files(self):
        return self.folder / "files"

    @property
    def commands(self):
        return self.saved | self.others

    def surface(self):
        return json.loads((self.folder / "surface.json").read_text(encoding="utf-8"))

    def document(self, name):
        return json.loads((self.files / f"{name}.json").read_text(encoding="utf-8"))


_SAVED_1 = {
    "steady": "steady herd.py --regime LOF",
    "cycle": "steady fishery --period 2",
    "path": "path fishery --years 4 --rule 'Y <= 0.1 @ 1:2'",
    "ranges": "path fishery --years 2 --end free --rule 'Y <= X'",
    "certificate": "steady fishery --set delta=0 --certify",
    "forest_steady": "steady forest.py",
    "cuts": "path forest.py --regime fixed --rounds 1",
    "comparison": "compare fishery",
    "sweep": "sweep fishery --vary delta=0.1:0.7:3",
    "fit": "fit herd.py mapping.toml",
    "simulation": "simulate fishery --years 3 --fix Y=0.05",
    "plan": "plan fishery --years 2 --max-change 20% --now Y=0.05 --target 'X >= 0.28'",
    "whole_plan": "plan herd.py --parameters fitted.csv --years 2 --start-year 2026",
    "matrix": "steady deer.py",
    "fitted": "simulate herd.py --regime Current --parameters fitted.csv --years 2",
}
_OTHERS_1 = {
    "check": "check fishery --regime owner --years 2",
    "explain": "explain fishery",
    "sensitivity": "sensitivity fishery",
    "reproduce": "reproduce herd.py --regime Current",
    "path_sweep": "sweep fishery --vary r=0.4,0.5 --years 2",
    "forest_sweep": "sweep forest.py --regime fixed --vary lag=0,8 --rounds 1",
    "show": "show herd.py --regime LOF",
    "forest_show": "show forest.py",
    "conditions": "show fishery --conditions",
    "models": "models",
    "doctor": "doctor fishery",
}
_SLOW_1 = {"cuts", "plan", "whole_plan", "fitted", "sweep", "path_sweep", "forest_sweep", "doctor"}

RELEASE_1 = Release(
    name="release_1",
    copies=["herd --from moose", "forest --from moose_pine", "deer --from-matrix matrix.csv"],
    tables={"fitted.csv": "fit"},
    saved=_SAVED_1,
    others=_OTHERS_1,
    accuracy=dict.fromkeys(_SAVED_1, EXACT),
    everyday={*_SAVED_1, *_OTHERS_1} - _SLOW_1,
    everyday_as_csv={"steady", "ranges", "explain", "sensitivity", "reproduce", "show", "models"},
)

_SAVED_2 = _SAVED_1 | {
    "by_year": "path fishery --years 3 --parameters by_year.csv",
    "started": "path fishery --years 3 --start start.csv",
    "path_comparison": "compare fishery --years 2",
    "scenarios": "sweep fishery --scenarios scenarios.csv",
    "shocks_ignored": "steady herd.py --regime OM --shocks winters.csv --shock p=gamma:5",
    "policy": "policy fishery --over X=0.1,0.6",
    "skiba": "policy allee.py --over X=100,300",
    "policy_under_shocks": "policy pond.py --over X=400,800",
    "mean_gain": "policy fishery --shock r=gamma:0.1 --set delta=0 --over X=0.5,0.6",
    "open_loop": "steady estates.py --regime open_loop",
    "open_loop_path": "path estates.py --regime open_loop --years 2",
    "feedback": "steady war.py --regime war",
    "feedback_path": "path war.py --regime war --years 3",
    "strategies": "policy war.py --regime war --over X=0.5,0.8",
    "incentives": "incentives estates.py --regime open_loop --toward joint --on north=left_north --on south=left_south",
    "risk": "risk pond.py --years 3 --policy custom --policy H=0.3*X --limit 'X >= 500' --observe X=15% "
    "--implement h=10%",
    "risk_of_rules": "risk pond.py --years 3 --policy optimal --policy replan",
    "posterior": "fit pond.py pond.toml --draws 1000",
    "advice": "advise pond.toml --draws 1000",
    "from_posterior": "simulate pond.py --regime custom --parameters posterior.csv --years 2",
}

RELEASE_2 = Release(
    name="release_2",
    copies=[
        *RELEASE_1.copies,
        "allee --from depensation",
        "war --from fish_war",
        "blank --from-records records.csv --from moose",
    ],
    tables={"fitted.csv": "fit", "posterior.csv": "posterior", "start.csv": "path"},
    saved=_SAVED_2,
    others=_OTHERS_1
    | {
        "check_under_shocks": "check pond.py --regime owner --years 2",
        "game_check": "check war.py --regime war --years 2",
        "game_explain": "explain estates.py --regime open_loop",
        "game_sweep": "sweep estates.py --regime open_loop --vary stay=0.8",
        "game_show": "show estates.py",
        "shocks_show": "show pond.py",
    },
    accuracy=dict.fromkeys(_SAVED_2, SOLVED)
    | {
        "policy": RULE,
        "skiba": RULE,
        "policy_under_shocks": RULE_UNDER_SHOCKS,
        "mean_gain": RULE_UNDER_SHOCKS,
        "feedback": FEEDBACK_GAME,
        "feedback_path": FEEDBACK_GAME,
        "strategies": FEEDBACK_GAME,
        "incentives": INCENTIVES,
        "risk": RISK,
        "risk_of_rules": RISK_OF_RULES,
        "posterior": WITH_SHOCKS,
        "advice": GENTLE,
    },
    everyday={"steady", "policy_under_shocks", "strategies", "risk", "game_show", "shocks_show"},
    everyday_as_csv={"risk"},
    unfinished={
        "stopped.csv": "sweep fishery --vary r=0.4:0.6:40 --years 2 --output stopped.csv",
        "stopped_rows.json": "sweep fishery --vary r=0.4:0.6:40 --years 2 --output stopped_rows.json",
    },
)

RELEASES = {release.name: release for release in (RELEASE_1, RELEASE_2)}
