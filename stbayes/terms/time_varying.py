"""time_varying(x): a slope or a level that is a random walk, or AR(1), common to all sites."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpyro.distributions import Distribution

from stbayes.covariance.parts import Part
from stbayes.covariance.weights import Weights
from stbayes.errors import InputError
from stbayes.parameters import Parameter, Variance
from stbayes.runtime import Params
from stbayes.survey.cells import Cells
from stbayes.survey.frame import Frame
from stbayes.survey.loadings import Loadings
from stbayes.tables.checks import Column
from stbayes.terms.product_sum import ProductSum
from stbayes.terms.slope import INTERCEPT, Covariate, Slope

_AR1 = "time_ar1"


@dataclass(frozen=True)
class TimeVarying(Slope):
    series: ProductSum  # with no variance but `time_var`, it is this term where the covariate is 1

    how = "from time to time"

    @classmethod
    def of(cls, covariate: Covariate, corr: str) -> Self:
        return cls(covariate, ProductSum("sum", time_corr=corr))

    @property
    def stem(self) -> str:
        return f"time_varying({1 if self.covariate.name == INTERCEPT else self.covariate.name})"

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        level = self.covariate.level * self.series.walk[1]
        own = Variance(f"{self.stem}_var", level=level, pooled_level=level, has_few_levels=True)
        ar1 = (each for each in self.series.parameters if each.name == _AR1)
        return own, *(replace(each, name=f"{self.stem}_ar1") for each in ar1)

    def parts(self, params: Params) -> tuple[Part, ...]:
        name, time = self.stem, self.series.correlation("time", self._of_series(params))
        return (Weights(name=name, variance=self.variance(params), loadings=name, time=time),)

    def _of_series(self, params: Params) -> Params:
        none = {each.name: 0.0 for each in self.series.parameters} | {"space_range": 1.0}
        return {**none, "time_var": self.variance(params), _AR1: params.get(f"{self.stem}_ar1", 0)}

    def of_level(self, frame: Frame, rows: np.ndarray, cells: Cells) -> Loadings:
        return Loadings.of_levels(np.zeros(len(cells), int))

    def over(self, cells: Cells) -> Self:
        return replace(self, series=self.series.over(cells))

    def implied_priors(self) -> dict[str, Distribution]:
        return {f"{self.stem}_ar1": prior for prior in self.series.implied_priors().values()}

    def check_times(self, frame: Frame, rows: np.ndarray, column: Column) -> None:
        if column is None:
            raise InputError(f"{self.name} needs times. Name their column in time= (--time).")
        try:
            self.series.check_times(frame, rows, column)
        except InputError as error:
            raise InputError(
                f"In {self.name}, corr='ar1' needs times that lie whole steps apart, unlike those "
                f"of '{column}'. Leave out corr=, since a random walk takes any times."
            ) from error

    def check(self, cells: Cells, free: Collection[str]) -> None:
        if len(cells.times) == 1 and any(each.name in free for each in self.parameters):
            raise InputError(
                f"Only one time was surveyed, which says nothing of {self.name}. Take it out of "
                "the formula."
            )
        super().check(cells, free)

    def forecast_variance(self, params: Params, seen: np.ndarray, time: float) -> float:
        return self.series.forecast_variance(self._of_series(params), seen, time)

    def forecast_scale(self, cells: Cells) -> np.ndarray:
        return cells.loadings[self.stem].values[:, 0] ** 2
