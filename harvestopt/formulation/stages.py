"""The years of a path that are alike: those in which the same rules hold."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from pyomo.core import Constraint

from harvestopt.modeling.records import OWN_BLOCK
from harvestopt.solvers.stages import Stages


def stages(model: Any, yearly: int, outputs: int) -> Iterator[Stages]:
    """Those of a path as `formulate` gives it. Of its `outputs`, each year has so many `yearly` ones, in order."""
    own, last = model.component(OWN_BLOCK), len(model.year)
    by_year: list[list[Any]] = [[] for _ in model.year]
    undated: list[Any] = []
    for component in model.component_objects(Constraint, active=True):
        for index, constraint in component.items():
            if component is own.limit:
                by_year[index[-1]].append(constraint)
            else:
                (by_year[index] if component.index_set() is model.year else undated).append(constraint)
    alike = defaultdict(list)
    for year, constraints in enumerate(by_year):
        alike[tuple(id(each.parent_component()) for each in constraints)].append(year)

    def counterparts(years: Sequence[int], leaf: Any) -> list[Any]:
        component, index = leaf.parent_component(), leaf.index()
        if component.index_set() is not model.year and component.index_set() is not own.date:
            return [leaf] * len(years)
        return [component[index + year - years[0]] for year in years]

    for years in alike.values():
        gain = own.discount_factor[years[0]] * own.gain[years[0]]
        places = yearly * np.array(years)[:, None] + np.arange(yearly)
        yield Stages(gain, [by_year[year] for year in years], places, partial(counterparts, years))
    end = own.discount_factor[last] * own.end_value
    yield Stages(end, [undated], np.arange(yearly * last, outputs)[None], lambda leaf: [leaf])
