"""The product-sum as sparse weights, with Matérn fields on a mesh (Lindgren et al. 2011)."""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, fields, replace
from typing import Self

import numpy as np

from stbayes.covariance.correlations import MARKOV, Correlation, LeftOut
from stbayes.covariance.kronecker import CORRELATED, INDEPENDENT, NUGGET, SHARED
from stbayes.covariance.parts import Diagonal, Part
from stbayes.covariance.weights import Weights
from stbayes.errors import InputError
from stbayes.geometry.mesh import Mesh
from stbayes.geometry.spread import Spread
from stbayes.parameters import Parameter, Scales
from stbayes.runtime import Params, Scalar
from stbayes.solvers.sparse.anisotropy import AnisotropicSpde
from stbayes.solvers.sparse.spde import Spde
from stbayes.survey.cells import Cells
from stbayes.survey.frame import Frame
from stbayes.survey.loadings import Loadings, labels_of
from stbayes.tables.checks import name_rows
from stbayes.terms.correlation_parameters import Range
from stbayes.terms.product_sum import ProductSum

# Correlation falls to about 0.14 at this many ranges, which sdmTMB and INLA call the range.
PRACTICAL = 2.0
_LONGEST_EDGE = 2 / 3  # as a share of the practical range
# What the weights of each of the product-sum's terms belong to.
_OVER = {
    (CORRELATED, SHARED): "mesh",
    (CORRELATED, CORRELATED): "mesh",
    (INDEPENDENT, SHARED): "sites",
    (SHARED, CORRELATED): "region",
    (SHARED, INDEPENDENT): "times",
    NUGGET: "cells",
}


@dataclass(frozen=True)
class AsWeights(ProductSum):
    """For the sparse solver. Without a mesh, only independent errors can take this form."""

    @classmethod
    def of(cls, term: ProductSum) -> Self:
        return cls(**{each.name: getattr(term, each.name) for each in fields(ProductSum)})

    def parts(self, params: Params) -> tuple[Part, ...]:
        form, parts = self._form(params), list[Part]()
        for kinds, variance in sorted(form.weights.items()):
            name = "_".join(kinds)
            if kinds == NUGGET and self.repeats != "visits":
                parts.append(Diagonal(name=name, variance=variance))
                continue
            owner = "interaction" if kinds[1] == CORRELATED else "space"
            parts.append(
                Weights(
                    name=name,
                    variance=variance,
                    is_rough=kinds == NUGGET,
                    loadings=_OVER[kinds],
                    theta=self.theta(params, owner) if kinds[0] == CORRELATED else (),
                    time=form.time if kinds[1] == CORRELATED else None,
                )
            )
        return tuple(parts)

    def theta(self, params: Params, owner: str = "space") -> tuple[Scalar, ...]:
        """The θ of the lasting field's precision, or for "interaction" the changing field's."""
        correlation = self.correlation(owner, params)
        return correlation.parameter, *(correlation.anisotropy or ())

    def loadings(self, frame: Frame, rows: np.ndarray, cells: Cells) -> dict[str, Loadings]:
        parts = self.parts({each.name: 0.5 for each in self.parameters})
        used = {part.loadings for part in parts if isinstance(part, Weights)}
        return {name: self._loadings(name, frame, rows, cells) for name in used}

    def _loadings(self, name: str, frame: Frame, rows: np.ndarray, cells: Cells) -> Loadings:
        if name == "sites":
            return Loadings.of_codes(cells.site_index, labels_of(cells.sites))
        if name == "times":
            return Loadings.of_codes(cells.time_index, labels_of(cells.times))
        is_one = name == "region"
        return Loadings.of_levels(np.zeros(len(cells), int) if is_one else labels_of(cells.points))


