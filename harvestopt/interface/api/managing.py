"""The methods of `Model` for managing a real herd: from its records to a quota, and the risks of a policy."""

from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from harvestopt.analysis.sweeps.executor import Executor
from harvestopt.interface.api.common import ByName, Common, FilePath, no_progress
from harvestopt.io.output.result import announced
from harvestopt.model.players import refuse_game
from harvestopt.model.problem import pose, refuse_changing_rate

if TYPE_CHECKING:
    from harvestopt.fitting.preview import RecordsPreview
    from harvestopt.fitting.result import Fit
    from harvestopt.management.advice.result import Advice
    from harvestopt.management.quotas.result import QuotaPlan, Simulation
    from harvestopt.management.risk.result import Risk


Progress = Callable[[str, int, int], object]
"""A function that is told what is being done, how much of it is done, and how much there is."""


class Managing(Common):
    """The part of `Model` that fits it to records, and tries or plans quotas."""

    def columns(
        self,
        roles: Mapping[str, str],
        *,
        errors: Mapping[str, str] | None = None,
        kinds: Mapping[str, Mapping[str, str]] | None = None,
    ) -> dict[str, dict[str, Any]]:
        """Turn the roles of a table's columns into the entries of a mapping, with their sums and ratios.

        Parameters
        ----------
        roles : dict
            For each header, the name of one of the model's measures or tallies, as `propose` gives them.
        errors : dict, optional
            For a header, the file whose column of that name has its relative standard errors.
        kinds : dict, optional
            For a table with a row for each animal, what `Survey.kinds` gives. The `roles` are then those of the kinds.

        Returns
        -------
        dict
            The key ``columns`` of that table.
        """
        from harvestopt.fitting.proposal import mapped_columns

        self.require("columns")
        return mapped_columns(self._spec, roles, errors or {}, kinds or {})

    def records(self, mapping: FilePath | Mapping[str, Any]) -> "RecordsPreview":
        """Read the records that a mapping names, without fitting them.

        Parameters
        ----------
        mapping : str, path or dict
            A mapping as `fit` takes it.

        Returns
        -------
        RecordsPreview
            The `values` by year, the `notices` on them, and the `assumptions` of a fit.
        """
        from harvestopt.fitting.preview import RecordsPreview

        self.require("records")
        return RecordsPreview(self._spec, mapping)

    def load_fit(self, mapping: FilePath | Mapping[str, Any], path: FilePath, *, level: float | str = 0.95) -> "Fit":
        """Open a fit that was saved with its draws. All its figures are then the posterior's.

        Parameters
        ----------
        mapping : str, path or dict
            The mapping that was fitted. A fit of other records or other assumptions is refused.
        path : str or path
            The fit's JSON file.
        level : float or str
            The probability of the intervals.

        Returns
        -------
        Fit
            As `fit` gives it.
        """
        from harvestopt.fitting.result import load_fit

        self.require("load_fit")
        return load_fit(self, mapping, Path(path), level)

    def fit(
        self,
        mapping: FilePath | Mapping[str, Any],
        *,
        keep: Collection[str] = (),
        draws: int | None = None,
        seed: int = 0,
        level: float | str = 0.95,
        progress: Progress = no_progress,
    ) -> "Fit":
        """Estimate parameters and the unseen herd from yearly records and priors.

        Parameters
        ----------
        mapping : str, path or dict
            A TOML file that says what to estimate, and what each column of the records measures with which error;
            or its keys as a dict, whose paths are then relative to the working folder.
        keep : collection of str
            Parameters to which the mapping may give no value. Without this, its values replace the model's.
        draws : int, optional
            Also sample the posterior, so many times. Where an error is estimated, the default is 2,000.
        seed : int
            Another seed gives other draws.
        level : float or str
            The probability of the intervals, as ``0.75`` or ``"75%"``.
        progress : callable, optional
            Called now and then with what is being done, how much of it is done, and how much there is.

        Returns
        -------
        Fit
            The `estimates` with their intervals, any `posterior` with its `diagnostics`, and the fitted `model`.
        """
        from harvestopt.fitting.result import fit_model

        self.require("fit")
        return fit_model(self, mapping, _names(keep), draws, seed, level, progress)

    def advise(
        self,
        mapping: FilePath | Mapping[str, Any],
        regime: str | None = None,
        *,
        tried: ByName = None,
        keep: Collection[str] = (),
        draws: int = 2000,
        seed: int = 0,
        level: float | str = 0.95,
        fit: "Fit | FilePath | None" = None,
        language: str | None = None,
        progress: Progress = no_progress,
    ) -> "Advice":
        """Fit the records, and choose next season's quota within the stated risks.

        The quota follows the mapping's goal, rule or regime. With none of them it holds the herd as it is.

        Parameters
        ----------
        mapping : str, path or dict
            A mapping as `fit` takes it, with a ``plan``. This model replaces the one that the mapping names.
        regime : str, optional
            Choose the quota for this regime's best expected value, in place of any regime that the ``plan`` names.
        tried : dict, optional
            A quota to describe in place of the recommended one, by category. The others stay as recommended.
        keep, draws, seed, level, progress
            These mean the same as in `fit`.
        fit : Fit, str or path, optional
            A fit of the same mapping with draws, or its JSON file. It takes the place of `draws` and `seed`.
        language : {"en", "nb", "sv"}, optional
            That of the report, in place of the mapping's.

        Returns
        -------
        Advice
            The `quota`, its `reason`, `chances` and `alternatives`, and a `forecast`. Its `report` is for a board.

        Raises
        ------
        SolveError
            If the sampler does not converge, if an estimate has no end, or if the risks contradict each other.
        """
        from harvestopt.fitting.result import posterior_of
        from harvestopt.management.advice.advise import adviser_of, fitted
        from harvestopt.management.advice.request import read_request, read_tried
        from harvestopt.management.advice.result import Advice

        self.require("advise")
        request = read_request(self._spec, mapping, regime, _names(keep), level, language)
        tried = read_tried(request.categories, tried)
        if fit is None:
            posterior = fitted(request, tried, self._settings, draws, seed, progress)
        else:
            posterior = posterior_of(fit, request.mapping)
        return announced(Advice(adviser_of(request, posterior, self._settings, progress), tried, {}))

    def simulate(
        self,
        regime: str | None = None,
        years: int | None = None,
        *,
        fix: ByName = None,
        take: ByName = None,
        table: FilePath | None = None,
        count: ByName = None,
        start_year: int | None = None,
    ) -> "Simulation":
        """Run a given policy from the initial stocks, and find what it loses against the optimum.

        Every control needs a value, from `fix`, `take`, `table` or the regime. The last number of a list or a column
        holds for ever. A quota that exceeds the herd takes all there are; other rules are reported, not enforced.

        Parameters
        ----------
        regime : str, optional
            Gives the gain, the rules, and the controls that are not set here. The default is the model's first.
        years : int, optional
            How many years to run. The default is the length of `table`.
        fix : dict, optional
            By control: a number, a formula or a list by year, as ``{"h": [0.1, 0.2]}``.
        take : dict, optional
            By count: a number of animals or a list by year, as ``{"H": [3000, 2800]}``.
        table : str or path, optional
            A file with a column ``year``, and columns of controls, counts and parameters.
        count : dict, optional
            By control, the quantity or formula that counts its animals, or None if it takes none. Needed only where
            the model leaves that unclear.
        start_year : int, optional
            The label of the first year. The default is the first year of `table`, or 0.

        Returns
        -------
        Simulation
            The `values` by year, the `loss`, the `shortfalls` and the `broken_rules`.
        """
        from harvestopt.management.quotas.simulate import simulate

        self.require("simulate")
        return simulate(self._spec, self._settings, regime, years, fix, take, table, count, start_year)

    def plan(
        self,
        regime: str | None = None,
        years: int = 5,
        *,
        targets: Sequence[str] = (),
        max_change: Any = None,
        now: ByName | str = None,
        count: ByName = None,
        whole: bool | None = None,
        start_year: int | None = None,
    ) -> "QuotaPlan":
        """Find the quota for the next years: the start of the best endless plan, in whole animals.

        Parameters
        ----------
        regime : str, optional
            The default is the model's first.
        years : int
            How many years to give a quota for, at most 200.
        targets : list of str
            Further rules, as ``"X >= 900 @ 5:"``. One with no years holds from the end of the plan on.
        max_change : str, number or dict, optional
            The most that a quota may change in a year: ``"20%"``, ``10`` or ``"20%+2"``. A dict gives limits by
            count, where the key ``""`` stands for all the others.
        now : dict or str, optional
            Last year's numbers or rates by name, or a regime with a fixed policy. `max_change` counts from it, and
            the plan's `gain` is measured against carrying on with it.
        count : dict, optional
            By control, the quantity or formula that counts its animals, or None if it takes none. Needed only where
            the model leaves that unclear.
        whole : bool, optional
            Whether to round. The default is to round a quota that is in animals.
        start_year : int, optional
            The label of the first year. With it, targets may name calendar years.

        Returns
        -------
        QuotaPlan
            The `quota`, the herd under it, its `gain` and `rounding_cost`, and the prices of the `limits`.
        """
        from harvestopt.management.quotas.plan import plan

        self.require("plan")
        return plan(self._spec, self._settings, regime, years, targets, max_change, now, count, whole, start_year)

    def risk(
        self,
        regime: str | None = None,
        years: int = 30,
        *,
        draws: int = 1000,
        policies: Sequence[str] | str = (),
        limits: Sequence[str] | str = (),
        tune: ByName = None,
        accept: float | str = 0.05,
        observe: ByName = None,
        implement: ByName = None,
        seed: int = 0,
        workers: int = 1,
        scheduler: str | None = None,
    ) -> "Risk":
        """Run several policies on the same random futures: a management strategy evaluation.

        Parameters
        ----------
        regime : str, optional
            Gives the gain and the rules. The default is the model's first.
        years : int
            Years 0 to ``years - 1`` are reported. The differences between policies, and the tuning, count all years.
        draws : int
            The number of futures.
        policies : list of str
            Each is ``"optimal"``, the rule of `policy`; ``"replan"``, each year's optimum without shocks; a regime
            with a fixed policy; or a harvest control rule, as ``"h=max(0, 1 - S/x); g=0.1"``. The default is the
            regime's own fixed policy, or else ``"optimal"``, or ``"replan"`` where `policy` does not apply.
        limits : list of str
            Relations such as ``"X >= 250"``, for the chance that each is broken in some year.
        tune : dict, optional
            The rules' coefficients to optimise, with the values to start from, as ``{"S": 30}``.
        accept : float or str
            The chance of breaking each limit that a tuned rule may have, as ``0.05`` or ``"5%"``.
        observe, implement : dict, optional
            The errors in the count of a stock, and in carrying out a control, as ``{"X": "15%"}`` or ``{"X": 0.15}``.
            Each is the standard deviation of a lognormal factor with a mean of 1.
        seed : int
            Another seed gives other futures.
        workers, scheduler
            Where to compute, as in `sweep`. They do not change the result.

        Returns
        -------
        Risk
            It has an entry in `policies` and a row in `table` for each policy, and their `values` by year.
        """
        from harvestopt.management.risk.request import request_of
        from harvestopt.management.risk.result import Risk

        self.require("risk")
        problem = pose(self._spec, regime)
        refuse_game(problem, "risk", "With feedback strategies, policy gives them under shocks.")
        refuse_changing_rate(problem, "risk")
        request = request_of(problem, years, draws, seed, limits, accept, observe, implement)
        return announced(Risk(request, self._settings, policies, tune, Executor(workers, scheduler)))


def _names(keep: Collection[str]) -> Collection[str]:
    """Take a single name as a list of one, and not as a collection of its letters."""
    if isinstance(keep, str):
        return [keep]
    return keep
