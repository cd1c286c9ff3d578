"""Markov chains from a log density, by nutpie's No-U-Turn Sampler, with ArviZ's diagnostics."""

import os
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from tempfile import TemporaryDirectory
from typing import Any
from unittest.mock import patch

import casadi as ca
import numpy as np

from harvestopt.errors import SolveError
from harvestopt.numerics.compiled import Array, Mask, call

CHAINS = 4
_TUNING = 400
_DEPTH = 8
"""A draw takes at most two to this power of steps."""
_LEAST_CURVATURE = 0.25


@dataclass(frozen=True, eq=False)
class Chains:
    """By chain and draw."""

    coordinates: Array
    divergent: Mask


@cache
def _libraries() -> tuple[Any, Any]:
    """Importing ArviZ writes to the user's cache folder, and warns of its next version."""
    with TemporaryDirectory(prefix="harvestopt-") as folder, patch.dict(os.environ, XDG_CACHE_HOME=folder):
        with warnings.catch_warnings(action="ignore"):
            import_module("nutpie.compiled_pyfunc")
        return import_module("nutpie"), import_module("arviz")


@np.errstate(all="ignore")
def modes(log_density: ca.Function, curvature: ca.Function, starts: Array) -> Array:
    """The local maxima near some `starts`, with the highest first. Those far below it are left out."""
    from scipy.optimize import minimize

    def negative(z: Array) -> tuple[float, Array]:
        value, gradient = call(log_density, z)
        return (-value[0], -gradient) if np.isfinite(value + gradient).all() else (np.inf, np.zeros_like(z))

    def hessian(z: Array) -> Array:
        return -np.nan_to_num(curvature(z).full(), posinf=0, neginf=0)

    options = {"maxiter": 200}
    usable = [z for z in starts if np.isfinite(negative(z)[0])]
    found = [minimize(negative, z, jac=True, hess=hessian, method="trust-exact", options=options) for z in usable]
    if not found:
        raise SolveError(
            "No draws can be made: at the best fit the model is undefined, or empties a stock. Give priors that suit "
            "this herd, or give the columns larger errors."
        )
    found.sort(key=lambda result: result.fun)
    return np.array([result.x for result in found if result.fun < found[0].fun + 5])


def run_chains(
    log_density: ca.Function,
    curvature: ca.Function,
    starts: Array,
    length: int,
    acceptance: float,
    rng: np.random.Generator,
    progress: Callable[[int, int], object],
) -> Chains:
    """CHAINS chains of a `length`, which start in turn near each of the modes `starts`.

    They run in coordinates in which the first mode's Laplace approximation is a standard normal distribution.
    A higher rate of `acceptance` gives shorter steps. `progress` gets the draws that are made, and those in all.
    """
    nutpie, size, made = _libraries()[0], starts.shape[1], 0
    values, vectors = np.linalg.eigh(-np.nan_to_num(curvature(starts[0]).full(), posinf=0, neginf=0))
    # The symmetric root keeps each coordinate near its own meaning, which suits the sampler's own adaptation.
    root = vectors / np.sqrt(np.maximum(np.abs(values), _LEAST_CURVATURE)) @ vectors.T
    z, value, gradient = np.zeros(size), np.zeros(1), np.zeros(size)
    buffer, evaluate = log_density.buffer()
    buffer.set_arg(0, z.data)
    buffer.set_res(0, value.data)
    buffer.set_res(1, gradient.data)

    def whitened(y: Array) -> tuple[float, Array]:
        np.add(starts[0], root @ y, out=z)
        evaluate()
        return (value[0], root @ gradient) if np.isfinite(gradient).all() else (np.nan, np.zeros(size))

    def recorded(y: Array) -> dict[str, Array]:
        nonlocal made
        made += 1
        return {"z": starts[0] + root @ y}

    traces: list[Any] = []
    for chain in range(CHAINS):
        middle = np.linalg.solve(root, starts[chain % len(starts)] - starts[0])
        tries = (middle + spread * rng.normal(size=size) for spread in np.geomspace(1, 1e-4, 30))
        first = next((y for y in tries if whitened(y)[0] > whitened(middle)[0] - 3 * size), middle)
        model = nutpie.compiled_pyfunc.from_pyfunc(
            size,
            lambda: whitened,
            lambda *_: recorded,
            [np.dtype(float)],
            [(size,)],
            ["z"],
            make_initial_point_fn=lambda _, y=first: y,
        )
        options = {"tune": _TUNING, "maxdepth": _DEPTH, "target_accept": acceptance, "seed": int(rng.integers(2**31))}
        options["low_rank_modified_mass_matrix"] = True
        running = nutpie.sample(model, draws=length, chains=1, cores=1, progress_bar=False, blocking=False, **options)
        # Left to block, the sampler would answer Ctrl-C with the draws that it has.
        try:
            while len(traces) == chain:
                with suppress(TimeoutError), warnings.catch_warnings(action="ignore"):
                    traces.append(running.wait(timeout=0.2))
                progress(made, CHAINS * (_TUNING + length))
        except BaseException:
            with suppress(Exception):
                running.cancel()
            raise
    return Chains(
        np.concatenate([trace["posterior"]["z"].values for trace in traces]),
        np.concatenate([trace["sample_stats"]["diverging"].values for trace in traces]),
    )


def diagnostics(values: Array) -> tuple[float, float]:
    """Of `values` by chain and draw: the lesser effective sample size of the bulk and the tails, and R-hat."""
    if np.ptp(values) <= 1e-12 * np.abs(values).max():
        return float(values.size), 1.0
    arviz = _libraries()[1]
    with warnings.catch_warnings(action="ignore"):
        sizes = arviz.ess(values, method="bulk"), arviz.ess(values, method="tail", prob=(0.05, 0.95))
        return float(min(sizes)), float(arviz.rhat(values))
