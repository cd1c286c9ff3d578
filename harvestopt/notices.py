"""Warnings as data: each has a stable code, and is put into words for Python or for the command line on output."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from harvestopt.language import filled

_CODES = {
    "doubt": """
        all_points_failed approximate_prices approximate_threshold assumed_control assumed_hunt assumed_kill
        baseline_incomplete better_cycle bounded_posterior change_exceeded check_failed closed_season coarse_grid
        continuum_of_equilibria control_unbounded cut_short difference_unknown divergent_draws draws_without_plan failed
        failed_hindcast failed_points failed_prior failed_retrospective failed_runs few_effective_draws
        final_rules_ignored gain_unknown hidden_column idle_shock implausible_first_year improper_posterior
        incomplete_sum inexact_rows inexact_rule infeasible invalid limit_not_kept linear_terminal_value local_search
        loose_bound loss_unknown missing_effort more_thresholds negative_stock no_benchmark no_cycle no_explanation
        no_plan no_process_error no_recommendation no_sensitivities no_steady_state not_a_maximum not_confirmed
        not_converged not_proved not_reached off_grid other_fit other_start_year outlier parameter_left_out poor_fit
        quota_above_low rough_equilibrium rows_unknown rule_differs saturated_fit saved search_unfinished
        several_equilibria several_steady_states shocks_ignored short_horizon split_season switch_not_located
        target_not_reached targets_left_out time_limit truncated_value tuning_flat tuning_unfinished unbounded
        uncounted_rows undefined_rule undefined_value undetermined_estimate undetermined_input undetermined_model
        undetermined_values unfinished_season unknown_long_run unknown_size unsuited_scale unusual_quota
        year_without_rows zero_kill
    """,
    "remark": """
        all_units baseline_breaks baseline_shortfall broken_rule choice_at_end choice_not_unique conserved_total
        control_as_last_year edge_of_viability edited_objective empty_stock extinction first_year_rule
        first_year_unlimited found_by_proof full_harvest gain_negative gain_unbounded goal_missed infeasible_stocks
        likeliest loss_negative loss_unbounded no_finite_price no_loss no_randomness not_rounded payments_not_unique
        price_range quantity_at_time_zero quota_above_herd quota_below_least quota_frozen risk_exceeded rule_broken
        shock_mean split_as_last_year table_extended worst_case
    """,
}
KINDS = {code: kind for kind, codes in _CODES.items() for code in codes.split()}
"""The kind of each warning's code.

A doubt says that the answer may be wrong, is incomplete, or is not what was asked for. A remark says something of an
answer that is right, such as that a rate is at its bound.
"""
LABELS = {"doubt": "Warning", "remark": "Note"}
"""What a reader sees before each kind."""


@dataclass(frozen=True)
class Option:
    """Something to type, which is spelled one way in Python and another on the command line."""

    python: str
    terminal: str


@dataclass(frozen=True, init=False)
class Notice:
    """A warning. Code tells notices apart by `code` and `data`, and never by their words.

    Parameters
    ----------
    code : str
        A stable word, such as ``"extinction"``.
    template : str
        The sentence, with a field of `str.format` for each datum. Users' text belongs in the data.
    **data
        Numbers and text; an `Option` for advice; or another `Notice`, which is quoted.
    """

    code: str
    template: str
    data: Mapping[str, Any]

    def __init__(self, code: str, template: str, /, **data: Any) -> None:
        # A frozen dataclass refuses plain assignment.
        vars(self).update(code=code, template=template, data=data)

    @property
    def kind(self) -> str:
        """Whether it is a doubt or a remark. A code from a later release's file counts as a doubt."""
        return KINDS.get(self.code, "doubt")

    @property
    def message(self) -> str:
        """The wording for Python, which is also that of JSON."""
        return self.words()

    def words(self, *, terminal: bool = False) -> str:
        """The sentence, with advice as flags if it is for the `terminal`."""
        data = dict(self.data)
        for name, datum in data.items():
            if isinstance(datum, Notice):
                data[name] = datum.words(terminal=terminal)
            elif isinstance(datum, Option):
                data[name] = datum.terminal if terminal else datum.python
        return filled(self.template, data)
