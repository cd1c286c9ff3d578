"""The commands that solve: compare, steady and path."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal

import click

from harvestopt.cli.options import model_options, regime_option, regimes_option
from harvestopt.cli.output import Output, output_options, tell
from harvestopt.errors import InputError, SolveError, unknown

if TYPE_CHECKING:
    from harvestopt.api.model import Model
    from harvestopt.api.solution import Solution

end_option = click.option(
    "--end",
    type=click.Choice(["infinite", "free"]),
    default="infinite",
    help="infinite (the default): the plan never ends. free: nothing counts after year N-1.",
)


@click.command()
@regimes_option
@output_options
@model_options
def compare(model: Model, regimes: tuple[str, ...], output: Output) -> None:
    """The regimes' steady states side by side."""
    from harvestopt.presentation.document import json_text
    from harvestopt.presentation.results import comparison_text
    from harvestopt.presentation.spreadsheet import results_csv

    solutions = [_steady_state(model, name) for name in _compared(model, regimes)]
    results = [solution._result for solution in solutions]
    for result in results:
        for warning in result.warnings:
            tell(f"Warning: regime {result.regime}: {warning}")
    output.write(
        table=lambda: comparison_text(results, output.encoding),
        json=lambda: json_text([solution.to_dict() for solution in solutions]),
        csv=lambda: results_csv(results),
    )


@click.command()
@click.option("--period", type=int, default=1, metavar="N", help="The best N-year cycle.")
@click.option("--certify", is_flag=True, help="Prove with SCIP that no undiscounted steady state in a box gains more.")
@click.option("--time-limit", type=float, metavar="S", help="Seconds for the proof (default 60).")
@click.option("--box", type=float, metavar="F", help="The proof covers F times the herd's size (default 10).")
@regime_option
@output_options
@model_options
def steady(
    model: Model,
    regime: str | None,
    period: int,
    certify: bool,
    time_limit: float | None,
    box: float | None,
    output: Output,
) -> None:
    """One regime's optimal steady state."""
    solution = model.steady_state(regime, period=period, certify=certify, time_limit=time_limit, box=box)
    _report(solution, output)
    if solution.certificate and not solution.certificate["proved"]:
        click.get_current_context().exit(1)


@click.command()
@click.option("--years", type=int, required=True, metavar="N", help="Report years 0 to N-1.")
@end_option
@regime_option
@output_options
@model_options
def path(model: Model, regime: str | None, years: int, end: Literal["infinite", "free"], output: Output) -> None:
    """The best plan, year by year, from the initial stocks."""
    _report(model.path(regime, years=years, end=end), output)


def _compared(model: Model, asked: Sequence[str]) -> list[str]:
    regimes = model._spec.regimes
    for name in asked:
        if name not in regimes:
            raise InputError(unknown("regime", name, regimes))
    names = list(dict.fromkeys(asked)) or [name for name, regime in regimes.items() if regime.compare]
    if not names:
        raise InputError(f"Every regime has compare=False. Pick some with --regime: {', '.join(regimes)}.")
    return names


def _steady_state(model: Model, regime: str) -> Solution:
    try:
        return model.steady_state(regime)
    except SolveError as error:
        if f"regime {regime}" in str(error):
            raise
        raise SolveError(f"Under regime {regime}: {error}") from error


def _report(solution: Solution, output: Output) -> None:
    from harvestopt.presentation.document import json_text
    from harvestopt.presentation.results import result_text
    from harvestopt.presentation.spreadsheet import results_csv

    for warning in solution.warnings:
        tell(f"Warning: {warning}")
    output.write(
        table=lambda: result_text(solution._result, output.encoding),
        json=lambda: json_text(solution.to_dict()),
        csv=lambda: results_csv([solution._result]),
    )


COMMANDS = (compare, steady, path)
