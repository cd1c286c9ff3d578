"""Markov chains from a posterior density, and the diagnostics of their convergence.

The chains are nutpie's No-U-Turn Sampler (Hoffman and Gelman, 2014), and each runs for a set number of draws.
The diagnostics are ArviZ's rank-normalised R-hat and effective sample sizes (Vehtari and others, 2021).
"""

import os
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib import import_module
from inspect import signature
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np

from harvestopt.fitting.density import Density
from harvestopt.fitting.laplace import Whitening
from harvestopt.numerics.compiled import Array, call

_DEPTH = 8
"""A draw takes at most two to this power of steps."""


class Chains(NamedTuple):
    """How to run the sampler."""

    length: int
    """The draws that each chain gives."""
    number: int = 4
    acceptance: float = 0.95
    """A higher rate of acceptance gives shorter steps."""
    tuning: int = 400
    """The draws with which each chain tunes itself, and which are then dropped."""


@cache
def _library(name: str) -> Any:
    """Import nutpie or ArviZ, which take seconds.

    ArviZ 0.23, which nutpie imports too, warns of its next version and notes that in the user's cache folder.
    It fails if the folder is read-only, so it is lent a temporary one. Matplotlib must find its own cache first.
    """
    import_module("matplotlib.font_manager")
    usual = os.environ.get("XDG_CACHE_HOME")
    with TemporaryDirectory(prefix="harvestopt-") as folder, warnings.catch_warnings(action="ignore"):
        os.environ["XDG_CACHE_HOME"] = folder
        try:
            return import_module(name)
        finally:
            del os.environ["XDG_CACHE_HOME"]
            if usual is not None:
                os.environ["XDG_CACHE_HOME"] = usual


def run_chains(
    density: Density,
    starts: list[Array],
    chains: Chains,
    rng: np.random.Generator,
    progress: Callable[[int, int], object],
) -> tuple[Array, float]:
    """Draw from a `density`. Returns the coordinates, chain after chain, and the share of draws that diverged.

    The `chains` start in turn near each of the modes `starts`, and run in the whitened coordinates of the first.
    `progress` is called with the number of draws made, and the number in all.
    """
    whitening = Whitening(density, starts[0])
    size = len(starts[0])
    # The sampler spends its time in this function, so it is bound to its arrays once.
    point = np.zeros(size)
    value = np.zeros(1)
    gradient = np.zeros(size)
    buffer, evaluate = whitening.log_density.buffer()
    buffer.set_arg(0, point.data)
    buffer.set_res(0, value.data)
    buffer.set_res(1, gradient.data)
    made = 0

    def whitened(y: Array) -> tuple[float, Array]:
        point[:] = y
        evaluate()
        if value[0] > -np.inf:
            return value[0], gradient.copy()
        return np.nan, np.zeros(size)

    def recorded(y: Array) -> dict[str, Array]:
        nonlocal made
        made += 1
        return {"y": np.array(y)}

    def initial_point(mode: Array) -> Array:
        """A random point near a `mode`, and nearer still until its density is not far lower."""
        middle = whitening.whitened(mode)
        for spread in np.geomspace(1, 1e-4, 30):
            y = middle + spread * rng.normal(size=size)
            if whitened(y)[0] > whitened(middle)[0] - 3 * size:
                return y
        return middle

    total = chains.number * (chains.tuning + chains.length)
    traces = []
    for chain in range(chains.number):
        first = initial_point(starts[chain % len(starts)])
        model = _library("nutpie.compiled_pyfunc").from_pyfunc(
            size,
            lambda: whitened,
            lambda *_: recorded,
            expanded_dtypes=[np.dtype(float)],
            expanded_shapes=[(size,)],
            expanded_names=["y"],
            make_initial_point_fn=lambda _, y=first: y,
        )
        options = {"draws": chains.length, "tune": chains.tuning, "target_accept": chains.acceptance}
        options["seed"] = int(rng.integers(2**31))
        traces.append(_run_chain(model, options, lambda: progress(made, total)))
    (coordinates,) = call(whitening.coordinates, np.vstack([trace["posterior"]["y"].values[0] for trace in traces]))
    return coordinates, float(np.mean([trace["sample_stats"]["diverging"].values for trace in traces]))


def _run_chain(model: Any, options: dict[str, Any], report: Callable[[], object]) -> Any:
    """Run one chain of nutpie's `model`, call `report` now and then, and return its trace."""
    sample = _library("nutpie").sample
    # Python 3.11 gets no later nutpie than 0.16.8, which has only the second of these two spellings.
    if "adaptation" in signature(sample).parameters:
        options["adaptation"] = "low_rank"
    else:
        options["low_rank_modified_mass_matrix"] = True
    # Left to block, the sampler would answer Ctrl-C with the draws that it has so far.
    running = sample(model, maxdepth=_DEPTH, chains=1, progress_bar=False, blocking=False, **options)
    trace = None
    try:
        while trace is None:
            with suppress(TimeoutError), warnings.catch_warnings(action="ignore"):
                trace = running.wait(timeout=0.2)
            report()
    except BaseException:
        with suppress(Exception):
            running.cancel()
        raise
    return trace


def diagnostics(values: Array) -> tuple[float, float]:
    """The effective sample size and R-hat of some `values`, by chain and draw.

    The size is the lesser of those for the bulk and for the tails.
    """
    if np.ptp(values) <= 1e-12 * np.abs(values).max():
        return values.size, 1.0
    arviz = _library("arviz")
    with warnings.catch_warnings(action="ignore"):
        sizes = arviz.ess(values, method="bulk"), arviz.ess(values, method="tail", prob=(0.05, 0.95))
        return float(min(sizes)), float(arviz.rhat(values))
