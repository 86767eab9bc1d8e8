"""The declared model as a function of its "effects": the coefficients and weights in one vector."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from scipy import sparse

from stbayes.declaration import Declaration
from stbayes.families.quasi import OVERDISPERSION, REPETITION, Quasi
from stbayes.parameters import RESPONSE
from stbayes.runtime import Array, Params, Scalar, bucket, running_model
from stbayes.survey.cells import Rows


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Included(Rows):
    """Rows of which any may be left out of the likelihood."""

    mask: Array

    @property
    def is_real(self) -> jax.Array:
        return jnp.asarray(self.mask)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class Effects(Declaration):
    """Its rows come in c chunks of one length, and w of the q effects bear on each chunk.

    So a flight's rows cost the same however many other flights there are.
    """

    family: Quasi = field(metadata={"static": True})
    overdispersion: Scalar
    repetition: Scalar
    chunk_design: Array  # the columns (n, p′) of X that bear on each row's chunk
    columns: Array  # (c, w): which effects those are, and then which of the terms' weights

    @property
    def free(self) -> tuple[str, ...]:
        """From the last term's to the first's, since a later one's may bound an earlier one's."""
        return super().free[::-1]

    @property
    def features(self) -> dict[str, np.ndarray]:
        return {name: each.features for name, each in self.rows.cells.loadings.items()}

    def log_prior(self, values: Params, effects: Array) -> jax.Array:
        """Of the effects."""
        # Blocking keeps the sites out of any NumPyro model that the caller is in the middle of.
        with running_model, handlers.block():
            model = handlers.substitute(self.observe, self.sites(effects))
            trace = handlers.trace(model).get_trace(values)
        sites = (s for name, s in trace.items() if s["type"] == "sample" and name != RESPONSE)
        return sum((site["fn"].log_prob(site["value"]).sum() for site in sites), jnp.zeros(()))

    def log_likelihood(self, values: Params, surface: Array, is_whole: bool = True) -> jax.Array:
        """Of the response given η (n,). Unless it is whole, it lacks what is free of η."""
        params = self.for_family({**self.fixed, **values})
        if is_whole:
            each = self.family.given(surface, self.log_areas, params).log_prob(self.observed)
        else:
            each = self.family.kernel(self.observed, surface, self.log_areas, params)
        return jnp.where(self.rows.is_real, each, 0).sum()

    def matrix(self, values: Params) -> jax.Array:
        """The chunks (c, length, w) of M = [X, Z₁, Z₂, …], which gives η from the effects."""
        params, features = {**self.fixed, **values}, self.features
        others = [term.design(features[term.name], params) for term in self.structure.dense]
        matrix = jnp.concatenate([self.chunk_design, *others], axis=1)
        return matrix.reshape(len(self.columns), -1, matrix.shape[1])

    def times(self, matrix: Array, effects: Array) -> jax.Array:
        """M b."""
        return jnp.einsum("clw,cw->cl", matrix, jnp.asarray(effects)[self.columns]).ravel()

    def across(self, matrix: Array, by_row: Array) -> jax.Array:
        """M′v."""
        sums = jnp.einsum("clw,cl->cw", matrix, by_row.reshape(matrix.shape[:2]))
        return jnp.zeros(self.size).at[self.columns].add(sums)

    def gram(self, matrix: Array, by_row: Array) -> jax.Array:
        """M′ diag(v) M."""
        blocks = jnp.einsum("clw,clv->cwv", matrix * by_row.reshape(*matrix.shape[:2], 1), matrix)
        places = self.columns[:, :, None], self.columns[:, None]
        return jnp.zeros((self.size, self.size)).at[places].add(blocks)

    def matrix_at(
        self, values: Params, design: np.ndarray, features: Mapping[str, np.ndarray]
    ) -> sparse.csr_array:
        """M (m, q) at any rows, in NumPy. A term that has no features there is left out."""
        rows, columns = np.nonzero(design)
        blocks = [sparse.csr_array((design[rows, columns], (rows, columns)), design.shape)]
        for term in self.structure.dense:
            if (own := features.get(term.name)) is None:
                blocks.append(sparse.csr_array((len(design), term.size)))
                continue
            entries, starts = np.ravel(term.design(own, values)), np.arange(len(design) + 1)
            parts = entries, term.index(own).ravel(), term.width * starts
            blocks.append(sparse.csr_array(parts, (len(design), term.size)))
        return sparse.hstack(blocks, format="csr")

    @property
    def size(self) -> int:
        return len(self.coefficients) + sum(term.size for term in self.structure.dense)

    def sites(self, effects: Array) -> dict[str, Array]:
        """The effects (..., q) by the names of their sample sites."""
        sites = {name: effects[..., index] for index, name in enumerate(self.coefficients)}
        ends = len(sites) + np.cumsum([0, *(term.size for term in self.structure.dense)])
        for term, start, end in zip(self.structure.dense, ends, ends[1:], strict=False):
            sites[term.site] = effects[..., start:end]
        return sites

    def for_family(self, params: Params) -> Params:
        own = {OVERDISPERSION: self.overdispersion, REPETITION: self.repetition}
        return {**super().for_family(params), **own}


def in_chunks(kinds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows (c, length) of which each chunk has one of the `kinds` (n,), and which of them are real.

    Padding repeats a real row, so that it cannot overflow where no row does.
    """
    order, sizes = np.argsort(kinds, kind="stable"), np.bincount(kinds)
    lengths = np.unique([1, 2, 4, *(bucket(max(sizes) // 2**each) for each in range(16))])
    # A chunk costs about as much as 16 of its rows.
    length = min(lengths, key=lambda each: (-(-sizes // each)).sum() * (each + 16))
    length = bucket(len(kinds)) if len(sizes) == 1 else length
    chunks = -(-sizes // length)
    kind = np.repeat(np.arange(len(sizes)), chunks)
    places = (np.arange(len(kind)) - (chunks.cumsum() - chunks)[kind])[:, None] * length
    is_real = (places := places + np.arange(length)) < sizes[kind, None]
    return order[(sizes.cumsum() - sizes)[kind, None] + places * is_real], is_real
