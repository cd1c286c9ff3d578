"""The methods of `Model` that give a changed copy of it."""

from typing import Any, Self

from harvestopt.interface.api.common import ByName, Common, merged
from harvestopt.model import settings, shocks
from harvestopt.model.records import Expr, Rule


class Variants(Common):
    """The part of `Model` that changes its initial stocks, policies, rules and shocks."""

    def with_initial(self, stocks: ByName = None, /, **values: Any) -> Self:
        """Change the stocks of year 0.

        Parameters
        ----------
        stocks : dict, optional
            The initial value of each stock, by its name.
        **values
            Further stocks, as keywords.

        Returns
        -------
        Model
            A copy. This model stays as it is.
        """
        return self._with(settings.with_initial(self._spec, merged(stocks, values)))

    def with_fixed(self, controls: ByName = None, /, **policies: Any) -> Self:
        """Let controls follow a given policy, in every regime.

        Parameters
        ----------
        controls : dict, optional
            For each name, a number or an expression, which can be text such as ``"0.2*X"``.
        **policies
            Further controls, as keywords.

        Returns
        -------
        Model
            A copy. This model stays as it is.
        """
        return self._with(settings.with_fixed(self._spec, merged(controls, policies)))

    def without(self, *rules: Rule | str) -> Self:
        """Drop rules from every regime.

        Parameters
        ----------
        *rules : str
            The names of the rules, or what `rule` returned for them.

        Returns
        -------
        Model
            A copy. This model stays as it is.
        """
        return self._with(settings.without(self._spec, rules))

    def with_rule(self, name: str, relation: Expr, **details: Any) -> Self:
        """Add a rule to every regime.

        Parameters
        ----------
        name : str
            The rule's name. Its shadow price is ``price_<name>``.
        relation : str or expression
            Such as ``"X_m >= 0.3*X_f"``, or from year 5 on ``"X <= 900 @ 5:"``. ``model["X"]`` gives a symbol.
        **details
            The other arguments of `rule`, such as ``unit`` and ``doc``.

        Returns
        -------
        Model
            A copy. This model stays as it is.
        """
        return self._with(settings.with_rule(self._spec, name, relation, **details))

    def with_shock(self, parameter: Expr | str, distribution: str, sd: Any) -> Self:
        """Draw a parameter anew each year, in place of any shock that it has. `policy` and `risk` take it in.

        Parameters
        ----------
        parameter : str or symbol
            The parameter that is drawn. Its value is the mean of the distribution.
        distribution : {"normal", "lognormal", "uniform", "gamma", "beta"}
            A beta distribution spans the parameter's bounds if it has both, and otherwise 0 to 1.
        sd : float, expression or str
            The standard deviation of the parameter itself, such as ``0.05`` or ``"0.2*r"``.

        Returns
        -------
        Model
            A copy. This model stays as it is.
        """
        return self._with(shocks.with_shock(self._spec, parameter, distribution, sd))

    def with_shocks(self, table: Any) -> Self:
        """Draw parameters together from a table of joint outcomes, in place of any shocks that they have.

        Parameters
        ----------
        table : str, path, dict or DataFrame
            A column for each parameter, and a row for each outcome. The rows are equally likely, unless there is a
            column ``probability``. Each parameter takes its mean as its value.

        Returns
        -------
        Model
            A copy. This model stays as it is.
        """
        return self._with(shocks.with_joint_shock(self._spec, table))
