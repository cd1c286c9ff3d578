"""When two numbers, stocks or plans count as the same. Each threshold has its one home here.

Gaps between stocks are those of `Study.distance`: relative to the larger stock, or to a small typical one.
"""

TIED = 1e-10
"""Values of polished optima that differ by less than this share differ by rounding alone."""
BETTER = 1e-6
"""A plan beats another if it is worth this share more. The end of a solved horizon moves a value by less."""

SAME = 1e-6
"""Stocks this close are the same."""
RECURRENT = 1e-4
"""A simulated trajectory that comes this close to stocks, such as its own of an earlier year, can stay with them."""
NEAR = 0.02
"""A path whose stocks are this close to a long run has arrived in it."""
BASIN = 0.2
"""Stocks this close lead a local solve to the same optimum."""
FAR = 0.5
"""Trajectories whose stocks are this far apart lead to different long runs."""
JUMP = 1e-3
"""Stocks that stay this far apart on the two sides of a switch point jump there."""
STILL = 1e-8
"""Reported years have stopped moving when a longer horizon changes them by less than this share."""

EMPTY = 1e-12
"""A stock below this share of both its typical and its initial size is empty."""
WIPED_OUT = 1e-6
"""A stock that falls to this share of what it was is gone, but for IPOPT's tolerance or an endless decay."""
SMALL = 1e-3
"""Below this share of its typical size a stock is lost in IPOPT's tolerance, and is measured by its own size."""

NEGLIGIBLE = 1e-7
"""Years whose discount factor is below this cannot change which plan is best."""
LEANING = 2
"""A plan whose prices grow by this factor in its late years leans on the end of its horizon, and may be doomed."""


def at_stake(value: float, gain: float, years: float) -> float:
    """The size of a `value` as far as choices can move it, which a constant in the gain does not inflate.

    `gain` is by how much they move one year's gain, and so many `years` count. Tolerances are shares of this size. It
    keeps a little of the value itself, so that they stay above its rounding error.
    """
    return min(abs(value), gain * years) + 1e-3 * gain + 1e-6 * abs(value)
