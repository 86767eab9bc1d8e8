"""Σ = D (the sum of the parts) D + N."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag

from stbayes.covariance import blocks
from stbayes.covariance.kronecker import Kronecker
from stbayes.covariance.parts import Diagonal, Part, Sampler, Shapes
from stbayes.covariance.weights import Weights
from stbayes.runtime import Array, Scalar
from stbayes.survey.cells import Cells


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Covariance:
    """Its methods are those of a `Part`, summed. They leave out D and N unless they say so.

    With two predictors, a product or a draw has the first one's rows and then the second's.
    """

    parts: tuple[Part, ...]
    # N: a further variance for each row, as `blocks`. The grid and filter solvers take none.
    noise: Array | None = None
    # The diagonal (n,) of D. Only `ScaledSolver` takes it.
    scale: Array | None = None

    @property
    def predictors(self) -> int:
        return 1 + max((part.predictor for part in self.parts), default=0)

    @property
    def kronecker(self) -> Kronecker:
        """Every solver but the sparse one has such a part, and has it first."""
        assert isinstance(self.parts[0], Kronecker)
        return self.parts[0]

    @property
    def has_kronecker(self) -> bool:
        return any(isinstance(part, Kronecker) for part in self.parts)

    @property
    def weighted(self) -> list[Weights]:
        return [part for part in self.parts if isinstance(part, Weights)]

    @property
    def diagonal(self) -> Scalar:
        return sum(part.variance for part in self.parts if isinstance(part, Diagonal))

    @property
    def sizes(self) -> dict[str, Scalar]:
        return {_key(p, name): size for p in self.parts for name, size in p.sizes.items()}

    @property
    def typical(self) -> Scalar:
        return sum(part.typical for part in self.parts)

    @property
    def white(self) -> Scalar:
        return sum(part.white for part in self.parts)

    @property
    def without_white(self) -> "Covariance":
        return self._of(part.without_white for part in self.parts)

    @property
    def rough(self) -> "Covariance":
        return self._of(part.rough for part in self.parts)

    def for_target(self, is_expected: bool) -> "Covariance":
        return self._of(part.expected for part in self.parts) if is_expected else self

    def variances(self, cells: Cells) -> Array:
        return sum((part.variances(cells) for part in self.parts), np.zeros(len(cells)))

    def multiply(self, cells: Cells, columns: Array) -> jax.Array:
        products = [
            sum((part.multiply(cells, own) for part in parts), jnp.zeros(own.shape))
            for parts, own in zip(self._apart, jnp.split(columns, self.predictors), strict=True)
        ]
        return jnp.concatenate(products)

    def matrix(self, cells: Cells) -> jax.Array:
        """With D and N."""
        matrix = block_diag(*(sum(part.matrix(cells) for part in parts) for parts in self._apart))
        matrix = matrix if self.scale is None else matrix * self.scale * self.scale[:, None]
        return matrix if self.noise is None else matrix + blocks.as_matrix(self.noise)

    def score_shapes(self, cells: Cells) -> Shapes:
        return {_key(p, n): shape for p in self.parts for n, shape in p.score_shapes(cells).items()}

    def colour(self, cells: Cells, scores: Mapping[str, Array]) -> Array:
        """With D."""

        def of(part: Part) -> Array:
            own = {name: _key(part, name) for name in part.sizes}
            return part.colour(cells, {n: scores[key] for n, key in own.items() if key in scores})

        effect = jnp.concatenate(
            [sum(map(of, each), jnp.zeros(len(cells))) for each in self._apart]
        )
        return effect if self.scale is None else effect * self.scale

    def draw(self, key: Array, cells: Cells) -> jax.Array:
        shapes = self.score_shapes(cells)
        keys = zip(jax.random.split(key, len(shapes)), shapes, strict=True)
        scores = {name: jax.random.normal(each, shapes[name]) for each, name in keys}
        return jnp.asarray(self.colour(cells, scores))

    def sampler(self, cells: Cells) -> Sampler:
        present = ((p for p in parts if any(p.sizes.values())) for parts in self._apart)
        samplers, zeros = (
            [[p.sampler(cells) for p in parts] for parts in present],
            np.zeros(len(cells)),
        )
        return lambda rng: np.hstack(
            [sum((draw(rng) for draw in each), zeros) for each in samplers]
        )

    def of_each_predictor(self) -> list["Covariance"]:
        return [Covariance(tuple(replace(p, predictor=0) for p in each)) for each in self._apart]

    @property
    def _apart(self) -> list[list[Part]]:
        return [[p for p in self.parts if p.predictor == each] for each in range(self.predictors)]

    def _of(self, parts: Iterable[Part | None]) -> "Covariance":
        return replace(self, parts=tuple(part for part in parts if part is not None))


def _key(part: Part, name: str) -> str:
    return f"{name}_of_second" if part.predictor else name
