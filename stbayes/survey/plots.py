"""A region and the plots that were counted in it, checked and measured."""

import copy

import numpy as np
import pandas as pd
import shapely
from scipy import sparse

from stbayes.errors import InputError, check_choice, quoted, warn
from stbayes.geometry.overlay import SLIVER, Overlay, clip
from stbayes.geometry.shapes import Layer, Plane, Shapes, Sizes, around, located
from stbayes.survey.flights import Flights
from stbayes.tables import checks

# Above this share of the count, animals that may have been counted twice are worth a warning.
_MOST_DOUBLED = 0.02


class PlotSurvey:
    """n plots, cut into m pieces of their flight's region that do not overlap.

    `region` is all the flights' `regions` together.
    """

    whose = ""

    def __init__(
        self,
        plots: pd.DataFrame,
        counts: np.ndarray,
        boundary: Shapes,
        columns: tuple[checks.Column, checks.Column],
        sizes: Sizes,
        crs: checks.Crs | None,
        overlap: str,
        flights: Flights,
    ) -> None:
        check_choice("overlap", overlap, ["keep", "share"])
        self.table, self.counts, self.columns = pd.DataFrame(plots), counts, columns
        if not checks.has_geometry(plots) and not sizes:
            raise InputError(
                "plots has no geometry. Give polygons, or name the columns of their centres with "
                "x= and y= and their size with width= and height=, radius= or area=."
            )
        self.flights, (self.boundary, own) = flights, flights.of_boundary(boundary)
        boundary = self.boundary
        layer, outline = located("plots", plots, *columns), Layer.of("boundary", boundary)
        self.plane = Plane([layer, outline], crs)
        self.region = shapely.union_all(polygons := self.plane.polygons(outline))
        is_whole = [len(rows) == len(polygons) for rows in own]
        self.regions = [
            self.region if whole else shapely.union_all(polygons[rows])
            for rows, whole in zip(own, is_whole, strict=True)
        ]
        self.shapes = self._sized(layer, sizes) if sizes else self.plane.polygons(layer)
        self.areas = shapely.area(self.shapes)
        self.centres = shapely.get_coordinates(shapely.centroid(self.shapes))

        rows = [np.flatnonzero(flights.index == each) for each in range(flights.size)]
        overlays = [Overlay.of(self.shapes[each]) for each in rows]
        pieces = [clip(o.pieces, region) for o, region in zip(overlays, self.regions, strict=True)]
        self.pieces = np.concatenate(pieces)
        self.piece_flights = np.repeat(np.arange(flights.size), list(map(len, pieces)))
        members = sparse.csr_array(sparse.block_diag([each.members for each in overlays]))
        self.members = members[:, np.argsort(np.concatenate(rows))]
        self.piece_areas, self.depth = shapely.area(self.pieces), self.members.sum(axis=1)
        self.overlapping_pairs = sum(each.overlapping_pairs for each in overlays)
        # What an animal that was counted in each piece adds to the total.
        self.credit = 1 / self.depth if overlap == "share" else np.ones(len(self.depth))
        self.inside = self.share_of(self.piece_areas)
        for flight in range(flights.size):
            _check_placement(self.of_flight(flight))
        self._warn_of_doubles()
        # How many plots the usual counted animal is in. The likelihood takes each as a new one.
        seen = self.piece_areas * self.depth
        self.repetition = float(seen @ self.depth / seen.sum()) if overlap == "share" else 1.0

    def of_flight(self, flight: int) -> "PlotSurvey":
        """With that flight's plots and region. Its pieces are still those of all flights."""
        own, rows = copy.copy(self), self.flights.index == flight
        for name in ("table", "counts", "shapes", "areas", "centres", "inside"):
            setattr(own, name, getattr(self, name)[rows])
        own.region = self.regions[flight]
        if self.flights.size > 1:
            own.whose = f" of {self.flights.column} {self.flights.names[flight]}"
        return own

    def share_of(self, piece_areas: np.ndarray) -> np.ndarray:
        """Areas of the pieces (m,), added up as shares of each plot (n,)."""
        shares = piece_areas @ self.members / self.areas
        return np.select([shares < SLIVER, shares > 1 - SLIVER], [0, 1], shares)

    @property
    def facts(self) -> dict[str, float]:
        sampled, area = float(self.piece_areas.sum()), float(shapely.area(self.regions).sum())
        return {
            "plots": len(self.counts),
            "overlapping_pairs": self.overlapping_pairs,
            "straddling": int(((self.inside > 0) & (self.inside < 1)).sum()),
            "outside": int((self.inside == 0).sum()),
            "region_area": area,
            "unsampled_area": max(area - sampled, 0),
            "counted": float(self.counts.sum()),
            "counted_outside": float(self.counts @ (1 - self.inside)),
            "counted_in_overlaps": float(self.counts @ self._doubled),
        }

    @property
    def notes(self) -> list[str]:
        facts, notes = self.facts, []
        if self.plane.projection:
            notes.append(self.plane.projection.notice)
        if facts["straddling"] or facts["outside"]:
            notes.append(
                f"Plots that straddle the boundary: {facts['straddling']:,}. Plots outside it: "
                f"{facts['outside']:,}. They inform the surface, but only their share inside "
                f"enters the total, which leaves out {facts['counted_outside']:.1f} of the count."
            )
        if self.overlapping_pairs:
            rule = "kept" if self.credit.min() == 1 else "taken off"
            notes.append(
                f"Pairs of plots that overlap: {self.overlapping_pairs:,}. The shared area counts "
                f"once. About {facts['counted_in_overlaps']:.1f} of the count may be repeats, "
                f"which are {rule}."
            )
        return notes

    @property
    def _doubled(self) -> np.ndarray:
        return self.share_of(self.piece_areas * (1 - 1 / self.depth))

    def _sized(self, layer: Layer, sizes: Sizes) -> np.ndarray:
        is_point = shapely.get_type_id(layer.geometries) == shapely.GeometryType.POINT
        cure = f"Polygons have their own size, so leave out {quoted(sizes)}"
        layer.refuse(~is_point, "is not a point", cure)
        source = self.plane.system_of(layer)
        points = shapely.get_coordinates(layer.geometries)
        if self.plane.projection and self.plane.distorts(source, points):
            # Such coordinates are no measure of a plot's size, so sizes are metres on the ground.
            centres = 1000 * shapely.get_coordinates(self.plane.place(layer))
            return shapely.transform(around(centres, self.table, sizes), lambda xy: xy / 1000)
        shapes = around(points, self.table, sizes)
        return self.plane.polygons(layer._replace(geometries=shapes))

    def _warn_of_doubles(self) -> None:
        doubled = self.counts * self._doubled
        if self.credit.min() == 1 and doubled.sum() > _MOST_DOUBLED * self.counts.sum():
            warn(
                f"Plots overlap so much that about {doubled.sum():,.0f} of the "
                f"{self.counts.sum():,.0f} counted may be repeats, on "
                f"{checks.name_rows(self.table, doubled > 0)}. If each plot was counted in full, "
                "leave out overlap='keep'. If not, trim the plots to the parts that were counted."
            )


