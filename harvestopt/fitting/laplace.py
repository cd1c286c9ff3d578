"""The modes of a posterior density, and the coordinates in which its Laplace approximation is standard normal.

An estimated error has no useful mode, since the density of the other unknowns grows without limit as it goes to 0. So
modes are sought at fixed errors, and the errors are moved towards the mode of their own marginal density. The width of
the other unknowns then depends on the errors, which makes a funnel. The whitened coordinates undo that too.
"""

from collections.abc import Iterable

import casadi as ca
import numpy as np
from scipy.optimize import minimize

from harvestopt.errors import SolveError
from harvestopt.fitting.density import Density
from harvestopt.numerics.compiled import Array

_LEAST_CURVATURE = 0.25
"""The Laplace approximation is given at least this curvature in every direction."""
_MINOR_MODE = 5
"""A mode is left out if its log density is this far below the highest."""
_ROUNDS = 6
"""The steps in which the errors are moved."""
_ERROR_WIDTH = 0.4
"""A usual posterior standard deviation of the logarithm of an error."""
_STEP = 1e-4


@np.errstate(all="ignore")
def modes(density: Density, starts: Iterable[Array]) -> list[Array]:
    """The local maxima of a `density` near some `starts`, at the errors of those, with the highest first."""
    k = len(density.mapping.errors)

    def negative(rest: Array, errors: Array) -> tuple[float, Array]:
        value, gradient = density.at(np.append(errors, rest))
        if np.isfinite(value + gradient).all():
            return -value, -gradient[k:]
        return np.inf, np.zeros_like(rest)

    def curvature(rest: Array, errors: Array) -> Array:
        return density.curvature(np.append(errors, rest))[k:, k:]

    found = []
    for z in starts:
        if np.isfinite(negative(z[k:], z[:k])[0]):
            result = minimize(negative, z[k:], (z[:k],), "trust-exact", True, curvature, options={"maxiter": 200})
            found.append((result.fun, np.append(z[:k], result.x)))
    if not found:
        raise SolveError(
            "No draws can be made: at the best fit the model is undefined, or empties a stock. Give priors that suit "
            "this herd, or give the columns larger errors."
        )
    found.sort(key=lambda pair: pair[0])
    return [z for height, z in found if height < found[0][0] + _MINOR_MODE]


def marginal_modes(density: Density) -> list[Array]:
    """The `modes` near a `density`'s own starts, at about the likeliest errors when all else is integrated out."""
    found = modes(density, density.starts)
    errors = density.mapping.errors
    k = len(errors)
    for _ in range(_ROUNDS if errors else 0):
        best = found[0]
        curvature, _, parts = _curvatures(density, best)
        slopes = density.at(best)[1][:k] + np.trace(parts, axis1=1, axis2=2)
        # A direction that an error alone holds, as in a year with no records, tells nothing of that error.
        told = np.abs(curvature.diagonal()[:k]) + 2 * np.einsum("kij,kij->k", parts, np.eye(len(best) - k) - parts)
        step = np.pad(np.clip(slopes / np.maximum(told, 1), -0.5, 0.5), (0, len(best) - k))
        found = modes(density, [z + step for z in found])
    return found


def _curvatures(density: Density, z: Array) -> tuple[Array, Array, Array]:
    """At `z`: the curvature; the root of its inverse at fixed errors; and each error's part of it, whitened by that."""
    k = len(density.mapping.errors)
    curvature = density.curvature(z)
    values, vectors = np.linalg.eigh(curvature[k:, k:])
    # The symmetric root keeps each coordinate near its own meaning, which suits the sampler's own adaptation.
    root = vectors / np.sqrt(np.maximum(np.abs(values), _LEAST_CURVATURE)) @ vectors.T
    parts = np.empty((k, *root.shape))
    for j, step in enumerate(_STEP * np.eye(k, len(z))):
        parts[j] = root @ (curvature - density.curvature(z + step))[k:, k:] @ root / (2 * _STEP)
    return curvature, root, parts


class Whitening:
    """The coordinates y in which a `density` is about standard normal round its mode `centre`, whatever the errors.

    Each error σ gives a part of the curvature, which goes with 1/σ². In a basis that nearly makes all those parts
    diagonal, each direction has a precision and a mean that follow from the errors, as in a linear normal model.
    """

    def __init__(self, density: Density, centre: Array) -> None:
        k = len(density.mapping.errors)
        curvature, root, parts = _curvatures(density, centre)
        self._centre = centre
        self._root = root
        y = ca.MX.sym("y", len(centre))
        errors, rest = ca.vertsplit(y, [0, k, len(centre)])
        log_jacobian = ca.MX(0)
        if k:
            # Unequal weights keep the directions of different errors apart.
            basis = np.linalg.eigh(np.tensordot(np.linspace(1, 2, k), parts, 1))[1]
            shares = np.einsum("ij,kil,lj->jk", basis, parts, basis, optimize=True).clip(min=0)
            shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1)
            pulls = (root @ basis).T @ curvature[k:, :k] / 2
            rise = ca.exp(-2 * _ERROR_WIDTH * errors) - 1
            precision = 1 + ca.mtimes(shares, rise)
            rest = ca.mtimes(basis.T, rest) / ca.sqrt(precision) + ca.mtimes(pulls, rise) / precision
            root = root @ basis
            log_jacobian = -ca.sum1(ca.log(precision)) / 2
        z = centre + ca.vertcat(_ERROR_WIDTH * errors, ca.mtimes(root, rest))
        value, slopes = density.log_density(z, density.until)
        gradient = ca.densify(ca.jtimes(ca.vertcat(z, log_jacobian), y, ca.vertcat(slopes, 1), True))
        value = ca.if_else(ca.sumsqr(gradient) < np.inf, value + log_jacobian, -np.inf)
        self.coordinates = ca.Function("coordinates", [y], [z])
        """From y to the density's own coordinates."""
        self.log_density = ca.Function("whitened", [y], [value, gradient])
        """From y to the log density, which is −∞ if the gradient is not finite, and to the gradient."""

    def whitened(self, z: Array) -> Array:
        """The coordinates y of a point `z` that has the centre's errors."""
        k = len(z) - len(self._root)
        return np.append(np.zeros(k), np.linalg.solve(self._root, (z - self._centre)[k:]))
