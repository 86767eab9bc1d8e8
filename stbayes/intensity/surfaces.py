"""What fits and posteriors of the intensity model both say of places and plots."""

import abc
import functools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import shapely
import xarray as xr

from stbayes.effects.model import Effects
from stbayes.errors import (
    InputError,
    check_choice,
    check_count,
    explaining_memory,
    listening,
    warn_of_idle,
)
from stbayes.families.base import Surface
from stbayes.families.quasi import OVERDISPERSION, Quasi
from stbayes.intensity.checks import slips
from stbayes.intensity.checks.residuals import ESTIMATORS, MODEL, Residuals
from stbayes.intensity.estimation import Optimum
from stbayes.intensity.prediction.places import Anchors, Places
from stbayes.intensity.setup.specification import Specification
from stbayes.output import units
from stbayes.output.units import Unit
from stbayes.result import Result
from stbayes.runtime import generator, own_settings_throughout
from stbayes.survey.slips.review import announce
from stbayes.tables import checks
from stbayes.tables.checks import Table
from stbayes.tables.netcdf import savable
from stbayes.totals.groups import Groups
from stbayes.totals.results import critical_value

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from stbayes.output.style import Panels

VARIABLES = ("estimate", "se", "lower", "upper")


def _warn_of_trim(estimator: str, trim: float) -> None:
    if trim != 0.75 and not estimator.startswith("trimmed"):
        warn_of_idle({"trim": f"with overdispersion='{estimator}', which leaves no plots out"})


