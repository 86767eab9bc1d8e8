"""The optimiser's view of the free parameters, each of which gives its own coordinate."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import jax
import numpy as np

from stbayes.inference.newton import Box
from stbayes.inference.prior_checks import support_limits
from stbayes.parameters import Parameter, Scales
from stbayes.runtime import Array, Params, Scalar
from stbayes.spacetime.marginal import Marginal
from stbayes.terms.structure import Structure

# On the sparse solver, the Gaussian likelihood divides by the nugget.
_LEAST_NUGGET = 1e-6


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Coordinates:
    structure: Structure = field(metadata={"static": True})
    parameters: tuple[Parameter, ...] = field(metadata={"static": True})
    pooled: tuple[str, ...] = field(metadata={"static": True})
    scales: Scales
    fixed: Mapping[str, float]

    @classmethod
    def of(cls, model: Marginal) -> "Coordinates":
        return cls(model.structure, model.parameters, model.pooled, model.scales, model.fixed)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(each.name for each in self.parameters)

    def values(self, position: Array) -> dict[str, Scalar]:
        values = {
            p.name: p.value_at(position[i], self.scales) for i, p in enumerate(self.parameters)
        }
        return values | {name: values[name] / decay for name, decay in self._decays(values)}

    def position(self, values: Params) -> np.ndarray:
        return self._uncoupled({**values, **{n: values[n] * d for n, d in self._decays(values)}})

    def box(self, model: Marginal) -> Box:
        """The parameters' own bounds, narrowed to any prior's support."""
        lower, upper, is_latent = {}, {}, model.family.is_latent
        for each in self.parameters:
            low, high = each.bounds(self.scales, self.fixed)
            if (
                each.name == self.structure.row_variance
                and model.solver.is_sparse
                and not is_latent
            ):
                low = _LEAST_NUGGET * each.unit(self.scales)
            if each.name in model.priors:
                low, high = np.clip(np.array([low, high]), *support_limits(model.priors[each.name]))
            lower[each.name], upper[each.name] = low, high
        strides = np.array([each.stride(is_latent) for each in self.parameters])
        return Box(self._uncoupled(lower), self._uncoupled(upper), strides)

    def _uncoupled(self, values: Params) -> np.ndarray:
        found = (p.coordinate_of(float(values[p.name]), self.scales) for p in self.parameters)
        return np.fromiter(found, float)

    def _decays(self, values: Params) -> Iterator[tuple[str, Scalar]]:
        for term in self.structure.terms:
            for name in term.coupled(self.names, self.pooled):
                yield name, term.decay(name, {**self.fixed, **values}, self.scales)
