"""The part of a mapping that `advise` reads beside the fit: its title and its `[plan]`, checked."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from harvestopt.errors import InputError, unknown
from harvestopt.fitting.entries import section, words_under
from harvestopt.fitting.mapping import FitMapping, Source, opened, read_mapping
from harvestopt.language import LANGUAGES
from harvestopt.management.advice.goals import Goal, read_goals, read_rule, read_targets
from harvestopt.management.quotas.changes import limits_by_name, read_changes
from harvestopt.management.quotas.counts import is_measure
from harvestopt.management.risk.request import read_limit
from harvestopt.model.checks import at, check_expression, check_number, check_whole, controls_in, read_share, texts
from harvestopt.model.expressions import leaves, text
from harvestopt.model.load import is_bundled
from harvestopt.model.parse import parse_expression
from harvestopt.model.places import bundled_models
from harvestopt.model.players import refuse_game
from harvestopt.model.problem import in_order, pose, refuse_changing_rate, without_economics
from harvestopt.model.records import Expr, Problem, Rule, Spec
from harvestopt.notices import Option
from harvestopt.wording import listed

_AIMS = ("goal", "rule", "regime")
_KEYS = (*_AIMS, "within", "fractile", "years", "targets", "max_change", "quota", "risks", "shortfall", "language")
_MOST_YEARS = 30
_SHORTFALL = 0.05
"""The accepted chance that a quota exceeds the animals there, unless the plan gives one."""
_MODEL = "a bundled model's name, or a model file"


@dataclass(frozen=True, eq=False)
class StatedRisk:
    """A relation at the start of the year after the hunt, and the most that it may risk being broken."""

    text: str
    rule: Rule
    most: float


@dataclass(frozen=True, eq=False, kw_only=True)
class AdviceRequest:
    """A mapping with its `[plan]`."""

    mapping: FitMapping
    title: str
    language: str
    problem: Problem
    """The model with the mapping's constants, and the rules that the quota must keep. Its year 0 is the quota's."""
    regime: str | None
    """The regime whose value chooses the quota, if one was asked for."""
    goals: Sequence[Goal]
    """The goals, or the parts of the `rule`. With neither them nor a regime, the herd is to be held."""
    rule: str
    within: int
    years: int
    categories: Mapping[str, Expr]
    stated: bool
    """Whether the user chose the categories. Otherwise one that follows from others is dropped."""
    risks: tuple[StatedRisk, ...]
    shortfall: float
    """The most that a category's quota may risk exceeding the animals there."""
    targets: Sequence[Goal]
    max_change: Mapping[str, Any]
    """The limits on change that were stated, by category or under "" for all. None lifts the default."""

    @property
    def spec(self) -> Spec:
        """The model with the mapping's constants."""
        return self.problem.spec

    @property
    def aim(self) -> str:
        """What chooses the quota: "regime", "rule", "goal" or "hold"."""
        given = {"regime": self.regime, "rule": self.rule, "goal": self.goals}
        return next((key for key, value in given.items() if value), "hold")

    @property
    def year(self) -> int:
        """The year of the quota, which follows the last of the records."""
        return self.mapping.years.stop

    @property
    def forecast_years(self) -> range:
        """The calendar years from the quota's to the one after the forecast's last hunt."""
        return range(self.year, self.year + self.years + 1)

    @property
    def has_own_units(self) -> bool:
        """False for a bundled model of a weight, such as tonnes of fish, which takes on the unit of any records."""
        return not (self.spec.file in bundled_models().values() and self.is_measured)

    @property
    def is_measured(self) -> bool:
        """Whether a stock is a weight or a density, and so no number of whole animals."""
        return any(is_measure(stock.unit) for stock in self.spec.stocks.values())

    @property
    def policies(self) -> dict[str, Expr]:
        """The controls that follow a formula."""
        return {**self.problem.regime.fix, **self.mapping.policies}

    @property
    def valued_by(self) -> str | None:
        """The regime that values the quotas: the one that was asked for, or else the first if that can be done."""
        if self.regime or not self.spec.regimes:
            return self.regime
        first = next(iter(self.spec.regimes))
        try:
            return _economics(self.mapping, self.spec, first).regime.name
        except InputError:
            return None

    @property
    def herd(self) -> list[str]:
        """What a board watches: the reported names, those of the goals and the risks, and the stocks."""
        formulas = [*(goal.left for goal in self.goals), *(risk.rule.excess for risk in self.risks)]
        named = [name for formula in formulas for name in sorted(leaves(formula, through=False))]
        return replace(self.mapping, reported=[*self.mapping.reported, *named]).herd


