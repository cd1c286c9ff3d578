"""The commands that solve: compare, steady and path."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import click

from harvestopt.cli.options import accepted, model_options, regime_option, regimes_option, stand_options
from harvestopt.cli.output import Output, outputs, plot_option, tell
from harvestopt.errors import InputError, SolveError, unknown

if TYPE_CHECKING:
    from harvestopt.api.model import Model
    from harvestopt.api.solution import Solution

end_option = click.option(
    "--end",
    type=click.Choice(["infinite", "free"]),
    help="infinite (the default): the plan never ends. free: nothing counts after year N-1.",
)


@click.command()
@regimes_option
@outputs("latex")
@plot_option
@model_options
def compare(model: Model, regimes: tuple[str, ...], output: Output) -> None:
    """The regimes' steady states side by side."""
    from harvestopt.api.solution import Comparison
    from harvestopt.output.spreadsheet import results_csv
    from harvestopt.output.typeset import comparison_latex
    from harvestopt.solutions.display import comparison_text
    from harvestopt.solutions.document import json_text

    model.compare  # noqa: B018  (a forest refuses it)
    solutions = [_steady_state(model, name) for name in _compared(model, regimes)]
    results = [solution._result for solution in solutions]
    for result in results:
        for warning in result.warnings:
            tell(f"Warning: regime {result.regime}: {warning}")
    output.write(
        table=lambda: comparison_text(results, output.encoding),
        json=lambda: json_text([solution.to_dict() for solution in solutions]),
        csv=lambda: results_csv(results),
        latex=lambda: comparison_latex(results),
    )
    output.draw(Comparison(solutions)._sheet)


@click.command()
@click.option("--period", type=int, metavar="N", help="The best N-year cycle.")
@click.option("--certify", is_flag=True, help="Prove with SCIP that no undiscounted steady state in a box gains more.")
@click.option("--time-limit", type=float, metavar="S", help="Seconds for the proof (default 60).")
@click.option("--box", type=float, metavar="F", help="The proof covers F times the herd's size (default 10).")
@regime_option
@outputs("latex")
@plot_option
@model_options
def steady(model: Model, regime: str | None, output: Output, **options: Any) -> None:
    """One regime's optimal steady state."""
    solution = model.steady_state(regime, **accepted(model.steady_state, **options))
    _report(solution, output)
    if solution.certificate and not solution.certificate["proved"]:
        click.get_current_context().exit(1)


@click.command()
@click.option("--years", type=int, metavar="N", help="Report years 0 to N-1. A yearly model needs it.")
@end_option
@stand_options
@regime_option
@outputs("latex")
@plot_option
@model_options
def path(model: Model, regime: str | None, output: Output, **options: Any) -> None:
    """The best plan from the initial stocks: year by year, or a forest's cuts."""
    given = accepted(model.path, **options)
    if "years" not in given and "years" in model._spec.kind.sweep_options:
        raise click.UsageError("Missing option '--years'.")
    _report(model.path(regime, **given), output)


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
    from harvestopt.output.spreadsheet import results_csv
    from harvestopt.solutions.display import result_text
    from harvestopt.solutions.document import json_text

    for warning in solution.warnings:
        tell(f"Warning: {warning}")
    output.write(
        table=lambda: result_text(solution._result, output.encoding),
        json=lambda: json_text(solution.to_dict()),
        csv=lambda: results_csv([solution._result]),
        latex=solution.to_latex,
    )
    output.draw(solution._sheet)


COMMANDS = (compare, steady, path)
