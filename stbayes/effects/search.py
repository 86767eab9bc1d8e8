"""The fit: Newton's method for the effects, inside a search over the parameters."""

import itertools
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import scipy.optimize

from stbayes.effects.mode import Mode
from stbayes.effects.model import Effects
from stbayes.effects.objective import objective
from stbayes.inference.prior_checks import support_limits
from stbayes.progress import progress
from stbayes.runtime import serial_blas

_STEP_SHARE = 0.03
# The search is on the log scale, so it stops this far below the upper bound in place of at zero.
_SPAN = 1e-11
# The first step of L-BFGS-B has a length of up to 1, which would cross the whole cube.
_STRETCH = 4.0


class Search:
    """The parameters maximise the marginal likelihood if `penalised`, and else the profile one.

    The priors of the parameters that are `chosen`, by the user, replace their default bounds.
    """

    def __init__(
        self, model: Effects, start: np.ndarray, penalised: bool, chosen: Collection[str]
    ) -> None:
        self._model, self._on_device = model, jax.device_put(model)
        self._first, self._start = start, start
        self._position: np.ndarray | None = None
        self._penalised, self._chosen = penalised, chosen

    def __call__(self, overdispersion: float, tolerance: float = 1e-3) -> dict[str, Any]:
        """A later call goes on from where this one ended."""
        self._on_device = replace(self._on_device, overdispersion=np.float64(overdispersion))
        with serial_blas():
            self._position, found = self._search(tolerance)
        *_, loglik, mode = self._solve(values := self.values(self._position))
        model = self._model
        # Where the maximum is at infinity the likelihood levels off, but the steps do not shrink.
        left = model.matrix_at(values, np.asarray(model.design), model.features) @ mode.step
        effects = {"effects": mode.position, "hessian": mode.hessian}
        state = {"position": self._position, "values": values, "loglik": float(loglik), **effects}
        return {**state, "converged": bool(found and np.abs(left).max() < 1e-3)}

    def values(self, position: np.ndarray) -> dict[str, float]:
        """At a position in the unit cube."""
        model, values = self._model, dict(self._model.fixed)
        for name, fraction in zip(model.free, position, strict=True):
            low, high = model.structure.parameters[name].bounds(model.scales, values)
            low = low or _SPAN * high
            if self._penalised and name in self._chosen:
                given = model.scales.bounds.get(name)
                least, most = support_limits(model.priors[name])
                wide = np.array([low, high]) if given is None else given * [0.1, 10]
                low, high = np.clip(wide, least * (1 + 1e-9), most * (1 - 1e-9))
            values[name] = float(low * (high / low) ** fraction)
        return values

    def _search(self, tolerance: float) -> tuple[np.ndarray, bool]:
        """A coarse grid, then L-BFGS-B from its best point."""
        free, parameters = self._model.free, self._model.structure.parameters
        if not free:
            return np.zeros(0), True
        grid = [np.array(each) for each in itertools.product(*(parameters[n].grid for n in free))]
        options = {"ftol": 1e-5 * tolerance**2, "gtol": tolerance / _STRETCH, "maxfun": 200}
        how = {"method": "L-BFGS-B", "bounds": [(0, _STRETCH)] * len(free), "jac": True}
        left = 1.0
        with progress("Fitting") as advance:

            def loss(stretched: np.ndarray) -> tuple[float, np.ndarray]:
                # The number of steps is not known, so each is a share of what is left.
                nonlocal left
                advance(_STEP_SHARE * left)
                left *= 1 - _STEP_SHARE
                value, slopes = self._loss(stretched / _STRETCH)
                return value, slopes / _STRETCH

            if self._position is None:
                start = min(grid, key=lambda at: loss(_STRETCH * at)[0])
            else:
                # A term that has all but vanished has no slope by which to come back.
                least = [0.4 * (parameters[name].boundary == "absent") for name in free]
                start = np.maximum(self._position, least)
            search = scipy.optimize.minimize(loss, _STRETCH * start, options=options, **how)
        slope = np.clip(search.x - search.jac, 0, _STRETCH) - search.x
        return search.x / _STRETCH, bool(search.success or abs(slope).max() < 0.1)

    def _loss(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        value, slopes, _, mode = self._solve(values := self.values(position))
        if not np.isfinite([value, *slopes.values()]).all():
            return 1e100, np.zeros(len(position))
        if abs(mode.step).max() < 1e-4:
            self._start = np.asarray(mode.position)
        # One parameter's place in the cube may move another's bounds.
        moved = [self.values(position + step) for step in 1e-7 * np.eye(len(position))]
        chained = [sum(slopes[n] * (each[n] - values[n]) for n in slopes) for each in moved]
        return -float(value), -1e7 * np.array(chained)

    def _solve(self, values: dict[str, float]) -> tuple[float, dict[str, float], float, Mode]:
        starts, free = (
            np.array([self._start, self._first]),
            {n: values[n] for n in self._model.free},
        )
        return jax.device_get(objective(self._on_device, free, starts, self._penalised))
