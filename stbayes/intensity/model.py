"""The user's entry point to the model for counts in irregular plots."""

import copy
import functools
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr

from stbayes.effects.objective import log_likelihood
from stbayes.errors import (
    Accept,
    InputError,
    accepted,
    add_warnings,
    check_choice,
    explaining_memory,
    given_to,
    listening,
    warn,
    warn_of_idle,
)
from stbayes.families.counts import CountFamily
from stbayes.families.quasi import OVERDISPERSION
from stbayes.families.registry import FAMILIES
from stbayes.formulas.formula import Formula
from stbayes.geometry.shapes import Shapes
from stbayes.inference.options import warn_of_priors, warn_of_tuning
from stbayes.inference.precision import call_precisely, split_traced
from stbayes.inference.sampling import Sampler
from stbayes.intensity import estimation, sampling
from stbayes.intensity.checks import slips
from stbayes.intensity.declaration import declare
from stbayes.intensity.fit import IntensityFit
from stbayes.intensity.posterior import IntensityPosterior
from stbayes.intensity.prediction.regions import Parts, integration_grid
from stbayes.intensity.setup.covariates import Covariates, Source, with_names_of
from stbayes.intensity.setup.knots import SCALES, Knots, place_knots
from stbayes.intensity.setup.specification import Specification
from stbayes.parameters import Priors, check_complete
from stbayes.progress import progress
from stbayes.result import Model
from stbayes.runtime import Scalar, float64, own_settings_throughout
from stbayes.survey.detection import Detection, covariates_of
from stbayes.survey.flights import Flights
from stbayes.survey.plots import PlotSurvey
from stbayes.survey.slips.review import announce
from stbayes.survey.slips.slip import replaced, set_aside
from stbayes.tables import checks, names
from stbayes.tables.checks import Column, Columns, Crs, Table
from stbayes.terms.basis_surface import WeightSd
from stbayes.totals.design import area_total
from stbayes.totals.groups import Groups
from stbayes.totals.results import RESERVED

_SIZES = ("width", "height", "radius", "area")
_FAMILIES = {name: each for name, each in FAMILIES.items() if isinstance(each, CountFamily)}


