"""The user's entry point to the model for counts in irregular plots."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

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
from stbayes.survey.plots import PlotSurvey
from stbayes.survey.slips.review import announce
from stbayes.survey.slips.slip import replaced, set_aside
from stbayes.tables import checks, names
from stbayes.tables.checks import Columns, Crs, Table
from stbayes.totals.design import area_total
from stbayes.totals.groups import Groups

_SIZES = ("width", "height", "radius", "area")
_FAMILIES = {name: each for name, each in FAMILIES.items() if isinstance(each, CountFamily)}


@own_settings_throughout
class IntensityModel(Model[Specification, IntensityFit]):
    """A Poisson process with two scales of Gaussian basis functions (Ver Hoef and Jansen 2015).

    Args:
        formula: Such as "counts ~ 1" or "counts ~ s(depth)".
        plots: One row for each plot that was counted: polygons, or centres with a size.
        boundary: The region's polygons, which may have holes and several parts.
        knots: The numbers of coarse and fine knots, up to 400 each, or two arrays of coordinates.
        family: "poisson" or "negative_binomial".
        covariates: The formula's covariates over the whole region: a table of grid points or of
            polygons, an xarray Dataset, or a function that returns a dictionary for x and y in
            the plots' coordinates.
        x, y: The columns of centres, in any table that has no geometry.
        width, height, radius, area: The size of plots that are given by their centres, as a
            column or a number. They are in metres if the centres are longitude and latitude.
        crs: The coordinate system of any input that declares none.
        overlap: "share" takes an animal where plots overlap to have been counted in each of them.
            "keep" lets every count stand, as in the paper.
        fixed: Values of "coarse_range", "fine_range" or "dispersion".
        priors: NumPyro distributions for those, "coarse_weights", "fine_weights" or coefficients.
        resolution: Of the integration grid. At 2 its cells are half as wide.
        seed: For placing the knots.
        detection: A `Detection`, whose covariates `plots` has. Totals and densities are then of
            the animals present, with the parts of se² that `SpaceTimeModel` describes.
        accept: The name of a check that refused these data, such as "codes", or a list of them.
            They then only warn, here and in this model's totals.
    """

    @explaining_memory()
    def __init__(
        self,
        formula: str,
        plots: Table,
        boundary: Shapes,
        *,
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
    ) -> None:
        self.accept = accepted(accept)
        arguments = self.arguments_among(locals())
        arguments["accept"] = sorted(self.accept) or None
        check_choice("family", family, _FAMILIES)
        table = checks.as_table(plots, "plots", keep_geometry=True)
        with listening() as of_formula:
            parsed = Formula(formula, with_names_of(covariates, table, x, y), smooths=True)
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
            survey = PlotSurvey(table, counts, boundary, (x, y), sizes, crs, overlap)
            sources = Covariates(covariates, parsed.covariates, survey)
            placed = place_knots(knots, survey, seed)
            settings = (_FAMILIES[family], fixed, priors, resolution, detection)
            self.spec = Specification(parsed, survey, sources, placed, *settings)
            if self.spec.caveat:
                warn(self.spec.caveat)
            idle = _idle(parsed, knots)
            self.notices = warn_of_idle(idle, given_to(IntensityModel, arguments))
            self.corrections = announce(
                slips.of_survey(self.spec, list(sizes.values())), self.accept
            )
        outline = boundary.to_frame("geometry") if isinstance(boundary, pd.Series) else boundary
        source = sources.source if parsed.covariates else None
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
            method: "map" puts a weak prior on the basis weights and always gives a finite answer.
                "ml" is the paper's estimator, which can diverge.
        """
        check_choice("method", method, ["map", "ml"])
        # Where nothing was counted, ML needs the priors too.
        notes = [] if self.spec.is_empty else warn_of_priors(method, self.arguments["priors"])
        fit = IntensityFit(self, method, estimation.Optimum(self.spec, method))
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
        sampler = sampler.of(self.spec.survey.counts, self.spec.design.terms, self.spec.family.name)
        notes = warn_of_tuning(method, given)
        with progress("Sampling") as advance:
            drawn = sampling.sample(self.spec, sampler, advance)
        posterior = IntensityPosterior(self, sampler, drawn)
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
        """The log-likelihood of the ranges and any dispersion, with all its constants.

        "reml" integrates the coefficients and weights out under their priors, by Laplace's
        approximation, as `fit("map")` does. "ml" puts them at their best values. It works under
        `jax.jit` and `jax.grad`.
        """
        check_choice("method", method, ["reml", "ml"])
        spec, (known, traced) = self.spec, split_traced(params)
        fixed = {**spec.fixed, **spec.check_values("params", {**known, **dict.fromkeys(traced, 1)})}
        check_complete(fixed, spec.parameters)
        declaration, start = replace(declare(spec), fixed={}), estimation.flat_start(spec)
        value = partial(log_likelihood, declaration, start=start, penalised=method == "reml")
        return call_precisely(lambda values: value({**fixed, **values}), traced)

    @property
    def numpyro_model(self) -> Callable[[], None]:
        """The declaration that every method uses. The counts are observed at "response"."""
        return declare(self.spec, padded=False)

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
        return xr.Dataset({n: rows.label(c.copy()) for n, c in zip(names, columns, strict=True)})

    @property
    def unsampled(self) -> xr.Dataset:
        """Integration points for the area outside the plots: `x`, `y` and `area` over `node`."""
        spec = self.spec
        ranges = {name: spec.fixed.get(name, 2 * low) for name, (low, _) in spec.bounds.items()}
        nodes = Parts.of(spec.survey, None, None).nodes(integration_grid(spec, ranges))[0]
        columns = zip(("x", "y", "area"), (*nodes.points.T, nodes.areas), strict=True)
        return xr.Dataset({name: ("node", values) for name, values in columns})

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


def _idle(formula: Formula, knots: Knots) -> dict[str, str]:
    idle = {}
    if not formula.covariates:
        idle["covariates"] = "unless the formula names one of them"
    # A dictionary holds the knots that this seed placed for an earlier model.
    if not isinstance(knots, dict) and not any(np.ndim(each) == 0 and each for each in knots):
        idle["seed"] = "when there are no knots to place"
    return idle
