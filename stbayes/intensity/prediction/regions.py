"""The parts of the region that totals are asked for, each split into counted and unsampled."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely
from scipy import sparse

from stbayes.errors import InputError
from stbayes.geometry.overlay import SLIVER, Overlay, clip, polygon_parts
from stbayes.geometry.quadrature import Grid, Nodes, grid_over, nodes_of
from stbayes.geometry.shapes import Layer, Shapes
from stbayes.intensity.setup.specification import Specification
from stbayes.survey.plots import PlotSurvey
from stbayes.tables.checks import Column, Columns, column_list
from stbayes.totals.groups import MOST_JOINT, Groups

# At resolution 1: the cells in the region, and the cells to a range where the basis acts.
_CELLS, _CELLS_WITH_COVARIATES, _PER_RANGE = 2500, 40_000, 14


def integration_grid(spec: Specification, ranges: Mapping[str, float]) -> Grid:
    cells: float = _CELLS_WITH_COVARIATES if spec.formula.covariates else _CELLS
    if not spec.published:
        cells = max(cells, min(4 * np.bincount(spec.flights.index).max(), _CELLS_WITH_COVARIATES))
        return spec.lattice.grid(cells * spec.resolution**2)
    knots = [(points, ranges[f"{scale}_range"]) for scale, points in spec.knots.items()]
    cells, per = cells * spec.resolution**2, _PER_RANGE * spec.resolution
    return grid_over(spec.survey.region, cells, knots, per)


class Placement(NamedTuple):
    """Where a counted animal may have been: one entry for each plot, piece of it and atom."""

    plot: np.ndarray
    atom: np.ndarray
    chance: np.ndarray
    credit: np.ndarray


@dataclass(frozen=True)
class Parts:
    """k totals, which may overlap, as sums over a atoms that do not."""

    groups: Groups  # its weights (a, k) say which atoms each total holds
    atoms: np.ndarray  # (a,)
    flights: np.ndarray  # (a,): each atom's
    sampled: list[np.ndarray]  # the pieces of plots within each atom
    placement: Placement
    counts: np.ndarray  # (n,)

    @classmethod
    def of(cls, survey: PlotSurvey, regions: Shapes | None, by: Columns) -> "Parts":
        groups, atoms, flights = _atoms(survey, regions, by)
        own = [np.flatnonzero(survey.piece_flights == each) for each in range(survey.flights.size)]
        trees, sampled, entries = [shapely.STRtree(survey.pieces[each]) for each in own], [], []
        for number, (atom, flight) in enumerate(zip(atoms, flights, strict=True)):
            near = own[flight][trees[flight].query(atom)]
            pieces = survey.pieces[near] if regions is None else clip(survey.pieces[near], atom)
            local, plot = survey.members[near].nonzero()
            chance = shapely.area(pieces)[local] / survey.areas[plot]
            entries.append((plot, np.full(len(plot), number), chance, survey.credit[near][local]))
            sampled.append(pieces)
        plot, atom, chance, credit = map(np.concatenate, zip(*entries, strict=True))
        # Alike entries merge, so that a plot wholly within one atom has a chance of exactly 1.
        keys, index = np.unique(np.column_stack([plot, atom, credit]), axis=0, return_inverse=True)
        chance = np.bincount(index.ravel(), chance)
        chance = np.select([chance < SLIVER, chance > 1 - SLIVER], [0, 1], chance)
        placement = Placement(keys[:, 0].astype(int), keys[:, 1].astype(int), chance, keys[:, 2])
        return cls(groups, atoms, flights, sampled, placement, survey.counts)

    @property
    def areas(self) -> np.ndarray:
        return shapely.area(self.atoms) @ self.groups.weights

    @property
    def unsampled_areas(self) -> np.ndarray:
        whole = shapely.area(self.atoms)
        rest = whole - [shapely.area(pieces).sum() for pieces in self.sampled]
        return np.where(rest > SLIVER * whole, rest, 0) @ self.groups.weights

    @property
    def shares(self) -> sparse.csr_array:
        """The part (n, a) of each plot's count that goes to each atom."""
        plot, atom, chance, credit = self.placement
        shape = (len(self.counts), len(self.atoms))
        return sparse.csr_array((chance * credit, (plot, atom)), shape)

    @property
    def observed(self) -> np.ndarray:
        return self.counts @ self.shares @ self.groups.weights

    def nodes(self, grid: Grid, flight: int) -> tuple[Nodes, sparse.csr_array]:
        """Nodes over a flight's unsampled area, and their areas as a matrix (m, a) by atom."""
        own = np.flatnonzero(self.flights == flight)
        each = [nodes_of(grid, self.atoms[atom], self.sampled[atom]) for atom in own]
        nodes = Nodes(*map(np.concatenate, zip((np.zeros((0, 2)), []), *each, strict=True)))
        atom = np.repeat(own, [len(part.areas) for part in each])
        shape = (len(atom), len(self.atoms))
        return nodes, sparse.csr_array((nodes.areas, (np.arange(len(atom)), atom)), shape)

    def cut_covariance(self, factor: float) -> np.ndarray:
        """The covariance (k, k) that comes of not knowing where in a plot its animals were."""
        plot, atom, chance, credit = self.placement
        size = self.counts**2 / self._herds(factor) * self._is_cut
        squares = np.bincount(atom, size[plot] * chance * credit**2, len(self.atoms))
        by_atom = sparse.diags_array(squares) - self.shares.T @ (size[:, None] * self.shares)
        return (self.groups.weights.T @ by_atom @ self.groups.weights).toarray()

    def draw_cuts(self, rng: np.random.Generator, size: int, factor: float) -> np.ndarray:
        """Draws (size, k), about their mean, with that covariance."""
        plot, atom, chance, credit = self.placement
        draws, herds = np.zeros((size, len(self.atoms))), self._herds(factor)
        for each in np.flatnonzero(self._is_cut):
            own = np.flatnonzero(plot == each)
            chances = np.append(chance[own], 0) / max(chance[own].sum(), 1)
            placed = rng.multinomial(int(herds[each]), chances, size)[:, :-1] / herds[each]
            moved = self.counts[each] * credit[own] * (placed - chance[own])
            np.add.at(draws.T, atom[own], moved.T)
        return draws @ self.groups.weights

    @property
    def _is_cut(self) -> np.ndarray:
        plot, _, chance, _ = self.placement
        doubtful = np.bincount(plot, (chance > 0) & (chance < 1), len(self.counts))
        return (doubtful > 0) & (self.counts > 0)

    def _herds(self, factor: float) -> np.ndarray:
        """An overdispersion of ω is that of animals that go in herds of ω."""
        return np.maximum(np.ceil(self.counts / (factor if math.isfinite(factor) else 1)), 1)


