"""An intensity model's data and settings, checked and ready to declare."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from numpyro.distributions import constraints

from stbayes.errors import InputError, quoted, suggestion, warn
from stbayes.formulas.formula import Design, Formula, check_rank
from stbayes.inference.prior_checks import check_is_distribution, check_support, support_limits
from stbayes.intensity.declaration import Declaration
from stbayes.intensity.parts.basis import WEIGHT_SD
from stbayes.intensity.setup.covariates import Covariates
from stbayes.intensity.setup.knots import LEAST_OCCUPIED, SCALES, spacing
from stbayes.runtime import bucket, pad
from stbayes.survey.plots import PlotSurvey
from stbayes.tables.checks import check_spellings
from stbayes.tables.names import as_asked

INTERCEPT = "Intercept"
# The least effective number of plots, (Σy)² / Σy², that can show how herds are scattered.
_LEAST_SPREAD = 10


class Jeffreys(dist.ImproperUniform):
    """The density exp(β/2) for a log rate, which keeps it finite when nothing was counted."""

    def log_prob(self, value: Any, intermediates: Any = None) -> Any:
        return value / 2


class Specification:
    def __init__(
        self,
        formula: Formula,
        survey: PlotSurvey,
        covariates: Covariates,
        knots: dict[str, np.ndarray],
        family: str,
        fixed: Any,
        priors: Any,
        resolution: float,
    ) -> None:
        self.formula, self.survey, self.covariates = formula, survey, covariates
        self.knots, self.family, self.resolution = knots, family, resolution
        self.occupied = int(((survey.counts > 0) & (survey.inside > 0)).sum())
        self.is_empty = not survey.counts.any()
        self.parameters = tuple(f"{scale}_range" for scale in knots)
        if family == "negative_binomial":
            self.parameters += ("dispersion",)
        for name in {*formula.covariates} & {*survey.table.columns}:
            check_spellings(survey.table, name)
        self.design = Design(formula, self.with_covariates(survey.table, survey.centres))
        covariates.compare_with(
            survey.table[survey.inside == 1], survey.centres[survey.inside == 1]
        )
        if self.design.terms[:1] != [INTERCEPT]:
            raise InputError(
                f"The formula '{formula.text}' needs its intercept. Without one, the answer would "
                "depend on the unit of area."
            )
        if len(survey.counts) <= self.size + 1:
            raise InputError(
                f"There are too few plots: {len(survey.counts)}, for {self.size} coefficients and "
                "knots. Use fewer knots, as in knots=(1, 3), or none with knots=(0, 0)."
            )
        check_rank(self.design.matrix, self.design.terms)
        self.fixed = self.check_values("fixed", {} if fixed is None else fixed)
        self._warn_of_odd_ranges()
        self.priors = self._check_priors({} if priors is None else priors)

    @property
    def size(self) -> int:
        """The number q of effects."""
        return len(self.design.terms) + sum(map(len, self.knots.values()))

    @property
    def caveat(self) -> str | None:
        if self.is_empty:
            return (
                "Every count is zero, so the estimate is zero. Its standard error and upper limit "
                "take animals to be scattered at random; a herd between the plots could be larger."
            )
        if self.occupied < LEAST_OCCUPIED:
            return (
                f"Only {self.occupied} of the plots in the region hold anything, which shows no "
                "pattern. The basis functions are left out, and the interval is rough."
            )
        counts = self.survey.counts
        # The basis can pass through a few large counts, and leave no residual to show their spread.
        if self.knots and counts.max() > 3 and counts.sum() ** 2 < _LEAST_SPREAD * counts @ counts:
            return (
                "A handful of plots hold most of the count, so herds could lie unseen between the "
                "plots and the interval is likely to be far too narrow. Use knots=(0, 0), or "
                "design_total()."
            )
        return None

    def with_covariates(self, table: pd.DataFrame, points: np.ndarray) -> pd.DataFrame:
        """The table, with any covariate that it lacks looked up at its points."""
        table = as_asked(table, self.formula.covariates)
        if absent := [name for name in self.formula.covariates if name not in table.columns]:
            found = self.covariates.at(points)
            return table.assign(**{name: found[name].array for name in absent})
        return table

    def design_at(self, table: pd.DataFrame) -> np.ndarray:
        if not self.formula.covariates:
            return np.ones((len(table), 1))
        design, seen = self.design.extend(table), self.design.matrix
        beyond = np.maximum(design - seen.max(axis=0), seen.min(axis=0) - design).max(axis=0)
        for index in np.flatnonzero(beyond > 10 * np.ptp(seen, axis=0)):
            raise InputError(
                f"'{self.design.terms[index]}' runs from {design[:, index].min():g} to "
                f"{design[:, index].max():g} over the region, far beyond the plots' "
                f"{seen[:, index].min():g} to {seen[:, index].max():g}. "
                "Replace any code for 'no data', or cap or transform the covariate."
            )
        return design

    def declare(self, padded: bool = True) -> Declaration:
        survey, length = self.survey, len(self.survey.counts)
        length = bucket(length) if padded else length
        sites = tuple(f"coefficient_{term}" for term in self.design.terms)
        # Padding repeats a real plot, so that it cannot overflow where no plot does.
        rows = pad(np.arange(len(survey.counts)), length)
        return Declaration(
            self.parameters,
            sites,
            self.fixed,
            {**self._default_priors(sites), **self.priors},
            self.bounds,
            self.knots,
            survey.centres[rows],
            self.design.matrix[rows],
            np.log(survey.areas)[rows],
            survey.counts[rows],
            pad(np.ones(len(survey.counts), dtype=bool), length),
        )

    @property
    def bounds(self) -> dict[str, np.ndarray]:
        """Half to three times the least distance between knots (section 2.5)."""
        bounds = {
            f"{scale}_range": spacing(knots, self.survey.region) * np.array([0.5, 3])
            for scale, knots in self.knots.items()
        }
        if len(bounds) == 2:
            fine, ceiling = bounds["fine_range"], self.fixed.get("coarse_range", math.inf)
            fine[1] = min(fine[1], ceiling)
            fine[0] = min(fine[0], fine[1] / 2)
        return bounds

    def check_values(self, argument: str, values: Any) -> dict[str, float]:
        checked = {}
        for name, value in self._known(argument, values, self.parameters).items():
            array = np.asarray(value)
            if array.shape != () or array.dtype.kind not in "iuf" or not 0 < array < math.inf:
                raise InputError(
                    f"{argument} has '{name}' = {value}, but it must be a finite number above zero."
                )
            checked[name] = float(array)
        return checked

    def _warn_of_odd_ranges(self) -> None:
        for scale, knots in self.knots.items():
            apart, name = spacing(knots, self.survey.region), f"{scale}_range"
            if not apart / 50 < self.fixed.get(name, apart) < 50 * apart:
                unit = " km" if self.survey.plane.projection else ""
                warn(
                    f"{name} is fixed at {self.fixed[name]:g}{unit}, but its knots are "
                    f"{apart:.3g}{unit} apart. Check its unit."
                )

    def _known(self, argument: str, values: Any, names: tuple[str, ...]) -> dict[str, Any]:
        if not isinstance(values, Mapping):
            raise InputError(f"{argument} must be a dictionary by name, not {values!r}.")
        # Settings that serve many surveys must not fail on the one that has no basis.
        spare = () if self.occupied >= LEAST_OCCUPIED else SCALES
        for name in values:
            if name not in names and not str(name).startswith(spare):
                raise InputError(
                    f"{argument} has '{name}', which this model does not have."
                    f"{suggestion(name, names)} The names are {quoted(names, 30) or 'none'}."
                )
        return {name: value for name, value in values.items() if name in names}

    def _check_priors(self, priors: Any) -> dict[str, dist.Distribution]:
        weights, checked = tuple(f"{scale}_weights" for scale in self.knots), {}
        names = (*self.parameters, *weights, *self.design.terms)
        for name, prior in self._known("priors", priors, names).items():
            check_is_distribution(name, prior)
            if name in self.fixed:
                raise InputError(f"'{name}' is fixed and also has a prior. Remove one of the two.")
            is_parameter = name in self.parameters
            check_support(name, prior, (0 if is_parameter else -math.inf, math.inf))
            if not is_parameter and support_limits(prior) != (-math.inf, math.inf):
                raise InputError(
                    f"The prior for '{name}' must cover all real numbers, as a Normal does."
                )
            checked[name if is_parameter or name in weights else f"coefficient_{name}"] = prior
        return checked

    def _default_priors(self, sites: tuple[str, ...]) -> dict[str, dist.Distribution]:
        """Flat for the intercept. The rest get Normal(0, 3²) over a covariate's typical span."""
        flat = Jeffreys if self.is_empty else dist.ImproperUniform
        priors: dict[str, dist.Distribution] = {
            sites[0]: flat(constraints.real, (), (), validate_args=False)
        }
        for site, column in zip(sites[1:], self.design.matrix.T[1:], strict=True):
            span = np.ptp(column) if len(np.unique(column)) == 2 else 2 * column.std()
            priors[site] = dist.Normal(0.0, WEIGHT_SD / span, validate_args=False)
        for scale in self.knots:
            priors[f"{scale}_weights"] = dist.Normal(0.0, WEIGHT_SD, validate_args=False)
        return priors


def check_resolution(resolution: Any) -> float:
    if not isinstance(resolution, numbers.Real) or not 0.25 <= float(resolution) <= 16:
        raise InputError(f"resolution must be a number from 0.25 to 16, not {resolution!r}.")
    return float(resolution)
