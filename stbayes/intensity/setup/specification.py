"""An intensity model's data and settings, checked and ready to declare."""

import math
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
import numpyro.distributions as dist
import pandas as pd

from stbayes.errors import InputError, warn
from stbayes.families.counts import CountFamily
from stbayes.formulas.formula import Design, Formula, check_rank
from stbayes.inference.prior_checks import check_is_distribution, check_support, support_limits
from stbayes.intensity.setup.covariates import Covariates
from stbayes.intensity.setup.knots import LEAST_OCCUPIED, SCALES, spacing
from stbayes.parameters import Priors, as_number, by_name, check_name, site_name
from stbayes.survey.detection import Detection, sightings_of
from stbayes.survey.groups import Counted, group_size
from stbayes.survey.plots import PlotSurvey
from stbayes.tables.checks import check_spellings
from stbayes.tables.names import as_asked
from stbayes.terms.basis_surface import BasisSurface
from stbayes.terms.smooths import smooths_of
from stbayes.terms.structure import Structure

INTERCEPT = "Intercept"
# The least effective number of plots, (Σy)² / Σy², that can show how herds are scattered.
_LEAST_SPREAD = 10
T = TypeVar("T")


class Specification:
    def __init__(
        self,
        formula: Formula,
        survey: PlotSurvey,
        covariates: Covariates,
        knots: dict[str, np.ndarray],
        family: CountFamily,
        fixed: Mapping[str, object] | None,
        priors: Priors | None,
        resolution: float,
        detection: Detection | None = None,
    ) -> None:
        if not 0.25 <= as_number(resolution) <= 16:
            raise InputError(f"resolution must be a number from 0.25 to 16, not {resolution!r}.")
        self.formula, self.survey, self.covariates = formula, survey, covariates
        self.knots, self.family, self.resolution = knots, family, float(resolution)
        self.detection = detection
        self.sightings = sightings_of(detection, survey.table, survey.counts, formula.response)
        # A plot that shows half its animals is as one of half the area.
        self.efforts = survey.areas * (self.sightings.chances if self.sightings else 1)
        self.occupied = int(((survey.counts > 0) & (survey.inside > 0)).sum())
        self.is_empty = not survey.counts.any()
        for name in {*formula.covariates} & {*survey.table.columns}:
            check_spellings(survey.table, name)
        self.design = Design(formula, table := self.with_covariates(survey.table, survey.centres))
        finer = {"coarse": "fine"} if "fine" in knots else {}
        surfaces = (BasisSurface(n, len(at), at, finer.get(n)) for n, at in knots.items())
        self.structure = Structure((*surfaces, *smooths_of(self.design, table)), family.parameters)
        self.parameters, self.extra = self.structure.parameters, self.structure.extra
        # [W, Z] at the plots, with Z the columns of any smooths.
        self.matrix = np.hstack([self.design.matrix, self.structure.penalised_at(table)])
        is_inside = survey.inside == 1
        covariates.compare_with(survey.table[is_inside], survey.centres[is_inside])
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
        if detection and self.sightings and detection.group_size is None:
            at_once = np.zeros(len(survey.counts))
            plots = Counted(
                survey.counts, self.efforts, at_once, survey.centres, self.design.matrix
            )
            size = group_size([plots])
            self.detection, self.sightings = detection.with_groups(self.sightings, size)
        self.fixed = self.check_values("fixed", fixed)
        self._warn_of_odd_ranges()
        self.priors = self._check_priors(priors)

    @property
    def designs(self) -> list[Design]:
        return [self.design]

    @property
    def size(self) -> int:
        """The number q of effects."""
        return len(self.design.terms) + sum(term.size for term in self.structure.dense)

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

    def when_all_are_seen(self, factor: float) -> float:
        """The overdispersion of the animals present. Missing some of a herd hides part of it."""
        if self.sightings is None:
            return factor
        return factor + max(factor - self.sightings.group_size, 0) * self.sightings.odds.mean()

    def with_covariates(self, table: pd.DataFrame, points: np.ndarray) -> pd.DataFrame:
        """The table, with any covariate that it lacks looked up at its points."""
        table = as_asked(table, self.formula.covariates)
        if absent := [name for name in self.formula.covariates if name not in table.columns]:
            found = self.covariates.at(points)
            return table.assign(**{name: found[name].array for name in absent})
        return table

    def design_of(self, points: np.ndarray, is_checked: bool = True) -> np.ndarray:
        if not len(points):
            return self.matrix[:0]
        return self.design_at(self.covariates.at(points, is_checked))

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
        return np.hstack([design, self.structure.penalised_at(table)])

    def features(self, points: np.ndarray, matrix: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
        """W, and each term's features by its name, at points that have these rows of `matrix`."""
        penalised = self.structure.penalised
        ends = np.cumsum([len(self.design.terms), *(term.size for term in penalised)])
        design, *columns, _ = np.hsplit(matrix, ends)
        surfaces = (term for term in self.structure.dense if isinstance(term, BasisSurface))
        features = {term.name: each for term, each in zip(penalised, columns, strict=True)}
        return design, features | {term.name: term.features(points) for term in surfaces}

    @property
    def bounds(self) -> dict[str, np.ndarray]:
        """Half to three times the least distance between knots (section 2.5)."""
        apart = {scale: spacing(knots, self.survey.region) for scale, knots in self.knots.items()}
        bounds = {f"{scale}_range": least * np.array([0.5, 3]) for scale, least in apart.items()}
        if len(bounds) == 2:
            fine, ceiling = bounds["fine_range"], self.fixed.get("coarse_range", math.inf)
            fine[1] = min(fine[1], ceiling)
            fine[0] = min(fine[0], fine[1] / 2)
        return bounds

    def check_values(self, argument: str, values: Mapping[str, object] | None) -> dict[str, float]:
        known = self._known(argument, values, tuple(self.parameters))
        return {n: self.parameters[n].check(argument, value) for n, value in known.items()}

    def _warn_of_odd_ranges(self) -> None:
        for scale, knots in self.knots.items():
            apart, name = spacing(knots, self.survey.region), f"{scale}_range"
            if not apart / 50 < self.fixed.get(name, apart) < 50 * apart:
                unit = " km" if self.survey.plane.projection else ""
                warn(
                    f"{name} is fixed at {self.fixed[name]:g}{unit}, but its knots are "
                    f"{apart:.3g}{unit} apart. Check its unit."
                )

    def _known(
        self, argument: str, values: Mapping[str, T] | None, names: tuple[str, ...]
    ) -> dict[str, T]:
        values = by_name(argument, values)
        # Settings that serve many surveys must not fail on the one that has no basis.
        spare = () if self.occupied >= LEAST_OCCUPIED else SCALES
        for name in values:
            if not str(name).startswith(spare):
                check_name(argument, name, names)
        return {name: value for name, value in values.items() if name in names}

    def _check_priors(self, priors: Priors | None) -> dict[str, dist.Distribution]:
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
            checked[name if is_parameter or name in weights else site_name(name)] = prior
        return checked
