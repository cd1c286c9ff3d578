"""The commands policy and risk."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

from harvestopt.interface.cli.options import pairs, regime_option, repeated, result_options, seed_option
from harvestopt.interface.cli.output import Output
from harvestopt.interface.cli.program import main

if TYPE_CHECKING:
    from harvestopt import Model


@main.command()
@repeated("--over", "over", "STOCK=FROM:TO:COUNT", "Also give the rule at these levels of a stock.")
@seed_option
@regime_option
@result_options
def policy(model: Model, regime: str | None, over: tuple[str, ...], seed: int, output: Output) -> None:
    """The optimal feedback rule, as a function of the stocks.

    It gives the controls, the value and the shadow prices, with the Skiba points and the long runs. It takes up to four
    stocks. Under shocks it maximises the expected value, and shows each figure beside that without them.
    """
    model.require("policy")
    levels = [pairs("--over", (item,), "STOCK=FROM:TO:COUNT").popitem() for item in over]
    output.show(model.policy(regime, levels, seed=seed))


@main.command()
@click.option("--years", type=int, required=True, metavar="N", help="Run years 0 to N-1.")
@click.option("--draws", type=int, default=1000, metavar="N", help="The number of futures (default 1000).")
@repeated("--policy", "policies", "POLICY", 'optimal, replan, a fixed regime, or a rule: "h=max(0, 1 - S/x)".')
@repeated("--limit", "limits", "RELATION", 'Give the chance that this is broken in some year: "X >= 250".')
@repeated("--tune", "tune", "NAME=START", "Find the best value of this coefficient of a rule.")
@repeated("--observe", "observe", "STOCK=15%", "The error in the count of a stock.")
@repeated("--implement", "implement", "CONTROL=10%", "The error in carrying out a control.")
@click.option("--workers", type=int, default=1, metavar="N", help="Compute in N processes on this machine.")
@click.option("--scheduler", metavar="ADDRESS", help="Compute on the Dask cluster at this address.")
@seed_option
@regime_option
@result_options
def risk(model: Model, regime: str | None, output: Output, **options: Any) -> None:
    """Several policies on the same random futures.

    It gives each one's expected value and its spread, the variation of the harvest, and the chance of breaking each
    limit.
    """
    model.require("risk")
    for name, example in (("tune", "S=30"), ("observe", "X=15%"), ("implement", "h=10%")):
        options[name] = pairs(f"--{name}", options[name], example)
    output.show(model.risk(regime, **options))
