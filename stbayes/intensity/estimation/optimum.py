"""The fit: Newton's method for the effects, inside a search over the ranges and dispersion."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import scipy.optimize

from stbayes.inference.mode import Mode
from stbayes.inference.prior_checks import check_has_mode, support_limits
from stbayes.intensity.declaration import declare
from stbayes.intensity.estimation.objective import hessian_at, log_prior, solve
from stbayes.intensity.setup.specification import Specification
from stbayes.progress import progress
from stbayes.runtime import float64, pad, serial_blas

_STEP_SHARE = 0.03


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
        self._on_device = jax.device_put(self.declaration)
        self._start = flat_start(spec)
        self.state: Mapping[str, Any] = saved or self._fit()
        self.position, self.values = self.state["position"], self.state["values"]
        self.log_likelihood, self.effects = self.state["loglik"], self.state["effects"]
        surface = self.matrix_at(spec.survey.centres, spec.design.matrix) @ self.effects
        self.fitted = spec.efforts * np.exp(surface)
        self.root = inverse_root(self.state["hessian"])
        self.converged = bool(self.state["converged"] and np.isfinite(self.root).all())

    def matrix_at(self, points: np.ndarray, design: np.ndarray) -> np.ndarray:
        return np.asarray(self.declaration.matrix(self.values, points, design))

    @float64
    def root_from(self, included: np.ndarray) -> np.ndarray:
        """`root` with only some plots' information: Σ̃ of equation 17."""
        some = replace(self._on_device, included=pad(included, len(self.declaration.counts)))
        hessian = hessian_at(some, self.values, self.effects, self._penalised)
        return inverse_root(np.asarray(hessian))

    @property
    def interior_values(self) -> dict[str, float]:
        """The free parameters, moved off any bound."""
        values = self._values(np.clip(self.position, 0.03, 0.97))
        return {name: values[name] for name in self.declaration.free}

    def at_bounds(self) -> list[str]:
        free = self.declaration.free
        return [name for name, at in zip(free, self.position, strict=True) if at in (0, 1)]

    def _fit(self) -> dict[str, Any]:
        with serial_blas():
            position, found = self._search()
        value, mode = self._solve(values := self._values(position))
        matrix = self.declaration.matrix(values, self.spec.survey.centres, self.spec.design.matrix)
        # Where the maximum is at infinity the likelihood levels off, but the steps do not shrink.
        is_still = np.abs(matrix @ mode.step).max() < 1e-3
        effects = {"effects": mode.position, "hessian": mode.hessian}
        state = {"position": position, "values": values, "loglik": value, **effects}
        return {**state, "converged": bool(found and is_still)}

    def _search(self) -> tuple[np.ndarray, bool]:
        """In the unit cube: a coarse grid, then L-BFGS-B from its best point."""
        free = self.declaration.free
        if not free:
            return np.zeros(0), True
        levels = [(0.4,) if name in self.spec.extra else (0.1, 0.5, 0.9) for name in free]
        grid = [np.array(each) for each in itertools.product(*levels)]
        options = {"finite_diff_rel_step": 1e-4, "ftol": 1e-11, "gtol": 1e-3, "maxfun": 600}
        how = {"method": "L-BFGS-B", "bounds": [(0, 1)] * len(free), "jac": "3-point"}
        left = 1.0
        with progress("Fitting") as advance:

            def objective(position: np.ndarray) -> float:
                # The number of steps is not known, so each is a share of what is left.
                nonlocal left
                advance(_STEP_SHARE * left)
                left *= 1 - _STEP_SHARE
                return self._objective(position)

            start = min(grid, key=objective)
            search = scipy.optimize.minimize(objective, start, options=options, **how)
        slope = np.clip(search.x - search.jac, 0, 1) - search.x
        return search.x, bool(search.success or abs(slope).max() < 0.1)

    def _objective(self, position: np.ndarray) -> float:
        values = self._values(position)
        value, mode = self._solve(values)
        if not math.isfinite(value):
            return 1e100
        if abs(mode.step).max() < 1e-4:
            self._start = np.asarray(mode.position)
        if self._penalised:
            value += float(log_prior(self._on_device, values))
        return -value

    def _solve(self, values: dict[str, float]) -> tuple[float, Mode]:
        starts = np.array([self._start, flat_start(self.spec)])
        value, mode = jax.device_get(solve(self._on_device, values, starts, self._penalised))
        return float(value), mode

    def _values(self, position: np.ndarray) -> dict[str, float]:
        declaration, values = self.declaration, dict(self.spec.fixed)
        for name, fraction in zip(declaration.free, position, strict=True):
            extra = self.spec.extra.get(name)
            low, high = extra.search_limits if extra else declaration.limits(name, values)
            if self._penalised and name in self.spec.priors:
                # The user's prior replaces the paper's bounds.
                wide = np.array([low, high]) if extra else self.spec.bounds[name] * [0.1, 10]
                least, most = support_limits(declaration.priors[name])
                low, high = np.clip(wide, least * (1 + 1e-9), most * (1 - 1e-9))
            values[name] = float(low * (high / low) ** fraction)
        return values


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
