"""One separately fitted part of a model. A model without strata is a single such part."""

import copy
from collections.abc import Collection, Hashable, Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from stbayes.covariance.kronecker import Kronecker
from stbayes.errors import InputError, quoted
from stbayes.families.latent import LatentFamily
from stbayes.formulas.formula import Design, check_rank
from stbayes.parameters import Scales, site_name
from stbayes.runtime import Params, available_memory
from stbayes.solvers.choice import choose_solver, size_of
from stbayes.solvers.interface import Cost, Solver
from stbayes.spacetime.setup import offsets, spreads, zeros
from stbayes.spacetime.setup.mean import Mean, check_separation
from stbayes.spacetime.setup.priors import check_priors
from stbayes.spacetime.setup.settings import (
    Settings,
    fixed_for,
    solver_name,
    structure_for,
    without_variation,
)
from stbayes.spacetime.setup.spreads import OwnSpreads, Slopes
from stbayes.spacetime.setup.terms import in_quickest_form, with_repeats
from stbayes.spacetime.setup.variance import Variance, factors_of, first_slopes, is_slope, scale_at
from stbayes.survey.frame import Frame
from stbayes.survey.loadings import Loadings
from stbayes.tables.checks import column, name_rows
from stbayes.terms.smooths import smooths_of

_POOLED = ("total_sd", "shares")  # the priors that act on several variances

_ROWS_FOR_A_LEVEL = 5