def model_of(source: Source) -> str | Path:
    """The model that a mapping names: a bundled one, or a file beside it."""
    if isinstance(source, str | Path):
        with opened(source) as (entries, folder):
            name = words_under(entries, "model", _MODEL)
        return bundled_models()[name] if is_bundled(name, folder) else folder / Path(name).expanduser()
    return words_under(section(source, "The mapping"), "model", _MODEL)


def read_request(
    spec: Spec, source: Source, regime: str | None, keep: Collection[str], level: Any, language: str | None
) -> AdviceRequest:
    """Read the mapping at a `source` for the model `spec`. `Model.advise` describes the other arguments."""
    if language is not None:
        check_language(language)
    mapping = read_mapping(spec, source, keep, level, process="estimate")
    name = "The population"
    if isinstance(source, str | Path):
        name = Path(source).stem
    with opened(source) as (entries, _):
        return _request(mapping, entries, name, regime, language)


def check_language(code: Any) -> str:
    """Accept the `code` of one of the report's languages."""
    if not isinstance(code, str) or code not in LANGUAGES:
        raise InputError(unknown("language", code, LANGUAGES))
    return code


def _request(mapping: FitMapping, entries: Mapping[str, Any], name: str, regime: Any, language: Any) -> AdviceRequest:
    title = words_under(entries, "title", "the area's name") if "title" in entries else name
    plan = dict(section(entries.get("plan", {}), "[plan]", _KEYS))
    if regime is not None:
        plan["regime"] = regime
    with at("[plan]"):
        _check_aim(plan)
        years = check_whole(plan.get("years", 5), 1, _MOST_YEARS, "years")
        spec = _with_end_year(mapping.from_present(mapping.spec), years)
        problem = _economics(mapping, spec, plan["regime"]) if "regime" in plan else without_economics(spec)
        categories = _categories(mapping, plan.get("quota"))
        within = check_whole(plan.get("within", 3), 1, 100, "within")
        goals = []
        if "goal" in plan:
            goals = read_goals(spec, plan["goal"], within)
        elif "rule" in plan:
            goals = read_rule(spec, categories, plan["rule"], _chance(plan.get("fractile", 0.5), "fractile"))
        stated = limits_by_name(plan["max_change"]) if "max_change" in plan else {}
        max_change = {key: None if limit == "none" else limit for key, limit in stated.items()}
        read_changes(max_change, categories, {}, False)
        return AdviceRequest(
            mapping=mapping,
            title=title,
            language=check_language(language or plan.get("language", entries.get("language", "en"))),
            problem=problem,
            regime=plan.get("regime"),
            goals=goals,
            rule=plan.get("rule", ""),
            within=within,
            years=years,
            categories=categories,
            stated="quota" in plan,
            risks=tuple(_risk(spec, *item) for item in section(plan.get("risks", {}), "risks").items()),
            shortfall=_chance(plan.get("shortfall", _SHORTFALL), "shortfall"),
            targets=read_targets(spec, texts(plan.get("targets", ()), "targets"), years, mapping.years.stop),
            max_change=max_change,
        )


def _check_aim(plan: Mapping[str, Any]) -> None:
    """Refuse a `plan` with several aims, or with a key that its aim has no use for."""
    if len(aims := [key for key in _AIMS if key in plan]) > 1:
        raise InputError(f"The quota can follow only one aim, and there are {listed(aims)}. Keep one of them.")
    if "fractile" in plan and "rule" not in plan:
        raise InputError("fractile is for a rule. Add one, or leave it out.")
    if "within" in plan and aims and aims != ["goal"]:
        raise InputError(f"within is for a goal, and has no meaning beside {aims[0]}. Leave it out.")


