"""The user's choice of a correlation function, by name or as a function, checked."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial.distance import cdist

from stbayes.covariance.correlations import IN_SPACE, IN_TIME, WITHOUT_RANGE, Choice
from stbayes.errors import InputError, check_choice
from stbayes.runtime import Array, Scalar, float64, namespace


@dataclass(frozen=True)
class Custom:
    """function(distance, range), made safe at distance zero and for NumPy arrays."""

    function: Callable[[Array, Scalar], Array]

    def __call__(self, distance: Array, scale: Scalar) -> Array:
        if namespace(distance, scale) is np:
            with jax.enable_x64():
                return np.asarray(self(jnp.asarray(distance, float), jnp.asarray(scale, float)))
        is_apart = distance > 0
        return jnp.where(is_apart, self.function(jnp.where(is_apart, distance, 1), scale), 1)

    def __str__(self) -> str:
        return getattr(self.function, "__name__", "custom")


@float64
def checked(argument: str, function: Callable[..., Array], dimensions: int) -> Custom:
    """Refuse a function that cannot be differentiated, or that fails on trial lattices."""
    custom, start = Custom(function), f"The function given as {argument}"
    try:
        slope = jax.jacfwd(jax.jit(custom), 1)(jnp.geomspace(1e-3, 30, 50), jnp.asarray(1.0))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{start} must take an array of distances and a range, and use jax.numpy in place of "
            f"numpy, math and 'if'. It raised: {str(error).splitlines()[0]}"
        ) from error
    if not np.isfinite(slope).all():
        raise InputError(f"{start} has no finite slope in the range at some distances.")
    if abs(custom(np.array([1e-100]), 1.0)[0] - 1) > 1e-3:
        raise InputError(f"{start} must rise to 1 at distance zero. The nugget is a term apart.")
    side = 14 if dimensions == 2 else 196
    lattice = np.indices((side,) * dimensions).reshape(dimensions, -1).T
    for scale in 2.0 ** np.arange(-1, 4, 0.5):
        matrix = custom(cdist(lattice, lattice), scale)
        if not np.isfinite(matrix).all() or np.linalg.eigvalsh(matrix)[0] < -1e-8:
            where = "two dimensions" if dimensions == 2 else "one dimension"
            raise InputError(
                f"{start} is not a valid correlation in {where}: on a regular lattice it gives "
                "some totals a negative variance. Use a positive-definite function."
            )
    return custom


def chosen(axis: str, correlation: Choice) -> str | Custom:
    if callable(correlation):
        return checked(f"{axis}_corr", correlation, 2 if axis == "space" else 1)
    if axis == "space" and isinstance(correlation, str) and correlation in {*IN_TIME} - {*IN_SPACE}:
        if correlation in WITHOUT_RANGE:
            raise InputError(
                f"'{correlation}' is a choice for time_corr, not for space_corr. For no dependence "
                "at all, use covariance='independent'."
            )
        like = "spherical" if correlation == "tent" else "exponential"
        raise InputError(
            f"space_corr='{correlation}' is not valid in two dimensions, where it can give "
            f"negative variances. Use it in time; in space, '{like}' is the nearest."
        )
    check_choice(f"{axis}_corr", correlation, IN_SPACE if axis == "space" else IN_TIME)
    return correlation
