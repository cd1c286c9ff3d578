"""The argument MODEL and the options that change the model, which every command on a model shares."""

import contextlib
import functools
import gc
import importlib
import re
from pathlib import Path
from typing import Any

import click

import harvestopt
from harvestopt.errors import InputError
from harvestopt.interface.cli.options import Command, Named, Texts, pairs, repeated, stacked
from harvestopt.interface.cli.output import outputs, tell
from harvestopt.interface.cli.progress import steps_shown

OPTIONAL_MODEL = "[MODEL]"
"""An argument that may be left out. The model is then empty, and carries only the solver's settings."""
MAPPING = "FILE.toml"
"""An argument that is a mapping, whose key `model` names the model."""


def model_options(command: Command, argument: str = "MODEL", applies_fix: bool = True) -> Command:
    """Give a command the loaded and changed model, as one argument `model`.

    The `argument` is "MODEL", `OPTIONAL_MODEL` or `MAPPING`. Without `applies_fix`, the command reads --fix itself.
    """

    @click.argument("source", metavar=argument, required=argument != OPTIONAL_MODEL)
    @repeated("--set", "settings", "NAME=VALUE", "Set a parameter: p=80, or by year p=75,80,85.", pairs())
    @repeated("--parameters", "tables", "FILE", "Set parameters from a table; --set wins.")
    @repeated("--initial", "initial", "STOCK=VALUE", "Set a stock in year 0.", pairs())
    @repeated("--without", "without", "RULE", "Drop a rule.")
    @repeated("--rule", "rule", "RULE", 'Add a rule: "X >= 0.3*Y", or from year 5 "X <= 900 @ 5:".')
    @repeated("--fix", "fix", "CONTROL=VALUE", "Fix a control at a number or an expression.", pairs())
    @repeated(
        "--shock",
        "shocks",
        "NAME=KIND:SD",
        "Draw a parameter anew each year: z=lognormal:0.2.",
        pairs("z=lognormal:0.2"),
    )
    @repeated("--shocks", "outcomes", "FILE", "Draw parameters each year from a table of joint outcomes.")
    @click.option(
        "--solver",
        type=click.Choice(["bundled", "cyipopt", "executable"]),
        default="bundled",
        help="The route to IPOPT.",
    )
    @repeated("--ipopt", "options", "OPTION=VALUE", "Pass an option to IPOPT.", pairs())
    @click.option("--ipopt-log", "log", is_flag=True, help="Show IPOPT's log on standard error.")
    @functools.wraps(command)
    def run(
        source: str | None,
        settings: Named,
        tables: Texts,
        initial: Named,
        without: Texts,
        rule: Texts,
        fix: Named,
        shocks: Named,
        outcomes: Texts,
        solver: str,
        options: Named,
        log: bool,
        **arguments: Any,
    ) -> None:
        _import_numerics()
        values = {name: _by_year(name, text) for name, text in settings.items()}
        if source is not None:
            model = harvestopt.load(source, from_mapping=argument == MAPPING)
        elif any([settings, tables, initial, without, rule, fix, shocks, outcomes, arguments.get("regime")]):
            raise InputError("These options change a model, and none is named. Add MODEL, or leave them out.")
        else:
            model = harvestopt.Model()

        # A forest refuses most of these methods, so each is called only for its own option. The shocks come first,
        # since --shock can take a parameter out of a table of outcomes, and so free it for --set.
        for table in outcomes:
            model = model.with_shocks(Path(table))
        for name, text in shocks.items():
            distribution, _, sd = map(str.strip, text.partition(":"))
            if not sd:
                raise InputError(f"--shock {name}={text}: the standard deviation is missing. Write z=lognormal:0.2.")
            model = model.with_shock(name, distribution, sd)
        for table in tables:
            model = model.with_parameters(Path(table))
        if values:
            model = model.with_parameters(values)
        if initial:
            model = model.with_initial(initial)
        for count, relation in enumerate(rule, 1):
            model = model.with_rule(f"rule_{count}", relation)
        if without:
            model = model.without(*without)
        if fix and applies_fix:
            model = model.with_fixed(fix)
        model = model.with_solver(solver, options=options, log=log)
        with steps_shown(not log):
            command(model=model, **arguments)

    return run


optional_model_options = functools.partial(model_options, argument=OPTIONAL_MODEL)
result_options = stacked(outputs(), model_options)
"""The options of a command on a model whose result has a figure."""


@functools.cache
def _import_numerics() -> None:
    """Import the numerical libraries with the garbage collector off. Modules live to the end, so it would find none."""
    gc.disable()
    try:
        importlib.import_module("harvestopt.interface.api.library")
    finally:
        gc.freeze()
        # A solve makes many small objects and few cycles, so that frequent collections would be wasted too.
        gc.set_threshold(20_000)
        gc.enable()


def _by_year(name: str, text: str) -> str | list[float]:
    """Split the value of --set if it is a list of numbers by year. The model parses any other text."""
    if "," not in text:
        return text
    # In 0,05 and 1,000 the comma cannot have been meant to start a year.
    if not re.search(r",0\d", text):
        # 2,5 and 1,500 can be meant either way.
        if re.fullmatch(r"[-+]?\d+,\d+", text):
            first, later = text.split(",")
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
