"""A herd that is counted as a whole, and grows by a share each year. It is ready for records of kills and counts.

A year runs from the count, through the hunt, to the births and deaths. Crowding is left out unless the parameter
crowding is 1. Growth then slows as the herd nears the carrying capacity, as in Ricker's model. If a count covers only a
part of the herd, such as the females that have young, set counted_share.
"""

from pyomo.core import exp

from harvestopt import Model, smooth_max

model = Model()
r = model.parameter("r", 0.25, unit="1/year", doc="growth rate with no hunt and no crowding")
K = model.parameter("K", 1000, bounds=(0, None), unit="animals", doc="carrying capacity")
crowding = model.parameter("crowding", 0, bounds=(0, 1), doc="1 if crowding slows the growth, and otherwise 0")
share = model.parameter("counted_share", 1, bounds=(0, None), doc="share of the herd that a count covers")

X = model.stock("X", initial=500, unit="animals", doc="population")
counted = model.define("counted", share * X, unit="animals", doc="counted population")
h = model.control("h", bounds=(0, 1), doc="share shot")
H = model.define("H", h * X, unit="animals", doc="animals shot")

# Crowding never helps, not even a herd that declines by itself.
left = X - H
model.next(X, left * exp(r - crowding * smooth_max(r, 0, 0.01) * left / K))

SHOT = r"(total |all |antall |sum )?(shot|kill(s|ed)?|harvest|bag|cull|felte?|skutt|f[aä]llda|skjutna)( totalt?)?"
BY_SEX = r"(adult )?(fe)?males (shot|killed)|v hunner belastet kvoten"
model.measure("shot", H, error="exact", headers=f"{SHOT}|{BY_SEX}", doc="number shot", label="animals")
COUNT = r"(aerial )?(count(ed)?|census|population|estimate)|bestand|inventering"
FAMILIES = "family groups|fg|familiegrupper|föryngringar"
model.measure("count", counted, headers=f"{COUNT}|{FAMILIES}", doc="count before the hunt")
model.tally("seen", headers=r"(all |sum )?(seen|sightings|sett|sette)( \w+)?", doc="number seen")
model.tally(
    "effort", headers=r"(hunt(er|ing) )?(days|hours)|effort|(antall )?jegerdager|mantimmar", doc="days or hours"
)
INDEX = r".*\b(index|indeks|cpue|per (day|hour|dag|jegerdag|mantimme))\b.*"
model.measure("index", X, factor="any", ratio=("seen", "effort"), headers=INDEX, doc="index, such as seen per day")

model.fit_defaults(
    report=["counted"],
    parameters={
        "r": {"value": 0.25, "error": 0.25, "source": "from a fall by a fifth to a doubling in a year"},
        "K": {"value": 15, "error": "150%", "per_kill": True, "source": "a hunt seldom takes a third of K"},
    },
    process={"X": {"value": "8%", "error": "70%", "source": "from a steady herd to one that swings by a third"}},
)