def _economics(mapping: FitMapping, spec: Spec, regime: Any) -> Problem:
    """The problem of a `regime` of the model `spec`, if it can value the quotas of a `mapping`."""
    problem = pose(spec, regime)
    refuse_game(problem, "advise", "Choose a regime without players.")
    refuse_changing_rate(problem, "advise by a regime")
    if not problem.choices:
        raise InputError(f"The regime {problem.regime.name} fixes every control. Choose one that leaves a choice.")
    if uncertain := sorted(mapping.inputs(spec.discount) & mapping.estimated.keys()):
        raise InputError(f"{uncertain[0]} sets the discount rate, which is a choice. Give it one number.")
    in_order({**problem.regime.fix, **mapping.policies}, "The regime's and the mapping's controls")
    return problem


def _with_end_year(spec: Spec, years: int) -> Spec:
    """A rule on the final stocks holds at the end of the forecast."""
    ends = {name: replace(rule, years=(years, years)) for name, rule in spec.rules.items() if rule.years == "end"}
    return replace(spec, rules={**spec.rules, **ends})


def _category(spec: Spec, entries: Any, name: str) -> Expr:
    """Read the formula of one category of the quota."""
    with at(f"quota, {name}"):
        expr = parse_expression(spec, words_under(entries, name, "the number that is shot"))
        expr = check_expression(spec, expr, "The formula")
        highs = [spec.controls[control].bounds[1] for control in controls_in(spec, expr)]
        if not highs:
            raise InputError(f"{text(expr)} depends on no control. Give the number that is shot.")
        if leaves(expr).isdisjoint(spec.stocks) and any(isinstance(high, float) and high == 1 for high in highs):
            raise InputError(f"{text(expr)} is a share. Give the number that is shot.")
        return expr


def _categories(mapping: FitMapping, entries: Any) -> dict[str, Expr]:
    """The categories in the `entries` of the key quota, or else the exact columns that count the kill."""
    spec = mapping.problem.spec
    if entries is None:
        kills = [column for column in mapping.columns if column.is_exact_kill(spec)]
        found = {getattr(each.measure, "label", "") or each.name: each.expr_near(mapping.years.stop) for each in kills}
    else:
        found = {name: _category(spec, entries, name) for name in section(entries, "quota")}
    if not found:
        raise InputError(
            "No exact column counts the kill, so the quota has no categories. Name them with their formulas, as in "
            'quota = { bulls = "H_m", cows = "H_f" }.'
        )
    return found


def _risk(spec: Spec, relation: str, most: Any) -> StatedRisk:
    with at(f"risks, {relation}"):
        rule = read_limit(spec, relation, 1).rule
        if "@" in relation or rule.sense == "==" or controls_in(spec, rule.excess):
            raise InputError(
                "A risk is about the herd at the start of the year after the hunt. Write it with <= or >=, and with no "
                "control and no years."
            )
        return StatedRisk(relation, rule, _chance(most, "The risk"))


def _chance(value: Any, what: str) -> float:
    chance = read_share(value, what)
    if not 0 < chance < 1:
        raise InputError(f'{what} must be above 0 and below 100 %, as "10%": no estimate rules anything out.')
    return chance


def read_tried(categories: Mapping[str, Expr], given: Any) -> dict[str, float]:
    """The numbers that are `given` for some of the `categories`, to describe in place of the advice."""
    tried = {}
    with at(Option("tried", "--try")):
        for name, number in section(given or {}, "The quota to try").items():
            if name not in categories:
                raise InputError(unknown("category", name, categories))
            try:
                tried[name] = check_number(float(number), f"The quota for {name}")
            except (TypeError, ValueError):
                raise InputError(f"{name}={number}: give a number, as in {name}=25.") from None
            if tried[name] < 0:
                raise InputError(f"{name}={number}: a quota cannot be negative. Give 0 for none.")
    return tried