@dataclass(frozen=True)
class MeshFields(AsWeights):
    spde: Spde = field(default=None, compare=False)  # type: ignore[assignment]

    is_first_order = True
    # A search ends without stretch only if its angle is over 45° from the best, so one turn does.
    _turns = (90,)

    @classmethod
    def of(cls, term: ProductSum) -> Self:
        """A mesh's field is Matérn with smoothness 1. The default correlation gives way to that."""
        is_matern = term.space_corr == "matern" or isinstance(term.space_corr, LeftOut)
        objections = {
            f"covariance='{term.name}'. Use 'two_field'": term.name in ("separable", "independent"),
            f"space_corr='{term.space_corr}', since its field is Matérn with smoothness 1. Leave "
            "out space_corr": not is_matern,
            f"time_corr='{term.time_corr}'. Use 'independent', 'ar1', 'exponential' or "
            "'random_walk'": term.time_corr not in (*MARKOV, "random_walk"),
        }
        for objection in filter(objections.get, objections):
            raise InputError(f"A mesh cannot go with {objection}.")
        return super().of(replace(term, space_corr="matern"))

    def on(self, mesh: Mesh, origin: np.ndarray) -> Self:
        return replace(self, spde=(AnisotropicSpde if self.anisotropy else Spde)(mesh, origin))

    def _parameter(self, name: str) -> Parameter:
        if name not in ("space_range", "interaction_range"):
            return super()._parameter(name)
        # Longer, the field is nearly constant, and its precision nearly singular.
        return Range(name, correlation="matern", longest=2)

    def _shape(self, axis: str) -> Parameter | None:
        return None if axis == "space" else super()._shape(axis)

    def correlation(self, axis: str, params: Params) -> Correlation:
        found = super().correlation(axis, params)
        return replace(found, shape=1.0) if axis == "space" else found

    def _loadings(self, name: str, frame: Frame, rows: np.ndarray, cells: Cells) -> Loadings:
        """On the mesh, each row has its barycentric weights."""
        if name != "mesh":
            return super()._loadings(name, frame, rows, cells)
        corners, weights, is_inside = self.spde.mesh.project(cells.sites + self.spde.origin)
        if not is_inside.all():
            outside = rows[~is_inside[cells.site_index]]
            raise InputError(
                f"The mesh does not reach {name_rows(frame.table, outside)}."
                f"{self._whereabouts(frame, outside[0])} Correct those coordinates, or fit with a "
                "mesh that covers them: see margin= and boundary= of stb.make_mesh."
            )
        by_row = corners[cells.site_index], weights[cells.site_index]
        return Loadings(*by_row, prior=self.spde.on_mesh(), width=self.spde.size)

    def _whereabouts(self, frame: Frame, row: int) -> str:
        """A row's place in the user's own coordinates, and the mesh's if it has the same."""
        table, place = (
            frame.table,
            frame.cells.sites[frame.cells.site_index[row]] + self.spde.origin,
        )
        if frame.columns and all(name in table.columns for name in frame.columns):
            given = {name: float(table[name].iloc[row]) for name in frame.columns}
        elif shapes := [name for name, kind in table.dtypes.items() if str(kind) == "geometry"]:
            given = dict(zip("xy", table[shapes[0]].iloc[row].centroid.coords[0], strict=False))
        else:
            return ""
        text = f" The first is at {', '.join(f'{name} {x:.8g}' for name, x in given.items())}"
        if not np.allclose([*given.values()], place, rtol=1e-3):
            return f"{text}."
        (left, right), (bottom, top) = np.quantile(self.spde.mesh.vertices, [0, 1], axis=0).T
        return f"{text}, and the mesh spans {left:.6g} to {right:.6g} by {bottom:.6g} to {top:.6g}."

    def reaches(self, sites: np.ndarray) -> np.ndarray:
        mesh, places = self.spde.mesh, sites + self.spde.origin
        is_inside = mesh.project(places).is_inside
        if not mesh.barrier.any():
            return is_inside
        from stbayes.geometry.shores import distance_inland

        return is_inside & (distance_inland(mesh, places) == 0)

    def scaled(self, scales: Scales, cells: Cells) -> Scales:
        """The mesh, and not the sites' spacing, sets how short a range can be seen."""
        edge = self.spde.mesh.edge_near(cells.sites + self.spde.origin)
        return scales._replace(space=Spread(edge, edge, max(scales.space.extent, 2 * edge)))

    def coupled(self, free: Collection[str], pooled: Collection[str]) -> tuple[str, ...]:
        """A mesh's variance is not the Matérn's at long ranges, so there is nothing to undo.

        But where a range is free to fall below the edges, the data fix only the variance that the
        mesh can show.
        """
        found = super().coupled(free, {*pooled} - {"space_var"})
        if not (self.has_two_ranges or self.anisotropy):
            return found
        return *found, *(name for name in ("space_var", "interaction_var") if name in pooled)

    def decay(self, name: str, params: Params, scales: Scales) -> Scalar:
        """The share of a field's variance in the waves that are long enough for the mesh."""
        if name == "time_var":
            return super().decay(name, params, scales)
        scale = self.correlation(name.partition("_")[0], params).parameter
        area = math.sqrt(0.75) * scales.space.spacing**2  # of a vertex
        return 1 / (1 + area / (2 * math.pi * scale**2 * params.get("space_ratio", 1)))

    def is_unresolved(self, params: Params, scales: Scales) -> bool:
        """Below the edges, the variance runs off along a ridge with the range."""
        return max(self._practical_ranges(params)) < scales.space.spacing / 2

    def doubts(self, params: Params, scales: Scales) -> Iterator[str]:
        # With anisotropy, the geometric mean over the directions, which is sdmTMB's range.
        practical = min(self._practical_ranges(params)) * params.get("space_ratio", 1) ** 0.5
        edge = scales.space.spacing
        if edge > _LONGEST_EDGE * practical:
            yield (
                f"The mesh's edges are about {edge:.3g} long, and the field's practical range is "
                f"{practical:.3g}, so the mesh is too coarse to follow the field. Totals and their "
                f"errors may depend on it. Try mesh=stb.make_mesh(..., cutoff={edge / 2:.2g}) "
                "(--mesh-cutoff)."
            )

    def _practical_ranges(self, params: Params) -> list[float]:
        """Of the fields that have not vanished."""
        changing = "interaction_range" if self.has_two_ranges else "space_range"
        ranges = {"space_var": "space_range", "interaction_var": changing}
        found = [params.get(own, np.inf) for name, own in ranges.items() if params.get(name, 0) > 0]
        return [PRACTICAL * float(each) for each in found] or [np.inf]

    def derived(self, params: Params) -> dict[str, float]:
        names = {"space_range": "(practical range)"}
        if self.has_two_ranges:
            names["interaction_range"] = "(practical interaction range)"
        return {label: PRACTICAL * float(params[name]) for name, label in names.items()}

    @property
    def summary(self) -> str:  # type: ignore[override]
        land = " with a barrier" if self.spde.mesh.barrier.any() else ""
        return f"{super().summary}, on a mesh of {self.spde.size:,} vertices{land}"

    @property
    def methods(self) -> str:  # type: ignore[override]
        land = " and land as a barrier (Bakka et al. 2019)" if self.spde.mesh.barrier.any() else ""
        return (
            f"{super().methods}, with Matérn fields of smoothness 1 on a mesh of "
            f"{self.spde.size:,} vertices (Lindgren et al. 2011){land}"
        )