def _check_placement(survey: PlotSurvey) -> None:
    outside = survey.inside == 0
    if outside.all():
        bounds = map(shapely.total_bounds, (survey.shapes, survey.region))
        plots, region = ("x {0:.6g} to {2:.6g}, y {1:.6g} to {3:.6g}".format(*b) for b in bounds)
        raise InputError(
            f"The plots{survey.whose} miss the region altogether: they cover {plots}, and the "
            f"boundary {region}. Give both the same coordinates, or declare each one's system."
        )
    far = outside.copy()
    far[outside] = (
        shapely.distance(survey.shapes[outside], survey.region) > survey.region.length / 4
    )
    if far.any():
        raise InputError(
            f"The plots on {checks.name_rows(survey.table, far)} miss the region altogether, "
            "and lie far from it. Correct their coordinates, or remove them."
        )
    if np.median(survey.inside[~outside]) < 0.5:
        warn(
            "Most plots lie more outside the boundary than inside it, so most of the count is "
            "left out. Check that the plots' sizes are in the unit of the coordinates, and "
            "give crs= for longitude and latitude."
        )
    if outside.mean() > 0.2:
        warn(
            f"{outside.sum():,} of {len(outside):,} plots{survey.whose} lie outside the boundary: "
            f"{checks.name_rows(survey.table, outside)}. They shape the fitted surface too. If "
            "they are of other habitat, remove them; for part of a region, use regions=."
        )
