import numpy as np
from pytest import approx

from stbayes.inference.newton import Box, Point, Search, race

FREE = Box(np.full(2, -np.inf), np.full(2, np.inf), np.full(2, np.inf))


def squares(residuals, jacobian):
    def objective(x):
        r, j = np.array(residuals(*x)), np.array(jacobian(*x), dtype=float)
        return Point(x, r @ r / 2, j.T @ r, j.T @ j)

    return objective


ROSENBROCK = squares(lambda a, b: [10 * (b - a**2), 1 - a], lambda a, b: [[-20 * a, 10], [-1, 0]])


def minimise(objective, box, *starts):
    return race([Search(objective, objective(np.array(x)), box) for x in starts], lambda _: None)


def test_a_curved_valley():
    best = minimise(ROSENBROCK, FREE, [-1.2, 1.0])
    assert best.converged and best.point.position == approx([1, 1], abs=1e-3)


def test_a_bound_is_reached_exactly():
    best = minimise(ROSENBROCK, FREE._replace(upper=np.array([0.3, np.inf])), [-1.2, 1.0])
    assert best.converged and best.point.position[0] == 0.3


def test_the_better_mode_wins_from_the_worse_start():
    objective = squares(
        lambda a, b: [3 * (a**2 - 1), a - 1, b], lambda a, b: [[6 * a, 0], [1, 0], [0, 1]]
    )
    assert minimise(objective, FREE, [-1.0, 0.0], [3.0, 5.0]).point.position == approx(
        [1, 0], abs=1e-3
    )


def test_a_wall_of_failures_is_not_convergence():
    def objective(x):
        return Point(x, np.inf if x[0] < 0 else x[0], np.array([1.0, 0]), np.eye(2))

    best = minimise(objective, FREE, [1.0, 0.0])
    assert best.finished and not best.converged and np.isfinite(best.point.value)
