"""The fit: Newton's method for the effects, inside a search over the parameters."""

import itertools
import math
from collections.abc import Collection
from typing import Any

import jax
import numpy as np
import scipy.optimize

from stbayes.effects.mode import Mode
from stbayes.effects.model import Effects
from stbayes.effects.objective import log_prior, solve
from stbayes.inference.prior_checks import support_limits
from stbayes.progress import progress
from stbayes.runtime import serial_blas

_STEP_SHARE = 0.03
# The search is on the log scale, so it stops this far below the upper bound in place of at zero.
_SPAN = 1e-11


class Search:
    """The parameters maximise the marginal likelihood if `penalised`, and else the profile one.

    The priors of the parameters that are `chosen`, by the user, replace their default bounds.
    """

    def __init__(
        self, model: Effects, start: np.ndarray, penalised: bool, chosen: Collection[str]
    ) -> None:
        self._model, self._on_device = model, jax.device_put(model)
        self._first, self._start = start, start
        self._penalised, self._chosen = penalised, chosen

    def __call__(self) -> dict[str, Any]:
        with serial_blas():
            position, found = self._search()
        value, mode = self._solve(values := self.values(position))
        # Where the maximum is at infinity the likelihood levels off, but the steps do not shrink.
        is_still = np.abs(self._model.matrix(values) @ mode.step).max() < 1e-3
        effects = {"effects": mode.position, "hessian": mode.hessian}
        state = {"position": position, "values": values, "loglik": value, **effects}
        return {**state, "converged": bool(found and is_still)}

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

    def _search(self) -> tuple[np.ndarray, bool]:
        """A coarse grid, then L-BFGS-B from its best point."""
        free = self._model.free
        if not free:
            return np.zeros(0), True
        levels = [(0.1, 0.5, 0.9) if name in self._model.scales.bounds else (0.4,) for name in free]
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
        value, mode = self._solve(values := self.values(position))
        if not math.isfinite(value):
            return 1e100
        if abs(mode.step).max() < 1e-4:
            self._start = np.asarray(mode.position)
        if self._penalised:
            value += float(log_prior(self._on_device, values))
        return -value

    def _solve(self, values: dict[str, float]) -> tuple[float, Mode]:
        starts = np.array([self._start, self._first])
        value, mode = jax.device_get(solve(self._on_device, values, starts, self._penalised))
        return float(value), mode
