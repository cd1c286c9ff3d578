"""The batched interior-point method, against closed forms."""

import numpy as np
from pytest import approx

from harvestopt.numerics.kkt.interior_point import maximize

FREE = (np.full(2, -np.inf), np.full(2, np.inf))


class Nearest:
    """Maximise −|u − target|² subject to u₀ + u₁ ≤ 1, with a row of `targets` for each program."""

    owners, reach = np.ones((1, 2), dtype=bool), np.ones((1, 2))

    def __init__(self, targets, sign=1):
        self.targets, self.sign = np.array(targets, dtype=float), sign

    def values(self, rows, u):
        return -self.sign * ((u - self.targets[rows]) ** 2).sum(axis=1), u.sum(axis=1, keepdims=True) - 1

    def derivatives(self, rows, u, multipliers):
        hessian = np.tile(-2.0 * self.sign * np.eye(2), (len(u), 1, 1))
        return -2 * self.sign * (u - self.targets[rows]), hessian, np.ones((len(u), 1, 2))


def solved(programs, bounds=FREE, equality=False):
    start = np.full(programs.targets.shape, 0.2)
    found = maximize(programs, start, bounds, np.ones_like(start), np.array([equality]))
    assert found.converged.all()
    return found


def test_each_program_gets_its_own_maximum_and_multiplier():
    found = solved(Nearest([[0.3, 0.1], [2, 1]]))
    assert found.u == approx(np.array([[0.3, 0.1], [1, 0]]), abs=1e-8)
    assert found.multipliers[:, 0].tolist() == [0, approx(2)]


def test_an_equality_can_have_a_negative_multiplier():
    found = solved(Nearest([[0.3, 0.1]]), equality=True)
    assert found.u[0] == approx([0.6, 0.4]) and found.multipliers[0, 0] == approx(-0.6)


def test_a_variable_that_ends_at_a_bound_is_exactly_on_it():
    assert solved(Nearest([[-1, 3]]), (np.zeros(2), np.full(2, 0.7))).u[0].tolist() == [0, 0.7]


def test_a_convex_function_is_climbed_to_a_corner():
    assert solved(Nearest([[0.1, 0.3]], sign=-1), (np.zeros(2), np.full(2, 0.7))).u[0].tolist() == [0.7, 0]


def test_an_undefined_program_does_not_converge_and_spoils_no_other():
    start = np.full((2, 2), 0.2)
    found = maximize(Nearest([[np.nan, 0], [0.3, 0.1]]), start, FREE, np.ones((2, 2)), np.array([False]))
    assert found.converged.tolist() == [False, True] and found.u[1] == approx([0.3, 0.1])


class Cournot:
    """Each of two players maximises u·(1 − u₀ − u₁) in their own u. Those that `reach` says obey u₀ + u₁ ≤ 0.5."""

    owners, targets = np.eye(2, dtype=bool), np.zeros((1, 2))

    def __init__(self, reach):
        self.reach = np.array([reach])

    def values(self, rows, u):
        return (u * (1 - u.sum())).sum(axis=1), u.sum(axis=1, keepdims=True) - 0.5

    def derivatives(self, rows, u, multipliers):
        return 1 - u.sum() - u, -np.array([[[2.0, 1], [1, 2]]]), np.ones((1, 1, 2))


def test_players_share_the_multiplier_of_a_constraint_that_both_obey():
    found = solved(Cournot([1, 1]))
    assert found.u[0] == approx([0.25, 0.25]) and found.multipliers[0] == approx([0.25])


def test_a_constraint_costs_only_the_player_who_obeys_it():
    found = solved(Cournot([1, 0]))
    assert found.u[0] == approx([0, 0.5], abs=1e-8) and found.multipliers[0] == approx([0.5])