class Stratum:
    """The surveyed rows of one stratum, checked and ready to declare."""

    is_corrected = False  # whether Laplace's approximation is corrected row by row
    parts: Mapping[str, "Stratum"] = {}  # those that a `Joint` is made of

    def __init__(
        self, frame: Frame, rows: np.ndarray, areas: np.ndarray, settings: Settings
    ) -> None:
        self.family = family = settings.family
        surveyed, self._formula = frame.table.iloc[rows], settings.formula
        self.rows, self.counts = rows, family.observe(frame.counts[rows])
        self.areas, self.offset = areas, _ = self.exposure(surveyed, areas)
        if family.link_name == "log":
            offsets.check_logged(settings.formula, self.counts, self.offset)
        self.response = family.link(self.counts, areas)
        self.cells = frame.cells.take(rows)
        self.structure = structure_for(settings, self.cells.shape[1])
        # Such a stratum says nothing of other times, although the user's frame has times.
        self.is_snapshot = self.structure != settings.structure
        self.is_empty = not self.counts.any() and bool(np.nansum(abs(frame.counts)))
        self.is_empty &= family.is_discrete or not family.is_latent
        self.is_empty &= not settings.formula.is_format_1  # which took the user's fixed values
        if self.is_empty:
            settings = without_variation(settings, frame, areas, len(self.cells.sites))
            self.structure = settings.structure
        self.frame, self.design = frame, Design(settings.formula, surveyed)
        structure = self.structure.over(self.cells).with_terms(*smooths_of(self.design, surveyed))
        structure = with_repeats(structure, self.cells, family.is_latent)
        self.cells = structure.cells_of(frame, rows)
        self.structure = in_quickest_form(structure, self.cells, settings.solver)
        if self.structure != structure:
            self.cells = self.structure.cells_of(frame, rows)
        penalised = {term.name: term.features(surveyed) for term in self.structure.penalised}
        self.cells.loadings.update({name: Loadings(features=z) for name, z in penalised.items()})
        # [X, Z], which a `Conditional`'s coefficients go with.
        self.matrix = np.hstack([self.design.matrix, *penalised.values()])
        self.factors = factors_of(settings.formula, surveyed)
        self._named = {name for name in (*settings.fixed, *settings.priors) if is_slope(name)}
        self.variance = variance = self._variance(settings, frame.table)
        self.own_spreads = variance if isinstance(variance, OwnSpreads) else None
        self.structure = replace(self.structure, log_sd=variance.names if variance else ())
        self.variance_design = self.variance_at(surveyed)
        argument = "fixed (for a survey with a single time)" if self.is_snapshot else "fixed"
        fixed = fixed_for(settings, self.structure, self.cells, areas)
        self.fixed = self.structure.checked(argument, fixed)
        if self.own_spreads:
            self.fixed = self.own_spreads.held | self.fixed
        self.like = like = self.structure.like(self.fixed)
        self.solver = choose_solver(solver_name(settings, like, len(rows)), like, self.cells)
        self._built: dict[bool, Solver] = {}
        self.cost = self._cost()
        self.priors = check_priors(settings.priors, self.structure, self.fixed, self.design.terms)
        self._check_size()
        check_rank(self.design.matrix, self.design.terms)
        self.mean = self._mean(())
        self.scales = self._scales(settings.formula.response)
        for term in self.structure.terms:
            implied = {n: prior for n, prior in term.implied_priors().items() if n in self.free}
            self.priors = implied | self.priors
        # What the likelihood sees, which differs from the counts only where all of those are zero.
        self.observed, self.zero_levels = self.counts, list[tuple[str, Hashable]]()
        has_priors = {*map(site_name, self.design.terms)} & {*self.priors}
        if isinstance(family, LatentFamily) and not has_priors:
            found = zeros.with_pseudo_counts(family, self.counts, areas, self.factors)
            self.observed, self.zero_levels = found
        if self.is_empty and self.family.is_latent:
            self.observed = zeros.HALF * areas / areas.sum()
        if not self.family.is_linear:
            self.require_covariance(f"the {self.family.name} family")
            # Through exp(), a vaguer prior would let a few draws swamp every total.
            self.scales = self.scales._replace(vagueness=0.5)
        if self.structure.intrinsic and not self.mean.spans_constant:
            raise InputError(
                f"The {self.structure.intrinsic} variogram says nothing of the overall level, so "
                "the formula needs an intercept."
            )

    @property
    def free(self) -> list[str]:
        return [name for name in self.structure.parameters if name not in self.fixed]

    def corrected(self) -> Self:
        other = copy.copy(self)
        other.is_corrected = True
        return other

    def mean_for(self, sampled: Collection[str]) -> Mean:
        """The mean, with the coefficients at these sites left to be sampled."""
        terms = [term for term in self.design.terms if site_name(term) in sampled]
        return self._mean(terms) if terms else self.mean

    def solver_for(self, padded: bool) -> Solver:
        if padded not in self._built:
            self._built[padded] = self.solver.build(self.cells, padded, self.like)
        return self._built[padded]

    def matrix_at(self, table: pd.DataFrame) -> np.ndarray:
        """`matrix`, for other rows."""
        return np.hstack([self.design.extend(table), self.structure.penalised_at(table)])

    def by_predictor(self, matrix: np.ndarray) -> np.ndarray:
        """Rows of `matrix`, or of its first columns, for each linear predictor in turn."""
        return matrix

    def on_first(self, values: np.ndarray) -> np.ndarray:
        """Values that bear on the first linear predictor alone, as offsets do, for each in turn."""
        return values

    def exposure(self, table: pd.DataFrame, areas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """These rows' areas and offsets, unless the family takes none."""
        if not self.family.has_exposure:
            return np.ones(len(table)), np.zeros(len(table))
        offset = self._formula.offset_values(table)
        if not self.family.is_linear:
            offsets.check_size(self._formula, table, offset)
        return areas, offset

    def own_times(self, only_zeros: bool = False) -> np.ndarray:
        """The times that have rows enough to set a level of their own."""
        index = self.cells.time_index
        is_chosen = np.bincount(index) >= _ROWS_FOR_A_LEVEL
        if only_zeros:
            is_chosen &= np.bincount(index, self.counts != 0) == 0
        return self.cells.times[is_chosen]

    def suffices(self, codes: np.ndarray, count: int = 0) -> np.ndarray:
        """Which of these groups of the rows could set a level of their own, and one above zero."""
        sizes, others = (np.bincount(codes, each, count) for each in (None, self.counts != 0))
        return (sizes >= _ROWS_FOR_A_LEVEL) & (others > 0)

    def holds_only_zeros(self, table: pd.DataFrame) -> np.ndarray:
        """Which rows (n,) lie in a stratum or a level where every count was zero."""
        found = np.full(len(table), self.is_empty)
        for name, values in self.factors.items():
            if len(empty := values[~values.isin(values[self.counts != 0])]):
                found |= column(table, name, "a covariate").isin(empty.unique()).to_numpy()
        return found

    def prior_variances(self, params: Params) -> np.ndarray:
        """Of each surveyed row's errors, before any scale."""
        return np.asarray(self.structure.covariance(params).variances(self.cells))

    def stationary(self, params: Params) -> Kronecker:
        """The covariance by distance and lag."""
        if self.parts:
            raise InputError(
                f"The {self.family.name} family's two fields have no one covariance to plot. Read "
                "their ranges in params, and see the counts' own with model.variogram()."
            )
        return self.structure.stationary(params)

    def variance_at(self, table: pd.DataFrame) -> np.ndarray:
        """Z (n, r), which has no column without variance=."""
        return self.variance.design(table) if self.variance else np.zeros((len(table), 0))

    def scale(self, params: Params) -> np.ndarray:
        """Each surveyed row's standard deviation over the average row's."""
        return scale_at(self.variance_design, self.structure.log_sd, params)

    def with_one_spread(self, params: Mapping[str, Any]) -> dict[str, Any]:
        """A user's values that say nothing of the default's own spreads mean one for all rows."""
        if self.own_spreads is None or {*params} & {*self.own_spreads.names}:
            return dict(params)
        return dict.fromkeys(self.own_spreads.slopes.keys() - self._named, 0.0) | dict(params)

    def check_estimable(self, with_priors: bool) -> None:
        if isinstance(family := self.family, LatentFamily):
            terms, held = self.design.terms, self.priors if with_priors else {}
            flat = [index for index, term in enumerate(terms) if site_name(term) not in held]
            if not (used := family.informs(self.observed)).all():
                self._check_positive_rows(used, flat)
            extremes = family.extremes(self.observed, self.areas)[used]
            check_separation(self.design.matrix[used][:, flat], [terms[i] for i in flat], extremes)

    def require_covariance(self, purpose: str) -> None:
        if self.structure.intrinsic:
            raise InputError(
                f"The {self.structure.intrinsic} variogram has no covariance, which {purpose} "
                "needs. It serves REML and WLS fits and their kriging; otherwise use a space_corr "
                "such as 'exponential'."
            )

    def _check_positive_rows(self, used: np.ndarray, flat: list[int]) -> None:
        if (count := used.sum()) < (needed := len(flat) + len(self.free) + 1):
            raise InputError(
                f"Only {count} surveyed rows are above zero, and their model needs {needed}. "
                "Simplify the formula, merge strata, or use family='tweedie'."
            )
        check_rank(self.design.matrix[used][:, flat], [self.design.terms[i] for i in flat])

    def _mean(self, sampled: Collection[str]) -> Mean:
        design, count = self.design, self.matrix.shape[1] - len(self.design.terms)
        return Mean.of(design.matrix, design.terms, self.response, self.offset, sampled, count)

    def _cost(self) -> Cost:
        cost = self.solver_for(True).measured_cost if self.solver.is_sparse else None
        if cost is None:
            return self.solver.cost(size_of(self.cells))
        if cost.memory > available_memory():
            raise InputError(
                f"This mesh is too large: over {len(self.cells.times):,} times it needs "
                f"{cost.memory / 1e9:,.1f} GB, and {available_memory() / 1e9:,.1f} GB is "
                "available. Use fewer vertices (see stb.make_mesh), or fewer times."
            )
        return cost

    def _own_spreads(self, settings: Settings, table: pd.DataFrame) -> OwnSpreads | None:
        """The default. Slopes in fixed= or priors=, as from another fit, name their levels."""
        if not self.family.is_linear or self.structure.intrinsic or self.is_empty:
            return None
        groupings = spreads.groupings_of(
            table, self.rows, self.factors, settings.time, self.response
        )
        slopes = Slopes()
        if isinstance(settings.variance, Slopes):
            slopes = settings.variance
        elif not {*settings.fixed, *settings.priors} & {*self.structure.variances, *_POOLED}:
            design, response = self.design.matrix, self.response - self.offset
            room = len(design) - design.shape[1] - len(self.structure.parameters) - 1
            slopes = spreads.differing(groupings, design, response, room)
        named = dict.fromkeys(self._named)
        slopes = Slopes(slopes | named if named.keys() <= slopes.keys() else named)
        found = OwnSpreads(slopes, groupings, settings.formula)
        return found if found.names else None

    def _variance(self, settings: Settings, table: pd.DataFrame) -> Variance | OwnSpreads | None:
        if settings.variance is None or isinstance(settings.variance, Slopes):
            return self._own_spreads(settings, table)
        if isinstance(settings.variance, Variance | OwnSpreads):
            return settings.variance
        surveyed = table.iloc[self.rows]
        variance = Variance(settings.variance, settings.formula, surveyed)
        if variance.names:
            self.require_covariance("variance=")
        for name, values in factors_of(variance.formula, surveyed).items():
            levels = pd.Series(self.response).groupby(values.to_numpy(), observed=True)
            if (
                not self.family.is_latent
                and (is_flat := (levels.transform("nunique") < 2).to_numpy()).any()
            ):
                cure = f"Merge that level with another, or take '{name}' out of variance=."
                if not self.counts[is_flat].any():
                    cure = (
                        f"Use strata='{name}' in place of '{name}' in both formulas, which allows "
                        "for a stratum of zeros, or merge that level with another."
                    )
                raise InputError(
                    f"The response never varies where '{name}' is "
                    f"{quoted(values[is_flat].unique())}, on {name_rows(surveyed, is_flat)}, so "
                    f"variance= has no spread to estimate there. {cure}"
                )
        return variance if variance.names else None

    def _scales(self, name: str) -> Scales:
        scales = Scales.of(self.cells.sites, self.cells.times, self._residual_variance(name))
        first = self.family.first_params(
            self.counts, self.areas * np.exp(self.offset * (self.family.link_name == "log"))
        )
        scales = scales._replace(first=first)
        for term in self.structure.terms:
            scales = term.scaled(scales, self.cells)
        if self.variance is None:
            return scales
        residuals = self.response - self.mean.loc
        slopes = dict(
            zip(self.variance.names, first_slopes(self.variance_design, residuals), strict=True)
        )
        squares = (residuals / self.scale(slopes | self.fixed)) ** 2
        share = squares.sum() / (residuals @ residuals) if squares.any() else 1
        variance = float(scales.variance * share)
        return scales._replace(variance=variance, first=first | slopes, units=self.variance.units)

    def _check_size(self) -> None:
        count, terms = self.design.matrix.shape
        if count < (needed := terms + len(self.free) + bool(self.free)):
            raise InputError(
                f"There are too few observations: {count} surveyed rows, where {terms} "
                f"coefficients and {len(self.free)} covariance parameters need at least {needed}. "
                "Simplify the formula or the covariance, or give some parameters in fixed=."
            )
        for term in self.structure.terms:
            term.check(self.cells, self.free)
        if self.family.is_latent:
            return
        if not any(self.like.sizes.values()):
            raise InputError("fixed sets every variance to zero. At least one must be above zero.")
        if self.solver.is_sparse and not self.like.white:
            raise InputError(
                f"On a mesh the {self.family.name} family needs '{self.structure.row_variance}' "
                "above zero, since the field cannot pass through every point. Let it be estimated."
            )

    def _residual_variance(self, name: str) -> float:
        residuals = self.response - self.mean.loc
        variance = residuals @ residuals / max(len(residuals) - len(self.design.terms), 1)
        if self.family.is_latent:
            return max(float(variance), 0.05)
        is_constant = np.ptp(self.response) == 0
        if not is_constant and variance > 1e-26 * np.mean(self.response**2):
            return float(variance)
        if not self.free:
            return 1.0
        cause = f"is constant: it is {self.response[0]:g} on every surveyed row"
        cause = cause if is_constant else "is fitted exactly by the formula"
        raise InputError(
            f"The response '{name}' {cause}, so no variance can be estimated. Check that it is "
            "the right column, and that it is not among the covariates."
        )
