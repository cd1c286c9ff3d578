"""The command policy."""

from __future__ import annotations

from typing import TYPE_CHECKING

from harvestopt.cli.options import pairs, regime_option, repeated, result_options
from harvestopt.cli.output import Output
from harvestopt.cli.program import main

if TYPE_CHECKING:
    from harvestopt import Model


@main.command()
@repeated("--over", "over", "STOCK=FROM:TO:COUNT", "Also give the rule at these levels of a stock.")
@regime_option
@result_options
def policy(model: Model, regime: str | None, over: tuple[str, ...], output: Output) -> None:
    """The optimal feedback rule, as a function of the stocks.

    It gives the controls, the value and the shadow prices, with the Skiba points and the long runs. It takes up to four
    stocks.
    """
    model.require("policy")
    output.show(model.policy(regime, [pairs("--over", (item,), "STOCK=FROM:TO:COUNT").popitem() for item in over]))
