"""The user's entry point to the model for counts in irregular plots."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import shapely
import xarray as xr

from stbayes.errors import ConvergenceWarning, InputError, check_choice, listening, quoted, warn
from stbayes.families.counts import COUNT_FAMILIES
from stbayes.formulas.formula import Formula
from stbayes.geometry.shapes import located
from stbayes.inference.precision import call_precisely, split_traced
from stbayes.inference.sampling import Sampler
from stbayes.intensity import posterior
from stbayes.intensity.estimation import optimum
from stbayes.intensity.fit import IntensityFit
from stbayes.intensity.posterior import IntensityPosterior
from stbayes.intensity.prediction.regions import Parts, integration_grid
from stbayes.intensity.setup.covariates import Covariates
from stbayes.intensity.setup.knots import SCALES, place_knots
from stbayes.intensity.setup.specification import Specification, check_resolution
from stbayes.progress import progress
from stbayes.result import Model
from stbayes.runtime import Array, float64
from stbayes.survey.plots import PlotSurvey
from stbayes.tables import checks, names
from stbayes.totals.design import area_total
from stbayes.totals.groups import Groups


class IntensityModel(Model):
    """A Poisson process with two scales of Gaussian basis functions (Ver Hoef and Jansen 2015).

    Args:
        formula: Such as "counts ~ 1" or "counts ~ depth".
        plots: One row for each plot that was counted: polygons, or centres with a size.
        boundary: The region's polygons, which may have holes and several parts.
        knots: The numbers of coarse and fine knots, or their coordinates as two arrays.
        family: "poisson" or "negative_binomial".
        covariates: The formula's covariates over the whole region: a table of grid points or of
            polygons, an xarray Dataset, or a function that returns a dictionary for x and y in
            the plots' coordinates.
        x, y: The columns of centres, in any table that has no geometry.
        width, height, radius, area: The size of plots that are given by their centres, as a
            column or a number. They are in metres if the centres are longitude and latitude.
        crs: The coordinate system of any input that declares none.
        overlap: "keep" lets every count stand. "share" takes an animal where plots overlap to
            have been counted in each of them.
        fixed: Values of "coarse_range", "fine_range" or "dispersion".
        priors: NumPyro distributions for those, "coarse_weights", "fine_weights" or coefficients.
        resolution: Of the integration grid. At 2 its cells are half as wide.
        seed: For placing the knots.
    """

    def __init__(
        self,
        formula: str,
        plots: pd.DataFrame,
        boundary: Any,
        *,
        knots: Any = (4, 15),
        family: str = "poisson",
        covariates: Any = None,
        x: str = "x",
        y: str = "y",
        width: str | float | None = None,
        height: str | float | None = None,
        radius: str | float | None = None,
        area: str | float | None = None,
        crs: Any = None,
        overlap: str = "keep",
        fixed: Mapping[str, Any] | None = None,
        priors: Mapping[str, Any] | None = None,
        resolution: float = 1,
        seed: int = 0,
    ) -> None:
        check_choice("family", family, COUNT_FAMILIES)
        table = checks.as_table(plots, "plots", keep_geometry=True)
        parsed = Formula(formula, _with_names_of(covariates, table, x, y))
        if parsed.is_transformed:
            raise InputError(f"The response must be a column of counts, not '{parsed.response}'.")
        table = names.as_asked(table, parsed.columns)
        counts = checks.numbers(table, parsed.response, "the response")
        checks.check_counts(table, parsed.response, counts)
        sizes = {"width": width, "height": height, "radius": radius, "area": area}
        sizes = {name: size for name, size in sizes.items() if size is not None}
        with listening() as self._warnings:
            survey = PlotSurvey(table, counts, boundary, (x, y), sizes, crs, overlap)
            sources = Covariates(covariates, parsed.covariates, survey)
            placed, resolution = place_knots(knots, survey, seed), check_resolution(resolution)
            self._spec = Specification(
                parsed, survey, sources, placed, family, fixed, priors, resolution
            )
            if self._spec.caveat:
                warn(self._spec.caveat)
        # The knots are kept as placed, so that a saved result never depends on placing them again.
        self._arguments = {
            "formula": formula,
            "plots": table,
            "boundary": _kept(boundary),
            "knots": placed,
            "family": family,
            "covariates": sources.source if parsed.covariates else None,
            "x": x,
            "y": y,
            **sizes,
            "crs": crs,
            "overlap": overlap,
            "fixed": copy.copy(fixed),
            "priors": copy.copy(priors),
            "resolution": resolution,
            "seed": seed,
        }

    @float64
    def fit(self, method: str = "map") -> IntensityFit:
        """Estimate the surface.

        Args:
            method: "map" puts a weak prior on the basis weights and always gives a finite answer.
                "ml" is the paper's estimator, which can diverge.
        """
        check_choice("method", method, ["map", "ml"])
        fit = IntensityFit(self, optimum.Optimum(self._spec, method), method)
        for problem in fit._problems:
            warn(problem, ConvergenceWarning)
        return fit

    @float64
    def sample(
        self,
        method: str = "nuts",
        *,
        draws: int = 1000,
        warmup: int = 100,
        chains: int = 2,
        seed: int = 0,
        target_accept: float = 0.95,
    ) -> IntensityPosterior:
        """Draw from the posterior. The arguments are those of `SpaceTimeModel.sample`."""
        sampler = Sampler(method, draws, warmup, chains, seed, target_accept)
        with progress("Sampling") as advance:
            drawn = posterior.sample(self._spec, sampler, advance)
        result = IntensityPosterior(self, sampler, drawn)
        for problem in result._problems:
            warn(problem)
        return result

    def design_total(
        self, regions: Any = None, level: float = 0.90, *, by: Any = None
    ) -> xr.Dataset:
        """The simple random sampling estimator: the plots' density times the region's area.

        It is biased unless the plots were placed at random. The arguments are those of `total`.
        """
        survey = self._spec.survey
        parts = Parts.of(survey, regions, by)
        totals = area_total(
            parts.groups,
            survey.counts,
            survey.areas,
            parts.shares @ parts.groups.weights,
            parts.observed,
            (parts.areas, parts.unsampled_areas),
            level,
        )
        return totals.assign_attrs(response=self._spec.formula.response)

    def log_likelihood(self, params: Mapping[str, Any], method: str = "reml") -> Array:
        """The log-likelihood of the ranges and any dispersion, with all its constants.

        "reml" integrates the coefficients and weights out under their priors, by Laplace's
        approximation, as `fit("map")` does. "ml" puts them at their best values. It works under
        `jax.jit` and `jax.grad`.
        """
        check_choice("method", method, ["reml", "ml"])
        spec, (known, traced) = self._spec, split_traced(params)
        fixed = {**spec.fixed, **spec.check_values("params", {**known, **dict.fromkeys(traced, 1)})}
        if missing := [name for name in spec.parameters if name not in fixed]:
            raise InputError(f"params lacks {quoted(missing)}.")
        declaration, start = replace(spec.declare(), fixed={}), optimum.flat_start(spec)
        return call_precisely(
            lambda values: optimum.log_likelihood(
                declaration, {**fixed, **values}, start, method == "reml"
            ),
            traced,
        )

    @property
    def numpyro_model(self) -> Callable[[], None]:
        """The declaration that every method uses. The counts are observed at "response"."""
        return self._spec.declare(padded=False)

    @property
    def knots(self) -> tuple[np.ndarray, ...]:
        """The coordinates (k, 2) of the coarse and of the fine knots, as `knots=` takes them."""
        knots, restore = self._spec.knots, self._spec.survey.plane.restore
        return tuple(restore(knots[s]).copy() if s in knots else np.zeros((0, 2)) for s in SCALES)

    @property
    def plots(self) -> xr.Dataset:
        """Each `row`'s centre `x` and `y`, `area`, `count` and share `inside` the region."""
        survey = self._spec.survey
        names = ("x", "y", "area", "count", "inside")
        columns = (*survey.centres.T, survey.areas, survey.counts, survey.inside)
        rows = Groups.each_row(survey.table)
        return xr.Dataset({n: rows.label(c.copy()) for n, c in zip(names, columns, strict=True)})

    @property
    def unsampled(self) -> xr.Dataset:
        """Integration points for the area outside the plots: `x`, `y` and `area` over `node`."""
        spec = self._spec
        ranges = {name: spec.fixed.get(name, 2 * low) for name, (low, _) in spec.bounds.items()}
        nodes = Parts.of(spec.survey, None, None).nodes(integration_grid(spec, ranges))[0]
        columns = zip(("x", "y", "area"), (*nodes.points.T, nodes.areas), strict=True)
        return xr.Dataset({name: ("node", values) for name, values in columns})

    @property
    def geometry(self) -> xr.Dataset:
        """The areas, and how many plots overlap, straddle the boundary or lie outside it."""
        return xr.Dataset(self._spec.survey.facts)

    def __repr__(self) -> str:
        spec, (coarse, fine) = self._spec, map(len, self.knots)
        return (
            f"<IntensityModel '{spec.formula.text}', {spec.family}, "
            f"{len(spec.survey.counts):,} plots, {coarse} + {fine} knots>"
        )


def _with_names_of(covariates: Any, table: pd.DataFrame, x: str, y: str) -> pd.DataFrame:
    """An empty table with every column that the formula may use."""
    if isinstance(covariates, xr.DataArray):
        if covariates.name is None:
            raise InputError("covariates needs a name. Use .rename('depth'), as in the formula.")
        names = [covariates.name, *covariates.coords]
    elif isinstance(covariates, xr.Dataset):
        names = list(covariates.variables)
    elif callable(covariates):
        centres = shapely.centroid(located("plots", table, x, y).geometries)
        names = list(covariates(*shapely.get_coordinates(centres).T))
    else:
        names = list(getattr(covariates, "columns", []))
    return pd.DataFrame(columns=[*table.columns, *(n for n in names if n not in table.columns)])


def _kept(boundary: Any) -> Any:
    """A copy that can be saved."""
    return boundary.to_frame("geometry") if hasattr(boundary, "to_frame") else copy.copy(boundary)
