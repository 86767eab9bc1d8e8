"""The posterior of an intensity model."""

import functools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import xarray as xr

from stbayes.errors import InputError
from stbayes.families.counts import Counts, draw_counts
from stbayes.inference import diagnostics
from stbayes.inference.sampling import Draws, Sampler, draw_posterior
from stbayes.inference.target import Target
from stbayes.intensity.estimation.optimum import Optimum
from stbayes.intensity.prediction.regions import Parts, integration_grid
from stbayes.intensity.result import IntensityResult
from stbayes.intensity.sampling.whitening import Whitened
from stbayes.intensity.setup.specification import Specification
from stbayes.progress import progress
from stbayes.runtime import float64, serial_blas
from stbayes.totals.groups import Groups
from stbayes.totals.results import from_draws
from stbayes.totals.tails import heavy_tails

APPROXIMATE = (
    "This posterior is approximate: it is resampled from the Laplace approximation. Confirm a "
    "result that matters with method='nuts'."
)
# Above this trimmed estimate, a total that ignores overdispersion draws a warning.
_MOST_IGNORED = 1.5


def sample(spec: Specification, sampler: Sampler, advance: Callable[[float], None]) -> Draws:
    optimum = Optimum(spec, "map")
    declaration = optimum.declaration
    model = Whitened.around(declaration, optimum.values, optimum.effects)
    start = {**optimum.interior_values, "scores": np.zeros(spec.size)}
    seed = np.random.SeedSequence(int(sampler.seed))
    with serial_blas():
        return draw_posterior(
            Target(model, {}), [start], sampler, seed, True, advance, resample=True
        )


