"""A quick search for other optima at many points at once, from starts like those of `steady`."""

from dataclasses import replace

import numpy as np

from harvestopt.kkt.newton import ascend
from harvestopt.optimization.starts import harvest_shares, harvesting
from harvestopt.optimization.steady import STARTS
from harvestopt.solvers.compiled import Array
from harvestopt.sweeps.branches import Branches, Optima


def scouted(branches: Branches, points: Array, homes: Optima) -> tuple[Optima, float]:
    """The optima that scouts reach, and the share of the scouts that reach a living one.

    Each of `homes` lends its point, its sizes and its prices to scouts with other herds and harvests.
    """
    instance, rng = branches.instance, np.random.default_rng(0)
    count = int(np.clip(2e6 // (len(homes) * len(instance.order) ** 2), 2, STARTS))
    scouts = _resized(branches, points, homes)[np.repeat(np.arange(len(homes)), count)]
    conditions, z = branches.conditions(points, scouts), scouts.z.copy()
    stocks, controls, n = instance.stocks[0], instance.controls[0], instance.program.n

    # Half of the herds are evenly spaced up to the unhunted size, and half over two orders of magnitude.
    # One in ten is empty, since an empty range can be best and is hard to reach.
    turn = np.arange(len(z)) % count
    rank = (turn + rng.random(len(z))) / count
    herd = np.where(turn % 2, 1.1 * rank, 10 ** (0.1 - 1.8 * rank)) * (turn % 10 != 4)
    z[:, stocks] = scouts.levels[:, stocks] * herd[:, None] * rng.uniform(0.6, 1.4, (len(z), len(stocks)))
    amounts = harvest_shares(len(z), len(controls), rng) * scouts.levels[:, controls]
    z[:, controls] = harvesting(amounts, conditions.low[:, controls], conditions.high[:, controls])
    z[:, :n] = np.clip(z[:, :n], conditions.low[:, :n], conditions.high[:, :n])

    reached, sound = branches.solved(points, replace(scouts, z=ascend(conditions, z), chosen=scouts.chosen & False))
    return reached[sound].distinct(), float(np.mean(sound & ~branches.is_extinct(reached)))


def _resized(branches: Branches, points: Array, homes: Optima) -> Optima:
    """An optimum has the sizes of the point where its branch was found. Renew those that its herd no longer fits."""
    instance, levels, gain = branches.instance, homes.levels.copy(), homes.gain.copy()
    herd = np.max(np.abs(branches.stocks(homes)) / levels[:, instance.stocks[0]], axis=1)
    for row in np.flatnonzero((herd < 0.2) | (herd > 1.1)).tolist():
        study = branches.study(points[homes.at[row]])
        scales = instance.scales(study.sizes, homes.z[row, : instance.program.n], study.cycle(1).p)
        levels[row], gain[row] = scales.levels, scales.gain
    return replace(homes, levels=levels, gain=gain)