@own_settings_throughout
class SurfaceResult(Result[Specification]):
    _values: dict[str, float]  # of the parameters
    _declaration: Effects
    _estimation: str  # how they were found, in words

    @property
    def params(self) -> xr.Dataset:
        """The parameters, fixed ones included. A posterior gives their medians."""
        own = {} if self.spec.published else {OVERDISPERSION: self.optimum.overdispersion}
        return xr.Dataset({name: self._values[name] for name in self.spec.parameters} | own)

    @property
    @abc.abstractmethod
    def optimum(self) -> Optimum: ...

    @explaining_memory()
    def predict(
        self,
        newdata: Table | None = None,
        level: float = 0.90,
        *,
        overdispersion: str = "model",
        trim: float = 0.75,
    ) -> xr.Dataset:
        """The intensity, for each unit of area, at the centre of each `row`: by default the plots.

        `newdata` has geometry, or the model's `x` and `y` columns. Covariates that it lacks are
        looked up in the model's. With several flights it needs their time column too.
        """
        survey = self.spec.survey
        table, points, flights = survey.table, survey.centres, survey.flights.index
        if newdata is not None:
            table = checks.as_table(newdata, "newdata", keep_geometry=True)
            points = survey.plane.points("newdata", table, *survey.columns)
            flights = survey.flights.of_rows(table, "newdata")
        whole = self.spec.with_covariates(pd.DataFrame(table), points, flights)
        how = self._estimator(overdispersion, trim), trim, level
        values = self._at_points(points, flights, self.spec.design_at(whole, flights), *how)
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
        overdispersion: str = "model",
        trim: float = 0.75,
        time: object = None,
    ) -> xr.Dataset:
        """The intensity over `y` and `x`, with NaN outside the region, for each flight or one.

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
        flights, how = self.spec.flights, (self._estimator(overdispersion, trim), trim, level)
        chosen = range(flights.size) if time is None else [flights.position(time)]
        grids = np.full((len(VARIABLES), len(chosen), len(y), len(x)), np.nan)
        for number, flight in enumerate(chosen):
            own = self.spec.survey.regions[flight]
            rows, columns = np.nonzero(shapely.contains_xy(own, x, y[:, None]))
            if not len(points := np.column_stack([x[columns], y[rows]])):
                raise InputError(f"The region is too scattered for {pixels} pixels. Ask for more.")
            at = points, np.full(len(points), flight), self.spec.design_of(points, flight)
            grids[:, number, rows, columns] = self._at_points(*at, *how)
        along = flights.column or "flight"
        variables = {n: ((along, "y", "x"), grid) for n, grid in zip(VARIABLES, grids, strict=True)}
        found = xr.Dataset(
            variables, {along: flights.labels[[*chosen]].rename(along), "x": x, "y": y}
        )
        if flights.column is None or time is not None:
            found = found.squeeze(along, drop=flights.column is None)
        return self._describe(found, level)

    def overdispersion(self, trim: float = 0.75) -> xr.Dataset:
        """One plot's ω in the `model`, and its `classic`, `regression` and `trimmed` estimates."""
        own = {} if self.spec.published else {MODEL: self.optimum.scatter.whole}
        return xr.Dataset(own | self._residuals.factors(trim), attrs={"trim": float(trim)})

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
            family, params = self.spec.family, dict(self._values)
            if not self.spec.published:
                family = Quasi(family)
                params[OVERDISPERSION] = self.optimum.scatter.whole
            values = family.quantile_residuals(rng, counts, known, params)
        rows = Groups.each_row(self.spec.survey.table)
        return savable(rows.label(values).rename("residual"))

    def plot_map(
        self, what: str = "estimate", ax: "Axes | None" = None, *, time: object = None
    ) -> "Axes":
        """The intensity's "estimate" or "se", with the plots and the knots. Returns the axes.

        Of several flights it shows that of this `time`, by default the last.
        """
        check_choice("what", what, VARIABLES)
        flights = self.spec.flights
        flight = flights.size - 1 if time is None else flights.position(time)
        time = None if flights.column is None else flights.labels[flight]
        return self._draw(self.surface(300, time=time), flight, what, ax)

    def plot_residuals(self, trim: float = 0.75, axes: "Panels | None" = None) -> "Panels":
        """Squared residuals against fitted values, under each overdispersion estimate."""
        from stbayes.output.intensity_plots import plot_residuals

        found = self._residuals
        columns = {"fitted": found.fitted, "variance": found.variance, "pearson": found.pearson}
        plots = pd.DataFrame({**columns, "kept": found.kept(trim) > 0}).to_xarray()
        plots.attrs["response"] = self.spec.formula.response
        return plot_residuals(plots, found.factors(trim), axes)

    @property
    @abc.abstractmethod
    def _fitted(self) -> np.ndarray: ...

    @abc.abstractmethod
    def _mean_at(self, places: Places) -> np.ndarray: ...

    @abc.abstractmethod
    def _intensity(self, places: Places, estimator: str, trim: float, level: float) -> np.ndarray:
        """The four `VARIABLES` (4, m)."""

    @property
    def _residuals(self) -> Residuals:
        variance = np.asarray(self.spec.family.variance(self._fitted, self._values))
        return Residuals(self.spec.survey.counts, self._fitted, variance, self.spec.size)

    def _estimator(self, asked: str, trim: float) -> str:
        check_choice("overdispersion", asked, ESTIMATORS)
        # Whoever sets a trim means the trimmed estimator.
        estimator = "trimmed" if asked == MODEL and (self.spec.published or trim != 0.75) else asked
        _warn_of_trim(estimator, trim)
        return estimator

    def _factor(self, estimator: str, trim: float) -> float:
        """One plot's overdispersion."""
        if estimator == MODEL:
            return self.optimum.scatter.whole
        return self._residuals.factor(estimator, trim)

    def _widening(self, estimator: str, trim: float) -> float:
        """Of the effects' variances, for whatever the likelihood has not allowed for."""
        if (estimator := self._estimator(estimator, trim)) == MODEL:
            return 1.0
        allowed = 1.0 if self.spec.published else self.optimum.divisor
        return self._factor(estimator, trim) * self.spec.survey.repetition / allowed

    def _places(self, points: np.ndarray, flight: int, matrix: np.ndarray) -> Places:
        return Places(self.spec, self._declaration, self._anchors, points, flight, matrix)

    @functools.cached_property
    def _anchors(self) -> Anchors:
        return Anchors(self.spec)

    def _draw(self, surface: xr.Dataset, flight: int, what: str, ax: "Axes | None") -> "Axes":
        from stbayes.output.intensity_plots import plot_map

        survey = self.spec.survey.of_flight(flight)
        return plot_map(surface, what, survey, self.spec.knots, self._unit, ax)

    @property
    def _unit(self) -> Unit:
        given = self.model.arguments
        if self.spec.survey.plane.projection:
            return units.KILOMETRES
        return units.of_coordinates(given, given["plots"], given["boundary"])

    def _at_points(
        self,
        points: np.ndarray,
        flights: np.ndarray,
        matrix: np.ndarray,
        *how: *tuple[str, float, float],
    ) -> np.ndarray:
        critical_value(how[2])
        values = np.empty((len(VARIABLES), len(points)))
        for flight in np.unique(flights):
            own = np.flatnonzero(flights == flight)
            for rows in np.array_split(own, 1 + len(own) // 4096):
                with np.errstate(over="ignore", invalid="ignore"):
                    places = self._places(points[rows], flight, matrix[rows])
                    values[:, rows] = self._intensity(places, *how)
        values[::2, self.spec.has_only_zeros[flights]] = 0
        return values

    def _describe(self, result: xr.Dataset, level: float, doubts: Sequence[str] = ()) -> xr.Dataset:
        result.attrs.update(level=float(level), response=self.spec.formula.response)
        result.attrs.update(method=self.method, quantity="intensity")
        if warnings := list(filter(None, [*self._problems, self.spec.caveat, *doubts])):
            result.attrs["warning"] = " ".join(warnings)
        return result
