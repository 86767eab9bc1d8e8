"""Residuals and cross-validation: at a fit's estimates, or at a posterior's medians."""

import abc
import functools
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from stbayes.errors import check_choice, given_to, warn_of_idle
from stbayes.output.contents import Chart, Contents, Methods
from stbayes.result import Result
from stbayes.runtime import float64, generator, own_settings_throughout, serial_blas
from stbayes.spacetime import description, verdicts
from stbayes.spacetime.checks import residuals, validation
from stbayes.spacetime.checks.residuals import Whole
from stbayes.spacetime.estimation.conditional import AtValues
from stbayes.spacetime.result import SpaceTimeResult
from stbayes.spacetime.setup.labels import Label
from stbayes.tables.checks import Column, Table
from stbayes.tables.netcdf import savable
from stbayes.totals.groups import Groups

if TYPE_CHECKING:
    from stbayes.output.style import Panels


@own_settings_throughout
class CheckedResult(SpaceTimeResult):
    def fitted(self) -> xr.DataArray:
        """The mean that the covariates give each surveyed `row`, on the scale of the residuals."""
        return self._over_rows(residuals.fitted).rename("fitted")

    def residuals(self, kind: str = "response", seed: int = 0) -> xr.DataArray:
        """A residual for each surveyed `row`, per unit of area if the model has one.

        For the lognormal family they are on the log scale. For counts and the like, on their own.

        Args:
            kind: "response" is y − Xβ̂, and "pearson" divides that by its standard deviation.
                "normalised" multiplies it by Σ^(−1/2), which takes the correlation out.
                "quantile" is each row's normal score in its distribution given the other rows.
            seed: For the quantile residuals of counts, which are randomised.
        """
        kind = "normalised" if kind == "normalized" else kind
        check_choice("kind", kind, residuals.KINDS)
        if seed and kind != "quantile":
            warn_of_idle({"seed": f"on {kind} residuals, which are not random"})
        rng = generator(seed)
        return self._over_rows(lambda each: residuals.KINDS[kind](each, rng)).rename("residual")

    def cross_validate(
        self,
        by: Column = None,
        folds: int = 10,
        *,
        refit: bool = False,
        level: float = 0.90,
        seed: int = 0,
    ) -> xr.Dataset:
        """Predict each surveyed row from the others.

        Args:
            by: What is left out together: "site", "time", or the levels of a column. The default
                leaves out one row at a time.
            folds: The sites, times or levels are dealt at random into at most this many folds.
            refit: Estimate the parameters again for each fold. Without it they stay
                as fitted, and the answer comes in closed form.
            level: The coverage of the intervals.
            seed: For dealing the folds.

        Returns:
            `bias`, `rmspe` and `coverage`, and over `row` the `observed` value and its
            `estimate`, `se`, `lower`, `upper` and `fold`.
        """
        if by is None:
            idle = dict.fromkeys(["folds", "seed"], "without by=, since each row is left out alone")
            if not self.spec.family.is_linear:
                del idle["seed"]  # Its intervals are drawn.
            warn_of_idle(idle, given_to(self.cross_validate, {"folds": folds, "seed": seed}))

        refitting = self._refitted if refit else None
        return validation.cross_validate(
            self.spec, self._estimates, by, folds, refitting, level, seed
        )

    def plot_residuals(self, axes: "Panels | None" = None) -> "Panels":
        """Four diagnostic plots. Returns their axes."""
        from stbayes.output.site_plots import plot_residuals

        along = description.along(self.spec)
        return plot_residuals(self._standardised(), self.cross_validate(), along, axes)

    def _standardised(self) -> xr.DataArray:
        kind = "quantile" if self.spec.family.is_latent else "normalised"
        return self.residuals(kind).assign_attrs(kind=kind)

    @float64
    def _over_rows(self, function: Callable[[Whole], np.ndarray]) -> xr.DataArray:
        frame = self.spec.survey.frame
        values = np.zeros(len(frame.table))
        for parts in self.spec.wholes(self._estimates.items()):
            with serial_blas(not parts[0].stratum.cost.threaded):
                values[parts[0].stratum.rows] = function(Whole(self.spec.family, parts))
        return savable(Groups.each_row(frame.table).label(values)[frame.surveyed])

    def _checked_contents(
        self, totals: xr.Dataset, frame: Table | None, methods: Methods
    ) -> Contents:
        from stbayes.output.site_plots import plot_residuals

        spec, shared = self.spec, self._shared_contents(totals, frame, methods)
        found, held_out = self._standardised(), self.cross_validate(level=totals.attrs["level"])
        draw = functools.partial(plot_residuals, found, held_out, description.along(spec))
        checks = [Chart(description.RESIDUALS, draw, (2, 2), (8, 6))]
        judged = [
            *verdicts.of_fit(spec, held_out, found, totals),
            *verdicts.of_model(spec, {label: e.params for label, e in self._estimates.items()}),
            *shared.verdicts,
        ]
        return shared._replace(checks=checks, verdicts=judged, validation=held_out)

    @property
    @abc.abstractmethod
    def _estimates(self) -> Mapping[Label, AtValues]: ...

    @abc.abstractmethod
    def _refitted(self, changes: Mapping[str, object]) -> Result:
        """With these changes to the model's arguments."""
