"""The questions that fits and posteriors of the intensity model both answer."""

import abc
import math
from typing import Any

import numpy as np
import pandas as pd
import shapely
import xarray as xr

from stbayes.errors import InputError, check_choice, check_count, warn
from stbayes.families.counts import count_variance, quantile_residuals
from stbayes.intensity.estimation.overdispersion import ESTIMATORS, Residuals
from stbayes.intensity.prediction.regions import Parts
from stbayes.intensity.setup.specification import Specification
from stbayes.result import Result
from stbayes.runtime import generator, serial_blas
from stbayes.tables import checks
from stbayes.totals.groups import Groups
from stbayes.totals.results import critical_value, scaled

VARIABLES = ("estimate", "se", "lower", "upper")


class IntensityResult(Result):
    _spec: Specification

    def total(
        self,
        regions: Any = None,
        overdispersion: str = "trimmed",
        trim: float = 0.75,
        level: float = 0.90,
        *,
        by: Any = None,
    ) -> xr.Dataset:
        """What was counted in the region, plus the intensity's integral over the unsampled area.

        Args:
            regions: Polygons to total over in place of the whole region: a GeoDataFrame, or a
                dictionary or list of shapely geometry. They may overlap.
            overdispersion: The estimator that widens the variance: "trimmed", "trimmed_local",
                "classic", "regression" or "none".
            trim: The share of plots, those with the lowest fitted values, that the trimmed
                estimators leave out.
            level: The coverage of the interval.
            by: A column of `regions` that names them. Rows with the same name make one region.

        Returns:
            `estimate`, `se`, `lower`, `upper`, the part `observed`, and the `covariance` between
            totals. A fit adds the two parts of se², `process_variance` and `parameter_variance`;
            a posterior adds the `median` and its `draws`.
        """
        return self._request(Parts.of(self._spec.survey, regions, by), overdispersion, trim, level)

    def mean(
        self,
        regions: Any = None,
        overdispersion: str = "trimmed",
        trim: float = 0.75,
        level: float = 0.90,
        *,
        by: Any = None,
    ) -> xr.Dataset:
        """The total for each unit of area. The arguments are those of `total`."""
        parts = Parts.of(self._spec.survey, regions, by)
        totals = self._request(parts, overdispersion, trim, level)
        per_area = 1 / np.where(parts.areas > 0, parts.areas, np.nan)
        return scaled(totals, parts.groups.label(per_area)).assign_attrs(quantity="mean")

    def predict(
        self,
        newdata: pd.DataFrame | None = None,
        level: float = 0.90,
        *,
        overdispersion: str = "trimmed",
        trim: float = 0.75,
    ) -> xr.Dataset:
        """The intensity, for each unit of area, at the centre of each `row`: by default the plots.

        `newdata` has geometry, or the model's `x` and `y` columns. Covariates that it lacks are
        looked up in the model's.
        """
        survey = self._spec.survey
        table, points = survey.table, survey.centres
        if newdata is not None:
            table = checks.as_table(newdata, "newdata", keep_geometry=True)
            points = survey.plane.points("newdata", table, *survey.columns)
        design = self._spec.design_at(self._spec.with_covariates(pd.DataFrame(table), points))
        values = self._at_points(points, design, overdispersion, trim, level)
        rows = Groups.each_row(table)
        return self._describe(dict(zip(VARIABLES, map(rows.label, values), strict=True)), level)

    def surface(
        self,
        pixels: int = 200,
        level: float = 0.90,
        *,
        overdispersion: str = "trimmed",
        trim: float = 0.75,
    ) -> xr.Dataset:
        """The intensity over `y` and `x`, with NaN outside the region.

        The longer side has `pixels` points. The coordinates are those of `model.plots`.
        """
        check_count("pixels", pixels, 2)
        if pixels > 4000:
            raise InputError(f"pixels must be 4,000 at most, not {pixels:,}.")
        region = self._spec.survey.region
        low, high = np.reshape(region.bounds, (2, 2))
        step = (high - low).max() / pixels
        x, y = (
            low[axis] + step * (np.arange(math.ceil((high - low)[axis] / step - 1e-6)) + 0.5)
            for axis in (0, 1)
        )
        rows, columns = np.nonzero(shapely.contains_xy(region, x, y[:, None]))
        points = np.column_stack([x[columns], y[rows]])
        grids = np.full((len(VARIABLES), len(y), len(x)), np.nan)
        if not len(points):
            raise InputError(f"The region is too scattered for {pixels} pixels. Ask for more.")
        design = self._spec.design_at(self._spec.covariates.at(points))
        grids[:, rows, columns] = self._at_points(points, design, overdispersion, trim, level)
        variables = {name: (("y", "x"), grid) for name, grid in zip(VARIABLES, grids, strict=True)}
        return self._describe(variables, level).assign_coords(x=x, y=y)

    def overdispersion(self, trim: float = 0.75) -> xr.Dataset:
        """The `classic`, `regression` and `trimmed` estimates of ω, which multiplies variances."""
        return xr.Dataset(self._residuals.factors(trim), attrs={"trim": float(trim)})

    def fitted(self) -> xr.DataArray:
        """Each plot's expected count, over `row`."""
        return Groups.each_row(self._spec.survey.table).label(self._fitted.copy()).rename("fitted")

    def residuals(self, kind: str = "response", seed: int = 0) -> xr.DataArray:
        """For each plot's `row`: "response", "pearson", or randomised "quantile" residuals."""
        check_choice("kind", kind, ["response", "pearson", "quantile"])
        counts = self._spec.survey.counts
        values = self._residuals.pearson if kind == "pearson" else counts - self._fitted
        if kind == "quantile":
            rng = generator(seed)
            values = quantile_residuals(rng, counts, self._fitted, self._dispersion)
        return Groups.each_row(self._spec.survey.table).label(values).rename("residual")

    def plot_map(self, what: str = "estimate", ax: Any = None) -> Any:
        """The intensity's "estimate" or "se", with the plots and the knots. Returns the axes."""
        from stbayes.output.intensity_plots import plot_map

        check_choice("what", what, VARIABLES)
        return plot_map(self.surface(300)[what], self._spec, ax)

    def plot_residuals(self, trim: float = 0.75, axes: Any = None) -> Any:
        """Squared residuals against fitted values, under each overdispersion estimate."""
        from stbayes.output.intensity_plots import plot_residuals

        return plot_residuals(self._residuals, trim, self._spec.formula.response, axes)

    def summary(self) -> str:
        """The model, the survey's geometry, the estimates and the notes, as text."""
        from stbayes.intensity.description import summarise

        return summarise(self)

    @property
    def notes(self) -> list[str]:
        """In plain words: anything wrong with the result, and how awkward plots were handled."""
        caveat = self._spec.caveat
        return [*self._problems, *([caveat] if caveat else []), *self._spec.survey.notes]

    @property
    def converged(self) -> bool:
        return not self._problems

    @property
    @abc.abstractmethod
    def _problems(self) -> list[str]: ...

    @property
    @abc.abstractmethod
    def _fitted(self) -> np.ndarray: ...

    @property
    @abc.abstractmethod
    def _dispersion(self) -> float | None: ...

    @abc.abstractmethod
    def _totals(
        self, parts: Parts, estimator: str, trim: float, level: float
    ) -> tuple[xr.Dataset, list[str]]:
        """The totals, and any doubts about them."""

    @abc.abstractmethod
    def _intensity(
        self, points: np.ndarray, design: np.ndarray, estimator: str, trim: float, level: float
    ) -> np.ndarray:
        """The four `VARIABLES` (4, m)."""

    @property
    def _residuals(self) -> Residuals:
        variance = count_variance(self._fitted, self._dispersion)
        return Residuals(self._spec.survey.counts, self._fitted, variance, self._spec.size)

    def _factor(self, estimator: str, trim: float) -> float:
        check_choice("overdispersion", estimator, ESTIMATORS)
        return {**self._residuals.factors(trim), "none": 1.0}[estimator.removesuffix("_local")]

    def _at_points(self, points: np.ndarray, design: np.ndarray, *settings: Any) -> np.ndarray:
        blocks = [slice(start, start + 4096) for start in range(0, len(points), 4096)]
        with np.errstate(over="ignore", invalid="ignore"):
            values = np.hstack([self._intensity(points[b], design[b], *settings) for b in blocks])
        return values * np.array([[0], [1], [0], [1]]) if self._spec.is_empty else values

    def _request(self, parts: Parts, estimator: str, trim: float, level: float) -> xr.Dataset:
        critical_value(level)
        # A fit that has diverged says so; NumPy need not say it again.
        with np.errstate(over="ignore", invalid="ignore"), serial_blas():
            totals, doubts = self._totals(parts, estimator, trim, level)
        if not self._problems and not np.isfinite(totals["se"]).all():
            doubts = ["The surface overflows between the plots, so this total is not finite."]
        for doubt in doubts:
            warn(doubt)
        totals = self._describe(totals, level, doubts)
        factor = self._factor(estimator, trim)
        return totals.assign_attrs(quantity="total", overdispersion=estimator, omega=factor)

    def _describe(
        self, variables: Any, level: float, doubts: list[str] | None = None
    ) -> xr.Dataset:
        result = variables if isinstance(variables, xr.Dataset) else xr.Dataset(variables)
        result.attrs.update(
            level=float(level),
            response=self._spec.formula.response,
            method=self.method,
            quantity="intensity",
        )
        if warnings := list(filter(None, [*self._problems, self._spec.caveat, *(doubts or [])])):
            result.attrs["warning"] = " ".join(warnings)
        return result
