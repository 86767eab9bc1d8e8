"""Tows, and cells of a grid, that lie on a mesh's barrier."""

from collections.abc import Iterator

import numpy as np

from stbayes.geometry.mesh import Mesh
from stbayes.survey.frame import Frame
from stbayes.survey.slips.slip import Slip
from stbayes.tables.checks import name_rows

COVERED = (
    "The barrier covers the survey: {} of its {} rows are on land. The barrier must be the land, "
    "and not the water or the survey's region. Check too that both are in the same coordinates."
)
CURE = (
    "Correct the coordinates or leave out those rows. If they are in the water, give a barrier "
    "that follows the shore more closely."
)
# Fewer of a grid's cells than this lie on land only because the mesh's shore is simpler.
_SHARE_OF_CELLS = 0.02


def tows_on_land(mesh: Mesh | None, frame: Frame, sites: np.ndarray) -> Iterator[Slip]:
    """`sites` are the frame's, in the mesh's coordinates."""
    is_dry, is_inland = _on_land(mesh, frame, sites, frame.surveyed)
    if is_dry.sum() > frame.surveyed.sum() / 2:
        counts = (f"{each.sum():,}" for each in (is_dry, frame.surveyed))
        yield Slip(COVERED.format(*counts), check="coordinates")
    elif is_dry.any():
        yield Slip(
            f"The survey is on land, in the mesh's barrier, on {name_rows(frame.table, is_dry)}. "
            f"A sample there says little of the water around it. {CURE}",
            check="coordinates" if is_inland.any() else None,
        )


def cells_on_land(
    mesh: Mesh | None, frame: Frame, sites: np.ndarray, wanted: np.ndarray
) -> Iterator[Slip]:
    """Among the `wanted` rows, which have a weight in some total."""
    is_dry, is_inland = _on_land(mesh, frame, sites, wanted & ~frame.surveyed)
    if is_inland.any() or is_dry.sum() > _SHARE_OF_CELLS * wanted.sum():
        yield Slip(
            f"The frame is on land, in the mesh's barrier, on {name_rows(frame.table, is_dry)}: "
            f"{100 * is_dry.sum() / wanted.sum():.2g}% of its rows. The total counts them as if "
            "they were water. Leave them out, or cut the grid from the water alone, as "
            "stb.make_grid(region.difference(land), cell) does. If they are in narrow waters, "
            "give make_mesh a shorter cutoff."
        )


def _on_land(
    mesh: Mesh | None, frame: Frame, sites: np.ndarray, among: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Which rows are on land, and which further inland than a coarse shore could explain."""
    if mesh is None or not mesh.barrier.any():
        return (np.zeros(len(among), bool),) * 2
    from stbayes.geometry.shores import SLACK, distance_inland

    distances = among * distance_inland(mesh, sites)[frame.cells.site_index]
    edge = mesh.edge_near(sites) if distances.any() else 0
    return distances > SLACK * edge, distances > edge