@own_settings_throughout
class IntensityModel(Model[Specification, IntensityFit]):
    """A Poisson process with two scales of Gaussian basis functions (Ver Hoef and Jansen 2015).

    Args:
        formula: Such as "counts ~ 1" or "counts ~ s(depth) + (1 | observer)".
        plots: One row for each plot that was counted: polygons, or centres with a size.
        boundary: The region's polygons, which may have holes and several parts. For flights that
            differ, it has the time column too, or is a dictionary by time.
        time: The column that names each plot's flight. Flights share a lasting surface.
        knots: The numbers of coarse and fine knots, up to 400 each, or two arrays of coordinates.
        family: "poisson" or "negative_binomial".
        covariates: The formula's covariates over the whole region: a table of grid points or of
            polygons, a GeoTIFF or a dictionary of them by name, an xarray Dataset, or a function
            that returns a dictionary for x and y in the plots' coordinates. For flights that
            differ, it has the time column, dimension or argument, or is a dictionary by time.
        x, y: The columns of centres, in any table that has no geometry.
        width, height, radius, area: The size of plots that are given by their centres, as a
            column or a number. They are in metres if the centres are longitude and latitude.
        crs: The coordinate system of any input that declares none.
        overlap: "share" takes an animal where plots overlap to have been counted in each of them.
            "keep" lets every count stand, as in the paper.
        fixed: Values of parameters, such as "fine_range", "fine_sd" or "overdispersion".
        priors: NumPyro distributions for parameters, coefficients, or weights ("fine_weights").
        resolution: Of the integration grid. At 2 its cells are half as wide.
        seed: For placing the knots.
        detection: A `Detection`, whose covariates `plots` has. Totals and densities are then of
            the animals present, with the parts of se² that `SpaceTimeModel` describes.
        accept: The name of a check that refused these data, such as "codes", or a list of them.
            They then only warn, here and in this model's totals.
        published: Whether to use the paper's model, as `fit("ml")` does: no overdispersion in the
            likelihood, and the basis functions as they are, with a fixed prior.
    """

    @explaining_memory()
    def __init__(
        self,
        formula: str,
        plots: Table,
        boundary: Shapes,
        *,
        time: Column = None,
        knots: Knots = (4, 15),
        family: str = "poisson",
        covariates: Source = None,
        x: str = "x",
        y: str = "y",
        width: str | float | None = None,
        height: str | float | None = None,
        radius: str | float | None = None,
        area: str | float | None = None,
        crs: Crs | None = None,
        overlap: str = "share",
        fixed: Mapping[str, object] | None = None,
        priors: Priors | None = None,
        resolution: float = 1,
        seed: int = 0,
        detection: Detection | None = None,
        accept: Accept = None,
        published: bool = False,
    ) -> None:
        self.accept = accepted(accept)
        arguments = self.arguments_among(locals())
        arguments["accept"] = sorted(self.accept) or None
        check_choice("family", family, _FAMILIES)
        table = checks.as_table(plots, "plots", keep_geometry=True)
        table = names.as_asked(table, [time])
        flights = _flights(table, time)
        by_flight = flights.of_covariates(covariates)
        first = covariates if by_flight is None else by_flight[0]
        with listening() as of_formula:
            parsed = Formula(formula, with_names_of(first, table, x, y), mixed=True)
        for slopes in parsed.slopes:
            raise InputError(
                f"An IntensityModel has no slopes that vary, so take {slopes.label} out of the "
                "formula. It takes random intercepts and smooths; SpaceTimeModel takes all three."
            )
        if parsed.has_offset:
            raise InputError(
                f"Each plot's area is its effort already, so take {parsed.offsets[0]} out of the "
                "formula. For animals that were missed, give detection=."
            )
        if parsed.is_transformed:
            raise InputError(
                f"The response must be a column of counts, or a sum, not '{parsed.response}'."
            )
        table = names.as_asked(table, [*parsed.columns, *covariates_of(detection)])
        for name in parsed.response_columns:
            checks.check_counts(table, name, checks.numbers(table, name, "the response"))
        counts = parsed.response_values(table)
        sizes = {name: arguments[name] for name in _SIZES if arguments[name] is not None}
        with listening() as self.notes:
            self.notes += of_formula
            table = names.with_levels_merged(table, names.text_columns(table, parsed.covariates))
            survey = PlotSurvey(table, counts, boundary, (x, y), sizes, crs, overlap, flights)
            needed = [name for name in parsed.covariates if name != time]
            if parsed.groupings and first is not None:
                # A random intercept's levels may be mapped, as those of bays are.
                unused = table.drop(columns=parsed.groupings, errors="ignore")
                mapped = with_names_of(first, unused, x, y).columns
                needed += [n for n in parsed.groupings if n in mapped and n not in (*needed, time)]
            if by_flight is None:
                sources = [Covariates(covariates, needed, survey)] * flights.size
            else:
                each = enumerate(by_flight)
                sources = [Covariates(own, needed, survey.of_flight(n)) for n, own in each]
            placed = place_knots(knots, survey, seed)
            settings = (_FAMILIES[family], fixed, priors, resolution, detection, bool(published))
            self.spec = Specification(parsed, survey, sources, placed, *settings)
            if self.spec.caveat:
                warn(self.spec.caveat)
            idle = _idle(needed, knots)
            self.notices = warn_of_idle(idle, given_to(IntensityModel, arguments))
            self.corrections = announce(
                slips.of_survey(self.spec, list(sizes.values())), self.accept
            )
        boundary = survey.boundary
        outline = boundary.to_frame("geometry") if isinstance(boundary, pd.Series) else boundary
        source: Any = sources[0].source if needed else None
        if needed and by_flight is not None:
            source = {name: own.bare for name, own in zip(flights.names, sources, strict=True)}
            source = covariates if any(map(callable, source.values())) else source
        # The knots are kept as placed, so that a saved result never depends on placing them again.
        kept = {"plots": table, "boundary": copy.copy(outline), "knots": placed}
        arguments |= {**kept, "covariates": source, "resolution": float(resolution)}
        self.arguments = {n: v for n, v in arguments.items() if n in sizes or n not in _SIZES}
        self.corrected = {}
        if self.corrections:
            self.corrected["plots"] = replaced(table, self.corrections)[
                ~set_aside(self.corrections, len(table))
            ]

    @float64
    def fit(self, method: str = "map") -> IntensityFit:
        """Estimate the surface.

        Args:
            method: "map" estimates how much the surface varies, and always gives a finite answer.
                "ml" is the paper's estimator, which can diverge.
        """
        check_choice("method", method, ["map", "ml"])
        # Where nothing was counted, ML needs the priors too.
        notes = [] if self.spec.is_empty else warn_of_priors(method, self.arguments["priors"])
        spec = self.spec.as_published() if method == "ml" else self.spec
        if spec.caveat and spec.caveat != self.spec.caveat:
            warn(spec.caveat)
        fit = IntensityFit(self, method, estimation.Optimum(spec, method))
        fit.raised += notes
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
        given = given_to(self.sample, locals())
        sampler = Sampler(method, draws, warmup, chains, seed, target_accept)
        sampler = sampler.of(self.spec.survey.counts, self.spec.terms, self.spec.family.name)
        notes = warn_of_tuning(method, given)
        with progress("Sampling") as advance:
            drawn = sampling.sample(self._optimum, sampler, advance)
        posterior = IntensityPosterior(self, sampler, drawn, self._optimum)
        posterior.raised += notes
        return posterior

    def design_total(
        self, regions: Shapes | None = None, level: float = 0.90, *, by: Columns = None
    ) -> xr.Dataset:
        """The simple random sampling estimator: the plots' density times the region's area.

        It is biased unless the plots were placed at random. The arguments are those of `total`.
        """
        survey = self.spec.survey
        parts = Parts.of(survey, regions, by)
        shares, sizes = parts.shares @ parts.groups.weights, (parts.areas, parts.unsampled_areas)
        counted = (survey.counts, survey.areas, shares, parts.observed)
        with listening() as heard:
            totals = area_total(parts.groups, *counted, sizes, level, self.spec.sightings)
        doubts = (note for note in self.notes if note not in (self.spec.caveat, *self.notices))
        add_warnings(totals.attrs, [*doubts, *heard])
        return totals.assign_attrs(response=self.spec.formula.response)

    def log_likelihood(self, params: Mapping[str, object], method: str = "reml") -> Scalar:
        """The log-likelihood of the parameters, with all its constants.

        "reml" integrates the coefficients and weights out under their priors, by Laplace's
        approximation, as `fit("map")` does. Any standard deviation or overdispersion that is not
        given is that fit's. "ml" is the paper's, with the effects at their best values. It works
        under `jax.jit` and `jax.grad`.
        """
        check_choice("method", method, ["reml", "ml"])
        spec = self.spec.as_published() if method == "ml" else self.spec
        known, traced = split_traced(params)
        fixed = {**spec.fixed, **spec.check_values("params", {**known, **dict.fromkeys(traced, 1)})}
        sds = [name for name, each in spec.parameters.items() if isinstance(each, WeightSd)]
        fixed |= {name: self._optimum.values[name] for name in sds if name not in fixed}
        check_complete(fixed, spec.parameters)
        if OVERDISPERSION not in fixed:
            fixed[OVERDISPERSION] = spec.overdispersion or self._optimum.overdispersion
        declaration, starts = declare(spec, 1.0), estimation.flat_start(spec)[None]

        def at(given: Mapping[str, jax.Array]) -> jax.Array:
            values: dict[str, Any] = {**fixed, **given}
            own = replace(declaration, fixed={}, overdispersion=values.pop(OVERDISPERSION))
            return log_likelihood(own, values, starts, method == "reml")[0]

        return call_precisely(at, traced)

    @property
    def numpyro_model(self) -> Callable[[], None]:
        """The declaration that every method uses. The counts are observed at "response".

        Its overdispersion is the fit's, unless it is fixed.
        """
        if self.spec.overdispersion is None:
            return self._optimum.for_users
        return declare(self.spec, self.spec.overdispersion, padded=False)

    @functools.cached_property
    @float64
    def _optimum(self) -> estimation.Optimum:
        # The caller may be in the middle of tracing a model.
        with jax.ensure_compile_time_eval():
            return estimation.Optimum(self.spec, "map")

    @property
    def knots(self) -> tuple[np.ndarray, ...]:
        """The coordinates (k, 2) of the coarse and of the fine knots, as `knots=` takes them."""
        knots, restore = self.spec.knots, self.spec.survey.plane.restore
        return tuple(restore(knots[s]).copy() if s in knots else np.zeros((0, 2)) for s in SCALES)

    @property
    def plots(self) -> xr.Dataset:
        """Each `row`'s centre `x` and `y`, `area`, `count` and share `inside` the region."""
        survey = self.spec.survey
        names = ("x", "y", "area", "count", "inside")
        columns = (*survey.centres.T, survey.areas, survey.counts, survey.inside)
        rows = Groups.each_row(survey.table)
        found = xr.Dataset({n: rows.label(c.copy()) for n, c in zip(names, columns, strict=True)})
        return self._timed(found, survey.flights.index)

    @property
    def unsampled(self) -> xr.Dataset:
        """Integration points for the area outside the plots: `x`, `y` and `area` over `node`."""
        spec = self.spec
        ranges = {name: spec.fixed.get(name, 2 * low) for name, (low, _) in spec.bounds.items()}
        parts, grid = Parts.of(spec.survey, None, None), integration_grid(spec, ranges)
        each = [parts.nodes(grid, flight)[0] for flight in range(spec.flights.size)]
        points, areas = map(np.concatenate, zip(*each, strict=True))
        columns = zip(("x", "y", "area"), (*points.T, areas), strict=True)
        found = xr.Dataset({name: ("node", values) for name, values in columns})
        return self._timed(found, np.repeat(range(len(each)), [len(n.areas) for n in each]))

    def _timed(self, rows: xr.Dataset, index: np.ndarray) -> xr.Dataset:
        column, labels = self.spec.flights.column, self.spec.flights.labels
        return rows if column is None else rows.assign({column: (rows["x"].dims, labels[index])})

    @property
    def geometry(self) -> xr.Dataset:
        """The areas, and how many plots overlap, straddle the boundary or lie outside it."""
        return xr.Dataset(self.spec.survey.facts)

    def __repr__(self) -> str:
        spec, (coarse, fine) = self.spec, map(len, self.knots)
        return (
            f"<IntensityModel '{spec.formula.text}', {spec.family.name}, "
            f"{len(spec.survey.counts):,} plots, {coarse} + {fine} knots>"
        )


def _flights(plots: pd.DataFrame, time: Column) -> Flights:
    if time in (*RESERVED, "region", "x", "y"):
        raise InputError(f"The time column '{time}' has a name that results use. Rename it.")
    return Flights.of(plots, time)


def _idle(covariates: list[str], knots: Knots) -> dict[str, str]:
    idle = {}
    if not covariates:
        idle["covariates"] = "unless the formula names one of them"
    # A dictionary holds the knots that this seed placed for an earlier model.
    if not isinstance(knots, dict) and not any(np.ndim(each) == 0 and each for each in knots):
        idle["seed"] = "when there are no knots to place"
    return idle
