"""spatial_varying(x): a slope that is a spatial field, correlated as the lasting field is."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Self

import numpy as np

from stbayes.covariance.parts import Part
from stbayes.covariance.weights import Field, Weights
from stbayes.errors import InputError
from stbayes.parameters import Scales
from stbayes.runtime import Params, Scalar
from stbayes.survey.cells import Cells
from stbayes.survey.frame import Frame
from stbayes.survey.loadings import Loadings, labels_of
from stbayes.terms.mesh_fields import MeshFields
from stbayes.terms.product_sum import ProductSum
from stbayes.terms.slope import Covariate, Slope


@dataclass(frozen=True)
class SpatialVarying(Slope):
    field: ProductSum

    how = "from place to place"

    @classmethod
    def of(cls, covariate: Covariate, field: ProductSum) -> Self:
        if field.name == "independent":
            raise InputError(
                f"{covariate.term} takes its range from the spatial field, and "
                "covariance='independent' has none. Leave out covariance=, or that term."
            )
        if field.intrinsic:
            raise InputError(
                f"{covariate.term} takes its range from the spatial field, and the "
                f"{field.intrinsic} variogram has none. Use a space_corr such as 'exponential'."
            )
        return cls(covariate, field)

    @property
    def stem(self) -> str:
        return f"spatial_varying({self.covariate.name})"

    @property
    def borrowed(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(each.name for each in self.field.parameters)

    def parts(self, params: Params) -> tuple[Part, ...]:
        name, variance = self.stem, self.variance(params)
        if not isinstance(self.field, MeshFields):
            space = self.field.correlation("space", params)
            return (Field(name=name, variance=variance, loadings=name, space=space),)
        theta = self.field.theta(params)
        return (Weights(name=name, variance=variance, loadings=name, theta=theta),)

    def coupled(self, free: Collection[str], pooled: Collection[str]) -> tuple[str, ...]:
        """At long ranges its variance forms a ridge with the range, as the lasting field's does."""
        name, coupled = f"{self.stem}_var", self.field.coupled(free, {"space_var"})
        return (name,) if name in pooled and "space_var" in coupled else ()

    def decay(self, name: str, params: Params, scales: Scales) -> Scalar:
        return self.field.decay("space_var", params, scales)

    def of_level(self, frame: Frame, rows: np.ndarray, cells: Cells) -> Loadings:
        if isinstance(self.field, MeshFields):
            return self.field.loadings(frame, rows, cells)["mesh"]
        sites = cells.sites[cells.site_index]
        return Loadings.of_codes(cells.site_index, labels_of(cells.sites), sites)
