"""A fish stock as one biomass, with surplus production. It is ready for records of catches and of indices.

This is Pella and Tomlinson's model in steps of a year. The shape m = 2 is Schaefer's, and m = 1.001 is close to Fox's.
The biomass is in the unit of the catch, whatever that is.
"""

from harvestopt import Model

model = Model()
r = model.parameter("r", 0.3, bounds=(0, 2), unit="1/year", doc="intrinsic growth rate")
K = model.parameter("K", 1000, bounds=(0, None), unit="tonnes", doc="unfished biomass")
m = model.parameter("m", 2, bounds=(1.001, 10), doc="shape of the production curve")

B = model.stock("B", initial=K / 2, unit="tonnes", doc="biomass")
F = model.control("F", bounds=(0, 1), doc="share of the biomass that is caught")
C = model.define("C", F * B, unit="tonnes", doc="catch")
model.next(B, B + r / (m - 1) * B * (1 - (B / K) ** (m - 1)) - C)

Bmsy = model.define("Bmsy", K * m ** (-1 / (m - 1)), unit="tonnes", doc="biomass that gives the MSY")
Fmsy = model.define("Fmsy", r / m, doc="share caught that gives the MSY")
model.define("MSY", Fmsy * Bmsy, unit="tonnes", doc="maximum sustainable yield")
model.define("B_Bmsy", B / Bmsy, doc="biomass relative to Bmsy")
model.define("F_Fmsy", F / Fmsy, doc="fishing pressure relative to Fmsy")

model.regime("yield", maximize=C, unit="tonnes", doc="the largest lasting catch")

CATCH = r"(total )?(catch(es)?|landings?|yield|fangst|fångst)( \(?\w+\)?)?"
model.measure("catch", C, error="exact", headers=CATCH, doc="catch", label="catch")
model.tally("sampled", doc="catch of the fleet whose effort is known")
model.tally("effort", headers="effort|hooks|days( at sea)?|innsats|ansträngning", doc="fishing effort")
INDEX = r".*\b(index|indices|indeks|cpue|lpue|survey)\b.*"
model.measure(
    "index", B, factor="any", ratio=("sampled", "effort"), headers=INDEX, doc="index, such as catch per effort"
)
model.measure("biomass", B, headers=r"(stock )?biomass[ae]?", doc="estimate of the whole biomass")

model.fit_defaults(
    report=["B", "B_Bmsy", "F_Fmsy", "MSY"],
    parameters={
        "r": {"value": 0.3, "error": "60%", "source": "0.1 to 1, from long-lived to short-lived fish"},
        "K": {"value": 8, "error": "100%", "per_kill": True, "source": "as JABBA's default"},
    },
    first_year={"B": {"is": "0.8*K", "error": "35%", "source": "the records may start before or during the fishery"}},
    process={"B": {"value": "7%", "error": "60%", "source": "2 to 23 %, since a biomass sums many year classes"}},
)
