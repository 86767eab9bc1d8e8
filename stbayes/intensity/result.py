"""The questions that fits and posteriors of the intensity model both answer."""

import abc
import math
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import shapely
import xarray as xr

from stbayes.errors import (
    InputError,
    check_choice,
    check_count,
    explaining_memory,
    listening,
    listing,
    warn,
    warn_of_idle,
)
from stbayes.families.base import Surface
from stbayes.geometry.shapes import Shapes
from stbayes.intensity import description, effort, verdicts
from stbayes.intensity.checks import slips
from stbayes.intensity.checks.residuals import Residuals
from stbayes.intensity.prediction.regions import Parts
from stbayes.intensity.setup.specification import Specification
from stbayes.output import checksums, units
from stbayes.output.contents import Chart, Contents, maps
from stbayes.output.units import Unit
from stbayes.result import Result
from stbayes.runtime import generator, own_settings_throughout, serial_blas
from stbayes.survey.slips.review import announce
from stbayes.tables import checks
from stbayes.tables.checks import Column, Columns, Table
from stbayes.tables.netcdf import savable
from stbayes.totals.groups import Groups
from stbayes.totals.results import critical_value, scaled

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from stbayes.output.style import Panels

VARIABLES = ("estimate", "se", "lower", "upper")


def _warn_of_trim(estimator: str, trim: float) -> None:
    if trim != 0.75 and estimator in ("classic", "regression", "none"):
        warn_of_idle({"trim": f"with overdispersion='{estimator}', which leaves no plots out"})


