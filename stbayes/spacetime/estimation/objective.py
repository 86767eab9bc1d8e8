"""What REML, ML and MAP minimise: minus the log density of the declared model."""

import functools
import math
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers

from stbayes.inference.newton import Point
from stbayes.runtime import Array, Params, Scalar, running_model
from stbayes.solvers.likelihood import Problem, Solution, average_information, multiply
from stbayes.spacetime.estimation.compiled import Compiled
from stbayes.spacetime.estimation.coordinates import Coordinates
from stbayes.spacetime.marginal import Laplace, Marginal


def log_prior(declaration: Marginal, values: Params) -> Array:
    model = handlers.substitute(declaration.sample_parameters, declaration.site_values(values))
    with running_model:
        sites = handlers.trace(model).get_trace().values()
    terms = (site["fn"].log_prob(site["value"]) for site in sites if site["type"] == "sample")
    return sum(terms, jnp.zeros(()))


def log_likelihood(declaration: Marginal, values: Params, method: str) -> tuple[Array, Solution]:
    return declaration.log_likelihood(values, method)


solve_model = Compiled(log_likelihood, "method")


class Objective:
    """The objective of one method, as a NumPy function of the optimiser's coordinates."""

    def __init__(
        self, declaration: Marginal, method: str, coordinates: Coordinates | None = None
    ) -> None:
        self.declaration, self.method = declaration, method
        self.coordinates = coordinates or Coordinates.of(declaration)
        self.box = self.coordinates.box(declaration)
        # Whether an evaluation costs more than compiling a cheaper one does.
        self.is_costly = declaration.solver.is_sparse and isinstance(declaration, Laplace)
        self.evaluations, self._least = 0, math.inf
        self._on_device = jax.device_put((declaration, self.coordinates))
        # Until `solve` is called, the last evaluation is kept: it is usually the optimum.
        self._is_searching, self._last = True, dict[bytes, tuple[Array, Solution]]()

    def lower(self) -> jax.stages.Lowered:
        declaration, coordinates = self._on_device
        return _evaluate.lower(declaration, coordinates, self.box.lower, method=self.method)

    def _at(self, position: np.ndarray) -> tuple[Array, tuple[Array, Solution]]:
        declaration, coordinates = self._on_device
        return _evaluate(declaration, coordinates, position, method=self.method)

    def __call__(self, position: np.ndarray) -> Point:
        self.evaluations += 1
        packed = np.asarray(self._evaluate(position))
        count = len(position)
        curvature = packed[count + 1 :].reshape(count, count)
        return Point(position, packed[0], packed[1 : count + 1], (curvature + curvature.T) / 2)

    def _evaluate(self, position: np.ndarray) -> Array:
        self._last = {}
        packed, (density, solution) = self._at(position)
        if self._is_searching:
            self._last = {position.tobytes(): (density, solution)}
        declaration, coordinates = self._on_device
        if self.is_costly and (value := float(np.asarray(packed)[0])) < self._least:
            # From the best mode so far, the next takes half as many factorisations.
            self._on_device = declaration.started_at(solution.mode), coordinates
            self._least = value
        return packed

    def solve(self, position: np.ndarray) -> tuple[Array, Solution]:
        """What `log_likelihood` gives at a position, from code that is compiled already."""
        found, self._last, self._is_searching = self._last.get(position.tobytes()), {}, False
        return found or self._at(position)[1]

    def value(self, position: np.ndarray) -> tuple[float, Solution]:
        """The objective, which under MAP includes the prior, and the solution behind it."""
        if self.is_costly:
            # Conditioning on the data needs this same code, whatever the prior.
            values = {n: np.float64(v) for n, v in self.coordinates.values(position).items()}
            declaration, coordinates = self._on_device
            kind = "ml" if self.method == "ml" else "reml"
            density, solution = solve_model(declaration, values, kind)
            penalty = (
                _penalty_alone(declaration, coordinates, position, "map")
                if self.method == "map"
                else 0
            )
            return float(penalty) - float(density), solution
        packed, (_, solution) = self._at(position)
        return float(np.asarray(packed)[0]), solution


def _penalty(declaration: Marginal, coordinates: Coordinates, at: Array, method: str) -> Array:
    return -log_prior(declaration, coordinates.values(at)) if method == "map" else jnp.zeros(())


def _value(
    declaration: Marginal, coordinates: Coordinates, at: Array, method: str
) -> tuple[Array, tuple[Array, Solution]]:
    density, solution = log_likelihood(declaration, coordinates.values(at), method)
    return _penalty(declaration, coordinates, at, method) - density, (density, solution)


def _with_slopes(
    declaration: Marginal, coordinates: Coordinates, position: Array, method: str
) -> tuple[Array, tuple[Array, Solution]]:
    """The value, gradient and curvature, in one array because each transfer has its cost."""
    penalty, objective = (
        functools.partial(each, declaration, coordinates, method=method)
        for each in (_penalty, _value)
    )
    (value, (density, solution)), gradient = jax.value_and_grad(objective, has_aux=True)(position)
    slopes = jax.jacfwd(coordinates.values)(position)
    changes = _changes(declaration, coordinates.values(position), solution.weights)
    jacobian = jnp.stack([slopes[name] for name in declaration.free])
    curvature = average_information(declaration.solver, solution, changes @ jacobian)
    if scores := _scores(declaration, coordinates.values(position), solution):
        own = jnp.column_stack([*scores.values()]) @ jnp.stack([slopes[name] for name in scores])
        curvature += own.T @ own
    if method == "map":
        bend = jnp.diagonal(jax.hessian(penalty)(position))
        curvature += jnp.diag(jnp.maximum(jnp.nan_to_num(bend, posinf=0), 0))
    return jnp.concatenate([value[None], gradient, curvature.ravel()]), (density, solution)


_penalty_alone, _evaluate = Compiled(_penalty, "method"), Compiled(_with_slopes, "method")


def _scores(declaration: Marginal, values: Params, solution: Solution) -> dict[str, Array]:
    """Each row's slope in the family's parameters. Their products stand in for the curvature."""
    extra = declaration.structure.extra
    names = [name for name in declaration.free if name in extra and not extra[name].is_like_nugget]
    if not names or not isinstance(declaration, Laplace) or solution.mode is None:
        return {}
    seen, mode = declaration.latent(values).seen, solution.mode

    def by_row(own: Params) -> Array:
        return replace(seen, params={**seen.params, **own}).distribution(mode).log_prob(seen.counts)

    return jax.jacfwd(by_row)({name: seen.params[name] for name in names})


def _changes(declaration: Marginal, values: Params, weights: Array) -> Array:
    """The columns Σᵢa (n, k) that the average information is made of."""

    def product(name: str, value: Scalar) -> Array:
        covariance, loc, variances = declaration.gaussian({**values, name: value})
        problem = Problem(covariance, declaration.columns, loc, variances)
        return multiply(declaration.solver, problem, weights)

    def change(name: str) -> Array:
        if name in declaration.coefficients:
            column = declaration.design[:, declaration.coefficients.index(name)]
            return math.sqrt(2) * column  # which gives x′Px
        if extra := declaration.structure.extra.get(name):
            return extra.is_like_nugget * -weights * jax.grad(extra.to_coordinate)(values[name])
        # One parameter at a time, so that JAX drops the many derivatives that are zero.
        return jax.jvp(functools.partial(product, name), (values[name],), (1.0,))[1]

    return jnp.column_stack([change(name) for name in declaration.free])
