"""The options of `stbayes total` for a survey of points: its mesh and its grid."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import stbayes as stb
from stbayes.cli.help import POINTS, under
from stbayes.cli.inputs import Reader

if TYPE_CHECKING:
    import pandas as pd

Mesh = Annotated[bool, under(POINTS, "Put the fields on a mesh.", "--mesh")]
Cutoff = Annotated[float | None, under(POINTS, "The length of the mesh's edges.")]
Vertices = Annotated[int | None, under(POINTS, "Or the number of its vertices.")]
Margin = Annotated[float | None, under(POINTS, "How far it reaches past the survey.")]
Files = Annotated[
    tuple[Path, Path] | None,
    under(POINTS, "Your own mesh. Corners count from 0.", metavar="VERTICES TRIANGLES"),
]
Barrier = Annotated[
    Path | None, under(POINTS, "Land, which correlation goes round.", metavar="FILE")
]
Frame = Annotated[
    Path | None, under(POINTS, "The cells to total over, such as a grid.", metavar="FILE")
]
Boundary = Annotated[
    Path | None, under(POINTS, "The region, for the mesh and for --cell.", metavar="FILE")
]
Cell = Annotated[float | None, under(POINTS, "Total over cells this wide, with the column 'area'.")]
Target = Annotated[str, under(POINTS, "realised, or expected for an index.")]


@dataclass(frozen=True)
class Region:
    mesh: bool
    mesh_cutoff: float | None
    mesh_vertices: int | None
    mesh_margin: float | None
    mesh_files: tuple[Path, Path] | None
    barrier: Path | None
    frame: Path | None
    boundary: Path | None
    cell: float | None

    @property
    def has_cells(self) -> bool:
        return self.frame is not None or self.cell is not None

    @property
    def _sizes(self) -> dict[str, Any]:
        sizes = {
            "cutoff": self.mesh_cutoff,
            "vertices": self.mesh_vertices,
            "margin": self.mesh_margin,
        }
        return {name: size for name, size in sizes.items() if size is not None}

    def check(self) -> None:
        if self.frame and self.cell is not None:
            raise stb.InputError(
                "--frame and --cell each give the cells to total over. Choose one."
            )
        if self.mesh_files and self._sizes:
            raise stb.InputError(
                f"--mesh-files gives the whole mesh. Leave out --mesh-{min(self._sizes)}."
            )
        if self.mesh_files and self.barrier:
            raise stb.InputError(
                "--barrier needs a mesh that follows the shore. Leave out --mesh-files, and one "
                "is made."
            )
        if self.cell is not None and self.boundary is None:
            raise stb.InputError("--cell needs the region as --boundary FILE.")
        if self.boundary and self.mesh_files and self.cell is None:
            raise stb.InputError(
                "--boundary has no effect on the mesh of --mesh-files. Leave it out, or give "
                "--cell to cut the region into cells."
            )
        if self.boundary and self.cell is None and not (self.mesh or self._sizes or self.barrier):
            raise stb.InputError(
                "--boundary needs --cell, to cut the region into cells, or --mesh."
            )

    def mesh_and_cells(
        self, settings: dict[str, Any], reader: Reader
    ) -> tuple["stb.Mesh | bool | None", "pd.DataFrame | None"]:
        """The model's `mesh`, and a total's `frame`."""
        cells = reader.named(self.frame) if self.frame else None
        outline = reader.named(self.boundary) if self.boundary else None
        if outline is not None and self.cell is not None:
            # With the survey's own names for its columns.
            names = {name: settings[name] or name for name in ("x", "y", "area")}
            cells = stb.make_grid(outline, self.cell, **names, crs=settings["crs"])
        return self._mesh(settings, outline, reader), cells

    def _mesh(
        self, settings: dict[str, Any], outline: "pd.DataFrame | None", reader: Reader
    ) -> "stb.Mesh | bool | None":
        """Any option of the mesh implies --mesh."""
        if self.mesh_files:
            return stb.Mesh(*map(reader.named, self.mesh_files))
        if self._sizes or self.barrier or (self.mesh and outline is not None):
            place = {name: settings[name] for name in ("data", "x", "y", "crs")}
            land = reader.named(self.barrier) if self.barrier else None
            return stb.make_mesh(**place, boundary=outline, barrier=land, **self._sizes)
        return self.mesh or None
