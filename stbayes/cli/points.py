"""The options of `stbayes total` for a survey of points: its mesh and its grid."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import stbayes as stb
from stbayes.cli import common

if TYPE_CHECKING:
    import pandas as pd

_PANEL: dict[str, Any] = {"rich_help_panel": "Surveys of points"}
Mesh = Annotated[bool, Option("--mesh", help="Put the fields on a mesh.", **_PANEL)]
Cutoff = Annotated[float | None, Option(help="The length of the mesh's edges.", **_PANEL)]
Vertices = Annotated[int | None, Option(help="Or the number of its vertices.", **_PANEL)]
Margin = Annotated[float | None, Option(help="How far it reaches past the survey.", **_PANEL)]
Files = Annotated[
    tuple[Path, Path] | None,
    Option(metavar="VERTICES TRIANGLES", help="Your own mesh. Corners count from 0.", **_PANEL),
]
Frame = Annotated[
    Path | None, Option(metavar="FILE", help="The cells to total over, such as a grid.", **_PANEL)
]
Boundary = Annotated[
    Path | None, Option(metavar="FILE", help="The region, for the mesh and for --cell.", **_PANEL)
]
Cell = Annotated[
    float | None, Option(help="Total over cells this wide, with the column 'area'.", **_PANEL)
]
Target = Annotated[str, Option(help="realised, or expected for an index.", **_PANEL)]


def mesh_of(
    settings: dict[str, Any],
    files: tuple[Path, Path] | None,
    boundary: "pd.DataFrame | None",
    **sizes: float | None,
) -> "stb.Mesh | bool | None":
    """Any option of the mesh implies --mesh."""
    given: dict[str, Any] = {name: size for name, size in sizes.items() if size is not None}
    if files and given:
        raise stb.InputError(f"--mesh-files gives the whole mesh. Leave out --mesh-{min(given)}.")
    if files:
        return stb.Mesh(*(common.read(file, None, None)[0] for file in files))
    if given or (settings["mesh"] and boundary is not None):
        place = {name: settings[name] for name in ("data", "x", "y", "crs")}
        return stb.make_mesh(**place, boundary=boundary, **given)
    return settings["mesh"] or None


def grid_of(
    settings: dict[str, Any], boundary: "pd.DataFrame | None", cell: float
) -> "pd.DataFrame":
    """With the survey's own names for its columns."""
    if boundary is None:
        raise stb.InputError("--cell needs the region as --boundary FILE.")
    names = {name: settings[name] or name for name in ("x", "y", "area")}
    return stb.make_grid(boundary, cell, **names, crs=settings["crs"])
