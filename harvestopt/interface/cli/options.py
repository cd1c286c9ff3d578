"""The options that several commands share, and the reading of their values."""

import inspect
from collections.abc import Callable
from typing import Any

import click

from harvestopt.errors import InputError

Texts = tuple[str, ...]
"""What was typed for an option that can repeat."""
Named = dict[str, Any]
"""The values of an option of the form NAME=VALUE, by name."""
Command = Callable[..., None]
Decorator = Callable[[Any], Any]


def stacked(*decorators: Decorator) -> Decorator:
    """Several decorators as one, in the order in which they would stand above a function."""

    def decorate(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def repeated(flag: str, name: str, metavar: str, text: str, callback: Any = None) -> Decorator:
    """An option that can repeat. The command gets it as the argument `name`, and `text` is its help."""
    return click.option(flag, name, metavar=metavar, multiple=True, callback=callback, help=f"{text} Can repeat.")


def pair(flag: str, item: str, example: str = "NAME=VALUE") -> tuple[str, str]:
    """Split NAME=VALUE. If either is missing, the error shows the `example`."""
    name, _, text = map(str.strip, item.partition("="))
    if not name or not text:
        raise InputError(f"{flag} {item}: a name or a value is missing. Write {flag} {example}.")
    return name, text


def pairs(example: str = "NAME=VALUE", gather: type = dict) -> Any:
    """A callback that splits each NAME=VALUE of an option. With `gather=list`, a repeated name is kept twice."""
    return lambda ctx, option, items: gather(pair(option.opts[0], item, example) for item in items)


def length(text: str) -> float:
    """A number of years. Only continuous time takes one that is not whole."""
    number = float(text)
    return int(number) if number.is_integer() else number


def _one_regime(ctx: click.Context, option: click.Parameter, names: Texts) -> str | None:
    if len(set(names)) > 1:
        raise click.BadParameter("this command takes one regime. Use `harvestopt compare` for several.")
    return names[0] if names else None


regime_option = click.option(
    "--regime", metavar="NAME", multiple=True, callback=_one_regime, help="The default is the model's first."
)
economics_option = click.option(
    "--regime", metavar="NAME", multiple=True, callback=_one_regime, help="Choose by this regime's expected value."
)
regimes_option = repeated("--regime", "regimes", "NAME", "Take only this regime.")
choose_option = repeated(
    "--choose",
    "choose",
    "NAME=FROM:TO",
    "Give a parameter the value in this range whose best plan is worth most.",
    pairs("NAME=FROM:TO", tuple),
)
seed_option = click.option("--seed", default=0, metavar="N", help="Of the random draws. The default is 0.")
end_option = click.option(
    "--end",
    type=click.Choice(["infinite", "free"]),
    help="infinite (the default): the plan never ends. free: nothing counts after year N-1.",
)
worker_options = stacked(
    click.option("--workers", default=1, metavar="N", help="Compute in N processes on this machine."),
    click.option("--scheduler", metavar="ADDRESS", help="Compute on the Dask cluster at this address."),
)


def path_options(years: str = "The length of the path. The default is 30.", rounds: int = 2) -> Decorator:
    """The options of a path, for both kinds of model. `years` is the help of --years, and `rounds` a default."""
    stand = "A forest's stand: its first cut, its share of the area, and any parameters of its own, as 3:0.3:r_p=0.04."
    return stacked(
        click.option("--years", type=length, metavar="N", help=years),
        end_option,
        click.option("--rounds", type=int, metavar="N", help=f"A forest's rounds of cuts (default {rounds})."),
        repeated("--stand", "stands", "CUT:SHARE", stand),
    )


def accepted(method: Any, options: Named) -> Named:
    """The `options` that were given, as keywords for a model's `method`. One that the method lacks is refused."""
    given = {name: value for name, value in options.items() if value is not False and value not in (None, ())}
    for name in given.keys() - inspect.signature(method).parameters:
        flag = "--stand" if name == "stands" else f"--{name.replace('_', '-')}"
        if name in ("stands", "rounds"):
            raise InputError(f"{flag} has no meaning for a yearly model. Leave it out.")
        raise InputError(f"{flag} has no meaning for a forest, which takes --rounds and --stand. Leave it out.")
    return given


def typed(name: str) -> Any:
    """The value of one of the running command's options, also one that a decorator has taken for itself."""
    return click.get_current_context().params[name]
