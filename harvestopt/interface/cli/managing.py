"""The commands for a real herd: fit, advise, app, simulate, plan and risk."""

from __future__ import annotations

import re
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from harvestopt.errors import InputError
from harvestopt.interface.cli.loading import MAPPING, model_options, result_options
from harvestopt.interface.cli.options import (
    Named,
    Texts,
    economics_option,
    pair,
    pairs,
    regime_option,
    repeated,
    seed_option,
    typed,
    worker_options,
)
from harvestopt.interface.cli.output import Output, outputs, tell
from harvestopt.interface.cli.program import main
from harvestopt.interface.cli.progress import progress_bar
from harvestopt.language import LANGUAGES

if TYPE_CHECKING:
    from harvestopt import Model

_count_option = repeated(
    "--count", "count", "CONTROL=NAME", "What counts a control's animals: a formula, or none.", pairs()
)
_level_option = click.option("--level", default="95%", metavar="CHANCE", help="Of the intervals. The default is 95%.")
_start_option = click.option("--start-year", type=int, metavar="YEAR", help="The label of the first year, as 2027.")


def _numbers(flag: str, name: str, text: str) -> list[float]:
    """Read numbers by year. A comma that may be a decimal comma or a thousands separator is refused."""
    # In 3,000 and 12,500 the comma is unlikely to start a year. Nor is it in a rate of 0,12.
    ambiguous = re.search(r",0\d|^\d\d?,\d{3}$", text) or (flag == "--fix" and re.fullmatch(r"0,\d*[1-9]\d*", text))
    if not ambiguous:
        with suppress(ValueError):
            return [float(part) for part in text.split(",")]
    raise InputError(
        f"{flag} {name}={text}: give numbers with a decimal point and no thousands separator, as 0.12 or 3000. "
        "A comma starts the next year's number, as in 3000,2800; where that is in doubt, add a point: 95.0,100."
    )


def _limits(ctx: click.Context, option: click.Parameter, items: Texts) -> Named:
    """Read --max-change. The limit for all stages has the empty name."""
    limits = {}
    for item in items:
        if "=" in item:
            name, text = pair("--max-change", item)
            limits[name] = text
        elif "" in limits:
            raise InputError(
                "--max-change has two limits for all stages. Give one; 20%+2 adds a number to a percentage."
            )
        else:
            limits[""] = item
    return limits


def _last_year(ctx: click.Context, option: click.Parameter, items: Texts) -> str | Named:
    """Read --now, which is the name of one regime, or else numbers by name."""
    if len(items) == 1 and items[0] and "=" not in items[0]:
        return items[0]
    return {name: _numbers("--now", name, text) for name, text in pairs()(ctx, option, items).items()}


@main.command()
@click.option("--draws", type=int, metavar="N", help="Also sample the posterior, N times.")
@seed_option
@_level_option
@result_options
@click.argument("mapping", type=Path)
def fit(model: Model, output: Output, **options: Any) -> None:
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
    for name in ("rule", "without", "initial"):
        if typed(name):
            raise InputError(
                f"--{name} has no meaning for fit, which applies no rule and estimates the stocks. Drop it."
            )
    with progress_bar() as progress:
        result = model.fit(keep=typed("settings"), progress=progress, **options)
    if output.format in ("csv", "xlsx"):
        result = result.summary()
        tell(result.render(terminal=True))
    output.show(result)


@main.command()
@repeated(
    "--try",
    "tried",
    "CATEGORY=NUMBER",
    "Describe this quota in place of the recommended one.",
    pairs("CATEGORY=NUMBER"),
)
@click.option("--draws", default=2000, metavar="N", help="From the posterior. The default is 2000.")
@seed_option
@_level_option
@click.option("--fit", type=Path, metavar="FILE.json", help="Reuse the draws that fit --draws has saved.")
@click.option("--language", type=click.Choice(list(LANGUAGES)), help="Of the report. The default is en.")
@economics_option
@outputs(has_page=True)
@partial(model_options, argument=MAPPING)
def advise(model: Model, output: Output, **options: Any) -> None:
    """From records to next season's quota, with its risks.

    FILE.toml is a mapping as for fit, with the keys model and title, and a [plan] with a goal, a rule or a regime.
    With none of them, the quota holds the herd as it is. Use --output advice.html for a report.
    `harvestopt new NAME --from-records TABLE` writes a mapping to fill in.
    """
    if typed("initial"):
        raise InputError("--initial has no meaning for advise, which estimates the stocks. Drop it.")
    for name in ("draws", "seed"):
        if options["fit"] and click.get_current_context().get_parameter_source(name) != ParameterSource.DEFAULT:
            raise InputError(f"--{name} has no meaning beside --fit, which has its own draws. Drop one of the two.")
    with progress_bar() as progress:
        result = model.advise(Path(typed("source")), keep=typed("settings"), progress=progress, **options)
    output.show(result)
    if output.file:
        numbers = ", ".join(f"{name} {number:,}" for name, number in result.quota.items())
        quota = "The quota tried" if options["tried"] else "The quota"
        tell(f"Wrote {output.file}. {quota} for {result.year}: {numbers}.")


