"""The options of `stbayes total` for a survey of points: its mesh and its grid."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import stbayes as stb
from stbayes.cli.help import POINTS
from stbayes.cli.inputs import Reader

if TYPE_CHECKING:
    import pandas as pd

_PANEL: dict[str, Any] = {"rich_help_panel": POINTS}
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


@dataclass(frozen=True)
class Region:
    mesh: bool
    mesh_cutoff: float | None
    mesh_vertices: int | None
    mesh_margin: float | None
    mesh_files: tuple[Path, Path] | None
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
        if self.cell is not None and self.boundary is None:
            raise stb.InputError("--cell needs the region as --boundary FILE.")
        if self.boundary and self.mesh_files and self.cell is None:
            raise stb.InputError(
                "--boundary has no effect on the mesh of --mesh-files. Leave it out, or give "
                "--cell to cut the region into cells."
            )
        if self.boundary and self.cell is None and not (self.mesh or self._sizes):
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
        if self._sizes or (self.mesh and outline is not None):
            place = {name: settings[name] for name in ("data", "x", "y", "crs")}
            return stb.make_mesh(**place, boundary=outline, **self._sizes)
        return self.mesh or None
