"""The parameters' posterior on the sparse solver, with the weights integrated out.

Each value costs factorisations, and compiling costs as much as fifty of them. So this takes the
likelihood from the fit's own compiled code, with its slope and curvature, and adds the prior.
"""

import contextlib
import functools
from dataclasses import replace

import jax
import numpy as np

from stbayes.errors import InputError
from stbayes.inference.newton import Box, Point, Search, race
from stbayes.inference.target import Target
from stbayes.runtime import Params
from stbayes.solvers.likelihood import Solution
from stbayes.spacetime.estimation.conditional import Conditional
from stbayes.spacetime.estimation.method import fails
from stbayes.spacetime.estimation.objective import Objective
from stbayes.spacetime.estimation.optimum import Optimum
from stbayes.spacetime.estimation.search import interior_start
from stbayes.spacetime.marginal import Marginal, declare
from stbayes.spacetime.setup.stratum import Stratum

_STEP, _LONGEST_STEP = 1e-5, 1.5
_site_values = jax.jit(Marginal.site_values)
_position, _values = jax.jit(Target.position), jax.jit(Target.values)
_prior = jax.jit(jax.value_and_grad(Target.potential, argnums=1))


class Integrated:
    """Its positions are those of `prior`."""

    def __init__(self, stratum: Stratum) -> None:
        pilot = None
        with contextlib.suppress(InputError):  # Without its priors, a model may have no optimum.
            pilot = Optimum(stratum, "reml")
        self.stratum = stratum.corrected() if pilot and fails(pilot) else stratum
        declaration = declare(self.stratum, with_priors=True)
        near = dict(pilot.values) if pilot and not fails(pilot) else {}
        self._start = interior_start(stratum, declaration, 0, near)
        for each in declaration.parameters:
            if each.is_periodic and each.name not in stratum.priors:
                self._start[each.name] = angle = near.get(each.name, 90.0) % 180
                declaration = replace(declaration, scales=declaration.scales._replace(angle=angle))
        self.declaration = declaration.started_at(pilot.mode if near and pilot else None)
        self._objective = Objective(self.declaration, "reml")
        self._on_device: Marginal = jax.device_put(self.declaration)
        self.prior = jax.device_put(Target(declaration.prior, dict(declaration.scales.units)))

    def values(self, position: np.ndarray) -> Params:
        """Of every site."""
        return jax.device_get(_values(self.prior, position))

    @functools.cached_property
    def normal(self) -> tuple[np.ndarray, np.ndarray]:
        """The mode, and a root of the covariance that the curvature there gives."""
        if not self.declaration.free:
            return np.zeros(0), np.zeros((0, 0))
        start = self._point(
            np.asarray(_position(self.prior, _site_values(self._on_device, self._start)))
        )
        if not start.is_finite:
            raise InputError("A prior has no density where the search starts. Check priors=.")
        bound = np.full(len(start.position), np.inf)
        search = Search(
            self._point, start, Box(-bound, bound, np.minimum(bound, _LONGEST_STEP)), 1e-3
        )
        mode = race([search], lambda _: None).point
        # The search's curvature is rough, and so is measured again over one of its deviations.
        root = _root_of(mode.curvature)
        changes = [self._point(mode.position + step).gradient - mode.gradient for step in root.T]
        hessian = np.array(changes) @ root
        if np.isfinite(hessian).all():
            root = root @ _root_of((hessian + hessian.T) / 2, least=0.2)
        return mode.position, root

    def potential(self, position: np.ndarray) -> tuple[float, Solution]:
        """Minus the log density, and the solution behind it."""
        value, solution = self._objective.value(self._coordinates(position))
        return value + float(_prior(self.prior, position)[0]), solution

    def given(self, position: np.ndarray) -> tuple[Params, Conditional]:
        values, mean = self.values(position), self.stratum.mean_for(self.declaration.coefficients)
        working = self.potential(position)[1].working if self.declaration.free else None
        return values, Conditional.at(self._on_device, mean, values, working)

    def _coordinates(self, position: np.ndarray) -> np.ndarray:
        return self._objective.coordinates.position(self.values(position))

    def _point(self, position: np.ndarray) -> Point:
        at, (value, gradient) = self._coordinates(position), _prior(self.prior, position)
        steps = position + _STEP * np.eye(len(position))
        slopes = np.array([self._coordinates(each) - at for each in steps]) / _STEP
        bend = np.diagonal([_prior(self.prior, each)[1] - gradient for each in steps]) / _STEP
        found = self._objective(at)
        curvature = slopes @ found.curvature @ slopes.T + np.diag(np.maximum(bend, 0))
        return Point(
            position,
            found.value + float(value),
            slopes @ found.gradient + np.asarray(gradient),
            curvature,
        )


def _root_of(precision: np.ndarray, least: float = 1e-9) -> np.ndarray:
    """Of its inverse."""
    scale = np.maximum(np.diagonal(precision), least) ** -0.5
    values, vectors = np.linalg.eigh(precision * np.outer(scale, scale))
    return scale[:, None] * vectors / np.sqrt(np.maximum(values, least))
