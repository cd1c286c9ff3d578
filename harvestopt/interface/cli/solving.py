"""The commands that solve a model, and those that check and explain its prices."""

from __future__ import annotations

import inspect
import math
from typing import TYPE_CHECKING, Any

import click

from harvestopt.errors import InputError, unknown
from harvestopt.interface.cli.loading import result_options
from harvestopt.interface.cli.options import (
    Decorator,
    Texts,
    accepted,
    choose_option,
    end_option,
    length,
    pairs,
    path_options,
    regime_option,
    regimes_option,
    repeated,
    seed_option,
)
from harvestopt.interface.cli.output import Output
from harvestopt.interface.cli.program import main

if TYPE_CHECKING:
    from harvestopt import Model


def _time_limit_option(more: str = "") -> Decorator:
    text = f"End the search after about S seconds, with the best found so far. {more}"
    return click.option("--time-limit", type=float, metavar="S", help=text.strip())


@main.command()
@click.option("--years", type=length, metavar="N", help="Compare the paths of N years, with their present values.")
@click.option("--end", type=click.Choice(["infinite", "free"]), help="As for path.")
@_time_limit_option("Each regime gets that time.")
@regimes_option
@result_options
def compare(model: Model, regimes: Texts, output: Output, **options: Any) -> None:
    """The regimes' steady states side by side, or their paths."""
    comparison = model.compare(*dict.fromkeys(regimes), **options)
    if not comparison:
        names = ", ".join(model.describe().to_dict()["regimes"])
        raise InputError(f"Every regime has compare=False. Pick some with --regime: {names}.")
    output.show(comparison)


@main.command()
@click.option("--period", type=int, metavar="N", help="The best cycle of up to N years.")
@click.option("--certify", is_flag=True, help="Prove with SCIP that no undiscounted steady state in a box gains more.")
@_time_limit_option("With --certify it limits only the proof (default 60).")
@click.option("--box", type=float, metavar="F", help="The proof covers F times the stocks' size (default 10).")
@choose_option
@regime_option
@result_options
def steady(model: Model, output: Output, **options: Any) -> None:
    """One regime's optimal steady state."""
    solution = model.steady_state(**accepted(model.steady_state, options))
    output.show(solution)
    if solution.certificate and not solution.certificate["proved"]:
        raise click.exceptions.Exit(1)


@main.command()
@path_options("Report years 0 to N-1. A yearly model needs it.")
@click.option("--step", type=float, metavar="DT", help="In continuous time, report a row every DT years (default 1).")
@click.option("--start", metavar="FILE", help="Also start from this plan: a table of the controls by year or time.")
@_time_limit_option()
@choose_option
@regime_option
@result_options
def path(model: Model, output: Output, **options: Any) -> None:
    """The best plan from the initial stocks: year by year, or a forest's cuts."""
    given = accepted(model.path, options)
    if "years" not in given and "years" in inspect.signature(model.path).parameters:
        raise click.UsageError("Missing option '--years'.")
    output.show(model.path(**given))


@main.command()
@repeated(
    "--over",
    "over",
    "STOCK=FROM:TO:COUNT",
    "Also give the rule at these levels of a stock.",
    pairs("STOCK=FROM:TO:COUNT", list),
)
@seed_option
@choose_option
@regime_option
@result_options
def policy(model: Model, output: Output, **options: Any) -> None:
    """The optimal feedback rule, as a function of the stocks.

    It gives the controls, the value and the shadow prices, with the Skiba points and the long runs. Under chance
    it maximises the expected value. Above two stocks it then gives a bound on what any other rule could earn.
    """
    output.show(model.policy(**options))


@main.command()
@path_options()
@regimes_option
@result_options
def check(model: Model, regimes: Texts, output: Output, **options: Any) -> None:
    """Hold the shadow prices against the optimality conditions.

    It checks the steady state and a path of every regime, and exits with 1 if a check fails.
    """
    output.show_verdict(model.check(*regimes, **accepted(model.check, options)))


@main.command()
@click.option("--year", type=length, metavar="T", help="Explain this year or time of the path instead.")
@regime_option
@result_options
def explain(model: Model, regime: str | None, year: float | None, output: Output) -> None:
    """Split each price of the steady state into its parts.

    It also shows why each stage is spared, thinned or taken whole.
    """
    model.require("explain")
    if year is None:
        output.show(model.steady_state(regime).explain())
    elif 0 <= year < math.inf:
        output.show(model.path(regime, years=int(year) + 1).explain(year))
    else:
        raise click.UsageError(f"--year must be a number from 0 on, not {year}.")


@main.command()
@repeated("--parameter", "names", "NAME", "Take only this parameter.")
@click.option("--period", type=int, metavar="N", help="Take the best N-year cycle.")
@click.option("--years", type=length, metavar="N", help="Take years 0 to N-1 of the path.")
@end_option
@regime_option
@result_options
def sensitivity(model: Model, names: Texts, output: Output, **options: Any) -> None:
    """How the steady state responds to each parameter.

    It gives exact derivatives and elasticities of the objective, the values and the prices.
    """
    model.require("sensitivities")
    # A misspelt name should not cost a solve.
    if names:
        known = model.describe().to_dict()["parameters"]
        for name in names:
            if name not in known:
                raise InputError(unknown("parameter", name, known))
    method: Any = model.path
    misplaced = "period"
    if options["years"] is None:
        method = model.steady_state
        misplaced = "end"
    if options[misplaced] is not None:
        raise click.UsageError("Give --years, with or without --end, for a path; or --period alone for a cycle.")
    output.show(method(**accepted(method, options)).sensitivities(*names))


@main.command()
@click.option("--toward", metavar="NAME", required=True, help="The regime whose steady state is the target.")
@repeated("--on", "on", "QUANTITY", "Pay for each unit of this quantity or formula. In a game: PLAYER=QUANTITY.")
@regime_option
@result_options
def incentives(model: Model, output: Output, **options: Any) -> None:
    """The payments under which a regime chooses another's steady state.

    They are proved by solving again. Where none can do it, it says why, and gives the best that it finds.
    """
    output.show(model.incentives(**options))
