"""An intensity model's data and settings, checked and ready to declare."""

import copy
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np
import pandas as pd

from stbayes.errors import InputError, listing
from stbayes.families.counts import CountFamily
from stbayes.families.quasi import OVERDISPERSION
from stbayes.formulas.formula import Design, Formula, check_rank
from stbayes.geometry.lattice import Lattice
from stbayes.intensity.setup import settings
from stbayes.intensity.setup.covariates import Covariates
from stbayes.intensity.setup.knots import LEAST_OCCUPIED, spacing
from stbayes.parameters import Priors, as_number, by_name
from stbayes.survey.detection import Detection, sightings_of
from stbayes.survey.groups import Counted, group_size
from stbayes.survey.plots import PlotSurvey
from stbayes.tables.checks import check_spellings
from stbayes.tables.names import as_asked
from stbayes.terms.basis_surface import BasisSurface
from stbayes.terms.intercepts import DenseIntercept
from stbayes.terms.smooths import smooths_of
from stbayes.terms.spacing import Spacing
from stbayes.terms.structure import Structure

INTERCEPT = "Intercept"
# The least effective number of plots, (Σy)² / Σy², that can show how herds are scattered.
_LEAST_SPREAD = 10
_MOST_EFFECTS = 4000


class Specification:
    """`covariates` has each flight's. The paper's model is the `published` one.

    A `matrix` here is [W, Z, L]: the coefficients' columns, which start with each flight's level,
    those of any smooths, and each row's level of any random intercepts.
    """

    def __init__(
        self,
        formula: Formula,
        survey: PlotSurvey,
        covariates: Sequence[Covariates],
        knots: dict[str, np.ndarray],
        family: CountFamily,
        fixed: Mapping[str, object] | None,
        priors: Priors | None,
        resolution: float,
        detection: Detection | None,
        published: bool,
    ) -> None:
        if not 0.25 <= as_number(resolution) <= 16:
            raise InputError(f"resolution must be a number from 0.25 to 16, not {resolution!r}.")
        self.formula, self.survey, self.covariates = formula, survey, covariates
        self.knots, self.family, self.resolution = knots, family, float(resolution)
        self.detection, self.flights, self.published = detection, survey.flights, published
        self.sightings = sightings_of(detection, survey.table, survey.counts, formula.response)
        # A plot that shows half its animals is as one of half the area.
        self.efforts = survey.areas * (self.sightings.chances if self.sightings else 1)
        self.occupied = int(((survey.counts > 0) & (survey.inside > 0)).sum())
        self.is_empty = not survey.counts.any()
        self.has_only_zeros = np.bincount(self.flights.index, survey.counts) == 0
        self._set_mean()
        self._set_terms(fixed, by_name("priors", priors))
        settings.warn_of_odd_ranges(self.fixed, knots, survey)
        if detection and self.sightings and detection.group_size is None:
            design = self.matrix[:, : len(self.terms)]
            plots = Counted(survey.counts, self.efforts, self.flights.index, survey.centres, design)
            self.detection, self.sightings = detection.with_groups(
                self.sightings, group_size([plots])
            )

    def _set_mean(self) -> None:
        formula, survey, flights = self.formula, self.survey, self.flights
        for name in {*formula.covariates} & {*survey.table.columns}:
            check_spellings(survey.table, name)
        self.table = table = self.with_covariates(survey.table, survey.centres, flights.index)
        self.design = Design(formula, table)
        self.smooths = smooths_of(self.design, table)
        self.intercepts = [DenseIntercept.of(name, table) for name in formula.groupings]
        for flight, covariates in enumerate(self.covariates):
            rows = (survey.inside == 1) & (flights.index == flight)
            covariates.compare_with(survey.table[rows], survey.centres[rows])
            if covariates not in self.covariates[:flight]:
                covariates.check_levels(table, formula.declared_factors, formula.covariates)
        if self.design.terms[:1] != [INTERCEPT]:
            raise InputError(
                f"The formula '{formula.text}' needs its intercept. Without one, the answer would "
                "depend on the unit of area."
            )
        if flights.column and str(flights.column) in map(str, formula.terms):
            raise InputError(
                f"Each flight has its own level already. Take '{flights.column}' out of the "
                "formula, and ask stb.trend for the rate of change."
            )
        levels = [f"{flights.column}[{name}]" for name in flights.names]
        self.terms = [*(levels if flights.size > 1 else [INTERCEPT]), *self.design.terms[1:]]
        self.matrix = self._matrix(self.design.matrix, table, flights.index)
        if len(survey.counts) > len(self.terms):
            check_rank(self.matrix[:, : len(self.terms)], self.terms)

    def _set_terms(self, fixed: Mapping[str, object] | None, priors: Priors) -> None:
        self.bases, count, survey = [], self.flights.size, self.survey
        for scale, knots in self.knots.items():
            finer = "fine" if scale == "coarse" and "fine" in self.knots else None
            has_sd = not self.published and f"{scale}_weights" not in priors
            self.bases.append(BasisSurface(scale, knots, finer=finer, has_sd=has_sd))
        if count > 1 and not self.published:
            self.bases += [BasisSurface(n, at, groups=count) for n, at in self.knots.items()]
        # These are carried from the plots, and the formula's terms are not.
        self.surfaces: list[BasisSurface | Spacing] = [*self.bases]
        if self.bases and not self.published:
            side = float(np.median(survey.areas)) ** 0.5
            self.surfaces += Spacing.where_uneven(survey.centres, self.flights.index, side)
        terms = (*self.surfaces, *self.smooths, *self.intercepts)
        self.structure = Structure(terms, self.family.parameters)
        self.parameters, self.extra = self.structure.parameters, self.structure.extra
        self._check_size()
        self.fixed = self.check_values("fixed", fixed)
        # The paper's likelihood is the family's own, and its errors are widened afterwards.
        self.overdispersion = self.fixed.pop(OVERDISPERSION, 1.0 if self.is_empty else None)
        self.overdispersion = 1.0 if self.published else self.overdispersion
        self.repetition = 1.0 if self.published else self.survey.repetition
        if INTERCEPT in priors:
            others = {name: prior for name, prior in priors.items() if name != INTERCEPT}
            priors = dict.fromkeys(self.terms[:count], priors[INTERCEPT]) | others
        names = self.parameters, self.fixed, [f"{scale}_weights" for scale in self.knots]
        self.priors = settings.checked_priors(priors, *names, self.terms, self._has_pattern)

    def _check_size(self) -> None:
        count = len(self.survey.counts)
        if self.size > _MOST_EFFECTS:
            raise InputError(
                f"The model has {self.size:,} coefficients and weights, and the limit is "
                f"{_MOST_EFFECTS:,}. Each flight has a weight for each knot, so use fewer knots."
            )
        if self.published and count <= self.size + 1:
            raise InputError(
                f"There are too few plots: {count}, for {self.size} coefficients and "
                "knots. Use fewer knots, as in knots=(1, 3), or none with knots=(0, 0)."
            )
        if count <= len(self.terms) + 1:
            raise InputError(
                f"There are too few plots: {count}, for {len(self.terms)} coefficients. It takes "
                "two more than that to see how the counts vary."
            )

    def as_published(self) -> Self:
        """For the paper's estimator, which has no use for priors or the weights' variances."""
        if self.published:
            return self
        spec = copy.copy(self)
        spec.published = True
        own = {each.name for term in self.surfaces for each in term.parameters}
        fixed = {n: v for n, v in self.fixed.items() if n not in own or n.endswith("_range")}
        spec._set_terms(fixed, {})  # noqa: SLF001
        return spec

    @property
    def designs(self) -> list[Design]:
        return [self.design]

    @property
    def size(self) -> int:
        """The number q of effects."""
        return len(self.terms) + sum(term.size for term in self.structure.dense)

    @property
    def mapped(self) -> list[str]:
        """The columns that are known over the whole region."""
        return list(self.covariates[0].at(self.survey.centres[:1], False).columns)

    @functools.cached_property
    def lattice(self) -> Lattice:
        return Lattice.over(self.survey.region, float(np.median(self.survey.areas)))

    @property
    def caveat(self) -> str | None:
        if self.has_only_zeros.any():
            names = listing(np.array(self.flights.names)[self.has_only_zeros])
            whose = "" if self.is_empty else f" for {self.flights.column} {names}"
            return (
                f"Every count is zero{whose}, so the estimate is zero. Its standard error and "
                "upper limit are rough; a herd between the plots could be larger."
            )
        if not self._has_pattern:
            return (
                f"Only {self.occupied} of the plots in the region hold anything, which shows no "
                "pattern. The basis functions are left out, and the interval is rough."
            )
        counts = self.survey.counts
        # The paper's basis can pass through a few large counts, and leave no residual.
        is_thin = counts.max() > 3 and counts.sum() ** 2 < _LEAST_SPREAD * counts @ counts
        if self.published and self.knots and is_thin:
            return (
                "A handful of plots hold most of the count, so herds could lie unseen between the "
                "plots and the paper's interval is likely to be far too narrow. Use the default "
                "model and fit()."
            )
        return None

    def when_all_are_seen(self, factor: float) -> float:
        """The overdispersion of the animals present. Missing some of a herd hides part of it."""
        if self.sightings is None:
            return factor
        return factor + max(factor - self.sightings.group_size, 0) * self.sightings.odds.mean()

    def with_covariates(
        self, table: pd.DataFrame, points: np.ndarray, flights: np.ndarray
    ) -> pd.DataFrame:
        """The table, with any covariate that it lacks looked up at its points."""
        table = as_asked(table, self.formula.covariates)
        if not len(table) or {*self.formula.covariates} <= {*table.columns}:
            return table
        each = np.unique(flights)
        found = pd.concat([self._looked_up(points[flights == one], one) for one in each])
        found = found.iloc[np.argsort(np.argsort(flights, kind="stable"))]
        return table.assign(**{n: found[n].array for n in found if n not in table.columns})

    def design_of(self, points: np.ndarray, flight: int, is_checked: bool = True) -> np.ndarray:
        if not len(points):
            return self.matrix[:0]
        return self.design_at(self._looked_up(points, flight, is_checked), flight)

    def design_at(self, table: pd.DataFrame, flights: np.ndarray | int) -> np.ndarray:
        if not self.formula.covariates:
            return self._matrix(np.ones((len(table), 1)), table, flights)
        design, seen = self.design.extend(table), self.design.matrix
        beyond = np.maximum(design - seen.max(axis=0), seen.min(axis=0) - design).max(axis=0)
        for index in np.flatnonzero(beyond > 10 * np.ptp(seen, axis=0)):
            raise InputError(
                f"'{self.design.terms[index]}' runs from {design[:, index].min():g} to "
                f"{design[:, index].max():g} over the region, far beyond the plots' "
                f"{seen[:, index].min():g} to {seen[:, index].max():g}. "
                "Replace any code for 'no data', or cap or transform the covariate."
            )
        return self._matrix(design, table, flights)

    def parts_of(self, matrix: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """W, and the features of the formula's terms by their names."""
        widths = [len(self.terms), *(t.size for t in self.smooths), *(1 for _ in self.intercepts)]
        design, *others, _ = np.hsplit(matrix, np.cumsum(widths))
        names = (term.name for term in (*self.smooths, *self.intercepts))
        return design, dict(zip(names, others, strict=True))

    def basis_at(self, points: np.ndarray, flights: np.ndarray | int) -> dict[str, np.ndarray]:
        """The features of the other terms."""
        return {term.name: term.features(points, flights) for term in self.surfaces}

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
        return settings.checked_values(argument, values, self.parameters, self._has_pattern)

    @property
    def _has_pattern(self) -> bool:
        return self.occupied >= LEAST_OCCUPIED

    def _looked_up(self, points: np.ndarray, flight: int, is_checked: bool = True) -> pd.DataFrame:
        table, time = self.covariates[flight].at(points, is_checked), self.flights.column
        if time in self.formula.covariates:
            table[time] = self.survey.table[time].iloc[np.argmax(self.flights.index == flight)]
        return table

    def _matrix(
        self, design: np.ndarray, table: pd.DataFrame, flights: np.ndarray | int
    ) -> np.ndarray:
        levels = np.eye(self.flights.size)[np.broadcast_to(flights, len(table))]
        others = [term.features(table) for term in self.smooths]
        others += [term.features(table) for term in self.intercepts]
        return np.hstack([levels, design[:, 1:], *others])