@main.command()
@click.argument("file", metavar="[FILE.toml]", type=Path, required=False)
@click.option("--port", default=0, type=click.IntRange(0, 65535), metavar="N", help="The default is any free port.")
@click.option("--no-browser", is_flag=True, help="Only print the address.")
def app(file: Path | None, port: int, no_browser: bool) -> None:
    """From a spreadsheet to a quota, in your browser.

    The page is served to this computer alone. FILE.toml is a mapping to start from, which may name a model of your own.
    """
    from harvestopt.interface.app.server import serve

    def announce(address: str) -> None:
        click.echo(f"The app is at {address}")
        tell("If no page opens, paste that address into a browser.")
        tell("Your work is saved as you go. Stop the app with Ctrl-C.")

    serve(file, port, not no_browser, announce)


@main.command()
@click.option("--years", type=int, metavar="N", help="Run N years. The default is the length of --table.")
@repeated("--take", "take", "NAME=NUMBER", "Take a number of animals: H=3000, or by year H=3000,2800.", pairs())
@click.option("--table", type=Path, metavar="FILE", help="Controls, numbers and parameters by year.")
@_count_option
@_start_option
@regime_option
@outputs()
@partial(model_options, applies_fix=False)
def simulate(model: Model, take: Named, output: Output, **options: Any) -> None:
    """Run a given policy, and show what it loses against the optimum.

    Every control needs a value: from --fix (by year: h=0.1,0.2), --take, --table or the regime.
    """
    fix = dict(typed("fix"))
    for name, text in fix.items():
        if "," in text:
            fix[name] = _numbers("--fix", name, text)
    take = {name: _numbers("--take", name, text) for name, text in take.items()}
    output.show(model.simulate(fix=fix, take=take, **options))


@main.command()
@click.option("--years", type=int, metavar="N", required=True, help="Give the quota for N years.")
@repeated("--target", "targets", "RULE", 'A target: "X >= 900 @ 5:". With no years, from the end of the plan.')
@repeated(
    "--max-change",
    "max_change",
    "LIMIT",
    "The most that a quota may change in a year: 20%, 10, 20%+2 or H=10.",
    _limits,
)
@repeated("--now", "now", "NAME=VALUE", "Last year's number or rate; or a regime with a fixed policy.", _last_year)
@click.option("--whole/--unrounded", default=None, help="The default is to round a quota that is in animals.")
@_count_option
@_start_option
@regime_option
@result_options
def plan(model: Model, output: Output, **options: Any) -> None:
    """The quota for the next years, in whole animals by stage.

    It is the start of the best endless plan from the present herd.
    """
    output.show(model.plan(**options))


@main.command()
@click.option("--years", type=int, required=True, metavar="N", help="Report years 0 to N-1.")
@click.option("--draws", default=1000, metavar="N", help="The number of futures (default 1000).")
@repeated("--policy", "policies", "POLICY", 'optimal, replan, a fixed regime, or a rule: "h=max(0, 1 - S/x)".')
@repeated("--limit", "limits", "RELATION", 'Give the chance that this is broken in some year: "X >= 250".')
@repeated("--tune", "tune", "NAME=START", "Find the best value of this coefficient of a rule.", pairs("S=30"))
@click.option(
    "--accept", default="5%", metavar="CHANCE", help="A tuned rule's risk of breaking each limit (default 5%)."
)
@repeated("--observe", "observe", "STOCK=15%", "The error in the count of a stock.", pairs("X=15%"))
@repeated("--implement", "implement", "CONTROL=10%", "The error in carrying out a control.", pairs("h=10%"))
@worker_options
@seed_option
@regime_option
@result_options
def risk(model: Model, output: Output, **options: Any) -> None:
    """Several policies on the same random futures.

    It gives each one's expected value and its spread, the variation of the harvest, and the chance of breaking each
    limit.
    """
    output.show(model.risk(**options))
