"""A Gaussian space-time field, built from independent standard normal variates."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpyro
from numpyro.distributions import Normal

from stbayes.covariance.correlations import MARKOV, Correlation
from stbayes.covariance.kronecker import CORRELATED, INDEPENDENT, NUGGET, SHARED, Covariance
from stbayes.inference.plates import Shape, flattened, plate_shape
from stbayes.runtime import Array, Scalar
from stbayes.solvers import products
from stbayes.solvers.interface import Solver
from stbayes.solvers.likelihood import Problem, from_solves, solve_differentiably
from stbayes.survey.cells import Cells

Term = tuple[str, str]
_OWN = ("own", "row")


def noise_shapes(covariance: Covariance, cells: Cells) -> dict[Term, tuple[int, ...]]:
    """How many variates each term of the covariance needs."""
    (sites, times), shapes = cells.shape, dict[Term, tuple[int, ...]]()
    nodes = {SHARED: 1, INDEPENDENT: sites, CORRELATED: len(cells.basis or range(sites))}
    for i, j in sorted(covariance.weights):
        # Visits to one cell share its nugget.
        is_by_row = (i, j) == NUGGET and covariance.own is None
        shapes[i, j] = (len(cells),) if is_by_row else (nodes[i], 1 if j == SHARED else times)
    for number in range(len(covariance.effects)):
        shapes["group", str(number)] = (cells.levels[number],)
    return shapes if covariance.own is None else {**shapes, _OWN: (len(cells),)}


def colour(covariance: Covariance, cells: Cells, noise: Mapping[Term, Array]) -> jax.Array:
    """The field (n,) = Σ √w L_s Z L_t′ over the terms, at a cost of O(S³ + T³) at most."""
    field, basis = jnp.zeros(len(cells)), cells.basis
    if basis is None and any(in_space == CORRELATED for in_space, _ in noise):
        space_root = _root(covariance.space, cells.sites)
    for term, values in noise.items():
        if term == _OWN:
            field += _square_root(covariance.own) * values
            continue
        if term[0] == "group":
            codes, variance = cells.groups[int(term[1])], covariance.effects[int(term[1])]
            field += _square_root(variance) * jnp.where(codes < 0, 0, jnp.asarray(values)[codes])
            continue
        if term[0] == CORRELATED:
            values = (
                basis.colour(covariance.space.parameter, values) if basis else space_root @ values
            )
        if term[1] == CORRELATED:
            values = _correlate_in_time(covariance.time, cells.times, values)
        field += _square_root(covariance.weights[term]) * _at_rows(cells, term, jnp.asarray(values))
    return field if covariance.scale is None else field * covariance.scale


def _at_rows(cells: Cells, term: Term, values: jax.Array) -> Array:
    if values.ndim == 1:
        return values
    if term[0] == CORRELATED and cells.basis:
        at_corners = values.at[cells.basis.corners, cells.time_index[:, None]].get(mode="clip")
        return jnp.sum(cells.basis.weights * at_corners, axis=1)
    values = jnp.broadcast_to(values, cells.shape)
    return values.at[cells.site_index, cells.time_index].get(mode="fill", fill_value=0)


def draw(key: Array, covariance: Covariance, cells: Cells) -> jax.Array:
    shapes = noise_shapes(covariance, cells)
    keys = jax.random.split(key, len(shapes))
    noise = {term: jax.random.normal(k, shapes[term]) for k, term in zip(keys, shapes, strict=True)}
    return colour(covariance, cells, noise)


def sample_field(
    name: str,
    covariance: Covariance,
    cells: Cells,
    absent: Collection[Term | None] = (),
    batch: Shape = (),
) -> Array:
    """The field inside a NumPyro model, from a standard normal site for each term but `absent`.

    Inside plates each member has its own. The covariance's leaves start with the shape `batch`.
    """
    shapes = {t: shape for t, shape in noise_shapes(covariance, cells).items() if t not in absent}
    noise = {
        term: numpyro.sample("_".join([name, *term]), Normal().expand(shape).to_event(len(shape)))
        for term, shape in shapes.items()
    }
    leading = (jnp.shape(noise[term])[: -len(shape)] for term, shape in shapes.items())
    if not (members := jnp.broadcast_shapes(batch, plate_shape(), *leading)):
        return numpyro.deterministic(name, colour(covariance, cells, noise))
    noise = {term: flattened(noise[term], members, len(shapes[term])) for term in shapes}
    if batch:
        covariance = jax.tree.map(lambda x: flattened(x, members, x.ndim - len(batch)), covariance)
    axes, size = (0 if batch else None, None, 0), math.prod(members)
    fields = jax.vmap(colour, axes, axis_size=size)(covariance, cells, noise)
    return numpyro.deterministic(name, fields.reshape(*members, len(cells)))


def conditional_sampler(
    solver: Solver, problem: Problem, cells: Cells, rows: Array, smooth: bool = False
) -> Callable[[Array], tuple[Array, Array]]:
    """A function from a key to a draw of β (p,) and of the errors at `cells`, given the response.

    `rows` says which of the cells the solver's rows are. This is Matheron's rule: draw the errors
    from their prior, then krige what that draw misses at the surveyed cells. The errors are
    those of Σ₀, so the caller multiplies them by any scale of its own cells. With `smooth` they
    leave out the nugget.
    """
    covariance, design, response = problem
    factor = solver.factor(jax.lax.stop_gradient(covariance))
    solved = solve_differentiably(solver, covariance, factor, jnp.column_stack([design, response]))
    solution = from_solves(factor, design, response, solved)

    unscaled = replace(covariance, scale=None)
    drawn = unscaled.smooth if smooth else unscaled
    scale = jnp.ones(len(response)) if covariance.scale is None else covariance.scale

    def sample(key: Array) -> tuple[Array, Array]:
        first, second = jax.random.split(key)
        shift = jax.random.normal(first, solution.coefficients.shape)
        coefficients = solution.coefficients + solution.root @ shift
        errors = draw(second, drawn, cells)
        seen = scale * errors.at[rows].get(mode="fill", fill_value=0)
        if smooth:
            seen += solver.is_real * draw(
                jax.random.fold_in(key, 2), covariance.rough, solver.cells
            )
        missed = response - design @ coefficients - seen
        if covariance.noise is not None:
            scores = jax.random.normal(jax.random.fold_in(key, 1), missed.shape)
            missed -= solver.is_real * jnp.sqrt(covariance.noise) * scores
        weights = solve_differentiably(solver, covariance, factor, missed[:, None])
        spread = jnp.zeros((len(cells), 1)).at[rows].set(scale[:, None] * weights, mode="drop")
        return coefficients, errors + products.multiply(drawn, cells, spread)[:, 0]

    return sample


def _root(correlation: Correlation, points: Array) -> Array:
    matrix = correlation.between(jnp.asarray(points), jnp.asarray(points))
    # Smooth correlations are singular to rounding. The jitter is 1e-8 in float64.
    jitter = jnp.finfo(matrix.dtype).eps ** 0.5
    return jnp.linalg.cholesky((1 - jitter) * matrix + jitter * jnp.eye(len(matrix)))


def _correlate_in_time(correlation: Correlation, times: Array, values: Array) -> Array:
    if correlation.name not in MARKOV:
        return values @ _root(correlation, times).T

    def step(previous: jax.Array, inputs: tuple[Array, Array]) -> tuple[jax.Array, Array]:
        decay, fresh = inputs
        return (decay * previous + _square_root(1 - decay**2) * fresh,) * 2

    decay = jnp.roll(products.decays(correlation, times), 1)
    return jax.lax.scan(step, jnp.zeros_like(values[:, 0]), (decay, values.T))[1].T


def _square_root(variance: Scalar | None) -> jax.Array:
    """With a slope of zero at zero, so that an absent term cannot put NaN in a gradient."""
    variance = 0.0 if variance is None else variance
    return jnp.where(variance == 0, 0, jnp.sqrt(jnp.where(variance == 0, 1, variance)))