@own_settings_throughout
class IntensityResult(Result[Specification]):
    _values: dict[str, float]  # of the parameters
    _estimation: str  # how they were found, in words

    @property
    def params(self) -> xr.Dataset:
        """The ranges and any dispersion, fixed ones included. A posterior gives their medians."""
        return xr.Dataset({name: self._values[name] for name in self.spec.parameters})

    @explaining_memory()
    def total(
        self,
        regions: Shapes | None = None,
        overdispersion: str = "trimmed",
        trim: float = 0.75,
        level: float = 0.90,
        *,
        by: Columns = None,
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
        _warn_of_trim(overdispersion, trim)
        with listening() as heard:
            parts = Parts.of(self.spec.survey, regions, by)
            totals = self._request(parts, overdispersion, trim, level)
            totals = self._noted(totals, parts, regions, by)
            self._warn_of_effect(totals, lambda fit: fit.total(regions, by=by))
        return self._keeping(totals, heard)

    @explaining_memory()
    def mean(
        self,
        regions: Shapes | None = None,
        overdispersion: str = "trimmed",
        trim: float = 0.75,
        level: float = 0.90,
        *,
        by: Columns = None,
    ) -> xr.Dataset:
        """The total for each unit of area. The arguments are those of `total`."""
        _warn_of_trim(overdispersion, trim)
        with listening() as heard:
            parts = Parts.of(self.spec.survey, regions, by)
            totals = self._request(parts, overdispersion, trim, level)
            per_area = 1 / np.where(parts.areas > 0, parts.areas, np.nan)
            means = scaled(totals, parts.groups.label(per_area))
            means.attrs |= {"quantity": "mean", "per": self._unit.name}
            means = self._noted(means, parts, regions, by)
            self._warn_of_effect(means, lambda fit: fit.mean(regions, by=by))
        return self._keeping(means, heard)

    @explaining_memory()
    def predict(
        self,
        newdata: Table | None = None,
        level: float = 0.90,
        *,
        overdispersion: str = "trimmed",
        trim: float = 0.75,
    ) -> xr.Dataset:
        """The intensity, for each unit of area, at the centre of each `row`: by default the plots.

        `newdata` has geometry, or the model's `x` and `y` columns. Covariates that it lacks are
        looked up in the model's.
        """
        survey = self.spec.survey
        table, points = survey.table, survey.centres
        if newdata is not None:
            table = checks.as_table(newdata, "newdata", keep_geometry=True)
            points = survey.plane.points("newdata", table, *survey.columns)
        design = self.spec.design_at(self.spec.with_covariates(pd.DataFrame(table), points))
        values = self._at_points(points, design, overdispersion, trim, level)
        rows = Groups.each_row(table)
        variables = dict(zip(VARIABLES, map(rows.label, values), strict=True))
        with listening() as heard:
            announce(() if newdata is None else slips.of_newdata(self.spec, table, points))
        return self._keeping(self._describe(xr.Dataset(variables), level), heard)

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
        region = self.spec.survey.region
        low, high = np.reshape(region.bounds, (2, 2))
        step = (high - low).max() / pixels
        sizes = [math.ceil(length / step - 1e-6) for length in high - low]
        x, y = (low[axis] + step * (np.arange(sizes[axis]) + 0.5) for axis in (0, 1))
        rows, columns = np.nonzero(shapely.contains_xy(region, x, y[:, None]))
        points = np.column_stack([x[columns], y[rows]])
        grids = np.full((len(VARIABLES), len(y), len(x)), np.nan)
        if not len(points):
            raise InputError(f"The region is too scattered for {pixels} pixels. Ask for more.")
        design = self.spec.design_of(points)
        grids[:, rows, columns] = self._at_points(points, design, overdispersion, trim, level)
        variables = {name: (("y", "x"), grid) for name, grid in zip(VARIABLES, grids, strict=True)}
        return self._describe(xr.Dataset(variables), level).assign_coords(x=x, y=y)

    def overdispersion(self, trim: float = 0.75) -> xr.Dataset:
        """The `classic`, `regression` and `trimmed` estimates of ω, which multiplies variances."""
        return xr.Dataset(self._residuals.factors(trim), attrs={"trim": float(trim)})

    def fitted(self) -> xr.DataArray:
        """Each plot's expected count, over `row`."""
        rows = Groups.each_row(self.spec.survey.table)
        return savable(rows.label(self._fitted.copy()).rename("fitted"))

    def residuals(self, kind: str = "response", seed: int = 0) -> xr.DataArray:
        """For each plot's `row`: "response", "pearson", or randomised "quantile" residuals."""
        check_choice("kind", kind, ["response", "pearson", "quantile"])
        if seed and kind != "quantile":
            warn_of_idle({"seed": f"on {kind} residuals, which are not random"})
        counts = self.spec.survey.counts
        values = self._residuals.pearson if kind == "pearson" else counts - self._fitted
        if kind == "quantile":
            known, rng = Surface(np.zeros(len(counts)), 0.0, self._fitted), generator(seed)
            values = self.spec.family.quantile_residuals(rng, counts, known, self._values)
        rows = Groups.each_row(self.spec.survey.table)
        return savable(rows.label(values).rename("residual"))

    def plot_map(self, what: str = "estimate", ax: "Axes | None" = None) -> "Axes":
        """The intensity's "estimate" or "se", with the plots and the knots. Returns the axes."""
        from stbayes.output.intensity_plots import plot_map

        check_choice("what", what, VARIABLES)
        return plot_map(self.surface(300), what, self.spec.survey, self.spec.knots, self._unit, ax)

    def plot_residuals(self, trim: float = 0.75, axes: "Panels | None" = None) -> "Panels":
        """Squared residuals against fitted values, under each overdispersion estimate."""
        from stbayes.output.intensity_plots import plot_residuals

        found = self._residuals
        columns = {"fitted": found.fitted, "variance": found.variance, "pearson": found.pearson}
        plots = pd.DataFrame({**columns, "kept": found.kept(trim) > 0}).to_xarray()
        plots.attrs["response"] = self.spec.formula.response
        return plot_residuals(plots, found.factors(trim), axes)

    @property
    def _notes(self) -> list[str]:
        """In plain words: anything wrong with the result, and how awkward plots were handled."""
        caveat = self.spec.caveat
        return [*self._problems, *([caveat] if caveat else []), *self.spec.survey.notes]

    @property
    @abc.abstractmethod
    def _fitted(self) -> np.ndarray: ...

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
        variance = np.asarray(self.spec.family.variance(self._fitted, self._values))
        return Residuals(self.spec.survey.counts, self._fitted, variance, self.spec.size)

    def _factor(self, estimator: str, trim: float) -> float:
        return self._residuals.factor(estimator, trim)

    @property
    def _unit(self) -> Unit:
        given = self.model.arguments
        if self.spec.survey.plane.projection:
            return units.KILOMETRES
        return units.of_coordinates(given, given["plots"], given["boundary"])

    def _noted(
        self, totals: xr.Dataset, parts: Parts, regions: Shapes | None, by: Columns
    ) -> xr.Dataset:
        """With the number of plots `surveyed`, and attributes that lead back to any regions."""
        totals = totals.assign(surveyed=parts.groups.label(effort.plots_in(parts)))
        totals = totals.assign_attrs(result=self._fingerprint)
        if regions is None:
            return totals
        sizes = pd.DataFrame({"area": parts.areas, "counted": parts.observed})
        labels = pd.MultiIndex.from_product(parts.groups.coords.values() or [[0]]).to_frame(
            index=False
        )
        key = checksums.of_table(pd.concat([labels, sizes], axis=1))[:12]
        self._remember(key, parts)
        named = {} if by is None else {"by": listing(parts.groups.coords)}
        return totals.assign_attrs(regions=key, **named)

    def _used(self, totals: xr.Dataset | None) -> dict[str, list[Column]]:
        return description.columns_used(self.spec, self.model.arguments)

    @property
    def _evidence(self) -> list[object]:
        return description.evidence(self.spec, self.model.arguments)

    def _contents(self, totals: xr.Dataset) -> Contents:
        from stbayes.output.intensity_plots import plot_map

        spec, attrs, unit = self.spec, totals.attrs, self._unit
        how = {
            "overdispersion": attrs.get("overdispersion", "trimmed"),
            "trim": attrs.get("trim", 0.75),
        }
        surface = self.surface(level=attrs["level"], **how)
        charts = maps(
            "density", lambda what, ax: plot_map(surface, what, spec.survey, spec.knots, unit, ax)
        )
        if unit.for_region(spec.survey.region.area)[0] != unit.name:
            charts[0] = charts[0]._replace(
                caption=f"The predicted density. In predictions.csv it is per {unit.name}."
            )
        caption = "Squared residuals, and the estimates of overdispersion that they give."
        check = Chart(caption, partial(self.plot_residuals, how["trim"]), (1, 2), (10, 4.4))
        made, extent = effort.measure(spec.survey, unit, self._parts_of(totals), totals)
        found = list(verdicts.of_result(spec, self._residuals, totals))
        methods = description.methods(spec, totals, self._estimation)
        table, ask = description.surface_table(spec, surface), description.ask(totals)
        return Contents(table, charts, [check], methods, made, extent, found, ask)

    def _parts_of(self, totals: xr.Dataset) -> Parts | None:
        if "regions" not in totals.attrs:
            return None if totals["estimate"].coords else Parts.of(self.spec.survey, None, None)
        parts = self._questions.get(totals.attrs["regions"])
        return parts if parts and {*parts.groups.coords} == {*totals["estimate"].coords} else None

    def _at_points(
        self, points: np.ndarray, design: np.ndarray, *how: *tuple[str, float, float]
    ) -> np.ndarray:
        _warn_of_trim(*how[:2])
        blocks = [slice(start, start + 4096) for start in range(0, len(points), 4096)]
        with np.errstate(over="ignore", invalid="ignore"):
            values = np.hstack([self._intensity(points[b], design[b], *how) for b in blocks])
        return values * np.array([[0], [1], [0], [1]]) if self.spec.is_empty else values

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
        return totals.assign_attrs(
            quantity="total", overdispersion=estimator, omega=factor, trim=float(trim)
        )

    def _describe(self, result: xr.Dataset, level: float, doubts: Sequence[str] = ()) -> xr.Dataset:
        result.attrs.update(level=float(level), response=self.spec.formula.response)
        result.attrs.update(method=self.method, quantity="intensity")
        if warnings := list(filter(None, [*self._problems, self.spec.caveat, *doubts])):
            result.attrs["warning"] = " ".join(warnings)
        return result
