"""The fitted surface, and how well the plots determine it."""

import functools
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from stbayes.effects.model import Effects
from stbayes.effects.search import Search
from stbayes.errors import InputError
from stbayes.families.quasi import OVERDISPERSION
from stbayes.inference.prior_checks import check_has_mode
from stbayes.intensity.declaration import declare, rows_of
from stbayes.intensity.scatter import Scatter, amplitude
from stbayes.intensity.setup.specification import Specification
from stbayes.runtime import pad, serial_blas

# The overdispersion and the surface are found in turn, until the first changes by less than this.
_SETTLED, _MOST_ROUNDS = 0.05, 6
_MOST_WIDER = 2
_ROUGH = 0.05  # the tolerance of a search that is only for the next round's overdispersion


class Optimum:
    """For "ml" the parameters maximise the profile likelihood, and for "map" the marginal one."""

    def __init__(
        self, spec: Specification, method: str, saved: Mapping[str, Any] | None = None
    ) -> None:
        self.spec, self.declaration = spec, declare(spec, 1.0)
        # Maximum likelihood has no answer where nothing was counted.
        self.is_penalised = method == "map" or spec.is_empty
        if self.is_penalised:
            check_has_mode({n: p for n, p in spec.priors.items() if n in spec.parameters})
        else:
            _check_unpenalised(spec)
        self._search = Search(self.declaration, flat_start(spec), self.is_penalised, spec.priors)
        with serial_blas():
            if saved:
                self._take(saved)
            else:
                self._estimate()

    def _estimate(self) -> None:
        if (factor := self.spec.overdispersion) is None:
            factor = _about_levels(self.spec)
            for left in reversed(range(_MOST_ROUNDS)):
                self._take({**self._search(factor, _ROUGH), OVERDISPERSION: factor})
                if not np.isfinite(self.root).all():
                    break
                factor, before = max(self._about_fit, 1.0), factor
                if abs(math.log(factor / before)) < _SETTLED or left == 0:
                    if len(self.spec.terms) > self.spec.flights.size:
                        factor = max(self._of_slopes(), 1.0)
                    break
        self._take({**self._search(factor), OVERDISPERSION: factor})

    def _take(self, state: Mapping[str, Any]) -> None:
        spec, self.state = self.spec, state
        self.position, self.values = state["position"], state["values"]
        self.log_likelihood, self.effects = state["loglik"], state["effects"]
        self.overdispersion = float(state.get(OVERDISPERSION, 1))
        self.declaration = replace(self.declaration, overdispersion=np.float64(self.overdispersion))
        design, features = spec.parts_of(spec.matrix)
        features |= spec.basis_at(spec.survey.centres, spec.flights.index)
        self.matrix = self.declaration.matrix_at(self.values, design, features)  # M, at the plots
        self.fitted = spec.efforts * np.exp(self.matrix @ self.effects)
        self.clumping = float(spec.family.clumping(self.values))
        # The slope of each plot's score in its count, and its weight W in the Hessian.
        self.gains = 1 / (self.divisor * (1 + self.clumping * self.fitted))
        self.weights = self.gains * self.fitted
        # W is the mean of the curvature, which for a negative binomial depends on the count.
        self.curvatures = self.divisor * self.gains * self.weights
        self.curvatures *= 1 + self.clumping * spec.survey.counts
        self.root = inverse_root(state["hessian"])
        self.converged = bool(state["converged"] and np.isfinite(self.root).all())
        for name in ("leverages", "scatter"):
            vars(self).pop(name, None)

    @property
    def divisor(self) -> float:
        """Of the log-likelihood."""
        return self.overdispersion * self.spec.repetition

    @property
    def for_users(self) -> Effects:
        """The declaration, in the plots' order. Its new counts scatter as one plot's do."""
        one = float(np.clip(self.scatter.whole, 1, self.overdispersion))
        return replace(declare(self.spec, one, False), repetition=np.float64(self.divisor / one))

    @functools.cached_property
    def leverages(self) -> np.ndarray:
        found, covariance = np.empty(len(self.fitted)), self.root @ self.root.T
        for rows, columns, block in self._blocks():
            found[rows] = np.sum(block @ covariance[np.ix_(columns, columns)] * block, axis=1)
        return np.minimum(self.weights * found, 0.99)

    @property
    def residuals(self) -> np.ndarray:
        """Enlarged by what the fit has taken out of each."""
        return (self.spec.survey.counts - self.fitted) / np.sqrt(1 - self.leverages)

    @functools.cached_property
    def scatter(self) -> Scatter:
        spec = self.spec
        if spec.overdispersion is None:
            return Scatter.of(spec, self.residuals, self.fitted, self.clumping)
        none, spreads = np.zeros_like(spec.lattice.lags), np.ones(spec.flights.size)
        return Scatter(spec.lattice, self.overdispersion, spreads, none, none, self.overdispersion)

    @property
    def is_of_formula(self) -> np.ndarray:
        """(q,): which effects are not the surface's."""
        found = np.ones(self.spec.size, bool)
        found[len(self.spec.terms) :][: sum(term.size for term in self.spec.surfaces)] = False
        return found

    @property
    def about_formula(self) -> tuple[np.ndarray, Scatter]:
        """What stands in for the surface in each flight (T,), and the scatter that this leaves."""
        spec, flights = self.spec, self.spec.flights.index
        means = spec.efforts * np.exp(self.matrix @ (self.is_of_formula * self.effects))
        levels = np.bincount(flights, self.fitted) / np.bincount(flights, means)
        means = means * levels[flights]
        return levels, Scatter.of(spec, spec.survey.counts - means, means, self.clumping)

    def gram(self, by_plot: np.ndarray) -> np.ndarray:
        """M′ diag(v) M."""
        found = np.zeros((self.spec.size,) * 2)
        for rows, columns, block in self._blocks():
            found[np.ix_(columns, columns)] += block.T * by_plot[rows] @ block
        return found

    @property
    def alone(self) -> np.ndarray:
        """The covariance (q, q) that a nugget of 1 gives the score."""
        spreads = self.spec.repetition * self.scatter.spreads[self.spec.flights.index]
        return self.gram(spreads * self.gains * self.weights * (1 + self.clumping * self.fitted))

    @property
    def fields(self) -> list[sparse.csr_array]:
        """For each flight, the score's slopes (cells, q) in the field of the residuals."""
        spec, adding = self.spec, self.spec.lattice.adding
        sizes = (
            self.gains * spec.efforts * amplitude(spec, self.fitted / spec.efforts, self.clumping)
        )
        rows = (np.flatnonzero(spec.flights.index == each) for each in range(spec.flights.size))
        return [(adding(spec.survey.centres[r]) * sizes[r]) @ self.matrix[r] for r in rows]

    def root_from(self, included: np.ndarray) -> np.ndarray:
        """`root` with only some plots' information: Σ̃ of equation 17."""
        if not self.is_penalised:
            return inverse_root(self.gram(self.curvatures * included))
        return inverse_root(self.state["hessian"] - self.gram(self.curvatures * ~included))

    def without(self, held: np.ndarray, is_refitted: bool) -> Mapping[str, Any]:
        """The state that the other plots give, by default at these parameters."""
        plots, is_real = rows_of(self.spec)
        rows = replace(self.declaration.rows, mask=(is_real & ~held[plots]).ravel())  # type: ignore[call-arg]
        fixed = self.spec.fixed if is_refitted else self.values
        some = replace(self.declaration, rows=rows, fixed=fixed)
        return Search(some, self.effects, self.is_penalised, self.spec.priors)(self.overdispersion)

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
            t.name: len(t.straight) + t.size - float(left[t.site].sum()) for t in self.spec.smooths
        }

    @property
    def absent(self) -> list[str]:
        """The variances that have ended next to nothing."""
        ends = zip(self.declaration.free, self.position, strict=True)
        return [n for n, at in ends if self.spec.parameters[n].boundary == "absent" and at < 0.1]

    def at_bounds(self) -> list[str]:
        """A term that is absent is no fault, and then its range means nothing."""
        ends, absent = dict(zip(self.declaration.free, self.position, strict=True)), self.absent
        absent += [name.replace("_sd", "_range") for name in absent]
        return [name for name, at in ends.items() if at in (0, 1) and name not in absent]

    @property
    def _about_fit(self) -> float:
        variances = self.fitted * (1 + self.clumping * self.fitted)
        return float(np.sum(self.residuals**2) / variances.sum())

    def _of_slopes(self) -> float:
        """The overdispersion that gives the formula's slopes their true variance, on average.

        Neighbours that scatter together make it larger than one plot's. It is found once, since a
        larger one flattens the surface, and so leaves more for neighbours to share.
        """
        loadings = self.root @ self.root[self.spec.flights.size : len(self.spec.terms)].T
        alone = np.sum(loadings * (self.alone @ loadings), axis=0)
        own, wider = (
            each.nugget + np.diagonal(each.shared(self.fields, loadings)) / alone
            for each in (self.scatter, self.about_formula[1])
        )
        # The slopes' variances have the surface's part already.
        wider -= np.diagonal(loadings[self.spec.flights.size :]) / alone - self.overdispersion
        # The second sees patches that the surface has half absorbed, but also peaks that it fits.
        return float(np.clip(wider, own, _MOST_WIDER * own).mean())

    def _blocks(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """M in dense pieces, with their rows and columns."""
        blocks = []
        for rows in np.array_split(
            order := np.argsort(self.spec.flights.index), 1 + len(order) // 2500
        ):
            columns = np.flatnonzero(np.bincount((some := self.matrix[rows]).indices))
            blocks.append((rows, columns, some[:, columns].toarray()))
        return blocks


def _check_unpenalised(spec: Specification) -> None:
    if others := [*spec.smooths, *spec.intercepts]:
        raise InputError(
            f"fit('ml') is the paper's estimator, which has no penalty for '{others[0].name}'. Use "
            "the default fit(), or a factor or a spline such as ns(x, df = 4)."
        )
    if spec.has_only_zeros.any():
        raise InputError("fit('ml') has no level for a flight of zeros. Use the default fit().")


def _densities(spec: Specification) -> np.ndarray:
    counts, efforts = (
        np.bincount(spec.flights.index, x) for x in (spec.survey.counts, spec.efforts)
    )
    return np.maximum(counts, 0.5) / efforts


def _about_levels(spec: Specification) -> float:
    """The overdispersion if there were no pattern. A family's own scatter can take all of it."""
    means = spec.efforts * _densities(spec)[spec.flights.index]
    squares = np.sum((spec.survey.counts - means) ** 2)
    return 1.0 if spec.family.parameters else max(float(squares / means.sum()), 1.0)


def flat_start(spec: Specification) -> np.ndarray:
    """The same intensity everywhere."""
    return pad(np.log(_densities(spec)), spec.size)


def inverse_root(hessian: np.ndarray) -> np.ndarray:
    """L with LL′ = H⁻¹. A direction with no information gets a vast variance."""
    if not np.isfinite(hessian).all():
        return np.full_like(hessian, np.nan)
    scale = np.maximum(np.diagonal(hessian), 1e-200) ** -0.5
    values, vectors = np.linalg.eigh(hessian * np.outer(scale, scale))
    return scale[:, None] * vectors / np.sqrt(np.maximum(values, 1e-15))
