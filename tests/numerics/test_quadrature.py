"""Gaussian and adapted quadrature, against closed forms."""

import numpy as np
from pytest import approx
from scipy.special import ndtr

from harvestopt.numerics.distributions import Normal


def step(outcomes):
    return ndtr((outcomes.T - 3) / 0.05)


def test_the_rule_of_a_normal_distribution_is_that_of_gauss_and_hermite():
    nodes, weights = np.polynomial.hermite_e.hermegauss(3)
    values, probabilities = Normal(0, 1).quadrature(3)
    assert values[:, 0] == approx(nodes, abs=1e-3) and probabilities == approx(weights / weights.sum(), rel=1e-3)


def test_an_adapted_rule_finds_a_sharp_loss_that_a_gaussian_one_misses():
    exact = ndtr(-3 / np.hypot(1, 0.05))
    plain, adapted = Normal(0, 1).quadrature(5), Normal(0, 1).adapted(step, 1e-7, 3, 100)
    assert step(plain.values) @ plain.probabilities < 0.1 * exact
    assert step(adapted.values) @ adapted.probabilities == approx([exact], abs=3e-7) and len(adapted.values) < 60


def test_a_smooth_integrand_keeps_the_least_order_and_a_budget_is_kept():
    assert len(Normal(0, 1).adapted(lambda outcomes: outcomes.T**2, 1e-5, 3, 100).values) == 3
    assert len(Normal(0, 1).adapted(step, 1e-12, 3, 12).values) <= 12


def test_an_undefined_integrand_or_tolerance_ends_the_search():
    assert len(Normal(0, 1).adapted(lambda outcomes: np.where(outcomes.T > 3, np.nan, 1), 1e-7, 3, 12).values) == 3
    assert len(Normal(0, 1).adapted(step, np.nan, 3, 12).values) == 3
