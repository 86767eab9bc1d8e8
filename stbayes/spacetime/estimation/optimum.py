"""One stratum's fitted parameters, and how well the data determine them."""

import contextlib
import functools
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from stbayes.errors import InputError
from stbayes.inference.newton import Search
from stbayes.inference.prior_checks import check_has_mode
from stbayes.parameters import site_name
from stbayes.progress import Advance, each_of
from stbayes.runtime import Params, float64, meanwhile, serial_blas
from stbayes.solvers.interface import why_not_plain
from stbayes.solvers.likelihood import Solution
from stbayes.spacetime.estimation.conditional import Conditional
from stbayes.spacetime.estimation.least_squares import WeightedSquares
from stbayes.spacetime.estimation.objective import Objective, solve_model
from stbayes.spacetime.estimation.search import find_optimum, peak_of
from stbayes.spacetime.marginal import declare
from stbayes.spacetime.setup.stratum import Stratum
from stbayes.terms.base import Peak


class Optimum:
    def __init__(
        self,
        stratum: Stratum,
        method: str,
        starts: int | None = None,
        advance: Advance = lambda _: None,
        saved: Mapping[str, Any] | None = None,
    ) -> None:
        self.stratum = stratum = (
            stratum.corrected() if saved and saved.get("corrected") else stratum
        )
        if method == "wls" and (why_not_plain(stratum.like) or stratum.structure.dense):
            raise InputError(
                "fit('wls') takes no mesh, random walk, random intercept, smooth, term of your own "
                "or repeats, and only one range. Use REML."
            )
        if method in ("ml", "map"):
            stratum.require_covariance(f"fit('{method}')")
        stratum.check_estimable(with_priors=method == "map")
        # Under a latent family β also moves Laplace's determinant, so ML searches it.
        every = stratum.family.is_latent and method == "ml"
        declaration = declare(stratum, with_priors=method == "map", every_coefficient=every)
        check_has_mode(declaration.priors)
        self.objective = Objective(declaration, method)
        if method == "wls":
            self.objective = WeightedSquares(declaration, stratum)
        self.search: Search | None = None
        self.values: dict[str, float] = {}
        with serial_blas(not stratum.cost.threaded), self._compiling_ahead():
            if declaration.free:
                if saved:
                    self.search = self._resume(saved)
                else:
                    self.search = find_optimum(stratum, self.objective, starts, advance)
                values = self.objective.coordinates.values(self.search.point.position)
                self.values = {name: float(value) for name, value in values.items()}
                for each in declaration.parameters if saved else ():
                    found, kept = self.values[each.name], float(saved["values"][each.name])  # type: ignore[index]
                    self.values[each.name] = each.restored(found, kept)
            if not declaration.allows_total(self.values):
                raise InputError(
                    "The data pull 'total_sd' past a bound of its prior, where fit('map') cannot "
                    "hold it. Use sample(), or a prior with no such bound, such as a LogNormal."
                )
            if self.search is None:
                density, solution = solve_model(declaration, {}, self.objective.method)
            else:
                density, solution = self.objective.solve(self.search.point.position)
            if declaration.coefficients and not stratum.family.is_latent:
                # The restricted likelihood integrates out the coefficients that have priors too.
                free = {name: np.float64(self.values[name]) for name in stratum.free}
                density = solve_model(declare(stratum, with_priors=False), free, "reml")[0]
            self.log_likelihood, self.mode = float(density), solution.mode
            self.leverage = solution.leverage
            self.conditional = self.condition(self.values, solution)
        found = self.search is None or self.search.converged
        self.converged = bool(saved["converged"] if saved else found)
        if not math.isfinite(self.log_likelihood):
            raise InputError(
                "The least-squares estimates give a singular covariance matrix. Use REML."
                if method == "wls" and declaration.free
                else "The covariance matrix is singular at the values in fixed=. Give 'nugget' a "
                "value above zero, or let it be estimated."
            )

    @property
    def state(self) -> dict[str, object]:
        position = None if self.search is None else self.search.point.position
        state = {"values": self.values, "position": position, "converged": self.converged}
        return {**state, "corrected": self.stratum.is_corrected}

    def _compiling_ahead(self) -> contextlib.AbstractContextManager[None]:
        """A costly search leaves a core idle, and totals would otherwise wait for their code."""
        if not (self.objective.is_costly and self.objective.declaration.free):
            return contextlib.nullcontext()
        self.objective.lower()  # Tracing holds the GIL, so the search's own goes first.
        plain = declare(self.stratum, with_priors=False)
        return meanwhile(functools.partial(Conditional.compile, plain))

    def _resume(self, saved: Mapping[str, Any]) -> Search:
        """The values are the record. The position only spares them a trip through rounding."""
        coordinates, box = self.objective.coordinates, self.objective.box
        position = np.clip(coordinates.position(saved["values"]), box.lower, box.upper)
        kept = saved["position"]
        if np.shape(kept) == position.shape and np.allclose(kept, position):
            position = kept
        return Search(self.objective, self.objective(position), box)

    @property
    def params(self) -> dict[str, float]:
        values = {**self.stratum.fixed, **self.values}
        for each in self.objective.coordinates.parameters:
            if each.is_periodic and each.name not in self.objective.declaration.priors:
                values[each.name] %= 180
        return {name: values[name] for name in self.stratum.structure.parameters}

    @property
    def peak(self) -> Peak:
        if self.search is None:
            return Peak(self.params, {}, {}, {}, self.stratum.scales)
        return peak_of(self.objective, self.search.point)._replace(params=self.params)

    @functools.cached_property
    @float64
    def standard_errors(self) -> dict[str, float]:
        """From the observed information, for the free parameters that lie inside their bounds.

        The others, and any that the data cannot tell from a mix of the rest, are NaN.
        """
        errors = dict.fromkeys(self.stratum.structure.parameters, math.nan)
        if self.search is None or isinstance(self.objective, WeightedSquares):
            return errors
        coordinates, point = self.objective.coordinates, self.search.point
        guide = np.diagonal(point.curvature)
        is_inside = [not side for side in self.peak.sides.values()]
        inside = np.flatnonzero(np.array(is_inside) & (guide > 1e-8)).tolist()
        if not inside:
            return errors
        hessian = self._hessian(inside)
        if not np.isfinite(hessian).all():
            return errors
        scale = guide[inside] ** -0.5
        values, vectors = np.linalg.eigh((hessian + hessian.T) / 2 * np.outer(scale, scale))
        is_flat = values < 1e-6
        slopes = self._slopes(point.position)[:, inside] * scale @ vectors
        for index in inside:
            name, slope = coordinates.names[index], slopes[index]
            if name in errors and np.linalg.norm(slope[is_flat]) < 1e-2 * np.linalg.norm(slope):
                errors[name] = math.sqrt(np.sum(slope[~is_flat] ** 2 / values[~is_flat]))
        return errors

    def _hessian(self, inside: list[int]) -> np.ndarray:
        """Where each row is dear, the coefficients' own block is the search's X′PX.

        That leaves out only how they bend Laplace's determinant, and other errors hardly feel it.
        """
        assert self.search is not None
        hessian, objective = self.search.point.curvature.copy(), self.objective
        measured = [i for i in inside if i < len(self.stratum.free) or not objective.is_costly]
        with serial_blas(not self.stratum.cost.threaded):
            rows = [self._gradient_change(i) for i in each_of("Standard errors", measured)]
        if measured:
            hessian[:, measured], hessian[measured] = np.transpose(rows), rows
        return hessian[np.ix_(inside, inside)]

    def _gradient_change(self, index: int) -> np.ndarray:
        """One row of the Hessian, by differences of the exact gradient."""
        assert self.search is not None
        point, box = self.search.point, self.objective.box
        step = np.zeros_like(point.position)
        step[index] = min(1e-4 * point.curvature[index, index] ** -0.5, 1e-3)
        step *= 10 if self.objective.is_costly else 1  # One side alone feels rounding more.
        high = np.minimum(point.position + step, box.upper)
        low = np.maximum(point.position - step, box.lower)
        below = point if self.objective.is_costly else self.objective(low)
        return (self.objective(high).gradient - below.gradient) / (high - below.position)[index]

    def _slopes(self, position: np.ndarray) -> np.ndarray:
        """The derivative (k, k) of each parameter in each coordinate."""
        coordinates = self.objective.coordinates
        steps = 1e-6 * np.maximum(abs(position), 1e-3)
        high, low = (
            np.array([[*coordinates.values(at).values()] for at in position + np.diag(each)], float)
            for each in (steps, -steps)
        )
        return (high - low).T / (2 * steps)

    def condition(self, values: Params, solution: Solution) -> Conditional:
        """What the data tell at these values, given the objective's solution there."""
        stratum, declaration = self.stratum, self.objective.declaration
        if not declaration.coefficients and not stratum.family.is_latent:
            return Conditional.of(declaration, stratum.mean, values, solution)
        plain = declare(stratum, with_priors=False)
        flat = Conditional.at(plain, stratum.mean, values, solution.working)
        if self.objective.method != "map" or not declaration.coefficients:
            return flat
        # Coefficients with priors are uncertain too. Each prior's curvature at the mode is added
        # to the data's information, which is exact for normal priors.
        mode = Conditional.of(
            declaration, stratum.mean_for(declaration.coefficients), values, solution
        )
        precision = np.zeros(len(mode.coefficients))
        for index, term in enumerate(stratum.mean.terms):
            if prior := stratum.priors.get(site_name(term)):
                precision[index] = max(-jax.hessian(prior.log_prob)(mode.coefficients[index]), 0)
        information = np.eye(len(precision)) + flat.root.T * precision @ flat.root
        shrink = np.linalg.cholesky(np.linalg.inv(information))
        shrunk = replace(flat, root=flat.root @ shrink, correction=flat.correction @ shrink)
        return replace(shrunk, weights=mode.weights, coefficients=mode.coefficients)
