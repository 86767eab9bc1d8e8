"""From the user's mesh= to the field on it."""

import numpy as np

from stbayes.errors import InputError
from stbayes.geometry.mesh import Mesh
from stbayes.solvers.mesh.spde import Spde
from stbayes.survey.frame import Survey


def spde_for(mesh: object, survey: Survey) -> Spde | None:
    if isinstance(mesh, Mesh):
        return Spde(mesh, survey.origin)
    if not isinstance(mesh, bool | np.bool_ | None):
        raise InputError(
            f"mesh must be True or a stb.Mesh, not {type(mesh).__name__}. See stb.make_mesh."
        )
    if not mesh:
        return None
    from stbayes.geometry.meshing import default_mesh

    frame = survey.frame
    seen, rest = (frame.cells.take(rows) for rows in (frame.surveyed, ~frame.surveyed))
    origin = survey.origin
    return Spde(default_mesh(seen.sites + origin, rest.sites + origin, len(seen.times)), origin)
