"""MODEL and the options that change it, which every command on a model shares."""

import contextlib
import functools
import gc
import importlib
import inspect
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

import harvestopt
from harvestopt.errors import InputError
from harvestopt.interface.cli.output import Decorator, outputs, stacked, tell
from harvestopt.interface.cli.progress import steps_shown


def repeated(flag: str, name: str, metavar: str, text: str) -> Any:
    return click.option(flag, name, metavar=metavar, multiple=True, help=f"{text} Can repeat.")


def _once(ctx: click.Context, param: click.Parameter, values: tuple[str, ...]) -> str | None:
    if len(set(values)) > 1:
        raise click.BadParameter("this command takes one regime. Use `harvestopt compare` for several.")
    return values[0] if values else None


regime_option = click.option(
    "--regime", metavar="NAME", multiple=True, callback=_once, help="The default is the model's first."
)
regimes_option = repeated("--regime", "regimes", "NAME", "Take only this regime.")
seed_option = click.option("--seed", type=int, default=0, metavar="N", help="Of the random draws. The default is 0.")
end_option = click.option(
    "--end",
    type=click.Choice(["infinite", "free"]),
    help="infinite (the default): the plan never ends. free: nothing counts after year N-1.",
)


def model_options(
    command: Callable[..., None], optional: bool = False, own_fix: bool = False, in_mapping: bool = False
) -> Callable[..., None]:
    """Give a command the loaded and changed model, as one argument `model`.

    Where an `optional` MODEL is left out, the model is empty and carries only the solver's settings.
    With `own_fix`, the command gets --fix as `rates`, since there it may be a list by year.
    With `in_mapping`, the argument is a mapping that names the model, and the command gets it as `mapping`.
    """

    @click.argument(
        "source", metavar="FILE.toml" if in_mapping else "[MODEL]" if optional else "MODEL", required=not optional
    )
    @repeated("--set", "settings", "NAME=VALUE", "Set a parameter: p=80, or by year p=75,80,85.")
    @repeated("--parameters", "tables", "FILE", "Set parameters from a table; --set wins.")
    @repeated("--initial", "initial", "STOCK=VALUE", "Set a stock in year 0.")
    @repeated("--without", "without", "RULE", "Drop a rule.")
    @repeated("--rule", "rules", "RULE", 'Add a rule: "X >= 0.3*Y", or from year 5 "X <= 900 @ 5:".')
    @repeated("--fix", "fixed", "CONTROL=VALUE", "Fix a control at a number or an expression.")
    @repeated("--shock", "shocks", "NAME=KIND:SD", "Draw a parameter anew each year: z=lognormal:0.2.")
    @repeated("--shocks", "outcomes", "FILE", "Draw parameters each year from a table of joint outcomes.")
    @click.option("--solver", type=click.Choice(["bundled", "cyipopt", "executable"]), help="The route to IPOPT.")
    @repeated("--ipopt", "options", "OPTION=VALUE", "Pass an option to IPOPT.")
    @click.option("--ipopt-log", "log", is_flag=True, help="Show IPOPT's log on standard error.")
    @functools.wraps(command)
    def run(
        source: str | None,
        settings: tuple[str, ...],
        tables: tuple[str, ...],
        initial: tuple[str, ...],
        without: tuple[str, ...],
        rules: tuple[str, ...],
        fixed: tuple[str, ...],
        shocks: tuple[str, ...],
        outcomes: tuple[str, ...],
        solver: str | None,
        options: tuple[str, ...],
        log: bool,
        **arguments: Any,
    ) -> None:
        _import_numerics()
        if own_fix:
            arguments["rates"], fixed = fixed, ()
        values = {name: _by_year(name, text) for name, text in pairs("--set", settings).items()}
        stocks, policies = pairs("--initial", initial), pairs("--fix", fixed)
        changes = (settings, tables, initial, without, rules, fixed, shocks, outcomes, arguments.get("regime"))
        if source is None and any(changes):
            raise InputError("These options change a model, and none is named. Add MODEL, or leave them out.")
        arguments |= {"mapping": Path(source)} if in_mapping and source else {}
        model = harvestopt.Model() if source is None else harvestopt.load(source, from_mapping=in_mapping)
        for table in tables:
            model = model.with_parameters(Path(table))
        model = model.with_parameters(values) if values else model
        model = model.with_initial(stocks) if stocks else model
        for count, rule in enumerate(rules, 1):
            model = model.with_rule(f"rule_{count}", rule)
        model = model.without(*without) if without else model
        model = model.with_fixed(policies) if policies else model
        for table in outcomes:
            model = model.with_shocks(Path(table))
        for name, text in pairs("--shock", shocks, "z=lognormal:0.2").items():
            distribution, _, sd = (part.strip() for part in text.partition(":"))
            if not sd:
                raise InputError(f"--shock {name}={text}: the standard deviation is missing. Write z=lognormal:0.2.")
            model = model.with_shock(name, distribution, sd)
        model = model.with_solver(solver or "bundled", options=pairs("--ipopt", options), log=log)
        with steps_shown(not log):
            command(model=model, **arguments)

    return run


