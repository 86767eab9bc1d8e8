"""Polygons that may overlap, cut into pieces that do not."""

from typing import NamedTuple

import numpy as np
import shapely
from scipy import sparse

# Shares of an area below this come from rounding, as where two plots only touch.
SLIVER = 1e-9


class Overlay(NamedTuple):
    pieces: np.ndarray  # (m,)
    members: sparse.csr_array  # (m, n): 1 where a piece is part of a polygon
    overlapping_pairs: int

    @classmethod
    def of(cls, polygons: np.ndarray) -> "Overlay":
        tree, areas = shapely.STRtree(polygons), shapely.area(polygons)
        pairs = tree.query(polygons, "intersects")
        pairs = pairs[:, pairs[0] < pairs[1]]
        shared = shapely.area(shapely.intersection(*polygons[pairs]))
        pairs = pairs[:, shared > SLIVER * areas[pairs].min(axis=0)]
        tangled = np.unique(pairs)
        alone = np.setdiff1d(np.arange(len(polygons)), tangled)

        lines = shapely.union_all(shapely.boundary(polygons[tangled]))
        faces = shapely.get_parts(shapely.polygonize([lines]))
        inner = shapely.STRtree(shapely.point_on_surface(faces))
        owner, face = inner.query(polygons[tangled], "contains")
        used, face = np.unique(face, return_inverse=True)

        rows = np.append(np.arange(len(alone)), len(alone) + face)
        columns, shape = np.append(alone, tangled[owner]), (len(alone) + len(used), len(polygons))
        members = sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape)
        return cls(np.append(polygons[alone], faces[used]), members, pairs.shape[1])


def clip(shapes: np.ndarray, region: shapely.Geometry) -> np.ndarray:
    """The part of each shape within a region. Only those on its edge need cutting."""
    shapely.prepare(region)
    clipped = shapes.copy()
    cut = ~shapely.contains_properly(region, shapes)
    clipped[cut] = shapely.intersection(shapes[cut], region)
    return clipped


def polygon_parts(shapes: np.ndarray) -> np.ndarray:
    """Single polygons, without the lines and points that cutting can leave."""
    parts = shapely.get_parts(shapely.get_parts(shapes))
    return parts[shapely.area(parts) > 0]
