"""The fitted surface, and how well the plots determine it."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from stbayes.effects.model import Included
from stbayes.effects.objective import hessian_at
from stbayes.effects.search import Search
from stbayes.errors import InputError
from stbayes.inference.prior_checks import check_has_mode
from stbayes.intensity.declaration import declare
from stbayes.intensity.setup.specification import Specification
from stbayes.runtime import float64, pad


class Optimum:
    """For "ml" the parameters maximise the profile likelihood, and for "map" the marginal one."""

    def __init__(
        self, spec: Specification, method: str, saved: Mapping[str, Any] | None = None
    ) -> None:
        self.spec, self.declaration = spec, declare(spec)
        # Maximum likelihood has no answer where nothing was counted.
        self._penalised = method == "map" or spec.is_empty
        if self._penalised:
            check_has_mode({n: p for n, p in spec.priors.items() if n in spec.parameters})
        elif penalised := spec.structure.penalised:
            raise InputError(
                f"fit('ml') is the paper's estimator, which has no penalty for "
                f"'{penalised[0].name}'. Use the default fit(), or a spline such as ns(x, df = 4)."
            )
        self._search = Search(self.declaration, flat_start(spec), self._penalised, spec.priors)
        self.state: Mapping[str, Any] = saved or self._search()
        self.position, self.values = self.state["position"], self.state["values"]
        self.log_likelihood, self.effects = self.state["loglik"], self.state["effects"]
        surface = self.matrix_at(spec.survey.centres, spec.matrix) @ self.effects
        self.fitted = spec.efforts * np.exp(surface)
        self.root = inverse_root(self.state["hessian"])
        self.converged = bool(self.state["converged"] and np.isfinite(self.root).all())

    def matrix_at(self, points: np.ndarray, design: np.ndarray) -> np.ndarray:
        return np.asarray(
            self.declaration.matrix_at(self.values, *self.spec.features(points, design))
        )

    @float64
    def root_from(self, included: np.ndarray) -> np.ndarray:
        """`root` with only some plots' information: Σ̃ of equation 17."""
        rows = self.declaration.rows
        some = replace(
            self.declaration, rows=Included(rows.cells, rows.size, pad(included, len(rows.cells)))
        )
        return inverse_root(
            np.asarray(hessian_at(some, self.values, self.effects, self._penalised))
        )

    @property
    def interior_values(self) -> dict[str, float]:
        """The free parameters, moved off any bound."""
        values = self._search.values(np.clip(self.position, 0.03, 0.97))
        return {name: values[name] for name in self.declaration.free}

    @property
    def freedoms(self) -> dict[str, float]:
        """Each penalised term's effective degrees of freedom. Its weights' prior variance is 1."""
        left = self.declaration.sites(np.sum(self.root**2, axis=1))
        return {
            t.name: len(t.straight) + t.size - float(left[t.site].sum())
            for t in self.spec.structure.penalised
        }

    def at_bounds(self) -> list[str]:
        free = self.declaration.free
        return [name for name, at in zip(free, self.position, strict=True) if at in (0, 1)]


def flat_start(spec: Specification) -> np.ndarray:
    """The same intensity everywhere."""
    density = max(spec.survey.counts.sum(), 0.5) / spec.efforts.sum()
    return pad(np.array([math.log(density)]), spec.size)


def inverse_root(hessian: np.ndarray) -> np.ndarray:
    """L with LL′ = H⁻¹. A direction with no information gets a vast variance."""
    if not np.isfinite(hessian).all():
        return np.full_like(hessian, np.nan)
    scale = np.maximum(np.diagonal(hessian), 1e-200) ** -0.5
    values, vectors = np.linalg.eigh(hessian * np.outer(scale, scale))
    return scale[:, None] * vectors / np.sqrt(np.maximum(values, 1e-15))
