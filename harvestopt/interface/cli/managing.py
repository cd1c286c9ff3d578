"""The commands for a real herd: fit, advise, simulate and plan."""

from __future__ import annotations

import re
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from harvestopt.errors import InputError
from harvestopt.interface.cli.options import model_options, pairs, regime_option, repeated, result_options, seed_option
from harvestopt.interface.cli.output import Output, outputs, tell
from harvestopt.interface.cli.program import main
from harvestopt.interface.cli.progress import progress_bar

if TYPE_CHECKING:
    from harvestopt import Model

_count_option = repeated("--count", "count", "CONTROL=NAME", "What counts a control's animals: a formula, or none.")
_start_option = click.option("--start-year", type=int, metavar="YEAR", help="The label of the first year, as 2027.")


@main.command()
@click.option("--draws", type=int, metavar="N", help="Also sample the posterior, N times.")
@seed_option
@result_options
@click.argument("mapping", type=Path)
def fit(model: Model, mapping: Path, draws: int | None, seed: int, output: Output) -> None:
    """Estimate parameters and the herd from yearly records.

    MAPPING is a TOML file that says what each column measures. As CSV, the result is a table for --parameters.

    \b
    estimate = ["k"]
    constants = { k = 0.001 }
    [[table]]
    file = "records.csv"
    year = "season"
    [table.columns]
    shot = { is = "Y", error = "exact" }
    seen = { is = "k*X", error = "15%" }
    """
    model.require("fit")
    typed = click.get_current_context().params
    for key, flag in (("rules", "--rule"), ("without", "--without"), ("initial", "--initial")):
        if typed[key]:
            raise InputError(f"{flag} has no meaning for fit, which applies no rule and estimates the stocks. Drop it.")
    with progress_bar() as progress:
        result = model.fit(mapping, keep=pairs("--set", typed["settings"]), draws=draws, seed=seed, progress=progress)
    if output.format in ("csv", "xlsx"):
        result = result.summary()
        tell(result.render(terminal=True))
    output.show(result)


@main.command()
@repeated("--try", "tried", "CATEGORY=NUMBER", "Describe this quota in place of the recommended one.")
@click.option("--draws", type=int, default=2000, metavar="N", help="From the posterior. The default is 2000.")
@seed_option
@regime_option
@outputs(plot=True, page=True)
@partial(model_options, in_mapping=True)
def advise(model: Model, mapping: Path, tried: tuple[str, ...], output: Output, **options: Any) -> None:
    """From records to next season's quota, with its risks.

    FILE.toml is a mapping as for fit, with the keys model and title, and a [plan]. Use --output advice.html for a
    report. `harvestopt new NAME --from-records TABLE` writes a mapping to fill in.
    """
    model.require("advise")
    typed = click.get_current_context().params
    if typed["initial"]:
        raise InputError("--initial has no meaning for advise, which estimates the stocks. Drop it.")
    quota, keep = pairs("--try", tried, "CATEGORY=NUMBER"), pairs("--set", typed["settings"])
    with progress_bar() as progress:
        result = model.advise(mapping, tried=quota, keep=keep, progress=progress, **options)
    output.show(result)
    if output.file:
        numbers = ", ".join(f"{name} {number:,}" for name, number in result.quota.items())
        tell(f"Wrote {output.file}. The quota {'tried ' * bool(tried)}for {result.year}: {numbers}.")


@main.command()
@click.option("--years", type=int, metavar="N", help="Run N years. The default is the length of --table.")
@repeated("--take", "take", "NAME=NUMBER", "Take a number of animals: H=3000, or by year H=3000,2800.")
@click.option("--table", type=Path, metavar="FILE", help="Controls, numbers and parameters by year.")
@_count_option
@_start_option
@regime_option
@outputs(plot=True)
@partial(model_options, own_fix=True)
def simulate(
    model: Model, rates: tuple[str, ...], take: tuple[str, ...], count: tuple[str, ...], output: Output, **options: Any
) -> None:
    """Run a given policy, and show what it loses against the optimum.

    Every control needs a value: from --fix (by year: h=0.1,0.2), --take, --table or the regime.
    """
    fix = {name: _numbers("--fix", name, text) if "," in text else text for name, text in pairs("--fix", rates).items()}
    numbers = {name: _numbers("--take", name, text) for name, text in pairs("--take", take).items()}
    output.show(model.simulate(fix=fix, take=numbers, count=pairs("--count", count), **options))


@main.command()
@click.option("--years", type=int, metavar="N", required=True, help="Give the quota for N years.")
@repeated("--target", "targets", "RULE", 'A target: "X >= 900 @ 5:". With no years, from the end of the plan.')
@repeated("--max-change", "limits", "LIMIT", "The most that a quota may change in a year: 20%, 10, 20%+2 or H=10.")
@repeated("--now", "now", "NAME=VALUE", "Last year's number or rate; or a regime with a fixed policy.")
@click.option("--whole/--unrounded", default=None, help="The default is to round a quota that is in animals.")
@_count_option
@_start_option
@regime_option
@result_options
def plan(
    model: Model, limits: tuple[str, ...], now: tuple[str, ...], count: tuple[str, ...], output: Output, **options: Any
) -> None:
    """The quota for the next years, in whole animals by stage.

    It is the start of the best endless plan from the present herd.
    """
    changes = pairs("--max-change", tuple(limit for limit in limits if "=" in limit))
    general = [limit for limit in limits if "=" not in limit]
    if len(general) > 1:
        raise InputError("--max-change has two limits for all stages. Give one; 20%+2 adds a number to a percentage.")
    usual: Any = now[0] if len(now) == 1 and "=" not in now[0] else None
    usual = usual or {name: _numbers("--now", name, text) for name, text in pairs("--now", now).items()}
    changes |= {"": general[0]} if general else {}
    output.show(model.plan(max_change=changes, now=usual, count=pairs("--count", count), **options))


def _numbers(flag: str, name: str, text: str) -> list[float]:
    # In 0,12, 3,000 and 12,500 the comma is unlikely to start a year.
    doubtful = re.search(r",0\d", text) or re.fullmatch(r"\d\d?,\d{3}" + r"|0,\d*[1-9]\d*" * (flag == "--fix"), text)
    try:
        if not doubtful:
            return [float(part) for part in text.split(",")]
    except ValueError:
        pass
    raise InputError(
        f"{flag} {name}={text}: give numbers with a decimal point and no thousands separator, as 0.12 or 3000. "
        "A comma starts the next year's number, as in 3000,2800; where that is in doubt, add a point: 95.0,100."
    )
