"""Time `policy` under shocks beside QuantEcon's DiscreteDP, at equal accuracy of the rule; and time `risk`.

The model is the one-stock growth model of Miranda and Fackler (2002), with a power gain. It needs
`pip install quantecon`. Times are processor times after the imports and Numba's compilation, on one thread.
"""

import time
import warnings

import click
import numpy as np
from quantecon.markov import DiscreteDP
from scipy import sparse
from scipy.interpolate import CubicSpline

import harvestopt

RHO, SD = 0.9, 0.100251
STOCKS = np.linspace(5, 9.5, 200)
"""Where the rules are compared."""
LOW, HIGH = 4.4, 9.8
"""The range that `policy` chooses. DiscreteDP is given it."""


def outcomes(count):
    scores, weights = np.polynomial.hermite_e.hermegauss(count)
    variance = np.log1p(SD**2)
    return np.exp(np.sqrt(variance) * scores - variance / 2), weights / weights.sum()


def growth():
    model = harvestopt.Model("growth")
    z = model.parameter("z", 1)
    model.shock(z, "lognormal", sd=SD)
    model.discount(1 / RHO - 1)
    s, k = model.stock("s", initial=5), model.control("k", bounds=(0, None))
    model.rule("available", k <= 0.99 * s)
    model.next(s, 0.9 * k + z * k**0.5)
    model.regime("planner", maximize=(s - k) ** 0.8 / 0.8)
    return model


def true_rule():
    """By the endogenous grid method, which shares nothing with either program."""
    (z, weights), k = outcomes(21), np.linspace(1.5, 16, 3000)
    stocks = 1.3 * k
    for _ in range(400):
        taken = CubicSpline(stocks, stocks - k)(0.9 * k[:, None] + z * k[:, None] ** 0.5)
        stocks = k + (RHO * (taken**-0.2 * (0.9 + 0.5 * z / k[:, None] ** 0.5)) @ weights) ** -5
    return CubicSpline(stocks, k)(STOCKS)


def discrete_rule(count):
    """So many states, and as many levels of the investment, of which each state takes those that leave a gain."""
    (z, weights), states, k = outcomes(5), np.linspace(LOW, HIGH, count), np.linspace(3.4, 7.4, count)
    places = np.interp(0.9 * k[:, None] + z * k[:, None] ** 0.5, states, np.arange(count)).clip(0, count - 1 - 1e-9)
    below, share = places.astype(int), places % 1
    entries = np.hstack([weights * (1 - share), weights * share]).ravel()
    following = sparse.csr_matrix(
        (entries, (np.arange(count).repeat(10), np.hstack([below, below + 1]).ravel())), (count, count)
    )
    s, a = np.nonzero(k < 0.99 * states[:, None])
    solved = DiscreteDP((states[s] - k[a]) ** 0.8 / 0.8, following[a], RHO, s, a).solve("policy_iteration")
    return np.interp(STOCKS, states, k[solved.sigma])


def timed(work):
    start = time.process_time()
    return work(), time.process_time() - start


@click.command()
@click.option("--accuracy", default=1e-4, help="The largest relative error of the rule that counts as equal.")
def main(accuracy):
    warnings.simplefilter("ignore", harvestopt.HarvestWarning)
    truth = true_rule()
    discrete_rule(50), growth().policy()
    rule, own = timed(lambda: growth().policy()(s=STOCKS)["k"].to_numpy())
    click.echo(f"{'policy':<28}{own:7.2f} s   error {np.abs(rule / truth - 1).max():.1e}")
    for count in (500, 1000, 2000, 3000, 4000, 5000, 6000, 7000, 8000, 10_000):
        rule, seconds = timed(lambda: discrete_rule(count))  # noqa: B023
        error = np.abs(rule / truth - 1).max()
        click.echo(
            f"DiscreteDP, {count:6,} states   {seconds:7.2f} s   error {error:.1e}   {seconds / own:.1f} times policy's"
        )
        if error <= accuracy:
            break
    winters = {"s_c": [0.5, 1], "s": [0.75, 1], "probability": [0.2, 0.8]}
    moose = harvestopt.load("moose").with_parameters(delta=0.05).with_shocks(winters)
    seconds = timed(lambda: moose.risk(years=50, draws=10_000, policies="Current"))[1]
    click.echo(f"risk, 10,000 moose futures of 50 years under a fixed rule: {seconds:.2f} s")
    seconds = timed(moose.with_initial(X_y=26_000, X_f=45_000, X_m=13_000).policy)[1]
    click.echo(f"policy, the moose in hard winters: {seconds:.2f} s")


if __name__ == "__main__":
    main()
