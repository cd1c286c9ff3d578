"""The page's figures, and the words for a model's names."""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

from harvestopt.interface.app.charts import Chart, Series, exact, known
from harvestopt.interface.app.choices import Choices, Risk, as_number
from harvestopt.interface.app.jobs import Herd, Quotas
from harvestopt.interface.app.reading import TableView
from harvestopt.language import local, say, translated

_BANDS = ("median", "low", "high")
_LEVEL = "95 %"


class Figures:
    """The figures of a work with these `choices`, in the words of the model that is described in `about`."""

    def __init__(self, choices: Choices, about: Mapping[str, Any]) -> None:
        self._choices = choices
        self._about = about
        groups = ("parameters", "stocks", "controls", "quantities")
        self._declared = {name: record for group in groups for name, record in about.get(group, {}).items()}

    def meaning(self, name: str) -> str:
        """What the model file calls a `name`."""
        record = self._declared.get(name, {})
        return translated(record.get("label") or record.get("doc") or name)

    def worded(self, text: str) -> str:
        """A `text` with the meanings of the model's symbols in their place. Names that are plain words stay."""
        for risk in self._choices.risks:
            if risk.limit:
                text = re.sub(rf"(?<!\w){re.escape(risk.relation)}(?!\.?\w)", self.danger(risk).replace("\\", ""), text)

        def meant(match: re.Match[str]) -> str:
            kind, name = match.groups()
            meaning = self.meaning(name) if name in self._declared else self.column(name)
            kinds = {
                "first_year": say("{name} in the first year", name=meaning),
                "process": say("the yearly deviations of {name}", name=meaning),
                "error": say("the error of {name}", name=meaning),
            }
            return kinds.get(kind, meaning if "_" in name or len(name) == 1 else name)

        return re.sub(r"(?<![\w.'])(?:(first_year|process|error)\.)?(\w+)(?!['\w]|\.\w)", meant, text)

    def danger(self, risk: Risk) -> str:
        """What a `risk` guards against, which is the reverse of its relation."""
        sides = {"name": self.meaning(risk.name), "limit": local(risk.limit)}
        return say("{name} below {limit}", **sides) if risk.sense == ">=" else say("{name} above {limit}", **sides)

    def named(self, names: Iterable[str]) -> list[tuple[str, str]]:
        """Each of some `names` with its meaning."""
        return [(name, self.meaning(name)) for name in names]

    def column(self, name: str) -> str:
        """A column's header, or its meaning if it is a sum that has the `name` of its measure."""
        return translated(self._about.get("measures", {}).get(name, {}).get("doc") or name)

    def value(self, regime: str) -> str:
        """The label of the value under a `regime`, with its unit."""
        about = self._about["regimes"].get(regime, {})
        unit = self._worded_unit(about.get("unit", "")).removesuffix("/year")
        return translated(about.get("doc") or regime) + (f" ({unit})" if unit else "")

    def unit(self, name: str) -> str:
        """The unit of a `name`."""
        return self._worded_unit(self._declared.get(name, {}).get("unit", ""))

    def _worded_unit(self, unit: str) -> str:
        # A bundled model of fish takes on the unit of any records.
        if unit == "tonnes" and not self._choices.is_own_model:
            return say("unit of the catch")
        return translated(unit)

    @property
    def kill_unit(self) -> str:
        return self.unit(next(iter(self._about["stocks"])))

    def _column_unit(self, measure: str | None) -> str:
        """What a column of that `measure` holds, to label its axis."""
        about = self._about["measures"].get(measure)
        if not about:
            return say("as recorded")
        return (about["factor"] == "exact" and self.unit(about["equation"])) or translated(about["doc"])

    def records(self, view: TableView) -> Iterator[Chart]:
        """The columns that a `view` uses: all kills together, and then each other column."""
        records = view.records
        if not records:
            return
        if records.kills:
            kills = enumerate(records.kills)
            series = [Series(self.column(name), known(records.values[name]), "records", i) for i, name in kills]
            yield Chart(say("Taken"), self.kill_unit, series)
        for name, measure in records.measures.items():
            if name not in records.kills:
                label = self.column(name)
                yield Chart(label, self._column_unit(measure), [Series(label, known(records.values[name]), "records")])

    def past(self, herd: Herd, name: str) -> Chart:
        """The estimates of one `name` in a `herd`, with the records that are on its scale."""
        columns = herd.history[name]
        series = [Series.banded(say("estimate, with {level} range", level=_LEVEL), columns)]
        labels = [label for label in columns if label not in _BANDS]
        series += [Series(label, known(columns[label]), "dots", 3 + i) for i, label in enumerate(labels)]
        # Only in a model that states its units does the lack of one mean a ratio.
        unit = self.unit(name) or (self.kill_unit and say("ratio"))
        chart = Chart(self.meaning(name), unit, series, unlisted=1)
        return replace(chart, width=720, height=250, unlisted=0) if name == herd.names[0] else chart

    def fits(self, herd: Herd, measures: Mapping[str, str | None]) -> Iterator[Chart]:
        """Each column with an error beside its fitted values. `measures` has the measure of each column."""
        for name, rows in herd.residuals.set_index("year").groupby("column", sort=False):
            if rows["error"].any():
                series = [Series(say("fitted"), known(rows["fitted"]))]
                series.append(Series(say("recorded"), known(rows["observed"]), "dots", 3))
                yield Chart(self.column(str(name)), self._column_unit(measures.get(str(name))), series)

    def future(self, herd: Herd, quotas: Quotas, name: str) -> Chart:
        """The past of one `name`, and its forecast under the quota on the page, with its goal and its limits."""
        past = self.past(herd, name)
        forecast = quotas.subject.forecast[name]
        series = [
            past.series[0],
            Series.banded(say("forecast, with {level} range", level=_LEVEL), forecast, "dashed", 1),
        ]
        if "tried" in quotas.outlooks:
            advised = known(quotas.outlooks["recommended"].forecast[name, "median"])
            series.append(Series(say("with the advice"), advised, "dashed", 3))
        levels = []
        plan = self._choices.advice_keys()["plan"]
        if (goal := as_number(plan.get("goal", {}).get(name))) is not None:
            levels.append((say("goal: {number:,g}", number=goal), goal, "goal"))
        for risk in self._choices.risks:
            if risk.name == name and (limit := as_number(risk.limit)) is not None:
                levels.append((say("limit: {number:,g}", number=limit), limit, "limit"))
        return replace(past, series=series, levels=levels, present=quotas.year, unlisted=past.unlisted * len(series))

    def kill(self, quotas: Quotas) -> Chart:
        """The kill in each category: last year's, the quota on the page, and what is expected after it."""
        subject = quotas.subject
        series = []
        for colour, (name, number) in enumerate(subject.quota.items()):
            column = f"{name} taken" if f"{name} taken" in subject.forecast else name
            values = {quotas.year - 1: quotas.outlooks["last year"].quota[name]} | known(
                subject.forecast[column, "median"]
            )
            series.append(Series(translated(name), values | {quotas.year: number}, "dashed", colour))
        return Chart(
            say("Taken last year, the quota, and the likely later ones"), self.kill_unit, series, present=quotas.year
        )


def amounts(quota: Mapping[str, float]) -> str:
    """A `quota` in words."""
    return ", ".join(f"{translated(name)} {exact(number)}" for name, number in quota.items())