result_options = stacked(outputs(plot=True), model_options)
"""For a command on a model whose result has a figure."""


@functools.cache
def _import_numerics() -> None:
    """Modules live to the end, so that searching them for garbage is wasted time."""
    gc.disable()
    try:
        importlib.import_module("harvestopt.interface.api.model")
    finally:
        gc.freeze()
        gc.enable()


def pairs(flag: str, items: tuple[str, ...], example: str = "NAME=VALUE") -> dict[str, str]:
    pairs = {}
    for item in items:
        name, _, text = (part.strip() for part in item.partition("="))
        if not name or not text:
            raise InputError(f"{flag} {item}: a name or a value is missing. Write {flag} {example}.")
        pairs[name] = text
    return pairs


def _by_year(name: str, text: str) -> str | list[float]:
    """Split a list of numbers. The model parses any other text."""
    if "," not in text:
        return text
    # In 0,05 and 1,000 the comma cannot have been meant to start a year.
    if not re.search(r",0\d", text):
        # 2,5 and 1,500 can be meant either way.
        if pair := re.fullmatch(r"([-+]?\d+),(\d+)", text):
            first, later = pair.groups()
            tell(
                f"Warning: --set {name}={text} is read as {first} in year 0 and {later} from then on. For one number, "
                f"write {first}.{later} or {first}{later}. For two without this warning, write {first}.0,{later}."
            )
        with contextlib.suppress(ValueError):
            return [float(part) for part in text.split(",")]
    raise InputError(
        f"--set {name}={text}: a comma starts the next year's number, as in 75,80,85. "
        "Write each with a decimal point and no thousands separator, as 0.05 or 1000."
    )


def path_options(years: str = "The length of the path. The default is 30.", rounds: int = 2) -> Decorator:
    """The options of a path, for both kinds of model. `years` is the help of --years, `rounds` a default."""
    stand = "A forest's stand: its first cut, its share of the area, and any parameters of its own, as 3:0.3:r_p=0.04."
    return stacked(
        click.option("--years", type=int, metavar="N", help=years),
        end_option,
        click.option("--rounds", type=int, metavar="N", help=f"A forest's rounds of cuts (default {rounds})."),
        repeated("--stand", "stands", "CUT:SHARE", stand),
    )


def accepted(method: Callable[..., Any], **options: Any) -> dict[str, Any]:
    """The options that were given. One that this kind of model lacks is refused."""
    given = {name: value for name, value in options.items() if value is not None and value is not False and value != ()}
    for name in given.keys() - inspect.signature(method).parameters.keys():
        flag = "--stand" if name == "stands" else f"--{name.replace('_', '-')}"
        kind = "a yearly model" if name in ("stands", "rounds") else "a forest, which takes --rounds and --stand"
        raise InputError(f"{flag} has no meaning for {kind}. Leave it out.")
    return given
