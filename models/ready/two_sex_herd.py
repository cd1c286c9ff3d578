"""Moose or deer by sex, with a fertility that is estimated. It is ready for records of kills and of sightings.

A year runs from the start of the hunt. Cows and bulls include the yearlings, and the calves that survive the winter
join them. Fertility drifts from year to year round its long-run level. There is no crowding, so the model suits a few
years ahead, at about the present density.
"""

from harvestopt import Model

model = Model()
HEAD = "animals"
usual = model.parameter("usual_fertility", 0.65, bounds=(0, 3), doc="calves per cow in the long run")
memory = model.parameter("memory", 0.85, bounds=(0, 1), doc="share of a change in fertility that lasts a year")
male_share = model.parameter("male_share", 0.51, bounds=(0, 1), doc="share of males among calves")
deaths = {
    kind: model.parameter(f"{kind}_deaths", rate, bounds=(0, 1), doc=f"share of {plural} that die of other causes")
    for kind, plural, rate in (("cow", "cows", 0.08), ("bull", "bulls", 0.08), ("calf", "calves", 0.12))
}

cows = model.stock("cows", initial=500, unit=HEAD, doc="cows")
bulls = model.stock("bulls", initial=300, unit=HEAD, doc="bulls")
fertility = model.stock("fertility", initial=usual, doc="calves per cow")
calves = model.define("calves", fertility * cows, unit=HEAD, doc="calves")
herd = model.define("herd", cows + bulls + calves, unit=HEAD, doc="whole herd")
bull_share = model.define("bull_share", bulls / (bulls + cows), doc="share of bulls among adults")

shot = {}
left = {}
for kind, animals in {"bulls": bulls, "cows": cows, "calves": calves}.items():
    share = model.control(f"h_{kind}", bounds=(0, 1), doc=f"share of {kind} shot")
    shot[kind] = model.define(f"{kind}_shot", share * animals, unit=HEAD, doc=f"{kind} shot")
    left[kind] = animals - shot[kind]

recruits = (1 - deaths["calf"]) * left["calves"]
model.next(cows, (1 - deaths["cow"]) * left["cows"] + (1 - male_share) * recruits)
model.next(bulls, (1 - deaths["bull"]) * left["bulls"] + male_share * recruits)
model.next(fertility, fertility**memory * usual ** (1 - memory))

# The patterns of the headers are in English, Norwegian and Swedish.
SHOT = "( shot| killed| harvest(ed)?)?"
FELLED = "f[aä]llda (vuxna )?"
GROWN = "((adult|yearling) {sex}s?|{sex} (adult|yearling)s?)"
BULLS = "(adult |yearling )?(bulls?|stags?|bucks?|antlered)|" + GROWN.format(sex="male")
COWS = "(adult |yearling )?(cows?|hinds?|does?)|" + GROWN.format(sex="female")
CALVES = "((fe)?male )?(calf|calves|fawns?)|(calf|fawn) (fe)?male"
KILLS = {
    "bulls": rf"({BULLS}){SHOT}|(okse|bukk) \d.*|{FELLED}handjur|tjurar",
    "cows": rf"({COWS}){SHOT}|(ku|kolle) \d.*|{FELLED}hondjur|kor",
    "calves": rf"({CALVES}){SHOT}|(okse|ku|hann|hunn)kalv|f[aä]llda kalvar( totalt)?|kalvar",
}
for kind, headers in KILLS.items():
    model.measure(f"{kind}_shot", shot[kind], error="exact", headers=headers, doc=f"{kind} shot", label=kind)
model.measure(
    "antlerless_shot",
    shot["cows"] + shot["calves"],
    error="exact",
    headers=f"antlerless{SHOT}",
    doc="cows and calves shot",
    label="antlerless",
)

model.tally("all_seen", headers=r"(all |total )?seen|sightings|sum sette \w+", doc="all animals seen")
model.tally("bulls_seen", headers="(bulls|stags|bucks) seen|okse|bukk|handjur", doc="bulls seen")
model.tally(
    "cows_seen",
    headers="(cows|hinds|does) seen|(ku|kolle) (uten|med) .*|ensamt hondjur|hondjur med .*",
    doc="cows seen",
)
model.tally("calves_seen", headers="(calves|fawns) seen|sum kalver", doc="calves seen")
model.tally("effort", headers=r"(hunt(er|ing) )?(days|hours)|(antall )?jegerdager|mantimmar", doc="days or hours")

# Hunters see the sexes, and the calves, about equally well but not quite.
SIGHTED = {"value": "12%", "error": "60%"}
model.measure(
    "seen_per_day",
    herd,
    error=SIGHTED,
    factor="any",
    ratio=("all_seen", "effort"),
    headers=r".*\b(per|pr) (hunter )?(day|hour|dag|jegerdag|mantimme)|index",
    doc="seen per day or hour",
)
model.measure(
    "calves_per_cow",
    fertility,
    error=SIGHTED,
    factor="10%",
    ratio=("calves_seen", "cows_seen"),
    headers=r"(antal )?(calves|fawns|kalv|kalver|kalvar) (per|pr) (cow|hind|doe|ku|ko|hondjur)",
    doc="calves seen per cow",
)
model.measure(
    "bull_share",
    bull_share,
    error=SIGHTED,
    factor="10%",
    headers="bull share|share of bulls|andel (handjur|tjur|okse)( a[vf] .*)?|tjurandel",
    doc="share of bulls among adults seen",
)
model.measure(
    "bulls_per_cow",
    bulls / cows,
    error=SIGHTED,
    factor="15%",
    ratio=("bulls_seen", "cows_seen"),
    headers=r"(bulls|okser?|tjur(ar)?) (per|pr) (cow|ku|ko)",
    doc="bulls seen per cow",
)
model.measure(
    "cows_per_bull",
    cows / bulls,
    error=SIGHTED,
    factor="15%",
    headers=r"(cows|ku|kyr|kor?) (per|pr) (bull|okse|tjur)",
    doc="cows seen per bull",
)
model.measure(
    "count",
    herd,
    headers="(aerial )?(count|census)|telling|inventering",
    doc="count of the whole herd, before the hunt",
)

ADULTS = "3 to 20 %, from herds with no predators to those with many, or with much traffic"
KILL = "a hunt takes from a twentieth to a half of a herd"
MOVES = "winters and migration move 1.5 to 11 % of the adults in a year"
model.fit_defaults(
    report=["herd", "calves", "bull_share"],
    parameters={
        "usual_fertility": {"value": 0.65, "error": "30%", "source": "0.35 to 1.2, from poor ranges to rich ones"},
        "male_share": {"value": 0.51, "error": 0.03, "source": "about as many males are born as females"},
        "cow_deaths": {"value": 0.08, "error": "45%", "source": ADULTS},
        "bull_deaths": {"value": 0.08, "error": "45%", "source": ADULTS},
        "calf_deaths": {"value": 0.12, "error": "50%", "source": "5 to 30 %, since winters hit calves hardest"},
    },
    first_year={
        "cows": {"is": 2, "error": "70%", "per_kill": True, "source": KILL},
        "bulls": {"is": 1.2, "error": "70%", "per_kill": True, "source": KILL},
        "fertility": {"is": "usual_fertility", "error": "15%", "source": "as far as it usually drifts"},
    },
    process={
        "cows": {"value": "4%", "error": "50%", "source": MOVES},
        "bulls": {"value": "4%", "error": "50%", "source": MOVES},
        "fertility": {"value": "7%", "error": "50%", "source": "3 to 19 %, from summer to summer"},
    },
)