class IntensityPosterior(IntensityResult):
    """The result of `IntensityModel.sample`. Its totals allow for uncertainty in the ranges.

    Overdispersion ω widens a total's draws to ω times their variance, about the same mean.
    """

    def __init__(self, model: Any, sampler: Sampler, draws: Draws) -> None:
        self.model, spec = model, model._spec
        self._spec, self._sampler, self._draws = spec, sampler, draws
        self.method, self._declaration = sampler.method, spec.declare(padded=False)

    @property
    def draws(self) -> xr.Dataset:
        """The free parameters, the `coefficients` and the weights, over `chain` and `draw`."""
        label, nodes, terms = self._sampler.label, self._draws.nodes, self._spec.design.terms
        draws = xr.Dataset({name: label(nodes[name]) for name in self._declaration.free[::-1]})
        effects = nodes["effects"]
        draws["coefficients"] = label(effects[:, : len(terms)], term=np.array(terms, dtype=object))
        for scale, knots in self._spec.knots.items():
            weights = self._declaration.sites(effects)[f"{scale}_weights"]
            draws[f"{scale}_weights"] = label(weights, **{f"{scale}_knot": np.arange(len(knots))})
        return draws.copy(deep=True)

    @property
    def params(self) -> xr.Dataset:
        """The posterior medians of the ranges and any dispersion, fixed ones included."""
        return xr.Dataset({name: self._median(name) for name in self._spec.parameters})

    @property
    def coefficients(self) -> xr.Dataset:
        """The posterior mean (`estimate`) and standard deviation (`se`), over `term`.

        These are of the draws as they are, not widened for overdispersion.
        """
        draws, over = self.draws["coefficients"], ["chain", "draw"]
        return xr.Dataset({"estimate": draws.mean(over), "se": draws.std(over, ddof=1)})

    @property
    def notes(self) -> list[str]:
        return super().notes + [APPROXIMATE] * (self.method == "laplace")

    @float64
    def to_arviz(self) -> Any:
        """The posterior, predictive draws, data and pointwise log-likelihood, for ArviZ."""
        from stbayes.inference.export import to_arviz

        survey, response = self._spec.survey, self._spec.formula.response
        self._sampler.check_memory(2 * len(survey.counts))
        rows = Groups.each_row(survey.table).coords["row"]
        log_means = np.array(list(self._surfaces(survey.centres, self._spec.design.matrix)))
        log_means += np.log(survey.areas)
        dispersion = self._dispersions
        over_rows = {
            "posterior_predictive": draw_counts(self._rng(1), np.exp(log_means), dispersion),
            "log_likelihood": np.asarray(Counts(log_means, dispersion).log_prob(survey.counts)),
        }
        label = self._sampler.label
        groups = {
            name: label(v, row=rows).to_dataset(name=response) for name, v in over_rows.items()
        }
        groups["posterior"] = self.draws.assign_attrs(method=self.method)
        groups["observed_data"] = xr.Dataset({response: ("row", survey.counts)}, {"row": rows})
        if statistics := self._draws.statistics:
            groups["sample_stats"] = xr.Dataset(
                {n: label(v.ravel()) for n, v in statistics.items()}
            )
        return to_arviz(groups)

    def __repr__(self) -> str:
        state = "" if self.converged else ", WITH WARNINGS"
        return f"<IntensityPosterior '{self._spec.formula.text}' by {self._sampler.name}{state}>"

    def _state(self) -> dict[str, Any]:
        return {"sampler": asdict(self._sampler), "draws": vars(self._draws)}

    @classmethod
    def _restore(cls, model: Any, state: Mapping[str, Any]) -> "IntensityPosterior":
        return cls(model, Sampler(**state["sampler"]), Draws(**state["draws"]))

    @functools.cached_property
    def _problems(self) -> list[str]:
        chains = {}
        for name, values in self.draws.items():
            columns = np.moveaxis(np.atleast_3d(values.values), 2, 0)
            labels = values[values.dims[2]].values if values.ndim == 3 else [None]
            for label, column in zip(labels, columns, strict=True):
                chains[str(name) if label is None else f"{name}[{label}]"] = column
        return list(diagnostics.review(self._draws, chains))

    @functools.cached_property
    def _fitted(self) -> np.ndarray:
        survey = self._spec.survey
        surfaces = self._surfaces(survey.centres, self._spec.design.matrix, self._thinning)
        return survey.areas * sum(map(np.exp, surfaces)) / len(self._effects[:: self._thinning])

    @property
    def _dispersion(self) -> float | None:
        return self._median("dispersion") if "dispersion" in self._spec.parameters else None

    @property
    def _dispersions(self) -> Any:
        draws = self._draws.nodes.get("dispersion")
        return self._dispersion if draws is None else draws[:, None]

    @property
    def _effects(self) -> np.ndarray:
        return self._draws.nodes["effects"]

    @property
    def _thinning(self) -> int:
        """Maps and fitted values need no more than some hundreds of draws."""
        return math.ceil(len(self._effects) / 500)

    def _median(self, name: str) -> float:
        fixed = self._spec.fixed
        return fixed[name] if name in fixed else float(np.median(self._draws.nodes[name]))

    def _rng(self, purpose: int) -> np.random.Generator:
        return np.random.default_rng([int(self._sampler.seed), purpose])

    def _surfaces(
        self, points: np.ndarray, design: np.ndarray, step: int = 1
    ) -> Iterator[np.ndarray]:
        """log λ (m,) at each draw in turn."""
        nodes, spec = self._draws.nodes, self._spec
        weights = self._declaration.sites(self._effects)
        # The basis at any range is a power of exp(−h²), so the distances are worked out once.
        squared = {
            s: -((points[:, None] - knots) ** 2).sum(axis=2) for s, knots in spec.knots.items()
        }
        for draw in range(0, len(self._effects), step):
            surface = design @ self._effects[draw, : design.shape[1]]
            for scale, exponent in squared.items():
                name = f"{scale}_range"
                reach = spec.fixed[name] if name in spec.fixed else nodes[name][draw]
                surface += np.exp(exponent / reach**2) @ weights[f"{scale}_weights"][draw]
            yield surface

    def _factor(self, estimator: str, trim: float) -> float:
        if estimator == "trimmed_local":
            raise InputError("overdispersion='trimmed_local' is for fits. Use 'trimmed'.")
        return super()._factor(estimator, trim)

    def _totals(
        self, parts: Parts, estimator: str, trim: float, level: float
    ) -> tuple[xr.Dataset, list[str]]:
        spec, groups, factor = self._spec, parts.groups, self._factor(estimator, trim)
        size = len(self._effects)
        self._sampler.check_memory(len(parts.atoms) + groups.count)
        nodes, areas = parts.nodes(
            integration_grid(spec, {name: self._median(name) for name in spec.parameters})
        )
        means, squares = np.zeros((2, size, len(parts.atoms)))
        if len(nodes.areas):
            design, by_atom = spec.design_at(spec.covariates.at(nodes.points)), areas.T.tocsr()
            with progress("Integrating", size) as advance:
                for draw, intensity in enumerate(map(np.exp, self._surfaces(nodes.points, design))):
                    means[draw], squares[draw] = by_atom @ intensity, by_atom @ intensity**2
                    advance(1)
        # Each atom's count is negative binomial, with the variance that a fit gives it.
        excess = np.full(means.shape, factor - 1)
        if self._dispersions is not None:
            clumping = squares / np.maximum(means, 1e-300) * spec.survey.areas.mean()
            excess += factor * clumping / self._dispersions
        means, rng = _widen(means, factor), self._rng(0)
        counts = draw_counts(rng, means, np.maximum(means / np.maximum(excess, 1e-9), 1e-300))
        rest = counts @ groups.weights + parts.draw_cuts(rng, size, factor)

        unobserved = groups.label(rest.reshape(*self._sampler.shape, -1), "chain", "draw")
        unobserved = unobserved.assign_coords(self._sampler.coords)
        doubts = [] if spec.caveat else list(heavy_tails(groups, parts.observed, rest))
        if estimator == "none" and (omega := self._factor("trimmed", trim)) > _MOST_IGNORED:
            doubts.append(
                f"The counts vary {omega:.1f} times as much as the {spec.family} family allows, "
                "and this total does not allow for that overdispersion. Its interval is too narrow."
            )
        return from_draws(groups.label(parts.observed), unobserved, level), doubts

    def _intensity(
        self, points: np.ndarray, design: np.ndarray, estimator: str, trim: float, level: float
    ) -> np.ndarray:
        draws = np.exp(list(self._surfaces(points, design, self._thinning)))
        draws = _widen(draws, self._factor(estimator, trim))
        ends = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
        return np.array([draws.mean(axis=0), draws.std(axis=0, ddof=1), *ends])


def _widen(draws: np.ndarray, factor: float) -> np.ndarray:
    """Positive draws (draws, k), raised to the power that would multiply a lognormal's variance."""
    mean = np.maximum(draws.mean(axis=0), 1e-300)
    relative = draws / mean
    spread = np.maximum(relative.var(axis=0), 1e-12)
    widened = relative ** np.sqrt(np.log1p(factor * spread) / np.log1p(spread))
    return widened * mean / np.maximum(widened.mean(axis=0), 1e-300)
