"""The totals and the report of the intensity model's fits and posteriors."""

import abc
import functools
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from stbayes.errors import (
    UnsoundTotalError,
    explaining_memory,
    listening,
    listing,
    refuse,
    warn,
)
from stbayes.geometry.shapes import Shapes
from stbayes.intensity import description, effort, verdicts
from stbayes.intensity.checks.crowding import of_effort
from stbayes.intensity.checks.residuals import MODEL
from stbayes.intensity.prediction.new_plots import contradiction
from stbayes.intensity.prediction.regions import Parts
from stbayes.intensity.surfaces import SurfaceResult
from stbayes.output import checksums
from stbayes.output.contents import Chart, Contents, maps
from stbayes.runtime import own_settings_throughout, serial_blas
from stbayes.tables.checks import Column, Columns, column_list
from stbayes.totals.results import ONLY_ZEROS, critical_value, scaled


@own_settings_throughout
class IntensityResult(SurfaceResult):
    @explaining_memory()
    def total(
        self,
        regions: Shapes | None = None,
        overdispersion: str = "model",
        trim: float = 0.75,
        level: float = 0.90,
        *,
        by: Columns = None,
    ) -> xr.Dataset:
        """What was counted in the region, plus the intensity's integral over the unsampled area.

        Args:
            regions: Polygons to total over in place of the whole region: a GeoDataFrame, or a
                dictionary or list of shapely geometry. They may overlap.
            overdispersion: "model" is the model's own, with the residuals' correlation. The
                paper's variance takes "trimmed", "trimmed_local", "classic", "regression" or
                "none". The first of those is the paper's model's own.
            trim: The share of plots, those with the lowest fitted values, that the trimmed
                estimators leave out.
            level: The coverage of the interval.
            by: A column of `regions` that names them. Rows with the same name make one region.

        Returns:
            `estimate`, `se`, `lower`, `upper`, the part `observed`, and the `covariance` between
            totals, for each flight. A fit adds the two parts of se², `process_variance` and
            `parameter_variance`; a posterior adds the `median` and its `draws`.
        """
        overdispersion = self._estimator(overdispersion, trim)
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
        overdispersion: str = "model",
        trim: float = 0.75,
        level: float = 0.90,
        *,
        by: Columns = None,
    ) -> xr.Dataset:
        """The total for each unit of area. The arguments are those of `total`."""
        overdispersion = self._estimator(overdispersion, trim)
        with listening() as heard:
            parts = Parts.of(self.spec.survey, regions, by)
            totals = self._request(parts, overdispersion, trim, level)
            per_area = 1 / np.where(parts.areas > 0, parts.areas, np.nan)
            means = scaled(totals, parts.groups.label(per_area))
            means.attrs |= {"quantity": "mean", "per": self._unit.name}
            means = self._noted(means, parts, regions, by)
            self._warn_of_effect(means, lambda fit: fit.mean(regions, by=by))
        return self._keeping(means, heard)

    @property
    def _notes(self) -> list[str]:
        """In plain words: anything wrong with the result, and how awkward plots were handled."""
        caveat = self.spec.caveat
        return [*self._problems, *([caveat] if caveat else []), *self.spec.survey.notes]

    @abc.abstractmethod
    def _totals(
        self, parts: Parts, estimator: str, trim: float, level: float
    ) -> tuple[xr.Dataset, list[str]]:
        """The totals, and any doubts about them."""

    @functools.cached_property
    def _finding(self) -> str | None:
        return contradiction(self.spec, lambda *at: self._mean_at(self._places(*at)))

    @functools.cached_property
    def _of_effort(self) -> list[str]:
        if "spacing_sd" not in self.spec.parameters:
            return []
        return list(of_effort(self.optimum))

    def _noted(
        self, totals: xr.Dataset, parts: Parts, regions: Shapes | None, by: Columns
    ) -> xr.Dataset:
        """With the number of plots `surveyed`, and attributes that lead back to any regions."""
        totals = totals.assign(surveyed=parts.groups.label(effort.plots_in(parts)))
        if self.spec.flights.size > 1 and self.spec.has_only_zeros.any():
            is_empty = self.spec.has_only_zeros[parts.flights] @ parts.groups.weights > 0
            totals[ONLY_ZEROS] = parts.groups.label(is_empty.astype(int))
        totals = totals.assign_attrs(result=self._fingerprint)
        if regions is None:
            return totals
        sizes = pd.DataFrame({"area": parts.areas, "counted": parts.observed})
        labels = pd.MultiIndex.from_product(parts.groups.coords.values() or [[0]]).to_frame(
            index=False
        )
        key = checksums.of_table(pd.concat([labels, sizes], axis=1))[:12]
        self._remember(key, parts)
        named = {} if by is None else {"by": listing(column_list(by))}
        return totals.assign_attrs(regions=key, **named)

    def _used(self, totals: xr.Dataset | None) -> dict[str, list[Column]]:
        return description.columns_used(self.spec, self.model.arguments)

    @property
    def _evidence(self) -> list[object]:
        return description.evidence(self.spec, self.model.arguments)

    def _contents(self, totals: xr.Dataset) -> Contents:
        spec, attrs, unit, time = self.spec, totals.attrs, self._unit, self.spec.flights.column
        how = {
            "overdispersion": attrs.get("overdispersion", MODEL),
            "trim": attrs.get("trim", 0.75),
        }
        surface = self.surface(200 if time is None else 100, attrs["level"], **how)
        last = surface if time is None else surface.isel({time: -1})
        charts = maps("density", partial(self._draw, last, spec.flights.size - 1))
        if unit.for_region(spec.survey.region.area)[0] != unit.name:
            charts[0] = charts[0]._replace(
                caption=f"The predicted density. In predictions.csv it is per {unit.name}."
            )
        caption = "Squared residuals, and the estimates of overdispersion that they give."
        check = Chart(caption, partial(self.plot_residuals, how["trim"]), (1, 2), (10, 4.4))
        made, extent = effort.measure(spec.survey, unit, self._parts_of(totals), totals)
        found = list(verdicts.of_result(spec, self._residuals, totals))
        methods = description.methods(spec, totals, self._estimation)
        table, ask = description.surface_table(spec, surface), description.ask(spec, totals)
        surveys = [] if time is None else list(spec.flights.labels)
        return Contents(table, charts, [check], methods, made, extent, found, ask, time, surveys)

    def _parts_of(self, totals: xr.Dataset) -> Parts | None:
        if "regions" in totals.attrs:
            parts = self._questions.get(totals.attrs["regions"])
        else:
            parts = Parts.of(self.spec.survey, None, None)
        return parts if parts and {*parts.groups.coords} == {*totals["estimate"].coords} else None

    def _request(self, parts: Parts, estimator: str, trim: float, level: float) -> xr.Dataset:
        critical_value(level)
        if self.method != "prior" and self._finding:
            refuse("family", self._finding, self.model.accept, UnsoundTotalError)
        # A fit that has diverged says so; NumPy need not say it again.
        with np.errstate(over="ignore", invalid="ignore"), serial_blas():
            totals, doubts = self._totals(parts, estimator, trim, level)
        if not self._problems and not np.isfinite(totals["se"]).all():
            doubts = ["The surface overflows between the plots, so this total is not finite."]
        doubts += self._of_effort
        for doubt in doubts:
            warn(doubt)
        totals = self._describe(totals, level, doubts)
        factor = self._factor(estimator, trim)
        return totals.assign_attrs(
            quantity="total", overdispersion=estimator, omega=factor, trim=float(trim)
        )
