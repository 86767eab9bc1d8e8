"""One separately fitted part of a model. A model without strata is a single such part."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stbayes.covariance.parameters import Scales, Spread, check_values
from stbayes.covariance.structures import VARIANCES, Structure
from stbayes.errors import InputError, check_choice, quoted
from stbayes.families import base
from stbayes.families.counts import COUNT_FAMILIES
from stbayes.formulas.formula import Design, Formula, check_rank
from stbayes.runtime import pad
from stbayes.solvers.choice import SOLVERS, choose_solver, size_of
from stbayes.spacetime.declaration import Declaration
from stbayes.spacetime.setup.mean import Mean, site_name
from stbayes.spacetime.setup.priors import check_priors
from stbayes.survey.frame import Frame


@dataclass(frozen=True)
class Settings:
    formula: Formula
    structure: Structure
    solver: str
    fixed: Mapping[str, Any]
    priors: Mapping[str, Any]
    family: str


class Stratum:
    """The surveyed rows of one stratum, checked and ready to declare."""

    def __init__(
        self, frame: Frame, rows: np.ndarray, areas: np.ndarray, settings: Settings
    ) -> None:
        self.rows, self.counts, self.areas = rows, frame.counts[rows], areas
        self.family, self.has_counts = settings.family, settings.family in COUNT_FAMILIES
        self.response = response = base.on_surface(self.family, self.counts, areas)
        self.cells = frame.cells.take(rows)
        self.structure = _structure_for(settings, self.cells.shape[1])
        # Such a stratum says nothing of other times, although the user's frame has times.
        self.is_snapshot = self.structure != settings.structure
        self.structure = self.structure.over(Spread.of(self.cells.sites).extent)
        argument = "fixed (for a survey with a single time)" if self.is_snapshot else "fixed"
        self.fixed = check_values(argument, settings.fixed, self.structure)
        self.solver = choose_solver(self._solver_name(settings.solver), self.structure, self.cells)
        self.cost = self.solver.cost(size_of(self.cells))
        self.design = Design(settings.formula, frame.table.iloc[rows])
        self.priors = check_priors(settings.priors, self.structure, self.fixed, self.design.terms)
        self._check_size()
        check_rank(self.design.matrix, self.design.terms)
        self.mean = Mean.of(self.design.matrix, self.design.terms, response, ())
        self.scales = Scales.of(self.cells, self._residual_variance(settings.formula.response))
        if self.family != "gaussian":
            self.require_covariance(f"the {self.family} family")
            # Through exp(), a vaguer prior would let a few draws swamp every total.
            self.scales = self.scales._replace(vagueness=0.5)
        if self.structure.is_intrinsic and not self.mean.spans_constant:
            raise InputError(
                f"The {self.structure.space_corr} variogram says nothing of the overall level, so "
                "the formula needs an intercept."
            )

    @property
    def free(self) -> list[str]:
        return [name for name in self.structure.parameters if name not in self.fixed]

    @property
    def first_residuals(self) -> np.ndarray:
        """The residuals of least squares or, for counts, y / μ − 1 from a Poisson regression."""
        if self.has_counts:
            return self.counts / base.poisson_means(self.design.matrix, self.counts, self.areas) - 1
        return self.response - self.mean.loc

    @functools.cached_property
    def mean_with_priors(self) -> Mean:
        sampled = [term for term in self.design.terms if site_name(term) in self.priors]
        if not sampled:
            return self.mean
        return Mean.of(self.design.matrix, self.design.terms, self.response, sampled)

    @functools.cached_property
    def flat_declaration(self) -> Declaration:
        return self.declare(with_priors=False)

    def declare(
        self, *, with_priors: bool, padded: bool = True, every_coefficient: bool = False
    ) -> Declaration:
        """Coefficients have sites if they have priors, or with `every_coefficient`.

        REML and ML take it without the user's priors.
        """
        solver = self.solver.build(self.cells, padded)
        mean, length = self.mean_with_priors if with_priors else self.mean, len(solver.cells)
        if every_coefficient:
            mean = Mean.of(self.design.matrix, mean.terms, self.response, mean.terms)
        layer = (self.counts, np.log(self.areas)) if self.has_counts else ()
        return Declaration(
            self.structure,
            self.fixed,
            self.priors if with_priors else {},
            self.scales,
            solver,
            pad(self.response, length),
            pad(mean.loc, length),
            pad(mean.basis, length),
            {name: pad(column, length) for name, column in mean.columns.items()},
            self.family,
            *(pad(values, length) for values in layer),
        )

    def check_estimable(self, with_priors: bool) -> None:
        if self.has_counts:
            terms = self.design.terms
            flat = [
                i for i, t in enumerate(terms) if not with_priors or site_name(t) not in self.priors
            ]
            base.check_separation(
                self.design.matrix[:, flat], [terms[i] for i in flat], self.counts
            )

    def require_covariance(self, purpose: str) -> None:
        if self.structure.is_intrinsic:
            raise InputError(
                f"The {self.structure.space_corr} variogram has no covariance, which {purpose} "
                "needs. It serves REML and WLS fits and their kriging; otherwise use a space_corr "
                "such as 'exponential'."
            )

    def _solver_name(self, asked: str) -> str:
        if not self.has_counts:
            return asked
        check_choice("solver", asked, ["auto", *SOLVERS])
        if asked in ("grid", "filter"):
            raise InputError(
                f"The {asked} solver does not suit the {self.family} family, in which each count "
                "has a variance of its own. Use solver='auto'."
            )
        if self.structure.name == "independent":
            return "diagonal" if asked == "auto" else asked
        if len(self.rows) > base.MOST_COUNTS:
            raise InputError(
                f"This problem is too large for the {self.family} family: {len(self.rows):,} "
                f"counts, where the limit is {base.MOST_COUNTS:,}. Use the gaussian family, or "
                "fit parts of the region separately with strata=."
            )
        return "dense" if asked == "auto" else asked

    def _check_size(self) -> None:
        count, terms = self.design.matrix.shape
        if count < (needed := terms + len(self.free) + bool(self.free)):
            raise InputError(
                f"There are too few observations: {count} surveyed rows, where {terms} "
                f"coefficients and {len(self.free)} covariance parameters need at least {needed}. "
                "Simplify the formula or the covariance, or give some parameters in fixed=."
            )
        spatial = [name for name in self.free if name.startswith("space")]
        if len(self.cells.sites) == 1 and spatial:
            raise InputError(
                f"There are too few sites: only one was surveyed, which says nothing of "
                f"{quoted(spatial)}. Check x and y, or give those parameters in fixed=."
            )
        variances = [
            name for name in self.structure.parameters if name in (*VARIANCES, "space_slope")
        ]
        if not self.has_counts and all(self.fixed.get(name) == 0 for name in variances):
            raise InputError("fixed sets every variance to zero. At least one must be above zero.")

    def _residual_variance(self, name: str) -> float:
        residuals = self.response - self.mean.loc
        variance = residuals @ residuals / max(len(residuals) - len(self.design.terms), 1)
        if self.has_counts:
            return max(float(variance), 0.05)
        is_constant = np.ptp(self.response) == 0
        if not is_constant and variance > 1e-26 * np.mean(self.response**2):
            return float(variance)
        if not self.free:
            return 1.0
        cause = (
            f"is constant: it is {self.response[0]:g} on every surveyed row"
            if is_constant
            else "is fitted exactly by the formula"
        )
        raise InputError(
            f"The response '{name}' {cause}, so no variance can be estimated. Check that it is "
            "the right column, and that it is not among the covariates."
        )


def _structure_for(settings: Settings, times: int) -> Structure:
    """A single time fits the spatial model, unless the user has fixed all there is to know."""
    structure = settings.structure
    if times > 1 or structure.name == "independent":
        return structure
    if set(settings.fixed) >= set(structure.parameters):
        return structure
    return replace(structure, name="spatial", time_corr="exponential")
