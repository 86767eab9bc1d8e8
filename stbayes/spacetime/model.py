"""The user's entry point to the space-time model."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from numpyro import handlers

from stbayes.covariance.correlations import EXPONENTIAL, Choice
from stbayes.errors import (
    Accept,
    InputError,
    accepted,
    check_choice,
    check_count,
    explaining_memory,
    given_to,
    listening,
    unheard,
    warn,
    warn_of_idle,
)
from stbayes.formulas.formula import Formula
from stbayes.geometry.mesh import Mesh
from stbayes.inference.options import warn_of_priors, warn_of_tuning
from stbayes.inference.sampling import Sampler
from stbayes.parameters import Priors, by_name
from stbayes.progress import progress
from stbayes.result import Model
from stbayes.runtime import Array, Scalar, float64, own_settings, own_settings_throughout
from stbayes.spacetime.checks import health, slips
from stbayes.spacetime.checks.variogram import of_strata
from stbayes.spacetime.estimation.method import estimate
from stbayes.spacetime.estimation.profile import log_likelihood_at
from stbayes.spacetime.fit import SpaceTimeFit
from stbayes.spacetime.marginal import declare
from stbayes.spacetime.parts.layout import SpaceTimeLayout
from stbayes.spacetime.posterior import SpaceTimePosterior
from stbayes.spacetime.ranking import compare, fit_grid
from stbayes.spacetime.sampling import parameter_draws
from stbayes.spacetime.sampling.for_users import for_users
from stbayes.spacetime.sampling.limits import check_can_draw
from stbayes.spacetime.setup.labels import Part
from stbayes.spacetime.setup.options import idle_in_fit, idle_in_model
from stbayes.spacetime.setup.r_arguments import answering_r
from stbayes.spacetime.setup.settings import Settings, choose, positive_formula
from stbayes.spacetime.setup.specification import Specification
from stbayes.spacetime.setup.terms import on_mesh, with_further_terms
from stbayes.survey import flags
from stbayes.survey.detection import Detection, covariates_of
from stbayes.survey.frame import Survey
from stbayes.survey.intake import Intake
from stbayes.survey.slips.review import announce
from stbayes.survey.slips.slip import Slip, replaced, set_aside
from stbayes.tables import checks, names
from stbayes.tables.checks import Columns, Crs, RowValues, Table
from stbayes.terms.term import Term, columns_of

_MOST_STARTS = 1000


@own_settings_throughout
class SpaceTimeModel(Model[Specification, SpaceTimeFit]):
    """A linear mixed model for sites that are surveyed over time (Higham et al. 2023).

    Args:
        formula: Such as "count ~ stratum + log(elevation)". It may have offsets, such as
            "offset(log(effort))", random effects, such as "(1 + depth | vessel)", penalised
            smooths, such as "s(depth)", "spatial_varying(trend)" and "time_varying(depth)".
        data: One row for each site and time, from pandas, GeoPandas or xarray. A missing response
            means "not surveyed".
        x, y: The columns of coordinates. Leave them out to use a GeoDataFrame's geometry.
        time: The column of times, as numbers or dates. Without it the model is purely spatial.
        covariance: "product_sum", "sum", "separable", "independent", or "two_field": a
            lasting field and one that changes.
        space_corr, time_corr: "exponential", "spherical", "gaussian", "matern", "matern32",
            "matern52", "powered_exponential", "rational_quadratic", "wave", or a function of
            distance and range in `jax.numpy`. In time also "tent", "ar1", "independent" and
            "random_walk"; in a purely spatial model also the "linear" and "power" variograms.
        anisotropy: Whether the spatial range differs by direction.
        family: "gaussian"; "poisson" or "negative_binomial", for counts whose log mean is the
            Gaussian field; "lognormal" or "gamma", for positive amounts; "tweedie", "delta_gamma",
            "delta_lognormal", "delta_gamma_poisson_link" or "delta_lognormal_poisson_link", for
            amounts with zeros; or "binomial".
        area: The column of site areas. The model is then of count / area. Polygons bring their
            own areas, unless this is False.
        strata: A column whose levels are fitted separately and taken as independent.
        fixed: Values of covariance parameters. With strata, a value may be {stratum: value}.
        priors: NumPyro distributions for parameters or coefficients, used by MAP and `sample`.
        crs: The coordinate system, if the data declare none. Longitude and latitude are projected
            to km; columns are taken as such by their names and values, unless this is "planar".
        solver: "auto", "dense", "grid" or "filter". All are exact.
        variance: Terms, such as "~ stratum", in which the log of the errors' standard deviation
            is linear. By default a Gaussian model gives a stratum or a time its own if it clearly
            differs, unless a variance is fixed or has a prior. "~ 1" gives all rows one.
        surveyed: A column of flags: 1/0, TRUE/FALSE or yes/no. Where it is off, the row is
            unsurveyed whatever its count.
        mesh: A `Mesh`, or True for one chosen from the data. The fields are then Matérn with
            smoothness 1 on its vertices, which suits large surveys of points.
        repeats: What rows at one place and time are: "visits", repeated counts of one site, or
            "units", such as tows, that share coordinates.
        trials: For the binomial family, a column or one number. The default is 1.
        detection: A `Detection`. Totals and predictions are then of the animals present, and
            totals have the three parts of se²: `survey_variance`, `missed_variance` (of the
            animals missed in surveyed sites) and `detection_variance`.
        nugget: Whether each row has a Gaussian error of its own. By default it has, unless its
            family has a dispersion, or its response is 0 or 1.
        plain_means: Under a log link, whether totals are the model's own means. By default a
            patchy fit's are scaled to its sample, and a forecast's do not gain by its uncertainty.
        accept: The name of a check that refused these data, such as "codes", or a list of them.
            They then only warn, here and in this model's totals.
        terms: A list of further terms of your own: see `Term`.
        share_range: Whether the lasting and the changing field have one range. If not, the latter
            has its own `interaction_range`.
        positive: A delta family's formula for its second part, such as "~ 0 + factor(year)". By
            default both parts have the first, which also holds any offset.
    """

    @answering_r
    @explaining_memory()
    def __init__(
        self,
        formula: str,
        data: Table,
        *,
        x: str | None = None,
        y: str | None = None,
        time: str | None = None,
        covariance: str = "product_sum",
        space_corr: Choice = EXPONENTIAL,
        time_corr: Choice = "exponential",
        anisotropy: bool = False,
        family: str = "gaussian",
        area: str | bool | None = None,
        strata: str | None = None,
        fixed: Mapping[str, object] | None = None,
        priors: Priors | None = None,
        crs: Crs | None = None,
        solver: str = "auto",
        variance: str | None = None,
        surveyed: str | None = None,
        mesh: Mesh | bool | None = None,
        repeats: str | None = None,
        trials: str | int | None = None,
        detection: Detection | None = None,
        nugget: bool | None = None,
        plain_means: bool = False,
        accept: Accept = None,
        terms: Sequence[Term] | None = None,
        share_range: bool = True,
        positive: str | None = None,
    ) -> None:
        self.accept = accepted(accept)
        self.arguments = self.arguments_among(locals()) | {"accept": sorted(self.accept) or None}
        table = checks.as_table(data, "data", keep_geometry=True)
        with listening() as self.notes:
            first = parsed = Formula(formula, table, mixed=True)
            responses, structure = choose(self.arguments)
            second = (
                None if positive is None else positive_formula(first, positive, table, responses)
            )
            parsed = first.reading_also(second) if second else first
            area = False if area is None and responses.has_trials else area
            wanted = [
                strata,
                surveyed,
                trials if isinstance(trials, str) else None,
                *parsed.columns,
            ]
            wanted += [*covariates_of(detection), *columns_of(terms)]
            factors = [strata, *parsed.covariates, *parsed.groupings]
            intake = Intake(table, x, y, time, area, crs, wanted, factors)
            self.arguments["data"] = given = names.as_asked(table, parsed.response_columns)
            table = intake(table)
            counts = parsed.response_values(flags.applied(table, surveyed, parsed.response_columns))
            survey = Survey(table, counts, intake.x, intake.y, time, intake, repeats)
            structure, mesh = on_mesh(structure, mesh, survey)
            other = (
                (second, with_further_terms(structure, survey.frame, second, terms))
                if second
                else None
            )
            structure = with_further_terms(structure, survey.frame, first, terms)
            # A saved result must keep its mesh, whatever the default later becomes.
            self.arguments["mesh"] = mesh or self.arguments["mesh"]
            fixed, priors = by_name("fixed", fixed), by_name("priors", priors)
            settings = Settings(
                first,
                responses,
                structure,
                solver,
                fixed,
                priors,
                variance,
                mesh,
                nugget,
                positive=other,
            )
            self.spec = spec = Specification(
                given, survey, settings, intake.area, strata, surveyed, trials, detection
            )
            snapshots = (label for label, stratum in spec.strata.items() if stratum.is_snapshot)
            self.notices = [spec.in_stratum(label, health.SINGLE_TIME) for label in snapshots]
            for notice in self.notices:
                warn(notice)
            self.notices += [intake.notice] if intake.notice else []
            idle = idle_in_model(covariance, time, responses.is_latent)
            self.notices += warn_of_idle(idle, given_to(SpaceTimeModel, self.arguments))
            self.corrections = announce(self._slips(), self.accept)
        self.corrected = {}
        if self.corrections:
            rest = spec.without(set_aside(self.corrections, len(table)))
            self.corrected["data"] = replaced(rest, self.corrections)

    def _slips(self) -> list[Slip]:
        return [*slips.of_survey(self.spec), *slips.of_strata(self.spec, self.spec.survey.frame)]

    @answering_r
    @float64
    def fit(
        self,
        method: str | None = None,
        *,
        starts: int | None = None,
        draws: int = 4000,
        seed: int = 0,
    ) -> SpaceTimeFit:
        """Estimate the parameters.

        Args:
            method: "reml", "ml", "map" for the mode of the posterior, or "wls" for weighted least
                squares on the semivariogram. The default is "reml"; for counts and the like
                it is "ml", or "map" if the data are too patchy for that.
            starts: How many starting points to search from. The default is 2 to 16, by the size
                of the problem and the correlation functions, and the limit is 1,000.
            draws, seed: For the totals of a family with a log link, which come from draws.
        """
        given = given_to(self.fit, locals())
        if method is not None:
            check_choice("method", method, ["reml", "ml", "map", "wls"])
        if starts is not None:
            check_count("starts", starts, 1, _MOST_STARTS)
        if method == "wls" and self.spec.family.is_latent:
            raise InputError(f"fit('wls') is not for the {self.spec.family.name} family. Use 'ml'.")
        sampler = Sampler("laplace", draws, 0, 1, seed, 0.5)
        self._check_size(draws)
        notes = warn_of_idle(idle_in_fit(self.spec.family), given)
        model = self
        if method == "wls" and any(self.spec.spreads):
            return self._with_one_spread().fit(method, starts=starts, draws=draws, seed=seed)
        found = estimate(self.spec, method, starts)
        if any(self.spec.spreads) and not all(each.converged for each in found.optima.values()):
            with contextlib.suppress(InputError):  # fixed= or priors= may name a spread.
                plain = self._with_one_spread()
                other = estimate(plain.spec, method, starts)
                if all(each.converged for each in other.optima.values()):
                    model, found = plain, other
        if all(each.search is None for each in found.optima.values()):
            notes += warn_of_idle({"starts": "when every parameter is fixed"}, given)
        notes += warn_of_priors(found.method, self.arguments["priors"])
        fit = SpaceTimeFit(model, *found, sampler.of(found.method, *model.spec.signature))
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
        target_accept: float | None = None,
    ) -> SpaceTimePosterior:
        """Draw from the posterior. The same seed gives the same draws.

        Args:
            method: "nuts"; "laplace" for a quick approximation; or "prior" for draws that ignore
                the counts, to see what the priors imply.
            draws: For each chain. From 2,000 in all, chains that fall a little short of 400
                effective draws run longer, and are thinned to this length.
            warmup: Steps for each chain that tune NUTS and are then discarded. From 400 up they
                tune the mass matrix as well as the step size.
            chains: They run side by side.
            seed: Any whole number, zero or more.
            target_accept: NUTS's acceptance rate. Higher means smaller steps. The default is
                0.95, or 0.8 for counts, where NUTS also draws the latent field.
        """
        given, usual = given_to(self.sample, locals()), 0.8 if self.spec.family.is_latent else 0.95
        if target_accept is None or target_accept == usual:
            given, target_accept = given - {"target_accept"}, usual
        sampler, thetas_of = Sampler(method, draws, warmup, chains, seed, target_accept), {}
        self._check_size(draws * chains)
        sampler = sampler.of(*self.spec.signature)
        notes = warn_of_tuning(method, given)
        with progress("Sampling", len(self.spec.strata)) as advance:
            for number, (label, stratum) in enumerate(self.spec.strata.items()):
                with self.spec.naming(label):
                    thetas_of[label] = parameter_draws.sample(stratum, sampler, number, advance)
        posterior = SpaceTimePosterior(self, sampler, thetas_of)
        posterior.raised += notes
        posterior.draws  # noqa: B018  (The fields are drawn with these, and every question needs them.)
        return posterior

    def variogram(
        self,
        distances: ArrayLike = 15,
        lags: ArrayLike | None = None,
        *,
        robust: bool = False,
        angle: float | None = None,
    ) -> xr.Dataset:
        """The empirical semivariogram of the least-squares residuals.

        Args:
            distances: The number of equal classes up to half the extent, or their upper edges.
            lags: The same in time. By default the classes widen from one step to half the span.
            robust: Use Cressie and Hawkins's estimator.
            angle: Use only the pairs within 22.5° of this direction, anticlockwise from x.

        Returns:
            `semivariance`, `pairs`, `mean_distance` and `mean_lag` over `lag` and `distance`,
            which are the classes' upper edges. Each starts with a class for exactly zero.
        """
        return of_strata(self.spec, {}, distances, lags, robust, angle)

    def compare(
        self,
        method: str | None = None,
        *,
        by: Columns = None,
        level: float = 0.90,
        frame: Table | None = None,
        weights: RowValues | None = None,
        target: str = "realised",
        **options: object,
    ) -> xr.Dataset:
        """Fit every combination of some settings, and rank the fits as `compare_models` does.

        Args:
            method: "reml" or "ml". The default is that of `fit`, or "ml" if the family, the
                formula or the strata vary.
            by, level, frame, weights, target: For each model's totals.
            options: Lists of values for the model's arguments, as in
                `space_corr=["exponential", "gaussian"]`. Others stay as they are in this model.
        """
        fits = fit_grid(self, method, options)
        asked = {"by": by, "level": level, "frame": frame, "weights": weights, "target": target}
        return compare(fits, asked, given_to(self.compare, asked))

    @property
    def mesh(self) -> Mesh | None:
        """The mesh in use, if there is one."""
        return self.spec.mesh

    @property
    def layout(self) -> SpaceTimeLayout | dict[str, SpaceTimeLayout]:
        """Its rows and terms, with any fixed parameters, for a NumPyro model of your own.

        With strata, or a delta family's parts, it is a dictionary of their layouts.
        """
        found = {}
        for label, stratum in self.spec.strata.items():
            rows = np.flatnonzero(self.spec.belongs(label))
            pieces: dict[object, Any] = {
                Part(label, name): each for name, each in stratum.parts.items()
            }
            for name, each in (pieces or {label: stratum}).items():
                found[str(name)] = SpaceTimeLayout.of_stratum(each, rows)
        return found if self.spec.strata_column or self.spec.family.parts else found["None"]

    def as_saved(self, state: Mapping[str, Any]) -> "SpaceTimeModel":
        """With the spreads that a saved result had, whatever the default would now choose."""
        self.spec.check_signatures(state.get("terms", {}))
        if (kept := self.spec.keeping(state.get("spreads"))) is None:
            return self
        model = self.with_changes(variance=kept)
        model.arguments["variance"] = None
        return model

    def _with_one_spread(self) -> "SpaceTimeModel":
        with unheard():
            return self.with_changes(variance="~ 1")

    def _check_size(self, draws: int) -> None:
        for label, stratum in self.spec.strata.items():
            if stratum.family.is_latent:
                with self.spec.naming(label):
                    check_can_draw(stratum, self.spec.unsurveyed_cells(label), draws)

    def log_likelihood(self, params: Mapping[str, object], method: str = "reml") -> Scalar:
        """The restricted ("reml") or profile ("ml") log-likelihood, with all its constants.

        For counts it is Laplace's approximation.
        It is computed in float64, works under `jax.jit` and `jax.grad`, and is −∞ where the
        covariance is singular. `params` needs every parameter that is not fixed. With strata, a
        value is one number for all, {stratum: value}, or an array in the strata's sorted order.
        """
        check_choice("method", method, ["reml", "ml"])
        terms = []
        for label, stratum in self.spec.strata.items():
            with self.spec.naming(label):
                own = self.spec.select(label, "params", params)
                terms.append(log_likelihood_at(stratum, stratum.with_one_spread(own), method))
        return sum(terms[1:], terms[0])

    @property
    def numpyro_model(self) -> Callable[[], None]:
        """The declaration that every method uses, as a NumPyro model that takes no arguments.

        The data are observed at the site "response". With strata, each one's site names start
        with its label and a slash.
        """
        parts = {}
        for label, stratum in self.spec.strata.items():
            stratum.require_covariance("a NumPyro model")
            every = stratum.family.is_latent
            parts[label] = declare(stratum, with_priors=True, padded=False, every_coefficient=every)

        @own_settings
        def model() -> None:
            for label, part in parts.items():
                own = part.for_users
                (own if label is None else handlers.scope(own, prefix=str(label)))()

        return model

    def preconditioned(self, frame: Table | None = None) -> Callable[[], Array]:
        """The whole model as a part of your own, in the coordinates that NUTS takes on a mesh.

        Build it once, outside your model. Called inside, it samples the parameters and the fields,
        adds their priors and the survey's likelihood, and returns each row's expected value.

        Args:
            frame: The rows, at surveyed times, if not the model's own. A grid without the time
                column gives an array (times, cells).
        """
        return for_users(self.spec, frame)

    def __repr__(self) -> str:
        frame = self.spec.survey.frame
        return (
            f"<SpaceTimeModel '{self.spec.formula.text}', {self.spec.structure.name} covariance, "
            f"{frame.surveyed.sum():,} of {len(frame.table):,} rows surveyed>"
        )


@own_settings
def variogram(
    formula: str,
    data: Table,
    *,
    x: str | None = None,
    y: str | None = None,
    time: str | None = None,
    area: str | None = None,
    strata: str | None = None,
    crs: Crs | None = None,
    surveyed: str | None = None,
    repeats: str | None = None,
    accept: Accept = None,
    **classes: Any,
) -> xr.Dataset:
    """`SpaceTimeModel.variogram`, with its arguments, for data of any size and without a model."""
    accept = accepted(accept) | {"strata"}  # They bias a total, and this gives none.
    model = SpaceTimeModel(**SpaceTimeModel.arguments_among(locals()), covariance="independent")
    return model.variogram(**classes)
