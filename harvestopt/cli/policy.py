"""The command policy."""

from __future__ import annotations

from typing import TYPE_CHECKING

import click

from harvestopt.cli.options import model_options, regime_option, repeated
from harvestopt.cli.output import Output, output_options, plot_option
from harvestopt.errors import InputError

if TYPE_CHECKING:
    from harvestopt import Model


@click.command()
@repeated("--over", "over", "STOCK=FROM:TO:COUNT", "Also give the rule at these levels of a stock.")
@regime_option
@output_options
@plot_option
@model_options
def policy(model: Model, regime: str | None, over: tuple[str, ...], output: Output) -> None:
    """The optimal feedback rule, as a function of the stocks.

    It gives the controls, the value and the shadow prices, with the Skiba points and the long runs. It takes up to four
    stocks.
    """
    model.require("policy")
    output.show(model.policy(regime, [_pair(item) for item in over]))


def _pair(item: str) -> tuple[str, str]:
    name, _, levels = (part.strip() for part in item.partition("="))
    if not name or not levels:
        raise InputError(f"--over {item}: a stock or its levels are missing. Write --over STOCK=FROM:TO:COUNT.")
    return name, levels


COMMANDS = (policy,)