def _atoms(
    survey: PlotSurvey, regions: Shapes | None, by: Columns
) -> tuple[Groups, np.ndarray, np.ndarray]:
    """With each atom's flight. The totals are by flight, and then by region."""
    flights = survey.flights
    names = [name for name in column_list(by) if name not in (None, flights.column)]
    if regions is not None:
        coords, weights, atoms = _within(survey, Layer.of("regions", regions), names)
    elif names:
        raise InputError("by= names a column of regions=. Pass the regions too.")
    else:
        coords, weights = {}, [np.ones((1, 1))] * flights.size
        atoms = [[region] for region in survey.regions]
    if flights.column is not None:
        coords = {flights.column: flights.labels, **coords}
    groups = Groups(coords, sparse.csr_array(sparse.block_diag(weights)))
    flight = np.repeat(np.arange(flights.size), list(map(len, atoms)))
    return groups, np.array([atom for each in atoms for atom in each]), flight


def _within(survey: PlotSurvey, layer: Layer, by: list[Column]) -> tuple[dict, list, list]:
    """The regions' labels, and for each flight its atoms' weights and those atoms."""
    shapes = survey.plane.polygons(layer)
    if by:
        groups = Groups.of(layer.table, by)
    elif layer.table.index.is_unique and layer.table.index.nlevels == 1:
        labels = pd.Index(np.asarray(layer.table.index), name="region")
        groups = Groups({"region": labels}, sparse.eye_array(len(labels), format="csr"))
    else:
        raise InputError("The labels of regions repeat. Name the column to group by with by=.")
    if groups.count > (most := MOST_JOINT // survey.flights.size):
        raise InputError(f"Ask for {most:,} regions at most. For a map, use surface().")
    overlay, weights, atoms, is_met = Overlay.of(shapes), [], [], np.zeros(len(shapes))
    for region in survey.regions:
        pieces = clip(overlay.pieces, region)
        is_real = shapely.area(pieces) > SLIVER * shapely.area(overlay.pieces)
        is_met += is_real @ overlay.members
        weights.append(((overlay.members @ groups.weights)[is_real] > 0).astype(float))
        atoms.append([shapely.multipolygons(polygon_parts(each)) for each in pieces[is_real]])
    cure = "Check its coordinates, or remove those rows"
    layer.refuse(is_met == 0, "misses the boundary altogether", cure)
    return groups.coords, weights, atoms
