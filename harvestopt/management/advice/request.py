"""The part of a mapping that `advise` reads beside the fit: its title and its `[plan]`, checked."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from harvestopt.errors import InputError, unknown
from harvestopt.fitting.entries import read_toml, section, words_under
from harvestopt.fitting.mapping import FitMapping, read_mapping
from harvestopt.management.quotas.changes import read_changes, with_targets
from harvestopt.management.quotas.counts import is_measure
from harvestopt.management.risk.request import read_limit, read_share
from harvestopt.model.checks import at, check_expression, check_number, check_whole, controls_in, texts
from harvestopt.model.expressions import leaves, text
from harvestopt.model.load import is_bundled
from harvestopt.model.parse import parse_expression
from harvestopt.model.places import bundled_models
from harvestopt.model.players import refuse_game
from harvestopt.model.problem import in_order, pose
from harvestopt.model.records import Expr, Rule, Spec
from harvestopt.notices import Option

_KEYS = ("regime", "years", "targets", "max_change", "quota", "risks", "shortfall")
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
    spec: Spec
    """The model with the mapping's constants and the targets. Its year 0 is the quota's."""
    regime: str
    years: int
    categories: Mapping[str, Expr]
    stated: bool
    """Whether the user chose the categories. Otherwise one that follows from others is dropped."""
    risks: tuple[StatedRisk, ...]
    shortfall: float
    """The most that a category's quota may risk exceeding the animals there."""
    targets: tuple[str, ...]
    max_change: Any
    """The limits on change, as they were written."""
    tried: Mapping[str, float]
    """By category, the quota to describe in place of the recommended one."""

    @property
    def year(self) -> int:
        """The year of the quota, which follows the last of the records."""
        return self.mapping.years.stop

    @property
    def has_own_units(self) -> bool:
        """False for a bundled model of a weight, such as tonnes of fish, which takes on the unit of any records."""
        units = [stock.unit for stock in self.spec.stocks.values()]
        return not (self.spec.file in bundled_models().values() and any(map(is_measure, units)))

    @property
    def policies(self) -> dict[str, Expr]:
        """The controls that follow a formula in the quota's year."""
        return {**self.spec.regimes[self.regime].fix, **self.mapping.policies}


def model_of(source: str | Path | Mapping[str, Any]) -> str | Path:
    """The model that a mapping names: a bundled one, or a file beside it."""
    if isinstance(source, str | Path):
        with at(str(source)):
            name = words_under(read_toml(Path(source)), "model", _MODEL)
        folder = Path(source).parent
        return bundled_models()[name] if is_bundled(name, folder) else folder / Path(name).expanduser()
    return words_under(section(source, "The mapping"), "model", _MODEL)


def read_request(
    spec: Spec, source: str | Path | Mapping[str, Any], regime: str | None, tried: Any, keep: Collection[str]
) -> AdviceRequest:
    """Read the mapping at a `source` for the model `spec`. `Model.advise` describes the other arguments."""
    mapping = read_mapping(spec, source, keep)
    if not isinstance(source, str | Path):
        return _request(mapping, source, "The herd", regime, tried)
    with at(str(source)):
        return _request(mapping, read_toml(Path(source)), Path(source).stem, regime, tried)


def _request(mapping: FitMapping, entries: Mapping[str, Any], name: str, regime: Any, tried: Any) -> AdviceRequest:
    title = words_under(entries, "title", "the area's name") if "title" in entries else name
    plan = section(entries.get("plan", {}), "[plan]", _KEYS)
    spec = mapping.from_present(mapping.problem.spec)
    with at("[plan]"):
        if regime is None:
            regime = plan.get("regime")
        problem = pose(spec, regime)
        refuse_game(problem, "advise", "Choose a regime without players.")
        if not problem.choices:
            raise InputError(f"The regime {problem.regime.name} fixes every control. Choose one that leaves a choice.")
        if uncertain := sorted(with_sources(spec, leaves(spec.discount)) & mapping.estimated.keys()):
            raise InputError(f"{uncertain[0]} sets the discount rate, which is a choice. Give it one number.")
        in_order({**problem.regime.fix, **mapping.policies}, "The regime's and the mapping's controls")
        years = check_whole(plan.get("years", 5), 1, _MOST_YEARS, "years")
        targets = tuple(texts(plan.get("targets", ()), "targets"))
        categories = _categories(mapping, plan.get("quota"))
        read_changes(plan.get("max_change"), categories, {}, False)
        return AdviceRequest(
            mapping=mapping,
            title=title,
            spec=_with_end_year(with_targets(spec, targets, years, mapping.years.stop), years),
            regime=problem.regime.name,
            years=years,
            categories=categories,
            stated="quota" in plan,
            risks=tuple(_risk(spec, *item) for item in section(plan.get("risks", {}), "risks").items()),
            shortfall=_chance(plan.get("shortfall", _SHORTFALL), "shortfall"),
            targets=targets,
            max_change=plan.get("max_change"),
            tried=_tried(categories, tried),
        )


def _with_end_year(spec: Spec, years: int) -> Spec:
    """A rule on the final stocks holds at the end of the forecast."""
    ends = {name: replace(rule, years=(years, years)) for name, rule in spec.rules.items() if rule.years == "end"}
    return replace(spec, rules={**spec.rules, **ends})


def with_sources(spec: Spec, names: Iterable[str]) -> set[str]:
    """Some `names`, with all the parameters from which those among them are derived."""
    found = set(names)
    for name in found & spec.parameters.keys():
        value = spec.parameters[name].value
        if not isinstance(value, tuple):
            found |= with_sources(spec, leaves(value))
    return found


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
        exact = {each.name: each.expr_near(mapping.years.stop) for each in mapping.columns if each.kind == "exact"}
        found = {name: expr for name, expr in exact.items() if controls_in(spec, expr)}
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


def _tried(categories: Mapping[str, Expr], given: Any) -> dict[str, float]:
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
