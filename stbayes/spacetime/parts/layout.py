"""Sites and times, prepared once for use in a user's own NumPyro model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from stbayes.covariance.correlations import EXPONENTIAL, Choice
from stbayes.errors import InputError, given_to, quoted, warn_of_idle
from stbayes.geometry.mesh import Mesh
from stbayes.inference import plates
from stbayes.parameters import check_complete, check_name
from stbayes.runtime import Array, Params, own_settings_throughout
from stbayes.solvers.choice import choose_solver
from stbayes.solvers.interface import Solver
from stbayes.spacetime.setup.options import idle_in_model
from stbayes.spacetime.setup.terms import (
    choose_field,
    in_quickest_form,
    on_mesh,
    with_field,
    with_repeats,
)
from stbayes.survey.cells import Cells
from stbayes.survey.frame import Survey
from stbayes.tables import checks
from stbayes.terms.structure import Structure
from stbayes.terms.term import Term, checked_terms


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Arrangement:
    structure: Structure = field(metadata={"static": True})
    cells: Cells  # every row's
    solver: Solver  # for the surveyed rows

    def checked(self, params: Params) -> Params:
        """Each is one number or, inside plates, one for each member."""
        names = self.structure.parameters
        if not isinstance(params, Mapping):
            raise InputError(f"params must be a dictionary with {quoted(names)}.")
        for name, value in params.items():
            check_name("params", name, names, f"the {self.structure.name}")
            if np.ndim(value) and not plates.fits(np.shape(value), plates.plate_shape()):
                raise InputError(
                    f"params has '{name}' of shape {np.shape(value)}, but it must be one number, "
                    "or one for each member of a plate around it. For a batch of parameters use "
                    "numpyro.plate or jax.vmap."
                )
            if not isinstance(value, jax.Array):
                for each in np.ravel(value) if np.ndim(value) else [value]:
                    names[name].check("params", each)
        check_complete(params, names)
        return {name: jnp.asarray(params[name], float) for name in names}


@own_settings_throughout
@jax.tree_util.register_pytree_node_class
class SpaceTimeLayout:
    """The rows of a frame, a covariance structure and a solver for the surveyed rows.

    Build it outside the model. It is a pytree, so it may be an argument under `jax.jit`.

    Args:
        frame: One row for each site and time, surveyed or not.
        x, y, time, covariance, space_corr, time_corr, anisotropy, solver: As in `SpaceTimeModel`.
        mesh: A `Mesh`, or True for the default one, as in `SpaceTimeModel`.
        nugget: False leaves the nugget out, as for a latent field under a likelihood of your own.
        repeats: "visits" or "units", as in `SpaceTimeModel`. Repeated visits add the parameter
            `visit_var`, unless the nugget is left out.
        surveyed: True or False for each row. The default is that all were surveyed.
        terms: Further terms of your own, as in `SpaceTimeModel`.

    Attributes:
        parameters: The names that `params` must have.
        surveyed: The positions of the surveyed rows.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        *,
        x: str,
        y: str,
        time: str | None = None,
        surveyed: ArrayLike | None = None,
        covariance: str = "product_sum",
        space_corr: Choice = EXPONENTIAL,
        time_corr: Choice = "exponential",
        anisotropy: bool = False,
        solver: str = "auto",
        mesh: Mesh | bool | None = None,
        nugget: bool = True,
        repeats: str | None = None,
        terms: Sequence[Term] | None = None,
    ) -> None:
        given = given_to(SpaceTimeLayout, locals())
        structure = Structure((choose_field(locals(), bool(nugget)),))
        if structure.intrinsic:
            raise InputError(f"The {space_corr} variogram has no covariance. Choose another.")
        table = checks.as_table(frame, "frame")
        mask = np.ones(len(table), dtype=bool) if surveyed is None else np.asarray(surveyed)
        if mask.dtype != bool or mask.shape != (len(table),) or not mask.any():
            raise InputError(
                f"surveyed must hold True or False for each of the {len(table):,} rows, and at "
                "least one True, as frame['count'].notna() does."
            )
        survey = Survey(table, np.where(mask, 0, np.nan), x, y, time, repeats=repeats)
        self.surveyed: Array = np.flatnonzero(mask)
        structure = on_mesh(structure, mesh, survey)[0].with_terms(*checked_terms(terms, table))
        structure.check_times(survey.frame, rows := np.arange(len(table)), time)
        structure = structure.over(survey.frame.cells.take(np.flatnonzero(mask)))
        structure = with_repeats(structure, survey.frame.cells, has_own_scatter=not nugget)
        structure = in_quickest_form(structure, structure.cells_of(survey.frame, rows), solver)
        cells = structure.cells_of(survey.frame, rows)
        idle = idle_in_model(covariance, time, is_latent=False)
        if "nugget" not in with_field(structure, has_nugget=True).parameters and not repeats:
            idle["nugget"] = f"with covariance='{covariance}', which has no such term"
        warn_of_idle(idle, given)
        like, seen = structure.like(), cells.take(np.flatnonzero(mask))
        chosen = choose_solver(solver, like, seen).build(seen, False, like)
        self.spec = Arrangement(structure, cells, chosen)

    @property
    def parameters(self) -> tuple[str, ...]:
        return tuple(self.spec.structure.parameters)

    def __len__(self) -> int:
        return len(self.spec.cells)

    def tree_flatten(self) -> tuple[tuple[Array, Arrangement], None]:
        return (self.surveyed, self.spec), None

    @classmethod
    def tree_unflatten(
        cls, structure: None, children: tuple[Array, Arrangement]
    ) -> "SpaceTimeLayout":
        layout = cls.__new__(cls)
        layout.surveyed, layout.spec = children
        return layout


def check_layout(layout: object) -> None:
    if not isinstance(layout, SpaceTimeLayout):
        raise InputError(
            f"layout must be a stb.SpaceTimeLayout, not {type(layout).__name__}. Build one from "
            "the frame, outside the model."
        )
